# Each target installs what it needs into its own environment.
# For another interpreter: make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
CUDA ?= cuda13
BIN := $(VENV)/bin
PYTEST = $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile
BENCHMARKS ?= analyses refits trials large restricted correction mixed latent composed structures wide crossed families means smooths smooth_errors outliers more_outliers outlier_errors influence posteriors studies precision reliability

.PHONY: demo test test-all lint bench gpu notebooks package

demo: $(VENV)/.has-base
	@sed -n '/^```python$$/,/^```$$/{/^```$$/q;/^```/d;p;}' README.md > $(VENV)/demo.py
	$(BIN)/python $(VENV)/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m 'not slow'

test-all: $(VENV)/.has-test
	XLA_FLAGS= $(PYTEST)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@sed -n '/^```python$$/,/^```$$/{/^```/d;p;}' README.md > $(VENV)/readme.py
	$(BIN)/mypy --follow-imports=silent $(VENV)/readme.py
	$(BIN)/lint-imports --no-cache

notebooks: $(VENV)/.has-test
	$(BIN)/python -m tests.test_notebooks

bench: $(VENV)/.has-bench
	$(BIN)/python -m compileall -q hetjax
	set -e; for name in $(BENCHMARKS); do $(BIN)/python bench/$$name.py; done

# Fails unless JAX finds an accelerator. For an NVIDIA driver before version 580, add CUDA=cuda12.
gpu: $(VENV)/.has-bayes
	if command -v nvidia-smi > /dev/null; then $(BIN)/pip install --quiet 'jax[$(CUDA)]'; fi
	$(BIN)/python bench/gpu.py

# Installs the built wheel, then the last commit, afresh, and runs the demo outside the checkout.
package: demo
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir "$$away" .; \
	$(PYTHON) -m venv "$$away/env"; cp $(VENV)/demo.py "$$away"; cd "$$away"; \
	env/bin/pip install --quiet hetjax-*.whl; env/bin/python demo.py; \
	env/bin/pip install --quiet --force-reinstall --no-deps "git+file://$(CURDIR)"; \
	env/bin/python demo.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.$(if $(filter-out base,$*),[$*])'
	@touch $@

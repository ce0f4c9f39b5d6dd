"""A loaded fit is the fit that was saved."""

import json
import subprocess
import sys

import jax.scipy.stats as laws
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import hetjax as hj
from tests import support
from tests.saving import first_reading
from tests.saving.examples import DATA, FITS, KEPT, make, results
from tests.support import MEAN, ROOT, SCALE, assert_same_fit

CHILD = """
import json, sys, hetjax as hj
from tests.saving.examples import results
print(json.dumps([results(name, hj.load(f"{sys.argv[1]}/{name}")) for name in sys.argv[2:]]))
"""


def assert_identical(found, wanted):
    assert (found["summary"], found["labels"]) == (wanted["summary"], wanted["labels"])
    assert_array_equal(found["numbers"], wanted["numbers"])


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_is_identical_and_can_be_saved_again(name, tmp_path):
    fit = make(name)
    fit.save(tmp_path / "first")
    hj.load(tmp_path / "first").save(tmp_path / "second")
    loaded = hj.load(tmp_path / "second")
    assert type(loaded) is type(fit)
    assert_identical(results(name, loaded), results(name, fit))
    assert loaded.model.fit().loglik == pytest.approx(fit.loglik, abs=1e-6)
    if name == "stepwise":
        pd.testing.assert_frame_equal(loaded.steps, fit.steps)
        assert "gappy" not in fit.coef


def test_a_new_process_gets_the_same_results(tmp_path):
    fits = {name: make(name) for name in ("splines", "volatility")}
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    command = [sys.executable, "-c", CHILD, tmp_path, *fits]
    output = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, timeout=600).stdout
    for found, (name, fit) in zip(json.loads(output), fits.items(), strict=True):
        assert_identical(found, results(name, fit))


@pytest.mark.parametrize("name", KEPT)
@pytest.mark.parametrize("version", [1, 2])
def test_each_format_version_opens(version, name):
    folder = support.DATA / f"fits_v{version}"
    wanted = json.loads((folder / "results.json").read_text())[name]
    found = results(name, hj.load(folder / f"{name}.hetjax"))
    assert found["labels"] == wanted["labels"]
    # Draws under a known covariance depend on the signs that LAPACK gives its eigenvectors.
    stop = -2 * len(DATA) if name == "own_matrices" else None
    assert_allclose(found["numbers"][:stop], wanted["numbers"][:stop], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", first_reading.FORMULAS)
def test_format_version_1_keeps_the_meaning_that_its_terms_had(name, tmp_path):
    folder, functions = (
        support.DATA / "fits_v1_terms",
        {"np.cumsum": np.cumsum, "scored": first_reading.scored},
    )
    wanted = json.loads((folder / "results.json").read_text())[name]
    hj.load(folder / f"{name}.hetjax", functions=functions).save(tmp_path / "again")
    found = first_reading.results(hj.load(tmp_path / "again", functions=functions))
    assert found["names"] == wanted["names"]
    assert_allclose(found["numbers"], wanted["numbers"], rtol=1e-6, atol=1e-9)


def test_a_fit_without_its_outliers_keeps_its_coding(tmp_path):
    fit = hj.fit("y ~ center(x) + z", DATA, scale=SCALE).outliers().delete(["row 3"])
    fit.save(tmp_path / "fit")
    assert_identical(results("", hj.load(tmp_path / "fit")), results("", fit))


def test_the_stages_of_a_stably_adjusted_fit_are_kept(tmp_path):
    fit = hj.fit("y ~ x", DATA, family=hj.StudentT(4), method="stably_adjusted")
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(hj.load(tmp_path / "fit").adjustments, fit.adjustments)


@pytest.mark.parametrize("convert", [pl.DataFrame, lambda d: pl.DataFrame(d).to_arrow(), dict])
def test_any_kind_of_frame(convert, tmp_path):
    fit = hj.fit("y ~ g", convert({k: DATA[k].tolist() for k in "yxg"}), scale=SCALE)
    fit.save(tmp_path / "fit")
    assert_identical(results("", hj.load(tmp_path / "fit")), results("", fit))


def test_only_the_columns_in_use_are_stored_unless_more_are_named(tmp_path):
    fit = hj.fit(MEAN, DATA.assign(name="a secret", anything=[print] * len(DATA)), scale=SCALE)
    fit.save(tmp_path / "fit")
    assert b"a secret" not in (tmp_path / "fit").read_bytes()
    fit.save(tmp_path / "fit", columns="a")
    pd.testing.assert_frame_equal(
        hj.load(tmp_path / "fit").table(cluster="a"), fit.table(cluster="a")
    )
    with pytest.raises(hj.InputError, match="'anything' holds objects"):
        fit.save(tmp_path / "fit", columns=["anything"])


def test_a_failed_fit_warns_again(tmp_path):
    with pytest.warns(hj.FitWarning):
        fit = hj.fit("I(x > 0) ~ x", DATA, family="binomial")
    fit.save(tmp_path / "fit")
    with pytest.warns(hj.FitWarning, match="[Ss]eparat"):
        assert hj.load(tmp_path / "fit").status == fit.status


def bend(x):
    return np.tanh(x)


def test_your_own_functions_are_passed_back(tmp_path):
    fit = hj.fit("y ~ bend(x) + special.expit(z)", DATA, scale=SCALE)
    fit.save(path := tmp_path / "fit")
    with pytest.raises(hj.InputError, match=r"'bend', 'special\.expit'.*functions="):
        hj.load(path)
    functions = {"bend": bend, "special.expit": special.expit}
    assert_identical(results("", hj.load(path, functions=functions)), results("", fit))
    with pytest.raises(hj.InputError, match="no longer give the fit's 'X'"):
        hj.load(path, functions=functions | {"bend": np.sin})


def test_your_own_family_is_passed_back(tmp_path):
    def family(law):
        return hj.Family(lambda y, mu, sigma: law.logpdf(y, mu, sigma), LINKS)

    LINKS = {"mu": "identity", "sigma": "log"}
    fit = hj.fit(MEAN, DATA, family=(logistic := family(laws.logistic)))
    fit.save(path := tmp_path / "fit")
    assert_same_fit(hj.load(path, family=logistic), fit, 0)
    for given, message in [
        (None, "as family="),
        (hj.StudentT(), "the fit's was 'custom'"),
        (family(laws.norm), "not the one that was fitted"),
    ]:
        with pytest.raises(hj.InputError, match=message):
            hj.load(path, family=given)

"""Oversized formulas and designs are refused before they are built."""

import tracemalloc

import numpy as np
import pytest

import hetjax as hj

ROWS = 300_000
LETTERS = [f"v{j}" for j in range(40)]


@pytest.fixture(scope="module")
def data():
    count = np.arange(ROWS)
    columns = {"y": count * 1.0, "id": count, "a": count % 100, "b": count % 101, "c": count % 1900}
    return columns | dict.fromkeys(LETTERS, count.astype(np.int8))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ " + "a + " * 20_000 + "a", "characters; the limit is 50,000"),
        ("y ~ " + " * ".join(LETTERS), "over 2,000 terms"),
        (f"y ~ ({' + '.join(LETTERS)})**8", "products to expand"),
        ("y ~ (a + b)**1000000000", "from 1 to 12"),
        ("y ~ " + ":".join(LETTERS), "over 12 factors"),
        ("y ~ C(id)", r"300,000 columns; the limit is 2,000. The widest term is 'C\(id\)'"),
        ("y ~ C(a) * C(b)", "10,100 columns"),
        ("y ~ C(c)", "4.6 GB"),
        ("y ~ bs(a, df=10**7)", "10,000,000 columns"),
        ("y ~ poly(a, 100000)", "100,000 columns"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal_comes_before_allocation(data, formula, message):
    tracemalloc.start()
    try:
        with pytest.raises(hj.InputError, match=message):
            hj.from_formula(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_large_real_formulas_are_within_the_limits():
    rng = np.random.default_rng(0)
    data = {f"v{j}": rng.normal(size=1500) for j in range(601)}
    long = hj.from_formula("v0 ~ " + " + ".join(list(data)[1:]), data)
    assert long.data["X"].shape == (1500, 601)
    pairs = hj.from_formula(f"v0 ~ ({' + '.join(LETTERS[1:31])})**2", data)
    assert pairs.data["X"].shape == (1500, 466)

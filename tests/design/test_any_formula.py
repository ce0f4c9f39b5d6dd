"""Any string gives a sound design or an `InputError`."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

import hetjax as hj
from tests.support import frame

DATA = frame(48).assign(
    a=np.repeat(np.arange(8), 6),
    flag=lambda d: d.x > 0,
    day=pd.date_range("2020", periods=48),
    gappy=lambda d: d.o.where(d.z > -1),
    one=1,
    **{"two words": lambda d: d.w**2},
)
NAMES = [*DATA.columns[:-1], "`two words`", "absent", "1", "0", "-1", "2.5", ".", "'x'", "np"]
CALLS = [
    "C({})",
    "I({})",
    "log({})",
    "center({})",
    "scale({})",
    "poly({},2)",
    "bs({},df=4)",
    "cr({},df=3)",
    "Q({})",
    "{{{}}}",
    "I({}**2)",
    "I(1/{})",
    "I({}>0)",
    "C({},contr.sum)",
    "lag({})",
    "hashed({},levels=3)",
    "I([{}])",
    "np.c_[{},x]",
    "({})",
    "abs({})",
    "I({}[:3])",
    "I({}.mean())",
    "C({},levels=[1])",
    "poly({},0)",
    "I({}*1j)",
    "I({}*1e300)",
    "str({})",
]
OPERATORS = ["+", "+", "+", "*", ":", "/", "-", "**", "^", "%in%"]
DEBRIS = [*"()[]{}`'\"~|,\\#=;\n\t\0é", "||", " ", "lambda", "1e999", "__"]


def expression(rng, depth):
    choice = rng.random() if depth else 0
    if choice < 0.35:
        return NAMES[rng.integers(len(NAMES))]
    if choice < 0.6:
        return CALLS[rng.integers(len(CALLS))].format(expression(rng, depth - 1))
    left, right = expression(rng, depth - 1), expression(rng, depth - 1)
    if choice < 0.7:
        return f"({left} {rng.choice(['|', '||'])} {rng.choice(['a', 'g', 'a/g', right])})"
    return f"{left} {rng.choice(OPERATORS)} {right}"


def formula(rng, left):
    text = f"{left} ~ {expression(rng, 3)}"
    while rng.random() < 0.2:
        at = rng.integers(len(text) + 1)
        text = text[:at] + DEBRIS[rng.integers(len(DEBRIS))] + text[at + rng.integers(3) :]
    return text


def attempt(seed):
    """Whether this seed's formulas gave a design."""
    rng = np.random.default_rng(seed)
    text = formula(rng, "y" if rng.random() < 0.85 else expression(rng, 1))
    scale = formula(rng, "") if rng.random() < 0.2 else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            arrays = hj.from_formula(text, DATA, scale=scale).data
    except hj.InputError:
        return False
    except Exception as error:
        raise AssertionError(f"{text!r}, scale={scale!r}: {error!r}") from error
    assert all(np.isfinite(a).all() and len(a) == len(arrays["y"]) for a in arrays.values()), text
    return True


@pytest.mark.parametrize("first", range(0, 2000, 500))
def test_any_string_gives_a_design_or_an_input_error(first):
    assert 50 < sum(map(attempt, range(first, first + 500))) < 400


@pytest.mark.filterwarnings("ignore::hetjax.FitWarning", "ignore::SyntaxWarning")
def test_so_does_any_run_of_tokens():
    pieces = "x z g w o y 0 1 2 + + - * : / ** ^ ( ) ( ) ~ | . , ` ' \" [ ] { } C( I( log( bs( %in%"
    pieces, rng, data, built = pieces.split(), np.random.default_rng(0), frame(30), 0
    for _ in range(2500):
        formula = "y ~ " * (rng.random() < 0.8) + " ".join(rng.choice(pieces, rng.integers(1, 6)))
        with contextlib.suppress(hj.InputError):
            assert np.isfinite(hj.from_formula(formula, data).data["X"]).all()
            built += 1
    assert built > 100

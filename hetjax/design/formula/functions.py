"""The functions that a formula can call, and the state that they learn at fitting."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hetjax.design.data.times import in_days
from hetjax.design.formula import limits

FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos", "tan")},
    "exp10": lambda x: np.power(10.0, x),
}
"""The built-in functions. The caller's names never shadow these."""


def _places(*coordinates: Any) -> pd.Categorical:
    """A factor with a level such as "(1.5,2)" for each distinct place, in the order of those."""
    places, codes = np.unique(
        np.column_stack(coordinates).astype(float) + 0.0, axis=0, return_inverse=True
    )
    labels = [
        ",".join(repr(value).removesuffix(".0") for value in each) for each in places.tolist()
    ]
    return pd.Categorical.from_codes(codes.ravel(), pd.Index([f"({label})" for label in labels]))


SMOOTHS = ("s", "te")

R_FUNCTIONS: dict[str, Any] = {
    **dict.fromkeys(SMOOTHS, lambda *columns, **options: (columns, options)),
    "factor": lambda x, levels=None: TRANSFORMS["C"](x, levels=levels),
    "numFactor": lambda *coordinates: TRANSFORMS["C"](
        pd.Series(_places(*map(in_days, coordinates)))
    ),
    "offset": lambda x: x,
    "cbind": lambda *columns: np.column_stack(np.broadcast_arrays(*columns)),
    "c": lambda *items: list(items),
    "%in%": lambda x, items: pd.Series(x).isin(items if np.ndim(items) else [items]),
}
"""R's functions. These give way to the caller's own."""

_BASES = ("bs", "cc", "cr", "cs", "poly", "hashed")
_SUMMARIES = frozenset(
    prefix + name
    for name in "min max mean median std var sum quantile percentile unique nunique mode".split()  # noqa: SIM905
    for prefix in ("", "nan")
)


def _is_categorical(value: Any) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype)


def _plain(value: Any) -> Any:
    """A factor's labels as ordinary values, or times as days."""
    if _is_categorical(value):
        return pd.Series(value.tolist(), value.index)
    return in_days(value)


def _numbers_as_labels(result: Any, name: str, inputs: list[Any]) -> bool:
    """Whether pandas may have made numbers a factor, only because they came from one."""
    if not _is_categorical(result) or result.cat.categories.dtype.kind not in "biuf":
        return False
    levels = [set(each.cat.categories) for each in inputs if _is_categorical(each)]
    return any(name == "map" or not set(result.cat.categories) <= known for known in levels)


class Calls:
    """Makes the calls of one piece of code, on columns with so many `rows`.

    `state` is what the calls learnt from the fitted data, such as knots and means. It is filled on
    first use. `legacy` is as in `Variables`.
    """

    def __init__(self, rows: int, state: dict[int, Any], legacy: bool) -> None:
        self._rows, self._state, self._legacy = rows, state, legacy
        self._learning = not state
        state[0] = None

    def __call__(
        self, number: int, name: str, labelled: bool, function: Any, /, *args: Any, **named: Any
    ) -> Any:
        if name in _BASES:
            for size in (*args[1:4], *(named.get(key) for key in ("df", "degree", "levels"))):
                if isinstance(size, int | float | np.number):
                    limits.check_width(f"The basis {name}(...)", int(size), self._rows)
        if getattr(function, "__is_stateful_transform__", False):
            return function(*map(in_days, args), _state=self._state.setdefault(number, {}), **named)
        if number in self._state:
            return self._state[number]
        result = self._result(name, labelled or self._legacy, function, args, named)
        summary = name in _SUMMARIES and np.shape(result)[:1] != (self._rows,)
        if summary and self._learning:
            self._state[number] = result
        return result

    def _result(self, name: str, as_is: bool, function: Any, args: Any, named: Any) -> Any:
        """A call's result. A function that refuses factors or times gets their plain values."""
        owner = getattr(function, "__self__", None)

        def on_plain_values() -> Any:
            plain_call = getattr(_plain(owner), name) if isinstance(owner, pd.Series) else function
            result = plain_call(*map(_plain, args), **named)
            return result.infer_objects() if isinstance(result, pd.Series) else result

        try:
            result = function(*args, **named)
        except TypeError as error:
            try:
                return on_plain_values()
            except Exception:
                raise error from None
        if as_is or not _numbers_as_labels(result, name, [owner, *args]):
            return result
        try:
            return on_plain_values()
        except (AttributeError, TypeError):  # it needs a factor, and so means one
            return result

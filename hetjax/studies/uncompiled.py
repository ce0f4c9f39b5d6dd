"""Estimators that run as plain Python, one replicate at a time, on the data that a study drew."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from hetjax.engine.runtime import fit_recorder
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.status import STATUSES, Status, is_converged
from hetjax.errors import InputError, quiet
from hetjax.studies.outputs import Column, paths
from hetjax.studies.results import Part

_TABLE = {"se", "df", "statistic", "p_value", "lower", "upper"}


def _numbers(name: str, value: Any) -> Iterator[tuple[Column, float]]:
    """A column for each number in one entry of a result. Labelled ones are named by label."""
    prefix = f"{name}." * bool(name)
    if isinstance(value, pd.DataFrame):
        for label in value:
            table = label == "estimate" and bool(_TABLE & set(value))
            yield from _numbers(name if table else f"{prefix}{label}", value[label])
        return
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        for label, number in value.items():
            yield from _numbers(f"{prefix}{label}", number)
        return
    array = np.asarray(np.nan if value is None else value)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"An estimator's {name!r} must be a real number, a flag or an array; got {value!r}."
        )
    for at, place in enumerate(np.ndindex(array.shape)):
        ending = f"[{','.join(map(str, place))}]" * bool(place)
        yield Column(name + ending, name, array.shape, at, "float64", True), float(array[place])


def _verdict(result: dict[str, Any], seen: Sequence[int], numbers: Sequence[float]) -> int:
    """The status, by the rules for a compiled estimator. It may be given by name."""
    code, converged = result.get("status"), result.get("converged")
    if code is None and (seen or converged is not None):
        code = next((s for s in seen if not is_converged(s)), max(seen, default=Status.CONVERGED))
    elif code is None:
        code = Status.NOT_FINITE if np.isnan(numbers).any() else Status.CONVERGED
    known = dict(zip(STATUSES, Status, strict=True)) | {int(status): status for status in Status}
    code = known.get(code if isinstance(code, str) else int(code), Status.FAILED)
    if converged is None or bool(converged) == is_converged(code):
        return int(code)
    return Status.CONVERGED if converged else Status.FAILED


def _read(result: Any, seen: Sequence[int]) -> tuple[dict[Column, float], int]:
    if not isinstance(result, Mapping | pd.Series | pd.DataFrame) and not hasattr(
        result, "_asdict"
    ):
        raise InputError(
            'An estimator must return a dict, as in {"mean": y.mean()}, a fit or a table; got '
            f"{type(result).__name__}."
        )
    entries = dict(paths(result.to_dict() if isinstance(result, pd.Series) else result))
    verdicts: dict[str, Any] = {
        name: entries.pop(name)
        for name in ("status", "converged")
        if name in entries and not np.ndim(entries[name])
    }
    numbers = dict(pair for name, value in entries.items() for pair in _numbers(name, value))
    return numbers, _verdict(verdicts, seen, list(numbers.values()))


def run(function: Callable[[Any], Any], replicates: Iterable[Any]) -> tuple[Part, Exception | None]:
    """An estimator's results on some data sets, and the first error that it raised. A replicate
    that raises has failed, and a number that a replicate lacks is NaN."""
    rows, statuses, first = list[dict[Column, float]](), list[int](), None
    for data in replicates:
        with (
            fit_recorder.watching() as seen,
            quiet(),
            counting_steps("", False),
            jax.enable_x64(True),
        ):
            try:
                result = function(data)
            except Exception as error:
                rows, statuses, first = [*rows, {}], [*statuses, Status.FAILED], first or error
                continue
        numbers, status = _read(result, seen)
        rows.append(numbers)
        statuses.append(status)
    columns = {column.name: column for row in reversed(rows) for column in row}
    names = list(dict.fromkeys(column.name for row in rows for column in row))
    named = [{column.name: number for column, number in row.items()} for row in rows]
    values = np.reshape(
        [[row.get(name, np.nan) for name in names] for row in named], (len(rows), -1)
    )
    return Part(tuple(map(columns.__getitem__, names)), values, np.array(statuses, np.int8)), first

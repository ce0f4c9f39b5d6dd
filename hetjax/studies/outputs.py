"""From what an estimator returns to named columns and a status."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime.fit_recorder import FitRecorder
from hetjax.engine.status import Status, is_converged
from hetjax.errors import InputError

_KINDS = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}
_VERDICTS = {
    "status": ("iu", "an index into hj.STATUSES, such as a fit's status"),
    "converged": ("b", "true or false"),
}


class Column(NamedTuple):
    """One number of an estimator's result.

    Attributes:
        name: Its path, as in "coef.days".
        array: The path of the array that holds it, as in "coef".
        shape: The shape of that array.
        position: Its place there, once flattened.
        dtype: The name of its type in a frame.
        optional: Whether a replicate may lack it, as one of an uncompiled estimator may.
    """

    name: str
    array: str
    shape: tuple[int, ...]
    position: int
    dtype: str
    optional: bool = False


class Outputs(NamedTuple):
    """A traced result: a vector of entries for each of its arrays, and what they are. `ratios`
    names the columns that `hj.compare` gave."""

    columns: tuple[Column, ...]
    vectors: list[Array]
    status: Array
    ratios: list[str]


def _fields(node: Any) -> Any:
    return node._asdict() if hasattr(node, "_asdict") else node


def paths(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested dicts, by path. The level "params" is left out, as it is in a fit's."""
    node = _fields(node)
    if not isinstance(node, Mapping):
        yield path, node
        return
    for key, child in node.items():
        inner = f"{path}.{key}" if path else str(key)
        yield from paths(child, path if key == "params" and isinstance(child, Mapping) else inner)


def _kind(value: Any) -> str:
    return f"an array of {value.dtype}" if hasattr(value, "dtype") else type(value).__name__


def _array(name: str, value: Any) -> Array:
    try:
        usable = isinstance(value, Number | list | tuple | np.ndarray | np.generic | Array)
        array = jnp.asarray(value) if usable else None
    except (TypeError, ValueError):
        array = None
    if array is None or getattr(array.dtype, "kind", None) not in _KINDS:
        wanted = _VERDICTS[name][1] if name in _VERDICTS else "a real number, a flag or an array"
        raise InputError(f"An estimator's {name!r} must be {wanted}; got {_kind(value)}.")
    return array


def _worse(first: Array, second: Array) -> Array:
    """The first status that is a failure; or else "boundary", if either is."""
    return jnp.where(is_converged(first), jnp.maximum(first, second), first)


def _status(code: Array | None, converged: Array | None, seen: Sequence[Array]) -> Array:
    """The estimator's own verdict, if it gives any, and otherwise that of its fits."""
    if code is None:
        code = functools.reduce(_worse, seen, jnp.asarray(Status.CONVERGED.value))
    code = jnp.where((code >= 0) & (code < len(Status)), code, Status.FAILED.value)
    if converged is not None:
        stated = jnp.where(converged, Status.CONVERGED.value, Status.FAILED.value)
        code = jnp.where(converged == is_converged(code), code, stated)
    return code.astype(np.int8)


def _verdict(arrays: dict[str, Array], name: str) -> Array | None:
    """Take out "status" or "converged". One with several entries is an ordinary result."""
    if name not in arrays or arrays[name].ndim:
        return None
    kinds, wanted = _VERDICTS[name]
    if arrays[name].dtype.kind not in kinds:
        raise InputError(f"An estimator's {name!r} must be {wanted}; got {arrays[name].dtype}.")
    return arrays.pop(name)


def read_outputs(result: Any, recorder: FitRecorder) -> Outputs:
    """Flatten a traced `result`, with what the `recorder` knows of the fits behind it."""
    if not isinstance(_fields(result), Mapping):
        raise InputError(
            'An estimator must return a dict, as in {"mean": y.mean()}, or the result of '
            f"model.estimate; got {_kind(result)}."
        )
    leaves = list(paths(result))
    given = dict(leaves)
    arrays = {name: _array(name, value) for name, value in leaves}
    labels = {name: recorder.labels(value) for name, value in leaves}
    code, converged = _verdict(arrays, "status"), _verdict(arrays, "converged")

    columns, vectors = list[Column](), []
    for name, array in arrays.items():
        places = [",".join(map(str, place)) for place in np.ndindex(array.shape)]
        endings = labels[name] or {at: f"[{p}]" if p else "" for at, p in enumerate(places)}
        kind = _KINDS[array.dtype.kind]
        if id(given[name]) in recorder.estimates:  # a table's, whose rows are named by path
            stem = name.removesuffix("estimate")
            stem = stem if stem == "" or stem.endswith(".") else f"{name}."
            columns += [Column(stem + end[1:], end[1:], (), 0, kind) for end in endings.values()]
        else:
            columns += [
                Column(name + end, name, array.shape, at, kind) for at, end in endings.items()
            ]
        whole = len(endings) == array.size
        vectors.append(array.ravel() if whole else array.ravel()[np.array(list(endings))])
    names = [column.name for column in columns]
    for listed in ([name for name, _ in leaves], names):
        for name in listed if len(set(listed)) < len(listed) else ():
            if listed.count(name) > 1:
                raise InputError(f"An estimator returns two things called {name!r}.")
    if not columns:
        raise InputError("An estimator must return at least one number, beside any status.")

    seen = recorder.statuses
    if not seen and converged is None:
        missing = jnp.any(jnp.array([jnp.any(vector != vector) for vector in vectors]))
        seen = [jnp.where(missing, Status.NOT_FINITE.value, Status.CONVERGED.value)]
    ratios = [name for name, value in leaves if id(value) in recorder.ratios]
    return Outputs(tuple(columns), vectors, _status(code, converged, seen), ratios)

"""The design of a simulation study: its functions, its grid of cells, and each cell's seed."""

import hashlib
import inspect
import itertools
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetjax.engine.runtime.precision import PRECISIONS
from hetjax.errors import InputError, check_choice, check_whole, listing

Cell = dict[str, Any]

RESERVED = ("estimator", "replicate", "quantity", "converged", "status")
"""The names that results have beside those of the grid."""


def _plain(name: str, value: Any) -> Any:
    """A grid value in Python's own types, with a tuple for any sequence."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | range):
        return tuple(_plain(name, each) for each in value)
    if value is None or (isinstance(value, bool | int | float | str) and value == value):
        return value
    raise InputError(
        f"The grid's {name!r} must hold numbers, strings, None or tuples of them; got {value!r}. "
        "For anything else, put a name in the grid and look it up in your functions."
    )


def _canonical(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_canonical(each) for each in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def cell_id(cell: Cell) -> str:
    """A name for a cell that depends on its values alone. Seeds and checkpoints rest on it."""
    text = json.dumps({name: _canonical(value) for name, value in cell.items()}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def describe(cell: Cell) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in cell.items()) or "the only cell"


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def read_cells(grid: Any) -> tuple[Cell, ...]:
    """The cells of a dict of lists, or those of a list of dicts."""
    if grid is None:
        return ({},)
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if not _is_list(values) or getattr(values, "ndim", 1) == 0:
                raise InputError(f"The grid's {name!r} must be a list of values; got {values!r}.")
        axes = {name: list(values) for name, values in grid.items()}
        for name in (name for name, values in axes.items() if not values):
            raise InputError(f"The grid's {name!r} has no values.")
        grid = [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]
    given = list(grid) if _is_list(grid) else []
    if not given or not all(isinstance(cell, Mapping) for cell in given):
        raise InputError(
            'grid must be a dict of lists, as in {"n": [20, 50]}, or a list of dicts, one a cell.'
        )
    names, cells = list(given[0]), dict[str, Cell]()
    for name in (name for name in names if not isinstance(name, str) or name in RESERVED):
        raise InputError(
            f"The grid cannot have {name!r}: its names are strings other than {listing(RESERVED)}."
        )
    for each in given:
        if set(each) != set(names):
            raise InputError(f"Every cell needs the names {listing(names)}; one is {dict(each)}.")
        cell = {name: _plain(name, each[name]) for name in names}
        if cells.setdefault(cell_id(cell), cell) is not cell:
            raise InputError(f"The grid has {describe(cell)} twice.")
    return tuple(cells.values())


def check_arguments(who: str, function: Any, cell: Cell, *leading: str) -> None:
    """Refuse a function that cannot take these `leading` arguments, and then a cell by name."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:
        return
    try:
        signature.bind(*leading, **cell)
    except TypeError as error:
        rest = " Take **cell for the names that it does not need." if cell else ""
        raise InputError(
            f"{who} must take ({', '.join([*leading, *cell])}), but it takes "
            f"({', '.join(signature.parameters)}): {error}.{rest}"
        ) from None


@dataclass(frozen=True)
class Design:
    """The arguments of `hj.study` that a worker needs, checked.

    Attributes:
        processes: How many workers may share a machine's accelerators.
    """

    simulate: Callable[..., Any]
    estimators: dict[str, Callable[..., Any]]
    cells: tuple[Cell, ...]
    seed: int
    precision: str
    chunk_size: int | None
    uncompiled: tuple[str, ...] = ()
    replicates: int = 2**31
    processes: int = 1

    @property
    def compiled(self) -> list[str]:
        return [name for name in self.estimators if name not in self.uncompiled]

    @classmethod
    def of(
        cls,
        simulate: Any,
        estimators: Any,
        grid: Any,
        seed: Any,
        precision: Any,
        chunk_size: Any,
        uncompiled: Any = (),
    ) -> "Design":
        """The design, checked, from the arguments of `hj.study`."""
        if not callable(simulate):
            raise InputError("simulate must be a function: simulate(key, **cell) returns data.")
        if not isinstance(estimators, Mapping) or not estimators:
            raise InputError('estimators must be a dict of functions, as in {"ml": estimator}.')
        cells = read_cells(grid)
        check_arguments("simulate", simulate, cells[0], "key")
        for name, estimator in estimators.items():
            if not isinstance(name, str) or not callable(estimator):
                raise InputError(
                    f"The estimator {name!r} needs a string for a name, and must be a function: "
                    "estimator(data, **cell) returns a dict."
                )
            check_arguments(f"The estimator {name!r}", estimator, cells[0], "data")
        plain = list(uncompiled) if _is_list(uncompiled) else [uncompiled]
        return cls(
            simulate,
            dict(estimators),
            cells,
            check_whole("seed", seed, 0),
            check_choice("precision", precision, PRECISIONS),
            None if chunk_size is None else check_whole("chunk_size", chunk_size, 1),
            tuple(check_choice("uncompiled", name, estimators) for name in plain),
        )

    def root(self, cell: Cell) -> np.ndarray:
        """The data of the key that a cell's replicates fold their numbers into."""
        digest = hashlib.sha256(f"{self.seed}:{cell_id(cell)}".encode()).digest()
        return np.frombuffer(digest[:8], "<u4").astype(np.uint32)

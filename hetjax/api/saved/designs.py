"""Saving a design as its data and the steps that built it, and loading it by replaying them."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.saved import plain
from hetjax.design.build import Dependence, Design, build, columns_read
from hetjax.design.data.table import Table, as_column
from hetjax.design.formula import vetting
from hetjax.design.formula.algebra import Named
from hetjax.design.formula.functions import R_FUNCTIONS
from hetjax.design.formula.parsing import Formula
from hetjax.design.formula.variables import sides
from hetjax.design.terms import shifts
from hetjax.design.terms.random_effects import Shift
from hetjax.design.terms.splines import Basis, Spline
from hetjax.engine.covariance.antedependence import Antedependence
from hetjax.engine.covariance.ar1 import AR1
from hetjax.engine.covariance.arma import ARMA
from hetjax.engine.covariance.compound_symmetry import CompoundSymmetry
from hetjax.engine.covariance.matern import Matern
from hetjax.engine.covariance.separable import Separable
from hetjax.engine.covariance.toeplitz import Toeplitz
from hetjax.engine.covariance.unstructured_residuals import Unstructured
from hetjax.errors import FitWarning, InputError, listing

_CORRELATIONS: dict[str, Any] = {
    "ar1": AR1,
    "arma": ARMA,
    "antedependence": Antedependence,
    "compound_symmetry": CompoundSymmetry,
    "matern": Matern,
    "separable": Separable,
    "toeplitz": Toeplitz,
    "unstructured": Unstructured,
}
"""The residual correlations that can be saved, by their names in a file."""


def _formulas(design: Design) -> list[Formula]:
    return [f for step in design.history for f in step.get("formulas", {}).values()]


def scope_of(design: Design) -> dict[str, Any]:
    """The variables that a design's formulas took from their callers."""
    return {name: value for side in sides(_formulas(design)) for name, value in side.scope.items()}


def _storable(value: Any) -> bool:
    try:
        plain.encode(value, [])
    except (InputError, TypeError):
        return False
    return True


def _matrix(name: str, matrix: Any) -> Any:
    if isinstance(matrix, pd.DataFrame | np.ndarray) or hasattr(matrix, "tocsr"):
        return matrix
    return np.array(matrix, float) if isinstance(matrix, list) else as_column(matrix, name)


def _step(step: Mapping[str, Any]) -> dict[str, Any]:
    if "formulas" not in step:
        return dict(step)
    texts, own = {key: f.text for key, f in step["formulas"].items()}, step["correlation"]
    if any(
        term.structure and not isinstance(term.structure[1], Named)
        for f in step["formulas"].values()
        for term in f.random
    ):
        raise _own_code()
    return {"formulas": texts} | ({} if own is None else _described(own))


def _own_code() -> InputError:
    return InputError(
        "A fit with your own covariance structure cannot be saved, since a file holds no code."
    )


def _described(correlation: Any) -> dict[str, Any]:
    """A correlation as its name and its arguments."""
    for name in (name for name, kind in _CORRELATIONS.items() if type(correlation) is kind):
        factors = (
            {"factors": list(map(_described, correlation.factors))} if name == "separable" else {}
        )
        return {name: vars(correlation) | factors}
    raise _own_code()


def _correlation(step: Mapping[str, Any]) -> Any:
    for name in (name for name in _CORRELATIONS if step.get(name)):
        factors = tuple(map(_correlation, step[name].get("factors", ())))
        return _CORRELATIONS[name](**step[name] | ({"factors": factors} if factors else {}))
    return None


def _checksums(design: Design) -> dict[str, np.ndarray]:
    """For each array, two sums down its rows: with fixed uneven weights, and of absolute values."""
    weights = np.cos(np.arange(len(design.rows.used)))
    arrays, factors = dict(design.arrays), design.effects.items()
    arrays |= {f"codes {name}": f.codes.T for name, f in factors if f.codes is not None}
    arrays |= {f"known {name}": f.known[0] for name, f in factors if f.known is not None}
    return {
        key: np.array([np.resize(weights, len(array)) @ array, np.abs(array).sum(axis=0)])
        for key, array in arrays.items()
    }


def record(design: Design, more: Iterable[str]) -> dict[str, Any]:
    """A design as plain data, with the columns that it reads and some `more`."""
    table, dependence = design.table, design.dependence
    read = [name for formula in _formulas(design) for name in formula.response_columns]
    for step in design.history:
        own = dependence._replace(correlation=step.get("correlation"))
        read += columns_read(step.get("formulas", {}).values(), own, table)
    read += [source for source in design.sources.values() if isinstance(source, str)]
    columns = {name: table.column(name) for name in [*read, *more]}
    for name, column in columns.items():
        if not _storable(column):
            raise InputError(
                f"The column {name!r} holds objects that cannot be saved as plain data."
            )
    return {
        "columns": {name: columns[name] for name in table.names if name in columns},
        "index": design.rows.index,
        "constants": {name: value for name, value in scope_of(design).items() if _storable(value)},
        "sources": design.sources,
        "Z": {name: _matrix(name, m) for name, m in dependence.matrices.items()},
        "known_cov": {name: _matrix(name, m) for name, m in dependence.known.items()},
        "known_precision": dict(dependence.precisions),
        "steps": [_step(step) for step in design.history],
        "shifts": [shift._asdict() for shift in design.shifts],
        "spans": {key: (span.root, span.estimable) for key, span in design.spans.items()},
        "roots": {name: factor.root for name, factor in design.effects.items()},
        "checks": _checksums(design),
        "legacy": design.variables.legacy,
        "bases": {
            (encoder.formula.text, term.factor.expr): term.basis
            for encoder in design.encoders.values()
            for term in encoder.smooth_terms
        },
    }


def needed(stored: Mapping[str, Any]) -> list[str]:
    """The functions that the formulas need from whoever loads them."""
    columns, names = list(stored["columns"]), set()
    for step in stored["steps"]:
        for key, text in step.get("formulas", {}).items():
            names |= vetting.foreign_names(text, columns, stored["constants"], key == "X")
    return sorted(names)


def scope_from(stored: Mapping[str, Any], functions: Mapping[str, Any]) -> dict[str, Any]:
    """The names that the formulas may use. One with dots reaches only what was handed over."""
    names = needed(stored)
    if missing := [name for name in names if name not in functions]:
        raise InputError(
            f"The saved formulas use {listing(missing)}, and a file holds no code. If you trust "
            f"that, pass functions={{{missing[0]!r}: ...}} to hj.load."
        )
    root = SimpleNamespace()
    for name in [*names, *(functions.keys() & R_FUNCTIONS)]:
        *branches, last = name.split(".")
        place = root
        for branch in branches:
            place = vars(place).setdefault(branch, SimpleNamespace())
        if isinstance(place, SimpleNamespace):
            setattr(place, last, functions[name])
    return {**stored["constants"], **vars(root)}


def _replayed(stored: Mapping[str, Any], scope: Mapping[str, Any], reading: str) -> Design:
    first, *later = stored["steps"]
    own = stored["Z"], stored["known_cov"], 1.0, stored.get("known_precision", {})
    dependence = Dependence(_correlation(first), *own)
    table = Table(stored["columns"], stored["index"])
    bases = {
        key: Basis(tuple(Spline(*each) for each in margins), *others)
        for key, (margins, *others) in stored.get("bases", {}).items()
    }
    how = scope, reading, stored["legacy"], bases
    design = build(table, first["formulas"], stored["sources"], dependence, *how)
    for step in later:
        if "formulas" in step:
            design = design.reformulated(step["formulas"], scope, _correlation(step))
        elif "without" in step:
            design = shifts.without(design, step["without"])
        elif "time_unit" in step:
            design = design.in_time_unit(step["time_unit"])
        else:
            design = design.replaced(step["arrays"])
    return shifts.with_shifts(design, [Shift(**shift) for shift in stored["shifts"]])


def restore(stored: Mapping[str, Any], scope: Mapping[str, Any], reading: str) -> Design:
    """Rebuild a design and check that it is unchanged. It takes the stored bases, which the
    solver's coordinates refer to, since another machine might choose other signs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        design = _replayed(stored, scope, reading)
    found, wanted = _checksums(design), stored["checks"]
    for key in found.keys() | wanted.keys():
        own, other = found.get(key), wanted.get(key)
        same = own is not None and other is not None and own.shape == other.shape
        if not (same and (np.abs(own - other) <= 1e-9 * other[1]).all()):
            raise InputError(
                f"The formulas and data no longer give the fit's {key!r}. A function or a matrix "
                "that they use is not what it was when the fit was made."
            )
    spans = {
        key: replace(design.spans[key], root=root, estimable=estimable)
        for key, (root, estimable) in stored["spans"].items()
    }
    effects = {name: replace(f, root=stored["roots"][name]) for name, f in design.effects.items()}
    return replace(design, spans=spans, effects=effects)

"""A permutation test: one column shuffled as it could have been assigned, and the model
refitted."""

import threading
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.formula.definition import FormulaResult
from hetjax.design import copies
from hetjax.design.build import Design
from hetjax.design.other_rows import shuffled
from hetjax.engine.status import count_statuses
from hetjax.errors import InputError, check_whole, suggestion, warn
from hetjax.inference.batch_fits import BatchFits
from hetjax.inference.hypotheses import wald
from hetjax.inference.hypotheses.contrasts import read_hypotheses

_TIE = 1e-6


def _labels(design: Design, column: Any) -> np.ndarray:
    """Codes for the values of a column that can be shuffled."""
    read = [name for encoder in design.encoders.values() for name in encoder.formula.columns]
    if column not in read:
        raise InputError(f"No fixed term reads the column {column!r}. {suggestion(column, read)}")
    terms = [term for factor in design.effects.values() for term, _, _ in factor.coding]
    elsewhere = [*design.sources.values(), *design.dependence.columns(design.table.names)]
    elsewhere += [name for term in terms for name in term.groups.columns]
    elsewhere += [name for part in design.variables.parts.values() for name in part.code.columns]
    offsets = [
        name for offset in design.location.offsets for name in design.location.columns_of(offset)
    ]
    replaced = any("arrays" in step and step["arrays"].keys() - {"y"} for step in design.history)
    if replaced or column in [name for name in (*elsewhere, *offsets) if isinstance(name, str)]:
        raise InputError(
            f"{column!r} cannot be shuffled: it also sets groups, times, weights, an offset or a "
            "term that depends on other rows, or the design was replaced."
        )
    return design.groups([column])[0]


def _exchangeable(design: Design, labels: np.ndarray, cluster: Any, within: Any) -> tuple[Any, Any]:
    """Each row's unit, which has one label, and its stratum. By default these are the coarsest
    groups that have one label each, and the finest that hold several such units."""
    groups, rows = list(copies.groupings(design).values()), np.arange(len(labels))
    units = next((codes for codes in groups if copies.is_nested(codes, labels)), rows)
    units = units if cluster is None else design.groups(cluster)[0]
    around = [g for g in groups if copies.is_nested(units, g) and not copies.is_nested(g, labels)]
    strata = [0 * rows, *around][-1] if within is None else design.groups(within)[0]
    if not copies.is_nested(units, labels):
        raise InputError(f"The column must be constant within each level of {cluster!r}.")
    if not copies.is_nested(units, strata) or copies.is_nested(strata, labels):
        raise InputError(f"Each level of {within!r} must hold whole units, and some must differ.")
    return units, strata


def permutation_test(
    result: FormulaResult,
    column: str,
    hypotheses: Any,
    groups: tuple[Any, Any],
    replicates: Any,
    seed: Any,
    progress: bool,
) -> pd.Series:
    """`RegressionFit.permutation_test`, whose `cluster` and `within` are the `groups`."""
    design, problem = result.design, result.fitted.problem
    count, seed = check_whole("replicates", replicates, 1), check_whole("seed", seed, 0)
    units, strata = _exchangeable(design, _labels(design, column), *groups)
    if hypotheses is None:
        key, encoder = next(
            (key, design.encoders[matrix])
            for key, matrix in result.definition.specification.designs.items()
            if column in design.encoders[matrix].formula.columns
        )
        hypotheses = [
            f"{key}.{term}"
            for term in encoder.terms
            if any(column in encoder.formula.columns_of(factor) for factor in term.factors)
        ]
        hypotheses += [
            f"{key}.{smooth.name}"
            for smooth in encoder.smooths
            if column in encoder.formula.columns_of(smooth.term.factor)
        ]
    contrasts, value, _ = read_hypotheses(problem, hypotheses, 0.0)
    observed = wald.f_test(result.fitted, contrasts, value, "asymptotic")["statistic"]
    first = np.unique(units, return_index=True)[1]
    order, lock = np.argsort(strata[first], kind="stable"), threading.Lock()

    def sources(number: int) -> np.ndarray:
        keys, moved = np.random.default_rng([seed, number]).random(len(first)), np.empty_like(first)
        moved[order] = first[np.lexsort((keys, strata[first]))]
        return moved[units]

    def responses(index: np.ndarray) -> Any:
        with lock:  # formulas run users' code
            return shuffled(design, column, np.array(list(map(sources, index))))

    batch = BatchFits.of(problem, responses, count, progress)
    statistics = wald.joint_test(batch, contrasts, value, "asymptotic")["statistic"]
    if (failed := np.isnan(statistics)).any():
        warn(
            f"{failed.sum():,} of {count:,} shuffled data sets gave no test and were left out "
            f"({count_statuses(batch.optimum.status[failed])})."
        )
    used = count - failed.sum()
    p_value = (1 + np.sum(statistics >= observed * (1 - _TIE))) / (1 + used)
    error = np.sqrt(p_value * (1 - p_value) / max(used, 1))
    numbers = {"statistic": observed, "df": len(contrasts), "p_value": p_value, "mc_se": error}
    return pd.Series(numbers | {"failed": failed.sum()}, name="permutation")

"""A formula model's independent clusters, and its working rows for a sandwich."""

import contextlib
from typing import Any

import numpy as np

from hetjax.design import copies
from hetjax.design.build import Design
from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.errors import InputError, listing
from hetjax.inference.problem import Fitted, refuse_floor, refuse_probes


def _is_within(factor: GroupingFactor, values: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether each of a factor's effects, whose design has these `values`, is in one cluster."""
    if factor.related:
        return False
    if factor.row_levels is not None:
        return copies.is_nested(factor.row_levels, clusters)
    rows, slots = np.nonzero(values)
    levels = slots if factor.codes is None else factor.codes[slots, rows]
    return copies.is_nested(levels, clusters[rows])


def cut_across(design: Design, clusters: np.ndarray) -> list[str]:
    """The grouping factors and series that link rows of different clusters."""
    factors = design.effects.items()
    cut = [name for name, f in factors if not _is_within(f, design.arrays[f.key], clusters)]
    if design.times is not None and not copies.is_nested(design.times.row_series, clusters):
        cut.append(":".join(design.dependence.series_columns(design.table.names)) or "the series")
    return list(dict.fromkeys(cut))


def outermost(design: Design) -> np.ndarray | None:
    """Each row's independent group, or the row itself; None if the rows fall into no such
    groups."""
    if not design.is_dependent:
        return np.arange(len(design.rows.used))
    groups = next(iter(copies.groupings(design).values()), None)
    return None if groups is None or not groups.any() or cut_across(design, groups) else groups


def independent(model: Any, cluster: Any, correction: str | None) -> np.ndarray:
    """Each row's cluster, checked against the model's groups and the correction."""
    design, method = model.design, model.specification.method
    refuse_floor(model.data, "A correction")
    if design.smoothed:
        raise InputError("Sandwich errors are not supported with smooths, whose bias they ignore.")
    if not (
        method in ("ml", "reml", "mcem") or "sandwich" in model.template.objective.informations
    ):
        raise InputError('Sandwich errors are not supported by this method. Use method="ml".')
    if design.is_dependent and (correction or "").startswith("HC"):
        raise InputError(f"{correction} is for independent rows. Use CR{(correction or '')[-1]}.")
    codes = outermost(design) if cluster is None else model.cluster_codes(cluster, model.data)
    if codes is None:
        raise InputError("The rows do not fall into independent groups. Name some by `cluster`.")
    if cut := cut_across(design, codes):
        name = f"The cluster {cluster!r}" if isinstance(cluster, str) else "The cluster"
        raise InputError(
            f"{name} cuts across {listing(cut)}, so the clusters are not independent. Use "
            "clusters that hold each of its levels whole."
        )
    return codes


def working_rows(
    model: Any, fitted: Fitted, clusters: np.ndarray, correction: str | None, whole: bool
) -> list[Any]:
    """The parts of `robust_fit`. Unless it is `whole`, they need cover only the coefficients."""
    from hetjax.inference.effects.equations import MixedModelEquations
    from hetjax.inference.robust import working

    refuse_probes(fitted, "A sandwich")
    if not (model.design.is_dependent or model.composed):
        return [working.of_regression(fitted, clusters)]

    def of_terms(leverages: bool, among: Any = True) -> Any:
        units = clusters if (own := outermost(model.design)) is None else own
        codes = clusters[np.unique(units, return_index=True)[1]]
        objective = model.by_codes(units).with_space(fitted.problem.space)
        return working.of_terms(fitted, objective, codes, leverages, among)

    if not model.gaussian:
        return [of_terms(correction is not None)]
    equations = MixedModelEquations.of(fitted)
    parts = [working.of_gaussian(fitted, equations, clusters, correction == "CR2")]
    others = np.arange(len(fitted.free)) >= len(model.names.leaves["coef"])
    with contextlib.suppress(InputError):  # effects that come from a matrix have no such terms
        parts += [of_terms(False, others)] if whole else []
    return parts

"""Power by simulation, at one design or along a curve of sample sizes or effect sizes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.formula.definition import FormulaDefinition, by_path
from hetjax.api.model import comparison
from hetjax.api.model.arrays import as_array
from hetjax.api.model.definition import Definition, Result
from hetjax.api.model.options import Options
from hetjax.api.plots.results import measure_plot
from hetjax.design import copies
from hetjax.engine.special.tails import critical_value
from hetjax.errors import InputError, check_choice, check_whole, warn
from hetjax.inference.batch_fits import BatchFits
from hetjax.inference.hypotheses import wald
from hetjax.inference.hypotheses.contrasts import read_hypotheses
from hetjax.inference.simulation import sampler

_SPAN = np.array([0.4, 0.6, 0.8, 1.0, 1.25, 1.6])
"""The default sizes of a curve, as multiples of a first guess at the size that is needed."""

_PILOT, _MOST_GROWTH = 400, 20


class Power(pd.DataFrame):
    """What `power` returns: a table with the columns power, its Monte Carlo standard error mc_se,
    95% Wilson limits lower and upper for that error, replicates and failed."""

    def needed(self, power: float | None = None) -> pd.Series:
        """Where the curve first reaches a `power`, by default the call's `target`: its estimate and
        mc_se. Between two points the power's probit is taken to be linear, in the root of a size.

        Example:
            >>> model = hj.from_formula("~ arm", {"arm": [0, 1]  * 10})
            >>> curve = model.power("arm", {"coef": [0, 1], "sigma": 1}, 5000, along="rows")
            >>> print(30 < curve.needed(0.8)["estimate"] < 37)
            True
        """
        from scipy.special import ndtri

        goal = wald.check_level(self.attrs["target"] if power is None else power, "power")
        above = self["power"].to_numpy() >= goal
        if not len(crossings := np.flatnonzero(above[1:] != above[:-1])):
            raise InputError(
                f"The power runs from {self['power'].min():.3g} to {self['power'].max():.3g}, and "
                f"does not cross {goal:g}. Give `along`, with `values` on both sides."
            )
        pair, exponent = (
            self.iloc[crossings[0] : crossings[0] + 2],
            0.5 if self.attrs["sizes"] else 1,
        )
        count, at = pair["replicates"].iloc[0], pair.index.to_numpy(float) ** exponent
        probits = ndtri(pair["power"].to_numpy().clip(0.5 / count, 1 - 0.5 / count))
        slope, density = (
            np.diff(at)[0] / np.diff(probits)[0],
            np.exp(-(ndtri(goal) ** 2) / 2) / np.sqrt(2 * np.pi),
        )
        root = at[0] + slope * (ndtri(goal) - probits[0])
        error = abs(slope) * np.sqrt(goal * (1 - goal) / count) / density
        spread = error * abs(root) ** (1 / exponent - 1) / exponent
        return pd.Series(
            {"estimate": root ** (1 / exponent), "mc_se": spread}, name=self.index.name
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the curve, with two Monte Carlo errors to either side, and return the axes.

        Example:
            >>> fit = hj.fit("heart_wt ~ sex", hj.datasets.cats())
            >>> fit.power("sex", along="rows", values=[20, 40, 60]).plot().get_xlabel()
            'rows'
        """
        ax = measure_plot(
            ax, self["power"], 2 * self["mc_se"], self.index.name, self.attrs["target"]
        )
        ax.set_ylabel("power")
        return ax


def _test(
    model: Definition, hypotheses: Any, value: Any, test: str, df: str | None
) -> Callable[[Definition, Callable[[Definition], Result[Any]]], Any]:
    """From a model, and a function that fits any model to its draws, to the p-values."""
    contrasts, value, _ = read_hypotheses(model.template, hypotheses, value)
    if model.template.space.held[contrasts.any(axis=0)].any():
        raise InputError("A parameter that is fixed or aliased cannot be tested.")
    if check_choice("test", test, ("wald", "lrt")) == "wald":
        if any(model.names.paths[i].startswith("varcomp.") for i in contrasts.nonzero()[1]):
            raise InputError('A Wald test does not suit a variance. Use test="lrt".')
        return lambda own, fit: wald.joint_test(fit(own).fitted, contrasts, value, df)["p_value"]
    if df is not None or ((contrasts != 0).sum(axis=1) != 1).any():
        raise InputError('test="lrt" is for single parameters and terms, and takes no df.')
    paths = [model.names.paths[i] for i in contrasts.nonzero()[1]]
    fixed = by_path(model.names, "fixed", model.options.fixed)
    null = Options(fixed=fixed | dict(zip(paths, value / contrasts.sum(axis=1), strict=True)))
    comparison.reference(model.configured(null), model)
    return lambda own, fit: comparison.likelihood_ratio(fit(own.configured(null)), fit(own))[
        "p_value"
    ]


def _is_size(model: Definition, along: Any) -> bool:
    """Whether `along` counts rows or the levels of a column, and is no parameter."""
    if along == "rows" or not isinstance(model, FormulaDefinition) or not isinstance(along, str):
        return bool(along == "rows")
    design = model.design
    if along not in design.effects and any(
        along in e.formula.columns for e in design.encoders.values()
    ):
        raise InputError(
            f"{along!r} is a covariate. For a curve of effect sizes give a parameter's whole name, "
            f"such as {model.names.paths[model.rows_of(None)[0][-1]]!r}."
        )
    return along in design.effects or (
        along in design.table.names and along not in (*model.names.paths, "sigma")
    )


def _units(model: Definition, along: Any, within: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit, of which a size counts so many in each group; and each unit's group."""
    if not isinstance(model, FormulaDefinition):
        raise InputError("Only a formula model can change its size. Vary a parameter instead.")
    design, rows = model.design, np.arange(len(model.data["y"]))
    units = rows if along == "rows" else design.groups(along)[0]
    if within is None and along == "rows" and design.is_dependent:
        raise InputError('Rows come in groups here. Give within="group", or along="group".')
    groups = 0 * rows if within is None else design.groups(within)[0]
    if not copies.is_nested(units, groups):
        raise InputError(f"The levels of {along!r} do not nest within those of {within!r}.")
    return units, groups[np.unique(units, return_index=True)[1]]


def _extended(model: Any, units: np.ndarray, groups: np.ndarray, size: int) -> tuple[Any, Any]:
    """The model with `size` units in each group, by copying them in turn, and each row's turn."""
    ranks, sizes = copies.balanced_ranks(model.design, units, groups), np.bincount(groups)
    group, turn = np.divmod(np.arange(len(sizes) * size), size)
    chosen = np.lexsort((ranks, groups))[(np.cumsum(sizes) - sizes)[group] + turn % sizes[group]]
    rows, place = copies.rows_of(units, chosen)
    copy, options = (turn // sizes[group])[place], model.options
    if options.cluster is not None:
        codes = model.cluster_codes(options.cluster, model.data)
        options = replace(options, cluster=copies.recoded(codes, rows, units, copy))
    design = copies.copied(model.design, rows, units, copy)
    return type(model)(model.specification, design, options), turn[place]


def _fitter(draw: Any, count: int, progress: bool, kept: Any = None) -> Any:
    """A function that fits a model to some draws, in the rows that are `kept`."""

    def responses(index: np.ndarray) -> Any:
        if kept is None:
            return draw(index)
        return {"y": draw(index), "held_out": np.broadcast_to(~kept, (len(index), len(kept)))}

    return lambda own: Result(own, BatchFits.of(own.problem(own.data), responses, count, progress))


def _default_sizes(p_values: np.ndarray, present: float, alpha: float, target: float) -> np.ndarray:
    """Sizes around the one needed, if a test's typical z grows with the root of the size."""
    typical = np.median(critical_value(1 - np.nan_to_num(p_values, nan=1.0).clip(1e-15)))
    wanted = critical_value(1 - alpha) + np.sign(target - 0.5) * critical_value(abs(2 * target - 1))
    guess = present * min((wanted / max(typical, 1e-3)) ** 2, _MOST_GROWTH)
    return np.unique(np.ceil(max(guess, 8 if present >= 8 else 2) * _SPAN / 2).astype(int) * 2)


def _table(p_values: Iterator[np.ndarray], index: pd.Index, alpha: float) -> Power:
    every, z = np.array(list(p_values)), critical_value(0.95)
    power, count = (every <= alpha).mean(axis=1), every.shape[1]
    centre, error = power + z**2 / (2 * count), np.sqrt(power * (1 - power) / count)
    half, failed = z * np.hypot(error, z / (2 * count)), np.isnan(every).sum(axis=1)
    ends = {
        "lower": (centre - half) / (1 + z**2 / count),
        "upper": (centre + half) / (1 + z**2 / count),
    }
    if failed.any():
        warn(
            f"{failed.sum():,} of {every.size:,} replicates gave no test, as when a fit fails. "
            "They count as not rejecting."
        )
    return Power(
        {"power": power, "mc_se": error, **ends, "replicates": count, "failed": failed}, index
    )


def simulated_power(
    model: Definition,
    truth: np.ndarray,
    hypotheses: Any,
    replicates: int,
    seed: int,
    *,
    value: Any = 0.0,
    alpha: float = 0.05,
    test: str = "wald",
    df: str | None = None,
    along: str | None = None,
    within: str | None = None,
    values: Any = None,
    target: float = 0.8,
    progress: bool = True,
) -> Power:
    """`Fit.power` for a model at the flat values `truth`. Every point has the same random numbers,
    and all sizes are masks of the largest, so that a curve is smooth and compiles once."""
    model.refuse_robust("A power study")
    model = model.near(truth)
    count, alpha = check_whole("replicates", replicates, 1), wald.check_level(alpha, "alpha")
    target, p_values = wald.check_level(target, "target"), _test(model, hypotheses, value, test, df)

    def at(truth: np.ndarray, count: int) -> np.ndarray:
        draw = sampler(model.problem(model.data, errors=False), truth, seed)
        return np.asarray(p_values(model, _fitter(draw, count, progress)))

    along = "rows" if along is None and within is not None else along
    sizes = _is_size(model, along)
    points = None if values is None else np.unique(as_array("values", values))
    if along is None and values is None:
        labels = read_hypotheses(model.template, hypotheses, value)[2]
        table = _table(
            iter([at(truth, count)]),
            pd.Index([", ".join(map(str, labels))], name="hypothesis"),
            alpha,
        )
    elif sizes:
        units, groups = _units(model, along, within)
        if points is None:
            points = _default_sizes(
                at(truth, min(count, _PILOT)), len(groups) / (groups.max() + 1), alpha, target
            )
        if not len(points) or (points % 1).any() or points[0] < 1:
            raise InputError(f"Sizes must be whole numbers of at least 1; got {values!r}.")
        largest, turn = _extended(model, units, groups, int(points[-1]))
        draw = sampler(largest.problem(largest.data, errors=False), truth, seed)
        curve = (p_values(largest, _fitter(draw, count, progress, turn < size)) for size in points)
        name = along if within is None else f"{along} per {within}"
        table = _table(curve, pd.Index(points.astype(int), name=name), alpha)
    elif along is None or points is None or within is not None:
        raise InputError(
            'A curve needs along="rows" or a grouping column; or a parameter, with `values`.'
        )
    else:
        curve = (at(model.values_at({along: point}, truth), count) for point in points)
        table = _table(curve, pd.Index(points, name=along), alpha)
    table.attrs = {"target": target, "sizes": sizes}
    return table

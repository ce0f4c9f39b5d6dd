"""From a nonlinear formula and the formulas of its parameters to an objective."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np

from hetjax.api.formula import composed, dependence, smoothing
from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.formula.specification import Specification
from hetjax.api.model.options import Options
from hetjax.design import copies
from hetjax.design.build import Design
from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.space import Space
from hetjax.errors import InputError
from hetjax.families.normal import NORMAL
from hetjax.inference.problem import Fitted
from hetjax.models.composed.curve import Curve
from hetjax.models.composed.nonlinear import Nonlinear

_EXAMPLE = '{"a": "~ 1 + (1 | g)", "b": "~ 1"}'


def with_curve(
    specification: Specification, nonlinear: Any, columns: list[str], scope: Mapping[str, Any]
) -> Specification:
    """A specification whose first formula is read as a curve in the parameters of `nonlinear`."""
    texts = nonlinear.items() if isinstance(nonlinear, Mapping) else ()
    if not texts or not all(isinstance(each, str) for pair in texts for each in pair):
        raise InputError(f"nonlinear must be a dict of formulas by parameter, such as {_EXAMPLE}.")
    formulas = {tuple(map(str.strip, key.split("+"))): text for key, text in texts}
    names = [name for key in formulas for name in key]
    keys, first = list(specification.predictors.values())[1:], specification.density.names[0]
    taken = {"coef", "varcomp", "effects_nu", *(p.key for p in keys)}
    taken |= {p.design.removeprefix("X_") for p in keys if p.design}
    for name in names:
        if name in taken or names.count(name) > 1 or not name.isidentifier():
            why = "is taken" if name.isidentifier() else "is not a plain name"
            raise InputError(f"The nonlinear parameter {name!r} {why}. Choose another.")
    if specification.method not in ("ml", "reml"):
        raise InputError('A nonlinear model is fitted by method="ml" or "reml".')
    response, tilde, mean = specification.formulas[first].partition("~")
    if not tilde:
        raise InputError('A nonlinear formula needs a "~", as in "y ~ a * exp(-b * x)".')
    curve = Curve.of(mean, names, columns, scope)
    if response.strip().strip("`") in curve.columns:
        raise InputError(f"The mean reads the response {response.strip()!r}.")
    own = {**specification.formulas, first: f"{response}~ 0"}
    return replace(specification, formulas=own, curve=curve, nonlinear=formulas)


def _correlated(factor: GroupingFactor, together: dict[str, tuple[str, ...]]) -> GroupingFactor:
    """A factor with one block for the effects of parameters whose designs are `together`."""
    blocks, designs = list[int](), [term.design for term, _, _ in factor.coding]
    for term, _, keep in factor.coding:
        names = together.get(term.design, ())
        if len(names) > 1 and designs.count(term.design) > 1:
            raise InputError(f"{' + '.join(names)!r} can have only one term of {factor.name!r}.")
        if not term.correlated:
            blocks += [1] * keep.sum()
        elif term.design.removeprefix("X_") in names[1:]:
            blocks[-1] += int(keep.sum())
        else:
            blocks.append(int(keep.sum()))
    return replace(factor, blocks=tuple(blocks))


class NonlinearDefinition(FormulaDefinition):
    """A formula model that is not linear in some way: its mean is a curve, its scale follows its
    mean, or it has correlated residuals with a large sparse precision or a smooth scale.

    Attributes:
        what: Which of those, for messages.
    """

    _structured, composed = False, True

    def __init__(
        self, specification: Specification, design: Design, options: Options, to_fit: bool = True
    ) -> None:
        curve, formulas = specification.curve, design.encoders.values()
        other = "a smooth scale" if design.smoothed else "a large known_precision"
        self.what = f"{other} and correlated residuals"
        if curve or specification.following:
            self.what = "a nonlinear mean" if curve else "a scale that follows the mean"
        normal = specification.density is NORMAL
        if design.times is not None and not normal:
            raise InputError("Correlated residuals are supported only for the normal family.")
        offset = "offset" in design.sources or any(e.formula.offsets for e in formulas)
        if "sigma_min" in design.sources or (curve and offset):
            hint = " Write an offset into the mean." * bool(curve)
            raise InputError(f"With {self.what}, a model takes no offset or sigma_min.{hint}")
        self._rows = composed.conditional(specification, design, self.what.capitalize(), whole=True)
        self._mean = tuple(each.key for each in specification.linear[: self._rows.in_mean])
        together = {f"X_{name}": names for names in specification.nonlinear for name in names}
        effects = {name: _correlated(factor, together) for name, factor in design.effects.items()}
        self.default_part = self._mean if curve else "coef"
        self.reml = self._mean * (specification.method == "reml")
        if normal and not (design.is_dependent or design.smoothed):
            self._default_information = "expected"
        super().__init__(specification, replace(design, effects=effects), options, to_fit)

    def _plain(self, space: Space) -> Nonlinear:
        for name in self._mean if self.specification.curve else ():
            basis, design = space.leaf(name)[0].basis, self.data[f"X_{name}"]
            self.names.constants[name] = (basis @ (basis.T @ design.mean(axis=0))).round(10) + 0.0
        effects = composed.effects(self.design, self._rows)
        return Nonlinear(space, effects, self.rule, self._rows, None, None)

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        """Starts for the curve only begin its least squares, unless every parameter has one."""
        implied = self.names.read("fixed", self.implied_params())
        values, held = self._with_held(implied, values, held)
        base: Any = self.objective
        guess, guessed = values.copy(), []
        complete = not np.isnan(values[base.space.estimable]).any()
        for name in self._mean:
            at, constant = self.names.leaves[name], self.names.constants.get(name, 0.0)
            guessed.append(not np.isnan(values[at]).all() or not len(at))
            guess[at] = np.nan_to_num(values[at]) if guessed[-1] else constant
            values[at] = np.where(held[at] | complete, values[at], np.nan)
        space = base.space.pinned(values, held, self.names.paths)
        if self.design.times is not None and self._to_fit:
            dependence.check_correlation(self.design, space)
        own: Any = {"guess": guess, "guessed": np.array(guessed), "marked": self.marked(space)}
        return replace(base, space=space, **own)

    def marked(self, space: Space) -> tuple[int, ...]:
        if not self.design.smoothed:
            return super().marked(space)
        own = np.flatnonzero(smoothing.integrated(space, bool(self.reml))).tolist()
        return tuple(
            sorted({*own, *(i for i in self.names.indices(self.reml) if not space.held[i])})
        )

    def near(self, values: np.ndarray) -> Self:
        if self.options.start is not None or not self.specification.curve:
            return self
        at = self.names.indices(self._mean)
        return self.configured(Options({self.names.paths[i]: values[i] for i in at}))

    def with_latent(self, fitted: Fitted) -> Fitted:
        return fitted

    def clusters(self, cluster: Any, data: Any) -> np.ndarray | None:
        objective: Any = self.template.objective
        if objective.marked or not objective.effects.by_unit or objective.effects.count == 1:
            raise InputError(
                f'Sandwich errors with {self.what} need method="ml", and independent rows or '
                "small independent groups."
            )
        if cluster is None:
            return None
        codes, units = self.cluster_codes(cluster, data), objective.effects.units[0]
        if not copies.is_nested(units, codes):
            raise InputError("The clusters cut across the model's groups or series.")
        return codes[np.unique(units, return_index=True)[1]]

    def reformulated(self, *args: Any, **named: Any) -> NoReturn:
        raise InputError(f"With {self.what}, fit the larger model too and use hj.compare.")


def kind_of(specification: Specification, design: Design) -> type[FormulaDefinition]:
    """The class of definition that a formula model needs."""
    awkward = any(f.precision for f in design.effects.values()) or "X_scale" in design.smoothed
    awkward = awkward and design.times is not None
    plain = not (specification.curve or specification.following or awkward)
    return FormulaDefinition if plain else NonlinearDefinition

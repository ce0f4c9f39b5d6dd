"""A formula model's arguments, before they meet any data."""

import contextlib
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from hetjax.api.formula import methods
from hetjax.errors import InputError, caller, suggestion
from hetjax.families.density import Density
from hetjax.families.links import LINKS, Link
from hetjax.interfaces.rows import Predictor
from hetjax.models.composed.curve import Curve

_remembered: ContextVar[Any] = ContextVar("the variables of earlier formulas")


def caller_scope() -> Mapping[str, Any]:
    """The variables of the code that called hetjax, after any that it is `remembering`."""
    frame = caller()[0]
    return ChainMap(_remembered.get({}), dict(frame.f_locals), frame.f_globals)


@contextlib.contextmanager
def remembering(scope: Mapping[str, Any]) -> Iterator[None]:
    """Read formulas with the variables that earlier ones took from their caller."""
    token = _remembered.set(scope)
    try:
        yield
    finally:
        _remembered.reset(token)


def other_formulas(
    density: Density, held: Mapping[str, float], scale: Any, formulas: Any
) -> dict[str, Any]:
    """`scale` and `formulas` as one dict by parameter, checked against the family."""
    if formulas is not None and not isinstance(formulas, Mapping):
        raise InputError('formulas must be a dict such as {"nu": "~ x"}.')
    shapes = [name for name in density.names[1:] if name != "sigma"]
    formulas = dict(formulas or {})
    if "thresholds" in formulas and any(p.place is not None for p in density.parameters):
        text = formulas.pop("thresholds")
        formulas |= {p.name: text for p in density.parameters if p.place is not None}
    elif some := [p.name for p in density.parameters if p.place is not None and p.name in formulas]:
        raise InputError(
            f'{some[0]} has no formula of its own. Use formulas={{"thresholds": ...}}.'
        )
    for name in formulas:
        if name in held:
            raise InputError(f"{name} is fixed by the family, so it cannot have a formula.")
        if name not in shapes:
            hint = "Use scale= for sigma." if name == "sigma" else suggestion(name, shapes)
            raise InputError(f"The {density.name} family has no other parameter {name!r}. {hint}")
    if scale is not None and "sigma" not in density.names:
        hint = f' Use formulas={{"{shapes[0]}": ...}}.' if shapes else ""
        raise InputError(
            f"The {density.name} family has no parameter 'sigma' for scale to model.{hint}"
        )
    return {**({} if scale is None else {"sigma": scale}), **formulas}


def location_formulas(density: Density, formula: str) -> dict[str, str]:
    """The parameters that the main formula models: the first, or each logit of a multinomial."""
    others = density.names[1:] if density.reading == "unordered" else ()
    return {density.names[0]: formula} | dict.fromkeys(others, "~" + formula.partition("~")[2])


@dataclass(frozen=True)
class Specification:
    """A formula model's checked arguments: formulas, family, method and rule of integration.

    Attributes:
        formulas: By the name of the parameter that each models.
        held: The family's own fixed parameters.
        tails: What `effects` holds fixed, if they are t.
        rule: A `Quadrature` or an `Importance`; None for Laplace's method or an exact likelihood.
        laplace_by_default: Whether Laplace's method is used without having been asked for.
        planned: Whether there is no response yet, so that ones stand in for it.
        curve: A nonlinear mean. The first formula then has only the response.
        nonlinear: The formulas of its parameters, under tuples of those whose effects correlate.
        following: The terms of the scale that read the fitted mean: functions of it, each with the
            formula of the design that it multiplies. The `whole_scale` has them in it.
    """

    formulas: Mapping[str, Any]
    density: Density
    held: Mapping[str, float]
    scale_link: Link
    method: methods.Method
    tails: Mapping[str, float] | None = None
    rule: Any = None
    laplace_by_default: bool = False
    planned: bool = False
    curve: Curve | None = None
    nonlinear: Mapping[tuple[str, ...], str] = field(default_factory=dict)
    following: tuple[tuple[Curve, str], ...] = ()
    whole_scale: str = ""

    @property
    def sources(self) -> dict[str, str]:
        """The columns that its expressions read, by their keys in a model's data."""
        curves = [self.curve, *(function for function, _ in self.following)]
        return {key: name for curve in curves if curve for key, name in curve.sources.items()}

    @property
    def predictors(self) -> dict[str, Predictor]:
        """How each of the family's parameters is modelled, by its name."""
        first, *others = self.density.parameters
        result = {first.name: Predictor("coef", "X", first.link)}
        for name, link, place in ((each.name, each.link, each.place) for each in others):
            if name == "sigma":
                result[name] = Predictor("scale_coef", "X_scale", self.scale_link)
            elif name in self.formulas:
                result[name] = Predictor(f"{name}_coef", f"X_{name}", link)
            else:
                result[name] = Predictor(
                    name if place is None else "thresholds", None, link, False, place
                )
        return result

    @property
    def linear(self) -> tuple[Predictor, ...]:
        """The linear predictors: the family's, with those of any `curve` in place of the first."""
        first, *others = self.predictors.values()
        names = self.curve.parameters if self.curve else ()
        own = [Predictor(name, f"X_{name}", LINKS["identity"]) for name in names]
        return *(own or [first]), *others

    @property
    def designs(self) -> dict[str, str]:
        """For each entry of `params` that holds coefficients, the key of their design."""
        return {p.key: p.design for p in self.linear if p.design is not None}

    def changed(self, formula: Any, scale: Any, formulas: Any) -> dict[str, Any]:
        """The replacement formulas given, by parameter. `formula` may leave out its response."""
        texts = other_formulas(self.density, self.held, scale, formulas)
        name = self.density.names[0]
        if isinstance(formula, str) and not formula.rpartition("~")[0].strip():
            formula = f"{self.formulas[name].partition('~')[0]}~{formula.rpartition('~')[2]}"
        return texts if formula is None else texts | location_formulas(self.density, formula)

    def texts(self) -> dict[str, Any]:
        """The formulas, by the key of their design."""
        texts = {p.design: self.formulas[name] for name, p in self.predictors.items() if p.design}
        inner = {f"X_{name}": text for names, text in self.nonlinear.items() for name in names}
        outer = {f"X_fitted {j}": text for j, (_, text) in enumerate(self.following)}
        return {"X": texts["X"], **inner, **texts, **outer}

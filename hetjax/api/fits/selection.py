"""Choosing among the columns of a model. One that is left out is held at zero, so that every
candidate shares the largest model's compiled fit."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.api.model.options import Options
from hetjax.design.formula.parsing import factors_of, rewritten
from hetjax.errors import FitWarning, InputError, check_choice, listing, warn
from hetjax.inference.convergence import unbounded
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.problem import Fitted
from hetjax.inference.selection.scale_search import orthonormal

if TYPE_CHECKING:
    from hetjax.api.fits.regression import RegressionFit
    from hetjax.api.formula.model import FormulaModel

_GAIN = 1e-7
"""A smaller fall in the criterion is rounding error."""


def _without(model: "FormulaModel", places: Sequence[int]) -> "FormulaModel":
    """The model with these coefficients at zero."""
    zeros = {model._names.paths[i]: 0.0 for i in places}
    return model._configured(Options(fixed=model._fixed() | zeros))


def _has_level(model: "FormulaModel") -> bool:
    """Whether the free scale columns can move all rows alike."""
    free = ~model._template.space.held[model._names.leaves["scale_coef"]]
    basis = orthonormal(model._data["X_scale"][:, free])
    return bool(np.allclose(basis @ basis.sum(axis=0), 1.0))


def drop_unbounded(model: "FormulaModel", fitted: Fitted) -> "RegressionFit":
    """As `Fit.drop_unbounded`."""
    dropped: list[int] = []
    before = model
    while more := unbounded.culprits(fitted):
        dropped, model = dropped + more, _without(model, more)
        fitted = model._problem(model._data).fit()
    if dropped and _has_level(before) and not _has_level(model):
        raise InputError(
            "Without an intercept in the scale, a dropped column would set sigma in the response's "
            "own units. Fit again with one."
        )
    if dropped:
        names = listing((model._names.short[i] for i in dropped), 20)
        warn(f"Dropped {names} from the scale, which made the likelihood unbounded.")
    return model._fit()


class _Term(NamedTuple):
    """What one step adds or drops.

    Attributes:
        key: Its entry in `params`.
        factors: Empty for an intercept.
        name: Its path.
        places: Its coefficients, by flat position.
        term: formulaic's own; None for a column of a plain matrix.
    """

    key: str
    factors: frozenset[str]
    name: str
    places: tuple[int, ...]
    term: Any

    def is_margin_of(self, other: "_Term") -> bool:
        return self.key == other.key and self.factors < other.factors


def _terms(model: "FormulaModel") -> list[_Term]:
    found = []
    for predictor in model._specification.predictors():
        if predictor.design is None:
            continue
        key, encoder = predictor.key, model._design.encoders[predictor.design]
        places = model._names.leaves[key].tolist()
        if encoder.formula.text.endswith(f"~ 0 + {predictor.design}"):
            varies = np.ptp(model._data[predictor.design], axis=0) > 0
            for name, i, own in zip(encoder.names, places, varies, strict=True):
                found.append(_Term(key, frozenset([name] * int(own)), f"{key}.{name}", (i,), None))
            continue
        for term, columns in encoder.terms.items():
            factors = frozenset(factor.expr for factor in factors_of([term]))
            found.append(
                _Term(key, factors, f"{key}.{term}", tuple(places[j] for j in columns), term)
            )
    return found


def _moves(current: frozenset[_Term], optional: Sequence[_Term]) -> list[_Term]:
    """The terms that may be added or dropped, so that every interaction keeps its margins."""

    def allowed(term: _Term) -> bool:
        if term in current:
            return not any(term.is_margin_of(other) for other in current)
        return all(other in current for other in optional if other.is_margin_of(term))

    return [term for term in optional if allowed(term)]


def _start(model: "FormulaModel", terms: Sequence[_Term]) -> frozenset[_Term]:
    """The fit's own terms, among those of the largest model."""
    own, known = ({(t.key, t.factors): t for t in each} for each in (_terms(model), terms))
    for place in own.keys() ^ known.keys():
        if not place[1] and place[0] in model._names.leaves:
            raise InputError(f"In {place[0]!r}, the fit or the largest model lacks an intercept.")
        if place in own:
            raise InputError(f"The largest model must contain the fit's term {own[place].name!r}.")
    return frozenset(t for t in terms if (t.key, t.factors) in own or not t.factors)


def _rewritten(largest: "FormulaModel", chosen: Sequence[_Term]) -> "FormulaModel | None":
    """The model with formulas of the `chosen` terms; None if they would code it otherwise."""
    if not chosen or any(term.term is None for term in _terms(largest)):
        return None
    specification, texts = largest._specification, {}
    for name, predictor in zip(
        specification.density.names, specification.predictors(), strict=True
    ):
        if predictor.design is not None:
            own = [term.term for term in chosen if term.key == predictor.key]
            texts[name] = rewritten(largest._design.encoders[predictor.design].formula, own)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # any aliasing has been reported
        model = largest._reformulated(texts, {}, largest._options)
    wanted = {largest._names.paths[i] for term in chosen for i in term.places}
    same = wanted == {model._names.paths[i] for term in _terms(model) for i in term.places}
    return model if same else None


def _variances(model: "FormulaModel") -> set[str]:
    return {path for path in model._names.paths if path.startswith("varcomp.")}


def stepwise(
    model: "FormulaModel", largest: "FormulaModel", criterion: Any, keep: Any
) -> "RegressionFit":
    """As `Fit.stepwise`."""
    measure: Callable[[Any], float] = criterion
    if not callable(criterion):
        name = check_choice("Unless it is a function, criterion", criterion, ("aic", "bic"))
        measure = lambda fit: getattr(fit, name)  # noqa: E731
    if _variances(model) != _variances(largest):
        raise InputError("Random effects are not selected: give the fit's own, or leave them out.")
    terms, by_ml = _terms(largest), largest._by("ml", replace(largest._options, start=None))
    kept = {*largest._names.indices(keep), *largest._names.indices(list(largest._fixed()))}
    optional = [term for term in terms if term.factors and kept.isdisjoint(term.places)]
    current = _start(model, terms) | (set(terms) - set(optional))
    current |= {
        term for term in optional if any(term.is_margin_of(t) for t in current - set(optional))
    }
    tried: dict[frozenset[_Term], tuple[float, int]] = {}

    def left_out(chosen: frozenset[_Term]) -> list[int]:
        return [i for term in terms if term not in chosen for i in term.places]

    def value(chosen: frozenset[_Term]) -> float:
        if chosen not in tried:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                fit = _without(by_ml, left_out(chosen))._fit()
            sound = fit.converged and not unbounded.isolated_rows(fit._fitted, Naming())
            own = float(measure(fit)) if sound else math.inf
            tried[chosen] = math.inf if math.isnan(own) else own, fit._fitted.estimated
        return tried[chosen][0]

    steps = [("start", value(current), tried[current][1])]
    while moves := _moves(current, optional):
        best = min(moves, key=lambda term: value(current ^ {term}))
        if not value(current ^ {best}) < value(current) - _GAIN:
            break
        current ^= {best}
        steps.append((f"{'+' if best in current else '-'} {best.name}", *tried[current]))
    failed = sum(math.isinf(own) and own > 0 for own, _ in tried.values())
    if failed:
        warn(
            f"{failed:,} of the {len(tried):,} models tried had no maximum, an unbounded "
            "likelihood or no finite criterion, and were passed over."
        )
    chosen = _rewritten(largest, [term for term in terms if term in current])
    fit = (chosen or _without(largest, left_out(current)))._fit()
    fit._steps = pd.DataFrame(steps, columns=["change", "criterion", "parameters"]).rename_axis(
        "step"
    )
    return fit

"""Stepwise selection, and dropping terms or unbounded scale columns. A column that is left out is
held at zero, so that every candidate shares the largest model's compiled fit."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.api.formula.definition import FormulaDefinition, FormulaResult, variance_paths
from hetjax.api.model.options import Options
from hetjax.design.formula.parsing import factor_names, rewritten
from hetjax.engine.special.tails import chi_squared_tail
from hetjax.errors import FitWarning, InputError, check_choice, listing, quiet, warn
from hetjax.inference.convergence import unbounded
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.problem import Fitted
from hetjax.inference.selection.scale_search import orthonormal
from hetjax.inference.smooths.effective import for_criteria

_GAIN = 1e-7
"""A smaller fall in the criterion is rounding error."""


def _without(model: FormulaDefinition, places: Sequence[int]) -> FormulaDefinition:
    """The model with these coefficients at zero."""
    zeros = {model.names.paths[i]: 0.0 for i in places}
    return model.configured(Options(fixed=model.fixed() | zeros))


def _spans_intercept(model: FormulaDefinition) -> bool:
    """Whether the free scale columns can move all rows alike."""
    free = ~model.template.space.held[model.names.leaves["scale_coef"]]
    basis = orthonormal(model.data["X_scale"][:, free])
    return bool(np.allclose(basis @ basis.sum(axis=0), 1.0))


def drop_unbounded(model: FormulaDefinition, fitted: Fitted) -> FormulaResult:
    """Refit with the scale columns that make the likelihood unbounded held at zero, and warn."""
    dropped: list[int] = []
    before = model
    while more := unbounded.culprits(fitted):
        dropped, model = dropped + more, _without(model, more)
        fitted = model.problem(model.data).fit()
    if dropped and _spans_intercept(before) and not _spans_intercept(model):
        raise InputError(
            "Without an intercept in the scale, a dropped column would set sigma in the response's "
            "own units. Fit again with one."
        )
    if dropped:
        names = listing((model.names.short[i] for i in dropped), 20)
        warn(f"Dropped {names} from the scale, which made the likelihood unbounded.")
    return model.fit()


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


def _terms(model: FormulaDefinition) -> list[_Term]:
    found = []
    for key, design in model.specification.designs.items():
        encoder, places = model.design.encoders[design], model.names.leaves[key].tolist()
        if encoder.formula.text.endswith(f"~ 0 + {design}"):
            varies = np.ptp(model.data[design], axis=0) > 0
            for name, i, own in zip(encoder.names, places, varies, strict=True):
                found.append(_Term(key, frozenset([name] * int(own)), f"{key}.{name}", (i,), None))
            continue
        for term, columns in encoder.terms.items():
            at = tuple(places[j] for j in columns)
            found.append(_Term(key, factor_names(term), f"{key}.{term}", at, term))
    return found


def _can_move(term: _Term, current: frozenset[_Term], optional: Sequence[_Term]) -> bool:
    """Whether a term may be added or dropped, so that every interaction keeps its margins."""
    if term in current:
        return not any(term.is_margin_of(other) for other in current)
    return all(other in current for other in optional if other.is_margin_of(term))


def _start(model: FormulaDefinition, terms: Sequence[_Term]) -> frozenset[_Term]:
    """The fit's own terms, among those of the largest model."""
    own, known = ({(t.key, t.factors): t for t in each} for each in (_terms(model), terms))
    for place in own.keys() ^ known.keys():
        if not place[1] and place[0] in model.names.leaves:
            raise InputError(f"In {place[0]!r}, the fit or the largest model lacks an intercept.")
        if place in own:
            raise InputError(f"The largest model must contain the fit's term {own[place].name!r}.")
    return frozenset(t for t in terms if (t.key, t.factors) in own or not t.factors)


def _rewritten(largest: FormulaDefinition, chosen: Sequence[_Term]) -> FormulaDefinition | None:
    """The model with formulas of the `chosen` terms; None if they would code it otherwise."""
    if not chosen or any(term.term is None for term in _terms(largest)):
        return None
    texts = {}
    for name, predictor in largest.specification.predictors.items():
        if predictor.design is not None:
            own = [term.term for term in chosen if term.key == predictor.key]
            texts[name] = rewritten(largest.design.encoders[predictor.design].formula, own)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # any aliasing has been reported
        model = largest.reformulated(texts, {}, largest.options)
    wanted = {largest.names.paths[i] for term in chosen for i in term.places}
    same = wanted == {model.names.paths[i] for term in _terms(model) for i in term.places}
    return model if same else None


def stepwise(
    model: FormulaDefinition,
    largest: FormulaDefinition,
    criterion: Any,
    keep: Any,
    fit_of: Callable[[Any], Any],
) -> FormulaResult:
    """Add or drop terms of `largest`, starting from `model`, while the criterion falls."""
    measure: Callable[[Any], float] = criterion
    if not callable(criterion):
        name = check_choice("Unless it is a function, criterion", criterion, ("aic", "bic"))
        measure = lambda fit: getattr(fit, name)  # noqa: E731
    if set(variance_paths(model.names)) != set(variance_paths(largest.names)):
        raise InputError("Random effects are not selected: give the fit's own, or leave them out.")
    terms, by_ml = _terms(largest), largest.by("ml", replace(largest.options, start=None))
    kept = {*largest.names.indices(keep), *largest.names.indices(list(largest.fixed()))}
    optional = [term for term in terms if term.factors and kept.isdisjoint(term.places)]
    current = _start(model, terms) | (set(terms) - set(optional))
    staying = current - set(optional)
    current |= {term for term in optional if any(term.is_margin_of(t) for t in staying)}
    tried: dict[frozenset[_Term], tuple[float, int]] = {}

    def left_out(chosen: frozenset[_Term]) -> list[int]:
        return [i for term in terms if term not in chosen for i in term.places]

    def value(chosen: frozenset[_Term]) -> float:
        if chosen not in tried:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                fit = fit_of(result := _without(by_ml, left_out(chosen)).fit())
            sound = fit.converged and not unbounded.isolated_rows(result.fitted, Naming())
            own = float(measure(fit)) if sound else math.inf
            tried[chosen] = math.inf if math.isnan(own) else own, result.fitted.estimated
        return tried[chosen][0]

    steps = [("start", value(current), tried[current][1])]
    while moves := [term for term in optional if _can_move(term, current, optional)]:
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
    end = (chosen or _without(largest, left_out(current))).fit()
    path = pd.DataFrame(steps, columns=["change", "criterion", "parameters"]).rename_axis("step")
    return replace(end, steps=path)


def drop_each(result: FormulaResult) -> pd.DataFrame:
    """The likelihood-ratio test of each term that no other contains."""
    result.fitted.require_maximum("A likelihood-ratio test")
    model, whole = result.definition.near(result.fitted.optimum.values), result.fitted
    options = Options(model.options.start, model.fixed())
    if model.specification.method == "ml":
        model = model.with_options(options)
    else:
        whole = (model := model.by("ml", options)).fit().fitted
        whole.require_maximum("The tests are by ML. That")
    terms, held, places = _terms(model), model.template.space.held, dict[str, list[int]]()
    logits = model.specification.density.reading == "unordered"
    for term in terms:
        if term.factors and _can_move(term, frozenset(terms), ()):
            name = term.name.partition(".")[2] if logits or term.key == "coef" else term.name
            places.setdefault(name, []).extend(i for i in term.places if not held[i])
    fits = {"none": whole}
    for name, at in places.items():
        with quiet():  # any aliasing has been reported
            fits[name] = _without(model, at).fit().fitted if at else whole
    if failed := [name for name, fitted in fits.items() if not fitted.converged]:
        warn(f"The model has no maximum without {listing(failed)}, so that test is NaN.")
    rows = []
    for fitted in fits.values():
        loglik = float(fitted.optimum.loglik) if fitted.converged else np.nan
        df = whole.estimated - fitted.estimated
        statistic = np.maximum(2 * (whole.optimum.loglik - loglik), 0.0) if df else np.nan
        test = statistic, df, float(chi_squared_tail(np.asarray(statistic), df))
        at_curves, count = for_criteria(fitted)
        rows.append((count, loglik, 2 * (count - at_curves) + 0 * loglik, *test))
    columns = ["parameters", "loglik", "aic", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, pd.Index(list(fits), name="dropped"), columns)

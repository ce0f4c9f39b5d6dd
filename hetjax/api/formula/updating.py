"""`fit.update`: a fitted model's arguments, recovered and changed."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hetjax.api.formula import arguments, methods
from hetjax.api.formula.definition import FormulaDefinition, FormulaResult
from hetjax.api.formula.dependence import with_visits
from hetjax.api.formula.specification import caller_scope, location_formulas, remembering
from hetjax.api.model.options import Options
from hetjax.api.saved.designs import scope_of
from hetjax.design.data.table import Table
from hetjax.design.formula.algebra import split_bars, with_dot
from hetjax.design.formula.parsing import parse, rewritten
from hetjax.design.terms import censoring, shifts
from hetjax.errors import InputError, suggestion
from hetjax.families.family import StudentT, family_of, resolve
from hetjax.families.links import KNOWN

_ROLES = ("weights", "variances", "offset", "trials", "sigma_min")
_DOT = re.compile(r"(?<![\w.)\]`])\.(?![\w.])")


def _text(model: FormulaDefinition, name: str, key: str) -> str:
    """A parameter's formula, with any dot for all other columns spelled out."""
    formula = model.design.encoders[key].formula
    dotted = _DOT.search(formula.text)
    return rewritten(formula, list(formula.terms)) if dotted else model.specification.formulas[name]


def _arguments(model: FormulaDefinition) -> dict[str, Any]:
    """The arguments of `hj.fit` that give a model, but for `start` and `fixed`."""
    given, design, options = model.specification, model.design, model.options
    texts = {n: _text(model, n, p.design) for n, p in given.predictors.items() if p.design}
    formula, scale = texts[given.density.names[0]], texts.pop("sigma", None)
    implied = location_formulas(given.density, formula)
    shared = {each.name for each in given.density.parameters if each.place is not None}
    others = {
        "thresholds" if n in shared else n: t for n, t in texts.items() if implied.get(n) != t
    }
    if given.curve:
        formula = f"{formula.partition('~')[0]}~ {given.curve.text}"
    first = design.history[0]["formulas"].get("X_scale")
    if first and len(design.history) > 1 and design.times is not None:  # less any visits added
        plain = design.reformulated(given.texts() | {"X_scale": first.text}, {}, None)
        scale = first.text if with_visits(plain, {"X_scale": first.text}) == scale else scale
    columns = {role: s for role, s in design.sources.items() if role in censoring.ROLES}
    dependence, known = design.dependence, given.scale_link is KNOWN
    rule = dependence.iterative or given.rule
    return {role: design.sources.get(role) for role in _ROLES} | {
        "formula": formula,
        "data": design.table,
        "scale": given.whole_scale if given.following else None if known else scale,
        "scale_link": "log_sigma" if known else given.scale_link.name,
        "family": family_of(given.density, given.held, columns),
        "formulas": others,
        "nonlinear": {" + ".join(key): text for key, text in given.nonlinear.items()} or None,
        "method": given.method,
        "correlation": dependence.correlation,
        "effects": "normal" if given.tails is None else StudentT(**given.tails),
        "integrate": rule
        or ("auto" if given.laplace_by_default or given.method == "pql" else "laplace"),
        "known_cov": dependence.known,
        "known_precision": {name: own[:2] for name, own in dependence.precisions.items()},
        "Z": dependence.matrices,
        **{
            name: getattr(options, name)
            for name in ("solver", "information", "cluster", "correction")
        },
    }


def _changed(old: Any, new: Any, table: Table, curve: bool = False) -> Any:
    """A `new` formula, in which a dot on either side stands for that side of the `old` one."""
    if not isinstance(new, str):
        return new
    response, _, terms = (old or "~ 1").partition("~")
    left, _, right = new.partition("~") if "~" in new else ("", "", new)
    left = _DOT.sub(lambda _: response.strip(), left.strip() or "." * bool(response.strip()))
    if curve or not _DOT.search(right):
        return f"{left} ~ {_DOT.sub(lambda _: f'({terms.strip()})', right.strip())}".strip()
    scope = caller_scope()
    text = f"{left} {with_dot(right, *split_bars(f'~{terms}', scope), _DOT, scope)}"
    formula = parse(text, [*table.names, "fitted"], scope, table.length(), response=bool(left))
    return rewritten(formula, list(formula.terms))


def _merged(model: FormulaDefinition, changes: Mapping[str, Any]) -> dict[str, Any]:
    """A model's arguments with some `changes`, and without those that no longer apply."""
    old, given = _arguments(model), model.specification
    new = old | dict(changes)
    table, density = Table(new["data"]), resolve(new["family"])[0]
    new["formula"] = _changed(old["formula"], new["formula"], table, bool(new["nonlinear"]))
    if "scale" in changes:
        new["scale"] = _changed(old["scale"], new["scale"], table)
    elif new["scale"] == "~ 1" and "variances" not in model.data:
        new["scale"] = None
    for name in ("formulas", "nonlinear"):
        if isinstance(own := changes.get(name), Mapping) and old[name] is not None:
            texts = old[name] | {k: _changed(old[name].get(k), v, table) for k, v in own.items()}
            new[name] = {key: text for key, text in texts.items() if text is not None}
    if "family" in changes and "formulas" not in changes:
        kept = [
            *density.names,
            *["thresholds"] * any(p.place is not None for p in density.parameters),
        ]
        new["formulas"] = {key: text for key, text in old["formulas"].items() if key in kept}
    if changes.keys() & {"family", "effects", "integrate"}:
        usual = methods.choose_method(None, given.density, given.tails is not None, given.rule)
        usual = "reml" if model.design.smoothed else usual
        new["method"] = changes.get("method", None if given.method == usual else given.method)
    texts = new["formula"], new["scale"], new["formulas"], new["nonlinear"]
    if "integrate" not in changes and ("effects" in changes or not (new["Z"] or "|" in str(texts))):
        new["integrate"] = "auto"
    errors = {name: changes.get(name) for name in ("information", "cluster", "correction")}
    options = model.options.updated(Options(**errors))
    new |= {name: getattr(options, name) for name in errors.keys() - changes.keys()}
    if "cluster" in changes and changes["cluster"] is None and "information" not in changes:
        new |= {"information": None, "correction": changes.get("correction")}
    return new | {"solver": new["solver"] or "auto"}


def update(result: FormulaResult, changes: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The definition with these arguments changed, and the options to fit it with."""
    old, design = result.definition, result.design
    known = list(inspect.signature(arguments.define).parameters)
    for name in changes.keys() - set(known):
        raise InputError(f"hj.fit has no argument {name!r}. {suggestion(name, known)}")
    if "data" not in changes and any("arrays" in step for step in design.history):
        raise InputError("This fit is to replaced arrays, which no formula gives. Pass data=.")
    with remembering(scope_of(design)):
        model = arguments.define(**{"start": None, "fixed": None} | _merged(old, changes))
    if "data" not in changes:  # the rows that were deleted or down-weighted still are
        own = model.design
        for step in (step for step in design.history if "without" in step):
            own = shifts.without(own, step["without"])
        if design.shifts and not (
            model.gaussian == old.gaussian and np.array_equal(own.rows.used, design.rows.used)
        ):
            raise InputError("A down-weighted fit needs the same rows and family. Pass data=.")
        own = shifts.with_shifts(own, design.shifts) if design.shifts else own
        model = model if own is model.design else model.redesigned(own)

    def surviving(name: str, values: Mapping[str, float]) -> Any:
        kept = {path: value for path, value in values.items() if path in model.names.paths}
        return None if name in changes else kept or None

    at = old.names.indices(old.default_part) if old.specification.curve else []
    start = {old.names.paths[i]: result.fitted.optimum.values[i] for i in at}
    options = {"start": surviving("start", start), "fixed": surviving("fixed", old.fixed())}
    return model, options

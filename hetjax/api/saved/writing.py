"""Writing a fit as a record of plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from hetjax.api.formula.definition import FormulaDefinition, by_path
from hetjax.api.formula.methods import WITH_SETTINGS
from hetjax.api.model.definition import Result
from hetjax.api.model.values import is_plain
from hetjax.api.saved import archive, custom, designs
from hetjax.api.volatility.definition import VolatilityDefinition
from hetjax.design.data.rows import as_source
from hetjax.engine.latent.points import Importance, Quadrature
from hetjax.engine.status import STATUSES
from hetjax.errors import InputError, listing
from hetjax.families.density import Density
from hetjax.files import write_whole

SETTINGS: dict[str, Any] = {**WITH_SETTINGS, "quadrature": Quadrature, "importance": Importance}


def _setting(value: Any) -> Any:
    """A method or a rule of integration, as its name and its arguments."""
    names = [name for name, kind in SETTINGS.items() if isinstance(value, kind)]
    return (names[0], asdict(value)) if names else value


def family_record(density: Density, held: Mapping[str, float]) -> dict[str, Any]:
    links = {parameter.name: parameter.link.name for parameter in density.parameters}
    record = {"name": density.name, "built_in": density.built_in, "links": links, "held": held}
    if density.recipe and density.built_in:
        record["recipe"] = [
            family_record(a, {}) if isinstance(a, Density) else a for a in density.recipe
        ]
    return record


def _options(fit: Result[Any]) -> dict[str, Any]:
    options, names = fit.definition.options, fit.definition.names
    return {
        "start": by_path(names, "start", options.start if is_plain(options.start) else None)
        or None,
        "fixed": by_path(names, "fixed", options.fixed) or None,
        "solver": options.solver if isinstance(options.solver, str) else None,
        "information": options.information,
        "cluster": None if options.cluster is None else as_source("cluster", options.cluster),
        "correction": options.correction,
    }


def _record(fit: Result[Any], columns: Sequence[str]) -> dict[str, Any]:
    model, end, options = fit.definition, fit.fitted.model_based.optimum, _options(fit)
    optimum = end._replace(status=STATUSES[end.status], stages=end.stages and end.stages._asdict())
    record = {"options": options, "paths": list(model.names.paths), "optimum": optimum._asdict()}
    if isinstance(model, VolatilityDefinition):
        if columns:
            raise InputError("A volatility fit has no columns to keep.")
        own = {"family": family_record(model.density, model.held), "index": model.index}
        return record | own | {"kind": "volatility", "returns": model.data["y"]}
    if not isinstance(model, FormulaDefinition):
        if columns:
            raise InputError("Only a formula fit has columns to keep.")
        return record | custom.record(fit)
    given, cluster = model.specification, options["cluster"]
    for curve in (given.curve, *(function for function, _ in given.following)):
        if curve is not None and curve.borrowed is not None:
            raise InputError(
                f"{curve.text!r} uses your own {listing(curve.borrowed.found)}, and a file holds "
                "no code. Keep fit.params, and pass them as start to fit again."
            )
    if iterative := model.design.dependence.iterative:
        record["iterative"] = asdict(iterative)
    if given.following:
        record["following"] = given.whole_scale
    if given.curve is not None:
        nonlinear = {" + ".join(names): text for names, text in given.nonlinear.items()}
        record["curve"] = {"mean": given.curve.text, "nonlinear": nonlinear}
    return record | {
        "kind": "formula",
        "family": family_record(given.density, given.held),
        "formulas": given.formulas,
        "scale_link": given.scale_link.name,
        "method": _setting(given.method),
        "integrate": _setting(given.rule),
        "laplace_by_default": given.laplace_by_default,
        "effects": given.tails,
        "design": designs.record(model.design, [*columns, *[cluster] * isinstance(cluster, str)]),
        "stepwise": fit.steps,  # type: ignore[attr-defined]
    }


def save(fit: Result[Any], path: Any, columns: str | Sequence[str], more: Any = None) -> None:
    """Write a fit, once it is known that its design can be made again from what is written. Its
    record gains any `more` entries."""
    path = archive.as_path(path)
    record = _record(fit, [columns] if isinstance(columns, str) else columns)
    content = archive.pack(record | (more or {}))
    stored = archive.unpack(content, str(path))
    if isinstance(model := fit.definition, FormulaDefinition):
        designs.needed(stored["design"])
        reading = model.specification.density.reading
        designs.restore(stored["design"], designs.scope_of(model.design), reading)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"path must name a file in a folder that exists; got {str(path)!r}.")
    write_whole(path, content)

"""A fit as a record of plain data, and back."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.formula.methods import ModifiedProfile, PartialLaplace
from hetjax.api.formula.model import FormulaModel
from hetjax.api.formula.specification import Specification
from hetjax.api.model.options import Options
from hetjax.api.saved import archive, designs
from hetjax.api.volatility import VolatilityFit, VolatilityModel
from hetjax.design.data.rows import as_source
from hetjax.engine.latent.points import Importance, Quadrature
from hetjax.engine.objective import Objective
from hetjax.engine.solvers.estimate import Optimum
from hetjax.engine.status import STATUSES
from hetjax.errors import InputError, listing
from hetjax.families.binomial import BINOMIAL
from hetjax.families.density import Density
from hetjax.families.family import Family, resolve
from hetjax.families.links import SCALE_LINKS
from hetjax.files import write_whole
from hetjax.inference.problem import Fitted
from hetjax.models.restricted.stably_adjusted import Stages

_SETTINGS = {
    "modified_profile": ModifiedProfile,
    "partial_laplace": PartialLaplace,
    "quadrature": Quadrature,
    "importance": Importance,
}


def _setting(value: Any) -> Any:
    """A method or a rule of integration, as its name and its arguments."""
    names = [name for name, kind in _SETTINGS.items() if isinstance(value, kind)]
    return (names[0], asdict(value)) if names else value


def _from_setting(stored: Any) -> Any:
    return _SETTINGS[stored[0]](**stored[1]) if isinstance(stored, tuple) else stored


def _family(density: Density, held: Mapping[str, float]) -> dict[str, Any]:
    links = {parameter.name: parameter.link.name for parameter in density.parameters}
    return {"name": density.name, "built_in": density.built_in, "links": links, "held": held}


def _density(stored: Mapping[str, Any], given: Family | None) -> Density:
    name, links = stored["name"], stored["links"]
    if given is None and not stored["built_in"]:
        raise InputError(
            f"The fit has your own family, {name!r}, and a file holds no code. Pass it to hj.load "
            "as family=."
        )
    if given is None:
        return BINOMIAL[links["mu"]] if name == "binomial" else resolve(name)[0]
    own = _family(*resolve(given))
    if any(own[key] != stored[key] for key in ("built_in", "links", "held")) or (
        own["built_in"] and own["name"] != name
    ):
        raise InputError(f"family is {given!r}, but the fit's was {name!r}, with links {links}.")
    return resolve(given)[0]


def _options(fit: Fit) -> dict[str, Any]:
    options, names = fit._model._options, fit._names
    stored: dict[str, Any] = {}
    for role in ("start", "fixed"):
        values = names.read(role, getattr(options, role))
        stored[role] = {
            names.paths[i]: values[i] for i in np.flatnonzero(~np.isnan(values))
        } or None
    return stored | {
        "solver": options.solver if isinstance(options.solver, str) else None,
        "information": options.information,
        "cluster": None if options.cluster is None else as_source("cluster", options.cluster),
    }


def _record(fit: Fit, columns: Sequence[str]) -> dict[str, Any]:
    model, end, options = fit._model, fit._fitted.optimum, _options(fit)
    optimum = end._replace(status=fit.status, stages=end.stages and end.stages._asdict())
    record = {"options": options, "paths": list(fit._names.paths), "optimum": optimum._asdict()}
    if isinstance(model, VolatilityModel):
        if columns:
            raise InputError("A volatility fit has no columns to keep.")
        own = {"family": _family(model._density, model._held), "index": model._index}
        return record | own | {"kind": "volatility", "returns": model._data["y"]}
    if not isinstance(model, FormulaModel):
        raise InputError(
            "Only formula and volatility fits can be saved, since a file holds no code. Keep "
            "fit.params, and pass them as start to fit your likelihood again."
        )
    given, cluster = model._specification, options["cluster"]
    return record | {
        "kind": "formula",
        "family": _family(given.density, given.held),
        "formulas": given.formulas,
        "scale_link": given.scale_link.name,
        "method": _setting(given.method),
        "integrate": _setting(given.rule),
        "laplace_by_default": given.laplace_by_default,
        "effects": given.tails,
        "design": designs.record(model._design, [*columns, *[cluster] * isinstance(cluster, str)]),
        "stepwise": fit._steps,  # type: ignore[attr-defined]
    }


def save(fit: Fit, path: Any, columns: str | Sequence[str]) -> None:
    """Write a fit, once it is known that its design can be made again from what is written."""
    path = archive.as_path(path)
    content = archive.pack(_record(fit, [columns] if isinstance(columns, str) else columns))
    stored = archive.unpack(content, str(path))
    if isinstance(fit._model, FormulaModel):
        designs.needed(stored["design"])
        scope, density = designs.scope_of(fit._model._design), fit._model._specification.density
        designs.restore(stored["design"], scope, density.discrete)
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"path must name a file in a folder that exists; got {str(path)!r}.")
    write_whole(path, content)


def _formula_model(stored: Mapping[str, Any], density: Density, functions: Any) -> FormulaModel:
    scope = designs.scope_from(stored["design"], functions)
    design = designs.restore(stored["design"], scope, density.discrete)
    specification = Specification(
        stored["formulas"],
        density,
        stored["family"]["held"],
        SCALE_LINKS[stored["scale_link"]],
        _from_setting(stored["method"]),
        design.sources,
        stored["effects"],
        _from_setting(stored["integrate"]),
        stored["laplace_by_default"],
    )
    last = [step["formulas"] for step in stored["design"]["steps"] if "formulas" in step][-1]
    if specification.texts() != last:  # only those were vetted
        raise ValueError("its formulas disagree")
    return FormulaModel(specification, design, Options(**stored["options"]))


def _value(objective: Objective, x: Any, data: Any) -> Any:
    return objective.value(x, objective.prepare(data))


def _restored(stored: Mapping[str, Any], family: Family | None, functions: Any) -> Fit:
    density = _density(stored["family"], family)
    model: FormulaModel | VolatilityModel
    if stored["kind"] == "volatility":
        returns = pd.Series(stored["returns"], stored["index"])
        options = Options(**stored["options"])
        model = VolatilityModel(returns, density, stored["family"]["held"], options)
    else:
        model = _formula_model(stored, density, functions)
    if list(model._names.paths) != stored["paths"]:
        raise InputError(f"The formulas no longer give the parameters {listing(stored['paths'])}.")
    end = Optimum(**stored["optimum"])
    status, stages = np.asarray(STATUSES.index(end.status)), end.stages and Stages(**end.stages)
    fitted = Fitted(model._problem(model._data), end._replace(status=status, stages=stages))
    if not density.built_in and fitted.converged:
        value = fitted.problem.run(_value, end.x)
        if not np.isclose(value, end.loglik, rtol=1e-8, atol=1e-6):
            raise InputError(
                f"family gives a log-likelihood of {value:.6g} at the saved estimates, not "
                f"{end.loglik:.6g}, so it is not the one that was fitted."
            )
    if isinstance(model, VolatilityModel):
        return VolatilityFit(model, fitted)
    fit = model._result(fitted)
    fit._steps = stored["stepwise"]
    return fit


def load(path: str | os.PathLike[str], family: Family | None, functions: Mapping[str, Any]) -> Fit:
    """The fit in a file."""
    stored = archive.unpack(archive.as_path(path).read_bytes(), str(path))
    try:
        return _restored(stored, family, functions)
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{str(path)!r} does not hold a whole fit: {error!r}") from error

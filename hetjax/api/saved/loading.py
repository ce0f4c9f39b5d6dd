"""`hj.load`, for saved fits and the checkpoints of studies."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.formula.definition import FormulaDefinition, FormulaResult
from hetjax.api.formula.following import with_fitted
from hetjax.api.formula.model import formula_fit
from hetjax.api.formula.route import with_iterative
from hetjax.api.formula.specification import Specification
from hetjax.api.model.definition import Result
from hetjax.api.model.options import Options
from hetjax.api.nonlinear.definition import kind_of, with_curve
from hetjax.api.saved import archive, designs, restoring
from hetjax.api.saved.writing import SETTINGS, family_record
from hetjax.api.studies.result import Study
from hetjax.api.volatility.definition import VolatilityDefinition
from hetjax.api.volatility.fit import volatility_fit
from hetjax.engine.blocked.matrix_free import Iterative
from hetjax.engine.objective import Objective
from hetjax.engine.solvers.estimate import Optimum
from hetjax.engine.status import STATUSES
from hetjax.errors import InputError, listing
from hetjax.families.binomial import BINOMIAL
from hetjax.families.density import Density, made_by
from hetjax.families.family import Family, resolve
from hetjax.families.links import KNOWN, SCALE_LINKS
from hetjax.inference.problem import Fitted
from hetjax.models.restricted.stably_adjusted import Stages
from hetjax.studies import checkpoint


def _from_setting(stored: Any) -> Any:
    return SETTINGS[stored[0]](**stored[1]) if isinstance(stored, tuple) else stored


def _density(stored: Mapping[str, Any], given: Family | None) -> Density:
    name, links = stored["name"], stored["links"]
    if given is None and not stored["built_in"]:
        raise InputError(
            f"The fit has your own family, {name!r}, and a file holds no code. Pass it to hj.load "
            "as family=."
        )
    if "recipe" in stored:
        maker, *arguments = stored["recipe"]
        made = made_by(maker, *(_density(a, None) if isinstance(a, dict) else a for a in arguments))
        if given is None or (resolve(given)[0].kindred == made.kindred and made.categories):
            return made
    elif given is None:
        return BINOMIAL[links["mu"]] if name == "binomial" else resolve(name)[0]
    own = family_record(*resolve(given))
    compared = ["built_in", "links", "held", *["name"] * own["built_in"]]
    if any(own[key] != stored[key] for key in compared):
        raise InputError(f"family is {given!r}, but the fit's was {name!r}, with links {links}.")
    return resolve(given)[0]


def _formula_model(stored: dict[str, Any], density: Density, functions: Any) -> FormulaDefinition:
    scope = designs.scope_from(stored["design"], functions)
    design = designs.restore(stored["design"], scope, density.reading)
    if "iterative" in stored:
        design = with_iterative(design, Iterative(**stored["iterative"]))
    specification = Specification(
        stored["formulas"],
        density,
        stored["family"]["held"],
        {**SCALE_LINKS, KNOWN.name: KNOWN}[stored["scale_link"]],
        _from_setting(stored["method"]),
        stored["effects"],
        _from_setting(stored["integrate"]),
        stored["laplace_by_default"],
    )
    if "following" in stored:
        whole = replace(
            specification, formulas={**stored["formulas"], "sigma": stored["following"]}
        )
        specification = with_fitted(whole, design.table, {})
    if "curve" in stored:
        first, curve = density.names[0], stored["curve"]
        text = f"{stored['formulas'][first].partition('~')[0]}~ {curve['mean']}"
        whole = replace(specification, formulas={**specification.formulas, first: text})
        specification = with_curve(whole, curve["nonlinear"], list(design.table.names), {})
    last = [step["formulas"] for step in stored["design"]["steps"] if "formulas" in step][-1]
    if specification.texts() != last:  # only those were vetted
        raise ValueError("its formulas disagree")
    return kind_of(specification, design)(specification, design, Options(**stored["options"]))


def _value(objective: Objective, x: Any, data: Any) -> Any:
    return objective.value(x, objective.prepare(data))


def _restored(stored: dict[str, Any], family: Family | None, functions: Any, given: Any) -> Any:
    model: Any
    if stored["kind"] in ("custom", "joint"):
        owner, model = restoring.model(stored, given)
        handed = "model" * (given is not None)
    elif given is not None:
        raise InputError("model is for a fit of hj.Model or hj.joint, and this one needs none.")
    else:
        density = _density(stored["family"], family)
        handed = "family" * (not density.built_in)
        if stored["kind"] == "volatility":
            returns = pd.Series(stored["returns"], stored["index"])
            options = Options(**stored["options"])
            model = VolatilityDefinition(returns, density, stored["family"]["held"], options)
        else:
            model = _formula_model(stored, density, functions)
    if list(model.names.paths) != stored["paths"]:
        raise InputError(f"The formulas no longer give the parameters {listing(stored['paths'])}.")

    end = Optimum(**stored["optimum"])
    status, stages = np.asarray(STATUSES.index(end.status)), end.stages and Stages(**end.stages)
    fitted = Fitted(model.problem(model.data), end._replace(status=status, stages=stages))
    if handed and fitted.converged:
        value = fitted.problem.run(_value, end.x)
        if not np.isclose(value, end.loglik, rtol=1e-8, atol=1e-6):
            raise InputError(
                f"{handed} gives a log-likelihood of {value:.6g} at the saved estimates, not "
                f"{end.loglik:.6g}, so it is not the one that was fitted."
            )
    fit: Fit
    if isinstance(model, VolatilityDefinition):
        fit = volatility_fit(Result(model, fitted))
    elif isinstance(model, FormulaDefinition):
        fit = formula_fit(FormulaResult(model, fitted, stored["stepwise"]))
    else:
        fit = owner._fit_of(Result(model, fitted))
    if "scan" in stored:
        return restoring.scan(fit, stored["scan"])
    return restoring.posterior(fit, stored["posterior"]) if "posterior" in stored else fit


def load(
    path: str | os.PathLike[str],
    *,
    family: Family | None = None,
    functions: Mapping[str, Any] | None = None,
    model: Any = None,
) -> Any:
    """The fit, scan or posterior that `save` wrote, or the `Study` in a checkpoint, finished or
    not.

    It runs no code from the file, and changes nothing.

    Args:
        path: The file or the folder.
        family: The fit's `hj.Family`, if that was your own.
        functions: Any of your own that its formulas call, under the names written there, as in
            {"special.expit": special.expit}.
        model: The `hj.Model` or joint model that was fitted. Without your own likelihood a fit
            still has its estimates, tables and Wald intervals. A joint fit needs its model.

    Raises:
        InputError: If it is absent, truncated, foreign or from a newer hetjax.

    Example:
        >>> hj.fit("volume ~ diameter", hj.datasets.trees()).save("trees.hetjax")
        >>> hj.load("trees.hetjax").coef.round(2).to_dict()
        {'Intercept': -36.94, 'diameter': 5.07}
    """
    place = archive.as_path(path)
    if not place.exists():
        raise InputError(f"There is no saved fit and no checkpoint at {str(path)!r}.")
    if not isinstance(functions, Mapping | None):
        raise InputError('functions must be a dict by name, as in {"f": f}.')
    if not place.is_dir():
        stored = archive.unpack(place.read_bytes(), str(path))
        try:
            return _restored(stored, family, functions or {}, model)
        except InputError:
            raise
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{str(path)!r} does not hold a whole fit: {error!r}") from error
    if any(each is not None for each in (family, functions, model)):
        raise InputError(
            f"model, family and functions are for a saved fit, but {str(path)!r} is a folder."
        )
    results, identity = checkpoint.load(path)
    return Study(results, identity.seed, identity.precision)

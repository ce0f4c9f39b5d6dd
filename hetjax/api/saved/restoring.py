"""Reading back what `custom` and `analyses` record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

from hetjax.api.model.base import Model
from hetjax.api.model.definition import Definition, result_of
from hetjax.api.model.options import Options
from hetjax.api.saved.custom import CONSTRAINTS
from hetjax.engine.sampling import priors
from hetjax.errors import InputError
from hetjax.inference.problem import Problem

_PRIORS = (
    "Flat",
    "Normal",
    "HalfT",
    "Gamma",
    "InverseGamma",
    "Beta",
    "Wishart",
    "InverseWishart",
    "LKJ",
)


def _absent(*_: Any) -> NoReturn:
    raise InputError("This needs the likelihood, and a file holds no code. Pass model= to hj.load.")


class _WithoutCode(Definition):
    """A stand-in, for whatever follows from the estimates and their covariance alone."""

    count: int | None

    def units(self, data: Any) -> int | None:
        return self.count

    def problem(self, data: Any, errors: bool = True) -> Problem:
        problem = replace(self.template, data=data)
        if problem.settings.information != "sandwich":
            return problem
        return problem.with_information("sandwich", self.clusters(self.options.cluster, data))


def model(stored: dict[str, Any], given: Any) -> tuple[Model, Definition]:
    """The model, which is a stand-in unless it is `given`, and its definition as it was fitted."""
    if given is None and stored["kind"] == "joint":
        raise InputError("This is a joint fit, and a file holds no code. Pass model= to hj.load.")
    if given is None:
        limits = {k: CONSTRAINTS[name](*ends) for k, (name, *ends) in stored["constraints"].items()}
        given = object.__new__(Model)
        given._definition = _WithoutCode(_absent, stored["init"], limits, _absent, stored["reml"])
        given._definition.count = stored["nobs"]
    if not isinstance(given, Model):
        raise InputError(f"model must be the hj.Model that was fitted; got {type(given).__name__}.")
    own = given._definition
    if list(own.names.paths) != stored["paths"]:
        raise InputError("model has other parameters than the fit had.")
    own = own.with_options(Options(**stored["options"]))
    return given, own if stored["data"] is None else own.on(stored["data"])


def scan(fit: Any, stored: Mapping[str, Any]) -> Any:
    from hetjax.outliers.calibration import BootstrapPlan, Calibration

    result, done = fit.outliers(**stored["arguments"], progress=False), stored["calibration"]
    if done is not None:
        result._calibration = Calibration(**done | {"plan": BootstrapPlan(**done["plan"])})
    return result


def _prior(name: str, kind: str, own: Any, limits: Any) -> Any:
    from hetjax.inference.posterior.named_priors import NamedPrior

    def absent(_: Any) -> NoReturn:
        raise InputError(f"The prior on {name!r} was your own function, and a file holds no code.")

    if kind in _PRIORS:
        return NamedPrior(name, getattr(priors, kind)(**own, **limits), [])
    absent.__name__ = str(own)
    return NamedPrior(name, priors.Function(absent, **limits), [])


def posterior(fit: Any, stored: Mapping[str, Any]) -> Any:
    from hetjax.api.posterior import sampling
    from hetjax.engine.sampling.nuts import SamplingPlan
    from hetjax.inference.posterior.run import Sample
    from hetjax.models.posterior import target_of

    kind, result = sampling.kind_for(result_of(fit))
    problem, values = result.fitted.problem, stored["values"]
    target = target_of(problem.objective, problem.data, values.mean(axis=0))
    given, defaults = ([_prior(*each) for each in stored[key]] for key in ("given", "defaults"))
    draws = stored["stats"], values, None, stored["latent"]
    sample = Sample(result.fitted, target, SamplingPlan(**stored["plan"]), given, defaults, *draws)
    return kind(result, fit._description()[:2], sample).derive(**stored["derived"])

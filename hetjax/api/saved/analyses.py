"""Saved scans and posteriors. Each is one more entry in the record of its fit."""

from collections.abc import Mapping
from typing import Any, NoReturn

from hetjax.api.model.definition import result_of
from hetjax.api.saved.custom import require_plain
from hetjax.engine.sampling import priors
from hetjax.errors import InputError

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


def scan_record(arguments: Mapping[str, Any], calibration: Any) -> dict[str, Any]:
    """A scan as its arguments, which loading runs again, and any calibration, which it does not."""
    done = calibration and calibration._replace(plan=calibration.plan._asdict())._asdict()
    return {"scan": {"arguments": arguments, "calibration": done}}


def scan(fit: Any, stored: Mapping[str, Any]) -> Any:
    from hetjax.outliers.calibration import BootstrapPlan, Calibration

    result, done = fit.outliers(**stored["arguments"], progress=False), stored["calibration"]
    if done is not None:
        result._calibration = Calibration(**done | {"plan": BootstrapPlan(**done["plan"])})
    return result


def _prior_record(named: Any) -> list[Any]:
    prior = named.prior
    limits = {"on": prior.on, "lower": prior.lower, "upper": prior.upper}
    own = prior._shown()[0] if isinstance(prior, priors.Function) else prior._arguments
    return [named.name, type(prior).__name__, own, limits]


def _prior(name: str, kind: str, own: Any, limits: Any) -> Any:
    from hetjax.inference.posterior.named_priors import NamedPrior

    def absent(_: Any) -> NoReturn:
        raise InputError(f"The prior on {name!r} was your own function, and a file holds no code.")

    if kind in _PRIORS:
        return NamedPrior(name, getattr(priors, kind)(**own, **limits), [])
    absent.__name__ = str(own)
    return NamedPrior(name, priors.Function(absent, **limits), [])


def posterior_record(sample: Any, derived: Mapping[str, Any]) -> dict[str, Any]:
    """The draws on the natural scale, so that no sampler's coordinates are in the file."""
    require_plain("the latent values", sample.latent)
    own = {"values": sample.values, "latent": sample.latent, "stats": sample.stats}
    own |= {name: list(map(_prior_record, getattr(sample, name))) for name in ("given", "defaults")}
    return {"posterior": own | {"plan": sample.plan._asdict(), "derived": derived}}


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

"""Saved scans and posteriors. Each is one more entry in the record of its fit."""

from collections.abc import Mapping
from typing import Any

from hetjax.api.saved.custom import require_plain
from hetjax.engine.sampling import priors


def scan_record(arguments: Mapping[str, Any], calibration: Any) -> dict[str, Any]:
    """A scan as its arguments, which loading runs again, and any calibration, which it does not."""
    done = calibration and calibration._replace(plan=calibration.plan._asdict())._asdict()
    return {"scan": {"arguments": arguments, "calibration": done}}


def _prior_record(named: Any) -> list[Any]:
    prior = named.prior
    limits = {"on": prior.on, "lower": prior.lower, "upper": prior.upper}
    own = prior._shown()[0] if isinstance(prior, priors.Function) else prior._arguments
    return [named.name, type(prior).__name__, own, limits]


def posterior_record(sample: Any, derived: Mapping[str, Any]) -> dict[str, Any]:
    """The draws on the natural scale, so that no sampler's coordinates are in the file."""
    require_plain("the latent values", sample.latent)
    own = {"values": sample.values, "latent": sample.latent, "stats": sample.stats}
    own |= {name: list(map(_prior_record, getattr(sample, name))) for name in ("given", "defaults")}
    return {"posterior": own | {"plan": sample.plan._asdict(), "derived": derived}}

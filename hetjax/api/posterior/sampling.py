"""`fit.posterior`: checking its arguments, and choosing the kind of result."""

from importlib.util import find_spec
from numbers import Real
from typing import Any

from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.model.definition import Result
from hetjax.api.posterior.base import Posterior
from hetjax.api.posterior.formula import FormulaPosterior
from hetjax.api.posterior.volatility import VolatilityPosterior
from hetjax.api.volatility.definition import VolatilityDefinition
from hetjax.engine.sampling.nuts import Plan
from hetjax.errors import InputError, check_whole
from hetjax.inference.posterior.run import sample
from hetjax.models.posterior import target_of


def plan(draws: Any, chains: Any, seed: Any, warmup: Any, target_accept: Any) -> Plan:
    """Check the sampler's settings, and that its optional packages are installed."""
    if not all(map(find_spec, ("blackjax", "arviz_stats"))):
        raise ImportError('Posteriors need blackjax and arviz-stats: pip install "hetjax[bayes]".')
    if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
        raise InputError(f"target_accept must lie between 0 and 1; got {target_accept!r}.")
    return Plan(
        check_whole("draws", draws, 10),
        check_whole("chains", chains, 1),
        check_whole("seed", seed, 0),
        check_whole("warmup", warmup, 50),
        float(target_accept),
    )


def posterior(
    result: Result[Any], heading: Any, priors: Any, plan: Plan, progress: bool
) -> Posterior:
    """Sample a fit's posterior. `heading` is the title and the opening facts of its summary."""
    kinds = {FormulaDefinition: FormulaPosterior, VolatilityDefinition: VolatilityPosterior}
    kind = kinds.get(type(result.definition), Posterior)
    return kind(result, heading, sample(result.fitted, target_of, priors, plan, progress))

"""`fit.posterior`: checking its arguments, and choosing the kind of result."""

from importlib.util import find_spec
from typing import Any

from hetjax.api.formula.definition import FormulaDefinition, FormulaResult
from hetjax.api.model.definition import Result
from hetjax.api.nonlinear.definition import NonlinearDefinition
from hetjax.api.posterior.base import Posterior
from hetjax.api.posterior.formula import FormulaPosterior
from hetjax.api.posterior.volatility import VolatilityPosterior
from hetjax.api.volatility.definition import VolatilityDefinition
from hetjax.engine.sampling.nuts import SamplingPlan
from hetjax.errors import InputError, check_whole, listing
from hetjax.inference.hypotheses.wald import check_level
from hetjax.inference.posterior.run import sample
from hetjax.inference.problem import Fitted, refuse_probes
from hetjax.models.posterior import target_of


def kind_for(result: Result[Any]) -> tuple[type[Posterior], Result[Any]]:
    """The class of a fit's posterior, and the form of that fit that is sampled."""
    model = result.definition
    if type(model) is FormulaDefinition and model.design.dependence.precisions:
        # Only the composed form samples effects under a sparse precision.
        model = NonlinearDefinition(model.specification, model.design, model.options)
        result = FormulaResult(model, Fitted(model.problem(model.data), result.fitted.optimum))
    kinds = {FormulaDefinition: FormulaPosterior, VolatilityDefinition: VolatilityPosterior}
    return kinds.get(type(result.definition), Posterior), result


def posterior(
    result: Result[Any], heading: Any, priors: Any, settings: tuple[Any, ...], progress: bool
) -> Posterior:
    """Check the sampler's `settings`, and sample a fit's posterior. `heading` is the title and the
    opening facts of its summary."""
    if not all(map(find_spec, ("blackjax", "arviz_stats"))):
        raise ImportError('Posteriors need blackjax and arviz-stats: pip install "hetjax[bayes]".')
    refuse_probes(result.fitted, "A posterior")
    draws, chains, seed, warmup, target_accept = settings
    plan = SamplingPlan(
        check_whole("draws", draws, 10),
        check_whole("chains", chains, 1),
        check_whole("seed", seed, 0),
        check_whole("warmup", warmup, 50),
        check_level(target_accept, "target_accept"),
    )
    kind, result = kind_for(result)
    shifts = result.design.shifts if isinstance(result, FormulaResult) else ()
    if endless := [shift.label for shift in shifts if shift.held]:
        raise InputError(
            f"The shift of {listing(endless)} is infinite, which cannot be sampled. That is the "
            "same as leaving it out: use scan.delete for it."
        )
    return kind(result, heading, sample(result.fitted, target_of, priors, plan, progress))

"""`hj.joint`, and the model and the fit that it makes."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hetjax.api.fits.base import Fit
from hetjax.api.fits.composed import ComposedFit
from hetjax.api.fits.summary import Description
from hetjax.api.joint.definition import JointDefinition
from hetjax.api.model.base import Model
from hetjax.api.model.definition import Definition, Result
from hetjax.engine.latent.points import read_rule
from hetjax.errors import InputError
from hetjax.models.composed.composite import Combination


class JointFit(ComposedFit):
    """The fit of a joint model. `params` has an entry for each part."""

    _definition: JointDefinition

    def _description(self) -> Description:
        paths, about = self._names.paths, dict[str, str]()
        effects = [i for i, path in enumerate(paths) if "varcomp." in path]
        sections = {name: list[int]() for name in (*self._definition.parts, "Other")}
        for i in sorted(set(range(len(paths))) - set(effects)):
            sections.get(paths[i].partition(".")[0], sections["Other"]).append(i)
        if (units := self.nobs) is not None:
            about["Units"] = f"{units:,}"
        objective: Any = self._fitted.problem.objective
        if objective.combination and objective.combination.penalty:
            about["Penalty"] = "included in the log-likelihood"
        title = f"Joint model by {'REML' if objective.restricted else 'ML'}"
        return title, about | self._levels(), sections | {"Random effects": effects}


class JointModel(Model):
    """What `hj.joint` returns. Its `data` are a dict by part. In their place its methods take a
    dict with what any of the parts' own methods would take."""

    def __init__(self, definition: JointDefinition) -> None:
        self._definition = definition

    if TYPE_CHECKING:

        def fit(self, data: Any = None, **options: Any) -> JointFit: ...

    def _fit_class(self, result: Result[Any]) -> type[Fit]:
        return JointFit


def joint(
    parts: Mapping[str, Model],
    *,
    shared: Mapping[str, str] | None = None,
    correlated: str | Sequence[str] | None = None,
    combine: Callable[[Any, Any], Any] | None = None,
    by: str | Sequence[str] | None = None,
    penalty: Callable[[Any], Any] | None = None,
    init: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    reml: str | Sequence[str] | None = None,
    integrate: Any = "laplace",
) -> JointModel:
    """One model from several, whose log-likelihood is by default the sum of theirs.

    A part's parameters keep their names behind its own, as in "marker.coef.time", and keep their
    constraints, `start` and `fixed`. Other starts come from fitting each formula alone. A part's
    likelihood is never the restricted one.

    Args:
        parts: Models by name: from `hj.from_formula`, `hj.Model` or `hj.joint`, or a fit's `model`.
        shared: Names that are to stand for others. {"b.coef.x": "a.coef.x"} shares a parameter, and
            terms and whole entries can be named too. {"b.subject": "a.subject"} gives b the random
            effects of a. So does {"b.u": "a.subject"}, where u is an entry of your own model's
            `init` with a row for each level: in sorted order, or a DataFrame labelled by level.
        correlated: Grouping factors whose effects in all parts get one covariance matrix.
        combine: `combine(params, terms)` gives the log-likelihood in place of the sum, from each
            part's `Model.terms` by name.
        by: The column whose groups the formula models give their terms by.
        penalty: `penalty(params)` is subtracted.
        init: More parameters, for those two functions, with their `constraints` as in `hj.Model`.
        constraints: See `init`.
        reml: The names of parameters to integrate out, as in `hj.Model`.
        integrate: As in `hj.marginalize`, for the effects of parts that have no rule of their own
            or that share them.

    Example:
        >>> cats = hj.datasets.cats().groupby("sex")
        >>> parts = {sex: hj.from_formula("heart_wt ~ body_wt", rows) for sex, rows in cats}
        >>> fit = hj.joint(parts, shared={"m.coef.body_wt": "f.coef.body_wt"}).fit()
        >>> fit.params["m"]["coef"].round(2).tolist()
        [-0.12, 3.95]
    """
    named = parts.items() if isinstance(parts, Mapping) else ()
    if not named or not all(isinstance(model, Model) for _, model in named):
        raise InputError(
            'parts must be a dict of models, such as {"a": hj.from_formula(...), "b": fit.model}.'
        )
    for name in (k for k in parts if not isinstance(k, str) or "." in k or "varcomp" in k):
        raise InputError(f"A part cannot be called {name!r}. Choose a plain name.")
    if not all(each is None or callable(each) for each in (combine, penalty)):
        raise InputError("combine(params, terms) and penalty(params) must be functions.")
    if init is None and constraints:
        raise InputError("constraints are for the entries of init. Each part keeps its own.")
    combination = Combination(combine, penalty) if combine or penalty else None
    extra = None if init is None else Definition(sum, init, constraints, None)
    rule = None if isinstance(rule := read_rule(integrate, "laplace"), str) else rule
    own = {name: model._definition for name, model in named}
    return JointModel(JointDefinition(own, shared, correlated, combination, by, extra, reml, rule))

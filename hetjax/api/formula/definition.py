"""A formula model's `Definition`, which builds its objective, and the `Result` of fitting it."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from hetjax.api.formula import (
    categories,
    clusters,
    composed,
    dependence,
    generalised,
    held_effects,
    methods,
    route,
    smoothing,
    support,
)
from hetjax.api.formula.specification import Specification, caller_scope
from hetjax.api.model import arrays
from hetjax.api.model.definition import Definition, Result
from hetjax.api.model.options import Options
from hetjax.design import copies
from hetjax.design.build import Design, cluster_codes
from hetjax.design.data.columns import whole_if_nearly
from hetjax.design.data.rows import as_source, source_name
from hetjax.design.data.table import Table, is_frame
from hetjax.design.other_rows import on_table
from hetjax.design.resampled import check_resampling
from hetjax.design.terms import shifts
from hetjax.design.terms.random_effects import GroupingFactor, block_diagonal
from hetjax.design.terms.rank import Span
from hetjax.engine.covariance.correlation import Correlation
from hetjax.engine.objective import Objective
from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.constraints import Constraint, Whitened
from hetjax.engine.parameters.space import Space, written_order
from hetjax.engine.runtime.compiled import is_traced
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.status import Status
from hetjax.errors import InputError, listing, warn
from hetjax.families.links import KNOWN
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T
from hetjax.inference.convergence.diagnosis import needs_other_time_unit
from hetjax.inference.fitted_rows import RowValues, row_values
from hetjax.inference.names import Names
from hetjax.inference.problem import Fitted, Problem, refuse_floor, refuse_probes
from hetjax.inference.selection import scale_search
from hetjax.interfaces.layout import Layout
from hetjax.interfaces.linear import Gaussian
from hetjax.models.composed.grouped import Grouped
from hetjax.models.mixed.generalised import GeneralisedMixed
from hetjax.models.mixed.linear import LinearMixed
from hetjax.models.mixed.shifted import Shifted
from hetjax.models.regression.likelihood import Regression
from hetjax.models.regression.smooth import SmoothRegression
from hetjax.models.restricted.gaussian_reml import GaussianREML

MATRIX_FORMULA = "y ~ 0 + X"
_REML_ENTRIES = 200_000_000
if TYPE_CHECKING:
    from hetjax.inference.effects.equations import MixedModelEquations


def by_path(names: Names, role: str, given: Any) -> dict[str, float]:
    """The values that a `start` or `fixed` argument gives, by path."""
    values = names.read(role, given)
    return {names.paths[i]: values[i] for i in np.flatnonzero(~np.isnan(values))}


def variance_paths(names: Names) -> list[str]:
    return [path for path in names.paths if path.startswith("varcomp.")]


class FormulaDefinition(Definition):
    """A formula model's specification, design and options, and the objective built from them.
    Unless it is `to_fit`, its rows need not identify its parameters."""

    _structured = True
    default_part: Any = "coef"
    composed = False

    def __init__(
        self, specification: Specification, design: Design, options: Options, to_fit: bool = True
    ) -> None:
        self._to_fit = to_fit
        self.specification, self.design, self.options = specification, design, options
        self.data = design.arrays
        density, t_effects = specification.density, specification.tails is not None
        # A shift that rows share links the levels that a rule would integrate one by one.
        self.rule = specification.rule if all(s.by_row for s in design.shifts) else None
        self.gaussian = methods.is_linear(design, density) and not t_effects and not self.composed
        if self.gaussian:
            self._default_information = "expected"
        if not specification.planned:
            support.check_response(design, density)
        elif density.support:
            support.check_trials(design.arrays, design.sources, design.rows)
        support.check_floor(design, density)
        methods.check(specification.method, density, design)

        template: dict[str, Any] = {}
        following = [f"X_fitted {j}" for j in range(len(specification.following))]
        constraints: list[Constraint] = []
        for predictor in specification.linear:
            if predictor.place is not None:
                constraints += [Constraint()] * (predictor.place == 0)
                template[predictor.key] = np.zeros(predictor.place + 1)
            elif predictor.design is None:
                template[predictor.key] = 0.0
                constraints.append(
                    density.parameters[density.names.index(predictor.key)].constraint
                )
            else:
                keys = [predictor.design, *following * (predictor.key == "scale_coef")]
                spans = [design.spans[key] for key in keys]
                root = block_diagonal([span.root for span in spans])
                template[predictor.key] = np.zeros(len(root))
                constraints.append(Whitened.of(root, np.hstack([span.estimable for span in spans])))
        self.layout = None
        if design.is_dependent or "variances" in design.arrays:
            more, limits = dependence.parameters(design, density, t_effects)
            template, constraints = template | more, constraints + limits
            self.layout = Layout.of(dependence.structure(design)) if self.gaussian else None
        labels: Any = {}
        if design.smoothed:
            labels[penalties.KEY] = smoothing.add_parameters(
                specification, design, template, constraints
            )
        space = Space.of(template, constraints)
        encoders = {key: design.encoders[matrix] for key, matrix in specification.designs.items()}
        labels |= {key: encoder.names for key, encoder in encoders.items()}
        terms = {key: {str(t): at for t, at in e.terms.items()} for key, e in encoders.items()}
        self.smooths = {each.name: each for each in smoothing.smooths_of(specification, design)}
        for each in self.smooths.values():
            terms[each.predictor.key][each.smooth.name] = list(np.r_[each.smooth.columns])
        for key, (function, _) in zip(following, specification.following, strict=True):
            names = [f"{name}:{function.text}" for name in design.encoders[key].names]
            labels["scale_coef"] += tuple(name.removeprefix("Intercept:") for name in names)
        if "thresholds" in template:
            labels["thresholds"] = list(categories.labels(specification, design).values())
        if density.reading == "unordered":
            self.default_part = tuple(specification.designs)
        labels |= dependence.effect_labels(design) | dependence.correlation_labels(design)
        self.names = Names(space, [key for key, _ in written_order(template)], labels, terms)
        for each in self.smooths.values():
            self.names.hidden.update(np.r_[each.part(space)], self.names.leaves[penalties.KEY])
        self.objective = self._plain(space)
        if to_fit:
            self._check_size()

    def _plain(self, space: Space) -> Objective:
        specification = self.specification
        return Regression(space, specification.density, specification.linear)

    @property
    def factors(self) -> dict[str, GroupingFactor]:
        return self.design.effects

    def by_unit(self, by: Any, without: Collection[str] = (), groups: Any = None) -> Grouped:
        design, units = self.design, None
        inner = [codes for name, codes in copies.groupings(design).items() if name not in without]
        if by is not None:
            units, labels = design.groups(by)
            units = units if groups is None else groups.get_indexer(labels)[units]
        elif inner:
            units = inner[0]
        return self.by_codes(units, without, None if groups is None else len(groups))

    def by_codes(self, units: Any, without: Collection[str] = (), count: Any = None) -> Grouped:
        """`by_unit`, given each row's code among `count` units; or None for the rows."""
        what = "A term for each row, group or cluster"
        rows = composed.conditional(self.specification, self.design, what, without)
        count = None if units is None else int(count or units.max() + 1)
        effects = composed.effects(self.design, rows, units, count)
        return Grouped(self.template.space, effects, self.rule if rows.factors else None, rows)

    def terms(self, data: Any, by: Any, random: Any) -> Problem:
        held = held_effects.read(self.design, random, None)
        keys = [predictor.design for predictor in self.specification.linear]
        data = held_effects.added(self.design, keys, self.observed(data), held)
        return replace(self.template, objective=self.by_unit(by, held), data=data)

    def _check_size(self) -> None:
        space, rows = self.template.space, len(self.data["y"])
        free = int((~space.held & ~penalties.penalised(space)).sum())
        if not self.template.space.size:
            raise InputError("The formulas leave the model without parameters.")
        if rows < free:
            raise InputError(
                f"The model has {free:,} parameters but only {rows:,} usable rows. Simplify the "
                "formulas, and look for a factor with a level for nearly every row."
            )
        if self.specification.method == "reml" and self.gaussian and self.layout is None:
            p, q = self.data["X"].shape[1], self.data["X_scale"].shape[1]
            if p * p * q > _REML_ENTRIES:
                raise InputError(
                    f"REML with {p:,} location and {q:,} scale columns needs {p * p * q:,} second "
                    f'moments; the limit is {_REML_ENTRIES:,}. Use method="ml".'
                )

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        base: Any = self.objective
        implied = self.names.read("fixed", self.implied_params())
        values, held = self._with_held(implied, values, held)
        space = base.space.pinned(values, held, self.names.paths)
        restricted = self.specification.method in ("reml", "pql")
        if self.design.is_dependent and self._to_fit:
            dependence.check(self.design, base.density, space, restricted, self.gaussian)
        if held.any() and not space.estimable.all():
            self._check_held_aliases(values, held)
        predictors = tuple(
            p._replace(constant=p.design is None and bool(held[part.start]))
            for p, part in zip(base.predictors, base.parts, strict=True)
        )
        objective = Regression(space, base.density, predictors)
        integrated = self._integrated(objective)
        if self.design.effects and not self.gaussian:
            return self._generalised_mixed(objective, integrated)
        if self.smooths and self.gaussian:
            linear = GaussianREML(space, base.density, predictors, integrated)
            return linear.as_linear(self.data, self.layout)
        if self.smooths:
            return SmoothRegression(space, base.density, predictors, integrated)
        objective = methods.objective(self.specification.method, objective)
        kinds = (self.options.solver, self.options.information)
        averaged = any(isinstance(kind, str) and kind.endswith("average") for kind in kinds)
        if not isinstance(objective, Gaussian) or (self.layout is None and not averaged):
            return objective
        refuse_floor(self.data, "Average information")
        return objective.as_linear(self.data, self.layout)

    def _integrated(self, model: Regression) -> Any:
        """Which of the first coefficients are integrated out; None if no such thing is done."""
        restricted = self.specification.method in ("reml", "pql")
        if self.smooths:
            return smoothing.integrated(model.space, restricted)
        return ~model.space.held[model.parts[0]] if restricted else None

    def _check_held_aliases(self, values: np.ndarray, held: np.ndarray) -> None:
        """Warn if dropping aliased columns, which comes first, changes what `fixed` asks for."""
        for key, matrix in self.specification.designs.items():
            span, at = self.design.spans[matrix], self.names.leaves[key]
            paths, free = np.array(self.names.paths)[at], ~held[at]
            lost = held[at] & (values[at] != 0)
            if (free & span.estimable).any():
                lost[free] = Span.of(span.root[:, free], span.tolerance).estimable
            if (lost := lost & ~span.estimable).any():
                warn(
                    f"{listing(paths[lost])} is dropped as aliased whatever `fixed` holds, so this "
                    f"is not the model with just {listing(paths[~free])} held. Leave a held column "
                    "out of the formula, and add any known multiple of it by offset(...)."
                )

    def _generalised_mixed(self, model: Regression, integrated: Any) -> GeneralisedMixed:
        objective = generalised.objective(
            self.specification, self.design, model, integrated, self.rule
        )
        return objective if self.rule is None else objective.by(self.rule)

    def for_trials(self, trial: tuple[int, ...]) -> Shifted:
        """The objective that a scan adds shifts to, with shared ones in the `trial` predictors."""
        fitted: Any = self.template.objective
        rows, rule = fitted.regression, None if trial else self.rule
        own = self.specification, self.design, rows, self._integrated(rows)
        plain = generalised.objective(*own, rule, trial)
        objective: Any = plain.for_batch(self.data, ("y",))
        return objective if rule is None else objective.by(rule)

    def with_latent(self, fitted: Fitted) -> Fitted:
        if not self.design.effects:
            return fitted
        if self.design.times is not None:
            raise InputError("This is not supported with correlated residuals. Use ranef_cov().")
        refuse_probes(fitted, "This")
        base: Any = self.objective
        model = Regression(fitted.problem.space, base.density, base.predictors)
        objective = self._generalised_mixed(model, None).for_batch(self.data, ())
        return replace(fitted, problem=replace(fitted.problem, objective=objective))

    def _replacements(self, data: Any) -> dict[str, Any]:
        """The arrays that `data` replaces."""
        if is_frame(data):
            raise InputError(
                "Pass a response, or a dict that replaces arrays of model.data. To use another "
                "frame, call hj.fit or hj.from_formula with it."
            )
        given = data if isinstance(data, Mapping) else {"y": data}
        unknown = [key for key in given if key not in (*self.data, "mask")]
        if unknown:
            raise InputError(
                f"model.data has no {listing(unknown)}; it holds {listing(self.data)}. To use "
                "other columns, call hj.fit or hj.from_formula with them."
            )
        given = {key: arrays.as_array(key, value) for key, value in given.items()}
        if self.specification.density.reading == "count" and not is_traced(given):
            given |= {key: whole_if_nearly(given[key]) for key in given.keys() & {"y", "trials"}}
        return given

    def _check_shapes(self, given: Mapping[str, Any], leading: tuple[int, ...], rows: int) -> None:
        for key, array in given.items():
            wanted = (*leading, rows, *self.data.get(key, self.data["y"]).shape[1:])
            if array.shape != wanted:
                left_out = len(self.design.rows.index) - len(self.design.rows.used)
                hint = f" The model leaves out {left_out:,} of the input's rows." * bool(left_out)
                raise InputError(f"{key!r} must have shape {wanted}; got {array.shape}.{hint}")
        if len(given) > 1 and "mask" not in given and not is_traced(given):
            first = {key: array[(0,) * len(leading)] for key, array in given.items()}
            check_resampling(self.design, first)

    def _masked(self, given: dict[str, Any]) -> dict[str, Any]:
        """Replacements with any "mask" as "held_out", and harmless numbers in those rows."""
        if "mask" not in given or "mask" in self.data:
            return given
        mask = given.pop("mask")
        if not is_traced(mask) and not np.isin(mask, (0, 1)).all():
            raise InputError("A mask must be true or false in every row.")
        for key, array in given.items():
            kept, own = (
                (mask != 0).reshape(mask.shape + (1,) * (array.ndim - mask.ndim)),
                self.data[key],
            )
            own = own if len(own) == mask.shape[-1] else own[:1]
            given[key] = namespace(mask, array).where(kept, array, own)
        return given | {"held_out": mask == 0}

    def merged(self, data: Any) -> Any:
        if data is None:
            return self.data
        given = self._replacements(data)
        # The number of rows may change only if every array does, and no groups are tied to them.
        whole = given.keys() >= self.data.keys() and given["y"].ndim == 1 and len(given["y"])
        whole = whole and isinstance(self.template.objective, Regression)
        self._check_shapes(given, (), len((given if whole else self.data)["y"]))
        return {**self.data, **self._masked(given)}

    def observed(self, data: Any) -> Any:
        merged = self.merged(data)
        if self.specification.planned and merged["y"] is self.data["y"]:
            raise InputError(
                "The formula needs a response on the left of '~'. Without one, pass a response, "
                "such as a draw from model.simulate, to the model's fit or estimate."
            )
        return merged

    def on(self, data: Any) -> Self:
        given = {key: np.array(array) for key, array in self._replacements(data).items()}
        self._check_shapes(given, (), len(self.data["y"]))
        given = self._masked(given)
        self.observed(given.get("y"))
        left_out = self.design.rows.used[given.pop("held_out", slice(0))]
        design = self.design.replaced(given)
        design = shifts.without(design, left_out) if len(left_out) else design
        return type(self)(replace(self.specification, planned=False), design, self.options)

    def to_simulate(self, data: Any, random: Any, effects: Any = None) -> Problem:
        model = self
        if is_frame(data):
            design, data = on_table(self.design, Table(data)), None
            options = Options(fixed=self.options.fixed)
            model = type(self)(self.specification, design, options, to_fit=False)
        held = held_effects.read(model.design, random, effects)
        keys = [predictor.design for predictor in self.specification.linear]
        data = held_effects.added(model.design, keys, model.merged(data), held)
        return model.problem(data, errors=False)

    def responses(self, responses: Any) -> Any:
        given = self._replacements(responses.to_numpy() if is_frame(responses) else responses)
        first = next(iter(given.values()), np.empty(0))
        if first.ndim < 2 or not len(first):
            raise InputError(
                f"refit needs a row per replicate: shape (replicates, {len(self.data['y'])}); "
                f"got {first.shape}."
            )
        self._check_shapes(given, first.shape[:1], len(self.data["y"]))
        return self._masked(given)

    def problem(self, data: Any, errors: bool = True) -> Problem:
        problem, model = super().problem(data, errors), self.template.objective
        if isinstance(model, LinearMixed) and data["X_scale"] is not self.data["X_scale"]:
            return replace(problem, objective=model.with_any_scale())
        return problem

    def units(self, data: Any) -> int:
        return len(data["y"])

    def cluster_codes(self, cluster: Any, data: Any) -> np.ndarray:
        source, rows = as_source("cluster", cluster), self.design.rows
        self.design.table.check_order({"cluster": cluster})
        labels: Any = self.design.table.column(source) if isinstance(source, str) else source
        if len(labels) == len(rows.index):
            labels = labels.iloc[rows.used]
        if len(labels) != len(data["y"]):
            count = len(rows.index)
            raise InputError(f"cluster has {len(labels):,} rows, but the data have {count:,}.")
        return cluster_codes(source_name("cluster", source), labels)

    def clusters(self, cluster: Any, data: Any) -> np.ndarray | None:
        if cluster is None:
            return None
        codes = self.cluster_codes(cluster, data)
        if (count := codes.max() + 1) <= data["X"].shape[1]:
            warn(
                f"There are only {count} clusters for {data['X'].shape[1]} coefficients, so their "
                "sandwich errors may be far too small, or mere rounding error."
            )
        return codes

    def is_robust(self, options: Options) -> bool:
        grouped = self.smooths or (self.design.is_dependent and not self.composed)
        return super().is_robust(options) or (bool(grouped) and options.information == "sandwich")

    def independent(self, options: Options) -> np.ndarray:
        return clusters.independent(self, options.cluster, options.correction)

    def working_rows(self, fitted: Fitted, options: Options, whole: bool) -> list[Any]:
        codes = self.independent(options)
        return clusters.working_rows(self, fitted, codes, options.correction, whole)

    def implied_params(self) -> dict[str, Any]:
        implied: Any = {name: np.asarray(value) for name, value in self.specification.held.items()}
        if self.specification.scale_link is KNOWN:
            implied["scale_coef"] = np.zeros(1)
        elif "variances" in self.data:  # the scale stands for effects that each have one row
            alone = [k for k, f in self.design.own_effects.items() if f.columns == ("Intercept",)]
            alone = [k for k in alone if len(self.factors[k].levels) == len(self.data["y"])]
            implied |= {
                f"varcomp.{k}": np.zeros((1, 1)) for k in alone if not self.factors[k].related
            }
        implied |= support.absent_ends(self.specification, self.data)
        for nu in (self.specification.tails or {}).values():
            implied["effects_nu"] = dict.fromkeys(self.design.effects, np.asarray(nu))
        implied |= generalised.held_by_shifts(self.specification, self.design, implied)
        return implied

    def fit(self) -> "FormulaResult":
        methods.warn_if_inconsistent(self.specification.method, self.template.objective)
        fitted = self.problem(self.observed(None)).fit()
        if needs_other_time_unit(fitted):
            return self.redesigned(dependence.in_usual_gaps(self.design)).fit()
        if settings := route.more_probes(self.design, fitted):
            model = self.redesigned(route.with_iterative(self.design, settings))
            problem = model.problem(model.data)
            space = replace(problem.space, start=fitted.optimum.x)
            return FormulaResult(model, Fitted(problem, problem.solver()(space)))
        return FormulaResult(self, fitted)

    def fixed(self) -> dict[str, float]:
        """What `fixed` holds, by path."""
        return by_path(self.names, "fixed", self.options.fixed)

    def lasting_options(self) -> Options:
        """The options that still apply under other formulas: all but the starting values."""
        return replace(self.options, start=None, fixed=self.fixed())

    def reformulated(
        self,
        formulas: Mapping[str, Any],
        scope: Mapping[str, Any],
        options: Options,
        correlation: Correlation | None = None,
    ) -> Self:
        """This model with other formulas, on the same rows."""
        specification = self.specification
        specification = replace(specification, formulas={**specification.formulas, **formulas})
        design = self.design.reformulated(specification.texts(), scope, correlation)
        design = shifts.with_shifts(design, design.shifts) if design.shifts else design
        model = type(self)(specification, design, options)
        if model.smooths.keys() != self.smooths.keys():
            raise InputError("Here the smooths must stay as they are. Add one by fit.update.")
        return model

    def redesigned(self, design: Design) -> Self:
        """This model with other rows or shifts."""
        return type(self)(self.specification, design, self.options)

    def by_reml(self, data: Any) -> Problem:
        """This model's problem if it is by REML, or else the same by REML."""
        if self.specification.method == "reml":
            return self.problem(data)
        return self.by("reml", Options(self.options.start, self.options.fixed)).problem(data)

    def by(self, method: methods.Method, options: Options) -> Self:
        """This model by another method."""
        return type(self)(replace(self.specification, method=method), self.design, options)


@dataclass(frozen=True)
class FormulaResult(Result[FormulaDefinition]):
    """A formula model and its estimates, with the `steps` of any stepwise search that chose it.
    Modules that bring in SciPy are imported on first use."""

    steps: pd.DataFrame | None = None

    @property
    def design(self) -> Design:
        return self.definition.design

    @functools.cached_property
    def rows(self) -> RowValues:
        """The fitted rows: in a generalised mixed model at the mode of the effects, and otherwise
        without them. No shift of an error counts."""
        data, factors = self.definition.data, self.design.effects.values()
        if factors and not self.definition.gaussian:
            from hetjax.inference.prediction.generalised_mixed import contribution

            codes = {factor.name: factor.codes for factor in factors}
            own, codes = shifts.for_prediction(self.design, data, codes, True)
            data = {**data, "effects": contribution(self.fitted, own, codes, "conditional")[0]}
        return row_values(self.fitted.problem.objective, self.fitted.params, data)

    @property
    def equations(self) -> "MixedModelEquations":
        """The mixed model equations; for a generalised mixed model, those at its mode."""
        from hetjax.inference.effects import conditional_modes, equations

        if not self.definition.gaussian:
            return conditional_modes.equations(self.fitted)
        optimum = self.fitted.optimum
        if not np.isfinite(optimum.loglik) or optimum.status == Status.UNBOUNDED:
            self.fitted.require_maximum("This")
        return equations.MixedModelEquations.of(self.fitted)

    def per_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(self.design.rows.spread(values), self.design.rows.index, name=name)

    def columns(self, text: Any, intercept: bool = False) -> pd.DataFrame:
        """The design of a term or formula, in the rows of the fit."""
        if not isinstance(text, str):
            raise InputError(f'Expected a term such as "x" or "log(x)"; got {text!r}.')
        design, key = self.design, "X_scale"
        texts = {"X": design.location.text, key: text if "~" in text else f"~ {text}"}
        design = design.reformulated(texts, caller_scope(), None)
        columns = pd.DataFrame(design.arrays[key], columns=design.encoders[key].names)
        columns = columns if intercept else columns.drop(columns="Intercept", errors="ignore")
        if not (intercept or columns.size):
            raise InputError(f"{text!r} has no column that varies.")
        return columns

    def log_squared(self) -> np.ndarray:
        self.require_normal_or_t("The log squared residual")
        tail = self.rows.arguments.get("nu", 0.0)
        if not self.design.is_dependent:
            return scale_search.log_squared_residuals(self.fitted, tail)
        from hetjax.inference.effects.conditional_modes import location_variances
        from hetjax.inference.residuals.gaussian import by_row

        sigma = self.rows.natural["sigma"]
        if self.definition.gaussian:
            errors = by_row(self.equations, "studentized") * sigma
        else:
            taken = location_variances(self.fitted) / sigma**2 * (1 + tail) / (1 + 3 * tail)
            errors = self.definition.data["y"] - self.rows.link
            errors /= np.sqrt(1 - np.minimum(taken, 0.9))  # the mode takes up about that share
        weights = self.definition.data.get("weights", 1.0)
        return scale_search.centred_log_square(errors * np.sqrt(weights), tail)

    def require_scale(self, what: str) -> None:
        if "scale_coef" not in self.definition.names.leaves:
            raise InputError(f"{what} needs a family with a parameter 'sigma'.")

    def require_independent(self, what: str) -> None:
        if self.design.is_dependent:
            raise InputError(f"{what} is not supported with random effects or correlated rows.")

    def require_normal_or_t(self, what: str) -> None:
        if self.definition.specification.density not in (NORMAL, STUDENT_T):
            raise InputError(f"{what} is for the normal and t families only.")

    def effects_of(self, name: str) -> Any:
        """A grouping factor's part in `equations`."""
        return self.equations.model.effects[list(self.design.effects).index(name)]

    def restricted(self, what: str) -> Fitted:
        """These estimates if they are by REML, or else the same model's by REML."""
        fitted = self.fitted.model_based
        fitted.require_maximum(what)
        refuse_floor(fitted.problem.data, what)
        refuse_probes(fitted, what)
        if not fitted.problem.objective.restricted:
            fitted = fitted.once(
                "reml", lambda: self.definition.by_reml(self.definition.data).fit()
            )
            fitted.require_maximum(f"{what} is by REML. That")
        return fitted

    def by_likelihood(self, what: str) -> "FormulaResult":
        """This result if it is by ML or REML, or else the same model's by ML."""
        fitted, definition = self.fitted.model_based, self.definition
        fitted.require_maximum(what)
        refuse_floor(fitted.problem.data, what)
        refuse_probes(fitted, what)
        if definition.specification.method in ("ml", "reml"):
            return replace(self, fitted=fitted)
        options = Options(fixed=definition.options.fixed)
        result = fitted.once("ml", lambda: definition.by("ml", options).fit())
        result.fitted.require_maximum(f"{what} is by ML. That")
        return result

    @property
    def sigma(self) -> float | None:
        """The scale of a row of unit weight; None if it varies, or the family has none."""
        design = self.definition.data.get("X_scale")
        if design is None or np.ptp(design, axis=0).any():
            return None
        if any("X_scale" in factor.designs for factor in self.design.effects.values()):
            return None
        if self.definition.specification.scale_link is KNOWN:
            return 1.0
        first = {
            k: a[:1] for k, a in self.design.arrays.items() if k not in ("weights", "variances")
        }
        row = row_values(self.fitted.problem.objective, self.fitted.params, first)
        return float(row.natural["sigma"][0])

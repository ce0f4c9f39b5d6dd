"""A joint model's `Definition`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.joint import parameters
from hetjax.api.joint.links import Links, union
from hetjax.api.model.definition import Definition, call_shape
from hetjax.api.model.options import Options
from hetjax.engine.objective import Objective
from hetjax.errors import InputError, listing, warn
from hetjax.inference.problem import Fitted
from hetjax.models.composed.composite import Combination, Composite, Part, Whole
from hetjax.models.composed.integrating import Integrating


def _by_ml(part: Definition) -> Definition:
    if isinstance(part, FormulaDefinition) and part.specification.method != "ml":
        return part.by("ml", Options(part.options.start, part.options.fixed))
    return part


def _whole(part: Definition, by: Any, groups: Any, needs_terms: bool) -> Objective:
    """The likelihood of a part that shares no effects."""
    formula, objective = isinstance(part, FormulaDefinition), part.template.objective
    if formula and "sigma_min" in part.data:
        raise InputError("A joint model is not supported with sigma_min.")
    if formula and needs_terms:
        return part.by_unit(by, (), groups)
    if isinstance(objective, Integrating):
        return replace(objective, marked=())
    return objective.for_batch(part.data, tuple(part.data))


def _terms(objective: Objective, x: Any, data: Any) -> Any:
    return objective.terms(x, objective.prepare(data))


class JointDefinition(Definition):
    """Its arguments are those of `hj.joint`. `extra` is a model of its own parameters, if any."""

    def __init__(
        self,
        parts: Mapping[str, Definition],
        shared: Any,
        correlated: Any,
        combination: Combination | None,
        by: Any,
        extra: Definition | None,
        reml: Any,
        rule: Any,
    ) -> None:
        for name in (name for name, part in parts.items() if part.smooths):
            raise InputError(f"{name!r} has smooths, which a joint model does not support.")
        self.parts = {name: _by_ml(part) for name, part in parts.items()}
        apart = by is not None or bool(combination and combination.combine)
        self._links = links = Links(self.parts, shared, correlated, apart)
        if rule is not None and not links.factors:
            raise InputError("integrate is for effects that the parts integrate together; none do.")
        effects, linked = links.joined()
        tree, ties = parameters.tree_of(self.parts, links), dict(links.ties)
        own = {} if extra is None else parameters.leaves_of(extra)
        if taken := own.keys() & {*parts, "varcomp"}:
            raise InputError(f"init names {listing(taken)}, which is taken. Choose another name.")
        for name, part in self.parts.items():
            paths, owners = part.names.paths, part.objective.space.owners
            for i in np.flatnonzero(owners != np.arange(len(paths))):
                ties[f"{name}.{paths[i]}"] = f"{name}.{paths[owners[i]]}"
        space, self.names, self.init, self._held = parameters.flattened(tree | own, ties)
        designs = [p.design for p in self.parts.values() if isinstance(p, FormulaDefinition)]
        if by is not None and not designs:
            raise InputError("by names a column of the formula models, and no part is one.")
        groups = None if by is None else union(by, [design.groups(by)[1] for design in designs])
        members = []
        for name, part in self.parts.items():
            model, places = linked.get(name) or (Whole(_whole(part, by, groups, apart)), ())
            reads = list(linked).index(name) if name in linked else None
            members.append(Part(name, model, places, reads, name in tree))
        self.objective = Composite(
            space, effects, rule, tuple(members), combination, by is not None
        )
        self.data = {name: part.data for name, part in self.parts.items()}
        self.options, self.reml, self.rule = Options(), reml or (), rule
        self.template  # noqa: B018  (checks the starts and `reml` now)

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        inherited = ~held & ~np.isnan(self._held)
        values = np.where(inherited, self._held, np.where(np.isnan(values), self.init, values))
        base: Any = self.objective
        space = base.space.pinned(values, held | inherited, self.names.paths)
        return replace(base, space=space, marked=self.marked(space))

    def held_values(self) -> np.ndarray:
        return np.where(np.isnan(own := super().held_values()), self._held, own)

    @property
    def factors(self) -> dict[str, Any]:
        return self._links.factors

    def with_latent(self, fitted: Fitted) -> Fitted:
        apart = [
            name
            for name, part in self.parts.items()
            if name not in self._links.takes
            and (part.factors or getattr(part.objective, "marginal", None))
        ]
        message = (
            f"The latent values of {listing(apart)} are integrated out within the part, so the "
            "joint fit does not give them. Fit that part's model with fixed=fit.params[part]."
        )
        if apart and not self.factors:
            raise InputError(message)
        if apart:
            warn(message)
        return fitted

    def _each(self, given: Any) -> list[tuple[str, Definition, Any]]:
        """The parts that a dict names, with this model's data, and the dict's entry for each."""
        if not isinstance(given, Mapping) or not given.keys() <= self.parts.keys():
            raise InputError(f"A joint model's data are a dict by part: {listing(self.parts)}.")
        result = []
        for name, entry in given.items():
            part = self.parts[name]._copy()
            part.data, part.template = self.data[name], self.parts[name].template
            result.append((name, part, entry))
        return result

    def merged(self, data: Any) -> Any:
        given = self._each({} if data is None else data)
        for name, _, entry in given:
            self._links.check_order(name, entry)
        return self.data | {name: part.merged(entry) for name, part, entry in given}

    def responses(self, responses: Any) -> Any:
        stack = {name: part.responses(entry) for name, part, entry in self._each(responses)}
        if len({len(leaf) for leaf in jax.tree.leaves(stack)}) != 1:
            raise InputError("Every part to refit needs the same number of replicates.")
        return stack

    def by_unit(self, by: Any, without: Collection[str] = (), groups: Any = None) -> Integrating:
        objective: Any = super().by_unit(by)
        if not objective.has_units:
            raise InputError(
                "Only some parts of this model have random effects, so it has no terms by group."
            )
        return objective

    def units(self, data: Any) -> int | None:
        objective: Any = self.problem(data, errors=False).objective
        shape = call_shape(_terms, objective, objective.space.start, data)
        return shape[0] if shape and objective.has_units else None

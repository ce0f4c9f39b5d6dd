"""The generalised linear mixed model (GLMM), with normal or t effects in any predictor.

    l = log of the integral of exp j(z) over z,

for the joint density j of `JointDensity`. Under REML the location coefficients are integrated
too, by Laplace's method under a flat prior. They stay parameters, through

    l - 1/2 (beta - beta*)' S (beta - beta*),

where beta* is their joint mode and S their precision there. The maximum is that of l, and the
covariance of beta then allows for the other parameters being estimated. The coefficients of smooths
are integrated likewise, in any predictor and under their normal priors.
"""

from collections.abc import Collection
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked.crossproducts import add_up
from hetjax.engine.blocked.plan import Factor
from hetjax.engine.capabilities import Advice, Degeneracy, ImportanceSampling, Latent, LatentValues
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.latent import integration
from hetjax.engine.latent.integration import NormalAtMode, WeightSums, expansion
from hetjax.engine.latent.mode import search
from hetjax.engine.latent.points import SETS, Importance, Quadrature
from hetjax.engine.latent.predictors import Columns
from hetjax.engine.latent.sparse import Sparse, Vector
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.objective import Expansion, Starts, plain_expansion
from hetjax.engine.parameters import penalties
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.runtime.padding import SMALL_UP_TO
from hetjax.engine.runtime.pytree import static
from hetjax.engine.status import Status
from hetjax.families.binomial import BINOMIAL
from hetjax.interfaces.latent_effects import LatentEffects, Mode
from hetjax.interfaces.layout import Layout, Structure
from hetjax.interfaces.random_effects import in_basis, keys_by_position, normals
from hetjax.interfaces.rows import RowBlock
from hetjax.models.mixed.joint_density import JointDensity
from hetjax.models.mixed.quadrature import IntegrationRule, level_weights
from hetjax.models.regression.likelihood import Regression
from hetjax.models.regression.starts import generalised_mixed_start

_AT_ONCE_UP_TO = 1_000_000
_MANY, _COSTLY = 20, 500_000
_PADDED_UP_TO = 4
"""With more predictors, a derivative along a padded column costs too much."""


class BlockedData(NamedTuple):
    """The rows as a `Regression` has them, and each factor's design in the solver's basis."""

    blocks: RowBlock
    designs: tuple[Array, ...]


def latent_factors(structure: Structure, coefficients: int) -> list[Factor]:
    """The factors of the standardised effects, and any `coefficients` integrated with them. A
    known covariance spreads each row over all levels."""
    own = [f if f.known is None else f._replace(codes=None, known=None) for f in structure.factors]
    return own + [Factor("coef", None, coefficients, 1)] * bool(coefficients)


def layout_of(structure: Structure, coefficients: int, tight: bool) -> Layout:
    """The layout for a `GeneralisedMixed` that integrates this many coefficients."""
    return Layout.of(structure, tight, latent_factors(structure, coefficients))


class GeneralisedMixed(LatentEffects, ImportanceSampling, LatentValues, Degeneracy, Advice):
    """The GLMM's marginal log-likelihood. Its `rule` is an `IntegrationRule`, or None for Laplace's
    method.

    Attributes:
        tables: Whether Newton steps tabulate each row's derivatives. With several predictors that
            halves their time, and doubles that of compiling.
    """

    tables: bool = static(default=False)

    informations = ("observed",)
    expected_route = None

    @property
    def unprofiled(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.predictors[j].key for j in self._integrating) * self.restricted

    @property
    def regression(self) -> Regression:
        return Regression(self.space, self.density, self.predictors)

    @property
    def _coefficients(self) -> int:
        return 0 if self.integrated is None else len(self.integrated)

    @property
    def _integrating(self) -> list[int]:
        """The predictors whose coefficients may be integrated out."""
        inner = penalties.fitted_with_smooths(self.space)
        return [j for j, part in enumerate(self.regression.parts) if not j or inner[part].any()]

    @property
    def pattern(self) -> Sparse:
        """The sparsity pattern of the joint density's curvature."""
        return Sparse(self.layout.plan, (*map(len, self.targets), *[1] * bool(self._coefficients)))

    # The model

    def joint(self, x: Array, work: BlockedData, standardised: bool = True) -> JointDensity:
        """The joint density at some coordinates. Unless `standardised`, its rows take the effects
        themselves, in the solver's basis."""
        count, blocks, model = len(self.layout.row_mask), work.blocks, self.regression
        etas = jax.vmap(lambda block: model.etas(x, block))(blocks)
        dense = {member.index for member in self.layout.plan.dense}
        designs, codes, priors = [], [], None
        for j, (constraint, part) in enumerate(self.varcomps):
            values = work.designs[j]
            copies = values.reshape(-1, 1, constraint.order, count)
            if standardised and not isinstance(constraint, Semidefinite):  # it may be large
                values = (constraint.root_at(x[part]).T[None] @ copies[:, 0]).reshape(values.shape)
            elif standardised:
                root = constraint.root_at(x[part])
                values = jnp.sum(root.T[None, :, :, None] * copies, axis=2).reshape(values.shape)
            designs.append(Columns(values, self.targets[j] * len(copies)))
            codes.append(None if j in dense else self.layout.codes[j])
        if self._coefficients:
            parts = [part for part in model.parts if part.stop <= self._coefficients]
            fixed = jnp.concatenate(blocks.designs[: len(parts)], axis=1)
            fixed = jnp.moveaxis(fixed, 0, 1).reshape(self._coefficients, -1)
            values = jnp.where(self.integrated[:, None], fixed[:, :count], 0.0)
            targets = [j * (j in self._integrating) for j in range(len(parts))]
            sizes = [part.stop - part.start for part in parts]
            designs.append(Columns(values, tuple(np.repeat(targets, sizes).tolist())))
            if penalties.has_smooths(self.space):
                priors = penalties.precisions(self.space, x)[: len(values)], x[: len(values)]
        tails = jnp.asarray(self.space.start) if self.held_tails else x
        return JointDensity(
            self.pattern,
            model.bare,
            tuple(eta[0] if eta.ndim == 1 else eta.ravel()[:count] for eta in etas),
            {name: array.ravel()[:count] for name, array in blocks.rows.items()},
            tuple(designs),
            (*codes, *[None] * bool(self._coefficients)),
            tuple(tails[at] for at in self.tail_places) if self.heavy else None,
            self.integrated if self._coefficients else None,
            priors,
            tables=self.tables and len(self.predictors) > 1,
        )

    def integrand(self, x: Array, work: BlockedData) -> JointDensity:
        """What is left of the `joint` density for Laplace's method or a rule to integrate."""
        return self.joint(x, work)

    def to_draw(self, x: Array, work: BlockedData) -> JointDensity:
        """The `joint` density that responses are simulated from."""
        return self.joint(x, work)

    def _volume(self) -> Any:
        """The log-Jacobian from a flat prior on coordinates to one on coefficients."""
        if not self._coefficients:
            return 0.0
        first, *others = (self.space.leaf(self.predictors[j].key) for j in self._integrating)
        more = (each.log_volume(self.integrated[part]) for each, part in others)
        return -sum(more, first[0].log_volume(self.integrated[first[1]]))

    def _offset(self, pattern: Sparse, u: Vector, factored: Any) -> Any:
        """What REML adds to Laplace's approximation, at its mode `u`."""
        if not self._coefficients:
            return 0.0
        block, gap = slice(-self._coefficients, None), u[-1][0]
        precision = free_inverse(pattern.tail.corner(factored.tail)[block, block], self.integrated)
        return self._volume() - gap @ precision @ gap / 2

    def terms(self, x: Array, work: BlockedData) -> Array:
        joint = self.integrand(x, work)
        if self.rule is not None:
            return self.rule.integral(joint, False)
        normal = NormalAtMode.of(joint, joint.find_mode(False), False)
        return jnp.sum(normal.laplace()) + self._offset(joint.pattern, normal.mode, normal.factored)

    def loglik(self, params: Any, data: Any) -> Array:
        """Under REML this ignores `params["coef"]`."""
        model, x, work = self.at_params(params, data)
        if not self._coefficients:
            return model.value(x, work)
        part = slice(self._coefficients)
        kept = x[part] if penalties.has_smooths(self.space) else self.space.start[part]
        start = jnp.where(self.integrated, model.starts(work).at(0)[part], kept)
        joint = model.integrand(x.at[part].set(lax.stop_gradient(start)), work)
        return NormalAtMode.of(joint, joint.find_mode(False), False).laplace() + self._volume()

    def simulate(self, key: Array, params: Any, data: Any) -> Array:
        model, x, work = self.at_params(params, data)
        joint = model.to_draw(x, work)
        keys, u = jax.random.split(key, 1 + 2 * len(self.factors)), list(joint.origin())
        for j, (width, levels) in enumerate(self.pattern.shapes[: len(self.factors)]):
            u[j] = normals(keys[2 * j + 1], levels, (width,)).T
            u[j] = self.layout.related(j, u[j].T, root=True).T
            if self.heavy:
                shape = 0.5 / jnp.maximum(joint.tails[j], 1e-12)
                level_keys = keys_by_position(keys[2 * j + 2], levels)
                precision = jax.vmap(jax.random.gamma, (0, None))(level_keys, shape) / shape
                u[j] *= precision[None] ** -0.5
        count = len(self.layout.row_mask)
        etas = [jnp.broadcast_to(eta, count) for eta in joint.predictors(tuple(u))]
        if "effects" in data:
            held = self.layout.aligned(data)["effects"]
            etas = [eta + held[:, j] for j, eta in enumerate(etas)]
        return self.density.draw(keys[0], joint.model.arguments(etas, joint.rows))[: len(data["X"])]

    # How the effects are integrated out

    def by(self, asked: Quadrature | Importance) -> Self:
        """This objective under another integration rule. Its layout must be tight. Host only."""
        return replace(self, rule=self.draws(asked, range(SETS), None))

    def draws(self, rule: Any, sets: Any, data: Any) -> IntegrationRule:
        factors = latent_factors(self.layout.structure, self._coefficients)
        return IntegrationRule.of(rule, factors, self.pattern, self.heavy, sets)

    def weight_sums(self, x: Array, work: BlockedData, draws: IntegrationRule) -> WeightSums:
        joint, volume = self.integrand(x, work), self._volume()
        at_mode = NormalAtMode.at(joint, joint.find_mode(True).point)
        guide = joint.guide
        normal = NormalAtMode.at(guide, search(guide, True).point) if guide.guided else at_mode
        sums = WeightSums.of(normal, draws.log_weights(joint, normal), at_mode.laplace())
        return sums._replace(offset=sums.offset + volume, laplace=sums.laplace + volume)

    # From data to work

    def for_batch(self, data: Any, varying: Collection[str]) -> Self:
        layout = layout_of(self.layout.structure, self._coefficients, True)
        return replace(self, layout=layout, tables=True)

    @property
    def generic_order(self) -> tuple[int, ...]:
        """A rule's points are laid out for the factors as they stand."""
        return super().generic_order if self.rule is None else tuple(range(len(self.factors)))

    def generic(self, data: Any) -> tuple[Self, np.ndarray]:
        small = self.is_small(data) and len(self.predictors) <= _PADDED_UP_TO
        count, many = self._coefficients, self.space.size >= 3 * len(self.predictors)
        widths = self.regression.generic_widths(small)
        if self.integrated is not None and (self.rule is not None or not count):
            widths["coef"] = count
        changes, places = self._generic_fields(widths)
        if count:
            layout, last = changes["layout"], len(self.factors)
            plan = layout.plan.with_members(
                lambda m: replace(m, copies=len(changes["integrated"])) if m.index == last else m
            )
            changes["layout"] = replace(layout, plan=plan)
        changes["tables"] = many and len(data["X"]) > SMALL_UP_TO
        changes["predictors"] = self.regression.generic_predictors(small)
        changes["targets"] = tuple(self.targets[j] for j in self.generic_order)
        return replace(self, held_tails=self.held_tails and not small, **changes), places

    def prepare(self, data: Any) -> BlockedData:
        data, designs = self.layout.aligned(data), []
        for j, (name, (constraint, _)) in enumerate(zip(self.factors, self.varcomps, strict=True)):
            design, root = in_basis(constraint.basis, data.pop(f"Z_{name}")), self.layout.roots[j]
            if root is not None and self.layout.codes[j] is None:
                design = root.T @ design
            elif root is not None:
                among = jnp.asarray(root.T)[:, self.layout.codes[j]]
                slots = design.reshape(among.shape[1], constraint.order, -1)
                design = jnp.einsum("lsn,sen->len", among, slots).reshape(-1, design.shape[1])
            designs.append(design)
        blocks = self.regression.prepare({**data, "used": self.layout.row_mask})
        return BlockedData(blocks, tuple(designs))

    # Derivatives

    @property
    def footprint(self) -> int:
        rows = len(self.layout.row_mask)
        points = 0 if self.rule is None else self.rule.evaluations
        return self.pattern.footprint + rows * (8 + points)

    def effort(self, data: Any) -> Effort:
        usual = super().effort(data)
        return "sums" if self.rule is not None and usual == "large" else usual

    @property
    def costly_hessian(self) -> bool:
        count = int(np.sum(~self.space.held))
        return self.rule is None and count >= _MANY and count * self.footprint > _COSTLY

    def value_and_gradient(self, x: Array, work: BlockedData) -> tuple[Array, Array]:
        def value(x: Array) -> Array:
            joint = self.integrand(x, work)
            normal = NormalAtMode.of(joint, joint.find_mode(True), True)
            return jnp.sum(normal.laplace()) + self._offset(
                joint.pattern, normal.mode, normal.factored
            )

        return jax.value_and_grad(value)(x)

    def _in_turn(self, x: Array) -> int:
        """As in `along_axes`. Many directions go in blocks, which share each pass over X."""
        rows, tail = len(self.layout.row_mask), self.pattern.footprint
        if len(x) > 2 * _MANY:
            lanes = max(_AT_ONCE_UP_TO // (rows * sum(self.pattern.widths) ** 2 + tail), 1)
            return lanes * (lanes < len(x))
        return (rows + tail) * len(x) > _AT_ONCE_UP_TO

    def expand(self, x: Array, work: BlockedData, kinds: tuple[str, ...]) -> Expansion:
        return plain_expansion(partial(self.terms, work=work), x, kinds, self._in_turn(x))

    def expand_for_step(
        self, x: Array, work: BlockedData, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        rule, joint_at, in_turn = self.rule, partial(self.integrand, work=work), self._in_turn(x)
        if rule is not None and rule.kind == "mixture":
            return x, plain_expansion(lambda x: rule.integral(joint_at(x), True), x, kinds, in_turn)
        if rule is not None:

            def by_rule(x: Array, normal: NormalAtMode) -> Array:
                return integration.integral(normal, rule.log_weights(joint_at(x), normal))

            end = search(joint_at(x).guide, True)
            return x, expansion(by_rule, lambda x: joint_at(x).guide, x, end, in_turn)
        first = joint_at(x)
        pattern, end = first.pattern, first.find_mode(True)
        if self._coefficients:
            x = x.at[: self._coefficients].add(end.u[-1][0])
            end = end._replace(u=(*end.u[:-1], jnp.zeros_like(end.u[-1])))

        def integral(x: Array, normal: NormalAtMode) -> Array:
            fixed = lax.stop_gradient(normal.factored)
            return jnp.sum(normal.laplace()) + self._offset(pattern, normal.mode, fixed)

        result = expansion(integral, joint_at, x, end, in_turn)
        return x, result._replace(byproducts={"mode": self.at_mode(x, joint_at(x), end.point)})

    def at_mode(self, x: Array, joint: JointDensity, u: Vector) -> Mode:
        """The `Mode` record for the mode `u` of the `joint` density at `x`."""
        roots = [constraint.root_at(x[part]) for constraint, part in self.varcomps]
        weights = list(map(level_weights, joint.tails, u)) if self.heavy else None
        second = joint.row_derivatives(u, sorted({0, *joint.active}))[2]
        return Mode(list(u[: len(roots)]), roots, weights, second)

    def conditional_mode(self, work: BlockedData, x: Array) -> Mode:
        joint = self.joint(x, work)
        return self.at_mode(x, joint, joint.find_mode(False).u)

    def latent_values(self, x: Array, work: BlockedData) -> Latent:
        """Its layout must be tight, and it must not be restricted."""
        joint = self.joint(x, work)

        def effects(u: Vector) -> dict[str, Array]:
            each = zip(self.factors, self.varcomps, self.layout.roots, u, strict=True)
            return {
                name: (z.T if among is None else among @ z.T) @ (g.basis @ g.root_at(x[part])).T
                for name, (g, part), among, z in each
            }

        start = search(joint.guide, True, strict=False).u if joint.guide.guided else None
        return Latent(joint, start, effects)

    def level_precisions(self, x: Array, data: Any) -> list[Array]:
        joint = self.integrand(x, self.prepare(data))
        tilts = [jnp.zeros(levels) for _, levels in joint.pattern.shapes]
        return list(jax.grad(lambda tilts: self.rule.integral(joint, True, tilts))(tilts))

    # Guidance for the search

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status != Status.STALLED or self.rule is not None:
            return None
        return (
            "No step raises the likelihood, but this is not a maximum. Laplace's approximation "
            "jumps where the random effects have several modes, as under a t, and loses digits "
            "where the means span very many orders of magnitude. Look for extreme rows, or try "
            "integrate=hj.Quadrature() or hj.Importance()."
        )

    def starts(self, work: BlockedData) -> Starts:
        start = generalised_mixed_start(self, work.blocks)
        return Starts(lambda _: start)

    def reach(self, work: BlockedData) -> Array:
        reach = self.regression.reach(work.blocks)
        for targets, (constraint, part) in zip(self.targets, self.varcomps, strict=True):
            if not isinstance(constraint, Semidefinite):  # its own constraints limit its steps
                continue
            links = [self.predictors[targets[row]].link for row in constraint.positions[0]]
            bounded = [link.unit_free or self.density.discrete for link in links]
            reach = reach.at[part].set(np.where(bounded, 2.0, np.inf))
        return reach

    def collapsed(self, x: Array, work: BlockedData, failed: Array) -> Array:
        return self.regression.collapsed(x, work.blocks, failed)

    def vanished(self, x: Array, work: BlockedData) -> Array | None:
        return self.regression.vanished(x, work.blocks)

    def separated(self, x: Array, work: BlockedData) -> Array | None:
        by_columns = self.regression.separated(x, work.blocks)
        if by_columns is None or self.density not in BINOMIAL.values():
            return by_columns
        return by_columns | self.unvarying(work).any()

    def unvarying(self, work: BlockedData) -> Array:
        layout, flags = self.layout, []
        row = {name: a.ravel()[: len(layout.row_mask)] for name, a in work.blocks.rows.items()}
        outcomes = jnp.stack([row["y"], row.get("trials", 1.0) - row["y"]]) * row["used"]
        for j, (constraint, part) in enumerate(self.varcomps):
            codes, design = layout.codes[j], work.designs[j]
            if codes is None or len(codes) > 1:
                flags.append(jnp.asarray(False))
                continue
            counts = add_up(outcomes, codes[0], layout.levels[j])
            pure = ~jnp.any(counts.min(axis=0) > 0) & jnp.all(counts.max(axis=1) > 0)
            if layout.roots[j] is None:
                level = jnp.all((design[0] == design[0, 0]) | ~row["used"])
            else:  # related levels can say something of a variance with one trial each
                first = design.reshape(-1, constraint.order, len(layout.row_mask))[:, 0]
                size = jnp.sum(first**2, axis=0) / jnp.sum(layout.roots[j] ** 2, axis=1)[codes[0]]
                level = jnp.all(jnp.isclose(size, size[0]) | ~row["used"])
                level &= counts.sum() >= 2 * jnp.sum(counts.sum(axis=0) > 0)
            flags.append(pure & (counts.max() > 1) & level & ~self.space.held[part.start])
        return jnp.stack(flags)


Kind = TypeVar("Kind", bound=GeneralisedMixed)


def recast(kind: type[Kind], model: GeneralisedMixed, **changes: Any) -> Kind:
    """`model` as an objective of another `kind`."""
    return kind(**{f.name: getattr(model, f.name) for f in fields(model)} | changes)

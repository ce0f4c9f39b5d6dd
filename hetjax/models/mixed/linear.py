"""The linear mixed model, by ML or by REML with lme4's constant.

    y ~ N(X beta + offset, V),    V = Z G Z' + R,    r = y - offset - X beta
    l_ML   = -1/2 [ n log 2 pi + log|V| + r'V^-1 r ]
    l_REML = l_ML - 1/2 [ log|X'V^-1 X| - p log 2 pi ]

R has standard deviations sigma_i / sqrt(w_i), and may be correlated within series. As in
`gaussian_reml`, beta stays a parameter under REML, and maximising over it leaves the restricted
likelihood. A smooth's penalised coefficient is one more row, in which it is observed to be zero
with its prior variance; it is integrated out under ML too.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked import crossproducts
from hetjax.engine.blocked.by_level import MOST_EFFECTS, ByLevel
from hetjax.engine.blocked.crossproducts import Sums
from hetjax.engine.blocked.eliminate import eliminate, remainder_width
from hetjax.engine.capabilities import Degeneracy, Switching
from hetjax.engine.covariance.correlation import along_tangent
from hetjax.engine.derivatives import gaussian
from hetjax.engine.linalg.symmetric import free_inverse, logdet, restrict
from hetjax.engine.objective import Expansion, Starts
from hetjax.engine.parameters import penalties
from hetjax.engine.runtime.compiled import size_of
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.runtime.padding import SMALL_UP_TO, WIDEST
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.runtime.pytree import static
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.interfaces.layout import Layout, Structure
from hetjax.interfaces.linear import LinearGaussian, WeightedData
from hetjax.interfaces.random_effects import in_basis, normals
from hetjax.models.mixed import sufficient
from hetjax.models.mixed.linear_starts import moment_starts

_AT_ONCE_UP_TO = 4_000_000
_NEWTON_UP_TO, _SPARSE_NEWTON_UP_TO = 300, 20_000_000
_KERNEL_FROM = 5000
_MANY = 15
_LOST, _FADING = Tolerance(1e-12, 1e-7), Tolerance(1e-8, 1e-5)
"""A residual variance this small beside that of the response is lost in rounding error; or, if
the search failed, was on its way there."""


_GRID_UP_TO = 2048
"""The most cells of a `Grid`, or effects of one level, times columns of X."""


def _moved(x: Array, step: Array, straight: Any, function: Any) -> Any:
    """`function` at `x + step`; or, if `straight`, that far along its tangent."""
    if straight is False:
        return function(x + step)
    tangent = jax.tree.map(jnp.add, *jax.jvp(function, (x,), (step,)))
    if straight is True:
        return tangent
    return jax.tree.map(partial(jnp.where, straight), tangent, function(x + step))


class LinearMixed(LinearGaussian, Switching, Degeneracy):
    """The log-likelihood of a linear mixed model, restricted or not.

    Attributes:
        skipping: Whether it has series, and weights that could take rows out of them.
    """

    skipping: bool = static()

    informations = ("expected", "observed", "average", "exact_average")

    # The model

    def reduce(
        self,
        x: Array,
        step: Array,
        work: WeightedData,
        straight: Any,
        nudge: Any = None,
        extra: Any = None,
    ) -> tuple[Array, Array]:
        moved = partial(_moved, x, step, straight)
        return self._with_priors(moved, *self._reduce_rows(x, step, work, straight, nudge, extra))

    def _with_priors(self, moved: Any, determinant: Any, gram: Array) -> tuple[Any, Array]:
        """log|V| and W'V^-1 W, with the rows for any smooths."""
        if not penalties.has_smooths(self.space):
            return determinant, gram
        at = np.flatnonzero(penalties.penalised(self.space))
        variances = moved(lambda x: 1 / penalties.precisions(self.space, x)[at])
        added = jnp.sum(np.eye(len(gram))[at] / variances[:, None], axis=0)
        return determinant + jnp.sum(jnp.log(2 * np.pi * variances)), gram + jnp.diag(added)

    def _reduce_rows(
        self, x: Array, step: Array, work: WeightedData, straight: Any, nudge: Any, extra: Any
    ) -> tuple[Array, Array]:
        moved = partial(_moved, x, step, straight)
        plan, covariances = self.layout.plan, moved(self.covariances)
        if nudge is not None:
            covariances = jax.tree.map(jnp.add, covariances, nudge)
        if self.layout.whitening is not None:
            residual, sums = self._correlated_sums(x, step, work, straight)
        else:
            variance = moved(lambda x: self.variance(x, work))
            if work.sums is not None:
                sums = work.sums
                if extra is not None:
                    sums = jax.tree.map(lambda cross, more: cross + variance * more, sums, extra)
                effects, gram = eliminate(plan, sums, [g / variance for g in covariances])
                return jnp.sum(work.row_mask) * jnp.log(variance) + effects, gram / variance
            residual, sums = work.row_mask @ jnp.log(variance), self.cross(work.rows, 1 / variance)
        sums = sums if extra is None else jax.tree.map(jnp.add, sums, extra)
        effects, gram = eliminate(plan, sums, covariances)
        return residual + effects, gram

    def _correlated_sums(
        self, x: Array, step: Array, work: WeightedData, straight: bool
    ) -> tuple[Array, Sums]:
        if not straight:
            errors = self.errors(x + step, work)
            return errors.logdet(work.row_mask), self.cross(jax.tree.map(errors.whiten, work.rows))
        residual, both = along_tangent(lambda x: self.errors(x, work), x, step, work.row_mask)
        present, tree = jax.tree.flatten(work.rows)
        ends = np.cumsum([len(part) for part in present])[:-1]
        whole = both(jnp.concatenate(present))
        left, right = (jax.tree.unflatten(tree, jnp.split(a, ends)) for a in whole)
        # The derivative of a quadratic is twice its bilinear form.
        return residual, jax.tree.map(lambda a: a / 2, jax.jvp(self.cross, (left,), (right,))[1])

    def parts(
        self, x: Array, step: Array, work: WeightedData, straight: Any, nudge: Any, best: Any
    ) -> gaussian.Parts:
        """The log-determinant and quadratic form. Coefficients marked `best` take GLS values."""
        return self._parts(x, step, work, best, *self.reduce(x, step, work, straight, nudge))

    def _expanded_parts(
        self, x: Array, step: Array, work: WeightedData, straight: Any, nudge: Any, best: Any
    ) -> gaussian.Parts:
        """The same to second order in the step, but for `precision`, which is to first."""
        moved, grid = partial(_moved, x, step, straight), work.grid
        variance: Any = 1.0
        usual: Any = 1.0
        if work.by_level is not None:  # V is sigma^2 times a matrix in the ratios G / sigma^2
            usual, variance = self.variance(x, work), moved(lambda x: self.variance(x, work))
            ratios, new = [g / usual for g in self.covariances(x)], moved(self.covariances)
            new = new if nudge is None else jax.tree.map(jnp.add, new, nudge)
            taylor = work.by_level.expansion(ratios)
            change = [g / variance - old for g, old in zip(new, ratios, strict=True)]
        else:
            assert grid is not None
            errors: Any = work.whitening

            def matrix(x: Array) -> Any:
                params = errors.arguments(self.space, x)
                return grid.matrix(errors.correlation, params, self.variance(x, work))

            taylor = grid.expansion(matrix(x), work.rows.dense)
            change = moved(matrix) - matrix(x)
        determinant, gram = taylor.first(change)
        determinant += jnp.sum(work.row_mask) * jnp.log(variance)
        both = self._with_priors(moved, determinant, gram / variance)
        parts, origin = self._parts(x, step, work, best, *both), jnp.zeros_like(x)

        def still(gram: Array) -> Any:
            both = self._with_priors(lambda function: function(x), 0.0, gram / usual)
            return self._parts(x, origin, work, best, *both)[:2]

        in_logdet, in_quadratic = jax.jacrev(still)(taylor.gram)
        return parts._replace(
            logdet=parts.logdet + taylor.second(change, in_logdet, True),
            quadratic=parts.quadratic + taylor.second(change, in_quadratic, False),
        )

    def _parts(
        self, x: Array, step: Array, work: WeightedData, best: Any, determinant: Any, gram: Array
    ) -> gaussian.Parts:
        whitening, part = self.space.leaf("coef")
        precision, location = gram[:-1, :-1], x[part]
        if best is not None:
            matrix, target = lax.stop_gradient((precision, gram[:-1, -1]))
            gap = target - jnp.sum(matrix * (location - work.centre)[None], axis=1)
            location += jnp.sum(free_inverse(matrix, best) * gap[None], axis=1)
        contrast = jnp.append(work.centre - location - step[part], 1.0)
        quadratic = jnp.sum(contrast[:, None] * gram * contrast[None, :])
        if self.integrated is not None:
            determinant += logdet(restrict(precision, self.integrated))
            determinant += 2 * whitening.log_volume(self.integrated)
            determinant -= 2 * HALF_LOG_2PI * jnp.sum(self.integrated)
        return gaussian.Parts(work.constant + determinant, quadratic, precision, location)

    def terms(self, x: Array, work: WeightedData, nudge: Any = None) -> Array:
        parts = self.parts(x, jnp.zeros_like(x), work, straight=False, nudge=nudge, best=None)
        return -(parts.logdet + parts.quadratic) / 2

    def loglik(self, params: Any, data: Any) -> Array:
        """Under REML this ignores `params["coef"]`."""
        model, x, work = self.at_params(params, data)
        if (
            self.integrated is not None
        ):  # the best coefficients move with the rest, so they are not constants
            part = self.space.leaf("coef")[1]
            kept = x[part] if penalties.has_smooths(self.space) else self.space.start[part]
            x = x.at[part].set(jnp.where(self.integrated, 0.0, kept))
            _, gram = model.reduce(x, jnp.zeros_like(x), work, False)
            gap = gram[:-1, -1] - gram[:-1, :-1] @ (x[part] - work.centre)
            x = x.at[part].add(free_inverse(gram[:-1, :-1], self.integrated) @ gap)
        return model.value(x, work)

    # Simulation, with new random effects

    def draw_noise(self, key: Array) -> tuple[Array, list[Array]]:
        """Standard normals for the rows, and for each factor with a row per level."""
        layout, keys = self.layout, jax.random.split(key, 1 + len(self.factors))
        sizes = zip(keys[1:], layout.levels, self.varcomps, strict=True)
        effects = [normals(key, levels, (g.order,)) for key, levels, (g, _) in sizes]
        return normals(keys[0], len(layout.row_mask)), effects

    def scaled_effects(self, params: Any, noises: list[Array]) -> list[Array]:
        """Each factor's effects, before any known covariance mixes its levels."""
        each = zip(self.factors, self.varcomps, noises, strict=True)
        return [noise @ g.root_of(params["varcomp"][name]).T for name, (g, _), noise in each]

    def response(self, params: Any, data: Any, noise: Array, effects: list[Array]) -> Array:
        """Each row's response, from standard normal `noise` and the `scaled_effects` effects."""
        layout, count, data = self.layout, len(data["X"]), self.layout.aligned(data)
        values = self.regression.row_arguments(params, data)
        sigma = jnp.exp(values["sigma"])
        if layout.whitening is None:
            y = values["mu"] + sigma * noise
        else:
            given = {name: params[name] for name in layout.whitening.names}
            y = values["mu"] + layout.whitening.at(given, sigma**2).colour(noise[None])[0]
        for j, (name, u) in enumerate(zip(self.factors, effects, strict=True)):
            u, design = layout.related(j, u, root=True), data[f"Z_{name}"]
            u = u if layout.roots[j] is None else layout.roots[j] @ u
            if layout.codes[j] is None:
                y += design @ u.ravel()
            else:
                y += jnp.sum(design * u[layout.codes[j].T].reshape(design.shape), axis=1)
        y = y if layout.order is None else jnp.zeros_like(y).at[layout.order].set(y)
        return y[:count]

    def simulate(self, key: Array, params: Any, data: Any) -> Array:
        noise, effects = self.draw_noise(key)
        return self.response(params, data, noise, self.scaled_effects(params, effects))

    # From data to work

    def for_batch(self, data: Any, varying: Collection[str]) -> Self:
        structure = (self.with_any_scale() if "X_scale" in varying else self).layout.structure
        return replace(self, layout=Layout.of(structure, tight=True))

    def with_any_scale(self) -> Self:
        """This objective for data that replace the scale's design."""
        structure = self.layout.structure._replace(scale=None)
        return replace(self, layout=replace(self.layout, grid=None, structure=structure))

    def generic(self, data: Any) -> tuple[Self, np.ndarray]:
        """In the generic form, ML is REML with no coefficient integrated out."""
        model = self.regression
        widths = model.generic_widths(self.is_small(data) and not self.constant_scale)
        widths["coef"] = model.generic_widths(len(data["X"]) <= SMALL_UP_TO)["coef"]
        changes, places = self._generic_fields(widths)
        changes["skipping"] = self.skipping and not np.all(data["weights"])
        if self.integrated is None and widths["coef"] <= WIDEST:
            changes["integrated"] = np.zeros(widths["coef"], bool)
        if self.constant_scale and not self.is_dependent and sufficient.would_help(data):
            changes["layout"] = Layout.of(Structure(data["X"].shape[1] + 1))
        return replace(self, **changes), places

    def generic_data(self, generic: Any, data: Any) -> Any:
        if generic.layout.structure.rows == len(data["X"]):
            return super().generic_data(generic, data)
        few = sufficient.summarised(data, self.space.leaf("coef")[0])
        return self.regression.padded_designs(generic, few, len(generic.layout.row_mask))

    def prepare(self, data: Any) -> WeightedData:
        data, row_mask = self.layout.aligned(data), jnp.asarray(self.layout.row_mask, float)
        if "held_out" in data:
            row_mask *= ~data["held_out"]
        root, constant = row_mask, jnp.zeros(())
        if "weights" in data:
            row_mask *= data["weights"] != 0
            weights = jnp.where(row_mask > 0, data["weights"], 1.0)
            root, constant = row_mask * jnp.sqrt(weights), -jnp.sum(jnp.log(weights))
        if "stands for" in data:
            constant -= row_mask @ data["log weights"]
            row_mask *= data["stands for"]
        constant += 2 * HALF_LOG_2PI * jnp.sum(row_mask)

        whitening = self.space.leaf("coef")[0]
        fixed = (whitening.basis.T @ data["X"].T) * root[None]
        y = (data["y"] - data.get("offset", 0.0)) * root
        flat = self.unpenalised(whitening.estimable)
        centre = lax.stop_gradient(free_inverse(fixed @ fixed.T, flat) @ (fixed @ y))
        designs = tuple(
            in_basis(constraint.basis, data[f"Z_{name}"]) * root[None]
            for name, (constraint, _) in zip(self.factors, self.varcomps, strict=True)
        )
        others = jnp.concatenate([fixed, (y - centre @ fixed)[None]])
        rows = crossproducts.arrange(self.layout.plan, designs, others)

        scale = self.space.leaf("scale_coef")[0].basis.T @ data["X_scale"].T
        if self.constant_scale:  # replaced by one that is not constant, it must not pass unnoticed
            scale = jnp.where(jnp.all(scale == scale[:, :1]), scale[:, :1], jnp.nan)
        sums = self.cross(rows) if self.constant_scale and self.layout.whitening is None else None
        errors, grid = self.layout.whitening, self.layout.grid if self._on_grid else None
        if errors and (self.skipping or "held_out" in data):
            errors, grid = errors.skipping(row_mask > 0), grid and grid.skipping(row_mask > 0)
        own = designs, rows, centre, scale, sums, row_mask, root**2, constant
        known = (
            None
            if "variances" not in data
            else data["variances"] * jnp.where(row_mask > 0, root**2, 1.0)
        )
        pooled = self._by_level and ByLevel.of(designs, self.layout.codes, self._levels, others)
        return WeightedData(*own, errors, grid, known, pooled or None)

    # Derivatives

    @property
    def _on_grid(self) -> bool:
        grid, columns = self.layout.grid, self.space.leaf("coef")[1].stop
        return grid is not None and len(grid.time) * columns <= _GRID_UP_TO

    @property
    def _levels(self) -> list[int]:
        """Each factor's, with the plan's padding."""
        return [
            m.groups * m.copies for m in sorted(self.layout.plan.members, key=lambda m: m.index)
        ]

    @property
    def _by_level(self) -> bool:
        """Whether G has so many parameters that its derivatives are better taken `ByLevel`."""
        layout, orders = self.layout, [g.order for g, _ in self.varcomps]
        count = sum(part.stop - part.start for _, part in self.varcomps)
        if count < _MANY or not self.constant_scale or layout.whitening is not None:
            return False
        plain = all(c is not None and len(c) == 1 for c in layout.codes)
        plain &= all(root is None for root in layout.roots) and layout.plan.remainder is None
        few = len(orders) == 1 or np.dot(orders, self._levels) <= MOST_EFFECTS
        return bool(plain and few and max(orders) * self.space.leaf("coef")[1].stop <= _GRID_UP_TO)

    @property
    def expected_route(self) -> str:
        return "switched" if self.layout.whitening is None or self._on_grid else "exact"

    @property
    def _dense_order(self) -> int:
        plan, widths = self.layout.plan, [constraint.order for constraint, _ in self.varcomps]
        return remainder_width(plan, widths) + sum(m.copies * widths[m.index] for m in plan.dense)

    @property
    def footprint(self) -> int:
        large = self.layout.plan.remainder
        return self._dense_order**2 if large is None else int(large.footprint)

    def effort(self, data: Any) -> Effort:
        whitening = self.layout.whitening
        serial = whitening and whitening.steps > _KERNEL_FROM and self._dense_order < _NEWTON_UP_TO
        return "kernel" if serial else super().effort(data)

    @property
    def best_solver(self) -> str:
        """Average information needs no second derivative of a large determinant, but is one more
        program to compile."""
        if penalties.has_smooths(self.space):
            return "newton"
        if self.layout.is_dense:
            return (
                "average" if self._dense_order > _NEWTON_UP_TO and not self._by_level else "newton"
            )
        costly = self.footprint > _SPARSE_NEWTON_UP_TO and not self.layout.is_iterative
        return "average" if costly else "newton"

    def in_turn(self, work: WeightedData) -> bool:
        varying = work.sums or (work.rows, jax.eval_shape(self.cross, work.rows))
        large = self.footprint if self.layout.plan.remainder else 0
        return max(size_of(varying), large) * (self.space.size - len(work.centre)) > _AT_ONCE_UP_TO

    def _likelihood(self, x: Array, work: WeightedData, best: Any) -> gaussian.Likelihood:
        expanded = work.grid is not None or work.by_level is not None

        def path(step: Array, nudge: Any, straight: Any) -> gaussian.Parts:
            if expanded:
                return self._expanded_parts(x, step, work, straight, nudge, best)
            return self.parts(x, step, work, straight, nudge, best)

        return gaussian.Likelihood(
            path,
            lambda step: self.covariances(x + step),
            len(x),
            self.integrated,
            not expanded and self.in_turn(work),
        )

    def expand(self, x: Array, work: WeightedData, kinds: tuple[str, ...]) -> Expansion:
        return gaussian.expansion(self._likelihood(x, work, None), kinds, False)[1]

    def _profiled(self, x: Array, work: WeightedData, expand: Any) -> tuple[Array, Expansion]:
        """An expansion with the free coefficients at their GLS values for these variances."""
        part = self.space.leaf("coef")[1]
        location, expansion = expand(self._likelihood(x, work, ~jnp.asarray(self.space.held)[part]))
        return jnp.concatenate([location, x[part.stop :]]), expansion

    def expand_for_step(
        self, x: Array, work: WeightedData, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        return self._profiled(x, work, partial(gaussian.expansion, kinds=kinds, stepping=True))

    def switched(self, x: Array, work: WeightedData, expected: Array) -> tuple[Array, Expansion]:
        return self._profiled(x, work, partial(gaussian.switched, expected=expected))

    # Guidance for the search

    def starts(self, work: WeightedData) -> Starts:
        return moment_starts(self, work)

    def reach(self, work: WeightedData) -> Array:
        reach = jnp.asarray(super().reach(work))
        if self.link.unit_free:
            limit = 2 / jnp.max(jnp.abs(work.scale), axis=1)
            reach = reach.at[self.space.leaf("scale_coef")[1]].set(limit)
        return reach

    def units(self, x: Array, work: WeightedData) -> Array:
        curvature = jnp.diagonal(self.expand(x, work, ("expected",)).information["expected"])
        return jnp.where(curvature > 0, jnp.sqrt(jnp.sum(work.row_mask) / curvature), 1.0)

    @property
    def noisy(self) -> bool:
        """A known covariance can leave sigma at zero, and rounding error grows on the way."""
        known = any(root is not None for root in self.layout.roots) or any(self.layout.by_precision)
        return known and self.constant_scale and self.link.unit_free

    @property
    def _is_sigma(self) -> np.ndarray:
        return np.arange(self.space.size) == self.space.leaf("scale_coef")[1].start

    @property
    def open_ended(self) -> np.ndarray:
        return super().open_ended | (self._is_sigma & self.noisy)

    def vanished(self, x: Array, work: WeightedData) -> Array | None:
        """With as many effects as rows, as under a kinship matrix, sigma may be zero. So it may
        beside known variances."""
        if work.known is not None:
            scale = np.zeros(len(x), bool)
            scale[self.space.leaf("scale_coef")[1]] = True
            return jnp.any(self.variance(x, work) < (1 + 1e-5) * work.known) & scale
        if not self.constant_scale or not self.factors:
            return None
        spread = jnp.sum(work.rows.dense[-1] ** 2) / jnp.sum(work.row_mask)
        return self._is_sigma & (self.variance(x, work) < 1e-5 * spread)

    def collapsed(self, x: Array, work: WeightedData, failed: Array) -> Array:
        spread = jnp.sum(work.rows.dense[-1] ** 2) / jnp.sum(work.row_mask)
        size = spread + 1e-16 * jnp.sum(work.centre**2) * jnp.mean(work.weight)
        return jnp.min(self.variance(x, work)) <= jnp.where(failed, _FADING(), _LOST()) * size

"""The random effects of a `Multilevel` fit: their mode, and the normal approximation there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hetjax.errors import InputError
from hetjax.inference.linear.covariance import Effects
from hetjax.inference.linear.equations import Equations
from hetjax.inference.problem import Fitted
from hetjax.models.multilevel import Multilevel
from hetjax.models.multilevel_rules import level_weights


def _at_mode(model: Multilevel, x: Array, data: Any) -> tuple[Any, ...]:
    joint = model.joint(x, model.prepare(data))
    peak = joint.peak(False)
    roots = [constraint.root_at(x[part]) for constraint, part in model.varcomps]
    weights = list(map(level_weights, joint.tails, peak.u)) if model.heavy else None
    second = joint.row_derivatives(peak.u, sorted({0, *joint.active}))[2]
    return peak.u, roots, second, weights


def _precisions(model: Multilevel, x: Array, data: Any) -> list[Array]:
    joint, rule = model.joint(x, model.prepare(data)), model.rule
    assert rule is not None
    tilts = [jnp.zeros(levels) for _, levels in model.pattern.shapes]
    return list(jax.grad(lambda tilts: rule.integral(joint, True, tilts))(tilts))


class Working:
    """The linear model whose curvature the fit has at its mode, as `Equations` takes it. A t
    level counts as a normal one, with its expected precision there.

    Attributes:
        modes: By factor, with a row per level.
        weights: Those precisions; None for normal effects.
        targets: The predictor that each column of Z enters.
    """

    floor = 1e-9

    def __init__(self, fitted: Fitted) -> None:
        fitted.require_maximum("This")
        model: Any = fitted.problem.objective
        data, structure = fitted.problem.data, model.layout.structure
        u, roots, second, self.weights = fitted.problem.run(_at_mode, fitted.optimum.x)
        self._second = {pair: values[: structure.rows] for pair, values in second.items()}
        whitening, part = model.space.leaf("coef")
        self.structure, self.basis = structure, whitening.basis[:, ~model.space.held[part]]
        self.X = data["X"] @ self.basis

        self.effects: list[Effects] = []
        self.modes: list[np.ndarray] = []
        designs, targets, at = [], [], 0
        for j, (factor, among) in enumerate(zip(structure.factors, structure.roots, strict=True)):
            basis, inner = model.varcomps[j][0].basis, u[j].T[: factor.levels] @ roots[j].T
            self.modes.append((inner if among is None else among @ inner) @ basis.T)
            if self.weights is not None:
                self.weights[j] = self.weights[j][: factor.levels]
                among = sparse.diags_array(self.weights[j] ** -0.5)
            columns = slice(at, at + factor.levels * factor.width)
            self.effects.append(Effects(factor, basis, roots[j], among, columns))
            designs.append(self.effects[-1].design(data[f"Z_{factor.name}"], factor.codes))
            targets.append(np.tile(model.targets[j], factor.levels))
            at = columns.stop
        self.Z = self.mean = sparse.hstack(designs, "csr")
        self.targets = np.concatenate(targets)

    @classmethod
    def of(cls, fitted: Fitted) -> "Working":
        """That of a fit, made once."""
        if cls not in fitted.memo:
            fitted.memo[cls] = cls(fitted)
        return fitted.memo[cls]

    def gram(self, design: Any) -> Any:
        """Minus the Hessian of the rows' log-density, for the design [Z X]."""
        targets = np.pad(self.targets, (0, self.X.shape[1]))
        parts = {j: design.multiply(targets == j).tocsr() for j, _ in self._second}
        total = sparse.csr_array((len(targets),) * 2)
        for (j, k), second in self._second.items():
            block = parts[j].T @ sparse.diags_array(-second) @ parts[k]
            total += block if j == k else block + block.T
        return total.tocsr()


def equations(fitted: Fitted) -> Equations:
    """Those of the `Working` model, made once."""
    if Equations not in fitted.memo:
        try:
            fitted.memo[Equations] = Equations(Working.of(fitted))  # type: ignore[arg-type]
        except np.linalg.LinAlgError:
            raise InputError(
                "The joint density of the coefficients and the random effects is not concave at "
                "the estimates, so the effects have no normal approximation."
            ) from None
    return fitted.memo[Equations]


def precisions(fitted: Fitted) -> list[np.ndarray]:
    """By factor, each level's expected precision given the data, under the fit's own rule."""
    model: Any = fitted.problem.objective
    fitted.require_maximum("An outlier weight")
    if not model.heavy:
        return [np.ones(factor.levels) for factor in model.layout.structure.factors]
    if model.rule is None:
        return list(Working.of(fitted).weights)
    if _precisions not in fitted.memo:
        fitted.memo[_precisions] = fitted.problem.run(_precisions, fitted.optimum.x)
    return list(fitted.memo[_precisions])

"""Conditional modes of a GLMM's random effects, and the normal approximation there."""

from typing import Any

import numpy as np
from scipy import sparse

from hetjax.engine.capabilities import Staged
from hetjax.errors import InputError
from hetjax.inference.effects.covariance import MixedDesign
from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.problem import Fitted
from hetjax.interfaces.latent_effects import Mode


def _mode(fitted: Fitted) -> Mode:
    """The conditional mode. Under Laplace's method it comes from the solver's own program."""
    problem, x = fitted.problem, fitted.optimum.x
    model: Any = problem.objective
    generic, mode = problem.generic(), None
    if model.rule is None and not isinstance(model, Staged):
        mode = generic.expand(x, "observed").byproducts.get("mode")
    mode = mode or generic.evaluator().run(type(model).conditional_mode, generic.spread(x))
    *lists, second = mode
    back = np.argsort(model.generic_order)
    effects, roots, weights = (by_factor and [by_factor[j] for j in back] for by_factor in lists)
    return Mode(effects, roots, weights, second)


class Working(MixedDesign):
    """The linear model whose curvature the fit has at its mode, as `MixedModelEquations` takes it.
    A t level counts as a normal one, with its expected precision there.

    Attributes:
        modes: By factor, with a row per level.
        weights: Those precisions; None for normal effects.
        targets: The predictor that each column of Z enters.
    """

    floor = 1e-9

    def __init__(self, fitted: Fitted) -> None:
        fitted.require_maximum("This")
        model: Any = fitted.problem.objective
        structure, (u, roots, self.weights, second) = model.layout.structure, _mode(fitted)
        self._second = {pair: values[: structure.rows] for pair, values in second.items()}
        self.modes: list[np.ndarray] = []
        level_roots, targets = list(structure.roots), []
        for j, (factor, among) in enumerate(zip(structure.factors, structure.roots, strict=True)):
            basis, inner = model.varcomps[j][0].basis, u[j].T[: factor.levels] @ roots[j].T
            self.modes.append((inner if among is None else among @ inner) @ basis.T)
            if self.weights is not None:
                self.weights[j] = self.weights[j][: factor.levels]
                level_roots[j] = sparse.diags_array(self.weights[j] ** -0.5)
            targets.append(np.tile(model.targets[j], factor.levels))
        self.targets = np.concatenate(targets)
        super().__init__(model, fitted, roots, level_roots)

    @classmethod
    def of(cls, fitted: Fitted) -> "Working":
        """A fit's working linear model, cached."""
        return fitted.once(cls, lambda: cls(fitted))

    def gram(self, design: Any) -> Any:
        """Minus the Hessian of the rows' log-density, for the design [Z X]."""
        targets = np.pad(self.targets, (0, self.X.shape[1]))
        parts = {j: design.multiply(targets == j).tocsr() for j, _ in self._second}
        total = sparse.csr_array((len(targets),) * 2)
        for (j, k), second in self._second.items():
            block = parts[j].T @ sparse.diags_array(-second) @ parts[k]
            total += block if j == k else block + block.T
        return total.tocsr()


def equations(fitted: Fitted) -> MixedModelEquations:
    """The mixed model equations of the `Working` model, cached."""
    if MixedModelEquations not in fitted.memo:
        try:
            fitted.memo[MixedModelEquations] = MixedModelEquations(Working.of(fitted))  # type: ignore[arg-type]
        except np.linalg.LinAlgError:
            raise InputError(
                "The joint density of the coefficients and the random effects is not concave at "
                "the estimates, so the effects have no normal approximation."
            ) from None
    return fitted.memo[MixedModelEquations]


def location_variances(fitted: Fitted) -> np.ndarray:
    """The variance of the error in each row's fitted location."""
    working, known = Working.of(fitted), equations(fitted)
    return known.variances(known.rows(working.Z.multiply(working.targets == 0), working.X))


def drawn_errors(fitted: Fitted, rng: np.random.Generator) -> np.ndarray:
    """How far a draw of the effects given the data, from the normal approximation, moves each
    row's predictors from those at the mode."""
    model: Any = fitted.problem.objective
    working, errors = Working.of(fitted), equations(fitted).drawn_errors(rng)
    for effects in working.effects:
        errors[effects.columns] *= effects.factor.name not in model.layout.structure.errors
    into = working.targets[:, None] == np.arange(len(model.predictors))
    return np.asarray(working.Z @ (errors[:, None] * into))


def precisions(fitted: Fitted) -> list[np.ndarray]:
    """By factor, each level's expected precision given the data, under the fit's own rule."""
    model: Any = fitted.problem.objective
    fitted.require_maximum("An outlier weight")
    if not model.heavy:
        return [np.ones(factor.levels) for factor in model.layout.structure.factors]
    if model.rule is None:
        return list(Working.of(fitted).weights)
    return list(
        fitted.once(
            precisions, lambda: fitted.problem.run(type(model).level_precisions, fitted.optimum.x)
        )
    )

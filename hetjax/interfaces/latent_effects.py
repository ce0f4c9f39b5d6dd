"""The interface of generalised mixed models, whose random effects are integrated numerically."""

from abc import abstractmethod
from typing import Any, NamedTuple

from jax import Array

from hetjax.engine.runtime.pytree import static
from hetjax.families.density import Density
from hetjax.interfaces.random_effects import RandomEffects
from hetjax.interfaces.rows import Predictor


class Mode(NamedTuple):
    """The standardised effects at their mode. All but the last are lists by factor.

    Attributes:
        roots: Square roots of the covariances, in the solver's basis.
        weights: Each level's expected precision; None for normal effects.
        second: The second derivatives of each row's log-density.
    """

    effects: list[Array]
    roots: list[Any]
    weights: Any
    second: Any


class LatentEffects(RandomEffects):
    """Any family, with normal or t effects in any of its predictors.

    Attributes:
        targets: For each factor, the predictor that each of its effects enters.
        heavy: Whether the effects are t.
        held_tails: Whether every nu of theirs is held, so that it needs no derivatives.
        rule: How they are integrated out; None for Laplace's method.
    """

    density: Density = static()
    predictors: tuple[Predictor, ...] = static()
    targets: tuple[tuple[int, ...], ...] = static()
    heavy: bool = static()
    held_tails: bool = static()
    rule: Any = None

    def predictors_of(self, j: int) -> tuple[int, ...]:
        return self.targets[j]

    @property
    def tail_places(self) -> list[int]:
        """Where each factor's 1 / nu lies in `x`."""
        return [self.space.leaf("effects_nu", name)[1].start for name in self.factors * self.heavy]

    @abstractmethod
    def conditional_mode(self, work: Any, x: Array) -> Mode:
        """The mode of the effects given the data."""

    @abstractmethod
    def level_precisions(self, x: Array, data: Any) -> list[Array]:
        """By factor, each level's expected precision given the data, under a `rule`."""

    @abstractmethod
    def unvarying(self, work: Any) -> Array:
        """For each factor, whether it has a free intercept, and every level has only successes or
        only failures. The likelihood then rises with its variance for ever, though an
        approximation to it may not."""

"""The record that describes a family to the models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.constraints import Constraint, Reciprocal
from hetjax.families.links import Link

Values = Mapping[str, Array]
"""A density's arguments by name: "sigma" holds log sigma, and a `reciprocal` parameter one
over its value. Any extra data columns are there too."""


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family.

    Attributes:
        name: "sigma" marks the scale, which takes the scale formula, its link and the weights.
        link: Its link when it has a formula.
        start: Its natural value at the start of a fit, where the data suggest none.
        reciprocal: Whether infinity is one of its values, so that the density takes 1 / value.
    """

    name: str
    link: Link
    start: float | None = None
    reciprocal: bool = False

    @property
    def constraint(self) -> Constraint:
        """Its range when it is one number for all rows."""
        return Reciprocal() if self.reciprocal else self.link.range

    def argument(self, value: Any) -> Array:
        """What the density takes for a natural value."""
        if self.name == "sigma":
            return jnp.log(value)
        return jnp.asarray(1 / value if self.reciprocal else value)

    def natural(self, argument: Array) -> Array:
        """The natural value of what the density takes."""
        if self.name == "sigma":
            return jnp.exp(argument)
        return 1 / argument if self.reciprocal else argument


@dataclass(frozen=True, eq=False)
class Density:
    """A row density. Compiled code is cached by the identity of this record.

    Attributes:
        name: For summaries.
        parameters: The first takes the main formula and the offset.
        logpdf: `logpdf(y, values)` for one row, with all constants.
        sample: `sample(key, values)` for one row.
        nodes: `nodes(values)` gives responses and weights that integrate smooth functions
            against one row's density.
        columns: Data columns that the density reads besides the response.
        symmetric_location_scale: Whether y is mu plus sigma times a symmetric variate.
        mixing: For a scale mixture of normals, `mixing(values)` gives precisions and their
            probabilities, on the host, along a new first axis.
        outlier_weight: For the same, `outlier_weight(y, values)` is a row's expected precision.
        built_in: Whether the package defines it, and not a user.
    """

    name: str
    parameters: tuple[Parameter, ...]
    logpdf: Callable[[Array, Values], Array]
    sample: Callable[[Array, Values], Array] | None = None
    nodes: Callable[[Values], tuple[Any, Any]] | None = None
    columns: tuple[str, ...] = ()
    symmetric_location_scale: bool = False
    mixing: Callable[[Mapping[str, np.ndarray]], tuple[np.ndarray, np.ndarray]] | None = None
    outlier_weight: Callable[[Array, Values], Array] | None = None
    built_in: bool = False

    def __repr__(self) -> str:
        # The disk cache takes an address as the mark of code that is not the package's own.
        return f"<{self.name} density>" if self.built_in else f"<density at {id(self):#x}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(parameter.name for parameter in self.parameters)

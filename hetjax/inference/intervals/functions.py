"""A user's function of the parameters: its values by name, and their errors by the delta method."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.user_functions import call_user
from hetjax.errors import InputError, listing
from hetjax.inference.problem import Fitted


def named_arrays(result: Any, name: str = "") -> dict[str, Array]:
    """The arrays that a user's function returned, by path, in the order written."""
    if isinstance(result, Mapping):
        paths = {f"{name}.{key}" if name else str(key): each for key, each in result.items()}
        return {k: a for path, each in paths.items() for k, a in named_arrays(each, path).items()}
    try:
        return {name or "value": jnp.asarray(result, float)}
    except (TypeError, ValueError):
        raise InputError(
            'The function must return numbers, as in {"ratio": a / b}; got '
            f"{type(result).__name__}{f' for {name!r}' * bool(name)}."
        ) from None


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """A label for each entry of an array."""
    if np.prod(shape) == 1:
        return [name]
    return [f"{name}[{','.join(map(str, place))}]" for place in np.ndindex(shape)]


@dataclass(frozen=True, eq=False)
class Function:
    """Compiled code is cached by the identity of this record, so it sees what `given` now reads."""

    given: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.given):
            raise InputError('Pass a function such as lambda p: {"ratio": p["a"] / p["b"]}.')

    def arrays(self, space: Space, values: Any) -> dict[str, Array]:
        params = space.unflatten(jnp.asarray(values))
        try:
            arrays = named_arrays(call_user("derived", self.given, params))
        except KeyError as error:
            raise InputError(
                f"The function asks for {error}. It is given `fit.params`, whose entries are "
                f"{listing(params)}; a coefficient is a position in one of those."
            ) from error
        if not arrays:
            raise InputError("The function returns nothing.")
        return arrays

    def flat(self, space: Space, values: Any) -> Array:
        """Its numbers as one vector, from flat natural values."""
        return jnp.concatenate([array.ravel() for array in self.arrays(space, values).values()])

    def labels(self, space: Space) -> list[str]:
        result: list[str] = []

        def read(values: Array) -> None:
            result.extend(
                k for name, a in self.arrays(space, values).items() for k in labels(name, a.shape)
            )

        with jax.enable_x64(True):
            jax.eval_shape(read, np.zeros(space.size))
        return result

    def of(self, space: Space, values: Any, slopes: bool = False) -> Any:
        """`flat`, or its Jacobian, for values with any leading axes."""
        one = functools.partial(self.flat, space)
        with jax.enable_x64(True):
            each = jax.jit(jax.vmap(jax.jacrev(one) if slopes else one))
            result = each(values.reshape(-1, space.size))
        result = np.asarray(result) if namespace(values) is np else result
        return result.reshape(values.shape[:-1] + result.shape[1:])


class Delta(NamedTuple):
    """A function's values, their standard errors, and which flat values each one reads."""

    estimate: Any
    se: Any
    reads: Any


@np.errstate(all="ignore")
def delta(fitted: Fitted, function: Function) -> Delta:
    """For a single fit, a traced one or a batch. A value that reads a parameter on a boundary has
    no standard error."""
    fitted.require_covariance("The delta method")
    space, optimum, xp = fitted.problem.space, fitted.optimum, namespace(fitted.optimum.values)
    known = space.held & xp.isnan(optimum.se)
    slopes = xp.where(known[..., None, :], 0.0, function.of(space, optimum.values, slopes=True))
    variance = ((slopes @ xp.nan_to_num(optimum.vcov)) * slopes).sum(axis=-1)
    lacking = ((slopes != 0) & xp.isnan(optimum.se)[..., None, :]).any(axis=-1)
    estimate = function.of(space, optimum.values)
    se = xp.where(lacking | xp.isnan(estimate), np.nan, xp.sqrt(xp.maximum(variance, 0.0)))
    return Delta(estimate, se, slopes != 0)


class Entry(NamedTuple):
    """One of a function's values, in the form of a `Quantity` that bootstrap intervals take.

    Attributes:
        at: The last flat value that it reads.
        every: All the function's values, from flat values along the last axis.
    """

    path: str
    at: int
    position: int
    every: Callable[[np.ndarray], np.ndarray]

    def of(self, values: np.ndarray) -> np.ndarray:
        return self.every(values)[..., self.position]


def entries(fitted: Fitted, function: Function, reads: np.ndarray) -> list[Entry]:
    space, known = fitted.problem.space, dict[bytes, np.ndarray]()

    def every(values: np.ndarray) -> np.ndarray:
        if (key := values.tobytes()) not in known:
            known[key] = function.of(space, values)
        return known[key]

    pairs = enumerate(zip(function.labels(space), reads, strict=True))
    return [Entry(path, np.flatnonzero(own).max(initial=0), j, every) for j, (path, own) in pairs]

"""Calling a user's function, with plain errors where JAX cannot trace it."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax

from hetjax.engine.runtime.internals import is_tracer
from hetjax.errors import InputError, warn

_inside = ContextVar("inside a supplied function", default=False)


def call_user(role: str, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    """The result of `function`, or an `InputError` that explains why it cannot be traced."""
    token = _inside.set(True)
    try:
        return function(*args, **named)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"Your {role} function is compiled, but it needs concrete numbers. Write it with "
            "jax.numpy and jax.scipy, not NumPy, SciPy or math, and branch or select by jnp.where. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error
    finally:
        _inside.reset(token)


def warn_if_estimated(value: Any, message: str) -> None:
    """Warn if `value` depends on the parameters of a supplied function that is being fitted. That
    shows when the function is differentiated."""
    if not _inside.get():
        return

    def rule(primals: Any, tangents: Any) -> Any:
        warn(message)
        return primals[0], tangents[0]

    watched = jax.custom_jvp(lambda leaves: leaves)
    watched.defjvp(rule)
    watched([leaf for leaf in jax.tree.leaves(value) if is_tracer(leaf)])

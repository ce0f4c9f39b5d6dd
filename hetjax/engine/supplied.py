"""Calling a function that a user supplied."""

from collections.abc import Callable
from typing import Any

import jax

from hetjax.errors import InputError


def called(role: str, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    """Its result, or a plain explanation if it cannot be traced."""
    try:
        return function(*args, **named)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"Your {role} function is compiled, but it needs concrete numbers. Write it with "
            "jax.numpy and jax.scipy, not NumPy, SciPy or math, and branch or select by jnp.where. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error

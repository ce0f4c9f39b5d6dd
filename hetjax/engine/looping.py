"""Loops for batches: a `while` whose counter all members share, and a map by blocks.

Under `vmap`, `lax.while_loop` makes every part of its state differ by member, and masks every
update. With one condition for the batch, work that depends on the counter alone is done once.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

State = TypeVar("State")


@custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _any_member(jnp.any(flag)), False


def while_any(
    wanted: Callable[[Array, State], Array], body: Callable[[Array, State], State], state: State
) -> State:
    """Repeat `body(count, state)` while `wanted(count, state)` for any member of a batch.

    `body` must therefore leave alone a state for which it is not wanted.
    """
    return lax.while_loop(
        lambda carry: _any_member(wanted(*carry)),
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.asarray(0), state),
    )[1]


def in_blocks(function: Callable[[Array], Any], index: Array, size: int) -> Any:
    """`function` of each of `index`, `size` at a time. The last block is filled up with repeats,
    since a shorter one would be compiled apart."""
    blocks = -(-len(index) // size)
    filled = index[np.arange(blocks * size) % len(index)].reshape(blocks, size)
    return jax.tree.map(
        lambda leaf: leaf.reshape(blocks * size, *leaf.shape[2:])[: len(index)],
        lax.map(jax.vmap(function), filled),
    )

"""Control flow that is stated once, and either traced by JAX or run in Python on NumPy arrays.

Each function here does the second if it is given NumPy arrays. A single fit is driven that way,
around its compiled objective, and a batch or a pure function is traced whole.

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

_ON_HOST = (np.ndarray, np.generic, int, float)


def namespace(*arrays: Any) -> Any:
    """NumPy if all the arrays are NumPy's, and otherwise its JAX counterpart."""
    for array in arrays:
        if not isinstance(array, _ON_HOST):
            return jnp
    return np


def _is_on_host(tree: Any) -> bool:
    return all(isinstance(leaf, _ON_HOST) for leaf in jax.tree.leaves(tree))


def select(flag: Any, yes: Any, no: Any) -> Any:
    """`yes` or `no`, by one flag. They are numbers, arrays, or tuples of them."""
    if not isinstance(flag, _ON_HOST):
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)
    chosen = yes if flag else no
    return np.asarray(chosen)[()] if isinstance(chosen, int | float) else chosen


def constant(tree: Any) -> Any:
    """`lax.stop_gradient`, which leaves NumPy arrays alone."""
    return tree if _is_on_host(tree) else lax.stop_gradient(tree)


def unless_skipped(needed: Any, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()`, whose result only matters if it is `needed`. The host can spare the work."""
    return otherwise if isinstance(needed, _ON_HOST) and not needed else function()


@custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _any_member(jnp.any(flag)), False


def while_any(
    wanted: Callable[[Any, State], Any], body: Callable[[Any, State], State], state: State
) -> State:
    """Repeat `body(count, state)` while `wanted(count, state)` for any member of a batch.

    `body` must therefore leave alone a state for which it is not wanted.
    """
    if _is_on_host(state):
        count = np.int64(0)
        while wanted(count, state):
            state, count = body(count, state), count + 1
        return state
    return lax.while_loop(
        lambda carry: _any_member(wanted(*carry)),
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.asarray(0), state),
    )[1]


def while_loop(wanted: Callable[[State], Any], body: Callable[[State], State], state: Any) -> Any:
    """`lax.while_loop`, or a Python loop on NumPy arrays."""
    if not _is_on_host(state):
        return lax.while_loop(wanted, body, state)
    while wanted(state):
        state = body(state)
    return state


def repeat(times: Any, body: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop` from zero, or a Python loop on NumPy arrays."""
    if not _is_on_host((times, state)):
        return lax.fori_loop(0, times, body, state)
    for count in np.arange(times):
        state = body(count, state)
    return state


def scan(body: Callable[[State, Any], tuple[State, Any]], state: State, entries: Any) -> Any:
    """The stacked results of `lax.scan` over the rows of one array."""
    if not _is_on_host((state, entries)):
        return lax.scan(body, state, entries)[1]
    results = []
    for entry in entries:
        state, result = body(state, entry)
        results.append(result)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def in_blocks(function: Callable[[Array], Any], index: Array, size: int) -> Any:
    """`function` of each of `index`, `size` at a time. The last block is filled up with repeats,
    since a shorter one would be compiled apart."""
    blocks = -(-len(index) // size)
    filled = index[np.arange(blocks * size) % len(index)].reshape(blocks, size)
    results = lax.map(jax.vmap(function), filled)
    return jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:])[: len(index)], results)


def stored(function: Callable[[], Any], numbers: Array) -> Any:
    """`function()`, kept in memory, where XLA would compute it again inside all that reads it. That
    takes a branch that it cannot foresee, which is on whether any of some `numbers` is one."""
    shapes = jax.eval_shape(function := jax.jit(function))

    def nothing() -> Any:
        return jax.tree.map(lambda each: jnp.full(each.shape, np.nan), shapes)

    return lax.cond(_any_member(~jnp.isnan(numbers).all()), function, nothing)

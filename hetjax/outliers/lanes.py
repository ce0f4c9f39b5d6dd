"""Running one function for many units or responses, in lanes and on all cores."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hetjax.engine.runtime.compiled import cost_of, expect, flattened, run
from hetjax.engine.runtime.compiler import Effort
from hetjax.engine.runtime.devices import Placement
from hetjax.engine.runtime.progress import progress_bar
from hetjax.engine.solvers.batch import chunks, thread_pool


def part(tree: Any, index: Any) -> Any:
    """Every leaf of a pytree at an `index`."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _over_lanes(model: Any, data: Any, each: Any, setting: Any, *, one: Callable[..., Any]) -> Any:
    """A single lane is spared `vmap`, which would double the time to compile."""
    if len(jax.tree.leaves(each)[0]) > 1:
        return jax.vmap(lambda lane: one(model, data, *lane, setting))(each)
    result = one(model, data, *part(each, 0), setting)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)


@dataclass
class Lanes:
    """`one(model, data, *own, setting)`, for many tasks with their own arguments.

    Attributes:
        size: How many tasks the CPU takes at once.
        most: How many tasks there may be. That sets an accelerator's lanes, so that all rounds of
            a search share one program.
    """

    one: Callable[..., Any]
    model: Any
    data: Any
    effort: Effort
    size: int
    most: int
    _ready: Any = None

    def expect(self, own: Callable[[np.ndarray], Any], setting: Any = None) -> None:
        """Start compiling for a later `run` on the CPU."""
        arguments = self.model, self.data, own(np.zeros(self.size, int)), setting
        expect(_over_lanes, *arguments, effort=self.effort, one=self.one)

    def _prepared(self, own: Callable[[np.ndarray], Any], setting: Any) -> tuple[int, Any]:
        """The number of lanes, and the program as a function of their own arguments."""
        first = self.model, self.data, own(np.zeros(1, int)), setting
        placement = Placement.of(lambda: cost_of(_over_lanes, *first, one=self.one), self.most)
        size = placement.lanes or self.size
        with jax.enable_x64(True), placement.scope():
            shared = jax.device_put((self.model, self.data), placement.device)
            each = own(np.zeros(size, int))
            program = expect(_over_lanes, *shared, each, setting, effort=self.effort, one=self.one)
        program.ready()
        leaves = flattened(*shared)[0]
        return size, lambda *rest: jax.tree.map(
            np.array, run(program, leaves + flattened(*rest)[0])
        )

    def run(
        self, own: Callable[[np.ndarray], Any], count: int, setting: Any = None, shown: bool = False
    ) -> Any:
        """The stacked results of `count` tasks. `own` gives the arguments of some, by number."""
        size, program = self._ready = self._ready or self._prepared(own, setting)
        pieces, parts = chunks(np.arange(count), size), []
        if len(pieces) == 1:
            return part(program(own(pieces[0]), setting), slice(count))
        with progress_bar(len(pieces), "block", shown) as bar, thread_pool() as pool:
            for result in pool.map(lambda at: program(own(at), setting), pieces):
                parts.append(result)
                bar.update()
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

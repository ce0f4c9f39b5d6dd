"""A traced function (`Graph`) compiled for a chunk of replicates, sharded over local devices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hetjax import collector
from hetjax.engine.runtime.compiler import Program, calls_lapack
from hetjax.engine.runtime.float32 import narrowed
from hetjax.engine.runtime.graph import Graph
from hetjax.engine.runtime.precision import using
from hetjax.engine.runtime.program_cache import program_cache

_AXIS = "replicate"
_PROGRAMS_KEPT = 48


class Batching(NamedTuple):
    """Which of a graph's own arguments and results differ by replicate, and how they are run."""

    arguments: tuple[bool, ...]
    results: tuple[bool, ...]
    lanes: int
    devices: tuple[Any, ...]
    precision: str

    def sharding(self, varies: bool) -> NamedSharding:
        """Replicates are dealt out to the devices; anything else is copied to each."""
        mesh = Mesh(np.array(self.devices), (_AXIS,))
        return NamedSharding(mesh, PartitionSpec(_AXIS) if varies else PartitionSpec())


def _over_lanes(
    graph: Graph, inputs: Sequence[bool], outputs: Sequence[bool], lanes: int
) -> Callable[..., Any]:
    """`graph` with a leading axis on the flagged inputs and outputs. One lane needs no `vmap`."""

    def alone(*given: Any) -> tuple[Any, ...]:
        results = graph(*(a[0] if varies else a for a, varies in zip(given, inputs, strict=True)))
        return tuple(
            jnp.asarray(a)[None] if v else a for a, v in zip(results, outputs, strict=True)
        )

    if lanes == 1:
        return alone
    within, out = (tuple(0 if varies else None for varies in flags) for flags in (inputs, outputs))
    return jax.vmap(lambda *given: tuple(graph(*given)), within, out, axis_size=lanes)


def traced(graph: Graph, batching: Batching) -> Any:
    """The program for a chunk, ready to be lowered for any platform."""
    varying = (False,) * (len(graph.inputs) - len(batching.arguments)) + batching.arguments
    inputs, outputs = (
        tuple(map(batching.sharding, flags)) for flags in (varying, batching.results)
    )
    function = _over_lanes(graph, varying, batching.results, batching.lanes)
    function = narrowed(function) if batching.precision == "float32" else function
    if len(batching.devices) > 1:  # each device then ends its loops alone, with no exchange
        function = jax.shard_map(
            function,
            mesh=outputs[0].mesh,
            in_specs=tuple(each.spec for each in inputs),
            out_specs=tuple(each.spec for each in outputs),
            check_vma=False,
        )
    chunk = (batching.lanes * len(batching.devices),)
    shapes = [
        jax.ShapeDtypeStruct(chunk * varies + var.shape, var.dtype)
        for var, varies in zip(graph.inputs, varying, strict=True)
    ]
    return jax.jit(function, in_shardings=inputs, out_shardings=outputs).trace(*shapes)


def _lowered(graph: Graph, batching: Batching) -> Any:
    with using(batching.precision), jax.threefry_partitionable(True), collector.paused():
        return traced(graph, batching).lower()


def may_shard(graph: Graph, batching: Batching) -> bool:
    """False for LAPACK on virtual CPU devices, whose shards could all wait for the same threads."""
    virtual = len(batching.devices) > 1 and batching.devices[0].platform == "cpu"
    return not (virtual and calls_lapack(_lowered(graph, batching).as_text()))


@program_cache(_PROGRAMS_KEPT)
def _executable(graph: Graph, batching: Batching) -> Any:
    with using(batching.precision):
        return Program(lambda: _lowered(graph, batching), "batch", list(batching.devices))


def compiled(graph: Graph, batching: Batching) -> Any:
    """Machine code, which is kept for any graph of the same structure."""
    return _executable(replace(graph, constants=[]), batching)


def bound(graph: Graph, batching: Batching) -> Callable[..., Sequence[Any]]:
    """The graph as a function of its own arguments. Any thread may call it."""
    program = compiled(graph, batching)
    program.ready()
    with jax.enable_x64(True):
        constants = jax.device_put(graph.constants, batching.sharding(False))

    def run(*arguments: Any) -> Sequence[Any]:
        return tuple(program(*constants, *arguments))

    return run

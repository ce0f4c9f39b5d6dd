"""One cell of a study: its functions traced, compiled, and run on a range of replicates.

The data come from one program and go to one for each estimator, so all see the same numbers.
"""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime import devices, fit_recorder
from hetjax.engine.runtime.cost import Cost, cost
from hetjax.engine.runtime.devices import Placement
from hetjax.engine.runtime.graph import Graph
from hetjax.engine.runtime.internals import is_tracer
from hetjax.engine.runtime.likelihood_ratios import likelihood_ratios
from hetjax.engine.runtime.precision import using
from hetjax.engine.solvers.batch import chunks, usual_budget
from hetjax.errors import InputError
from hetjax.studies import program, uncompiled
from hetjax.studies.design import Cell, Design, describe
from hetjax.studies.outputs import Column, read_outputs
from hetjax.studies.results import Part

_UNLIMITED = 2**30

_CPU_NUMBERS, _CPU_LANES = 2**22, 256
"""The most numbers and replicates in a chunk on a CPU, where it should stay near the cache."""

_UNCOMPILED_AT_ONCE = 8
"""The replicates in the shortest task of a study with an uncompiled estimator."""

Map = Callable[..., Any]
"""The built-in `map`, or that of a pool of threads."""


@contextlib.contextmanager
def _tracing(who: str, cell: Cell, precision: str) -> Iterator[None]:
    """Trace under settings that are the same in every process, and say where an error arose."""
    where = f"{who}, at {describe(cell)}"
    try:
        with using(precision), jax.threefry_partitionable(True):
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"A study compiles its functions, but {where} needs concrete numbers. Write it with "
            "jax.numpy and jax.random, and branch by jnp.where. To fit, build a model on ordinary "
            "data of the right shape, and pass the drawn data to model.estimate. An estimator that "
            "you name in uncompiled= runs as plain Python instead. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error
    except Exception as error:
        error.add_note(f"Raised in {where}.")
        raise


def _on_host(array: Any) -> Any:
    """A NumPy array, unless it holds random keys."""
    return array if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else np.array(array)


def _bare(function: Any) -> Any:
    """`function` without any `jit`, which would trace the cell's values and hide the fits."""
    compiled = isinstance(function, jax.stages.Wrapped)
    return getattr(function, "__wrapped__", function) if compiled else function


class _Estimator(NamedTuple):
    """A graph from a budget and the drawn arrays to a status, the budget needed, and vectors.
    `ratios` names the columns that are likelihood ratios."""

    graph: Graph
    columns: tuple[Column, ...]
    ratios: tuple[str, ...]


class CellRunner:
    """Runs one cell. It traces at once, and compiles when the first replicates are asked for."""

    _structure: Any

    def __init__(self, design: Design, cell: Cell) -> None:
        self._design, self._cell, self._root = design, cell, design.root(cell)
        with _tracing("simulate", cell, "float64"):
            self._draw = Graph.of(self._simulate, self._root, np.uint32(0))
            self._varying = tuple(self._draw.reached(-1))
            if not any(self._varying):
                raise InputError(
                    "simulate does not use its key, so every replicate would be the same. Draw "
                    "with jax.random or model.simulate; NumPy's generators run only once."
                )
        self._estimators = {name: self._trace(name) for name in design.compiled}
        self._usual: dict[str, int] = {}
        self._programs: list[Any] = []

    @functools.cached_property
    def _cost(self) -> Cost:
        """That of one replicate, whose estimators run in turn."""
        draw, *others = (cost(graph.jaxpr) for graph in self._graphs)
        peak = draw.peak + max((each.peak for each in others), default=0)
        return Cost(peak, *(sum(each[i] for each in (draw, *others)) for i in (1, 2)))

    @property
    def _graphs(self) -> list[Graph]:
        return [self._draw, *(each.graph for each in self._estimators.values())]

    @functools.cached_property
    def _placement(self) -> Placement:
        design, shards = self._design, 1 if devices.chosen() else len(devices.accelerators())
        return Placement.of(
            lambda: self._cost, -(-design.replicates // max(shards, 1)), design.processes
        )

    @functools.cached_property
    def _devices(self) -> tuple[Any, ...]:
        """All local devices of the kind that suits, unless the caller named one."""
        device, lanes = self._placement
        every = (
            (device,)
            if devices.chosen()
            else tuple(devices.accelerators() if lanes else devices.cpus())
        )
        return every if all(program.may_shard(*pair) for pair in self._on(every)) else every[:1]

    def _lanes(self, shards: int) -> int:
        """The replicates that each of so many devices takes at once."""
        if self._design.chunk_size is not None:
            return -(-self._design.chunk_size // shards)
        on_cpu = devices.power_of_two(min(_CPU_NUMBERS / max(self._cost.peak, 1), _CPU_LANES))
        return self._placement.lanes or on_cpu

    @functools.cached_property
    def chunk(self) -> int:
        """The replicates in one compiled call."""
        return self._lanes(len(self._devices)) * len(self._devices)

    @property
    def least(self) -> int:
        """The replicates that tasks are multiples of."""
        return min(self.chunk, _UNCOMPILED_AT_ONCE) if self._design.uncompiled else self.chunk

    def data(self, index: int) -> Any:
        """The data of one replicate, with NumPy arrays."""
        with (
            using("float64"),
            jax.threefry_partitionable(True),
            jax.default_device(devices.current()),
        ):
            return self._assembled(
                map(_on_host, self._draw(*self._draw.constants, self._root, np.uint32(index)))
            )

    def _assembled(self, drawn: Iterable[Any]) -> Any:
        """The data, from the arrays that `_simulate` gives."""
        arrays = iter(drawn)
        return self._structure.unflatten(next(arrays) if k is None else k for k in self._kept)

    def _simulate(self, root: Array, index: Array) -> list[Array]:
        """The arrays that are drawn. Whatever else the data hold is kept as it is."""
        key = jax.random.fold_in(jax.random.wrap_key_data(root, impl="threefry2x32"), index)
        leaves, self._structure = jax.tree.flatten(_bare(self._design.simulate)(key, **self._cell))
        self._kept = [None if is_tracer(leaf) else leaf for leaf in leaves]
        return [leaf for leaf in leaves if is_tracer(leaf)]

    def _trace(self, name: str) -> _Estimator:
        columns, sizes, stated = list[Column](), list[int](), list[str]()

        def estimate(budget: Array, *drawn: Array) -> list[Array]:
            data = self._assembled(drawn)
            with fit_recorder.recording(budget) as fits:
                out = read_outputs(_bare(self._design.estimators[name])(data, **self._cell), fits)
            columns.extend(out.columns)
            stated.extend(out.ratios)
            needed = functools.reduce(jnp.maximum, fits.needed, jnp.asarray(0))
            sizes.extend(fits.sizes)
            return [out.status, needed, *out.vectors, *fits.logliks]

        with _tracing(f"the estimator {name!r}", self._cell, self._design.precision):
            budget = jax.ShapeDtypeStruct((), np.int64)
            graph = Graph.of(estimate, budget, *self._draw.outputs)
        starts = np.cumsum([0, *(each.size for each in graph.outputs[2:])])
        ratios = (columns[starts[at - 2]].name for at in likelihood_ratios(graph, sizes))
        return _Estimator(graph.without_last(len(sizes)), tuple(columns), (*ratios, *stated))

    @property
    def ratios(self) -> dict[str, tuple[str, ...]]:
        return {name: each.ratios for name, each in self._estimators.items()}

    @functools.cached_property
    def fingerprint(self) -> str:
        """Equal fingerprints mean the same computation, but for what an uncompiled estimator calls.
        Unequal ones need not mean otherwise."""
        digest = hashlib.sha256(self._draw.fingerprint())
        for name, estimator in sorted(self._estimators.items()):
            digest.update(repr((name, estimator.columns)).encode() + estimator.graph.fingerprint())
        for name in self._design.uncompiled:
            function = self._design.estimators[name]
            with contextlib.suppress(OSError, TypeError):
                digest.update(inspect.getsource(function).encode())
        return digest.hexdigest()

    def require_repeatable(self) -> None:
        """Trace again, and refuse functions whose numbers have changed meanwhile."""
        again = CellRunner(self._design, self._cell)
        pairs = {"simulate": (self._draw, again._draw)} | {
            f"The estimator {name!r}": (each.graph, again._estimators[name].graph)
            for name, each in self._estimators.items()
        }
        for who in (who for who, (a, b) in pairs.items() if not a.same_numbers(b)):
            raise InputError(
                f"{who} uses other numbers each time it is called, as from NumPy's generators. It "
                "is called once for all replicates, so these would share one draw. Draw from the "
                "key by jax.random; or, for a fixed design, seed a generator inside the function."
            )

    def batchings(self) -> list[tuple[Graph, program.Batching]]:
        """What is compiled: the draw, and then each estimator."""
        return self._on(self._devices)

    def _on(self, devices: tuple[Any, ...]) -> list[tuple[Graph, program.Batching]]:
        shared = self._lanes(len(devices)), devices
        pairs = [(self._draw, program.Batching((False, True), self._varying, *shared, "float64"))]
        for graph, *_ in self._estimators.values():
            flags = (False, *self._varying), (True,) * len(graph.outputs)
            pairs.append((graph, program.Batching(*flags, *shared, self._design.precision)))
        return pairs

    def compile(self, each: Map) -> None:
        """Make the programs, if that is still to do."""
        if not self._programs:
            wanted = self.batchings()
            list(each(lambda pair: program.compiled(*pair), set(wanted)))
            self._programs = [program.bound(*pair) for pair in wanted]

    def _chunk(self, index: np.ndarray, budgets: dict[str, int]) -> dict[str, list[np.ndarray]]:
        """The results of some estimators, each within a budget, for one chunk of replicates."""
        data = self._programs[0](self._root, index.astype(np.uint32))
        programs = dict(zip(self._estimators, self._programs[1:], strict=True))
        return {
            name: list(map(np.asarray, programs[name](np.asarray(budget), *data)))
            for name, budget in budgets.items()
        }

    def _replicates(self, start: int, stop: int) -> Iterator[Any]:
        for index in chunks(np.arange(start, stop, dtype=np.uint32), self.chunk):
            drawn = list(map(_on_host, self._programs[0](self._root, index)))
            for at in range(min(self.chunk, stop - int(index[0]))):
                pairs = zip(drawn, self._varying, strict=True)
                yield [array[at] if varies else array for array, varies in pairs]

    def run(self, start: int, stop: int, each: Map) -> tuple[dict[str, Part], dict[str, Exception]]:
        """These replicates, and the first error of each uncompiled estimator that raised any."""
        parts, errors = self._run_compiled(start, stop, each), {}
        replicates = list(self._replicates(start, stop)) if self._design.uncompiled else []
        for name in self._design.uncompiled:
            function = functools.partial(self._design.estimators[name], **self._cell)
            # Each estimator gets copies, since it may write to them.
            copies = (self._assembled(map(_on_host, arrays)) for arrays in replicates)
            parts[name], error = uncompiled.run(function, copies)
            if error is not None:
                error.add_note(f"Raised in the estimator {name!r}, at {describe(self._cell)}.")
                errors[name] = error
        return {name: parts[name] for name in self._design.estimators}, errors

    def _run_compiled(self, start: int, stop: int, each: Map) -> dict[str, Part]:
        """As in `estimate_batch`, the first chunk shows how many steps most fits need, and those
        that need more are run again together. No result depends on that."""
        count = stop - start
        parts = {name: Part.empty(e.columns, count) for name, e in self._estimators.items()}
        pending = {name: np.ones(count, bool) for name in parts}

        def fill(rows: np.ndarray, budgets: dict[str, int]) -> None:
            pieces = chunks(rows, self.chunk) if budgets else []
            ends = each(lambda at: self._chunk(start + at, budgets), pieces)
            for at, end in zip(pieces, ends, strict=True):
                for name, (status, needed, *vectors) in end.items():
                    parts[name].values[at] = np.concatenate(vectors, axis=1, dtype=float)
                    parts[name].status[at] = status
                    pending[name][at] = needed > budgets[name]
                    if name not in self._usual:
                        self._usual[name] = usual_budget(needed)

        first = 0 if len(self._usual) == len(parts) else min(count, self.chunk)
        fill(np.arange(first), dict.fromkeys(parts, _UNLIMITED))
        fill(np.arange(first, count), dict(self._usual))
        for name in parts:
            for budget in (4 * self._usual[name], _UNLIMITED):
                fill(np.flatnonzero(pending[name]), {name: budget})
        return parts

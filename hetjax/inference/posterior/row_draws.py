"""A formula model's rows under each posterior draw: their parameters, and new responses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.inference.effects.covariance import FactorEffects
from hetjax.inference.effects.inverses import row_sums
from hetjax.inference.fitted_rows import Arrays, Codes
from hetjax.inference.posterior.run import Sample, as_key, over_draws
from hetjax.interfaces.rows import RowModel

_ROWS_AT_ONCE = 512


class _FactorDraws(NamedTuple):
    """One factor's draws, along a first axis.

    Attributes:
        mixing: The root of any known covariance among its levels.
        targets: The predictor that each effect enters.
        root: A square root of G.
        tail: 1 / nu; zero for normal effects.
    """

    factor: Any
    mixing: Any
    targets: np.ndarray
    root: np.ndarray
    tail: np.ndarray

    def fresh(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The effects of `count` new levels."""
        noise = rng.standard_normal((len(self.root), count, self.factor.width))
        if self.tail.any():
            shape = 0.5 / np.maximum(self.tail, 1e-12)[:, None, None]
            noise /= np.sqrt(rng.gamma(shape, 1 / shape, (len(noise), count, 1)))
        return noise @ self.root.swapaxes(1, 2)

    def design(self, values: np.ndarray, codes: Any) -> Any:
        """Sparse, with a column for each effect of each level. An unseen level has none."""
        unit = np.eye(self.factor.width)
        return FactorEffects(self.factor, unit, unit, None, slice(0)).design(values, codes)

    def spread(self, values: np.ndarray, codes: Any, j: int) -> np.ndarray:
        """By draw and row, the scale of what new effects add to predictor `j`."""
        width, design, unseen = self.factor.width, self.design(values, codes), _unseen(codes)
        parts = [design[:, a::width] for a in range(width)]
        if self.mixing is not None:
            parts = [part @ sparse.csr_array(self.mixing) for part in parts]
        moments = np.array([[row_sums(a, b) for a in parts] for b in parts])
        if len(unseen):
            rows = np.sqrt(self.factor.mean_variance) * values[unseen].T
            moments[..., unseen] = rows[:, None] * rows[None]
        root = self.root * (self.targets == j)[:, None]
        return np.sqrt(np.maximum(np.tensordot(root @ root.swapaxes(1, 2), moments, 2), 0.0))


def _factors(sample: Sample) -> Iterator[_FactorDraws]:
    model: Any = sample.fitted.problem.objective
    params = model.space.unflatten(sample.values)
    for j, (name, matrices) in enumerate(sample.fitted.effect_matrices(params).items()):
        structure, targets = model.layout.structure, np.array(model.predictors_of(j))
        root = over_draws(semidefinite_root, (), matrices, strict=False)
        tail = 1 / params["effects_nu"][name] if "effects_nu" in params else np.zeros(len(root))
        yield _FactorDraws(structure.factors[j], structure.roots[j], targets, root, tail)


def _at_draw(model: RowModel, data: Any, values: Array, shifts: Array) -> dict[str, Any]:
    density = model.density
    etas = model.row_etas(model.space.unflatten(values), {**data, "effects": shifts})
    arguments = model.arguments(etas, model.row_data(data))
    natural = {p.name: p.natural(arguments[p.name]) for p in density.parameters}
    mean = density.mean_of(arguments)
    return {"etas": jnp.stack(etas, 1), "arguments": arguments, "natural": natural, "mean": mean}


def _response(model: RowModel, arguments: Any, key: Array) -> Array:
    return model.density.draw(as_key(key), arguments)


class Chunk(NamedTuple):
    """Some rows. Arrays have axes for the draw and the row; `etas` a third, for the predictor."""

    data: Arrays
    codes: dict[str, Any]
    etas: np.ndarray
    arguments: Arrays
    natural: Arrays
    mean: np.ndarray


class RowDraws:
    """Rows with these arrays and level `codes`, under the effects that `random` names.

    "conditional" takes each level's own draws, and "marginal" new ones. Either way, a row whose
    level is unseen or not given gets effects of its own.
    """

    def __init__(self, sample: Sample, data: Any, codes: Codes, random: str, seed: int) -> None:
        objective: Any = sample.fitted.problem.objective
        self.sample, self.model, self._data, self._codes = sample, objective.regression, data, codes
        self._rng = np.random.default_rng([seed, 2])
        self.factors, self._effects = list(_factors(sample)), []
        for term in self.factors if random != "zero" else ():
            name, levels = term.factor.name, term.factor.levels
            effects = term.fresh(self._rng, levels) if random == "marginal" else sample.latent[name]
            self._effects.append(effects if term.mixing is None else term.mixing @ effects)

    def shifts(self, data: Any, codes: Any) -> np.ndarray:
        """What the effects add, by draw, row and predictor."""
        draws, rows = len(self.sample.values), len(data["X"])
        shifts = np.zeros((draws, rows, len(self.model.predictors)))
        for term, effects in zip(self.factors, self._effects, strict=False):
            values, levels = data[f"Z_{term.factor.name}"], codes[term.factor.name]
            design, unseen = term.design(values, levels), _unseen(levels)
            new = term.fresh(self._rng, len(unseen)) * np.sqrt(term.factor.mean_variance)
            for j in set(term.targets):
                enters = term.targets == j
                shifts[..., j] += (design @ (effects * enters).reshape(draws, -1).T).T
                if len(unseen):
                    shifts[:, unseen, j] += np.sum(new * (values[unseen] * enters), axis=2)
        return shifts

    def __iter__(self) -> Iterator[Chunk]:
        count = len(self._data["X"])
        size = min(padded_size(count, False, 32), _ROWS_AT_ONCE)
        for at in range(0, count, size):
            part = slice(at, at + size)
            data = {name: array[part] for name, array in self._data.items()}
            rows, names = len(data["X"]), [own.factor.name for own in self.factors]
            codes = {name: self._codes.get(name, np.full((1, count), -1)) for name in names}
            codes = {name: own if own is None else own[:, part] for name, own in codes.items()}
            padded = {k: pad_rows(a, size) for k, a in data.items() if not k.startswith("Z_")}
            shifts = pad_rows(self.shifts(data, codes), size, axis=1)
            values = over_draws(_at_draw, (self.model, padded), self.sample.values, shifts)
            yield Chunk(data, codes, **jax.tree.map(lambda a, rows=rows: a[:, :rows], values))

    def responses(self, chunk: Chunk) -> np.ndarray:
        density, rows = self.model.density, chunk.mean.shape[1]
        if density.host_sample:
            return np.asarray(density.host_sample(self._rng, chunk.arguments), float)
        size = padded_size(rows, False, 32)
        arguments = jax.tree.map(lambda a: pad_rows(a, size, axis=1), chunk.arguments)
        keys = self._rng.integers(2**32, size=(len(chunk.mean), 2), dtype=np.uint32)
        return np.asarray(over_draws(_response, (self.model,), arguments, keys)[:, :rows])


def _unseen(codes: Any) -> np.ndarray:
    return np.flatnonzero(codes[0] < 0) if codes is not None else np.zeros(0, int)

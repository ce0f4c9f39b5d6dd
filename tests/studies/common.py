"""Small studies that several test files, and their worker processes, share."""

import jax
import jax.numpy as jnp
import numpy as np

import hetjax as hj
from hetjax.studies import cell, schedule


def normals(key, n):
    return 1 + 2 * jax.random.normal(key, (n,))


def moments(y, n):
    return {"mean": y.mean(), "se.mean": y.std(ddof=1) / np.sqrt(n), "first": y[0]}


def extreme(y, n):
    return {"largest": jnp.max(y), "first": y[0]}


def plain(replicates=300, **options):
    """A study with no fits, which compiles in no time."""
    arguments = {
        "simulate": normals,
        "estimators": {"moments": moments, "extreme": extreme},
        "grid": {"n": [5, 12]},
        "chunk_size": 32,
        "progress": False,
    }
    return hj.study(replicates=replicates, **arguments | options)


def small_blocks(patch):
    """Have every block be as short as it can."""
    patch(schedule, "_SHORTEST", 0.0)
    patch(schedule, "_LONGEST", 0.0)


def record_runs(monkeypatch):
    """A list that gains the range of every block computed in this process."""
    ranges, run = [], cell.CellRunner.run

    def recorded(self, start, stop, each):
        ranges.append((start, stop))
        return run(self, start, stop, each)

    monkeypatch.setattr(cell.CellRunner, "run", recorded)
    return ranges


def with_fits(replicates, **options):
    """A study of a scale model, a linear mixed model and a Poisson one. tests/data holds its first
    80 replicates as the first release wrote them, so it must not change."""
    x, g = np.cos(np.arange(48.0)), np.arange(48) % 8
    data = {"y": np.arange(48.0) % 5, "x": x, "g": g}
    models = {
        "scale": hj.from_formula("y ~ x", data, scale="~ x"),
        "mixed": hj.from_formula("y ~ x + (1 | g)", data),
        "counts": hj.from_formula("y ~ x + (1 | g)", data, family="poisson"),
    }
    truth = {"coef": [1.0, 0.5], "varcomp": {"g": [[0.5]]}}

    def simulate(key, sigma):
        first, second = jax.random.split(key)
        normal = models["mixed"].simulate(first, truth | {"scale_coef": [np.log(sigma)]})
        return {
            "scale": normal,
            "mixed": normal,
            "counts": models["counts"].simulate(second, truth),
        }

    estimators = {
        name: lambda drawn, sigma, name=name: models[name].estimate(drawn[name]) for name in models
    }
    arguments = {"grid": {"sigma": [0.7]}, "chunk_size": 8, "progress": False}
    return hj.study(simulate, estimators, replicates=replicates, **arguments | options)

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

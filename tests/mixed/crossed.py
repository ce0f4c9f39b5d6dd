"""Simulated designs with large crossed factors, which the benchmarks share."""

import numpy as np
import pandas as pd
from scipy import sparse


def _responses(data, effects, rng):
    x = rng.normal(size=len(data))
    eta = 0.3 + 0.5 * x + effects
    hit = rng.random(len(x)) < 1 / (1 + np.exp(-eta))
    return data.assign(x=x, y=eta + rng.normal(size=len(x)), hit=hit.astype(int))


def ratings(rows, users, items, seed=0):
    """Users who rate items at random."""
    rng = np.random.default_rng(seed)
    user, item = rng.integers(users, size=rows), rng.integers(items, size=rows)
    effects = rng.normal(0, 0.7, users)[user] + rng.normal(0, 0.5, items)[item]
    return _responses(pd.DataFrame({"user": user, "item": item}), effects, rng)


def pupils(side, each=20, years=3, seed=0):
    """Pupils who now and then move to the next school, on a square map."""
    rng, count = np.random.default_rng(seed), each * side**2
    moves = rng.choice([-1, 0, 1], (2, count, years), p=[0.1, 0.8, 0.1])
    east, north = np.clip(rng.integers(side, size=(2, count, 1)) + moves.cumsum(2), 0, side - 1)
    school, pupil = (east * side + north).ravel(), np.arange(count).repeat(years)
    effects = rng.normal(0, 0.7, count)[pupil] + rng.normal(0, 0.5, side**2)[school]
    return _responses(pd.DataFrame({"pupil": pupil, "school": school}), effects, rng)


def pedigree(animals, generations=10, per_sire=50, seed=0):
    """A herd with a record for each animal but the founders, and the precision of their breeding
    values. Each generation has a few sires and many dams. Inbreeding is ignored."""
    rng, size = np.random.default_rng(seed), animals // generations
    young = np.arange(size, animals)
    before = (young // size - 1) * size
    sire = before + rng.integers(max(size // per_sire, 1), size=len(young))
    dam = before + rng.integers(size // 2, size, size=len(young))
    places = np.tile(young, 2), np.append(sire, dam)
    parents = sparse.csr_array((np.full(2 * len(young), 0.5), places), (animals, animals))
    variance = np.where(np.arange(animals) < size, 1.0, 0.5)
    own = value = rng.normal(0, 0.7 * variance**0.5)
    for _ in range(generations):
        value = own + parents @ value
    root = sparse.diags_array(variance**-0.5) @ (sparse.eye_array(animals) - parents)
    data = _responses(pd.DataFrame({"animal": young}), value[young], rng)
    return data, ((root.T @ root).tocsr(), np.arange(animals))

"""Random small designs end in a maximum or say why not, and many sizes keep memory bounded.

Name "designs" or "sizes" as an argument to run that alone, and then parts of any kinds' titles.
"""

import collections
import faulthandler
import sys
import warnings

import jax
import jax.scipy.stats as stats
import numpy as np
from common import heading, peak_gigabytes
from random_designs import KINDS, design

import hetjax as hj

SEEDS = 75
PATIENCE = 300
"""Seconds after which one design counts as a hang, which ends the run."""

NOISE = 1e-6
"""A change in the log-likelihood that counts, unless its rounding error is greater."""

ROUNDING = 1e-4
"""The rounding error in a log-likelihood from which a fit must warn of it."""

RECIPROCAL, ANGLE = (lambda v: 1 / v,) * 2, (np.arctan, np.tan)
CHARTS = {"nu": RECIPROCAL, "theta": RECIPROCAL, "alpha": ANGLE}
"""To and from coordinates in which an infinite estimate is a point."""

RANGES = {"nu": (0, np.inf), "theta": (0, np.inf), "alpha": (-np.pi / 2, np.pi / 2)}
RANGES |= {"sigma": (0, np.inf), "beta": (0, np.inf), "phi": (-1, 1), "rho": (-1, 1)}


def line(params, key, direction):
    """The parameters at a distance along one entry, or None once that leaves its range."""
    there, back = CHARTS.get(key, (np.asarray, np.asarray))
    low, high = RANGES.get(key, (-np.inf, np.inf))

    def at(step):
        moved = there(params[key]) + step * direction
        return None if np.any((moved <= low) | (moved >= high)) else params | {key: back(moved)}

    return at


def matrix_line(params, name, turn, added):
    """Likewise through covariance matrices, by a congruence and a term of rank one."""

    def at(step):
        A = np.eye(len(added)) + step * turn
        G = A @ params["varcomp"][name] @ A.T + step * np.outer(added, added)
        return params | {"varcomp": params["varcomp"] | {name: G}}

    return at


def lines(fit, held, diagonal, rng):
    """Paths that leave the estimates: along each free parameter, and in random directions."""
    params = fit.params
    for key in params.keys() - {"varcomp", "effects_nu", *held}:
        unit = np.nan_to_num(fit.se[key], nan=0.0 if key.endswith("coef") else 1e-4)
        unit = 1e-4 if key in CHARTS else unit
        directions = np.diag(unit) if np.ndim(unit) else [unit]
        if key.endswith("coef"):
            paths = [path for path in fit.vcov if path.startswith(f"{key}.")]
            root = np.nan_to_num(fit.vcov.loc[paths, paths].to_numpy() / np.outer(unit, unit))
            values, vectors = np.linalg.eigh(root)
            directions = [*directions, *(unit * (vectors * np.sqrt(np.abs(values))).T)]
        yield from (
            line(params, key, sign * d) for d in directions if np.any(d) for sign in (1, -1)
        )
    for name, G in params.get("varcomp", {}).items():
        size, unit = len(G), 1 / np.abs(fit.model.data[f"Z_{name}"]).max(axis=0)
        small = 1e-3 * min(fit.sigma or 1, fit.model.data["y"].std() or 1)
        for axis in np.eye(size) if diagonal else [*np.eye(size), *rng.normal(size=(3, size))]:
            turn = (
                np.diag(axis) if diagonal else np.outer(unit * axis, rng.normal(size=size) / unit)
            )
            yield matrix_line(params, name, 0 * turn, small * unit * axis)
            yield from (matrix_line(params, name, sign * turn / 10, 0 * axis) for sign in (1, -1))


def jitter(fit):
    """The range of the objective as the last digits of the estimates vary."""
    moved = (jax.tree.map(lambda a, k=k: a * (1 + k * 1e-15), fit.params) for k in range(12))
    return np.ptp([fit.loglik, *map(fit.model.objective, moved)])


def climbs(fit, path, noise=NOISE):
    """Whether the objective rises along a path before it falls."""
    for step in 1e-3 * 3.0 ** np.arange(25):
        params = path(step)
        gain = np.nan if params is None else fit.model.objective(params) - fit.loglik
        if not abs(gain) <= noise:
            return gain > 0
    return False


def outcome(kind, seed):
    """How a design ends: a status, "refused", "imprecise" if it warns of rounding error, or a word
    in capitals for a broken promise."""
    formula, options = KINDS[kind]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("error")
        warnings.simplefilter("always", hj.FitWarning)
        try:
            fit = design(kind, seed)[1]()
        except hj.InputError:
            return "refused"
        summary = " ".join(str(fit.summary()).split())
    if not fit.converged:
        return fit.status if any(str(w.message)[:40] in summary for w in warned) else "SILENT"
    held = ["nu"] * isinstance(options.get("family"), hj.StudentT)
    held += ["coef"] * (options.get("method", "ml" if "family" in options else "reml") != "ml")
    with np.errstate(all="ignore"):
        if not abs(fit.model.objective(fit.params) - fit.loglik) <= ROUNDING:
            return "imprecise" if any("rounding" in str(w) for w in warned) else "MISREPORTED"
        paths = lines(fit, held, "||" in (formula or ""), np.random.default_rng(seed))
        noise = np.fmin(np.fmax(NOISE, 2 * jitter(fit)), ROUNDING)
        return "FALSE" if any(climbs(fit, path, noise) for path in paths) else fit.status


def designs(parts):
    heading(f"{SEEDS} random designs of each kind")
    plain, hard = collections.Counter(), collections.Counter()
    for kind in (kind for kind in KINDS if any(part in kind for part in parts or [""])):
        counts = collections.Counter()
        for seed in range(SEEDS):
            faulthandler.dump_traceback_later(PATIENCE, exit=True)
            hardships = design(kind, seed)[0]
            try:
                ended = outcome(kind, seed)
            except Exception as error:
                ended = f"CRASH ({type(error).__name__}: {error})"
            if not ended.islower():
                print(f"    {ended}: seed {seed}, {hardships}", flush=True)
            for counter in (counts, hard if hardships else plain):
                counter[ended.split()[0]] += 1
        print(f"  {kind}: {dict(counts.most_common())}", flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"  With no hardship: {dict(plain.most_common())}\n  Others: {dict(hard.most_common())}")
    if not all(ended.islower() for ended in plain + hard):
        sys.exit("Some designs broke a promise.")


def sizes(parts):
    rng = np.random.default_rng(0)
    custom = hj.Model(
        lambda p, data: stats.t.logpdf(data["y"], 5, p["slope"] * data["x"], p["sigma"]),
        {"slope": 0.0, "sigma": 1.0},
        {"sigma": hj.positive},
    )
    models = {
        "t regression": lambda data: hj.fit("y ~ x", data, scale="~ x", family="t"),
        "linear mixed": lambda data: hj.fit("y ~ x + (x | g)", data),
        "binomial mixed": lambda data: hj.fit("I(y > 0) ~ x + (1 | g)", data, family="binomial"),
        "volatility": lambda data: hj.volatility(data["y"]),
        "custom, which compiles for every size": custom.fit,
    }
    for title, fit in models.items():
        if any(part in title for part in parts or [""]):
            heading(f"Peak memory while fitting 1,000 data sets of 30 to 3,027 rows: {title}")
            for done, rows in enumerate(rng.permutation(np.arange(30, 3030, 3)), 1):
                g, x = rng.integers(rows // 6, size=rows), rng.normal(size=rows)
                with warnings.catch_warnings(action="ignore", category=hj.FitWarning):
                    fit(
                        {
                            "y": x + rng.normal(size=rows)[g] + rng.standard_t(5, rows),
                            "x": x,
                            "g": g,
                        }
                    )
                if done in (1, 100, 250, 500, 1000):
                    print(f"  after {done:,}: {peak_gigabytes():.2f} GB", flush=True)


if __name__ == "__main__":
    for part in (designs, sizes):
        if sys.argv[1:2] in ([part.__name__], []):
            part(sys.argv[2:])

"""What the benchmarks share: simulated designs, timing, running R, and reporting."""

import json
import os
import platform
import resource
import shutil
import statistics
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SLEEPSTUDY = HERE.parent / "hetjax" / "datasets" / "sleepstudy.csv"
SLEEP = "reaction ~ days + (days | subject)"

os.environ.setdefault("HETJAX_CACHE_MB", "0")  # so that a first fit compiles, in any child too


def cache_in(folder):
    """The environment of a process that has a disk cache."""
    return {"HETJAX_CACHE_DIR": str(folder), "HETJAX_CACHE_MB": "500"}


def design(rows, location, scale, rng):
    """Columns x1, x2, ..., both formulas, and each row's mean and sigma."""
    columns = {f"x{j}": rng.normal(size=rows) for j in range(1, location)}
    names = list(columns)
    mean = 1 + sum(columns.values())
    sigma = np.exp(sum(columns[name] for name in names[: scale - 1]) * 0.5 / np.sqrt(scale - 1))
    return columns, "y ~ " + " + ".join(names), "~ " + " + ".join(names[: scale - 1]), mean, sigma


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_time(function, repeats):
    runs = [timed(function) for _ in range(repeats)]
    return statistics.median(seconds for seconds, _ in runs), runs[-1][1]


def peak_gigabytes():
    try:  # on Linux, ru_maxrss would count the parent's memory at the fork
        with open("/proc/self/status") as status:
            return next(int(s.split()[1]) for s in status if s.startswith("VmHWM")) * 1024e-9
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1e-9


def rscript(script, *arguments, limit=None):
    """Run an R script of this folder, and return the numbers that it prints."""
    if not shutil.which("Rscript"):
        sys.exit("The peers need R: docs/benchmarks.md lists its packages.")
    command = list(map(str, ["Rscript", HERE / script, *arguments]))
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=limit)
    return [float(number) for number in done.stdout.split()]


def run_r(script, folder, columns, responses, *arguments):
    """Run a peer on the same numbers. Returns its seconds, and a row of results per response."""
    folder = Path(folder)
    np.array(list(columns.values())).tofile(folder / "x.bin")
    responses.tofile(folder / "y.bin")
    (seconds,) = rscript("peers.R", script, folder, responses.shape[1], *arguments)
    return seconds, np.fromfile(folder / "out.bin").reshape(len(responses), -1)


def run_python(*arguments, environment=None, limit=None):
    """Run a fresh interpreter. Returns its wall time and what it printed, read as JSON."""
    seconds, done = timed(
        lambda: subprocess.run(
            [sys.executable, *map(str, arguments)],
            check=True,
            stdout=subprocess.PIPE,
            text=True,
            timeout=limit,
            env={**os.environ, **(environment or {})},
        )
    )
    return seconds, json.loads(done.stdout or "null")


def require_equal(what, gap, allowed):
    print(f"  {what}: largest difference {gap:.1e}")
    if not gap <= allowed:
        sys.exit(f"The answers differ by more than {allowed:g}, so the timings mean nothing.")


def verdict(ratio, floor, aim):
    met = "aim met" if ratio >= aim else "floor met" if ratio >= floor else "FLOOR MISSED"
    return f"{ratio:.1f}x (floor {floor}x, aim {aim}x: {met})"


def heading(title):
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    print(f"\n{title}\n  [{machine}, jax {version('jax')}]")

"""What `hj.study` adds to a bare `refit`, its memory, and how it scales over workers.

Name "overhead", "memory" or "workers" as arguments to run those alone. The last needs Linux.
"""

import contextlib
import json
import os
import statistics
import sys
import tempfile
import warnings

from catalogue import FITS, bootstrap
from common import heading, peak_gigabytes, run_python, timed

import hetjax as hj

GAUSSIAN = "Gaussian REML, 100 rows"
OVERHEAD = [
    (GAUSSIAN, 10_000),
    (GAUSSIAN, 100_000),
    ("t ML, nu estimated", 10_000),
    ("sleepstudy", 10_000),
    ("Binomial mixed model", 10_000),
]


def in_turns(functions, rounds=7):
    """For each function, the seconds of its first call, and the median of later ones."""
    times = [[timed(function)[0] for function in functions] for _ in range(rounds + 1)]
    return times[0], [statistics.median(each) for each in zip(*times[1:], strict=True)]


def overhead_of(fit, count):
    drawn = fit.simulate(count)

    def stored():
        with tempfile.TemporaryDirectory() as folder:
            bootstrap(fit, count, checkpoint=folder)

    functions = [lambda: bootstrap(fit, count), lambda: fit.refit(drawn, progress=False)]
    first, (study, refit, draw, kept) = in_turns([*functions, lambda: fit.simulate(count), stored])
    ratio = study / (draw + refit)
    return (
        f"study {study:.3f} s, or {kept:.3f} s with a checkpoint; simulate {draw:.3f} s + refit "
        f"{refit:.3f} s; ratio {ratio:.2f} (at most 1.2: {'met' if ratio <= 1.2 else 'MISSED'}); "
        f"first calls {first[0]:.1f} s and {first[1]:.1f} s"
    )


def overhead():
    heading("hj.study against fit.refit(fit.simulate(n)), warm")
    for title, count in OVERHEAD:
        print(f"  {title}, {count:,}: {overhead_of(FITS[title](), count)}", flush=True)


def one_peak(count):
    result = bootstrap(FITS[GAUSSIAN](), count)
    peak, numbers = peak_gigabytes(), result.to_frame().shape[1] - 4
    print(json.dumps([peak * 1e3, count * (8 * numbers + 2) * 1e-6]))


def memory():
    heading(f"Peak memory of a process: {GAUSSIAN}")
    peaks = {}
    for count in (100_000, 1_000_000):
        runs = [run_python(__file__, "--peak", count)[1] for _ in range(5)]
        peak, results = peaks[count] = statistics.median(runs)
        spread = f"{min(runs)[0]:.0f} to {max(runs)[0]:.0f}"
        print(f"  {count:,} replicates: {peak:.0f} MB ({spread}); the results take {results:.0f}")
    (small, few), (large, many) = peaks.values()
    print(f"  growth {large - small:.0f} MB, and the results' {many - few:.0f} MB")


def hold_to(core):
    """Keep this process's threads to one core. Later threads inherit that."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


@contextlib.contextmanager
def cluster(cores):
    """A Dask client on loopback, with a worker process held to each of these cores."""
    from distributed import Client, LocalCluster

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with (
        LocalCluster(n_workers=len(cores), threads_per_worker=1, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        for address, core in zip(client.nthreads(), cores, strict=True):
            client.run(hold_to, core, workers=[address])
        yield client


def workers():
    count, cores = 200_000, sorted(os.sched_getaffinity(0))[:2]
    heading(f"Single-core Dask workers, warm: {count:,} sleepstudy bootstrap fits")
    fit = FITS["sleepstudy"]()
    with cluster(cores[:1]) as one, cluster(cores) as two:
        runs = [lambda c=client: bootstrap(fit, count, executor=c) for client in (one, two)]
        for run in runs:  # every worker compiles here
            run()
        _, (alone, both) = in_turns(runs, rounds=3)
    ratio = alone / both
    met = "met" if ratio >= 1.6 else "MISSED"
    print(f"  one {alone:.1f} s, two {both:.1f} s: {ratio:.2f}x (at least 1.6: {met})")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.FitWarning)
    if sys.argv[1:2] == ["--peak"]:
        one_peak(int(sys.argv[2]))
    else:
        for part in (overhead, memory, workers):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()

"""Studies on threads, processes and Dask, with workers killed along the way."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import hetjax as hj
from hetjax.studies.results import Results
from tests.studies.common import plain, record_runs, small_blocks
from tests.support import MEAN, SCALE, frame


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    small_blocks(monkeypatch.setattr)


@pytest.fixture(scope="module")
def client():
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=quiet,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def same(a, b):
    assert_frame_equal(a.to_frame(), b.to_frame(), check_exact=True)


def kill_midway(monkeypatch, pid):
    """Kill a process once some blocks have come in. The list returned counts them."""
    blocks, add = [], Results.add

    def counted(self, block):
        blocks.append(block)
        if len(blocks) == 12:
            os.kill(pid, signal.SIGKILL)
        add(self, block)

    monkeypatch.setattr(Results, "add", counted)
    return blocks


def test_threads_give_the_same_result():
    with ThreadPoolExecutor(3) as pool:
        same(plain(1000, executor=pool), plain(1000))
        assert pool.submit(int).result() == 0


def test_processes_do_too_and_a_broken_pool_loses_nothing(monkeypatch):
    expected, scale = plain(20_000), 3.0
    closure = {"estimators": {"e": lambda y, n: {"x": scale * y.sum()}}}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        same(plain(executor=pool, **closure), plain(**closure))
        kill_midway(monkeypatch, pool.submit(os.getpid).result())
        with pytest.warns(hj.FitWarning, match="executor broke"):
            same(plain(20_000, executor=pool), expected)


def test_what_cannot_reach_a_worker_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(hj.InputError, match="spawn"),
    ):
        plain(executor=pool)
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as pool, pytest.raises(hj.InputError, match="cannot be sent"):
        plain(executor=pool, simulate=lambda key, n: lock)


def test_dask_fits_a_formula_model_and_resumes_a_checkpoint(client, tmp_path, monkeypatch):
    fit = hj.fit(MEAN, frame(), scale=SCALE, method="ml")
    model, params = fit.model, fit.params

    def run(replicates, **options):
        return hj.study(
            lambda key: model.simulate(key, params),
            {"ml": model.estimate},
            replicates=replicates,
            chunk_size=32,
            progress=False,
            **options,
        )

    expected = run(500)
    run(100, checkpoint=tmp_path)
    ranges = record_runs(monkeypatch)
    same(run(500, executor=client, checkpoint=tmp_path), expected)
    assert not ranges


def test_a_notebooks_cached_function_reaches_the_workers(client):
    notebook = {"__name__": "__main__"}
    exec(
        "import functools, jax\n"
        "@functools.cache\n"
        "def size(n): return 1 if n == 0 else 1 + size(n - 1)\n"
        "def simulate(key, n): return jax.random.normal(key, (size(n),))",
        notebook,
    )
    simulate = notebook["simulate"]
    same(plain(simulate=simulate, executor=client), plain(simulate=simulate))


def test_dask_passes_on_a_users_error(client):
    with pytest.raises(hj.InputError, match="must return a dict"):
        plain(executor=client, estimators={"e": lambda y, n: y})


def test_a_killed_dask_worker_loses_nothing(client, monkeypatch):
    expected, before = plain(3000), set(client.run(os.getpid).values())
    ranges, blocks = record_runs(monkeypatch), kill_midway(monkeypatch, min(before))
    same(plain(3000, executor=client), expected)
    assert len(blocks) > 100
    assert not ranges
    client.wait_for_workers(2, timeout=120)
    assert len(before & set(client.run(os.getpid).values())) == 1


def test_a_worker_keeps_each_array_in_its_own_precision():
    with jax.enable_x64(True):
        times = jnp.asarray(1.7e9 + 10.0 * np.arange(40))
        large, single = jnp.asarray([2**40 + 1]), jnp.asarray([0.1], jnp.float32)

    def estimator(t):
        return {"gaps": jnp.sum(jnp.diff(t) > 0), "large": large % 7, "bytes": single.itemsize}

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = hj.study(
            lambda key: times + 0 * jax.random.normal(key), {"e": estimator}, None, 20, 0, pool
        )
    first = result.to_frame().iloc[0]
    assert (first["gaps"], first["large[0]"], first["bytes"]) == (39, (2**40 + 1) % 7, 4)


def test_a_lost_scheduler_is_not_hidden_by_a_failed_cancel():
    class Lost(Future):
        def cancel(self):
            raise OSError("the client is closed")

    class Executor:
        def submit(self, *_):
            future = Lost()
            future.set_exception(ConnectionError("the scheduler is gone"))
            return future

    with pytest.raises(ConnectionError, match="scheduler is gone"):
        plain(executor=Executor())

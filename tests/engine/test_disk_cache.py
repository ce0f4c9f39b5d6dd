"""The cache of compiled programs on disk: it saves time, and never costs an answer."""

import errno
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hetjax as hj
from hetjax.engine.linalg.symmetric import logdet
from hetjax.engine.runtime import compiled, compiler, disk_cache
from hetjax.engine.runtime.fingerprint import described
from tests.support import MEAN, ROOT, frame

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HETJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(folder, monkeypatch):
    """Asks for a program as a new process would. It checks the answer, and says if XLA ran."""
    runs, run = [], compiler._compile
    monkeypatch.setattr(compiler, "_compile", lambda *args: runs.append(1) or run(*args))

    def ask(size=2):
        runs.clear()
        leaves, signature = compiled.flattened(2 * np.eye(size))
        program = compiled.program.__wrapped__(logdet, (), "quick", jax.devices()[0], signature)
        assert float(program(leaves)) == pytest.approx(size * np.log(2))
        return bool(runs)

    return ask


def test_it_is_on_by_default_in_the_users_cache_folder(compiles, tmp_path, monkeypatch):
    monkeypatch.delenv("HETJAX_CACHE_DIR")
    monkeypatch.delenv("HETJAX_CACHE_MB")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    settings = dict(jax.config.values)
    assert [compiles(), compiles()] == [True, False]
    assert len(list((tmp_path / "hetjax").rglob("*.program"))) == 1
    assert jax.config.values == settings


def test_one_switch_turns_it_off(compiles, folder, monkeypatch):
    assert compiles(2)
    monkeypatch.setenv("HETJAX_CACHE_MB", "0")
    assert [compiles(2), compiles(3)] == [True, True]
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:1000], lambda b: b"", lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]],
    ids=["cut", "empty", "one bit"],
)
def test_a_damaged_entry_is_replaced(damage, compiles, folder):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_so_is_one_under_another_name_or_one_that_xla_refuses(compiles, folder):
    compiles(2)
    (first,) = folder.iterdir()
    compiles(3)
    (second,) = set(folder.iterdir()) - {first}
    first.write_bytes(second.read_bytes())
    assert compiles(2)
    entry = disk_cache.read(first.stem)._replace(code=b"no program")
    disk_cache._write(first.stem, disk_cache.pickle.dumps(tuple(entry)))
    assert [compiles(2), compiles(2)] == [True, False]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("failing", [(disk_cache.tempfile, "mkstemp"), (os, "replace")])
def test_a_full_or_read_only_disk_only_costs_time(code, failing, compiles, folder, monkeypatch):
    def refuse(*args):
        raise OSError(code, os.strerror(code))

    compiles(2)
    monkeypatch.setattr(*failing, refuse)
    assert [compiles(2), compiles(3), compiles(3)] == [False, True, True]
    assert len(list(folder.iterdir())) == 1


def test_so_does_a_file_in_the_folders_place(compiles, folder):
    folder.write_text("mine")
    assert [compiles(), compiles(), folder.read_text()] == [True, True, "mine"]


def test_writers_at_the_same_time_leave_one_sound_entry(compiles, folder):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(compiles, [2] * 8))
    assert (compiles(2), len(list(folder.iterdir()))) == (False, 1)


def test_the_least_recently_used_are_evicted_and_other_files_stay(compiles, folder, monkeypatch):
    compiles(2), compiles(3), compiles(4)
    (folder / "notes.txt").write_text("mine")
    (folder / "hetjax-abc.draft").write_text("abandoned")
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert not compiles(2)
    largest = max(path.stat().st_size for path in folder.iterdir())
    monkeypatch.setenv("HETJAX_CACHE_MB", str(2.5 * largest / 1e6))
    assert compiles(5)
    assert sorted(path.suffix for path in folder.iterdir()) == [".program", ".program", ".txt"]
    assert [compiles(2), compiles(5), compiles(3)] == [False, False, True]


@posix
@pytest.mark.parametrize("exposure", ["group", "others", "folder", "link", "owner"])
def test_nothing_is_loaded_that_another_user_could_have_written(
    exposure, compiles, folder, monkeypatch
):
    compiles()
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o077, path.stat().st_mode & 0o077) == (0, 0)
    if exposure == "link":
        path.symlink_to(path.rename(folder.parent / "elsewhere"))
    elif exposure == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    elif exposure == "folder":
        folder.chmod(0o777)
    else:
        path.chmod(0o620 if exposure == "group" else 0o602)
    assert compiles()


@pytest.mark.parametrize(
    "change",
    [
        (disk_cache, "_SOURCE", "another release"),
        (jax, "__version__", "0.0"),
        (disk_cache.jaxlib, "__version__", "0.0"),
        (disk_cache, "_processor", lambda: "another processor"),
    ],
    ids=["hetjax", "jax", "jaxlib", "processor"],
)
def test_a_change_of_version_or_machine_changes_the_key(change, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(disk_cache, "_environment", disk_cache._environment.__wrapped__)
    assert not compiles()
    monkeypatch.setattr(*change)
    assert compiles()


def test_so_do_the_settings_of_jax_that_change_code(compiles):
    compiles()
    with jax.default_matmul_precision("highest"):
        assert compiles()


def test_code_that_an_upgrade_has_replaced_on_disk_is_not_stored(compiles, monkeypatch):
    monkeypatch.setattr(disk_cache, "_source_hash", lambda: "upgraded meanwhile")
    assert [compiles(), compiles()] == [True, True]


def test_only_the_packages_own_code_is_known_by_name():
    lookalike = hj.Family(lambda y, mu: -((y - mu) ** 2), {"mu": "identity"}, name="normal")
    for model, own in (
        (hj.from_formula(MEAN, frame()), True),
        (hj.from_formula(MEAN, frame(), family=lookalike), False),
        (hj.Model(np.add, {"x": 0.0}), False),
    ):
        assert (
            described(jax.tree.structure(model._definition.template.objective)) is not None
        ) == own
    links = [hj.Binomial(link)._density for link in ("logit", "probit", "cloglog")]
    assert len(set(map(described, links))) == 3


@pytest.mark.parametrize("size", [1, 5000])
def test_a_users_function_is_known_by_all_that_it_computes(size, folder, compilations):
    centre = np.zeros(size)

    def fit():
        before = compilations.count("xla")
        found = hj.maximize(lambda p, _: -jnp.sum((p["x"] - centre) ** 2), {"x": 1.0})
        assert found.params["x"] == pytest.approx(centre.mean())
        return compilations.count("xla") > before

    assert [fit(), fit()] == [True, False]
    centre = centre + (np.arange(size) == size // 2)
    assert fit()


def test_functions_that_differ_only_in_which_arguments_they_read_are_told_apart(folder):
    a, b = np.ones(2), np.full(2, 5.0)
    assert compiled.call(lambda a, b: -a, a, b)[0] == -1
    assert compiled.call(lambda a, b: -b, a, b)[0] == -5
    assert compiled.call(lambda a, b: -a, a, np.ones(3))[0] == -1


CHILD = """
import json, jax, numpy as np, hetjax as hj
from hetjax.engine.linalg.symmetric import logdet
from hetjax.engine.runtime import compiled
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
found = [float(compiled.call(logdet, 2 * np.eye(50)))]  # large enough for LAPACK
fit = hj.fit("volume ~ diameter", hj.datasets.trees(), scale="~ height")
found += [fit.loglik, str(fit.summary())]
print(json.dumps([found, any("backend_compile" in event for event in events)]))
"""


def child(**environment):
    command, environment = [sys.executable, "-c", CHILD], {**os.environ, **environment}
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, check=True)
    return json.loads(done.stdout)


def test_a_new_process_compiles_nothing_beside_the_cache_of_jax(folder, tmp_path):
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    found, compiled_first = child(**both)
    assert (compiled_first, child(**both)) == (True, [found, False])


def test_what_the_cache_of_jax_serves_is_not_stored(folder, tmp_path):
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    found, _ = child(**both, HETJAX_CACHE_MB="0")
    assert [child(**both)[0], child()[0], child()] == [found, found, [found, False]]

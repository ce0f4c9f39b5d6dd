"""Checkpoints: killed, damaged, extended, foreign and old."""

import json
import shutil
import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import hetjax as hj
from tests.studies.common import (
    extreme,
    moments,
    normals,
    plain,
    record_runs,
    small_blocks,
    with_fits,
)
from tests.support import DATA, ROOT


@pytest.fixture(autouse=True)
def _short_blocks(monkeypatch):
    small_blocks(monkeypatch.setattr)


def same(a, b):
    assert_frame_equal(a.to_frame(), b.to_frame(), check_exact=True)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def covered(ranges):
    return sum(stop - start for start, stop in ranges)


CHILD = """
import os, signal, sys
from tests.studies.common import plain, small_blocks
small_blocks(setattr)
folder, fatal = sys.argv[1], int(sys.argv[2])
calls, sync = [], os.fsync
def dying(file):
    calls.append(file)
    if len(calls) == fatal:
        os.ftruncate(file, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    sync(file)
os.fsync = dying
plain(30_000, checkpoint=folder)
"""


def test_a_study_killed_again_and_again_ends_with_the_same_result(tmp_path, monkeypatch):
    def start(fatal):
        return subprocess.Popen([sys.executable, "-c", CHILD, tmp_path, str(fatal)], cwd=ROOT)

    def blocks():
        return len(list(tmp_path.glob("*.npz")))

    for fatal in (1, 5):  # halfway through writing the manifest, and then a block
        assert start(fatal).wait() == -signal.SIGKILL
    assert blocks() == 3
    child = start(0)  # and from outside, wherever it happens to be
    while blocks() < 20 and child.poll() is None:
        time.sleep(0.002)
    child.kill()
    assert child.wait() == -signal.SIGKILL
    done, whole = len(hj.load(tmp_path).to_frame()) // 2, plain(30_000)
    ranges = record_runs(monkeypatch)
    same(plain(30_000, checkpoint=tmp_path), whole)
    assert 0 < covered(ranges) == 60_000 - done


def test_more_replicates_reuse_what_is_done_and_fewer_lose_nothing(tmp_path, monkeypatch):
    expected = plain(450), plain(10)
    plain(300, checkpoint=tmp_path)
    ranges = record_runs(monkeypatch)
    same(plain(450, checkpoint=tmp_path, chunk_size=50), expected[0])
    assert (covered(ranges), min(ranges)[0]) == (300, 300)
    same(plain(10, checkpoint=str(tmp_path)), expected[1])
    same(hj.load(tmp_path), expected[0])
    assert covered(ranges) == 300


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b[:-1],
        lambda b: b"",
        lambda b: b[:1500] + bytes([b[1500] ^ 1]) + b[1501:],
    ],
    ids=["half", "last byte", "empty", "one bit"],
)
def test_a_damaged_block_alone_is_recomputed(damage, tmp_path, monkeypatch):
    expected = plain(checkpoint=tmp_path)
    path = sorted(tmp_path.glob("*.npz"))[1]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(hj.FitWarning, match=path.name):
        assert " to 300 replicates" in repr(hj.load(tmp_path))
    ranges = record_runs(monkeypatch)
    same(plain(checkpoint=tmp_path), expected)
    start, stop = map(int, path.stem.split("-")[1:])
    assert covered(ranges) == stop - start
    same(hj.load(tmp_path), expected)


def estimators(**changed):
    return {"estimators": {"moments": moments, "extreme": extreme} | changed}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"precision": "float32"}, "its precision is 'float64'"),
        ({"grid": {"n": [5]}}, "its grid also has n=12"),
        ({"grid": {"n": [5, 12, 13]}}, "its grid lacks n=13"),
        ({"estimators": {"moments": moments}}, "its estimators are 'moments', 'extreme'"),
        ({"simulate": lambda key, n: normals(key, n) + 1e-4}, "gave other results"),
        (estimators(extreme=moments), "'extreme' returned 'largest', 'first'"),
        (
            estimators(extreme=lambda y, n: {"largest": y[:5].max(), "first": y[0]}),
            "at n=12, its estimator 'extreme' gave other results",
        ),
    ],
)
def test_another_study_is_refused_and_nothing_is_touched(options, message, tmp_path):
    plain(checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(hj.InputError, match=f"different study: .*{message}"):
        plain(600, checkpoint=tmp_path, **options)
    assert contents(tmp_path) == before


def test_the_same_study_written_otherwise_is_accepted(tmp_path):
    plain(checkpoint=tmp_path)
    reworded = {
        "extreme": lambda y, n: {"first": y[0], "largest": jnp.sort(y)[-1]},
        "moments": moments,
    }
    options = {"checkpoint": tmp_path, "estimators": reworded, "grid": {"n": [12, 5]}}
    with pytest.warns(hj.FitWarning, match="Of its 600 replicates 512 were rerun and agree"):
        resumed = plain(400, **options)
    assert_frame_equal(resumed.summary().sort_index(), plain(400).summary().sort_index())
    same(plain(400, **options), resumed)


def test_a_changed_critical_value_is_refused_though_few_replicates_differ(tmp_path):
    def run(limit):
        estimators = {"e": lambda y, n: {"first": y[0], "rejects": y[0] > 1 + 2 * limit}}
        return plain(2000, estimators=estimators, chunk_size=None, checkpoint=tmp_path)

    run(2.576)
    with pytest.raises(hj.InputError, match=r"other results in 1?\d of the 2000"):
        run(2.326)


def test_a_study_that_could_not_start_does_not_claim_the_folder(tmp_path):
    with pytest.raises(hj.InputError, match="must return a dict"):
        plain(checkpoint=tmp_path / "new", estimators={"wrong": lambda y, n: y})
    same(plain(checkpoint=tmp_path / "new"), plain())


def test_manifests_that_are_newer_foreign_damaged_or_gone(tmp_path, monkeypatch):
    expected, path = plain(checkpoint=tmp_path), tmp_path / "study.json"
    text = path.read_text()
    for content, message in (
        (json.dumps(json.loads(text) | {"version": 2}), "version 2.*Upgrade hetjax"),
        ('{"title": "mine"}', "not part of a hetjax checkpoint"),
        (text[:20], "damaged.*delete it"),
    ):
        path.write_text(content)
        for read in (lambda: plain(checkpoint=tmp_path), lambda: hj.load(tmp_path)):
            with pytest.raises(hj.InputError, match=message):
                read()
    with pytest.raises(hj.InputError, match="is a file"):
        plain(checkpoint=path)
    path.unlink()
    with pytest.raises(hj.InputError, match="no checkpoint"):
        hj.load(tmp_path)
    with pytest.raises(hj.InputError, match="its seed is 0"):
        plain(checkpoint=tmp_path, seed=3)
    ranges = record_runs(monkeypatch)
    same(plain(checkpoint=tmp_path), expected)
    assert (ranges, path.read_text()) == ([], text)


def test_a_version_1_checkpoint_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "checkpoint_v1", tmp_path / "copy")
    stored = hj.load(folder).to_frame()
    assert_frame_equal(stored, plain(40).to_frame(), rtol=1e-12)
    resumed = plain(100, checkpoint=folder).to_frame()
    assert_frame_equal(resumed, plain(100).to_frame(), rtol=1e-12)
    assert_frame_equal(
        resumed.query("replicate < 40").reset_index(drop=True), stored, check_exact=True
    )
    for path in folder.glob("*.npz"):
        with np.load(path, allow_pickle=False) as file:
            assert {file[name].dtype.name for name in file} == {"uint8", "int8", "float64"}


def test_a_study_of_fits_that_the_first_release_began_resumes(tmp_path, monkeypatch):
    """Its fingerprint is of code that has changed since, so replayed replicates vouch for it."""
    folder = shutil.copytree(DATA / "checkpoint_v1_fits", tmp_path / "copy")
    stored, ranges = hj.load(folder).to_frame(), record_runs(monkeypatch)
    with pytest.warns(hj.FitWarning, match="Of its 80 replicates 64 were rerun and agree"):
        resumed = with_fits(96, checkpoint=folder).to_frame()
    assert covered(ranges) == 64 + 16
    old = resumed.query("replicate < 80").reset_index(drop=True)
    assert_frame_equal(old, stored, check_exact=True)
    assert_frame_equal(resumed, with_fits(96).to_frame(), rtol=1e-6, atol=1e-9)

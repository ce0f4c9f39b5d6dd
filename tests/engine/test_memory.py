"""Work that cannot fit in memory is refused with its size."""

import numpy as np
import pytest

import hetjax as hj
from hetjax.engine.runtime import memory
from hetjax.engine.runtime.compiled import call


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/step/memory.limit_in_bytes"),
        ("0::/elsewhere", "memory.max"),
    ],
)
def test_a_control_groups_cap_is_seen(line, file, tmp_path):
    for path, text in (("proc/self/cgroup", line), (f"sys/fs/cgroup/{file}", "123456789")):
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).write_text(text + "\n")
    assert memory.available_memory(tmp_path) == 123456789


def test_a_schedulers_cap_and_ulimits_are_seen(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert memory.available_memory(tmp_path / "a") == 100 * 2**20
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (5000, 5000))
    assert memory.available_memory(tmp_path / "b") == 5000


def test_a_program_that_is_too_large_is_not_run():
    with pytest.raises(hj.InputError, match=r"needs about 8,000\.0 GB"):
        call(lambda x: x[:, None] * x[None], np.ones(10**6))


def test_absurd_counts():
    fit = hj.fit("volume ~ diameter", hj.datasets.trees())
    with pytest.raises(hj.InputError, match="GB"):
        fit.simulate(2 * 10**9)
    with pytest.raises(hj.InputError, match="GB"):
        fit.posterior(draws=2 * 10**9, chains=16)


def test_an_absurd_calibration():
    scan = hj.fit("volume ~ diameter", hj.datasets.trees()).outliers()
    with pytest.raises(hj.InputError, match="GB"):
        scan.calibrate(draws=2 * 10**9, ranks=30)

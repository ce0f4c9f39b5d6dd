"""A nonlinear mixed model, a Markov field and a count series, beside nlme, nlmer and TMB."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import (
    HERE,
    heading,
    median_time,
    peak_gigabytes,
    require_equal,
    rscript,
    run_python,
    timed,
    verdict,
)

sys.path.append(str(HERE.parent))
from tests.composed import examples

ROUNDS = 3
LATENT = {
    "field": ("A 100 by 100 lattice", examples.lattice, examples.field_model, 100, 0.5, 2),
    "series": ("An AR(1) series of 20,000", examples.series, examples.series_model, 20_000, 2, 10),
}


def theoph(folder):
    heading("Theoph: one compartment, with independent effects on absorption and clearance")

    def fit():
        return examples.theoph("||").fit(progress=False)

    (first, ours), rounds = timed(fit), []
    for _ in range(3 * ROUNDS):
        peers = [rscript("composed.R", name, folder) for name in ("nlme", "nlmer")]
        rounds.append([peers[0][0], peers[1][0], median_time(fit, 15)[0]])
    nlme, nlmer, warm = np.median(rounds, axis=0) * 1e3
    print(f"  nlme: {nlme:.0f} ms; nlmer: {nlmer:.0f} ms")
    print(f"  hetjax: {warm:.1f} ms, and {first:.1f} s at first")
    gap = max(abs(ours.loglik - loglik) for _, loglik in peers)
    require_equal("log-likelihoods, under three approximations", gap, 1.0)
    print(f"  warm: {verdict(min(nlme, nlmer) / warm, 2, 10)}")


def alone(name, folder):
    """Print the seconds of a first and a warm fit with errors, its log-likelihood and memory."""
    _, draw, build, size, *_ = LATENT[name]
    data, model = draw(size), build(size)

    def work():
        fit = model.fit(data, progress=False)
        fit.latent().se.to_numpy().tofile(Path(folder, "ours.bin"))
        return fit.loglik

    print([timed(work)[0], *median_time(work, 3), peak_gigabytes()])


def latent(name, folder):
    title, draw, _, size, floor, aim = LATENT[name]
    heading(f"{title}: Poisson counts, with the standard error of every latent value")
    Path(folder, "input.json").write_text(json.dumps(draw(size), default=np.ndarray.tolist))
    rounds = [
        [*rscript("composed.R", name, folder), *run_python(__file__, name, folder)[1]]
        for _ in range(ROUNDS)
    ]
    peer, theirs, first, warm, ours, memory = np.median(rounds, axis=0)
    print(f"  TMB: {peer:.2f} s; hetjax: {warm:.2f} s, {first:.1f} s at first, {memory:.2f} GB")
    errors = [np.fromfile(Path(folder, file)) for file in ("ours.bin", "out.bin")]
    require_equal("log-likelihoods", abs(ours - theirs), 1e-4)
    require_equal("standard errors, relatively", abs(errors[0] / errors[1] - 1).max(), 1e-3)
    print(f"  warm: {verdict(peer / warm, floor, aim)}")


if __name__ == "__main__":
    if sys.argv[1:]:
        alone(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as path:
            theoph(path)
            shutil.copy(HERE.parent / "tests" / "composed" / "peer.cpp", path)
            build = ["Rscript", "-e", 'TMB::compile("peer.cpp", "-O2", safebounds = FALSE)']
            subprocess.run(build, cwd=path, check=True, capture_output=True)
            for name in LATENT:
                latent(name, path)

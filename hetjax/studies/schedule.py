"""Running a study: check what a checkpoint holds, then deal out the rest in blocks."""

import contextlib
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from hetjax.engine.runtime.progress import progress_bar
from hetjax.engine.status import is_converged
from hetjax.errors import listing, warn
from hetjax.studies.checkpoint import Checkpoint, Identity
from hetjax.studies.design import Design, describe
from hetjax.studies.executors import InProcess, Remote
from hetjax.studies.results import Part, Results, runs
from hetjax.studies.tasks import Answer, Task

_BLOCKS, _SHORTEST, _LONGEST = 64, 0.5, 20.0
"""A cell is cut into this many blocks, if they then last between these numbers of seconds."""

_MOST_NUMBERS = 2**20
_CHECKED_CHUNKS = 8

_AGREEMENT = {"float64": 1e-6, "float32": 1e-2}
"""How far a recomputed value may be from a stored one, beside the typical size in its column."""

_STRAYS = 0.01
"""The share of replicates that may differ, as a hard fit can with another machine's rounding."""


def _disagreement(stored: Part, fresh: Part, precision: str) -> str | None:
    """How two runs of the same replicates differ, if by more than rounding explains."""
    again = fresh.ordered_like(stored)
    if again is None:
        return f"returned {listing(column.name for column in stored.columns)}"
    good, old, new = is_converged(stored.status), stored.values, again.values
    finite = np.isfinite(old) & good[:, None]
    sizes = [
        np.median(np.abs(c[f])) if f.any() else 0.0 for c, f in zip(old.T, finite.T, strict=True)
    ]
    tolerance = _AGREEMENT[precision]
    close = np.isclose(new, old, tolerance, tolerance * np.array(sizes), equal_nan=True)
    ended_alike = good == is_converged(again.status)
    differs = ~ended_alike | (good & ~close.all(axis=1))
    # A fit that strays moves its estimates. If only a flag or a count moved, its rule changed.
    real = np.array([column.dtype == "float64" for column in stored.columns])
    redefined = differs & ended_alike & close[:, real].all(axis=1)
    if differs.mean() > _STRAYS or (precision == "float64" and redefined.any()):
        return f"gave other results in {differs.sum()} of the {len(differs)} replicates rerun"
    return None


def _verify(results: Results, checkpoint: Checkpoint, place: InProcess, precision: str) -> None:
    """Refuse stored results that these functions would not give.

    If the functions trace to what they did before, that settles it. If not, because of an edit or
    another version of JAX, some replicates are computed again and compared. So they always are with
    an uncompiled estimator.
    """
    tasks, rerun, held = deque[Task](), 0, 0
    for cell, fingerprints in checkpoint.fingerprints.items():
        tasks.append(
            Task(cell, *runs(results.done[cell])[0], _CHECKED_CHUNKS, frozenset(fingerprints))
        )
    for task, (block, _, _, ratios, _) in place.answers(tasks):
        results.ratios[task.cell] = ratios
        if block is None:
            continue
        for name, fresh in block.parts.items():
            stored = results.parts[task.cell, name].rows(slice(block.start, block.stop))
            if reason := _disagreement(stored, fresh, precision):
                cell = describe(results.cells[task.cell])
                raise checkpoint.refuse(f"at {cell}, its estimator {name!r} {reason}")
        if block.fingerprint not in task.unless:
            rerun += block.stop - block.start
            held += int(results.done[task.cell].sum())
    if rerun < held:
        warn(
            f"The study's functions, or the libraries under them, have changed since "
            f"{str(checkpoint.folder)!r} was written. Of its {held:,} replicates {rerun:,} were "
            "rerun and agree, so all are reused. If you changed what happens only in rare "
            "replicates, use another folder."
        )


def _block_size(first: Answer, left: int, threads: int) -> int:
    """Replicates in each of a cell's blocks, from how long its first chunk took."""
    assert first.block is not None
    each = max(first.seconds, 1e-6) / threads
    seconds = min(max(each * left / first.least / _BLOCKS, _SHORTEST), _LONGEST)
    width = sum(len(part.columns) for part in first.block.parts.values())
    count = min(int(seconds / each), _MOST_NUMBERS // (max(width, 1) * first.least))
    return first.least * max(count, threads)


def run(
    design: Design, replicates: int, executor: Any, checkpoint: Checkpoint | None, progress: bool
) -> Results:
    identity = Identity.of(design)
    results, damaged = Results(design.cells, identity.estimators, replicates), list[Path]()
    if checkpoint is not None:
        stored = checkpoint.identity()
        if stored is not None and (reason := identity.difference(stored)):
            raise checkpoint.refuse(reason)
        results, damaged = checkpoint.read(identity, replicates)

    place = InProcess(design) if executor is None else Remote(design, executor)
    with contextlib.closing(place):
        if checkpoint is not None:
            _verify(results, checkpoint, place, design.precision)
            checkpoint.tidy(damaged)
            if results.parts:
                checkpoint.claim(identity)
        results.cut(replicates)
        gaps = {cell: runs(~done) for cell, done in results.done.items()}
        tasks = deque(Task(cell, *spans[0], most=1) for cell, spans in gaps.items() if spans)
        left = sum(stop - start for spans in gaps.values() for start, stop in spans)
        total = replicates * len(gaps)
        with progress_bar(total, "replicate", progress, total - left) as bar:
            for task, answer in place.answers(tasks):
                block, results.ratios[task.cell] = answer.block, answer.ratios
                assert block is not None
                results.add(block)
                results.errors = answer.errors | results.errors
                if checkpoint is not None:
                    checkpoint.claim(identity)
                    checkpoint.store(block, identity)
                bar.update(block.stop - block.start)
                if task.most:
                    missing = ~results.done[task.cell]
                    size = _block_size(
                        answer, int(missing.sum()), 1 if design.uncompiled else place.threads
                    )
                    rest = [
                        Task(task.cell, at, min(at + size, stop))
                        for start, stop in runs(missing)
                        for at in range(start, stop, size)
                    ]
                    tasks.extendleft(reversed(rest))
    return results

"""Refusing to compute in a forked process, where JAX would wait for threads that are gone."""

import os

from hetjax.engine.runtime.internals import has_started
from hetjax.errors import InputError

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    """Raise if this process was forked from one in which JAX had started."""
    if _forked:
        raise InputError(
            "This process was forked from one that had used JAX, and would hang. Start workers by "
            'multiprocessing.get_context("spawn"), or fit in bulk with fit.refit or hj.study.'
        )

"""The exceptions and the one warning that hetjax raises itself."""

import contextlib
import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from numbers import Integral
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_quiet = ContextVar("quiet", default=False)


class InputError(ValueError):
    """Data, a formula or an argument that cannot be used. The message names the culprit."""


class TooLargeError(InputError):
    """Work that does not fit in memory, for which a caller may know another way."""


class FitWarning(UserWarning):
    """A result that needs attention. The message gives the likely cause and what to try."""


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and how many frames above this call's it lies."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's own line."""
    if not _quiet.get():
        warnings.warn(message, FitWarning, stacklevel=caller()[1] + 1)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Issue no `FitWarning` in this thread. Python's own filters are shared by all threads."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, strings quoted, with a long list cut short."""
    items = list(items)
    shown = ", ".join(repr(str(i)) if isinstance(i, str) else str(i) for i in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt name, or else lists them."""
    choices = list(choices)
    folded = {choice.strip().casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {listing(choices, 12)}." if choices else "There are none."


def check_choice(argument: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, and raise an `InputError` otherwise."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument} must be one of {listing(choices, 12)}; got {value!r}.")
    return value


def check_whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value`, if it is a whole number in this range."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= (most or 2**63 - 1):
        span = f"from {least} to {most:,}" if most else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {span}; got {value!r}.")
    return int(value)

"""Splitting random-effect terms such as `(1 + x | g)` off a formula, leaving formulaic the rest."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from hetjax.errors import InputError

_PIECE = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\|\||\S""")
_CALLED = re.compile(r"\w+\Z")


class Bar(NamedTuple):
    """One random-effect term, written `structure(effects | groups)`. The name of a covariance
    `structure` may be empty, and effects that are not `correlated` have a double bar."""

    effects: str
    groups: str
    correlated: bool
    structure: str = ""

    @property
    def text(self) -> str:
        return f"{self.structure}({self.effects} {'|' if self.correlated else '||'} {self.groups})"


def _outer_pieces(text: str) -> Iterator[tuple[int, int]]:
    """Where each visible character starts and ends, taking anything bracketed or quoted whole."""
    depth, opened = 0, 0
    for match in _PIECE.finditer(text):
        opened = opened if depth else match.start()
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if depth == 0:
            yield opened, match.end()


def _as_bar(piece: str) -> Bar | None:
    inside = piece[1:-1]
    bars = [(a, b) for a, b in _outer_pieces(inside) if inside[a] == "|"] if piece[0] == "(" else []
    if not bars:
        return None
    start, end = bars[0]
    bar = Bar(inside[:start].strip(), inside[end:].strip(), end - start == 1)
    if len(bars) > 1 or not bar.effects or not bar.groups:
        raise InputError(f"{piece} needs effects, one bar and a grouping factor, as in (1 | g)")
    return bar


@functools.lru_cache(maxsize=256)
def _split(text: str, structures: frozenset[str]) -> tuple[str, tuple[Bar, ...]]:
    spans = list(_outer_pieces(text))
    pieces = ["", *(text[start:end] for start, end in spans), ""]
    rest, bars, done = "", [], 0
    for i, (start, end) in enumerate(spans):
        if pieces[i + 1][0] != "(":
            continue
        name = "".join(_CALLED.findall(text, max(start - 100, 0), start))
        first = i - len(name) * (name in structures)
        before, piece, after = pieces[first], *pieces[i + 1 : i + 3]
        bar = _as_bar(piece) if before in ("~", "+") and after in ("+", "-", "") else None
        if bar is not None:
            cut = spans[first][0] if before == "~" else spans[first - 1][0]
            rest += text[done:cut] + "1" * (before == "~")
            bars.append(bar._replace(structure=name))
            done = end
    return rest + text[done:], tuple(bars)


def split_bars(text: str, scope: Mapping[str, Any]) -> tuple[str, tuple[Bar, ...]]:
    """A formula without its bar terms, and those terms. A name before one counts only if `scope`
    has it as a covariance structure, since `I(a | b)` is plain Python."""
    if "|" not in text:
        return text, ()
    called = (name for name in re.findall(r"(\w+)\(", text) if name in scope)
    structures = (name for name in called if hasattr(scope[name], "is_covariance_structure"))
    return _split(text, frozenset(structures))

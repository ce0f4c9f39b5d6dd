"""Diagnosing a misread CSV file (separator, header, byte order mark) from the resulting frame."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from hetjax.design.data.labels import appearance
from hetjax.design.data.table import NoColumn, Table
from hetjax.errors import InputError

_TOP_ROWS, _MOST_COLUMNS = 12, 200
_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","', " ": r'r"\s+"'}
_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_BYTE_ORDER_MARK = "\u00ef\u00bb\u00bf"


def _is_number(cell: Any) -> bool:
    return _NUMBER.fullmatch(str(cell)) is not None


def _separator(text: str, name: str) -> str | None:
    """What to pass as `sep`, if this cuts `name` out of a line."""
    for mark, argument in _SEPARATORS.items():
        if mark in text.strip() and name in (part.strip(" \"'") for part in text.split(mark)):
            return argument
    return None


def _top_rows(table: Table) -> list[list[str]]:
    """The first rows as text, with their labels, where pandas puts cells that have no header."""
    columns = [table.column(name).head(_TOP_ROWS) for name in table.names[:_MOST_COLUMNS]]
    labels = table.index(table.length())[:_TOP_ROWS].to_frame(index=False)
    rows = pd.concat([labels, *columns], axis=1).astype(object).to_numpy()
    return [[str(cell) for cell in row] for row in rows]


def _absent_because(table: Table, name: str) -> str | None:
    names = table.names
    for label in names:
        bare = label.removeprefix(_BYTE_ORDER_MARK).removeprefix("\ufeff")
        if bare != label and bare.strip('"') == name:
            return f'The name {label!r} starts with a byte order mark: pass encoding="utf-8-sig".'
        if label != name == label.strip().strip("\"'"):
            return (
                f"The header has spaces around its names, as in {label!r}: pass "
                "skipinitialspace=True, or use data.rename(columns=str.strip)."
            )
        if label != name and appearance(label) == appearance(name) and not label.isascii():
            return f"It has {label!a}, which only looks like {name!a}."
        if label.startswith("('") and f"'{name}'" in label:
            return (
                f"The names come from several header rows, as in {label}: pass header= one row's "
                "number, and skiprows= any below it."
            )
    mark: str | None
    if names and names[0].lower().startswith("sep="):
        mark = names[0][4:]  # the right separator would have been cut off
        more = f" and sep={_SEPARATORS.get(mark, repr(mark))}" if mark else ""
        return f"The file starts with the line {names[0]!r}: pass skiprows=1{more}."
    for number, row in enumerate(_top_rows(table), 1):
        marks = (_separator(cell, name) for cell in row if len(names) == 1)
        mark = next(filter(None, marks), None)
        if mark or name in map(str.strip, row):
            return (
                f"It is named {number} line(s) further down, so a title or another header row, "
                f"{names[0]!r}, was read as the header: pass skiprows={number}"
                f"{f' and sep={mark}' if mark else ''}, counting any blank lines too."
            )
    for label in names:
        if (mark := _separator(label, name)) and (len(names) == 1 or mark in ('";"', r'"\t"')):
            return f"The header was not split, and is one name, {label!r}: pass sep={mark}."
    mostly_numbers = len(names) > 1 and sum(map(_is_number, names)) * 2 > len(names)
    if mostly_numbers and any("." in label for label in names):
        return f"The names look like data, as {names[0]!r} does: pass header=None and names=."
    return None


def _stray_row(table: Table) -> str | None:
    """A row of units or a second header, above numbers that it has turned into text."""
    for name in table.names[:_MOST_COLUMNS]:
        column = table.column(name)
        if not isinstance(column, pd.Series) or column.dtype.kind not in "OU":
            continue
        cells = column.dropna()
        words = cells[~cells.map(_is_number).to_numpy(bool)]
        if not 0 < len(words) <= len(cells) / 4:
            continue
        if (words == name).all() and words.index[0] > 1:
            return (
                f"The header is repeated in row {words.index[0]} (counting from 0), as when files "
                f"are joined: pass skiprows={[int(row) + 1 for row in words.index[:8]]}."
            )
        if words.index[-1] < 3 and len(words) == words.index[-1] + 1:
            lines = list(range(1, len(words) + 1))
            return (
                f"The column {name!r} starts with {words.iloc[0]!r}, so a row of units or a second "
                f"header seems to have been read as data: pass skiprows={lines}."
            )
        if words.index[0] >= len(column) - 3:
            return (
                f"The column {name!r} ends with {words.iloc[0]!r}, so a total or a note seems to "
                f"have been read as data: pass skipfooter={len(column) - words.index[0]}."
            )
    return None


@contextlib.contextmanager
def explained(table: Table) -> Iterator[None]:
    """Add the cause to an error about a column, if the table shows one."""
    try:
        yield
    except InputError as error:
        message, cause = str(error), None
        with contextlib.suppress(Exception):  # columns that are not in use can hold anything
            if isinstance(error, NoColumn):
                cause = _absent_because(table, error.name)
                message = message.removesuffix(error.hint).strip()
            elif "as text" in message or "must be numeric" in message:
                cause = _stray_row(table)
        if cause is None:
            raise
        raise InputError(f"{message} {cause.replace(': pass', '. In read_csv, pass')}") from None

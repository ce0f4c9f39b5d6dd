"""Detecting factor levels that differ only in case, spacing, encoding or rounding."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from hetjax.errors import warn

_TWINS = str.maketrans(
    "\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019\u02bc\u201c\u201d"
    "\u0430\u0435\u043e\u0440\u0441\u0443\u0445\u0456\u03bf"
    "\u0410\u0412\u0415\u041a\u041c\u041d\u041e\u0420\u0421\u0422\u0425"
    "\u0391\u0392\u0395\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7",
    "------'''\"\"" + "aeopcyxio" + "ABEKMHOPCTX" + "ABEHIKMNOPTX",
)
"""Dashes, quotation marks, and Cyrillic and Greek letters, with the ASCII that they resemble."""


def appearance(label: Any) -> str:
    """A label without its case, spacing, invisible characters and encoding; or a number without its
    rounding error."""
    if isinstance(label, float):
        return f"{label:.12g}" if abs(label) < 1e9 else repr(label)
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TWINS)
        text = "".join(each for each in text if unicodedata.category(each) != "Cf")
    return " ".join(text.split()).casefold()


def check_lookalikes(name: str, levels: Sequence[Any]) -> None:
    """Warn of levels that are probably one level, typed in two ways."""
    groups = defaultdict(list)
    for level in levels:
        groups[appearance(level)].append(level)
    alike = [" and ".join(map(ascii, group)) for group in groups.values() if len(group) > 1]
    if alike:
        warn(
            f"The column {name!r} has levels that differ only by case, spaces, encoding or "
            f"rounding: {'; '.join(alike[:5])}. They are treated as different levels."
        )


def other_spelling(new: Sequence[Any], known: Sequence[Any]) -> str:
    """A sentence on a new label that looks like a known one, or else nothing."""
    seen = {appearance(label): label for label in known}
    for label in new:
        if (twin := seen.get(appearance(label))) is not None:
            return f" Note that {label!a} is not {twin!a}."
    return ""

"""Limits on formulas and designs. They are checked before the work that they guard against."""

from hetjax.errors import InputError

FORMULA_CHARACTERS = 50_000
TERMS = 2_000
INTERACTION_ORDER = 12
EXPANSION_STEPS = 200_000
COLUMNS = 2_000
CELLS = 500_000_000
EFFECTS = 60
VARIANCES = 300


def check_width(what: str, columns: int, rows: int, hint: str = "") -> None:
    """Refuse a design, or a part of one, that would be too wide or too large."""
    if columns > COLUMNS:
        raise InputError(
            f"{what} needs {columns:,} columns; the limit is {COLUMNS:,}. {hint}".strip()
        )
    if columns * rows > CELLS:
        raise InputError(
            f"{what} needs {rows:,} rows by {columns:,} columns ({columns * rows * 8e-9:.1f} GB); "
            f"the limit is {CELLS:,} cells. {hint}".strip()
        )


def check_effects(name: str, blocks: tuple[int, ...]) -> None:
    """Refuse a grouping factor with too many effects, given the sizes of their blocks."""
    variances = sum(size * (size + 1) // 2 for size in blocks)
    if sum(blocks) > EFFECTS or variances > VARIANCES:
        raise InputError(
            f"Each level of {name!r} has {sum(blocks):,} random effects, with {variances:,} "
            f"variances and covariances; the limits are {EFFECTS} and {VARIANCES}. For a factor f "
            f"with many levels, (1 | {name}:f) is probably what you want."
        )

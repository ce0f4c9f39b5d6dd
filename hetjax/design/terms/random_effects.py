"""Random effects: each grouping factor's codes and design, from bar terms or a given matrix."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hetjax.design.data import columns as checks
from hetjax.design.data import groups
from hetjax.design.data.table import Column, as_column
from hetjax.design.formula import limits
from hetjax.design.formula.evaluation import Columns, evaluate, unwrapped
from hetjax.design.formula.parsing import RandomTerm, factors_of
from hetjax.design.formula.variables import Variables
from hetjax.design.terms import rank
from hetjax.design.terms.encoding import Encoder
from hetjax.errors import InputError, listing, warn


class Shift(NamedTuple):
    """A variance that a down-weighted fit adds along one direction.

    Attributes:
        rows: The positions in the input that it touches.
        values: The direction, in those rows.
        common: Whether each row has that variance on its own, and not along the direction.
        effect: The factor, level and column of the random effect that gains it; None for errors.
        design: The key of the formula whose predictor it moves.
        by_row: Whether it gives single rows of a generalised model effects of their own.
        held: The variance, if that is not estimated. A large one stands for infinity.
    """

    label: str
    rows: np.ndarray
    values: np.ndarray
    common: bool = False
    effect: tuple[str, Any, str] | None = None
    design: str = "X"
    by_row: bool = False
    held: float | None = None


@dataclass(frozen=True)
class GroupingFactor:
    """All the random effects of one grouping factor, or of one matrix.

    Attributes:
        levels: The labels of the levels.
        codes: Of shape (slots, rows): the levels that each row touches. A factor has one slot.
            None for a matrix with a column for every level.
        columns: The names of a level's effects.
        blocks: How many of them are in each correlated block.
        root: Block by block, a square R with R'R = Z'Z / n.
        coding: Each term, its encoder and the columns kept. Empty for a matrix.
        known: The covariance among levels and a root of it, if the user gave one.
        precision: Or else a large, sparse precision among levels and its log-determinant.
        role: Whether they are the user's own, or variance shifts of errors or of effects.
        designs: For each column, the key of the formula that it is in.
    """

    name: str
    levels: pd.Index
    codes: np.ndarray | None
    columns: tuple[str, ...]
    blocks: tuple[int, ...]
    root: np.ndarray
    coding: tuple[tuple[RandomTerm, Encoder, np.ndarray], ...] = ()
    known: tuple[np.ndarray, np.ndarray] | None = None
    role: Literal["own", "error", "effect"] = "own"
    designs: tuple[str, ...] = ("X",)
    precision: tuple[Any, float] | None = None

    @property
    def related(self) -> bool:
        """Whether its levels depend on each other."""
        return self.known is not None or self.precision is not None

    @property
    def row_levels(self) -> np.ndarray | None:
        """Each row's level, for the factor of a bar term; None for a matrix."""
        return self.codes[0] if self.coding and self.codes is not None else None

    @property
    def in_location(self) -> bool:
        """Whether they are all in the location formula."""
        return set(self.designs) == {"X"}

    @property
    def structure(self) -> Any:
        """The structure of their covariance; None if its entries are its parameters."""
        return next((term.structure[1] for term, _, _ in self.coding if term.structure), None)

    @property
    def key(self) -> str:
        """The key of its design among a model's arrays."""
        return f"Z_{self.name}"

    def encode(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        return np.hstack([each.encode(columns, rows)[:, keep] for _, each, keep in self.coding])


def group_labels(term: RandomTerm, variables: Variables) -> dict[str, Column]:
    """The columns that label a term's groups."""
    factors, raw, rows = factors_of([term.group]), variables.for_groups, variables.rows.used
    values = {f.expr: evaluate(f, term.groups, raw, len(rows), {}) for f in factors}
    return {name: as_column(unwrapped(each), name) for name, each in values.items()}


def _independent_blocks(
    term: RandomTerm, encoder: Encoder, design: np.ndarray, tolerance: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The columns of a term that are not aliased, and the root of each of its blocks."""
    if term.structure and design.shape[1]:  # it may say something of a column that the rows do not
        return np.ones(design.shape[1], bool), [np.eye(design.shape[1])]
    if term.correlated:
        span = rank.Span.of(design, tolerance)
        keep = span.estimable
        roots = [span.root if keep.all() else np.linalg.qr(span.root[:, keep], mode="r")]
    else:
        size = np.sqrt(np.mean(design**2, axis=0))
        keep = size > 0
        roots = list(size[keep, None, None])
    if not keep.any():
        raise InputError(f"The term {term.text} has no effects: its columns are absent or zero.")
    if not keep.all():
        dropped = listing(np.array(encoder.names)[~keep], 20)
        warn(f"Dropped {dropped} from {term.text}: aliased with earlier columns, or empty.")
    return keep, [root * np.sign(np.diagonal(root))[:, None] for root in roots]


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    matrix, at = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        matrix[at : at + len(block), at : at + len(block)] = block
        at += len(block)
    return matrix


def _factor(
    terms: Sequence[RandomTerm], variables: Variables, suffix: str
) -> tuple[GroupingFactor, np.ndarray]:
    """The effects and the design of one grouping factor, from some of its terms."""
    rows = variables.rows.used
    labels = group_labels(terms[0], variables)
    name, (codes, levels) = ":".join(labels) + suffix, groups.encode(labels, rows)
    coding, designs, names, roots, keys = [], [], [], [], []
    for term in terms:
        encoder, design = Encoder.fit(term.effects, variables.for_terms, rows)
        keep, blocks = _independent_blocks(term, encoder, design, variables.precision(term.effects))
        coding.append((term, encoder, keep))
        designs.append(design if keep.all() else design[:, keep])
        prefix = "" if term.design == "X" else term.design.removeprefix("X_") + "."
        names += [prefix + column for column in np.array(encoder.names)[keep].tolist()]
        keys += [term.design] * int(keep.sum())
        roots += blocks
    if twice := [column for column, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{listing(twice)} is in more than one term of {name!r}, so its variances cannot "
            f"be told apart. Leave it out of one, as in (1 | {name}) + (0 + x | {name})."
        )
    sizes = tuple(map(len, roots))
    if not terms[0].structure:
        limits.check_effects(name, sizes)
    root = block_diagonal(roots)
    factor = GroupingFactor(
        name, levels, codes[None], tuple(names), sizes, root, tuple(coding), designs=tuple(keys)
    )
    return factor, designs[0] if len(designs) == 1 else np.hstack(designs)


def from_terms(
    terms: Sequence[RandomTerm], variables: Variables
) -> list[tuple[GroupingFactor, np.ndarray]]:
    """The effects and the design of each grouping factor, in the order written. A term with a
    structure is a factor of its own, named like "g_ar1" if `g` has other terms too."""
    by_factor: dict[frozenset[str], dict[Any, RandomTerm]] = {}
    for term in terms:
        identity = tuple(term.effects.terms), term.correlated, term.structure, term.design
        distinct = by_factor.setdefault(frozenset(f.expr for f in term.group.factors), {})
        distinct.setdefault(identity, term)
    factors = []
    for distinct in by_factor.values():
        apart: dict[str, list[RandomTerm]] = {}
        for term in distinct.values():
            suffix = f"_{term.structure[0]}" if term.structure and len(distinct) > 1 else ""
            while suffix and suffix in apart:
                suffix += "_"
            apart.setdefault(suffix, []).append(term)
        factors += [_factor(own, variables, suffix) for suffix, own in apart.items()]
    return factors


def read_matrix(name: str, matrix: Any, count: int) -> tuple[Any, pd.Index]:
    """A user's own Z with `count` rows, dense or in compressed rows, and its columns' labels."""
    what = f"Z[{name!r}]"
    if hasattr(matrix, "tocsr"):
        matrix, levels = matrix.tocsr().astype(float), pd.RangeIndex(matrix.shape[1])
        matrix.sum_duplicates()
    else:
        frame = pd.DataFrame(as_column(matrix, what))
        try:
            matrix, levels = frame.to_numpy(float, na_value=np.nan, copy=True), frame.columns
        except (TypeError, ValueError):
            raise InputError(f"{what} must hold numbers only.") from None
    if matrix.shape[0] != count:
        raise InputError(f"{what} has {matrix.shape[0]:,} rows, but the data have {count:,}.")
    return matrix, levels.rename(name)


def by_slots(name: str, matrix: Any, rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Codes and values for the `rows` of a matrix. One with few entries a row is kept sparse."""
    from scipy.sparse import csr_array

    width, matrix = matrix.shape[1], matrix[rows]
    dense = isinstance(matrix, np.ndarray)
    counts = np.count_nonzero(matrix, axis=1) if dense else np.diff(matrix.indptr)
    slots = max(int(counts.max(initial=0)), 1)
    if 4 * slots > width:
        codes, values = None, matrix if dense else matrix.toarray()
    else:
        matrix, filled = csr_array(matrix), np.arange(slots) < counts[:, None]
        index, values = np.zeros((len(rows), slots), np.int32), np.zeros((len(rows), slots))
        index[filled], values[filled] = matrix.indices, matrix.data
        codes = index.T
    checks.require_finite(f"Z[{name!r}]", values, rows)
    return codes, values


def from_matrix(
    name: str, matrix: Any, count: int, rows: np.ndarray
) -> tuple[GroupingFactor, np.ndarray]:
    """Effects with one variance, a column of `matrix` each. The input has `count` rows."""
    matrix, levels = read_matrix(name, matrix, count)
    codes, values = by_slots(name, matrix, rows)
    size = np.sqrt(np.sum(values**2) / len(rows))
    if not size:
        raise InputError(f"Z[{name!r}] is zero in every row of the fit.")
    return GroupingFactor(name, levels, codes, ("effect",), (1,), np.full((1, 1), size)), values


def _last_digit(matrix: np.ndarray) -> float:
    """A unit in the last place that a matrix may have been written to: its last decimal, if it has
    three or more, or else its sixth significant digit."""
    least = 1e-5 * np.abs(matrix).max()
    for decimals in range(2, 13):
        if np.abs(matrix - matrix.round(decimals)).max() <= 1e-3 * 10.0**-decimals:
            return float(max(least, 10.0**-decimals * (decimals > 2)))
    return float(least)


def with_known(effects: GroupingFactor, matrix: Any) -> GroupingFactor:
    """`effects` with a covariance among levels. A labelled one may add levels that have no rows."""
    what, levels, codes = f"known_cov[{effects.name!r}]", effects.levels, effects.codes
    if isinstance(matrix, pd.DataFrame):
        labels, by_text = matrix.index, {str(label): label for label in matrix.index}
        if set(matrix.columns) == set(by_text):  # as read_csv leaves labels that are numbers
            matrix = matrix.rename(columns=by_text)
        if not labels.is_unique or set(labels) != set(matrix.columns):
            raise InputError(f"{what} must have the same distinct labels on its rows and columns.")
        position = {label: i for i, label in enumerate(labels)}
        absent = [level for level in levels if level not in position]
        if absent:
            raise InputError(
                f"{what} lacks the levels {listing(absent)}; its labels are like "
                f"{listing(labels[:1])}."
            )
        if effects.coding and codes is not None:
            codes = np.array([position[level] for level in levels], np.int32)[codes]
            levels = labels.set_names(levels.names)
        else:
            labels = levels
        matrix = matrix.loc[labels, labels]
    try:
        matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a matrix of numbers.") from None
    if matrix.shape != (len(levels),) * 2:
        raise InputError(
            f"{what} has shape {matrix.shape}, but {len(levels):,} levels are in use. Pass a "
            "DataFrame labelled by level, so that they can be matched."
        )
    size = np.abs(matrix).max()
    unit = _last_digit(matrix) if np.isfinite(size) and size > 0 else np.nan
    if not np.abs(matrix - matrix.T).max() <= 1.001 * unit:
        raise InputError(f"{what} must be finite, symmetric and not all zero.")
    spread, axes = np.linalg.eigh(matrix)
    # Rounding moves no eigenvalue further than this, and a singular matrix has some at zero.
    if -spread[0] > np.clip(len(matrix) * unit / 2 / abs(spread[-1]), 1e-7, 0.01) * spread[-1]:
        raise InputError(f"{what} is not positive semidefinite: it has eigenvalue {spread[0]:.3g}.")
    root = axes * np.sqrt(np.where(spread > 1e-13 * spread[-1], spread, 0.0))
    return replace(effects, levels=levels, codes=codes, known=(root @ root.T, root))

"""The records that describe an elimination of nested and crossed grouping factors.

The chain of nested factors with most effects is eliminated group by group, from its finest level
up, without fill. The others are the remainder, which the chain updates sparsely.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.runtime.pytree import Pytree, static


class Factor(NamedTuple):
    """Where a set of random effects enters the rows.

    Attributes:
        name: For messages.
        codes: Of shape (slots, rows): the levels that each row touches. A grouping factor has one
            slot. None if the design has a column for every level.
        levels: The number of levels.
        width: Effects per level.
        known: The covariance among levels; None for the identity.
        precision: Or else its sparse inverse, with the log-determinant of that.
    """

    name: str
    codes: np.ndarray | None
    levels: int
    width: int
    known: np.ndarray | None = None
    precision: tuple[Any, float] | None = None

    @property
    def related(self) -> bool:
        """Whether its levels depend on each other."""
        return self.known is not None or self.precision is not None

    @property
    def mean_variance(self) -> float:
        """The mean of the diagonal of any `known` covariance among levels."""
        return 1.0 if self.known is None else float(np.diagonal(self.known).mean())


class Member(Pytree):
    """A factor as it is eliminated: in `groups` blocks, each of `copies` levels.

    Attributes:
        index: Its place among the factors.
        copy: If a block holds several levels, which of them each row touches.
    """

    index: int = static()
    groups: int = static()
    copies: int = static()
    copy: Any
    known: Any


class Cells(NamedTuple):
    """The nonzero cross-products between one level of the chain and the remainder.

    Attributes:
        group: Each cell's group.
        column: Its column of the remainder.
        source: For each cell of the level below, or each slot of each row, the cell it adds to.
        pairs: Two cells of one group, and their place in the remainder's lower triangle. None if
            the groups are so full that a dense product is quicker, or it is never formed.
    """

    group: Any
    column: Any
    source: Any
    pairs: Any


class Level(NamedTuple):
    """One level of the chain. `source` gives the group of each row, or of each group below."""

    member: Member
    source: Any
    cells: Cells | None


class Plan(NamedTuple):
    """The order of elimination, as a pytree of padded arrays.

    Attributes:
        chain: Nested factors, finest first.
        sparse: The remainder.
        columns: Of shape (slots, rows): the columns of the remainder that each row touches.
        dense: Factors with a single block, whose columns are carried like fixed effects.
        remainder: Its `Remainder`, unless it is held as a dense matrix.
    """

    chain: tuple[Level, ...]
    sparse: tuple[Member, ...]
    columns: Any
    dense: tuple[Member, ...]
    remainder: Any = None

    @property
    def members(self) -> tuple[Member, ...]:
        """All the factors, in elimination order."""
        return (*(level.member for level in self.chain), *self.sparse, *self.dense)

    def with_members(self, change: Callable[[Member], Member]) -> "Plan":
        chain = tuple(level._replace(member=change(level.member)) for level in self.chain)
        sparse, dense = tuple(map(change, self.sparse)), tuple(map(change, self.dense))
        return Plan(chain, sparse, self.columns, dense, self.remainder)

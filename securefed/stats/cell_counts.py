"""What a site's policy judges: on how few patients its sums rest. None of it leaves the site.

With `cluster`, every count and share here is of clusters, not of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from securefed.algebra import Bits
from securefed.stats.rows import Block


@dataclass(frozen=True)
class CellCounts:
    rows: int
    parameters: int  # of the larger model
    # Rows in each arm, outcome class and level, and on which each term rests, by description.
    cells: dict[str, int]
    # For each term, the largest share that one row has in its sum of squares.
    term_shares: dict[str, float]


@dataclass(frozen=True)
class Concentration:
    """How far the weights behind one round's sums rest on few rows."""

    largest_share: float
    effective_rows: float


@dataclass(frozen=True)
class Subset:
    """Sums from now on rest on these rows alone, so they must pass the policy by themselves."""

    cause: str  # the key of the plan that leaves the others out
    keeps: Callable[[Block], Bits]


@dataclass(frozen=True)
class Refusal:
    """The site has no sums for this step, so its numbers must travel as noise."""

    step: str


Basis: TypeAlias = Concentration | Subset | Refusal

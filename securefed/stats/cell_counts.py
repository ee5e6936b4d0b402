"""Counts of a site's own rows, by which its policy judges a study. They never leave the site."""

from dataclasses import dataclass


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

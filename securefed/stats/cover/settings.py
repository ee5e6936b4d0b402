"""What a study's census takes as given. All of it is public."""

from dataclasses import dataclass

FEWEST_SITES = 3  # of two, each could subtract its own rows, and so gives the other no cover


@dataclass(frozen=True)
class Thresholds:
    """docs/audit.md explains each. A plan and a site's policy both have them."""

    min_rows: int
    max_parameter_share: float
    min_cell: int
    max_term_share: float
    max_leverage: float
    max_row_share: float
    min_effective_rows: float
    min_cohort_difference: int


@dataclass(frozen=True)
class Census:
    sites: int
    least_contributors: int  # to any total
    totals_are_seen: bool  # by one party, as under `envelope` and `paillier`
    cover: Thresholds | None  # None where the sites are too few to cover one another
    # The digests of earlier locks: those that every site has answered,
    earlier: tuple[str, ...] = ()
    smaller: tuple[str, ...] = ()  # and those that several of the sites have joined since
    advises: bool = False  # in a simulation, where a shortfall is a warning. No lock can ask for it


def fingerprint_of(digest: str, digits: int = 64) -> str:
    """A lock's hash, or the start of it, in groups that can be read aloud."""
    return " ".join(digest[at : at + 4] for at in range(0, digits, 4))

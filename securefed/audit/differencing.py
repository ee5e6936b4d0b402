"""Two studies on nearly the same rows, or sites, give away the few in which they differ."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from securefed.audit.policy import Breach, Policy
from securefed.audit.wording import amount
from securefed.crypto.packing import pack, unpack


@dataclass(frozen=True)
class CohortSketch:
    """The rows and the roster of one study. The counts are site-level sums: keep them encrypted."""

    study: str
    sites: tuple[str, ...]  # empty for a plan that is not frozen yet
    sketch: Mapping[str, NDArray[np.int64]]  # each column's values, counted in hash buckets

    def to_bytes(self) -> bytes:
        columns = {name: counts.astype(">i8").tobytes() for name, counts in self.sketch.items()}
        return pack({"version": 1, "study": self.study, "sites": self.sites, "columns": columns})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        fields = unpack(data)
        sketch = {name: np.frombuffer(raw, ">i8") for name, raw in fields["columns"].items()}
        return cls(fields["study"], tuple(fields["sites"]), sketch)

    def rows_digest(self) -> bytes:
        columns = {name: self.sketch[name].astype(">i8").tobytes() for name in sorted(self.sketch)}
        return hashlib.sha256(pack(columns)).digest()


def _rows_apart(changes: list[NDArray[np.int64]], limit: int) -> int:
    """By how many rows two cohorts differ, if that is under `limit`; otherwise 0.

    `changes` holds the change in each shared column's counts, which moves by no more than the rows.
    """
    moved = [(int(each[each > 0].sum()), int(-each[each < 0].sum())) for each in changes]
    if (most := max(map(max, moved))) < limit:
        return most
    # A column may have been redefined under its old name. The others then show a few rows only
    # added or only removed, which unrelated cohorts of like size seldom do.
    nested = [max(pair) for pair in moved if not min(pair)]
    return nested[0] if 2 * len(nested) > len(moved) and nested[0] < limit else 0


def judge(
    policy: Policy, new: CohortSketch, earlier: CohortSketch, cluster: str | None = None
) -> Iterator[Breach]:
    """Compares column by column, so that neither row order nor another model hides a near match."""
    shared = new.sketch.keys() & earlier.sketch.keys()
    if not shared:
        return
    changes = [new.sketch[name] - earlier.sketch[name] for name in shared]
    apart = str(_rows_apart(changes, policy.min_cohort_difference) or "")
    if cluster in shared:
        # A cluster's rows all fall in one bucket of that column, however many they are.
        buckets = int(np.count_nonzero(new.sketch[cluster] - earlier.sketch[cluster]))
        apart = amount(buckets, "cluster") if 0 < buckets < policy.min_cohort_difference else apart
    if apart:
        yield Breach(
            "min_cohort_difference",
            f"the rows differ by about {apart} from those of the study {earlier.study!r} "
            "(missing values in a new column can cause that)",
            "Use exactly the same rows, or a clearly different cohort",
        )
    joined, left = set(new.sites) - set(earlier.sites), set(earlier.sites) - set(new.sites)
    if new.sites and 0 < max(len(joined), len(left)) < policy.min_roster_difference:
        yield Breach(
            "min_roster_difference",
            f"the roster differs from that of the study {earlier.study!r} only in "
            f"{', '.join(sorted(joined | left))}, whose data the two results would single out",
            "Ask for the same roster",
        )

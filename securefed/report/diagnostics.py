"""Balance and overlap: their tables, and OHDSI's two limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from securefed.stats.estimates import Balance, Diagnostics
from securefed.stats.rows import ARMS

if TYPE_CHECKING:
    import pandas as pd

LARGEST_DIFFERENCE = 0.1
LEAST_EQUIPOISE = 0.2


@dataclass(frozen=True, eq=False)
class DiagnosticTables:
    """Missing cells were withheld for a small count, or are not defined."""

    baseline: pd.DataFrame  # by covariate: n, mean, sd and weighted mean of each arm
    balance: pd.DataFrame  # by covariate: smd_before, smd_after
    sample_sizes: pd.DataFrame  # by arm: n, effective_n
    overlap: pd.DataFrame | None  # by bin of the propensity: patients in each arm
    equipoise: float | None  # the share with a preference score from 0.3 to 0.7


def is_unbalanced(line: Balance) -> bool:
    return line.smd_after is not None and abs(line.smd_after) > LARGEST_DIFFERENCE


def tabulate(given: Diagnostics) -> DiagnosticTables:
    import pandas as pd

    names = pd.Index([line.name for line in given.balance], name="covariate")
    baseline = {
        f"{measure}_{arm}": [(getattr(line, measure) or (None, None))[i] for line in given.balance]
        for i, arm in enumerate(ARMS)
        for measure in ("n", "mean", "sd", "weighted_mean")
    }
    balance = {
        "smd_before": [line.smd_before for line in given.balance],
        "smd_after": [line.smd_after for line in given.balance],
    }
    sizes = pd.DataFrame({"n": given.n}, index=pd.Index(ARMS, name="arm"))
    sizes["effective_n"] = list(given.effective_n or (float("nan"),) * 2)
    overlap = None
    if given.overlap:
        count = len(given.overlap[0])
        bins = pd.IntervalIndex.from_breaks(
            [i / count for i in range(count + 1)], closed="left", name="propensity"
        )
        overlap = pd.DataFrame(dict(zip(ARMS, given.overlap, strict=True)), bins, dtype=float)
    return DiagnosticTables(
        pd.DataFrame(baseline, names, dtype=float),
        pd.DataFrame(balance, names, dtype=float),
        sizes,
        overlap,
        given.equipoise,
    )

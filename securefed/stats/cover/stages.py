"""What the steps of a census have in common. With `trim`, they run again on the rows left."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from securefed.stats.cover.settings import Census, Thresholds
from securefed.stats.cover.shortfalls import Shortfall
from securefed.stats.engine.rounds import Contribution, Quantity
from securefed.stats.site.local_models import Site
from securefed.stats.spec import Coefficients, Spec


@dataclass(frozen=True)
class CensusStep(ABC):
    spec: Spec
    trimmed_at: Coefficients | None = None
    stem: ClassVar[str]

    @property
    def after_trimming(self) -> bool:
        return self.trimmed_at is not None

    @property
    def name(self) -> str:
        return self.stem + "_after_trim" * self.after_trimming

    @property
    def census(self) -> Census:
        assert self.spec.census is not None
        return self.spec.census

    @property
    def thresholds(self) -> Thresholds:
        assert self.census.cover is not None
        return self.census.cover

    @abstractmethod
    def sends(self) -> Sequence[Quantity]: ...

    @abstractmethod
    def answer(self, site: Site) -> Contribution:
        """`site` holds only the rows that are judged."""

    def contribute(self, site: Site) -> Contribution:
        if self.trimmed_at is None:
            return self.answer(site)
        if left := site.trimmed(site.complete(self.trimmed_at, ["propensity"])):
            return self.answer(left)
        return Contribution({each.name: np.zeros(each.shape) for each in self.sends()})

    def shortfall(self, rule: str, finding: str, remedy: str) -> Shortfall:
        if self.after_trimming:
            finding, remedy = (
                f"among the rows that `trim` leaves, {finding}",
                f"{remedy}. Or widen `trim`",
            )
        return Shortfall(rule, finding, remedy)

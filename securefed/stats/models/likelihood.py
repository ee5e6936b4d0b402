"""A model's loss, score and Hessian, summed over one site's rows."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from securefed.algebra import Array
from securefed.stats.engine.units import OverUnits, Spread


@dataclass(frozen=True)
class Sums:
    loss: float
    score: Array
    hessian: Array
    spread: OverUnits[Spread]  # of the rows' weights in the Hessian

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.loss + other.loss,
            self.score + other.score,
            self.hessian + other.hessian,
            self.spread + other.spread,
        )

    @property
    def finite(self) -> bool:
        return all(np.isfinite(each).all() for each in (self.loss, self.score, self.hessian))


class RowScores(NamedTuple):
    sums: Sums
    scores: Array  # each row's score before its weight


class Likelihood(Protocol):
    @property
    def perfect_loss(self) -> float:
        """What the loss falls to, if the model can predict every row and does."""

    def loss(self, theta: Array) -> float: ...
    def sums(self, theta: Array) -> Sums: ...

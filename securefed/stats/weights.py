"""Propensities, and the weights that they give to each arm."""

from dataclasses import dataclass

import numpy as np

from securefed.algebra import Array
from securefed.stats.cell_counts import Concentration
from securefed.stats.families import logistic
from securefed.stats.rows import Block
from securefed.stats.spec import Spec


@dataclass(frozen=True)
class Weights:
    """Each row's weight is in the array of its own arm, and zero in the other."""

    propensity: Array
    treated: Array
    untreated: Array
    # Their derivatives in the propensity model's linear predictor.
    treated_slope: Array
    untreated_slope: Array

    @property
    def either(self) -> Array:
        return self.treated + self.untreated


def weigh(spec: Spec, block: Block, gamma: Array) -> Weights:
    """`gamma` holds all of this site's propensity coefficients, or none for a known propensity."""
    if block.propensity is None:
        e, complement = logistic(block.z @ gamma)
    else:
        e, complement = block.propensity, 1 - block.propensity
    slope = e * complement
    if spec.clip:
        low, high = spec.clip
        slope = slope * ((e > low) & (e < high))
        e, complement = np.clip(e, low, high), np.clip(complement, 1 - high, 1 - low)
    w = block.treatment
    inverse = 1 / np.where(w == 1, e, complement)  # never of the arm that a row is not in
    change = slope * inverse * inverse
    if spec.estimand == "att":
        return Weights(e, w, (1 - w) * e * inverse, np.zeros_like(w), (1 - w) * change)
    return Weights(e, w * inverse, (1 - w) * inverse, -w * change, (1 - w) * change)


@dataclass(frozen=True)
class Spread:
    """Enough of a set of row weights to tell how concentrated they are."""

    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    @classmethod
    def of(cls, weights: Array) -> "Spread":
        return cls(float(weights.sum()), float(weights @ weights), float(weights.max()))

    def __add__(self, other: "Spread") -> "Spread":
        largest = max(self.largest, other.largest)
        return Spread(self.total + other.total, self.squares + other.squares, largest)

    def concentrations(self) -> tuple[Concentration, ...]:
        if not self.squares > 0:
            return ()
        return (Concentration(self.largest / self.total, self.total / self.squares * self.total),)

"""One site's equations summed over its rows: the score, the bread and the meat."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from securefed.algebra import Array
from securefed.stats.cell_counts import Concentration
from securefed.stats.engine.equations import Equation
from securefed.stats.engine.units import OverUnits, Spread, concentrations
from securefed.stats.rows import Block, Rows, add_by_name
from securefed.stats.spec import Coefficients, Index

WEIGHTS = "weights"  # the subject of the `watched` weights' concentration


def consecutive(sizes: Mapping[str, int]) -> dict[str, Index]:
    """The places of blocks of these sizes, one after another."""
    ends = np.cumsum(list(sizes.values()), dtype=np.intp)
    return {name: np.arange(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


@dataclass(frozen=True)
class Stack:
    # Each block's equations, in order. A model's parameters stand at the same places.
    places: Mapping[str, Index]
    score: Array  # Σψ
    bread: Array  # −Σ∂ψ/∂θ, with zeros in the columns of averages
    meat: Array  # Σψψᵀ over the units
    concentrations: tuple[Concentration, ...] = ()
    corrections: Mapping[str, Array] = field(default_factory=dict)  # what a variance adds

    def of(self, *blocks: str) -> Index:
        """Their places. A block that is not in the stack has none."""
        none = np.empty(0, np.intp)
        return np.concatenate([none, *(self.places.get(name, none) for name in blocks)])

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.meat).all() and np.isfinite(self.bread).all())

    def transformed(self, operations: Array) -> Self:
        """The stack of the equations `operations` @ ψ."""
        meat = operations @ self.meat @ operations.T
        return replace(
            self, score=operations @ self.score, bread=operations @ self.bread, meat=meat
        )

    def taking_as_known(self, models: Collection[str]) -> Self:
        """No other block then allows for those models having been estimated."""
        bread = self.bread.copy()
        for name in models:
            others = np.setdiff1d(np.arange(len(bread)), self.of(name))
            bread[np.ix_(others, self.of(name))] = 0
        return replace(self, bread=bread)


class _Sums(NamedTuple):
    score: Array
    bread: Array
    meat: OverUnits[Array]
    spreads: dict[str, OverUnits[Spread]]


def _merge(left: _Sums, right: _Sums) -> _Sums:
    spreads = add_by_name(left.spreads, right.spreads)
    return _Sums(
        left.score + right.score, left.bread + right.bread, left.meat + right.meat, spreads
    )


def _products(psi: Array) -> Array:
    return psi.T @ psi


def _block_sums(
    equations: Sequence[Equation],
    places: Mapping[str, Index],
    at: Coefficients,
    watched: Callable[[Block], Array] | None,
    block: Block,
) -> _Sums:
    size = sum(map(len, places.values()))
    psi, bread = np.empty((len(block), size), order="F"), np.zeros((size, size))
    with np.errstate(all="ignore"):  # the caller looks for what is not finite
        spreads = {WEIGHTS: Spread.of(watched(block), block.cluster)} if watched else {}
        for equation in equations:
            rows, found = places[equation.name], equation.evaluate(block, at)
            psi[:, rows[0] : rows[-1] + 1] = found.psi
            for name in found.bread.keys() & places.keys():
                bread[np.ix_(rows, places[name])] = found.bread[name]
            if found.spread:
                spreads[equation.name] = found.spread
        meat = OverUnits.of(_products, psi, block.cluster)
        return _Sums(psi.sum(axis=0), bread, meat, spreads)


def stack(
    equations: Sequence[Equation],
    rows: Rows,
    at: Coefficients,
    watched: Callable[[Block], Array] | None = None,
) -> Stack:
    """`watched` gives further weights whose concentration the site's policy is to judge."""
    places = consecutive({equation.name: len(equation.labels) for equation in equations})
    summarise = partial(_block_sums, equations, places, at, watched)
    with np.errstate(all="ignore"):
        whole = any(equation.needs_all_rows for equation in equations)
        sums = summarise(rows.whole()) if whole else rows.reduce(summarise, _merge)
        meat, spreads = sums.meat.value(), concentrations(sums.spreads)
    return Stack(places, sums.score, sums.bread, meat, spreads)

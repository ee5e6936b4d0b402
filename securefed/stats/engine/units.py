"""Statistics of the independent units: each row or, with `cluster`, each cluster's rows summed."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from securefed.algebra import Array
from securefed.stats.cell_counts import Concentration
from securefed.stats.rows import Block, Rows

T = TypeVar("T")


class ClusterSums(NamedTuple):
    clusters: Array  # in increasing order
    sums: Array  # a row for each

    @classmethod
    def of(cls, cluster: Array, values: Array) -> "ClusterSums":
        order = np.argsort(cluster, kind="stable")
        ordered = cluster[order]
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        return cls(ordered[starts], np.add.reduceat(values[order], starts, dtype=float))


def _merged(parts: tuple[ClusterSums, ...]) -> ClusterSums:
    if len(parts) == 1:
        return parts[0]
    return ClusterSums.of(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True)
class OverUnits(Generic[T]):
    """A statistic that adds over units, gathered a block at a time.

    A cluster's rows may lie in any blocks, so its sums are kept until `value` is asked for.
    """

    _statistic: Callable[[Array], T]
    _total: Any = None
    _parts: tuple[ClusterSums, ...] = ()

    @classmethod
    def of(cls, statistic: Callable[[Array], T], values: Array, cluster: Array | None) -> Self:
        if cluster is None:
            return cls(statistic, statistic(values))
        return cls(statistic, None, (ClusterSums.of(cluster, values),))

    def __add__(self, other: Self) -> Self:
        if not self._parts:
            return replace(self, _total=self._total + other._total)
        first, *later = parts = self._parts + other._parts
        # Merging only once the table could double keeps the work near n log n.
        if sum(len(part.clusters) for part in later) > len(first.clusters):
            parts = (_merged(parts),)
        return replace(self, _parts=parts)

    def by_cluster(self) -> ClusterSums:
        return _merged(self._parts)

    def value(self) -> T:
        total: T = self._statistic(self.by_cluster().sums) if self._parts else self._total
        return total

    def finished(self) -> Self:
        """The same value, without the memory that the clusters' sums take."""
        return replace(self, _total=self.value(), _parts=())


def _nonzero(values: Array) -> Array:
    return np.asarray(np.count_nonzero(values, axis=0), dtype=float)


def count_units(flags: Any, cluster: Array | None) -> OverUnits[Array]:
    """For each column of `flags`, how many units have a row that is flagged."""
    return OverUnits.of(_nonzero, flags, cluster)


def _clusters_in(block: Block) -> OverUnits[Array]:
    return count_units(np.ones(len(block)), block.cluster)


def count_clusters(rows: Rows) -> int:
    return int(rows.reduce(_clusters_in, operator.add).value())


@dataclass(frozen=True)
class Spread:
    """Enough of a set of weights to tell how concentrated they are."""

    total: float
    squares: float
    largest: float
    roots: float
    count: int  # of those above zero

    @classmethod
    def _of(cls, weights: Array) -> "Spread":
        sums = (weights.sum(), weights @ weights, weights.max(), np.sqrt(np.abs(weights)).sum())
        total, squares, largest, roots = map(float, sums)
        return cls(total, squares, largest, roots, int(np.count_nonzero(weights)))

    @classmethod
    def of(cls, weights: Array, cluster: Array | None) -> "OverUnits[Spread]":
        return OverUnits.of(cls._of, weights, cluster)

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            self.total + other.total,
            self.squares + other.squares,
            max(self.largest, other.largest),
            self.roots + other.roots,
            self.count + other.count,
        )


def concentrations(spreads: Mapping[str, OverUnits[Spread]]) -> tuple[Concentration, ...]:
    values = {subject: spread.value() for subject, spread in spreads.items()}
    return tuple(
        Concentration(subject, s.total, s.squares, s.largest, (s.roots / s.count) ** 2)
        for subject, s in values.items()
        if s.squares > 0
    )

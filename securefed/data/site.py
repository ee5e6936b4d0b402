"""One site's data, ready for the statistics."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from securefed.algebra import Bits
from securefed.data.design.blocks import Design, StoredRows, SubsetStore
from securefed.data.design.cell_counts import count_cells
from securefed.data.readers.dask_frames import DaskStore
from securefed.data.stores import Chunk, ChunkStore
from securefed.stats.cell_counts import CellCounts
from securefed.stats.rows import Block, Rows
from securefed.stats.spec import Spec
from securefed.study.pooled_table import looks_categorical
from securefed.study.text import PLAIN_NUMBER, TRUTH, level_key

_BUCKET_BITS = 10


@dataclass(frozen=True, eq=False)
class SiteData:
    label: str
    spec: Spec = field(repr=False)
    rows: Rows = field(repr=False)
    n: int
    dropped: int  # rows with a missing value in a column that the study uses
    warnings: tuple[str, ...] = field(repr=False)  # may quote values, so they stay at the site
    columns: tuple[str, ...]  # those of the study that this site records
    _store: ChunkStore = field(repr=False)
    _design: Design = field(repr=False)

    def cell_counts(self) -> CellCounts:
        """Counts for the site's own policy. A class with no row has the count 0."""
        return self._cell_counts

    @cached_property
    def _cell_counts(self) -> CellCounts:
        if not self.n:
            return CellCounts(0, 0, {}, {})
        return count_cells(self._store, self._design, self.rows, self.n)

    def subset(self, keeps: Callable[[Block], Bits]) -> "SiteData":
        """It may have no rows."""
        store = SubsetStore(self._store, self._design, keeps)
        n = sum(store.map(_size))
        return replace(self, rows=StoredRows(store, self._design), n=n, _store=store)

    def digest(self) -> bytes:
        """SHA-256 of the cleaned rows, in order. It is the same for any spelling of a file."""
        digest = hashlib.sha256(json.dumps(["securefed rows", 1, self.columns]).encode())
        # Rows on Dask's workers stay there: only a hash of each partition comes back.
        encode = _hash_rows if isinstance(self._store, DaskStore) else _row_bytes
        for content in self._store.map(partial(encode, self._design)):
            digest.update(content)
        return digest.digest()

    def sketch(self) -> dict[str, NDArray[np.int64]]:
        """For each column, how many rows fall in each of 1024 hash buckets."""
        return self._buckets

    @cached_property
    def _buckets(self) -> dict[str, NDArray[np.int64]]:
        totals = {name: np.zeros(2**_BUCKET_BITS, np.int64) for name in self.columns}
        for counts in self._store.map(partial(_sketch, self._design)):
            for name, each in counts.items():
                totals[name] += each
        return totals

    def few_valued(self) -> dict[str, int]:
        """The columns that look like categories here, with the number of their values."""
        values = {name: int(np.count_nonzero(counts)) for name, counts in self.sketch().items()}
        return {name: max(n, 2) for name, n in values.items() if looks_categorical(n, self.n)}


def _size(chunk: Chunk) -> int:
    return len(chunk.rows)


def _row_bytes(design: Design, chunk: Chunk) -> bytes:
    table = np.array(list(design.columns(chunk).values()), "<f8")
    table += 0.0  # -0.0 is 0.0
    return table.T.tobytes()


def _hash_rows(design: Design, chunk: Chunk) -> bytes:
    return hashlib.sha256(_row_bytes(design, chunk)).digest()


def _sketch(design: Design, chunk: Chunk) -> dict[str, NDArray[np.int64]]:
    counts = {}
    for name, values in design.columns(chunk).items():
        if name in design.levels:
            values = np.array(list(map(_level_number, design.levels[name])))[values.astype(np.intp)]
        bits = (values + 0.0).view(np.uint64)
        # The finaliser of SplitMix64 (Steele, Lea and Flood 2014). It spreads; it hides nothing.
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        buckets = (bits >> np.uint64(64 - _BUCKET_BITS)).astype(np.intp)
        counts[name] = np.bincount(buckets, minlength=2**_BUCKET_BITS).astype(np.int64)
    return counts


def _level_number(level: str) -> float:
    """The same whether or not a study declares levels for a column of numbers or of yes and no."""
    key = level_key(level)
    if key in TRUTH or PLAIN_NUMBER.fullmatch(key):
        return float(TRUTH.get(key, key))
    return float(int.from_bytes(hashlib.sha256(key.encode()).digest()[:6]))

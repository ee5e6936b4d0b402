"""The counts by which a site's policy judges a study."""

from collections import Counter
from functools import partial

import numpy as np

from securefed.algebra import Array
from securefed.data.design.blocks import Design
from securefed.data.stores import Chunk, ChunkStore
from securefed.stats.cell_counts import CellCounts
from securefed.stats.rows import Block, Rows
from securefed.study.text import quote

# The commonest value of a column is taken from this many evenly spaced rows, or up to twice as
# many. That cannot miss it when fewer than half this number differ from it: the case that matters.
_SAMPLE_ROWS = 2048


def count_cells(store: ChunkStore, design: Design, rows: Rows, n: int) -> CellCounts:
    cells: Counter[str] = Counter()
    for counts in store.map(partial(_count_classes, design)):
        cells.update(counts)
    places: dict[str, tuple[str, int]] = {}
    for model, layout in design.layouts.items():
        for index, column in enumerate(layout):
            places.setdefault(column.name, (model, index))
    shares = {}
    if places:
        sample = np.hstack(list(store.map(partial(_sample, design, max(1, n // _SAMPLE_ROWS)))))
        names = [column.name for column in design.terms]
        modes = [_commonest(sample[names.index(name)]) for name in places]
        totals = rows.reduce(partial(_moments, list(places.values()), modes), _merge)
        for name, (differing, total, squares, low, high) in zip(places, totals, strict=True):
            if differing:
                cells[f"rows on which the term {quote(name)} rests"] = int(differing)
                shares[name] = _largest_share(n, differing, total, squares, low, high)
    return CellCounts(n, max(map(len, design.layouts.values())), dict(cells), shares)


def _count_classes(design: Design, chunk: Chunk) -> dict[str, int]:
    columns, n = design.columns(chunk), len(chunk.rows)
    treated = int(columns[design.treatment].sum())
    cells = {"treated rows": treated, "untreated rows": n - treated}
    if design.event:
        events = int(columns[design.event].sum())
        cells |= {"rows with the event": events, "censored rows": n - events}
    elif design.family.has_events:
        some = int(np.count_nonzero(design.outcome(columns)))
        if design.family.is_binary:
            cells |= {"rows with the outcome": some, "rows without the outcome": n - some}
        else:
            cells["rows with a non-zero outcome"] = some
    for name, values in columns.items():
        if name in design.levels and name not in design.binary:
            levels = design.levels[name]
            sizes = np.bincount(values.astype(np.intp), minlength=len(levels)).tolist()
            for level, size in zip(levels, sizes, strict=True):
                cells[f"level {level!r} of {name}"] = size
    return cells


def _sample(design: Design, stride: int, chunk: Chunk) -> Array:
    columns = {name: values[::stride] for name, values in design.columns(chunk).items()}
    return design.matrix(design.terms, columns).T


def _commonest(sample: Array) -> float:
    values, counts = np.unique(sample, return_counts=True)
    return float(values[counts.argmax()])


def _moments(places: list[tuple[str, int]], modes: list[float], block: Block) -> Array:
    """About each column's commonest value: rows that differ, sum, sum of squares and extremes."""
    gaps = np.empty((len(places), len(block)))
    for (model, index), mode, out in zip(places, modes, gaps, strict=True):
        np.subtract(block.models[model].design[:, index], mode, out=out)
    differing = [np.count_nonzero(line) for line in gaps != 0]
    with np.errstate(over="ignore"):
        squares = np.vecdot(gaps, gaps)
    return np.column_stack([differing, gaps.sum(1), squares, gaps.min(1), gaps.max(1)])


def _merge(one: Array, other: Array) -> Array:
    low, high = np.minimum(one[:, 3], other[:, 3]), np.maximum(one[:, 4], other[:, 4])
    return np.column_stack([one[:, :3] + other[:, :3], low, high])


def _largest_share(
    n: int, differing: float, total: float, squares: float, low: float, high: float
) -> float:
    """About the commonest value if most rows have it, and otherwise about the mean."""
    centre = 0.0 if 2 * differing < n else total / n
    with np.errstate(all="ignore"):
        share = np.float64(max(high - centre, centre - low)) ** 2 / (squares - n * centre**2)
    return float(share) if 0 < share < 1 else 1.0

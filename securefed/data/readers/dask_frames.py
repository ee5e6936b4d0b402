"""Rows that stay on the site's own Dask cluster, where each partition is cleaned and summed."""

import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from securefed._extras import require
from securefed.data.readers.table import Piece, RawTable, Wanted
from securefed.data.stores import Chunk
from securefed.errors import DataError, SetupError
from securefed.study.text import printable

T = TypeVar("T")
_PURPOSE = "Reading from a Dask cluster"
_SAMPLE_ROWS = 50_000
_PARTITIONS_AT_ONCE = 256  # bounds the summaries that wait in memory to be merged


class _Scheduler:
    """A connection of our own, or else whatever scheduler the caller has set up."""

    def __init__(self, client: Any = None) -> None:
        self._dask, self._client = require("dask", "dask", _PURPOSE), client
        if client is not None:
            weakref.finalize(self, client.close)

    def apply(self, function: Callable[[Any], Any], parts: list[Any]) -> list[Any]:
        task = self._dask.delayed(function, name="securefed", pure=False, traverse=False)
        return [task(part) for part in parts]

    def compute(self, tasks: list[Any]) -> list[Any]:
        if self._client is None:
            return list(self._dask.compute(*tasks))
        return list(self._client.compute(tasks, sync=True))

    def persist(self, tasks: list[Any]) -> list[Any]:
        return list(self._client.persist(tasks) if self._client else self._dask.persist(*tasks))


@dataclass(kw_only=True)
class PartitionedTable(RawTable):
    """Its `pieces` are only the first rows."""

    partitions: list[Any]
    scheduler: _Scheduler

    def clean(self, clean: Callable[[Piece], tuple[Chunk, T]]) -> tuple["DaskStore", list[T]]:
        """The cleaned partitions are kept on the cluster, so that every round sees the same."""
        tasks = [
            self.scheduler.apply(partial(_clean, clean, list(self.found), number), [partition])[0]
            for number, partition in enumerate(self.partitions)
        ]
        cleaned = self.scheduler.persist(tasks)
        findings = self.scheduler.compute([pair[1] for pair in cleaned])
        return DaskStore(self.scheduler, cleaned), findings


class DaskStore:
    def __init__(self, scheduler: _Scheduler, cleaned: list[Any]) -> None:
        self._scheduler, self._cleaned = scheduler, cleaned

    def map(self, function: Callable[[Chunk], T]) -> Iterator[T]:
        for start in range(0, len(self._cleaned), _PARTITIONS_AT_ONCE):
            parts = self._cleaned[start : start + _PARTITIONS_AT_ONCE]
            tasks = self._scheduler.apply(partial(_unless_empty, function), parts)
            for results in self._scheduler.compute(tasks):
                yield from results


def _unless_empty(function: Callable[[Chunk], T], cleaned: tuple[Chunk, object]) -> list[T]:
    return [function(cleaned[0])] if len(cleaned[0].rows) else []


def _piece(names: list[str], number: int, frame: pd.DataFrame) -> Piece:
    columns = {name: frame.iloc[:, index] for index, name in enumerate(names)}
    return Piece(columns, np.arange(1, len(frame) + 1), f" of partition {number}")


def _clean(clean: Callable[[Piece], T], names: list[str], number: int, frame: pd.DataFrame) -> T:
    return clean(_piece(names, number, frame))


def read_partitions(frame: Any, wanted: Wanted, scheduler: _Scheduler | None = None) -> RawTable:
    scheduler = scheduler or _Scheduler()
    header = list(frame.columns)
    found = wanted.locate(header)
    partitions = frame[[header[index] for index in found.values()]].to_delayed()

    def first_rows() -> Iterator[Piece]:
        for number, partition in enumerate(partitions):
            (head,) = scheduler.compute([partition.head(_SAMPLE_ROWS)])
            if len(head):
                yield _piece(list(found), number, head)
                return

    names = list(map(str, header))
    return PartitionedTable(names, found, first_rows(), partitions=partitions, scheduler=scheduler)


def read_dataset(address: str, path: str, wanted: Wanted) -> RawTable:
    distributed = require("distributed", "dask", _PURPOSE)
    try:
        frame = require("dask.dataframe", "dask", _PURPOSE).read_parquet(path)
        header = list(frame.columns)
    except FileNotFoundError:
        header = []
    if not header:
        raise DataError(f"There is no Parquet dataset at {printable(path)}.")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SetupError(
            f"Cannot reach the Dask scheduler at {printable(address)}. Check that it is running."
        ) from error
    return read_partitions(frame, wanted, _Scheduler(client))

"""Sources whose columns have types: frames, Parquet, statistics packages' files and databases."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from securefed._extras import require
from securefed.data.readers.table import (
    Piece,
    RawTable,
    Wanted,
    piece_from_rows,
    piece_rows,
    pieces_from_frames,
)
from securefed.errors import DataError, SetupError
from securefed.study.text import printable

STATISTICS_FORMATS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_frame(frame: pd.DataFrame, wanted: Wanted) -> RawTable:
    found = wanted.locate(frame.columns)
    chosen, step = frame.iloc[:, list(found.values())], 4 * piece_rows(found)
    slices = (chosen.iloc[start : start + step] for start in range(0, len(frame), step))
    header = list(map(str, frame.columns))
    return RawTable(header, found, pieces_from_frames(slices, found), in_memory=True)


def read_arrow(frame: Any, wanted: Wanted) -> RawTable:
    """Anything that speaks Arrow's stream interface, as Polars does."""
    table = require("pyarrow", "parquet", "Reading a Polars or Arrow frame").table(frame)
    found = wanted.locate(table.column_names)
    chosen, step = table.select(list(found.values())), piece_rows(found)
    frames = (_to_pandas(chosen.slice(start, step)) for start in range(0, len(table), step))
    return RawTable(table.column_names, found, pieces_from_frames(frames, found), in_memory=True)


def _to_pandas(batch: Any) -> pd.DataFrame:
    frame: pd.DataFrame = batch.replace_schema_metadata().to_pandas(split_blocks=True)
    return frame


def read_parquet(path: Path, wanted: Wanted) -> RawTable:
    """One file, or a folder of them."""
    datasets = require("pyarrow.dataset", "parquet", "Reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    dataset = datasets.dataset(path, format="parquet", partitioning="hive")
    header = dataset.schema.names
    found = wanted.locate(header)

    def frames() -> Iterator[pd.DataFrame]:
        names = [header[index] for index in found.values()]
        for fragment in dataset.get_fragments():
            in_path = datasets.get_partition_keys(fragment.partition_expression)
            # Unlike the dataset's own scanner, this holds only a page of each column at a time.
            with parquet.ParquetFile(fragment.path, buffer_size=2**20, pre_buffer=False) as file:
                stored = [name for name in names if name not in in_path]
                for batch in file.iter_batches(piece_rows(found), columns=stored):
                    yield _to_pandas(batch).assign(**in_path)[names]

    return RawTable(header, found, pieces_from_frames(frames(), found))


def read_statistics_file(path: Path, wanted: Wanted) -> RawTable:
    """Values that the file itself marks as missing arrive as missing."""
    pyreadstat = require("pyreadstat", "stat-files", "Reading SAS, Stata and SPSS files")
    suffix = path.suffix.lower()
    read = getattr(pyreadstat, STATISTICS_FORMATS[suffix])
    options = {"encoding": wanted.mapping.encoding} if wanted.mapping.encoding else {}
    options = {key: value.removesuffix("-sig") for key, value in options.items()}
    _, about = read(str(path), metadataonly=True, **options)
    header = about.column_names
    found = wanted.locate(header)
    labels = dict(about.variable_value_labels)
    catalogues = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    if suffix == ".sas7bdat" and (catalogue := next(filter(Path.exists, catalogues), None)):
        formats = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
        labels = {name: formats.get(used, {}) for name, used in about.variable_to_label.items()}

    def frames() -> Iterator[pd.DataFrame]:
        names, step, start = [header[index] for index in found.values()], 4 * piece_rows(found), 0
        while names and start != about.number_rows:
            frame, _ = read(str(path), usecols=names, row_offset=start, row_limit=step, **options)
            if len(frame):
                yield frame[names]
            if len(frame) < step:
                return
            start += step

    table = RawTable(header, found, pieces_from_frames(frames(), found))
    if wanted.mapping.value_labels:
        table.value_labels = {name: labels.get(header[i], {}) for name, i in found.items()}
    return table


def read_query(url: str, query: str, wanted: Wanted, folder: Path) -> RawTable:
    """The query runs once, in a transaction that is never committed."""
    batches = _fetch(url, query, folder)
    header = next(batches)
    found = wanted.locate(header)

    def pieces() -> Iterator[Piece]:
        first = 1
        for records in batches:
            yield piece_from_rows(records, range(first, first + len(records)), found)
            first += len(records)

    return RawTable(header, found, pieces())


def _fetch(url: str, query: str, folder: Path) -> Iterator[list[Any]]:
    """The column names, then batches of rows."""
    sqlalchemy = require("sqlalchemy", "sql", "Reading from a database")
    try:
        address = sqlalchemy.make_url(url)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise DataError("Its url is not of the form dialect://user@host/database.") from None
    if address.get_backend_name() in ("sqlite", "duckdb") and "uri" not in address.query:
        file = folder / (address.database or "")
        if not file.is_file():  # connecting would create an empty database
            raise DataError(f"There is no database file {printable(str(file))}.")
        address = address.set(database=str(file))
    try:
        engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool)
    except (ImportError, sqlalchemy.exc.NoSuchModuleError) as error:
        raise SetupError(f"Install the driver for {address.drivername}: {error}") from None
    try:
        with engine.connect() as connection:
            options = {"stream_results": True, "no_parameters": True}
            result = connection.exec_driver_sql(query, execution_options=options)
            yield (header := list(result.keys()))
            yield from result.partitions(max(1000, 2**19 // len(header)))
    except sqlalchemy.exc.SQLAlchemyError as error:
        reason = str(getattr(error, "orig", error)).strip().partition("\n")[0]
        if address.password:
            reason = reason.replace(address.password, "***")
        raise DataError(f"The database answered: {printable(reason)}") from None

import operator
import os
import tempfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from securefed.data import Cluster, prepare, prepare_all
from securefed.errors import DataError, SetupError
from securefed.stats.cell_counts import Cell


@pytest.fixture
def large(cohort):
    frame = pd.concat([cohort] * 30, ignore_index=True)
    frame["cost"] = np.random.default_rng(3).gamma(2, 2000, len(frame))
    frame.loc[::97, "cost"] = np.nan
    return frame.sort_values("city", kind="stable", ignore_index=True)  # some levels come late


@pytest.fixture
def expected(study, large):
    return prepare(study, large)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=True, scheduler_kwargs=scheduler, **options) as made:
        yield made


def products(block):
    return block.models["outcome"].design.T @ block.models["outcome"].design


def assert_same(site, expected):
    x = expected.rows.whole().models["outcome"].design
    assert (site.n, site.dropped) == (expected.n, expected.dropped)
    assert_allclose(site.rows.reduce(products, operator.add), x.T @ x, rtol=1e-12)
    assert_array_equal(site.rows.whole().models["outcome"].design, x)
    assert site.cell_counts().term_shares == pytest.approx(expected.cell_counts().term_shares)
    assert site.cell_counts().term_sides == expected.cell_counts().term_sides
    treated = Cell("treated rows", "aspirin")
    assert site.cell_counts().cells[treated] == expected.cell_counts().cells[treated]
    assert_array_equal(site.sketch()["city"], expected.sketch()["city"])


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "txt": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", na_rep="NA", quoting=1),
    "notes": lambda frame, path: frame.assign(note="one\ntwo, three").to_csv(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_read_in_pieces_gives_the_same_rows(
    suffix, large, study, expected, small_pieces, tmp_path
):
    WRITERS[suffix](large, path := tmp_path / f"site.{suffix}")
    filled, sites = prepare_all(study.replace(levels={}), {"a": path})
    path.unlink()
    assert filled == study
    assert sites["a"].digest() == expected.digest()
    assert_same(sites["a"], expected)


@pytest.mark.parametrize("arrow", [True, False])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", "n.k.", "'n.k.' in row 3502"),
        ("age", "yes", "'yes' in row 3502"),
        ("age", "1,234", "thousands: '1,234' in row 3502"),
        ("cost", "1,5", "decimal commas in others"),
        ("cost", "0", "'-inf' in row 3502"),
        ("sex", "U", "'U' in row 3502"),
    ],
)
def test_a_fault_late_in_a_file_is_caught(
    column, value, message, arrow, large, study, small_pieces, save, monkeypatch
):
    if not arrow:
        monkeypatch.setattr("securefed.data.readers.delimited.find_spec", lambda name: None)
    frame = large.astype({column: object})
    frame.loc[3500, column] = value
    with pytest.raises(DataError, match=message):
        prepare(study.replace(propensity="aspirin ~ log(cost)"), save(frame))


def test_the_temporary_file_is_unreadable_and_checked(
    large, study, small_pieces, save, monkeypatch
):
    made, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: made.append(make()) or made[0])
    site = prepare(study, save(large))
    (file,) = made
    file.seek(0)
    content = file.read()
    assert len(content) > site.n * 6 * 8
    assert not any(np.float64(cost).tobytes() in content for cost in large.cost.dropna()[:50])
    file.seek(100)
    file.write(bytes([content[100] ^ 1]))
    with pytest.raises(SetupError, match="damaged"):
        site.digest()


def test_sums_are_computed_on_the_sites_cluster(cluster, large, study, expected, tmp_path, save):
    dd.from_pandas(large, npartitions=4).to_parquet(tmp_path / "rows")
    source = Cluster(cluster.scheduler_address, tmp_path / "rows")
    site = prepare(study, source)
    assert_same(site, expected)
    workers = site.rows.reduce(lambda block: {os.getpid()}, operator.or_)
    assert workers
    assert os.getpid() not in workers
    lines = (
        f"scheduler_address = '{source.scheduler_address}'\nparquet_path = '{tmp_path / 'rows'}'"
    )
    assert prepare(study, save(lines, name="site.toml")).digest() == site.digest()


def test_a_dask_frame_with_an_empty_partition(cluster, large, study, expected):
    padded = pd.concat([large[:1200].assign(age=-1), large], ignore_index=True)
    with Client(cluster):
        frame = dd.from_pandas(padded, npartitions=4)
        filled, sites = prepare_all(study.replace(levels={}), {"a": frame[frame.age > 0]})
        assert filled == study
        assert_same(sites["a"], expected)
        with pytest.raises(DataError, match="'-1' in row 1 of partition 0"):
            prepare(study.replace(ranges={"age": [0, 120]}), frame)

"""A copy of a home's state, for the commands that only look."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from securefed.errors import SetupError
from securefed.runtime.home import Home
from securefed.store import Store
from securefed.study.text import quote


@contextmanager
def snapshot(home: Home) -> Iterator[Store]:
    """A copy of the state at one moment, so that looking changes nothing and races with no run."""
    file = home.folder / "state.db"
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        copy = Path(scratch, "state.db")
        try:
            if file.exists():
                _copy_state(file, copy)
        except sqlite3.Error as error:
            raise SetupError(
                f"{file} is damaged or cannot be read ({quote(error)}), so its ledger cannot be "
                "verified. Keep the file, and restore a copy from the latest backup."
            ) from error
        with closing(Store(copy)) as store:
            yield store


def _copy_state(file: Path, copy: Path) -> None:
    with closing(sqlite3.connect(file)) as source, closing(sqlite3.connect(copy)) as target:
        source.backup(target)
        if target.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
            raise sqlite3.DatabaseError("it fails SQLite's integrity check")

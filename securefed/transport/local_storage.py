"""A folder of this machine, or a share that it has mounted, as shared storage."""

import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from securefed._files import write_atomically
from securefed.errors import SetupError
from securefed.transport.storage import MAX_FILE_BYTES, Unreachable

# A share may be away, or a file locked, for this long before failing to write stops the party.
WRITE_PATIENCE = 30.0


class LocalStorage:
    def __init__(self, folder: Path) -> None:
        self._folder, self.place = folder, str(folder)
        self._failing_since: dict[str, float] = {}

    def sizes(self, prefix: str) -> dict[str, int]:
        sizes = {}
        try:
            with os.scandir(self._folder) as entries:
                for entry in entries:
                    with suppress(OSError):
                        if entry.name.startswith(prefix) and entry.is_file():
                            sizes[entry.name] = entry.stat().st_size
        except OSError as error:
            raise Unreachable(f"Cannot list {self.place}: {error.strerror}.") from None
        return sizes

    def read(self, name: str) -> bytes | None:
        with suppress(OSError), open_regular(self._folder / name) as file:
            if (size := os.fstat(file.fileno()).st_size) <= MAX_FILE_BYTES:
                return file.read(size)
        return None

    def write(self, name: str, content: bytes) -> None:
        try:
            write_atomically(self._folder / name, content, durable=False)
        except SetupError as error:
            now = time.monotonic()
            if now - self._failing_since.setdefault(name, now) >= WRITE_PATIENCE:
                raise
            raise Unreachable(str(error)) from None
        self._failing_since.pop(name, None)

    def delete(self, name: str) -> None:
        with suppress(OSError):
            (self._folder / name).unlink()

    def close(self) -> None:
        """There is no connection to end."""


@contextmanager
def open_regular(path: Path) -> Iterator[BinaryIO]:
    """Open for reading without waiting for ever on a pipe put in the file's place."""
    nonblocking = getattr(os, "O_NONBLOCK", 0)
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | nonblocking)) as file:
        if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            raise OSError("not a regular file")
        yield file

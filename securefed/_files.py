"""Files that appear whole or not at all."""

import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from securefed.errors import SetupError

# Windows refuses to rename while a virus scanner, a sync client or a reader has either file open.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 1.0, 2.0)


def write_atomically(
    path: Path, content: bytes, *, private: bool = False, durable: bool = True
) -> None:
    """Replace `path` in one step.

    A private file is readable by its owner alone, except on Windows, where it takes the
    permissions of its folder. One that is not `durable` may be lost if the power fails.
    """
    partial = path.parent / f".{secrets.token_hex(8)}.partial"
    mode = 0o600 if private else 0o666
    try:
        try:
            with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                file.write(content)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            _replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()
    except OSError as error:
        raise SetupError(
            f"Cannot write {path}: {error.strerror}. Put that right and run the command again."
        ) from error


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)

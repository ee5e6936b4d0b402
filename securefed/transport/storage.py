"""A flat set of named files that the parties share: a folder, a bucket or a server's directory.

No call retries, and any may be made from several threads at once. A fault that waiting cannot
cure is a `SetupError`. No error quotes a credential, or anything that a server has said.
"""

import time
from typing import Protocol

from securefed.crypto.packing import MAX_MESSAGE_BYTES

# A message and its header. A longer file is none of ours, and is not fetched.
MAX_FILE_BYTES = MAX_MESSAGE_BYTES + 1024


class Unreachable(Exception):
    """A fault that may pass, such as a lost connection or throttling. The text says which."""


def is_plain(name: str) -> bool:
    """Whether a name stays inside its directory, and can be shown."""
    return name.isprintable() and name not in ("", ".", "..") and not {"/", "\\"} & set(name)


class Pace:
    """How long to pause between two looks: a tenth of the time since anything happened.

    So waiting is never made much longer, and a store that throttles is asked less and less often.
    """

    def __init__(self, shortest: float, longest: float) -> None:
        self._shortest, self._longest = shortest, longest
        self.quicken()

    def quicken(self) -> None:
        self._since = time.monotonic()

    def pause(self) -> float:
        return min(max((time.monotonic() - self._since) / 10, self._shortest), self._longest)


class Storage(Protocol):
    place: str  # for messages

    def sizes(self, prefix: str) -> dict[str, int]:
        """The size of every regular file whose name starts with `prefix`."""

    def read(self, name: str) -> bytes | None:
        """None if there is no such file, or if it is longer than `MAX_FILE_BYTES`."""

    def write(self, name: str, content: bytes) -> None:
        """Make or replace a file. Readers may see it half written."""

    def delete(self, name: str) -> None:
        """A file that is not there is no fault."""

    def close(self) -> None:
        """Safe to repeat. Calls that are under way, or made later, raise `Unreachable`."""

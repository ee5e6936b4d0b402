"""Live messages between two running parties, as a numbered series of files each way.

Invariants:
- A message is delivered once and in order: only the next number is looked for, and only a whole
  file that was written under that very name counts.
- A file is kept intact until the peer has said that it arrived.
"""

import hashlib
import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass

from securefed.crypto.packing import frame
from securefed.transport import message_file
from securefed.transport.mailbox import Arrival, Connected
from securefed.transport.storage import Pace, Storage, Unreachable

SUFFIX = ".live"
RECEIPT_AFTER = 1.0  # of silence; otherwise a receipt rides on the next batch
FIRST_CHECK, LAST_CHECK = 0.5, 30.0  # of a file that has no receipt
# On a slow store, looks overlap, so that a new file need not wait for the last look to end.
STAGGER, MOST_LOOKS = 0.04, 6
# Overlapping looks would each fetch a large file, so it is announced first.
LARGE_BYTES = 2**18
BATCH_BYTES = 2**24

_START = struct.Struct(">Q?")  # the batches received, and whether the next one is large
_LENGTH_BYTES = 8


@dataclass
class _Unconfirmed:
    file: bytes
    pause: float
    due: float = float("inf")  # never while it is first being written


def _address(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:16]


def _messages(batch: bytes) -> list[bytes]:
    messages, at = [], _START.size
    while at < len(batch):
        start = at + _LENGTH_BYTES
        at = start + int.from_bytes(batch[at:start])
        messages.append(batch[start:at])
    return messages


class FileLink:
    """`stems` begin the names of this party's files and of the peer's."""

    def __init__(
        self,
        storage: Storage,
        peer: str,
        stems: tuple[str, str],
        pace: Pace,
        pool: Executor,
        deliver: Callable[[Arrival], None],
    ) -> None:
        self._storage, self._peer, self._pace, self._pool = storage, peer, pace, pool
        self._own_stem, self._peers_stem = stems
        self._deliver = deliver
        self._changed, self._sent = threading.Condition(), threading.Event()
        self._closed = threading.Event()
        self._queue: deque[bytes] = deque()
        self._unconfirmed: dict[int, _Unconfirmed] = {}
        self._written = self._received = 0
        self._owes_receipt = False
        self.threads = [
            threading.Thread(target=self._run, args=(work,), name="securefed-link", daemon=True)
            for work in (self._write_on, self._read_on)
        ]

    def start(self) -> None:
        for thread in self.threads:
            thread.start()

    def post(self, content: bytes) -> None:
        with self._changed:
            if self._received:  # before that, the party has not been told of this link
                self._queue.append(content)
                self._changed.notify()
        self._pace.quicken()
        self._sent.set()

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify()
        self._sent.set()

    def needed(self) -> set[str]:
        """This party's files that the peer may not have read."""
        with self._changed:
            return set(map(self._own_name, self._unconfirmed))

    def repair(self) -> None:
        """Write again any file that has been lost or damaged before the peer could read it."""
        with self._changed:
            due = {n: each for n, each in self._unconfirmed.items() if each.due <= time.monotonic()}
        for number, each in due.items():
            name = self._own_name(number)
            if self._storage.read(name) != each.file and number in self._unconfirmed:
                self._storage.write(name, each.file)
            each.pause = min(2 * each.pause, LAST_CHECK)
            each.due = time.monotonic() + each.pause

    def _own_name(self, number: int) -> str:
        return f"{self._own_stem}-{number}{SUFFIX}"

    def _run(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            if not self._closed.is_set():
                self._deliver(error)

    def _write_on(self) -> None:
        """Whatever is posted during one write goes into the next."""
        self._write([])  # shows the peer that this end is running
        while not self._closed.is_set():
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closed.is_set(), RECEIPT_AFTER)
                batch: list[bytes] = []
                size = 0
                while self._queue and (not batch or size + len(self._queue[0]) < BATCH_BYTES):
                    batch.append(self._queue.popleft())
                    size += len(batch[-1])
            if size > LARGE_BYTES:
                self._write([], large_next=True)
            if batch or self._owes_receipt:
                self._write(batch)

    def _write(self, batch: list[bytes], *, large_next: bool = False) -> None:
        with self._changed:
            number, start = self._written, _START.pack(self._received, large_next)
            self._written, self._owes_receipt = number + 1, False
        name = self._own_name(number)
        entry = _Unconfirmed(message_file.wrap(_address(name), start + frame(*batch)), FIRST_CHECK)
        with self._changed:
            self._unconfirmed[number] = entry
        while not self._closed.is_set():
            with suppress(Unreachable):
                self._storage.write(name, entry.file)
                entry.due = time.monotonic() + entry.pause
                return
            self._closed.wait(max(self._pace.pause(), STAGGER))

    def _read_on(self) -> None:
        is_large = False
        while batch := self._next_batch(1 if is_large else MOST_LOOKS):
            confirmed, is_large = _START.unpack_from(batch)
            messages = _messages(batch)
            with self._changed:
                if self._closed.is_set():
                    return
                self._received += 1
                self._owes_receipt |= bool(messages)
                self._unconfirmed = {n: u for n, u in self._unconfirmed.items() if n >= confirmed}
                # Under the lock, so that nothing from this link follows a later one's `Connected`.
                if self._received == 1:
                    self._deliver(Connected(self._peer, by_files=True))
                for message in messages:
                    self._deliver(message)
            self._pace.quicken()

    def _look(self, name: str) -> bytes | None:
        address, batch = message_file.unwrap(self._storage.read(name)) or (None, b"")
        return batch if address == _address(name) and len(batch) >= _START.size else None

    def _next_batch(self, most_looks: int) -> bytes | None:
        """None once the link is closed."""
        name, due = f"{self._peers_stem}-{self._received}{SUFFIX}", 0.0
        looks: set[Future[bytes | None]] = set()
        while not self._closed.is_set():
            if len(looks) < most_looks and time.monotonic() >= due:
                looks.add(self._pool.submit(self._look, name))
                due = time.monotonic() + max(self._pace.pause(), STAGGER)
            if not looks:
                if self._sent.wait(due - time.monotonic()):
                    due = 0.0  # an answer is likeliest soon after a message has gone
                self._sent.clear()
                continue
            patience = max(due - time.monotonic(), 0) if len(looks) < most_looks else STAGGER
            done, looks = wait(looks, patience, FIRST_COMPLETED)
            for look in done:
                with suppress(Unreachable):
                    if batch := look.result():
                        return batch
                    if not looks:
                        due = time.monotonic() + self._pace.pause()
        return None

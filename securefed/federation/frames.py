"""The addressing of one session's frames, whose content is the workers' own ciphertext.

The coordinator relays what passes between the other two. Where those two share a mailbox, each also
sends straight to the other, and drops the relay once a frame has come back that way.
"""

import struct
from collections.abc import Callable, Sequence
from typing import TypeAlias

from securefed.errors import ProtocolError
from securefed.transport.mailbox import OutgoingMessage

FRAME_MAGIC = b"SFLV"

_ADDRESS = struct.Struct(">BB")  # source and target
_ROUTE = struct.Struct(">?Q")  # whether it came straight, and its number; not in version 1
_MOST_EARLY = 256

Feed: TypeAlias = Callable[[int, bytes], None]


class FrameRouter:
    def __init__(
        self, names: Sequence[str], index: int, session: bytes, feed: Feed, *, numbered: bool
    ) -> None:
        self._names, self._index, self._feed, self._numbered = names, index, feed, numbered
        self._header = FRAME_MAGIC + bytes([1 + numbered]) + session
        self._sent, self._fed = [0, 0, 0], [0, 0, 0]
        self._early: dict[tuple[int, int], bytes] = {}  # by source and number
        self._needs_relay = True

    def address(self, target: int, content: bytes, *, linked: bool) -> list[OutgoingMessage]:
        """`linked` says that the key holder and the witness can write to each other."""
        straight = self._numbered and linked and 0 not in (self._index, target)
        ways = [True] * straight + [False] * (self._needs_relay or not straight)
        start, number = self._header + _ADDRESS.pack(self._index, target), self._sent[target]
        self._sent[target] += 1
        return [
            self._to(
                target if way or not self._index else 0,
                start + _ROUTE.pack(way, number) * self._numbered + content,
            )
            for way in ways
        ]

    def _to(self, party: int, message: bytes) -> OutgoingMessage:
        return OutgoingMessage(self._names[party], "frame", message, durable=False)

    def receive(self, message: bytes) -> list[OutgoingMessage]:
        """Feeds the worker each frame once and in order. Returns what is to be relayed."""
        route_at = len(self._header) + _ADDRESS.size
        content_at = route_at + _ROUTE.size * self._numbered
        if not message.startswith(self._header) or len(message) <= content_at:
            return []  # left over from an earlier session
        source, target = _ADDRESS.unpack_from(message, len(self._header))
        if source == target or max(source, target) > 2:
            raise ProtocolError("A frame of the sealed solve is wrongly addressed.")
        if target != self._index:
            return [] if self._index else [self._to(target, message)]
        number = self._fed[source]
        if self._numbered:
            straight, number = _ROUTE.unpack_from(message, route_at)
            self._needs_relay &= not straight
        if 0 <= number - self._fed[source] < _MOST_EARLY:
            self._early.setdefault((source, number), message[content_at:])
        while (content := self._early.pop((source, self._fed[source]), None)) is not None:
            self._fed[source] += 1
            self._feed(source, content)
        return []

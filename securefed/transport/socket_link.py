"""FolderMessages over one authenticated WebSocket connection.

They travel in small pieces, so that pings get through during a long message and so that the
WebSocket's own size limit can stay small from the first byte.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from securefed.crypto.packing import check_size
from securefed.errors import ProtocolError, SetupError

PIECE_BYTES = 16_000
GOODBYE_SECONDS = 1.0

# The first byte of each piece.
_MORE, _LIVE, _DURABLE, _RECEIPT = b"\x00", b"\x01", b"\x02", b"\x03"

# Any stranger can make the library log a traceback. What matters is told through `notify`.
_SILENT = logging.Logger("securefed.websockets", logging.CRITICAL + 1)

OPTIONS: dict[str, Any] = {
    "compression": None,
    "max_size": 1 + PIECE_BYTES,
    "ping_interval": 20,
    "ping_timeout": 120,  # a peer may be busy with a long computation
    "close_timeout": GOODBYE_SECONDS,
    "logger": _SILENT,
}


def parse_address(url: str) -> tuple[str, int]:
    """The host, which is loopback if left out, and the port of a wss:// address."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "127.0.0.1", parts.port
        host.encode("idna")
    except ValueError:
        raise SetupError(f"{url!r} is not an address of the form wss://host:port.") from None
    if parts.username is not None:
        raise SetupError("The address must not hold a user name or password. Use wss://host:port.")
    if parts.scheme != "wss":
        raise SetupError(
            f"{url!r} does not start with wss://. Connections always use TLS: "
            "write the address as wss://host:port."
        )
    return host, 443 if port is None else port


class SocketLink:
    def __init__(self, connection: Connection, durable: Iterable[bytes]) -> None:
        self.connection = connection
        self.receipts = 0
        self._queue: asyncio.Queue[tuple[bytes, bytes]] = asyncio.Queue()
        self._unwritten = 0
        for content in durable:
            self.post(content, durable=True)

    @property
    def idle(self) -> bool:
        return self._unwritten == 0

    def post(self, content: bytes, *, durable: bool) -> None:
        self._enqueue(_DURABLE if durable else _LIVE, content)

    async def write(self) -> None:
        with suppress(ConnectionClosed):  # `read` finds that out too
            while True:
                kind, content = await self._queue.get()
                for start in range(0, max(len(content), 1), PIECE_BYTES):
                    end = start + PIECE_BYTES
                    marker = kind if end >= len(content) else _MORE
                    await self.connection.send(marker + content[start:end])
                    await asyncio.sleep(0)  # `send` does not yield until a buffer is full
                self._unwritten -= 1

    async def read(self) -> AsyncIterator[bytes]:
        """Whole messages, until ConnectionClosed or ProtocolError."""
        message = bytearray()
        while True:
            piece = await self.connection.recv(decode=False)
            marker = piece[:1]
            if marker == _RECEIPT:
                self.receipts += 1
                continue
            if marker not in (_MORE, _LIVE, _DURABLE):
                raise ProtocolError("It sent something that is not part of a message.")
            check_size(len(message) + len(piece) - 1)
            message += piece[1:]
            if marker == _DURABLE:
                self._enqueue(_RECEIPT, b"")
            if marker != _MORE:
                yield bytes(message)
                message.clear()

    def _enqueue(self, kind: bytes, content: bytes) -> None:
        self._unwritten += 1
        self._queue.put_nowait((kind, content))

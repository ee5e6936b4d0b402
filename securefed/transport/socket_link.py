"""Messages over one authenticated channel.

They travel in small pieces, so that heartbeats get through during a long message and so that the
WebSocket's own size limit can stay small from the first byte.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import suppress
from urllib.parse import urlsplit

from websockets.exceptions import ConnectionClosed

from securefed.crypto.packing import check_size
from securefed.errors import ProtocolError, SetupError
from securefed.transport.socket_channel import PIECE_BYTES, Channel

# The first byte of each piece.
_MORE, _LIVE, _DURABLE, _RECEIPT = b"\x00", b"\x01", b"\x02", b"\x03"


def parse_address(url: str, *, allow_plain: bool = False) -> tuple[str, int]:
    """The host, which is loopback if left out, and the port of a wss:// or ws:// address."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "127.0.0.1", parts.port
        host.encode("idna")
    except ValueError:
        raise SetupError("The address is not of the form wss://host:port.") from None
    # No error quotes the address, which may hold a password or a signed query.
    if parts.username is not None:
        raise SetupError("The address must not hold a user name or password. Use wss://host:port.")
    if allow_plain and parts.scheme == "ws":
        return host, 80 if port is None else port
    if parts.scheme != "wss":
        raise SetupError(
            "The address does not start with wss://, s3:// or sftp://. Connections always use TLS: "
            "write a coordinator's address as wss://host:port."
        )
    return host, 443 if port is None else port


class SocketLink:
    def __init__(self, channel: Channel, durable: Iterable[bytes]) -> None:
        self.channel = channel
        self.fell_silent = False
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

    async def run(self) -> None:
        """Write messages and heartbeats, and abort the channel if the peer falls silent."""
        async with asyncio.TaskGroup() as group:
            group.create_task(_until_broken(self._write))
            group.create_task(_until_broken(self.channel.beat))
            await self.channel.wait_for_silence()
            self.fell_silent = True
            self.channel.abort()

    async def read(self) -> AsyncIterator[bytes]:
        """Whole messages, until Goodbye, ConnectionClosed or ProtocolError."""
        message = bytearray()
        while True:
            piece = await self.channel.receive()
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

    async def _write(self) -> None:
        while True:
            kind, content = await self._queue.get()
            for start in range(0, max(len(content), 1), PIECE_BYTES):
                end = start + PIECE_BYTES
                marker = kind if end >= len(content) else _MORE
                await self.channel.send(marker + content[start:end])
                await asyncio.sleep(0)  # `send` does not yield until a buffer is full
            self._unwritten -= 1

    def _enqueue(self, kind: bytes, content: bytes) -> None:
        self._unwritten += 1
        self._queue.put_nowait((kind, content))


async def _until_broken(send: Callable[[], Awaitable[None]]) -> None:
    with suppress(ConnectionClosed, ProtocolError):  # `read` finds that out too
        await send()

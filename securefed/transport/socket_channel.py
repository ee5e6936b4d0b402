"""A WebSocket that carries pieces, and that notices when its far end falls silent."""

import asyncio
import logging
from typing import Any

from websockets.asyncio.client import ClientConnection
from websockets.asyncio.connection import Connection
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosedOK

PIECE_BYTES = 16_000
GOODBYE_SECONDS = 1.0
HEARTBEAT_SECONDS = 5.0
MISSED_HEARTBEATS = 4
# Room for a length and a TLS record's own fields.
_TUNNEL_OVERHEAD = 256

# Any stranger can make the library log a traceback. What matters is told through `notify`.
_SILENT = logging.Logger("securefed.websockets", logging.CRITICAL + 1)


class Goodbye(EOFError):
    """The far end has closed on purpose."""


class CountingConnection(Connection):
    """Counts what arrives, since the library keeps pings and pongs to itself."""

    arrivals = 0

    def data_received(self, data: bytes) -> None:
        self.arrivals += 1
        super().data_received(data)


class DialledConnection(CountingConnection, ClientConnection):
    pass


class AnsweredConnection(CountingConnection, ServerConnection):
    pass


def websocket_options(*, tunnelled: bool) -> dict[str, Any]:
    return {
        "compression": None,
        "max_size": 1 + PIECE_BYTES + (_TUNNEL_OVERHEAD if tunnelled else 0),
        # The library's keep-alive waits for ever behind a full write buffer.
        "ping_interval": None,
        "close_timeout": GOODBYE_SECONDS,
        "logger": _SILENT,
    }


class Channel:
    """Takes the WebSocket's word for everything, so its TLS must run from end to end."""

    version = 1

    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    @property
    def certificate(self) -> bytes:
        """The one that a dialler was shown."""
        tls = self.connection.transport.get_extra_info("ssl_object")
        return bytes(tls.getpeercert(binary_form=True))

    async def send(self, piece: bytes) -> None:
        await self.connection.send(piece)

    async def receive(self) -> bytes:
        """The next piece, or Goodbye, ConnectionClosed or ProtocolError."""
        try:
            return await self.connection.recv(decode=False)
        except ConnectionClosedOK:
            raise Goodbye from None

    async def close(self) -> None:
        await self.connection.close()

    def abort(self) -> None:
        self.connection.transport.abort()

    async def beat(self) -> None:
        """Send heartbeats, until ConnectionClosed."""
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            await self._send_heartbeat()

    async def wait_for_silence(self) -> None:
        # Intervals are counted, not timed, so that a pause of this process is not held against
        # the peer.
        missed = 0
        while missed < MISSED_HEARTBEATS:
            before = self._signs_of_life()
            await asyncio.sleep(HEARTBEAT_SECONDS)
            missed = missed + 1 if self._signs_of_life() == before else 0

    async def _send_heartbeat(self) -> None:
        await self.connection.ping()

    def _signs_of_life(self) -> int:
        assert isinstance(self.connection, CountingConnection)
        return self.connection.arrivals

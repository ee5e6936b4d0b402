"""A second TLS 1.3 session inside the WebSocket, for when a proxy ends the first.

Nothing outside it is believed: heartbeats and the goodbye travel inside too.
"""

import ssl
from contextlib import suppress

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from securefed.errors import ProtocolError
from securefed.transport.socket_channel import PIECE_BYTES, Channel, Goodbye

MAX_TLS_HANDSHAKE_BYTES = 16_384

# TLS carries a stream, so each piece follows its length. No piece has one of these two lengths.
_HEARTBEAT, _GOODBYE = b"\xff\xfe", b"\xff\xff"


class BrokenTunnel(ProtocolError):
    """What arrived is not what the far end of the inner TLS sent."""


class Tunnel(Channel):
    version = 2

    def __init__(self, connection: Connection, context: ssl.SSLContext) -> None:
        super().__init__(connection)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        listens = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=listens)
        self._authentic_bytes = 0

    @property
    def certificate(self) -> bytes:
        return self._tls.getpeercert(binary_form=True) or b""

    async def open(self, received: bytes = b"") -> None:
        """Run the TLS handshake, of which `received` has arrived already."""
        size = self._incoming.write(received)
        while size <= MAX_TLS_HANDSHAKE_BYTES:
            try:
                self._tls.do_handshake()
            except ssl.SSLWantReadError:
                await self._flush()
                size += await self._fill()
            except ssl.SSLError:
                raise BrokenTunnel("It did not complete a TLS 1.3 handshake.") from None
            else:
                return await self._flush()
        raise BrokenTunnel("Its TLS handshake is too long.")

    async def send(self, piece: bytes) -> None:
        await self._write(len(piece).to_bytes(2) + piece)

    async def receive(self) -> bytes:
        while (header := await self._read(2)) == _HEARTBEAT:
            pass
        if header == _GOODBYE:
            raise Goodbye
        size = int.from_bytes(header)
        if size > 1 + PIECE_BYTES:
            raise ProtocolError("It sent a piece that is too long.")
        return await self._read(size)

    async def close(self) -> None:
        with suppress(ConnectionClosed, BrokenTunnel):
            await self._write(_GOODBYE)
        await super().close()

    async def _send_heartbeat(self) -> None:
        await self._write(_HEARTBEAT)

    def _signs_of_life(self) -> int:
        return self._authentic_bytes

    async def _write(self, data: bytes) -> None:
        try:
            self._tls.write(data)
        except ssl.SSLError:
            raise BrokenTunnel("Its TLS session has ended.") from None
        await self._flush()

    async def _read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            try:
                part = self._tls.read(size - len(data))
            except ssl.SSLWantReadError:
                await self._fill()
                continue
            except ssl.SSLError:
                raise BrokenTunnel("What it sent was changed on the way.") from None
            if not part:
                raise BrokenTunnel("Its TLS session has ended.")
            self._authentic_bytes += len(part)
            data += part
        return data

    async def _fill(self) -> int:
        return self._incoming.write(await self.connection.recv(decode=False))

    async def _flush(self) -> None:
        # The library writes before it waits, so records from several tasks keep their order.
        if records := self._outgoing.read():
            await self.connection.send(records)

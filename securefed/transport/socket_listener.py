"""The coordinator's end of the sockets. It is the only party that listens."""

import asyncio
import os
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed

from securefed.crypto.identity import Card, Identity
from securefed.errors import ProtocolError, SetupError
from securefed.transport.mailbox import Arrival
from securefed.transport.socket_channel import (
    GOODBYE_SECONDS,
    AnsweredConnection,
    Channel,
    Goodbye,
    websocket_options,
)
from securefed.transport.socket_handshake import prove_listener, require_tunnel
from securefed.transport.socket_link import parse_address
from securefed.transport.socket_mailbox import LONGEST_BACKOFF, RemoteParty, SocketMailbox
from securefed.transport.socket_tls import listener_context
from securefed.transport.socket_tunnel import Tunnel

SECONDS_TO_AUTHENTICATE = 20.0
# Unauthenticated connections allowed on top of one for each party.
SPARE_CONNECTIONS = 64
# Strangers must not be able to fill the screen or a log.
MAX_REFUSALS_TOLD = 20


class ListeningMailbox(SocketMailbox):
    port: int

    def __init__(
        self,
        url: str,
        study: bytes,
        identity: Identity,
        cards: Mapping[str, Card],
        notify: Callable[[str], None] = lambda text: None,
        *,
        tunnelled: bool = False,
    ) -> None:
        super().__init__(notify)
        self._host, self.port = parse_address(url, allow_plain=tunnelled)
        self._plain = urlsplit(url).scheme == "ws"
        self._tunnelled = tunnelled
        self._study = study
        self._identity = identity
        self._cards = dict(cards)
        self._refusals: set[str] = set()

    def open(self, deliver: Callable[[Arrival], None]) -> None:
        self._context, self._certificate = listener_context(around_tunnel=self._tunnelled)
        # A certificate of its own, so that nothing signed for the outer TLS holds for the inner.
        self._inner = listener_context() if self._tunnelled else None
        try:
            self._gate = _Gate(self._host, self.port, len(self._cards) + SPARE_CONNECTIONS)
        except OSError as error:
            raise SetupError(
                f"Cannot listen on {self._host}, port {self.port}: {error.strerror}. Choose a free "
                "port and an address of this machine (0.0.0.0 stands for all of them)."
            ) from error
        self.port = self._gate.getsockname()[1]
        self._opened = time.monotonic()
        super().open(deliver)

    def _worth_waiting_for(self, peer: RemoteParty) -> bool:
        # A party that has not dialled in all this time is away, or uses a folder.
        return peer.seen or time.monotonic() - self._opened < LONGEST_BACKOFF + 1

    async def _connect(self) -> None:
        with self._gate:
            server = await serve(
                self._answer,
                sock=self._gate,
                ssl=None if self._plain else self._context,
                backlog=self._gate.limit,
                open_timeout=SECONDS_TO_AUTHENTICATE,
                server_header=None,
                create_connection=AnsweredConnection,
                **websocket_options(tunnelled=self._tunnelled),
            )
            try:
                await asyncio.Future()
            finally:
                server.close()
                self._gate.expel_all()
                with suppress(TimeoutError):
                    await asyncio.wait_for(server.wait_closed(), GOODBYE_SECONDS)

    async def _answer(self, connection: ServerConnection) -> None:
        try:
            channel, certificate = await self._open_channel(connection)
            name = await prove_listener(
                channel, certificate, self._study, self._identity, self._cards
            )
        except (ConnectionClosed, Goodbye):
            return
        except ProtocolError as error:
            text = f"A connection was refused. {error}"
            if text not in self._refusals and len(self._refusals) < MAX_REFUSALS_TOLD:
                self._refusals.add(text)
                self._notify(text)
            return
        self._gate.admit(connection.remote_address)
        try:
            await self._converse(name, channel)
        except Exception as error:  # the library would swallow it
            self._deliver(error)

    async def _open_channel(self, connection: ServerConnection) -> tuple[Channel, bytes]:
        """The channel for messages, and the certificate of its TLS."""
        outer = Channel(connection)
        if self._inner is None:
            return outer, self._certificate
        context, certificate = self._inner
        first = await require_tunnel(outer, self._certificate, self._identity)
        tunnel = Tunnel(connection, context)
        await tunnel.open(first)
        return tunnel, certificate


class _Gate(socket.socket):
    """A listening socket that limits unauthenticated connections in number and in time.

    It counts from `accept`, because the layers above do not see one that stalls inside TLS.
    It has no limit for each host, because behind an ingress every caller has the same one.
    """

    def __init__(self, host: str, port: int, limit: int) -> None:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = min(found, key=lambda info: info[0] != socket.AF_INET)
        super().__init__(family, kind, protocol)
        self.limit = limit
        self._waiting: dict[Any, tuple[socket.socket, asyncio.TimerHandle]] = {}
        try:
            # Windows rebinds at once anyway, and there the option lets others take the port.
            if os.name != "nt":
                self.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self.bind(address)
            self.listen(limit)
        except OSError:
            self.close()
            raise

    def accept(self) -> tuple[socket.socket, Any]:
        caller, address = super().accept()
        with suppress(OSError):  # it has hung up already
            caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for earlier, (other, _) in list(self._waiting.items()):
            if other.fileno() < 0 or earlier == address:
                self._expel(earlier)
        # The oldest makes room. Refusing the newest would let idle sockets lock everyone out.
        if len(self._waiting) >= self.limit:
            self._expel(next(iter(self._waiting)))
        timer = asyncio.get_running_loop().call_later(SECONDS_TO_AUTHENTICATE, self._expel, address)
        self._waiting[address] = caller, timer
        return caller, address

    def admit(self, address: Any) -> None:
        if entry := self._waiting.pop(address, None):
            entry[1].cancel()

    def expel_all(self) -> None:
        for address in list(self._waiting):
            self._expel(address)

    def _expel(self, address: Any) -> None:
        caller, timer = self._waiting.pop(address)
        timer.cancel()
        with suppress(OSError):
            caller.shutdown(socket.SHUT_RDWR)  # asyncio sees the end of the stream and closes it

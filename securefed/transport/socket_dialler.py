"""The end of the sockets at every party but the coordinator. It only ever dials out."""

import asyncio
import random
import ssl
import time
import urllib.request
from collections.abc import Callable
from urllib.parse import unquote, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidProxy, WebSocketException

from securefed.crypto.identity import Card, Identity
from securefed.errors import ProtocolError, SetupError
from securefed.transport.socket_channel import Channel, DialledConnection, websocket_options
from securefed.transport.socket_diagnosis import diagnose
from securefed.transport.socket_handshake import OtherStudy, Refused, prove_dialler
from securefed.transport.socket_link import parse_address
from securefed.transport.socket_mailbox import LONGEST_BACKOFF, SocketMailbox
from securefed.transport.socket_tls import dialler_context
from securefed.transport.socket_tunnel import Tunnel

SHORTEST_BACKOFF = 0.05
SECONDS_TO_CONNECT = 30.0

# The setting is not quoted, since it may hold a password.
_BAD_PROXY = "The proxy setting cannot be used. Set HTTPS_PROXY to http://host:port, or unset it."


class DiallingMailbox(SocketMailbox):
    def __init__(
        self,
        url: str,
        study: bytes,
        identity: Identity,
        coordinator: Card,
        notify: Callable[[str], None] = lambda text: None,
        *,
        tunnelled: bool = False,
    ) -> None:
        super().__init__(notify)
        host, port = parse_address(url)
        place = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._url = f"wss://{place}{urlsplit(url).path}"
        self._proxy = _proxy_for(place)
        self._tunnelled = tunnelled
        self._study = study
        self._identity = identity
        self._coordinator = coordinator
        self._last_trouble = ""

    async def _connect(self) -> None:
        context = dialler_context(around_tunnel=self._tunnelled)
        pause = SHORTEST_BACKOFF
        while True:
            try:
                if await self._dial(context) > LONGEST_BACKOFF:
                    pause = SHORTEST_BACKOFF
            except OtherStudy as error:
                # An ingress can bring this about, by routing to the coordinator's other study.
                if not self._tunnelled:
                    raise
                self._report(str(error))
            except Refused:
                raise
            except InvalidProxy:
                raise SetupError(_BAD_PROXY) from None
            except (OSError, EOFError, WebSocketException, ProtocolError) as error:
                self._report(
                    diagnose(
                        error,
                        self._coordinator.name,
                        self._url,
                        proxied=bool(self._proxy),
                        tunnelled=self._tunnelled,
                    )
                )
            # Jitter keeps a hundred sites from dialling a restarted coordinator all at once.
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(1.5 * pause, LONGEST_BACKOFF)

    async def _dial(self, context: ssl.SSLContext) -> float:
        """Hold one connection, and say for how many seconds it lasted."""
        connection = await _ConnectWithoutRedirects(
            self._url,
            ssl=context,
            proxy=self._proxy,
            open_timeout=SECONDS_TO_CONNECT,
            user_agent_header=None,
            create_connection=DialledConnection,
            **websocket_options(tunnelled=self._tunnelled),
        )
        try:
            async with asyncio.timeout(SECONDS_TO_CONNECT):
                channel = await self._open_channel(connection)
                await prove_dialler(channel, self._study, self._identity, self._coordinator)
            if self._last_trouble:
                self._notify(f"Connected to {self._coordinator.name}.")
            self._last_trouble = ""
            started = time.monotonic()
            await self._converse(self._coordinator.name, channel)
            return time.monotonic() - started
        finally:
            connection.transport.abort()

    async def _open_channel(self, connection: ClientConnection) -> Channel:
        if not self._tunnelled:
            return Channel(connection)
        tunnel = Tunnel(connection, dialler_context())
        await tunnel.open()
        return tunnel

    def _report(self, trouble: str) -> None:
        if trouble != self._last_trouble:
            self._notify(f"{trouble} Trying again.")
        self._last_trouble = trouble


class _ConnectWithoutRedirects(connect):
    def process_redirect(self, exc: Exception) -> Exception | str:
        # An unproven listener must not steer this machine to other hosts behind its firewall.
        return exc


def _proxy_for(place: str) -> str | None:
    """The HTTPS proxy that the environment or the system sets for this host and port."""
    proxy = urllib.request.getproxies().get("https")
    if not proxy or urllib.request.proxy_bypass(place):
        return None
    if "://" not in proxy:
        proxy = f"http://{proxy}"
    try:
        parts = urlsplit(proxy)
        # Basic authentication cannot carry a colon in the name, and is sent as UTF-8.
        user, _ = (unquote(x or "", errors="strict") for x in (parts.username, parts.password))
        usable = parts.scheme in ("http", "https") and parts.port != 0 and ":" not in user
    except ValueError:
        usable = False
    if not usable:
        raise SetupError(_BAD_PROXY)
    return proxy

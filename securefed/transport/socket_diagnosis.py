"""Why dialling failed, in our own words, since the library's may quote what a stranger sent."""

import ssl
from http import HTTPStatus

from websockets.exceptions import ConnectionClosedOK, InvalidStatus, InvalidUpgrade, ProxyError

from securefed.errors import ProtocolError
from securefed.transport.socket_tunnel import BrokenTunnel

_NO_UPGRADE = (
    "a proxy on the way removed the WebSocket upgrade. Ask for WebSockets to be allowed to this "
    "address (in Squid, with http_upgrade_request_protocols; in nginx, with proxy_http_version 1.1 "
    "and the Upgrade and Connection headers)"
)
_CERTIFICATE_REFUSED = (
    "a proxy that inspects TLS could not make its own TLS connection, most likely because it "
    "refuses the coordinator's self-signed certificate. Ask for that to be allowed for this "
    "address (in Squid, with sslproxy_cert_error), or for the coordinator to listen behind an "
    "ingress with a certificate that the proxy trusts"
)
_BAD_GATEWAY = (
    "a proxy or ingress could not connect to it (HTTP status {status}). Either it is not "
    "listening yet, or the proxy expects the other of ws:// and wss://, or refuses its "
    "self-signed certificate and must be set not to verify it"
)


def diagnose(error: Exception, name: str, url: str, *, proxied: bool, tunnelled: bool) -> str:
    if isinstance(error, ProtocolError) and not isinstance(error, BrokenTunnel):
        proxy = (
            "tampers with the encrypted tunnel inside the connection"
            if tunnelled
            else "intercepts TLS and must be set to let this address through"
        )
        return (
            f"Whoever answers at {url} cannot prove to be {name}, and was told nothing. "
            f"It is an impostor, a wrong address, or a proxy that {proxy}."
        )
    route = " through the proxy" if proxied else ""
    return f"Cannot reach {name} at {url}{route}: {_reason(error, tunnelled)}."


def _reason(error: Exception, tunnelled: bool) -> str:
    if isinstance(error, ProxyError):
        status = getattr(getattr(error, "response", None), "status_code", "none")
        return f"the proxy refused (HTTP status {status})"
    if isinstance(error, InvalidStatus | InvalidUpgrade):
        return _instead_of_websocket(error, tunnelled)
    if isinstance(error, BrokenTunnel):
        return "another service answers there, or something on the way changes what is sent"
    if isinstance(error, ConnectionClosedOK) and tunnelled:
        return (
            "it hung up before proving who it is. Check that you both have the same lock file "
            "and the same version of securefed"
        )
    if isinstance(error, ssl.SSLError):
        return f"no TLS {'1.2 or 1.3' if tunnelled else '1.3'} connection could be made"
    if isinstance(error, TimeoutError):
        return "no answer came in time"
    if isinstance(error, ConnectionRefusedError):
        return "nothing is listening there yet"
    return getattr(error, "strerror", None) or "the connection failed"


def _instead_of_websocket(error: InvalidStatus | InvalidUpgrade, tunnelled: bool) -> str:
    if isinstance(error, InvalidUpgrade):
        status, squid_errors = int(HTTPStatus.UPGRADE_REQUIRED), []
    else:
        status = error.response.status_code
        squid_errors = error.response.headers.get_all("X-Squid-Error")
    if status in (HTTPStatus.UPGRADE_REQUIRED, HTTPStatus.HTTP_VERSION_NOT_SUPPORTED):
        reason = _NO_UPGRADE
    elif any(text.startswith("ERR_SECURE_CONNECT_FAIL") for text in squid_errors):
        reason = _CERTIFICATE_REFUSED
    elif status in (HTTPStatus.BAD_GATEWAY, HTTPStatus.SERVICE_UNAVAILABLE):
        reason = _BAD_GATEWAY.format(status=status)
    else:
        return f"something else answered (HTTP status {status})"
    if tunnelled:
        return reason
    # Without a tunnel, those remedies would only lead on to a failed handshake.
    return (
        f"something that intercepts TLS answered (HTTP status {status}), and must be set to let "
        "this address through"
    )

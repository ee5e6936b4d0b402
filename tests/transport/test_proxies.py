"""Sockets through real nginx and Squid."""

import random

import pytest

from securefed.transport.mailbox import Connected
from tests.transport.proxies import nginx, squid
from tests.transport.support import PATIENCE, outgoing, until

LONG = random.Random(0).randbytes(1_000_000)


def check_exchange(network, hub, place):
    """Two sites, which a proxy makes come from one address, talk to the hub and say goodbye."""
    for name in ("north", "south"):
        site = network.dial(place, name)
        site.send(outgoing("hub", LONG))
        hub.send(outgoing(name, LONG[::-1]))
        assert hub.inbox.take(2) == [Connected(name), LONG]
        assert site.inbox.take(2) == [Connected("hub"), LONG[::-1]]
        site.send(outgoing("hub", b"live", durable=False))
        site.close(PATIENCE)
        assert hub.inbox.take(1) == [b"live"]
        until(lambda name=name: hub._peers[name].said_goodbye)
        assert site.notes.empty()
    assert hub.notes.empty()


@pytest.mark.parametrize(("scheme", "upstream"), [("wss", "https"), ("ws", "http")])
def test_through_an_ingress(tunnelled, scheme, upstream):
    hub = tunnelled.listen(scheme=scheme)
    with nginx(hub.port, upstream=upstream) as ingress:
        check_exchange(tunnelled, hub, ingress.url)
        until(lambda: '"GET /securefed HTTP/1.1" 101' in ingress.access_log())


def test_through_a_proxy_that_inspects_tls(tunnelled, monkeypatch):
    hub = tunnelled.listen()
    with squid(hub.port) as proxy:
        monkeypatch.setenv("https_proxy", proxy.url)
        check_exchange(tunnelled, hub, hub.port)
        # Squid can log the request only if it has decrypted it.
        until(lambda: f"GET https://127.0.0.1:{hub.port}/ 101" in proxy.access_log())


def test_through_a_proxy_that_only_connects(network, monkeypatch):
    hub = network.listen()
    with squid(hub.port, bump=False) as proxy:
        monkeypatch.setenv("https_proxy", proxy.url)
        check_exchange(network, hub, hub.port)
        until(lambda: f"CONNECT 127.0.0.1:{hub.port} 200" in proxy.access_log())
        assert "GET" not in proxy.access_log()


def test_through_a_proxy_that_verifies_the_ingress(tunnelled, monkeypatch):
    hub = tunnelled.listen(scheme="ws")
    with (
        nginx(hub.port, upstream="http") as ingress,
        squid(ingress.port, trust=ingress.certificate) as proxy,
    ):
        monkeypatch.setenv("https_proxy", proxy.url)
        check_exchange(tunnelled, hub, ingress.url)
        until(lambda: f"GET https://127.0.0.1:{ingress.port}/securefed 101" in proxy.access_log())


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"upgrade": False}, "http_upgrade_request_protocols"),
        ({"verify": True}, "sslproxy_cert_error"),
    ],
)
def test_what_squid_lacks_is_named(tunnelled, monkeypatch, settings, remedy):
    hub = tunnelled.listen()
    with squid(hub.port, **settings) as proxy:
        monkeypatch.setenv("https_proxy", proxy.url)
        north = tunnelled.dial(hub.port)
        assert remedy in north.notes.take(1)[0]
        north.close()


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [({"upgrade": False}, "proxy_http_version"), ({"upstream": "http"}, "ws:// and wss://")],
)
def test_what_nginx_lacks_is_named(tunnelled, settings, remedy):
    hub = tunnelled.listen()
    with nginx(hub.port, **settings) as ingress:
        north = tunnelled.dial(ingress.url)
        assert remedy in north.notes.take(1)[0]
        north.close()


def test_without_a_tunnel_an_inspecting_proxy_is_found_out(direct, monkeypatch):
    hub = direct.listen()
    with squid(hub.port) as proxy:
        monkeypatch.setenv("https_proxy", proxy.url)
        north = direct.dial(hub.port)
        assert "intercepts TLS" in north.notes.take(1)[0]
        north.close()
    assert hub.inbox.empty()

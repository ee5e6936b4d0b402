import asyncio
import base64
import os
import random
import socket

import pytest

from securefed.crypto.identity import Identity
from securefed.errors import SetupError
from securefed.transport.mailbox import Connected
from securefed.transport.socket_channel import PIECE_BYTES
from securefed.transport.socket_link import parse_address
from securefed.transport.sockets import DiallingMailbox
from tests.transport.relays import Relay
from tests.transport.support import PATIENCE, STUDY, outgoing


def test_messages_of_any_size_pass_both_ways_in_order(network):
    hub = network.listen()
    north = network.dial(hub.port)
    assert hub.inbox.take(1) == [Connected("north")]
    assert north.inbox.take(1) == [Connected("hub")]
    sizes = [0, 1, PIECE_BYTES - 1, PIECE_BYTES, PIECE_BYTES + 1, 5_000_000, 2 * PIECE_BYTES, 7]
    contents = [random.Random(size).randbytes(size) for size in sizes]
    for index, content in enumerate(contents):
        north.send(outgoing("hub", content, durable=index % 2 == 0))
        hub.send(outgoing("north", content, durable=index % 2 == 1))
    assert hub.inbox.take(len(sizes)) == contents
    assert north.inbox.take(len(sizes)) == contents


def test_a_party_gets_only_its_own_durable_messages_and_each_once(network):
    hub = network.listen()
    hub.send(outgoing("north", b"lost", durable=False))
    for content in (b"one", b"two", b"one", b"three"):
        hub.send(outgoing("north", content))
        hub.send(outgoing("south", content.upper()))
    assert network.dial(hub.port).inbox.take(4) == [Connected("hub"), b"one", b"two", b"three"]


def test_after_a_cut_durable_messages_come_again_and_live_ones_do_not(network):
    hub = network.listen()
    with Relay(hub.port).running() as relay:
        north = network.dial(relay.port)
        north.inbox.take(1)
        for content, durable in ((b"first", True), (b"fleeting", False), (b"second", True)):
            north.send(outgoing("hub", content, durable))
        assert hub.inbox.take(4) == [Connected("north"), b"first", b"fleeting", b"second"]
        relay.cut()
        assert hub.inbox.take(3) == [Connected("north"), b"first", b"second"]
        assert north.inbox.take(1) == [Connected("hub")]
        assert "was lost" in north.notes.take(1)[0]
        assert b"north" not in relay.seen
        assert b"fleeting" not in relay.seen


def test_a_dialler_waits_for_a_listener_that_restarts_on_the_same_port(network):
    hub = network.listen()
    north = network.dial(hub.port)
    north.inbox.take(1)
    hub.close()
    north.send(outgoing("hub", b"kept"))
    assert "Cannot reach hub" in north.notes.take(1)[0]
    assert network.listen(hub.port).inbox.take(2) == [Connected("north"), b"kept"]


def test_closing_with_patience_sees_messages_out(network):
    hub = network.listen()
    north = network.dial(hub.port)
    north.send(outgoing("hub", bytes(3_000_000)))
    north.close(PATIENCE)
    assert list(hub.inbox.queue) == [Connected("north"), bytes(3_000_000)]
    hub.send(outgoing("south", b"result"))
    south = network.dial(hub.port, "south")
    hub.close(PATIENCE)
    assert list(south.inbox.queue) == [Connected("hub"), b"result"]


def test_a_closed_mailbox_can_be_closed_and_sent_to_again(network):
    hub = network.listen()
    north = network.dial(hub.port)
    north.inbox.take(1)
    north.close()
    north.close()
    north.send(outgoing("hub", b"too late"))
    hub.close()
    assert list(hub.inbox.queue) == [Connected("north")]


def test_it_works_inside_a_running_event_loop(network):
    async def notebook_cell():
        hub = network.listen()
        network.dial(hub.port).send(outgoing("hub", b"hello"))
        return hub.inbox.take(2)

    assert asyncio.run(notebook_cell()) == [Connected("north"), b"hello"]


def test_one_listener_serves_many_diallers(network):
    if hasattr(os, "sysconf") and 0 < os.sysconf("SC_OPEN_MAX") < 1024:
        pytest.skip("so many parties in one process need more open files")
    names = [f"site{number}" for number in range(110)]
    network.people |= {name: Identity.generate(name) for name in names}
    hub = network.listen()
    sites = {name: network.dial(hub.port, name) for name in names}
    for name, site in sites.items():
        site.send(outgoing("hub", name.encode()))
        hub.send(outgoing(name, name.encode()))
    assert set(hub.inbox.take(220)) == {*map(Connected, names), *map(str.encode, names)}
    for name, site in sites.items():
        assert site.inbox.take(2) == [Connected("hub"), name.encode()]


@pytest.mark.parametrize("scheme", ["http://", ""])
def test_the_proxy_in_the_environment_is_used(network, monkeypatch, scheme):
    hub = network.listen()
    with Relay(hub.port, proxy=True).running() as proxy:
        monkeypatch.setenv("https_proxy", f"{scheme}WARD%5Cann:s%40cret@127.0.0.1:{proxy.port}")
        network.dial(hub.port).send(outgoing("hub", b"hello"))
        assert hub.inbox.take(2) == [Connected("north"), b"hello"]
        assert proxy.requests[0].startswith(f"CONNECT 127.0.0.1:{hub.port} ".encode())
        assert base64.b64encode(rb"WARD\ann:s@cret") in proxy.requests[0]
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert network.dial(hub.port, "south").inbox.take(1) == [Connected("hub")]
        assert len(proxy.requests) == 1


def test_a_proxy_error_is_reported_and_outlasted(network, monkeypatch):
    hub = network.listen()
    with Relay(hub.port, proxy=True, answer=b"HTTP/1.1 502 Bad\r\n\r\n").running() as proxy:
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.port}")
        north = network.dial(hub.port)
        assert "proxy refused (HTTP status 502)" in north.notes.take(1)[0]
        proxy.answer = None
        assert north.inbox.take(1) == [Connected("hub")]


def test_a_bad_proxy_setting_is_reported_without_its_password(network, monkeypatch):
    hub = network.listen()
    monkeypatch.setenv("https_proxy", f"http://ann:secret@127.0.0.1:{hub.port}/proxy.pac")
    (error,) = network.dial(hub.port).inbox.take(1)
    assert isinstance(error, SetupError)
    assert "secret" not in str(error)
    for start in ("127.0.0.1:port", "ann:s%E9cret@127.0.0.1:", "a%3An:secret@127.0.0.1:"):
        monkeypatch.setenv("https_proxy", f"http://{start}{hub.port}")
        with pytest.raises(SetupError, match="HTTPS_PROXY"):
            network.dial(hub.port)


def test_a_port_in_use_is_reported(network):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(SetupError, match="Cannot listen"),
    ):
        network.listen(taken.getsockname()[1])


def test_an_address_without_a_host_means_loopback():
    assert parse_address("wss://:8443") == ("127.0.0.1", 8443)
    assert parse_address("wss://[::1]/") == ("::1", 443)


@pytest.mark.parametrize(
    "url",
    ["ws://localhost:1", "https://localhost", "localhost:1", "wss://:x", "wss://[", "wss://a..b"],
)
@pytest.mark.parametrize("tunnel", [False, True])
def test_only_well_formed_wss_addresses_are_taken(url, tunnel):
    identity = Identity.generate("north")
    with pytest.raises(SetupError, match="wss://host:port"):
        DiallingMailbox(url, STUDY, identity, identity.card, tunnelled=tunnel)


def test_only_a_tunnelled_listener_does_without_tls(direct, tunnelled):
    assert tunnelled.listen(scheme="ws").port > 0
    with pytest.raises(SetupError, match="wss://host:port"):
        direct.listen(scheme="ws")

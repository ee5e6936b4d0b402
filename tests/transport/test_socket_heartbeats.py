import pytest

from securefed.transport import socket_channel
from securefed.transport.mailbox import Connected
from securefed.transport.socket_channel import HEARTBEAT_SECONDS, MISSED_HEARTBEATS
from tests.transport.relays import Interceptor, Relay
from tests.transport.support import outgoing, until


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(socket_channel, "HEARTBEAT_SECONDS", 0.1)


def test_silence_is_noticed_within_30_seconds():
    # The interval in which the last bytes came does not count as missed.
    assert (MISSED_HEARTBEATS + 1) * HEARTBEAT_SECONDS < 30


@pytest.mark.parametrize("size", [0, 30_000_000], ids=["idle", "write buffers full"])
def test_both_ends_notice_a_black_hole(hurried, network, size):
    hub = network.listen()
    with Relay(hub.port).running() as relay:
        north = network.dial(relay.port)
        hub.inbox.take(1), north.inbox.take(1)
        relay.stall_after = len(relay.seen) + size // 100
        if size:
            north.send(outgoing("hub", bytes(size), durable=False))
            hub.send(outgoing("north", bytes(size), durable=False))
        assert "fell silent" in hub.notes.take(1)[0]
        assert "fell silent" in north.notes.take(1)[0]
        assert hub.inbox.empty()


def test_a_middlebox_cannot_keep_a_dead_link_alive(hurried, tunnelled):
    hub = tunnelled.listen()
    with Interceptor(hub.port).running() as relay:
        north = tunnelled.dial(relay.port)
        hub.inbox.take(1), north.inbox.take(1)
        # It answers pings, and sends an empty message in place of each heartbeat.
        relay.downward = lambda message: [b""]
        assert "fell silent" in north.notes.take(1)[0]


def test_heartbeats_keep_an_idle_link_up(hurried, network, monkeypatch):
    beats = []
    beat = socket_channel.Channel.beat

    def counted(channel):
        send = channel._send_heartbeat
        channel._send_heartbeat = lambda: beats.append(channel) or send()
        return beat(channel)

    monkeypatch.setattr(socket_channel.Channel, "beat", counted)
    hub = network.listen()
    north = network.dial(hub.port)
    until(lambda: len(beats) > 4 * MISSED_HEARTBEATS)
    north.send(outgoing("hub", b"still here"))
    assert hub.inbox.take(2) == [Connected("north"), b"still here"]
    assert hub.notes.empty()

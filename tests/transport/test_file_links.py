import random
import threading

import pytest

from securefed.errors import SetupError
from securefed.transport import file_link, local_storage
from securefed.transport.file_links import FileLinks
from securefed.transport.folder import FolderMailbox
from securefed.transport.mailbox import Connected
from tests.transport.memory_storage import MemoryStorage
from tests.transport.support import PATIENCE, STUDY, Inbox, outgoing, until


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(file_link, "RECEIPT_AFTER", 0.05)
    monkeypatch.setattr(file_link, "FIRST_CHECK", 0.02)


@pytest.fixture
def storage():
    return MemoryStorage()


@pytest.fixture
def start(storage):
    started = []

    def open_links(name):
        links = FileLinks(
            storage, STUDY, name, ["hub" if name == "north" else "north"], (0.001, 0.02)
        )
        links.inbox = Inbox()
        links.open(links.inbox.put)
        started.append(links)
        return links

    yield open_links
    storage.fault = None
    for links in started:
        links.close()
    until(lambda: not any(t.name.startswith("securefed") for t in threading.enumerate()))


def connected(start):
    hub, north = start("hub"), start("north")
    assert hub.inbox.take(1) == [Connected("north", by_files=True)]
    assert north.inbox.take(1) == [Connected("hub", by_files=True)]
    return hub, north


def live(recipient, content):
    return outgoing(recipient, content, durable=False)


def kill(links, storage):
    """It stops, and leaves its files behind."""
    left = dict(storage.files)
    links.close()
    storage.files.update(left)


def test_messages_of_any_size_pass_in_order_and_their_files_are_cleared(start, storage):
    hub, north = connected(start)
    contents = [random.Random(size).randbytes(size) for size in (0, 1, 5_000_000, 7, 300_000, 2)]
    for content in contents:
        north.send(live("hub", content))
        hub.send(live("north", content))
    assert hub.inbox.take(6) == north.inbox.take(6) == contents
    # What is left of each side is a receipt.
    until(lambda: sum(map(len, storage.named(".live").values())) < 200)
    hub.close()
    north.close()
    assert storage.files == {}


def test_what_is_posted_during_a_write_travels_as_one_batch(start, storage):
    hub, north = connected(start)
    writing, release = threading.Event(), threading.Event()
    storage.on_write = lambda _, content: (writing.set(), release.wait(PATIENCE), content)[-1]
    north.send(live("hub", b"first"))
    writing.wait(PATIENCE)
    for number in range(50):
        north.send(live("hub", b"message %d" % number))
    batches = []
    storage.on_write = lambda _, content: batches.append(content) or content
    release.set()
    assert len(hub.inbox.take(51)) == 51
    assert {content.count(b"message") for content in batches} - {0} == {50}


@pytest.mark.parametrize("seed", range(4))
def test_lost_half_written_late_and_repeated_files_do_no_harm(start, storage, seed):
    draw, seen, faults = random.Random(seed), {}, []

    def misbehave(name, content):
        if seen:  # a spent file comes back
            old = draw.choice(list(seen))
            storage.files.setdefault(old, seen[old])
        first, seen[name] = name not in seen, content
        if not first or draw.random() < 0.5:
            return content
        faults.append(name)
        return draw.choice(
            [None, content[: len(content) // 2], bytes(len(content)), *list(seen.values())[-3:-1]]
        )

    hub, north = connected(start)
    storage.on_write = misbehave
    for number in range(15):
        north.send(live("hub", b"%d" % number))
        assert hub.inbox.take(1) == [b"%d" % number]
        hub.send(live("north", b"answer %d" % number))
        assert north.inbox.take(1) == [b"answer %d" % number]
    assert len(faults) > 3 and hub.inbox.empty() and north.inbox.empty()


def test_a_party_that_is_killed_gets_a_new_link_and_nothing_of_the_old(start, storage):
    hub, north = connected(start)
    kill(north, storage)
    left = set(storage.files)
    hub.send(live("north", b"for the dead process"))
    until(lambda: any(b"dead" in file for file in storage.named(".live").values()))
    north = start("north")
    assert hub.inbox.take(1) == [Connected("north", by_files=True)]
    hub.send(live("north", b"fresh"))
    assert north.inbox.take(2) == [Connected("hub", by_files=True), b"fresh"]
    until(lambda: len(left & set(storage.named(""))) == 1)  # the hub's own presence


def test_the_files_of_a_dead_party_connect_nobody(start, storage):
    hub, north = connected(start)
    north.send(live("hub", b"old"))
    kill(north, storage)
    kill(hub, storage)
    before = len(storage.read_names)
    hub = start("hub")
    until(lambda: len(storage.read_names) > before + 20)
    assert hub.inbox.empty()


@pytest.mark.parametrize("shift", [10**18, -(10**9)], ids=["future", "past"])
def test_a_stray_presence_costs_at_most_a_new_link(start, storage, shift):
    hub, north = connected(start)
    stem, _, generation = north._presence().removesuffix(".here").rpartition("-")
    storage.files[f"{stem}-{int(generation) + shift}.here"] = b""
    del storage.files[f"{stem}-{generation}.here"]

    def gets_through():
        north.send(live("hub", b"still here"))
        return b"still here" in list(hub.inbox.queue) and len(storage.named(".here")) == 2

    until(gets_through)


def test_a_peer_that_was_hidden_for_a_while_is_linked_afresh(start, storage, monkeypatch):
    hub, north = connected(start)
    with monkeypatch.context() as patch:
        patch.setattr(hub, "_latest", lambda party, names: 1 if party == "north" else 0)
        until(lambda: hub._generations["north"][-1] == 1)
    assert hub.inbox.take(1) == [Connected("north", by_files=True)]
    assert north.inbox.take(1) == [Connected("hub", by_files=True)]
    north.send(live("hub", b"again"))
    assert hub.inbox.take(1) == [b"again"]


def test_two_ends_under_one_name_do_not_outbid_each_other_for_ever(start):
    both = start("hub"), start("hub")
    until(lambda: any("only once with --via" in str(list(each.inbox.queue)) for each in both))


def test_an_outage_is_outlasted_and_a_refusal_is_passed_on(start, storage):
    hub, north = connected(start)
    storage.go_down()
    attempts = []
    storage.on_write = lambda name, content: attempts.append(name) or content
    north.send(live("hub", b"patient"))
    until(lambda: len(attempts) > 2)
    storage.fault = None
    assert hub.inbox.take(1) == [b"patient"]
    storage.fault = SetupError("Access is denied.")
    assert hub.inbox.take(1) == [storage.fault]


def test_a_folder_carries_live_messages_and_says_when_it_cannot(tmp_path, monkeypatch):
    hub, north = (
        FolderMailbox(tmp_path / "share", STUDY, a, [b])
        for a, b in (("hub", "north"), ("north", "hub"))
    )
    inboxes = Inbox(), Inbox()
    try:
        hub.open(inboxes[0].put)
        north.open(inboxes[1].put)
        inboxes[1].take(1)
        north.send(live("hub", b"live"))
        assert inboxes[0].take(2) == [Connected("north", by_files=True), b"live"]
        monkeypatch.setattr(local_storage, "WRITE_PATIENCE", 0.05)
        (tmp_path / "share").rename(tmp_path / "unmounted")
        north.send(live("hub", b"lost"))
        assert "Cannot write" in str(inboxes[1].take(1)[0])
    finally:
        hub.close()
        north.close()

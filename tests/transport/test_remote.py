import pytest

from securefed.errors import SetupError
from securefed.transport import remote
from securefed.transport.folder import FolderMailbox
from securefed.transport.local_storage import LocalStorage
from securefed.transport.remote import RemoteMailbox
from tests.transport.memory_storage import MemoryStorage
from tests.transport.support import PATIENCE, STUDY, Inbox, outgoing, until


@pytest.fixture
def storage(monkeypatch):
    monkeypatch.setattr(remote, "SHORTEST_POLL", 0.005)
    return MemoryStorage()


def post(storage, content, recipient="hub", study=STUDY):
    sender = RemoteMailbox(storage, study, "north")
    sender.open(Inbox().put)
    sender.send(outgoing(recipient, content))
    sender.close(PATIENCE)
    return storage.written[-1]


def test_a_party_fetches_its_own_messages_once_and_no_others(storage, opened):
    early = post(storage, b"early")
    post(storage, b"for south", "south")
    post(storage, b"another study", study=bytes(32))
    hub = opened(RemoteMailbox(storage, STUDY, "hub"))
    assert hub.inbox.get_nowait() == b"early"
    late = post(storage, b"late")
    assert hub.inbox.take(1) == [b"late"]
    assert storage.read_names == [early, late]


def test_a_name_that_only_looks_like_this_partys_delivers_nothing(storage, opened):
    post(storage, b"for the other", "hub_2")
    assert opened(RemoteMailbox(storage, STUDY, "hub")).inbox.empty()


@pytest.mark.parametrize("damage", [lambda file: file[:70], lambda file: bytes(len(file))])
def test_a_half_written_file_arrives_once_whole_and_is_mended_at_the_next_start(
    storage, opened, damage
):
    name = post(storage, b"x" * 100)
    post(storage, b"x" * 100)
    assert storage.written == [name]
    storage.files[name] = damage(storage.files[name])
    hub = opened(RemoteMailbox(storage, STUDY, "hub"))
    assert hub.inbox.empty()
    post(storage, b"x" * 100)
    assert hub.inbox.take(1) == [b"x" * 100]


def test_a_running_sender_writes_a_deleted_file_again(storage, opened):
    opened(RemoteMailbox(storage, STUDY, "north")).send(outgoing("hub", b"content"))
    for _ in range(2):
        until(lambda: storage.files)
        storage.files.clear()
    until(lambda: len(storage.written) >= 3)


def test_an_outage_is_told_once_and_outlasted(storage, opened):
    notes = Inbox()
    storage.go_down()
    north = opened(RemoteMailbox(storage, STUDY, "north", notify=notes.put))
    north.send(outgoing("hub", b"content"))
    assert notes.take(1) == ["The store does not answer. Trying again."]
    storage.fault = None
    assert notes.take(1) == ["the store answers again."]
    assert opened(RemoteMailbox(storage, STUDY, "hub")).inbox.take(1) == [b"content"]


def test_a_last_message_that_cannot_be_written_is_an_error(storage, opened, monkeypatch):
    monkeypatch.setattr(remote, "FLUSH_PATIENCE", 0.05)
    north = opened(RemoteMailbox(storage, STUDY, "north"))
    storage.go_down()
    north.send(outgoing("hub", b"content"))
    with pytest.raises(SetupError, match="run the same command again"):
        north.close(PATIENCE)


def test_a_last_message_that_was_stored_short_is_written_again_before_closing(storage, opened):
    storage.on_write = lambda name, content: content if storage.written else content[:20]
    post(storage, b"last")
    assert opened(RemoteMailbox(storage, STUDY, "hub")).inbox.get_nowait() == b"last"


def test_a_refusal_ends_the_party(storage, opened):
    north = opened(RemoteMailbox(storage, STUDY, "north"))
    storage.fault = SetupError("Access is denied.")
    assert north.inbox.take(1) == [storage.fault]


def test_the_servers_own_folder_is_the_same_mailbox(tmp_path, opened):
    hub = opened(FolderMailbox(tmp_path, STUDY, "hub"))
    north = opened(RemoteMailbox(LocalStorage(tmp_path), STUDY, "north"))
    north.send(outgoing("hub", b"up"))
    hub.send(outgoing("north", b"down"))
    assert (hub.inbox.take(1), north.inbox.take(1)) == ([b"up"], [b"down"])

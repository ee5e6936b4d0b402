import errno
import itertools
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from securefed import _files
from securefed.errors import SetupError
from securefed.transport import folder
from securefed.transport.folder import FolderMailbox
from securefed.transport.mailbox import OutgoingMessage
from tests.transport.support import STUDY, outgoing, until


def post(place, content, recipient="hub", study=STUDY):
    sender = FolderMailbox(place, study, "north")
    sender.send(outgoing(recipient, content))
    return sender.path_of(outgoing(recipient, content))


def present(place):
    arrivals = []
    mailbox = FolderMailbox(place, STUDY, "hub")
    mailbox.open(arrivals.append)
    mailbox.close()
    return arrivals


def fill_disk(monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)


def test_present_messages_come_before_open_returns_and_later_ones_follow(tmp_path, opened):
    post(tmp_path, b"early")
    hub = opened(FolderMailbox(tmp_path, STUDY, "hub"))
    assert hub.inbox.get_nowait() == b"early"
    post(tmp_path, b"late")
    assert hub.inbox.take(1) == [b"late"]


def test_messages_for_another_party_or_study_are_skipped(tmp_path):
    post(tmp_path, b"for south", recipient="south")
    post(tmp_path, b"old study", study=bytes(32))
    post(tmp_path, b"")
    assert present(tmp_path) == [b""]


def test_names_tell_a_person_what_a_file_is_and_never_collide(tmp_path):
    first, second = post(tmp_path, b"first run"), post(tmp_path, b"second run")
    assert first.name.startswith("00010203_north_to_hub_01-note_")
    assert set(tmp_path.iterdir()) == {first, second}
    assert first != second


def test_the_longest_names_fit_in_a_file_name(tmp_path):
    mailbox = FolderMailbox(tmp_path, STUDY, "病" * 64)
    for last in "ab":
        mailbox.send(OutgoingMessage("院" * 63 + last, "x" * 80, b"same"))
    assert len(list(tmp_path.iterdir())) == 2


def test_the_longest_names_leave_half_of_a_windows_path_to_the_folder(tmp_path):
    path = FolderMailbox(tmp_path, STUDY, "a" * 64).path_of(
        OutgoingMessage("b" * 64, "x" * 80, b"")
    )
    assert len(path.name) <= 259 // 2


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_file_that_another_program_holds_open_is_waited_for(tmp_path, monkeypatch, refusals):
    replace, attempts = Path.replace, itertools.count()

    def as_on_windows(source, target):
        if next(attempts) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(_files, "_PAUSES", [0] * 5)
    if refusals < 5:
        post(tmp_path, b"content")
        assert present(tmp_path) == [b"content"]
    else:
        with pytest.raises(SetupError, match="Access is denied"):
            post(tmp_path, b"content")
        assert list(tmp_path.iterdir()) == []


def test_renamed_moved_and_duplicated_files_arrive_once(tmp_path):
    path = post(tmp_path, b"copied")
    shutil.copy(path, tmp_path / "north - copy (2).sfed")
    path.rename(tmp_path / "conflicted copy.txt")
    (tmp_path / "usb stick").mkdir()
    post(tmp_path, b"moved").rename(tmp_path / "usb stick" / "attachment")
    assert sorted(present(tmp_path)) == [b"copied", b"moved"]


def test_unrelated_things_do_no_harm(tmp_path):
    whole = post(tmp_path, b"real").read_bytes()
    (tmp_path / "empty").touch()
    (tmp_path / "minutes.sfed").write_bytes(b"minutes of the meeting" * 9)
    (tmp_path / "folder.sfed" / "deeper").mkdir(parents=True)
    (tmp_path / "locked").touch(mode=0)
    with (tmp_path / "huge").open("wb") as file:
        file.write(whole[:21] + (2**27).to_bytes(8) + bytes(32))
        file.truncate(2**27 + 61)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.sfed")
        (tmp_path / "dangling").symlink_to(tmp_path / "nowhere")
        (tmp_path / "loop").symlink_to(tmp_path)
    assert present(tmp_path) == [b"real"]


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(at=st.integers(0, 70), cut=st.booleans())
def test_a_damaged_file_is_never_delivered(tmp_path_factory, at, cut):
    place = tmp_path_factory.mktemp("mail")
    path = post(place, b"0123456789")
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data[:at] if cut else data)
    assert present(place) == []


@pytest.mark.parametrize("kept", [0, 30, 100])
def test_a_half_synced_file_arrives_once_whole_though_it_looks_unchanged(
    tmp_path, opened, monkeypatch, kept
):
    path = post(tmp_path, b"x" * 500)
    whole = path.read_bytes()
    path.write_bytes(whole[:kept].ljust(len(whole), b"\0"))
    monkeypatch.setattr(folder, "_regular_files", lambda *_, **__: [(path, (1, 1, len(whole)))])
    hub = opened(FolderMailbox(tmp_path, STUDY, "hub"))
    assert hub.inbox.empty()
    path.write_bytes(whole)
    assert hub.inbox.take(1) == [b"x" * 500]


def test_sending_again_repairs_a_damaged_file_and_leaves_a_whole_one_alone(tmp_path):
    path = post(tmp_path, b"content")
    inode = path.stat().st_ino
    assert post(tmp_path, b"content").stat().st_ino == inode
    path.write_bytes(path.read_bytes()[:-1])
    post(tmp_path, b"content")
    assert present(tmp_path) == [b"content"]


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 9)])
def test_a_running_sender_repairs_its_file(tmp_path, opened, damage):
    north = opened(FolderMailbox(tmp_path, STUDY, "north"))
    north.send(outgoing("hub", b"content"))
    for _ in range(2):
        damage(north.path_of(outgoing("hub", b"content")))
        until(lambda: present(tmp_path) == [b"content"])


def test_a_live_message_with_no_link_is_dropped(tmp_path):
    FolderMailbox(tmp_path, STUDY, "north").send(outgoing("hub", b"live", durable=False))
    assert list(tmp_path.iterdir()) == []


def test_a_full_disk_is_reported_and_leaves_nothing(tmp_path, monkeypatch):
    fill_disk(monkeypatch)
    with pytest.raises(SetupError, match="No space left"):
        post(tmp_path, b"content")
    assert list(tmp_path.iterdir()) == []


def test_a_repair_that_keeps_failing_is_reported(tmp_path, opened, monkeypatch):
    north = opened(FolderMailbox(tmp_path, STUDY, "north"))
    north.send(outgoing("hub", b"content"))
    monkeypatch.setattr(folder, "WRITE_PATIENCE", 0.05)
    fill_disk(monkeypatch)
    north.path_of(outgoing("hub", b"content")).unlink()
    assert isinstance(north.inbox.take(1)[0], SetupError)


def test_only_the_last_part_of_the_path_is_created(tmp_path):
    assert present(tmp_path / "new") == []
    assert (tmp_path / "new").is_dir()
    with pytest.raises(SetupError, match="share is connected"):
        present(tmp_path / "unmounted" / "study")

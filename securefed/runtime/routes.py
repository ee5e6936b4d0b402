"""Which mailboxes a party uses, and what to tell someone who carries files by hand."""

import os
from collections.abc import Sequence
from pathlib import Path

from securefed.crypto.identity import Identity
from securefed.errors import StudyError
from securefed.federation.progress import unanswered
from securefed.runtime.dispatcher import Dispatcher, Notify
from securefed.runtime.freezing import FilePath
from securefed.study.lock import Lock
from securefed.transport.folder import FolderMailbox
from securefed.transport.mailbox import Mailbox


def _is_url(via: FilePath) -> bool:
    return "://" in os.fspath(via)


def mailboxes(
    lock: Lock, identity: Identity, via: Sequence[FilePath], notify: Notify
) -> list[Mailbox]:
    roster, name = lock.roster, identity.name
    if not via or (len(via) > 1 and name != roster.coordinator):
        raise StudyError("Give one --via. Only the coordinator takes several, one for each way in.")
    if roster.witness and name in roster.offices.values() and not any(map(_is_url, via)):
        raise StudyError(
            f"Under the sealed protocol the {roster.roles(name)[-1]} needs a live connection: give "
            '--via wss://HOST:PORT. If you have only a folder, set protocol = "paillier" and '
            "freeze the study again. The key holder then sees the totals over all sites, though "
            "no site's own, and with two sites it must be a further party."
        )
    chosen: list[Mailbox] = []
    for place in [os.fspath(each) for each in via]:
        if not _is_url(place):
            chosen.append(FolderMailbox(Path(place), lock.digest, name))
            continue
        from securefed.transport.sockets import DiallingMailbox, ListeningMailbox

        if name == roster.coordinator:
            chosen.append(ListeningMailbox(place, lock.digest, identity, lock.cards, notify))
        else:
            card = lock.cards[roster.coordinator]
            chosen.append(DiallingMailbox(place, lock.digest, identity, card, notify))
    return chosen


def files_to_carry(dispatcher: Dispatcher) -> list[str]:
    return sorted(
        f"Carry to {message.recipient}: {mailbox.path_of(message)}"
        for message in unanswered(dispatcher.party)
        for mailbox in dispatcher.ways_to(message.recipient)
        if isinstance(mailbox, FolderMailbox)
    )

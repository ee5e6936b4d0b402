"""The key holder's and the witness's signatures on what the coordinator says of a sealed solve.

Each signs only what it has worked out itself. A version 1 lock has none.
"""

import hashlib
from collections.abc import Sequence

from securefed.crypto import envelope
from securefed.crypto.envelope import Message
from securefed.crypto.packing import frame, pack
from securefed.errors import ProtocolError
from securefed.federation import arrays
from securefed.federation.message_store import MessageStore
from securefed.protocol_names import SEALED
from securefed.stats.engine.rounds import Opened
from securefed.study.lock import Lock


def endorsers(lock: Lock) -> list[str]:
    needed = lock.version > 1 and lock.study.protocol in SEALED
    return list(lock.roster.offices.values())[1:] if needed else []


def of_values(context: bytes, opened: Opened) -> bytes:
    """The context ties the values to all that was opened before them."""
    return hashlib.sha256(frame("values", context, pack(arrays.to_wire(opened)))).digest()


def of_outcome(signed: bytes) -> bytes:
    return hashlib.sha256(frame("outcome", signed)).digest()


def endorse(messages: MessageStore, number: int, subject: bytes) -> bytes:
    return messages.statement("endorsement", number, {"of": subject})


def check(lock: Lock, statement: Message, subject: bytes, unverified: Sequence[object]) -> None:
    """Raises unless both have signed `subject`, in the run and round of `statement`."""
    names = endorsers(lock)
    what = "the result" if statement.kind == "outcome" else f"round {statement.round}'s values"
    for name, signed in zip(names, [*unverified, *[None] * len(names)], strict=False):
        try:
            if not isinstance(signed, bytes):
                raise ProtocolError
            found = envelope.verify(signed, lock.digest, lock.cards)
        except ProtocolError:
            raise ProtocolError(
                f"{name}'s signature is missing from {what}, which all three parties of the sealed "
                "solve must sign."
            ) from None
        place = (found.kind, found.sender, found.run, found.round)
        if place != ("endorsement", name, statement.run, statement.round) or found.body != {
            "of": subject
        }:
            raise ProtocolError(
                f"{statement.sender} and {name} have not signed the same thing as {what}, so it is "
                "not used. One of them has altered it: find out which before you go on."
            )

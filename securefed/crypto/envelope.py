"""Messages: signed by their sender, then encrypted to their recipient.

`verify` proves who said what in which study. Whether the run, round and recipient are the expected
ones is for the caller to decide.

Within a run, a body's content is first encrypted to the recipient's run key. What a home must be
able to read in any envelope, for as long as it keeps its ledger, stays outside that.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from securefed.crypto.identity import Card, Identity
from securefed.crypto.packing import (
    MAX_MESSAGE_BYTES,
    check_size,
    frame,
    pack,
    unpack,
    unpack_record,
)
from securefed.crypto.run_key import RunKey, encrypt_to
from securefed.errors import ProtocolError, StudyError

__all__ = [
    "MAX_MESSAGE_BYTES",
    "Message",
    "decrypt_content",
    "encrypt_content",
    "seal",
    "sign",
    "unseal",
    "verify",
]

VERSION = 1
MAGIC = b"SFED"

_HEADER = MAGIC + bytes([VERSION])
_MAX_LABEL = 64
_BOOKKEEPING = ("head", "receipt")
_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True)
class Message:
    kind: str
    study: bytes
    run: bytes  # empty before the run exists
    round: int
    sender: str
    recipient: str  # empty in a statement meant for everyone
    body: dict[str, Any] = dataclasses.field(repr=False)

    def field(self, name: str, expected: type[_T]) -> _T:
        """A field of the body, of exactly that type: True is not an int."""
        value = self.body.get(name)
        if name not in self.body or type(value) is not expected:
            raise ProtocolError(
                f"The {self.kind} message from {self.sender} has no field {name!r} "
                f"of type {expected.__name__}."
            )
        return value


def sign(message: Message, identity: Identity) -> bytes:
    payload = pack(
        [message.study, message.run, message.round, message.sender, message.recipient, message.body]
    )
    return pack([VERSION, message.kind, payload, identity.sign(_signing(message.kind), payload)])


def verify(signed: bytes, study: bytes, cards: Mapping[str, Card]) -> Message:
    version, kind, payload, signature = unpack_record(
        signed, (int, str, bytes, bytes), "a signed message"
    )
    _check_version(version)
    unverified = Message(
        kind, *unpack_record(payload, (bytes, bytes, int, str, str, dict), "a message")
    )
    # These fields are quoted in errors and logs, where they must not drive a terminal.
    labels = (kind, unverified.sender, unverified.recipient)
    if (
        any(len(label) > _MAX_LABEL or not label.isprintable() for label in labels)
        or len(unverified.run) > _MAX_LABEL
        or unverified.round < 0
    ):
        raise ProtocolError("The message has a malformed kind, run, round, sender or recipient.")
    if unverified.study != study:
        raise ProtocolError("The message belongs to another study.")
    if unverified.sender not in cards:
        raise ProtocolError(f"The sender {unverified.sender!r} is not on this study's roster.")
    cards[unverified.sender].verify(_signing(kind), payload, signature)
    return unverified


def seal(signed: bytes, study: bytes, recipient: Card) -> bytes:
    envelope = _HEADER + recipient.encrypt(_sealing(study), signed)
    if len(envelope) > MAX_MESSAGE_BYTES:
        raise StudyError(f"This study needs a message of over {MAX_MESSAGE_BYTES:,} bytes.")
    return envelope


def unseal(envelope: bytes, study: bytes, identity: Identity) -> bytes:
    """The signed bytes inside. Anyone can seal, so they still have to be verified."""
    check_size(len(envelope))
    if len(envelope) < len(_HEADER) or not envelope.startswith(MAGIC):
        raise ProtocolError("This is not a securefed envelope.")
    _check_version(envelope[len(MAGIC)])
    return identity.decrypt(_sealing(study), envelope[len(_HEADER) :])


def encrypt_content(message: Message, recipient_key: bytes) -> Message:
    outside = {name: value for name, value in message.body.items() if name in _BOOKKEEPING}
    content = pack({name: value for name, value in message.body.items() if name not in outside})
    encrypted = encrypt_to(message.recipient, recipient_key, _place(message), content)
    return dataclasses.replace(message, body=outside | {"content": encrypted})


def decrypt_content(message: Message, key: RunKey) -> Message:
    content = unpack(key.decrypt(_place(message), message.field("content", bytes)))
    if not isinstance(content, dict):
        raise ProtocolError(f"The {message.kind} message from {message.sender} is malformed.")
    outside = {name: value for name, value in message.body.items() if name in _BOOKKEEPING}
    return dataclasses.replace(message, body=content | outside)


def _place(message: Message) -> bytes:
    """Nobody can sign another party's encrypted content as its own, or move it."""
    labels = (message.kind, str(message.round), message.sender, message.recipient)
    return frame("content", message.study, message.run, *labels)


def _check_version(version: int) -> None:
    if version != VERSION:
        raise ProtocolError(
            f"The message is in version {version} of the format, not {VERSION}. "
            "Every party needs the same release of securefed."
        )


def _signing(kind: str) -> str:
    return f"message:{kind}"


def _sealing(study: bytes) -> str:
    return f"envelope:{study.hex()}"

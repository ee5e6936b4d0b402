"""The signed offers from which the three parties of a sealed session derive their links."""

import hashlib
import secrets
from typing import Any, NamedTuple

from securefed.crypto.envelope import Message
from securefed.crypto.packing import frame
from securefed.crypto.run_key import encrypt_to
from securefed.crypto.sealed.links import Link, LinkKey, OpeningMode, derive_links
from securefed.errors import ProtocolError
from securefed.federation.message_store import MessageStore

SESSION_BYTES = 16


class Agreed(NamedTuple):
    session: bytes
    links: dict[int, Link]
    mode: OpeningMode


class LinkOffer:
    """This party's. `by_files` says that its frames travel as files."""

    def __init__(self, messages: MessageStore, *, by_files: bool) -> None:
        self._messages, self._key = messages, LinkKey.generate()
        self._names = list(messages.roster.offices.values())
        self._index = self._names.index(messages.name)
        self._seeds = {
            name: secrets.token_bytes(32) for name in self._names if name != messages.name
        }
        body: dict[str, Any] = {"key": self._key.public}
        if messages.secrets.are_hybrid:
            purpose = self._purpose(self._key.public)
            body["by_files"] = by_files
            for name, seed in self._seeds.items():
                body[f"seed for {name}"] = encrypt_to(name, messages.run_keys[name], purpose, seed)
        self.signed = messages.statement("link", 1, body)

    def _purpose(self, link_key: bytes) -> bytes:
        return frame("link seed", self._messages.lock.digest, self._messages.run, link_key)

    def _seeds_with(self, peer: int, offer: Message) -> bytes:
        messages = self._messages
        theirs = messages.secrets.run_key.decrypt(
            self._purpose(offer.field("key", bytes)),
            offer.field(f"seed for {messages.name}", bytes),
        )
        own = self._seeds[offer.sender]
        return own + theirs if self._index < peer else theirs + own

    def agree(self, signed: list[bytes]) -> Agreed | None:
        """None for a session that was begun with an earlier offer of this party's."""
        if len(signed) != len(self._names):
            raise ProtocolError("A sealed session needs three link keys.")
        offers = [
            self._messages.verified(each, "link", 1, name)
            for each, name in zip(signed, self._names, strict=True)
        ]
        publics = [offer.field("key", bytes) for offer in offers]
        if publics[self._index] != self._key.public:
            return None
        session = hashlib.sha256(frame("session", *signed)).digest()[:SESSION_BYTES]
        mode: OpeningMode = "version 1"
        seeds = None
        if self._messages.secrets.are_hybrid:
            peers = {peer: offer for peer, offer in enumerate(offers) if peer != self._index}
            seeds = {peer: self._seeds_with(peer, offer) for peer, offer in peers.items()}
            mode = "direct" if all(o.field("by_files", bool) for o in offers[1:]) else "checked"
        return Agreed(session, derive_links(self._index, self._key, publics, session, seeds), mode)

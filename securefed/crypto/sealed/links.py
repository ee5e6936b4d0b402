"""An encrypted, ordered link between each pair of the three parties."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from securefed.errors import ProtocolError

ROLES = ("coordinator", "key holder", "witness")

# How a session opens things. In "version 1" the coordinator announces everything. In "checked" the
# three exchange their shares of each result. In "direct" they also exchange those of masked
# values, which takes more bytes and half as many steps where each can write to both others.
OpeningMode: TypeAlias = Literal["version 1", "checked", "direct"]


@dataclass(frozen=True)
class Link:
    """A key for each direction. Nonces count from zero, so a link serves one worker only."""

    sending: bytes = field(repr=False)
    receiving: bytes = field(repr=False)


class LinkKey:
    """A party's X25519 key for one session."""

    def __init__(self, private: X25519PrivateKey) -> None:
        self._private = private
        self.public: bytes = private.public_key().public_bytes_raw()

    @classmethod
    def generate(cls) -> "LinkKey":
        return cls(X25519PrivateKey.generate())

    def agree(self, public: bytes) -> bytes:
        return self._private.exchange(X25519PublicKey.from_public_bytes(public))


def derive_links(
    own_index: int,
    own_key: LinkKey,
    publics: Sequence[bytes],
    session: bytes,
    seeds: Mapping[int, bytes] | None = None,
) -> dict[int, Link]:
    """The links to both peers. The caller has authenticated `publics`, one for each role.

    `seeds` has a further secret for each peer, which does not rest on X25519 alone.
    """
    if len(publics) != len(ROLES) or len(set(publics)) != len(ROLES):
        raise ProtocolError("The sealed solve needs three different link keys.")
    if publics[own_index] != own_key.public:
        raise ProtocolError("The sealed solve was offered with a link key that is not ours.")

    def key(secret: bytes, sender: int, recipient: int) -> bytes:
        info = b"securefed sealed link 1" + bytes([sender, recipient]) + b"".join(publics) + session
        return HKDF(SHA256(), length=32, salt=None, info=info).derive(secret)

    links = {}
    for peer, public in enumerate(publics):
        if peer != own_index:
            try:
                secret = own_key.agree(public) + (seeds[peer] if seeds else b"")
            except ValueError as error:
                raise ProtocolError(f"The {ROLES[peer]}'s link key is not valid.") from error
            links[peer] = Link(key(secret, own_index, peer), key(secret, peer, own_index))
    return links


class LinkCipher:
    """One end of a link. A frame opens only in its own place in the sequence."""

    def __init__(self, link: Link, session: bytes, peer: int) -> None:
        self._sending = ChaCha20Poly1305(link.sending)
        self._receiving = ChaCha20Poly1305(link.receiving)
        self._session = session
        self._peer = peer
        self._sent = 0
        self._received = 0

    def encrypt(self, content: bytes) -> bytes:
        nonce = self._sent.to_bytes(12, "big")
        self._sent += 1
        return self._sending.encrypt(nonce, content, self._session)

    def decrypt(self, frame: bytes) -> bytes:
        nonce = self._received.to_bytes(12, "big")
        try:
            content = self._receiving.decrypt(nonce, frame, self._session)
        except InvalidTag:
            raise ProtocolError(
                f"A frame from the {ROLES[self._peer]} was lost, repeated, reordered or changed."
            ) from None
        self._received += 1
        return content

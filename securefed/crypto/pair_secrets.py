"""A secret for each pair of parties, which holds as long as X25519 or ML-KEM does.

It joins their mask keys' X25519 secret to a seed. The pair's first party, in the order of names,
sends the other that seed in a capsule, under the other's run key.
"""

import hmac
from collections.abc import Mapping
from typing import NamedTuple

from securefed.crypto.packing import frame
from securefed.crypto.run_key import OVERHEAD, RunKey, encrypt_to
from securefed.errors import ProtocolError

_SEED_BYTES = _TAG_BYTES = 32
CAPSULE_BYTES = OVERHEAD + _SEED_BYTES + _TAG_BYTES


class PublicKeys(NamedTuple):
    run: bytes
    mask: bytes


class PairAgreement:
    """One party's side. `members` has everyone's keys, its own included."""

    def __init__(
        self, name: str, key: RunKey, members: Mapping[str, PublicKeys], context: bytes
    ) -> None:
        self._name, self._key, self._members, self._context = name, key, members, context
        self._earlier = [peer for peer in sorted(members) if peer < name]
        self._later = [peer for peer in sorted(members) if peer > name]
        self._agreed = {peer: key.mask_key.agree(peer, keys.mask) for peer, keys in members.items()}

    def _purpose(self, peer: str) -> bytes:
        return frame("capsule", self._context, *sorted((self._name, peer)))

    def _seed_for(self, peer: str) -> bytes:
        return self._key.mask_key.private_stream(f"seed {self._purpose(peer).hex()}", _SEED_BYTES)

    def _tag(self, peer: str, seed: bytes) -> bytes:
        """Without it, whoever passes a capsule on could put in a seed of its own."""
        return hmac.digest(self._agreed[peer], frame(self._purpose(peer), seed), "sha256")

    def _capsule(self, peer: str) -> bytes:
        seed, public = self._seed_for(peer), self._members[peer].run
        return encrypt_to(peer, public, self._purpose(peer), seed + self._tag(peer, seed))

    def capsules(self) -> bytes:
        """One for each later member, end to end."""
        return b"".join(map(self._capsule, self._later))

    def _seed_from(self, peer: str, capsule: bytes) -> bytes:
        try:
            content = self._key.decrypt(self._purpose(peer), capsule)
        except ProtocolError:
            content = b""
        seed, tag = content[:_SEED_BYTES], content[_SEED_BYTES:]
        if not hmac.compare_digest(tag, self._tag(peer, seed)):
            raise ProtocolError(f"The capsule that was passed on as {peer}'s is not its own.")
        return seed

    def secrets(self, capsules: bytes) -> dict[str, bytes]:
        """From one capsule of each earlier member. This party has a secret with itself too."""
        received = zip(self._earlier, split(capsules, len(self._earlier)), strict=True)
        seeds = {peer: self._seed_from(peer, capsule) for peer, capsule in received}
        seeds |= {peer: self._seed_for(peer) for peer in (self._name, *self._later)}
        return {peer: self._agreed[peer] + seed for peer, seed in seeds.items()}


def split(capsules: bytes, count: int) -> list[bytes]:
    if len(capsules) != count * CAPSULE_BYTES:
        raise ProtocolError(
            f"{count} capsules take {count * CAPSULE_BYTES:,} bytes, not {len(capsules):,}."
        )
    return [capsules[at : at + CAPSULE_BYTES] for at in range(0, len(capsules), CAPSULE_BYTES)]

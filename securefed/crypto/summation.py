"""The sum of one array from every site, with no site's own array shown to anyone.

A site conceals; the coordinator checks and adds. Under `envelope` and `paillier` the total is then
revealed. Under `sealed` it is blinded and unblinded, which leaves two additive shares. Under
`sealed-envelope` it still holds the sites' pads, and so is one share already.
"""

import secrets
from collections.abc import Iterable, Sequence
from typing import Any

import gmpy2

from securefed.algebra import Array
from securefed.crypto import fixedpoint
from securefed.crypto.fixedpoint import (
    MAX_SITES,
    PAD_BITS,
    PADDED_SLOT_BITS,
    SEALED_SLOT_BITS,
    SLOT_BITS,
    Layout,
)
from securefed.crypto.masks import PairwiseMasks
from securefed.crypto.packing import frame
from securefed.crypto.paillier import PublicKey, SecretKey
from securefed.errors import ProtocolError, StudyError
from securefed.protocol_names import PADDED, PAILLIER, SEALED

ENVELOPE_BITS = 3072
# A statistical mask is uniform from minus this up to this.
_BLINDING_BOUND = 2 ** (SEALED_SLOT_BITS - 2)


def part_size(protocol: str, key_bits: int, count: int) -> int:
    """The bytes in which one site sends `count` values. Only Paillier uses `key_bits`."""
    layout, width = _format(protocol, key_bits)
    return layout.plaintexts(count) * width


def _format(protocol: str, key_bits: int) -> tuple[Layout, int]:
    """The layout of a plaintext, and the bytes that it takes once concealed."""
    match protocol:
        case "envelope":
            return Layout(ENVELOPE_BITS, SLOT_BITS), ENVELOPE_BITS // 8
        case "sealed-envelope":
            return Layout(ENVELOPE_BITS, PADDED_SLOT_BITS), ENVELOPE_BITS // 8
        case "paillier":
            return Layout(key_bits, SLOT_BITS), key_bits // 4
        case "sealed":
            return Layout(key_bits, SEALED_SLOT_BITS), key_bits // 4
    raise ValueError(f"unknown protocol {protocol!r}")


class Summation:
    def __init__(self, protocol: str, sites: int, key: PublicKey | None) -> None:
        if not 1 <= sites <= MAX_SITES:
            raise StudyError(f"A study can have from 1 to {MAX_SITES:,} sites, not {sites:,}.")
        if (key is not None) != (protocol in PAILLIER):
            raise ValueError("`paillier` and `sealed` take a Paillier key, and no other does")
        self._protocol = protocol
        self._sites = sites
        self._key = key
        self._modulus = key.n if key else 1 << ENVELOPE_BITS
        self._layout, self._width = _format(protocol, key.bits if key else 0)

    def size(self, count: int) -> int:
        """The bytes of one part, or of a total, that holds `count` values."""
        return self._layout.plaintexts(count) * self._width

    def conceal(
        self,
        values: Array,
        masks: PairwiseMasks,
        context: bytes,
        noise: Sequence[int] = (),
        pad: Sequence[int] | None = None,
    ) -> bytes:
        """One site's part. Raises `fixedpoint.OutOfRange` for a value that does not fit.

        Two different arrays under one context would give away their difference.
        """
        if masks.sites != self._sites:
            raise ProtocolError(f"There are {masks.sites} mask keys for {self._sites} sites.")
        if (pad is not None) != (self._protocol == PADDED):
            raise ValueError("`sealed-envelope` takes a pad, and no other protocol does")
        integers = fixedpoint.encode(values)
        for addends in filter(None, (noise, pad)):
            integers = [one + other for one, other in zip(integers, addends, strict=True)]
        plaintexts = self._layout.pack(1, integers)
        purpose = frame(self._protocol, str(len(integers)), context)
        drawn = masks.draw(purpose, len(plaintexts), self._modulus)
        masked = [(one + mask) % self._modulus for one, mask in zip(plaintexts, drawn, strict=True)]
        return self._write(self._key.encrypt(masked) if self._key else masked)

    def check(self, part: bytes, count: int) -> None:
        """Refuse a part of the wrong length, or one that is not made of ciphertexts."""
        self._read(part, count)

    def add(self, parts: Iterable[bytes], count: int) -> bytes:
        total = [1 if self._key else 0] * self._layout.plaintexts(count)
        for part in parts:
            numbers = self._read(part, count)
            if self._key:
                total = self._key.add(total, numbers)
            else:
                total = [one + other for one, other in zip(total, numbers, strict=True)]
        return self._write(total if self._key else [one % self._modulus for one in total])

    def reveal(self, total: bytes, count: int, secret: SecretKey | None) -> Array:
        if self._protocol in SEALED:
            raise ValueError("a sealed total is never revealed")
        bound = fixedpoint.largest_total(self._sites)
        return fixedpoint.decode(self._open(total, count, secret, bound))

    def padded(self, total: bytes, count: int) -> list[int]:
        """The coordinator's share under `sealed-envelope`: each total, plus every site's pad."""
        if self._protocol != PADDED:
            raise ValueError("only `sealed-envelope` has pads")
        bound = (self._sites << PAD_BITS) + fixedpoint.largest_total(self._sites)
        return self._open(total, count, None, bound)

    def blind(self, total: bytes, count: int) -> tuple[bytes, list[int]]:
        """Ciphertexts for the key holder, and the coordinator's own share of each total."""
        key = self._sealing_key()
        masks = [secrets.randbelow(2 * _BLINDING_BOUND) - _BLINDING_BOUND for _ in range(count)]
        # Adding fresh ciphertexts also re-randomises.
        blinded = key.add(self._read(total, count), key.encrypt(self._layout.pack(0, masks)))
        return self._write(blinded), [-mask for mask in masks]

    def unblind(self, blinded: bytes, count: int, secret: SecretKey) -> list[int]:
        """The key holder's share. The two shares add up to each total times 2**FRACTION_BITS."""
        self._sealing_key()
        bound = _BLINDING_BOUND + fixedpoint.largest_total(self._sites)
        return self._open(blinded, count, secret, bound)

    def _sealing_key(self) -> PublicKey:
        if self._protocol != "sealed" or self._key is None:
            raise ValueError("only sealed slots have room for a statistical mask")
        return self._key

    def _open(self, total: bytes, count: int, secret: SecretKey | None, bound: int) -> list[int]:
        if (secret.public if secret else None) != self._key:
            raise ValueError("the secret does not belong to this summation's key")
        numbers = self._read(total, count)
        residues = secret.decrypt(numbers) if secret else numbers
        return self._layout.unpack(
            residues, self._modulus, check=self._sites, count=count, bound=bound
        )

    def _read(self, data: bytes, count: int) -> list[Any]:
        if count < 0 or len(data) != self.size(count):
            raise ProtocolError(
                f"A sum of {count:,} values takes {self.size(count):,} bytes, not {len(data):,}."
            )
        parse = gmpy2.mpz.from_bytes if self._key else int.from_bytes
        numbers = [parse(data[at : at + self._width]) for at in range(0, len(data), self._width)]
        if self._key:
            self._key.check(numbers)
        return numbers

    def _write(self, numbers: Sequence[Any]) -> bytes:
        return b"".join(number.to_bytes(self._width) for number in numbers)

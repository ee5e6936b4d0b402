"""Real numbers as integers on one public scale, packed many to a plaintext."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from securefed.algebra import Array
from securefed.errors import ProtocolError

FRACTION_BITS = 120
VALUE_BITS = 120
HEADROOM_BITS = 12
MAX_SITES = 2**HEADROOM_BITS
SLOT_BITS = 1 + HEADROOM_BITS + VALUE_BITS + FRACTION_BITS
# A statistical mask is this much wider than the range of a total. One more bit takes the carry.
HIDING_BITS = 52
SEALED_SLOT_BITS = SLOT_BITS + HIDING_BITS + 1
# One site's pad is 2**67 times the range of a total. A slot holds every site's, a carry and a sign.
PAD_BITS = 320
PADDED_SLOT_BITS = PAD_BITS + HEADROOM_BITS + 2

_NOT_A_SUM = (
    "The total is noise: the sum is incomplete, the sites were sent different requests, "
    "or a contribution was damaged."
)


class OutOfRange(Exception):
    """The value at `index` is too large or is not finite. The value itself is left unsaid."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index

    def __str__(self) -> str:
        return f"entry {self.index} is not a finite number of size below 2**{VALUE_BITS}"


def encode(values: Array) -> list[int]:
    """Each value times 2**FRACTION_BITS, rounded to the nearest integer, ties to even."""
    flat = np.asarray(values, dtype=np.float64).ravel()
    fits = np.abs(flat) < 2.0**VALUE_BITS
    if not fits.all():
        raise OutOfRange(int(np.argmin(fits)))
    return list(map(int, np.rint(np.ldexp(flat, FRACTION_BITS)).tolist()))


def decode(integers: Sequence[int]) -> Array:
    return np.ldexp(np.array(list(map(float, integers)), dtype=np.float64), -FRACTION_BITS)


def largest_total(sites: int) -> int:
    """A bound on the size of a sum of that many encoded values."""
    return sites * ((1 << (VALUE_BITS + FRACTION_BITS)) - 1)


@dataclass(frozen=True)
class Layout:
    """Where the slots lie in plaintexts of `plaintext_bits`. The very first is the check slot."""

    plaintext_bits: int
    slot_bits: int

    @property
    def slots(self) -> int:
        # Two bits stay free, so that a signed plaintext is under half of any modulus this long.
        return (self.plaintext_bits - 2) // self.slot_bits

    def plaintexts(self, count: int) -> int:
        """How many plaintexts hold `count` values and the check slot."""
        return count // self.slots + 1

    def pack(self, check: int, integers: Sequence[int]) -> list[int]:
        """Signed plaintexts, with the earlier slots in the lower bits."""
        entries = [check, *integers]
        slots, width = self.slots, self.slot_bits
        plaintexts = []
        for start in range(0, len(entries), slots):
            plaintext = 0
            for entry in reversed(entries[start : start + slots]):
                plaintext = (plaintext << width) + entry
            plaintexts.append(plaintext)
        return plaintexts

    def unpack(
        self, residues: Sequence[int], modulus: int, *, check: int, count: int, bound: int
    ) -> list[int]:
        """The `count` values of a total, none larger in size than `bound`."""
        slots, width = self.slots, self.slot_bits
        half, ones = 1 << (width - 1), (1 << width) - 1
        shifts = range(0, slots * width, width)
        # Lifting every slot by half its range undoes the borrows between signed slots.
        lift = sum(half << shift for shift in shifts)
        entries: list[int] = []
        for residue in residues:
            lifted = (residue + lift) % modulus
            if lifted >> (slots * width):
                raise ProtocolError(_NOT_A_SUM)
            entries += [((lifted >> shift) & ones) - half for shift in shifts]
        values, padding = entries[1 : count + 1], entries[count + 1 :]
        if entries[0] != check or any(padding) or max(map(abs, values), default=0) > bound:
            raise ProtocolError(_NOT_A_SUM)
        return values

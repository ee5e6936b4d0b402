import secrets
from fractions import Fraction
from itertools import combinations, permutations, repeat

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from securefed.crypto import fixedpoint
from securefed.crypto.pads import sum_of_pads
from securefed.crypto.summation import Summation, part_size
from securefed.errors import ProtocolError, StudyError
from tests.crypto.layers import flip, masks_of, secret_key, seeded

MASKS = masks_of(["north", "south", "west"])
VALUES = np.random.default_rng(0).normal(size=(3, 17))
every_protocol = pytest.mark.parametrize(
    "protocol", ["envelope", "paillier", "sealed", "sealed-envelope"]
)


class Round:
    def __init__(self, protocol, values=VALUES, contexts=(b"request",) * 3, masks=MASKS):
        self.protocol, self.count = protocol, len(values[0])
        self.secret = None if "envelope" in protocol else secret_key()
        self.summation = Summation(protocol, len(masks), self.secret and self.secret.public)
        self.pad_secrets = [secrets.token_bytes(64) for _ in masks]
        pads = [
            self.pads([secret]) if protocol == "sealed-envelope" else None
            for secret in self.pad_secrets
        ]
        self.parts = list(map(self.summation.conceal, values, masks, contexts, repeat(()), pads))

    def pads(self, pair_secrets):
        return sum_of_pads(pair_secrets, b"request", self.count)

    def total(self, parts=None):
        total = self.summation.add(parts or self.parts, self.count)
        if self.protocol == "sealed-envelope":
            shares = zip(
                self.summation.padded(total, self.count), self.pads(self.pad_secrets), strict=True
            )
            return [(padded - pad) / 2**120 for padded, pad in shares]
        if self.protocol != "sealed":
            return self.summation.reveal(total, self.count, self.secret).tolist()
        blinded, ours = self.summation.blind(total, self.count)
        theirs = self.summation.unblind(blinded, self.count, self.secret)
        return [(one + other) / 2**120 for one, other in zip(ours, theirs, strict=True)]


def exact_total(values):
    return [float(sum(map(Fraction, column))) for column in np.transpose(values)]


@every_protocol
@pytest.mark.parametrize("count", [0, 1, 5, 6, 7, 8, 11, 12, 17])
def test_the_total_is_exact_and_the_size_is_as_stated(protocol, count):
    one = Round(protocol, VALUES[:, :count])
    assert one.total() == exact_total(VALUES[:, :count])
    assert len(one.parts[0]) == one.summation.size(count) == part_size(protocol, 2048, count)


@every_protocol
def test_huge_and_tiny_values_share_a_sum(protocol):
    edge, tiny = np.nextafter(2.0**120, 0), 2.0**-120
    values = np.array(
        [[1e30, edge, -edge, tiny], [1e-18, edge, -edge, -tiny], [-1e30, edge, -edge, -tiny]]
    )
    assert Round(protocol, values).total() == [1e-18, 3 * edge, -3 * edge, -tiny]


@every_protocol
def test_a_lone_site_gets_its_own_values(protocol):
    assert Round(protocol, VALUES[:1], masks=masks_of("a")).total() == VALUES[0].tolist()


@every_protocol
def test_the_order_of_sites_changes_nothing(protocol):
    one = Round(protocol)
    assert len({one.summation.add(order, one.count) for order in permutations(one.parts)}) == 1


@every_protocol
def test_a_missing_repeated_or_damaged_part_is_detected(protocol):
    one = Round(protocol)
    north, south, west = one.parts
    for parts in ([north], [north, south], [north, south, south], [*one.parts, west]):
        with pytest.raises(ProtocolError, match="incomplete"):
            one.total(parts)
    with pytest.raises(ProtocolError):
        one.total([north, south, flip(west, len(west) - 384)])


@every_protocol
def test_different_requests_are_detected(protocol):
    with pytest.raises(ProtocolError, match="different requests"):
        Round(protocol, contexts=[b"request", b"request", b"crafted"]).total()


@pytest.mark.parametrize("protocol", ["paillier", "sealed"])
def test_the_secret_finds_only_noise_in_fewer_than_all_parts(protocol):
    # Unmasked zeros would decrypt to almost nothing but zero bits.
    one = Round(protocol, np.zeros((3, 17)))
    crafted = Round(protocol, np.zeros((3, 17)), contexts=[b"a", b"b", b"c"])
    for parts in [*combinations(one.parts, 1), *combinations(one.parts, 2), crafted.parts]:
        total = one.summation.add(parts, one.count)
        numbers = [int.from_bytes(total[at : at + 512]) for at in range(0, len(total), 512)]
        for residue in one.secret.decrypt(numbers):
            assert 850 < residue.bit_count() < 1200


def test_blinding_is_fresh_wide_and_re_randomised():
    one = Round("sealed")
    total = one.summation.add(one.parts, one.count)
    (first, share), (second, other) = (one.summation.blind(total, one.count) for _ in range(2))
    assert not set(share) & set(other)
    assert max(share) - min(share) > 2**40 * 2 * fixedpoint.largest_total(fixedpoint.MAX_SITES)
    # Modulo n, a ciphertext shows its randomness alone.
    n = one.secret.public.n
    assert len({int.from_bytes(data[:512]) % n for data in (total, first, second)}) == 3


@pytest.mark.parametrize("extreme", [lambda bound: 0, lambda bound: bound - 1])
def test_the_extreme_statistical_masks_do_not_overflow(monkeypatch, extreme):
    values = np.nextafter(2.0**120, 0) * np.array([[1.0, -1.0] * 4] * 3)
    one = Round("sealed", values)
    monkeypatch.setattr("securefed.crypto.summation.secrets.randbelow", extreme)
    assert one.total() == exact_total(values)


def test_one_sites_pad_is_far_wider_than_any_total_and_is_fresh_for_each_context():
    pad, other = (sum_of_pads([b"secret"], context, 50) for context in (b"one", b"other"))
    assert max(pad) - min(pad) > 2**64 * 2 * fixedpoint.largest_total(fixedpoint.MAX_SITES)
    assert not set(pad) & set(other)


def test_the_widest_pads_of_the_most_sites_fit_their_slots():
    sites, layout = fixedpoint.MAX_SITES, fixedpoint.Layout(3072, fixedpoint.PADDED_SLOT_BITS)
    largest = fixedpoint.largest_total(sites)
    sums = [sites * (2**fixedpoint.PAD_BITS - 1) + largest, -largest] * 9
    total = b"".join((each % 2**3072).to_bytes(384) for each in layout.pack(sites, sums))
    assert Summation("sealed-envelope", sites, None).padded(total, 18) == sums


def test_each_protocol_allows_only_its_own_opening():
    sealed, plain = Round("sealed"), Round("paillier")
    with pytest.raises(ValueError, match="never revealed"):
        sealed.summation.reveal(sealed.parts[0], 17, sealed.secret)
    with pytest.raises(ValueError, match="never revealed"):
        Round("sealed-envelope").summation.reveal(b"", 17, None)
    with pytest.raises(ValueError, match="takes a pad"):
        Summation("sealed-envelope", 3, None).conceal(VALUES[0], MASKS[0], b"request")
    with pytest.raises(ValueError, match="only sealed"):
        plain.summation.blind(plain.parts[0], 17)
    with pytest.raises(ValueError, match="does not belong"):
        plain.summation.reveal(plain.parts[0], 17, None)


def test_a_short_list_of_mask_keys_and_too_many_sites_are_refused():
    with pytest.raises(ProtocolError, match="1 mask keys for 3 sites"):
        Summation("envelope", 3, None).conceal(VALUES[0], masks_of("a")[0], b"request")
    with pytest.raises(StudyError):
        Summation("envelope", 4097, None)


def test_a_part_of_the_wrong_length_or_range_is_refused():
    one = Round("paillier")
    part = one.parts[0]
    for bad in (b"", part[:-1], part * 2, bytes(len(part)), b"\xff" * len(part)):
        with pytest.raises(ProtocolError):
            one.summation.check(bad, one.count)


@seeded
@given(st.binary(min_size=380, max_size=388), st.integers(-30, 30))
def test_arbitrary_totals_raise_only_protocol_errors(total, count):
    with pytest.raises(ProtocolError):
        Summation("envelope", 3, None).reveal(total, count, None)

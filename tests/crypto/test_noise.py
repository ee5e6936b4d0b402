import random

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from securefed.crypto import fixedpoint
from securefed.crypto.masks import MaskKey
from securefed.crypto.noise import BYTES_PER_NUMBER, noise_for


def noisy(values, withheld=False, seed=0):
    values = np.array(values, dtype=float)
    randomness = random.Random(seed).randbytes(BYTES_PER_NUMBER * len(values))
    noise = noise_for(values, np.full(len(values), withheld), randomness)
    return [one + other for one, other in zip(fixedpoint.encode(values), noise, strict=True)]


@settings(derandomize=True, database=None)
@given(st.floats(-(2.0**120), 2.0**120, exclude_min=True, exclude_max=True), st.integers(0, 99))
def test_noise_stays_within_half_of_the_last_place_and_within_the_range(value, seed):
    [exact], [sent] = fixedpoint.encode([value]), noisy([value], seed=seed)
    assert abs(sent - exact) <= np.spacing(abs(value)) * 2.0**fixedpoint.FRACTION_BITS / 2
    assert abs(sent) <= fixedpoint.largest_total(1)


def test_counts_and_zeros_stay_exact():
    assert noisy([0, 1, -7, 10**9]) == fixedpoint.encode([0, 1, -7, 10**9])


def test_the_end_of_a_total_no_longer_shows_the_size_of_its_smallest_addend():
    rng = np.random.default_rng(0)
    large, small = rng.uniform(500, 1000, 2000), rng.uniform(1, 2, 2000)
    bare = map(sum, zip(fixedpoint.encode(large), fixedpoint.encode(small), strict=True))
    assert min((total & -total).bit_length() for total in bare) == 120 - 52 + 1
    totals = map(sum, zip(noisy(large), noisy(small, seed=1), strict=True))
    below_the_large_ones = [total % 2**77 / 2**77 for total in totals]
    for shift in (0, 9, 30):
        assert (
            stats.kstest(np.modf(np.ldexp(below_the_large_ones, shift))[0], "uniform").pvalue > 1e-3
        )


def test_a_withheld_number_is_uniform_from_its_top_bit_to_its_lowest():
    sent = noisy([0.0] * 2000, withheld=True)
    for bits in (239, 160, 120, 60, 16):
        assert stats.kstest([n % 2**bits / 2**bits for n in sent], "uniform").pvalue > 1e-3
    assert max(noisy([2.0**110] * 2000, withheld=True)) <= fixedpoint.largest_total(1)


def test_a_private_stream_follows_from_the_key_and_its_purpose_alone():
    key = MaskKey.generate()
    again = MaskKey.from_bytes(key.to_bytes())
    assert key.private_stream("a", 64) == again.private_stream("a", 64)
    assert key.private_stream("a", 64) != key.private_stream("b", 64)
    assert key.private_stream("a", 64) != MaskKey.generate().private_stream("a", 64)

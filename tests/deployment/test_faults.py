import pytest

pytest.importorskip("resource")

from benchmarks import faults


@pytest.mark.parametrize("seed", [1, 4, 10, 11])
def test_a_fault_trial_gives_the_result_of_simulate(seed):
    injected = faults.trial(seed, {})
    assert injected["kill"] + injected["full disk"] >= 2

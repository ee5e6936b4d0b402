import re

import numpy as np
import pandas as pd
import pytest

import securefed as sf
from securefed.audit import differencing
from securefed.audit.differencing import CohortSketch
from securefed.audit.policy import Policy
from securefed.data import prepare
from securefed.store import Store

from .harness import PASSPHRASE, SITES, World, finished, frames, patients, plan

NORTH = frames()["north"]
WITH_Z = {"outcome": "y ~ w + x + z"}
LACKS_TWO = NORTH.assign(z=np.r_[np.nan, np.nan, NORTH.z[2:]])
NEAR = {
    "one row fewer": ({}, NORTH[1:]),
    "four rows more": ({}, pd.concat([NORTH, patients(9, 4)])),
    "two rows exchanged": ({}, pd.concat([NORTH[2:], patients(9, 2)])),
    "one value corrected": ({}, NORTH.assign(x=np.r_[0.25, NORTH.x[1:]])),
    "missing values in a new column": (WITH_Z, LACKS_TWO),
    "reordered, and one fewer": ({}, NORTH[1:].sample(frac=1, random_state=0)),
    "a column in new units, and one fewer": ({}, NORTH[1:].assign(x=NORTH.x * 10)),
    "another model, and one fewer": ({"outcome": "y ~ w", "estimator": "mle"}, NORTH[1:]),
}
HARMLESS = {
    "the same": ({}, NORTH),
    "reordered": ({}, NORTH[::-1]),
    "a complete new column": (WITH_Z, NORTH),
    "a column in new units": ({}, NORTH.assign(x=NORTH.x * 10)),
    "five rows fewer": ({}, NORTH[5:]),
    "other patients": ({}, patients(9, len(NORTH))),
}


@pytest.fixture(scope="module")
def earlier():
    return finished(protocol="envelope", estimator="ipw-mle")


@pytest.fixture(scope="module")
def home(earlier, tmp_path_factory):
    return earlier.world.home("north", tmp_path_factory.mktemp("homes"))


def rules(study, frame, home):
    return [b.rule for b in sf.check(study, frame, home=home, passphrase=PASSPHRASE).breaches]


@pytest.mark.parametrize("case", NEAR)
def test_a_nearly_equal_cohort_is_stopped(home, case):
    keys, frame = NEAR[case]
    assert rules(plan(**keys), frame, home) == ["min_cohort_difference"]


@pytest.mark.parametrize("case", HARMLESS)
def test_an_identical_or_clearly_different_cohort_passes(home, case):
    keys, frame = HARMLESS[case]
    assert rules(plan(**keys), frame, home) == []


def test_unrelated_cohorts_of_one_size_are_seldom_confused():
    cohorts = [
        CohortSketch("c", SITES, prepare(plan(), patients(n, 60)).sketch()) for n in range(20)
    ]
    pairs = [(one, other) for at, one in enumerate(cohorts) for other in cohorts[:at]]
    assert sum(any(differencing.judge_rows(Policy(), *pair)) for pair in pairs) <= 2


@pytest.mark.parametrize(
    ("sites", "stopped"),
    [
        (SITES, False),
        (("north", "south"), True),
        ((*SITES, "west"), True),
        (("north", "south", "west"), True),
        ((*SITES, "west", "isle"), False),
    ],
)
def test_a_roster_that_differs_by_one_site_is_stopped(earlier, home, sites, stopped):
    lock = earlier.world.freeze(plan(), sites)
    assert rules(lock, NORTH, home) == ["min_roster_difference"] * stopped


@pytest.mark.parametrize(
    ("rule", "sites", "north"),
    [("min_cohort_difference", SITES, LACKS_TWO), ("min_roster_difference", SITES[:2], NORTH)],
)
def test_the_site_stops_before_joining_and_can_waive(world, rule, sites, north):
    assert world.run(world.freeze(plan())).finished
    lock, data = world.freeze(plan(name="again", **WITH_Z), sites), frames(sites, north=north)
    run = world.run(lock, data, {"north": Policy()})
    assert f"{rule}: " in str(run.parties["north"].error)
    assert "'trial'" in str(run.parties["north"].error)
    assert [message.kind for message in run.messages("north")] == ["halt"]
    for site in sites:
        world.waive(lock, site, rule)
    assert world.run(lock, data).finished


def test_a_study_that_sent_nothing_is_not_remembered(world):
    assert not world.run(world.freeze(plan()), policies={"east": Policy(min_sites=9)}).finished
    assert world.run(world.freeze(plan()), frames(north=NORTH[1:])).finished


def test_without_the_passphrase_check_says_what_it_left_out(home):
    check = sf.check(plan(), NORTH[1:], home=home)
    assert check.passes and "Not checked: overlap with earlier studies" in str(check)


@pytest.mark.parametrize("replacement", [None, b"damaged"])
def test_losing_a_cohort_does_not_open_the_way(earlier, tmp_path, replacement):
    state = earlier.world.state("north")
    del state[key := f"cohort/{earlier.lock.digest.hex()}"]
    home = earlier.world.home(
        "north", tmp_path, state | ({key: replacement} if replacement else {})
    )
    assert rules(plan(), NORTH[1:], home) == ["min_cohort_difference"]


def test_the_fingerprint_is_keyed(world):
    world.run(world.freeze(plan()), frames(south=NORTH))
    one, other = ([e for e in world.entries(s) if e.event == "cohort"] for s in ("north", "south"))
    assert one[0].details["fingerprint"] != other[0].details["fingerprint"]


FOUR = (*SITES, "west")


def test_a_site_that_joins_is_told_and_decides_and_then_both_rosters_go_on(world):
    assert world.run(first := world.freeze(plan())).finished
    run = world.run(lock := world.freeze(plan(), FOUR))
    message = str(run.parties["west"].error)
    assert "min_roster_difference" in message and first.fingerprint in message
    assert not run.answered("west")
    assert not any(isinstance(run.parties[site].error, sf.PolicyError) for site in SITES)
    world.waive(lock, "west", "min_roster_difference")
    assert world.run(lock).finished
    for sites in (SITES, FOUR):
        assert world.run(world.freeze(plan(**WITH_Z), sites)).finished


def test_a_site_that_declines_to_join_leaves_no_trace_at_the_others(world):
    assert world.run(world.freeze(plan())).finished
    assert not world.run(world.freeze(plan(), FOUR)).finished
    assert world.run(world.freeze(plan())).finished
    assert world.run(world.freeze(plan(), (*FOUR, "isle"))).finished


def test_the_others_stop_for_a_site_that_has_left_and_cannot_decide(world):
    assert world.run(first := world.freeze(plan(), FOUR)).finished
    message = str(world.run(world.freeze(plan())).parties["north"].error)
    assert first.fingerprint in message and "the consent of west" in message


@pytest.mark.parametrize("protocol", ["envelope", "sealed"])
@pytest.mark.parametrize(
    ("lacking", "passes"), [((1, 20, 20), True), ((1, 0, 0), False), ((1, 0, 40), False)]
)
def test_a_near_cohort_at_one_site_is_judged_over_all(world, lacking, passes, protocol):
    assert world.run(first := world.freeze(plan())).finished
    data = {
        name: rows.assign(z=rows.z.where(rows.index >= count))
        for (name, rows), count in zip(frames().items(), lacking, strict=True)
    }
    run = world.run(world.freeze(plan(**WITH_Z, protocol=protocol)), data)
    assert run.finished == passes
    assert passes or all(first.fingerprint in str(party.error) for party in run.parties.values())
    assert passes or world.run(world.freeze(plan(**WITH_Z))).finished  # it is not remembered


def test_a_column_in_new_units_gives_no_cover(world):
    assert world.run(world.freeze(plan())).finished
    data = {name: rows.assign(x=rows.x * 10) for name, rows in frames(north=NORTH[1:]).items()}
    assert "min_cohort_difference" in str(
        world.run(world.freeze(plan()), data).parties["hub"].error
    )


def test_a_near_cohort_is_judged_at_the_site_if_another_has_forgotten_the_study(world):
    assert world.run(world.freeze(plan())).finished
    remembered, fresh = world.store, Store()
    world.store = lambda name: fresh if name == "east" else remembered(name)
    data = {name: rows[1 if name == "north" else 20 :] for name, rows in frames().items()}
    run = world.run(world.freeze(plan()), data)
    assert "differ by about 1" in str(run.parties["north"].error) and not run.answered("north")


def test_two_studies_cannot_pass_their_censuses_side_by_side(world):
    stop_after_census = {site: Policy(version=2, max_rounds=0) for site in SITES}
    one, other, fewer = world.freeze(plan()), world.freeze(plan()), frames(north=NORTH[1:])
    for lock, data in ((one, None), (other, fewer)):
        assert world.run(lock, data, stop_after_census).answered("north") == [1]
    assert world.run(one).finished
    run = world.run(other, fewer)
    assert "min_cohort_difference" in str(run.parties["north"].error) and not run.sent_sums("north")


NO_ROWS = patients(3, 4).assign(x=np.nan)


def stopped_by(run):
    errors = (str(party.error) for party in run.parties.values())
    assert not run.finished
    return {rule for error in errors for rule in re.findall(r"(?m)^  (\w+): ", error)}


@pytest.mark.parametrize("policy", [None, Policy()], ids=["pooled", "site"])
@pytest.mark.parametrize(
    "joining",
    [{"one": patients(9, 1), "other": patients(8, 1)}, {"one": patients(9), "other": NO_ROWS}],
    ids=["two tiny sites", "one site and an empty one"],
)
def test_sites_that_join_together_must_hide_one_another(world, joining, policy):
    policies, data = dict.fromkeys(SITES, policy), frames() | joining
    assert world.run(world.freeze(plan()), policies=policies).finished
    run = world.run(world.freeze(plan(), tuple(data)), data, policies)
    assert stopped_by(run) == {"min_roster_difference"} and not run.sent_sums("one")


@pytest.mark.parametrize("order", [1, -1])
def test_a_site_that_loses_or_gains_all_its_rows_decides_like_one_that_joins(world, order):
    first, second = [frames(FOUR), frames(FOUR, west=NO_ROWS)][::order]
    assert world.run(world.freeze(plan(), FOUR), first).finished
    assert stopped_by(world.run(world.freeze(plan(), FOUR), second)) == {"min_cohort_difference"}
    world.waive(lock := world.freeze(plan(), FOUR), "west", "min_cohort_difference")
    # A policy of the first release never allowed an empty site, and takes it for one that left.
    assert stopped_by(world.run(lock, second, {"north": Policy()})) == {"min_roster_difference"}
    assert world.run(lock, second).finished


def test_an_empty_site_does_not_hide_one_that_leaves(world):
    five = frames(FOUR) | {"none": NO_ROWS}
    assert world.run(world.freeze(plan(), tuple(five)), five).finished
    assert stopped_by(world.run(world.freeze(plan()))) == {"min_roster_difference"}

    world, swapped = World(), frames() | {"none": NO_ROWS, "nothing": NO_ROWS}
    assert world.run(world.freeze(plan(), FOUR)).finished
    run = world.run(world.freeze(plan(), tuple(swapped)), swapped)
    assert stopped_by(run) == {"min_roster_difference"} and not run.sent_sums("north")

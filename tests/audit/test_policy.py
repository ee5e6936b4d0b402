import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import securefed as sf
from securefed.audit.policy import DEFAULT, RULES, TEMPLATE, Policy
from securefed.data import prepare
from securefed.stats.site.leverage import largest_leverage

from .harness import PASSPHRASE, SITES, alone, frames, patients, plan

NORTH = frames()["north"]
OUTLIER = NORTH.assign(x=np.r_[500.0, NORTH.x[1:]])
TWO_EVENTS = NORTH.assign(y=np.r_[1, 1, np.zeros(len(NORTH) - 2, int)])
NINE = pd.DataFrame({"y": [0, 1, 1] * 3, "w": [0, 1] * 4 + [0], "x": NORTH.x[:9]})
WIDE = {"outcome": "y ~ w + x + z + I(x**2) + I(z**2) + x:z", "estimator": "mle"}
# For each rule: the study, north's data and policy, and the rounds that north still answers.
# The policies are of version 1, so north judges its own rows.
CASES = {
    "min_rows": ({"fit": "exact"}, NINE, {}, []),
    "max_parameter_share": (WIDE, NORTH[:20], {}, []),
    "min_cell": ({"estimator": "ipw"}, TWO_EVENTS, {}, []),
    "max_term_share": ({}, OUTLIER, {"max_row_share": 1, "min_effective_rows": 0}, []),
    "max_leverage": ({}, NORTH, {"max_leverage": 0.01}, []),
    "max_row_share": ({}, NORTH, {"max_row_share": 0.001}, [1]),
    "min_effective_rows": ({}, NORTH, {"min_effective_rows": 1000}, [1]),
    "max_rounds": ({}, NORTH, {"max_rounds": 2}, [1, 2, 3]),
    "min_precision": ({"precision": 0.001}, NORTH, {"min_precision": 0.01}, []),
    "min_sites": ({}, NORTH, {"min_sites": 4}, []),
    "protocols": ({}, NORTH, {"protocols": ("sealed",)}, []),
    "columns": ({}, NORTH, {"columns": ("y", "w")}, []),
}


def test_every_rule_has_a_case_and_a_line_in_the_template():
    assert set(RULES) == {*CASES, "min_cohort_difference", "min_roster_difference"}
    shown = tomllib.loads(re.sub(r"(?m)^# (?=\w+ = )", "", TEMPLATE))
    assert shown.keys() == Policy.model_fields.keys()
    assert shown.pop("max_parameter_share") == pytest.approx(1 / 3, abs=1e-4)
    assert Policy(**shown | {"columns": None}) == DEFAULT


@pytest.mark.parametrize("rule", CASES)
def test_a_rule_stops_the_site_until_it_is_waived_for_that_study(world, rule):
    keys, frame, settings, answered = CASES[rule]
    lock, other = world.freeze(plan(**keys)), world.freeze(plan(**keys))
    setting = frames(north=frame), {"north": Policy(**settings)}
    world.waive(other, "north", rule)
    world.waive(lock, "north", "min_roster_difference")
    run = world.run(lock, *setting)
    error = run.parties["north"].error
    assert isinstance(error, sf.PolicyError)
    assert re.findall(r"(?m)^  (\w+): ", str(error)) == [rule]
    assert f"securefed waive STUDY.lock {rule}" in str(error)
    assert run.answered("north") == answered

    world.waive(lock, "north", rule)
    assert world.run(lock, *setting).finished


@pytest.mark.parametrize("rule", CASES)
def test_check_foretells_a_stop_and_approval_does_not_lift_it(world, tmp_path, rule):
    keys, frame, settings, _ = CASES[rule]
    lock, home = world.freeze(plan(**keys)), world.home("north", tmp_path)
    lines = [f"{k} = {list(v) if isinstance(v, tuple) else v}" for k, v in settings.items()]
    (home / "policy.toml").write_text("\n".join(lines), encoding="utf-8")
    assert [breach.rule for breach in sf.check(lock, frame, home=home).breaches] == [rule]

    if not CASES[rule][3]:  # the others take a census to reach
        party = {"home": home, "via": tmp_path / "post", "passphrase": PASSPHRASE}
        with pytest.raises(sf.PolicyError, match=rule):
            _as_far_as_round_one(world, lock, frame, party, tmp_path)
        assert not list(tmp_path.glob("post/*_north_to_*contribution*"))

    sf.waive(lock, rule, home=home, reason="agreed", passphrase=PASSPHRASE)
    check = sf.check(lock, frame, home=home)
    assert check.passes and [breach.rule for breach in check.waived] == [rule]


def _as_far_as_round_one(world, lock, frame, party, tmp_path):
    sf.run(lock, **party, data=frame, approve=True, once=True)
    for name in ("east", "south", "hub"):
        other = party | {"home": world.home(name, tmp_path)}
        sf.run(lock, **other, data=frames().get(name), approve=True, once=True)
    sf.run(lock, **party, data=frame, approve=True, once=True)


def test_the_limits_themselves_pass():
    ten = pd.concat([NINE, NINE[:1].assign(x=0.5)])
    assert not alone(plan(), ten)
    three_events = NORTH.assign(y=np.r_[1, 1, 1, np.zeros(len(NORTH) - 3, int)])
    assert not alone(plan(estimator="ipw"), three_events)
    assert not alone(plan(**WIDE), NORTH[:21])


def test_a_level_of_one_row_takes_one_waiver_and_an_absent_level_none():
    study = plan(outcome="y ~ w + ward", levels={"ward": ["a", "b", "c"]})
    frame = NORTH.assign(ward=np.resize(["a", "b"], len(NORTH)))
    assert not alone(study, frame)
    frame.loc[0, "ward"] = "c"
    assert [breach.rule for breach in alone(study, frame)] == ["min_cell"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_row = 5", "Did you mean 'min_rows'"),
        ("min_rows = -1", "min_rows should"),
        ("max_row_share = nan", "max_row_share should"),
        ("protocols = ['plain']", "protocols cannot be 'plain'"),
        ("cover = 'polled'", "Did you mean 'pooled'"),
        ("min_rows: 5", "not valid TOML"),
        ("version = 3", "version cannot be"),
    ],
)
def test_a_faulty_policy_file_is_refused_not_ignored(world, tmp_path, text, message):
    home = world.home("north", tmp_path)
    (home / "policy.toml").write_text(text, encoding="utf-8")
    with pytest.raises(sf.SetupError, match=rf"policy\.toml.*{message}"):
        sf.check(plan(), NORTH, home=home)


def test_simulate_warns_instead_of_stopping():
    result = sf.simulate(plan(), {"east": patients(7), "north": NINE})
    [warning] = [warning for warning in result.warnings if "policy" in warning]
    assert "north" in warning and "min_rows, min_effective_rows. `securefed check`" in warning
    assert "If the coordinator and some sites" in " ".join(result.revealed)

    result = sf.simulate(plan(estimator="ipw"), frames(SITES[:2], north=TWO_EVENTS))
    [warning] = [warning for warning in result.warnings if "policy" in warning]
    assert "min_cell (too few rows" in warning


def test_leverage_is_that_of_both_models_terms_together():
    import statsmodels.formula.api as smf

    frame = NORTH.assign(x=NORTH.x * 10 + 60)
    data = prepare(plan(outcome="y ~ w + x + I(x**2) + I(x**3)", propensity="w ~ x + z"), frame)
    fit = smf.ols("y ~ w + x + I(x**2) + I(x**3) + z", frame).fit()
    expected = fit.get_influence().hat_matrix_diag.max()
    assert largest_leverage(data.spec, data.rows) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("least", "looser"), [(1, True), (4, False)])
def test_the_audit_shows_a_policy_that_was_edited_and_put_back(world, tmp_path, least, looser):
    lock = world.freeze(plan())
    for policy in (Policy(min_cell=least), Policy(min_cell=least), Policy()):
        assert world.run(lock, policies={"north": policy}).finished
    audit = sf.read_audit(world.home("north", tmp_path))
    recorded = [entry.details["changes"] for entry in audit.entries if entry.event == "policy"]
    assert recorded == [{"min_cell": str(least)}, {}]
    waivers = audit.answers[-1]
    assert (waivers.attention, "min_cell = 1" in waivers.detail) == (looser, looser)


@pytest.mark.parametrize("stored", ["", "version = 1", 'version = 2\nprotocols = ["sealed"]'])
def test_an_upgrade_adds_no_protocol_to_a_stored_policy(tmp_path, stored):
    (file := tmp_path / "policy.toml").write_text(stored)
    [breach] = Policy.load(file).judge_plan("sealed-envelope", 3, [])
    assert breach.rule == "protocols" and "list it in the policy" in breach.way_out
    new = Policy(version=2)
    assert not list(new.judge_plan("sealed-envelope", 3, [])) and not new.changes()

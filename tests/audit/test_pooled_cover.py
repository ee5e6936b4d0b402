"""Small sites take part where the others hide them, and only there."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import securefed as sf
from securefed.audit.policy import Policy
from securefed.runtime.home import Home
from securefed.stats.cover.combinations import Combinations

from ..stats.oracle import assert_close, estimates
from .harness import PASSPHRASE, SITES, World, frames, patients, plan

WITH_Z = {"outcome": "y ~ w + x + z", "fit": "exact"}
GAUSSIAN = {"family": "gaussian", "estimator": "mle", "fit": "exact"}


def run_with(data, policies=None, waivers=(), **keys):
    world = World()
    lock = world.freeze(plan(**{"fit": "exact"} | keys), tuple(data))
    for site, rule, term in waivers:
        world.waive(lock, site, rule, term=term)
    return world.run(lock, data, policies)


def assert_pooled_answer(run, data):
    assert run.finished, [party.error for party in run.parties.values()]
    rows = pd.concat(data.values()).dropna()
    expected = estimates(run.lock.study, {"all": rows}).effect
    assert_close(run.parties["hub"].result.effect, expected.estimate, expected.se)


def refusal(run):
    """Every party has the same message, it names no site, and nothing but a census was sent."""
    [message] = {str(party.error) for party in run.parties.values()}
    assert isinstance(run.parties["hub"].error, sf.PolicyError)
    assert not any(site in message or run.sent_sums(site) for site in run.lock.roster.sites)
    return message


def with_z(*counts, sizes=None):
    """So many patients have z at each site, with both outcomes among them."""
    data = frames(tuple(f"site{at}" for at in range(len(counts))))
    for (name, rows), count, size in zip(
        data.items(), counts, sizes or [None] * len(counts), strict=True
    ):
        y = np.where(rows.index < count, (rows.index + int(name[4:])) % 2, rows.y)
        data[name] = rows.assign(z=1.0 * (rows.index < count), y=y)[:size]
    return data


@pytest.mark.parametrize("protocol", ["envelope", "paillier", "sealed", "sealed-envelope"])
def test_sites_of_two_patients_and_of_none_take_part(protocol):
    data = frames(("east", "north"), tiny=patients(5, 2), none=patients(6, 4).assign(x=np.nan))
    run = run_with(data, protocol=protocol, diagnostics=True)
    assert_pooled_answer(run, data)
    assert "Only 3 of the sites have any complete row" in run.parties["east"].result.warnings[0]
    assert "This site adds nothing" in run.parties["none"].result.warnings[-1]


def test_a_consortium_of_nothing_but_tiny_sites_takes_part():
    data = {f"site{at}": patients(at, 1 + at % 3) for at in range(30)}
    assert_pooled_answer(run_with(data), data)


@pytest.mark.parametrize(
    ("counts", "passes"),
    [
        ((1, 0, 0), False),
        ((1, 100, 0), False),  # the second site could subtract its own
        ((1, 2, 2), False),
        ((2, 2, 2), True),
        ((1, 2, 3), True),
        ((3, 0, 0), True),  # nobody needs cover
        ((1,) * 5, False),
    ],
)
def test_m_patients_must_remain_after_any_one_site_subtracts_its_own(counts, passes):
    run = run_with(data := with_z(*counts), **WITH_Z)
    if passes:
        assert_pooled_answer(run, data)
    else:
        assert "min_cell" in (message := refusal(run)) and "'z'" in message and "'x'" not in message


@pytest.mark.parametrize("value", [0.0, 1.0, 7.0])
@pytest.mark.parametrize("protocol", ["envelope", "sealed"])
def test_a_term_cannot_rest_on_a_site_of_one_patient(value, protocol):
    """Within that site nothing varies, so its own rows show nothing rare."""
    data = {name: rows.assign(z=value) for name, rows in frames().items()}
    data["tiny"] = patients(5, 1).assign(z=1.0 - value)
    assert "'z'" in refusal(run_with(data, **WITH_Z, protocol=protocol))


def test_one_large_site_is_no_cover_for_two_tiny_ones():
    message = refusal(
        run_with({"east": patients(1), "tiny": patients(2, 2), "wee": patients(3, 3)})
    )
    assert "min_rows" in message and "max_parameter_share" in message


@pytest.mark.parametrize("protocol", ["envelope", "sealed"])
def test_an_outlier_is_judged_against_all_sites(protocol):
    data = frames(tiny=patients(5, 4).assign(z=[0.1, 0.2, 0.3, 5.0]))
    assert run_with(data, **WITH_Z, protocol=protocol).finished
    data["tiny"].loc[3, "z"] = 300.0
    message = refusal(run_with(data, **WITH_Z, protocol=protocol))
    assert "max_term_share" in message and "'z'" in message


def thresholds(data, site):
    """Two terms that differ for one of this site's patients alone."""
    everyone = np.sort(np.concatenate([rows.x for rows in data.values()]))
    at = np.searchsorted(everyone, data[site].x.iloc[data[site].x.abs().argmin()])
    return [f"I(x > {everyone[at + side : at + side + 2].mean():.9f})" for side in (-1, 0)]


@pytest.mark.parametrize("protocol", ["envelope", "sealed"])
@pytest.mark.parametrize("site", ["north", "tiny"])
@pytest.mark.parametrize(
    "way", ["one model", "both models", "own intercepts", "cluster", "redundant"]
)
def test_no_combination_of_terms_singles_out_one_patient_overall(site, way, protocol):
    data = {n: rows.assign(id=rows.index) for n, rows in frames(tiny=patients(5, 3)).items()}
    one, other = thresholds(data, site)
    keys = {
        "one model": {"outcome": f"z ~ w + x + {one} + {other}"},
        "both models": {
            "outcome": f"z ~ w + {one}",
            "propensity": f"w ~ {other}",
            "estimator": "aipw",
        },
        "own intercepts": {"outcome": f"z ~ w + {one} + {other}", "site_specific": ["Intercept"]},
        "cluster": {"outcome": f"z ~ w + {one} + {other}", "cluster": "id"},
        "redundant": {
            "outcome": f"z ~ w + x + {one} + {other}",
            "propensity": "w ~ I(2 * x)",
            "estimator": "aipw",
        },
    }[way]
    run = run_with(data, **GAUSSIAN | keys, protocol=protocol)
    assert "max_leverage: a combination of 'I(x >" in refusal(run)


def test_nor_does_a_shared_term_beside_a_site_specific_one():
    one, other = thresholds(frames(), "north")
    keys = {"outcome": f"z ~ w + {one} + {other}", "site_specific": [other]}
    assert "max_leverage" in refusal(run_with(frames(), **GAUSSIAN | keys))


def test_rows_that_a_sites_own_terms_absorb_give_no_cover():
    data = with_z(1, 500, 500)  # constant at two sites
    assert run_with(data, **WITH_Z).finished
    assert "'z'" in refusal(run_with(data, **WITH_Z, site_specific=["Intercept"]))


def test_a_site_specific_term_is_judged_at_its_own_site():
    run = run_with(with_z(1, 50, 50), **WITH_Z, site_specific=["z"])
    assert "'z' rests (1)" in str(run.parties["site0"].error) and not run.answered("site0")


@pytest.mark.parametrize("protocol", ["envelope", "sealed"])
def test_weights_are_judged_against_all_sites(protocol):
    data = {name: rows.assign(k=1.0) for name, rows in frames(tiny=patients(5, 3)).items()}
    data["tiny"].loc[0, "k"] = 20.0
    keys = {"weights": "k", "estimator": "mle", "protocol": protocol, "diagnostics": True}
    assert run_with(data, **keys).finished
    data["tiny"].loc[0, "k"] = 2000.0
    run = run_with(data, waivers=[("tiny", "max_leverage", None)], **keys)
    [message] = {str(party.error) for party in run.parties.values()}
    assert "max_row_share" in message and "tiny" not in message
    opened = {name for values in run.parties["east"].run_state.history for name in values}
    assert not {"outcome/estimate", "headcount/n"} & opened


def test_a_newton_step_that_piles_the_weight_on_one_row_is_shortened():
    """Near a risk of 1, an event-free row's curvature grows without bound."""

    def start_near_the_edge(parties):
        sign, edge = parties["hub"].run_state.sign_opened, np.array([-0.32001, 0.0, 0.2])
        parties["hub"].run_state.sign_opened = lambda opened: sign(
            {name: edge if name == "outcome/estimate" else v for name, v in opened.items()}
        )

    for sites in (SITES, SITES[:2]):
        data, world = (
            {
                n: r.assign(x=r.x.clip(upper=1.5), y=r.y * (r.index % 2))
                for n, r in frames(sites).items()
            },
            World(),
        )
        data["north"].loc[0, ["x", "y"]] = 1.6, 0
        lock = world.freeze(plan(estimator="mle", link="log", fit="exact"), sites)
        assert_pooled_answer(run := world.run(lock, data, corrupt=start_near_the_edge), data)
        assert (run.numbers("north", 3) == 2.0**110).any()


def test_the_rows_that_trim_leaves_and_leaves_out_need_cover_too():
    def trimmed(counts, z=(50, 50, 50), **keys):
        data = with_z(*z)
        for rows, count in zip(data.values(), counts, strict=True):
            rows["e"] = np.where(rows.index < count, 0.01, 0.5)
        run = run_with(data, **WITH_Z, known_propensity="e", trim=[0.1, 0.9], **keys)
        return run.finished or refusal(run)

    assert trimmed((2, 2, 2)) is trimmed((0, 0, 0)) is True
    assert "whoever sees the totals" in trimmed((1, 0, 0))
    assert trimmed((1, 0, 0), protocol="sealed") is True
    assert "among the rows that `trim` leaves" in trimmed((49, 50, 50))


@pytest.mark.parametrize("sites", [SITES, SITES[:2]])
@pytest.mark.parametrize("declared", ["abcX", "Xabc", "aXbYc"])
@pytest.mark.parametrize(
    "keys",
    [
        {"diagnostics": True, "stability": ["ward"]},
        {"estimator": "aipw", "outcome": "y ~ w * ward + x", "trim": [0.35, 0.65]},
        {"fit": "ivw", "outcome": "y ~ w + ward - 1"},
        {"site_specific": {"propensity": ["ward"]}, "protocol": "sealed"},
    ],
    ids=str,
)
def test_a_level_that_nobody_has_is_dropped_as_if_never_declared(keys, declared, sites):
    data = {
        n: rows.assign(ward=np.resize(list("abc"), len(rows))) for n, rows in frames(sites).items()
    }
    keys = {"outcome": "y ~ w + x + ward", "propensity": "w ~ x + ward", "fit": "exact"} | keys
    if keys.get("protocol") and (declared, sites) != ("Xabc", SITES):
        keys["protocol"] = "envelope"
    result = run_with(data, **keys, levels={"ward": list(declared)}).parties["north"].result
    expected = sf.simulate(
        plan(**keys | {"protocol": "envelope"}, levels={"ward": list("abc")}), data
    )
    assert result.params.to_dict() == pytest.approx(expected.params.to_dict(), abs=1e-7)
    assert result.effect.se == pytest.approx(expected.effect.se)
    assert "Nobody has 'ward[X]'" in result.warnings[0]
    assert "ward[T.X]" not in result.to_html() + str(result.summary())
    assert sf.Result.from_dict(result.to_dict()).warnings == result.warnings


def test_the_exposed_site_can_waive_one_term_and_no_other():
    data = {
        n: rows.assign(v=1.0 * (rows.index == 9) * (n == "site0"))
        for n, rows in with_z(1, 0, 0).items()
    }
    keys = GAUSSIAN | {"outcome": "y ~ w + z + v"}
    assert "'z'" in refusal(run_with(data, waivers=[("site1", "min_cell", None)], **keys))
    for policies in ({}, {"site0": Policy()}):
        waivers = [("site0", "min_cell", "z")]
        message = str(run_with(data, policies, waivers, **keys).parties["site0"].error)
        assert "'v'" in message and "'z'" not in message
        assert run_with(data, policies, [*waivers, ("site0", "min_cell", "v")], **keys).finished
        assert run_with(data, policies, [("site0", "min_cell", None)], **keys).finished


def test_a_waived_term_does_not_excuse_another_row_that_is_singled_out():
    data = with_z(1, 0, 0)
    keys = GAUSSIAN | {"outcome": f"y ~ w + z + {' + '.join(thresholds(data, 'site0'))}"}
    for policies in ({}, {"site0": Policy()}):
        run = run_with(data, policies, [("site0", "min_cell", "z")], **keys)
        assert "max_leverage" in str(run.parties["site0"].error)


@pytest.mark.parametrize("term", ["ward", "ward[a]", "C(ward)[T.a]"])
def test_a_waiver_names_a_level_and_the_audit_shows_it(world, tmp_path, term):
    rows = frames()["north"].assign(ward=["a", *"bc" * 75])
    lock = world.freeze(plan(outcome="y ~ w + ward", levels={"ward": list("abc")}), SITES[:2])
    home, given = world.home("north", tmp_path), {"reason": "agreed", "passphrase": PASSPHRASE}
    sf.waive(lock, "min_cell", home=home, term="ward[b]", **given)
    assert not sf.check(lock, rows, home=home).passes
    sf.waive(lock, "min_cell", home=home, term=term, **given)
    check = sf.check(lock, rows, home=home)
    assert check.passes and [breach.rule for breach in check.waived] == ["min_cell"]
    assert f"min_cell for {term}" in sf.read_audit(home).to_html()
    with pytest.raises(sf.StudyError, match="no term, level or outcome 'wards'"):
        sf.waive(lock, "min_cell", home=home, term="wards", **given)
    with pytest.raises(sf.StudyError, match="not about a term"):
        sf.waive(lock, "min_rows", home=home, term=term, **given)


def test_a_plan_that_is_laxer_than_a_policy_gives_that_site_no_cover():
    data, strict = with_z(1, 50, 50), {"site0": Policy(version=2, min_cell=5)}
    assert "min_cell = 5 under [cover]" in str(
        run_with(data, strict, **WITH_Z).parties["site0"].error
    )
    assert run_with(data, strict, **WITH_Z, cover={"min_cell": 5}).finished
    assert "'z'" in refusal(run_with(with_z(1, 4, 4), strict, **WITH_Z, cover={"min_cell": 5}))
    lax = run_with(with_z(1, 1, 0), **WITH_Z, cover={"min_cell": 0})
    assert "min_cell = 3 under [cover]" in str(lax.parties["site0"].error)


def test_a_plan_cannot_let_a_small_sites_outlier_through():
    data = frames(tiny=patients(5, 4).assign(z=[0.1, 0.2, 0.3, 110.0]))
    run = run_with(data, **WITH_Z, cover={"max_term_share": 1})
    assert "max_term_share = 0.9 under [cover]" in str(run.parties["tiny"].error)


def test_a_new_home_has_pooled_cover_and_a_released_policy_keeps_its_meaning(tmp_path):
    sf.keygen("tiny", home=tmp_path, passphrase=PASSPHRASE)
    home, rows = Home(tmp_path), patients(5, 2)
    check = sf.check(plan(), rows, home=tmp_path)
    assert check.passes and "min_rows" in {breach.rule for breach in check.referred}
    for text in (
        "version = 1\n# min_rows = 10\n",
        "min_cell = 3\n",
        'version = 2\ncover = "site"\n',
        None,
    ):
        home.policy_file.unlink()
        if text:
            home.policy_file.write_text(text, encoding="utf-8")
        check = sf.check(plan(), rows, home=tmp_path)
        assert not check.passes and not check.referred and 'cover = "pooled"' in str(check)
        with pytest.raises(sf.DataError, match="No row is complete"):
            sf.check(plan(), rows.assign(x=np.nan), home=tmp_path)
    home.policy_file.write_text('version = 1\ncover = "pooled"\n', encoding="utf-8")
    assert sf.check(plan(), rows, home=tmp_path).passes


def test_a_version_1_lock_has_no_census_and_so_gives_no_cover(monkeypatch):
    monkeypatch.setattr("securefed.study.lock.LOCK_VERSION", 1)
    run = run_with(frames(tiny=patients(5, 2)))
    assert "min_rows" in str(run.parties["tiny"].error) and not run.answered("tiny")


def test_a_site_that_publishes_its_effect_must_pass_by_itself():
    run = run_with(with_z(1, 50, 50), {"site0": Policy(version=2, publish_effect=True)}, **WITH_Z)
    assert "publish_effect = false" in str(run.parties["site0"].error) and not run.sent_sums(
        "site0"
    )


def test_an_empty_site_does_not_count_towards_min_sites():
    data = frames(south=patients(1).assign(x=np.nan))
    run = run_with(data, {"north": Policy(min_sites=3)})
    assert "only 2 of the 3 sites" in str(run.parties["north"].error) and not run.sent_sums("north")


def test_a_small_site_and_an_empty_one_can_audit_their_sums(tmp_path):
    data = frames(tiny=patients(5, 2), none=patients(6, 0))
    run = run_with(data, precision=0.01)
    for site in ("tiny", "none"):
        home = run.world.home(site, tmp_path)
        audit = sf.read_audit(home, data=data[site], passphrase=PASSPHRASE)
        assert audit.verified and "sums" in audit.answers[0].detail.partition("Not")[0]
        assert "none is invented" in " ".join(str(audit).split())


def test_a_simulation_warns_where_the_census_would_stop():
    result = sf.simulate(plan(**GAUSSIAN, outcome="y ~ w + z"), with_z(2, 0, 0))
    [warning] = result.warnings
    assert "would stop the study. min_cell" in warning and "'z'" in warning


def test_many_sites_share_one_line_for_each_rule():
    data = with_z(*[1] * 12, 50, sizes=[30] * 12 + [150])
    result = sf.simulate(plan(**WITH_Z, site_specific=["z"]), data)
    assert sum("would stop 12 of 13 sites" in w and "min_cell" in w for w in result.warnings) == 1
    assert len(result.warnings) <= 4 < sum(len(site.warnings) for site in result._findings.values())
    assert sf.Result.from_dict(result.to_dict()).warnings == result.warnings
    assert result.to_html().count("would stop") == str(result.summary()).count("In a real") <= 2


@pytest.mark.parametrize(
    "keys",
    [
        {"family": "cox", "event": "y"},
        {"family": "gaussian", "site_specific": {"outcome": ["Intercept"]}},
    ],
    ids=str,
)
def test_models_that_eliminate_different_terms_are_judged_together_too(keys):
    one, other = thresholds(frames(), "north")
    run = run_with(frames(), outcome=f"abs(z) ~ w + {one}", propensity=f"w ~ {other}", **keys)
    assert "max_leverage" in refusal(run)


def test_a_term_cannot_rest_on_a_site_of_two_patients_whatever_its_values():
    data = {name: rows.assign(z=2020.0) for name, rows in frames().items()}
    data["tiny"] = patients(5, 2).assign(z=2019.0, w=0)
    assert "max_" in refusal(run_with(data, **GAUSSIAN, outcome="y ~ w + I(z - 2000)"))


def test_a_continuous_term_needs_no_contrast_within_sites():
    data = {f"site{at}": patients(at, 1 + 2 * (at == 0)) for at in range(30)}
    assert_pooled_answer(run_with(data, **GAUSSIAN), data)


def test_two_heavy_rows_that_share_a_fold_are_dealt_again(monkeypatch):
    """Every site's first deal is the same, so the two rows fall together."""
    data = frames(
        **{
            name: patients(at, 3).assign(z=[100.0, 0, 1])
            for at, name in enumerate(("one", "other"))
        }
    )
    matrices, deals = Combinations._matrices, Counter()

    def dealt(step, site, terms, random):
        deals[site] += 1
        seed = deals.total() if deals[site] > 1 else 0
        return matrices(step, site, terms, np.random.default_rng(seed))

    monkeypatch.setattr(Combinations, "_matrices", dealt)
    assert run_with(data, **GAUSSIAN, outcome="y ~ w + z").finished and min(deals.values()) > 1


def test_the_waiver_that_a_failure_on_weights_asks_for_is_enough():
    data = {name: rows.assign(k=1.0) for name, rows in frames(tiny=patients(5, 3)).items()}
    data["tiny"].loc[0, "k"] = 2000.0
    waivers = [("tiny", rule, None) for rule in ("max_leverage", "max_row_share")]
    assert run_with(data, waivers=waivers, **GAUSSIAN, weights="k").finished


@pytest.mark.parametrize("key", ["site_specific", "stability"])
def test_a_level_that_the_plan_names_does_not_silently_become_the_reference(key):
    data = {
        name: rows.assign(g=np.resize(list("abc"), len(rows))) for name, rows in frames().items()
    }
    study = plan(outcome="y ~ w + g", levels={"g": list("Xabc")}, **{key: ["g[T.a]"]})
    with pytest.raises(sf.ModelError, match=f"cannot take its place, since `{key}`"):
        sf.simulate(study, data)

"""No total that is decrypted is one site's own, whatever the other sites lack."""

import numpy as np
import pandas as pd
import pytest

import securefed as sf

from ..stats.oracle import cohort
from .harness import SITES, World, frames, patients, plan

DEGENERATE = {
    "whole": lambda rows: rows,
    "no rows": lambda rows: rows.assign(x=np.nan),
    "one row": lambda rows: rows[:1],
    "two rows": lambda rows: rows[:2],
    "no events": lambda rows: rows.assign(y=rows.y.min(), died=0),
    "no treated": lambda rows: rows.assign(w=0),
    "all treated": lambda rows: rows.assign(w=1),
    "separated": lambda rows: rows.assign(y=np.where(rows.x > 0, rows.y.max(), rows.y.min())),
    "all trimmed": lambda rows: rows.assign(x=rows.x + 9, w=1),
    "far out": lambda rows: rows.assign(x=rows.x * 3),
}
FAMILIES = [
    {},
    {"link": "log"},
    {"family": "gaussian"},
    {"family": "poisson"},
    {"family": "gamma", "link": "inverse"},
    {"family": "cox", "event": "died"},
]
METHODS = [
    {"estimator": "mle", "fit": "exact"},
    {"estimator": "mle", "fit": "exact", "site_specific": ["Intercept"], "stability": ["x"]},
    {"estimator": "mle", "fit": "one-shot", "stability": ["w", "x"]},
    {"estimator": "mle", "fit": "ivw"},
    {"fit": "exact", "estimand": "att", "site_specific": {"propensity": ["Intercept"]}},
    {"fit": "exact", "trim": [0.2, 0.8], "diagnostics": True},
    {"fit": "ivw"},
    {"estimator": "aipw", "fit": "one-shot", "estimand": "att"},
    {"estimator": "aipw", "fit": "local", "estimand": "att"},
    {"estimator": "aipw", "fit": "ivw"},
]


def drawn(seed):
    rng = np.random.default_rng(seed)
    method = METHODS[seed % len(METHODS)]
    family = FAMILIES[rng.integers(len(FAMILIES) - (method.get("estimator") == "aipw"))]
    sites = cohort(family.get("family", "binomial"), [120] * rng.integers(3, 5), seed)
    # One site is whole. The others often share a flaw, which leaves that one alone.
    kinds = rng.choice(list(DEGENERATE), 2)
    flaws = ["whole", *rng.choice(kinds, len(sites) - 1, p=[0.75, 0.25])]
    data = {n: DEGENERATE[flaw](rows) for (n, rows), flaw in zip(sites.items(), flaws, strict=True)}
    return plan(**family, **method), data


def exposed_quantities(run):
    """Those whose decrypted numbers are all one site's, to nine digits or in their low bits."""
    sent = {site: run.integers(site) for site in run.lock.roster.sites}
    entries = (e.details for e in run.world.entries("s0") if "quantities" in e.details)
    layouts = {entry["round"]: entry for entry in entries}
    for number, totals in run.decrypted().items():
        quantities = layouts[number]["quantities"]
        names = [q["name"] for q in quantities for _ in range(q["numbers"])]
        for site, rounds in sent.items():
            if (run.numbers(site, number) == 2.0**110).any():
                continue  # a refusal, whose noise is all that the total shows
            matches = {}
            for name, total, own in zip(names, totals, rounds[number], strict=True):
                if own % 2**120 and abs(own) > 2**100:  # no count, and no rounding error
                    last_bits = 2 ** (abs(own).bit_length() - 53 + 16)
                    is_own = abs(total - own) * 10**9 < abs(own) or not (total - own) % last_bits
                    matches.setdefault(name, []).append(is_own)
            yield from (
                (number, site, step)
                for step, found in matches.items()
                if len(found) > 1 and all(found)
            )


@pytest.mark.parametrize("seed", [*range(120), 221, 305, 505])
def test_no_decrypted_total_is_one_sites_message(seed):
    study, data = drawn(seed)
    world = World()
    run = world.run(world.freeze(study, tuple(data)), data)
    assert run.decrypted() or any(party.error for party in run.parties.values())
    assert list(exposed_quantities(run)) == []


@pytest.mark.parametrize("keys", METHODS[1:4] + METHODS[8:], ids=str)
def test_that_search_finds_the_leak_if_the_sites_waive_the_census(keys):
    flaw = DEGENERATE["no treated" if keys["fit"] == "local" else "no events"]
    data = {n: rows if n == "s0" else flaw(rows) for n, rows in cohort().items()}
    world = World()
    stopped = world.run(world.freeze(plan(**keys), tuple(data)), data)
    assert "min_sites" in str(stopped.parties["hub"].error) and not stopped.sent_sums("s0")
    world.waive(lock := world.freeze(plan(**keys), tuple(data)), "s0", "min_sites")
    run = world.run(lock, data)
    assert list(exposed_quantities(run)) or run.parties["s1"].error


@pytest.mark.parametrize("protocol", ["envelope", "sealed"])
def test_even_a_simulation_does_not_pass_off_one_sites_estimate_as_the_answer(protocol):
    data = {name: rows.assign(y=rows.y * (name == "north")) for name, rows in frames().items()}
    with pytest.raises(sf.PolicyError, match="fewer than 2 sites have a fit"):
        sf.simulate(plan(estimator="mle", fit="ivw", protocol=protocol), data)


def test_a_coefficient_that_one_site_alone_can_estimate_is_not_averaged(world):
    data = frames(SITES[:2], east=patients(1).assign(w=0))
    study = plan(estimator="mle", fit="ivw")
    assert "can estimate 'w' by themselves" in str(
        world.run(world.freeze(study, SITES[:2]), data).parties["hub"].error
    )
    warnings = " ".join(sf.simulate(study, data).warnings)
    assert "can estimate 'w'" in warnings and "they move the effect" in warnings


def test_a_site_that_sees_the_totals_does_not_count_as_a_contributor(world):
    data = frames(south=patients(1).assign(x=np.nan))
    assert world.run(world.freeze(plan(protocol="paillier")), data).finished
    run = world.run(world.freeze(plan(protocol="paillier"), key_holder="east"), data)
    assert "fewer than 3 sites have complete rows" in str(run.parties["north"].error)


def test_a_stability_test_is_not_sent_for_a_term_that_one_site_alone_can_estimate(world):
    data = {name: rows.assign(z=rows.z * (name == "north")) for name, rows in frames().items()}
    study = plan(estimator="mle", outcome="y ~ w + x + z", stability=["x", "z"])
    result = world.run(world.freeze(study), data).parties["east"].result
    together, x, z = result.estimates.stability
    assert (z.statistic, z.df) == (None, 0)
    assert (together.statistic, together.df) == (pytest.approx(x.statistic), 2)
    [first] = [
        e for e in world.entries("north") if e.details.get("round") == 2 and e.event == "sent"
    ]
    assert "outcome_stability/precision_2" not in {q["name"] for q in first.details["quantities"]}


@pytest.mark.parametrize(
    ("recording", "is_shown"),
    [(["north"], False), (["north", "east"], True), (["tiny", "wee"], False)],
)
def test_the_baseline_table_withholds_a_column_that_too_few_record(world, recording, is_shown):
    data = frames(tiny=patients(5, 4), wee=patients(6, 4))
    data = {
        name: rows if name in recording else rows.drop(columns="z") for name, rows in data.items()
    }
    study = plan(outcome="y ~ w + x + z", site_specific=["z"], diagnostics=True, fit="exact")
    world.waive(lock := world.freeze(study, tuple(data)), "tiny", "max_term_share")
    run = world.run(lock, data)
    x, z = run.parties["south"].result.estimates.diagnostics.balance
    assert x.mean and bool(z.mean) == is_shown
    rows, last = data[recording[0]], max(run.answered("south"))
    assert np.isclose(run.numbers(recording[0], last), rows.z[rows.w == 1].sum()).any() == is_shown


def test_a_site_with_other_columns_in_its_own_model_adds_to_the_lines_that_it_has():
    own = {"north": {"outcome": "y ~ w + z", "propensity": "w ~ z"}}
    result = sf.simulate(plan(estimator="aipw", fit="local", diagnostics=True, sites=own), frames())
    [x], rows = (
        result.estimates.diagnostics.balance,
        pd.concat([frames()["east"], frames()["south"]]),
    )
    assert x.mean == pytest.approx(rows.groupby("w").x.mean()[[1, 0]].tolist())

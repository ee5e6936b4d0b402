"""The policy counts clusters, and judges the rows that trimming leaves."""

import numpy as np
import pytest

import securefed as sf
from securefed.audit.policy import Policy
from securefed.data import prepare
from securefed.stats.site.leverage import largest_leverage

from .harness import World, alone, frames, patients, plan

ROWS = patients(1, 300).assign(patient=np.arange(300) % 30)
WITH_Z = {"outcome": "y ~ w + x + z"}


def rules(rows, **keys):
    return {breach.rule for breach in alone(plan(**keys), rows)}


@pytest.mark.parametrize(
    ("rows", "keys", "rule"),
    [
        (ROWS.assign(patient=ROWS.patient % 9), {}, "min_rows"),
        (ROWS.assign(patient=ROWS.patient % 11), WITH_Z, "max_parameter_share"),
        (ROWS.assign(y=ROWS.y * (ROWS.patient < 2)), {}, "min_cell"),
        (ROWS.assign(z=ROWS.patient < 2), WITH_Z, "min_cell"),
        (ROWS.assign(z=ROWS.z + 50 * (ROWS.patient == 0)), WITH_Z, "max_term_share"),
        (ROWS.assign(z=ROWS.x + (ROWS.patient == 0)), WITH_Z, "max_leverage"),
        (ROWS.assign(patient=ROWS.patient.where(ROWS.index < 100, 0)), {}, "max_row_share"),
    ],
)
def test_a_rule_that_the_rows_pass_stops_too_few_clusters(rows, keys, rule):
    assert not rules(rows, **keys)
    assert rule in rules(rows, **keys, cluster="patient")


def test_ordinary_clusters_pass_and_a_breach_speaks_of_clusters():
    assert not rules(ROWS, **WITH_Z, cluster="patient")
    assert "9 complete clusters" in str(sf.check(plan(cluster="patient"), ROWS[ROWS.patient < 9]))


def test_a_clusters_leverage_is_the_largest_eigenvalue_of_its_block_of_the_hat_matrix():
    rows = ROWS.assign(patient=ROWS.patient.where(ROWS.index < 100, 0))
    x = np.column_stack([np.ones(300), rows.w, rows.x])
    hat = (x @ np.linalg.pinv(x))[rows.patient == 0][:, rows.patient == 0]
    site = prepare(plan(cluster="patient"), rows)
    assert largest_leverage(site.spec, site.rows) == pytest.approx(np.linalg.eigvalsh(hat).max())


def test_negligible_sampling_weights_hide_nobody():
    rows = ROWS.assign(z=ROWS.index < 20, k=np.where(ROWS.index.isin(range(1, 20)), 1e-6, 1))
    assert not rules(rows, **WITH_Z)
    assert "max_leverage" in rules(rows, **WITH_Z, weights="k")


def test_cohorts_that_differ_by_one_cluster_of_many_rows_cannot_be_differenced():
    for cluster, stopped in ((None, False), ("patient", True)):
        world, study = World(), plan(cluster=cluster)
        data = {name: rows.assign(patient=rows.index % 15) for name, rows in frames().items()}
        assert world.run(world.freeze(study), data).parties["north"].result
        fewer = data | {"north": data["north"].query("patient > 0")}
        error = world.run(world.freeze(study), fewer).parties["north"].error
        assert ("min_cohort_difference" in str(error)) == stopped


def test_trimming_cannot_leave_a_term_resting_on_one_patient():
    """Five patients have z, but four of them have propensities outside the bounds."""
    data = {name: rows.assign(z=rows.index < 5) for name, rows in frames().items()}
    data["north"].loc[:4, "x"] = [0, 5, 5, -5, -5]
    data["north"].loc[:4, "y"] = [0, 1, 0, 1, 0]
    study = plan(**WITH_Z, fit="exact")
    world = World()
    assert world.run(world.freeze(study), data).parties["north"].result
    run = world.run(world.freeze(study.replace(trim=[0.2, 0.8])), data, {"north": Policy()})
    error = run.parties["north"].error
    assert isinstance(error, sf.PolicyError)
    assert "among the rows that `trim` leaves" in str(error) and "'z' rests (1)" in str(error)
    titles = [
        entry.details.get("title") for entry in world.entries("north") if entry.event == "sent"
    ]
    assert titles[-2:] == ["census after trim", None]  # and then its notice of a stop


def test_an_own_effect_is_not_published_from_the_few_rows_that_the_sites_own_fit_keeps():
    """North's own propensities are much steeper than the shared ones."""
    data = frames()
    north = data["north"]
    north["w"] = (north.x + 0.3 * north.z > 0).astype(int)
    study = plan(estimator="ipw", trim=[0.45, 0.55])
    world = World()
    assert world.run(world.freeze(study), data).parties["north"].result
    run = world.run(world.freeze(study), data, {"north": Policy(version=2, publish_effect=True)})
    assert "among the rows that `trim` leaves" in str(run.parties["north"].error)
    assert not run.sent_sums("north")


def test_the_remedy_for_one_heavy_row_is_one_that_the_plan_allows():
    rows = ROWS.assign(k=1 + 999 * (ROWS.index == 0))
    text = " ".join(map(str, alone(plan(estimator="mle", weights="k"), rows)))
    assert "Check the largest sampling weights" in text and "clip" not in text


@pytest.mark.parametrize(
    ("protocol", "told"), [("envelope", True), ("sealed", False), ("sealed-envelope", False)]
)
def test_a_site_is_told_what_trimming_shows_to_whoever_sees_the_totals(protocol, told):
    found = sf.check(plan(trim=[0.1, 0.9], protocol=protocol), ROWS)
    assert ("rows that are trimmed" in found.exposure.totals) == told

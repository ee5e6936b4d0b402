"""What the diagnostics and the report say of weights, trimming, clipping and clusters."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.weightstats import DescrStatsW

import securefed as sf
from securefed.report.methods import paragraph
from securefed.study import describe

from .oracle import cohort, estimates, plan, pool, pooled, surveyed

FRAMES = surveyed(cohort())
ROWS = pool(FRAMES)


def test_overlap_weights_balance_the_means_exactly():
    study = plan(estimand="ato", weights="sampling", diagnostics=True)
    balance = estimates(study, FRAMES).diagnostics.balance
    assert max(abs(line.smd_before) for line in balance) > 0.3
    assert max(abs(line.smd_after) for line in balance) < 1e-8


def test_every_figure_describes_the_rows_that_trimming_leaves():
    study = plan(estimand="att", trim=[0.3, 0.65], weights="sampling", diagnostics=True)
    found, expected = estimates(study, FRAMES).diagnostics, pooled(study, FRAMES)
    rows = ROWS.assign(k=expected.weights, e=expected.propensities).query("k > 0")
    arms = [rows[rows.w == arm] for arm in (1, 0)]
    assert (found.n, found.trimmed) == (tuple(map(len, arms)), len(ROWS) - len(rows))
    assert found.balance[0].mean == pytest.approx(
        [np.average(arm.age, weights=arm.sampling) for arm in arms]
    )
    weighted = [np.average(arm.age, weights=arm.k) for arm in arms]
    assert found.balance[0].weighted_mean == pytest.approx(weighted)
    assert found.effective_n == pytest.approx([arm.k.sum() ** 2 / (arm.k**2).sum() for arm in arms])
    assert found.overlap[0][4] == arms[0].e.between(0.4, 0.5).sum()


@pytest.mark.parametrize("estimator", ["mle", "ipw-mle"])
def test_the_baseline_table_has_the_sampling_weights(estimator):
    study = plan(estimator=estimator, weights="sampling", diagnostics=True)
    age, treated = estimates(study, FRAMES).diagnostics.balance[0], ROWS[ROWS.w == 1]
    n = len(treated)
    expected = DescrStatsW(treated.age, treated.sampling / treated.sampling.mean(), ddof=1)
    assert (age.n[0], age.mean[0], age.sd[0]) == pytest.approx((n, expected.mean, expected.std))


def test_an_arm_with_one_unusual_row_has_no_two_means_that_differ_by_it():
    frames = {name: rows.assign(sampling=1 + (rows.index == 7)) for name, rows in FRAMES.items()}
    study = plan(estimand="att", weights="sampling", trim=[0.2, 0.8], diagnostics=True)
    found = estimates(study, frames).diagnostics
    assert found.trimmed
    assert [b.weighted_mean[0] for b in found.balance] == pytest.approx(
        [b.mean[0] for b in found.balance]
    )


def test_equipoise_is_centred_on_the_weighted_share():
    frames = {name: rows.assign(sampling=1 + 4 * rows.w) for name, rows in FRAMES.items()}
    study, rows = plan(weights="sampling", diagnostics=True), pool(frames)
    e, share = pooled(study, frames).propensities, np.average(rows.w, weights=rows.sampling)
    preference = 1 / (1 + (1 - e) / e * share / (1 - share))
    expected = np.mean(np.abs(preference - 0.5) <= 0.2)
    assert estimates(study, frames).diagnostics.equipoise == pytest.approx(expected)


def with_propensities(*groups):
    """Each group is a propensity and its number of rows in each arm. The rest have 0.55."""
    e = [value for value, count in groups for _ in range(count)]
    arm = pd.DataFrame({"e": e + [0.55] * (200 - len(e)), "y": np.arange(200) % 3 == 0})
    rows = pd.concat([arm.assign(w=0), arm.assign(w=1)], ignore_index=True)
    return {"a": rows[::2], "b": rows[1::2]}


CLIPPED = {"outcome": "y ~ w", "known_propensity": "e", "clip": [0.05, 0.95], "diagnostics": True}
EVERY_BIN = [(centre / 100, 8) for centre in range(15, 90, 10)]


@pytest.mark.parametrize(
    ("groups", "clipped"),
    [
        ([(0.01, 20), (0.07, 20), (0.93, 20), *EVERY_BIN], 40),
        ([(0.07, 20), (0.93, 20), *EVERY_BIN], 0),
        ([(0.01, 2), (0.07, 20), (0.93, 20), *EVERY_BIN], None),
        # The outer bins less the count would be the two rows with 0.07.
        ([(0.01, 20), (0.07, 1), (0.99, 20), *EVERY_BIN], None),
    ],
)
def test_the_number_clipped_gives_away_no_small_count(groups, clipped):
    assert estimates(plan(**CLIPPED), with_propensities(*groups)).diagnostics.clipped == clipped


def test_many_rows_of_few_clusters_are_withheld():
    def diagnostics(**keys):
        frames = with_propensities((0.01, 20), (0.25, 20), (0.35, 20))
        frames = {
            name: rows.assign(
                patient=rows.index.where(rows.e > 0.3, -1), rare=rows.e == 0.25, x=rows.index % 7
            )
            for name, rows in frames.items()
        }
        study = plan(**CLIPPED | {"outcome": "y ~ w + x + rare"}, **keys)
        return estimates(study, frames).diagnostics

    by_row, by_cluster = diagnostics(), diagnostics(cluster="patient")
    assert (by_row.clipped, by_row.overlap[0][2], by_row.balance[1].mean) == (40, 20, (0.1, 0.1))
    assert (by_cluster.clipped, by_cluster.overlap[0][2], by_cluster.balance[1].mean) == (None,) * 3
    assert by_cluster.balance[0] == by_row.balance[0]


def test_the_approval_the_summary_and_the_methods_name_each_option(tmp_path):
    keys = {"trim": [0.3, 0.65], "weights": "sampling", "cluster": "patient", "normalize": True}
    study = plan(estimator="ipw", estimand="ato", diagnostics=True, **keys)
    sf.simulate(study, FRAMES).save(tmp_path / "result.json")
    result = sf.Result.load(tmp_path / "result.json")
    assert result.trimmed == (pooled(study, FRAMES).weights == 0).sum()
    assert result.clusters == ROWS.groupby(["site", "patient"]).ngroups
    assert [result.to_dict()[key] for key in ("version", "trimmed")] == [2, result.trimmed]
    for text in ("\n".join(describe(study)), str(result.summary()), paragraph(result)):
        assert all(words in text for words in ("0.3 to 0.65", "sampling", "patient"))
    for words in ("overlap population", "Hájek", f"left out {result.trimmed} rows", "950 rows in"):
        assert words in paragraph(result)
    assert "unnormalised" not in paragraph(result)
    assert f"950 rows in {result.clusters} clusters" in result.to_html()


def test_without_diagnostics_no_such_count_is_opened():
    result = sf.simulate(plan(trim=[0.3, 0.65]), FRAMES)
    assert (result.trimmed, result.clipped, result.clusters) == (None, None, None)
    assert "counted only with diagnostics" in str(result.summary())

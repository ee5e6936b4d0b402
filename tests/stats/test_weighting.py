"""Estimands, trimming, normalising, sampling weights and clusters, against pooled analyses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.duration.hazard_regression import PHReg

import securefed as sf

from .oracle import (
    assert_close,
    assert_matches,
    cohort,
    estimates,
    plan,
    pool,
    pooled,
    surveyed,
)

FRAMES = surveyed(cohort())
TRIM = {"trim": [0.3, 0.65]}
DESIGN = {"weights": "sampling", "cluster": "patient"}
OPTIONS = [
    {"estimand": "atc"},
    {"estimand": "ato"},
    {"estimand": "ato", "clip": [0.3, 0.65]},
    TRIM,
    {"weights": "sampling"},
    {"cluster": "patient"},
    {"estimand": "att", **TRIM, **DESIGN},
    {"estimand": "ato", **TRIM, **DESIGN, "variance": "fixed-weights"},
]
WEIGHTED = [
    {"estimator": "ipw-mle"},
    {"estimator": "aipw"},
    {"estimator": "ipw"},
    {"estimator": "ipw", "normalize": True},
]
FITS = ["exact", "one-shot", "local", "ivw"]


def named(keys):
    return ",".join(f"{key}={value}" for key, value in keys.items())


def assert_same(found, expected, tolerance=1e-6):
    assert_close(found.effect, expected.effect.estimate, expected.effect.se, tolerance)


@pytest.mark.parametrize("own", [(), ("Intercept", "x")], ids=["shared", "site-specific"])
@pytest.mark.parametrize("options", OPTIONS, ids=named)
@pytest.mark.parametrize("estimator", WEIGHTED, ids=named)
def test_each_option_gives_the_pooled_answer(estimator, options, own):
    study = plan(**estimator, **options, outcome="y ~ w * age + x", site_specific=own)
    assert_matches(estimates(study, FRAMES), pooled(study, FRAMES, own, own), study)


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "mle", "family": "poisson", "offset": "log_years", **DESIGN},
        {"estimator": "outcome-regression", "estimand": "atc", "family": "gaussian", **DESIGN},
        {"family": "gamma", "estimand": "ato", **TRIM, **DESIGN},
        {"link": "log", **TRIM},
        {"estimand": "ato", "variance": "paper", **TRIM},
        {"estimator": "ipw", "normalize": True, "known_propensity": 0.4, **DESIGN},
    ],
    ids=named,
)
def test_other_families_and_variances(keys):
    study, frames = plan(**keys), surveyed(cohort(keys.get("family", "binomial")))
    assert_matches(estimates(study, frames), pooled(study, frames), study)


def test_the_cluster_variance_is_that_of_statsmodels():
    rows = pool(FRAMES)
    groups = pd.factorize(rows.site + rows.patient)[0]
    fit = sm.GLM.from_formula("y ~ w + age + x + sex", rows, family=sm.families.Binomial()).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}, tol=1e-12
    )
    found = estimates(plan(estimator="mle", cluster="patient"), FRAMES)
    assert_close(found.effect, fit.params["w"], fit.bse["w"])
    assert found.clusters == groups.max() + 1


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("estimator", WEIGHTED[1:], ids=named)
def test_copies_of_a_row_in_its_cluster_are_a_sampling_weight(estimator, fit):
    counted = {
        name: rows.assign(sampling=np.ceil(rows.sampling), patient=rows.index)
        for name, rows in FRAMES.items()
    }
    copied = {
        n: r.loc[r.index.repeat(r.sampling)].sample(frac=1, random_state=0)
        for n, r in counted.items()
    }
    keys = {"fit": fit, "estimand": "ato", **estimator}
    by_weight = estimates(plan(**keys, weights="sampling"), counted)
    assert_same(estimates(plan(**keys, cluster="patient"), copied), by_weight)


@pytest.mark.parametrize("scale", [1e-7, 1e7])
@pytest.mark.parametrize("fit", FITS)
def test_the_unit_of_the_sampling_weights_changes_nothing(fit, scale):
    study = plan(estimator="aipw", fit=fit, weights="sampling", stability=["x"])
    study = study.replace(site_specific=["Intercept"])
    scaled = {name: rows.assign(sampling=rows.sampling * scale) for name, rows in FRAMES.items()}
    found, expected = estimates(study, scaled), estimates(study, FRAMES)
    assert_same(found, expected, 1e-9)
    assert found.rounds == expected.rounds
    assert found.stability[0].statistic == pytest.approx(expected.stability[0].statistic)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_nor_does_it_change_which_sites_have_a_cox_fit_of_their_own(scale):
    frames = {name: rows.assign(sampling=scale) for name, rows in cohort("cox").items()}
    study = plan(estimator="mle", family="cox", event="died", fit="ivw")
    assert_same(estimates(study.replace(weights="sampling"), frames), estimates(study, frames))


def test_weights_beyond_the_encoding_are_refused_by_name():
    tiny = {name: rows.assign(sampling=rows.sampling * 1e-200) for name, rows in FRAMES.items()}
    with pytest.raises(sf.DataError, match="'sampling' are too small"):
        estimates(plan(weights="sampling"), tiny)


@pytest.mark.parametrize("fit", FITS)
def test_the_effect_on_the_untreated_mirrors_that_on_the_treated(fit):
    swapped = {name: rows.assign(w=1 - rows.w) for name, rows in FRAMES.items()}
    mirror = estimates(plan(estimator="aipw", fit=fit, estimand="att"), swapped).effect
    found = estimates(plan(estimator="aipw", fit=fit, estimand="atc"), FRAMES).effect
    assert_close(found, -mirror.estimate, mirror.se)


@pytest.mark.parametrize("fit", ["exact", "local", "ivw"])
def test_a_normalised_effect_does_not_depend_on_the_outcomes_origin(fit):
    frames = cohort("gaussian")
    kelvin = {name: rows.assign(y=rows.y + 273.15) for name, rows in frames.items()}
    study = plan(estimator="ipw", family="gaussian", fit=fit, normalize=True)
    assert_same(estimates(study, kelvin), estimates(study, frames))


def test_local_fits_are_each_sites_own_study_weighted_by_its_population():
    study = plan(estimator="ipw", normalize=True, estimand="ato", **TRIM, **DESIGN)
    alone = [pooled(study, {name: rows}) for name, rows in FRAMES.items()]
    kept = [(each.propensities >= 0.3) & (each.propensities <= 0.65) for each in alone]
    shares = np.array(
        [
            (rows.sampling * each.propensities * (1 - each.propensities))[mask].sum()
            for rows, each, mask in zip(FRAMES.values(), alone, kept, strict=True)
        ]
    )
    shares /= shares.sum()
    se = np.linalg.norm(shares * [each.average_se for each in alone])
    found = estimates(study.replace(fit="local"), FRAMES).effect
    assert_close(found, shares @ [each.average for each in alone], se)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_trimmed_rows_are_not_in_a_cox_model_or_its_ties(ties):
    frames = {n: r.assign(e=np.where(r.x > 1, 0.95, 0.5)) for n, r in cohort("cox").items()}
    study = plan(family="cox", event="died", ties=ties, known_propensity="e", trim=[0.1, 0.9])
    rows = pool(frames).query("e == 0.5")
    fit = PHReg.from_formula(study.outcome, rows, status="died", strata="site", ties=ties).fit()
    found = estimates(study, frames)
    assert found.effect.estimate == pytest.approx(fit.params[fit.model.exog_names.index("w")])
    left = {name: each[each.e == 0.5] for name, each in frames.items()}
    assert_same(found, estimates(study.replace(trim=None), left))


def test_a_cox_model_with_clusters_and_weights():
    frames = {n: r.assign(patient=r.index, k=1 + r.index % 3) for n, r in cohort("cox").items()}
    copied = {name: rows.loc[rows.index.repeat(rows.k)] for name, rows in frames.items()}
    study = plan(family="cox", event="died", ties="breslow", estimand="ato")
    found = estimates(study.replace(cluster="patient"), copied)
    assert_same(found, estimates(study.replace(weights="k"), frames))


@pytest.mark.parametrize("keys", [{}, {"family": "cox", "event": "died"}], ids=named)
def test_a_site_whose_rows_are_all_trimmed_adds_nothing_to_the_effect(keys):
    frames = cohort(keys.get("family", "binomial"))
    frames = {name: rows.assign(e=0.99 if name == "s2" else 0.4) for name, rows in frames.items()}
    study = plan(**keys, known_propensity="e", trim=[0.1, 0.9], site_specific=["Intercept"])
    result = sf.simulate(study, frames)
    assert_same(result.estimates, estimates(study, {n: frames[n] for n in ("s0", "s1")}))
    assert "two_contributors" in result.to_dict()["warning_codes"]


@pytest.mark.parametrize("fit", ["exact", "one-shot", "ivw"])
def test_trimming_away_an_arm_is_named(fit):
    frames = {name: rows.assign(e=np.where(rows.w, 0.95, 0.5)) for name, rows in FRAMES.items()}
    study = plan(estimator="ipw", fit=fit, known_propensity="e", trim=[0.1, 0.9])
    with pytest.raises(sf.ModelError, match="No treated patient has a propensity within trim"):
        estimates(study, frames)


def without_treated_rows_at_s2():
    """Once by trimming them, and once by deleting them."""
    frames = {name: rows.assign(e=0.4) for name, rows in cohort("gaussian").items()}
    last = frames["s2"]
    return frames | {"s2": last.assign(e=0.4 + 0.55 * last.w)}, frames | {"s2": last[last.w == 0]}


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": "ipw", "fit": "local"},
        {"estimator": "aipw", "fit": "local"},
        {"outcome": "y ~ w * x", "site_specific": ["w:x"]},
    ],
    ids=named,
)
def test_an_arm_that_trimming_empties_at_a_site_is_refused_like_an_empty_one(keys):
    study = plan(family="gaussian", known_propensity="e", trim=[0.1, 0.9], **keys)
    for frames, words in zip(without_treated_rows_at_s2(), ("after `trim`", "here"), strict=True):
        with pytest.raises(sf.DataError, match=f"'s2': one arm of 'w' is empty {words}"):
            estimates(study, frames)


def test_a_site_with_one_arm_has_no_normalised_effect_to_weight_by_its_size():
    frames = FRAMES | {"s2": FRAMES["s2"].query("w == 1")}
    study = plan(estimator="ipw", estimand="att", att_weighting="size", normalize=True)
    with pytest.raises(sf.DataError, match="'s2': one arm of 'w' is empty here"):
        estimates(study, frames)


def test_a_site_whose_arm_is_trimmed_away_has_no_weight_in_a_meta_analysis():
    keys = {"estimator": "ipw", "fit": "ivw", "known_propensity": "e", "trim": [0.1, 0.9]}
    study = plan(family="gaussian", **keys)
    assert_same(*(estimates(study, frames) for frames in without_treated_rows_at_s2()))


def test_a_one_sided_trim_leaves_the_certain_rows_of_the_other_side():
    frames = FRAMES | {"s2": FRAMES["s2"].query("w == 0")}
    study = plan(estimator="ipw", site_specific=["Intercept"])
    with pytest.raises(sf.DataError, match="propensities are 0 or 1"):
        estimates(study.replace(trim=[0, 0.9]), frames)
    assert estimates(study.replace(trim=[0.1, 1]), frames).effect.se > 0


def test_too_few_clusters_are_warned_of_and_one_is_refused():
    wards = {name: rows.assign(ward=rows.index % 5) for name, rows in FRAMES.items()}
    assert "15 clusters of ward" in sf.simulate(plan(cluster="ward"), wards).warnings[0]
    assert estimates(plan(cluster="patient"), FRAMES).findings == ()
    one_treated = {n: r.assign(patient=r.patient.where(r.w == 0, "w")) for n, r in FRAMES.items()}
    assert estimates(plan(cluster="patient"), one_treated).findings == ("few_clusters",)
    with pytest.raises(sf.ModelError, match="one cluster gives no standard error"):
        estimates(plan(cluster="ward"), {"s0": FRAMES["s0"].assign(ward=1)})


LEARNED = {"estimator": "aipw", "fit": "local", "propensity_learner": "lasso"}


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"estimator": "mle", "estimand": "ato"}, "would change nothing"),
        ({"estimator": "mle", "estimand": "atc"}, "would change nothing"),
        ({"estimator": "outcome-regression", "estimand": "ato"}, "does not use"),
        ({"estimator": "mle", **TRIM}, "does not use"),
        ({"clip": [0.1, 0.9], **TRIM}, "Choose one"),
        ({"trim": [10, 90]}, "from 0 to 1"),
        ({"normalize": True}, 'needs estimator = "ipw"'),
        ({"variance": "paper", "cluster": "patient"}, "independent rows"),
        ({"variance": "paper", "weights": "sampling"}, "independent rows"),
        ({"estimator": "aipw", "estimand": "att", "att_weighting": "size", **TRIM}, "all its rows"),
        ({**LEARNED, "estimand": "ato"}, "learner's error"),
        ({**LEARNED, **TRIM}, "random folds"),
        ({**LEARNED, "weights": "sampling"}, "without sampling weights"),
        ({**LEARNED, "cluster": "patient"}, "split clusters"),
        ({"cluster": "w"}, "is the treatment"),
        ({"weights": "y"}, "is the outcome"),
        ({"weights": "k", "cluster": "k"}, "holds identifiers"),
        ({"weights": "k", "levels": {"k": [1, 2]}}, "not a factor"),
    ],
)
def test_a_combination_without_a_sound_meaning_is_refused(keys, reason):
    with pytest.raises(sf.StudyError, match=reason):
        plan(**keys)

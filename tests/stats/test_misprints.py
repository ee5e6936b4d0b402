"""Six formulas of Xiong et al. as printed, each beside the product under one criterion.

The cohorts have one binary covariate and saturated models. Every consistent estimator is then the
stratified difference of means, whose variance Hahn (1998) gives in closed form.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import securefed as sf
from benchmarks.reproduction.running import analyse, plan
from securefed.data import prepare_all
from securefed.stats.engine.analysis import analyse_in_the_clear
from securefed.stats.site.local_models import Site
from securefed.study.compilation import specify


def cohort(seed, n=4000, propensities=(0.25, 0.7), effects=(1.0, 4.0)):
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, n)
    w = (random.random(n) < np.take(propensities, x)).astype(int)
    gain = np.take(effects, x)
    return pd.DataFrame(
        {"x": x, "w": w, "y": 2 * x + w * gain + random.normal(size=n), "gain": gain}
    )


SITES = {"a": cohort(1), "b": cohort(2, n=2000)}
POOLED = pd.concat(SITES.values(), ignore_index=True)


def product(sites=SITES, outcome="y ~ w * x", **keys):
    study = sf.Study(treatment="w", outcome=outcome, propensity="w ~ x", family="gaussian", **keys)
    study, data = prepare_all(study, sites)
    spec = specify(study)
    return analyse_in_the_clear(spec, [Site(spec, each.rows) for each in data.values()]).outcome()


def saturated(frame):
    """Each row's propensity, treated mean and untreated mean."""
    means = frame.groupby(["w", "x"])["y"].mean()
    fitted = (frame.groupby("x")["w"].mean(), means[1], means[0])
    return (frame["x"].map(each).to_numpy() for each in fitted)


def hahn_variance(frame, estimand):
    e, treated, untreated = saturated(frame)
    spread = frame.groupby(["w", "x"])["y"].var(ddof=0)
    noise = frame["x"].map(spread[1]) / e + frame["x"].map(spread[0]) / (1 - e)
    share = e if estimand == "att" else np.ones(len(frame))
    deviation = treated - untreated - np.average(treated - untreated, weights=share)
    return (share**2 * noise + share * deviation**2).sum() / share.sum() ** 2


def lemma_1(frame, estimand, *, printed_table=False, printed_last_term=False):
    """The variance of the treatment's coefficient in the weighted regression y ~ w."""
    w, y, (e, *_) = frame["w"].to_numpy(), frame["y"].to_numpy(), saturated(frame)
    x, z = (np.column_stack([np.ones(len(frame)), frame[name]]) for name in ("w", "x"))
    weight = (w / e + (1 - w) / (1 - e)) * (e if estimand == "att" else 1)
    bread = np.linalg.inv((weight * x.T) @ x)
    g = x.T * (y - x @ bread @ (x.T @ (weight * y)))
    v = np.linalg.inv((e * (1 - e) * z.T) @ z)
    # Table 1 ends in ∂log e/∂γ. With ∂e/∂γ there, its matrices are those of the proof.
    last = (z.T * (1 - e) * (1 if printed_table else e)).T
    if estimand == "ate":
        c = (w / e**2 - (1 - w) / (1 - e) ** 2) * g @ last
        m = c @ v @ c.T
    else:
        c1 = -(1 - w) / (1 - e) ** 2 * g @ last
        c2 = (w / e - e * (1 - w) / (1 - e) ** 2) * g @ last
        final = c2 if printed_last_term else c1
        m = c1 @ v @ c2.T + c2 @ v @ c1.T - final @ v @ final.T
    return (bread @ ((weight**2 * g) @ g.T - m) @ bread)[1, 1]


def test_the_aipw_score_for_the_att_subtracts_the_untreated_mean():
    truth = POOLED.query("w == 1")["gain"].mean()
    effect = product(estimator="aipw", estimand="att").effect
    w, y, (e, treated, untreated) = POOLED["w"], POOLED["y"], saturated(POOLED)
    control = e * (1 - w) / (1 - e) * (y - untreated)
    printed = (w * (y - treated) - control).mean()
    printed_denominator_alone = (w * (y - untreated) - control).mean()

    assert abs(effect.estimate - truth) < 3 * effect.se < 0.15
    assert printed == pytest.approx(0, abs=1e-9)
    assert min(abs(printed - truth), abs(printed_denominator_alone - truth)) > 1


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_c_matrices_of_table_1_end_in_the_derivative_of_the_propensity(estimand):
    correct = hahn_variance(POOLED, estimand)
    effect = product(outcome="y ~ w", variance="paper", estimand=estimand).effect

    assert effect.se**2 == pytest.approx(correct, rel=1e-6)
    assert lemma_1(POOLED, estimand) == pytest.approx(correct, rel=1e-6)
    assert lemma_1(POOLED, estimand, printed_table=True) != pytest.approx(correct, rel=0.25)


def test_the_last_term_of_lemma_1_for_the_att_is_in_c1():
    correct = hahn_variance(POOLED, "att")
    effect = product(outcome="y ~ w", variance="paper", estimand="att").effect

    assert effect.se**2 == pytest.approx(correct, rel=1e-6)
    assert lemma_1(POOLED, "att", printed_last_term=True) != pytest.approx(correct, rel=0.1)


def test_the_stability_test_divides_each_variance_by_its_own_size():
    random, n = np.random.default_rng(0), 300
    spec = plan("mle", "Intercept w x", tested="x", family="gaussian", link="identity")
    ours, printed = [], []
    for _ in range(200):
        cohorts, slopes, variances = [], [], []
        for _ in range(2):
            x = np.column_stack([np.ones(n), random.integers(0, 2, n), random.normal(size=n)])
            y = x @ [1.0, -0.5, 0.7] + random.normal(size=n)
            cohorts.append(dict(zip(("Intercept", "w", "x"), x.T, strict=True), y=y, e=None))
            solver = np.linalg.pinv(x)
            slopes.append(solver[2] @ y)
            variances.append(n * np.sum((solver[2] * (y - x @ (solver @ y))) ** 2))
        ours.append(analyse(spec, cohorts).outcome().stability[0].statistic)
        printed.append((slopes[0] - slopes[1]) ** 2 / sum(n * v / (2 * n) ** 2 for v in variances))

    # Both sites have the same slope, so a test at 5% should reject about 10 times in 200.
    assert 3 <= np.sum(np.array(ours) > chi2.isf(0.05, 1)) <= 19
    assert np.sum(np.array(printed) > chi2.isf(0.05, 1)) > 45


def test_the_variance_of_the_ate_from_ipw_mle_includes_the_sampling_of_covariates():
    correct, estimates = hahn_variance(POOLED, "ate"), product()
    gradient = {"w": 1.0, "w:x": POOLED["x"].mean()}
    j = np.array([gradient.get(each.name, 0.0) for each in estimates.coefficients])
    printed = j @ np.array(estimates.covariance) @ j

    assert estimates.average_effect.se**2 == pytest.approx(correct, rel=1e-6)
    assert 0 < printed < 0.75 * correct


def test_the_combined_att_weights_sites_by_the_number_treated():
    sites = {
        "few treated": cohort(3, propensities=(0.1, 0.2), effects=(0.0, 0.0)),
        "most treated": cohort(4, propensities=(0.7, 0.8), effects=(3.0, 3.0)),
    }
    truth = pd.concat(sites.values()).query("w == 1")["gain"].mean()
    own = []
    for frame in sites.values():
        _, treated, untreated = saturated(frame)
        own.append(np.average(treated - untreated, weights=frame["w"]))
    printed = np.average(own, weights=[len(frame) for frame in sites.values()])
    keys = {"estimator": "aipw", "estimand": "att", "fit": "local"}
    effect = product(sites, **keys).effect

    assert abs(effect.estimate - truth) < 3 * effect.se < 0.15
    assert abs(printed - truth) > 0.8
    assert product(sites, **keys, att_weighting="size").effect.estimate == pytest.approx(printed)

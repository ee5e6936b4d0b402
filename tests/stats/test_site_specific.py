"""Elimination equals the paper's zero-padding."""

import numpy as np
import pytest

import securefed as sf
from securefed.stats.site.findings import effect_alone, findings

from .oracle import (
    OUTCOME,
    PROPENSITY,
    assert_close,
    assert_matches,
    clear,
    cohort,
    estimates,
    glm,
    padded,
    plan,
    pool,
    pooled,
)

OWN = {"outcome": ["Intercept", "age"], "propensity": ["Intercept", "x"]}


@pytest.mark.parametrize("variance", ["stacked", "fixed-weights", "paper"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("estimator", ["mle", "ipw-mle", "aipw", "ipw", "outcome-regression"])
def test_exact_fit_equals_the_padded_pooled_fit(estimator, estimand, variance):
    study = plan(estimator=estimator, estimand=estimand, variance=variance, site_specific=OWN)
    expected = pooled(study, cohort(), OWN["outcome"], OWN["propensity"])
    assert_matches(estimates(study, cohort()), expected, study)


@pytest.mark.parametrize(("family", "link"), [("binomial", "log"), ("gamma", "inverse")])
def test_links_with_bounds(family, link):
    study = plan(family=family, link=link, site_specific=["Intercept"])
    expected = pooled(study, cohort(family), ["Intercept"], ["Intercept"])
    assert_matches(estimates(study, cohort(family)), expected, study)


def test_a_wholly_site_specific_propensity_model():
    own = ["Intercept", "age", "x", "sex[T.M]"]
    study = plan(site_specific={"propensity": own})
    assert_matches(estimates(study, cohort()), pooled(study, cohort(), (), own), study)


def hessian_weighting(y, design, site, weights):
    """The paper's equation on padded local fits."""
    hessian, weighted = np.zeros((design.shape[1],) * 2), np.zeros(design.shape[1])
    for name in np.unique(site):
        here = site == name
        used = np.flatnonzero(design[here].any(axis=0))
        fit = glm(y[here], design[here][:, used], "binomial", "logit", weights[here])
        own = -fit.model.hessian(fit.params)
        hessian[np.ix_(used, used)] += own
        weighted[used] += own @ fit.params
    return np.linalg.solve(hessian, weighted)


@pytest.mark.parametrize("own", [{"outcome": [], "propensity": []}, OWN])
@pytest.mark.parametrize("variance", ["stacked", "paper"])
def test_one_shot_equals_padded_hessian_weighting(own, variance):
    rows = pool(cohort())
    z = padded(PROPENSITY, rows, own["propensity"]).to_numpy()
    x = padded(OUTCOME, rows, own["outcome"]).to_numpy()
    w, site = rows.w.to_numpy(), rows.site.to_numpy()
    gamma = hessian_weighting(w, z, site, np.ones(len(w)))
    e = 1 / (1 + np.exp(-z @ gamma))
    beta = hessian_weighting(rows.y.to_numpy(), x, site, w / e + (1 - w) / (1 - e))
    study = plan(fit="one-shot", variance=variance, site_specific=own)
    found = estimates(study, cohort())
    assert found.rounds == 3
    expected = pooled(study, cohort(), own["outcome"], own["propensity"], at=(gamma, beta))
    assert_matches(found, expected, study)


def test_a_message_has_the_same_size_with_3_sites_and_with_50(monkeypatch):
    from securefed.crypto.summation import Summation

    conceal, sizes = Summation.conceal, []

    def recording(self, *arguments):
        sizes.append(len(part := conceal(self, *arguments)))
        return part

    monkeypatch.setattr(Summation, "conceal", recording)
    study = plan(estimator="mle", fit="one-shot", site_specific=["Intercept", "age"])
    seen = []
    for count in (3, 50):
        sf.simulate(study, cohort(sizes=(80,) * count))
        seen.append((sizes[0], sizes[-1]))
        assert len(sizes) == 3 * count
        sizes.clear()
    assert seen[0] == seen[1]


def test_each_site_gets_its_own_coefficients_and_close_standard_errors():
    study = plan(estimator="mle", site_specific=["Intercept", "age"])
    analysis, sites = clear(study, cohort())
    expected = pooled(study, cohort(), ["Intercept", "age"])
    for name, site in sites.items():
        own = findings(site, analysis, 0, with_effect=False).coefficients["outcome"]
        assert [term.name for term in own] == ["Intercept", "age"]
        for term in own:
            column = f"{term.name}@{name}"
            assert term.estimate == pytest.approx(expected.params[column], abs=1e-7)
            assert term.se == pytest.approx(np.sqrt(expected.cov.loc[column, column]), rel=0.01)


def test_a_site_with_no_events_is_warned_and_spoils_nothing():
    frames = cohort()
    frames["s2"]["y"] = 0
    study = plan(estimator="mle", site_specific=["Intercept"])
    result = sf.simulate(study, frames)
    others = {name: frames[name] for name in ("s0", "s1")}
    assert_matches(result.estimates, pooled(study, others, ["Intercept"]), study)
    (warning,) = [text for text in result.warnings if "no finite estimate" in text]
    assert warning.startswith("s2")
    assert "Intercept" in warning


def test_a_covariate_that_only_one_site_records():
    frames = cohort()
    frames["s0"]["late"] = np.arange(400) % 3 == 0
    study = plan(outcome=OUTCOME + " + late", estimator="mle", site_specific=["late"])
    zeros = {name: rows.assign(late=1 * rows.get("late", 0)) for name, rows in frames.items()}
    assert_matches(estimates(study, frames), pooled(study, zeros), study)


@pytest.mark.parametrize("estimator", ["mle", "ipw-mle", "aipw"])
def test_a_sites_own_effect_is_the_analysis_of_its_rows_alone(estimator):
    _, sites = clear(plan(estimator=estimator), cohort())
    alone = estimates(plan(estimator=estimator), {"s1": cohort()["s1"]}).effect
    assert_close(effect_alone(sites["s1"]), alone.estimate, alone.se)

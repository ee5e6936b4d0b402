"""Fits that combine the sites' own answers, and the test that those answers agree."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import securefed as sf

from .oracle import OUTCOME, PROPENSITY, assert_close, clear, cohort, estimates, plan, pooled


def each_alone(study, frames):
    return [pooled(study, {name: rows}) for name, rows in frames.items()]


@pytest.mark.parametrize("estimator", ["aipw", "ipw", "outcome-regression"])
@pytest.mark.parametrize(
    "keys", [{}, {"estimand": "att"}, {"estimand": "att", "att_weighting": "size"}]
)
def test_local_effects_are_combined_by_size(estimator, keys):
    frames, study = cohort(), plan(estimator=estimator, fit="local", **keys)
    by_treated = keys == {"estimand": "att"}
    sizes = np.array([rows.w.sum() if by_treated else len(rows) for rows in frames.values()])
    shares, own = sizes / sizes.sum(), each_alone(study, frames)
    se = np.sqrt(shares**2 @ [fit.average_se**2 for fit in own])
    found = estimates(study, frames)
    assert found.rounds == 1
    assert_close(found.effect, shares @ [fit.average for fit in own], se)


def test_a_site_may_have_its_own_covariates_and_family():
    frames = cohort()
    frames["s1"] = frames["s1"].drop(columns="x")
    own = {"outcome": "y ~ w + age", "propensity": "w ~ age", "family": "gaussian"}
    study = plan(estimator="aipw", fit="local", sites={"s1": own})
    fits = [pooled(study.for_site(name), {name: rows}) for name, rows in frames.items()]
    shares = np.array([400, 300, 250]) / 950
    se = np.sqrt(shares**2 @ [fit.average_se**2 for fit in fits])
    assert_close(sf.simulate(study, frames).effect, shares @ [fit.average for fit in fits], se)


def test_a_local_fit_needs_both_arms_at_every_site():
    frames = cohort()
    frames["s1"]["w"] = 0
    with pytest.raises(sf.DataError, match=r"s1.*arm"):
        estimates(plan(estimator="aipw", fit="local"), frames)


@pytest.mark.parametrize("estimator", ["mle", "ipw-mle"])
def test_ivw_weights_own_coefficients_by_inverse_covariance(estimator):
    study = plan(estimator=estimator, fit="ivw")
    own = each_alone(study, cohort())
    precisions = [np.linalg.inv(fit.cov) for fit in own]
    covariance = np.linalg.inv(sum(precisions))
    params = covariance @ sum(p @ fit.params for p, fit in zip(precisions, own, strict=True))
    at = list(own[0].params.index).index("w")
    for release in ("model", "effect"):
        found = estimates(study.replace(release=release), cohort())
        assert_close(found.effect, params[at], np.sqrt(covariance[at, at]))


def test_ivw_weights_own_average_effects_by_inverse_variance():
    study = plan(estimator="aipw", fit="ivw")
    own = each_alone(study, cohort())
    weights = np.array([fit.average_se**-2 for fit in own])
    expected = weights @ [fit.average for fit in own] / weights.sum()
    assert_close(estimates(study, cohort()).effect, expected, weights.sum() ** -0.5)


@pytest.mark.parametrize("estimator", ["mle", "aipw"])
def test_ivw_gives_no_weight_to_a_site_without_events(estimator):
    frames, study = cohort(), plan(estimator=estimator, fit="ivw")
    frames["s2"]["y"] = 0
    others = estimates(study, {name: frames[name] for name in ("s0", "s1")}).effect
    result = sf.simulate(study, frames)
    assert_close(result.effect, others.estimate, others.se)
    assert any(text.startswith("s2") and "no weight" in text for text in result.warnings)


def test_restricted_aipw_weights_site_effects_at_the_federated_models():
    study = plan(estimator="aipw", fit="one-shot", variance="paper")
    found = estimates(study, cohort())
    order = ["Intercept", "sex[T.M]", "w", "age", "x"]  # patsy's
    gamma, beta = (
        np.array([t.estimate for t in sorted(terms, key=lambda t: order.index(t.name))])
        for terms in (found.propensity, found.coefficients)
    )
    at_federated = pooled(study, cohort(), at=(gamma, beta))
    scores = [at_federated.score[0][at_federated.site == name] for name in cohort()]
    weights = np.array([len(score) / score.var() for score in scores])
    expected = weights @ [score.mean() for score in scores] / weights.sum()
    assert_close(found.effect, expected, weights.sum() ** -0.5)


@pytest.mark.parametrize("estimator", ["mle", "ipw-mle", "aipw"])
def test_the_one_shot_gap_is_about_the_distance_to_the_pooled_fit(estimator):
    frames = cohort(sizes=(500, 500))
    frames["s1"]["y"] |= frames["s1"].w * (np.arange(500) % 2)  # another effect at this site
    exact = estimates(plan(estimator=estimator), frames).effect
    found = estimates(plan(estimator=estimator, fit="one-shot"), frames)
    distance = abs(found.effect.estimate - exact.estimate) / exact.se
    assert found.gap == pytest.approx(distance, rel=0.3)
    assert found.findings == ("far_from_pooled",) * (found.gap > 0.25)


@pytest.mark.parametrize("estimator", ["ipw-mle", "aipw", "ipw"])
def test_a_gap_that_is_blind_to_a_model_is_not_reported_as_small(estimator):
    keys = {"variance": "fixed-weights", "site_specific": ["Intercept"]}
    found = estimates(plan(estimator=estimator, fit="one-shot", **keys), cohort())
    assert found.gap is None
    assert found.findings == ("gap_unknown",)


def test_stability_of_two_sites_is_hotellings_statistic():
    frames = cohort(sizes=(400, 300))
    study = plan(stability={"outcome": ["age", "sex"], "propensity": ["x"]})
    first, second = each_alone(study, frames)
    tests = {(test.model, test.term): test for test in estimates(study, frames).stability}
    for term, columns in ((None, ["age", "sex[T.M]"]), ("age", ["age"]), ("sex", ["sex[T.M]"])):
        difference = (first.params - second.params)[columns]
        covariance = (first.cov + second.cov).loc[columns, columns]
        expected = difference @ np.linalg.solve(covariance, difference)
        assert tests["outcome", term].statistic == pytest.approx(expected, rel=1e-6)
        assert tests["outcome", term].df == len(columns)
    as_outcome = {name: rows.assign(y=rows.w) for name, rows in frames.items()}
    first, second = each_alone(
        plan(estimator="mle").model_copy(update={"outcome": PROPENSITY}), as_outcome
    )
    expected = (first.params.x - second.params.x) ** 2 / (first.cov + second.cov).x.x
    assert tests["propensity", "x"].statistic == pytest.approx(expected, rel=1e-6)


def test_stability_counts_only_the_sites_that_can_estimate_a_term():
    frames = cohort(sizes=(400, 300, 250, 200))
    frames["s3"]["sex"] = "M"
    tests = estimates(plan(estimator="mle", stability=["age", "sex"]), frames).stability
    assert {test.term: test.df for test in tests} == {None: 5, "age": 3, "sex": 2}


class Remembering:
    """Predicts the true label of any row that it was trained on, and a half for any other."""

    def fit(self, features, target):
        self.seen = {row.tobytes(): label for row, label in zip(features, target, strict=True)}
        return self

    def predict(self, features):
        return np.array([self.seen.get(row.tobytes(), 0.5) for row in features])


def test_learners_never_predict_rows_that_they_saw():
    keys = {"estimator": "aipw", "fit": "local"}
    study = plan(**keys, outcome_learner=Remembering(), propensity_learner=Remembering())
    scores = [(4 * rows.w - 2) * (rows.y - 0.5) for rows in cohort().values()]
    se = np.sqrt(sum(len(score) * score.var(ddof=0) for score in scores)) / 950
    assert_close(sf.simulate(study, cohort()).effect, sum(map(sum, scores)) / 950, se)


@pytest.mark.parametrize(
    ("family", "learners"),
    [
        ("gaussian", {"outcome_learner": LinearRegression()}),
        ("binomial", {"propensity_learner": LogisticRegression(max_iter=500)}),
        ("gaussian", {"outcome_learner": "lasso", "propensity_learner": "lasso"}),
        ("binomial", {"outcome_learner": "gradient-boosting"}),
        ("binomial", {"outcome_learner": "random-forest"}),
    ],
)
def test_learners_agree_with_the_true_parametric_models(family, learners):
    frames = cohort(family, sizes=(1200,))
    study = plan(estimator="aipw", fit="local", family=family, folds=2)
    parametric = estimates(study, frames).effect
    analysis, _ = clear(study.replace(**learners), frames)
    learned = analysis.outcome().effect
    assert learned.estimate != parametric.estimate
    assert_close(learned, parametric.estimate, parametric.se, tolerance=0.7)


def test_a_learner_that_predicts_certainty_asks_for_clipping():
    frames = {name: rows.assign(x=rows.w) for name, rows in cohort().items()}
    study = plan(
        estimator="aipw",
        fit="local",
        outcome=OUTCOME.replace(" + x", ""),
        propensity="w ~ x",
        propensity_learner=Remembering(),
    )
    with pytest.raises(sf.DataError, match="clip"):
        estimates(study, frames)

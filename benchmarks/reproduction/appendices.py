"""Appendices B.1, B.2, C.1 and C.2 of Xiong et al., beside the figures printed there."""

from collections import defaultdict
from itertools import product

import numpy as np

from securefed.algebra import PlainAlgebra
from securefed.stats.engine.rounds import Combiner
from securefed.stats.fits.ivw import InverseVariance
from securefed.stats.spec import Coefficients

from .populations import APPENDIX_C1, APPENDIX_C2, Truth
from .running import analyse, conclude, plan, table

# By estimator and n: the mean and SD for 1, 2, 3, 4 and 5 sites.
_PRINTED_C1 = {
    ("mle", 500): (-0.060, 1.005, -0.049, 1.000, -0.038, 0.995, -0.027, 0.987, -0.014, 0.984),
    ("mle", 1000): (-0.011, 0.997, -0.004, 0.994, 0.004, 0.991, 0.010, 0.988, 0.018, 0.986),
    ("mle", 2000): (-0.035, 0.999, -0.029, 0.998, -0.025, 0.997, -0.020, 0.995, -0.013, 0.993),
    ("mle", 5000): (-0.015, 1.019, -0.012, 1.019, -0.008, 1.018, -0.005, 1.017, -0.002, 1.017),
    ("ipw-mle", 500): (-0.058, 1.004, -0.047, 1.0, -0.036, 0.994, -0.025, 0.986, -0.012, 0.983),
    ("ipw-mle", 1000): (-0.012, 0.996, -0.005, 0.994, 0.005, 0.990, 0.011, 0.989, 0.017, 0.983),
    ("ipw-mle", 2000): (-0.035, 1.0, -0.030, 0.999, -0.024, 0.997, -0.019, 0.998, -0.013, 0.995),
    ("ipw-mle", 5000): (-0.014, 1.02, -0.011, 1.019, -0.008, 1.018, -0.005, 1.018, -0.001, 1.018),
    ("aipw", 500): (-0.053, 1.009, -0.060, 1.014, -0.061, 1.025, -0.071, 1.036, -0.083, 1.044),
    ("aipw", 1000): (-0.004, 0.999, -0.008, 1.003, -0.013, 1.007, -0.015, 1.014, -0.019, 1.011),
    ("aipw", 2000): (-0.025, 1.000, -0.029, 1.002, -0.030, 1.001, -0.034, 1.007, -0.038, 1.008),
    ("aipw", 5000): (-0.002, 1.020, -0.005, 1.020, -0.007, 1.022, -0.009, 1.022, -0.009, 1.023),
}
WHOLE_GRID = tuple(product((500, 1000, 2000, 5000), range(1, 6)))
FEW_CELLS = ((500, 1), (500, 5), (5000, 2))
# By the outcome and the propensity model: AIPW, outcome regression and IPW.
_PRINTED_C2 = {
    ("right", "right"): (3.672, 3.660, 5.953),
    ("wrong", "right"): (3.682, 17.815, 5.953),
    ("right", "wrong"): (3.675, 3.660, 6.961),
    ("wrong", "wrong"): (17.845, 17.815, 6.961),
}


def inverse_variance_example():
    fits = np.array([[-0.67, 2.03], [-0.02, -0.15]])
    precisions = np.array([[[51.6, -28.6], [-28.6, 474.02]], [[55.34, 14.61], [14.61, 187.98]]])
    totals = {"precision": precisions.sum(0), "weighted_fit": np.einsum("kij,kj", precisions, fits)}
    step, opened = InverseVariance(plan("mle", "w age", fit="ivw")), {}
    step.combine(totals, Combiner(PlainAlgebra(), step, opened))
    return opened["ivw/estimate"]


def size_weighting_example():
    """n times the variance, from two sites whose rows have the example's sizes and variances."""
    cohorts = []
    for n, upper, estimate in ((90_018, -0.013, -0.264), (208_388, -0.116, -0.174)):
        variance = n * ((upper - estimate) / 1.96) ** 2
        # With alternating arms and a propensity of one half, each row's score is ±2y.
        y = np.full(n, variance**0.5 / 2)
        cohorts.append({"w": np.arange(n) % 2.0, "y": y, "e": np.full(n, 0.5)})
    spec = plan("ipw", fit="local", family="gaussian", link="identity")
    estimates = analyse(spec, cohorts).outcome()
    return estimates.n * estimates.effect.se**2


def toy_examples():
    treatment, age = inverse_variance_example()
    rows = [
        ("B.1, treatment coefficient", f"{treatment:.2f}", "-0.71"),
        ("B.1, age coefficient", f"{age:.2f}", "1.42"),
        ("B.2, n times the variance", f"{size_weighting_example():.2f}", "572.77"),
    ]
    return table("Appendices B.1 and B.2", ("figure", "securefed", "paper"), rows)


def _split(columns, sites):
    return [{name: each[site::sites] for name, each in columns.items()} for site in range(sites)]


def finite_samples(seed, replications, cells):
    """As in the paper, one n's cohorts are the same for every number of sites."""
    settings = {"fit": "one-shot", "variance": "paper"}
    models = ("Intercept w x1", "Intercept x1")
    mle = plan("mle", models[0], **settings)
    weighted, aipw = (plan(name, *models, **settings) for name in ("ipw-mle", "aipw"))
    coefficient, ate = APPENDIX_C1.beta[1], Truth.of([(APPENDIX_C1, 1)]).difference
    rows = defaultdict(list)
    for n, sites in cells:
        random, scores = np.random.default_rng([seed, n]), defaultdict(list)
        for _ in range(replications):
            cohorts = _split(APPENDIX_C1.draw(random, n), sites)
            analysis = analyse(aipw, cohorts)
            outcome_model = Coefficients(outcome=analysis.coefficients["outcome"])
            for name, effect, truth in (
                ("mle", conclude(mle, cohorts, outcome_model).effect, coefficient),
                ("ipw-mle", analyse(weighted, cohorts).outcome().effect, coefficient),
                ("aipw", analysis.outcome().effect, ate),
            ):
                scores[name].append((effect.estimate - truth) / effect.se)
        for name, z in scores.items():
            mean, sd = _PRINTED_C1[name, n][2 * sites - 2 : 2 * sites]
            figures = (f"{each:.3f}" for each in (np.mean(z), mean, np.std(z, ddof=1), sd))
            covered = 100 * np.mean(np.abs(z) < 1.959964)
            rows[name].append((name, n, sites, *figures, f"{covered:.1f}"))
    header = ("estimator", "n", "sites", "mean", "paper's mean", "SD", "paper's SD", "coverage")
    title = f"Appendix C.1: standardised one-shot estimates, {replications:,} replications"
    return table(title, header, [row for each in rows.values() for row in each])


def double_robustness(seed, replications, n=20_000):
    covariates = {"right": "x1 x2 x3", "wrong": "x1 x2"}
    outcome = {key: f"Intercept w {names}" for key, names in covariates.items()}
    propensity = {key: f"Intercept {names}" for key, names in covariates.items()}
    random, ate = np.random.default_rng(seed), Truth.of([(APPENDIX_C2, 1)]).difference
    settings, errors = {"fit": "one-shot", "variance": "paper"}, defaultdict(list)
    for _ in range(replications):
        cohorts = _split(APPENDIX_C2.draw(random, n), 2)
        found, beta, gamma = {}, {}, {}
        for key in covariates:
            analysis = analyse(plan("aipw", outcome[key], propensity[key], **settings), cohorts)
            beta[key], gamma[key] = (
                analysis.coefficients["outcome"],
                analysis.coefficients["propensity"],
            )
            found["aipw", key, key] = analysis.outcome()
            spec = plan("outcome-regression", outcome[key], **settings)
            found["regression", key] = conclude(spec, cohorts, Coefficients(outcome=beta[key]))
            spec = plan("ipw", "", propensity[key], **settings)
            found["ipw", key] = conclude(spec, cohorts, Coefficients(propensity=gamma[key]))
        for first, second in (("right", "wrong"), ("wrong", "right")):
            spec = plan("aipw", outcome[first], propensity[second], **settings)
            at = Coefficients(propensity=gamma[second], outcome=beta[first])
            found["aipw", first, second] = conclude(spec, cohorts, at)
        for key, estimates in found.items():
            errors[key].append(1000 * abs(estimates.effect.estimate - ate))
    rows = []
    for (first, second), printed in _PRINTED_C2.items():
        keys = (("aipw", first, second), ("regression", first), ("ipw", second))
        pairs = zip((np.mean(errors[key]) for key in keys), printed, strict=True)
        rows.append((first, second, *(f"{ours:.2f} ({theirs:.2f})" for ours, theirs in pairs)))
    header = ("outcome model", "propensity model", "aipw", "outcome-regression", "ipw")
    title = f"Appendix C.2: MAE x 1000 (the paper's in brackets), {replications:,} replications"
    bound = 1000 * np.sqrt(2 / np.pi * APPENDIX_C2.efficiency_bound() / n)
    return table(title, header, rows) + f"\nAn efficient estimator's expected MAE: {bound:.2f}\n"

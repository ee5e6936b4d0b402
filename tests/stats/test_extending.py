"""What docs/architecture.md says of adding an estimand, and of adding a block of equations."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import securefed as sf
from securefed.stats.engine.analysis import analyse_in_the_clear
from securefed.stats.engine.equations import RowWeights
from securefed.stats.estimands.weights import InverseProbability
from securefed.stats.estimates import Estimate
from securefed.stats.estimators.blocks import outcome_model, propensity_model
from securefed.stats.models.glm import logistic_model
from securefed.stats.options import ESTIMATORS, Estimator
from securefed.stats.rows import Block, MemoryRows, ModelRows
from securefed.stats.site.local_models import Site
from securefed.stats.spec import Spec, Term

from . import oracle

PACKAGE = Path(sf.__file__).parent
RUN = """
import json, securefed as sf
from securefed.report.methods import paragraph
from securefed.study import describe
study = sf.Study(**{keys!r})
result = sf.simulate(study, ["s0.csv", "s1.csv"])
print(json.dumps([result.effect.estimate, result.effect.se, describe(study), paragraph(result)]))
try:
    study.replace(estimator="outcome-regression")
except sf.StudyError as error:
    print(error)
"""


def test_a_new_estimand_is_one_new_file(tmp_path, monkeypatch):
    """The manual's example, put into a copy of the package, under the sealed protocol."""
    manual = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"^```python\n(.*?)^```", manual, re.MULTILINE | re.DOTALL)
    shutil.copytree(PACKAGE, tmp_path / "securefed", ignore=shutil.ignore_patterns("*.csv"))
    (tmp_path / "securefed/stats/estimands/atm.py").write_text(example, encoding="utf-8")
    frames = oracle.cohort(sizes=(300, 200))
    for name, rows in frames.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    study = oracle.plan(outcome="y ~ w + x", propensity="w ~ x", estimator="aipw")
    keys = study.to_dict() | {"estimand": "atm", "protocol": "sealed"}
    printed = subprocess.run(
        [sys.executable, "-c", RUN.format(keys=keys)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert printed.returncode == 0, printed.stderr
    found, refusal = printed.stdout.splitlines()
    estimate, se, approval, methods = json.loads(found)

    monkeypatch.setitem(oracle.TILTS, "ate", lambda e: np.where(e.real < 0.5, e, 1 - e))
    expected = oracle.pooled(study, frames)
    oracle.assert_close(Estimate("w", estimate, se), expected.average, expected.average_se)
    assert "Population (atm): patients who could be matched" in approval
    assert "in the matchable population" in methods
    assert "defined by the propensities" in refusal


class AlsoByBeingObserved:
    depends_on = ("propensity", "observed")

    def __call__(self, spec, block, at):
        treatment, rows = InverseProbability()(spec, block, at), block.models["observed"]
        chance = expit(rows.design @ at["observed"])
        values = treatment.values * rows.response / chance
        slope = treatment.slopes["propensity"] * rows.response / chance
        return RowWeights(values, {"propensity": slope, "observed": -values * (1 - chance)})


@pytest.mark.parametrize("own", [[], ["Intercept"]])
def test_a_third_model_needs_no_change_to_the_engine(own, monkeypatch):
    def equations(spec):
        weighted = outcome_model(spec, AlsoByBeingObserved())
        return [propensity_model(spec), logistic_model(spec, "observed"), weighted]

    models = {"propensity": "w ~ x", "observed": "died ~ w + age", "outcome": "y ~ w"}
    estimator = Estimator(
        name="censored", models=tuple(models), equations=equations, effect_is_coefficient=True
    )
    monkeypatch.setitem(ESTIMATORS._options, "censored", estimator)
    rows = oracle.pool(oracle.cohort())
    designs = {name: oracle.padded(formula, rows, ()) for name, formula in models.items()}
    responses = {name: rows[formula.split()[0]].to_numpy(float) for name, formula in models.items()}
    terms = {m: tuple(Term(name, name, name in own) for name in d) for m, d in designs.items()}
    spec = Spec("w", "y", terms, estimator="censored")
    whole = Block(
        rows.w.to_numpy(float), {m: ModelRows(responses[m], designs[m].to_numpy()) for m in models}
    )
    sites = [Site(spec, MemoryRows(whole[at])) for at in rows.groupby("site").indices.values()]
    found = analyse_in_the_clear(spec, sites).outcome().effect

    padded = [oracle.padded(formula, rows, own) for formula in models.values()]
    (z, u, x), (w, seen, y) = (each.to_numpy() for each in padded), responses.values()
    mean = oracle.MEANS["logit"]

    def weights(gamma, delta):
        return (w / mean(z @ gamma) + (1 - w) / (1 - mean(z @ gamma))) * seen / mean(u @ delta)

    def psi(theta):
        gamma, delta, beta = np.split(theta, np.cumsum([z.shape[1], u.shape[1]]))
        last = weights(gamma, delta) * (y - mean(x @ beta))
        return np.vstack([z.T * (w - mean(z @ gamma)), u.T * (seen - mean(u @ delta)), x.T * last])

    first = [oracle.glm(*pair, "binomial", "logit").params for pair in ((w, z), (seen, u))]
    theta = np.concatenate([*first, oracle.glm(y, x, "binomial", "logit", weights(*first)).params])
    influence = np.linalg.solve(oracle.jacobian(lambda t: psi(t).sum(axis=1), theta), psi(theta))
    at = z.shape[1] + u.shape[1] + list(padded[2]).index("w")
    oracle.assert_close(found, theta[at], np.linalg.norm(influence[at]))

"""What a privacy officer is shown beforehand covers whatever a study goes on to send and open."""

import pytest

from securefed.stats.engine import analysis
from securefed.stats.engine.rounds import Round
from securefed.stats.engine.schedule import outline

from .oracle import clear, cohort, plan, surveyed


def declared(current):
    return {(step.name, *step.sends(), *step.opens()) for step in current.steps}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"estimator": "aipw", "family": "gaussian"},
        {"estimator": "mle", "family": "gaussian", "stability": ["x"]},
        {"estimator": "ipw", "known_propensity": 0.4},
        {"estimator": "aipw", "fit": "one-shot"},
        {"fit": "ivw"},
        {"trim": [0.2, 0.8], "weights": "sampling", "cluster": "patient"},
        {"estimator": "ipw", "fit": "local", "trim": [0.2, 0.8], "normalize": True},
    ],
)
def test_every_round_is_in_the_outline_even_if_the_fit_resumes(keys, monkeypatch):
    run, combine = [], Round.combine
    monkeypatch.setattr(Round, "combine", lambda *given: run.append(given[0]) or combine(*given))
    monkeypatch.setattr(analysis, "_CLOSE", -1.0)
    finished, _ = clear(
        plan(diagnostics=True, **keys), surveyed(cohort(keys.get("family", "binomial")))
    )
    assert finished.outcome().rounds == len(run)
    stages = [declared(stage.round) for stage in outline(finished.spec)]
    assert all(any(declared(current) <= stage for stage in stages) for current in run)

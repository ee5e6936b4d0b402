"""Which sites of public multi-site data sets the default policy stops."""

import json
from pathlib import Path

import pytest

from securefed import Study
from securefed.algebra import PlainAlgebra
from securefed.audit.guard import judge_data
from securefed.audit.policy import Policy
from securefed.data import prepare_all
from securefed.federation.site import statistics_of
from securefed.stats.engine.analysis import Analysis

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
STOPPED = {
    "glow_bonemed": [],
    "heart_uci": [],
    "nsw_cps": [],
    "indo_rct": ["case", "uk"],
    "ist_countries": ["sweden"],
    "ist_hospitals": [f"hospital_{number:03d}" for number in (1, 6, 39, 73, 344)],
}


@pytest.mark.skipif(not REFERENCE.is_dir(), reason="needs the reference data sets")
@pytest.mark.parametrize("fit", ["exact", "one-shot"])
@pytest.mark.parametrize("estimator", ["mle", "ipw-mle", "aipw"])
@pytest.mark.parametrize("name", STOPPED)
def test_only_sites_with_one_or_two_rows_in_a_cell_are_stopped(name, estimator, fit):
    case = json.loads((REFERENCE / name / "expected.json").read_bytes())
    keys = {key: case[key] for key in ("treatment", "family", "offset")}
    keys |= {model: case[f"{model}_formula"] for model in ("outcome", "propensity")}
    files = {site["name"]: REFERENCE / name / site["file"] for site in case["sites"]}
    study, data = prepare_all(Study(**keys, estimator=estimator, fit=fit), files)
    sites = {site: statistics_of(study, rows) for site, rows in data.items()}
    policy, analysis = Policy(), Analysis(next(iter(data.values())).spec)
    found = {site: [*judge_data(policy, rows)] for site, rows in data.items()}
    while current := analysis.round:
        parts = {site: current.contribute(statistics) for site, statistics in sites.items()}
        for site, (_, concentrations) in parts.items():
            found[site] += policy.judge_round(analysis.number, concentrations)
        totals = sum(numbers for numbers, _ in parts.values())
        analysis.advance(current.combine(totals, PlainAlgebra()))
    rules = {site: {breach.rule for breach in each} for site, each in found.items() if each}
    assert sorted(rules) == STOPPED[name]
    assert all(each == {"min_cell"} for site, each in rules.items() if site != "case")
    assert analysis.outcome().rounds <= 14

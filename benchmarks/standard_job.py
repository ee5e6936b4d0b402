"""The paper's size of study under each protocol, as a ratio to the pooled, unencrypted fits."""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd
import statsmodels.api as sm

import securefed as sf

T = TypeVar("T")
TARGETS = {"envelope": 0.3, "sealed-envelope": 1.5, "paillier": 1.5, "sealed": 6.0}


def sites_of(rows: int, covariates: int) -> dict[str, pd.DataFrame]:
    """Two sites with shifted covariates, a third of them binary, and a 5% outcome."""
    rng = np.random.default_rng(0)
    to_treatment, to_outcome = rng.normal(0, 0.8 / covariates**0.5, (2, covariates))
    sites = {}
    for name, shift in (("north", -0.1), ("south", 0.1)):
        x = rng.normal(shift, 1, (rows // 2, covariates))
        x[:, ::3] = x[:, ::3] > 0.8
        w = rng.random(len(x)) < 1 / (1 + np.exp(1 - x @ to_treatment))
        y = rng.random(len(x)) < 1 / (1 + np.exp(3 + 0.3 * w - x @ to_outcome))
        sites[name] = pd.DataFrame(x).add_prefix("x").assign(w=1 * w, y=1 * y)
    return sites


def study_of(covariates: int, protocol: str) -> sf.Study:
    terms = " + ".join(f"x{number}" for number in range(covariates))
    formulas = {"outcome": f"y ~ w + {terms}", "propensity": f"w ~ {terms}"}
    return sf.Study(treatment="w", protocol=protocol, **formulas)


def pooled_fits(sites: dict[str, pd.DataFrame]) -> Callable[[], float]:
    """The baseline. Its design matrices are built before the clock starts."""
    rows = pd.concat(sites.values())
    w, y = rows.w.to_numpy(float), rows.y.to_numpy(float)
    z = sm.add_constant(rows.drop(columns=["w", "y"]).to_numpy())
    x = np.column_stack([w, z])

    def fit() -> float:
        e = sm.GLM(w, z, sm.families.Binomial()).fit().fittedvalues
        weights = w / e + (1 - w) / (1 - e)
        return float(sm.GLM(y, x, sm.families.Binomial(), var_weights=weights).fit().params[0])

    return fit


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the median is shown")
    parser.add_argument("--protocol", action="append", choices=TARGETS)
    arguments = parser.parse_args()
    sites, simulate = sites_of(340_000, 30), sf.simulate
    baseline, protocols = pooled_fits(sites), arguments.protocol or TARGETS
    seconds: dict[str, list[float]] = {name: [] for name in ("baseline", *protocols)}
    results = {}
    for _ in range(arguments.repeats):
        elapsed, pooled = timed(baseline)
        seconds["baseline"].append(elapsed)
        for protocol in protocols:
            elapsed, results[protocol] = timed(lambda p=protocol: simulate(study_of(30, p), sites))
            seconds[protocol].append(elapsed)
    reference = statistics.median(seconds["baseline"])
    print(f"340,000 rows, 30 covariates, two sites. Baseline: {reference:.2f} s")
    print("protocol         seconds  ratio  target  rounds  distance from pooled (SE)")
    for protocol, result in results.items():
        median = statistics.median(seconds[protocol])
        distance = abs(result.effect.estimate - pooled) / result.effect.se
        print(
            f"{protocol:15} {median:8.2f} {median / reference:6.2f} {TARGETS[protocol]:7.1f}"
            f" {result.rounds:7d}  {distance:.0e}"
        )


if __name__ == "__main__":
    main()

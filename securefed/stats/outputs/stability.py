"""The test that every site has the same coefficients: Q = ΣθᵀPθ − bᵀ(ΣP)⁻¹b, with b = ΣPθ."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from securefed.algebra import Array, Value
from securefed.stats.engine.matrices import rank
from securefed.stats.engine.rounds import (
    Combiner,
    Contribution,
    Opened,
    Opening,
    Quantity,
    inversion,
)
from securefed.stats.engine.schedule import Known
from securefed.stats.estimates import Stability
from securefed.stats.estimators.blocks import fitted_models, weights_of_stack
from securefed.stats.options import OUTPUTS, Output
from securefed.stats.site.local_models import Site
from securefed.stats.site.own_fit import own_fit
from securefed.stats.spec import Index, Spec


@dataclass(frozen=True)
class StabilityStep:
    spec: Spec
    model: str

    @property
    def name(self) -> str:
        return f"{self.model}_stability"

    @cached_property
    def _sets(self) -> list[tuple[str | None, Index]]:
        """All tested terms together, if there are several, and then each by itself."""
        groups = [term.group if term.tested else None for term in self.spec.terms(self.model)]
        sets: list[tuple[str | None, Index]] = [
            (name, np.flatnonzero([group == name for group in groups]))
            for name in dict.fromkeys(filter(None, groups))
        ]
        together = np.flatnonzero([group is not None for group in groups])
        usable = np.array([term.can_be_tested for term in self.spec.terms(self.model)])
        sets = [(None, together), *sets] if len(sets) > 1 else sets
        return [(group, columns[usable[columns]]) for group, columns in sets]

    @cached_property
    def _numbered(self) -> list[tuple[int, tuple[str | None, Index]]]:
        """The sets that enough sites can estimate. The others are not sent."""
        return [(number, each) for number, each in enumerate(self._sets) if len(each[1])]

    def _subject(self, group: str | None) -> str:
        return f"{'the tested terms' if group is None else group} in the {self.model} model"

    @property
    def weighs(self) -> tuple[str, ...]:
        return weights_of_stack(self.spec)

    def sends(self) -> list[Quantity]:
        quantities = []
        for number, (group, columns) in self._numbered:
            names = tuple(self.spec.terms(self.model)[column].name for column in columns)
            fit = f"the site's own fit of {self._subject(group)}"
            quantities += [
                Quantity(f"precision_{number}", f"the precision of {fit}", (names, names), True),
                Quantity(f"weighted_fit_{number}", f"{fit}, times its precision", (names,)),
                Quantity(f"square_{number}", f"{fit}, squared and times its precision"),
                Quantity(f"rank_{number}", f"how many coefficients there are in {fit}"),
            ]
        return quantities

    def opens(self) -> list[Opening]:
        openings = []
        for number, (group, _) in self._numbered:
            test = f"the stability test of {self._subject(group)}"
            openings += [
                inversion(f"solvable_{number}", test),
                Opening(f"test_{number}", f"{test} and its degrees of freedom", "diagnostic"),
            ]
        return openings

    def contribute(self, site: Site) -> Contribution:
        fit = own_fit(site, self.model)
        values: dict[str, Array | float] = {}
        for number, (_, columns) in self._numbered:
            precision, theta = fit.precision(columns), fit.theta[columns]
            values[f"precision_{number}"] = precision
            values[f"weighted_fit_{number}"] = precision @ theta
            values[f"square_{number}"] = float(theta @ precision @ theta)
            values[f"rank_{number}"] = rank(precision)
        # The site's own propensities trim other rows than the shared ones do.
        weighted = fit.usable.any() and site.models[self.model].depends_on
        subsets = site.left_by_trimming(site.alone) if weighted else ()
        return Contribution(values, (*fit.concentrations, *subsets) if values else ())

    def combine(self, totals: Mapping[str, Value], combiner: Combiner) -> None:
        for number, (_, columns) in self._numbered:
            covariance = combiner.inverse(f"solvable_{number}", totals[f"precision_{number}"])
            if covariance is not None:
                weighted = totals[f"weighted_fit_{number}"]
                statistic = totals[f"square_{number}"] - (covariance @ weighted * weighted).sum()
                df = totals[f"rank_{number}"] - float(len(columns))
                unit = np.array([self.spec.precision, 0]) if self.spec.precision else None
                test = combiner.concatenate([statistic[None], df[None]])
                combiner.open(f"test_{number}", test, unit=unit)

    def read(self, opened: Opened) -> dict[str, Any]:
        tests = []
        for number, (group, _) in enumerate(self._sets):
            statistic, df = opened.get(f"{self.name}/test_{number}", (0.0, 0.0))
            df = max(round(df), 0)
            tests.append(Stability(self.model, group, max(float(statistic), 0) if df else None, df))
        return {"stability": tuple(tests)}


def _sections(spec: Spec, known: Known) -> list[StabilityStep]:
    tested = (m for m in fitted_models(spec) if any(term.tested for term in spec.terms(m)))
    return [StabilityStep(spec, model) for model in tested]


OUTPUTS.register(Output(name="stability", when="first", sections=_sections))

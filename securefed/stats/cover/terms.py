"""Which of the plan's terms the pooled data can carry."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from securefed.algebra import Value
from securefed.stats.cell_counts import level_cell
from securefed.stats.cover.stages import CensusStep
from securefed.stats.engine.rounds import Combiner, Contribution, Opened, Opening, Quantity
from securefed.stats.site.local_models import Site
from securefed.stats.site.own_fit import own_fit
from securefed.stats.spec import Level, Spec


@dataclass(frozen=True)
class UsableTerms(CensusStep):
    """Drops a level that nobody has, and spares a stability test the terms of too few sites."""

    stem = "terms"

    @cached_property
    def _levels(self) -> list[Level]:
        spec = self.spec
        factors = {c for model in spec.designs for t in spec.summed(model) for c, _ in t.levels}
        return [level for level in spec.levels if level[0] in factors]

    @cached_property
    def _tested(self) -> list[tuple[str, int]]:
        designs = self.spec.designs.items()
        return [(model, at) for model, terms in designs for at, t in enumerate(terms) if t.tested]

    def sends(self) -> list[Quantity]:
        levels = tuple(level_cell(*level).subject for level in self._levels)
        tested = tuple(self.spec.terms(model)[at].name for model, at in self._tested)
        quantities = [
            Quantity("present", "whether any row here has each level", (levels,)),
            Quantity("estimable", "whether this site can estimate each tested term", (tested,)),
        ]
        return [quantity for quantity in quantities if quantity.size]

    def opens(self) -> list[Opening]:
        meanings = {
            "present": "which levels nobody has",
            "estimable": "which tested terms too few sites can estimate",
        }
        return [Opening(each.name, meanings[each.name], "status") for each in self.sends()]

    def _can_estimate(self, site: Site, model: str, at: int) -> bool:
        terms = self.spec.terms(model)
        group = np.flatnonzero([t.tested and t.group == terms[at].group for t in terms])
        name = f"precision of {terms[at].group} in {model}"
        precision = site.once(name, lambda: own_fit(site, model).precision(group))
        return bool(np.diag(precision)[group == at] > 0)

    def answer(self, site: Site) -> Contribution:
        flags = {
            "present": [site.counts.cells.get(level_cell(*level), 0) > 0 for level in self._levels],
            "estimable": [self._can_estimate(site, *place) for place in self._tested],
        }
        return Contribution({each.name: np.array(flags[each.name], float) for each in self.sends()})

    def combine(self, totals: Mapping[str, Value], combiner: Combiner) -> None:
        least = {"present": 1, "estimable": self.census.least_contributors}
        for name, sites in totals.items():
            combiner.positive(name, sites - (least[name] - 0.5))

    def _testable(self, opened: Opened) -> Spec:
        enough = dict(zip(self._tested, opened.get(f"{self.name}/estimable", ()), strict=True))
        return self.spec.with_terms(
            **{
                model: tuple(
                    replace(term, can_be_tested=bool(enough.get((model, at), True)))
                    for at, term in enumerate(terms)
                )
                for model, terms in self.spec.designs.items()
            }
        )

    def read(self, opened: Opened) -> dict[str, Any]:
        present = dict(zip(self._levels, opened.get(f"{self.name}/present", ()), strict=True))
        recorded = {column for (column, _), is_present in present.items() if is_present}
        absent = tuple(level for level in present if level[0] in recorded and not present[level])
        return {
            "spec": self._testable(opened).without(absent),
            "dropped_levels": tuple(level_cell(*level).subject for level in absent),
            "findings": ("dropped_levels",) * bool(absent),
        }

"""The baseline table, balance, overlap and equipoise, with small pooled counts withheld."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from securefed.algebra import Array, Bits, Value
from securefed.stats.engine.rounds import Combiner, Contribution, Opened, Opening, Quantity
from securefed.stats.engine.schedule import Known
from securefed.stats.estimands.weights import inverse_probability, propensities
from securefed.stats.estimates import Balance, Diagnostics
from securefed.stats.options import OUTPUTS, Output, uses_propensities
from securefed.stats.rows import Block, add_by_name
from securefed.stats.site.local_models import Site
from securefed.stats.spec import Coefficients, Spec

SMALLEST_COUNT = 5
BINS = 10
_ARMS = ("treated", "untreated")
_MOMENTS = ("count", "sum", "sum of squares")
_WEIGHTED = ("weight", "weighted sum")


def _withheld(small: Bits, groups: list[str]) -> Bits:
    """Hide one more cell of each group that has a small one, which its total would give away."""
    hidden = small.copy()
    for group in dict.fromkeys(groups):
        members = np.flatnonzero([each == group for each in groups])
        rare, common = members[small[members]], members[~small[members]]
        if len(rare) and len(common):
            hidden[common[np.abs(common - rare[0]).argmin()]] = True
    return hidden


def _block_sums(
    spec: Spec, at: Coefficients, treated_share: float, block: Block
) -> dict[str, Array]:
    covariates = np.empty((len(block), 0)) if block.covariates is None else block.covariates
    recorded, values = 1.0 - np.isnan(covariates), np.nan_to_num(covariates)
    arms = np.array([block.treatment, 1 - block.treatment])
    moments = [arms @ recorded, arms @ values, arms @ values**2]
    sums = {"rarity": np.array([arms @ (values != 0), arms @ (recorded * (values != 1))])}
    if uses_propensities(spec):
        given = propensities(spec, block, at)
        by_arm, e = arms * inverse_probability(spec, block, given).values, given.e
        moments += [by_arm @ recorded, by_arm @ values]
        bins = np.minimum((e * BINS).astype(int), BINS - 1)
        preferred = e * (1 - treated_share)
        preference = preferred / (preferred + (1 - e) * treated_share)
        sums["weights"] = np.array([by_arm.sum(axis=1), (by_arm**2).sum(axis=1)])
        sums["overlap"] = np.array([np.bincount(bins, arm, BINS) for arm in arms])
        sums["equipoise"] = np.array(np.count_nonzero(np.abs(preference - 0.5) <= 0.2), float)
    return sums | {"moments": np.array(moments)}


def _pair(values: Array) -> tuple[float, float]:
    return float(values[0]), float(values[1])


def _balance(name: str, is_level: bool, moments: Array | None) -> Balance:
    if moments is None:
        return Balance(name, is_level, None, None, None, None, None, None)
    count, mean = moments[0].round(), moments[1] / moments[0]
    sd = np.sqrt(np.maximum(moments[2] - count * mean**2, 0) / (count - 1))
    scale = math.sqrt((sd**2).mean())
    varies = scale > 1e-7 * np.abs(mean).max()
    before = float(mean[0] - mean[1]) / scale if varies else None
    weighted, after = None, None
    if len(moments) > len(_MOMENTS):
        weighted = _pair(moments[4] / moments[3])
        after = (weighted[0] - weighted[1]) / scale if varies else None
    n = int(count[0]), int(count[1])
    return Balance(name, is_level, n, _pair(mean), _pair(sd), weighted, before, after)


@dataclass(frozen=True)
class Describe:
    spec: Spec
    known: Known
    name = "diagnostics"

    @property
    def n(self) -> int:
        return round(float(self.known.first_round["headcount/n"]))

    @property
    def treated(self) -> int:
        return round(float(self.known.first_round["headcount/treated"]))

    def sends(self) -> list[Quantity]:
        names = tuple(covariate.name for covariate in self.spec.covariates)
        weighted = uses_propensities(self.spec)
        moments = _MOMENTS + _WEIGHTED * weighted
        rarity = "how many patients in each arm have each covariate other than 0, and than 1"
        quantities = [
            Quantity(
                "moments", "counts and sums of each covariate by arm", (moments, _ARMS, names)
            ),
            Quantity("rarity", rarity, (("not 0", "not 1"), _ARMS, names)),
        ]
        if weighted:
            bins = tuple(f"bin {number + 1}" for number in range(BINS))
            weights = "the sum of the weights in each arm, and of their squares"
            quantities += [
                Quantity("weights", weights, (_MOMENTS[1:], _ARMS)),
                Quantity("overlap", "patients by arm and tenth of the propensity", (_ARMS, bins)),
                Quantity("equipoise", "the number of patients in clinical equipoise"),
            ]
        return [quantity for quantity in quantities if quantity.size]

    def opens(self) -> list[Opening]:
        few = f"fewer than {SMALLEST_COUNT} patients"
        openings = [
            Opening("rare", f"which lines of the baseline table rest on {few} in an arm", "status"),
            Opening("moments", "the other lines of the baseline table, by arm", "diagnostic"),
        ]
        if uses_propensities(self.spec):
            openings += [
                Opening("weights", "each arm's sum of weights and effective size", "diagnostic"),
                Opening("sparse", f"which propensity bins hold {few}", "status"),
                Opening("overlap", "the counts of the other bins", "diagnostic"),
                Opening("lopsided", f"whether {few} are in, or out of, equipoise", "status"),
                Opening("equipoise", "if not, the number in equipoise", "diagnostic"),
            ]
        return openings

    def contribute(self, site: Site) -> Contribution:
        at = site.complete(self.known.coefficients, ["propensity"])
        summarise = partial(_block_sums, site.spec, at, self.treated / self.n)
        sums = site.rows.reduce(summarise, add_by_name)
        return Contribution({quantity.name: sums[quantity.name] for quantity in self.sends()})

    def _shown_covariates(self, rare: Bits) -> Bits:
        columns = [covariate.column for covariate in self.spec.covariates]
        return ~_withheld(np.asarray(rare.any(axis=(0, 1))), columns)

    def _shown_bins(self, sparse: Bits) -> Bits:
        return ~_withheld(sparse.ravel(), [arm for arm in _ARMS for _ in range(BINS)])

    def combine(self, totals: Mapping[str, Value], combiner: Combiner) -> None:
        limit = SMALLEST_COUNT - 0.5
        if self.spec.covariates:
            shown = self._shown_covariates(combiner.positive("rare", -totals["rarity"] + limit))
            if shown.any():
                combiner.open("moments", totals["moments"][:, :, np.flatnonzero(shown)])
        if not uses_propensities(self.spec):
            return
        combiner.open("weights", totals["weights"])
        shown = self._shown_bins(combiner.positive("sparse", -totals["overlap"] + limit))
        if shown.any():
            combiner.open("overlap", totals["overlap"][np.nonzero(shown.reshape(2, BINS))])
        inside = totals["equipoise"][None]
        sides = combiner.concatenate([inside, -inside + float(self.n)])
        if not combiner.positive("lopsided", -sides + limit).any():
            combiner.open("equipoise", totals["equipoise"])

    def read(self, opened: Opened) -> dict[str, Any]:
        return {"diagnostics": self._diagnostics(opened)}

    def _diagnostics(self, opened: Opened) -> Diagnostics:
        n = (self.treated, self.n - self.treated)
        balance = []
        if self.spec.covariates:
            shown = self._shown_covariates(opened["diagnostics/rare"])
            for line, is_shown, at in zip(
                self.spec.covariates, shown, np.cumsum(shown) - 1, strict=True
            ):
                moments = opened["diagnostics/moments"][:, :, at] if is_shown else None
                balance.append(_balance(line.name, line.level is not None, moments))
        if not uses_propensities(self.spec):
            return Diagnostics(n, tuple(balance))
        counts = iter(opened.get("diagnostics/overlap", ()))
        shown = self._shown_bins(opened["diagnostics/sparse"])
        bins = tuple(round(next(counts)) if is_shown else None for is_shown in shown)
        # A withheld share is within four patients of none or all, and is reported as that.
        nearly_all = opened["diagnostics/lopsided"][1]
        inside = float(opened.get("diagnostics/equipoise", self.n * nearly_all))
        total, squares = opened["diagnostics/weights"]
        effective, overlap = _pair(total**2 / squares), (bins[:BINS], bins[BINS:])
        return Diagnostics(n, tuple(balance), effective, overlap, round(inside) / self.n)


OUTPUTS.register(
    Output(
        name="balance",
        when="last",
        sections=lambda spec, known: [Describe(spec, known)] * spec.diagnostics,
    )
)

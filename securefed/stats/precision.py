"""Each site's own fit with its inverse covariance, and the estimate that averages them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from securefed.algebra import Array, Value
from securefed.stats.cell_counts import Concentration
from securefed.stats.elimination import eliminate
from securefed.stats.matrices import pseudo_inverse, semidefinite
from securefed.stats.rounds import Combiner, Contribution, Opening, Quantity, inversion
from securefed.stats.site import Site
from securefed.stats.spec import Index, ModelName, Spec
from securefed.stats.stack import stack


class OwnFit:
    """One model, fitted to one site's rows alone."""

    def __init__(self, site: Site, model: ModelName) -> None:
        self._spec, self._model = site.spec, model
        self._stack = stack(site, site.alone, 0)
        local = site.model(model, site.alone.propensity)
        fit = local.alone
        self.theta, self._vanishing = fit.theta, site.vanishing(model, local, fit)
        start = len(site.spec.propensity) if model == "outcome" else 0
        curvature = np.diag(fit.sums.hessian)
        squares = np.diag(self._stack.products)[start : start + len(curvature)]
        noise = squares / np.where(curvature > self._vanishing, curvature, np.inf)
        # A term that fits its rows perfectly has a sandwich variance of zero, not a precision.
        self.usable = (noise > 1e-9 * noise.max()) & ~site.unbounded(model, fit)
        can_separate = model == "propensity" or site.spec.family in ("binomial", "cox")
        # On the edge of a link's range the score is not zero, and the sandwich does not hold.
        on_edge = (fit.sums.score**2 > 1e-6 * squares)[self.usable].any()
        if site.n <= len(curvature) or on_edge or (can_separate and fit.sums.loss < 1e-6):
            self.usable[:] = False

    @property
    def concentrations(self) -> tuple[Concentration, ...]:
        spreads = self._stack.spreads if self.usable.any() else ()
        return tuple(each for spread in spreads for each in spread.concentrations())

    def precision(self, terms: Index) -> Array:
        """The inverse covariance of `terms`; zero for whatever this site cannot estimate."""
        spec, known = self._spec, self.usable[terms]
        others = np.setdiff1d(np.arange(len(self.theta)), terms[known])
        if self._model == "outcome":
            reduced = eliminate(spec, self._stack, np.arange(len(spec.propensity)), others)
            hessian, products = reduced.outcome_hessian, reduced.products
        else:
            reduced = eliminate(spec, self._stack, others, np.arange(len(spec.outcome)))
            hessian, products = reduced.first_hessian, reduced.first_products
        present = np.diag(hessian) > self._vanishing[terms[known]]
        hessian, products = (each * np.outer(present, present) for each in (hessian, products))
        block = hessian @ pseudo_inverse(products) @ hessian
        precision = np.zeros((len(terms), len(terms)))
        precision[np.ix_(known, known)] = semidefinite(block, np.diag(block))
        return precision


@dataclass(frozen=True)
class InverseVariance:
    """The meta-analysis of the sites' own outcome models, which the paper argues against."""

    spec: Spec
    name = "ivw"

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.spec.outcome if not term.own)

    def sends(self) -> list[Quantity]:
        meaning = "the inverse covariance of the site's own outcome coefficients"
        return [
            Quantity("precision", meaning, (self.terms, self.terms), symmetric=True),
            Quantity("weighted_fit", "that matrix times those coefficients", (self.terms,)),
        ]

    def opens(self) -> list[Opening]:
        subject = "the outcome coefficients" if self.spec.release == "model" else "the effect"
        return [
            inversion("solvable", "the outcome model"),
            Opening("estimate", "the outcome model's coefficients", "estimate"),
            Opening("covariance", f"the variance of {subject}", "variance"),
        ]

    def contribute(self, site: Site) -> Contribution:
        fit = OwnFit(site, "outcome")
        shared = np.flatnonzero([not term.own for term in self.spec.outcome])
        precision = fit.precision(shared)
        values = {"precision": precision, "weighted_fit": precision @ fit.theta[shared]}
        return Contribution(values, fit.concentrations)

    def combine(self, totals: Mapping[str, Value], combiner: Combiner) -> None:
        covariance = combiner.inverse("solvable", totals["precision"])
        if covariance is None:
            return
        combiner.open("estimate", covariance @ totals["weighted_fit"])
        if self.spec.release == "effect":
            at = self.terms.index(self.spec.treatment)
            covariance = covariance[at : at + 1, at : at + 1]
        combiner.open("covariance", covariance)

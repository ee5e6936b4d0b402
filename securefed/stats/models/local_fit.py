"""Fits on one site's rows, which must end well even where no finite maximum exists."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from securefed.algebra import Array
from securefed.stats.engine.matrices import pseudo_inverse
from securefed.stats.models.likelihood import Likelihood, Sums
from securefed.stats.spec import Index

# Squared Newton decrements, in units of the dispersion.
_CONVERGED = 1e-13
_ROUGH = 1.0
_FLAT = 1e-4
_ASTRAY = 3.0  # in log likelihood


@dataclass(frozen=True)
class LocalFit:
    theta: Array
    sums: Sums
    drift: Array  # the step that kept recurring after the likelihood had flattened, or zeros


def allowance(loss: float) -> float:
    """How much a loss may seem to rise by rounding alone."""
    return 1e-11 * abs(loss)


class LocalModel:
    """Everything here is a function of its arguments alone, so a restart changes no answer."""

    def __init__(
        self,
        likelihood: Likelihood,
        site_specific: Index,
        start: Array,
        retreat: Array,
        dispersion: float,
        mean_weight: float,
    ) -> None:
        """`retreat` is a direction that leads back within the link's bounds, or zeros."""
        self.likelihood = likelihood
        self.site_specific = site_specific
        self.shared = np.setdiff1d(np.arange(len(start)), site_specific)
        self._start, self._retreat, self._dispersion = start, retreat, dispersion * mean_weight
        self._astray = _ASTRAY * mean_weight
        # The most curvature that rows on their way to infinity keep, once a fit has converged.
        self.residue = 1e3 * _CONVERGED * self._dispersion
        self._profiles: dict[bytes, LocalFit] = {}

    @cached_property
    def rough(self) -> LocalFit:
        """Stops early, so that a site with no finite maximum still has curvature to offer."""
        theta = self._within_bounds(self._start, self._retreat)
        return self._maximise(theta, np.arange(len(theta)), _ROUGH, iterations=8)

    @cached_property
    def alone(self) -> LocalFit:
        """This site's own maximum, or the limit that its likelihood approaches."""
        return self._maximise(self.rough.theta, np.arange(len(self._start)), _CONVERGED)

    def back_substitute(self, fit: LocalFit, shared: Array) -> Array:
        """All coefficients, the site's own maximising the quadratic approximation at `fit`."""
        hessian, theta = fit.sums.hessian, fit.theta.copy()
        pull = hessian[np.ix_(self.site_specific, self.shared)] @ (theta[self.shared] - shared)
        inverse = pseudo_inverse(hessian[np.ix_(self.site_specific, self.site_specific)])
        theta[self.site_specific] += inverse @ (pull + fit.sums.score[self.site_specific])
        theta[self.shared] = shared
        return theta

    def one_shot(self, shared: Array) -> Array:
        """All coefficients, the site's own as the paper's Hessian weighting gives them.

        Far out towards infinity the quadratic approximation can put a row on the wrong side, with
        an astronomical weight or mean. The site's own terms are then fitted afresh.
        """
        theta = self.back_substitute(self.alone, shared)
        if self.alone.drift.any():
            best = self.profile(shared)
            if not self.likelihood.loss(theta) <= best.sums.loss + self._astray:
                return best.theta
        return theta

    def profile(self, shared: Array) -> LocalFit:
        """The maximum over this site's own coefficients, given the shared ones."""
        key = shared.tobytes()
        if key not in self._profiles:
            theta = self._profile_start(shared) if len(self.site_specific) else shared
            self._profiles[key] = self._maximise(theta, self.site_specific, _CONVERGED)
        return self._profiles[key]

    def profile_loss(self, shared: Array) -> float:
        if len(self.site_specific) or shared.tobytes() in self._profiles:
            return self.profile(shared).sums.loss
        return self.likelihood.loss(shared)

    def _profile_start(self, shared: Array) -> Array:
        fit, retreat = self.rough, self._retreat.copy()
        theta = self.back_substitute(fit, shared)
        retreat[self.shared] = 0
        if retreat.any() or not self._retreat.any():
            return self._within_bounds(theta, retreat)
        # The link has bounds and the intercept is not this site's to move, so go in stages.
        for _ in range(10):
            share = next((s for s in 0.5 ** np.arange(12) if self._allows(fit, theta, s)), None)
            if share is None or share == 1:
                break
            fit = self._maximise(
                fit.theta + share * (theta - fit.theta), self.site_specific, _FLAT, 20
            )
            theta = self.back_substitute(fit, shared)
        return theta

    def _allows(self, fit: LocalFit, theta: Array, share: float) -> bool:
        return bool(np.isfinite(self.likelihood.loss(fit.theta + share * (theta - fit.theta))))

    def _within_bounds(self, theta: Array, retreat: Array) -> Array:
        if retreat.any():
            for distance in (0.0, *2.0 ** np.arange(-2, 24)):
                if np.isfinite(self.likelihood.loss(theta + distance * retreat)):
                    return np.asarray(theta + distance * retreat)
        return theta

    @np.errstate(all="ignore")  # a step may overflow, and is then shortened
    def _maximise(
        self, theta: Array, free: Index, tolerance: float, iterations: int = 100
    ) -> LocalFit:
        sums = self.likelihood.sums(theta)
        drift, previous = np.zeros(len(theta)), np.inf
        for _ in range(iterations if len(free) and sums.finite else 0):
            step = np.zeros(len(theta))
            step[free] = pseudo_inverse(sums.hessian[np.ix_(free, free)]) @ sums.score[free]
            decrement = float(step @ sums.score) / self._dispersion
            if decrement <= tolerance:
                break
            # Newton's method slows to a linear rate only on its way to infinity.
            if previous / 10 < decrement < _FLAT:
                drift = step
            previous = decrement
            for _ in range(60):
                trial = self.likelihood.sums(theta + step)
                if trial.finite and trial.loss <= sums.loss + allowance(sums.loss):
                    break
                step = step / 2
            else:
                break
            theta, sums = theta + step, trial
        return LocalFit(theta, sums, drift)

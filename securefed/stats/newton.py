"""One model's iterations, steered by opened estimates and status bits alone."""

import numpy as np

from securefed.algebra import Array, Bits
from securefed.stats.failures import no_convergence, separation
from securefed.stats.families import FAMILIES
from securefed.stats.fitting import HessianWeighting, NewtonStep
from securefed.stats.rounds import Opened
from securefed.stats.site import Coefficients
from securefed.stats.spec import INTERCEPT, ModelName, Spec

MAX_NEWTON_ROUNDS = 45


def needs_newton(spec: Spec, model: ModelName) -> bool:
    """For least squares, Hessian weighting already is the pooled fit."""
    return spec.fit == "exact" and (model == "propensity" or spec.family != "gaussian")


class Fitting:
    """`step` is what to run next, or None once `estimate` is final."""

    def __init__(self, spec: Spec, model: ModelName, settled: Coefficients) -> None:
        self._spec, self.model, self._settled = spec, model, settled
        self._terms = spec.shared(model)
        self._taken: list[Array] = []  # the Newton steps since the last that had to be shortened
        self._has_stepped = False
        self._rounds = 0
        self.estimate: Array = np.zeros(len(self._terms))
        self.step: HessianWeighting | NewtonStep | None = None
        if self._terms:
            self.step = HessianWeighting(spec, model, settled)

    def resume(self) -> None:
        """Go on with Newton's method from the final estimate."""
        self._try(self.estimate, self.estimate)

    def _try(self, base: Array, trial: Array) -> None:
        self._rounds += 1
        if self._rounds > MAX_NEWTON_ROUNDS:
            self._refuse_separation()
            raise no_convergence(self._spec, self.model)
        self.step = NewtonStep(self._spec, self.model, self._settled, base, trial)

    def _null_model(self) -> Array:
        family = FAMILIES.get((self._spec.family, self._spec.link))
        intercept = family.safe_intercept if family and self.model == "outcome" else 0.0
        return np.array([intercept * (name == INTERCEPT) for name in self._terms])

    def _diverging(self) -> Bits:
        """Terms whose last three steps were alike. Converging steps shrink much faster."""
        if len(self._taken) < 3:
            return np.zeros(len(self._terms), dtype=bool)
        steps = np.array(self._taken[-3:])
        alike = (np.abs(steps - steps[-1]) <= 0.4 * np.abs(steps[-1])).all(axis=0)
        return np.asarray(alike & (np.abs(steps[-1]) > np.abs(self.estimate) / 500))

    def _refuse_separation(self) -> None:
        if (flags := self._diverging()).any():
            raise separation(self.model, self._terms, flags)

    def read(self, opened: Opened) -> None:
        step, self.step = self.step, None
        if isinstance(step, HessianWeighting):
            self.estimate = step.read(opened)
            if needs_newton(self._spec, self.model):
                self._try(self._null_model(), self.estimate)
        elif step is not None and opened[f"{step.name}/worse"]:
            # The one-shot estimate need not lie downhill of the null model; a Newton step does.
            shrink = 0.25 if self._has_stepped else 0.0
            self._taken = []
            self._try(step.base, step.base + shrink * (step.trial - step.base))
        elif step is not None:
            if not opened[f"{step.name}/solvable/invertible"]:
                self._refuse_separation()
            step.require_solved(opened)
            self._has_stepped = True
            self._taken.append(opened[f"{step.name}/step"])
            self.estimate = step.trial + self._taken[-1]
            # One step solves least squares, whose decrement is in the outcome's units.
            if opened[f"{step.name}/moving"] and needs_newton(self._spec, self.model):
                self._try(step.trial, self.estimate)
            else:
                self._refuse_separation()

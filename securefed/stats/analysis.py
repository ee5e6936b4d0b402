"""The order of an estimator's rounds.

Each next round follows from the plan and the values opened so far, so every party works it out
for itself, and nobody can ask a site for anything else.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from securefed.algebra import PlainAlgebra
from securefed.errors import ModelError
from securefed.stats.diagnostics import Describe
from securefed.stats.estimates import Estimates
from securefed.stats.failures import no_convergence
from securefed.stats.fitting import HessianWeighting, NewtonStep
from securefed.stats.headcount import Headcount
from securefed.stats.newton import MAX_NEWTON_ROUNDS, Fitting, needs_newton
from securefed.stats.precision import InverseVariance
from securefed.stats.readout import largest_gap, read_inverse_variance, read_sandwich
from securefed.stats.rounds import Opened, Round, Step
from securefed.stats.site import Coefficients, Site
from securefed.stats.spec import MODELS, ModelName, Spec
from securefed.stats.stability import StabilityStep
from securefed.stats.variance import Sandwich

T = TypeVar("T")
_Rounds: TypeAlias = Generator[Round, Opened, T]
MAX_ROUNDS = 2 * (MAX_NEWTON_ROUNDS + 1) + 3
# The variance round checks an exact fit in SEs. After further steps, only rounding is left.
_CLOSE, _CLOSE_ENOUGH = 3e-7, 1e-4


def _phases(spec: Spec) -> list[list[ModelName]]:
    """The models to fit, grouped by the rounds that they share."""
    models = [model for model in MODELS if spec.shared(model)]
    if spec.estimator == "ipw-mle":
        return [[model] for model in models]
    return [models] if models else []


def _title(models: Sequence[ModelName]) -> str:
    return " and ".join(models) + (" models" if len(models) > 1 else " model")


def _first_steps(spec: Spec) -> list[Step]:
    tested = [model for model in MODELS if any(term.tested for term in spec.terms(model))]
    return [Headcount(spec), *(StabilityStep(spec, model) for model in tested)]


def _last_step(spec: Spec, at: Coefficients) -> InverseVariance | Sandwich:
    if spec.fit == "ivw" and spec.effect_is_coefficient:
        return InverseVariance(spec)
    return Sandwich(spec, at)


@dataclass(frozen=True)
class Stage:
    """A kind of round, as known before the study starts."""

    round: Round
    repeats: bool = False  # until the model has converged


def outline(spec: Spec) -> Iterator[Stage]:
    """Every kind of round that the study can have, in order."""
    riders, unknown, none = _first_steps(spec), Coefficients(), np.empty(0)
    for models in _phases(spec):
        start = [HessianWeighting(spec, model, unknown) for model in models]
        yield Stage(Round(_title(models), (*riders, *start)))
        riders = []
        if spec.fit == "exact":
            newton = tuple(NewtonStep(spec, model, unknown, none, none) for model in models)
            needed = any(needs_newton(spec, model) for model in models)
            title = f"{_title(models)}, refined" + ("" if needed else " if rounding requires")
            yield Stage(Round(title, newton), repeats=True)
    describe = [Describe(spec, unknown, 2, 1)] if spec.diagnostics else []
    yield Stage(Round("effect and variance", (*(riders or describe), _last_step(spec, unknown))))
    if riders and describe:
        yield Stage(Round("diagnostics", (*describe,)))


class Analysis:
    """One study's rounds: `round` until it is None, and then `estimates` or `failure`."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.number = 1
        self.estimates: Estimates | None = None
        self.failure: ModelError | None = None
        self.coefficients = Coefficients()
        self._first: Opened = {}
        self._n = 0
        self._rounds = self._run()
        self.round: Round | None = next(self._rounds)

    def advance(self, opened: Opened) -> None:
        """Take what the present round opened."""
        self.round = None
        try:
            self.round = self._rounds.send(opened)
            self.number += 1
        except StopIteration as finished:
            self.estimates = replace(finished.value, rounds=self.number)
        except ModelError as failure:
            self.failure = failure

    def _ask(self, title: str, steps: Sequence[Step]) -> _Rounds[Opened]:
        if self._first:
            return (yield Round(title, tuple(steps)))
        self._first = yield Round(title, (*_first_steps(self.spec), *steps))
        self._n = Headcount(self.spec).read(self._first)
        return self._first

    def _fit(self, fittings: Sequence[Fitting]) -> _Rounds[None]:
        while active := [fitting for fitting in fittings if fitting.step]:
            steps = [fitting.step for fitting in active if fitting.step]
            opened = yield from self._ask(_title([fitting.model for fitting in active]), steps)
            for fitting in active:
                fitting.read(opened)
        settled: dict[str, Any] = {fitting.model: fitting.estimate for fitting in fittings}
        self.coefficients = replace(self.coefficients, **settled)

    def _describe(self) -> Describe:
        treated = round(float(self._first["headcount/treated"]))
        return Describe(self.spec, self.coefficients, self._n, treated)

    def _conclude(self, riders: Sequence[Step]) -> _Rounds[tuple[Estimates, Opened]]:
        step = _last_step(self.spec, self.coefficients)
        opened = yield from self._ask("effect and variance", [*riders, step])
        if isinstance(step, InverseVariance):
            return read_inverse_variance(step, opened, self._n), opened
        return read_sandwich(step, opened, self._n), opened

    def _run(self) -> _Rounds[Estimates]:
        spec = self.spec
        fittings: list[Fitting] = []
        for models in _phases(spec):
            fittings = [Fitting(spec, model, self.coefficients) for model in models]
            yield from self._fit(fittings)
        # Equipoise needs the treated share, so the diagnostics cannot be in the first round.
        riders = [self._describe()] if spec.diagnostics and self._first else []
        estimates, opened = yield from self._conclude(riders)
        if spec.fit == "exact" and fittings and largest_gap(opened) > _CLOSE:
            fittings[-1].resume()
            yield from self._fit(fittings[-1:])
            estimates, again = yield from self._conclude([])
            if largest_gap(again) > _CLOSE_ENOUGH:
                raise no_convergence(spec, fittings[-1].model)
        if spec.diagnostics:
            if not riders:
                opened = yield from self._ask("diagnostics", [self._describe()])
            estimates = replace(estimates, diagnostics=self._describe().read(opened))
        tests = [step for step in _first_steps(spec) if isinstance(step, StabilityStep)]
        return replace(estimates, stability=tuple(t for s in tests for t in s.read(self._first)))

    def outcome(self) -> Estimates:
        """The estimates of a finished analysis."""
        if self.estimates is None:
            raise self.failure or RuntimeError("The analysis has rounds left.")
        return self.estimates


def analyse_in_the_clear(spec: Spec, sites: Sequence[Site]) -> Analysis:
    """Every round with no encryption, for rows that one party already holds."""
    analysis, algebra = Analysis(spec), PlainAlgebra()
    while current := analysis.round:
        totals: Any = sum(current.contribute(site)[0] for site in sites)
        analysis.advance(current.combine(totals, algebra))
    return analysis

"""The Cox partial likelihood of one site, which is one stratum.

After one sort, every risk-set sum is a cumulative sum. With weights, Efron's method gives tied
events their mean weight, as R's survival package does.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from securefed.algebra import Array
from securefed.stats.engine.matrices import semidefinite
from securefed.stats.engine.units import Spread
from securefed.stats.models.likelihood import RowScores, Sums
from securefed.stats.models.local_fit import LocalModel
from securefed.stats.models.model import Model
from securefed.stats.models.moments import Moments
from securefed.stats.options import FAMILIES, Family, Requirement, gives_average_effect
from securefed.stats.rows import Block, Rows
from securefed.stats.spec import Coefficients


class _Risk(NamedTuple):
    loss: float
    relative: Array  # each row's exp(η)
    denominator: Array  # each event's weighted risk set


class CoxLikelihood:
    def __init__(self, block: Block, model: str, weights: Array | float, ties: str) -> None:
        rows = block.models[model]
        assert rows.event is not None
        self._order = np.argsort(rows.response, kind="stable")
        time = rows.response[self._order]
        self._cluster = None if block.cluster is None else block.cluster[self._order]
        # Centring changes nothing but rounding; the first step makes a constant exactly zero.
        x = rows.design[self._order] - rows.design[0]
        self._x = x - x.mean(axis=0)
        self._offset = 0.0 if rows.offset is None else rows.offset[self._order]
        self._weights = np.broadcast_to(weights, time.shape)[self._order]
        # A trimmed row's event must not count among the ties.
        self._events = np.flatnonzero((rows.event[self._order] != 0) & (self._weights != 0))
        event_times, self._tie_start, self._tie, self._tie_size = np.unique(
            time[self._events], return_index=True, return_inverse=True, return_counts=True
        )
        self._first_at_risk = np.searchsorted(time, event_times)[self._tie]
        self._events_so_far = np.searchsorted(time[self._events], time, side="right")
        place_in_tie = np.arange(len(self._events)) - self._tie_start[self._tie]
        self._removed = place_in_tie / self._tie_size[self._tie] * (ties == "efron")
        self._event_weight = self._over_tie(self._weights[self._events]) / self._tie_size[self._tie]

    @property
    def perfect_loss(self) -> float:
        """Each event is then alone in its risk set, whose sum is that event's weight."""
        weights = self._weights[self._events]
        return float(weights @ np.log(weights))

    def _over_tie(self, per_event: Array) -> Array:
        """For each event, the sum over the events at its time."""
        if not len(per_event):
            return per_event
        return np.asarray(np.add.reduceat(per_event, self._tie_start, axis=0)[self._tie])

    def _over_risk_set(self, per_row: Array) -> Array:
        """For each event, the column sums over the rows at risk."""
        later = np.cumsum(per_row[::-1], axis=0)[::-1][self._first_at_risk]
        return np.asarray(later - self._removed[:, None] * self._over_tie(per_row[self._events]))

    def _over_exposure(self, per_event: Array) -> Array:
        """For each row, the column sums over the events for which it was at risk."""
        running = np.vstack([np.zeros(per_event.shape[1]), np.cumsum(per_event, axis=0)])
        totals: Array = running[self._events_so_far]
        totals[self._events] -= self._over_tie(self._removed[:, None] * per_event)
        return totals

    def _risk(self, theta: Array) -> _Risk:
        eta = self._x @ theta + self._offset
        eta -= eta.max()
        relative = np.exp(eta)
        denominator = self._over_risk_set((self._weights * relative)[:, None])[:, 0]
        fit = self._weights[self._events] @ eta[self._events]
        loss = float(self._event_weight @ np.log(denominator) - fit)
        return _Risk(loss if np.isfinite(loss) else np.inf, relative, denominator)

    def loss(self, theta: Array) -> float:
        with np.errstate(all="ignore"):
            return self._risk(theta).loss

    def _evaluate(self, theta: Array) -> tuple[Sums, _Risk, Array]:
        risk = self._risk(theta)
        weighted = self._weights * risk.relative
        means = self._over_risk_set(self._x * weighted[:, None]) / risk.denominator[:, None]
        hazard = self._event_weight / risk.denominator
        expected = weighted * self._over_exposure(hazard[:, None])[:, 0]
        score = self._weights[self._events] @ self._x[self._events] - self._event_weight @ means
        squares = (self._x * expected[:, None]).T @ self._x
        hessian = squares - (means * self._event_weight[:, None]).T @ means
        if np.isfinite(hessian).all():
            hessian = semidefinite(hessian, np.diag(squares))
        spread = Spread.of(expected, self._cluster).finished()
        return Sums(risk.loss, score, hessian, spread), risk, means

    def sums(self, theta: Array) -> Sums:
        with np.errstate(all="ignore"):
            return self._evaluate(theta)[0]

    def row_scores(self, theta: Array) -> RowScores:
        """The score residuals, in the block's order: the score's derivative in each weight."""
        sums, risk, means = self._evaluate(theta)
        hazard = (self._event_weight / risk.denominator)[:, None]
        expected = self._x * self._over_exposure(hazard) - self._over_exposure(hazard * means)
        residuals = -risk.relative[:, None] * expected
        tie_means = self._over_tie(means) / self._tie_size[self._tie][:, None]
        residuals[self._events] += self._x[self._events] - tie_means
        scores = np.empty_like(residuals)
        scores[self._order] = residuals
        return RowScores(sums, scores)


class Cox(Model):
    needs_all_rows: ClassVar[bool] = True

    def row_scores(self, block: Block, theta: Array, weights: Array | float) -> RowScores:
        return CoxLikelihood(block, self.name, weights, self.spec.ties).row_scores(theta)

    def on(self, rows: Rows, at: Coefficients, moments: Moments) -> LocalModel:
        whole, zeros = rows.whole(), np.zeros(len(self.labels))
        likelihood = CoxLikelihood(whole, self.name, self.weights(at, whole), self.spec.ties)
        site_specific = self.spec.site_specific(self.name)
        return LocalModel(likelihood, site_specific, zeros, zeros, 1.0, moments.mean_weight)


FAMILIES.register(
    Family(
        name="cox",
        approval=lambda choices: f"Cox, stratified by site, {choices.ties.title()} ties",
        methods=lambda choices: (
            "a Cox proportional hazards model stratified by site, "
            f"with {choices.ties.title()}'s method for ties"
        ),
        requires=(
            Requirement(
                lambda choices: not gives_average_effect(choices),
                "A Cox model needs the estimator mle or ipw-mle.",
            ),
        ),
        links=("log",),
        model=Cox,
        ratios={"log": "hazard ratio"},
        has_events=True,
        is_survival=True,
    )
)

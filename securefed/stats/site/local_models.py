"""One site's rows, and the models that it fits to them."""

import operator
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from securefed.algebra import Array, Bits
from securefed.errors import DataError
from securefed.stats.cell_counts import Subset
from securefed.stats.engine.equations import Equation
from securefed.stats.engine.stack import Stack, stack
from securefed.stats.engine.units import count_clusters
from securefed.stats.estimands.weights import kept_rows, row_weights
from securefed.stats.estimators.blocks import fitted_models, outcome_model
from securefed.stats.models.learners import cross_fit
from securefed.stats.models.local_fit import LocalFit, LocalModel
from securefed.stats.models.moments import moments_of
from securefed.stats.options import uses_propensities
from securefed.stats.rows import Block, MemoryRows, Rows
from securefed.stats.spec import Coefficients, Spec

# Sums of squares outside these bounds lose digits in the fixed-point encoding, or overflow it.
_SMALLEST_SQUARES, _LARGEST_SQUARES = 2.0**-70, 2.0**120


def _largest_values(model: str, block: Block) -> Array:
    return np.asarray(np.abs(block.models[model].design).max(axis=0))


def _kept_by_arm(spec: Spec, at: Coefficients, block: Block) -> Array:
    return block.arms @ kept_rows(spec, at, block)


class Site:
    def __init__(
        self,
        spec: Spec,
        rows: Rows,
        label: str = "the data",
        learners: Mapping[str, Any] | None = None,
        folds: int = 5,
    ) -> None:
        self.spec, self.rows, self.label = spec, rows, label
        if learners:
            self.rows = MemoryRows(cross_fit(spec, rows.whole(), learners, folds, label))
            self.spec = spec.with_terms(**dict.fromkeys(learners, ()))
        self.models = fitted_models(self.spec)
        self.moments = moments_of(self.rows)
        outcome, self.treated = self.moments["outcome"], self.moments["propensity"].events
        self.n, self.events, self.mean_weight = outcome.n, outcome.events, outcome.mean_weight
        self._local: dict[tuple[str, tuple[bytes, ...]], LocalModel] = {}
        self._check_magnitudes()

    @cached_property
    def units(self) -> int:
        """The independent observations: clusters, or else rows."""
        return count_clusters(self.rows) if self.spec.cluster else self.n

    def _check_magnitudes(self) -> None:
        spec, outcome = self.spec, self.moments["outcome"]
        squares = {
            name: list(zip(model.labels, self.moments[name].squares.tolist(), strict=True))
            for name, model in self.models.items()
        }
        sizes = [pair for pairs in squares.values() for pair in pairs]
        if outcome_model(spec).score_has_response_units:
            sizes.append((spec.response, self.n * outcome.variance))
            sizes += [
                (f"{term}' times '{spec.response}", size * outcome.variance)
                for term, size in squares.get("outcome", ())
            ]
        if spec.weights:
            factor = max(self.mean_weight * self.mean_weight, 2.0**-200)
            weighted = [(f"{name}' times '{spec.weights}", size * factor) for name, size in sizes]
            sizes += [(spec.weights, self.n * factor), *weighted]
        for name, size in sizes:
            if size >= _LARGEST_SQUARES or 0 < size < _SMALLEST_SQUARES:
                raise DataError(
                    f"{self.label}: the values of '{name}' are too "
                    f"{'large' if size > 1 else 'small'} for the encoding's range. Use other "
                    "units at every site"
                    + (
                        "."
                        if name == spec.weights
                        else ", or rescale in the formula, as in I(x / 1e6)."
                    )
                )

    def model(self, name: str, at: Coefficients) -> LocalModel:
        """`at` holds all of this site's coefficients for the models that weight this one."""
        model = self.models[name]
        key = (name, tuple(at[earlier].tobytes() for earlier in model.depends_on))
        if key not in self._local:
            self._local[key] = model.on(self.rows, Coefficients(at), self.moments[name])
        return self._local[key]

    def fit(self, name: str, at: Coefficients, shared: Array) -> LocalFit:
        """The local fit from which this site's own coefficients come."""
        model = self.model(name, at)
        return model.profile(shared) if self.spec.is_exact else model.alone

    def _complete(self, name: str, at: Coefficients, shared: Array) -> Array:
        if not len(self.spec.site_specific(name)):
            return shared
        if not (self.spec.is_exact or self.spec.fitted_locally):
            return self.model(name, at).one_shot(shared)
        fit = self.fit(name, at, shared)
        if self.spec.is_exact and self.models[name].can_reach_bound:
            self._require_inside_edge(name, fit)
        return fit.theta

    def _require_inside_edge(self, name: str, fit: LocalFit) -> None:
        """On the edge the site's own scores are not zero, and would bias the shared terms."""
        weight = self.mean_weight
        noise = 1e-4 * np.sqrt(weight * np.diag(fit.sums.hessian))
        noise += 1e-9 * weight * self._extent(name)
        if (np.abs(fit.sums.score) > noise)[self.spec.site_specific(name)].any():
            raise DataError(
                f"{self.label}: under the log link, the site-specific terms fit a risk of 1 here, "
                "so the model has no proper maximum. Use the logit link, or fewer such terms."
            )

    def complete(self, shared: Coefficients, only: Collection[str] | None = None) -> Coefficients:
        """The federated coefficients with this site's own, for all models or `only` some."""
        at = Coefficients()
        for name in self.models:
            if only is None or name in only:
                at[name] = self._complete(name, at, shared[name])
        return at

    @cached_property
    def alone(self) -> Coefficients:
        """Every model, fitted to this site's rows alone."""
        at = Coefficients()
        for name in self.models:
            at[name] = self.model(name, at).alone.theta
        return at

    def stack(self, at: Coefficients, further: Sequence[Equation] = ()) -> Stack:
        """The models' equations, and any `further` ones, at all of the site's coefficients."""
        weights = partial(row_weights, self.spec, at) if uses_propensities(self.spec) else None
        sums = stack([*self.models.values(), *further], self.rows, at, weights)
        self.require_finite(sums.finite)
        return sums

    def arm_sizes(self, at: Coefficients) -> Array:
        """The rows in each of `ARMS` that are not trimmed at these coefficients."""
        if not self.spec.trim:
            return np.array([self.treated, self.n - self.treated], dtype=float)
        return np.asarray(self.rows.reduce(partial(_kept_by_arm, self.spec, at), operator.add))

    def left_by_trimming(self, at: Coefficients) -> tuple[Subset, ...]:
        return (Subset("trim", partial(kept_rows, self.spec, at)),) if self.spec.trim else ()

    def unbounded(self, name: str, fit: LocalFit) -> Bits:
        """Which terms have no finite value in `fit`."""
        if not fit.drift.any():
            return np.zeros(len(fit.drift), dtype=bool)
        return np.asarray(np.abs(fit.drift) * self._extent(name) > 0.01)

    def vanishing(self, name: str, model: LocalModel, fit: LocalFit) -> Array:
        """For each term, the most curvature that perfectly predicted rows can leave in `fit`.

        Such rows say nothing in the limit. If no other row speaks of a term, scaling would turn
        what is left of them into an estimate with a plausible standard error.
        """
        if not (fit.drift.any() and self.models[name].can_separate):
            return np.zeros(len(fit.drift))
        return np.asarray(model.residue * self._extent(name) ** 2)

    def _extent(self, name: str) -> Array:
        return self.rows.reduce(partial(_largest_values, name), lambda a, b: np.maximum(a, b))

    def require_finite(self, sums_are_finite: bool) -> None:
        if not sums_are_finite:
            raise DataError(
                f"{self.label}: the model for '{self.spec.response}' cannot be evaluated here: a "
                "propensity is 0 or 1, or a fitted mean is outside the range of its link. Set "
                '`clip`, keep the intercept, or use the family\'s default link and fit = "exact".'
            )

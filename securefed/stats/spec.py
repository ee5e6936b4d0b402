"""What the statistics need to know of a plan. All of it is public."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from securefed.algebra import Array
from securefed.stats.choices import Choices
from securefed.stats.options import ESTIMATORS, FITS, Pooling, pooling

Index: TypeAlias = NDArray[np.intp]
INTERCEPT = "Intercept"
LOCK_VERSION = 2  # of new studies


class Coefficients(dict[str, Array]):
    """By model: in a round, the shared terms' values; inside a site, those of all its terms."""

    def __missing__(self, model: str) -> Array:
        return np.empty(0)


@dataclass(frozen=True)
class Term:
    """One column of a design matrix."""

    name: str  # as formulaic names it: "sex[T.M]"
    group: str  # the term of the formula that it came from: "sex"
    site_specific: bool = False
    tested: bool = False  # named by `stability`
    involves_treatment: bool = False


@dataclass(frozen=True)
class Covariate:
    """One line of the baseline table: a numeric column, or one level of a factor."""

    column: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}[{self.level}]"


@dataclass(frozen=True)
class Spec(Choices):
    treatment: str  # also the name of the treatment's own column among the outcome terms
    response: str  # the left-hand side of the outcome formula
    # By model. One that is not fitted has no terms, and a Cox model has no intercept.
    designs: Mapping[str, tuple[Term, ...]]
    covariates: tuple[Covariate, ...] = ()  # empty without diagnostics
    version: int = LOCK_VERSION  # of the lock, which fixes the rounds

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`, also where tuples have become lists."""
        plain: dict[str, Any] = {
            key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()
        }
        nested: dict[str, Any] = {
            "designs": {m: tuple(Term(**t) for t in ts) for m, ts in fields["designs"].items()},
            "covariates": tuple(Covariate(**line) for line in fields["covariates"]),
        }
        return cls(**plain | nested)

    def terms(self, model: str) -> tuple[Term, ...]:
        return self.designs.get(model, ())

    def with_terms(self, **designs: tuple[Term, ...]) -> Self:
        return replace(self, designs={**self.designs, **designs})

    @property
    def fitted_locally(self) -> bool:
        return FITS[self.fit].is_local

    @property
    def is_exact(self) -> bool:
        return FITS[self.fit].is_exact

    @property
    def is_meta_analysis(self) -> bool:
        """Whether the sites fit alone, and count by the precision of what they find."""
        return self.fitted_locally and FITS[self.fit].pooling(self, True) == "precision"

    @property
    def effect_is_coefficient(self) -> bool:
        return ESTIMATORS[self.estimator].effect_is_coefficient

    @property
    def pooling(self) -> Pooling:
        return pooling(self, any(len(self.site_specific(model)) for model in self.designs))

    def site_specific(self, model: str) -> Index:
        """The terms that each site fits for itself."""
        alone = self.fitted_locally
        return np.flatnonzero([term.site_specific or alone for term in self.terms(model)])

    def shared(self, model: str) -> tuple[str, ...]:
        """The names of the terms that the sites fit together."""
        terms = () if self.fitted_locally else self.terms(model)
        return tuple(term.name for term in terms if not term.site_specific)

    def involving_treatment(self, model: str) -> Index:
        return np.flatnonzero([term.involves_treatment for term in self.terms(model)])

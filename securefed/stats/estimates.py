"""What an analysis ends with."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Estimate:
    """`se` is None where its variance was not released."""

    name: str
    estimate: float
    se: float | None = None


@dataclass(frozen=True)
class Arms:
    """The risk of a binary outcome with and without treatment, in the estimand's population."""

    treated: Estimate
    untreated: Estimate
    covariance: float


@dataclass(frozen=True)
class Stability:
    """A chi-squared test that every site has the same coefficients for some terms."""

    model: str
    term: str | None  # None for all tested terms of the model together
    statistic: float | None  # None where fewer than two sites can estimate them
    df: int


@dataclass(frozen=True)
class Balance:
    """One covariate; pairs are (treated, untreated). None is withheld, or not defined."""

    name: str
    is_level: bool  # the means are then proportions
    n: tuple[int, int] | None
    mean: tuple[float, float] | None
    sd: tuple[float, float] | None
    weighted_mean: tuple[float, float] | None
    # Differences of means, both over sqrt((sd₁² + sd₀²) / 2) before propensity weighting.
    smd_before: float | None
    smd_after: float | None


@dataclass(frozen=True)
class Diagnostics:
    """Pairs are (treated, untreated). Without propensities only `n` and `balance` are given.

    With `trim`, all but `trimmed` describes the rows that are left.
    """

    n: tuple[int, int]
    balance: tuple[Balance, ...]
    effective_n: tuple[float, float] | None = None
    # Patients in ten equal bins of the propensity; None where a count is withheld.
    overlap: tuple[tuple[int | None, ...], tuple[int | None, ...]] | None = None
    equipoise: float | None = None  # the share with a preference score from 0.3 to 0.7
    # Rows, where the plan has such bounds and the count is not withheld.
    clipped: int | None = None
    trimmed: int | None = None


@dataclass(frozen=True)
class Estimates:
    """What every party learns."""

    n: int
    rounds: int
    effect: Estimate
    coefficients: tuple[Estimate, ...] = ()  # the outcome model's shared terms
    covariance: tuple[tuple[float, ...], ...] | None = None  # of `coefficients`, if released
    propensity: tuple[Estimate, ...] = ()  # the propensity model's shared terms, without SEs
    average_effect: Estimate | None = None  # on the scale of the outcome
    arms: Arms | None = None
    gap: float | None = None  # one-shot: about how many SEs the effect is from the pooled fit
    stability: tuple[Stability, ...] = ()
    diagnostics: Diagnostics | None = None
    warnings: tuple[str, ...] = ()  # sentences, from a version 1 lock or from a simulation
    findings: tuple[str, ...] = ()  # the codes of warnings, which `report.warnings` puts into words
    clusters: int | None = None
    dropped_levels: tuple[str, ...] = ()  # which nobody has
    sites_with_rows: int | None = None  # if not all have


@dataclass(frozen=True)
class SiteFindings:
    """What one site learns beside `Estimates`. It stays at that site."""

    n: int
    dropped: int  # rows with a missing value
    effect: Estimate | None = None  # from this site's rows alone
    # The site-specific terms, by model. Terms with no finite estimate here are left out.
    coefficients: dict[str, tuple[Estimate, ...]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

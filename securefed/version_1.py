"""What version 1 of the lock and the result fixed for good. Nothing here may change.

The first release compares these parts key for key, so a party that has not upgraded needs them as
they were. The rounds of a version 1 lock are pinned by tests/formats/1-rounds.
"""

SOFTWARE = "0.1.0"  # the release whose approvals name none

PLAN_KEYS = frozenset(
    [
        "version",
        "name",
        "treatment",
        "outcome",
        "propensity",
        "known_propensity",
        "family",
        "link",
        "offset",
        "event",
        "ties",
        "estimator",
        "estimand",
        "att_weighting",
        "fit",
        "variance",
        "clip",
        "site_specific",
        "stability",
        "outcome_learner",
        "propensity_learner",
        "folds",
        "diagnostics",
        "protocol",
        "release",
        "key_bits",
        "levels",
        "ranges",
        "sites",
    ]
)
OPTIONS = {
    "family": ("binomial", "gaussian", "poisson", "gamma", "cox"),
    "estimator": ("ipw-mle", "mle", "aipw", "ipw", "outcome-regression"),
    "estimand": ("ate", "att"),
    "fit": ("exact", "one-shot", "local", "ivw"),
    "variance": ("stacked", "fixed-weights", "paper"),
    "protocol": ("sealed", "paillier", "envelope"),
}
ESTIMATE_FIELDS = frozenset(
    [
        "n",
        "rounds",
        "effect",
        "coefficients",
        "covariance",
        "propensity",
        "average_effect",
        "arms",
        "gap",
        "stability",
        "diagnostics",
        "warnings",
    ]
)
DIAGNOSTIC_FIELDS = frozenset(["n", "balance", "effective_n", "overlap", "equipoise"])
DERIVED_KEYS = frozenset(
    [
        "n",
        "rounds",
        "effect",
        "coefficients",
        "warnings",
        "dropped",
        "ratio",
        "average_effect",
        "risks",
        "e_value",
        "stability",
    ]
)
# Its coordinator signs these sentences in place of the findings' codes.
WARNINGS = {
    "far_from_pooled": "The one-shot effect is about {gap:.2f} standard errors from the pooled "
    'fit. Use fit = "exact".',
    "gap_unknown": 'With variance = "{variance}", the one-shot effect\'s distance from the pooled '
    'fit is unknown. Use variance = "stacked" to see it, or fit = "exact".',
}

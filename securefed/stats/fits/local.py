"""The paper's unrestricted AIPW: each site fits its own models, and their effects are averaged."""

from securefed.stats.options import (
    FITS,
    Fit,
    Requirement,
    gives_average_effect,
)
from securefed.stats.outputs.effect import EffectAndVariance

FITS.register(
    Fit(
        name="local",
        approval="each site fits its own models, and the sites' effects are combined",
        methods="Each site fitted its own models.",
        requires=(
            Requirement(
                gives_average_effect,
                'fit = "local" combines average effects: it needs the estimator '
                "aipw, ipw or outcome-regression.",
            ),
        ),
        conclusion=EffectAndVariance,
        pooling=lambda choices, has_site_specific_terms: "population",
    )
)

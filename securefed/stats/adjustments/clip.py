"""Propensities outside two bounds are moved to them. `estimands.weights` does that."""

from securefed.stats.choices import Choices
from securefed.stats.options import ADJUSTMENTS, Adjustment, Requirement, uses_propensities


def _words(template: str, choices: Choices) -> str:
    """An estimator without propensities accepts the key, and ignores it."""
    return template.format(*choices.clip) if choices.clip and uses_propensities(choices) else ""


ADJUSTMENTS.register(
    Adjustment(
        name="clip",
        approval=lambda choices: _words("Propensities are clipped to between {} and {}.", choices),
        methods=lambda choices: _words(
            "Propensity scores were clipped to the range {} to {}.", choices
        ),
        label="Clipping",
        summary=lambda choices: _words("propensities to [{}, {}]", choices),
        requires=(
            Requirement(
                lambda choices: choices.clip and 0 < choices.clip[0] < choices.clip[1] < 1,
                "clip is two propensities strictly between 0 and 1, such as [0.01, 0.99].",
            ),
        ),
    )
)

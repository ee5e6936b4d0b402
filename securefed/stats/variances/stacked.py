"""The whole sandwich, which allows for every model having been estimated."""

from securefed.stats.engine.sandwich import Meat
from securefed.stats.options import VARIANCES, Variance

METHODS = (
    "are robust (sandwich) estimates from stacked estimating equations, which allow for the "
    "estimation of any regression models."
)

VARIANCES.register(
    Variance(
        name="stacked",
        approval="robust, allowing for every model that is estimated",
        methods=METHODS,
        known=lambda choices: (),
        meat=lambda choices: Meat(),
    )
)

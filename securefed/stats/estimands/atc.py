"""The untreated, or controls: h = 1 − e."""

from securefed.stats.options import ESTIMANDS, Estimand

ESTIMANDS.register(
    Estimand(
        name="atc",
        approval="the untreated",
        methods="the average treatment effect on the untreated",
        tilt=lambda e, complement: (complement, -1.0),
        members=lambda treatment: 1 - treatment,
        size="the number of untreated patients",
    )
)

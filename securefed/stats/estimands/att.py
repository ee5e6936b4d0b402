"""The treated: h = e."""

from securefed.stats.options import ESTIMANDS, Estimand

ESTIMANDS.register(
    Estimand(
        name="att",
        approval="the treated",
        methods="the average treatment effect on the treated",
        tilt=lambda e, complement: (e, 1.0),
        members=lambda treatment: treatment,
        size="the number of treated patients",
    )
)

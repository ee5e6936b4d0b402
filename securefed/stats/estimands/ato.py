"""The overlap population of Li, Morgan and Zaslavsky: h = e(1 − e)."""

from securefed.stats.options import ESTIMANDS, Estimand

ESTIMANDS.register(
    Estimand(
        name="ato",
        approval="patients who could have been in either arm (overlap weights)",
        methods="the average treatment effect in the overlap population (overlap weights)",
        tilt=lambda e, complement: (e * complement, complement - e),
    )
)

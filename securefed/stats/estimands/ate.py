"""All patients: h = 1."""

import numpy as np

from securefed.stats.options import ESTIMANDS, Estimand

ESTIMANDS.register(
    Estimand(
        name="ate",
        approval="all patients",
        methods="the average treatment effect",
        tilt=lambda e, complement: (1.0, 0.0),
        members=np.ones_like,
        size="sample size",
    )
)

"""Ready-made models: functions that return a process, and whose arguments `fit` knows."""

from jaxfpt.models.diffusions import (
    exponential_collapse,
    integrate_and_fire,
    leaky,
    linear_collapse,
    urgency,
    weibull_collapse,
)
from jaxfpt.models.races import lba, lognormal_race, racing_diffusion

__all__ = [
    "exponential_collapse",
    "integrate_and_fire",
    "lba",
    "leaky",
    "linear_collapse",
    "lognormal_race",
    "racing_diffusion",
    "urgency",
    "weibull_collapse",
]

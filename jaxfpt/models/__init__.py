"""Ready-made models: functions that return a process, and whose arguments `fit` knows."""

# Importing these registers their models, so that the command line and `load` find them.
from jaxfpt.models import converters  # noqa: F401
from jaxfpt.models.attention import attentional
from jaxfpt.models.confidence import dynavite, two_stage
from jaxfpt.models.conflict import dmc, shrinking_spotlight
from jaxfpt.models.diffusions import (
    exponential_collapse,
    integrate_and_fire,
    leaky,
    linear_collapse,
    urgency,
    weibull_collapse,
)
from jaxfpt.models.interacting import correlated_race, feedforward_inhibition, lca
from jaxfpt.models.learned import learned_ddm, learned_race
from jaxfpt.models.races import lba, lognormal_race, racing_diffusion
from jaxfpt.models.stopping import stop_signal, stop_signal_diffusion
from jaxfpt.processes.circular.process import Circular  # noqa: F401

__all__ = [
    "attentional",
    "correlated_race",
    "dmc",
    "dynavite",
    "exponential_collapse",
    "feedforward_inhibition",
    "integrate_and_fire",
    "lba",
    "lca",
    "leaky",
    "learned_ddm",
    "learned_race",
    "linear_collapse",
    "lognormal_race",
    "racing_diffusion",
    "shrinking_spotlight",
    "stop_signal",
    "stop_signal_diffusion",
    "two_stage",
    "urgency",
    "weibull_collapse",
]

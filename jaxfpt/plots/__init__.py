"""Pictures, as functions that take and return matplotlib axes; and a report made of them."""

from jaxfpt.plots.coefficients import estimates, likelihood_surface, recovery
from jaxfpt.plots.conflict import conditional_accuracy, delta
from jaxfpt.plots.distributions import angles, residuals, time_distributions
from jaxfpt.plots.exploring.explorer import explore
from jaxfpt.plots.means import cell_means
from jaxfpt.plots.page import report
from jaxfpt.plots.ratings import confidence, time_by_rating
from jaxfpt.plots.states import state_probabilities
from jaxfpt.plots.stopping import failed_stops, inhibition
from jaxfpt.plots.summaries import (
    accuracy,
    gaze_advantage,
    learning_curve,
    mean_time,
    quantile_probability,
)
from jaxfpt.plots.trajectories import paths

__all__ = [
    "accuracy",
    "angles",
    "cell_means",
    "conditional_accuracy",
    "confidence",
    "delta",
    "estimates",
    "explore",
    "failed_stops",
    "gaze_advantage",
    "inhibition",
    "learning_curve",
    "likelihood_surface",
    "mean_time",
    "paths",
    "quantile_probability",
    "recovery",
    "report",
    "residuals",
    "state_probabilities",
    "time_by_rating",
    "time_distributions",
]

"""Pictures, as functions that take and return matplotlib axes."""

from jaxfpt.plots.distributions import time_distributions

__all__ = ["time_distributions"]

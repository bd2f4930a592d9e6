"""Distributions of the non-decision time, for `Delayed`."""

from jaxfpt.delays.distributions import Gamma, Lognormal, TruncatedNormal, Uniform

__all__ = ["Gamma", "Lognormal", "TruncatedNormal", "Uniform"]

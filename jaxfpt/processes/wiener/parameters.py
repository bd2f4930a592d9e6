"""The declarations of the parameters of a `DDM`, which its relatives share."""

import numpy as np

from jaxfpt.extend import NOT_NEGATIVE, Parameter, TimeSummary
from jaxfpt.processes.wiener.law import RANGES


def _noise(times: TimeSummary) -> float:
    return times.fixed.get("sigma", 1.0)


def _separation(times: TimeSummary) -> np.ndarray:
    # The mean time is (a / 2 sigma)^2 tanh(m) / m, and a typical accuracy puts that ratio at 3/4.
    return 2 * _noise(times) * np.sqrt(times.decision_time / 0.75)


def typical_drift(times: TimeSummary) -> np.ndarray:
    # Wald's identity: the mean distance covered is the drift times the mean time.
    return _separation(times) / 2 / times.decision_time


def _drift_spread(times: TimeSummary) -> np.ndarray:
    return _noise(times) ** 2 / _separation(times)


def _distance_range(times: TimeSummary) -> np.ndarray:
    return 0.4 * _separation(times)


def _start_range(times: TimeSummary) -> np.ndarray:
    return 0.2 * _separation(times)


def _delay_range(times: TimeSummary) -> np.ndarray:
    return 0.2 * times.median


def _delay_difference(times: TimeSummary) -> np.ndarray:
    return 0.1 * np.minimum(times.non_decision, times.fastest)


def _collapse_rate(times: TimeSummary) -> np.ndarray:
    """A rate at which the boundaries are still apart at the slowest response."""
    return 0.5 / np.maximum(times.slowest - times.non_decision, times.decision_time)


V = Parameter(RANGES["v"], "drift", typical_drift, in_evidence_units=True, single_peak=True)
A = Parameter(RANGES["a"], None, _separation, in_evidence_units=True, single_peak=True)
W = Parameter(RANGES["w"], "start", 0.5, single_peak=True)
T0 = Parameter(RANGES["t0"], "non_decision", single_peak=True)
SV = Parameter(RANGES["sv"], None, _drift_spread, in_evidence_units=True, single_peak=True)
SW = Parameter(RANGES["sw"], "start_range", 0.2)
SX0 = Parameter(RANGES["sv"], None, _start_range)
ST0 = Parameter(RANGES["st0"], "non_decision_range", _delay_range)
SIGMA = Parameter(RANGES["sigma"], None, _noise, in_evidence_units=True)
D = Parameter(RANGES["d"], "non_decision_difference", _delay_difference)
SA = Parameter(RANGES["sv"], None, _distance_range, in_evidence_units=True)
RATE = Parameter(NOT_NEGATIVE, guess=_collapse_rate, inert=0.0)

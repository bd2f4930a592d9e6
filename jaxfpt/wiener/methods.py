"""The sampling methods of a `DDM`, and their options."""

import math

from jaxfpt._checks import Range
from jaxfpt._methods import GIVEN, STEPS, number, whole, word
from jaxfpt.wiener import euler, rejection

METHODS = {
    "auto": GIVEN,
    "rejection": {
        **GIVEN,
        "proposal": word(rejection.PROPOSALS),
        "drift_threshold": number(Range(0, math.inf, includes_low=True, includes_high=True)),
        "time_threshold": number(Range(*rejection.SWITCH_LIMITS)),
    },
    "exponential": GIVEN,
    "inversion": {**GIVEN, "grid": whole(2, 10**8)},
    "table": GIVEN,
    "random_walk": STEPS,
    "euler": {**STEPS, "correction": word(tuple(euler.OUTWARD))},
}

"""The converters from HSSM's angle, weibull and ornstein models, against ssm-simulators' draws."""

import numpy as np

import jaxfpt as fpt
from benchmarks import harness

DRAWS, DELTA_T = 40_000, 1e-4
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# A probability from these draws has a standard error of at most 0.0025. Euler steps act as if each
# boundary were 0.58 sqrt(DELTA_T) further out, which moves one by up to about 0.005 more.
LIMIT = 0.015

# Each list is in HSSM's order, and goes by position to both sides, so the order is checked too.
CASES = [
    ("angle", fpt.from_hssm_angle, [0.5, 1.5, 0.4, 0.3, 0.9]),
    ("angle", fpt.from_hssm_angle, [-0.8, 0.8, 0.65, 0.2, 0.4]),
    ("weibull", fpt.from_hssm_weibull, [0.5, 1.5, 0.4, 0.3, 3.0, 1.2]),
    ("weibull", fpt.from_hssm_weibull, [-0.8, 1.2, 0.65, 0.2, 0.7, 2.0]),
    ("ornstein", fpt.from_hssm_ornstein, [0.5, 1.2, 0.35, 0.9, 0.3]),
    ("ornstein", fpt.from_hssm_ornstein, [-0.5, 1.4, 0.65, -0.9, 0.2]),
]

# Plausible misreadings of each model's parameters. The same draws must reject every one.
MISREADINGS = {
    "angle": {
        "a as the whole distance": lambda v, a, z, t, theta: (v, a / 2, z, t, theta),
        "z from the upper boundary": lambda v, a, z, t, theta: (v, a, 1 - z, t, theta),
        "half the slope": lambda v, a, z, t, theta: (v, a, z, t, np.arctan(np.tan(theta) / 2)),
    },
    "weibull": {
        "a as the whole distance": lambda v, a, z, t, alpha, beta: (v, a / 2, z, t, alpha, beta),
        "alpha as the scale": lambda v, a, z, t, alpha, beta: (v, a, z, t, beta, alpha),
    },
    "ornstein": {
        "a as the whole distance": lambda v, a, z, g, t: (v, a / 2, z, g, t),
        "the opposite sign of g": lambda v, a, z, g, t: (v, a, z, -g, t),
        "half of g": lambda v, a, z, g, t: (v, a, z, g / 2, t),
    },
}


def _gaps(model, time, upper):
    """The gap in P(upper), and the largest in the joint cdf at each choice's sample quantiles."""
    in_cdf = [
        model.cdf(np.quantile(time[made], LEVELS), choice) - LEVELS * made.mean()
        for choice, made in ((1, upper), (0, ~upper))
    ]
    return abs(float(model.probability(1)) - upper.mean()), np.abs(in_cdf).max()


def run():
    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    for seed, (name, convert, values) in enumerate(CASES):
        draws = simulator(values, name, DRAWS, delta_t=DELTA_T, random_state=seed)
        time, upper = draws["rts"].ravel().astype(float), draws["choices"].ravel() == 1
        in_choice, in_cdf = _gaps(convert(*values), time, upper)
        harness.at_most(f"{name} {values}, gap in P(upper)", in_choice, LIMIT)
        harness.at_most(f"{name} {values}, gap in the cdf at the RT quantiles", in_cdf, LIMIT)
        gap, nearest = min(
            (max(_gaps(convert(*misread(*values)), time, upper)), label)
            for label, misread in MISREADINGS[name].items()
        )
        harness.verdict(
            f"{name} {values}, gap of the nearest misreading ({nearest})",
            f"{gap:.3g}",
            f"over {LIMIT:g}",
            gap > LIMIT,
        )

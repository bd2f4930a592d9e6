"""10^7 draws in each branch of each sampler, against the distribution function and the moments."""

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from tests.checks import KOLMOGOROV_LIMIT, kolmogorov, standard_score, uniform_scores

DRAWS = 10**7

# With a = 2, v is the drift that picks Drugowitsch's proposal.
CASES = [{"v": v} for v in (0.0, 0.5, 1.0, 1.799, 1.8, 5.0, 5.01)]
CASES += [{"v": 0.0, "w": 0.3}, {"v": 1.5, "w": 0.02}, {"v": -3.0, "w": 0.9}, {"v": 1.0, "sv": 1.5}]
SAMPLERS = {
    "auto, shared": lambda key, case: fpt.DDM(a=2.0, **case).sample(key, DRAWS),
    "auto, for each trial": lambda key, case: fpt.DDM(a=np.full(DRAWS, 2.0), **case).sample(key),
    "rejection": lambda key, case: fpt.DDM(a=2.0, **case).sample(key, DRAWS, "rejection"),
    "exponential": lambda key, case: fpt.DDM(a=2.0, **case).sample(key, DRAWS, "exponential"),
}


def run():
    for i, (name, sampler) in enumerate(SAMPLERS.items()):
        distances, scores = [], []
        for k, case in enumerate(CASES):
            model = fpt.DDM(a=2.0, **case)
            time, choice = sampler(jax.random.key(100 * i + k), case)
            distances.append(kolmogorov(uniform_scores(model, (time, choice))))
            far = model.quantile(1 - 1e-4, 1)
            scores += [
                standard_score(time, model.mean()),
                standard_score((time - model.mean()) ** 2, model.variance()),
                standard_score(choice, model.probability(1)),
                standard_score(time > far, np.exp(model.logsf(far))),
            ]
        harness.at_most(
            f"{name}: largest Kolmogorov distance x sqrt(n)", np.max(distances), KOLMOGOROV_LIMIT
        )
        harness.at_most(
            f"{name}: largest z of mean, variance, choice and tail", np.max(scores), 4.5
        )

"""10^8 draws from every exact sampler, and 10^7 in each branch of a DDM's, against their laws."""

from functools import partial

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt import models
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


MANY, AT_ONCE, EDGES = 10**8, 10**6, 100
PLAIN = fpt.DDM(1.0, 2.0, 0.4, 0.3)
LEAKY = fpt.Diffusion(lambda x, t: 1 - x, upper=0.7, lower=-0.7, accuracy=1e-6)
PULLED = fpt.Diffusion(lambda x, t: 2 + jax.numpy.sin(x), upper=1.0, accuracy=1e-6)
# Each process, with the arguments of its `sample` after the shape.
EXACT = {
    **{f"DDM, {x}": (PLAIN, x) for x in ("table", "rejection", "exponential", "inversion")},
    "DDM, seven parameters": (fpt.DDM(1.0, 2.0, 0.4, 0.3, 0.8, 0.3, 0.2),),
    "Wald": (fpt.Wald(-0.3, 1.0, 0.2, sa=0.5),),
    "racing_diffusion": (models.racing_diffusion([2.0, 1.0, 0.5], 1.0, 0.2),),
    "lba": (models.lba([2.5, 1.5], 0.5, 0.2, sa=0.5),),
    "lognormal_race": (models.lognormal_race([-1.0, -0.5], 0.6),),
    "Delayed": (fpt.Delayed(fpt.Wald(2.0, 0.8, 0.1), fpt.delays.Gamma(0.2, 0.05)),),
    "Circular, its times": (fpt.Circular(2.0, 0.6, 1.2, 0.2),),
    "linear_collapse": (models.linear_collapse(1.0, 2.0, 0.6, 0.45),),
    "Staged": (fpt.Staged([0.5, -1.0, 2.0], [0, 0.3, 0.5], 1.5, 0.4),),
    "Confidence, its times": (fpt.Confidence(fpt.DDM(1.0, 2.0, sv=0.8, sw=0.3), 0.5, [1.0]),),
    "ExGaussian": (fpt.ExGaussian(0.1, 0.08, 0.05, 0.05),),
    "stop_signal": (models.stop_signal([0.4, 0.5], 0.06, 0.09, 0.2, 0.03, 0.05, 0.25, 0.1, 0.05),),
    "Diffusion, clock": (LEAKY, "clock"),
    "Diffusion, girsanov": (PULLED, "girsanov"),
    "CorrelatedRace": (fpt.CorrelatedRace([1.5, 0.9], [1.0, 0.8], -0.7),),
}


def distance(process, *method, draws=MANY):
    """The Kolmogorov distance times the root of the count, over some quantiles of each choice."""
    pilot = np.asarray(process.sample(jax.random.key(0), AT_ONCE, *method).time)
    edges = np.quantile(pilot[pilot < np.inf], np.linspace(0.001, 0.999, EDGES))
    codes = np.array(process.choices or [0])
    counts = np.zeros((codes.max() + 1) * (EDGES + 1))
    for key in jax.random.split(jax.random.key(1), draws // AT_ONCE):
        time, choice, *_ = map(np.asarray, process.sample(key, AT_ONCE, *method))
        bins = np.searchsorted(edges, time) + (0 if process.is_angular else (EDGES + 1) * choice)
        counts += np.bincount(bins, minlength=len(counts))
    shares = counts.reshape(-1, EDGES + 1)[codes, :-1].cumsum(1) / draws
    expected = process.cdf(edges, None if process.is_angular else codes[:, None])
    return np.abs(shares - expected).max() * draws**0.5


def every_sampler():
    for name, sampler in EXACT.items():
        figure, timing = harness.once(partial(distance, *sampler))
        harness.at_most(f"{name}, in {timing.wall:.0f} s: distance", figure, KOLMOGOROV_LIMIT)


def run():
    every_sampler()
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

"""The mean of 10^6 drawn times with its gradient in four parameters."""

from functools import partial

import jax

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.harness import LANES
from benchmarks.sampling import KEY, draw


def run():
    parameters = (1.0, 1.5, 0.45, 0.3)
    passage = fpt.DDM(*parameters).sample(KEY, LANES)

    @jax.jit
    @jax.value_and_grad
    def through_draws(parameters, key):
        return draw(key, fpt.DDM(*parameters)).time.mean()

    @jax.jit
    @jax.value_and_grad
    def likelihood(parameters, passage):
        return fpt.DDM(*parameters).logpdf(*passage).sum()

    model = fpt.DDM(*parameters)
    timings = harness.in_turn(
        partial(through_draws, parameters, KEY),
        lambda: (likelihood(parameters, passage), draw(KEY, model)),
    )
    harness.speed_up(
        "sample with its gradient", *timings, "logpdf with its gradient, and sample", 0.25
    )

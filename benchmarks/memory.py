"""Peak memory for each of 10^7 draws, output included, each case in a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp

import jaxfpt as fpt
from benchmarks import harness

DRAWS = 10**7


def _growth(method, per_trial):
    """Bytes a draw by which the peak grows: parameters, compilation, working space and output."""
    jax.config.update("jax_enable_x64", True)
    key = jax.block_until_ready(jax.random.key(0))
    before = harness.peak_memory()
    v, a, w = (jnp.full(DRAWS if per_trial else (), x) for x in (1.0, 2.0, 0.4))
    jax.block_until_ready(fpt.DDM(v, a, w).sample(key, DRAWS, method))
    return (harness.peak_memory() - before) / DRAWS


def run():
    context = multiprocessing.get_context("spawn")
    for method in ("auto", "rejection"):
        for per_trial in (False, True):
            with ProcessPoolExecutor(1, context) as pool:
                growth = pool.submit(_growth, method, per_trial).result()
            kind = "v, a and w for each trial" if per_trial else "shared parameters"
            harness.at_most(f"bytes a draw, {method}, {kind}", growth, 300)

"""NumPyro's NUTS, with its chains side by side on the cores."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc

from jaxfpt._progress import progress_bar
from jaxfpt.bayes import geometry
from jaxfpt.bayes.geometry import Guide
from jaxfpt.bayes.likelihood import Blocks
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.numerics import compiling, threads

# Transitions in each compiled call, between which progress is shown and an interrupt is heard.
_STRIDE = 50
# A chain's start is jittered by the first of these standard deviations that gives a finite density.
_DISPERSIONS = (1.5, 0.5, 0.1, 0.0)

# The draws and the sampler's statistics, each by name.
_Recorded = tuple[dict[str, Array], dict[str, Array]]


class Sampling(NamedTuple):
    """The sampler's settings: the arguments of `bayes.fit` with these names."""

    chains: int
    warmup: int
    draws: int
    target_accept: float
    progress: bool


def run(
    model: Hierarchy, blocks: Blocks, guide: Guide, key: Array, sampling: Sampling
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Run the chains, and return their draws and the sampler's statistics after warm-up.

    The draws are of `mu`, `tau` and `theta`. Every array is `[chain, draw, ...]`.
    """
    start, transition = hmc(potential_fn_gen=lambda *data: partial(model.potential, *data))
    data, length = jax.device_put((blocks, guide)), sampling.warmup + sampling.draws

    @partial(jax.jit, compiler_options=compiling.known(compiling.QUICK))
    def begin(key: Array, dispersion: float, data: tuple[Blocks, Guide]) -> HMCState:
        jitter, key = jax.random.split(key)
        z = dispersion * jax.random.normal(jitter, (geometry.dimension(guide),))
        options = {"step_size": 0.2, "target_accept_prob": sampling.target_accept}
        return start(z, sampling.warmup, model_args=data, rng_key=key, **options)

    @partial(jax.jit, compiler_options=compiling.known(compiling.WIDE))
    def advance(state: HMCState, data: tuple[Blocks, Guide]) -> tuple[HMCState, _Recorded]:
        def one(state: HMCState, _: None) -> tuple[HMCState, _Recorded]:
            state = transition(state, model_args=data)
            at = model.place(data[0], data[1], state.z)
            statistics = {
                "diverging": state.diverging,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }
            return state, ({"mu": at.mu, "tau": at.tau, "theta": at.theta}, statistics)

        return lax.scan(one, state, length=_STRIDE)

    states = []
    kept: list[list[_Recorded]] = [[] for _ in range(sampling.chains)]
    for own in jax.random.split(key, sampling.chains):
        tries = (begin(own, dispersion, data) for dispersion in _DISPERSIONS)
        states.append(next((x for x in tries if np.isfinite(x.z_grad + x.energy).all()), None))
        if states[-1] is None:
            raise ValueError("the posterior has no density at its start: check the priors")

    def work(chains: Iterator[int]) -> None:
        for i in chains:
            states[i], found = advance(states[i], data)
            kept[i].append(jax.device_get(found))

    with progress_bar(sampling.progress, total=length, unit="draw") as bar:
        for first in range(0, length, _STRIDE):
            threads.share_out(work, range(sampling.chains), threads.cores(), compiled=first > 0)
            bar.update(min(_STRIDE, length - first))
    whole = [jax.tree.map(lambda *x: np.concatenate(x)[sampling.warmup : length], *x) for x in kept]
    return jax.tree.map(lambda *x: np.stack(x), *whole)

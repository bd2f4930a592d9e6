"""NumPyro's NUTS, with its chains side by side on the cores."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from jaxfpt._notices import notice
from jaxfpt._progress import progress_bar
from jaxfpt._xla import compiling, threads
from jaxfpt.bayes import reparameterisation, tables
from jaxfpt.bayes.hops import Hops, hopped, hops_from
from jaxfpt.bayes.journal import Journal
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.reparameterisation import LaplaceApproximation
from jaxfpt.bayes.surrogate.approximation import Surrogate
from jaxfpt.design.layout import Blocks

# Transitions in each compiled call, between which progress is shown and an interrupt is heard.
_STRIDE = 50
# A chain's start is jittered by the first of these standard deviations that gives a finite density.
_DISPERSIONS = (1.5, 0.5, 0.1, 0.0)
# Up to this share of divergent draws suggests a steep edge, which shorter steps can follow.
_RARE = 0.005
# Chains that mix slowly run again, this many times as long, unless they were to have fewer draws.
_LONGER, _ENOUGH_DRAWS = 2, 1000
# A first run is given up if a person has this R-hat after about this many draws.
_STUCK, _FIRST_LOOK = 1.05, 250
# The transitions that tune a second run's step size. With fewer, NumPyro goes by only the last few.
_RETUNING = 150
# In a second run, a person's coordinate has at most this many times the scale its slopes imply.
_WIDEST = 2.0


class Sampling(NamedTuple):
    """The sampler's settings: the arguments of `bayes.fit` with these names."""

    chains: int
    warmup: int
    draws: int
    target_accept: float
    progress: bool
    evidence: bool = False
    log_likelihood: bool = False
    exact: bool = False
    journal: Journal = Journal()


class Target(NamedTuple):
    """The arrays that define the density to be sampled, and its coordinates."""

    blocks: Blocks
    laplace: LaplaceApproximation
    surrogate: Surrogate | None = None
    hops: Hops | None = None  # these go by the exact likelihood, and so never with a surrogate


class Record(NamedTuple):
    """Draws of `Hierarchy.drawn`, `z` and its `gradient`, and statistics, as `[chain, draw]`."""

    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]

    def after(self, first: int) -> "Record":
        """The record without each chain's draws before the `first`."""
        return jax.tree.map(lambda x: x[:, first:], self)


class Sampled(NamedTuple):
    """The outcome of sampling, by any route."""

    record: Record
    pointwise: np.ndarray | None  # the log-likelihood [chain, draw, trial], if it was asked for
    attrs: dict[str, str | float]  # how the likelihood was evaluated


def _with_step(state: HMCState, step_size: Array) -> HMCState:
    """The state of a chain that has warmed up, with another step size."""
    return state._replace(adapt_state=state.adapt_state._replace(step_size=step_size))


def _joined(parts: list[Record]) -> Record:
    return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)


def _thinned(record: Record) -> Record:
    """The record with one of every few draws, which counts as divergent if any of them was."""
    diverging = record.statistics["diverging"]
    record = jax.tree.map(lambda x: x[:, ::_LONGER], record)
    record.statistics["diverging"] = diverging.reshape(len(diverging), -1, _LONGER).any(2)
    return record


def _inverse_mass(record: Record, laplace: LaplaceApproximation) -> np.ndarray:
    """Each coordinate's variance, which for a person's is limited by the size of its gradient.

    Their variance may span several peaks. Steps of that scale would be too long for any one peak,
    and it is the hops that go between them.
    """
    variance, people = record.draws["z"].var((0, 1)), reparameterisation.places_of_people(laplace)
    squares = np.concatenate(record.draws["gradient"]) ** 2
    # A few draws of the warm-up may lie far out, where the gradient is huge.
    most = _WIDEST**2 / np.minimum(squares, np.quantile(squares, 0.99, axis=0)).mean(0)
    variance[people] = np.minimum(variance, most)[people]
    return variance


class Sampler:
    """NUTS for one model. It compiles once for all targets whose arrays have the same shapes."""

    def __init__(self, model: Hierarchy, sampling: Sampling) -> None:
        self.sampling, self.model, self._is_compiled = sampling, model, False
        self._start, self._transition = hmc(potential_fn_gen=self._potential)
        self._begin = jax.jit(self._initial, compiler_options=compiling.quick())
        self._advance = jax.jit(self._stride, compiler_options=compiling.wide())
        self._kinds = jax.jit(self._recorded).eval_shape

    def _potential(self, *arrays: Any) -> partial[Array]:
        blocks, laplace, surrogate, _ = Target(*arrays)
        return partial(self.model.potential, blocks, laplace, surrogate=surrogate)

    def _hopped(self, state: HMCState, target: Target, hops: Hops) -> HMCState:
        key, for_hops = jax.random.split(state.rng_key)
        z = hopped(self.model, target.blocks, target.laplace, hops, state.z, for_hops)
        potential, gradient = jax.value_and_grad(self._potential(*target))(z)
        return state._replace(z=z, potential_energy=potential, z_grad=gradient, rng_key=key)

    def _initial(self, key: Array, dispersion: float, target: Target) -> HMCState:
        jitter, key = jax.random.split(key)
        z = dispersion * jax.random.normal(jitter, (reparameterisation.dimension(target.laplace),))
        options = {"step_size": 0.2, "target_accept_prob": self.sampling.target_accept}
        return self._start(z, self.sampling.warmup, model_args=target, rng_key=key, **options)

    def _resumed(self, state: HMCState, inverse_mass: np.ndarray, target: Target) -> HMCState:
        """The state of another sampler's chain, ready to tune its step size to this mass."""
        return self._start(
            ParamInfo(state.z, state.potential_energy, state.z_grad),
            self.sampling.warmup,
            step_size=state.adapt_state.step_size,
            inverse_mass_matrix=inverse_mass,
            adapt_mass_matrix=False,
            target_accept_prob=self.sampling.target_accept,
            model_args=target,
            rng_key=state.rng_key,
        )

    def _recorded(self, state: HMCState, target: Target) -> tuple[dict[str, Array], ...]:
        at = self.model.place(target.blocks, target.laplace, state.z)
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return self.model.drawn(at) | {"z": state.z, "gradient": state.z_grad}, statistics

    def _stride(self, state: HMCState, target: Target, count: int) -> tuple[HMCState, Record]:
        """Make `count` transitions, and record them at the start of arrays of a fixed length."""

        def one(i: Array, both: tuple[HMCState, Record]) -> tuple[HMCState, Record]:
            state = both[0] if target.hops is None else self._hopped(both[0], target, target.hops)
            state = self._transition(state, model_args=target)
            new = Record._make(self._recorded(state, target))
            return state, jax.tree.map(lambda whole, x: whole.at[i].set(x), both[1], new)

        kinds = Record._make(self._kinds(state, target))
        blank = jax.tree.map(lambda x: jnp.zeros((_STRIDE, *x.shape), x.dtype), kinds)
        return lax.fori_loop(0, count, one, (state, blank))

    def begin(self, target: Target, key: Array) -> list[HMCState]:
        """The state of each chain before its warm-up."""
        states = []
        for chain_key in jax.random.split(key, self.sampling.chains):
            tries = (self._begin(chain_key, dispersion, target) for dispersion in _DISPERSIONS)
            states.append(next((x for x in tries if np.isfinite(x.z_grad + x.energy).all()), None))
            if states[-1] is None:
                raise ValueError("the posterior has no density at its start: check the priors")
        return states

    def advance(
        self,
        states: list[HMCState],
        target: Target,
        length: int,
        progress: bool = False,
        may_give_up: bool = False,
    ) -> tuple[list[HMCState], Record]:
        """Make `length` transitions in each chain, and return the new states and the record.

        With `may_give_up`, chains that are found stuck soon after their warm-up make fewer.
        """
        warmup = self.sampling.warmup
        look = (warmup + _FIRST_LOOK) // _STRIDE
        target, parts = jax.device_put(target), []
        with progress_bar(progress, total=length, unit="draw") as bar:
            for first in range(0, length, _STRIDE):
                stride = states, target, min(_STRIDE, length - first)
                states, part = self.sampling.journal.step(
                    partial(self._side_by_side, *stride), partial(self._blank, *stride)
                )
                parts.append(part)
                bar.update(stride[-1])
                if may_give_up and len(parts) == look:
                    theta = _joined(parts).after(warmup).draws["theta"]
                    if tables.mix_slowly(theta, _STUCK):
                        break
        return states, _joined(parts)

    def _side_by_side(
        self, states: list[HMCState], target: Target, count: int
    ) -> tuple[list[HMCState], Record]:
        """One stride of every chain, shared among the cores."""
        states, records = list(states), dict[int, Record]()

        def work(chains: Iterator[int]) -> None:
            for i in chains:
                states[i], records[i] = jax.block_until_ready(
                    self._advance(states[i], target, count)
                )

        threads.share_out(work, range(len(states)), threads.cores(), self._is_compiled)
        self._is_compiled = True
        in_order = (records[i] for i in range(len(states)))
        return states, jax.tree.map(lambda *x: np.stack(x)[:, :count], *in_order)

    def _blank(
        self, states: list[HMCState], target: Target, count: int
    ) -> tuple[list[HMCState], Record]:
        """Arrays like those of `_side_by_side`."""
        kinds = Record._make(self._kinds(states[0], target))
        return states, jax.tree.map(
            lambda x: np.empty((len(states), count, *x.shape), x.dtype), kinds
        )

    def run(
        self, target: Target, key: Array, may_lengthen: bool = False
    ) -> tuple[list[HMCState], Record]:
        """Run the chains from the start, and return their last states and what follows warm-up.

        If divergences are rare, all chains are drawn once more with shorter steps. To keep those
        that had none would favour chains that stayed away from the hard part of the posterior.
        If they mix slowly and `may_lengthen`, the second run is longer, has hops, and is thinned.
        """
        warmup, draws, progress = self.sampling.warmup, self.sampling.draws, self.sampling.progress
        may_lengthen = may_lengthen and draws >= _ENOUGH_DRAWS
        states = self.begin(target, key)
        states, whole = self.advance(states, target, warmup + draws, progress, may_lengthen)
        record = whole.after(warmup)
        diverging = record.statistics["diverging"]
        if is_steep := 0 < diverging.mean() <= _RARE:
            notice(
                "There were divergences (%d in all), so every chain is drawn again with steps half "
                "as long.",
                diverging.sum(),
            )
        gave_up = diverging.shape[1] < draws
        if gave_up or (may_lengthen and tables.mix_slowly(record.draws["theta"])):
            return self._lengthened(states, whole.after(warmup // 2), target, is_steep)
        if is_steep:
            states = [_with_step(state, state.adapt_state.step_size / 2) for state in states]
            return self.advance(states, target, draws, progress)
        return states, record

    def _lengthened(
        self, states: list[HMCState], first_run: Record, target: Target, is_steep: bool
    ) -> tuple[list[HMCState], Record]:
        """A second run, with the mass and the hops that the first one suggests."""
        notice(
            "The chains mix slowly, so they run again, %d times as long, and are thinned.", _LONGER
        )
        if len(target.laplace.tau):
            hops = hops_from(self.model, target.blocks, target.laplace, first_run.draws["z"])
            target = target._replace(hops=hops)
        second = Sampler(self.model, self.sampling._replace(warmup=_RETUNING))
        resumed = jax.jit(second._resumed, compiler_options=compiling.quick())
        inverse_mass, progress = _inverse_mass(first_run, target.laplace), self.sampling.progress
        states = [resumed(state, inverse_mass, target) for state in states]
        states, _ = second.advance(states, target, _RETUNING, progress)
        # So short a tuning is noisy, but the chains have one mass, and can share its outcome.
        step_size = jnp.median(jnp.array([state.adapt_state.step_size for state in states]))
        states = [_with_step(state, step_size / 2 if is_steep else step_size) for state in states]
        states, record = second.advance(states, target, _LONGER * self.sampling.draws, progress)
        return states, _thinned(record)

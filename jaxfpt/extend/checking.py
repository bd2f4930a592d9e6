"""`check`: a process tested against itself."""

import copy
import math
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.extend.adapter import adapted
from jaxfpt.extend.base import BaseProcess
from jaxfpt.extend.declarations import is_declared, parameters_of

# A correct sampler exceeds this Kolmogorov distance, over the root of the count, once in 100,000.
_KOLMOGOROV = 2.47
# It exceeds this many standard errors a little less often.
_STANDARD_ERRORS = 4.5
_NORMAL_SCORES = np.linspace(-3, 3, 25)
_LEVELS = np.linspace(0.02, 0.98, 25)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_STEP = 1e-5


def _differing(what: str, value: ArrayLike, expected: ArrayLike, tolerance: float) -> Iterator[str]:
    value, expected = np.broadcast_arrays(value, expected)
    if (wrong := ~np.isclose(value, expected, tolerance, tolerance)).any():
        yield f"{what}: {value[wrong][0]:.8g} where {expected[wrong][0]:.8g} is expected"


def _is_finite_float(x: ArrayLike) -> bool:
    return np.asarray(x).dtype.kind == "f" and bool(np.isfinite(x).all())


class _Checks:
    """Each method that `check` lists yields a sentence for each fault that it finds."""

    def __init__(self, original: object, draws: int, tolerance: float) -> None:
        self.original, self.process, self.tolerance = original, adapted(original), tolerance
        self.key = jax.random.key(0)
        self.time, self.response = map(np.asarray, self.process.sample(self.key, draws)[:2])
        self.joint, self.choice = self.process, self.response
        if self.joint.is_angular:
            # The tests that go through the choices are then of the times over all angles.
            self.process, self.choice = self.joint._without_choice, np.ones(draws, int)
        self.choices = np.array(self.process.choices)[:, None]
        if np.isnan(self.time).any() or not (self.time < np.inf).any():
            raise ValueError("the draws must be times, but they hold NaN, or are all infinite")
        self.times = np.quantile(self.time[self.time < np.inf], _LEVELS)

    def total_mass(self) -> Iterator[str]:
        total = self.process.probability(self.choices).sum() + jnp.exp(self.process.logsf(np.inf))
        yield from _differing("the total probability", total, 1, self.tolerance)

    def draws_against_the_distribution(self) -> Iterator[str]:
        ended = (self.time <= self.times[:, None, None]) & (self.choice == self.choices)
        distance = np.abs(ended.mean(2).T - self.process.cdf(self.times, self.choices)).max()
        if not distance < _KOLMOGOROV / math.sqrt(len(self.time)) + self.tolerance:
            yield f"the share of draws by some time differs from cdf by {distance:.3g}"
        if (self.time < np.asarray(self.process.onset(jnp.asarray(self.choice)))).any():
            yield "some draws have a negative decision time, where a process can have no density"
        if not np.isin(self.choice[self.time < np.inf], self.choices).all():
            yield f"some draws have a choice that is not among {self.process.choices}"

    def spread_against_the_distribution(self) -> Iterator[str]:
        """The variance of the draws' normal scores, which exists however heavy the tail is.

        It shows a far smaller dependence between the parts of a time than `cdf` at any one time.
        """
        times = np.quantile(self.time[self.time < np.inf], np.asarray(ndtr(_NORMAL_SCORES)))
        # Summed over the times that a draw precedes, these give its squared score, less 9.
        steps = -2 * _NORMAL_SCORES * (_NORMAL_SCORES[1] - _NORMAL_SCORES[0])
        squares = steps @ (self.time <= times[:, None])
        excess = squares.mean() - steps @ np.asarray(self.process.cdf(times, self.choices)).sum(0)
        allowed = _STANDARD_ERRORS * squares.std() / math.sqrt(len(squares))
        if not abs(excess) < allowed + self.tolerance * np.abs(steps).sum():
            yield (
                f"the draws vary {'more' if excess > 0 else 'less'} than cdf says, as happens if "
                "one key serves two random numbers. Give each its own, from jax.random.split"
            )

    def independence_of_the_draws(self) -> Iterator[str]:
        """Races need independence along the last axis, and wrappers need it between keys."""
        shape = len(self.time) // 2, 2
        first, second = (
            np.asarray(self.joint.sample(key, shape).time) < self.times[len(_LEVELS) // 2]
            for key in jax.random.split(self.key)
        )
        for which, one, other in (
            ("along the first axis", first[::2, 0], first[1::2, 0]),
            ("along the last axis", first[:, 0], first[:, 1]),
            ("from different keys", first[:, 0], second[:, 0]),
        ):
            count = len(other)
            covariance = np.mean(one[:count] & other) - one.mean() * other.mean()
            if not abs(covariance) < _STANDARD_ERRORS / (4 * math.sqrt(count)):
                yield f"draws {which} are not independent: draw the whole shape from the given key"

    def density_against_cdf(self) -> Iterator[str]:
        rises = np.diff(self.process.cdf(self.times, self.choices))
        # A density with a corner, as at the onset of a stage, needs shorter pieces.
        for pieces in (1, 16):
            half = np.diff(self.times) / (2 * pieces)
            places = (1 + _NODES + 2 * np.arange(pieces)[:, None]).reshape(-1, 1, 1)
            densities = self.process.pdf(self.times[:-1] + half * places, self.choices)
            areas = half * np.tensordot(np.tile(_WEIGHTS, pieces), densities, 1)
            faults = list(_differing("an integral of pdf", areas, rises, 10 * self.tolerance))
            if not faults:
                return
        yield from faults

    def survival_against_cdf(self) -> Iterator[str]:
        left = 1 - self.process.cdf(self.times, self.choices).sum(0)
        survival = jnp.exp(self.process.logsf(self.times))
        yield from _differing("exp(logsf)", survival, left, self.tolerance)

    def quantiles_against_cdf(self) -> Iterator[str]:
        chance = np.asarray(self.process.probability(self.choices))
        reached = self.process.cdf(self.process.quantile(_LEVELS, self.choices), self.choices)
        shares = np.where(chance > 0, reached, 0)
        yield from _differing("cdf at a quantile", shares, chance * _LEVELS, self.tolerance)

    def the_circle(self) -> Iterator[str]:
        """The density must be periodic in the angle, and the non-decision time constant."""
        angles, times = np.linspace(-np.pi, np.pi, 17)[:, None], self.times[::6]
        turned, expected = (self.joint.pdf(times, angles + x) for x in (2 * np.pi, 0))
        yield from _differing("pdf a whole turn further on", turned, expected, self.tolerance)
        if np.ptp(np.broadcast_to(self.joint.onset(jnp.asarray(angles)), angles.shape)) > 0:
            yield "the non-decision time must be the same at every angle"

    def _arcs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of arcs that hold like shares of the draws, and nodes and weights in each."""
        inner = np.quantile(self.response[self.time < np.inf], [0.002, *_LEVELS[::2], 0.998])
        ends = np.r_[-np.pi, inner, np.pi]
        half = np.diff(ends)[:, None] / 2
        return ends[1:], ends[:-1, None] + half * (1 + _NODES), half * _WEIGHTS

    def times_against_the_joint_density(self) -> Iterator[str]:
        angles, times = np.linspace(-np.pi, np.pi, 4096, endpoint=False), self.times[::6]
        around = 2 * np.pi * self.joint.pdf(times[:, None], angles).mean(1)
        what = "pdf over all angles"
        yield from _differing(what, self.joint.pdf(times), around, 10 * self.tolerance)

    def angles_against_the_distribution(self) -> Iterator[str]:
        (ends, nodes, weights), times = self._arcs(), np.r_[self.times[[8, 16]], np.inf]
        expected = (weights * self.joint.cdf(times[:, None, None], nodes)).sum(2).cumsum(1)
        ended = (self.time < times[:, None, None]) & (self.response <= ends[:, None])
        distance = np.abs(ended.mean(2) - expected).max()
        if not distance < _KOLMOGOROV / math.sqrt(len(self.time)) + self.tolerance:
            yield f"the share of draws up to some angle and time differs from cdf by {distance:.3g}"

    def circular_moments_against_the_draws(self) -> Iterator[str]:
        mean, length = self.joint.circular_moments()
        drawn = np.exp(1j * self.response[self.time < np.inf])
        distance = np.abs(drawn.mean() - float(length) * np.exp(1j * np.nan_to_num(mean)))
        if not distance < 2 * _KOLMOGOROV / math.sqrt(len(drawn)):
            yield f"the mean vector of the draws differs from circular_moments by {distance:.3g}"

    def _score(self, process: BaseProcess) -> Array:
        some = np.flatnonzero((self.time > self.times[0]) & (self.time < self.times[-1]))[:20]
        return process.logpdf(self.time[some], self.response[some]).mean()

    def gradients_against_differences(self) -> Iterator[str]:
        paths, tree = jax.tree_util.tree_flatten_with_path(self.original)
        leaves = [np.asarray(leaf) for _, leaf in paths]
        moving = [i for i, x in enumerate(leaves) if _is_finite_float(x)]

        def score(shifts: Array) -> Array:
            moved = {i: leaves[i] * (1 + shifts[k]) for k, i in enumerate(moving)}
            new = [moved.get(i, x) for i, x in enumerate(leaves)]
            return self._score(adapted(jax.tree.unflatten(tree, new)))

        both = jax.jit(jax.value_and_grad(score))
        step = 1e-3 if self.process.is_solved else _STEP
        slopes = both(np.zeros(len(moving)))[1]
        for i, slope, shift in zip(moving, slopes, step * np.eye(len(moving)), strict=True):
            difference = (both(shift)[0] - both(-shift)[0]) / (2 * step)
            name = f"the relative gradient in {jax.tree_util.keystr(paths[i][0])[1:]}"
            yield from _differing(name, slope, difference, 30 * self.tolerance)

    def second_derivatives(self) -> Iterator[str]:
        """The curvature along one direction, in forward and in reverse mode."""

        def score(shift: Array) -> Array:
            scaled = jax.tree.map(
                lambda x: x * (1 + shift) if _is_finite_float(x) else x, self.original
            )
            return self._score(adapted(scaled))

        slope, step = jax.jit(jax.grad(score)), 1e-2 if self.process.is_solved else _STEP
        difference = (slope(step) - slope(-step)) / (2 * step)
        for name, second in (("hessian", jax.hessian(score)), ("grad of grad", jax.grad(slope))):
            yield from _differing(name, jax.jit(second)(0.0), difference, 100 * self.tolerance)

    def strict_settings(self) -> Iterator[str]:
        """Tracing with no implicit promotion of types or of ranks."""
        time, response = self.time[:3], self.response[:3]
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            logpdf = jax.jit(lambda time: self.joint.logpdf(time, response).sum())
            shapes = (
                jax.eval_shape(jax.grad(logpdf), time),
                jax.eval_shape(lambda: self.joint.sample(self.key, 3).time),
            )
        if any(x.shape != time.shape for x in shapes):
            yield "under JAX's strict settings, three trials do not give three results"

    def jit_and_vmap(self) -> Iterator[str]:
        """Two lanes under `vmap`, of which the second has a parameter out of its range."""
        both = jax.tree.map(lambda x: np.stack([x, x]), self.original)
        owner = next((x for x in vars(both).values() if isinstance(x, BaseProcess)), both)
        fields = (getattr(owner, name) for name in parameters_of(owner))
        floats = (x for x in fields if isinstance(x, np.ndarray) and x.dtype.kind == "f")
        spoilt = next(floats, None)
        if spoilt is not None:
            spoilt[1] = np.nan
        scores, times = jax.jit(jax.vmap(lambda x: (self._score(x), x.sample(self.key).time)))(both)
        plain = self._score(self.joint)
        yield from _differing("logpdf under jit and vmap", scores[0], plain, 10 * self.tolerance)
        if np.isnan(times[0]):
            yield "a draw under jit and vmap is NaN"
        if spoilt is not None and not np.isnan([scores[1], times[1]]).all():
            yield "a lane with an invalid parameter gives a number, where it should give NaN"

    def pickling_and_copying(self) -> Iterator[str]:
        for other in pickle.loads(pickle.dumps(self.original)), copy.deepcopy(self.original):
            score = self._score(adapted(other))
            yield from _differing("logpdf of a copy", score, self._score(self.joint), 1e-12)

    def listed(self) -> list[Callable[[], Iterator[str]]]:
        of_pytrees = [
            self.gradients_against_differences,
            self.second_derivatives,
            self.strict_settings,
            self.jit_and_vmap,
        ]
        of_angles = [
            self.the_circle,
            self.times_against_the_joint_density,
            self.angles_against_the_distribution,
            self.circular_moments_against_the_draws,
        ]
        return [
            self.total_mass,
            self.draws_against_the_distribution,
            self.spread_against_the_distribution,
            self.independence_of_the_draws,
            self.density_against_cdf,
            self.survival_against_cdf,
            self.quantiles_against_cdf,
            *(of_angles if self.joint.is_angular else []),
            *(of_pytrees if is_declared(self.original) else []),
            self.pickling_and_copying,
        ]


def _check_draws_alone(process: Any) -> list[str]:
    """The faults of a process that has no density."""
    key, clone = jax.random.key(0), pickle.loads(pickle.dumps(process))
    plain = process.sample(key, 8).time
    mapped = jax.jit(jax.vmap(lambda key: process.sample(key, 8).time))(key[None])[0]
    return [
        *_differing("a draw under jit and vmap", mapped, plain, 1e-6),
        *_differing("a draw from a copy", clone.sample(key, 8).time, plain, 1e-12),
    ]


def check(process: Any, *, draws: int = 20_000, tolerance: float | None = None) -> None:
    """Test a process against itself, in float64.

    It compares the draws with `cdf`, the density and the quantiles with `cdf`, `cdf` with `logsf`,
    and the first and second derivatives of `logpdf` with finite differences. It also tests the
    spread and independence of the draws, which a reused key spoils; the total probability; `jit`,
    `vmap` and JAX's strict settings; a lane with an invalid parameter; and pickling and copying.
    Where the response is an angle, it compares the angles of the draws with the density too, and
    that with the density of the times alone.

    Args:
        process: A process with one value for each parameter. Try several, some of them extreme.
        draws: How many draws to compare. They show an error of about `2.5 / sqrt(draws)`.
        tolerance: The error allowed in a probability: by default 1e-6, or 1e-3 with a solver.

    Raises:
        AssertionError: With a line for each fault.

    Example:
        >>> from jaxfpt import Lognormal
        >>> check(Lognormal(m=-1.0, s=0.5, t0=0.2))
    """
    with double_precision():
        if not hasattr(process, "logpdf") and hasattr(process, "sample"):
            faults = _check_draws_alone(process)
        else:
            adapter, faults = adapted(process), []
            if shape := adapter.batch_shape:
                raise ValueError(f"check takes one process, not a batch of shape {shape}")
            tolerance = tolerance or (1e-3 if adapter.is_solved else 1e-6)
            for test in _Checks(process, _checks.count("draws", draws, 100), tolerance).listed():
                try:
                    faults += test()
                except Exception as error:  # Any failure of the user's code is a finding.
                    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
                    faults.append(f"the test of {test.__name__.replace('_', ' ')} raised {cause}")
    if faults:
        lines = "".join(f"\n- {fault}" for fault in faults)
        raise AssertionError(f"{type(process).__name__} disagrees with itself:{lines}")

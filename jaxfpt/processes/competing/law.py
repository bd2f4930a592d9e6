"""The law of two competing accumulators at any time, from a solve on a grid of times."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import polynomial

from jaxfpt.extend.laws import Law
from jaxfpt.numerics.special import log
from jaxfpt.processes.competing import solver
from jaxfpt.processes.competing.solver import OCTAVES, STEPS, Pair, Resolution

# Each level of refinement is a solve, and a coarser one by which its error is bounded.
LEVELS = (
    (Resolution(18, 51, edge=3.1), Resolution(16, 36, edge=2.7)),
    (Resolution(26, 66, edge=3.3), Resolution(22, 48, edge=2.9)),
    (Resolution(38, 84, edge=3.8), Resolution(32, 66, edge=3.4)),
)
# In the tail, the two logarithms may differ by this many times the accuracy, relative to their
# size.
_IN_THE_TAIL = 30.0

# The two are compared at these multiples of the first time, and the tail begins at this one.
_CHECKED, _TAIL = 2 ** np.arange(-2, OCTAVES, 1 / 6), 4.0

# The peak of a rare choice counts as this share of the other's.
_RARE = 1e-3

_NODES = np.linspace(-1, 1, STEPS + 1)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, STEPS))
_TIMES = 2.0 ** np.arange(OCTAVES)[:, None] * (3 + _NODES) / 2


def _log_free(a: Array, t: Array) -> Array:
    """The early log density of a Wiener process with no drift, which starts on its floor."""
    return log(a * math.sqrt(2 / math.pi)) - 1.5 * log(t) - a**2 / (2 * t)


def _polynomial(coefficients: Array, x: Array) -> Array:
    value = coefficients[..., -1]
    for k in range(coefficients.shape[-1] - 2, -1, -1):
        value = value * x + coefficients[..., k]
    return value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolvedRace(Law):
    """Each choice's log density less `_log_free`, which is smooth, as polynomials in pieces."""

    a: Array
    first: Array  # [choice]: the time at which the octaves begin
    early: Array  # [choice, power], before that: in the root of the time over `first`
    octaves: Array  # [choice, octave, power]: in the place within the octave, from -1 to 1
    decay: Array  # [choice]: the rate of the exponential tail that follows them

    def log_density(self, t: Array, choice: Array) -> Array:
        x = t / self.first[choice]
        solved = jnp.clip(x, 1, 2**OCTAVES)
        octave = jnp.minimum(jnp.log2(solved).astype(np.int32), OCTAVES - 1)
        place = 2 * solved / 2.0 ** octave.astype(t.dtype) - 3
        early = _polynomial(self.early[choice], jnp.sqrt(jnp.minimum(x, 1)))
        rest = jnp.where(x < 1, early, _polynomial(self.octaves[choice, octave], place))
        within = jnp.minimum(t, 2**OCTAVES * self.first[choice])
        return _log_free(self.a[choice], within) + rest - self.decay[choice] * (t - within)


def _early(pair: Pair, first: Array, octave: Array) -> Array:
    """The cubic that joins the first `octave` to the limit at time 0, in value and in slope.

    A very early winner goes straight to its boundary, while the loser wanders above its floor.
    Girsanov's factor for such paths gives the first two terms in the root of the time.
    """
    limit = pair.v * pair.a - pair.leak * pair.a**2 / 2
    slope = -2 / 3 * pair.inhibition * pair.a * jnp.sqrt(2 * first / math.pi)
    gap = _polynomial(octave, jnp.array(-1)) - limit - slope
    turn = 4 * _polynomial(octave[:, 1:] * jnp.arange(1, STEPS + 1), jnp.array(-1)) - slope
    return jnp.stack([limit, slope, 3 * gap - turn, turn - 2 * gap], -1)


def _law(pair: Pair, resolution: Resolution) -> SolvedRace:
    logs, first = solver.log_densities(pair, resolution), solver.first_times(pair, resolution)
    times = first[:, None, None] * _TIMES
    octaves = (logs - _log_free(pair.a[:, None, None], times)) @ _TO_POWERS.T
    decay = (logs[:, -1, 0] - logs[:, -1, -1]) / times[:, -1, 0]
    return SolvedRace(pair.a, first, _early(pair, first, octaves[:, 0]), octaves, decay)


def solved(pair: Pair, level: int, accuracy: Array) -> tuple[SolvedRace, Array]:
    """The law at a level of refinement, and whether it misses the accuracy. If so, it is NaN.

    The solve is in float64 whatever the parameters are, since its terms cancel to many digits.
    """
    with jax.enable_x64(True):
        law, failed = _checked(Pair._make(x.astype(np.float64) for x in pair), level, accuracy)
        return jax.tree.map(lambda x: x.astype(pair.v.dtype), law), failed


def _checked(pair: Pair, level: int, accuracy: Array) -> tuple[SolvedRace, Array]:
    fine, coarse = LEVELS[level]
    law, check = _law(pair, fine), _law(lax.stop_gradient(pair), coarse)
    times, choices = law.first[:, None] * _CHECKED, jnp.arange(2)[:, None]
    logs, others = (lax.stop_gradient(x).log_density(times, choices) for x in (law, check))
    depth = jnp.maximum(logs.max(1, keepdims=True), logs.max() + math.log(_RARE)) - logs
    most = jnp.where(_CHECKED > _TAIL, _IN_THE_TAIL * (1 + depth), jnp.inf)
    is_accurate = (jnp.abs(logs - others) <= accuracy * jnp.minimum(jnp.exp(depth), most)).all()
    return dataclasses.replace(law, a=law.a * jnp.where(is_accurate, 1, jnp.nan)), ~is_accurate

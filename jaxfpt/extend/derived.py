"""The methods of a `BaseProcess`, from the kernels that its subclass declares.

This is where the edges of the support and the invalid lanes are dealt with, once for all.
"""

from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.numerics.adaptive import log_integral, longest_log_time
from jaxfpt.numerics.quadrature import leading
from jaxfpt.numerics.roots import log_time_at
from jaxfpt.numerics.special import log, log1p, log_total
from jaxfpt.numerics.streams import open_streams, uniforms
from jaxfpt.process import Passage

if TYPE_CHECKING:
    from jaxfpt.extend.base import BaseProcess

P = TypeVar("P", bound="BaseProcess")


def prepared(process: P, *numbers: ArrayLike) -> tuple[P, Array, list[Array]]:
    """The sanitised process, which lanes are valid, and the numbers: all in one precision."""
    dtype = _checks.float_type(process, numbers)
    process, valid = process._sanitised(dtype)
    arrays = [jnp.asarray(x, dtype) for x in numbers]
    for x in arrays:
        valid = valid & ~jnp.isnan(x)
    return process, valid, arrays


def coded(process: "BaseProcess", choice: ArrayLike) -> tuple[Array, Array, Array]:
    """A choice as one of the process's codes; whether it is valid; and whether it can occur.

    An angle is its own code.
    """
    if process.is_angular:
        angle = jnp.asarray(choice, _checks.float_type(process))
        valid = jnp.isfinite(angle)
        return jnp.where(valid, angle, 0), valid, valid
    choice, known = jnp.asarray(choice), np.array(process.choices)
    if process.is_labelled:
        valid = (choice >= 0) & (choice <= known[-1]) & (choice == choice.astype(jnp.int32))
        return jnp.where(valid, choice, 0).astype(jnp.int32), valid, valid
    code = (choice == 1).astype(jnp.int32)
    occurs = (code >= known[0]) & (code <= known[-1])
    return jnp.where(occurs, code, known[0]), _checks.valid_choice(choice), occurs


def _every_choice(process: "BaseProcess", rank: int) -> Array:
    return jnp.array(process.choices, jnp.int32).reshape(-1, *(1,) * rank)


def _lanes(process: "BaseProcess", *arrays: Array) -> tuple[int, ...]:
    return jnp.broadcast_shapes(process.batch_shape, *(x.shape for x in arrays))


def integrated_tail(process: "BaseProcess", t: Array, choice: Array, later: Array) -> Array:
    t = jnp.broadcast_to(t, _lanes(process, t, choice, jnp.asarray(later)))
    low, high = jnp.where(later, t, 0), jnp.where(later, jnp.inf, t)
    return log_integral(lambda t: process.log_density(t, choice), low, high)


def tail(process: "BaseProcess", t: Array, choice: Array, later: Array) -> Array:
    """`log_tail` at any decision time, from minus to plus infinity."""
    limit = np.exp(longest_log_time(t)).astype(t.dtype)
    nothing = jnp.where(later, t == jnp.inf, t <= 0)
    inside = jnp.where(nothing, 1, jnp.clip(t, 1 / limit, limit))
    return jnp.where(nothing, -jnp.inf, process.log_tail(inside, choice, later))


def sample(process: "BaseProcess", key: Array, shape: tuple[int, ...]) -> Passage:
    process, valid, _ = prepared(process)
    t, choice = (jnp.broadcast_to(x, shape) for x in process.draw(key, shape))
    if process.is_angular:
        choice = jnp.where(valid, choice - 2 * np.pi * jnp.round(choice / (2 * np.pi)), jnp.nan)
    else:
        choice = choice.astype(jnp.int32)
    return Passage(jnp.where(valid, process.onset(choice) + t, jnp.nan), choice)


def outcomes(process: "BaseProcess", key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
    """A passage with each choice, at a quantile that is drawn evenly."""
    choice = _every_choice(process, len(shape))
    (p,) = uniforms(open_streams(key, shape), 0, 1, _checks.float_type(process))
    time, chance = process.quantile(p, choice), process.probability(choice)
    never = jnp.exp(prepared(process)[0].log_never())
    return with_no_response(Passage(time, choice), chance, never)


def with_no_response(passage: Passage, chance: Array, never: Array) -> tuple[Passage, Array]:
    """Outcomes with one more, which has no response. Those of no chance get a finite time."""
    time, choice, chance = jnp.broadcast_arrays(*passage, chance)
    never = jnp.broadcast_to(never, time.shape[1:]).astype(time.dtype)[None]
    chance = jnp.concatenate([chance, never])
    time = jnp.concatenate([time, jnp.full_like(never, jnp.inf)])
    return Passage(jnp.where(chance == 0, 1, time), jnp.concatenate([choice, choice[:1]])), chance


def logpdf(process: "BaseProcess", time: Array, choice: Array) -> Array:
    process, valid, (time,) = prepared(process, time)
    choice, known, occurs = coded(process, choice)
    t = time - process.onset(choice)
    inside = (t > 0) & (t < jnp.inf)
    value = process.log_density(jnp.where(inside, t, 1), choice)
    return jnp.where(valid & known, jnp.where(inside & occurs, value, -jnp.inf), jnp.nan)


def cdf(process: "BaseProcess", time: Array, choice: Array) -> Array:
    process, valid, (time,) = prepared(process, time)
    choice, known, occurs = coded(process, choice)
    value = jnp.exp(tail(process, time - process.onset(choice), choice, jnp.array(False)))
    if not process.is_angular:  # For an angle it is a density, which may exceed 1.
        value = jnp.minimum(value, 1)
    return jnp.where(valid & known, jnp.where(occurs, value, 0), jnp.nan)


def logsf(process: "BaseProcess", time: Array) -> Array:
    process, valid, (time,) = prepared(process, time)
    lanes = _lanes(process, time)
    choice = _every_choice(process, len(lanes))
    t = jnp.broadcast_to(time - process.onset(choice), (len(choice), *lanes))
    later = jnp.array([False, True]).reshape(2, *(1,) * t.ndim)
    ended, pending = jnp.broadcast_to(tail(process, t, choice, later), (2, *t.shape))
    never = jnp.broadcast_to(process.log_never(), (1, *lanes)).astype(t.dtype)
    # Each side is taken from its own tail, so that both keep their relative accuracy.
    passed = jnp.exp(ended).sum(0)
    early = log1p(-jnp.where(passed < 0.5, passed, 0))
    value = jnp.where(passed < 0.5, early, log_total(jnp.concatenate([pending, never])))
    return jnp.where(valid, value, jnp.nan)


def _logit(log_time: Array, process: "BaseProcess", choice: Array) -> tuple[Array, Array]:
    """The logit of a decision time's place among those of its choice, and its slope."""
    t, later = jnp.exp(log_time), jnp.array([False, True]).reshape(2, *(1,) * log_time.ndim)
    below, above = jnp.broadcast_to(process.log_tail(t, choice, later), (2, *t.shape))
    rate = log_time + process.log_density(t, choice)
    return below - above, jnp.exp(rate - below) + jnp.exp(rate - above)


def quantile(process: "BaseProcess", p: Array, choice: Array) -> Array:
    process, valid, (p,) = prepared(process, p)
    choice, known, occurs = coded(process, choice)
    inside = (p > 0) & (p < 1)
    inner = jnp.broadcast_to(jnp.where(inside, p, 0.5), _lanes(process, p, choice))
    root = log_time_at(_logit, log(inner) - log1p(-inner), 0 * inner - 1, process, choice)
    found = ~jnp.isnan(root)
    t = jnp.exp(jnp.where(found, root, 0))
    time = process.onset(choice) + jnp.where(inside, t, jnp.where(p == 0, 0, jnp.inf))
    return jnp.where(valid & known & occurs & found & _checks.PROBABILITY.holds(p), time, jnp.nan)


def moments(process: "BaseProcess", choice: Array | None) -> tuple[Array, Array]:
    """The mean and the variance, given a choice or over all trials."""
    process, valid, (zero,) = prepared(process, 0.0)
    if choice is None:
        codes = _every_choice(process, len(process.batch_shape))
        endless = process.log_never() > -jnp.inf
    else:
        codes, known, occurs = coded(process, choice)
        codes = jnp.broadcast_to(codes, _lanes(process, codes))[None]
        valid, endless = valid & known & occurs, jnp.array(False)
    low = jnp.broadcast_to(zero, (3, *_lanes(process, codes)))
    powers = leading([0, 1, 2], low[0])

    def weighted(t: Array) -> Array:
        return process.log_density(t, codes) + powers * log(t)

    logs = log_integral(weighted, low, low + jnp.inf)
    # A moment is infinite if its integrand has not begun to fall in log time by the very end.
    far = jnp.exp(longest_log_time(zero) - leading([5, 0], low)) + low
    before, after = lax.stop_gradient(weighted(far) + log(far))
    heavy = ((after > -jnp.inf) & (after > before - 0.05)).any(1)
    total = log_total(logs[0])
    chance, first, second = jnp.exp(logs - jnp.where(total > -jnp.inf, total, 0))
    onset = process.onset(codes)
    mean = (first + chance * onset).sum(0)
    variance = (second + (onset - mean) * (2 * first + chance * (onset - mean))).sum(0)
    valid = valid & ((total > -jnp.inf) | endless)
    return (
        jnp.where(valid, jnp.where(heavy[1] | endless, jnp.inf, mean), jnp.nan),
        jnp.where(valid, jnp.where(heavy[2] | endless, jnp.inf, variance), jnp.nan),
    )

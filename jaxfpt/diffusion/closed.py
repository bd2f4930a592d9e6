"""What a `Diffusion` with straight boundaries answers in closed form, up to its horizon.

Times here are without `t0`. The functions of `Lines` take the horizon and the lanes' queries.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.diffusion import lines
from jaxfpt.diffusion.draws import Draws, by_horizon
from jaxfpt.diffusion.lines import Lines
from jaxfpt.diffusion.model import Model
from jaxfpt.numerics.lanes import elementwise, lane_shape
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import log, log1mexp, log1p, log_total
from jaxfpt.numerics.streams import Streams
from jaxfpt.wiener.unit import both_choices


def ask(answer: Callable[..., Array], model: Model, *queries: Any) -> tuple[Array, Array]:
    """Evaluate `answer(lines, horizon, *queries)` in each lane, and return it with the faults."""

    def masked(model: Model, *queries: Any) -> Array:
        known, fault = lines.of(model)
        return jnp.where(fault > 0, jnp.nan, answer(known, model.horizon, *queries))

    return elementwise(masked, model, *queries, light=answer is log_density), lines.of(model)[1]


def log_density(known: Lines, horizon: Array, t: Array, at_far: Array) -> Array:
    inside = (t > 0) & (t <= horizon) & (t < jnp.inf)
    return jnp.where(inside, known.log_density(jnp.where(inside, t, known.scale), at_far), -jnp.inf)


def _tails(known: Lines, t: Array, at_far: Array) -> tuple[Array, Array]:
    """The log probabilities of ending before any time and after it, given the boundary."""
    inside = (t > 0) & (t < jnp.inf)
    below, above = known.tails(jnp.where(inside, t, known.scale), at_far)
    return (
        jnp.where(inside, below, jnp.where(t > 0, 0, -jnp.inf)),
        jnp.where(inside, above, jnp.where(t > 0, -jnp.inf, 0)),
    )


def log_tail(known: Lines, horizon: Array, t: Array, at_far: Array, later: Array) -> Array:
    """The log probability of ending at a boundary by the time `t`, or where `later`, after it."""
    below, above = _tails(known, jnp.where(t < horizon, t, horizon), at_far)
    beyond = _tails(known, horizon, at_far)[1]
    is_left = beyond < above
    share = log1mexp(jnp.where(is_left, beyond - jnp.where(is_left, above, 0), -1))
    value = jnp.where(later, jnp.where(is_left, above + share, -jnp.inf), below)
    return known.log_probability(at_far) + value


def cdf(known: Lines, horizon: Array, t: Array, at_far: Array) -> Array:
    below, above = _tails(known, jnp.where(t < horizon, t, horizon), at_far)
    # Going through the smaller tail keeps the result monotone as it levels off.
    share = jnp.where(below < above, jnp.exp(below), 1 - jnp.exp(above))
    return jnp.exp(known.log_probability(at_far)) * share


def _split(known: Lines, t: Array) -> tuple[Array, Array]:
    """The log probabilities of having ended by the time `t`, at either boundary, and of not."""
    sides = both_choices(len(lane_shape(known, t)))
    below, above = (x + known.log_probability(sides) for x in _tails(known, t, sides))
    never = jnp.broadcast_to(known.log_never(), (1, *above.shape[1:]))
    return log_total(below), log_total(jnp.concatenate([above, never]))


def log_survival(known: Lines, horizon: Array, t: Array) -> Array:
    before, after = _split(known, jnp.where(t < horizon, t, horizon))
    is_early = before < after
    return jnp.where(is_early, log1p(-jnp.exp(jnp.where(is_early, before, -1))), after)


def quantile(known: Lines, horizon: Array, p: Array, at_far: Array) -> Array:
    """For `0 < p < 1`, among the paths that end at this boundary by the horizon."""
    below, above = _tails(known, horizon, at_far)
    logit = log(p) + below - log((1 - p) * jnp.exp(below) + jnp.exp(above))
    return known.quantile(logit, at_far)


def draw(model: Model, streams: Streams) -> Draws:
    """Exact draws, which move with the parameters so as to keep their probability."""

    def place(t: Array, model: Model, ended: Array) -> tuple[Array, Array]:
        known, t = lines.of(model)[0], jnp.where(ended, t, 1e-3)
        before, after = _split(known, t)
        density = log_total(known.log_density(t, both_choices(t.ndim)))
        slope = jnp.exp(density - before - after)
        return jnp.where(ended, before - after, 0), jnp.where(ended, slope, 1)

    known, fault = lines.of(lax.stop_gradient(model))
    time, at_far, cost = known.draw(streams)
    time = jnp.where(fault > 0, jnp.nan, by_horizon(lax.stop_gradient(model), time))
    ended = jnp.isfinite(time)
    moving = implicit(place, jnp.where(ended, time, 0), model, ended)
    return Draws(jnp.where(ended, moving, time), at_far, cost, fault)

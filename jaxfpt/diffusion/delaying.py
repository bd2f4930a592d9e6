"""The answers of a `Diffusion` whose non-decision time varies, from one solution or closed law.

Each function here takes functions of the decision time, and then what those take: whatever is
known of the process, and its lanes' `Queries`. Times count from the earliest delay.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfpt.delays import convolution
from jaxfpt.delays.distributions import Delay
from jaxfpt.numerics.lanes import lane_shape
from jaxfpt.numerics.roots import log_time_at
from jaxfpt.numerics.special import log, log1p

Answer = Callable[..., Array]

# The search for a quantile begins at this decision time, after the mean delay.
_USUAL_DECISION = 0.3


class Queries(NamedTuple):
    """What the lanes ask: of a time or a probability, and with the `further` arguments after it."""

    value: Array
    further: tuple[Any, ...]
    delay: Delay
    horizon: Array


def _spread(known: tuple[Any, ...], asked: Queries, is_closed: bool) -> Array:
    """The first query in the whole shape of the lanes. A closed law has parameters for each."""
    return jnp.broadcast_to(asked.value, lane_shape(asked, known if is_closed else ()))


class Delaying(NamedTuple):
    """How one kind of law is averaged over a delay."""

    tolerance: float
    is_closed: bool

    def log_density(self, log_density: Answer, *arguments: Any) -> Array:
        *known, asked = arguments
        return convolution.log_mean(
            lambda t: log_density(*known, t, *asked.further),
            asked.delay,
            _spread(tuple(known), asked, self.is_closed),
            self.tolerance,
            asked.horizon,
        )

    def cdf(self, log_tail: Answer, *arguments: Any) -> Array:
        *known, asked = arguments
        t = _spread(tuple(known), asked, self.is_closed)

        def below(t: Array) -> Array:
            return log_tail(*known, t, *asked.further, jnp.array(False))

        return jnp.exp(convolution.log_mean(below, asked.delay, t, self.tolerance))

    def log_survival(self, log_survival: Answer, *arguments: Any) -> Array:
        *known, asked = arguments
        t = _spread(tuple(known), asked, self.is_closed)
        return convolution.log_pending(
            lambda t: log_survival(*known, t), 0.0, asked.delay, t, self.tolerance
        )

    def log_quantile(self, log_density: Answer, log_tail: Answer, *arguments: Any) -> Array:
        """For `0 < p < 1`, given the boundary."""

        def logit(log_time: Array, *arguments: Any) -> tuple[Array, Array]:
            *known, asked = arguments
            (at_far,), t = asked.further, jnp.exp(log_time)
            later = jnp.array([False, True]).reshape(2, *(1,) * t.ndim)
            chance = log_tail(*known, jnp.full_like(t, jnp.inf), at_far, jnp.array(False))
            below, above = convolution.log_pending(
                lambda t: log_tail(*known, t, at_far, later),
                jnp.where(later, chance, -jnp.inf),
                asked.delay,
                jnp.stack([t, t]),
                self.tolerance,
            )
            rate = log_time + self.log_density(log_density, *known, asked._replace(value=t))
            return below - above, jnp.exp(rate - below) + jnp.exp(rate - above)

        *known, asked = arguments
        p = _spread(tuple(known), asked, self.is_closed)
        start = log(asked.delay._moments()[0] + _USUAL_DECISION) + 0 * p
        return log_time_at(logit, log(p) - log1p(-p), start, *arguments)

"""Ready-made models. Each is a function that returns a `Diffusion`, and `fit` knows its arguments.

The two-choice models extend `DDM`, whose `v`, `a`, `w`, `t0` and `sigma` they share. Position is
measured from midway between the boundaries, and a `leak` pulls it back there: the drift is
`v - leak * x`. A negative leak pushes it away.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt.diffusion.process import Diffusion
from jaxfpt.wiener.scaling import RANGES as _WIENER_RANGES

__all__ = [
    "exponential_collapse",
    "integrate_and_fire",
    "leaky",
    "linear_collapse",
    "urgency",
    "weibull_collapse",
]

# The range of each argument, whichever model takes it.
_RANGES = {
    **{name: _WIENER_RANGES[name] for name in ("v", "a", "w", "t0", "sigma")},
    **dict.fromkeys(("leak", "current"), _checks.REAL),
    **dict.fromkeys(("rate", "gain"), _checks.NOT_NEGATIVE),
    **dict.fromkeys(("scale", "shape", "threshold"), _checks.POSITIVE),
}


def _checked(**arguments: Any) -> tuple[list[Any], Any]:
    """The arguments as numbers, and a start of 0 that is NaN where a traced one is out of range."""
    values = {name: _checks.checked(name, x, _RANGES[name]) for name, x in arguments.items()}
    _checks.common_shape(**values)
    zero: Any = 0.0
    for name, x in values.items():
        if not _checks.can_refuse(x):
            zero = jnp.where(_RANGES[name].holds(x), zero, jnp.nan)
    return list(values.values()), zero


def _between(
    share: Callable[..., Any],
    own: dict[str, Any],
    v: Any,
    a: Any,
    w: Any,
    t0: Any,
    leak: Any,
    sigma: Any,
) -> Diffusion:
    """Boundaries at `share(t, *own)` of their first distance."""
    (v, a, w, t0, leak, sigma, *rest), zero = _checked(
        v=v, a=a, w=w, t0=t0, leak=leak, sigma=sigma, **own
    )

    def upper(t: Array) -> Array:
        return a / 2 * share(t, *rest)

    return Diffusion(
        lambda x, _: v - leak * x, sigma, upper, lambda t: -upper(t), a * (w - 0.5) + zero, t0
    )


def leaky(
    v: ArrayLike,
    a: ArrayLike,
    leak: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
) -> Diffusion:
    """A leaky accumulator between constant boundaries: an Ornstein-Uhlenbeck process."""
    return _between(lambda _: 1, {}, v, a, w, t0, leak, sigma)


def linear_collapse(
    v: ArrayLike,
    a: ArrayLike,
    rate: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
) -> Diffusion:
    """Boundaries `a (1 - rate t)` apart, which meet at `t = 1 / rate`."""
    return _between(lambda t, rate: 1 - rate * t, {"rate": rate}, v, a, w, t0, leak, sigma)


def exponential_collapse(
    v: ArrayLike,
    a: ArrayLike,
    rate: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
) -> Diffusion:
    """Boundaries `a exp(-rate t)` apart."""
    return _between(lambda t, rate: jnp.exp(-(rate * t)), {"rate": rate}, v, a, w, t0, leak, sigma)


def weibull_collapse(
    v: ArrayLike,
    a: ArrayLike,
    scale: ArrayLike,
    shape: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
) -> Diffusion:
    """Boundaries `a exp(-(t / scale)^shape)` apart."""

    def share(t: Array, scale: Any, shape: Any) -> Array:
        return jnp.exp(-jnp.exp(shape * (jnp.log(t) - jnp.log(scale))))

    return _between(share, {"scale": scale, "shape": shape}, v, a, w, t0, leak, sigma)


def urgency(
    v: ArrayLike,
    a: ArrayLike,
    gain: ArrayLike,
    w: ArrayLike = 0.5,
    t0: ArrayLike = 0.0,
    leak: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
) -> Diffusion:
    """The evidence so far, times an urgency `1 + gain t`, against constant boundaries.

    That is the evidence itself between boundaries `a / (1 + gain t)` apart. With a strong leak it
    is the urgency-gating model of Cisek, Puskas and El-Murr (2009).
    """
    return _between(lambda t, gain: 1 / (1 + gain * t), {"gain": gain}, v, a, w, t0, leak, sigma)


def integrate_and_fire(
    current: ArrayLike,
    leak: ArrayLike,
    sigma: ArrayLike,
    threshold: ArrayLike = 1.0,
    t0: ArrayLike = 0.0,
) -> Diffusion:
    """The interval between the spikes of a leaky integrate-and-fire neuron.

    The potential is reset to 0, rests for the refractory time `t0`, and then has the drift
    `current - leak * x` until it reaches `threshold`. The membrane's time constant is `1 / leak`.
    """
    (current, leak, sigma, threshold, t0), zero = _checked(
        current=current, leak=leak, sigma=sigma, threshold=threshold, t0=t0
    )
    return Diffusion(lambda x, _: current - leak * x, sigma, threshold, x0=zero, t0=t0)

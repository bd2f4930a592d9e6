"""Ready-made races between accumulators that interact. Their formulas see `match`."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt.extend import Parameter, Range
from jaxfpt.processes.competing.process import CompetingAccumulators
from jaxfpt.processes.correlated.process import CorrelatedRace

_DECLARED = extend.parameters_of(CorrelatedRace)
# This much inhibition makes a correlation just short of -0.99.
_INHIBITION = Parameter(Range(0, 0.86, includes_low=True, includes_high=True), guess=0.2)


@extend.model(
    free=("v", "a", "rho", "t0"), parameters=_DECLARED, accumulators=True, whole_trial=("rho", "t0")
)
def correlated_race(
    v: ArrayLike, a: ArrayLike, rho: ArrayLike, t0: ArrayLike = 0.0, sigma: ArrayLike = 1.0
) -> CorrelatedRace:
    """The racing diffusion with correlated noise. The arguments are those of `CorrelatedRace`.

    Returns:
        A `CorrelatedRace`.

    Example:
        >>> score = correlated_race([2.0, 1.0], a=1.0, rho=-0.5, t0=0.2).logpdf(0.6, 0)
    """
    return CorrelatedRace(v, a, rho, t0, sigma)


@extend.model(
    free=("v", "a", "inhibition", "t0"),
    parameters=_DECLARED | {"inhibition": _INHIBITION},
    accumulators=True,
    whole_trial=("inhibition", "t0"),
)
def feedforward_inhibition(
    v: ArrayLike, a: ArrayLike, inhibition: ArrayLike, t0: ArrayLike = 0.0
) -> CorrelatedRace:
    """A race in which a share of each noisy input is subtracted from the other accumulator.

    Args:
        v: The two inputs, along the last axis. Each has unit noise.
        a: The distance to each boundary.
        inhibition: That share, from 0 to 0.86. At 1 the race would be a `DDM`.
        t0: Non-decision time.

    Returns:
        A `CorrelatedRace`.

    Example:
        >>> score = feedforward_inhibition([3.0, 1.0], a=1.0, inhibition=0.4).logpdf(0.6, 0)
    """
    xp = np if _checks.can_refuse(v, inhibition) else jnp
    inputs, share = xp.atleast_1d(xp.asarray(v)), xp.asarray(inhibition)
    drifts, variance = inputs - share[..., None] * inputs[..., ::-1], 1 + share**2
    return CorrelatedRace(drifts, a, -2 * share / variance, t0, xp.sqrt(variance)[..., None])


@extend.model(
    free=("v", "a", "leak", "inhibition", "t0"),
    parameters=extend.parameters_of(CompetingAccumulators),
    accumulators=True,
    whole_trial=("leak", "inhibition", "t0", "sigma"),
)
def lca(
    v: ArrayLike,
    a: ArrayLike,
    leak: ArrayLike,
    inhibition: ArrayLike,
    t0: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
) -> CompetingAccumulators:
    """The leaky competing accumulator. The arguments are those of `CompetingAccumulators`.

    Returns:
        A `CompetingAccumulators`.

    Example:
        >>> time, choice = lca([3.0, 2.0, 1.0], 1.5, 1.0, 2.0).sample(jax.random.key(0), 100)
    """
    return CompetingAccumulators(v, a, leak, inhibition, t0, sigma)

"""Euler-Maruyama steps, which are exact for the path and miss what it does between steps.

| `correction` | Boundaries                                  | Error in the mean time |
| ------------ | ------------------------------------------- | ---------------------- |
| `"none"`     | as given                                    | order sqrt(dt)         |
| `"widen"`    | moved outward, as in Tuerlinckx et al. 2001 | twice that             |
| `"shift"`    | moved inward by the mean overshoot          | order dt               |
| `"bridge"`   | crossed unseen with a Brownian bridge's odds | below order dt        |
"""

import jax.numpy as jnp
from jax import Array

from jaxfpt.numerics.special import once
from jaxfpt.numerics.stepping import Scheme
from jaxfpt.numerics.streams import normal_pair, uniforms
from jaxfpt.wiener.stepped import Inputs, Stepper

# How far each boundary moves outward, in standard deviations of a step. The shift is
# zeta(1/2) / sqrt(2 pi) (Siegmund 1979); the paper rounds its size otherwise and turns its sign.
OUTWARD = {"bridge": 0.0, "none": 0.0, "shift": -0.5825971579390107, "widen": 0.586}


def stepper(correction: str = "bridge") -> Stepper:
    """The scheme with this correction."""
    bridge = correction == "bridge"

    def noise(inputs: Inputs, pair: Array) -> tuple[list[Array], list[Array]]:
        numbers = uniforms(inputs.streams, 4 * pair, 4 if bridge else 2, inputs.dt.dtype)
        first, second = normal_pair(*numbers[:2])
        return [once(first), *numbers[2:3]], [once(second), *numbers[3:]]

    def move(inputs: Inputs, x: Array, numbers: list[Array]) -> Array:
        new = x + (inputs.unit.drift * inputs.dt + inputs.stride * numbers[0])
        if not bridge:
            return new
        rate = -2 / inputs.dt
        touched_lower = numbers[1] < jnp.exp(rate * x * new)
        touched_upper = 1 - numbers[1] < jnp.exp(rate * (1 - x) * (1 - new))
        unseen = (new > 0) & (new < 1) & (touched_lower | touched_upper)
        return once(jnp.where(unseen, jnp.where(touched_lower, 0, 1), new))

    def inside(inputs: Inputs, x: Array) -> Array:
        margin = OUTWARD[correction] * inputs.stride
        return (x > -margin) & (x < 1 + margin)

    scheme = Scheme(lambda inputs: inputs.unit.start, noise, move, inside)
    # A bridge says that the crossing was somewhere within the step; the others see it at the end.
    return Stepper(scheme, lambda _, x: x, lead=0.5 if bridge else 0.0)

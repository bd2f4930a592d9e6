"""What the Wald and the ballistic accumulators share when their distance is uniform.

Both are written in three numbers, each in units of the standard deviation of the distance covered
by the time in question: `near`, the least distance; `width`, its range; and `covered`, the mean
distance covered. In those units their densities are the same.

The closed forms are quick, but cancel in the tails and as `width` goes to 0. So each quick result
comes with a bound on its rounding error, and where that is too large a careful route takes over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._xla.lanes import once, patch_few, stored
from jaxfpt._xla.settings import custom_jvp
from jaxfpt.numerics import normal
from jaxfpt.numerics.special import log_of_positive, magnitude, mills

Slopes = tuple[Array, Array, Array]
# Marks a value that several results use: `once` if the slopes are wanted too. A value alone is
# fastest with nothing kept, since XLA then makes one loop of all of it.
Keep = Callable[[Array], Array]


class Quick(NamedTuple):
    """A closed form, its slopes in the three numbers, and the size of the terms that it adds up."""

    value: Array
    slopes: Slopes
    terms: Array

    def unless(self, condition: Array, other: "Quick") -> "Quick":
        return jax.tree.map(lambda ours, theirs: jnp.where(condition, theirs, ours), self, other)


class Ends(NamedTuple):
    """The closed forms that come from the normal distribution at the two ends of the range."""

    first: Array  # the normal density at each end
    last: Array
    mass: Array  # the normal probability between them
    density: Quick  # the density of the passage, times the time
    short: Quick  # the probability that the distance covered is short of the boundary


def usable_width(width: Array) -> tuple[Array, Array]:
    """Where the slopes of a closed form in `width` are accurate; and it, or a stand-in."""
    usable = width > normal.by_precision(width, 2e-3, 0.02)
    return usable, jnp.where(usable, width, 1)


def ends(near: Array, width: Array, covered: Array, keep: Keep) -> Ends:
    low, far, per_width = near - covered, near + width, 1 / width
    high = low + width
    first, last = (keep(jnp.exp(normal.log_density(z))) for z in (low, high))
    # The distribution function is a step at 0, less these signed tails.
    low_tail, high_tail = (
        keep(jnp.where(z < 0, -density, density) * mills(magnitude(z)))
        for z, density in ((low, first), (high, last))
    )
    step = (low < 0) & (high >= 0)
    mass = step + (low_tail - high_tail)
    terms = (first * (4 + low * low) + last * (4 + high * high) + step) * per_width

    density = (covered * mass + (first - last)) * per_width
    shift = (far * last - near * first) * per_width
    slopes = shift, (far * last - density) * per_width, mass * per_width - shift
    curved = (last - high * high_tail) - (first - low * low_tail)
    short = (jnp.where(low < 0, jnp.where(step, high, 0), width) + curved) * per_width
    short_slopes = mass * per_width, ((high >= 0) - high_tail - short) * per_width
    return Ends(
        first,
        last,
        mass,
        Quick(density, slopes, terms * (1 + jnp.abs(covered))),
        Quick(short, (*short_slopes, -mass * per_width), terms + short),
    )


def if_trusted(quick: Quick, applies: Array, keep: Keep) -> tuple[Array, Array]:
    """A closed form's value where it `applies` and is trusted, and else 1; and where that is.

    It is trusted if it has lost few enough digits: about five in float64.
    """
    most_lost = normal.by_precision(quick.value, 2e5, 5e3)
    least = normal.by_precision(quick.value, 1e-280, 1e-30)
    trusted = applies & (quick.value > least) & (quick.terms < most_lost * quick.value)
    # The sign carries the verdict, so that one loop finds both.
    signed = keep(jnp.where(trusted, quick.value, -1))
    return jnp.abs(signed), signed > 0


def log_density(near: Array, width: Array, covered: Array) -> Array:
    """The log of the density times the time, by the careful route."""
    mean = normal.window(near - covered, width)
    total = near * (mean.rising + mean.falling) + width * mean.rising
    return mean.log_scale + log_of_positive(total)


Kernel = Callable[[Array, Array, Array, Array], Array]
QuickKernel = Callable[[Array, Array, Array, Array, Keep], tuple[Array, Slopes, Array]]


def quick_or_careful(quick: QuickKernel, careful: Kernel) -> Kernel:
    """An elementwise function of `(near, width, covered, wins)` with two routes.

    `quick` gives its value, its slopes, and where those can be trusted. `careful` runs only in the
    lanes that need it.
    """

    @custom_jvp
    def call(near: Array, width: Array, covered: Array, wins: Array) -> Array:
        value, _, trusted = quick(near, width, covered, wins, lambda x: x)
        value = once(jnp.where(trusted, value, jnp.inf))
        return patch_few(value == jnp.inf, careful, (near, width, covered, wins), value)

    @call.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        def carefully(*arguments: Array) -> tuple[Array, Slopes]:
            *numbers, wins = arguments
            value, backward = jax.vjp(lambda *x: careful(x[0], x[1], x[2], wins), *numbers)
            slopes = backward(jnp.ones_like(value))
            return value, tuple(jnp.where(value > -jnp.inf, x, 0) for x in slopes)  # type: ignore[return-value]

        near, width, covered, wins = primals
        value, slopes, trusted = quick(near, width, covered, wins, once)
        value, slopes = patch_few(~trusted, carefully, primals, (value, slopes))
        slopes = stored(slopes)
        return value, slopes[0] * tangents[0] + slopes[1] * tangents[1] + slopes[2] * tangents[2]

    return call

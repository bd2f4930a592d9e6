"""Special functions built from arithmetic that XLA vectorises and fuses.

On a CPU, XLA evaluates float64 `log` and `sin` one lane at a time, at ten times the cost of `exp`,
and one such call keeps the whole kernel around it scalar.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla.settings import custom_jvp

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# (z + 5) * mills(z) in powers of (z - 5) / (z + 5), interpolated at Chebyshev points with
# mpmath.chebyfit. The error is 5e-17 over all z >= 0.
_MILLS_CENTRE = 5.0
_MILLS = (
    1.9280810471531575, -1.66786659518896, 1.2415470615738775, -0.7859110755465564,
    0.4136447157321585, -0.17325473408686237, 0.05212550242204108, -0.007503282824110726,
    -0.001999962068763271, 0.0013658591836822514, -0.00014883252059344195,
    -0.00012473575030704642, 4.1812674011026156e-05, 9.975019887056722e-06,
    -6.940506858753588e-06, -8.364769829555506e-07, 1.0865133209531299e-06,
    9.714014063729512e-08, -1.6895078588786814e-07, -1.7716963082651302e-08,
    2.3233082810126316e-08, 3.314020668482012e-09, -1.9658975117262993e-09,
    -3.5573872689803867e-10,
)  # fmt: skip

# Taylor series, each cut where the next term is below float64 rounding on the range it serves.
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_SIN_PI = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11))
_EXPREL = tuple((-1) ** k / math.factorial(k + 1) for k in range(12))
_EXPREL_LIMIT = 0.25


def polynomial(coefficients: Sequence[float] | Sequence[Array], x: Array) -> Array:
    """A polynomial of degree 1 or more, with the constant term first."""
    # Estrin's scheme: Horner's would make each multiplication wait for the one before.
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return terms[0]


@partial(custom_jvp, nondiff_argnums=(0,))
def series(coefficients: tuple[float, ...], x: Array) -> Array:
    """A long polynomial with fixed coefficients, whose derivatives are quick to compile."""
    return polynomial(coefficients, x)


@series.defjvp
def _series_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slopes = tuple(power * c for power, c in enumerate(coefficients))[1:]
    return series(coefficients, *primals), series(slopes, *primals) * tangents[0]


def magnitude(x: Array) -> Array:
    """|x|, with slope 1 at 0: a smooth even function of it keeps both its derivatives there."""
    return jnp.where(x < 0, -x, x)


@custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Natural logarithm, within two units in the last place."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    # Write x = mantissa * 2**exponent with the mantissa between sqrt(1/2) and sqrt(2).
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> info.nmant
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * polynomial(_ATANH, s * s)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


log.defjvps(lambda tangent, _, x: tangent / x)


@custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x), accurate for small x."""
    s = x / (2 + x)
    return jnp.where(jnp.abs(x) < 0.25, s * polynomial(_ATANH, s * s), log(1 + x))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@custom_jvp
def expm1(x: Array) -> Array:
    """exp(x) - 1 for x <= 0."""
    return jnp.where(x > -_EXPREL_LIMIT, x * polynomial(_EXPREL, -x), jnp.exp(x) - 1)


expm1.defjvps(lambda tangent, less_one, _: tangent * (less_one + 1))


def sinpi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2."""
    return x * polynomial(_SIN_PI, x * x)


@custom_jvp
@jax.jit
def mills(z: Array) -> Array:
    """Mills' ratio P(Z > z) / density(z) of a standard normal Z, for z >= 0."""
    scale = 1 / (z + _MILLS_CENTRE)
    return scale * polynomial(_MILLS, 1 - 2 * _MILLS_CENTRE * scale)


mills.defjvps(lambda tangent, ratio, z: tangent * (z * ratio - 1))


def exprel(x: Array) -> Array:
    """(1 - exp(-x)) / x for x >= 0, with right derivatives at 0."""
    small = x < _EXPREL_LIMIT
    series = polynomial(_EXPREL, jnp.where(small, x, 0))
    safe = jnp.where(small, 1, x)
    return jnp.where(small, series, -jnp.expm1(-safe) / safe)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)), for an `x < 0` that is itself known only to absolute precision."""
    return log1p(-jnp.exp(x))


def log_of_positive(x: Array) -> Array:
    """log(x), and `-inf` with no NaN in its gradient where `x` is 0 or has been rounded below."""
    return jnp.where(x <= 0, -jnp.inf, log(jnp.where(x <= 0, 1, x)))


def log_total(terms: Array, weights: Array | float = 1.0) -> Array:
    """log(sum(weights * exp(terms))) over the leading axis, where every term may be `-inf`."""
    peak = lax.stop_gradient(jnp.where(weights > 0, terms, -jnp.inf).max(0))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    # A term of no weight may be far above the peak.
    shifted = jnp.where(terms - peak > 50, 50, terms - peak)
    return peak + log_of_positive((weights * jnp.exp(shifted)).sum(0))


def epsilon(x: Array) -> float:
    """The spacing of floats at 1, in the precision of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """The smallest normal float in the precision of `x`."""
    return float(jnp.finfo(x.dtype).tiny)

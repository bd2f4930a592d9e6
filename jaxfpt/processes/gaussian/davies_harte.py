"""Fractional Gaussian noise by circulant embedding (Davies and Harte 1987), exact at any length."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import lane_shape, once
from jaxfpt.numerics.special import tiny
from jaxfpt.numerics.streams import Streams, normal_pair, uniforms
from jaxfpt.processes.gaussian.covariance import second_difference

_Others = TypeVar("_Others")
_Result = TypeVar("_Result")

# Paths are made together up to this many points.
_BATCH_POINTS = 2**18


def _embedding(steps: int) -> int:
    """The next length that is a power of two, or three or five times one."""
    return min(k << (-(-steps // k) - 1).bit_length() for k in (1, 3, 5))


def amplitudes(hurst: Array, steps: int) -> Array:
    """The standard deviation of the real or the imaginary part at each frequency."""
    size = _embedding(steps)
    row = second_difference(jnp.arange(size + 1, dtype=hurst.dtype), hurst) / 2
    # No eigenvalue is negative for any Hurst exponent, but for rounding (Craigmile 2003).
    eigenvalues = jnp.fft.rfft(jnp.concatenate([row, row[-2:0:-1]])).real
    index = jnp.arange(size + 1)
    return jnp.sqrt(
        jnp.maximum(eigenvalues, tiny(row)) * jnp.where(index % size == 0, 2.0 * size, size)
    )


def noise(amplitudes: Array, streams: Streams, steps: int) -> Array:
    """Noise of unit variance."""
    index = jnp.arange(len(amplitudes), dtype=np.int32)
    real, imaginary = normal_pair(*uniforms(streams, 2 * index, 2, amplitudes.dtype))
    imaginary = jnp.where(index % (len(amplitudes) - 1) == 0, 0, imaginary)
    return jnp.fft.irfft(lax.complex(once(amplitudes * real), once(amplitudes * imaginary)))[:steps]


def each_noise(
    use: Callable[[Array, _Others], _Result],
    hurst: Array,
    streams: Streams,
    others: _Others,
    steps: int,
    wanted: Array | None = None,
) -> _Result:
    """`use(noise, others)` in each lane, a few at a time. Those not `wanted` may be left at 0."""
    shape = lane_shape(hurst, streams, others, wanted)
    lanes = math.prod(shape)
    batch = max(1, min(lanes, _BATCH_POINTS // steps))
    count = -(-lanes // batch)
    shared = amplitudes(hurst.reshape(()), steps) if hurst.size == 1 else None

    def split(x: Array) -> Array:
        flat = jnp.broadcast_to(x, shape).ravel()
        return jnp.concatenate([flat, flat[: count * batch - lanes]]).reshape(count, batch)

    @jax.jit
    @jax.vmap
    def some(hurst: Array, streams: Streams, others: _Others) -> _Result:
        sizes = amplitudes(hurst, steps) if shared is None else shared
        return use(noise(sizes, streams, steps), others)

    def if_wanted(part: tuple[Array | None, Array, Streams, _Others]) -> _Result:
        wanted, *arguments = part
        if wanted is None:
            return some(*arguments)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(some, *arguments))
        return loops.cond(wanted.any(), some, lambda *_: zeros, *arguments)

    results = lax.map(if_wanted, jax.tree.map(split, (wanted, hurst, streams, others)))
    return jax.tree.map(
        lambda x: x.reshape(count * batch, *x.shape[2:])[:lanes].reshape(shape + x.shape[2:]),
        results,
    )


@partial(jax.jit, static_argnums=0)
def scaled_noise(steps: int, hurst: Array, size: Array, streams: Streams) -> Array:
    return each_noise(jnp.multiply, hurst, streams, size, steps)

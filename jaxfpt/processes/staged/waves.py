"""The fast route to a density or a survival: sine waves, with matrices that all lanes share.

With the drift's factor divided out (Girsanov) and the boundaries straightened (Appell), a stage
only damps each sine wave. Where the drift changes, the function is multiplied by an exponential of
the position, at Gauss nodes. One pass carries the question back from the end to the start. A second
carries the start forwards, and the two together give the derivatives, and an estimate of the error.
Lanes whose error may be too large are left to `quadrature`. See docs/reference/mathematics.md.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxfpt._xla import loops
from jaxfpt._xla.lanes import once
from jaxfpt.numerics.normal import by_precision
from jaxfpt.numerics.special import epsilon, log, sinpi
from jaxfpt.processes.staged.stages import Lane, Slopes, StageRange, Stages, entry

# The numbers of waves and of nodes; and for trials with room for many stages, which will be short.
_USUAL, _FINER, _MANY_STAGES = (32, 56), (48, 76), 32
# Lanes go through the stages this many at a time, in the order of how many stages they have.
_BLOCK = 64
# In unit time, a last stage shorter than `_SHORT` takes an image in place of the waves. The nodes
# resolve an image down to `_NARROW`. Below that, the `_NEAREST` nodes interpolate the rest.
_SHORT, _NARROW, _NEAREST = 0.005, 1.6e-4, 16
# The nodes cannot follow a tilt that is steeper than this.
_STEEPEST = 45.0
# Nothing is left of the last wave once a stage damps it by this many nats beyond any magnification.
_DAMPED = 20.0


class _SineBasis(NamedTuple):
    """Orthonormal sine waves on (0, 1), and Gauss nodes. Vectors are columns."""

    number: np.ndarray
    decay: np.ndarray  # the rate at which each wave fades, beyond that of the slowest
    nodes: np.ndarray
    weights: np.ndarray
    to_nodes: np.ndarray
    to_waves: np.ndarray
    narrow_image: np.ndarray  # [node, degree]: Chebyshev coefficients in the root of the time


def _narrow_image(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values at the nodes that stand for an image which is too narrow for them.

    Their quadrature against a function that is 0 at the boundary gives the image's integral against
    that function's interpolant. They are polynomials in the root of the time.
    """
    near, (x, rule) = nodes[:_NEAREST], np.polynomial.legendre.leggauss(96)
    x, roots = 8 * (x + 1), chebyshev.chebpts1(_NEAREST)
    y = np.sqrt(_NARROW) * (roots[:, None] + 1) / 2 * x
    apart = near - near.T + np.eye(_NEAREST)
    ratios = np.where(np.eye(_NEAREST, dtype=bool), 1, (y[..., None, None] - near.T) / apart)
    integrals = 8 * rule * x**2 * np.exp(-x * x / 2) / math.sqrt(2 * math.pi) @ ratios.prod(-1)
    table = chebyshev.chebfit(roots, integrals, _NEAREST - 1).T
    return np.pad(table, ((0, len(nodes) - _NEAREST), (0, 0))) / (nodes * weights)


@cache
def _basis(dtype: np.dtype, has_many_stages: bool) -> _SineBasis:
    wave_count, node_count = _FINER if has_many_stages else _USUAL
    number = np.arange(1.0, wave_count + 1)[:, None]
    nodes, weights = (x[:, None] / 2 for x in np.polynomial.legendre.leggauss(node_count))
    to_nodes = math.sqrt(2) * np.sin(math.pi * (nodes + 0.5) * number.T)
    parts = number, (number**2 - 1) * math.pi**2 / 2, nodes + 0.5, weights, to_nodes
    more = (weights * to_nodes).T, _narrow_image(nodes + 0.5, weights)
    return _SineBasis(*(x.astype(dtype) for x in (*parts, *more)))


class _WaveStage(NamedTuple):
    """A stage as the waves see it."""

    duration: Array  # in unit time
    tilt: Array  # at its end, the function is multiplied by exp(tilt (y - 1/2))
    log_factor: Array


def _stage(v: Array, next_v: Array, start: Array, end: Array, lane: Lane) -> _WaveStage:
    left = 1 - lane.rate * end
    duration = (end - start) / (lane.a**2 * (1 - lane.rate * start) * left)
    factor = -((v * lane.gain) ** 2 * (end - start) + math.pi**2 * duration) / 2
    return _WaveStage(duration, (v - next_v) * lane.gain * lane.a * left, factor)


def _ends(
    survival: bool, first_v: Array, v: Array, start: Array, lane: Lane
) -> tuple[_WaveStage, Array]:
    """The last stage, with the factors of both ends; and the curvature of its final tilt."""
    last, left = _stage(v, 0 * v, start, lane.time, lane), 1 - lane.rate * lane.time
    closing, offset = lane.rate * lane.a**2, lane.w - 0.5
    factor = last.log_factor - (first_v * lane.gain * lane.a + closing * offset / 2) * offset
    if survival:
        factor += log(left) / 2
    else:
        factor += closing * left / 8 - last.tilt / 2 - 1.5 * log(left) - 2 * log(lane.a)
    return last._replace(log_factor=factor), closing * left / 2


def _total(x: Array, weights: np.ndarray | float = 1.0) -> Array:
    """The weighted sum over the leading axis."""
    return _product(np.broadcast_to(weights, (len(x), 1)).T.astype(x.dtype), x)[0]


def _product(matrix: np.ndarray, x: Array) -> Array:
    return jnp.matmul(matrix, x, precision=lax.Precision.HIGHEST)


def _sine(turns: Array) -> Array:
    """sin(pi turns)."""
    whole = jnp.round(turns)
    return (1 - 2 * (whole - 2 * jnp.floor(whole / 2))) * sinpi(turns - whole)


def _image(basis: _SineBasis, u: Array) -> Array:
    """The density of an exit after a short time from each node, over the slowest wave's decay."""
    place = 2 * jnp.sqrt(jnp.minimum(u, _NARROW) / _NARROW) - 1
    terms = [jnp.ones_like(place), place]
    while len(terms) < _NEAREST:
        terms.append(2 * place * terms[-1] - terms[-2])
    wide, y = jnp.maximum(u, _NARROW / 2), basis.nodes
    image = y * jnp.exp(-y * y * once(0.5 / wide)) * once(1 / (wide * jnp.sqrt(2 * math.pi * wide)))
    narrow = _product(basis.narrow_image, jnp.stack(terms))
    return once(jnp.where(u < _NARROW, narrow, image) * jnp.exp(math.pi**2 * u / 2))


def _error(forward: Array, backward: Array, fading: Array, duration: Array, whole: Array) -> Array:
    """The relative error of one stage, from rounding and from the waves that are left out."""
    rounding = epsilon(whole) * jnp.sqrt(_total(forward**2) * _total(backward**2))
    highest = (abs(x[-1]) + abs(x[-2]) + abs(x[-3]) for x in (forward, backward))
    # The waves beyond the last fade faster yet, or else fall as a power of their number.
    beyond = fading[-1] / (len(fading) * math.pi**2 * duration + 2 / len(fading))
    return (rounding + math.prod(highest) * beyond) / abs(whole)


class _Memory(NamedTuple):
    """What the backward pass leaves for the forward one. Stages are counted from the last."""

    waves: Array  # [stage, wave, lane], at the end of each stage
    nodes: Array | None  # [stage, node, lane], likewise


class _Results(NamedTuple):
    """The results so far, for the lanes in their sorted order."""

    value: Array
    error: Array
    slopes: Slopes | None  # those of the stages as [stage counted from the last, lane]


class _WavePasses:
    """The two passes of some lanes."""

    def __init__(
        self, basis: _SineBasis, stages: Stages, span: StageRange, lane: Lane, survival: bool
    ) -> None:
        self.stages, self.span, self.lane, self.survival = stages, span, lane, survival
        self.basis = basis
        v, onsets = stages
        self.ends = (
            entry(v, span.row, jnp.where(span.last == 0, span.final, 0)),
            entry(v, span.row, span.final),
            entry(onsets, span.row, span.last),
            lane,
        )
        self.last, curvature = _ends(survival, *self.ends)
        self.fading = once(jnp.exp(-basis.decay * self.last.duration))
        self.start = once(math.sqrt(2) * _sine(basis.number * lane.w))
        self.is_short = (self.last.duration < _SHORT) & (span.last > 0) & (not survival)
        self.is_steep = (abs(self.last.tilt) + curvature > _STEEPEST) & survival
        y, u = basis.nodes, self.last.duration
        if survival:
            self.at_nodes = jnp.exp((self.last.tilt + curvature * (y - 0.5)) * (y - 0.5))
            self.question = _product(basis.to_waves, self.at_nodes)
        else:
            self.at_nodes = _image(basis, u)
            self.question = jnp.broadcast_to(
                basis.number * math.pi / math.sqrt(2), self.start.shape
            )

    def _arguments(self, back: Array) -> tuple[Any, ...]:
        """Those of `_stage`, for the stage that is `back` before the last."""
        (v, onsets), (row, last, final) = self.stages, self.span
        k = jnp.maximum(last - back, 0)
        next_v = entry(v, row, jnp.where(back == 1, final, k + 1))
        end = jnp.where(back <= last, entry(onsets, row, k + 1), 0)
        return entry(v, row, k), next_v, entry(onsets, row, k), end, self.lane

    def _factors(self, stage: _WaveStage) -> tuple[Array, Array]:
        """How each wave fades within a stage, and the tilt of each node at its end."""
        duration, tilt = once(stage.duration), once(stage.tilt)
        return jnp.exp(-self.basis.decay * duration), jnp.exp((self.basis.nodes - 0.5) * tilt)

    def backwards(self, memory: _Memory) -> tuple[Array, _Memory]:
        """The log of the answer, and what the forward pass needs."""

        def step(back: Array, state: tuple[Array, Array, _Memory]) -> tuple[Array, Array, _Memory]:
            waves, log_scale, memory = state
            stage, active = _stage(*self._arguments(back)), back <= self.span.last
            fading, tilts = self._factors(stage)
            nodes = _product(self.basis.to_nodes, waves)
            nodes = tilts * jnp.where((back == 1) & self.is_short, self.at_nodes, nodes)
            tilted = _product(self.basis.to_waves, nodes)
            store = partial(lax.dynamic_update_index_in_dim, index=back, axis=0)
            memory = memory._replace(waves=store(memory.waves, tilted))
            if memory.nodes is not None:
                memory = memory._replace(nodes=store(memory.nodes, nodes))
            waves = jnp.where(active, tilted * fading * once(1 / tilted[0]), waves)
            log_scale += jnp.where(active, log(tilted[0]) + stage.log_factor, 0)
            return waves, log_scale, memory

        first = self.question * self.fading, self.last.log_factor, memory
        waves, log_scale, memory = loops.fori_loop(1, self.span.last.max() + 1, step, first)
        value = log_scale + log(_total(waves * self.start))
        waves = lax.dynamic_update_index_in_dim(memory.waves, waves, 0, 0)
        return value, memory._replace(waves=waves)

    def forwards(
        self, memory: _Memory, by_stage: Stages | None, offset: Array
    ) -> tuple[Array, Slopes | None]:
        """The error and the slopes. Those of the stages go into `by_stage` from lane `offset`."""
        basis, count, zero = self.basis, self.span.last.max(), jnp.zeros_like(self.lane.a)

        def write(by_stage: Stages, of_stage: Stages, back: Array | int) -> Stages:
            place = jnp.asarray(back, offset.dtype), offset
            pairs = zip(by_stage, of_stage, strict=True)
            return Stages(*(lax.dynamic_update_slice(x, y[None], place) for x, y in pairs))

        def step(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            waves, error, _, pending, slopes = state
            back = count - i
            stage, pull_back = jax.vjp(_stage, *self._arguments(back))
            active, (fading, tilts) = back <= self.span.last, self._factors(stage)
            faded, question = once(waves * fading), memory.waves[back]
            whole = _total(faded * question)
            stage_error = _error(waves, question, fading, stage.duration, whole)
            error += jnp.where(active, jnp.where(abs(stage.tilt) < _STEEPEST, stage_error, 1), 0)
            nodes = _product(basis.to_nodes, faded) * once(1 / whole)
            tilted = nodes * tilts
            waves = jnp.where(active, _product(basis.to_waves, tilted), waves)
            if slopes is None or memory.nodes is None:
                return waves, error, tilted, pending, slopes
            passing = nodes * memory.nodes[back]
            by_duration = -_total(faded * question, basis.decay) / whole
            by_tilt = _total(passing, basis.weights * (basis.nodes - 0.5))
            cotangents = (jnp.where(active, x, 0) for x in (by_duration, by_tilt, zero + 1))
            v, next_v, start, end, lane = pull_back(_WaveStage(*cotangents))
            of_stage = Stages(v + pending.v, start + pending.onsets)
            slopes = Slopes(
                write(slopes.stages, of_stage, back), jax.tree.map(jnp.add, slopes.lane, lane)
            )
            return waves, error, tilted, Stages(next_v, end), slopes

        slopes = None if by_stage is None else Slopes(by_stage, Lane(*[zero] * len(Lane._fields)))
        first = self.start, zero, self.at_nodes, Stages(zero, zero), slopes
        waves, error, nodes, pending, slopes = loops.fori_loop(0, count, step, first)
        u, terms = self.last.duration, waves * self.fading * self.question
        whole = _total(terms)
        of_last = _error(waves, self.question, self.fading, u, whole)
        error += jnp.where(self.is_short, 0, of_last) + self.is_steep
        if slopes is None:
            return error, None

        by_duration, by_tilt, by_curvature = -_total(terms, basis.decay) / whole, zero, zero
        if self.survival:
            passing = _product(basis.to_nodes, waves * self.fading) * self.at_nodes / whole
            by_tilt, by_curvature = (
                _total(passing, basis.weights * (basis.nodes - 0.5) ** power) for power in (1, 2)
            )
        else:
            _, change = jax.jvp(lambda u: _image(basis, u), (u,), (zero + 1,))
            by_duration = jnp.where(
                self.is_short, _total(nodes * change, basis.weights), by_duration
            )
        _, pull_back = jax.vjp(lambda *x: _ends(self.survival, *x), *self.ends)
        by_last = _WaveStage(by_duration, by_tilt, zero + 1)
        first_v, v, start, lane = pull_back((by_last, by_curvature))
        answer, turning = memory.waves[0], _sine(basis.number * self.lane.w + 0.5)
        by_start = _total(answer * turning, math.sqrt(2) * math.pi * basis.number)
        lane = lane._replace(w=lane.w + by_start / _total(answer * self.start))
        by_stage = write(slopes.stages, Stages(v + pending.v, start + pending.onsets), 0)
        # The first drift's further slope has the row after all the stages.
        by_stage = write(by_stage, Stages(first_v, zero), len(by_stage.v) - 1)
        return error, Slopes(by_stage, jax.tree.map(jnp.add, slopes.lane, lane))


def _in_stage_order(by_stage: Stages, place: Array, span: StageRange) -> Stages:
    """Slopes `[lane, stage]`, from those that are counted from each lane's last stage."""
    k = np.arange(len(by_stage.v) - 1)
    last, final, place = (x[:, None] for x in (span.last, span.final, place))
    v, onsets = (entry(x, jnp.maximum(last - k, 0), place) for x in by_stage)
    of_first = jnp.where(k == jnp.where(last == 0, final, 0), by_stage.v[-1][place], 0)
    return Stages(
        jnp.where((k < last) | (k == final), v, 0) + of_first, jnp.where(k <= last, onsets, 0)
    )


def _is_easy(basis: _SineBasis, stages: Stages, span: StageRange, lane: Lane) -> Array:
    """Which lanes are sure to be accurate, so that their error need not be estimated.

    No stage but the last may be short. Rounding is magnified at most by the exponential of the
    range of the drifts, plus that of how early the response is.
    """
    k, v, onsets = np.arange(stages.v.shape[1]), stages.v[span.row], stages.onsets[span.row]
    used = k <= span.final[:, None]
    spread = jnp.where(used, v, -jnp.inf).max(1) - jnp.where(used, v, jnp.inf).min(1)
    lengths = jnp.where(k[1:] <= span.last[:, None], jnp.diff(onsets), jnp.inf)
    shortest = jnp.minimum(lengths.min(1, initial=jnp.inf), lane.time) / lane.a**2
    loss = spread * abs(lane.gain) * lane.a + (lane.w * lane.a) ** 2 / (2 * lane.time)
    return (loss < by_precision(loss, 14, 4)) & (shortest * basis.decay[-1] > _DAMPED + loss)


def evaluate(
    stages: Stages, span: StageRange, lane: Lane, survival: bool, with_slopes: bool
) -> tuple[Array, Array, Slopes | None]:
    """The log density or log survival of flat lanes, where it can be trusted, and its slopes."""
    count, dtype, most = len(span.row), lane.a.dtype, stages.v.shape[1]
    width, basis = min(count, _BLOCK), _basis(dtype, most > _MANY_STAGES)
    # The forward pass is needed only for slopes, or by a lane that is not easy.
    is_easy = _is_easy(basis, stages, span, lane) & (not (with_slopes or survival))
    order = lax.sort_key_val(
        span.last - most * is_easy, jnp.arange(count, dtype=jnp.int32), is_stable=False
    )[1]

    def block(i: Array, state: tuple[_Results, _Memory]) -> tuple[_Results, _Memory]:
        results, memory = state
        # The blocks overlap at the short end, if the lanes do not fill a whole number of them.
        offset = jnp.maximum(count - (i + 1) * width, 0).astype(jnp.int32)
        members = lax.dynamic_slice_in_dim(order, offset, width)
        block_span, block_lane = jax.tree.map(lambda x: x[members], (span, lane))
        passes = _WavePasses(basis, stages, block_span, block_lane, survival)
        value, memory = passes.backwards(memory)
        by_stage = results.slopes and results.slopes.stages
        forwards = partial(passes.forwards, memory, by_stage, offset)
        if with_slopes:
            error, slopes = forwards()
        else:
            error, slopes = loops.cond(is_easy[members].all(), lambda: (0 * value, None), forwards)
        value, error, by_lane = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, offset, 0),
            (results.value, results.error, results.slopes and results.slopes.lane),
            (value, error, slopes and slopes.lane),
        )
        return _Results(value, error, slopes and Slopes(slopes.stages, by_lane)), memory

    zero, by_stage = jnp.zeros(count, dtype), lax.empty((most + 1, count), dtype)
    slopes = Slopes(Stages(by_stage, by_stage), Lane(*[zero] * len(Lane._fields)))
    memory = _Memory(
        lax.empty((most, len(basis.number), width), dtype),
        lax.empty((most, len(basis.nodes), width), dtype) if with_slopes else None,
    )
    first = _Results(zero, zero, slopes if with_slopes else None), memory
    results, _ = loops.fori_loop(0, -(-count // width), block, first)
    place = (
        jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=jnp.int32), unique_indices=True)
    )
    value = results.value[place]
    trusted = (results.error[place] < by_precision(value, 3e-7, 1e-3)) & jnp.isfinite(value)
    if results.slopes is None:
        return value, trusted, None
    by_lane = jax.tree.map(lambda x: x[place], results.slopes.lane)
    return value, trusted, Slopes(_in_stage_order(results.slopes.stages, place, span), by_lane)

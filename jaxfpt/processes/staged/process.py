"""`Staged`: a Wiener process whose drift is constant in stages."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import Range, Shape
from jaxfpt._xla import fixed_blocks
from jaxfpt._xla.tracing import is_symbolic
from jaxfpt.extend import Parameter, parameter
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import DRAWN_STEPS, Drawing, Passage, Paths, drawing_between
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import log_total
from jaxfpt.numerics.streams import Streams, open_streams
from jaxfpt.processes.staged import sampling
from jaxfpt.processes.staged.evaluation import answer
from jaxfpt.processes.staged.stages import Lane, Stages
from jaxfpt.processes.wiener import parameters

_ONSETS = Parameter(Range(0, includes_low=True, includes_high=True), "onsets", series=True)
# Lanes that only pad a block cost little, so one size of block serves every plain call.
_BLOCKS = fixed_blocks.Blocks(512, 512, 0, rows=2)


def check_stages(name: str, values: ArrayLike, onsets: ArrayLike) -> None:
    """Raise an error unless there is one of these values for each of some onsets in order."""
    counts = [np.shape(x)[-1:] for x in (values, onsets)]
    if counts[0] != counts[1] or counts[0] in ((), (0,)):
        raise ValueError(
            f"{name} and onsets need a last axis with an entry for each stage, as in "
            f"{name}=[1, -1] and onsets=[0, 0.4], but their shapes are {np.shape(values)} and "
            f"{np.shape(onsets)}"
        )
    if not _checks.can_refuse(onsets):
        return
    onsets = np.asarray(onsets)
    if (late := onsets[..., :1] != 0).any():
        raise ValueError(
            f"the first onset must be 0, but is {_checks.first_offender(onsets[..., :1], late)}. "
            "For a wait before the first event, begin with a stage that has no drift"
        )
    if (early := onsets[..., 1:] < onsets[..., :-1]).any():
        early = np.concatenate([late, early], -1)
        raise ValueError(
            f"onsets must be in order, but {_checks.first_offender(onsets, early)} is earlier than "
            "the one before it. Durations become onsets by their cumulative sum, and a stage that "
            "is not used has the onset inf"
        )


def _score(question: str, staged: "Staged", time: Array, choice: Array, wanted: Array) -> Array:
    """`logpdf` or `logsf`. Lanes that are not `wanted` cost nothing."""
    staged, valid, (time,) = staged._prepared(time)
    choice, is_choice, _ = staged.response_kind.coded(choice, time.dtype)
    t = time - staged.t0
    inside = (t > 0) & (t < jnp.inf) & (staged.rate * t < 1)
    t = jnp.where(inside, t, 1 / (1 + lax.stop_gradient(staged.rate)) / 2)
    value = staged._solve(question, choice, t, wanted=wanted & inside & valid)
    if question == "survival":
        value = jnp.where(time <= staged.t0, 0, jnp.where(inside, jnp.minimum(value, 0), -jnp.inf))
        return jnp.where(valid, value, jnp.nan)
    return jnp.where(valid & is_choice, jnp.where(inside, value, -jnp.inf), jnp.nan)


def _whole_score(staged: "Staged", time: Array, choice: Array, question: str) -> Array:
    return _score(question, staged, time, choice, jnp.array(True))


def _block_score(question: str, count: Array, stages: Stages, *others: Any) -> Array:
    staged, time, choice, lane = others
    return _score(question, staged._with(**stages._asdict()), time, choice, lane < count)


def _log_survival_and_slope(time: Array, staged: "Staged") -> tuple[Array, Array]:
    survival = _whole_score(staged, time, jnp.array(0), "survival")
    choices = jnp.arange(2).reshape(2, *(1,) * time.ndim)
    densities = _whole_score(staged, time, choices, "density")
    return survival, -jnp.exp(log_total(densities) - survival)


def _draws(staged: "Staged", streams: Streams) -> Passage:
    harmless, valid, _ = lax.stop_gradient(staged)._prepared()
    stages, lane = harmless._seen_from(jnp.array(0), jnp.zeros_like(harmless.a))
    t, choice = sampling.draw(stages, lane, streams)
    # A draw moves with the parameters so as to keep its chance of being outlasted.
    time = implicit(_log_survival_and_slope, harmless.t0 + t, staged)
    return Passage(jnp.where(valid, time, jnp.nan), choice)


def _block_sample(key: Array, stages: Stages, staged: "Staged", lane: Array) -> Passage:
    return _draws(staged._with(**stages._asdict()), open_streams(key, ())._replace(lane=lane))


@extend.process
class Staged(extend.BaseProcess):
    """A Wiener process whose drift is constant in stages, between straight boundaries.

    It serves fixations, pulses, the frames of a noisy stimulus, and a cue that arrives late. It has
    the evaluating methods of `DDM`, whose logarithms are within 1e-6, and exact draws. The last
    axis of `v` and `onsets` is the stages. Their other axes broadcast against the other parameters,
    so that every trial may have stages of its own. See docs/models/stages.md.

    Attributes:
        v: The drift in each stage, positive towards the upper boundary. The last goes on for ever.
        onsets: The decision time at which each stage begins, in order from 0. A stage that a trial
            does not use has the onset `inf`.
        a: Distance between the boundaries at first.
        w: Start, as a fraction of `a` above the lower boundary.
        t0: Non-decision time, added to every passage time.
        sigma: Noise.
        rate: The share of their first distance that the boundaries lose each second.

    Example:
        >>> late_cue = Staged(v=[0.0, 2.0], onsets=[0.0, 0.4], a=2.0, t0=0.3)
        >>> time, choice = late_cue.sample(jax.random.key(0), 1000)
        >>> scores = late_cue.logpdf(time, choice)
    """

    v: ArrayLike = parameter(parameters.V, series=True)
    onsets: ArrayLike = parameter(_ONSETS)
    a: ArrayLike = parameter(parameters.A)
    w: ArrayLike = parameter(parameters.W, 0.5)
    t0: ArrayLike = parameter(parameters.T0, 0.0)
    sigma: ArrayLike = parameter(parameters.SIGMA, 1.0)
    rate: ArrayLike = parameter(parameters.RATE, 0.0)

    def __post_init__(self) -> None:
        v = _checks.as_numbers("v", self.v)
        onsets = _checks.checked("onsets", self.onsets, _ONSETS.allowed)
        check_stages("v", v, onsets)
        if _checks.can_refuse(v, onsets) and np.isnan(np.asarray(v)).any():
            # The drift of a stage that is not used may be missing.
            vars(self)["v"] = np.where(np.asarray(onsets) == np.inf, 0, v)
        super().__post_init__()

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        v, onsets = jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in (self.v, self.onsets)))
        others, valid = extend.BaseProcess._sanitised(self._with(v=[0], onsets=[0]), dtype)
        is_right = (onsets == jnp.inf) | jnp.isfinite(v)
        is_right = is_right.all(-1) & (onsets[..., 1:] >= onsets[..., :-1]).all(-1)
        is_right &= onsets[..., 0] == 0
        v = jnp.where(is_right[..., None] & (onsets < jnp.inf), v, 0)
        onsets = jnp.where(is_right[..., None], onsets, 0)
        return others._with(v=v, onsets=onsets), valid & is_right

    def _seen_from(self, choice: Array, time: Array, since: ArrayLike = 0.0) -> tuple[Stages, Lane]:
        """The kernels' arguments, with this choice as the lower boundary."""
        upper, dtype = choice == 1, time.dtype
        stages = Stages(*jnp.broadcast_arrays(self.v, self.onsets))
        w, gain = jnp.where(upper, 1 - self.w, self.w), jnp.where(upper, -1, 1) / self.sigma
        lane = Lane(time, since, self.a / self.sigma, w, self.rate, gain)  # type: ignore[arg-type]
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), (stages, lane))

    def _solve(
        self,
        question: str,
        choice: Array,
        time: Array,
        since: ArrayLike = 0.0,
        power: ArrayLike = 0.0,
        wanted: ArrayLike = True,
    ) -> Array:
        arguments = self._seen_from(choice, time, since)
        return answer(question, *arguments, jnp.asarray(power, time.dtype), jnp.asarray(wanted))

    def _in_blocks(self, kernel: Any, *arrays: ArrayLike, **options: Any) -> Any:
        """Make a plain call by a program that serves every shape, and many numbers of stages."""
        stages = Stages(self.v, self.onsets)  # type: ignore[arg-type]
        if fixed_blocks.is_plain(self, arrays, options["shared"]):
            count = np.shape(self.v)[-1]
            more = max(4, 1 << (count - 1).bit_length()) - count
            stages = Stages._make(
                np.pad(x, [(0, 0)] * (np.ndim(x) - 1) + [(0, more)], "edge") for x in stages
            )
        rest, dtype = self._with(v=None, onsets=None), _checks.float_type(self, arrays[:1])
        return fixed_blocks.in_fixed_blocks(
            kernel, stages, rest, *arrays, dtype=dtype, blocks=_BLOCKS, own_axis=True, **options
        )

    def _ask(self, question: Question, x: Any, choice: Any) -> Array:
        if question not in (Question.DENSITY, Question.SURVIVAL):
            return super()._ask(question, x, choice)
        choice, name = 0 if choice is None else choice, question.name.lower()
        shape = _checks.broadcast_shapes(self.batch_shape, np.shape(x), np.shape(choice))
        return self._in_blocks(
            _block_score,
            x,
            choice,
            otherwise=partial(self._evaluate, _whole_score, x, choice, static=(name,)),
            static=(name,),
            shared=(0 if is_symbolic(shape) else np.uint32(np.prod(shape)),),
            shape=shape,
        )

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return _whole_score(self._with(t0=0.0), t, choice, "density")

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        """See `BaseProcess.log_tail`."""
        return self._solve("moment", choice, jnp.where(later, jnp.inf, t), jnp.where(later, t, 0))

    def moments_given(self, choice: Array | None) -> tuple[Array, Array]:
        """See `Law.moments_given`."""
        if choice is None:
            codes = self._every_choice()
        else:
            codes = jnp.broadcast_to(choice, (1, *self._lanes(choice)))
        forever = jnp.full_like(self.a, jnp.inf)
        powers = jnp.arange(3).reshape(3, *(1,) * codes.ndim)
        logs = self._solve("moment", codes, forever, power=powers)
        mean, square = jnp.exp(logs[1:] - log_total(logs[0])).sum(1)
        return mean + self.t0, square - mean**2

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Passage:
        return _draws(self, open_streams(key, shape))

    def sample(self, key: Array, shape: Shape = None) -> Passage:
        """Draw exact times and choices. See `BaseProcess.sample`.

        As for a `DDM`, the gradient of the mean of a smooth function of the time is unbiased.
        """
        whole, key = _checks.sample_shape(shape, self.batch_shape), _checks.checked_key(key)
        otherwise = partial(self._evaluate, Staged._sample, key, static=(whole,))
        return self._in_blocks(_block_sample, otherwise=otherwise, shared=(key,), shape=whole)

    def trajectories(self, key: Array, n: int, horizon: float) -> Drawing:
        """Give `plots.paths` the `n` paths that it draws, over `horizon` of decision time."""
        v, onsets, a, w, t0, sigma, rate = map(np.asarray, jax.tree.leaves(self))
        time = np.linspace(0, horizon, DRAWN_STEPS + 1)
        ends = np.minimum(np.append(onsets, np.inf), time[:, None])
        noise = sigma * np.sqrt(time[1]) * np.asarray(jax.random.normal(key, (n, DRAWN_STEPS)))
        position = a * w + np.diff(ends) @ v + np.pad(noise.cumsum(1), ((0, 0), (1, 0)))
        outside = np.abs(position - a / 2) >= a / 2 * (1 - rate * time)
        last = outside.argmax(1)
        end = np.where(outside.any(1), t0 + time[last], np.inf)
        passage = Passage(end, position[np.arange(n), last] > a / 2)  # type: ignore[arg-type]
        paths = Paths(time, position, passage)  # type: ignore[arg-type]
        return drawing_between(
            paths, t0, lambda t: a * rate * t / 2, lambda t: a - a * rate * t / 2, horizon
        )

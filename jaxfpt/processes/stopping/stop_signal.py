"""The race between a go process and a stop runner (Logan and Cowan 1984)."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend import BaseProcess, Range, parameter
from jaxfpt.extend.base import Wrapper, with_no_response
from jaxfpt.extend.declarations import check_fields, is_declared, sanitised
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import Passage
from jaxfpt.extend.responses import ResponseKind
from jaxfpt.numerics.adaptive import log_integral
from jaxfpt.numerics.quadrature import gauss_legendre
from jaxfpt.numerics.special import log1p, log_total
from jaxfpt.processes.stopping.ex_gaussian import ExGaussian

_NODES = 8
_FAILURE = Range(0, 1, includes_low=True)


def _mixture(share: ArrayLike, one: ArrayLike, other: ArrayLike) -> Array:
    """The log of a mixture of two probabilities, which are logs too. The first has this share."""
    share, one, other = jnp.broadcast_arrays(share, one, other)
    return log_total(jnp.stack([one, other]), jnp.stack([share, 1 - share]))


def _in_order(knots: list[Array]) -> Array:
    """Sort along a new first axis by ranking, which for so few is far quicker than XLA's sort."""
    stacked = jnp.stack(jnp.broadcast_arrays(*knots))
    place = np.arange(len(knots)).reshape(-1, *(1,) * (stacked.ndim - 1))
    is_tied = (stacked[:, None] == stacked) & (place[:, None] < place)
    rank = jnp.sum((stacked[:, None] < stacked) | is_tied, axis=0)
    return jnp.sum(jnp.where(rank == place[:, None], stacked, 0), axis=1)


@extend.process
class StopSignal(Wrapper):
    """A go process whose response is withheld if a stop runner finishes first.

    A withheld response has an infinite time, and `logsf(inf)` is the log probability of one.

    Attributes:
        go: Any process, such as a `Race` or a `DDM`. Its non-decision time is part of the race.
        stop: Any process with one boundary. Its time, from the signal, is the stop-signal reaction
            time (SSRT).
        ssd: The stop-signal delay; NaN or infinity on a go trial.
        tf: The probability of a trigger failure, in which the stop runner never starts.
        gf: The probability of a go failure, in which the go process never starts.

    Example:
        >>> from jaxfpt import ExGaussian
        >>> race = StopSignal(ExGaussian(0.45, 0.06, 0.09), ExGaussian(0.18, 0.03, 0.05), ssd=0.25)
        >>> print(f"{jnp.exp(race.logsf(jnp.inf)):.3f}")
        0.687
    """

    go: BaseProcess
    stop: BaseProcess
    ssd: ArrayLike = parameter(Range(includes_high=True), role="stop_delay")
    tf: ArrayLike = parameter(_FAILURE, 0.0, guess=0.05, between_people=0.6)
    gf: ArrayLike = parameter(_FAILURE, 0.0, guess=0.02)

    _wrapped = "go"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.go.is_angular or self.go.response_kind.further:
            raise ValueError("go must be a process that makes a plain choice")
        stop = self.stop
        if not (isinstance(stop, BaseProcess) and is_declared(stop) and len(stop.choices) == 1):
            raise ValueError(
                f"stop must be a process with one boundary, such as an ExGaussian, not {stop!r:.80}"
            )
        if not is_traced(self.ssd):
            ssd = _checks.as_numbers("ssd", self.ssd)
            vars(self)["ssd"] = np.where(np.isnan(ssd), np.inf, ssd) if np.isnan(ssd).any() else ssd
        check_fields(self)
        shapes = {x: jax.ShapeDtypeStruct(vars(self)[x].batch_shape, bool) for x in ("go", "stop")}
        _checks.common_shape(**shapes, ssd=self.ssd, tf=self.tf, gf=self.gf)

    @property
    def choices(self) -> tuple[int, ...]:  # type: ignore[override]
        """Those of the go process."""
        return self.go.choices

    @property
    def accumulators(self) -> int | None:
        """Those of the go process."""
        return self.go.accumulators

    @property
    def response_kind(self) -> ResponseKind:
        """That of the go process, which may be withheld."""
        return dataclasses.replace(self.go.response_kind, withholds=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return jnp.broadcast_shapes(self.go.batch_shape, self.stop.batch_shape, super().batch_shape)

    def offering(self, offered: ArrayLike) -> Self:
        """See `BaseProcess.offering`."""
        return self._with(go=self.go.offering(offered))

    def onset(self, choice: Array) -> ArrayLike:
        """That of the go process."""
        return self.go.onset(choice)

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        # The two runners give NaN by themselves.
        return sanitised(self._with(ssd=jnp.where(jnp.isnan(self.ssd), jnp.inf, self.ssd)), dtype)

    def _blocks(self, question: Question) -> None:
        return None

    @property
    def _signal(self) -> tuple[Array, Array]:
        """The probability that no stop runner starts, and a finite delay."""
        is_go = jnp.asarray(self.ssd) == jnp.inf
        return jnp.where(is_go, 1, self.tf), jnp.where(is_go, 0, self.ssd)

    def _log_unstopped(self, time: Array) -> Array:
        """The log probability that a go process which would end at this time gives a response."""
        absent, delay = self._signal
        pending = _mixture(absent, 0.0, self.stop._quick_logsf(time - delay))
        return log1p(-jnp.asarray(self.gf)) + pending

    def log_density_at(self, time: Array, choice: Array) -> Array:
        """See `Law.log_density_at`."""
        return self.go.logpdf(time, choice) + self._log_unstopped(time)

    def log_density(self, t: Array, choice: Array) -> Array:
        """See `BaseProcess.log_density`."""
        return self.log_density_at(t + self.onset(choice), choice)

    def _log_stopped(self, delay: Array, limit: Array) -> Array:
        """The log probability that the stop runner finishes first, and within this `limit`."""
        go, stop, code = self.go, self.stop, jnp.array(self.stop.choices[0])
        low = jnp.broadcast_to(stop.onset(code), self._lanes(limit)).astype(limit.dtype)

        def integrand(ssrt: Array) -> Array:
            return stop.logpdf(ssrt, code) + go._quick_logsf(ssrt + delay)

        # Only an ex-Gaussian's tail is light enough to end at its last landmark.
        own, others = stop.landmarks() if isinstance(stop, ExGaussian) else None, go.landmarks()
        if own is None or others is None:
            return log_integral(lambda t: integrand(low + t), 0 * low, jnp.maximum(limit - low, 0))
        high = jnp.clip(lax.stop_gradient(own[-1]), low, jnp.maximum(limit, low))
        # The integral does not depend on where its panels meet, so those places have no gradient.
        inner = _in_order(lax.stop_gradient([low, *own[:-1], *(x - delay for x in others)]))[1:]
        inner = jnp.where(inner <= low, low, jnp.where(inner >= high, high, inner))
        knots = jnp.concatenate([low[None], inner, high[None]])
        widths, (nodes, weights) = jnp.diff(knots, axis=0), gauss_legendre(_NODES, knots)
        terms, weights = integrand(knots[:-1] + widths * nodes), widths * weights
        return log_total(terms.reshape(-1, *low.shape), weights.reshape(-1, *low.shape))

    def log_survival_at(self, time: Array) -> Array:
        """See `Law.log_survival_at`."""
        (absent, delay), going = self._signal, self.go._quick_logsf(time)
        neither = going + self.stop._quick_logsf(time - delay)
        either = jnp.broadcast_arrays(self._log_stopped(delay, time - delay), neither)
        return _mixture(self.gf, 0.0, _mixture(absent, going, log_total(jnp.stack(either))))

    def log_never(self) -> Array:
        """The log probability that the response is withheld."""
        return self.log_survival_at(jnp.asarray(jnp.inf, _checks.float_type(self)))

    def _sample(self, key: Array, shape: tuple[int, ...]) -> Passage:
        (process, valid, (zero,)), keys = self._prepared(0.0), jax.random.split(key, 3)
        (time, choice), (absent, delay) = self.go.sample(keys[0], shape), process._signal
        stopped_at = delay + self.stop.sample(keys[1], shape).time
        for_go, for_stop = jax.random.uniform(keys[2], (2, *shape), zero.dtype)
        withheld = (for_go < process.gf) | ((for_stop >= absent) & (stopped_at < time))
        valid = valid & ~jnp.isnan(time + stopped_at)
        return Passage(jnp.where(valid, jnp.where(withheld, jnp.inf, time), jnp.nan), choice)

    def _outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Any]:
        """Each outcome of the go process, with the chance that it escapes the stop runner."""
        (passage, chance), process = self.go.outcomes(key, shape), self._prepared()[0]
        is_timed = passage.time < jnp.inf
        escapes = jnp.exp(process._log_unstopped(jnp.where(is_timed, passage.time, 1)))
        chance = jnp.where(is_timed, chance * escapes, 0)
        return with_no_response(passage, chance, 1 - chance.sum(0))

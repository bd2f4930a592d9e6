"""`Confidence`: a `DDM` whose evidence runs on after the choice, and is then rated."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import ABSENT, Shape
from jaxfpt._xla.lanes import elementwise
from jaxfpt.extend import NOT_NEGATIVE, BaseProcess, Range, parameter
from jaxfpt.extend.declarations import parameters_of, sanitised
from jaxfpt.extend.laws import Law, Question
from jaxfpt.extend.protocol import Passage
from jaxfpt.extend.responses import Part, ResponseKind
from jaxfpt.processes.confidence import likelihood
from jaxfpt.processes.confidence.likelihood import Judgement
from jaxfpt.processes.wiener.ddm import DDM
from jaxfpt.processes.wiener.law import as_floats

_SHARE = Range(0, 1, includes_low=True, includes_high=True)


class RatedPassage(NamedTuple):
    """Response times, choices, and ratings from 1."""

    time: Array
    choice: Array
    rating: Array


def _judging_time(times: extend.TimeSummary) -> np.ndarray:
    """Where it is part of the response time, it must fit between the start of `t0` and that."""
    if times.fixed.get("together"):
        return np.maximum(0.7 * (times.fastest - times.non_decision), 0.02 * times.fastest)
    return times.decision_time


@extend.process
class Confidence(BaseProcess):
    """A choice, its time, and a rating of confidence (Hellmann, Zehetleitner and Rausch 2023).

    After the choice the evidence runs on for `tau` seconds, with no boundaries. Let E be its whole
    displacement towards the choice, V that of an independent process of visibility, and T the
    decision time plus `tau`. The confidence is `(weight E + (1 - weight) V) / T**power`, and the
    rating is 1 plus the number of criteria that it exceeds. Methods that take no rating are of the
    time and the choice alone.

    Attributes:
        decision: A `DDM`, with any variability. The mean drift of V is the size of its `v`.
        tau: How long the evidence runs on.
        criteria: Rising numbers along the last axis, one fewer than the ratings.
        weight: The weight of the evidence, from 0 to 1.
        power: How much slow decisions are discounted.
        sv_seen: The standard deviation of V's drift across trials.
        sigma_seen: The noise of V.
        together: Whether choice and rating are one movement, so that `tau` is part of the time.
        lower_criteria: The criteria after the lower choice, if they are not the `criteria`.

    Example:
        >>> rated = Confidence(DDM(v=1.0, a=2.0, w=0.45, t0=0.3), tau=0.5, criteria=[0.5, 1, 1.6])
        >>> time, choice, rating = rated.sample(jax.random.key(0), 1000)
        >>> print(f"{rated.logpdf(0.9, 1, 3):.3f}")
        -1.470
    """

    decision: DDM
    tau: ArrayLike = parameter(extend.POSITIVE, guess=_judging_time)
    criteria: ArrayLike = parameter(extend.REAL, series=True)
    weight: ArrayLike = parameter(_SHARE, 1.0, guess=0.5)
    power: ArrayLike = parameter(NOT_NEGATIVE, 0.0, guess=0.5)
    sv_seen: ArrayLike = parameter(NOT_NEGATIVE, 0.0, guess=0.5)
    sigma_seen: ArrayLike = parameter(NOT_NEGATIVE, 1.0, guess=0.5)
    together: ArrayLike = parameter(_SHARE, False)
    lower_criteria: ArrayLike = parameter(extend.REAL, ABSENT, series=True)

    def __post_init__(self) -> None:
        if type(self.decision) is not DDM:
            raise ValueError(f"decision must be a DDM, but is {self.decision!r:.80}")
        if isinstance(self.together, bool):
            vars(self)["together"] = float(self.together)
        super().__post_init__()
        own = jax.ShapeDtypeStruct(super().batch_shape, bool)
        _checks.common_shape(
            decision=jax.ShapeDtypeStruct(self.decision.batch_shape, bool), tau=own
        )
        if not np.shape(self.criteria)[-1:] == np.shape(self._lower)[-1:] > (0,):
            raise ValueError(
                "criteria must be a list, with one number fewer than there are ratings, and any "
                "lower_criteria as many"
            )
        for criteria in self.criteria, self._lower:
            if _checks.can_refuse(criteria) and (np.diff(np.asarray(criteria)) < 0).any():
                raise ValueError(f"criteria must be in rising order, but are {criteria!s:.80}")
        if _checks.can_refuse(self.weight, self.sv_seen, self.sigma_seen) and not np.all(
            np.add(self.weight, self.sv_seen) + self.sigma_seen > 0
        ):
            raise ValueError("with a weight of 0, sv_seen or sigma_seen must be over 0")

    @property
    def _lower(self) -> Any:
        return self.criteria if self.lower_criteria is ABSENT else self.lower_criteria

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return jnp.broadcast_shapes(self.decision.batch_shape, super().batch_shape)

    @property
    def response_kind(self) -> ResponseKind:
        """Two boundaries, and a rating."""
        ratings = Part("rating", tuple(range(1, np.shape(self.criteria)[-1] + 2)))
        return dataclasses.replace(self.decision.response_kind, further=(ratings,))

    def is_valid(self) -> ArrayLike:
        """Where the criteria are in order."""
        return (jnp.diff(self.criteria) >= 0).all(-1) & (jnp.diff(self._lower) >= 0).all(-1)

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        decision, holds = self.decision._with(**self.decision._absent_if_zero())._sanitised(dtype)
        own, valid = sanitised(self, dtype)
        return own._with(decision=decision), holds & valid & own.is_valid()

    @property
    def _timed(self) -> DDM:
        """The decision, with all that delays its response."""
        return self.decision._with(t0=self.decision.t0 + jnp.multiply(self.together, self.tau))

    @property
    def _law(self) -> Law:
        return self._timed._law

    @property
    def _judgement(self) -> Judgement:
        return Judgement._make(jnp.asarray(vars(self)[name]) for name in Judgement._fields)

    def onset(self, choice: Array) -> ArrayLike:
        """The shortest non-decision time, with `tau` if that is part of the response time."""
        return self._timed.onset(choice)

    def _blocks(self, question: Question) -> None:
        return None

    def _criteria_after(self, choice: Array) -> list[Array]:
        upper, lower = jnp.asarray(self.criteria), jnp.asarray(self._lower)
        count = upper.shape[-1]
        return [jnp.where(choice == 1, upper[..., k], lower[..., k]) for k in range(count)]

    def _rated(self, time: Array, choice: Array, rating: Array) -> Array:
        process, valid, (time,) = self._prepared(time)
        choice, is_known, _ = self.response_kind.coded(choice, time.dtype)
        criteria, infinity = process._criteria_after(choice), jnp.asarray(jnp.inf, time.dtype)
        is_rating = [rating == k for k in range(1, len(criteria) + 2)]
        low, high = -infinity, infinity
        for criterion, below, above in zip(criteria, is_rating, is_rating[1:], strict=False):
            low, high = jnp.where(above, criterion, low), jnp.where(below, criterion, high)
        t = time - process.onset(choice)
        inside, (decision,) = (t > 0) & (t < jnp.inf), as_floats(process.decision._parameters())
        given = decision, process._judgement, jnp.where(inside, t, 1), choice, (low, high)
        value = elementwise(likelihood.log_density, *given)
        valid = valid & is_known & jnp.any(jnp.stack(is_rating), axis=0)
        return jnp.where(valid, jnp.where(inside, value, -jnp.inf), jnp.nan)

    def logpdf(
        self, time: ArrayLike, choice: ArrayLike | None = None, rating: ArrayLike | None = None
    ) -> Array:
        """The joint log density of a response time, a choice and a rating.

        Args:
            time: Response times.
            choice: 1 for the upper boundary and 0 for the lower.
            rating: Whole numbers from 1. Without it, the density is summed over the ratings.

        Returns:
            Log densities.

        Example:
            >>> score = Confidence(DDM(1.0, 2.0), 0.5, [1.0, 1.6]).logpdf(0.9, 1, 2)
        """
        if rating is None:
            return super().logpdf(time, choice)
        kind, rating = self.response_kind, _checks.as_numbers("rating", rating)
        codes = kind.further[0].codes
        if _checks.can_refuse(rating) and (unknown := ~np.isin(rating, codes)).any():
            raise ValueError(
                f"rating must be a whole number from 1 to {codes[-1]}, but is "
                f"{_checks.first_offender(np.asarray(rating), unknown)}"
            )
        given = {"time": _checks.checked("time", time, _checks.ANY), "choice": kind.checked(choice)}
        shape = jax.ShapeDtypeStruct(self.batch_shape, bool)
        _checks.common_shape(parameters=shape, rating=rating, **given)
        return self._evaluate(Confidence._rated, *given.values(), rating)

    def _sample(self, key: Array, shape: tuple[int, ...]) -> RatedPassage:  # type: ignore[override]
        (process, valid, (zero,)), keys = self._prepared(0.0), jax.random.split(key, 3)
        judgement, decision = process._judgement, process.decision
        v, a, w, sv, sw, st0, sigma = (
            zero + (0 if vars(decision)[name] is ABSENT else vars(decision)[name])
            for name in list(parameters_of(DDM))
            if name not in ("t0", "d")
        )
        of_drift, of_confidence = jax.random.normal(keys[0], (2, *shape), zero.dtype)
        of_start, of_delay = jax.random.uniform(keys[1], (2, *shape), zero.dtype)
        drift, start = v + sv * of_drift, w + sw * (of_start - 0.5)
        t, choice = DDM(drift, a, start, sigma=sigma).sample(keys[2], shape)
        after = judgement.tau * drift
        evidence = jnp.where(choice == 1, a * (1 - start) + after, a * start - after)
        mean, variance = judgement.moments(t, evidence, judgement.tau * sigma**2, jnp.abs(v))
        confidence = (mean + jnp.sqrt(variance) * of_confidence) / judgement.divisor(t)
        exceeded = jnp.stack([confidence > x for x in process._criteria_after(choice)])
        time = jnp.where(valid, process.onset(choice) + t + st0 * of_delay, jnp.nan)
        return RatedPassage(time, choice, 1 + exceeded.sum(0, dtype=jnp.int32))

    def sample(self, key: Array, shape: Shape = None) -> RatedPassage:  # type: ignore[override]
        """Draw exact response times, choices and ratings. See `BaseProcess.sample`."""
        return super().sample(key, shape)  # type: ignore[return-value]

    def outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """Those of the time and the choice, for `expect`."""
        return self._timed.outcomes(key, shape)

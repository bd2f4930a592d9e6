"""The base class of a process whose response is an angle."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._xla import fixed_blocks
from jaxfpt.extend.base import BaseProcess, Wrapper, with_no_response
from jaxfpt.extend.declarations import process
from jaxfpt.extend.laws import Question
from jaxfpt.extend.protocol import Passage
from jaxfpt.extend.responses import Angles
from jaxfpt.numerics.adaptive import log_integral
from jaxfpt.numerics.quadrature import leading
from jaxfpt.numerics.special import epsilon, log_total
from jaxfpt.numerics.streams import open_streams, uniforms

# Integrals round the circle are sums over these angles, which is exact to rounding for a smooth
# density that is not too narrow. A sum is NaN if its two interleaved halves differ by this share.
_GRID = np.linspace(-math.pi, math.pi, 128, endpoint=False)
_WORST_GAP = 1e-3
# For `expect`, each trial ends at this many evenly spaced angles, which are turned at random.
_OUTCOMES = 8


def _log_around(logs: Array) -> Array:
    """The log of an integral round the circle, from the logs of its integrand on `_GRID`."""
    even, odd = log_total(logs[::2]), log_total(logs[1::2])
    total = log_total(logs) + math.log(2 * math.pi / len(_GRID))
    is_rough = jnp.abs(even - odd) > _WORST_GAP + 8 * epsilon(total) * jnp.abs(total)
    return jnp.where(is_rough, jnp.nan, total)


def _circular_moments(angular: "Angular", zero: Array) -> tuple[Array, Array]:
    angular, valid, _ = angular._prepared(zero)
    x, y = angular.mean_vector()
    length = jnp.hypot(x, y)
    has_direction = valid & (length > 100 * epsilon(length))
    return jnp.where(has_direction, jnp.arctan2(y, x), jnp.nan), jnp.where(valid, length, jnp.nan)


class Angular(BaseProcess):
    """A process whose response is an angle in radians, as in a continuous report.

    A subclass writes `log_density`, which is per second and per radian, and `draw`. Its
    non-decision time must be the same at every angle.

    A `choice` may be any finite number, and draws are from -pi to pi. Where a method would give the
    probability of a choice, as `cdf` and `probability` do, it gives a density per radian; and
    `quantile`, `mean` and `variance` are conditional on the angle. Without a `choice`, every method
    is about the response time over all angles.

    Example:
        >>> from jaxfpt import Circular
        >>> model = Circular(v=2.0, angle=0.0, a=1.5, t0=0.3)
        >>> print(f"{model.cdf(model.quantile(0.9)):.2f}")
        0.90
    """

    choices: ClassVar[tuple[int, ...]] = ()

    @property
    def response_kind(self) -> Angles:
        """See `BaseProcess.response_kind`."""
        return Angles()

    def log_time_density(self, t: Array) -> Array:
        """The log density of a decision time `t > 0`, over all angles.

        By default it is a sum over 128 angles. That is NaN for a density whose standard deviation
        is under about 4 degrees, or which has jumps. Override it if there is a closed form.
        """
        t = jnp.broadcast_to(t, jnp.broadcast_shapes(t.shape, self.batch_shape))
        logs = self.log_density(t, leading(_GRID, t))
        return _log_around(jnp.broadcast_to(logs, (len(_GRID), *t.shape)))

    def log_time_tail(self, t: Array, later: Array) -> Array:
        """The log probability of any response by the decision time `t`, or where `later` after it.

        Override it if there is a faster way than adaptive quadrature.
        """
        t = jnp.broadcast_to(t, jnp.broadcast_shapes(t.shape, later.shape, self.batch_shape))
        low, high = jnp.where(later, t, 0), jnp.where(later, jnp.inf, t)
        return log_integral(self.log_time_density, low, high)

    def mean_vector(self) -> tuple[Array, Array]:
        """The mean cosine and the mean sine of the response. Override it if they are known."""
        ever = jnp.full(self.batch_shape, jnp.inf, _checks.float_type(self))
        angles = leading(_GRID, ever)
        logs = self.log_tail_at(ever, angles, jnp.array(False))
        logs = jnp.broadcast_to(logs, (len(_GRID), *ever.shape))
        shares = jnp.exp(logs - _log_around(logs)) * (2 * math.pi / len(_GRID))
        return (shares * jnp.cos(angles)).sum(0), (shares * jnp.sin(angles)).sum(0)

    def _outcomes(self, key: Array, shape: tuple[int, ...]) -> tuple[Passage, Array]:
        """Passages at a few angles, with weights whose mean is their chance."""
        p, turn = uniforms(open_streams(key, shape), 0, 2, _checks.float_type(self))
        arc = 2 * math.pi / _OUTCOMES
        angle = arc * (leading(np.arange(_OUTCOMES), turn) + turn) - math.pi
        passage, never = Passage(self.quantile(p, angle), angle), self._prepared()[0].log_never()
        return with_no_response(passage, arc * self.probability(angle), jnp.exp(never))

    def circular_moments(self) -> tuple[Array, Array]:
        """The circular mean of the response, and its mean resultant length.

        Returns:
            The mean in radians from -pi to pi, which is NaN if the angles have no direction; and
            the length, which is 0 for uniform angles and 1 for angles that are all the same.

        Example:
            >>> from jaxfpt import Circular
            >>> mean, length = Circular(v=2.0, angle=0.5, a=1.5).circular_moments()
            >>> print(f"{mean:.2f} {length:.2f}")
            0.50 0.81
        """
        return self._evaluate(_circular_moments, 0.0)

    @property
    def _without_choice(self) -> BaseProcess:
        return _Times(self)


@process
class _Times(Wrapper):
    """The response times of an angular process, as a process with one response."""

    process: Angular

    choices = (1,)

    def __post_init__(self) -> None:
        """The process has been checked, and may be of a subclass that was never declared."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.process.batch_shape

    def _blocks(self, question: Question) -> fixed_blocks.Blocks | None:
        blocks, is_adaptive = (
            super()._blocks(question),
            type(self.process).log_time_tail is Angular.log_time_tail,
        )
        return fixed_blocks.HEAVIEST if blocks is fixed_blocks.HEAVY and is_adaptive else blocks

    def _sanitised(self, dtype: np.dtype) -> tuple[Self, Array]:
        angular, valid = self.process._sanitised(dtype)
        return self._with(process=angular), valid

    def onset(self, choice: Array) -> ArrayLike:
        return self.process.onset(jnp.zeros(()))

    def log_density(self, t: Array, choice: Array) -> Array:
        return self.process.log_time_density(t)

    def log_tail(self, t: Array, choice: Array, later: Array) -> Array:
        return self.process.log_time_tail(t, later)

    def log_never(self) -> Array:
        return self.process.log_never()

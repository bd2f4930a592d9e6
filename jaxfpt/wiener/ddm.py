"""The drift-diffusion model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._checks import ABSENT, parameter
from jaxfpt.process import Passage
from jaxfpt.wiener import evaluation, sampling
from jaxfpt.wiener.scaling import RANGES, Parameters


def _unless_zero(value: Any) -> Any:
    known_zero = not _checks.is_traced(value) and np.ndim(value) == 0 and float(value) == 0
    return None if known_zero else value


@_checks.pytree
@dataclass(frozen=True, eq=False)
class DDM:
    """A Wiener process with drift between two constant boundaries.

    The parameters broadcast against each other and against the arguments of each method.

    Attributes:
        v: Drift, positive towards the upper boundary.
        a: Distance between the boundaries.
        w: Start, as a fraction of `a` above the lower boundary.
        t0: Non-decision time, added to every passage time.
        sv: Standard deviation of a normal drift across trials.
        sigma: Noise: the standard deviation that the process gains in one unit of time.
    """

    v: ArrayLike = parameter(RANGES["v"])
    a: ArrayLike = parameter(RANGES["a"])
    w: ArrayLike = parameter(RANGES["w"], 0.5)
    t0: ArrayLike = parameter(RANGES["t0"], 0.0)
    sv: ArrayLike = parameter(RANGES["sv"], ABSENT)
    sigma: ArrayLike = parameter(RANGES["sigma"], 1.0)

    def __post_init__(self) -> None:
        _checks.check_fields(self)

    def _parameters(self) -> Parameters:
        return Parameters(self.v, self.a, self.w, self.t0, _unless_zero(self.sv), self.sigma)

    def _arguments(self, time: Any = ABSENT, choice: Any = ABSENT, p: Any = ABSENT) -> Any:
        """Checked arguments for the functions of `evaluation`."""
        time = None if time is ABSENT else _checks.checked("time", time, _checks.TIME)
        p = None if p is ABSENT else _checks.checked("p", p, _checks.PROBABILITY)
        choice = None if choice is ABSENT else _checks.checked_choice(choice)
        _checks.common_shape(**vars(self), time=time, p=p, choice=choice)
        return self._parameters(), p if time is None else time, choice

    def sample(
        self, key: Array, shape: int | Sequence[int] | None = None, method: str = "auto"
    ) -> Passage:
        """Draw times and choices.

        Args:
            key: A JAX random key.
            shape: The whole shape of the result; by default that of the parameters.
            method: `"auto"` for the fastest exact method, or `"rejection"` for Drugowitsch's.
        """
        if method not in sampling.METHODS:
            raise ValueError(f"method must be one of {sampling.METHODS}, but is {method!r}")
        whole = _checks.sample_shape(shape, _checks.common_shape(**vars(self)))
        varies = not _checks.is_traced(self.sv) and bool(np.all(np.asarray(self.sv) > 0))
        return sampling.sample(_checks.checked_key(key), self._parameters(), whole, method, varies)

    def logpdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The joint log density of time and choice; `-inf` up to `t0`."""
        return evaluation.logpdf(*self._arguments(time, choice))

    def pdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The joint density of time and choice."""
        return jnp.exp(self.logpdf(time, choice))

    def cdf(self, time: ArrayLike, choice: ArrayLike) -> Array:
        """The probability of making this choice by this time."""
        return evaluation.cdf(*self._arguments(time, choice))

    def logsf(self, time: ArrayLike) -> Array:
        """The log probability that neither boundary has been reached by this time."""
        return evaluation.logsf(*self._arguments(time))

    def quantile(self, p: ArrayLike, choice: ArrayLike) -> Array:
        """The time by which a fraction `p` of the trials with this choice have ended."""
        return evaluation.quantile(*self._arguments(p=p, choice=choice))

    def probability(self, choice: ArrayLike) -> Array:
        """The probability of this choice."""
        return evaluation.probability(*self._arguments(choice=choice))

    def mean(self, choice: ArrayLike | None = None) -> Array:
        """The mean time, over both choices or given one."""
        return evaluation.mean(*self._arguments(choice=ABSENT if choice is None else choice))

    def variance(self, choice: ArrayLike | None = None) -> Array:
        """The variance of the time, over both choices or given one."""
        return evaluation.variance(*self._arguments(choice=ABSENT if choice is None else choice))

"""`Free`: a parameter to estimate, with its formula, its bounds and its link."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfpt import _checks
from jaxfpt._checks import Range
from jaxfpt.io import columns


class Link(NamedTuple):
    """A scale on which a formula is linear."""

    forward: Callable[[np.ndarray], np.ndarray]  # from the parameter's own units to that scale
    inverse: Callable[[Array | np.ndarray | float], Array | np.ndarray | float]
    domain: Range


def _exp(x: Array | np.ndarray | float) -> Array | np.ndarray:
    return jnp.exp(x) if isinstance(x, Array) else np.exp(x)


def _sigmoid(x: Array | np.ndarray | float) -> Array | np.ndarray:
    return jax.nn.sigmoid(x) if isinstance(x, Array) else np.exp(-np.logaddexp(0, -x))


LINKS = {
    "identity": Link(lambda x: x, lambda x: x, _checks.REAL),
    "log": Link(np.log, _exp, _checks.POSITIVE),
    "logit": Link(lambda x: np.log(x) - np.log1p(-x), _sigmoid, _checks.FRACTION),
}


@dataclasses.dataclass(frozen=True)
class Free:
    """A parameter to estimate, for `params` or `lapse` in a fit.

    Attributes:
        formula: How it depends on the columns; `"1"` is a constant.
        init: A starting value, in the parameter's own units.
        low: A lower bound on its value in every trial, in its own units.
        high: An upper bound, likewise.
        link: `"log"` or `"logit"` makes the formula, and the estimates, linear on that scale.

    Example:
        >>> params = {"a": Free("age", link="log"), "t0": Free(low=0.1, high=0.5)}
    """

    formula: str = "1"
    init: float | None = None
    low: float | None = None
    high: float | None = None
    link: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise ValueError(f"formula must be a string such as '1', but is {self.formula!r}")
        if self.link is not None and self.link not in LINKS:
            raise ValueError(columns.unknown("link", self.link, LINKS))
        for name, unbounded in (("init", None), ("low", -math.inf), ("high", math.inf)):
            if (value := getattr(self, name)) is not None:
                allowed = Range(
                    includes_low=unbounded == -math.inf, includes_high=unbounded == math.inf
                )
                value = _checks.plain_number(name, value, allowed)
                vars(self)[name] = None if value == unbounded else value


def bounded(name: str, free: Free, natural: Range) -> Range:
    """The natural range of a parameter, narrowed by its link and by the user's bounds."""
    allowed = natural
    user = Range(
        -math.inf if free.low is None else free.low,
        math.inf if free.high is None else free.high,
        includes_low=True,
        includes_high=True,
    )
    for other in (LINKS[free.link or "identity"].domain, user):
        low, excludes_low = max((x.low, not x.includes_low) for x in (allowed, other))
        high, includes_high = min((x.high, x.includes_high) for x in (allowed, other))
        allowed = Range(low, high, not excludes_low, includes_high)
    if not allowed.low < allowed.high:
        raise ValueError(f"the bounds {user} on {name} leave no room within its range {natural}")
    if free.init is not None:
        _checks.checked(f"init for {name}", free.init, allowed)
    return allowed

"""Models whose drifts come from learned values. A fit gets those from its `learning`."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._checks import ABSENT
from jaxfpt.extend import Parameter, TimeSummary
from jaxfpt.processes.race.race import Race
from jaxfpt.processes.wiener import parameters
from jaxfpt.processes.wiener.ddm import DDM
from jaxfpt.processes.wiener.wald import Wald


def _scale(times: TimeSummary) -> np.ndarray:
    return parameters.typical_drift(times) / times.sizes.get("values", 1.0)


# A slow learner's scale and rate trade off as a product. A scale that is kept positive is pooled by
# its logarithm, which makes that ridge straight.
_SCALE = Parameter(guess=_scale, fitted=extend.NOT_NEGATIVE, in_evidence_units=True)
_OF_A_RACE = {
    **extend.parameters_of(Wald),
    "v": _SCALE,
    "base": Parameter(extend.NOT_NEGATIVE, guess=parameters.typical_drift, in_evidence_units=True),
}


def _each_choice(values: ArrayLike, count: int | None) -> Any:
    """The values as an array of JAX or NumPy. As a union, it takes mypy many minutes to check."""
    numbers = _checks.as_numbers("values", values)
    if not np.ndim(numbers) or count not in (None, np.shape(numbers)[-1]):
        advice = ". For more choices, use learned_race" if count else ""
        raise ValueError(
            f"values needs a last axis with a value for each of the {count or 'N'} choices, but "
            f"has the shape {np.shape(numbers)}{advice}"
        )
    return numbers


@extend.model(free=("v", "a", "t0"), parameters={**extend.parameters_of(DDM), "v": _SCALE})
def learned_ddm(
    v: ArrayLike, a: ArrayLike, values: ArrayLike, t0: ArrayLike = 0.0, w: ArrayLike = 0.5
) -> DDM:
    """The reinforcement-learning DDM, whose drift follows the difference between two values.

    Args:
        v: The drift for each unit of difference in value.
        a: Distance between the boundaries.
        values: Along the last axis, the value of the lower boundary's option and of the upper's.
        t0: Non-decision time.
        w: Start, as a fraction of `a` above the lower boundary.

    Returns:
        A `DDM` with the drift `v * (values[1] - values[0])`.

    Example:
        >>> print(f"{learned_ddm(2.0, 2.0, values=[0.25, 0.75]).probability(1):.3f}")
        0.881
    """
    both = _each_choice(values, 2)
    return DDM(v * (both[..., 1] - both[..., 0]), a, w, t0)


@extend.model(free=("v", "base", "a", "t0"), parameters=_OF_A_RACE, accumulators=True)
def learned_race(
    v: ArrayLike,
    base: ArrayLike,
    a: ArrayLike,
    values: ArrayLike,
    t0: ArrayLike = 0.0,
    sa: ArrayLike = ABSENT,
    offered: ArrayLike = 1.0,
) -> Race:
    """A racing diffusion between any number of options, each driven by its advantage in value.

    A poor option may drift away from its boundary. The best never does, so the race always ends.

    Args:
        v: The drift for each unit by which a value exceeds the mean of those that are offered.
        base: The drift of an option that has that mean value. It is not negative.
        a: The least distance to the boundary.
        values: The value of each choice's option, along the last axis.
        t0: Non-decision time.
        sa: The range of the distance across trials.
        offered: 1 for each choice that is offered, and else 0. A fit supplies it.

    Returns:
        A `Race` of `Wald` accumulators with the drifts `base + v * (values - their mean)`.

    Example:
        >>> score = learned_race(3.0, 2.0, 1.0, values=[0.2, 0.5, 0.8], t0=0.2).logpdf(0.6, 2)
    """
    by_option = _each_choice(values, None)
    weights: Any = _checks.as_numbers("offered", offered) * np.ones(by_option.shape[-1])
    mean = (weights * by_option).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
    race = Race(Wald(base + v * (by_option - mean), a, t0, sa=sa))
    return race if np.ndim(offered) == 0 else race.offering(weights != 0)

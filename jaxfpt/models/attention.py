"""The attentional drift-diffusion model."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfpt import _checks, extend
from jaxfpt._xla.tracing import is_traced
from jaxfpt.extend import Parameter, Range, TimeSummary
from jaxfpt.processes.staged.process import Staged, check_stages
from jaxfpt.processes.wiener import parameters


def _scale(times: TimeSummary) -> np.ndarray:
    return 0.5 * parameters.typical_drift(times) / times.sizes.get("left", 1.0)


_DECLARED = {
    **extend.parameters_of(Staged),
    "v": Parameter(guess=_scale, in_evidence_units=True, single_peak=True),
    "discount": Parameter(guess=0.6, single_peak=True),
    "looks": Parameter(Range(-1, 1, includes_low=True, includes_high=True), "gaze", series=True),
}


@extend.model(free=("v", "discount", "a", "t0"), parameters=_DECLARED)
def attentional(
    v: ArrayLike,
    discount: ArrayLike,
    a: ArrayLike,
    left: ArrayLike,
    right: ArrayLike,
    looks: ArrayLike,
    onsets: ArrayLike,
    t0: ArrayLike = 0.0,
    w: ArrayLike = 0.5,
    rate: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
) -> Staged:
    """The attentional DDM (Krajbich, Armel and Rangel 2010), in which gaze weights the values.

    The drift is `v (left - discount * right)` while the person looks left, `v (discount * left -
    right)` while they look right, and 0 while they look at neither. The last fixation goes on until
    the response. A fit's simulations add fixations, drawn from that person's, where they need more.

    Args:
        v: The drift for each unit of value.
        discount: The weight of the item that is not looked at, which the paper calls theta. At 1,
            gaze has no effect.
        a: Distance between the boundaries.
        left: The value of the left item, whose choice is the upper boundary.
        right: The value of the right item.
        looks: For each fixation along the last axis, 1 on the left item, -1 on the right and 0 on
            neither.
        onsets: The decision time at which each fixation begins, in order from 0.
        t0: Non-decision time.
        w: Start, as a fraction of `a` above the lower boundary.
        rate: The share of their first distance that the boundaries lose each second.
        sigma: Noise.

    Returns:
        A `Staged` process with a stage for each fixation.

    Example:
        >>> model = attentional(0.3, 0.4, 2.8, 4.0, 2.0, looks=[1, -1, 1], onsets=[0, 0.3, 0.9])
        >>> score = model.logpdf(1.2, 1)
    """
    check_stages("looks", looks, onsets)
    per_trial = (v, discount, _checks.as_numbers("left", left), _checks.as_numbers("right", right))
    # NumPy compiles nothing for a new shape.
    xp = jnp if is_traced(per_trial, looks) else np
    v, discount, left, right = (xp.asarray(x)[..., None] for x in per_trial)
    on_left, on_right = (xp.maximum(sign * xp.asarray(looks), 0) for sign in (1.0, -1.0))
    drift = on_left * (v * (left - discount * right)) + on_right * (v * (discount * left - right))
    return Staged(drift, onsets, a, w, t0, sigma, rate)

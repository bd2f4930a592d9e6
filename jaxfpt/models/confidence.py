"""Ready-made models of a choice, its time, and a rating of confidence.

Their criteria are the first one, `c1`, and the steps `step2`, `step3` and so on up to each later
one, which keeps them in order. A fit has as many as its highest rating needs. Like the arguments of
a race, these may have a last axis, with a value for each of the two choices.
"""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfpt import extend
from jaxfpt._checks import ABSENT
from jaxfpt.extend import NOT_NEGATIVE, Parameter
from jaxfpt.processes.confidence.process import Confidence
from jaxfpt.processes.wiener import parameters
from jaxfpt.processes.wiener.ddm import DDM

if TYPE_CHECKING:
    import pandas as pd

F = TypeVar("F", bound=Callable[..., Confidence])

_MOST_RATINGS = 11
_STEPS = [f"step{k}" for k in range(2, _MOST_RATINGS)]
# Under accuracy coding the upper response is the right one.
_UPPER = (0.0, 1.0)
_OF_TRIALS = {
    **extend.parameters_of(DDM),
    **{name: x for name, x in extend.parameters_of(Confidence).items() if not x.series},
    "v": Parameter(NOT_NEGATIVE, guess=parameters.typical_drift),
}
_CRITERIA = {
    "c1": Parameter(guess=0.5, size=1.0),
    **dict.fromkeys(_STEPS, Parameter(NOT_NEGATIVE, guess=0.3)),
}


def _steps_needed(trials: "pd.DataFrame") -> list[str]:
    import pandas as pd  # A model can be drawn from without it.

    highest = pd.to_numeric(trials.get("rating", pd.Series([2])), errors="coerce").max()
    if highest > _MOST_RATINGS:
        raise ValueError(
            f"column 'rating' reaches {highest:g}, but a scale has at most {_MOST_RATINGS} "
            "ratings, from 1. Cut it into a few steps, and leave out any code for no rating"
        )
    return _STEPS[: int(highest) - 2] if highest > 2 else []


def _criterion(k: int) -> Callable[..., np.ndarray]:
    """The derived quantity `ck`, which is the first criterion plus the steps up to it."""

    def criterion(**parts: np.ndarray) -> Any:
        return sum(parts.values())

    takes = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in list(_CRITERIA)[:k]]
    vars(criterion)["__signature__"], criterion.__name__ = inspect.Signature(takes), f"c{k}"
    return criterion


def _rating_model(*free: str) -> Callable[[F], F]:
    """Make a ready-made model of a function, whose `**steps` become named arguments."""

    def register(function: F) -> F:
        *named, _ = inspect.signature(function).parameters.values()
        steps = [
            inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=ABSENT) for x in _STEPS
        ]
        vars(function)["__signature__"] = inspect.Signature([*named, *steps])
        model = extend.model(
            free=("v", "a", "t0", "tau", *free, "c1"),
            parameters=_OF_TRIALS | _CRITERIA,
            accumulators=True,
            whole_trial=tuple(_OF_TRIALS),
            also_free=_steps_needed,
        )(function)
        for k in range(2, _MOST_RATINGS):
            extend.derived(_criterion(k), of=model)
        return model

    return register


def _rated(
    decision: dict[str, Any], match: Any, c1: Any, steps: Any, **judgement: Any
) -> Confidence:
    given = [name for name in _STEPS if steps.get(name, ABSENT) is not ABSENT]
    if given != _STEPS[: len(given)]:
        raise ValueError(f"{given[-1]} needs every step before it, from step2")
    parts = jnp.broadcast_arrays(jnp.zeros(2), *map(jnp.asarray, [c1, *map(steps.get, given)]))[1:]
    lower, upper = jnp.moveaxis(jnp.cumsum(jnp.stack(parts, -1), -1), -2, 0)
    if (match := jnp.asarray(match)).shape[-1:] != (2,):
        raise ValueError(
            "match needs a value for each of the two responses. In a fit, rename any column of "
            "that name, and give the column of right responses as the stimulus"
        )
    drift = jnp.asarray(decision["v"]) * (match[..., 1] - match[..., 0])
    return Confidence(
        DDM(**decision | {"v": drift}), criteria=upper, lower_criteria=lower, **judgement
    )


@_rating_model()
def two_stage(
    v: ArrayLike,
    a: ArrayLike,
    t0: ArrayLike,
    tau: ArrayLike,
    c1: ArrayLike,
    w: ArrayLike = 0.5,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
    together: ArrayLike = False,
    match: Any = _UPPER,
    **steps: ArrayLike,
) -> Confidence:
    """The two-stage dynamic signal detection model, 2DSD (Pleskac and Busemeyer 2010).

    `a`, `t0`, `w`, `sv`, `sw` and `st0` are those of a `DDM`.

    Args:
        v: The strength of the drift towards the right response, which is never negative.
        tau: How long the evidence runs on after the choice.
        c1: The criterion between the ratings 1 and 2.
        together: 1 if choice and rating are one movement, so that `tau` is part of the time.
        match: For the lower and the upper response, 1 if it is right. A fit takes it from its
            `stimulus`; without one, the upper response is the right one.
        **steps: `step2` is how far the second criterion is above the first, and so on.

    Returns:
        A `Confidence`. A fit derives the later criteria, as `c2`, `c3` and so on.

    Example:
        >>> rated = two_stage(1.0, 2.0, 0.3, tau=0.5, c1=0.5, step2=0.5, step3=0.6)
        >>> time, choice, rating = rated.sample(jax.random.key(0), 1000)
    """
    decision = {"v": v, "a": a, "w": w, "t0": t0, "sv": sv, "sw": sw, "st0": st0}
    return _rated(decision, match, c1, steps, tau=tau, together=together)


@_rating_model("weight", "power", "sv_seen", "sigma_seen")
def dynavite(
    v: ArrayLike,
    a: ArrayLike,
    t0: ArrayLike,
    tau: ArrayLike,
    c1: ArrayLike,
    weight: ArrayLike = 1.0,
    power: ArrayLike = 0.0,
    sv_seen: ArrayLike = 0.0,
    sigma_seen: ArrayLike = 1.0,
    w: ArrayLike = 0.5,
    sv: ArrayLike = ABSENT,
    sw: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
    together: ArrayLike = False,
    match: Any = _UPPER,
    **steps: ArrayLike,
) -> Confidence:
    """The dynamical visibility, time and evidence model (Hellmann, Zehetleitner and Rausch 2024).

    `weight`, `power`, `sv_seen` and `sigma_seen` are those of `Confidence`, and the rest those of
    `two_stage`. With `power` 0 it is dynWEV.

    Returns:
        A `Confidence`. A fit derives the later criteria, as `c2`, `c3` and so on.

    Example:
        >>> rated = dynavite(1.0, 2.0, 0.3, tau=0.5, c1=0.5, step2=0.5, weight=0.6, power=0.5)
    """
    decision = {"v": v, "a": a, "w": w, "t0": t0, "sv": sv, "sw": sw, "st0": st0}
    seen = {"weight": weight, "power": power, "sv_seen": sv_seen, "sigma_seen": sigma_seen}
    return _rated(decision, match, c1, steps, tau=tau, together=together, **seen)

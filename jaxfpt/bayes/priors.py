"""The priors of each parameter's `mu` and `tau`: weak defaults scaled to it, or the user's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints

from jaxfpt.bayes.population import Pooled
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting import starts
from jaxfpt.trials import columns

# The standard deviations of the priors of mu and tau, in units of a typical size or of the scale.
_WIDTHS = {"identity": (5.0, 1.0), "log": (1.0, 0.5), "logit": (1.5, 0.5)}


class Prior(NamedTuple):
    """The priors of one parameter's population mean `mu` and standard deviation `tau`.

    The arrays are rough summaries of them, which only shape the sampler's coordinates.
    """

    mu: distributions.Distribution
    tau: distributions.Distribution  # for the terms that vary
    centre: np.ndarray
    width: np.ndarray
    spread: np.ndarray  # a typical value of tau


def inside(pooled: Pooled, value: np.ndarray | float, size: float) -> np.ndarray:
    """Clip a parameter's values away from its bounds, and map them to the scale of pooling."""
    low, high = pooled.parameter.allowed.low, pooled.parameter.allowed.high
    margin = 0.05 * min(size, high - low)
    linked = pooled.parameter.link.forward(np.clip(value, low + margin, high - margin))
    return pooled.scale.forward(linked)


def typical_values(study: Study, found: np.ndarray) -> tuple[list[np.ndarray], list[float]]:
    """Each parameter's value in each trial and a typical one, from each person's coefficients."""
    specification = study.specification
    own = specification.split(found[group_numbers(study.table, study.by)])
    guesses, fitted, typical = starts.typical(specification, study.table["rt"].dropna()), [], []
    for parameter, coefficients in zip(specification.estimated, own, strict=True):
        linear = np.sum(
            parameter.design.matrix * np.repeat(coefficients, parameter.design.width, 0), axis=1
        )
        fitted.append(np.asarray(parameter.link.inverse(linear)))
        guess = guesses.get(parameter.name) or parameter.free.init
        middle = np.nanquantile(np.abs(fitted[-1]), 0.75) * np.copysign(1, np.nanmedian(fitted[-1]))
        typical.append(float(guess or middle or 1))
    return fitted, typical


def _default(pooled: Pooled, typical: float) -> Prior:
    """Make weakly informative priors, scaled by a typical value and by the design's covariates."""
    matrix, link = pooled.parameter.design.matrix, pooled.parameter.free.link or "identity"
    kind = link if pooled.scale.name == "identity" else pooled.scale.name
    graded = ~np.isin(matrix, (0, 1)).all(0)
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(0), np.abs(matrix[0]))
    unit = (abs(typical) if kind == "identity" else 1.0) / np.where(graded, spread, 1)
    # A level is the value where the covariates are 0, which may be far from any trial.
    reach = 1 + np.sum(np.abs(matrix.mean(0))[graded] / spread[graded]) * pooled.levels
    level = 0.0 if kind == "identity" else inside(pooled, typical, abs(typical))
    centre, (width, size) = level * pooled.levels, np.outer(_WIDTHS[kind], unit * reach)
    size = size[pooled.varies]
    return Prior(
        distributions.Normal(centre, width), distributions.HalfNormal(size), centre, width, size
    )


def _checked(name: str, given: object, count: int, positive: bool) -> distributions.Distribution:
    """Return a user's prior, after checking its type, its shape and its support."""
    if not isinstance(given, distributions.Distribution):
        raise ValueError(f"the prior of {name} must be a NumPyro distribution, not {given!r:.80}")
    if given.shape() not in ((), (1,), (count,)) or (
        given.event_shape and given.shape() != (count,)
    ):
        raise ValueError(f"the prior of {name} has shape {given.shape()}, but it has {count} terms")
    support = getattr(given.support, "base_constraint", given.support)
    if positive and support not in (constraints.positive, constraints.nonnegative):
        raise ValueError(f"the prior of {name} must cover the positive numbers, as HalfNormal does")
    if not positive and support != constraints.real:
        raise ValueError(
            f"the prior of {name} must cover all numbers, as Normal does: it is on the scale of "
            "pooling. To bound the parameter, use Free(low=, high=)"
        )
    return given


def _moments(given: distributions.Distribution, default: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a prior, or the default's where it has no finite ones."""
    try:
        centre, width = np.asarray(given.mean), np.sqrt(np.asarray(given.variance))
    except NotImplementedError:
        return default.centre, default.width
    known = np.isfinite(centre + width)
    return np.where(known, centre, default.centre), np.where(known, width, default.width)


def priors_of(
    population: list[Pooled],
    typical: list[float],
    given: Mapping[str, distributions.Distribution] | None,
) -> list[Prior]:
    """Make each parameter's priors: those named in `given`, or defaults for its `typical` value."""
    given = {} if given is None else given
    known = [f"{p.name}_mu" for p in population]
    known += [f"{p.name}_tau" for p in population if p.varies.any()]
    if not isinstance(given, Mapping):
        raise ValueError(f"priors must be a dict such as {{'v_mu': Normal(0, 2)}}: {given!r:.80}")
    for name in sorted(given.keys() - set(known)):
        raise ValueError(columns.unknown("prior", name, known))
    found = []
    for pooled, value in zip(population, typical, strict=True):
        prior = _default(pooled, value)
        if (name := f"{pooled.name}_mu") in given:
            mu = _checked(name, given[name], len(pooled.terms), positive=False)
            centre, width = _moments(mu, prior)
            prior = prior._replace(mu=mu, centre=centre, width=width)
        if (name := f"{pooled.name}_tau") in given:
            prior = prior._replace(
                tau=_checked(name, given[name], len(prior.spread), positive=True)
            )
        found.append(prior)
    return found


def describe(distribution: distributions.Distribution) -> str:
    """Format a NumPyro distribution as its name and its arguments."""
    arguments = {name: getattr(distribution, name, None) for name in distribution.arg_constraints}
    shown = (
        f"{name}={np.array2string(np.squeeze(value), precision=4, separator=', ')}"
        for name, value in arguments.items()
        if value is not None
    )
    return f"{type(distribution).__name__}({', '.join(shown)})"

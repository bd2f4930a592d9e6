"""The priors of each parameter's `mu` and `tau`: weak defaults scaled to it, or the user's."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpyro import distributions
from numpyro.distributions import constraints

from jaxfpt import _checks
from jaxfpt._notices import typed
from jaxfpt.bayes.covariance import Block, Correlations, related_levels
from jaxfpt.bayes.population import Pooled, levels_of
from jaxfpt.bayes.random_effects import Grouping
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting import starts
from jaxfpt.io import columns

# The standard deviations of the priors of mu and tau, in units of a typical size or of the scale.
_WIDTHS = {"identity": (5.0, 1.0), "log": (1.0, 0.5), "logit": (1.5, 0.5)}
# The default concentration of the LKJ prior, which makes all correlation matrices equally likely.
_CONCENTRATION = 1.0
# That for two levels makes the angle between them uniform. With few people, a uniform correlation
# would still widen their difference, since it has so little mass near 1.
_OF_TWO_LEVELS = 0.5
CORRELATION = "correlation"


class SpreadPrior(NamedTuple):
    """The prior of the standard deviations of a further grouping's effects on one parameter."""

    tau: distributions.Distribution
    spread: np.ndarray  # a typical value of each


class Prior(NamedTuple):
    """The priors of one parameter's population mean `mu` and standard deviation `tau`.

    The arrays are rough summaries of them, which only shape the sampler's coordinates.
    """

    mu: distributions.Distribution  # for the terms that have a mean
    tau: distributions.Distribution  # for each of a person's random effects
    centre: np.ndarray  # for every term
    width: np.ndarray
    spread: np.ndarray  # a typical value of tau
    crossed: dict[str, SpreadPrior]  # by the grouping's name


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


def scale_of(pooled: Pooled) -> str:
    """The scale on which a parameter's priors are, whether that is its link's or its pooling's."""
    link = pooled.parameter.free.link or "identity"
    return link if pooled.scale.name == "identity" else pooled.scale.name


def _widths(kind: str, typical: float, matrix: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The default widths of the priors of `mu` and of `tau`, for each column of a design."""
    graded = ~np.isin(matrix, (0, 1)).all(0)
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(0), np.abs(matrix[0]))
    unit = (abs(typical) if kind == "identity" else 1.0) / np.where(graded, spread, 1)
    # A level is the value where the covariates are 0, which may be far from any trial.
    reach = 1 + np.sum(np.abs(matrix.mean(0))[graded] / spread[graded]) * levels
    return np.outer(_WIDTHS[kind], unit * reach)


def _default(pooled: Pooled, typical: float, crossed: Sequence[Grouping]) -> Prior:
    """Make weakly informative priors, scaled by a typical value and by the design's covariates."""
    kind = scale_of(pooled)

    def spread_of(design: Design) -> SpreadPrior:
        size = _widths(kind, typical, design.matrix, levels_of(design.matrix))[1]
        return SpreadPrior(distributions.HalfNormal(size), size)

    level = 0.0 if kind == "identity" else inside(pooled, typical, abs(typical))
    width, size = _widths(kind, typical, pooled.parameter.design.matrix, pooled.levels)
    centre, size = level * pooled.levels, size[pooled.varies]
    if pooled.chosen is not None and pooled.effects:
        size = spread_of(pooled.chosen).spread
    mu = distributions.Normal(centre[pooled.has_mean], width[pooled.has_mean])
    others = {
        x.name: spread_of(x.designs[pooled.name]) for x in crossed if pooled.name in x.designs
    }
    return Prior(mu, distributions.HalfNormal(size), centre, width, size, others)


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


def _with_mu(default: Prior, given: distributions.Distribution, has_mean: np.ndarray) -> Prior:
    """The prior with another `mu`, and with that one's mean and width where they are finite."""
    centre, width = np.full((2, len(has_mean)), np.nan)
    with suppress(NotImplementedError):
        centre[has_mean], width[has_mean] = given.mean, np.sqrt(np.asarray(given.variance))
    known = np.isfinite(centre + width)
    centre, width = np.where(known, centre, default.centre), np.where(known, width, default.width)
    return default._replace(mu=given, centre=centre, width=width)


def _names(pooled: Pooled, crossed: Sequence[Grouping]) -> list[str]:
    """The names of a parameter's priors, with that of `mu` first."""
    spreads = [f"{x.name}_tau" for x in crossed if pooled.name in x.designs]
    return [f"{pooled.name}_{x}" for x in ["mu", *["tau"] * bool(pooled.effects), *spreads]]


def _correlation_names(crossed: Sequence[Grouping]) -> list[str]:
    return [CORRELATION, *(f"{x.name}_{CORRELATION}" for x in crossed)]


def priors_of(
    population: list[Pooled],
    typical: list[float],
    given: Mapping[str, distributions.Distribution] | None,
    crossed: Sequence[Grouping] = (),
) -> list[Prior]:
    """Make each parameter's priors: those named in `given`, or defaults for its `typical` value."""
    given = {} if given is None else given
    known = [name for pooled in population for name in _names(pooled, crossed)]
    if not isinstance(given, Mapping):
        raise ValueError(f"priors must be a dict such as {{'v_mu': Normal(0, 2)}}: {given!r:.80}")
    for name in sorted(given.keys() - {*known, *_correlation_names(crossed)}):
        raise ValueError(columns.unknown("prior", name, known))
    found = []
    for pooled, value in zip(population, typical, strict=True):
        prior = _default(pooled, value, crossed)
        if (name := f"{pooled.name}_mu") in given:
            mu = _checked(name, given[name], pooled.has_mean.sum(), positive=False)
            prior = _with_mu(prior, mu, pooled.has_mean)
        if (name := f"{pooled.name}_tau") in given:
            prior = prior._replace(
                tau=_checked(name, given[name], len(prior.spread), positive=True)
            )
        for grouping, (_, spread) in prior.crossed.items():
            if (name := f"{pooled.name}_{grouping}_tau") in given:
                tau = _checked(name, given[name], len(spread), positive=True)
                prior.crossed[grouping] = SpreadPrior(tau, spread)
        found.append(prior)
    return found


def _concentration(name: str, given: distributions.Distribution | None, size: int) -> float:
    """That of the LKJ prior of a whole correlation matrix."""
    if given is None:
        return _CONCENTRATION
    is_lkj = isinstance(given, distributions.LKJ | distributions.LKJCholesky)
    if not is_lkj or given.shape() != (size, size):
        raise ValueError(
            f"the prior of {name} must be LKJ({size}, concentration), for {size} random effects"
        )
    concentration = getattr(given, "base_dist", given).concentration
    return _checks.plain_number("concentration", float(concentration), _checks.POSITIVE)


def correlations_of(
    study: Study,
    population: list[Pooled],
    crossed: Sequence[Grouping],
    given: Mapping[str, distributions.Distribution] | None,
    correlated: bool,
) -> dict[str, Correlations]:
    """Each grouping's correlations, by its prefix: all of them, or those of related levels."""
    designs = {pooled.name: pooled.effect_design for pooled in population}
    people = Grouping("", [], group_numbers(study.table, study.by), designs)
    groupings = {"": people} | {f"{grouping.name}_": grouping for grouping in crossed}
    flag, given, correlations = typed("correlated=True", "--correlated"), given or {}, {}
    if correlated and (most := max(x.size for x in groupings.values())) < 2:
        raise ValueError(
            f"{flag} needs at least two random effects of one grouping, but this model has "
            + ("only one" if most else f"none. Name the people with {typed('by=', '--by')}")
        )
    for prefix, grouping in groupings.items():
        name = prefix + CORRELATION
        if correlated and grouping.size > 1:
            concentration = _concentration(name, given.get(name), grouping.size)
            blocks = [Block(np.arange(grouping.size), concentration, are_levels=False)]
        elif name in given:
            raise ValueError(f"the prior of {name} needs {flag}, and two random effects or more")
        else:
            blocks = [
                Block(
                    grouping.places(parameter).start + places,
                    _OF_TWO_LEVELS if len(places) == 2 else _CONCENTRATION,
                    are_levels=True,
                )
                for parameter, design in grouping.designs.items()
                for places in related_levels(design, grouping.level)
            ]
        correlations[prefix] = Correlations(tuple(blocks))
    return correlations


def typical_without_fitting(
    study: Study,
    population: list[Pooled],
    crossed: Sequence[Grouping],
    given: Mapping[str, distributions.Distribution] | None,
) -> list[float] | None:
    """Each parameter's typical value; or None, if a default prior follows its estimates."""
    guesses = starts.typical(study.specification, study.table["rt"].dropna())
    typical = [guesses.get(p.name) or p.parameter.free.init for p in population]
    following = set(taken_from_data(study, population, crossed, given))
    for pooled, value in zip(population, typical, strict=True):
        if not value and following & set(_names(pooled, crossed)):
            return None
    return [float(value or 1) for value in typical]


def taken_from_data(
    study: Study,
    population: list[Pooled],
    crossed: Sequence[Grouping],
    given: Mapping[str, distributions.Distribution] | None,
) -> list[str]:
    """The names of the priors that are left at defaults which follow the responses."""
    times, found = study.table["rt"].dropna(), []
    # The other times differ in their shape too, since a guess may be a ratio of times.
    slower = times * (2 + times)
    guesses, if_slower = (starts.typical(study.specification, x) for x in (times, slower))
    for pooled in population:
        guess = guesses.get(pooled.name)
        follows = guess != if_slower[pooled.name] if guess else not pooled.parameter.free.init
        # On the other scales, the default prior of a spread is the same for all data.
        names = _names(pooled, crossed)[: None if scale_of(pooled) == "identity" else 1]
        found += [name for name in names if follows and name not in (given or {})]
    return found

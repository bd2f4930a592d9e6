"""The priors of each parameter's `mu` and `tau`: weak defaults scaled to it, or the user's."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpyro.distributions import (
    LKJ,
    Distribution,
    Gamma,
    HalfNormal,
    LKJCholesky,
    Normal,
    constraints,
)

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
# Where a model declares a parameter's spread between people, the prior of that is a gamma of this
# shape, and the prior of the mean is narrower by this factor.
_SHAPE, _NARROWER = 10.0, 2.0
# The default concentration of the LKJ prior, which makes all correlation matrices equally likely.
_CONCENTRATION = 1.0
# That for two levels makes the angle between them uniform. With few people, a uniform correlation
# would still widen their difference, since it has so little mass near 1.
_OF_TWO_LEVELS = 0.5
CORRELATION = "correlation"

# The `priors` argument of `bayes.fit`.
UserPriors = Mapping[str, Distribution] | None


class SpreadPrior(NamedTuple):
    """The prior of the standard deviations of one grouping's effects on one parameter."""

    tau: Distribution
    spread: np.ndarray  # a typical value of each


class Prior(NamedTuple):
    """The priors of one parameter's population mean `mu` and standard deviation `tau`.

    The arrays are rough summaries of them, which only shape the sampler's coordinates.
    """

    mu: Distribution  # for the terms that have a mean
    centre: np.ndarray  # for every term
    width: np.ndarray
    spreads: dict[str, SpreadPrior]  # by the grouping's prefix, which for the people is ""


def inside(pooled: Pooled, value: np.ndarray | float, size: float) -> np.ndarray:
    """Clip a parameter's values away from its bounds, and map them to the scale of pooling."""
    low, high = pooled.parameter.allowed.low, pooled.parameter.allowed.high
    margin = 0.05 * min(size, high - low)
    linked = pooled.parameter.link.forward(np.clip(value, low + margin, high - margin))
    return pooled.scale.forward(linked)


def typical_values(study: Study, estimates: np.ndarray) -> tuple[list[np.ndarray], list[float]]:
    """Each parameter's value in each trial and a typical one, from each person's coefficients."""
    specification = study.specification
    by_parameter = specification.split(estimates[group_numbers(study.table, study.by)])
    guesses, fitted, typical = starts.typical(specification, study.table["rt"].dropna()), [], []
    for parameter, coefficients in zip(specification.estimated, by_parameter, strict=True):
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


def _loses_its_scale(pooled: Pooled) -> bool:
    """Whether a parameter with bounds is pooled in its own units, as under `"1 + group"`."""
    allowed = pooled.parameter.allowed
    return scale_of(pooled) == "identity" and bool(np.isfinite([allowed.low, allowed.high]).any())


def _default(pooled: Pooled, typical: float, crossed: Sequence[Grouping]) -> Prior:
    """Make weakly informative priors, scaled by a typical value and by the design's covariates."""
    kind = scale_of(pooled)

    def spread_of(design: Design) -> np.ndarray:
        return _widths(kind, typical, design.matrix, levels_of(design.matrix))[1]

    level = 0.0 if kind == "identity" else inside(pooled, typical, abs(typical))
    width, size = _widths(kind, typical, pooled.parameter.design.matrix, pooled.levels)
    centre, sizes = level * pooled.levels, {"": size[pooled.varies]}
    if pooled.chosen is not None and pooled.effects:
        sizes[""] = spread_of(pooled.chosen)
    sizes |= {
        x.prefix: spread_of(x.designs[pooled.name]) for x in crossed if pooled.name in x.designs
    }
    spreads = {prefix: SpreadPrior(HalfNormal(x), x) for prefix, x in sizes.items()}
    if (usual := pooled.parameter.declared.between_people) and not _loses_its_scale(pooled):
        width = np.where(pooled.levels, width / _NARROWER, width)
        if pooled.effects:
            # An effect keeps an exponential prior, whose mode is 0.
            is_level = levels_of(pooled.effect_design.matrix)
            shape, size = np.where(is_level, _SHAPE, 1.0), np.where(is_level, usual, sizes[""])
            spreads[""] = SpreadPrior(Gamma(shape, shape / size), size)
    return Prior(Normal(centre[pooled.has_mean], width[pooled.has_mean]), centre, width, spreads)


def _checked(name: str, prior: object, count: int, positive: bool) -> Distribution:
    """Return a user's prior, after checking its type, its shape and its support."""
    if not isinstance(prior, Distribution):
        raise ValueError(f"the prior of {name} must be a NumPyro distribution, not {prior!r:.80}")
    if prior.shape() not in ((), (1,), (count,)) or (
        prior.event_shape and prior.shape() != (count,)
    ):
        raise ValueError(f"the prior of {name} has shape {prior.shape()}, but it has {count} terms")
    support = getattr(prior.support, "base_constraint", prior.support)
    if positive and support not in (constraints.positive, constraints.nonnegative):
        raise ValueError(f"the prior of {name} must cover the positive numbers, as HalfNormal does")
    if not positive and support != constraints.real:
        raise ValueError(
            f"the prior of {name} must cover all numbers, as Normal does: it is on the scale of "
            "pooling. To bound the parameter, use Free(low=, high=)"
        )
    return prior


def _with_mu(default: Prior, mu: Distribution, has_mean: np.ndarray) -> Prior:
    """The prior with another `mu`, and with that one's mean and width where they are finite."""
    centre, width = np.full((2, len(has_mean)), np.nan)
    with suppress(NotImplementedError):
        centre[has_mean], width[has_mean] = mu.mean, np.sqrt(np.asarray(mu.variance))
    is_finite = np.isfinite(centre + width)
    centre, width = (
        np.where(is_finite, centre, default.centre),
        np.where(is_finite, width, default.width),
    )
    return default._replace(mu=mu, centre=centre, width=width)


def names_of(pooled: Pooled, crossed: Sequence[Grouping]) -> list[str]:
    """The names of a parameter's priors, with that of `mu` first."""
    kinds = ["mu", "tau"] if pooled.effects else ["mu"]
    kinds += [f"{x.prefix}tau" for x in crossed if pooled.name in x.designs]
    return [f"{pooled.name}_{kind}" for kind in kinds]


def priors_of(
    population: list[Pooled],
    typical: list[float],
    user_priors: UserPriors,
    crossed: Sequence[Grouping] = (),
) -> list[Prior]:
    """Make each parameter's priors: the user's, or defaults for its `typical` value."""
    user_priors = {} if user_priors is None else user_priors
    names = [name for pooled in population for name in names_of(pooled, crossed)]
    if not isinstance(user_priors, Mapping):
        raise ValueError(
            f"priors must be a dict such as {{'v_mu': Normal(0, 2)}}: {user_priors!r:.80}"
        )
    correlations = [CORRELATION, *(x.prefix + CORRELATION for x in crossed)]
    if unknown := user_priors.keys() - {*names, *correlations}:
        raise ValueError(columns.unknown("prior", min(unknown), names))
    priors = []
    for pooled, value in zip(population, typical, strict=True):
        is_stated = all(name in user_priors for name in names_of(pooled, ()))
        if pooled.parameter.declared.between_people and _loses_its_scale(pooled) and not is_stated:
            link = "logit" if np.isfinite(pooled.parameter.allowed.high) else "log"
            raise ValueError(
                f"{pooled.name} needs its informed priors, which are on the {link} scale, but its "
                "formula would pool it in its own units. Give each level its own value, as in "
                "'0 + group'; or state both of its priors; or give the formula a link, as in "
                + typed(f"Free('group', link={link!r})", f"'group; link={link}'")
            )
        prior = _default(pooled, value, crossed)
        if (name := f"{pooled.name}_mu") in user_priors:
            mu = _checked(name, user_priors[name], pooled.has_mean.sum(), positive=False)
            prior = _with_mu(prior, mu, pooled.has_mean)
        for prefix, (_, spread) in prior.spreads.items():
            if (name := f"{pooled.name}_{prefix}tau") in user_priors:
                tau = _checked(name, user_priors[name], len(spread), positive=True)
                prior.spreads[prefix] = SpreadPrior(tau, spread)
        priors.append(prior)
    return priors


def _concentration(name: str, prior: Distribution | None, size: int) -> float:
    """The concentration of the LKJ prior of a whole correlation matrix."""
    if prior is None:
        return _CONCENTRATION
    if not isinstance(prior, LKJ | LKJCholesky) or prior.shape() != (size, size):
        raise ValueError(
            f"the prior of {name} must be LKJ({size}, concentration), for {size} random effects"
        )
    concentration = getattr(prior, "base_dist", prior).concentration
    return _checks.plain_number("concentration", float(concentration), _checks.POSITIVE)


def correlations_of(
    study: Study,
    population: list[Pooled],
    crossed: Sequence[Grouping],
    user_priors: UserPriors,
    correlated: bool,
) -> dict[str, Correlations]:
    """Each grouping's correlations, by its prefix: all of them, or those of related levels."""
    designs = {pooled.name: pooled.effect_design for pooled in population}
    people = Grouping("", [], group_numbers(study.table, study.by), designs)
    groupings = {"": people} | {grouping.prefix: grouping for grouping in crossed}
    flag = typed("correlated=True", "--correlated")
    user_priors, correlations = user_priors or {}, {}
    if correlated and (most := max(x.size for x in groupings.values())) < 2:
        raise ValueError(
            f"{flag} needs at least two random effects of one grouping, but this model has "
            + ("only one" if most else f"none. Name the people with {typed('by=', '--by')}")
        )
    for prefix, grouping in groupings.items():
        name = prefix + CORRELATION
        if correlated and grouping.size > 1:
            concentration = _concentration(name, user_priors.get(name), grouping.size)
            blocks = [Block(np.arange(grouping.size), concentration, are_levels=False)]
        elif name in user_priors:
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

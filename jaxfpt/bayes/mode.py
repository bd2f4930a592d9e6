"""A mode of the posterior, on which the sampler's coordinates are built."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfpt._xla import compiling
from jaxfpt.bayes import reparameterisation
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.priors import inside
from jaxfpt.bayes.reparameterisation import Derivatives, LaplaceApproximation, Position
from jaxfpt.design.layout import Blocks
from jaxfpt.fitting import convergence

_NEWTON_STEPS, _HALVINGS = 60, 20
# The mode is near enough when a step gains less than this, and the spreads change by less.
_SETTLED = 0.01
# `tau` is estimated as if one more person were this far from the mean, in its prior's scale.
_ONE_MORE = 0.2
# A start is moved at least this far under a cap, in the same units.
_CLEARANCE = 0.02

# `Hierarchy.place` for given trials. Its last argument says whether to heed the t0 bound.
Placing = Callable[[LaplaceApproximation, np.ndarray, bool], Position]


class Point(NamedTuple):
    """The parameters that Newton's method moves."""

    mu: np.ndarray
    theta: np.ndarray  # [person, coefficient]
    effects: list[np.ndarray]  # [level, effect], for each further grouping

    def by_person(self) -> list[np.ndarray]:
        """`theta` and a copy of the effects for each person, whose gradients are then apart."""
        return [self.theta, *(np.tile(x, (len(self.theta), 1, 1)) for x in self.effects)]

    def towards(self, aim: Position, share: float) -> "Point":
        """The point that is this share of the way from here to the `aim`."""
        end = Point._make([aim.mu, aim.theta, [x.effects for x in aim.crossed]])
        return jax.tree.map(lambda here, there: here + share * (there - here), self, end)


class Surface(NamedTuple):
    """The log-likelihood and its derivatives."""

    total: Callable[[Point], float]
    # Each person's gradient and information matrix, and the same for each further grouping.
    derivatives: Callable[[Point], tuple[np.ndarray, np.ndarray, list[Derivatives]]]


def quick_place(model: Hierarchy, blocks: Blocks) -> Placing:
    """`model.place` for these trials, compiled to be called a few hundred times."""
    return partial(jax.jit(model.place, compiler_options=compiling.quick()), blocks)


def _under_t0_bound(model: Hierarchy, blocks: Blocks, start: Point) -> Point:
    """Lower `t0` until it is clear of every cap: by a person's own effect, or else for all."""
    assert model.t0_bound is not None
    (mu, theta, effects), (loading, has_mean) = start, model.layout
    shifted = model.shifted(blocks, effects)
    caps = np.asarray(model.t0_bound.caps(shifted, jnp.asarray(theta)))
    unit = np.abs(caps) if model.t0_bound.pooled.scale.name == "identity" else 1
    caps = caps - _CLEARANCE * np.where(np.isfinite(caps), unit, 0)
    by_effect = model.t0_bound.bent(loading)[0]
    excess = np.maximum(theta - caps, 0)[..., None] * by_effect
    theta = theta - excess.max(1) @ loading.T
    common = np.maximum(theta - caps, 0).max(0) * has_mean * ~by_effect.any(1)
    return Point(mu - common, theta - common, effects)


def starting_point(
    model: Hierarchy, blocks: Blocks, fitted: list[np.ndarray], typical: list[float]
) -> Point:
    """The point nearest to each parameter's value in each trial, from separate fits."""
    members, width = model.study.members(), model.rough("width")
    mu, theta = np.zeros(len(width)), np.zeros((len(members), len(width)))
    for pooled, values, size in zip(model.population, fitted, typical, strict=True):
        target, matrix = inside(pooled, values, abs(size)), pooled.parameter.design.matrix
        # Clip outliers, such as the values of a person whose separate fit diverged.
        low, middle, high = np.nanquantile(target, [0.1, 0.5, 0.9])
        target = np.clip(np.nan_to_num(target, nan=middle), 2 * low - high, 2 * high - low)
        mu[pooled.place][pooled.has_mean] = np.linalg.lstsq(matrix[:, pooled.has_mean], target)[0]
        theta[:, pooled.place], rest = mu[pooled.place], target - matrix @ mu[pooled.place]
        for i, trials in enumerate(members if pooled.effects else []):
            rows = pooled.parameter.design.places(trials)
            effects = np.linalg.lstsq(matrix[rows] @ pooled.loading, rest[rows])[0]
            theta[i, pooled.place] += pooled.loading @ effects
    start = Point(mu, theta, [np.zeros((len(x.labels), x.size)) for x in model.crossed])
    return start if model.t0_bound is None else _under_t0_bound(model, blocks, start)


def climb(
    model: Hierarchy, surface: Surface, place: Placing, point: Point, settled: float = _SETTLED
) -> LaplaceApproximation:
    """Find a mode, by alternating Newton steps for the point with EM steps for every `tau`.

    It is a mode of the model without correlations, which suits one with them as well.
    """
    layout, families = model.layout, model.families
    centre, width = (model.rough(name)[layout.has_mean] for name in ("centre", "width"))
    correlations = [family.correlations.size for family in families]
    unloading = np.linalg.pinv(layout.loading).T

    def effects(point: Point) -> list[np.ndarray]:
        return [(point.theta - point.mu) @ unloading, *point.effects]

    def height(point: Point, taus: list[np.ndarray]) -> float:
        """The log posterior given the `taus`, with a normal approximation to the prior of `mu`."""
        scaled = [(point.mu[layout.has_mean] - centre) / width]
        scaled += map(np.divide, effects(point), taus)
        return surface.total(point) - sum(np.sum(x**2) for x in scaled) / 2

    def spreads(point: Point, variances: list[np.ndarray]) -> list[np.ndarray]:
        return [
            np.sqrt((np.sum(x**2 + more, axis=0) + (_ONE_MORE * family.spread) ** 2) / (len(x) + 1))
            for x, more, family in zip(effects(point), variances, families, strict=True)
        ]

    def expanded(point: Point, taus: list[np.ndarray]) -> LaplaceApproximation:
        gradient, information, curvatures = surface.derivatives(point)
        laplace = LaplaceApproximation(
            mu=point.mu,
            tau=taus[0],
            theta=point.theta,
            gradient=gradient,
            information=information,
            centre=centre,
            width=width,
            partials=np.zeros(correlations[0]),
        )
        others = zip(curvatures, point.effects, taus[1:], correlations[1:], strict=True)
        crossed = (
            reparameterisation.crossed_laplace(layout, laplace, slopes, x, tau, pairs)
            for slopes, x, tau, pairs in others
        )
        return laplace._replace(crossed=tuple(crossed))

    # Separate fits say nothing of a further grouping, so its spreads start from their prior.
    taus = spreads(point, [np.zeros(()), *((_ONE_MORE * x.spread) ** 2 for x in families[1:])])
    if not np.isfinite(height(point, taus)):
        raise ValueError(
            "some trial is impossible where the sampler would start. Check that fit gives each "
            "group a result; a link keeps a formula's values within their bounds"
        )
    for _ in range(_NEWTON_STEPS):
        laplace, before = expanded(point, taus), height(point, taus)
        # A bent step can slide along the t0 bound, but only a straight one is sure to rise.
        origin = np.zeros(reparameterisation.dimension(laplace))
        aims = [jax.device_get(place(laplace, origin, bent)) for bent in (True, False)]
        for share, aim in itertools.product(0.5 ** np.arange(_HALVINGS), aims):
            moved = point.towards(aim, share)
            if (gain := height(moved, taus) - before) > 0:
                point = moved
                break
        old, variances = taus, [aim.variance, *(x.variance for x in aim.crossed)]
        taus = spreads(point, [x**2 * y for x, y in zip(old, variances, strict=True)])
        change = np.concatenate(taus) / np.concatenate(old) - 1
        if not gain > settled and np.all(np.abs(change) < settled):
            break
    return expanded(point, taus)


def _closed_surface(model: Hierarchy, blocks: Blocks, compiled: jax.stages.Wrapped) -> Surface:
    """The exact log-likelihood, with its curvature from finite differences of its gradient."""
    widths = [model.rough("width"), *(family.spread for family in model.families[1:])]

    def columns(at: list[np.ndarray], i: int) -> list[np.ndarray]:
        """Minus the derivative of each gradient, along a new last axis of the `i`th argument's.

        People are independent, so one difference gives a column of everyone's Hessian. So are the
        levels of a further grouping.
        """
        quotients = []
        for size, unit in zip(convergence.STEP * widths[i], np.eye(len(widths[i])), strict=True):
            moved = ([*at[:i], at[i] + s * size * unit, *at[i + 1 :]] for s in (-1, 1))
            sides = zip(*(compiled(x, blocks)[1] for x in moved), strict=True)
            quotients.append([np.nan_to_num(np.subtract(*x) / (2 * size)) for x in sides])
        return [np.stack(x, axis=-1) for x in zip(*quotients, strict=True)]

    def derivatives(point: Point) -> tuple[np.ndarray, np.ndarray, list[Derivatives]]:
        at = point.by_person()
        gradients, curvatures = jax.device_get(compiled(at, blocks)[1]), []
        information, *couplings = columns(at, 0)
        for i, coupling in enumerate(couplings, 1):
            within = reparameterisation.positive_part(columns(at, i)[i].sum(0), widths[i])
            across = np.moveaxis(coupling, -1, 1)
            curvatures.append(Derivatives(gradients[i].sum(0), within, across))
        return gradients[0], reparameterisation.positive_part(information, widths[0]), curvatures

    return Surface(lambda point: float(compiled(point.by_person(), blocks)[0][0]), derivatives)


class ModeFinder:
    """Finds modes of a model with a closed density. It compiles once for trials of one design."""

    def __init__(self, model: Hierarchy) -> None:
        quickly = partial(jax.jit, compiler_options=compiling.quick())
        self._model, self._place = model, quickly(model.place)
        self._likelihood = quickly(jax.value_and_grad(self._total, has_aux=True))

    def _total(self, arguments: list[jax.Array], blocks: Blocks) -> tuple[jax.Array, jax.Array]:
        theta, *effects = arguments
        scores, shares = self._model.scores(self._model.shifted(blocks, effects), theta)
        return scores.sum(), shares

    def shares(self, blocks: Blocks, laplace: LaplaceApproximation) -> np.ndarray:
        """Each person's shares of contaminants at a mode."""
        point = Point._make([laplace.mu, laplace.theta, [x.effects for x in laplace.crossed]])
        return np.asarray(self._likelihood(point.by_person(), blocks)[0][1])

    def laplace(
        self, blocks: Blocks, fitted: list[np.ndarray], typical: list[float]
    ) -> LaplaceApproximation:
        """Climb to a mode from the separate fits."""
        model, start = self._model, starting_point(self._model, blocks, fitted, typical)
        surface = _closed_surface(model, blocks, self._likelihood)
        return climb(model, surface, partial(self._place, blocks), start)

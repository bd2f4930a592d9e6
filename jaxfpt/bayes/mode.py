"""A mode of the posterior, on which the sampler's coordinates are built."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfpt.bayes import geometry
from jaxfpt.bayes.geometry import Guide, Place
from jaxfpt.bayes.likelihood import Blocks
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.priors import inside
from jaxfpt.fitting import uncertainty
from jaxfpt.numerics import compiling

_NEWTON_STEPS, _HALVINGS = 60, 20
# The mode is near enough when a step gains less than this, and the spreads change by less.
_SETTLED = 0.01
# `tau` is estimated as if one more person were this far from the mean, in its prior's scale.
_ONE_MORE = 0.2
# A start is moved at least this far under a cap, in the same units.
_CLEARANCE = 0.02

# `Hierarchy.place` for given trials: from a guide, coordinates, and whether to heed the wall.
Placing = Callable[[Guide, np.ndarray, bool], Place]


class Surface(NamedTuple):
    """The log-likelihood, as functions of `theta[person, coefficient]`."""

    total: Callable[[np.ndarray], float]
    # Each person's gradient and information matrix.
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def quick_place(model: Hierarchy, blocks: Blocks) -> Placing:
    """`model.place` for these trials, compiled to be called a few hundred times."""
    return partial(jax.jit(model.place, compiler_options=compiling.quick()), blocks)


def positive_part(matrices: np.ndarray) -> np.ndarray:
    """Symmetrise each matrix, and set its negative eigenvalues to zero."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT


def outset(
    model: Hierarchy, blocks: Blocks, fitted: list[np.ndarray], typical: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The `mu` and `theta` nearest to each parameter's value in each trial, from separate fits."""
    members, width = model.study.members(), model.rough("width")
    mu, theta = np.zeros(len(width)), np.zeros((len(members), len(width)))
    for pooled, values, size in zip(model.population, fitted, typical, strict=True):
        target, matrix = inside(pooled, values, abs(size)), pooled.parameter.design.matrix
        # Clip outliers, such as the values of a person whose separate fit diverged.
        low, middle, high = np.nanquantile(target, [0.1, 0.5, 0.9])
        target = np.clip(np.nan_to_num(target, nan=middle), 2 * low - high, 2 * high - low)
        mu[pooled.place] = theta[:, pooled.place] = np.linalg.lstsq(matrix, target)[0]
        rest, own = target - matrix @ mu[pooled.place], theta[:, pooled.place]
        for i, trials in enumerate(members if pooled.varies.any() else []):
            rows = pooled.parameter.design.places(trials)
            own[i, pooled.varies] += np.linalg.lstsq(matrix[rows][:, pooled.varies], rest[rows])[0]
    if model.wall is not None:
        caps = np.asarray(model.wall.caps(blocks, jnp.asarray(theta)))
        unit = np.abs(caps) if model.wall.pooled.scale.name == "identity" else 1
        caps = caps - _CLEARANCE * np.where(np.isfinite(caps), unit, 0)
        theta = np.minimum(theta, np.where(model.varies, caps, caps.min(0)))
    return np.where(model.varies, mu, theta[0]), theta


def climb(
    model: Hierarchy,
    surface: Surface,
    place: Placing,
    mu: np.ndarray,
    theta: np.ndarray,
    settled: float = _SETTLED,
) -> Guide:
    """Find a mode, by alternating Newton steps for `mu` and `theta` with EM steps for `tau`."""
    centre, width, spread = map(model.rough, ("centre", "width", "spread"))
    varies = model.varies

    def height(mu: np.ndarray, theta: np.ndarray, tau: np.ndarray) -> float:
        """The log posterior given `tau`, with a normal approximation to the prior of `mu`."""
        squares = np.sum(((theta - mu)[:, varies] / tau) ** 2) + np.sum(
            ((mu - centre) / width) ** 2
        )
        return surface.total(theta) - squares / 2

    def spreads(squares: np.ndarray) -> np.ndarray:
        return np.sqrt((squares.sum(0) + (_ONE_MORE * spread) ** 2) / (len(squares) + 1))

    def expanded(mu: np.ndarray, theta: np.ndarray, tau: np.ndarray) -> Guide:
        return Guide(mu, tau, theta, *surface.derivatives(theta), centre, width)

    tau = spreads((theta - mu)[:, varies] ** 2)
    if not np.isfinite(height(mu, theta, tau)):
        raise ValueError(
            "some trial is impossible where the sampler would start. Check that fit gives each "
            "group a result; a link keeps a formula's values within their bounds"
        )
    for _ in range(_NEWTON_STEPS):
        guide, before = expanded(mu, theta, tau), height(mu, theta, tau)
        # A step that is bent under the wall can slide along it, but only a straight one must rise.
        origin = np.zeros(geometry.dimension(guide))
        aims = [jax.device_get(place(guide, origin, bent)) for bent in (True, False)]
        for share, aim in itertools.product(0.5 ** np.arange(_HALVINGS), aims):
            moved = mu + share * (aim.mu - mu), theta + share * (aim.theta - theta)
            if (gain := height(*moved, tau) - before) > 0:
                mu, theta = moved
                break
        tau = spreads((theta - mu)[:, varies] ** 2 + tau**2 * aim.variance)
        if not gain > settled and np.all(np.abs(tau / guide.tau - 1) < settled):
            break
    return expanded(mu, theta, tau)


def guide_of(
    model: Hierarchy, blocks: Blocks, fitted: list[np.ndarray], typical: list[float]
) -> Guide:
    """Climb to a mode from the separate fits of a model whose density has a closed form."""
    total = jax.jit(
        jax.value_and_grad(lambda x, blocks: model.scores(blocks, x).sum()),
        compiler_options=compiling.quick(),
    )
    width = model.rough("width")

    def derivatives(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # People are independent, so one finite difference gives a column of everyone's Hessian.
        steps = uncertainty.STEP * width
        sides = [[total(theta + s * x, blocks)[1] for x in np.diag(steps)] for s in (1, -1)]
        scaled = np.nan_to_num(np.subtract(sides[1], sides[0]).transpose(1, 0, 2) / 2)
        information = positive_part(scaled * (width / steps)[:, None] * width)
        return np.asarray(total(theta, blocks)[1]), information / np.outer(width, width)

    surface = Surface(lambda theta: float(total(theta, blocks)[0]), derivatives)
    start = outset(model, blocks, fitted, typical)
    return climb(model, surface, quick_place(model, blocks), *start)


def averaged(
    guide: Guide, mu: np.ndarray, tau: np.ndarray, theta: np.ndarray, slopes: np.ndarray
) -> Guide:
    """A guide at the mean of some draws, from a regression on them of each person's gradient.

    Where the log-likelihood is far from quadratic, its mean curvature over the posterior suits the
    sampler better than that at one point.
    """
    sizes = np.maximum(theta.std(0), 1e-12)
    deviations = ((theta - theta.mean(0)) / sizes).swapaxes(0, 1)
    scaled = np.linalg.pinv(deviations) @ (slopes * sizes).swapaxes(0, 1)
    information = positive_part(-scaled) / (sizes[:, None] * sizes[:, :, None])
    means = (x.mean(0) for x in (mu, tau, theta, slopes))
    return Guide._make([*means, information, guide.centre, guide.width])

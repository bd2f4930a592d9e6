"""References for Gaussian processes: the phone-book test, and conditioning in mpmath."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import jaxfpt as fpt
from jaxfpt.processes.gaussian import bisection
from jaxfpt.processes.gaussian.conditioning import BLOCK, room, take
from jaxfpt.processes.gaussian.covariance import Fractional
from jaxfpt.processes.gaussian.observables import FirstCrossing

# From Walter and Wiese's C, with 20,000 draws at H = 0.33, height 0.1, sigma sqrt(2) and L = 16.
AUTHORS = {1e-4: 0.122, 1e-3: 0.613, 1e-2: 0.893, 0.1: 0.977}


class PhoneBook:
    """A source that looks each midpoint up in a whole path, which is its memory."""

    def begin(self, path):
        return path, jnp.stack([0, path[0], path[-1]])

    def bisect(self, path, points, real, half, cell):
        place, half = take(points.place, points.known, BLOCK).astype(int), half.astype(int)
        return path, path[place] - (path[place - half] + path[place + half]) / 2


@partial(jax.jit, static_argnames="drift")
def looked_up(paths, hurst, sigma, observable, tolerance, drift=None):
    """What bisection reads from each path, which has no drift in it, and whether it overflowed."""
    levels = paths.shape[1].bit_length() - 1
    strips = bisection.strips(Fractional(hurst, sigma), drift, jnp.asarray(tolerance), levels)

    def one(path):
        sizes = room(8192), 8192, min(2048, 2**levels // 4)
        reading, last = bisection.refine(PhoneBook(), path, observable, drift, strips, *sizes)
        return reading, last.full

    return jax.lax.map(one, paths)


def phone_book_errors(hurst, height, levels, tolerances, count):
    """At each tolerance, how many of `count` paths have a passage that bisection gets wrong."""
    model, errors = fpt.FractionalBrownian(hurst, height, sigma=2**0.5), 0
    batch = min(count, max(1, 2**23 >> levels))
    for first in range(0, count, batch):
        _, paths, (true, _) = model.paths(jax.random.key(first), batch, levels=levels)
        wrong = []
        for tolerance in tolerances:
            found, full = looked_up(paths, hurst, 2**0.5, FirstCrossing(-np.inf, height), tolerance)
            assert not full.any()
            wrong.append(~np.isclose(found.time, true, rtol=0, atol=1e-10)[: count - first])
        errors += np.sum(wrong, axis=1)
    return errors


def conditioned(hurst, time, position):
    """Each point's variance given those before it, and its standard score, in 60 digits."""
    with mpmath.workdps(60):
        time, power = [mpmath.mpf(float(t)) for t in time], 2 * mpmath.mpf(hurst)
        own, rows, scores = [t**power for t in time], [], []
        for i, t in enumerate(time):
            row = []
            for j, earlier in enumerate(rows):
                covariance = (own[i] + own[j] - abs(t - time[j]) ** power) / 2
                row.append((covariance - mpmath.fdot(row, earlier)) / earlier[-1])
            spread = mpmath.sqrt(own[i] - mpmath.fdot(row, row))
            scores.append((float(position[i]) - mpmath.fdot(row, scores)) / spread)
            rows.append([*row, spread])
        return np.array([row[-1] ** 2 for row in rows], float), np.array(scores, float)

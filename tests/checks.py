"""Statistical and numerical checks shared by the tests."""

import numpy as np

# A right sampler exceeds this Kolmogorov distance, times sqrt(n), once in 10^5 keys.
KOLMOGOROV_LIMIT = 2.47


def uniform_scores(model, passage):
    """Each draw's place in the joint distribution: uniform on (0, 1) if the sampler is right."""
    time, choice = passage
    return np.asarray(model.cdf(time, choice) + choice * model.probability(0)).ravel()


def kolmogorov(scores):
    """The largest gap between the scores' distribution and the uniform, times sqrt(n)."""
    n = scores.size
    return (np.abs(np.sort(scores) - (np.arange(n) + 0.5) / n).max() + 0.5 / n) * np.sqrt(n)


def standard_score(values, expected):
    """How many standard errors the mean of `values` is from `expected`."""
    values = np.asarray(values, float)
    return abs(values.mean() - float(expected)) / (values.std() / np.sqrt(values.size))


def assert_follows(model, passage):
    time, choice = passage
    assert np.isfinite(time).all()
    assert kolmogorov(uniform_scores(model, passage)) < KOLMOGOROV_LIMIT
    assert standard_score(time - model.mean(), 0) < 4.5
    assert standard_score((time - model.mean()) ** 2 - model.variance(), 0) < 5.5
    chance = np.broadcast_to(model.probability(1), choice.shape)
    assert abs(np.sum(choice - chance)) <= 4.5 * np.sqrt(np.sum(chance * (1 - chance))) + 1


def integral(function, low, high, pieces=400):
    """Composite 10-point Gauss-Legendre over log-spaced pieces, for a vectorised function."""
    edges = np.geomspace(low, high, pieces + 1)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (nodes + 1)
    return np.sum(np.asarray(function(points)) * weights * half, axis=(-2, -1))

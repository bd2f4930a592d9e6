"""A staged density in NumPy, by Anderson's (1960) images for two straight lines.

It shares no transform and no series with the kernels: long stages are cut into short pieces.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.special import logsumexp, roots_legendre

IMAGES = np.arange(-3, 4)[:, None, None]
rule = cache(roots_legendre)


def _pieces(v, onsets, a, rate, time):
    edges = [*(x for x in onsets if x < time), time]
    for drift, (start, end) in zip(v, pairwise(edges), strict=False):
        count = int(np.ceil((end - start) / (0.2 * (a * (1 - rate * end)) ** 2)))
        yield from ((drift, *ends) for ends in pairwise(np.linspace(start, end, count + 1)))


def _log_density(v, onsets, a, w, rate, time, at_the_end):
    pieces = list(_pieces(v, onsets, a, rate, time))
    x, log_mass = np.array([[a * w]]), np.zeros((1, 1))
    for i, (drift, start, end) in enumerate(pieces):
        t, before, after = end - start, a * (1 - rate * start), a * (1 - rate * end)
        mean, is_last = x + (drift - a * rate / 2) * t, i + 1 == len(pieces)
        if is_last and at_the_end == "exit":
            far = IMAGES * before + x
            flux = ((far + IMAGES * before) / t * np.exp(-2 * IMAGES * after * far / t)).sum(0)
            return logsumexp(log_mass - mean**2 / (2 * t), b=flux) - np.log(2 * np.pi * t) / 2
        top, shortest = after, t if is_last else min(t, pieces[i + 1][2] - end)
        if i + 2 == len(pieces) and at_the_end == "exit" and shortest < t:
            top = min(after, 12 * np.sqrt(shortest) + shortest * (a / t + 2 * np.abs(v).max()))
        count = 2.2 * top * np.sqrt(2 / shortest + 8 * np.abs(v).max() / a) + 24
        nodes, weights = rule(int(count) // 8 * 8)
        y = top * (nodes[None] + 1) / 2
        straight = IMAGES * (IMAGES * before * after + before * y - after * x)
        mirrored = (IMAGES * before + x) * (IMAGES * after + y)
        gap = 2 * (mirrored - straight) / t
        terms = (
            -np.sign(gap) * np.exp(-2 * np.minimum(straight, mirrored) / t) * np.expm1(-abs(gap))
        )
        found = logsumexp(log_mass - (y - mean) ** 2 / (2 * t), 0, np.maximum(terms.sum(0), 1e-300))
        x, log_mass = y.T, (found + np.log(top * weights / 2 / np.sqrt(2 * np.pi * t)))[:, None]
    return logsumexp(log_mass)


def logpdf(v, onsets, a, w, rate, time, choice):
    v, w = (-np.asarray(v), 1 - w) if choice else (np.asarray(v), w)
    return _log_density(v, onsets, a, w, rate, time, "exit")


def logsf(v, onsets, a, w, rate, time):
    return _log_density(np.asarray(v), onsets, a, w, rate, time, "inside")

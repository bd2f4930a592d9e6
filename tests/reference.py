"""The diffusion model, slowly, from the textbook series. It shares nothing with jaxfpt."""

import mpmath as mp
import numpy as np

mp.mp.dps = 50


def _lower(choice, v, w):
    return (-mp.mpf(v), 1 - mp.mpf(w)) if choice == 1 else (mp.mpf(v), mp.mpf(w))


def logpdf(time, choice, v, a, w=0.5, t0=0, sv=0, sigma=1):
    v, w = _lower(choice, v, w)
    v, a, sv, t = v / sigma, mp.mpf(a) / sigma, mp.mpf(sv) / sigma, mp.mpf(time) - t0
    u = t / a**2
    if u < 0.6:
        images = (w + 2 * k for k in range(-9, 10))
        h = mp.fsum(r * mp.exp(-r * r / (2 * u)) for r in images) / mp.sqrt(2 * mp.pi * u**3)
    else:
        h = mp.pi * mp.fsum(
            k * mp.sinpi(k * w) * mp.exp(-((k * mp.pi) ** 2) * u / 2) for k in range(1, 12)
        )
    spread = 1 + sv**2 * t
    exponent = ((sv * a * w) ** 2 - 2 * a * v * w - v * v * t) / (2 * spread)
    return mp.log(h / a**2 / mp.sqrt(spread)) + exponent


def probability(choice, v, a, w=0.5):
    v, w = _lower(choice, v, w)
    return 1 - w if v == 0 else mp.exp(-v * a * w) * mp.sinh(v * a * (1 - w)) / mp.sinh(v * a)


def survival(time, choice, v, a, w=0.5):
    """P(this choice, after this time) by the long-time series alone, with enough digits."""
    u = mp.mpf(time) / mp.mpf(a) ** 2
    digits = 60 + int(abs(v * a))
    with mp.workdps(digits):
        v, w = _lower(choice, v, w)
        nu = v * a
        terms = (
            k * mp.sinpi(k * w) * mp.exp(-((k * mp.pi) ** 2) * u / 2) / (nu**2 + (k * mp.pi) ** 2)
            for k in range(1, int(mp.sqrt(digits / u / 2)) + 5)
        )
        return 2 * mp.pi * mp.exp(-nu * w - nu * nu * u / 2) * mp.fsum(terms)


def cdf(time, choice, v, a, w=0.5):
    return probability(choice, v, a, w) - survival(time, choice, v, a, w)


def _plain_pdf(t, v, a, w, sv):
    """The lower boundary's density in NumPy, from eleven images or twelve sines."""
    u, k = t / a**2, np.arange(-5, 6).reshape(-1, 1, 1)
    images = ((w + 2 * k) * np.exp(-2 * k * (k + w) / u)).sum(0) / np.sqrt(2 * np.pi * u**3)
    k = np.arange(1, 13).reshape(-1, 1, 1)
    waves = np.pi * (k * np.sin(k * np.pi * w) * np.exp(-((k * np.pi) ** 2) * u / 2)).sum(0)
    spread = 1 + sv**2 * t
    exponent = ((sv * a * w) ** 2 - 2 * a * v * w - v * v * t) / (2 * spread)
    short = u < 0.5
    exponent = exponent - np.where(short, w * w / (2 * u), 0)
    return np.where(short, images, waves) * np.exp(exponent) / a**2 / np.sqrt(spread)


def _composite(edges):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def seven_parameter(time, choice, v, a, w, t0, sv, sw, st0):
    """The density and the distribution function, by brute force over start and decision time."""
    v, w = (-v, 1 - w) if choice == 1 else (v, w)
    starts, start_weights = _composite(np.linspace(0, 1, 13) ** 2)
    starts = w + sw * (starts - 0.5)
    last = time - t0

    def at(t):
        return _plain_pdf(t[:, None], v, a, starts, sv) @ start_weights

    def over(low, high, weight):
        if high <= 0 or low == high:
            return 0.0
        t, weights = _composite(
            np.geomspace(low if low > 0 else min(high / 4, (a * (w - sw / 2)) ** 2 / 400), high, 41)
        )
        return at(t) @ (weights * weight(t))

    pdf = over(last - st0, last, lambda _: 1 / st0) if st0 else at(np.array([last]))[0]
    return pdf, over(0, last - st0, lambda _: 1) + over(
        last - st0, last, lambda t: (last - t) / st0
    )


def seven_parameter_cases(count, seed):
    """Random cases, many with sw at 90% of its limit, st0 at 0.5, or the time within st0 of t0."""
    rng = np.random.default_rng(seed)
    v, a, w, t0, sv, sw, st0 = rng.uniform(
        [-8, 0.5, 0.15, 0, -1, 0, 0], [8, 3, 0.85, 0.4, 3, 1.2, 0.8], (count, 7)
    ).T
    sw, st0 = 2 * np.minimum(w, 1 - w) * np.minimum(sw, 0.9), np.minimum(st0**2, 0.5)
    early, late = st0 * rng.uniform(0, 1.3, count), 10 ** rng.uniform(-2, 0.5, count)
    time = t0 + np.where(rng.random(count) < 0.6, early, late)
    v, sv = v * rng.random(count), np.maximum(sv, 0)
    parameters = {"v": v, "a": a, "w": w, "t0": t0, "sv": sv, "sw": sw, "st0": st0}
    return time, rng.integers(2, size=count), parameters

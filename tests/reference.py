"""The diffusion model in mpmath, from the textbook series. It shares nothing with jaxfpt."""

import mpmath as mp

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

"""The circular diffusion model in mpmath, sharing no code or constant with jaxfpt."""

import functools

import mpmath as mp


@functools.cache
def _term(k, digits):
    with mp.workdps(digits):
        zero = mp.besseljzero(0, k)
        return zero**2 / 2, zero / mp.besselj(1, zero)


def driftless_by_series(u, digits=40):
    """Smith's series on the unit disc. It cancels about 0.22 / u of its digits."""
    with mp.workdps(digits):
        total, k = mp.mpf(0), 1
        while k == 1 or (_term(k, digits)[0] - _term(1, digits)[0]) * u < 2.31 * digits:
            rate, weight = _term(k, digits)
            total, k = total + weight * mp.exp(-rate * u), k + 1
        return total


@functools.cache
def driftless(u):
    """The same; but for early times by inverting the Laplace transform 1 / I0(sqrt(2s))."""
    if u > 0.02:
        return driftless_by_series(u)
    with mp.workdps(30):

        def along(y):  # the path of steepest descent
            z = 1 / mp.mpf(u) + 1j * y / mp.sqrt(u)
            return mp.re(z * mp.exp(z * z * u / 2) / mp.besseli(0, z))

        return (along(0) + 2 * sum(along(mp.mpf(k) / 2) for k in range(1, 21))) / (
            4 * mp.pi * mp.sqrt(u)
        )


def log_density(t, theta, v, angle, a, sigma=1.0, sv=0.0, driftless=driftless):
    """At a decision time. Girsanov's factor is averaged over each component of the drift."""
    with mp.workdps(30):
        value = mp.log(driftless(t * sigma**2 / a**2) * sigma**2 / (2 * mp.pi * a**2))
        t, a, noise, spread = mp.mpf(t), mp.mpf(a), mp.mpf(sigma) ** 2, mp.mpf(sv) ** 2
        for part in (mp.cos, mp.sin):
            x, mean = a * part(theta), v * part(angle)
            value += (x * x * spread / noise + 2 * x * mean - mean**2 * t) / (
                2 * (noise + spread * t)
            ) - mp.log(1 + spread * t / noise) / 2
        return float(value)

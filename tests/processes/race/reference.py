"""The accumulators' closed forms as they are published, in enough digits to survive cancelling."""

import mpmath as mp


def _phi(z):
    return mp.npdf(z)


def _below(z):
    return mp.erfc(-z / mp.sqrt(2)) / 2


def _between(low, high):
    """The normal probability between two numbers, from the tail that they are in."""
    return _below(-low) - _below(-high) if low > 0 else _below(high) - _below(low)


def _over_the_range(point, antiderivative, a, sa):
    return point(a) if sa == 0 else (antiderivative(a + sa) - antiderivative(a)) / sa


def wald(t, v, a, sa):
    """The log density and the log survival, with unit noise."""
    with mp.workdps(150):
        t, a, sa = map(mp.mpf, (t, a, sa))
        v, root = mp.mpf(v) or mp.mpf("1e-45"), mp.sqrt(t)

        def z(k):
            return (k - v * t) / root

        def image(k):
            return mp.exp(2 * v * k) * _below(-(k + v * t) / root)

        density = a / t / root * _phi(z(a))
        if sa:
            density = (v * _between(z(a), z(a + sa)) + (_phi(z(a)) - _phi(z(a + sa))) / root) / sa
        survival = _over_the_range(
            lambda k: _below(z(k)) - image(k),
            lambda k: (k - v * t - 0.5 / v) * _below(z(k)) + root * _phi(z(k)) - image(k) / (2 * v),
            a,
            sa,
        )
        return float(mp.log(density)), float(mp.log(survival))


def ballistic(t, v, a, sa, positive=True):
    """Likewise, with a rate of unit spread."""
    with mp.workdps(150):
        t, v, a, sa = map(mp.mpf, (t, v, a, sa))

        def z(k):
            return k / t - v

        density = a / t**2 * _phi(z(a))
        if sa:
            density = (v * _between(z(a), z(a + sa)) + _phi(z(a)) - _phi(z(a + sa))) / sa
        survival = _over_the_range(
            lambda k: _below(z(k)), lambda k: t * (z(k) * _below(z(k)) + _phi(z(k))), a, sa
        )
        if positive:
            density, survival = density / _below(v), 1 - (1 - survival) / _below(v)
        return float(mp.log(density)), float(mp.log(survival))

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import jaxfpt as fpt
from jaxfpt import models
from tests.checks import KOLMOGOROV_LIMIT, kolmogorov

KEY = jax.random.key(0)


def by_bessel_functions(v, a, rho, t):
    """The log density of the first accumulator, from the wedge's eigenfunctions."""
    kappa, alpha, n = np.sqrt(1 - rho**2), np.arccos(-rho), np.arange(1, 120)
    x, m = (a[1] - rho * a[0]) / kappa, (rho * v[0] - v[1]) / kappa
    r, theta, nu = np.hypot(x, a[0]), np.arctan2(a[0], x), np.pi / alpha

    def at(y):
        waves = np.sum(n * np.sin(n * nu * theta) * special.ive(n * nu, r * y / t))
        return waves / y * np.exp(m * (y - x) - (r - y) ** 2 / (2 * t) - max(m, 0) ** 2 * t / 2)

    end = r + max(m, 0) * t + 12 * np.sqrt(t)
    total = integrate.quad(at, 0, end, epsabs=0, epsrel=1e-9, points=[end / 30, end / 5])[0]
    return np.log(total * nu / alpha / t) + v[0] * a[0] - (v[0] ** 2 + min(m, 0) ** 2) * t / 2


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("count", [25, pytest.param(400, marks=pytest.mark.slow)])
def test_the_density_agrees_with_the_bessel_series_far_into_the_right_tail(count):
    rng = np.random.default_rng(0)
    v, a = rng.uniform([0, -1], 3.5, (count, 2)), rng.uniform(0.6, 1.6, (count, 2))
    rho = np.r_[-0.95, 0.95, -0.99, 0.99, -0.98, rng.uniform(-0.95, 0.95, count - 5)]
    t = np.exp(rng.uniform(np.log(0.25), np.log(8), count))
    expected = list(map(by_bessel_functions, v, a, rho, t))
    assert_allclose(fpt.CorrelatedRace(v, a, rho).logpdf(t, 0), expected, 0, 1e-6)
    assert_allclose(fpt.CorrelatedRace(v[:, ::-1], a[:, ::-1], rho).logpdf(t, 1), expected, 0, 1e-6)


@mp.workdps(120)
def by_images(v, a, images, t):
    """The same at `rho = -cos(pi / images)`, where those are the whole answer."""
    (v0, v1, a0, a1, t), alpha = map(mp.mpf, [*v, *a, t]), mp.pi / int(images)
    x, m = (a1 + mp.cos(alpha) * a0) / mp.sin(alpha), -(mp.cos(alpha) * v0 + v1) / mp.sin(alpha)
    r, total = mp.hypot(x, a0), 0
    for angle in (mp.atan2(a0, x) + 2 * j * alpha for j in range(images)):
        b = (r * mp.cos(angle) + m * t) / mp.sqrt(t)
        total += mp.sin(angle) * mp.exp(b * b / 2) * mp.ncdf(b)
    exponent = v0 * a0 - m * x - (m * m + v0 * v0) * t / 2 - r * r / (2 * t)
    return float(mp.log(r * total / mp.sqrt(2 * mp.pi * t**3)) + exponent)


@pytest.mark.parametrize(
    ("x64", "tolerance"), [(True, 1e-6), pytest.param(False, 0.01, marks=pytest.mark.slow)]
)
def test_the_density_is_right_where_the_noise_is_almost_perfectly_opposed(x64, tolerance):
    rng, count = np.random.default_rng(0), 60
    v, a = rng.uniform([0, -2], 4, (count, 2)), rng.uniform(0.6, 2, (count, 2))
    images, t = rng.choice([10, 13, 17, 22], count), rng.uniform(0.1, 1.5, count)
    with jax.enable_x64(x64):
        ours = fpt.CorrelatedRace(v, a, -np.cos(np.pi / images)).logpdf(t, 0)
    assert_allclose(ours, list(map(by_images, v, a, images, t)), 0, tolerance)


def test_with_no_correlation_it_is_the_racing_diffusion():
    given, times = ([2.0, -0.5], [1.0, 1.4]), np.array([0.21, 0.3, 1, 5, 40])[:, None]
    ours = fpt.CorrelatedRace(*given, 0.0, 0.2, [1.0, 1.5]).logpdf(times, [0, 1])
    assert_allclose(
        ours, models.racing_diffusion(*given, 0.2, [1, 1.5]).logpdf(times, [0, 1]), 0, 1e-7
    )


@pytest.mark.slow
def test_gradients_are_right_where_an_image_enters_and_where_the_diffraction_vanishes():
    slopes = jax.jit(jax.grad(lambda p, t: fpt.CorrelatedRace(p[:2], p[2:4], p[4]).logpdf(t, 0)))
    for rho in (0.5, 0.5001, 0.0, -0.5, -0.95, 0.95, -np.cos(2 * np.pi / 5)):
        for t in (0.5, 3.0):
            point, steps = np.array([1.5, 0.5, 1, 1, rho]), 1e-5 * np.eye(5)
            ahead, behind = (
                np.array([by_bessel_functions(p[:2], p[2:4], p[4], t) for p in point + x])
                for x in (steps, -steps)
            )
            assert_allclose(slopes(point, t), (ahead - behind) / 2e-5, 1e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.95, 0.8])
def test_draws_follow_the_density(rho):
    race = fpt.CorrelatedRace([1.5, 0.9], [1.0, 0.8], rho)
    time, choice = map(np.asarray, race.sample(KEY, 100_000))
    grid = np.geomspace(0.005, 30, 4000)
    ended = integrate.cumulative_trapezoid(race.pdf(grid, np.arange(2)[:, None]), grid, initial=0)
    first, second = (np.interp(time, grid, x) for x in ended)
    assert kolmogorov(np.where(choice == 0, first, ended[0, -1] + second)) < KOLMOGOROV_LIMIT


def test_a_race_that_is_degenerate_or_may_not_end_is_refused():
    with pytest.raises(ValueError, match=r"rho must be .*-0.99"):
        fpt.CorrelatedRace([1.0, 1.0], 1.0, -1.0)
    with pytest.raises(ValueError, match="the race may never end"):
        models.feedforward_inhibition([-1.0, -1.2], 1.0, 0.3)
    with pytest.raises(ValueError, match="two choices"):
        fpt.CorrelatedRace([1.0, 1.0, 2.0], 1.0, 0.3)


@pytest.mark.slow
def test_inhibition_is_recovered_from_stepped_inputs():
    rng, count, step = np.random.default_rng(0), 3000, 1e-4
    stimulus, going = np.arange(count) % 2, np.arange(count)
    x, rt, choice, t = np.zeros((count, 2)), np.zeros(count), np.zeros(count, int), 0.25
    while going.size:
        inputs = (1.5 + 1.5 * np.eye(2)[stimulus[going]]) * step
        inputs += rng.normal(0, step**0.5, inputs.shape)
        x, t = x + inputs - 0.5 * inputs[:, ::-1], t + step
        rt[going], choice[going], goes_on = t, x.argmax(1), x.max(1) < 1
        x, going = x[goes_on], going[goes_on]
    trials = pd.DataFrame({"rt": rt, "choice": choice, "stimulus": stimulus})
    model = models.feedforward_inhibition
    table = fpt.fit(trials, {"v": "0 + match"}, model, lapse=0, stimulus="stimulus", starts=1).table
    assert ((table["estimate"] - [1.5, 3, 1, 0.5, 0.25]).abs() < 3.5 * table["se"]).all()
    assert table["se"][3] < 0.35


@pytest.mark.slow
def test_float32_gives_the_same_moments_and_slope():
    def moments():
        race = fpt.CorrelatedRace(
            [[1.5, 0.36], [2.0, -0.5]], [[1.0, 0.93], [1.0, 0.6]], [-0.7, 0.8]
        )
        slope = jax.grad(lambda x: fpt.CorrelatedRace([1.5, 0.5], 1.0, x).logpdf(0.6, 1))(0.95)
        return np.r_[race.mean(), race.variance(), slope]

    with jax.enable_x64(False):
        single = moments()
    assert_allclose(single, moments(), 1e-3)


@pytest.mark.slow
def test_the_chance_of_a_miss_has_a_gradient_at_high_drifts():
    def missed(a):
        return fpt.CorrelatedRace([[5.5, 3.1], [0.7, 6.7], [7.0, 0.5]], a, -0.5).logsf(0.4).sum()

    assert_allclose(jax.grad(missed)(1.8), (missed(1.8001) - missed(1.7999)) / 2e-4, 1e-5)

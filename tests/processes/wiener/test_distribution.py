import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests import reference
from tests.checks import integral

STARTS = (1e-9, 0.001, 0.3, 0.5, 0.8, 0.999, 1 - 1e-9)
GRID = np.transpose(
    list(
        itertools.product(
            (2e-3, 0.03, 0.0999, 0.1001, 0.5, 5), (0, 1), (0, -1e-7, 1, -8, 60), STARTS
        )
    )
)
VARYING = [
    (1.0, 1.5, 0.45, 1.0),
    (0.0, 0.5, 0.5, 0.01),
    (-30.0, 10.0, 0.7, 5.0),
    (8.0, 2.0, 0.001, 5.0),
    (20.0, 3.0, 0.999, 0.1),
]


@pytest.fixture(scope="module")
def survivals():
    return [reference.survival(t, c, v, 1, w) for t, c, v, w in GRID.T]


def test_cdf_matches_mpmath(survivals):
    time, choice, v, w = GRID
    whole = [reference.probability(c, v, 1, w) for _, c, v, w in GRID.T]
    model = fpt.DDM(v, 1.0, w)
    assert_allclose(model.probability(choice), np.array(whole, float), rtol=1e-13)
    expected = np.array([p - s for p, s in zip(whole, survivals, strict=True)], float)
    assert_allclose(model.cdf(time, choice), expected, rtol=0, atol=2e-14)


def test_logsf_matches_mpmath_far_into_the_tail(survivals):
    time, choice, v, w = GRID
    total = np.array(survivals)[choice == 0] + np.array(survivals)[choice == 1]
    ours = fpt.DDM(v, 1.0, w).logsf(time)[choice == 0]
    assert_allclose(ours, [float(mp.log(s)) for s in total], rtol=1e-9, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(("v", "a", "w", "sv"), VARYING)
def test_varying_drift_agrees_with_integrals_of_the_density(v, a, w, sv):
    model = fpt.DDM(v, a, w, sv=sv)
    first, last = 1e-10 * a * a, 40 * a * a
    times = a * a * np.array([1e-3, 0.05, 0.5, 9])
    late = 0
    for choice in (0, 1):

        def moment(k, low=first, high=last, choice=choice):
            return integral(lambda s: s**k * model.pdf(s, choice), low, high, pieces=1500)

        whole = moment(0)
        assert_allclose(model.probability(choice), whole, rtol=1e-10)
        expected = [moment(0, high=t) for t in times]
        assert_allclose(model.cdf(times, choice), expected, rtol=1e-9, atol=1e-300)
        mean = moment(1) / whole
        assert_allclose(model.mean(choice), mean, rtol=1e-9)
        assert_allclose(model.variance(choice), moment(2) / whole - mean**2, rtol=1e-8)
        late = late + np.array([moment(0, low=t) for t in times])
    assert_allclose(np.exp(model.logsf(times)), late, rtol=1e-8, atol=1e-300)


@pytest.mark.slow
@pytest.mark.parametrize("sv", [0.0, 1.5])
def test_cdf_is_monotone_from_zero_to_the_choice_probability(sv):
    v, w, choice = np.transpose(list(itertools.product((0, 2, -25), (0.01, 0.5), (0, 1))))[
        ..., None
    ]
    time = np.concatenate([[-np.inf, 0.2], 0.2 + np.geomspace(1e-5, 100, 2000), [np.inf]])
    model = fpt.DDM(v, 1.3, w, 0.2, sv)
    values = model.cdf(time, choice)
    assert (np.diff(values) >= 0).all()
    assert (values[:, :2] == 0).all()
    assert_allclose(values[:, -1:] + model.probability(1 - choice), 1, rtol=1e-13)
    assert model.logsf(time)[0, [0, 1, -1]].tolist() == [0, 0, -np.inf]


@pytest.mark.slow
@pytest.mark.parametrize("sv", [0.0, 1.5])
def test_quantile_inverts_cdf(sv):
    grid = itertools.product((1e-200, 1e-9, 0.1, 0.5, 0.9, 1 - 1e-9), (0, 1), (0, 3, -100), STARTS)
    p, choice, v, w = np.transpose(list(grid))
    model = fpt.DDM(v, 1.0, w, sv=sv)
    share = model.cdf(model.quantile(p, choice), choice) / model.probability(choice)
    representable = p * model.probability(choice) > 1e-300
    assert_allclose(share[representable], p[representable], rtol=1e-9)


def test_quantile_runs_from_t0_to_infinity():
    assert fpt.DDM(1.0, 1.0, t0=0.3).quantile([0, 1], 1).tolist() == [0.3, np.inf]


def test_mean_time_is_tanh_of_drift_over_drift():
    v = np.array([1e-8, 0.01, 0.499, 0.501, 3, -500])
    assert_allclose(fpt.DDM(v, 2.0).mean(), np.tanh(v) / v, rtol=1e-14)
    assert_allclose([fpt.DDM(0, 2).mean(), fpt.DDM(0, 2).variance()], [1, 2 / 3], rtol=1e-14)


def test_moments_given_the_choice_match_the_laplace_transform():
    v, w = np.transpose(list(itertools.product((1e-6, 0.99, 1.01, -7, 300), STARTS)))

    def cumulant(order, v, w):
        def log_transform(rate):
            s = mp.sqrt(mp.mpf(v) ** 2 - 2 * rate)
            return mp.log(mp.sinh(s * (1 - mp.mpf(w))) / mp.sinh(s))

        return float(mp.diff(log_transform, 0, order))

    model = fpt.DDM(v, 1.0, w)
    for order, ours in ((1, model.mean(0)), (2, model.variance(0))):
        assert_allclose(ours, [cumulant(order, *x) for x in zip(v, w, strict=True)], rtol=1e-9)


@pytest.mark.slow
def test_noise_rescales_drift_boundary_and_variability():
    ratcliff, unit = fpt.DDM(0.2, 0.12, 0.4, 0.3, 0.1, sigma=0.1), fpt.DDM(2, 1.2, 0.4, 0.3, 1)
    assert_allclose(ratcliff.logpdf(0.6, 0), unit.logpdf(0.6, 0), rtol=1e-13)
    assert_allclose(ratcliff.cdf(0.6, 0), unit.cdf(0.6, 0), rtol=1e-13)


METHODS = {
    "cdf": lambda model, x: model.cdf(x, 1),
    "logsf": lambda model, x: model.logsf(x),
    "quantile": lambda model, x: model.quantile(x / 10, 0),
    "moments": lambda model, _: model.probability(0) + model.mean() + model.variance(1),
}


@pytest.mark.slow
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_derivatives_match_finite_differences(name, varies):
    def value(x):
        # Differences step to either side of sv = 0, and the law is even in sv.
        sv = jnp.where(x[5] < 0, -x[5], x[5]) if varies else 0
        return METHODS[name](fpt.DDM(*x[1:5], sv=sv, sigma=x[6]), x[0])

    value, step = jax.jit(value), 1e-5 * np.eye(7)
    along = jax.jit(lambda x, direction: jax.jvp(jax.grad(value), (x,), (direction,)))
    for x in (
        np.array([0.4, 0, 1.5, 0.5, 0.3, 0, 1]),
        np.array([1.4, 0, 1.5, 0.5, 0.3, 0, 1]),
        np.array([0.5, 6, 1.6, 0.3, 0.3, 0.8, 1.1]),
        np.array([8.0, -1, 1.6, 0.3, 0.3, 0.8, 1.1]),
    ):
        slopes = [(value(x + h) - value(x - h)) / 2e-5 for h in step]
        assert_allclose(along(x, step[0])[0], slopes, rtol=1e-6, atol=1e-8)
        for h in step:
            bend = (along(x + h, h)[0] - along(x - h, h)[0]) / 2e-5
            assert_allclose(along(x, h / 1e-5)[1], bend, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sv", [0.0, 1.0])
def test_float32_distribution_is_sound(sv):
    grid = itertools.product((0.01, 0.5, 0.999), (0, 1), (0, 2, -20), (1e-6, 0.3, 0.999))
    p, choice, v, w = np.transpose(list(grid)).astype(np.float32)

    def values(cast):
        model = fpt.DDM(cast(v), 1.5, cast(w), sv=sv)
        return model.cdf(cast(p), choice), model.logsf(cast(p)), model.quantile(cast(p), choice)

    for single, double in zip(values(np.float32), values(np.float64), strict=True):
        assert single.dtype == np.float32
        assert_allclose(single, double, rtol=2e-3, atol=1e-6)

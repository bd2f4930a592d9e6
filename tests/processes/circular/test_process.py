import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxfpt as fpt
from jaxfpt.processes.circular import sampling
from tests.processes.circular import reference

KEY = jax.random.key(0)


def test_the_two_references_agree():
    assert abs(reference.driftless(0.015) / reference.driftless_by_series(0.015) - 1) < 1e-15


@pytest.mark.parametrize(
    ("v", "a", "sigma", "sv"), [(0.0, 1.0, 1.0, 0.0), (3.0, 1.5, 1.0, 0.0), (2.0, 0.7, 0.5, 1.5)]
)
def test_the_log_density_is_that_of_mpmath(v, a, sigma, sv):
    t = np.array([1e-4, 0.001, 0.004, 0.015, 0.03, 0.07, 0.124, 0.126, 0.3, 1, 6, 50]) * a**2
    theta = np.linspace(-7, 7, len(t))
    expected = [reference.log_density(*x, v, 0.4, a, sigma, sv) for x in zip(t, theta, strict=True)]
    found = fpt.Circular(v, 0.4, a, 0.0, sigma, sv).logpdf(t, theta)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_the_edges_of_the_support_and_bad_arguments():
    model = fpt.Circular(2.0, 0.0, 1.0, 0.3)
    np.testing.assert_array_equal(model.logpdf(np.array([0.1, 0.3, np.inf]), 0.5), -np.inf)
    with pytest.raises(ValueError, match=r"an angle in radians, must be in \(-inf, inf\)"):
        model.logpdf(1.0, np.nan)
    with pytest.raises(ValueError, match=r"v must be in \[0, inf\)"):
        fpt.Circular(-1.0, 0.0, 1.0)
    with pytest.raises(ValueError, match="DDM is not an angle"):
        fpt.DDM(1.0, 1.0).circular_moments()


@pytest.mark.parametrize(("v", "sv"), [(0, 0), (3, 0), (60, 0), (0, 5), (4, 2), (100, 11)])
def test_both_tails_keep_their_relative_accuracy(v, sv):
    model = fpt.Circular(float(v), 0.0, 1.0, sv=float(sv))
    logs = np.linspace(np.log(1e-4), np.log(40), 2**17 + 1)
    density = np.asarray(model.logpdf(np.exp(logs))) + logs
    places = np.arange(2**14, 2**17 - 2**13, 2**13)

    def log_area(part):
        area = integrate.simpson(np.exp(part - part.max()), dx=logs[1] - logs[0])
        return part.max() + np.log(area)

    before = np.array([log_area(density[: i + 1]) for i in places])
    after = np.array([log_area(density[i:]) for i in places])
    times, is_smooth = np.exp(logs[places]), after > -300
    np.testing.assert_allclose(model.cdf(times), np.exp(before), rtol=1e-7, atol=1e-100)
    np.testing.assert_allclose(model.logsf(times)[is_smooth], after[is_smooth], atol=1e-7)


def test_the_envelope_of_the_time_is_above_its_density_at_every_drift():
    drift, p = np.r_[0, np.logspace(-2, 8, 150)][:, None], special.expit(np.linspace(-36, 36, 1441))
    chance = np.exp(jax.jit(sampling.propose_time)(p, drift, np.log(special.i0e(drift)))[1])
    assert chance.max() < 0.99
    # The proposal times the chance of acceptance is the true density, over the envelope's height.
    accepted = np.trapezoid(chance * p * (1 - p), special.logit(p))
    np.testing.assert_allclose(accepted, 1 / 1.4, rtol=1e-6)


@pytest.mark.parametrize("v", [0.0, 0.4, 3.0, 2000.0])
def test_draws_have_von_mises_angles_and_independent_times(v):
    model, count = fpt.Circular(v, 3.0, 1.5, 0.2, 0.8), 50_000
    time, angle = map(np.asarray, model.sample(KEY, count))
    deviation, concentration = np.angle(np.exp(1j * (angle - 3))), 1.5 * v / 0.64
    assert np.abs(angle).max() <= np.pi
    assert stats.kstest(deviation, stats.vonmises(concentration + 1e-12).cdf).pvalue > 1e-3
    assert stats.kstest(time, model.cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(time, np.abs(deviation))[0]) < 4 / np.sqrt(count)
    # Wald's identity: the mean distance along the drift is the drift times the mean time.
    length = special.i1e(concentration) / special.i0e(concentration)
    mean = 1.5 * length / v if v else 1.5**2 / (2 * 0.64)
    assert abs(time.mean() - 0.2 - mean) < 4 * time.std() / np.sqrt(count)


@pytest.mark.slow
def test_draws_with_a_variable_drift_are_those_of_paths_in_the_plane():
    rng, count, step = np.random.default_rng(0), 4000, 1e-3
    drift = 2 * np.exp(0.5j) + 2 * (rng.normal(size=(count, 2)) @ [1, 1j])
    place, ends = np.zeros(count, complex), np.zeros(count)
    while (going := np.flatnonzero(np.abs(place) < 1 - 0.5826 * step**0.5)).size:
        place[going] += drift[going] * step + rng.normal(0, step**0.5, (len(going), 2)) @ [1, 1j]
        ends[going] += step
    model = fpt.Circular(2.0, 0.5, 1.0, sv=2.0)
    time, angle = map(np.asarray, model.sample(KEY, 50_000))
    for ours, theirs in [
        (time, ends),
        (angle, np.angle(place)),
        (time * np.cos(angle - 0.5), ends * np.cos(np.angle(place) - 0.5)),
    ]:
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


@pytest.mark.slow
def test_gradients_through_draws_are_unbiased():
    def by_draws(x):
        model = fpt.Circular(x[0], x[1], x[2], sv=x[3])
        return model.expect(lambda time, angle: jnp.stack([time, jnp.cos(angle)]), KEY, 20_000)

    def exactly(x):
        model = fpt.Circular(x[0], x[1], x[2], sv=x[3])
        mean, length = model.circular_moments()
        return np.array([model.mean(), length * np.cos(mean)])

    slopes = jax.jit(jax.jacfwd(by_draws))
    for x in np.array([[2.0, 0.6, 1.2, 0.8], [9.0, 0.6, 1.2, 1e-3]]):
        expected = [(exactly(x + step) - exactly(x - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
        np.testing.assert_allclose(slopes(x).T, expected, rtol=0.03, atol=0.008)
    assert np.isfinite(slopes(np.array([0.0, 0.0, 1.0, 0.0]))).all()


@pytest.mark.slow
def test_gradients_of_the_tails_are_right_at_no_drift_and_finite_at_the_ends():
    def survival(x, time):
        return fpt.Circular(x[0], 0.0, x[1], x[2], sv=x[3]).logsf(time)

    slopes = jax.jit(jax.grad(survival))
    # The times depend on the square of the drift, and so have no slope in it at 0.
    assert abs(slopes(np.array([0.0, 1.0, 0.2, 0.0]), 0.7)[0]) < 1e-9
    x = np.array([2.0, 1.2, 0.2, 0.7])
    for time in (0.1, 0.2 + 1e-12, 0.35, 1.5, 1e6):
        steps = 1e-6 * np.eye(4)
        expected = [(survival(x + step, time) - survival(x - step, time)) / 2e-6 for step in steps]
        np.testing.assert_allclose(slopes(x, time), expected, rtol=1e-3, atol=1e-7)


@pytest.mark.slow
def test_float32_is_sound():
    times, angles = np.array([0.205, 0.25, 0.4, 0.9, 6.0]), np.array([0.0, 3.0, -1.0, 0.4, 2.0])
    model = fpt.Circular(3.0, 0.3, 1.2, 0.2, sv=0.5)
    expected = model.logpdf(times, angles), model.logsf(times), model.cdf(np.r_[times, np.inf])
    with jax.enable_x64(False):
        found = model.logpdf(times, angles), model.logsf(times), model.cdf(np.r_[times, np.inf])
        time, angle = model.sample(KEY, 20_000)
    assert {x.dtype for x in (*found, time, angle)} == {np.dtype("float32")}
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)
    assert stats.kstest(np.asarray(time, float), model.cdf).pvalue > 1e-3

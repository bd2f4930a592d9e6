import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxfpt as fpt
from tests import diffusions
from tests.checks import integral
from tests.diffusions import family

TIMES = np.geomspace(2e-3, 8, 200)[:, None]
BOTH = np.array([0, 1])


def collapsing(v, half, speed, **fields):
    return fpt.Diffusion(
        v, upper=lambda t: half - speed * t, lower=lambda t: speed * t - half, **fields
    )


def assert_density(found, expected, accuracy=1e-4):
    assert np.abs(found - expected).max() < 10 * accuracy * np.max(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("v", "a", "w", "sigma"), [(1, 2, 0.5, 1), (-6, 1.5, 0.9, 0.7), (0.2, 0.1, 0.02, 0.1)]
)
def test_constant_drift_is_the_ddm(v, a, w, sigma):
    ddm = fpt.DDM(v, a, w, 0.2, sigma=sigma)
    model = family(v, noise=float(sigma), upper=float(a), lower=0.0, x0=a * w, t0=0.2)
    time, p = TIMES + 0.2, np.array([[0], [1e-9], [0.3], [0.99], [1 - 1e-9], [1]])
    np.testing.assert_allclose(
        model.logpdf(time, BOTH), ddm.logpdf(time, BOTH), rtol=1e-7, atol=1e-7
    )
    np.testing.assert_allclose(model.cdf(time, BOTH), ddm.cdf(time, BOTH), atol=1e-7)
    np.testing.assert_allclose(model.logsf(time), ddm.logsf(time), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(model.quantile(p, BOTH), ddm.quantile(p, BOTH), rtol=1e-6)
    np.testing.assert_allclose(model.mean(BOTH), ddm.mean(BOTH), rtol=1e-6)
    np.testing.assert_allclose(model.variance(BOTH), ddm.variance(BOTH), rtol=1e-6)


@pytest.mark.parametrize("accuracy", [1e-4, 1e-7])
@pytest.mark.parametrize(
    ("v", "half", "speed"), [(0.5, 1.0, 0.6), (-3.0, 2.0, 4.0), (1.0, 0.5, 0.05)]
)
@pytest.mark.slow
def test_converging_lines_match_their_closed_form(v, half, speed, accuracy):
    model, times = collapsing(v, half, speed, accuracy=accuracy), TIMES / 8.2 * half / speed
    ends = times[20::20]
    for choice in BOTH:

        def density(t, choice=choice):
            return diffusions.converging_density(t, v, half, speed, choice)

        assert_density(model.pdf(times, BOTH)[:, choice], density(times[:, 0]), accuracy)
        expected = [integral(density, 1e-4, end, 40) for end in ends[:, 0]]
        np.testing.assert_allclose(
            model.cdf(times, BOTH)[20::20, choice], expected, atol=accuracy, rtol=0
        )


def test_boundaries_that_meet_end_the_process():
    model = collapsing(0.5, 1.0, 0.6)
    late = TIMES + 1 / 0.6
    assert (model.logpdf(late, BOTH) == -np.inf).all()
    np.testing.assert_allclose(model.cdf(late, BOTH).sum(1), 1, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("v", "speed"), [(0.5, 0.6), (3.0, -1.0), (-0.5, 1.5)])
def test_one_linear_boundary_gives_the_inverse_gaussian(v, speed):
    model = fpt.Diffusion(v, upper=lambda t: 1 - speed * t, shortcuts=False)
    law = stats.invgauss(1 / (v + speed))
    assert_density(model.pdf(TIMES), law.pdf(TIMES))
    np.testing.assert_allclose(model.cdf(TIMES), law.cdf(TIMES), atol=1e-4)


@pytest.mark.slow
def test_a_leak_to_the_resting_level_matches_its_closed_form():
    model = family(leak=2, upper=0.0, x0=-1.5)
    assert_density(model.pdf(TIMES), diffusions.to_the_resting_level(TIMES, 2, 1.5))
    assert (model.pdf(TIMES, 0) == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("fields", "mean", "variance"), diffusions.MOMENT_TABLE.values())
def test_moments_match_the_table(fields, mean, variance):
    model = family(**fields)
    np.testing.assert_allclose([model.mean(), model.variance()], [mean, variance], rtol=1e-4)


@pytest.mark.slow
def test_a_horizon_leaves_the_rest_as_no_passage():
    model = family(arctan=1, upper=1.0, horizon=1.0)
    np.testing.assert_allclose(
        [model.probability(), model.mean(1)], diffusions.BY_TIME_ONE, atol=1e-5
    )
    assert model.mean() == np.inf
    assert (model.pdf(TIMES)[TIMES > 1] == 0).all()
    np.testing.assert_allclose(np.exp(model.logsf(TIMES)) + model.cdf(TIMES), 1, atol=1e-9)


@pytest.mark.slow
def test_a_drift_away_from_the_boundary_is_a_defective_wald():
    model, wald = family(-1, upper=1.0, horizon=9.0), fpt.Wald(-1.0, 1.0)
    np.testing.assert_allclose(model.cdf(TIMES), wald.cdf(TIMES), atol=1e-5)
    np.testing.assert_allclose(model.logsf(TIMES), wald.logsf(TIMES), atol=1e-5)


@pytest.mark.slow
def test_noise_that_depends_on_position_matches_the_backward_equations():
    model = fpt.Diffusion(lambda x, t: 1 - x, lambda x, t: 0.3 + x * x, 1.5, -0.5, 0.2)
    expected = diffusions.backward_equations(lambda x: 1 - x, lambda x: 0.3 + x * x, -0.5, 1.5, 0.2)
    np.testing.assert_allclose(
        [model.probability(1), model.mean(), model.variance()], expected, rtol=2e-4
    )


@pytest.mark.slow
def test_noise_that_depends_on_time_is_a_change_of_clock():
    model = fpt.Diffusion(lambda x, t: 1 + 2 * t, lambda x, t: jnp.sqrt(1 + 2 * t), 1.0, -1.0)
    expected = fpt.DDM(1.0, 2.0).pdf(TIMES + TIMES**2, BOTH) * (1 + 2 * TIMES)
    assert_density(model.pdf(TIMES, BOTH), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("v", "lower"), [(0.5, -0.3), (1.5, 0.0), (-1.5, -0.02)])
def test_a_reflecting_boundary_matches_the_backward_equations(v, lower):
    model = family(v, 1, upper=1.0, lower=lower, reflect="lower")
    _, *expected = diffusions.backward_equations(lambda x: v - x, np.ones_like, lower, 1, 0, True)
    np.testing.assert_allclose([model.mean(), model.variance()], expected, rtol=1e-4)
    assert abs(integral(model.pdf, 1e-3, 1e3) - 1) < 1e-4


@pytest.mark.slow
def test_a_brief_pulse_is_not_stepped_over():
    pushed = fpt.Diffusion(
        lambda x, t: jnp.where((t > 0.8) & (t < 0.83), 10.0, 0.0), upper=2.0, lower=-2.0
    )
    # By Wald's identity, the mean end is the pulse times the time survived within it.
    within = integral(lambda t: np.exp(pushed.logsf(t)), 0.8, 0.83, 4)
    assert 4 * pushed.probability(1) - 2 == pytest.approx(10 * within, abs=1e-4)


def _leak_and_collapse(p, accuracy):
    v, leak, sigma, bound, rate, x0, t0 = p
    return fpt.Diffusion(
        lambda x, t: v - leak * x,
        sigma,
        lambda t: bound * jnp.exp(-rate * t),
        lambda t: -bound * jnp.exp(-rate * t),
        x0,
        t0,
        accuracy=accuracy,
    )


def _differences(function, x, step=1e-3):
    shifts = step * np.eye(len(x))
    near, far = (
        np.array([function(x + k * s) - function(x - k * s) for s in shifts]) for k in (1, 2)
    )
    return (8 * near - far) / (12 * step)


@pytest.mark.slow
@pytest.mark.optimised
def test_gradients_match_finite_differences():
    p = np.array([1.0, 1.2, 0.9, 1.3, 0.8, 0.1, 0.25])
    time, choice = np.array([0.1, 0.45, 0.8, 1.9]), np.array([1, 0, 1, 1])

    def outputs(p, accuracy):
        model = _leak_and_collapse(p, accuracy)
        return jnp.concatenate([model.logpdf(time, choice)[1:], model.quantile(0.7, BOTH)])

    expected = _differences(lambda p: outputs(p, 1e-7), p).T
    np.testing.assert_allclose(jax.jacrev(outputs)(p, 1e-4), expected, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_lanes_that_are_equal_in_value_keep_their_own_derivatives():
    v, time = np.array([1.0, -0.5, 1.0, 1.0, -0.5]), np.array([0.3, 0.5, 0.9, 1.4, -1.0])

    def curvature(process):
        return jax.jit(jax.hessian(lambda v: jnp.exp(process(v).logpdf(time, 1)).sum()))(v)

    found = curvature(lambda v: fpt.Diffusion(v, upper=1.0, lower=-1.0, shortcuts=False))
    np.testing.assert_allclose(found, curvature(lambda v: fpt.DDM(v, 2.0)), atol=1e-6)


@pytest.mark.slow
def test_the_horizon_has_a_derivative():
    slope = jax.grad(lambda h: fpt.Diffusion(1.0, upper=1.0, horizon=h).probability())(0.7)
    assert slope == pytest.approx(stats.invgauss(1).pdf(0.7), rel=1e-5)


@pytest.mark.slow
def test_float32_reaches_the_default_accuracy():
    with jax.enable_x64(False):
        density = np.asarray(collapsing(0.5, 1.0, 0.6).pdf(TIMES / 5, 1))
        assert density.dtype == np.float32
        with pytest.raises(ValueError, match="in float32, accuracy must be at least"):
            collapsing(0.5, 1.0, 0.6, accuracy=1e-7).mean()
    assert_density(density, diffusions.converging_density(TIMES / 5, 0.5, 1.0, 0.6, 1))

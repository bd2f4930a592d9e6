import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfpt as fpt
from tests import diffusions
from tests.checks import standard_score
from tests.diffusions import family

pytestmark = pytest.mark.optimised

KEY, N = jax.random.key(5), 20_000


@pytest.mark.slow
def test_constant_drift_takes_the_steps_of_the_ddm():
    ours = family(1, upper=1.0, lower=-1.0, x0=-0.2).sample(KEY, N, "euler", dt=0.01)
    theirs = fpt.DDM(1.0, 2.0, 0.4).sample(KEY, N, "euler", dt=0.01)
    np.testing.assert_allclose(ours.time, theirs.time, rtol=1e-12)
    np.testing.assert_array_equal(ours.choice, theirs.choice)


@pytest.mark.parametrize(("method", "dt"), [("euler", 1e-3), ("random_walk", 4e-4)])
@pytest.mark.slow
def test_a_drift_that_switches_matches_the_backward_equations(method, dt):
    model = fpt.Diffusion(lambda x, t: -jnp.sign(x - 0.01) + 0.5, upper=1.0, lower=-0.6)
    time, choice = model.sample(KEY, N, method, dt=dt)
    chance, mean, _ = diffusions.backward_equations(
        lambda x: 0.5 - np.tanh(200 * x - 2), np.ones_like, -0.6, 1, 0
    )
    assert standard_score(choice, chance) < 4.5
    assert standard_score(time, mean) < 4.5


@pytest.mark.slow
def test_the_bridge_removes_the_bias_at_boundaries_that_move_and_meet():
    model = fpt.Diffusion(0.5, upper=lambda t: 1 - 0.6 * t, lower=lambda t: 0.6 * t - 1)
    t = np.linspace(1e-3, 1.65, 2000)
    mean = np.trapezoid(
        t * sum(diffusions.converging_density(t, 0.5, 1, 0.6, c) for c in (0, 1)), t
    )
    bridged, plain = (
        model.sample(KEY, N, "euler", dt=0.01, correction=c).time for c in (None, "none")
    )
    assert standard_score(bridged, mean) < 4.5 < standard_score(plain, mean)
    assert bridged.max() < 1 / 0.6 + 0.01


@pytest.mark.slow
def test_drift_and_noise_may_depend_on_time():
    model = fpt.Diffusion(lambda x, t: 1 + 2 * t, lambda x, t: jnp.sqrt(1 + 2 * t), upper=1.0)
    time, _ = model.sample(KEY, N, "euler", dt=1e-3)
    assert standard_score(time + time**2, 1) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize(("method", "dt"), [("euler", 1e-3), ("random_walk", 4e-4)])
def test_a_reflecting_boundary_matches_the_backward_equations(method, dt):
    time, choice = family(0.5, 1, upper=1.0, lower=-0.3, reflect="lower").sample(
        KEY, N, method, dt=dt
    )
    _, mean, _ = diffusions.backward_equations(lambda x: 0.5 - x, np.ones_like, -0.3, 1, 0, True)
    assert standard_score(time, mean) < 4.5
    assert (choice == 1).all()


@pytest.mark.slow
def test_paths_are_those_of_the_draws_and_stop_at_the_horizon():
    model = family(1, 1, upper=1.0, x0=0.3, t0=0.1, horizon=0.5)
    time, position, passage = model.paths(KEY, 50, dt=0.01)
    np.testing.assert_allclose(passage.time, model.sample(KEY, 50, "euler", dt=0.01).time)
    ended = np.isfinite(passage.time)
    assert 0 < ended.sum() < 50
    assert (position[:, 0] == 0.3).all()
    assert ((np.nanmax(position, axis=1) >= 1) == ended).all()
    np.testing.assert_allclose(
        time[np.nanargmax(position, axis=1)][ended] + 0.095, passage.time[ended]
    )


@pytest.mark.slow
def test_a_path_that_exhausts_its_steps_is_nan():
    time, _ = family(leak=5, upper=9.0).sample(KEY, 3, "euler", dt=0.01, max_steps=100)
    assert np.isnan(time).all()


def test_steps_refuse_a_derivative():
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda v: fpt.Diffusion(v, upper=1.0).sample(KEY, (), "euler", dt=0.1).time)(1.0)

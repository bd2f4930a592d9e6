import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfpt as fpt
from jaxfpt import Diffusion
from tests.diffusions import family

KEY = jax.random.key(6)
BOX = {"upper": 1.0, "lower": -1.0}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"drift": 1, **BOX, "x0": 1.0}, "x0 must be below upper, but is 1.0"),
        (
            {"drift": 1, "lower": lambda t: 0.5 - t},
            "x0 must be above lower.*lower is 0.5 at time 0",
        ),
        ({"drift": 1, **BOX, "noise": 0.0}, r"noise must be in \(0, inf\)"),
        ({"drift": 1, **BOX, "noise": lambda x, t: x - 1}, "noise at x0 and time 0 must be in"),
        ({"drift": lambda x, t: jnp.log(x - 1), **BOX}, "drift at x0 and time 0.*nan"),
        ({"drift": lambda x, t: np.sin(x), **BOX}, "drift must compute with jax.numpy"),
        ({"drift": lambda x, t: math.sin(x), **BOX}, "drift must compute with jax.numpy"),
        ({"drift": lambda x, t: 1 if x > 0 else 2, **BOX}, "jnp.where in place of if"),
        ({"drift": lambda x: x, **BOX}, r"drift must be a number or a function of \(x, t\)"),
        ({"drift": lambda x, t: None, **BOX}, "drift must return a real number"),
        ({"drift": lambda x, t: jnp.cumsum(x * np.ones(2000)), **BOX}, "elementwise"),
        ({"drift": 1}, "a boundary that absorbs"),
        ({"drift": 1, "upper": 1, "reflect": "lower"}, "give a finite lower"),
        ({"drift": 1, **BOX, "horizon": 0}, "horizon must be in"),
        ({"drift": 1, **BOX, "accuracy": 0.5}, "accuracy must be in"),
        ({"drift": lambda x, t: np.ones(3) * x, "upper": np.ones(2)}, "do not broadcast"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(ValueError, match=message):
        Diffusion(**fields)


MOVING = {"drift": 1.0, "upper": lambda t: 1 + t / 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        (MOVING, {"method": "girsanov"}, "do not depend on time. Use 'inversion' or 'euler'"),
        ({"drift": 1.0, **BOX}, {"method": "girsanov"}, "single boundary. For two, use 'clock'"),
        ({"drift": 1.0, **BOX, "reflect": "lower"}, {"method": "clock"}, "no reflecting"),
        ({"drift": 1.0, "upper": 1.0}, {"method": "piecewise"}, "two boundaries"),
        ({"drift": 1.0, "upper": 1.0}, {"given": 0}, "given must be 1"),
        ({"drift": 1.0, "upper": 1.0}, {"method": "euler"}, "needs its step"),
        ({"drift": 1.0, "upper": 1.0}, {"method": "girsanov", "before": 1, "slices": 2}, "slices"),
        ({"drift": 9.0, **BOX}, {"method": "random_walk", "dt": 0.1}, "dt must be at most"),
        ({"drift": -1.0, "upper": 1.0}, {"method": "euler", "dt": 0.1}, "finite horizon"),
        ({**MOVING, "drift": 0.2}, {"method": "euler", "dt": 0.1}, "finite horizon"),
        ({**MOVING, "drift": 0.2}, {}, "finite horizon"),
        ({"drift": lambda x, t: jnp.sqrt(x + 0.5), **BOX}, {}, "drift returns NaN"),
        ({"drift": 0.0, "noise": lambda x, t: x + 0.5, **BOX}, {}, "noise must be positive"),
        ({"drift": lambda x, t: jnp.sign(x), **BOX}, {}, "smooth in position.*Use method 'euler'"),
    ],
)
def test_a_method_that_cannot_draw_a_process_says_what_can(fields, options, message):
    with pytest.raises(ValueError, match=message):
        Diffusion(**fields).sample(KEY, 100, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "method", "message"),
    [
        ({"v": -1}, "auto", "finite horizon"),
        ({"leak": 40}, "auto", "so slow that exact draws would not finish"),
        ({"arctan": 1}, "girsanov", "is negative. Use method 'clock'"),
        ({"v": -1, "horizon": 5.0}, "girsanov", "so that passage is certain"),
    ],
)
def test_passage_that_would_not_come_is_refused(fields, method, message):
    with pytest.raises(ValueError, match=message):
        family(**fields, upper=1.0).sample(KEY, 100, method)


@pytest.mark.slow
def test_closed_over_arrays_broadcast_and_vmap_agrees():
    def leaky(v, leak):
        return Diffusion(lambda x, t: v - leak * x, **BOX)

    v, leak, time = np.array([0.5, 2.0, 0.5]), np.array([[1.0], [-1.0]]), np.array([0.2, 0.7, 1.5])
    looped = [[leaky(a, b).logpdf(t, 1) for a, t in zip(v, time, strict=True)] for b in leak[:, 0]]
    np.testing.assert_allclose(leaky(v, leak).logpdf(time, 1), looped, rtol=1e-10)
    mapped = jax.vmap(lambda leak: leaky(v, leak).logpdf(time, 1))(leak[:, 0])
    np.testing.assert_allclose(mapped, looped, rtol=1e-10)

    drawn = jax.vmap(lambda leak: leaky(v, leak).sample(KEY, (40, 3)).time)(leak[:, 0])
    np.testing.assert_allclose(drawn[1], leaky(v, -1.0).sample(KEY, (40, 3)).time, rtol=1e-9)


@pytest.mark.slow
def test_each_lane_is_drawn_with_its_own_parameters():
    v = np.tile([-2.0, 0.5, 3.0], 3000)
    time, choice = Diffusion(v, **BOX).sample(KEY)
    ddm = fpt.DDM(v[:3], 2.0)
    np.testing.assert_allclose(time.reshape(-1, 3).mean(0), ddm.mean(), rtol=0.06)
    np.testing.assert_allclose(choice.reshape(-1, 3).mean(0), ddm.probability(1), atol=0.035)


@pytest.mark.slow
def test_a_table_in_a_function_is_shared_by_all_lanes_and_has_derivatives():
    def chance(heights):
        knots = jnp.array([0.0, 0.5, 1.0])
        return Diffusion(lambda x, t: jnp.interp(t, knots, heights), **BOX).probability(1)

    value, slopes = jax.value_and_grad(chance)(jnp.ones(3))
    expected = jax.nn.sigmoid(2.0)
    np.testing.assert_allclose(
        [value, slopes.sum()], [expected, 2 * expected * (1 - expected)], rtol=1e-4
    )


@pytest.mark.slow
def test_invalid_traced_values_are_nan_in_their_own_lanes():
    @jax.jit
    def both(x0, noise, t0):
        model = Diffusion(1.0, noise, **BOX, x0=x0, t0=t0)
        return model.sample(KEY).time, model.logpdf(0.5, 1)

    for values in both(*jnp.array([[0, 2, 0, 0, jnp.nan], [1, 1, -1, 1, 1], [0, 0, 0, -1, 0]])):
        assert np.isnan(values).tolist() == [False, True, True, True, True]


def test_a_process_is_a_frozen_pytree_whose_structure_ignores_its_numbers():
    one, other = family(1, 2, upper=1.0), family(3, 4, upper=2.0)
    assert jax.tree.structure(one) == jax.tree.structure(other)
    assert jax.jit(lambda model: model)(one).choices == (1,)
    assert dataclasses.replace(one, lower=-1.0).choices == (0, 1)
    assert one.drift(0.25, 0.0) == 0.5
    with pytest.raises(dataclasses.FrozenInstanceError):
        one.x0 = 1


def test_two_boundaries_need_a_choice():
    with pytest.raises(ValueError, match="give a choice"):
        Diffusion(1.0, **BOX).pdf(0.5)


@pytest.mark.slow
def test_no_draws_and_no_times_give_empty_arrays():
    assert Diffusion(1.0, **BOX).sample(KEY, 0).time.shape == (0,)
    assert Diffusion(1.0, **BOX).logpdf(np.zeros((0, 2)), 1).shape == (0, 2)

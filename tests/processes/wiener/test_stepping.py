import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfpt as fpt
from tests import published
from tests.checks import standard_score, uniform_scores

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
N = 400_000
MODEL = fpt.DDM(0.5, 2.0, 0.4, 0.2)


def bias(method, dt, model=MODEL, **options):
    return float(model.sample(KEY, N, method, dt=dt, **options).time.mean() - model.mean())


def order(method, dt, **options):
    return np.log(bias(method, dt, **options) / bias(method, dt / 4, **options)) / np.log(4)


@pytest.mark.slow
def test_uncorrected_and_widened_steps_converge_at_order_one_half():
    assert order("euler", 0.02, correction="none") == pytest.approx(0.5, abs=0.06)
    assert order("euler", 0.02, correction="widen") == pytest.approx(0.5, abs=0.08)
    ratio = bias("euler", 0.005, correction="widen") / bias("euler", 0.005, correction="none")
    assert ratio == pytest.approx(2, abs=0.12)


def test_shifted_boundaries_converge_at_order_one():
    assert order("euler", 0.2, correction="shift") == pytest.approx(1, abs=0.25)


def test_the_bridge_is_exact_at_the_end_of_every_step():
    # Rounding exact times to their step is then all of its error, which is of order dt.
    time, choice = MODEL.sample(KEY, N, "euler", dt=0.05)
    assert standard_score(time, MODEL.mean()) < 4.5
    for end in 0.2 + 0.05 * np.array([2, 5, 20, 60]):
        for side in (0, 1):
            assert standard_score((time < end) & (choice == side), MODEL.cdf(end, side)) < 4.5


def test_a_random_walk_on_its_lattice_converges_at_order_one():
    def exact_walk(dt):
        """Feller's mean duration of the gambler's ruin."""
        p, start, top = (1 + 1.5 * np.sqrt(dt)) / 2, 0.8 / np.sqrt(dt), 2 / np.sqrt(dt)
        odds = (1 - p) / p
        return dt * (start - top * (1 - odds**start) / (1 - odds**top)) / (1 - 2 * p)

    model, steps = fpt.DDM(1.5, 2.0, 0.4), (0.16, 0.04, 0.01)
    for dt in steps:
        assert standard_score(model.sample(KEY, N, "random_walk", dt=dt).time, exact_walk(dt)) < 4.5
    errors = [exact_walk(dt) - model.mean() for dt in steps]
    assert_allclose(np.diff(np.log(errors)) / np.log(1 / 4), 1, atol=0.1)


@pytest.mark.slow
def test_a_grid_converges_at_nearly_order_two():
    exact = uniform_scores(MODEL, MODEL.sample(KEY, N, "inversion"))
    errors = [
        np.abs(uniform_scores(MODEL, MODEL.sample(KEY, N, "inversion", grid=n)) - exact).max()
        for n in (100, 1000)
    ]
    assert 1.7 < np.log10(errors[0] / errors[1]) < 2.1
    assert errors[1] < 1e-5


@pytest.mark.slow
def test_table_2_of_tuerlinckx_and_colleagues_comes_out():
    model, shape = fpt.from_ratcliff(*published.TUERLINCKX_CELLS), (4000, 30)
    assert model.mean().mean() == pytest.approx(0.2650505, abs=1e-7)
    for expected, method, options in (
        (1.423, "exponential", {}),
        (35.727, "euler", {"dt": 0.01, "correction": "widen"}),
        (293.127, "euler", {"dt": 0.001, "correction": "widen"}),
        (274.469, "random_walk", {"dt": 0.001}),
    ):
        steps = model.sample_with_cost(KEY, shape, method, **options)[1].steps
        assert standard_score(steps.mean(1), expected) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["euler", "random_walk"])
def test_paths_are_those_behind_the_draws(method):
    model = fpt.DDM(0.5, np.array([1.0, 2.0]), 0.4, 0.2, sv=0.5, st0=0.1)
    passage, cost = model.sample_with_cost(KEY, (50, 2), method, dt=0.01)
    time, position, ends = model.paths(KEY, (50, 2), method, dt=0.01, horizon=0.51)
    assert_allclose(time, np.linspace(0, 0.51, 52))
    assert_allclose(position[..., 0], np.broadcast_to([0.4, 0.8], (50, 2)))
    ended = np.asarray(cost.steps <= 51)
    assert 0 < ended.mean() < 1
    assert_allclose(ends.time, np.where(ended, passage.time, np.inf))
    assert_array_equal(np.isfinite(position).sum(-1) - 1, np.minimum(cost.steps, 51))
    last = np.take_along_axis(position, np.minimum(cost.steps, 51)[..., None], -1)[..., 0]
    assert_array_equal((last > model.a - 1e-9)[ended], passage.choice[ended] == 1)


def test_an_exhausted_cap_and_an_invalid_traced_step_are_nan():
    passage, cost = MODEL.sample_with_cost(KEY, 1000, "euler", dt=0.01, max_steps=50)
    assert_array_equal(np.isnan(passage.time), MODEL.sample(KEY, 1000, "euler", dt=0.01).time > 0.7)
    assert cost.steps.max() <= 64
    time = jax.jit(lambda dt: MODEL.sample(KEY, None, "random_walk", dt=dt).time)(
        jnp.array([0.01, 0, 9])
    )
    assert np.isnan(time).tolist() == [False, True, True]


def test_float32_steps_have_the_bias_of_float64_ones():
    with jax.enable_x64(False):
        time = MODEL.sample(KEY, N, "euler", dt=0.01).time
    assert time.dtype == np.float32
    assert standard_score(time, MODEL.mean()) < 4.5


def test_stepped_draws_refuse_to_be_differentiated():
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda v: fpt.DDM(v, 1.0).sample(KEY, 5, "euler", dt=0.1).time.mean())(1.0)

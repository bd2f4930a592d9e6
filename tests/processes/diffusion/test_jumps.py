"""Pulses and jumps in time, against the backward equation; and how functions get x and t."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests.diffusions import upper_chance_in_stages

pytestmark = pytest.mark.optimised

between = partial(fpt.Diffusion, lower=-1.0, upper=1.0)


def pulse(onset, length, height, declared=False):
    onset, end, height = (np.asarray(x, float) for x in (onset, onset + length, height))
    jumps = (onset, end) if declared else ()
    # The squares hide the times, which the solver would otherwise read from the comparisons.
    return between(
        lambda x, t: jnp.where((t * t > onset**2) & (t * t <= end**2), height, 0.0), jumps=jumps
    )


@pytest.mark.parametrize(
    ("onset", "length", "height"),
    [(1.0, 0.0167, 10), *((t, 0.001, 60) for t in (0.05, 0.3, 0.7771, 1.4142, 3.0))],
)
@pytest.mark.slow
def test_a_pulse_of_a_millisecond_is_seen(onset, length, height):
    expected = upper_chance_in_stages([(onset, 0, 1), (length, height, 1)])
    assert expected > 0.5005
    assert pulse(onset, length, height).probability(1) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_declared_jumps_may_be_close_and_differ_between_lanes():
    onsets = np.array([0.2, 0.5, 0.9])
    expected = [upper_chance_in_stages([(t, 0, 1), (1e-4, 200, 1)]) for t in onsets]
    assert_allclose(pulse(onsets, 1e-4, 200, declared=True).probability(1), expected, atol=1e-4)


@pytest.mark.slow
def test_a_train_of_declared_frames_of_drift_and_noise_is_followed():
    rng, edges = np.random.default_rng(0), np.arange(1, 31) / 60
    drift, noise = np.r_[rng.normal(1, 3, 30), 0], np.r_[rng.uniform(0.8, 1.2, 30), 1]

    def frames(values):
        return lambda x, t: jnp.asarray(values)[jnp.searchsorted(edges, t)]

    expected = upper_chance_in_stages(
        [(1 / 60, *x) for x in zip(drift, noise, strict=True)], 1, 300
    )
    found = between(frames(drift), frames(noise), jumps=edges).probability(1)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_time_of_a_declared_jump_has_its_derivative():
    def chance(end):
        return between(lambda x, t: jnp.where(t < end, 1.5, 0.0), jumps=end).probability(1)

    later, sooner = (upper_chance_in_stages([(end, 1.5, 1)]) for end in (0.401, 0.399))
    assert jax.grad(chance)(0.4) == pytest.approx((later - sooner) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_a_jump_that_is_a_comparison_of_the_time_needs_no_declaring():
    def chance(onset, length):
        def drift(x, t):
            return jnp.where((2 * t > 2 * onset) & (t + 100 <= 100 + onset + length), 200.0, 0.0)

        return between(drift, refinements=0).probability(1)

    def expected(onset, length):
        return upper_chance_in_stages([(onset, 0, 1), (length, 200, 1)])

    value, slopes = jax.value_and_grad(chance, (0, 1))(0.5, 1e-4)
    assert value == pytest.approx(expected(0.5, 1e-4), abs=1e-4)
    by_onset = (expected(0.501, 1e-4) - expected(0.499, 1e-4)) / 0.002
    by_length = (expected(0.5, 1.01e-4) - expected(0.5, 0.99e-4)) / 2e-6
    # The solver's accuracy of 1e-4 is 1.5% of what this pulse does.
    assert_allclose(slopes, [by_onset, by_length], rtol=0.01)


def flashing(period):
    return lambda x, t: jnp.where(t % period < period / 2, 2.0, 0.0)


def looked_up(onset):
    return lambda x, t: jnp.array([0.0, 2.0, 1.0])[jnp.searchsorted(jnp.array([onset, 0.9]), t)]


@pytest.mark.parametrize(
    "build",
    [
        lambda p: between(flashing(p)),
        lambda p: between(looked_up(p), jumps=[0.4, 0.9]),
        lambda p: between(1.0, lambda x, t: 1.0 + (abs(t - p) < 0.05)),
        lambda p: between(lambda x, t: 1.0 * (t * t > p * p) * (t * t < 4 * p * p), jumps=p),
        lambda p: between(lambda x, t: jnp.where(x > p, 1.0, 1.01)),
        lambda p: fpt.Delayed(between(flashing(p)), fpt.delays.Gamma(0.3, 0.1)),
    ],
    ids=["periodic", "declared as fixed", "noise", "half declared", "position", "delayed"],
)
def test_a_derivative_that_moves_an_undeclared_jump_is_refused(build):
    with pytest.raises(ValueError, match="jumps="):
        jax.grad(lambda p: build(p).logpdf(0.7, 1))(0.4)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: between(looked_up(p), jumps=[p, 0.9]),
        lambda p: between(flashing(p), jumps=p * jnp.arange(1, 20) / 2),
        lambda p: between(lambda x, t: p * flashing(0.4)(x, t)),
        lambda p: between(lambda x, t: jnp.where(t * t > p, t * t - p, 0.0)),
        lambda p: between(lambda x, t: jnp.where(x > p, p - x, 0.0)),
        lambda p: between(lambda x, t: jnp.interp(t / p, jnp.arange(3.0), jnp.array([0, 2, 1.0]))),
        lambda p: between(lambda x, t: jax.lax.cond(t * t > 0.3, lambda: p, lambda: -p)),
    ],
    ids=["declared", "periodic", "height", "corner", "position", "interpolated", "branch"],
)
def test_other_derivatives_are_let_through(build):
    def guard(p):
        zero = build(p)._gradient_guard()
        return p if zero is None else p + zero

    assert jax.grad(guard)(0.4) == 1


@pytest.mark.slow
def test_under_jit_only_the_derivative_that_moves_an_undeclared_jump_is_nan():
    def chance(height, period):
        drift = flashing(period)
        return between(lambda x, t: height * drift(x, t), refinements=0, horizon=1.0).probability(1)

    by_height, by_period = jax.jit(jax.grad(chance, (0, 1)))(1.0, 0.4)
    assert by_height > 0.1
    assert np.isnan(by_period)


@pytest.mark.slow
def test_the_onset_of_an_undeclared_jump_is_fitted():
    def late_cue(v, onset):
        return between(lambda x, t: jnp.where(t > onset, v, 0.0), t0=0.2)

    truth = fpt.Staged([0.0, 3.0], [0, 0.4], 2.0, t0=0.2)
    time, choice = truth.sample(jax.random.key(0), 2000)
    params = {"v": fpt.Free(init=2.0), "onset": fpt.Free(init=0.25)}
    result = fpt.fit(pd.DataFrame({"rt": time, "choice": choice}), params, late_cue, lapse=0)
    assert_allclose(result.table["estimate"], [3.0, 0.4], rtol=0.1)


@pytest.mark.slow
def test_a_boundary_may_not_jump_even_if_that_is_declared():
    model = fpt.Diffusion(1.0, lower=-1.0, upper=lambda t: jnp.where(t < 0.3, 1, 0.5), jumps=[0.3])
    with pytest.raises(ValueError, match="a boundary jumps"):
        model.probability(1)


def test_bad_jumps_are_named():
    with pytest.raises(ValueError, match="jumps must be in"):
        between(1.0, jumps=[0.1, np.nan])
    with pytest.raises(ValueError, match="do not broadcast"):
        between(np.ones(2), jumps=[np.ones(3)])


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: t - 2 * x,
        lambda time, position: time - 2 * position,
        lambda y, s: s - 2 * y,
        lambda x, t=0.0, leak=2.0: t - leak * x,
        lambda *state: state[1] - 2 * state[0],
    ],
)
def test_position_and_time_go_to_the_parameters_that_are_named_for_them(drift):
    assert between(drift).drift(0.25, 3.0) == 2.5


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"drift": lambda x, leak=2.0: -leak * x}, "default of its parameter 'leak'"),
        ({"drift": lambda t, y: t - y}, "'t' stands where x belongs"),
        ({"drift": lambda v, x: v - x}, "'x' stands where t belongs"),
        ({"drift": 1.0, "noise": lambda x, s=1.0: s}, "noise must be"),
        ({"drift": 1.0, "upper": lambda a=1.0: a}, "default of its parameter 'a'"),
    ],
)
def test_a_function_that_would_be_misbound_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        between(**fields)


def test_a_constant_in_the_place_of_the_time_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="'v' receives the time"):
        fpt.Diffusion(lambda x, v: v - x, lower=-1.0, upper=1.0)

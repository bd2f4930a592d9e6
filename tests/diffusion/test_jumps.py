"""Pulses and jumps in time, against the backward equation; and how functions get x and t."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests.diffusions import upper_chance_in_stages

pytestmark = pytest.mark.optimised

between = partial(fpt.Diffusion, lower=-1.0, upper=1.0)


def pulse(onset, length, height, declared=False):
    onset, end, height = (np.asarray(x, float) for x in (onset, onset + length, height))
    jumps = (onset, end) if declared else ()
    return between(lambda x, t: jnp.where((t > onset) & (t <= end), height, 0.0), jumps=jumps)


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

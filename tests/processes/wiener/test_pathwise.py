"""Gradients of simulations against derivatives of closed forms, with the start off centre."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt.processes.wiener import pathwise

KEYS = jax.random.split(jax.random.key(0), 40)
POINT = jnp.array([0.8, 1.5, 0.3, 0.2])


def upper_chance(x):
    v, a, w = x[:3]
    return jnp.expm1(-2 * v * a * w) / jnp.expm1(-2 * v * a)


def mean_time(x):
    v, a, w, t0 = x[:4]
    return t0 + a * (upper_chance(x) - w) / v


def mean_upper_time(x):
    v, a, w, t0 = x[:4]
    return t0 + a / v * (1 / jnp.tanh(v * a) - w / jnp.tanh(v * a * w))


def discounted(x, rate=2.0):
    """The mean of exp(-rate * time)."""
    v, a, w, t0 = x[:4]
    s = a * jnp.sqrt(v * v + 2 * rate)
    ends = jnp.exp(v * a * (1 - w)) * jnp.sinh(s * w) + jnp.exp(-v * a * w) * jnp.sinh(s * (1 - w))
    return jnp.exp(-rate * t0) * ends / jnp.sinh(s)


def scores(estimate, exact, point=POINT):
    """Standard scores of the gradient of `estimate(x, key)`, over independent keys."""
    gradient = jax.jit(jax.grad(estimate))
    slopes = np.array([gradient(point, key) for key in KEYS])
    error = slopes.std(0, ddof=1) / np.sqrt(len(KEYS)) + 1e-12
    return np.abs(slopes.mean(0) - jax.grad(exact)(point)) / error


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "rejection", "exponential", "inversion"])
def test_gradient_through_draws_is_unbiased(method):
    def estimate(x, key):
        time = fpt.DDM(*x).sample(key, 10_000, method).time
        return jnp.mean(time + 3 * jnp.exp(-2 * time))

    assert scores(estimate, lambda x: mean_time(x) + 3 * discounted(x)).max() < 5


@pytest.mark.slow
def test_draws_keep_their_place_in_the_distribution():
    v, w, p = np.transpose(
        list(itertools.product((0, 0.8, -6, 200), (1e-6, 0.3, 0.5, 0.9), (1e-6, 0.3, 0.999)))
    )
    u = fpt.DDM(v, 1.0, w).quantile(p, v > 0)
    by_time, *others = jax.jit(
        jax.grad(lambda u, v, w: fpt.DDM(v, 1.0, w).logsf(u).sum(), (0, 1, 2))
    )(u, v, w)
    for ours, slope in zip(jax.jit(pathwise._velocities)(u, v, w), others, strict=True):
        assert_allclose(ours, -slope / by_time, rtol=1e-6, atol=1e-11)


@pytest.mark.slow
def test_gradient_given_a_choice_is_unbiased_and_the_naive_one_is_not():
    def estimate(x, key):
        return fpt.DDM(*x).sample(key, 10_000, given=1).time.mean()

    assert scores(estimate, mean_upper_time).max() < 5
    assert scores(estimate, lambda x: 1.01 * mean_upper_time(x))[:3].max() > 5

    def naive(x, key):
        time, choice = fpt.DDM(*x).sample(key, 10_000)
        return jnp.mean(time * choice)

    assert scores(naive, lambda x: upper_chance(x) * mean_upper_time(x)).max() > 50


@pytest.mark.slow
def test_expect_includes_the_change_in_the_choice_probability():
    def estimate(x, key):
        return fpt.DDM(*x).expect(lambda time, choice: time * choice, key, 10_000)

    assert scores(estimate, lambda x: upper_chance(x) * mean_upper_time(x)).max() < 5


@pytest.mark.slow
def test_gradients_reach_all_three_variabilities():
    normal, normal_weights = np.polynomial.hermite_e.hermegauss(40)
    uniform, uniform_weights = np.polynomial.legendre.leggauss(12)
    weights = np.outer(normal_weights, uniform_weights) / (2 * normal_weights.sum())

    def exact(x):
        v, a, w, t0, sv, sw, st0 = x
        trial = (v + sv * normal[:, None], a, w + sw * uniform / 2, t0 + st0 / 2)
        return jnp.sum(weights * (mean_time(trial) + upper_chance(trial) * mean_upper_time(trial)))

    def estimate(x, key):
        model = fpt.DDM(*x)
        first, second = jax.random.split(key)
        return model.sample(first, 4000).time.mean() + model.expect(jnp.multiply, second, 4000)

    assert scores(estimate, exact, jnp.array([*POINT, 0.7, 0.3, 0.1])).max() < 5


@pytest.mark.slow
def test_expect_takes_a_batch_of_models_and_returns_a_pytree():
    model = fpt.DDM(np.array([0.5, -1.0]), 1.5, 0.3)
    means = model.expect(
        lambda t, c: {"choice": c, "powers": jnp.stack([t, t * t])}, KEYS[0], 100_000
    )
    assert_allclose(means["choice"], model.probability(1), rtol=1e-12)
    assert_allclose(
        means["powers"], [model.mean(), model.mean() ** 2 + model.variance()], rtol=0.03
    )

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt


def rosenbrock(p, centre=1.0):
    return (centre - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2


def test_vmapped_lbfgs_finds_each_rosenbrock_minimum():
    centres = jnp.array([-1.0, 0.5, 2.0])
    found = jax.vmap(lambda c: fpt.minimize(lambda p: rosenbrock(p, c), {"x": -1.2, "y": 1}))(
        centres
    )
    assert found.converged.all()
    assert found.steps.max() < 100
    assert_allclose([found.params["x"], found.params["y"]], [centres, centres**2], atol=1e-6)


def test_lbfgs_steps_back_from_outside_the_domain():
    found = fpt.minimize(lambda x: 1e3 * x - jnp.log(x), 0.5)
    assert_allclose(found.params, 1e-3, rtol=1e-6)


def test_float32_parameters_stay_float32():
    found = fpt.minimize(lambda x: jnp.sum((x - 3) ** 2), np.zeros(2, np.float32))
    assert found.converged
    assert found.params.dtype == np.float32


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_any_optax_optimiser_works(optimizer):
    found = fpt.minimize(lambda p: jnp.sum((p["x"] - 3) ** 2), {"x": jnp.zeros(2)}, optimizer)
    assert found.converged
    assert_allclose(found.params["x"], 3, atol=1e-6)


def test_a_noisy_loss_gets_a_new_key_at_each_step():
    def loss(x, key):
        return (x - 2 - jax.random.normal(key)) ** 2 / 2

    running_mean = optax.sgd(lambda step: 1 / (step + 1))
    found = fpt.minimize(
        loss, 0.0, running_mean, max_steps=10_000, tolerance=0, key=jax.random.key(0)
    )
    assert abs(found.params - 2) < 4.5 / 100


@pytest.mark.parametrize(
    ("loss", "max_steps"), [(lambda x: x * jnp.nan, 100), (lambda x: x, 100), (jnp.cosh, 2)]
)
def test_failure_is_reported_and_bounded(loss, max_steps):
    found = fpt.minimize(loss, 5.0, max_steps=max_steps)
    assert not found.converged
    assert found.steps <= max_steps

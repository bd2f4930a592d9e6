"""Any JAX function may be a drift: it keeps its values, its derivative rules and its identity."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt._xla.capture import capture

KNOTS = np.linspace(0, 1, 5)


@jax.custom_vjp
def straight_through(x):
    return jnp.round(x)


straight_through.defvjp(lambda x: (jnp.round(x), x), lambda x, slope: (x * slope,))

FUNCTIONS = {
    "relu": jax.nn.relu,
    "softplus at its kink": lambda y: jax.nn.softplus(y - 0.4),
    "a backward rule": straight_through,
    "the normal distribution": norm.cdf,
    "a table": lambda y: jnp.interp(y, KNOTS, KNOTS**2),
    "a branch": lambda y: lax.cond(jnp.sum(y) > 0, jax.nn.silu, jax.nn.softplus, y),
    "a loop": lambda y: lax.fori_loop(0, 3, lambda _, z: jnp.sin(z), y),
    "a running sum": lambda y: jnp.cumsum(y).reshape(y.shape),
}


def process(function, k):
    return fpt.Diffusion(lambda x, t: function(k * t) - x, lower=-1.0, upper=1.0)


@pytest.mark.parametrize("k", [0.8, np.array([0.8, 1.7])], ids=["scalar", "lanes"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_drift_keeps_its_values_and_derivatives_through_pickling(name, k):
    function = FUNCTIONS[name]
    other = pickle.loads(pickle.dumps(process(function, k)))
    assert_allclose(other.drift(0.0, 0.5), function(jnp.asarray(k) * 0.5))
    expected = jax.jacrev(lambda k: function(k * 0.5))(k)
    assert_allclose(jax.jacfwd(lambda k: process(function, k).drift(0.0, 0.5))(k), expected)
    slopes = jax.jacrev(lambda t: other.drift(0.0, t))(0.5)
    assert_allclose(slopes, jax.jacrev(lambda t: function(k * t))(0.5))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_new_values_need_no_new_compilation(name):
    first, second = (jax.tree.structure(process(FUNCTIONS[name], k)) for k in (1.0, 2.0))
    assert first == second
    assert hash(first) == hash(second)


def test_functions_that_differ_only_in_their_rule_are_told_apart():
    def with_slope(slope):
        function = jax.custom_jvp(lambda y: y * y)
        function.defjvps(lambda tangent, _, y: slope * y * tangent)
        return jax.tree.structure(process(function, 1.0))

    assert with_slope(2.0) == with_slope(2.0) != with_slope(3.0)


def test_a_process_does_not_follow_an_array_that_is_filled_again():
    table = np.ones(5)
    made = process(lambda y: jnp.interp(y, KNOTS, table), 1.0), fpt.DDM(table, 1.0)
    table[:] = 2
    assert made[0].drift(0.0, 0.5) == made[1].v[0] == 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_the_same_boundaries_and_structure(clone):
    for made in (fpt.Diffusion(1.0, upper=1.0), fpt.DDM(1.0, 1.0), fpt.models.leaky(1.0, 2.0, 0.5)):
        assert clone(made).choices == made.choices
        assert jax.tree.structure(clone(made)) == jax.tree.structure(made)


def test_numbers_in_a_branch_are_no_part_of_the_program():
    def drift(v):
        return capture(
            "drift", lambda x, t: jax.lax.cond(t < 0.5, lambda: v - x, lambda: -x), ("x", "t")
        )

    assert drift(1.0).recipe == drift(2.0).recipe
    assert drift(2.0)(0.25, np.array([0.0, 1.0])).tolist() == [1.75, -0.25]
    assert jax.grad(lambda v: drift(v)(0.25, 0.0))(2.0) == 1

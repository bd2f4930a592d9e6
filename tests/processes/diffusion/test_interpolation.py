"""Interpolation between conditions, on functions whose every value is known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfpt.processes.diffusion.shared_solves.conditions import by_condition
from jaxfpt.processes.diffusion.shared_solves.interpolation import NODES, Smoothness

SETS, TOLERANCE = 300, 1e-6
LINE, QUERIES = np.random.default_rng(0).uniform(-1, 1, (2, SETS))
PREPARED = []


def exact(x, y, query, xp=np):
    """Smooth, but for a corner at x = 5 and an end to the support at y = 5."""
    return xp.where(y > 5, -np.inf, xp.sin(x + query) * xp.exp(y / 3) + xp.abs(x - 5))


def _prepare(level, _, condition, __):
    jax.debug.callback(lambda: PREPARED.append(level))
    # The first attempt cannot do x over 20, and neither can do x over 30.
    failed = condition[0] > 20 + 10 * level
    return (*condition, failed), failed


def _answer(prepared, query):
    x, y, failed = prepared
    fault = jnp.full(query.shape, failed, jnp.int32)
    return jnp.where(failed, jnp.nan, exact(x, y, query, jnp)), fault


@jax.jit
def shared(x, y, query):
    attempts = [partial(_prepare, level) for level in range(2)]
    smoothness = Smoothness(lambda _: [True, True], lambda *_: TOLERANCE, shares_faults=False)
    return by_condition(attempts, _answer, (), (x, y), jnp.zeros(()), query, smoothness=smoothness)


@pytest.mark.parametrize(
    ("x", "y", "most"),
    [
        pytest.param(LINE / 5, 0 * LINE, NODES, id="one covariate"),
        pytest.param(LINE / 5, 1 - LINE / 7, NODES, id="two parameters in proportion"),
        pytest.param(LINE / 5, np.arange(SETS) % 3, 3 * NODES, id="in three groups"),
        pytest.param(np.round(LINE), 0 * LINE, 4, id="few conditions"),
        pytest.param(2 * LINE, 0 * LINE, SETS / 2, id="a wide range"),
        pytest.param(LINE / 5, QUERIES / 5, SETS, id="two covariates"),
        pytest.param(LINE / 5, LINE**2 / 500, SETS, id="a slight curve"),
        pytest.param(5 + LINE / 5 + 0.03, 0 * LINE, SETS / 2, id="a corner"),
        pytest.param(0 * LINE, 5.02 + LINE / 5, SETS / 2, id="an end to the support"),
        pytest.param(np.append(np.nan, LINE[1:] / 5), 0 * LINE, NODES + 1, id="one NaN"),
        pytest.param(20 + LINE / 5, 0 * LINE, 2 * NODES, id="a second attempt"),
        pytest.param(30 + LINE / 5, 0 * LINE, SETS, id="some sets that fail"),
    ],
)
def test_every_lane_is_accurate_and_few_conditions_are_prepared(x, y, most):
    PREPARED.clear()
    found, fault = jax.block_until_ready(shared(x, 1.0 * y, QUERIES))
    jax.effects_barrier()
    expected = np.where(x > 30, np.nan, exact(x, y, QUERIES))
    np.testing.assert_allclose(found, expected, rtol=TOLERANCE, atol=TOLERANCE)
    np.testing.assert_array_equal(fault, x > 30)
    assert 0 < len(PREPARED) <= most


def test_each_lane_has_its_own_derivatives():
    arguments = LINE, 0 * LINE + 0.5, QUERIES
    found = jax.grad(lambda x: shared(*x)[0].sum())(arguments)
    expected = jax.grad(lambda x: exact(*x, jnp).sum())(arguments)
    np.testing.assert_allclose(found, expected, rtol=TOLERANCE, atol=TOLERANCE)

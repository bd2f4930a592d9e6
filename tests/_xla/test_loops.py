import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfpt._xla import lanes
from jaxfpt._xla.lanes import elementwise, patch
from jaxfpt.numerics.rejection import repeat_until_done
from jaxfpt.numerics.roots import find_root, implicit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left", "right"),
    [((101,), ()), ((7, 1), (53,)), ((1, 37, 1), (1, 3)), ((3, 1, 5), (11, 1)), ((0,), ())],
)
@pytest.mark.parametrize("light", [False, True])
def test_blocks_change_neither_values_nor_derivatives(left, right, light, monkeypatch):
    monkeypatch.setattr(lanes, "SMALL_BLOCK", 8)
    monkeypatch.setattr(lanes, "LARGE_BLOCK", 16)
    rng = np.random.default_rng(0)
    x, y = jnp.asarray(rng.normal(size=left)), jnp.asarray(rng.normal(size=right))

    def kernel(x, y):
        return jnp.sin(x) * y**3

    def blocked(x, y):
        return elementwise(kernel, x, y, light=light)

    def curvature(function):
        return jax.grad(lambda y: jax.grad(lambda y: function(x, y).sum())(y).sum())(y)

    assert_allclose(blocked(x, y), kernel(x, y), rtol=1e-14)
    assert_allclose(curvature(blocked), curvature(kernel), rtol=1e-12)
    stacked = jax.vmap(blocked, (None, 0))(x, jnp.stack([y, 2 * y]))
    assert_allclose(stacked[1], kernel(x, 2 * y), rtol=1e-14)


def test_patch_under_vmap_replaces_only_the_masked_lanes():
    result = jax.vmap(lambda x: patch(x > 1, lambda: -x, x))(jnp.arange(4.0))
    assert_array_equal(result, [0, 1, -2, -3])


@pytest.mark.parametrize("size", [0, 5, 1000, 60_001])
def test_each_lane_gets_its_own_rounds_and_the_cap_is_reported(size):
    needed = np.random.default_rng(0).integers(1, 13, size)

    def advance(needed, total, round_):
        return total + round_, round_ + 1 == needed

    total, rounds = repeat_until_done(jnp.zeros_like, advance, jnp.asarray(needed), max_rounds=10)
    assert_array_equal(rounds, np.where(needed <= 10, needed, 0))
    assert_array_equal(total[needed <= 10], (needed * (needed - 1) // 2)[needed <= 10])


def test_root_is_found_where_newton_alone_diverges():
    roots = jnp.array([-30.0, 0.3, 20.0, jnp.nan])

    def residual(x):
        return jnp.arctan(x - roots), 1 / (1 + (x - roots) ** 2)

    assert_allclose(find_root(residual, jnp.full(4, 5.0), -50.0, 50.0), roots, rtol=1e-14)


def test_implicit_root_has_both_derivatives_of_a_square_root():
    def root(y):
        return implicit(lambda x, y: (x * x - y, 2 * x), jax.lax.stop_gradient(jnp.sqrt(y)), y)

    assert_allclose([jax.grad(root)(4.0), jax.grad(jax.grad(root))(4.0)], [1 / 4, -1 / 32])

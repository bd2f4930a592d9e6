"""The slopes of an accumulator's score, against the derivatives of its careful value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfpt.processes.wiener import one_boundary

NEAR, COVERED, WINS = (
    x.ravel()
    for x in np.meshgrid(
        np.geomspace(1e-5, 1e3, 17),
        np.r_[-np.geomspace(1e-4, 1e3, 12), np.geomspace(1e-4, 1e9, 20)],
        [True, False],
    )
)


def slopes(score, *numbers):
    return jax.jit(jax.grad(lambda x: score(*x, WINS).sum()))(numbers)


def test_the_slopes_at_one_distance_are_those_of_its_value():
    def careful(near, covered, wins):
        return one_boundary.careful_score(near, None, covered, wins)

    assert_allclose(
        slopes(one_boundary.score, NEAR, COVERED), slopes(careful, NEAR, COVERED), 1e-6, 1e-10
    )


@pytest.mark.parametrize("hard", [0, 1, 40, 500])
def test_any_number_of_hard_lanes_get_their_careful_values(hard):
    rng = np.random.default_rng(hard)
    near, covered = rng.uniform(0.5, 2, (2, 500))
    covered[rng.permutation(500)[:hard]] = 1e-5
    numbers = near, jnp.array(0.5), covered, jnp.array(False)
    assert_allclose(
        jax.jit(one_boundary.score_with_range)(*numbers),
        jax.jit(one_boundary.careful_score)(*numbers),
        1e-9,
    )

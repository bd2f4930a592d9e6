"""The options that we give XLA must not change what it computes."""

import jax
import numpy as np
import pytest

from jaxfpt._xla import compiling


@pytest.mark.optimised
@pytest.mark.parametrize("options", [compiling.quick, lambda: compiling.known(compiling.WIDE)])
def test_the_gradient_of_a_difference_of_gathered_values_is_right(options):
    # JAX 0.12 gets this wrong at the first level of optimisation.
    rng = np.random.default_rng(0)
    weights, scales = rng.normal(size=(8, 100)), rng.normal(size=(8, 1))
    values, places = rng.normal(size=1600), rng.permutation(1600).reshape(8, 100, 2)

    def total(values, weights, scales, places):
        pairs = values[places]
        return (weights * scales * (pairs[..., 1] - pairs[..., 0])).sum()

    found = jax.jit(jax.grad(total), compiler_options=options())(values, weights, scales, places)
    expected = np.stack([-weights * scales, weights * scales], axis=-1)
    np.testing.assert_allclose(np.asarray(found)[places], expected, rtol=1e-12)

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt.processes.wiener.density import SERIES_SWITCH
from tests import reference


def error(model, time, choice, columns):
    expected = np.array(
        [float(reference.logpdf(*row)) for row in zip(time, choice, *columns, strict=True)]
    )
    return np.abs(model.logpdf(time, choice) - expected) / np.maximum(1, np.abs(expected))


def test_logpdf_matches_mpmath_over_the_whole_range():
    rng = np.random.default_rng(0)
    n = 1200
    time, a = 10 ** rng.uniform(-4, 2, n), 0.05 * 200 ** rng.random(n)
    time[:400] = a[:400] ** 2 * rng.uniform(0.05, 0.4, 400)
    inner = [time, rng.integers(2, size=n), rng.uniform(-30, 30, n) * rng.random(n) ** 2, a]
    inner += [rng.uniform(0.001, 0.999, n), np.zeros(n), rng.uniform(0, 5, n)]
    ends = [(1e-4, 100), (0, 1), (-30, 0, 30), (0.05, 10), (0.001, 0.5, 0.999), (0,), (0, 5)]
    time, choice, *columns = np.hstack([inner, np.transpose(list(itertools.product(*ends)))])
    assert error(fpt.DDM(*columns), time, choice, columns).max() < 1e-12


def test_logpdf_keeps_its_digits_beside_a_boundary():
    grid = itertools.product((1e-3, 0.15, 0.17, 3), (0, 1), (2,), (1,), (1e-14, 1e-9, 1 - 1e-9))
    time, choice, *columns = np.transpose(list(grid))
    assert error(fpt.DDM(*columns), time, choice, columns).max() < 1e-13


def test_float32_logpdf_is_within_1e_4_on_ordinary_parameters():
    rng = np.random.default_rng(1)
    low, high = [0.35, -4, 0.5, 0.1, 0.1, 0], [5, 4, 3, 0.9, 0.3, 2]
    time, *columns = rng.uniform(low, high, (500, 6)).astype(np.float32).T
    choice = rng.integers(2, size=500)
    with jax.enable_x64(False):
        model = fpt.DDM(*columns)
        assert model.logpdf(time, choice).dtype == np.float32
        exact = [column.astype(float) for column in columns]
        assert error(model, time.astype(float), choice, exact).max() < 1e-4


def logpdf_of_vector(x, choice):
    return fpt.DDM(*x[1:6], sigma=x[6]).logpdf(x[0], choice)


gradient = jax.jit(jax.grad(logpdf_of_vector))
hessian = jax.jit(jax.hessian(logpdf_of_vector))


@pytest.mark.parametrize("choice", [0, 1])
@pytest.mark.parametrize(
    "point",
    [
        (0.8, 0.0, 1.5, 0.5, 0.3, 0.0, 1.0),
        (0.4, 0.0, 1.5, 0.5, 0.3, 0.0, 1.0),
        (SERIES_SWITCH * (1 - 1e-9), 1.0, 1.0, 0.3, 0.0, 0.7, 1.0),
        (SERIES_SWITCH * (1 + 1e-9), 1.0, 1.0, 0.3, 0.0, 0.7, 1.0),
        (0.31, -6.0, 0.8, 0.999, 0.3, 2.0, 0.7),
        (9.0, 3.0, 2.0, 0.001, 0.2, 1.0, 1.3),
    ],
)
def test_first_and_second_derivatives_match_mpmath(point, choice):
    def exact(*indices):
        orders = [indices.count(i) for i in range(7)]
        return float(mp.diff(lambda t, *rest: reference.logpdf(t, choice, *rest), point, orders))

    x = jnp.array(point)
    assert_allclose(gradient(x, choice), [exact(i) for i in range(7)], rtol=1e-9, atol=1e-10)
    rows, columns = np.triu_indices(7)
    expected = [exact(i, j) for i, j in zip(rows, columns, strict=True)]
    assert_allclose(hessian(x, choice)[rows, columns], expected, rtol=1e-7, atol=1e-7)


def test_lanes_outside_the_support_add_nothing_to_a_gradient():
    time = jnp.array([0.8, 0.3, 0.1, -1.0, -jnp.inf, jnp.inf])
    x = jnp.array([1.0, 1.5, 0.4, 0.3, 0.5])
    assert (fpt.DDM(*x).logpdf(time, 1)[1:] == -jnp.inf).all()
    assert (fpt.DDM(*x).pdf(time, 1)[1:] == 0).all()
    together = jax.grad(lambda x: fpt.DDM(*x).logpdf(time, 1).sum())(x)
    assert_allclose(together, gradient(jnp.array([0.8, *x, 1.0]), 1)[1:6], rtol=1e-12)


def test_many_lanes_give_the_values_and_gradient_of_few():
    time = jnp.array([0.35, 0.8, 2.0])

    def total(v, time):
        return fpt.DDM(v, 1.5, 0.4, 0.3).logpdf(time, 0).mean()

    few, many = (jax.value_and_grad(total)(1.0, t) for t in (time, jnp.tile(time, 4001)))
    assert_allclose(many, few, rtol=1e-12)


@pytest.mark.slow
def test_many_trials_in_large_blocks_get_what_a_few_do():
    time, choice, copies = np.array([0.1, 0.31, 0.4, 2.0, 9.0]), np.array([1, 0, 1, 0, 1]), 60_001

    @jax.jit
    def scored(x, time, choice):
        values, pull = jax.vjp(lambda x: fpt.DDM(*x).logpdf(time, choice), x)
        return values, pull(jnp.ones_like(values))[0]

    x = jnp.array([1.0, 1.5, 0.45, 0.3, 1.0])
    values, gradient = scored(x, np.tile(time, copies), np.tile(choice, copies))
    few, each = scored(x, time, choice)
    assert_allclose(values, np.tile(few, copies), rtol=1e-14)
    assert_allclose(gradient, copies * each, rtol=1e-10)


def test_a_density_is_exported_for_any_number_of_trials():
    ddm, times = fpt.DDM(1.0, 2.0), np.linspace(0.3, 2, 5)
    lengths = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), times.dtype)
    exported = jax.export.export(jax.jit(lambda time: ddm.logpdf(time, 1)))(lengths)
    assert np.allclose(exported.call(times), ddm.logpdf(times, 1))

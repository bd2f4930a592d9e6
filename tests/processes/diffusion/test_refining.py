import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import jaxfpt as fpt
from jaxfpt.processes.diffusion.shared_solves.conditions import CHUNK, by_condition

KEY = jax.random.key(0)
# The second leak is too strong for the first resolution. The last set repeats it.
LEAKS = np.array([0.5, 6.0, -1.0, 6.0])


def leaky(leak, **settings):
    return fpt.Diffusion(lambda x, t: 3 - leak * x, upper=1.8, lower=-1.8, x0=0.5, **settings)


def mean_by_quadrature(leak):
    """The mean time, from the Green's function of the scale and speed densities."""
    x = np.linspace(-1.8, 1.8, 36001)
    potential, start = 6 * x - leak * x * x, 23000
    scale = integrate.cumulative_trapezoid(np.exp(-potential), x, initial=0)
    rest = integrate.cumulative_trapezoid(np.exp(-potential[::-1]), x, initial=0)[::-1]
    green = np.where(x < x[start], scale * rest[start], scale[start] * rest) / scale[-1]
    return 2 * integrate.trapezoid(green * np.exp(potential), x)


@pytest.mark.parametrize("each", [1, CHUNK + 44])
def test_only_the_conditions_that_fail_go_on_to_the_next_attempt(each):
    def attempt(number):
        return lambda _, needs, __: (100.0 * number * needs, needs > number)

    def answers(needs, queries):
        attempts = [attempt(number) for number in (1, 2, 3)]
        return by_condition(attempts, jnp.add, (), needs[:, None], jnp.zeros(()), queries)

    needs, queries = np.array([2.0, 1.0, 3.0, 1.0, 2.0, 4.0, 0.5]), np.linspace(0, 1, each)
    used = np.minimum(np.ceil(needs), 3)
    assert_allclose(answers(needs, queries), (100 * used * needs)[:, None] + queries)
    assert_allclose(jax.grad(lambda x: answers(x, queries).sum())(needs), 100 * used * each)


@pytest.mark.slow
def test_under_vmap_each_set_is_refined_as_it_is_alone():
    def answer(leak, refinements):
        process = leaky(leak, refinements=refinements)
        return process.mean(), process.fault("mean")

    means, faults = jax.jit(jax.vmap(lambda leak: answer(leak, 0)))(LEAKS)
    assert_array_equal(np.isnan(means), LEAKS == 6)
    assert_array_equal(faults, np.where(LEAKS == 6, fpt.Fault.UNRESOLVED, fpt.Fault.NONE))
    with pytest.raises(ValueError, match=fpt.Fault(faults[1]).reason):
        leaky(6.0, refinements=0).mean()

    refined = jax.jit(jax.vmap(lambda leak: leaky(leak, refinements=1).mean()))(LEAKS)
    assert_allclose(refined, [mean_by_quadrature(leak) for leak in LEAKS], rtol=2e-3)
    assert_allclose(refined[::2], means[::2], rtol=1e-9)
    assert_allclose(refined, [leaky(leak).mean() for leak in LEAKS.tolist()], rtol=1e-9)
    assert_allclose(refined, leaky(LEAKS).mean(), rtol=1e-9)


@pytest.mark.slow
def test_a_refined_set_has_its_gradient_under_jit():
    def total(leaks):
        return leaky(leaks, refinements=1).logpdf(0.7, 1).sum()

    def alone(leak):
        return leaky(leak).logpdf(0.7, 1)

    assert leaky(6.0, refinements=0).fault("logpdf", 0.7, 1) == fpt.Fault.UNRESOLVED
    differences = [(alone(x + 1e-3) - alone(x - 1e-3)) / 2e-3 for x in LEAKS.tolist()]
    assert_allclose(jax.jit(jax.grad(total))(LEAKS), differences, rtol=5e-3)


@pytest.mark.slow
def test_exact_draws_are_refined_under_vmap_as_they_are_alone():
    def wavy(frequency, **settings):
        return fpt.Diffusion(
            lambda x, t: 2 * jnp.sin(frequency * x), upper=1.0, lower=-1.0, **settings
        )

    assert (wavy(150.0, refinements=0).fault("sample", KEY, 9) == fpt.Fault.ROUGH).all()
    frequencies = np.array([1.0, 150.0])
    times = jax.vmap(lambda x: wavy(x, refinements=1).sample(KEY, 9).time)(frequencies)
    assert np.isfinite(times).all()
    assert_allclose(times, [wavy(x).sample(KEY, 9).time for x in frequencies.tolist()], rtol=1e-9)


def test_a_draw_that_is_nan_for_an_invalid_argument_has_a_fault():
    def why(dt):
        return leaky(1.0).fault("sample", KEY, method="euler", dt=dt)

    assert jax.vmap(why)(np.array([0.01, -1.0])).tolist() == [fpt.Fault.NONE, fpt.Fault.ARGUMENT]


def test_what_is_not_a_method_or_a_count_is_refused():
    with pytest.raises(ValueError, match="method must be"):
        leaky(1.0).fault("density", 0.7, 1)
    with pytest.raises(ValueError, match="refinements must be"):
        leaky(1.0, refinements=4)

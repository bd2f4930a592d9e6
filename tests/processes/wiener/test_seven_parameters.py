import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests import published, reference
from tests.checks import integral

FULL = {"v": 1.0, "a": 1.5, "w": 0.45, "t0": 0.3, "sv": 1.0, "sw": 0.2, "st0": 0.15}


@pytest.mark.slow
def test_pdf_and_cdf_match_wienr():
    time, *values = np.transpose(published.WIENR)
    model, choice = fpt.DDM(**FULL), np.array([[1], [0]])
    assert_allclose(model.pdf(time, choice), values[:2], rtol=0, atol=1e-7)
    assert_allclose(model.cdf(time, choice), values[2:], rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("absent", [(), ("sw",), ("st0",), ("sv", "sw")])
def test_pdf_and_cdf_match_brute_force_up_to_wide_ranges(absent):
    time, choice, parameters = reference.seven_parameter_cases(120, seed=len(absent))
    kept = {name: x for name, x in parameters.items() if name not in absent}
    columns = [kept.get(name, 0 * time) for name in parameters]
    pdf, cdf = np.transpose(
        [reference.seven_parameter(*x) for x in zip(time, choice, *columns, strict=True)]
    )
    model = fpt.DDM(**kept)
    assert_allclose(model.pdf(time, choice), pdf, rtol=0, atol=1e-6)
    assert_allclose(model.logpdf(time, choice)[pdf > 1e-9], np.log(pdf[pdf > 1e-9]), atol=1e-6)
    if len(absent) < 2:
        assert_allclose(model.cdf(time, choice), cdf, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_the_other_methods_agree_with_integrals_of_the_density():
    model, choice = fpt.DDM(**{**FULL, "sw": 0.8}), np.array([0, 1])

    def moments(low):
        def weighted(t):
            return (t + 0.3) ** np.arange(3).reshape(3, 1, 1, 1) * model.pdf(
                t + 0.3, choice[:, None, None]
            )

        return integral(weighted, low, 60)

    mass, first, second = moments(1e-6)
    assert_allclose(model.probability(choice), mass, rtol=1e-6)
    assert_allclose(model.mean(choice), first / mass, rtol=1e-6)
    assert_allclose(model.variance(choice), second / mass - (first / mass) ** 2, rtol=1e-5)
    for time in (0.4, 9.0):
        assert_allclose(np.exp(model.logsf(time)), moments(time - 0.3)[0].sum(), rtol=1e-6)
    p = np.array([[1e-9], [0.01], [0.5], [0.999]])
    assert_allclose(model.cdf(model.quantile(p, choice), choice), p * mass, rtol=1e-6)


TIMES, CHOICES = jnp.array([0.36, 0.44, 0.6, 2.0, 0.1]), jnp.array([1, 0, 1, 0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logpdf", "cdf"])
def test_values_and_gradients_are_right_and_continuous_as_the_ranges_vanish(name):
    def total(x):
        values = getattr(fpt.DDM(*x), name)(TIMES, CHOICES)
        return values[:4].sum()

    both = jax.jit(jax.value_and_grad(total))
    x = np.array(list(FULL.values()))
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(7)]
    assert_allclose(both(x)[1], differences, rtol=2e-5, atol=1e-6)

    # With no range, sw has no effect, and st0 half that of t0.
    value, slopes = jax.jit(jax.value_and_grad(total))(x[:5])
    for small in (0, 1e-12, 1e-7):
        limit = both(np.array([*x[:5], small, small]))
        assert_allclose(limit[0], value, rtol=1e-5)
        assert_allclose(limit[1], [*slopes, 0, slopes[3] / 2], rtol=1e-4, atol=1e-4)
    # The slope in sw is linear in it, right across the change from one formula to the other.
    widths = np.geomspace(1e-5, 0.01, 25)
    bend = np.array([both(np.array([*x[:5], sw, 0.15]))[1][5] for sw in widths]) / widths
    assert_allclose(bend, bend[0], rtol=2e-3)


@pytest.mark.slow
def test_the_closed_form_for_st0_alone_has_the_right_gradient():
    both = jax.jit(
        jax.value_and_grad(lambda x: fpt.DDM(*x[:4], st0=x[4]).logpdf(TIMES, CHOICES)[:4].sum())
    )
    for st0 in (2e-6, 0.1):
        x = np.array([1.0, 1.5, 0.45, 0.3, st0])
        differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
        assert_allclose(both(x)[1], differences, rtol=1e-6)


@pytest.mark.slow
def test_extreme_lanes_stay_right_and_invalid_ones_are_nan():
    v, w, sw = np.transpose(
        [(1e4, 0.5, 0.1), (1.0, 1e-9, 1e-9), (0.0, 0.5, 1 - 1e-9), (1.0, 0.2, 0.5)]
    )

    @jax.jit
    def values(v, w, sw):
        model = fpt.DDM(v, 1.0, w, sv=0.0, sw=sw, st0=0.2)
        return model.pdf(0.1, 1) + model.pdf(0.1, 0)

    # Within the range of delays, the density is the chance of having decided, over st0.
    starts = (np.arange(2000) + 0.5) / 2000
    third = 1 - np.exp(fpt.DDM(0.0, 1.0, starts).logsf(0.1)).mean()
    assert_allclose(values(v, w, sw), np.array([1, 1, third, np.nan]) / 0.2, rtol=1e-6)


@pytest.mark.slow
def test_float32_density_is_sound():
    time, choice, parameters = reference.seven_parameter_cases(120, seed=0)
    single = fpt.DDM(**{name: np.float32(x) for name, x in parameters.items()})
    values = single.pdf(np.float32(time), choice)
    assert values.dtype == np.float32
    assert_allclose(values, fpt.DDM(**parameters).pdf(time, choice), rtol=1e-3, atol=1e-5)

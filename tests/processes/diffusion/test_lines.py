"""Straight boundaries in closed form, against Anderson's images and SciPy's inverse Gaussian."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxfpt as fpt
from jaxfpt.models import linear_collapse
from tests.checks import KOLMOGOROV_LIMIT, integral
from tests.diffusions import converging_density

KEY, BOTH = jax.random.key(3), np.array([0, 1])
SHARES = np.linspace(0.02, 0.6, 12)


@given(st.floats(-4, 4), st.floats(1.5, 4), st.floats(0.3, 3))
def test_the_density_between_two_lines_is_that_of_the_images(v, a, rate):
    t = SHARES / rate
    expected = np.stack([converging_density(t, v, a / 2, rate * a / 2, c) for c in BOTH], 1)
    found = linear_collapse(v, a, rate, t0=0.25).pdf(t[:, None] + 0.25, BOTH)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_no_collapse_is_the_ddm_and_nothing_comes_after_the_lines_meet():
    time, ddm = SHARES[:, None] * 5, fpt.DDM(-0.7, 1.5, 0.3, 0.2, sigma=1.3)
    level = linear_collapse(-0.7, 1.5, 0.0, 0.3, 0.2, sigma=1.3)
    np.testing.assert_allclose(level.logpdf(time, BOTH), ddm.logpdf(time, BOTH), rtol=1e-12)
    assert (linear_collapse(1.0, 2.0, 0.5, t0=0.25).logpdf([2.25, 9, np.inf], 1) == -np.inf).all()


@pytest.mark.slow
def test_tails_quantiles_and_draws_follow_the_density_up_to_a_horizon():
    model = dataclasses.replace(linear_collapse(0.8, 2.0, 0.5, 0.35, 0.2, sigma=1.2), horizon=0.9)
    times = np.array([0.3, 0.6, 1.1, 5.0])
    areas = np.array(
        [
            [integral(lambda t, c=c: model.pdf(t, c), 0.2001, min(end, 1.1)) for c in BOTH]
            for end in times
        ]
    )
    np.testing.assert_allclose(model.cdf(times[:, None], BOTH), areas, rtol=1e-8)
    np.testing.assert_allclose(np.exp(model.logsf(times)), 1 - areas.sum(1), rtol=1e-7)
    np.testing.assert_allclose(model.quantile(areas[:2] / areas[-1], BOTH).T, [times[:2]] * 2, 1e-7)
    time, choice = map(np.asarray, model.sample(KEY, 200_000))
    seen = [[np.mean((time <= end) & (choice == c)) for c in BOTH] for end in times]
    assert (np.abs(seen - areas) < 4.5 * np.sqrt(areas / len(time))).all()


@pytest.mark.slow
def test_an_uneven_start_and_its_gradient_agree_with_the_solver():
    def scores(p, shortcuts):
        model = linear_collapse(*p[:5], sigma=p[5])
        model = dataclasses.replace(model, shortcuts=shortcuts, accuracy=1e-7)
        return model.logpdf(np.array([0.3, 0.6, 1.5]), np.array([0, 1, 1]))

    p = np.array([0.8, 2.0, 0.5, 0.35, 0.2, 1.2])
    np.testing.assert_allclose(scores(p, True), scores(p, False), atol=1e-6)
    differences = [(scores(p + h, False) - scores(p - h, False)) / 2e-4 for h in 1e-4 * np.eye(6)]
    np.testing.assert_allclose(jax.jacrev(scores)(p, True).T, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_draws_have_a_gradient_in_the_rate_even_where_it_is_zero():
    slope = jax.grad(lambda rate: linear_collapse(0.0, 2.0, rate).sample(KEY, 50_000).time.mean())
    # With no drift the mean of t is that of (1 - rate t)^2, whose slope at rate 0 is -2 E[t].
    assert slope(0.0) == pytest.approx(-2, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
def test_one_line_gives_the_inverse_gaussian(side):
    def line(t):
        return side * (1.2 + t / 2)

    fields = {"upper" if side == 1 else "lower": line, "x0": side * 0.2, "t0": 0.1}
    model, law = fpt.Diffusion(side * 2.0, 0.8, **fields), stats.invgauss(0.64 / 1.5, 0.1, 1 / 0.64)
    assert not model.is_solved
    np.testing.assert_allclose(model.logpdf(0.1 + 9 * SHARES), law.logpdf(0.1 + 9 * SHARES), 1e-10)
    np.testing.assert_allclose(model.logsf(0.1 + 9 * SHARES), law.logsf(0.1 + 9 * SHARES), 1e-8)
    np.testing.assert_allclose(model.quantile(SHARES), law.ppf(SHARES), rtol=1e-8)
    time = model.sample(KEY, 40_000).time
    assert stats.kstest(time, law.cdf).statistic * 200 < KOLMOGOROV_LIMIT


@pytest.mark.parametrize(
    "fields",
    [
        {"upper": lambda t: 1 - t * t},
        {"upper": lambda t: 1 / (1 + t)},
        {"upper": lambda t: 2 - t.astype(int)},
        {"upper": lambda t: 1 - t, "noise": lambda x, t: 1 + t},
        {"upper": lambda t: 1 - t, "lower": -1.0, "reflect": "lower"},
        {"upper": lambda t: 1 + t, "lower": lambda t: -1 - t},
    ],
)
def test_what_only_resembles_a_closed_form_is_left_to_the_solver(fields):
    model = fpt.Diffusion(1.0, **fields)
    assert model.is_solved
    with pytest.raises(ValueError, match="method 'lines' needs"):
        model.sample(KEY, 10, "lines")


def test_invalid_traced_values_are_nan_in_their_own_lanes():
    def score(a, rate):
        return linear_collapse(1.0, a, rate).logpdf(0.5, 1)

    found = jax.jit(score)(np.array([2.0, -2.0, 2.0]), np.array([0.3, 0.3, -0.3]))
    assert np.isnan(found).tolist() == [False, True, True]


@pytest.mark.slow
def test_a_covariate_on_the_drift_is_recovered_from_steps():
    theta = np.random.default_rng(0).normal(size=3000)
    model = linear_collapse(1 + theta / 2, 2.0, 0.4, t0=0.3)
    time, choice = map(np.asarray, model.sample(KEY, method="euler", dt=5e-4))
    trials = pd.DataFrame({"rt": time, "choice": choice, "theta": theta})
    result = fpt.fit(trials, {"v": "theta"}, linear_collapse)
    assert result.converged
    assert (result.table["se"] < 0.07).all()
    assert (np.abs(result.table["estimate"] - [1, 0.5, 2, 0.4, 0.3]) < 4 * result.table["se"]).all()

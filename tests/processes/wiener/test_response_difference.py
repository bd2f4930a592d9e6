"""`d`: a non-decision time that differs between the responses, against two models without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests import reference

KEY = jax.random.key(0)
TIMES = np.array([0.2, 0.26, 0.3, 0.37, 0.6, 2.0])
PLAIN = {"v": 0.7, "a": 1.3, "w": 0.4}


def test_a_positive_d_makes_the_upper_response_sooner():
    model = fpt.from_rtdists(1.3, 0.7, 0.3, z=0.52, d=0.1)
    for upper, delay in ((True, 0.25), (False, 0.35)):
        expected = [
            float(reference.logpdf(t - delay, upper, *PLAIN.values())) if t > delay else -np.inf
            for t in TIMES
        ]
        assert_allclose(model.logpdf(TIMES, int(upper)), expected)


@pytest.mark.parametrize(
    "more",
    [
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"sv": 0.5, "sw": 0.2, "st0": 0.1}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_law_is_that_of_each_response_with_its_own_delay(more):
    model = fpt.DDM(**PLAIN, t0=0.3, d=0.1, **more)
    sides = [fpt.DDM(**PLAIN, t0=delay, **more) for delay in (0.35, 0.25)]
    for choice, side in enumerate(sides):
        assert_allclose(model.cdf(TIMES, choice), side.cdf(TIMES, choice), atol=1e-14)
        assert_allclose(model.quantile(0.3, choice), side.quantile(0.3, choice))
        assert_allclose(model.mean(choice), side.mean(choice))
    ended = sum(side.cdf(TIMES, choice) for choice, side in enumerate(sides))
    assert_allclose(np.exp(model.logsf(TIMES)), 1 - ended)
    chance, mean, variance = np.transpose(
        [[x.probability(c), x.mean(c), x.variance(c)] for c, x in enumerate(sides)]
    )
    assert_allclose(model.mean(), chance @ mean)
    assert_allclose(model.variance(), chance @ (variance + mean**2) - (chance @ mean) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"given": 0}, {"method": "euler", "dt": 0.01}], ids=str)
def test_draws_are_shifted_by_their_choice(options):
    time, choice = fpt.DDM(**PLAIN, t0=0.3).sample(KEY, 500, **options)
    shifted = fpt.DDM(**PLAIN, t0=0.3, d=0.1).sample(KEY, 500, **options)
    assert_allclose(shifted.time, time + np.where(choice == 1, -0.05, 0.05))
    assert_allclose(shifted.choice, choice)


@pytest.mark.slow
def test_the_gradient_of_draws_includes_the_change_of_choice():
    def model(x):
        return fpt.DDM(x[0], 1.0, x[1], t0=x[2], d=x[3])

    at = jnp.array([0.5, 0.45, 0.5, 0.6])
    each = jax.jacfwd(lambda x: model(x).sample(KEY, 100_000).time)(at)
    exact = [(model(at + h).mean() - model(at - h).mean()) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert np.all(np.abs(each.mean(0) - np.array(exact)) < 4 * each.std(0) / 100_000**0.5 + 1e-8)
    assert np.all(each.std(0) / 100_000**0.5 < 0.01)
    both = jax.grad(lambda x: model(x).expect(lambda time, _: time, KEY, 100_000))(at)
    assert_allclose(both, exact, atol=0.005)


@pytest.mark.slow
def test_a_fit_recovers_d_and_can_simulate_it():
    rt, choice = fpt.DDM(0.5, 1.3, t0=0.3, d=-0.08).sample(KEY, 1000)
    result = fpt.fit(pd.DataFrame({"rt": rt, "choice": choice}), {"d": "1"})
    errors = (result.table["estimate"] - [0.5, 1.3, 0.3, -0.08]) / result.table["se"]
    assert errors.abs().max() < 3
    assert result.notices == []
    lower, upper = result.simulate(KEY).groupby("choice")["rt"].min()
    assert upper - lower == pytest.approx(0.08, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("t0", [0.3, fpt.Free(low=0.27)], ids=["fixed", "bounded"])
def test_d_has_a_possible_start_when_t0_cannot_give_way(t0):
    time, choice = map(
        np.asarray, fpt.DDM(0.8, 1.5, t0=0.3, d=-0.2).sample(jax.random.key(0), 1000)
    )
    result = fpt.fit(pd.DataFrame({"rt": time, "choice": choice}), {"d": "1", "t0": t0})
    assert result.table.set_index("parameter")["estimate"]["d"] == pytest.approx(-0.2, abs=0.03)


def test_neither_non_decision_time_may_be_negative():
    with pytest.raises(ValueError, match=r"d must be within 2 \* t0"):
        fpt.DDM(1.0, 1.0, t0=0.1, d=-0.3)
    assert np.isnan(jax.jit(lambda d: fpt.DDM(1.0, 1.0, t0=0.1, d=d).logpdf(0.5, 1))(0.3))

"""Solves that are shared between trials, against a solve for each trial."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfpt as fpt
from jaxfpt import _progress
from jaxfpt._xla import cache, forms
from jaxfpt._xla.capture import capture
from jaxfpt.fitting import estimation, loss
from jaxfpt.fitting.search import Problem
from jaxfpt.models import linear_collapse, weibull_collapse

TRIALS, ACCURACY = 40, 1e-4
_rng = np.random.default_rng(0)
THETA, TIME = _rng.uniform(-1, 1, TRIALS), _rng.uniform(0.3, 1.6, TRIALS)
CHOICE, ONES = _rng.integers(0, 2, TRIALS), np.ones(TRIALS)


def _used_twice(t):
    shifted = 2.0 + t
    return shifted + jnp.sin(shifted) - 7.0


@pytest.mark.parametrize(
    ("function", "constant"),
    [
        (lambda t: 2.0, 2),
        (lambda t: 2.0 - (jnp.sin(t) + 5.0), -3),
        (lambda t: -(t - 2.0) + 3.0 * t, 2),
        (lambda t: 3.0 * (t + 2.0), 0),
        (_used_twice, -7),
    ],
)
def test_only_what_is_added_to_a_function_is_taken_out_of_it(function, constant):
    terms, rest = forms.split_constant(capture("f", function, ("t",)))
    assert sum(terms) == constant
    assert rest(0.7) + constant == pytest.approx(function(0.7))


def assert_alike(found, expected, accuracy=ACCURACY):
    assert np.isfinite(expected).all()
    assert (np.abs(found - expected) <= accuracy * np.maximum(np.abs(expected), 1)).all()


@partial(jax.jit, static_argnums=(0, 1))
def scores_and_slopes(model, shortcuts, parameters):
    """`[score and slopes, trial]`. So many nodes make the solver's own error negligible."""

    def scores(parameters):
        process = dataclasses.replace(model(*parameters), shortcuts=shortcuts, nodes=40)
        return process.logpdf(TIME, CHOICE)

    value, backward = jax.vjp(scores, parameters)
    return jnp.concatenate([value[None], *backward(ONES)])


def _pulsed(v, height, bound):
    return fpt.Diffusion(
        lambda x, t: height * jnp.exp(-5 * t) + v - jnp.where(t > 0.5, 1.0, 0.0),
        1.2,
        lambda t: bound / (1 + t),
        -1.0,
        x0=0.2,
        t0=0.1,
        jumps=0.5,
    )


@pytest.mark.slow
@pytest.mark.optimised
@settings(max_examples=10)
@given(st.floats(-3, 3), st.floats(0, 3), st.floats(-6, 6), st.floats(1, 2))
def test_a_constant_in_the_drift_factors_out(v, slope, height, bound):
    parameters = np.stack([v + slope * THETA, height * ONES, bound * ONES])
    found, expected = (scores_and_slopes(_pulsed, x, parameters) for x in (True, False))
    assert_alike(found, expected)


def _leaky(v, a, leak):
    return weibull_collapse(v, a, 2.0, 2.0, 0.45, 0.1, leak)


@pytest.mark.slow
@pytest.mark.optimised
@settings(max_examples=10)
@given(st.floats(-2, 2), st.floats(1.5, 2.5), st.floats(-2, 3), st.integers(0, 2))
def test_a_covariate_on_any_parameter_is_interpolated(v, a, leak, which):
    parameters = np.outer([v, a, leak], ONES)
    parameters[which] += (2, 0.4, 1.5)[which] * THETA
    found, expected = (scores_and_slopes(_leaky, x, parameters) for x in (True, False))
    assert_alike(found, expected)


@pytest.mark.slow
def test_interpolated_draws_and_tails_are_those_of_each_trial_alone():
    key, v = jax.random.key(0), 1 + 2 * THETA
    model = _leaky(v, 2.0, 1.0)
    time, choice = model.sample(key)
    survival = model.logsf(TIME)
    for i in range(0, TRIALS, 4):
        alone = _leaky(v[i], 2.0, 1.0)
        own = alone.sample(key, TRIALS)
        assert own.choice[i] == choice[i]
        assert_alike(time[i], own.time[i])
        assert_alike(survival[i], alone.logsf(TIME[i]))


@pytest.mark.slow
def test_draws_under_vmap_are_shared_among_members_that_each_have_few_conditions():
    key, offsets = jax.random.key(0), np.resize([-0.5, 0.5], TRIALS)
    draw = jax.jit(jax.vmap(lambda v: _leaky(v + offsets, 2.0, 1.0).sample(key)))
    for drifts in (THETA, np.sign(THETA)):
        time, choice = draw(drifts)
        alone = _leaky(drifts[3] + 0.5, 2.0, 1.0).sample(key, TRIALS)
        np.testing.assert_array_equal(choice[3, 1::2], alone.choice[1::2])
        assert_alike(time[3, 1::2], alone.time[1::2])


ONSETS = np.linspace(-2, 4, 61)


@pytest.mark.parametrize(
    ("drift", "solves"),
    [
        (lambda x, t: ONSETS * jnp.where(t > 0.5, 1.0, x), 7),
        (lambda x, t: jnp.where(t > 0.5, ONSETS, x) - ONSETS * x, 7),
        (lambda x, t: jnp.exp(-ONSETS * t), 7),
        (lambda x, t: jnp.where((t > ONSETS) & (t < ONSETS + 0.1), 5.0, 0.0), 61),
        (lambda x, t: jnp.exp(-((t - ONSETS) ** 2) * 400), 61),
        (lambda x, t: jnp.exp((t - ONSETS) * (ONSETS - t) * 400), 61),
        (lambda x, t: jnp.tanh(90 * (t - ONSETS)) - jnp.tanh(90 * (t - ONSETS - 0.1)), 61),
        (lambda x, t: jnp.sin(ONSETS * t), 61),
        (lambda x, t: jnp.tanh(0.01 / (t - ONSETS)), 61),
        (lambda x, t: 2 / (1 + (3 + ONSETS) * t), 7),
    ],
)
def test_no_covariate_is_interpolated_whose_effect_could_hide_between_the_nodes(drift, solves):
    assert fpt.Diffusion(drift, upper=1.0, lower=-1.0).count_solves() == solves


@pytest.mark.slow
def test_a_pulse_with_an_onset_for_each_trial_is_seen_in_every_one():
    def pulsed(onset):
        return fpt.Diffusion(
            lambda x, t: 0.5 + 5 * jnp.exp(-(((t - onset) / 0.05) ** 2)), upper=1.0, lower=-1.0
        )

    alone = np.array([pulsed(onset).logpdf(0.5, 0) for onset in ONSETS])
    assert np.ptp(alone) > 1
    assert_alike(pulsed(ONSETS).logpdf(0.5, 0), alone)


@pytest.mark.slow
def test_a_fault_in_some_trials_does_not_spread_to_those_that_share_their_solves():
    # The noise reaches zero before the upper boundary where the slope is over 1.
    slopes = np.r_[np.linspace(0, 0.3, 12), 1.5, 2.0]
    model = fpt.Diffusion(0.5, lambda x, t: 1 - slopes * x, upper=1.0, lower=-1.0)
    np.testing.assert_array_equal(model.fault("logpdf", 0.5, 1), (slopes > 1) * fpt.Fault.NOISE)


def test_solves_are_counted():
    v, a = 1 + THETA, 2 + THETA**3 / 3
    models = {
        0: linear_collapse(v, a, 0.3),
        1: weibull_collapse(v, 2.0, 2.0, 2.0, t0=a / 9),
        7: weibull_collapse(v, a, 2.0, 2.0, w=0.4),
        14: _leaky(v, 2.0 + CHOICE, 1.0),
        TRIALS: _leaky(v, a, 1.0),
    }
    assert [model.count_solves() for model in models.values()] == list(models)
    assert dataclasses.replace(models[1], shortcuts=False).count_solves() == TRIALS


@pytest.mark.parametrize(("formula", "is_slow"), [("1", False), ("other", True)])
def test_a_fit_that_solves_for_each_trial_says_so_first(formula, is_slow, caplog, monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(Problem, "search", stop)
    theta, other, rt = np.random.default_rng(1).uniform(0.4, 1.4, (3, 150))
    trials = pd.DataFrame({"rt": rt, "choice": np.arange(150) % 2, "theta": theta, "other": other})
    with pytest.raises(InterruptedError):
        fpt.fit(trials, {"v": "theta", "a": formula}, fpt.models.leaky)
    assert ("solves the model about 150 times" in caplog.text) == is_slow


def test_variability_counts_towards_that_notice_and_the_steps_move_a_bar(caplog, monkeypatch):
    bars = []

    def cheap_loss(*arguments):
        scores = loss.Scores(jnp.zeros(arguments[1].rows.rt.shape), jnp.zeros(3))
        return jnp.sum((arguments[-1] - 1) ** 2), scores

    def stop(*_):
        bars.append(_progress._counters[-1].n)
        raise InterruptedError

    monkeypatch.setattr(loss, "loss", cheap_loss)
    monkeypatch.setattr(cache, "is_on", lambda: False)
    monkeypatch.setattr(estimation, "_polish", stop)
    trials = pd.DataFrame({"rt": TIME, "choice": CHOICE})
    with pytest.raises(InterruptedError):
        fpt.fit(trials, {"sv": "1", "sw": "1"}, fpt.models.leaky, progress=True)
    assert "solves the model about 140 times" in caplog.text
    assert bars[0] >= 3

"""The models of conflict tasks, against the backward equation and reference values."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxfpt as fpt
from jaxfpt.design.binding import signature_of
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.specification import specify
from jaxfpt.models import dmc, shrinking_spotlight
from tests.diffusions import upper_chance_in_stages

TRIALS = pd.DataFrame({"rt": [0.5, 0.6, 0.7], "choice": [1, 0, 1], "congruence": [1, -1, 0]})


@pytest.mark.slow
def test_the_spotlights_accuracy_solves_the_backward_equation():
    p, a, sd0, rate, sigma = 4.0, 1.2, 1.8, 12.0, 1.1
    congruences = np.array([1, 0, -1])
    # The spotlight closes over 60 stages, each with the drift at its midpoint.
    duration = sd0 / rate / 60
    sd = sd0 - rate * duration * (np.arange(60) + 0.5)
    on_flankers = 2 * norm.sf(0.5, scale=sd)
    expected = []
    for congruence in congruences:
        drifts = p * (1 - on_flankers) + congruence * p * on_flankers
        stages = [*((duration, drift, sigma) for drift in drifts), (5.0, p, sigma)]
        expected.append(upper_chance_in_stages(stages, half=a / 2, points=120))
    model = shrinking_spotlight(p, a, sd0, rate, congruences, t0=0.3, sigma=sigma)
    assert_allclose(model.probability(1), expected, atol=2e-4)


def test_the_spotlight_starts_at_a_fraction_w_of_the_way_to_the_correct_response():
    model = shrinking_spotlight(4.0, 1.2, 1.8, 12.0, -1, w=0.75, t0=0.3)
    assert_allclose([model.lower, model.x0, model.upper, model.t0], [-0.6, 0.3, 0.6, 0.3])


def test_a_fit_reads_congruence_from_its_column_and_no_parameter_from_any():
    specification = specify(ModelOptions(model=shrinking_spotlight), TRIALS.assign(w=0.9, rate=2.0))
    assert list(specification.covariates) == ["congruence"]
    assert_allclose(specification.covariates["congruence"], [1, -1, 0])
    assert not signature_of(fpt.Ballistic).from_columns


def test_a_congruence_out_of_range_is_refused_or_is_nan_if_traced():
    with pytest.raises(ValueError, match=r"column 'congruence' must be in \[-1, 1\]"):
        fpt.fit(TRIALS.assign(congruence=[1, 2, 1]), model=shrinking_spotlight)

    def first_drift(congruence):
        return shrinking_spotlight(4.0, 1.2, 1.8, 12.0, congruence).drift(0.0, 0.0)

    with pytest.raises(ValueError, match=r"^congruence must be in \[-1, 1\], but is 2"):
        first_drift(2)
    assert_allclose(jax.vmap(first_drift)(np.array([1, 2])), [4, np.nan])


def test_a_missing_congruence_is_asked_for_as_a_column():
    trials = pd.DataFrame({"rt": [0.5, 0.6, 0.7], "choice": [1, 0, 1]})
    with pytest.raises(ValueError, match="reads 'congruence' from a numeric column"):
        fpt.fit(trials, model=fpt.models.shrinking_spotlight)


# Three people's optima in dRiftDM, and their log-likelihoods by Crank-Nicolson on a fine grid.
DMC_REFERENCE = {
    1: ((4.55109, 2 * 0.44557, 0.10260, 0.03504, 0.34066, 0.03220, 7.38604), 409.53),
    2: ((4.17422, 2 * 0.38669, 0.07852, 0.06677, 0.29205, 0.04034, 7.73589), 376.62),
    3: ((5.65223, 2 * 0.58472, 0.17955, 0.10097, 0.31920, 0.01424, 3.83969), 471.64),
}


@pytest.fixture(scope="module")
def flanker(real_data):
    table = pd.read_csv(real_data / "flanker.csv")
    congruence = np.where(table["Cond"] == "comp", 1, -1)
    return table.assign(rt=table["RT"], choice=1 - table["Error"], congruence=congruence)


@pytest.mark.slow
def test_dmc_has_the_reference_log_likelihoods(flanker):
    for person, ((v, a, amplitude, *rest), expected) in DMC_REFERENCE.items():
        total = 0
        for congruence, rows in flanker[flanker["ID"] == person].groupby("congruence"):
            model = dmc(v, a, congruence * amplitude, *rest)
            total += model.logpdf(rows["rt"].to_numpy(), rows["choice"].to_numpy()).sum()
        assert total == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("shape", [2.0, 3.5])
def test_dmcs_automatic_process_follows_the_gamma_function_of_the_paper(shape):
    v, amplitude, tau = 4.0, -0.1, 0.05
    drift = dmc(v, 1.0, amplitude, tau, shape=shape).drift
    for t in 0.01, (shape - 1) * tau, 0.3:
        mean = amplitude * np.exp(-t / tau) * (t * np.e / ((shape - 1) * tau)) ** (shape - 1)
        times, weights = np.polynomial.legendre.leggauss(60)
        covered = weights @ jax.vmap(drift, (None, 0))(0.0, t * (times + 1) / 2) * t / 2
        assert covered == pytest.approx(v * t + mean, abs=1e-7)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fit_of_dmc_from_default_starts_passes_the_reference_optimum(flanker):
    result = fpt.fit(flanker[flanker["ID"] == 1], {"amplitude": "0 + congruence"}, dmc)
    assert result.converged
    assert result.groups["loglik"].item() > DMC_REFERENCE[1][1]
    assert result.groups["message"].item() == "on a bound: start_shape"


@partial(jax.jit, static_argnums=0)
def _smoothed_scores(level, parameters, time):
    def scores(parameters):
        return dmc(*parameters).with_effort(level, 1.0).logpdf(time, np.array([[0], [1]]))

    return scores(parameters), jax.jacfwd(scores)(parameters)


@pytest.mark.slow
def test_the_solver_that_fits_try_first_agrees_with_the_general_one_or_gives_nan():
    low, high = [2, 0.6, -0.2, 0.02, 0.25, 0.01, 1], [7, 1.4, 0.2, 0.2, 0.4, 0.05, 12]
    time, answered = np.linspace(0.25, 0.9, 12), []
    for parameters in np.random.default_rng(0).uniform(low, high, (12, 7)):
        expected = np.asarray(dmc(*parameters).logpdf(time, np.array([[0], [1]])))
        found, slopes = _smoothed_scores(0, parameters, time)
        # Each solver is allowed this much.
        assert not (np.abs(found - expected) > 2e-4 * np.maximum(-expected / 3, 1)).any()
        answered.append(np.isfinite(found))
    assert 0.8 < np.mean(answered) < 1
    for k, step in enumerate(1e-4 * np.diag(parameters)):
        more, less = (_smoothed_scores(0, parameters + x, time)[0] for x in (step, -step))
        assert_allclose(slopes[..., k] * step[k], (more - less) / 2, atol=30 * 1e-4 * 1e-4)


@pytest.mark.slow
def test_that_solver_does_not_step_over_a_pulse():
    def score(height):
        def drift(_, t):
            return 2 + jax.numpy.where((t > 0.2) & (t < 0.201), height, 0)

        delay = fpt.delays.TruncatedNormal(0.3, 0.04)
        model = fpt.Diffusion(drift, upper=0.5, lower=-0.5, delay=delay)
        return model.with_effort(0, 1.0).logpdf(np.array([0.7]), 1)[0]

    stages = fpt.Staged(np.array([[2.0, 2, 2], [2, 7, 2]]), np.array([0, 0.2, 0.201]), 1.0)
    exact = fpt.Delayed(stages, fpt.delays.TruncatedNormal(0.3, 0.04)).logpdf(0.7, 1)
    assert_allclose(jax.jit(jax.vmap(score))(np.array([0.0, 5.0])), exact, atol=1e-4)


@pytest.mark.slow
def test_a_start_that_is_fixed_in_the_middle_is_fitted_and_saved(flanker, tmp_path):
    _, a, _, tau, t0, sd_t0, _ = DMC_REFERENCE[1][0]
    rows = flanker[flanker["ID"] == 1].query("congruence == -1")
    fixed = {"a": a, "tau": tau, "t0": t0, "sd_t0": sd_t0, "start_shape": np.inf}
    result = fpt.fit(rows, fixed, dmc, lapse=0)
    v, amplitude = result.table["estimate"]
    scores = dmc(v, a, -amplitude, tau, t0, sd_t0).logpdf(rows["rt"].values, rows["choice"].values)
    assert_allclose(result.groups["loglik"], scores.sum(), atol=0.01)
    result.save(tmp_path / "fit.json")
    assert fpt.load(tmp_path / "fit.json").specification["params"]["start_shape"] == np.inf

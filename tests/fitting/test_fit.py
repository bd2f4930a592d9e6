from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt._xla import compiling
from jaxfpt.fitting import batches
from tests import published

PARAMS = {"v": "0 + coh", "a": "0 + instruction"}
# The two people of `trials` are alike.
fit = partial(fpt.fit, pooled=True)


@pytest.fixture(scope="module")
def result(trials):
    return fit(trials, PARAMS)


@pytest.mark.slow
@pytest.mark.parametrize("lapse", published.ROITMAN_FITS)
def test_roitman_reference_fits_are_reached(real_data, lapse):
    trials = fpt.read_trials(real_data / "roitman_rts.csv", **published.ROITMAN)
    result = fit(trials, published.ROITMAN_PARAMS, by="monkey", lapse=lapse, window=(None, None))
    n, loglik, estimates, errors = zip(*published.ROITMAN_FITS[lapse], strict=True)
    assert result.converged
    assert result.groups["n"].tolist() == list(n)
    assert_allclose(result.groups["loglik"], loglik, rtol=0, atol=1e-3)
    assert_allclose(result.table["estimate"], np.ravel(estimates), rtol=1e-4)
    assert_allclose(result.table["se"], np.ravel(errors), rtol=0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_ratcliff_rouder_reference_fits_are_reached(real_data):
    trials = fpt.read_trials(real_data / "rr98.csv", **published.RR98)
    result = fit(trials, published.RR98_PARAMS, by="id", lapse=0, window=(None, None))
    n, loglik, estimates = zip(*published.RR98_FITS, strict=True)
    assert result.converged
    assert result.groups["n"].tolist() == list(n)
    assert_allclose(result.groups["loglik"], loglik, rtol=0, atol=1e-3)
    assert_allclose(result.table["estimate"], np.ravel(estimates), rtol=1e-3)


def test_a_column_named_intercept_is_not_taken_for_a_constant(trials, result):
    renamed = trials.rename(columns={"coh": "Intercept"})
    found = fit(renamed, {**PARAMS, "v": "0 + Intercept"})
    assert_allclose(found.table["estimate"], result.table["estimate"], rtol=1e-6)


def test_estimates_and_errors_match_scipy_and_the_exact_hessian(trials):
    result = fit(trials, PARAMS, lapse=0)
    coh, speed = trials["coh"].to_numpy(), (trials["instruction"] == "speed").to_numpy()

    @jax.jit
    def loss(x):
        model = fpt.DDM(x[0] * coh, jnp.where(speed, x[2], x[1]), t0=x[3])
        return -model.logpdf(trials["rt"].to_numpy(), trials["choice"].to_numpy()).sum()

    truth = [4, 1.8, 1.2, 0.3]
    best = scipy.optimize.minimize(loss, truth, method="Nelder-Mead", tol=1e-8)
    se = np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(loss))(best.x))))
    table = result.table
    assert list(table) == ["parameter", "term", "estimate", "se", "lower", "upper", "converged"]
    assert table["term"].tolist() == ["coh", "instruction[care]", "instruction[speed]", "Intercept"]
    assert_allclose(table["estimate"], best.x, rtol=1e-5)
    assert_allclose(table["se"], se, rtol=1e-4)
    assert_allclose(table["upper"] - table["lower"], 2 * 1.959964 * se, rtol=1e-4)
    assert (np.abs(table["estimate"] - truth) < 4 * se).all()
    assert_allclose([result.aic, result.bic], 2 * best.fun + 4 * np.array([2, np.log(1000)]))


def test_the_scale_of_a_covariate_or_of_the_noise_changes_nothing(trials, result):
    rescaled = fit(trials.assign(coh=trials["coh"] * 1e6), {**PARAMS, "sigma": 0.1})
    assert_allclose(rescaled.loglik, result.loglik, rtol=1e-10)
    factors = [1e-7, 0.1, 0.1, 1]
    assert_allclose(rescaled.table["se"], result.table["se"] * factors, rtol=1e-4)


def test_a_link_reports_on_its_own_scale(trials, result):
    linked = fit(trials, {**PARAMS, "a": fpt.Free("0 + instruction", link="log")})
    own, logs = result.table[1:3], linked.table[1:3]
    assert_allclose(np.exp(logs["estimate"]), own["estimate"], rtol=1e-5)
    assert_allclose(logs["se"], own["se"] / own["estimate"], rtol=1e-4)
    assert "log(a)" in str(linked)


@pytest.mark.slow
def test_a_model_function_needs_no_starting_values_and_may_change(trials, result):
    gain = 1.0

    def model(k, b, delay, coh, speed):
        return fpt.DDM(gain * k * coh, b / (1 + speed / 2), t0=delay / 10)

    table = trials.assign(speed=trials["instruction"] == "speed")
    params = dict.fromkeys(["k", "b", "delay"], "1")
    first = fit(table, params, model)
    assert first.converged
    assert (np.abs(first.table["estimate"] - [4, 1.8, 3]) < 4 * first.table["se"]).all()
    gain = -2.0
    second = fit(table, params, model)
    assert_allclose(second.table["estimate"], first.table["estimate"] * [-0.5, 1, 1], rtol=1e-4)


def test_groups_share_one_compilation_and_match_separate_fits(trials, result):
    before = compiling._program.cache_info().misses
    grouped = fit(trials, PARAMS, by="person")
    assert compiling._program.cache_info().misses == before > 0
    assert grouped.groups[["person", "n"]].to_numpy().tolist() == [["al", 200], ["bo", 800]]
    alone = fit(trials[trials["person"] == "al"], PARAMS)
    columns = ["estimate", "se"]
    assert_allclose(grouped.table[columns][:4], alone.table[columns], rtol=1e-5)


def test_many_small_groups_are_not_padded_to_one_large_one():
    assert set(batches.buckets([5000, 300, 40])) == {6144}
    assert len({batches.buckets([n], cheap=True)[0] for n in (100, 300, 1000, 3000)}) == 2
    assert batches.buckets([10**6] + [200] * 50) == [10**6] + [200] * 50


@pytest.mark.slow
def test_a_free_lapse_is_recovered_and_simulated():
    rng = np.random.default_rng(0)
    time, choice = map(np.array, fpt.DDM(1.5, 1.2, t0=0.3).sample(jax.random.key(1), 4000))
    lapsed = rng.random(4000) < 0.1
    time[lapsed], choice[lapsed] = (
        rng.uniform(0, 4, lapsed.sum()),
        rng.integers(2, size=lapsed.sum()),
    )
    result = fit(pd.DataFrame({"rt": time, "choice": choice}), lapse=fpt.Free())
    assert result.table["parameter"].tolist() == ["v", "a", "t0", "lapse"]
    assert (np.abs(result.table["estimate"] - [1.5, 1.2, 0.3, 0.1]) < 4 * result.table["se"]).all()
    slow = (result.simulate(jax.random.key(2))["rt"] > 2.5).sum()
    assert abs(slow - 150) < 4.5 * np.sqrt(2 * 150)


def test_fit_computes_in_float64_and_leaks_nothing(trials, result):
    with jax.enable_x64(False):
        again = fit(trials, PARAMS)
        assert again.simulate(jax.random.key(0))["rt"].dtype == np.float64
        assert jnp.ones(1).dtype == np.float32
    assert again.loglik == result.loglik


def test_an_estimate_on_a_bound_is_named_and_has_no_error(trials):
    result = fit(trials, {**PARAMS, "t0": fpt.Free(high=0.2)})
    assert result.converged
    assert result.groups["message"][0] == "on a bound: t0"
    assert result.table["estimate"][3] == 0.2
    assert result.table["se"].isna().tolist() == [False, False, False, True]
    fixed = fit(trials, {**PARAMS, "t0": 0.2})
    assert_allclose(result.table["se"][:3], fixed.table["se"], rtol=1e-4)


@pytest.mark.slow
def test_variability_that_the_data_lack_ends_on_zero():
    # Times spread less than any drift variability would allow.
    p = np.linspace(0.1, 0.9, 300)
    time = np.asarray(fpt.DDM(1.0, 1.5, t0=0.3).quantile(p, 1))
    trials = pd.DataFrame({"rt": time, "choice": np.arange(300) % 6 > 0})
    result = fit(trials, {"sv": "1", "t0": 0.3})
    assert result.converged
    assert result.groups["message"][0] == "on a bound: sv"
    assert result.table["estimate"][2] == 0


def test_collinear_terms_are_named_and_the_rest_is_estimated(trials, result):
    with pytest.warns(RuntimeWarning, match=r"not identified: v \(coh\), v \(twice\)"):
        found = fit(trials.assign(twice=2 * trials["coh"]), {**PARAMS, "v": "0 + coh + twice"})
    assert not found.converged
    assert found.table[["estimate", "se"]][:2].isna().all(axis=None)
    assert_allclose(found.table["se"][2:], result.table["se"][1:], rtol=1e-4)
    assert_allclose(found.aic, result.aic)


def test_free_noise_is_not_identified_beside_drift_and_boundary(trials, result):
    with pytest.warns(RuntimeWarning, match=r"not identified: v \(coh\), a .*, sigma"):
        found = fit(trials, {**PARAMS, "sigma": "1"})
    assert found.table["se"].isna().tolist() == [True, True, True, False, True]
    assert_allclose(found.table["se"][3], result.table["se"][3], rtol=1e-3)


def test_a_search_cut_short_says_so_and_gives_no_errors(trials):
    with pytest.warns(RuntimeWarning, match="did not converge in .*[va]"):
        found = fit(trials, PARAMS, max_steps=3)
    assert not found.converged
    assert found.table["se"].isna().all()
    assert "! did not converge" in str(found)


def test_one_failed_group_does_not_lose_the_others(trials):
    extra = pd.concat(
        [trials[:2].assign(person="cy"), trials[:50].assign(person="di", rt=0.5, choice=1)]
    )
    with pytest.warns(RuntimeWarning, match="in 2 of 4 groups.*2 trials are too few"):
        found = fit(pd.concat([trials, extra]), PARAMS, by="person")
    assert found.groups["converged"].tolist() == [True, True, False, False]
    assert found.table["se"].notna().tolist() == [True] * 8 + [False] * 8
    assert np.isnan(found.loglik)


def test_a_fixed_t0_beyond_the_fastest_time_is_explained(trials):
    with pytest.warns(RuntimeWarning, match="t0 cannot go below the fastest time"):
        assert not fit(trials, {**PARAMS, "t0": 0.6}, lapse=0).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": {"drift": "1"}}, "no parameter 'drift'. The parameters are 'v', 'a'"),
        ({"params": {"v": "0 + cohh"}}, r"no column 'cohh' \(did you mean 'coh'\?\)"),
        ({"params": {"v": "log(cohh)"}}, "no column 'cohh'"),
        ({"params": {"v": "log(coh - 0.1)"}}, "is not finite in"),
        ({"params": {"v": "v ~ coh"}}, "only a right-hand side"),
        ({"params": {"v": "coh +"}}, "in the formula 'v ~ coh \\+'"),
        ({"params": {"v": "0"}}, "no terms"),
        ({"params": {"v": "choice"}}, "cannot be a predictor"),
        ({"params": {"v": "open('x')"}}, "no function 'open'"),
        ({"params": {"w": 1.5}}, r"w must be in \(0, 1\)"),
        ({"params": {"w": [0.5]}}, "a number, a formula or a Free"),
        ({"params": {"a": fpt.Free(high=-1)}}, "leave no room"),
        ({"params": {"a": fpt.Free(init=-1)}}, "init for a"),
        ({"params": {"v": 1, "a": 1, "t0": 0}}, "nothing to fit"),
        ({"lapse": 1}, r"lapse must be in \[0, 1\)"),
        ({"by": "subject"}, "no column 'subject'"),
        ({"by": 0}, "with strings"),
        ({"objective": "chi2"}, "'likelihood', 'quantile', 'simulation'"),
        ({"starts": 0}, "starts must be"),
        ({"model": lambda k, coh: fpt.DDM(k * coh, 1)}, "'k' is neither in params nor a column"),
        ({"model": lambda k: k, "params": {"k": "1"}}, "must return a process"),
        ({"model": lambda k: fpt.DDM(np.exp(k), 1), "params": {"k": "1"}}, "jax.numpy"),
    ],
)
def test_bad_specifications_name_their_cause(trials, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(trials, **arguments)


def test_fit_checks_the_table_too(trials):
    with pytest.raises(ValueError, match="look like milliseconds"):
        fit(trials.assign(rt=1000 * trials["rt"]))
    with pytest.raises(ValueError, match="'coh' has a missing value in row 3"):
        fit(trials.assign(coh=trials["coh"].mask(trials.index == 2)), PARAMS)

import re
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt.checking import goodness

pytestmark = pytest.mark.optimised

KEY, PARAMS = jax.random.key(0), {"v": "0 + coh", "a": "0 + instruction"}
# The two people of `trials` are alike.
fit = partial(fpt.fit, pooled=True)


@pytest.fixture(scope="module")
def result(trials):
    return fit(trials, PARAMS)


def people(count, size):
    coh = np.resize([0.1, 0.2, 0.4], count * size)
    time, choice = map(np.asarray, fpt.DDM(4 * coh, 1.5, t0=0.3).sample(KEY))
    person = np.arange(count * size) // size
    return pd.DataFrame({"person": person, "coh": coh, "rt": time, "choice": choice})


@pytest.mark.slow
def test_the_p_values_of_true_models_are_uniform():
    table = people(400, 120)
    p = fpt.goodness_of_fit(fit(table, {"v": "0 + coh"}, by="person"), table).groups["p"]
    assert stats.kstest(p, "uniform").pvalue > 0.01
    assert 0.02 < (p < 0.05).mean() < 0.08


def test_the_tail_is_that_of_random_signs():
    rng = np.random.default_rng(0)
    terms = rng.standard_t(5, (80, 12)) @ rng.normal(size=(12, 12))
    statistics = np.sum((rng.choice([-1, 1], (100_000, 80)) @ terms) ** 2, axis=1)
    for p in (0.5, 0.05, 0.01):
        assert goodness._tail(np.quantile(statistics, 1 - p), terms) == pytest.approx(p, rel=0.1)


def test_a_factor_that_the_model_leaves_out_is_found_and_named(trials, result):
    assert not fpt.goodness_of_fit(result, trials).is_rejected
    test = fpt.goodness_of_fit(fit(trials, {"v": "0 + coh"}), trials, "Instruction")
    assert test.p < 1e-6
    assert test.p == pytest.approx(test.groups["p"][0])
    said = "(slower .{30}instruction is care|faster .{30}instruction is speed)"
    assert re.match(f"responses are {said}", test.groups["finding"][0])
    assert repr(test).startswith("The model does not fit these trials (p < 0.001).")


def test_the_plain_ddm_is_rejected_for_roitman_s_first_monkey(real_data):
    where = "monkey == 1 and 0.1 < rt < 1.65"
    table = fpt.read_trials(real_data / "roitman_rts.csv", choice="correct", where=where)
    assert fpt.goodness_of_fit(fit(table, {"v": "0 + coh"}), table).p < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"deadline": 1.0}, marks=pytest.mark.slow),
        pytest.param({"window": (0.3, 1.2)}, marks=pytest.mark.slow),
        pytest.param({"lapse": 0.1, "lapse_range": (0, 4)}, marks=pytest.mark.slow),
    ],
    ids=["plain", "deadline", "window", "lapse"],
)
def test_residuals_are_those_of_scipy_s_distribution(options):
    rt = 0.2 + stats.invgauss(0.5).rvs(300, random_state=0)
    table = pd.DataFrame({"rt": rt}, np.arange(300) * 7)
    fitted = fit(table, model=fpt.Wald, **{"lapse": 0, **options})
    v, a, t0 = fitted.table["estimate"]
    lapse, (low, high) = options.get("lapse", 0), options.get("window", (0, np.inf))

    def cdf(t):
        return (1 - lapse) * stats.invgauss(1 / (v * a), t0, a * a).cdf(t) + lapse * min(t / 4, 1)

    found = stats.norm.cdf((own := fpt.goodness_of_fit(fitted, table).residuals)["time"])
    rt = table["rt"][table["rt"].between(low, high)]
    assert own.index.equals(rt.index)
    seen = (rt < options.get("deadline", np.inf)).to_numpy()
    expected = (rt.map(cdf) - cdf(low)) / (cdf(high) - cdf(low))
    assert_allclose(found[seen], expected[seen], atol=1e-9)
    assert (found[~seen] > cdf(1.0)).all()


def test_the_residual_of_a_choice_is_within_its_probability_at_that_time():
    """With a start nearer to one boundary, that probability changes with the time."""
    table = people(1, 300)
    fitted = fit(table, {"w": 0.3}, lapse=0)
    v, a, t0 = fitted.table["estimate"]
    k, t = np.arange(1, 400)[:, None], table["rt"].to_numpy() - t0
    decay = k * np.exp(-((k * np.pi / a) ** 2) * t / 2)
    lower = np.exp(-v * a * 0.3) * np.sum(decay * np.sin(k * np.pi * 0.3), axis=0)
    upper = np.exp(v * a * 0.7) * np.sum(decay * np.sin(k * np.pi * 0.7), axis=0)
    share, chose = lower / (lower + upper), table["choice"] == 1
    level = stats.norm.cdf(fpt.goodness_of_fit(fitted, table).residuals["choice"])
    within = np.where(chose, (level - share) / (1 - share), level / share)
    assert 0 < within.min() < within.max() < 1
    assert stats.kstest(within, "uniform").pvalue > 0.01


def test_a_group_that_is_too_small_is_not_tested(trials):
    table = trials.assign(person=np.where(trials.index < 15, "few", trials["person"]))
    test = fpt.goodness_of_fit(fit(table, PARAMS, by="person"), table)
    assert test.groups["p"].isna().tolist() == [False, False, True]
    assert "For person = few, nothing was tested, since the trials are fewer" in repr(test)


def test_bad_input_names_its_cause(trials, result):
    for arguments, message in [
        ((trials[:500],), "must be the 1000 that were fitted"),
        ((trials, "rt"), "what the model explains"),
        ((trials, "blok"), "no column 'blok'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fpt.goodness_of_fit(result, *arguments)
    with pytest.raises(ValueError, match="'correct' is a copy of the choice"):
        fpt.goodness_of_fit(result, trials.assign(correct=trials["choice"] == 1), "correct")


def test_accuracy_is_no_condition_when_the_choices_are_coded_by_stimulus(trials):
    side = np.resize([-1, 1, 1, -1, 0], len(trials))
    is_right = trials["choice"] == 1
    table = trials.assign(coh=trials["coh"] * side, choice=1 * (is_right == (side > 0)))
    fitted = fit(table := table.assign(correct=is_right), {"v": "0 + coh"})
    with pytest.raises(ValueError, match="'correct' and 'coh' together give away the choice"):
        fpt.goodness_of_fit(fitted, table, "correct")
    joined = table.join(fpt.goodness_of_fit(fitted, table, "person").residuals.add_suffix("_z"))
    assert joined[["time_z", "choice_z"]].notna().all(axis=None)


def test_the_picture_puts_each_residual_at_its_normal_quantile(trials, result):
    test = fpt.goodness_of_fit(result, trials)
    x, y = fpt.plots.residuals(test, ax=Figure().add_subplot()).lines[-1].get_data()
    ranks = np.searchsorted(np.sort(test.residuals["time"]), y)
    assert_allclose(x, stats.norm.ppf((ranks + 0.5) / 1000))
    assert ranks[[0, -1]].tolist() == [0, 999]

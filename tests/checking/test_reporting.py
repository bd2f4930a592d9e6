"""Cell means, effects between people and model selection, for separate fits."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt import extend
from jaxfpt.checking import selection
from jaxfpt.extend import derived_quantities
from jaxfpt.results import across_people


@pytest.fixture(scope="module")
def result(experiment):
    trials = experiment.assign(noise=np.random.default_rng(0).normal(1, 1, len(experiment)))
    return fpt.fit(
        trials, {"v": "0 + coh", "a": fpt.Free("noise", link="log")}, by="subject", lapse=0
    )


def test_a_persons_cell_means_undo_the_link_and_hold_a_covariate_at_its_mean(result):
    table, first = fpt.cell_means(result, people=True), result.table[:4].set_index("term")
    assert first["link"].tolist() == ["identity", "log", "log", "identity"]
    v, a = (table.query("subject == 0 and parameter == @x") for x in "va")
    expected = np.outer(
        [0.1, 0.2, 0.4], first.loc["coh", ["estimate", "lower", "upper"]].to_numpy(float)
    )
    assert_allclose(v[["estimate", "lower", "upper"]], expected, 1e-6)
    weights = np.array([1, a["noise"].item()])
    assert weights[1] == pytest.approx(1, abs=0.1)
    se = np.sqrt(weights @ result.covariance.to_numpy()[1:3, 1:3] @ weights)
    linear = weights @ first["estimate"].to_numpy()[1:3]
    assert a["upper"].item() == pytest.approx(np.exp(linear + 1.959964 * se), 1e-6)


def test_the_populations_means_and_a_derived_quantity_agree_with_the_contrasts(result, monkeypatch):
    monkeypatch.setattr(derived_quantities, "_DECLARED", {})

    @extend.derived
    def milliseconds(t0):
        return 1000 * t0

    figures, means = ["estimate", "lower", "upper"], fpt.cell_means(result).set_index("parameter")
    expected = result.contrast("t0", across="subject")[figures].to_numpy()[0]
    assert_allclose(means.loc["t0", figures].to_numpy(float), expected, 1e-6)
    assert_allclose(means.loc["milliseconds", figures].to_numpy(float), 1000 * expected, 1e-6)
    each = result.contrast("milliseconds - 300")
    assert_allclose(each["z"], result.contrast("t0 - 0.3")["z"], 1e-5)


def people(**levels):
    labels = pd.MultiIndex.from_product([*levels.values(), range(9)], names=[*levels, "id"])
    labels = labels.to_frame(index=False).drop([0, 1, 12]).reset_index(drop=True)
    return labels, np.random.default_rng(1).normal(size=len(labels)) * (
        1 + labels.index / 9
    ).to_numpy()


def test_three_groups_get_welchs_analysis_of_variance_and_every_pair():
    labels, values = people(age=["a", "b", "c"])
    table = across_people.tested(values, labels, "id", ["age"], False, 0.95)
    groups = [values[labels["age"] == x] for x in "abc"]
    n, weights = (
        np.array([len(x) for x in groups]),
        np.array([len(x) / x.var(ddof=1) for x in groups]),
    )
    means, spread = (
        np.array([x.mean() for x in groups]),
        np.sum((1 - weights / weights.sum()) ** 2 / (n - 1)),
    )
    welch = weights @ (means - np.average(means, weights=weights)) ** 2 / 2 / (1 + spread / 4)
    assert table["age"].tolist() == ["any", "b - a", "c - a", "c - b"]
    assert table["p"][0] == pytest.approx(stats.f.sf(welch, 2, 8 / (3 * spread)))
    assert table["p"][3] == pytest.approx(
        stats.ttest_ind(groups[2], groups[1], equal_var=False).pvalue
    )
    assert table["p_holm"].min() == pytest.approx(min(3 * table["p"][1:].min(), 1))


def test_the_interaction_of_a_group_and_a_repeated_factor_is_a_test_of_the_changes():
    labels, values = people(age=["old", "young"], task=["x", "y"])
    table = across_people.tested(values, labels, "id", ["task", "age"], "task", 0.95)
    wide = labels.assign(value=values).pivot(index=["age", "id"], columns="task", values="value")
    change = (wide["y"] - wide["x"]).dropna()
    expected = stats.ttest_ind(change["young"], change["old"], equal_var=False)
    assert table.iloc[-1][["task", "age"]].tolist() == ["y - x", "young - old"]
    assert table.iloc[-1][["t", "p"]].tolist() == pytest.approx(
        [expected.statistic, expected.pvalue]
    )
    is_empty = (labels["age"] == "old") & (labels["task"] == "y")
    with pytest.raises(ValueError, match="there are 0 where task is y, age is old"):
        across_people.tested(
            values[~is_empty], labels[~is_empty], "id", ["task", "age"], False, 0.95
        )


@pytest.mark.parametrize("counts", [[1.0, 1.3], [12.5, 8.0, 1.1, 10.2], [300.0, 280.0, 310.0]])
def test_exceedance_probabilities_are_those_of_simulated_frequencies(counts):
    winners = np.random.default_rng(0).dirichlet(counts, 10**6).argmax(1)
    simulated = np.bincount(winners, minlength=len(counts)) / 1e6
    assert_allclose(selection.exceedance(np.array(counts)), simulated, atol=2e-3)


def test_with_decisive_evidence_model_selection_is_the_beta_binomial_model():
    table = selection.selected(pd.DataFrame(50.0 * np.eye(2)[[0] * 9 + [1] * 3]))
    equal = 1 / (1 + np.exp(stats.betabinom.logpmf(9, 12, 1, 1) - stats.binom.logpmf(9, 12, 0.5)))
    assert table["people"].tolist() == [9, 3]
    assert table["frequency"][0] == pytest.approx(10 / 14)
    expected = (1 - equal) * stats.beta.sf(0.5, 10, 4) + equal / 2
    assert table["protected_exceedance"][0] == pytest.approx(expected)


def test_people_are_counted_for_the_model_that_made_their_trials():
    subject = np.repeat(np.arange(6), 300)
    model = fpt.DDM(1.0, 1.5, np.where(subject < 2, 0.75, 0.5), 0.3)
    time, choice = map(np.asarray, model.sample(jax.random.key(0)))
    trials = pd.DataFrame(
        {"subject": subject, "half": np.arange(1800) % 2, "rt": time, "choice": choice}
    )
    fits = {
        "plain": fpt.fit(trials, by="subject"),
        "biased": fpt.fit(trials, {"w": "1"}, by="subject"),
    }
    table = fpt.compare(fits, across="subject").set_index("model")
    assert table["people"].to_dict() == {"plain": 4, "biased": 2}
    with pytest.raises(ValueError, match="paired=True"):
        fpt.compare({"halves": fpt.fit(trials, by=["subject", "half"]), **fits}, across="subject")

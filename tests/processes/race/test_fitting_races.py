import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from benchmarks.notices import check
from jaxfpt import models, plots
from jaxfpt.cli.main import cli

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
KEYS = ["left", "up", "right"]
PER_OPTION = {"value": [f"{key}_value" for key in KEYS]}
PARAMS = {"m": "match + value"}
TRUTH = [-0.3, -0.5, -0.4, 0.5, 0.2]


@pytest.fixture(scope="module")
def raw():
    """A lognormal race in NumPy. On a third of the trials, one wrong response is not offered."""
    rng, count = np.random.default_rng(0), 900
    target, values = rng.integers(0, 3, count), rng.choice([0.0, 0.5, 1.0], (count, 3))
    values[np.arange(0, count, 3), (target[::3] + 1) % 3] = np.nan
    m = TRUTH[0] + TRUTH[1] * (target[:, None] == np.arange(3)) + TRUTH[2] * values
    times = TRUTH[4] + np.nan_to_num(np.exp(m + TRUTH[3] * rng.normal(size=m.shape)), nan=np.inf)
    table = pd.DataFrame(values, columns=PER_OPTION["value"])
    return table.assign(
        rt=times.min(1), key=np.take(KEYS, times.argmin(1)), target=np.take(KEYS, target)
    ).assign(person=np.arange(count) % 4, half=np.arange(count) % 2)


@pytest.fixture(scope="module")
def keyed(raw):
    return fpt.read_trials(raw, choice="key", choices=KEYS)


def fitted(trials, params=PARAMS, model=models.lognormal_race, **more):
    return fpt.fit(
        trials,
        params,
        model,
        **{"stimulus": "target", "per_option": PER_OPTION, "lapse": 0, **more},
        pooled=True,
    )


@pytest.fixture(scope="module")
def result(keyed):
    return fitted(keyed)


def scipy_scores(raw, estimates, lapse=0.0, deadline=np.inf):
    base, match, slope, s, t0 = estimates
    values, t = raw[PER_OPTION["value"]].to_numpy(), np.minimum(raw[["rt"]].to_numpy(), deadline)
    laws = stats.lognorm(
        s, t0, np.exp(base + match * (raw[["target"]].values == KEYS) + slope * values)
    )
    late = raw["rt"].to_numpy() > deadline
    wins = (raw[["key"]].values == KEYS) & ~late[:, None]
    own = np.nanprod(np.where(wins, laws.pdf(t), laws.sf(t)), axis=1)
    guess = np.where(late, 1 - min(deadline, 3) / 3, 1 / 3 / np.isfinite(values).sum(1))
    return np.log((1 - lapse) * own + lapse * guess)


def test_choices_are_coded_in_the_order_that_is_given(raw, keyed, tmp_path):
    assert keyed["choice"].tolist() == raw["key"].map(KEYS.index).tolist()
    fpt.write_csv(keyed, tmp_path / "again.csv")
    assert pd.read_csv(tmp_path / "again.csv")["choice"].tolist() == raw["key"].tolist()
    again = fpt.read_trials(keyed, where="choice != 'left'")
    assert again["choice"].tolist() == keyed["choice"][keyed["choice"] > 0].tolist()


def test_a_fit_has_the_likelihood_of_scipy_and_finds_the_truth(raw, result):
    table = result.table
    assert result.converged
    assert table["term"].tolist()[:3] == ["Intercept", "match[T.True]", "value"]
    assert result.loglik == pytest.approx(scipy_scores(raw, table["estimate"]).sum())
    assert (np.abs(table["estimate"] - TRUTH) < 4 * table["se"]).all()


@pytest.mark.parametrize("codes", [[2, 0, 1], [1, 0, 2]])
def test_a_stimulus_that_is_coded_otherwise_is_refused(keyed, codes):
    with pytest.raises(ValueError, match="'target' and the choice are coded differently"):
        fitted(keyed.assign(target=keyed["target"].map(dict(zip(KEYS, codes, strict=True)))))


def test_accuracy_at_chance_gets_a_notice(keyed, result):
    unrelated = keyed.assign(target=np.roll(keyed["target"], 1))
    (notice,) = check(unrelated, {"v": "match"}, models.lba, stimulus="target", pooled=True)
    assert "where guessing gives 33%" in notice
    assert not result.notices


def test_accumulators_that_cannot_differ_are_refused_unless_the_responses_do_not(keyed):
    even = keyed[["rt", "choice", "half"]]
    for table, options in [
        (even.assign(choice=1 * (even["choice"] > 0)), {"params": {"v": "half"}}),
        (even.assign(target=keyed["target"]), {}),
        (keyed, {"stimulus": "target", "pooled": True}),
    ]:
        with pytest.raises(ValueError, match=r"accumulators.*'match'.*'0 \+ accumulator'"):
            check(table, model=models.lba, **options)
    assert "the same parameters" in check(even, model=models.lba)[0]
    assert check(even, {"v": "0 + accumulator"}, models.lba) == []


def test_labels_and_codes_give_the_same_fit(raw, keyed, result):
    by_codes = fitted(keyed.assign(target=keyed["target"].map(KEYS.index)))
    unread = fitted(raw.assign(choice=pd.Categorical(raw["key"], KEYS)))
    assert [by_codes.loglik, unread.loglik] == pytest.approx([result.loglik] * 2)


@pytest.mark.slow
def test_lapses_go_to_the_options_that_are_offered_and_a_deadline_censors(raw, keyed):
    found = fitted(keyed, lapse=0.1, lapse_range=(0, 3), deadline=0.8)
    expected = scipy_scores(raw, found.table["estimate"], 0.1, 0.8).sum()
    assert found.loglik == pytest.approx(expected)
    replica = found.simulate(KEY).dropna(subset="rt")
    values = replica[PER_OPTION["value"]].to_numpy()
    assert np.isfinite(values[np.arange(len(values)), replica["choice"].astype(int)]).all()
    assert replica["rt"].min() < TRUTH[4] / 2


@pytest.mark.slow
def test_a_saved_race_predicts_with_its_labels(raw, result, tmp_path):
    result.save(tmp_path / "race.json")
    loaded = fpt.load(tmp_path / "race.json")
    pd.testing.assert_frame_equal(loaded.simulate(KEY), result.simulate(KEY))
    values = dict(zip(PER_OPTION["value"], [[1.0], [np.nan], [0.0]], strict=True))
    table = loaded.predict({"target": ["right"], **values}, [0.5])
    base, match, slope, s, _ = result.table["estimate"]
    left = stats.norm.cdf((base + match - (base + slope)) / (s * np.sqrt(2)))
    assert table["boundary"].tolist() == KEYS
    assert_allclose(table["probability"], [left, 0, 1 - left], atol=1e-9)
    assert table["q0.5"].isna().tolist() == [False, True, False]


@pytest.mark.slow
def test_a_model_function_gets_a_value_for_each_response(keyed, result):
    def model(base, gain, slope, s, t0, match, value):
        return models.lognormal_race(base + gain * match + slope * value, s, t0)

    starts = {name: fpt.Free(init=-0.3) for name in ("base", "gain", "slope")}
    found = fitted(keyed, {**starts, "s": "1", "t0": "1"}, model)
    assert_allclose(found.table["estimate"], result.table["estimate"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["quantile", "simulation"])
def test_the_other_objectives_find_the_truth(keyed, objective):
    two = keyed.assign(**{x: keyed[x] * 0 for x in PER_OPTION["value"]})
    truth = fitted(two, {"m": "match"}).table["estimate"]
    table = fitted(two, {"m": "match"}, objective=objective, starts=1).table
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()


@pytest.mark.slow
def test_a_race_is_judged_and_drawn(keyed, result, tmp_path):
    ends = fpt.profile(result, keyed, "s")
    assert_allclose(ends[["lower", "upper"]], result.table[["lower", "upper"]][3:4], atol=0.02)
    assert_allclose(fpt.bootstrap(result, KEY, 60)["se"], result.table["se"], rtol=0.4)
    ax = plots.time_distributions(result, keyed, ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == KEYS
    ax = plots.accuracy(result, keyed, "half", ax=Figure().add_subplot())
    correct = (keyed["choice"] == keyed["target"].map(KEYS.index)).groupby(keyed["half"]).mean()
    assert_allclose(ax.lines[0].get_ydata().astype(float), correct)
    assert_allclose(ax.lines[-1].get_ydata(), correct, atol=0.05)
    plots.report(result, keyed, tmp_path / "race.html")
    assert "Not drawn" not in (tmp_path / "race.html").read_text()


@pytest.mark.slow
def test_the_posterior_of_a_race_is_around_its_estimates(keyed, result):
    from jaxfpt import bayes

    arguments = {"stimulus": "target", "per_option": PER_OPTION, "chains": 2, "draws": 300}
    posterior = bayes.fit(
        keyed, PARAMS, models.lognormal_race, "person", warmup=300, predictive=1, **arguments
    )
    means = bayes.summary(posterior).query("quantity == 'mean'")["estimate"].to_numpy()
    assert (np.abs(means - result.table["estimate"]) < 3 * result.table["se"]).all()
    assert set(np.unique(posterior["posterior_predictive"]["choice"])) == {0, 1, 2}
    score = bayes.lognormal_race(np.array([0.0, 1, 2]), 1.0).log_prob(np.array([1.0, 2]))
    assert score == pytest.approx(stats.norm.logpdf(-2) + stats.norm.logsf([0, -1]).sum())


@pytest.mark.slow
def test_four_choices_are_recovered():
    design = pd.DataFrame({"key": np.resize(list("dfjk"), 800)})
    truth = {"v": {"Intercept": (0.5, 1.5), "match[T.True]": (1, 3)}, "a": (0.8, 1.6), "t0": 0.25}
    arguments = {"n": 40, "stimulus": "key", "choices": list("dfjk")}
    summary = fpt.recover(design, truth, KEY, {"v": "match"}, models.racing_diffusion, **arguments)
    summary = summary.summary
    assert (summary["converged"] == 1).all()
    assert (summary["correlation"][:3] > 0.85).all()
    assert (summary["coverage"] >= 0.85).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (models.racing_diffusion, [243.6507, 405.0922, 309.0590]),
        (models.lba, [224.7123, 358.0710, 275.2565]),
    ],
)
def test_forstmanns_reference_fits_are_reached_and_everyone_is_fitted(real_data, model, expected):
    trials = fpt.read_trials(real_data / "forstmann.csv", choice="R", choices=["left", "right"])
    params = {"v": "match", "a": "0 + E", "sa": "1"}
    found = fpt.fit(trials, params, model, by="subjects", lapse=0, stimulus="S")
    assert_allclose(found.groups["loglik"][:3], expected, atol=1e-3)
    assert found.converged


@pytest.mark.slow
def test_everyone_with_two_or_three_options_is_fitted(real_data):
    sides = ["left", "middle", "right"]
    trials = fpt.read_trials(real_data / "three_options.csv", choices=sides, unit="ms")
    chosen = trials[sides].to_numpy()[trials.index, trials["choice"]]
    worth = trials["reward"].groupby(chosen).mean()
    trials[sides] = trials[sides].apply(lambda items: items.map(worth))
    arguments = {"by": "participant", "lapse": 0.02, "per_option": {"worth": sides}}
    found = fpt.fit(trials, {"v": "worth"}, models.racing_diffusion, **arguments)
    assert found.groups["converged"].tolist() == [True] * 12


@pytest.mark.slow
def test_the_command_line_simulates_and_fits_a_race(tmp_path):
    def run(*words):
        done = CliRunner().invoke(cli, [str(word) for word in words])
        assert done.exit_code == 0, done.output
        return done.stdout

    race, file = ("--model", "lognormal_race", "--choices", "d,f,j"), tmp_path / "keys.csv"
    run("simulate", *race, "-p", "m=-1,-0.6,-0.8", "-p", "s=0.5", "-p", "t0=0.2", "-o", file)
    saved = run(
        "fit", file, *race, "-p", "m ~ 0 + accumulator", "--json", "-o", tmp_path / "f.json"
    )
    table = pd.DataFrame(json.loads(saved)["table"])
    assert table["term"].tolist()[:3] == [f"accumulator[{key}]" for key in "dfj"]
    assert (np.abs(table["estimate"] - [-1, -0.6, -0.8, 0.5, 0.2]) < 4 * table["se"]).all()
    lines = run("simulate", "--from", tmp_path / "f.json").splitlines()
    assert {line[-1] for line in lines[1:]} == set("dfj")


def test_a_response_that_is_not_listed_is_named(raw):
    with pytest.raises(ValueError, match=r"holds 'up' in \d+ rows.*not among the choices"):
        fpt.read_trials(raw, choice="key", choices=["left", "right"])


@pytest.mark.parametrize(
    ("change", "arguments", "cause"),
    [
        ({"up_value": np.nan}, {}, r"not offered in \d+ rows, first in row \d+: it is 'up'"),
        ({"target": "north"}, {}, "holds 'north'.*in the labels or the codes of the choice"),
        ({}, {"stimulus": None}, "match, which needs the column that holds the right response"),
        ({}, {"per_option": {"value": ["up_value"] * 2}}, "needs one for each of the choices"),
        ({}, {"per_option": {"value": PER_OPTION["value"][::-1]}}, "must be in the order of"),
        ({"target": True}, {}, "holds True.*not among the choices"),
        ({}, {"per_option": ["up_value"]}, "per_option must be a dict"),
        ({}, {"model": fpt.DDM, "params": {}}, "are for races, and DDM is none"),
        (
            {},
            {"model": fpt.DDM, "params": {}, "stimulus": None, "per_option": None},
            "3 values.*Fit a race.*models.lba",
        ),
        ({}, {"model": models.lba, "params": {"sv": "match"}}, "scale of this race is not identi"),
        ({}, {"model": models.racing_diffusion, "params": {"sigma": "1"}}, "'a', 'sigma' and 'v'"),
    ],
)
def test_bad_input_is_named(keyed, change, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fitted(keyed.assign(**change), **arguments)

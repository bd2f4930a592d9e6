import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxfpt as fpt
from benchmarks.notices import check
from jaxfpt.design.learning.rewards import of_each_choice
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare
from jaxfpt.fitting.notices import learning
from jaxfpt.models import learned_ddm, learned_race

RULE = fpt.DeltaRule(["low", "high"], ["if_low", "if_high"], reset="block")
KEY = jax.random.key(0)


def bandit(people=2, blocks=3, length=40, seed=0):
    """Learners with alpha = 0.3, v = 3, a = 1.6 and t0 = 0.3, who choose by steps of 1 ms."""
    rng, rows = np.random.default_rng(seed), []
    for person, block in np.ndindex(people, blocks):
        values, chances = dict.fromkeys("ABC", 0.5), dict(zip("ABC", (0.2, 0.5, 0.8), strict=True))
        for trial in range(length):
            shown = rng.choice(list("ABC"), 2, replace=False)
            rewards = [float(rng.random() < chances[x]) for x in shown]
            drift = 3 * (values[shown[1]] - values[shown[0]])
            path = np.cumsum(drift * 1e-3 + 1e-3**0.5 * rng.normal(size=10_000))
            end = np.argmax(np.abs(path) >= 0.8 - 0.5826 * 1e-3**0.5)
            choice = int(path[end] > 0)
            values[shown[choice]] += 0.3 * (rewards[choice] - values[shown[choice]])
            rows.append([person, block, trial, *shown, *rewards, 0.301 + end * 1e-3, choice])
    names = ["subject", "block", "trial", "low", "high", "if_low", "if_high", "rt", "choice"]
    return pd.DataFrame(rows, columns=names)


TRIALS = bandit()


def by_hand(table, rates, see_all=False, decay=0.0):
    """The values `[trial, choice]`. `rates(row, error)` gives the learning rate."""
    found, learned = [], {}
    for row in table.itertuples():
        own = learned.setdefault((row.subject, row.block), dict.fromkeys("ABC", 0.5))
        shown, rewards, seen = [row.low, row.high], [row.if_low, row.if_high], set()
        found.append([own[x] for x in shown])
        for code, option in enumerate(shown):
            if (see_all or code == row.choice) and not np.isnan(rewards[code]):
                own[option] += rates(row, rewards[code] - own[option]) * (
                    rewards[code] - own[option]
                )
                seen.add(option)
        own.update({x: y - decay * (y - 0.5) for x, y in own.items() if x not in seen})
    return np.array(found)


def estimates(result):
    return result.table.set_index(["subject", "parameter", "term"])["estimate"].sort_index()


@pytest.fixture(scope="module")
def result():
    return fpt.fit(TRIALS, model=learned_ddm, by="subject", lapse=0, learning=RULE)


def loglik_by_hand(table, found, values):
    v, a, t0 = (found[:, x, "Intercept"][table["subject"]].to_numpy() for x in ("v", "a", "t0"))
    process = fpt.DDM(v * (values[:, 1] - values[:, 0]), a, t0=t0)
    return np.asarray(process.logpdf(table["rt"].to_numpy(), table["choice"].to_numpy()))


def test_the_likelihood_the_values_and_the_errors_are_those_of_a_loop(result):
    found = estimates(result)
    values = by_hand(TRIALS, lambda row, _: found[row.subject, "alpha", "Intercept"])
    assert result.loglik == pytest.approx(loglik_by_hand(TRIALS, found, values).sum(), abs=1e-8)
    learned, chosen = result.learned(), (np.arange(len(TRIALS)), TRIALS["choice"])
    np.testing.assert_allclose(learned[["value_lower", "value_upper"]], values)
    errors = TRIALS[["if_low", "if_high"]].to_numpy() - values
    np.testing.assert_allclose(learned["prediction_error"], errors[chosen], atol=1e-12)
    assert (learned["prediction_error_upper"].isna() == (TRIALS["choice"] == 0)).all()
    truth = np.tile([3, 1.6, 0.3, 0.3], 2)
    assert ((result.table["estimate"] - truth).abs() < 4 * result.table["se"]).all()


def test_each_group_learns_in_its_own_order_when_their_rows_alternate(result):
    mixed = TRIALS.sort_values(["block", "trial"], kind="stable")
    again = fpt.fit(mixed, model=learned_ddm, by="subject", lapse=0, learning=RULE)
    assert again.loglik == pytest.approx(result.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(again.learned().sort_index(), result.learned(), atol=1e-5)


def test_trials_that_are_not_scored_still_teach_and_rates_may_have_formulas():
    table = TRIALS.assign(late=TRIALS["trial"] >= 20)
    table.loc[[3, 50], ["rt", "choice"]] = np.nan
    table.loc[50, ["if_low", "if_high"]] = np.nan
    params = {"alpha": "0 + C(late)", "alpha_loss": "1"}
    rule = dataclasses.replace(RULE, feedback="all")
    result = fpt.fit(table, params, learned_ddm, "subject", 0, window=(0.42, 20), learning=rule)
    found, kept = estimates(result), (table["rt"] >= 0.42).to_numpy()

    def rate(row, error):
        name = ("alpha_loss", "Intercept") if error < 0 else ("alpha", f"C(late)[{row.late}]")
        return found[row.subject, *name]

    values = by_hand(table, rate, see_all=True)
    assert 2 < (~kept).sum() == len(table) - result.groups["n"].sum()
    np.testing.assert_allclose(result.learned()[["value_lower", "value_upper"]], values)
    v, a, t0 = (found[:, x, "Intercept"][table["subject"]].to_numpy() for x in ("v", "a", "t0"))
    cut = fpt.DDM(v * (values[:, 1] - values[:, 0]), a, t0=t0).logsf(0.42)[kept].sum()
    expected = loglik_by_hand(table[kept], found, values[kept]).sum() - float(cut)
    assert result.loglik == pytest.approx(expected, abs=1e-7)
    replica = result.simulate(KEY)
    np.testing.assert_array_equal(replica["rt"][~kept], table["rt"][~kept])


def test_a_simulation_learns_from_its_own_choices():
    """With sure choices, a learner sticks to whichever option it happened to try first."""
    design = pd.DataFrame({"block": np.repeat(np.arange(60), 5), "one": 1.0, "other": 1.0})
    table = design.assign(rt=np.linspace(0.4, 2, 300), choice=1)
    rule = fpt.DeltaRule(None, ["one", "other"], "block", initial=0)
    params = {"v": 30.0, "alpha": 1.0, "t0": 0.1}
    fitted = fpt.fit(table, params, learned_ddm, lapse=0, learning=rule)
    choices = fitted.simulate(KEY)["choice"].to_numpy().reshape(60, 5)
    assert (choices == choices[:, :1]).all()
    assert 15 < choices[:, 0].sum() < 45


def test_simulated_learners_are_recovered():
    truth = {"v": (2.0, 4.0), "a": 1.6, "t0": 0.3, "alpha": (0.1, 0.5)}
    design = TRIALS[TRIALS["subject"] == 0].drop(columns=["rt", "choice"])
    table = fpt.recover(design, truth, KEY, model=learned_ddm, learning=RULE, n=60).table
    scores = ((table["estimate"] - table["true"]) / table["se"]).groupby(table["parameter"])
    assert table["converged"].mean() > 0.95
    assert scores.median().abs().max() < 0.7
    assert (scores.quantile(0.75) - scores.quantile(0.25)).between(0.8, 2).all()


def test_unrecorded_rewards_stop_a_simulation_unless_they_can_be_drawn(result, tmp_path):
    table = TRIALS.assign(got=np.where(TRIALS["choice"], TRIALS["if_high"], TRIALS["if_low"]))
    rule = dataclasses.replace(RULE, rewards="got")
    partial = fpt.fit(table, model=learned_ddm, by="subject", lapse=0, learning=rule)
    assert partial.loglik == pytest.approx(result.loglik, abs=1e-8)
    with pytest.raises(ValueError, match=r"needs the rewards of unchosen options.*draw='observed'"):
        partial.simulate(KEY)
    partial.save(tmp_path / "fit.json")

    def simulated(draw):
        loaded = fpt.load(tmp_path / "fit.json", learning=dataclasses.replace(rule, draw=draw))
        replica = loaded.simulate(KEY)
        return replica["got"], np.where(replica["choice"], replica["high"], replica["low"])

    got, option = simulated(lambda key, trials: trials[["low", "high"]].to_numpy() == "C")
    np.testing.assert_array_equal(got, option == "C")
    got, option = simulated("observed")
    assert set(got) == {0, 1}
    assert got[option == "C"].mean() - got[option == "A"].mean() > 0.35


def test_a_saved_or_pickled_result_is_whole(result, tmp_path):
    result.save(tmp_path / "fit.json")
    for other in fpt.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result)):
        assert other.to_json() == result.to_json()
        pd.testing.assert_frame_equal(other.learned(), result.learned(), check_index_type=False)
        np.testing.assert_array_equal(other.simulate(KEY)["rt"], result.simulate(KEY)["rt"])
    v, a = result.table["estimate"][:2]
    predicted = result.predict({"subject": [0], "values": [[0.25, 0.75]]}, quantiles=[])
    assert predicted["probability"][0] == pytest.approx(1 / (1 + np.exp(-v * 0.5 * a)))


class Forgetful(fpt.Learner):
    parameters = dict.fromkeys(["alpha", "decay"], fpt.DeltaRule.parameters["alpha"])
    free = ("alpha",)

    def start(self, count, params):
        return {"above": jnp.zeros(count)}

    def values(self, state, params):
        return self.initial + state["above"]

    def update(self, state, feedback, params):
        learned = params["alpha"] * (feedback.reward - self.values(state, params))
        lost = params["decay"] * state["above"]
        return {"above": state["above"] + jnp.where(feedback.seen, learned, -lost)}


@pytest.mark.slow
def test_a_learner_and_a_model_of_ones_own(tmp_path):
    def model(v, a, t0, values):
        return fpt.DDM(v * (values[1] - values[0]), a, t0=t0)

    rule = Forgetful(*dataclasses.astuple(RULE))
    params = {**dict.fromkeys(["v", "a", "t0"], "1"), "decay": 0.1}
    result = fpt.fit(TRIALS, params, model, "subject", 0, learning=rule)
    found = estimates(result)
    values = by_hand(TRIALS, lambda row, _: found[row.subject, "alpha", "Intercept"], decay=0.1)
    assert result.loglik == pytest.approx(loglik_by_hand(TRIALS, found, values).sum(), abs=1e-8)
    result.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="Pass the learner"):
        fpt.load(tmp_path / "fit.json", model).learned()
    loaded = fpt.load(tmp_path / "fit.json", model, rule).learned()
    np.testing.assert_allclose(loaded[["value_lower", "value_upper"]], values)


def with_cell(name, value, row=5):
    table = TRIALS.astype({name: object})
    table.loc[row, name] = value
    return table


CHOSEN = ["low", "high"][TRIALS["choice"][5]]


@pytest.mark.parametrize(
    ("table", "more", "words"),
    [
        (TRIALS[TRIALS["rt"] < 1.5], {}, "missing from the history.*window="),
        (fpt.read_trials(TRIALS, where="rt < 1.5"), {}, "selected by their responses.*window="),
        (TRIALS, {"by": None, "reset": None}, "share one history: column 'subject' .* row 121"),
        (with_cell(CHOSEN, None), {}, f"option is unknown in row 6: column '{CHOSEN}'"),
        (with_cell(f"if_{CHOSEN}", None), {}, f"reward is missing in row 6: column 'if_{CHOSEN}'"),
        (with_cell("if_low", "win"), {}, "must be numbers, but it holds 'win' in row 6"),
        (TRIALS, {"options": ["low", "high", "block"]}, "a column for each of the choices"),
        (TRIALS, {"rewards": "prize"}, "there is no column 'prize'"),
        (TRIALS, {"objective": "quantile"}, "each trial depends on those before it"),
        (TRIALS, {"model": fpt.DDM}, "DDM has none"),
        (TRIALS, {"learning": None}, "needs learned values"),
    ],
)
def test_a_broken_history_is_refused_with_its_row_and_cause(table, more, words):
    fields = {field.name for field in dataclasses.fields(RULE)}
    rule = dataclasses.replace(RULE, **{x: y for x, y in more.items() if x in fields})
    usual = {"model": learned_ddm, "by": "subject", "learning": rule}
    with pytest.raises(ValueError, match=words):
        fpt.fit(table, **usual | {x: y for x, y in more.items() if x not in fields})


UNCOUNTED = TRIALS.drop(columns="trial")
OVERALL = TRIALS.assign(trial=TRIALS.index % 120)
COSTLY = TRIALS.assign(if_low=50 * TRIALS["if_low"], if_high=50 * TRIALS["if_high"])
LONG = bandit(people=1, blocks=4, length=100)
MANY = pd.concat([LONG.assign(subject=i) for i in range(20)], ignore_index=True)
NUMBERED = LONG.assign(low=LONG["low"].map(ord), high=LONG["high"].map(ord))


def checked(table, by="subject", params=None, **changes):
    return check(table, params, learned_ddm, by, learning=dataclasses.replace(RULE, **changes))


@pytest.mark.parametrize(
    ("table", "changes", "words"),
    [
        (TRIALS[TRIALS["rt"] < 1.5].reset_index(drop=True), {}, "'trial' skips some trials"),
        (TRIALS[::2].reset_index(drop=True), {}, "'trial' skips some trials"),
        (OVERALL.drop(index=130).reset_index(drop=True), {}, "skips some trials in row 131"),
        (
            TRIALS.sort_values(["subject", "block", "rt"], ignore_index=True),
            {},
            "'trial' goes back",
        ),
        (TRIALS.sort_values(["subject", "block", "low"], ignore_index=True), {}, "goes back"),
        (TRIALS[::-1].reset_index(drop=True), {}, "'trial' goes back"),
        (UNCOUNTED.sort_values(["subject", "block", "rt"]), {}, "index goes back.*sort_index"),
        (COSTLY, {}, "are from 0 to 50.*initial=25"),
        (TRIALS, {"by": ["subject", "low"]}, "'low' changes from trial to trial"),
        (LONG, {"rewards": ["if_high", "if_low"]}, "in the order of the choices"),
        (MANY, {"options": ["high", "low"], "feedback": "all"}, "in the order of the choices"),
        (LONG.assign(choice=1 - LONG["choice"]), {}, "in the order of the choices"),
        (NUMBERED, {"options": RULE.rewards, "rewards": RULE.options}, "seem exchanged"),
        (LONG.assign(low=LONG.index, high=-1 - LONG.index), {}, "hardly ever return"),
        (with_cell("if_low", -999), {}, "reward in row 6 is -999"),
    ],
)
def test_a_history_or_a_learner_that_is_certainly_wrong_is_refused(table, changes, words):
    with pytest.raises(ValueError, match=words):
        checked(table, **changes)


@pytest.mark.parametrize(
    ("table", "changes"),
    [
        (TRIALS[TRIALS["block"] != 1], {}),
        (TRIALS.sort_values(["block", "trial"], ignore_index=True), {}),
        (TRIALS, {"reset": None}),
        (TRIALS.assign(trial_type=TRIALS["low"].map(ord), trial_duration=TRIALS["rt"] // 0.01), {}),
        (OVERALL, {"by": ["subject", "low"], "reset": ["block", "low"]}),
        (COSTLY, {"initial": 0.5}),
        (COSTLY, {"params": {"initial": "1"}}),
        (COSTLY, {"options": None, "feedback": "all"}),
    ],
)
def test_a_whole_history_and_a_stated_first_value_pass(table, changes):
    assert checked(table, **changes) == []


def test_doubtful_options_get_a_notice(caplog):
    checked(with_cell("low", "a "))
    assert "option 'a ' is unknown but for one trial, in row 6" in caplog.text
    assert "option 0 is never chosen" in checked(TRIALS.assign(low=0, choice=1))[-1]


def test_interleaved_levels_of_a_reset_each_keep_their_values(result):
    rng = np.random.default_rng(0)
    moment = (
        pd.Series(rng.random(len(TRIALS))).groupby([TRIALS["subject"], TRIALS["block"]]).cumsum()
    )
    mixed = TRIALS.loc[moment.sort_values().index].reset_index()
    mixed["trial"] = mixed.groupby("subject").cumcount()
    again = fpt.fit(mixed, model=learned_ddm, by="subject", lapse=0, learning=RULE)
    found = estimates(again)
    values = by_hand(mixed, lambda row, _: found[row.subject, "alpha", "Intercept"])
    np.testing.assert_allclose(again.learned()[["value_lower", "value_upper"]], values)
    assert again.loglik == pytest.approx(result.loglik, abs=1e-6)


def test_a_level_that_returns_after_a_whole_block_starts_afresh(result):
    table = TRIALS.assign(block=TRIALS["block"] % 2)
    again = fpt.fit(table, model=learned_ddm, by="subject", lapse=0, learning=RULE)
    assert again.loglik == pytest.approx(result.loglik, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_rewards_are_drawn_from_any_kind_of_key(kind):
    table = TRIALS.assign(got=np.where(TRIALS["choice"], TRIALS["if_high"], TRIALS["if_low"]))
    rule = dataclasses.replace(RULE, rewards="got", draw="observed")
    fitted = fpt.fit(table, model=learned_ddm, by="subject", learning=rule)
    replica = fitted.simulate(jax.random.key(1, impl=kind))
    paid = (
        replica["got"].groupby(np.where(replica["choice"], replica["high"], replica["low"])).mean()
    )
    assert paid["C"] - paid["A"] > 0.35


def test_an_option_that_never_gave_a_reward_draws_from_those_of_the_others():
    table = TRIALS.assign(low="never", choice=1, got=np.resize([0.25, 0.75], len(TRIALS)))
    rule = dataclasses.replace(RULE, rewards="got", draw="observed")
    study = prepare(table, ModelOptions(model=learned_ddm, by="subject", lapse=0.0, learning=rule))
    assert "No reward was ever seen of the option 'never'" in " ".join(learning.notices(study))
    drawn = of_each_choice(study.specification.learning, np.arange(100), KEY)
    assert set(drawn[:, 0]) == {0.25, 0.75}


def test_resampling_rows_is_refused(result):
    with pytest.raises(ValueError, match="treats the trials as independent"):
        fpt.bootstrap(result, KEY, trials=TRIALS)


def test_the_learning_curve_shows_choices_of_the_best_option(result):
    ax = fpt.plots.learning_curve(result, TRIALS, ax=Figure().add_subplot(), bins=2)
    is_best = (TRIALS["choice"] == 1) == (TRIALS["high"] > TRIALS["low"])
    expected = is_best.groupby(TRIALS["trial"] >= 20).mean()
    np.testing.assert_allclose(ax.containers[0][0].get_ydata(), expected)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected, atol=0.1)


@pytest.mark.slow
def test_the_posterior_scores_each_trial_by_its_history():
    table = TRIALS.drop(index=range(205, 240))
    posterior = fpt.bayes.fit(
        table,
        None,
        learned_ddm,
        "subject",
        lapse=0,
        learning=RULE,
        chains=2,
        warmup=60,
        draws=4,
        predictive=2,
    )
    draw = posterior["posterior"].isel(chain=1, draw=2)
    found = pd.Series(
        {(i, x, "Intercept"): float(draw[x][i]) for x in ("a", "alpha", "t0", "v") for i in (0, 1)}
    )
    values = by_hand(table, lambda row, _: found[row.subject, "alpha", "Intercept"])
    expected = loglik_by_hand(table, found.sort_index(), values)
    np.testing.assert_allclose(posterior["log_likelihood"]["rt"][1, 2], expected, atol=1e-8)
    assert np.isfinite(posterior["posterior_predictive"]["rt"]).all()


@pytest.mark.slow
def test_the_reference_fits_are_reached(real_data):
    trials = fpt.read_trials(
        real_data / "fontanesi.csv", choice="accuracy", where="participant < 4"
    )
    rule = fpt.DeltaRule(
        ["inc_option", "cor_option"], ["f_inc", "f_cor"], "block_label", 27.5, "all"
    )
    result = fpt.fit(trials, model=learned_ddm, by="participant", lapse=0, learning=rule)
    np.testing.assert_allclose(
        result.groups["loglik"], [-110.3433, -184.0519, -138.1446], atol=1e-3
    )
    np.testing.assert_allclose(
        result.table["estimate"][3::4], [0.12733, 0.01035, 0.12942], atol=1e-4
    )


@pytest.mark.slow
def test_a_learned_race_leaves_out_the_options_that_are_not_offered(real_data):
    sides = ["left", "middle", "right"]
    trials = fpt.read_trials(
        real_data / "three_options.csv", unit="ms", choices=sides, where="participant == 4"
    )
    result = fpt.fit(
        trials, model=learned_race, lapse=0, learning=fpt.DeltaRule(sides, "reward", initial=50)
    )
    (v, base, a, t0, alpha), values, total = result.table["estimate"], {}, 0.0
    for row in trials.itertuples():
        shown = {i: getattr(row, x) for i, x in enumerate(sides) if not np.isnan(getattr(row, x))}
        own = {i: values.get(option, 50) for i, option in shown.items()}
        for i, value in own.items():
            wald = fpt.Wald(base + v * (value - np.mean(list(own.values()))), a, t0)
            total += wald.logpdf(row.rt) if i == row.choice else wald.logsf(row.rt)
        values[shown[row.choice]] = own[row.choice] + alpha * (row.reward - own[row.choice])
    assert result.converged
    assert result.loglik == pytest.approx(float(total), abs=1e-6)

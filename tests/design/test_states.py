import itertools
import warnings

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt import HiddenStates
from jaxfpt.cli.main import cli

KEY = jax.random.key(0)
BY_STATE = {"v": "0 + state", "a": "0 + state"}
TWO = HiddenStates(2)
V, A, MATRIX = np.array([0.2, 2.5]), np.array([0.7, 2.0]), np.array([[0.8, 0.2], [0.1, 0.9]])


def path_of(matrix, count, seed):
    rng, path = np.random.default_rng(seed), [0]
    for _ in range(count):
        path.append(rng.choice(len(matrix), p=matrix[path[-1]]))
    return np.array(path[1:])


def experiment(count=400, people=2, v=V, a=A, matrix=MATRIX):
    path = path_of(matrix, count * people, 0)
    time, choice = map(np.asarray, fpt.DDM(v[path], a[path], t0=0.25).sample(KEY))
    subject, block = np.divmod(np.arange(len(path)), count)
    table = {"subject": subject, "block": block // 100, "rt": time, "choice": choice}
    return pd.DataFrame(table), path


@pytest.fixture(scope="module")
def session():
    return experiment()[0]


@pytest.fixture(scope="module")
def fitted(session):
    return fpt.fit(session, BY_STATE, by="subject", lapse=0, states=TWO)


def estimates(result, name):
    return result.table.query("parameter == @name")["estimate"].to_numpy()


def stationary(matrix):
    return np.linalg.matrix_power(matrix, 2**20)[0]


def densities(result, trials):
    """`[trial, state]`, for a result of one person."""
    model = fpt.DDM(estimates(result, "v"), estimates(result, "a"), t0=estimates(result, "t0"))
    rt, choice = (trials[x].to_numpy()[:, None] for x in ("rt", "choice"))
    return np.array(model.pdf(np.nan_to_num(rt, nan=1), np.nan_to_num(choice).astype(int))), model


def forward(matrix, each, before=None):
    total, belief = 0, stationary(matrix) if before is None else before
    for density in each:
        belief = belief @ matrix * density
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


@pytest.mark.parametrize(("count", "length"), [(2, 12), (3, 8)])
def test_the_likelihood_and_the_states_agree_with_a_sum_over_all_paths(count, length):
    trials = experiment(length, 1)[0]
    chain = {"stay": 0.7} | ({"switch_1": 0.9} if count == 3 else {})
    params = {"v": "0 + state", "a": 1.2, "t0": 0.1, **chain}
    with warnings.catch_warnings(action="ignore"):
        result = fpt.fit(trials, params, lapse=0, states=HiddenStates(count), max_steps=1)
    row = [0.7, 0.3] if count == 2 else [0.7, 0.27, 0.03]
    matrix = np.array([np.roll(row, k) for k in range(count)])
    assert_allclose(result.transitions, matrix)
    model = fpt.DDM(estimates(result, "v"), 1.2, t0=0.1)
    each = np.array(model.pdf(trials[["rt"]].to_numpy(), trials[["choice"]].to_numpy()))
    paths = np.array([*itertools.product(range(count), repeat=length)])
    joint = matrix[paths[:, :-1], paths[:, 1:]].prod(1) * each[range(length), paths].prod(1) / count
    assert_allclose(result.loglik, np.log(joint.sum()), 1e-10)
    expected = np.tensordot(joint, paths[..., None] == np.arange(count), 1) / joint.sum()
    assert_allclose(result.state_probabilities(trials), expected, 0, 1e-10)
    assert_allclose(result.state_probabilities(trials, filtered=True).iloc[-1], expected[-1])


def test_the_states_and_their_parameters_are_recovered(session, fitted):
    truth = np.tile([*V, *A, 0.25, *np.diag(MATRIX)], 2)
    assert fitted.converged
    assert not fitted.notices
    assert (abs(fitted.table["estimate"] - truth) < 3.5 * fitted.table["se"]).all()
    guessed = fitted.state_probabilities(session)["state_2"] > 0.5
    assert np.mean(guessed == experiment()[1]) > 0.9


def test_standard_errors_are_those_of_an_independent_hessian(session):
    trials = session.query("subject == 0")
    result = fpt.fit(trials, BY_STATE, lapse=0, states=TWO)
    rt, choice = trials[["rt"]].to_numpy(), trials[["choice"]].to_numpy()

    def loglik(x):
        matrix = np.array([[x[5], 1 - x[5]], [1 - x[6], x[6]]])
        return forward(matrix, np.array(fpt.DDM(x[:2], x[2:4], t0=x[4]).pdf(rt, choice)))

    x, steps = result.table["estimate"].to_numpy(), np.diag(0.02 * result.table["se"])
    signs = [*itertools.product((1, -1), repeat=2)]
    hessian = [
        [sum(s * t * loglik(x + s * i + t * j) for s, t in signs) / 4 for i in steps] for j in steps
    ]
    assert_allclose(
        np.diag(steps @ np.linalg.inv(hessian) @ -steps) ** 0.5, result.table["se"], 2e-3
    )


@pytest.mark.slow
def test_resets_and_misses_keep_their_places_and_cut_trials_are_summed_out(session):
    trials = session.query("subject == 0").copy()
    trials.loc[trials["rt"] > 1.3, ["rt", "choice"]] = np.nan
    states = HiddenStates(2, reset="block")
    result = fpt.fit(trials, BY_STATE, lapse=0, deadline=1.3, window=(0.3, None), states=states)
    each, model = densities(result, trials)
    each[trials["rt"].isna()] = np.exp(model.logsf(1.3))
    kept, is_cut = np.exp(model.logsf(0.3)), trials[["rt"]].to_numpy() < 0.3
    assert min(trials["rt"].isna().sum(), is_cut.sum()) > 3
    matrix = result.transitions.to_numpy()
    onward = np.linalg.solve(np.eye(2) - matrix * (1 - kept), matrix * kept)
    blocks = zip(np.split(each / kept, 4), np.split(is_cut[:, 0], 4), strict=True)
    expected = sum(forward(onward, x[~cut], stationary(matrix)) for x, cut in blocks)
    assert_allclose(result.loglik, expected, 1e-9)
    assert result.state_probabilities(trials)["state_1"].isna().equals(trials["rt"] < 0.3)


@pytest.mark.slow
def test_a_window_that_cuts_much_of_one_state_cuts_it_from_the_replicas_too():
    trials = experiment(6000, 1)[0]
    result = fpt.fit(trials, BY_STATE, lapse=0, window=(0.34, None), states=TWO)
    errors = abs(result.table["estimate"] - [*V, *A, 0.25, *np.diag(MATRIX)])
    assert (errors < 3 * result.table["se"]).all()
    guessing = np.mean(
        [result.simulate(x)["simulated_state"] == 1 for x in jax.random.split(KEY, 8)]
    )
    assert_allclose(guessing, result.state_probabilities(trials)["state_1"].mean(), 0, 0.02)
    trimmed = trials.query("rt >= 0.34").reset_index(drop=True)
    same = fpt.fit(trimmed, BY_STATE, lapse=0, window=(0.34, None), states=TWO)
    assert_allclose(same.table["estimate"], result.table["estimate"], 0, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["state", "C(state, contr.sum)", "0 + state:side"])
def test_the_order_does_not_depend_on_the_coding(session, formula):
    side = np.resize([1, -1], len(session)) if "side" in formula else 1
    trials = session.assign(side=side, choice=session["choice"] ^ (side == -1))
    params, order = {"v": formula, "a": "0 + state"}, HiddenStates(2)
    result = fpt.fit(trials, params, by="subject", lapse=fpt.Free("0 + state"), states=order)
    assert_allclose(estimates(result, "a"), np.tile(A, 2), 0.2)


def test_a_mixture_ignores_the_order_of_the_trials(session):
    trials = session.query("subject == 0").sample(frac=1, random_state=0)
    result = fpt.fit(trials, BY_STATE, lapse=0, states=HiddenStates(2, markov=False))
    (share,) = estimates(result, "share_1")
    assert_allclose(result.loglik, np.log(densities(result, trials)[0] @ [share, 1 - share]).sum())


def test_contaminants_are_at_their_best_shares_and_bias_nothing(session, fitted):
    trials = session.query("subject == 0").copy()
    trials.loc[[30, 31, 32, 200], "rt"] = 0.05, 0.07, 0.1, 25
    result = fpt.fit(trials, BY_STATE, states=TWO)
    first = fitted.table.query("subject == 0")
    assert (abs(result.table["estimate"] - first["estimate"]) < 0.5 * first["se"]).all()
    suspects = result.contaminants(trials)
    assert set(trials.index[suspects > 0.5]) == {30, 31, 32, 200}
    assert_allclose(result.groups["fast_guesses"], 3 / 400, 0.2)


@pytest.mark.parametrize("markov", [True, False])
def test_three_states_are_put_in_order_with_their_transitions(markov):
    matrix = np.array([[0.8, 0.18, 0.02], [0.03, 0.9, 0.07], [0.2, 0.05, 0.75]])
    trials = experiment(3000, 1, np.array([4, -3, 0.3]), np.array([3, 1.5, 0.5]), matrix)[0]
    result = fpt.fit(trials, BY_STATE, lapse=0, states=HiddenStates(3, markov=markov))
    assert_allclose(estimates(result, "v"), [-3, 0.3, 4], 0, 0.5)
    expected = matrix if markov else np.tile(stationary(matrix), (3, 1))
    assert_allclose(result.transitions, expected[[1, 2, 0]][:, [1, 2, 0]], 0, 0.05)
    by_caution = HiddenStates(3, markov=markov, order="a")
    reordered = fpt.fit(trials, BY_STATE, lapse=0, states=by_caution)
    assert_allclose(estimates(reordered, "v"), estimates(result, "v")[[1, 0, 2]], 1e-4)


def test_a_state_with_no_drift_keeps_its_number(session):
    params = {"v": "0 + I(state == 1)", "a": "0 + state"}
    result = fpt.fit(session, params, by="subject", lapse=0, states=TWO)
    assert_allclose(estimates(result, "a"), np.tile(A[::-1], 2), 0.15)


def test_transitions_may_follow_a_covariate():
    rng, push, path = np.random.default_rng(0), np.sin(np.arange(3000) / 9), [0]
    for x in push:
        stay = 1 / (1 + np.exp(-1.5 - [1, -1][path[-1]] * x))
        path.append(path[-1] if rng.random() < stay else 1 - path[-1])
    time, choice = fpt.DDM(V[path[1:]], A[path[1:]], t0=0.25).sample(KEY)
    trials = pd.DataFrame({"rt": time, "choice": choice, "push": push})
    stay = fpt.Free("0 + state + state:push", link="logit")
    result = fpt.fit(trials, BY_STATE | {"stay": stay}, lapse=0, states=TWO)
    assert_allclose(estimates(result, "stay"), [1.5, 1.5, 1, -1], 0, 0.35)


@pytest.mark.slow
def test_a_race_may_differ_by_state_and_by_accumulator():
    path, target = path_of(MATRIX, 3000, 1), np.arange(3000) % 3
    v = np.where(target[:, None] == np.arange(3), np.array([1.5, 5])[path, None], 1.0)
    time, choice = fpt.models.racing_diffusion(v, np.array([0.6, 2])[path, None], 0.2).sample(KEY)
    trials = pd.DataFrame({"rt": time, "choice": choice, "target": target})
    params, model = {"v": "0 + state:match", "a": "0 + state"}, fpt.models.racing_diffusion
    trials = fpt.read_trials(trials, choices=[0, 1, 2])
    result = fpt.fit(trials, params, model, stimulus="target", states=TWO)
    means = fpt.cell_means(result).query("parameter == 'v' and match == True")
    assert_allclose(means["estimate"], [1.5, 5], 0.15)
    shared = {"v": "0 + match", "a": "0 + state"}
    simpler = fpt.fit(trials, shared, model, stimulus="target", states=TWO)
    assert fpt.likelihood_ratio(simpler, result).df == 2
    correct = result.predict({"target": [0]}).query("boundary == 0")["probability"]
    assert correct.iloc[0] < 0.5 < 0.9 < correct.iloc[1]


def test_simulated_states_follow_the_chain_and_set_the_responses(fitted):
    replicas = pd.concat([fitted.simulate(x) for x in jax.random.split(KEY, 20)])
    own = replicas.query("subject == 1")
    state = own["simulated_state"]
    counts = pd.crosstab(state.to_numpy()[:-1], state.to_numpy()[1:], normalize="index")
    assert_allclose(counts, fitted.transitions.loc[1], 0, 0.025)
    predicted = fitted.predict().query("subject == 1 and boundary == 'upper'")
    assert_allclose(own.groupby(state)["choice"].mean(), predicted["probability"], 0, 0.03)


def test_recovery_numbers_the_truth_as_it_does_the_estimates():
    first, second = "state[1]", "state[2]"
    truth = {"v": {first: 2.5, second: 0.2}, "a": {first: 2.0, second: 0.7}, "t0": 0.25}
    truth["stay"] = {first: 0.9, second: 0.8}
    summary = fpt.recover(400, truth, KEY, BY_STATE, lapse=0, n=60, states=TWO).summary
    assert (summary["converged"] == 1).all()
    assert (summary["bias"].abs() < 0.5 * summary["rmse"]).all()
    assert 0.9 < summary["coverage"].mean() < 0.99


def test_checks_and_comparisons_prefer_the_true_model(session, fitted):
    plain = fpt.fit(session, by="subject", lapse=0)
    mixture = fpt.fit(
        session, BY_STATE, by="subject", lapse=0, states=HiddenStates(2, markov=False)
    )
    ranked = fpt.compare({"plain": plain, "mixture": mixture, "chain": fitted})
    assert list(ranked["model"]) == ["chain", "mixture", "plain"]
    assert list(ranked["parameters"]) == [14, 12, 6]
    test = fpt.goodness_of_fit(fitted, session)
    assert not test.is_rejected
    assert abs(test.residuals["time"].autocorr()) < 0.08
    assert fpt.goodness_of_fit(plain, session).is_rejected
    alike = fpt.fit(session, BY_STATE | {"stay": "1"}, by="subject", lapse=0, states=TWO)
    assert fpt.likelihood_ratio(alike, fitted).df == 2
    with pytest.raises(ValueError, match="differ in their hidden states"):
        fpt.likelihood_ratio(plain, fitted)


def test_a_saved_result_gives_the_same_states(session, fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    loaded = fpt.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.transitions, fitted.transitions)
    assert_allclose(loaded.state_probabilities(session), fitted.state_probabilities(session))
    with pytest.raises(ValueError, match="their order differs"):
        loaded.state_probabilities(session.sort_values(["subject", "rt"]))


def test_the_picture_shows_one_persons_probabilities(session, fitted):
    ax = matplotlib.figure.Figure().add_subplot()
    fpt.plots.state_probabilities(fitted, session, "subject == 1", ax)
    assert_allclose(ax.lines[0].get_ydata(), session["rt"][400:])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1] / ax.get_ylim()[1]
    expected = fitted.state_probabilities(session)["state_1"][400:]
    assert_allclose(
        np.unique(heights.round(9))[1:], np.unique(expected.round(9).pipe(lambda x: x[x > 0]))
    )
    with pytest.raises(ValueError, match='where="subject == 0"'):
        fpt.plots.state_probabilities(fitted, session, ax=ax)


def test_the_command_fits_the_same_model(session, fitted, tmp_path):
    session.to_csv(source := tmp_path / "trials.csv", index=False)
    flags = [
        "--by",
        "subject",
        "--lapse",
        "0",
        "--states",
        "2",
        "-p",
        "v~0+state",
        "-p",
        "a~0+state",
    ]
    outcome = CliRunner().invoke(cli, ["fit", str(source), *flags, "-o", str(tmp_path / "a.json")])
    assert outcome.exit_code == 0, outcome.output
    assert_allclose(fpt.load(tmp_path / "a.json").loglik, fitted.loglik)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("count", [2, 3])
def test_a_state_too_many_is_named(session, count):
    trials = session if count == 3 else experiment(v=np.ones(2), a=np.ones(2))[0]
    result = fpt.fit(trials, BY_STATE, by="subject", lapse=0, states=HiddenStates(count))
    assert any(f"not support {count} hidden states in every group" in x for x in result.notices)


@pytest.mark.parametrize(
    ("change", "arguments", "cause"),
    [
        (lambda x: x.sample(frac=1, random_state=0), {}, "goes back|missing from the history"),
        (lambda x: x[x["rt"] < 1.5], {}, "missing from the history"),
        (lambda x: x, {"by": None, "pooled": True}, "several people share one history"),
        (lambda x: x.assign(state=1), {}, "have a column 'state'"),
        (lambda x: x, {"params": {}}, "states are all alike"),
        (lambda x: x, {"states": None}, "For hidden states, give"),
        (lambda x: x, {"states": 2}, r"HiddenStates\(2\)"),
        (lambda x: x, {"states": HiddenStates(2, reset="blok")}, "in reset.*blok"),
        (lambda x: x, {"states": HiddenStates(2, order="t0")}, "order must name"),
        (lambda x: x, {"objective": "quantile"}, "need the objective"),
    ],
)
def test_mistakes_are_refused_with_their_cause(session, change, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fpt.fit(change(session), **{"params": BY_STATE, "by": "subject", "states": TWO} | arguments)


@pytest.mark.parametrize("reset", [None, "block"])
@pytest.mark.parametrize("where", ["run == 1", "level == 0", "level != 0"])
def test_trials_that_were_selected_while_reading_are_refused(session, tmp_path, where, reset):
    level = np.random.default_rng(0).integers(4, size=len(session))
    session.assign(run=session.index // 5 % 2, level=level).to_csv(tmp_path / "a.csv", index=False)
    trials = fpt.read_trials(tmp_path / "a.csv", where=where)
    with pytest.raises(ValueError, match="leaves out many runs of trials"):
        fpt.fit(trials, BY_STATE, by="subject", states=HiddenStates(2, reset=reset))


@pytest.mark.slow
def test_a_non_decision_time_for_each_state_reaches_the_higher_peaks(real_data):
    trials = fpt.read_trials(
        real_data / "dutilh.csv", choice="correct", where="subject in ['C', 'G']"
    )
    result = fpt.fit(trials, BY_STATE | {"t0": "0 + state"}, by="subject", states=TWO)
    assert (result.groups["loglik"] > [47.8, 94.6]).all()


def test_dutilhs_people_reach_the_reference_fits(real_data):
    trials = fpt.read_trials(real_data / "dutilh.csv", choice="correct")
    result = fpt.fit(trials, BY_STATE, by="subject", lapse=0, states=TWO)
    assert result.converged
    assert_allclose(result.groups["loglik"][:3], [-16.2782, 157.7473, 26.9374], 0, 1e-3)
    assert (np.diff(estimates(result, "v"))[::2] > 0).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:the chains did not converge")
@pytest.mark.parametrize("is_solved", [False, True])
def test_a_posterior_has_the_states_and_scores_each_trial_given_all_others(tmp_path, is_solved):
    trials, path = experiment(200, 6)
    trials = trials.drop(index=range(1100, 1200))
    # With no leak the solver's model is the DDM, whose densities the end of this test uses.
    model = ({**BY_STATE, "leak": 0.0}, fpt.models.leaky) if is_solved else (BY_STATE,)
    sampling = {"chains": 2, "draws": 100, "warmup": 150, "exact": is_solved}
    posterior = fpt.bayes.fit(trials, *model, by="subject", lapse=0, states=TWO, **sampling)
    fpt.bayes.save(posterior, tmp_path / "posterior.nc")
    loaded = fpt.bayes.load(tmp_path / "posterior.nc")
    means = fpt.cell_means(loaded)
    assert_allclose(means["estimate"], [*V, *A, 0.25, *np.diag(MATRIX)], 0.1, 0.15)
    assert np.mean((fpt.bayes.state_probabilities(loaded)["state_2"] > 0.5) == path[:1100]) > 0.9

    v, a, t0, stay = (loaded["posterior"][x].values[0, 0, 0] for x in ("v", "a", "t0", "stay"))
    matrix, own = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]), trials[:200]
    each = np.array(fpt.DDM(v, a, t0=t0).pdf(own[["rt"]].to_numpy(), own[["choice"]].to_numpy()))
    without = np.where(np.arange(200)[:, None] == 50, 1, each)
    expected = forward(matrix, each) - forward(matrix, without)
    assert_allclose(loaded["log_likelihood"]["rt"].values[0, 0, 50], expected, 1e-6)


@pytest.mark.slow
def test_the_prior_predicts_trials_of_both_states(session):
    prior = fpt.bayes.prior_predictive(session, BY_STATE, by="subject", states=TWO, draws=20)
    assert prior["prior"]["stay"].shape == (1, 20, 2, 2)
    assert np.isfinite(prior["prior_predictive"]["rt"]).all()

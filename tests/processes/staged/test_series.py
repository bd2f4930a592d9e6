"""Series as covariates: reading them, fitting them, and what follows a fit."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import jaxfpt as fpt
from jaxfpt.cli.main import cli
from jaxfpt.design import arguments
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import prepare
from jaxfpt.models import attentional
from tests.processes.staged import reference

RAW = pd.DataFrame({"who": ["a", "a", "b"], "n": [1, 2, 1], "rt": [900, 700, 1500], "choice": 1})
EVENTS = pd.DataFrame(
    {
        "who": ["b", "a", "a", "a", "b"],
        "n": [1, 1, 2, 1, 1],
        "side": ["right", "left", "left", "right", "left"],
        "begins": [100, 0, 0, 300, 800],
        "lasts": [500, 300, 400, 250, 200],
    }
)


def lists(column):
    return [np.asarray(cell).tolist() for cell in column]


def test_events_become_series_in_their_own_order():
    trials = fpt.read_trials(RAW, unit="ms", events=EVENTS, duration="lasts", where="rt > 0.8")
    assert lists(trials["side"]) == [["left", "right"], ["right", "left"]]
    assert lists(trials["onsets"]) == [[0, 0.3], [0, 0.5]]


def test_gaps_between_events_are_filled_with_zeros():
    trials = fpt.read_trials(RAW, unit="ms", events=EVENTS, onset="begins", duration="lasts")
    assert lists(trials["onsets"]) == [[0, 0.3], [0], [0, 0.1, 0.6, 0.8]]
    assert lists(trials["side"])[2] == ["0", "right", "0", "left"]


@pytest.mark.parametrize(
    ("events", "more", "words"),
    [
        (EVENTS[EVENTS.n == 1], {}, r"no events in row 2 of the trials \(who = 'a', n = 2\)"),
        (EVENTS.assign(n=[1, 1, 2, 3, 1]), {}, "events with no trial in row 4 of the events"),
        (EVENTS, {"on": "n"}, "do not tell the trials apart.*row 3"),
        (EVENTS[::-1], {"onset": "begins"}, "out of order in 2 rows, first in row 4"),
        (EVENTS, {"duration": "lasts", "events_unit": "s"}, "not in the unit.*row 2"),
        (EVENTS.assign(lasts=EVENTS.lasts / 1e3), {"duration": "lasts"}, "not in the unit"),
        (EVENTS.assign(lasts=[1, 1, None, 1, 1]), {"duration": "lasts"}, "nan in row 3"),
        (None, {"duration": "lasts"}, "needs events="),
    ],
)
def test_events_that_do_not_suit_their_trials_are_named(events, more, words):
    with pytest.raises(ValueError, match=words):
        fpt.read_trials(RAW, unit="ms", events=events, **more)


def fixations(count, seed=0):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(3, 9, count)
    return pd.DataFrame(
        {
            "left": rng.integers(1, 8, count),
            "right": rng.integers(1, 8, count),
            "looks": [rng.choice([1, -1]) * (-1) ** np.arange(n) for n in lengths],
            "onsets": [np.r_[0, rng.uniform(0.15, 0.6, n - 1).cumsum()] for n in lengths],
            "rt": rng.uniform(0.8, 2.5, count),
            "choice": rng.integers(0, 2, count),
        }
    )


def with_cell(name, cell):
    table = fixations(30)
    table.loc[0, ["rt", "choice"]] = np.nan  # Rows keep their numbers when one is left out.
    return table.assign(**{name: [cell if i == 4 else x for i, x in enumerate(table[name])]})


COUNT = len(fixations(30)["looks"][4])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (with_cell("onsets", [0, 0.5, *[0.4] * (COUNT - 2)]), "out of order in row 5: 0.4 follows"),
        (with_cell("onsets", np.arange(1, COUNT + 1)), "first onset must be 0.* in row 5"),
        (with_cell("looks", [1]), "equally long, but they differ in row 5"),
        (with_cell("looks", []), "no events, in row 5"),
        (with_cell("looks", 1), "something else than one list in row 5"),
        (with_cell("looks", [2] * COUNT), r"looks must be in \[-1, 1\].* row 5.*Column"),
        (with_cell("looks", ["left"] * COUNT), "holds 'left' in row 5. Labels need codes"),
        (fixations(30).assign(onsets=lambda x: x.onsets * 1000), "must be in seconds.* in row"),
        (fixations(30).assign(looks=1), "looks is a series"),
        (fixations(30).assign(left=lambda x: x.looks), "left is one number for each trial"),
        (fixations(30).drop(columns="left"), "Column"),
    ],
)
def test_a_fit_names_the_row_and_the_fault_of_a_series(table, words):
    with pytest.raises(ValueError, match=words):
        fpt.fit(table, model=attentional)


def study_of(table, model, params=None):
    return prepare(table, ModelOptions(params=params, model=model, lapse=0.0))


def test_a_function_gets_a_padding_that_it_does_not_notice_or_is_refused():
    def steps(k, a, looks, onsets):
        return fpt.Staged(k * looks, onsets, a)

    def summed(k, a, looks):
        return fpt.DDM(k * looks.sum(), a)

    def averaged(k, a, looks):
        return fpt.DDM(k * looks.mean(), a)

    table, params, rows = fixations(30), {"k": "1", "a": 2.0}, np.arange(30)
    assert study_of(table, steps, params).specification.series.zero_padded == set()
    specification = study_of(table, summed, params).specification
    process = arguments.process(specification, np.array([[3.0]]), 0 * rows, rows)
    np.testing.assert_allclose(process.v, [3 * x.sum() for x in table["looks"]])
    with pytest.raises(ValueError, match="depends on how long a series is"):
        study_of(table, averaged, params)


def test_long_trials_that_are_scored_apart_give_the_fit_of_their_sums():
    def summed(k, a, t0, pulses):
        return fpt.DDM(k * pulses.sum(), a, t0=t0)

    rng = np.random.default_rng(0)
    pulses = [rng.normal(size=900 if i in (7, 150) else 3) / 3 for i in range(200)]
    table = pd.DataFrame({"pulses": pulses, "total": list(map(np.sum, pulses))})
    table["rt"], table["choice"] = fpt.DDM(table["total"].to_numpy(), 2.0, t0=0.3).sample(
        jax.random.key(0)
    )
    table["deadline"] = np.where(table.index == 7, 0.31, 2.5)
    found = fpt.fit(table, dict.fromkeys(["k", "a", "t0"], "1"), summed, deadline="deadline")
    expected = fpt.fit(table, {"v": "0 + total"}, deadline="deadline")
    assert (
        len(study_of(table, summed, {"k": "1", "a": 1, "t0": 0}).specification.series.widths) == 2
    )
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-6)
    replica = found.simulate(jax.random.key(1))
    assert replica["choice"][150] == (table["total"][150] > 0)


@pytest.mark.slow
def test_a_diffusion_reads_each_trials_series():
    def leaky(k, leak, looks, onsets):
        def drift(x, t):
            return k * looks[jnp.sum(onsets <= t) - 1] - leak * x

        return fpt.Diffusion(drift, upper=1.0, lower=-1.0, jumps=onsets, refinements=0)

    table, rows = fixations(6), np.arange(6)
    specification = study_of(table, leaky, {"k": "1", "leak": "1"}).specification
    process = arguments.process(specification, np.array([[1.5, 0.0]]), 0 * rows, rows)
    expected = [
        reference.logpdf(1.5 * x.looks, x.onsets, 2.0, 0.5, 0.0, x.rt, x.choice)
        for x in table.itertuples()
    ]
    found = process.logpdf(table["rt"].to_numpy(), table["choice"].to_numpy())
    np.testing.assert_allclose(found, expected, atol=3e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_attentional_model_is_recovered_despite_the_cusps_in_t0(tmp_path):
    truth = {"v": 0.4, "discount": 0.4, "a": 2.5, "t0": 0.35}
    study = fpt.recover(fixations(128), truth, jax.random.key(0), model=attentional, n=12)
    summary, errors = study.summary, study.table.groupby("parameter", sort=False)["se"].median()
    assert (summary["converged"] == 1).all()
    assert (summary["bias"].abs() < 4 * errors.to_numpy() / np.sqrt(12)).all()
    assert (summary["rmse"] / errors.to_numpy()).between(0.4, 1.9).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_reference_fit_is_reached_from_the_raw_files_and_its_result_is_whole(
    real_data, tmp_path
):
    files = [str(real_data / f"krajbich_{x}.csv") for x in ("trials", "fixations")]
    flags = f"--events {files[1]} --duration fix_time --upper -1 --unit ms --model attentional"
    flags += " --pooled --lapse 0"
    columns = ["left=item_left", "right=item_right", "looks=fix_item; 1=1; 2=-1"]
    command = ["fit", files[0], *flags.split(), "-p", "t0=0.3505", "-o", str(tmp_path / "fit.json")]
    done = CliRunner().invoke(cli, command + [x for own in columns for x in ("--column", own)])
    assert done.exit_code == 0, done.output
    result = fpt.load(tmp_path / "fit.json")
    assert result.loglik == pytest.approx(-1797.9214, abs=1e-3)
    np.testing.assert_allclose(result.table["estimate"], [0.26688, 0.60143, 3.14681], atol=1e-4)
    assert json.loads(result.to_json()) == json.loads((tmp_path / "fit.json").read_text())

    trials = fpt.read_trials(files[0], upper=-1, unit="ms", events=files[1], duration="fix_time")
    ax = fpt.plots.gaze_advantage(result, trials, ax=Figure().add_subplot(), bins=2)
    data, model = ax.containers[0][0].get_ydata(), ax.lines[1].get_ydata()
    advantage = np.array(
        [
            (3 - 2 * x.fix_item) @ np.diff(np.minimum([*x.onsets, np.inf], x.rt - 0.3505))
            for x in trials.itertuples()
        ]
    )
    np.testing.assert_allclose(
        data, trials["choice"].groupby(advantage > np.median(advantage)).mean()
    )
    np.testing.assert_allclose(model, data, atol=0.06)

    # A replica that went through a CSV file has its series still.
    fpt.write_csv(result.simulate(jax.random.key(0)), tmp_path / "replica.csv")
    params = {x: fpt.Column(f"item_{x}") for x in ("left", "right")}
    params |= {"looks": fpt.Column("fix_item", {1: 1, 2: -1}), "t0": 0.3505}
    again = fpt.fit(fpt.read_trials(tmp_path / "replica.csv"), params, attentional).table
    assert ((again["estimate"] - result.table["estimate"]).abs() < 4 * again["se"]).all()


@pytest.mark.slow
def test_a_simulated_trial_goes_on_with_further_fixations():
    """The fixations of the table stop at its responses, as real ones do."""
    count, rng = 4000, np.random.default_rng(0)
    onsets = np.cumsum(np.c_[np.zeros(count), rng.uniform(0.2, 0.6, (count, 39))], axis=1)
    looks = rng.choice([-1, 1], (count, 1)) * np.resize([1, -1], 40)
    truth = {"v": 0.4, "discount": 0.2, "a": 3.0}
    process = attentional(**truth, left=4.0, right=4.0, looks=looks, onsets=onsets)
    rt, choice = map(np.asarray, process.sample(jax.random.key(0)))
    seen = onsets < rt[:, None]
    table = pd.DataFrame({"rt": rt, "choice": choice, "left": 4.0, "right": 4.0})
    table["looks"], table["onsets"] = (list(map(np.compress, seen, x)) for x in (looks, onsets))
    fitted = fpt.fit(table, {**truth, "a": fpt.Free(init=3.0), "t0": 0}, attentional, lapse=0)
    simulated = fitted.simulate(jax.random.key(1))["rt"]
    assert simulated.mean() == pytest.approx(rt.mean(), rel=0.04)

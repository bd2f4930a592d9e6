"""Deadlines, windows and go/no-go: against integrals of the density, and by recovery."""

from itertools import permutations
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxfpt as fpt
from jaxfpt.checking import profiles, recovery
from jaxfpt.cli.main import cli
from jaxfpt.design import censoring
from jaxfpt.plots import time_distributions
from jaxfpt.results.storage import refuse_reserved
from tests.checks import integral

KEY, COUNT, TRUE = jax.random.key(0), 20_000, np.array([0.8, 1.8, 0.3])
MODEL = fpt.DDM(0.8, 1.8, t0=0.3)


@pytest.fixture(scope="module")
def whole():
    time, choice = map(np.asarray, MODEL.sample(KEY, COUNT))
    return pd.DataFrame({"rt": time, "choice": choice})


def scores(result):
    return np.abs(result.table["estimate"] - TRUE) / result.table["se"]


@pytest.mark.slow
def test_a_deadline_recovers_what_dropping_the_misses_biases(whole, caplog):
    deadline = float(whole["rt"].quantile(0.85))
    trials = whole.mask(whole["rt"] > deadline)
    assert scores(fpt.fit(trials, deadline=deadline)).max() < 4
    assert not caplog.text
    assert scores(fpt.fit(trials)).max() < 4
    assert "3000 trials have no response" in caplog.text
    assert scores(fpt.fit(trials.dropna())).max() > 10


@pytest.mark.slow
def test_each_missed_trial_is_scored_under_its_own_conditions(trials):
    """One person misses no trial, and the other's last trial is missed."""
    limit = np.where(trials["person"] == "al", 20, np.resize([0.9, 1.1, 1.3], len(trials)))
    table = trials.assign(limit=np.append(limit[:-1], 0.31))
    result = fpt.fit(table, {"v": "0 + coh"}, by="person", lapse=0, deadline="limit")
    estimates = result.table["estimate"].to_numpy().reshape(2, 3)
    v, a, t0 = estimates[(table["person"] == "bo").to_numpy(int)].T
    coh, rt, choice, limit = table[["coh", "rt", "choice", "limit"]].to_numpy().T
    model = fpt.DDM(v * coh, a, t0=t0)
    each = pd.Series(np.where(rt > limit, model.logsf(limit), model.logpdf(rt, choice)))
    assert result.converged
    np.testing.assert_allclose(result.groups["loglik"], each.groupby(table["person"]).sum())


@pytest.mark.slow
def test_a_window_recovers_what_the_plain_likelihood_does_not(whole):
    result = fpt.fit(whole, window=(0.45, 1.5))
    assert scores(result).max() < 4
    assert scores(fpt.fit(whole.query("0.45 < rt < 1.5"))).max() > 10
    assert result.simulate(KEY)["rt"].between(0.45, 1.5).all()


@pytest.mark.slow
def test_go_no_go_is_recovered_from_the_times_at_one_boundary(whole):
    trials = whole[["rt"]].mask(whole["choice"] == 0)
    result = fpt.fit(trials, go_no_go=True)
    assert scores(result).max() < 4
    assert result.simulate(KEY)["rt"].isna().mean() == pytest.approx(
        float(MODEL.probability(0)), abs=0.015
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"deadline": "limit", "window": (0.4, None)},
        {"window": (0.4, 1.6)},
        {"deadline": 1.2, "go_no_go": True},
    ],
)
def test_the_likelihood_with_lapses_is_that_of_the_integrated_density(whole, options, tmp_path):
    trials = whole[:300].assign(limit=np.resize([1.2, 1.6], 300))
    if options.get("go_no_go"):
        trials = trials.assign(rt=trials["rt"].mask(trials["choice"] == 0))
    result = fpt.fit(trials, lapse=0.05, lapse_range=(0, 1.4), **options)
    v, a, t0 = result.table["estimate"]
    low, high = options.get("window", (1e-9, None))
    trials = trials[~(trials["rt"] < low) & ~(trials["rt"] > (high or np.inf))]
    limit = {"limit": trials["limit"], 1.2: 1.2, None: np.inf}[options.get("deadline")]
    timed = trials["rt"] <= limit
    longest, sides = 1.4, [1] if options.get("go_no_go") else [0, 1]

    def mass(start, end, sides):
        own = sum(
            integral(lambda t, c=c: fpt.DDM(v, a, t0=t0).pdf(t, c), start, end) for c in sides
        )
        return 0.95 * own + 0.025 * len(sides) * (min(end, longest) - start) / longest

    density = fpt.DDM(v, a, t0=t0).pdf(*trials[timed][["rt", "choice"]].to_numpy().T)
    expected = np.log(0.95 * density + 0.025 / longest * (trials["rt"][timed] <= longest)).sum()
    for end, count in pd.Series(limit, trials.index)[~timed].value_counts().items():
        expected += count * np.log(1 - mass(1e-9, end, sides))
    expected -= len(trials) * np.log(mass(low, high or 100, [0, 1]))
    assert result.converged
    assert result.loglik == pytest.approx(expected, abs=1e-4)

    result.save(tmp_path / "fit.json")
    again = fpt.load(tmp_path / "fit.json")
    assert again.specification == result.specification
    pd.testing.assert_frame_equal(again.simulate(KEY), result.simulate(KEY))
    ax = time_distributions(result, trials)
    shown = sum(np.trapezoid(np.abs(x.get_ydata()), x.get_xdata()) for x in ax.lines)
    assert shown == pytest.approx(timed.mean(), abs=0.04)
    ax.remove()


@pytest.mark.slow
def test_a_diffusion_scores_misses_as_the_ddm_does(whole):
    def model(v):
        return fpt.Diffusion(v, upper=0.9, lower=-0.9, t0=0.3)

    expected = fpt.fit(whole[:300], {"a": 1.8, "t0": 0.3}, deadline=1.2)
    found = fpt.fit(whole[:300], {"v": fpt.Free(init=1)}, model, deadline=1.2)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deadline": 1500}, "must be in seconds"),
        ({"deadline": -1}, "deadline must be in"),
        ({"deadline": "limit"}, "no column 'limit'"),
        ({"window": (2, 1)}, "in that order"),
        ({"window": (50, 60)}, "no trial with a response"),
        ({"window": (0.2, 2), "deadline": 2}, "its end must be open"),
        ({"go_no_go": True}, "only the upper boundary is timed"),
        ({"deadline": 2, "objective": "quantile"}, "needs the objective 'likelihood'"),
    ],
)
def test_bad_settings_are_named(whole, options, message):
    with pytest.raises(ValueError, match=message):
        fpt.fit(whole[:100], **options)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("rt,choice\n0.5,1\n1.0,0\n", "--go-no-go", "only the upper boundary is timed"),
        ("rt\n0.5\nNA\n", "--go-no-go", "2 trials are too few"),
        ("rt,choice,end\n0.5,1,900\n,0,900\n", "--deadline END", "must be in seconds"),
        ("rt,choice\n0.5,1\n", "--window 1 inf", "no trial with a response"),
    ],
)
def test_the_flags_reach_the_fit(tmp_path, text, flags, message):
    (path := tmp_path / "trials.csv").write_text(text)
    done = CliRunner().invoke(cli, ["fit", str(path), *flags.split()])
    assert done.exit_code == 1
    assert message in done.output


@pytest.mark.slow
def test_all_the_people_who_classified_cells_are_fitted_from_the_raw_file(real_data, tmp_path):
    flags = "--upper blast --by group --by id -p v~0+classification"
    arguments = [str(real_data / "med_dec.csv"), *flags.split(), "-o", str(tmp_path / "a")]
    done = CliRunner().invoke(cli, ["fit", *arguments])
    assert "16 trials have no response" in done.stderr
    assert fpt.load(tmp_path / "a").groups["converged"].sum() == 55


@pytest.mark.parametrize("window", [(0, np.inf), (None, None), [0, None]])
def test_a_window_that_is_open_at_both_ends_is_no_window(window):
    assert censoring.checked(censoring.Censoring(None, window), pd.DataFrame()).stored() == {}
    assert censoring.checked(censoring.Censoring(None, window, True), pd.DataFrame()).stored() == {
        "go_no_go": True
    }


@pytest.mark.parametrize("names", list(permutations(["term", "estimate", "loglik"])))
def test_an_error_reports_the_first_of_several_wrong_names(names, monkeypatch):
    first, wrong = repr(names[0]), dict.fromkeys(names, 1.0)
    with pytest.raises(ValueError, match=f"cannot group by {first}"):
        refuse_reserved(["person", *names])

    fitted = SimpleNamespace(table=pd.DataFrame({"parameter": ["v"]}))
    monkeypatch.setattr(profiles, "likelihood_fit", lambda result: result)
    with pytest.raises(ValueError, match=first):
        profiles.profile(fitted, pd.DataFrame(), ["v", *names])

    drift = SimpleNamespace(name="v", design=SimpleNamespace(terms=["coh"]))
    for truth in (wrong, {"v": wrong}):
        with pytest.raises(ValueError, match=first):
            recovery._ranges(SimpleNamespace(estimated=[drift]), truth)

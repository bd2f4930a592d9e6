import io
import re
from html.parser import HTMLParser

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt import models, plots
from jaxfpt.cli.main import cli
from jaxfpt.plots import figures

PARAMS = {"v": "0 + coh", "a": "0 + instruction"}
WHERE = "coh == 0.3 and instruction == 'speed'"
# Broken mathematics, which matplotlib would refuse to draw; markup; and a spreadsheet formula.
LABELS = {"speed": r"_$\nope{$", "care": "<b>x</b>", "al": "=1+1", "bo": "<script>$^^$"}


@pytest.fixture(scope="module")
def result(trials):
    return fpt.fit(trials, PARAMS, lapse=0, pooled=True)


@pytest.fixture(scope="module")
def process(result):
    k, _, a, t0 = result.table["estimate"]
    return fpt.DDM(0.3 * k, a, t0=t0)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.slow
def test_curves_are_the_fitted_density_and_bars_the_share_of_trials(trials, result, process, ax):
    assert plots.time_distributions(result, trials, WHERE, ax) is ax
    time, lower = ax.lines[1].get_data()
    assert_allclose(-lower, process.pdf(time, 0), atol=1e-12)
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), trials.query(WHERE)["choice"].mean(), atol=0.01)
    with pytest.raises(ValueError, match="the 1000 that were fitted"):
        plots.time_distributions(result, trials[:10])


@pytest.mark.slow
def test_quantiles_and_probabilities_are_the_datas_and_the_models(trials, result, process, ax):
    plots.quantile_probability(result, trials, WHERE, ax, quantiles=[0.1, 0.9])
    own = trials.query(WHERE)
    assert_allclose(ax.lines[0].get_xdata(), own["choice"].mean())
    assert_allclose(ax.lines[0].get_ydata(), own.query("choice == 1")["rt"].quantile([0.1, 0.9]))
    assert_allclose(ax.lines[1].get_xdata(), process.probability(1), rtol=1e-3)
    assert_allclose(ax.lines[1].get_ydata(), process.quantile(np.array([0.1, 0.9]), 1), rtol=1e-3)


def test_accuracy_and_mean_time_follow_the_covariate(trials, result, process):
    own = trials.query("instruction == 'speed'").groupby("coh")[["choice", "rt"]].mean()
    for draw, column, value in (
        (plots.accuracy, "choice", process.probability(1)),
        (plots.mean_time, "rt", process.mean()),
    ):
        ax = draw(result, trials, "COH", ax=Figure().subplots(), by="instruction")
        data, model = ax.lines[2:]
        assert_allclose(np.array(data.get_data(), float), [own.index, own[column]])
        assert_allclose(model.get_ydata()[1], value, rtol=1e-3)


@pytest.mark.slow
def test_the_regions_of_a_surface_reach_as_far_as_the_standard_errors_say(trials, result, ax):
    plots.likelihood_surface(result, trials, "v", ("a", "instruction[care]"), ax=ax)
    region = ax.collections[1].get_paths()[1].vertices
    assert_allclose(np.ptp(region, axis=0), 2 * 2.448 * result.table["se"][:2], rtol=0.03)
    with pytest.raises(ValueError, match="a has the terms"):
        plots.estimates(result, "a", ax)


def drawn(draw, *arguments, **options):
    """The points `[x or y, point]` of the data and the model in turn, for each condition."""
    ax = draw(*arguments, ax=Figure().subplots(), **options)
    return [line.get_xydata().T for line in ax.lines if line.get_linestyle() != ":"]


def delta_of(quantiles):
    """A delta plot's points, from the quantiles `[person, level of the condition, quantile]`."""
    first, second = np.mean(quantiles, axis=0)
    return [(first + second) / 2, first - second]


def binned(trials, bins):
    """The mean time and accuracy by bin. Repeating each trial makes the counts exactly equal."""
    ordered = trials.dropna().sort_values("rt")[["rt", "choice"]].to_numpy(float)
    return np.repeat(ordered, bins, axis=0).reshape(bins, -1, 2).mean(1).T


def test_a_delta_plot_averages_each_persons_quantiles(trials, result, ax):
    levels, options = np.array([0.2, 0.5, 0.8]), {"order": ("CARE", "speed"), "people": "person"}
    lines = drawn(plots.delta, result, trials, "instruction", by="coh", quantiles=levels, **options)
    upper = trials.query("choice == 1 and coh == 0.3").groupby(["person", "instruction"])["rt"]
    assert len(lines) == 6
    assert_allclose(lines[2], delta_of(upper.quantile(levels).to_numpy().reshape(2, 2, 3)))
    k, care, speed, t0 = result.table["estimate"]
    exact = fpt.DDM(0.3 * k, np.array([[care], [speed]]), t0=t0).quantile(levels, 1)
    assert_allclose(lines[3], delta_of([exact]), atol=1e-3)
    assert plots.delta(result, trials, "instruction", ax=ax) is ax
    assert ax.get_ylabel().endswith("instruction: speed minus care")
    assert (ax.lines[0].get_ydata() < 0).all()


@pytest.mark.parametrize(
    ("name", "slow", "fast"),
    [
        ("kind", "incomp", "comp"),
        ("kind", "Incongruent", "congruent"),
        ("kind", "IN-COMPATIBLE", "compatible"),
        ("congruent", False, True),
        ("is_incongruent", 1, 0),
    ],
)
def test_a_delta_plot_is_incongruent_minus_congruent(trials, result, ax, name, slow, fast):
    labelled = trials.assign(**{name: np.where(trials["instruction"] == "care", slow, fast)})
    plots.delta(result, labelled, name, ax=ax)
    assert ax.get_ylabel().endswith(f"{name}: {slow} minus {fast}")
    assert all((line.get_ydata() > 0).all() for line in ax.lines[:2])


def test_conditional_accuracy_averages_each_persons_bins(trials, result, process):
    data, model = drawn(plots.conditional_accuracy, result, trials, WHERE, bins=3, people="person")
    people = trials.query(WHERE).groupby("person")
    assert_allclose(data, np.mean([binned(own, 3) for _, own in people], axis=0))
    # From an unbiased start, accuracy does not depend on time.
    assert_allclose(model[1], process.probability(1), rtol=1e-6)
    assert_allclose(model[0].mean(), process.mean(), rtol=1e-3)


@pytest.fixture(scope="module")
def sided(trials):
    """The trials with tied times, and with a stimulus that says which choice is correct."""
    side = np.arange(1000) // 5 % 2
    return trials.assign(rt=trials["rt"].round(2), side=side, choice=1 * (trials["choice"] == side))


@pytest.fixture(scope="module")
def race(sided):
    options = {"lapse": 0.1, "lapse_range": (0, 2), "deadline": 1.2, "stimulus": "side"}
    return fpt.fit(sided, {"m": "match + coh"}, models.lognormal_race, "person", **options)


@pytest.mark.slow
def test_conflict_pictures_follow_groups_a_stimulus_lapses_a_deadline_and_ties(sided, race):
    seen = sided.query("rt < 1.2 and coh != 0.3")
    seen = seen.assign(choice=1.0 * (seen["choice"] == seen["side"]))
    # The model's densities `[person, coh, time]`, from SciPy on a fine grid.
    base, match, slope, s, t0 = race.table["estimate"].to_numpy().reshape(2, 5).T[..., None, None]
    time, m = np.arange(0.00005, 1.2, 0.0001), base + slope * np.array([[0.1], [0.5]])
    right, wrong = stats.lognorm(s, t0, np.exp(m + match)), stats.lognorm(s, t0, np.exp(m))
    correct = 0.9 * right.pdf(time) * wrong.sf(time) + 0.1 / 4
    total = correct + 0.9 * wrong.pdf(time) * right.sf(time) + 0.1 / 4

    levels = np.array([0.1, 0.5, 0.9])
    data, model = drawn(plots.delta, race, sided, "coh", "coh != 0.3", quantiles=levels)
    times = seen.query("choice == 1").groupby(["person", "coh"])["rt"]
    assert_allclose(data, delta_of(times.quantile(levels).to_numpy().reshape(2, 2, 3)[:, ::-1]))
    ended = correct.cumsum(-1) / correct.sum(-1, keepdims=True)
    exact = time[(ended[:, :, None] < levels[:, None]).sum(-1)]
    assert_allclose(model, delta_of(exact[:, ::-1]), atol=2e-3)

    data, model, *others = drawn(plots.conditional_accuracy, race, sided, bins=4)
    assert len(others) == 4
    shared = seen.groupby(["person", "coh", "rt"])["choice"].transform("mean")
    people = seen.assign(choice=shared).query("coh == 0.1").groupby("person")
    assert_allclose(data, np.mean([binned(own, 4) for _, own in people], axis=0))
    exact = []
    for own, hits in zip(total[:, 0], correct[:, 0], strict=True):
        quarter = (4 * (own.cumsum() - own / 2) / own.sum()).astype(int)
        mass = np.bincount(quarter, own)
        exact.append([np.bincount(quarter, time * own) / mass, np.bincount(quarter, hits) / mass])
    assert_allclose(model, np.mean(exact, axis=0), atol=2e-3)


def test_a_person_with_too_few_trials_is_left_out_with_a_notice(trials, result, caplog):
    found = drawn(plots.conditional_accuracy, result, trials, WHERE, bins=12, people="person")
    assert "leaves out 1 of 2 people for " in caplog.text
    assert_allclose(found[0], binned(trials.query(f"{WHERE} and person == 'bo'"), 12))


@pytest.mark.parametrize(
    ("draw", "options", "cause"),
    [
        (plots.delta, {"condition": "coh"}, "'coh' has 3: 0.1, 0.3 and 0.5. Select two"),
        (plots.delta, {"condition": "instruction", "where": WHERE}, "has 1: 'speed'"),
        (plots.delta, {"condition": "flanker"}, "there is no column 'flanker'"),
        (plots.delta, {"condition": "choice"}, "which the model explains"),
        (plots.delta, {"condition": "person", "by": "person"}, "by cannot hold 'person'"),
        (plots.delta, {"condition": "person", "order": ("al", "al")}, "order must be the two"),
        (plots.delta, {"condition": "person", "quantiles": []}, "at least one level"),
        (plots.delta, {"condition": "instruction", "where": "rt > 2"}, "too few trials"),
        (plots.conditional_accuracy, {"by": "flanker"}, "there is no column 'flanker'"),
        (plots.conditional_accuracy, {"bins": 0}, "bins must be a whole number"),
        (plots.conditional_accuracy, {"bins": 100}, "too few trials for .* needs 500 responses"),
    ],
)
def test_conflict_pictures_name_the_cause_of_a_refusal(trials, result, ax, draw, options, cause):
    with pytest.raises(ValueError, match=cause):
        draw(result, trials, ax=ax, **options)


@pytest.mark.slow
def test_conflict_pictures_need_two_boundaries(trials):
    times = trials.drop(columns="choice")
    result = fpt.fit(times, {"v": "0 + instruction"}, fpt.Wald, "person")
    with pytest.raises(ValueError, match="the model has one boundary"):
        plots.delta(result, times, "instruction")
    with pytest.raises(ValueError, match="the model has one boundary"):
        plots.conditional_accuracy(result, times)
    titles = {picture.title for picture in figures.of_fit(result, times)}
    assert not titles & {"Delta plot", "Conditional accuracy"}


@pytest.mark.slow
def test_a_report_has_a_delta_plot_only_for_a_condition_of_two_levels(trials, result, sided, race):
    assert "Delta plot" in [picture.title for picture in figures.of_fit(result, trials)]
    titles = [picture.title for picture in figures.of_fit(race, sided)]
    assert "Delta plot" not in titles
    assert "Conditional accuracy" in titles


def test_paths_run_from_the_start_to_the_boundary_of_their_colour(ax):
    plots.paths(fpt.DDM(0.5, 1.0, 0.4, t0=0.2), jax.random.key(0), 3.0, ax=ax)
    for line in ax.lines[:12]:
        assert_allclose(line.get_xydata()[0], [0.2, 0.4])
        assert line.get_ydata()[-1] == pytest.approx(int(line.get_color() == "#0072B2"), abs=0.15)
    with pytest.raises(ValueError, match="one value for each field"):
        plots.paths(fpt.DDM(np.ones(2), 1.0), jax.random.key(0), 1.0, ax=ax)


def test_labels_are_drawn_as_they_are_written(trials):
    trials = trials.replace(LABELS)
    result, figure = fpt.fit(trials, PARAMS, by="person"), Figure()
    first, second, third = figure.subplots(3)
    plots.accuracy(result, trials, "person", ax=first, by="instruction")
    plots.time_distributions(result, trials, ax=second, by="instruction")
    plots.estimates(result, ("a", f"instruction[{LABELS['speed']}]"), third)
    figure.savefig(io.BytesIO())
    assert LABELS["speed"] in [text.get_text() for text in first.get_legend().get_texts()]
    assert {text.get_text() for text in third.get_yticklabels()} == {LABELS["al"], LABELS["bo"]}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.slow
def test_the_report_is_whole_and_keeps_labels_as_text(trials, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trials.replace(LABELS).to_csv("trials.csv", index=False)
    command = ["fit", "trials.csv", "-p", "v ~ 0 + coh", "-p", "a ~ 0 + instruction"]
    command += ["--by", "person", "--where", "rt < 3", "--table", "table.csv", "--report"]
    assert CliRunner().invoke(cli, [*command, "out.html"], catch_exceptions=False).exit_code == 0
    page = Page(text := (tmp_path / "out.html").read_text())
    assert page.tags.count("img") == 10
    assert text.index("The model shows no clear misfit") < text.index("Notices") < text.index("Est")
    assert not {"b", "script"} & set(page.tags)
    assert not re.search(r'(src|href)="(?!data:)', text)
    assert {LABELS["bo"], f"instruction[{LABELS['care']}]"} <= set(page.texts)
    assert any(x.startswith("Kept ") for x in page.texts)
    assert set(pd.read_csv("table.csv")["person"]) == {"'=1+1", LABELS["bo"]}
    assert "it is the input" in CliRunner().invoke(cli, [*command, "trials.csv"]).stderr


def test_an_interrupted_report_leaves_the_old_one(trials, result, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Figure, "savefig", interrupt)
    (path := tmp_path / "out.html").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        plots.report(result, trials, path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_only_what_a_spreadsheet_would_run_is_guarded(tmp_path):
    cells = ["=A1", " @x", "-2+3", "+", "-1.5", "é", None]
    fpt.write_csv(pd.DataFrame({"=h": pd.Categorical(cells), "x": -1.0}), tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv", keep_default_na=False)
    assert table["'=h"].tolist() == ["'=A1", "' @x", "'-2+3", "+", "-1.5", "é", "NA"]
    assert (table["x"] == -1).all()

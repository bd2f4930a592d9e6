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

import jaxfpt as fpt
from jaxfpt import plots
from jaxfpt.cli.main import cli

PARAMS = {"v": "0 + coh", "a": "0 + instruction"}
WHERE = "coh == 0.3 and instruction == 'speed'"
# Broken mathematics, which matplotlib would refuse to draw; markup; and a spreadsheet formula.
LABELS = {"speed": r"_$\nope{$", "care": "<b>x</b>", "al": "=1+1", "bo": "<script>$^^$"}


@pytest.fixture(scope="module")
def result(trials):
    return fpt.fit(trials, PARAMS)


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
    assert page.tags.count("img") == 7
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

import contextlib
import gc
import sys

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from matplotlib.backend_bases import MouseEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose
from scipy import stats

import jaxfpt as fpt
from jaxfpt.cli.main import cli
from jaxfpt.plots.exploring import window

PARAMS = {"v": "0 + coh", "a": "0 + instruction"}


@pytest.fixture(autouse=True)
def _without_a_display():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result(trials):
    return fpt.fit(trials, PARAMS, by="person", lapse=0)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def explore(*arguments, **options):
    explorer = fpt.plots.explore(*arguments, **options, show=False)
    # Drawing each step would take most of these tests' time.
    FigureCanvasAgg(explorer.figure).draw_idle = lambda: None
    return explorer


def drag(ax, share):
    """Press the mouse in the middle of a widget's axes, and let go at this share of the length."""
    canvas = ax.figure.canvas
    for name, x in (("button_press", 0.5), ("motion_notify", share), ("button_release", share)):
        event = MouseEvent(f"{name}_event", canvas, *ax.transAxes.transform((x, 0.5)), 1)
        canvas.callbacks.process(event.name, event)


def curves(explorer):
    """The times, and the height of each curve that is drawn."""
    lines = [x for x in explorer.figure.axes[0].lines if len(x.get_xdata()) > 2]
    return lines[0].get_xdata(), np.array([x.get_ydata() for x in lines if x.get_visible()])


def words(explorer):
    return " ".join(" ".join(x.get_text() for x in explorer.figure.axes[0].texts).split())


def mirrored(process, times):
    return np.array([process.pdf(times, 1), -process.pdf(times, 0)])


def compilations_in_a_sweep(explorer):
    with compilations() as seen:
        for widget in (*explorer.selectors.values(), *explorer.sliders.values()):
            for share in (0.0, 1.0, 0.4):
                drag(widget.ax, share)
    return len(seen)


def test_compilations_are_counted():
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(seen) == 1


def test_dragging_a_slider_draws_the_density_at_its_value():
    explorer = explore(fpt.DDM, params={"v": fpt.Free(low=-2, high=2), "w": 0.4})
    assert list(explorer.values) == ["v", "a", "w", "t0"]
    drag(explorer.sliders["v"].ax, 0.25)
    assert explorer.values["v"] == pytest.approx(-1, abs=0.02)
    times, heights = curves(explorer)
    assert_allclose(heights, mirrored(fpt.DDM(**explorer.values), times), rtol=1e-9)
    assert explorer.params["w"] == 0.4
    assert explorer.params["v"] == fpt.Free(init=explorer.values["v"], low=-2, high=2)
    assert np.isnan(explorer.loglik)


def test_the_ends_of_every_slider_are_allowed_values():
    explorer = explore(fpt.DDM, params={"w": "1"})
    for slider in explorer.sliders.values():
        for end in (slider.valmin, slider.valmax):
            slider.set_val(end)
            assert explorer.message == ""
    assert explorer.sliders["t0"].valmin == 0 < explorer.sliders["a"].valmin
    assert 0.95 < explorer.sliders["w"].valmax < 1


def test_a_process_starts_at_its_values_and_the_axis_holds_its_responses():
    process = fpt.DDM(v=0.2, a=6.0, w=0.4, t0=0.5)
    explorer = explore(process)
    assert explorer.values == explorer.params == {"v": 0.2, "a": 6, "w": 0.4, "t0": 0.5, "sigma": 1}
    times, heights = curves(explorer)
    assert_allclose(heights, mirrored(process, times), rtol=1e-9)
    assert 0.98 < np.trapezoid(np.abs(heights), times).sum() < 0.9995


def test_a_fit_starts_with_its_estimates_and_its_log_likelihood(result, trials):
    explorer = explore(result, trials)
    for person, loglik in zip(result.groups["person"], result.groups["loglik"], strict=True):
        explorer.select({"person": person})
        own = result.table[result.table["person"] == person]
        assert_allclose(list(explorer.values.values()), own["estimate"])
        assert explorer.loglik == pytest.approx(loglik, abs=1e-8)
        assert f"log-likelihood {loglik:.2f}" in words(explorer)
    moved = explorer.values | {"v: coh": 1.0}
    explorer.set(moved)
    explorer.select({"person": "al"})
    assert explorer.values["v: coh"] == result.table["estimate"][0]
    explorer.select({"person": "bo"})
    assert explorer.values == moved
    assert compilations_in_a_sweep(explorer) == 0


def test_a_condition_shows_its_own_trials_and_their_mean_density(result, trials):
    explorer = explore(result, trials)
    drag(explorer.selectors["person"].ax, 1.0)
    explorer.select({"instruction": "speed"})
    assert explorer.selection == {"person": "bo", "coh": "all", "instruction": "speed"}
    own, values = trials.query("person == 'bo' and instruction == 'speed'"), explorer.values

    def process(coh):
        return fpt.DDM(values["v: coh"] * coh, values["a: instruction[speed]"], t0=values["t0"])

    times, heights = curves(explorer)
    shares = own["coh"].value_counts(normalize=True)
    expected = sum(share * mirrored(process(coh), times) for coh, share in shares.items())
    assert_allclose(heights, expected, rtol=1e-9)
    part = process(own["coh"].to_numpy()).logpdf(own["rt"].to_numpy(), own["choice"].to_numpy())
    assert f"({part.sum():.2f} in the {len(own)} shown)" in words(explorer)
    for bars, choice, sign in zip(explorer.figure.axes[0].patches, (1, 0), (1, -1), strict=True):
        bar_heights, edges, _ = bars.get_data()
        count = ((own["choice"] == choice) & (own["rt"] <= edges[-1])).sum()
        assert bar_heights @ np.diff(edges) == pytest.approx(sign * count / len(own))


def test_a_fit_without_its_trials_has_the_same_curves(result, trials):
    alone, with_trials = explore(result, until=2), explore(result, trials, until=2)
    assert_allclose(curves(alone)[1], curves(with_trials)[1])
    assert "log-likelihood" not in words(alone)


def test_a_fit_can_start_from_the_setting(result, trials):
    explorer = explore(fpt.DDM, trials, PARAMS, by="person")
    assert np.isfinite(explorer.loglik)
    explorer.set({"v: coh": 3.0, "t0": 0.25})
    mean = trials.query("person == 'al'")["coh"].mean()
    assert explorer.params["v"].init == pytest.approx(3 * mean)
    again = fpt.fit(trials, explorer.params, by="person", lapse=0)
    assert again.loglik == pytest.approx(result.loglik)


def test_a_model_function_reads_columns_and_has_sliders_for_the_rest(trials):
    def proportional(k, a, coh, t0=0.2):
        return fpt.DDM(k * coh, a, t0=t0)

    explorer = explore(proportional, trials)
    assert list(explorer.values) == ["k", "a", "t0"]
    assert explorer.values["t0"] == 0.2
    assert compilations_in_a_sweep(explorer) == 0
    explorer.set({"k": 4.0, "a": 1.5, "t0": 0.25})
    rt, choice, coh = (trials[x].to_numpy() for x in ("rt", "choice", "coh"))
    assert explorer.loglik == pytest.approx(fpt.DDM(4 * coh, 1.5, t0=0.25).logpdf(rt, choice).sum())
    explorer.set({"t0": 0.5})
    assert explorer.loglik == -np.inf
    assert f"makes {np.sum(rt <= 0.5)} of the trials impossible" in words(explorer)
    assert list(explore(proportional).values) == ["k", "a", "coh", "t0"]


def test_a_setting_outside_the_support_shows_its_reason_and_no_curve():
    explorer = explore(fpt.DDM(v=1.0, a=2.0, t0=0.3, sw=0.2))
    before = curves(explorer)[1]
    with compilations() as seen:
        drag(explorer.sliders["w"].ax, 1.0)
    assert not seen
    assert "sw must be under 2 * min(w, 1 - w)" in words(explorer)
    assert not curves(explorer)[1].size
    explorer.set({"w": 0.5, "a": -1.23456789})
    assert explorer.message == "No curve: a must be in (0, inf), but is -1.235."
    (reset,) = (x for x in explorer.figure.axes if any(y.get_text() == "Reset" for y in x.texts))
    drag(reset, 0.5)
    assert explorer.message == ""
    assert_allclose(curves(explorer)[1], before)


def test_one_boundary_has_one_curve_with_lapses_up_to_the_deadline():
    rt = np.array([0.5, 0.7, 0.9, 1.1, np.nan])
    given = {"v": 2.0, "a": 1.0, "t0": 0.2}
    options = {"lapse": 0.1, "lapse_range": (0, 4), "deadline": 1.2, "until": 2}
    explorer, wald = (
        explore(fpt.Wald, pd.DataFrame({"rt": rt}), given, **options),
        fpt.Wald(**given),
    )
    times, heights = curves(explorer)
    assert_allclose(heights, [(0.9 * wald.pdf(times) + 0.1 / 4) * (times <= 1.2)], rtol=1e-9)
    missed = 0.9 * (1 - wald.cdf(1.2)) + 0.1 * 0.7
    expected = np.log(0.9 * wald.pdf(rt[:4]) + 0.1 / 4).sum() + np.log(missed)
    assert explorer.loglik == pytest.approx(expected)


@pytest.mark.slow
def test_a_continuous_report_shows_its_times_over_all_angles_and_its_angles():
    process = fpt.Circular(2.0, 0.5, 1.2, 0.3)
    explorer = explore(process, until=8)
    assert compilations_in_a_sweep(explorer) == 0
    explorer.set({"v": 2.0, "angle": -1.0, "a": 1.2, "t0": 0.3, "sigma": 1.0, "sv": 0.0})
    times, heights = curves(explorer)
    assert_allclose(heights, [process.pdf(times)], rtol=1e-9)
    angles, density = explorer.figure.axes[0].child_axes[0].lines[0].get_data()
    assert_allclose(density, stats.vonmises(2.4, -1.0).pdf(angles), rtol=1e-2)


@pytest.mark.slow
def test_a_race_has_a_curve_and_a_drift_for_each_response():
    model, labels = fpt.models.racing_diffusion, ["left", "middle", "right"]
    given = {"v": [3.0, 1.0, 2.0], "a": 1.0, "t0": 0.2, "sigma": 1.0}
    explorer = explore(model, params=given, choices=labels)
    assert [x.get_text() for x in explorer.figure.axes[0].get_legend().get_texts()] == labels
    drag(explorer.sliders["v: accumulator[middle]"].ax, 0.9)
    assert explorer.params["v"][1] > 3
    times, heights = curves(explorer)
    race = model(**{name: np.array(x) for name, x in explorer.params.items()})
    assert_allclose(heights, race.pdf(times, np.arange(3)[:, None]), rtol=1e-9)
    assert explore(race).params == explorer.params


@pytest.mark.slow
def test_a_solved_model_is_right_and_never_compiles_again(trials):
    own = trials.head(200)
    explorer = explore(fpt.models.leaky, own, {"v": "0 + coh"})
    assert compilations_in_a_sweep(explorer) == 0
    # With no leak, the solver must give the closed form.
    explorer.set({"v: coh": 4.0, "a": 1.5, "leak": 0.0, "t0": 0.25})
    explorer.select({"coh": 0.3})
    times, heights = curves(explorer)
    assert_allclose(heights, mirrored(fpt.DDM(1.2, 1.5, t0=0.25), times), atol=1e-3)
    rt, choice, coh = (own[x].to_numpy() for x in ("rt", "choice", "coh"))
    expected = fpt.DDM(4 * coh, 1.5, t0=0.25).logpdf(rt, choice).sum()
    assert explorer.loglik == pytest.approx(float(expected), abs=0.01)
    explorer.set({"leak": 2.0})
    leaky = fpt.models.leaky(v=1.2, a=1.5, leak=2.0, t0=0.25)
    assert_allclose(curves(explorer)[1], mirrored(leaky, times), atol=1e-3)


@pytest.mark.slow
def test_a_window_truncates_the_curves_and_the_likelihood(trials):
    ddm = fpt.DDM(v=1.0, a=1.5, t0=0.25)
    explorer = explore(ddm, trials, window=(0.4, 1.2), until=2)
    kept = sum(ddm.cdf(1.2, x) - ddm.cdf(0.4, x) for x in (0, 1))
    times, heights = curves(explorer)
    assert_allclose(heights, mirrored(ddm, times) / kept * (abs(times - 0.8) <= 0.4), rtol=1e-9)
    own = trials.query("0.4 <= rt <= 1.2")
    expected = np.log(ddm.pdf(own["rt"].to_numpy(), own["choice"].to_numpy()) / kept).sum()
    assert explorer.loglik == pytest.approx(float(expected))


@pytest.mark.slow
def test_learning_is_scored_as_in_a_fit(trials):
    rewards = np.random.default_rng(0).random((2, len(trials))) + np.array([[0], [0.3]])
    own = trials.assign(low=rewards[0], high=rewards[1])
    options = {"by": "person", "learning": fpt.DeltaRule(None, ["low", "high"])}
    result = fpt.fit(own, model=fpt.models.learned_ddm, **options)
    explorer = explore(result, own)
    assert explorer.loglik == pytest.approx(result.groups["loglik"][0])
    assert "The curves are approximate" in words(explorer)
    assert compilations_in_a_sweep(explorer) == 0


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (fpt.models.attentional, {}, "reads a series for each trial"),
        (fpt.models.learned_ddm, {}, "reads the values learned in earlier trials"),
        (fpt.FractionalBrownian, {}, "a process with a density"),
        (fpt.Race, {}, "and not the class"),
        (fpt.DDM(np.ones(3), 1.0), {}, "one process is shown at a time"),
        (fpt.DDM, {"params": {"v": "coh"}}, "reads the column 'coh', and there are no trials"),
        (fpt.DDM, {"by": "person"}, "there are no trials"),
        (fpt.DDM, {"params": {"a": -1}}, r"a must be in \(0, inf\)"),
        (fpt.DDM, {"params": {"v": [1, 2]}}, "only a race"),
        (fpt.DDM, {"params": {"drift": 1}}, "drift"),
        (fpt.DDM, {"until": 0}, "until must be"),
        (fpt.models.lba, {"params": {"v": [1, 2]}, "choices": list("abc")}, "3 responses"),
    ],
)
def test_what_cannot_be_shown_is_refused_with_the_reason(model, options, reason):
    with pytest.raises(ValueError, match=reason):
        explore(model, **options)


def test_mistakes_with_a_fit_are_named(result, trials):
    with pytest.raises(ValueError, match="leave out 'lapse'"):
        explore(result, lapse=0.1)
    with pytest.raises(ValueError, match="those that were fitted"):
        explore(result, trials.assign(rt=trials["rt"] + 0.1))
    with pytest.raises(ValueError, match="v: coh"):
        explore(result).set({"v": 1.0})
    with pytest.raises(ValueError, match="'al' and 'bo'"):
        explore(result).select({"person": "cy"})


def test_an_open_figure_keeps_its_sliders_working(monkeypatch):
    monkeypatch.setattr(window, "can_open", lambda: True)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    fpt.plots.explore(fpt.DDM)
    gc.collect()
    figure = pyplot.gcf()
    before = figure.axes[0].lines[0].get_ydata().copy()
    drag(figure.axes[1], 0.1)
    assert figure.axes[0].lines[0].get_ydata().max() < before.max() / 2


def test_with_no_display_there_is_a_notice_and_a_figure(caplog):
    assert fpt.plots.explore(fpt.DDM).figure.axes
    assert "there is no display" in caplog.text


def test_a_notebook_without_ipywidgets_is_told_what_to_install(monkeypatch):
    monkeypatch.setattr(window, "is_inline", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ModuleNotFoundError, match="pip install ipywidgets"):
        fpt.plots.explore(fpt.DDM)


def test_the_widgets_of_a_notebook_move_the_picture(result, trials, monkeypatch):
    shown = []
    monkeypatch.setattr(window, "is_inline", lambda: True)
    monkeypatch.setattr("IPython.display.display", shown.append)
    explorer = fpt.plots.explore(result, trials)
    image = shown[0].children[0]
    before = bytes(image.value)
    explorer.selectors["person"].label = "bo"
    assert explorer.loglik == pytest.approx(result.groups["loglik"][1])
    explorer.sliders["t0"].value = 0.1
    assert explorer.values["t0"] == 0.1
    assert bytes(image.value) != before
    explorer.set({"v: coh": 100.0})
    assert explorer.sliders["v: coh"].value == 100


def run(*arguments):
    return CliRunner().invoke(cli, ["explore", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ([], "there is no display"),
        (["--where", "rt > 0"], "no trials for --where"),
        (["--from", "fit.json", "-p", "v=1"], "leave out --params"),
    ],
)
def test_the_command_says_why_it_opens_no_window(arguments, reason):
    done = run(*arguments)
    assert done.exit_code == 1
    assert reason in done.stderr


def test_the_command_prints_the_last_values(result, trials, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(window, "can_open", lambda: True)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    trials.to_csv("trials.csv", index=False)
    result.save("fit.json")
    loglik = result.groups["loglik"][0]
    assert f"log-likelihood = {loglik:.2f}" in run("trials.csv", "--from", "fit.json").stdout
    flags = "-p", "v ~ 0 + coh", "-p", "a ~ 0 + instruction", "-p", "t0=0.1", "--by", "person"
    assert "t0 = 0.1\n" in run("trials.csv", *flags).stdout
    assert run("-p", "v=1", "-p", "a=2", "-p", "t0=0.3").stdout == "v = 1\na = 2\nt0 = 0.3\n"

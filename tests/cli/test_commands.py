import contextlib
import io
import json
import os
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt.cli import simulate
from jaxfpt.cli.main import cli
from tests import published

SIMULATE = ["simulate", "-p", "v=1", "-p", "a=1.5", "-p", "t0=0.3"]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def flags(options, params):
    pairs = [(f"--{name}", value) for name, value in options.items()]
    pairs += [("-p", f"{name} ~ {formula}") for name, formula in params.items()]
    return [word for pair in pairs for word in pair]


def test_the_installed_module_prints_its_version(tmp_path):
    environment = {
        **os.environ,
        "XDG_CACHE_HOME": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    done = subprocess.run(
        [sys.executable, "-m", "jaxfpt", "--version"],
        capture_output=True,
        env=environment,
        check=True,
    )
    assert done.stdout.decode().strip() == f"jaxfpt {fpt.__version__}"


def test_help_lists_the_commands():
    assert all(name in run("--help").stdout for name in ("demo", "fit", "inspect", "simulate"))


def test_fit_recovers_what_simulate_wrote_and_saves_what_it_prints(tmp_path):
    assert run(*SIMULATE, "-o", "trials.csv").exit_code == 0
    done = run("fit", "trials.csv", "--where", "rt < 9", "--json", "-o", "fit.json")
    assert done.stdout == (tmp_path / "fit.json").read_text()
    assert "Kept 1000 of 1000 trials" in done.stderr
    table = pd.DataFrame(json.loads(done.stdout)["table"])
    assert (np.abs(table["estimate"] - [1, 1.5, 0.3]) < 4 * table["se"]).all()
    assert len(run("simulate", "--from", "fit.json").stdout.splitlines()) == 1001
    assert "on a bound: t0" in run("fit", "trials.csv", "-p", "t0 ~ 1; high=0.1").stdout


def test_simulate_depends_on_the_seed_and_repeats_no_chunk(monkeypatch):
    monkeypatch.setattr(simulate, "MOST_DRAWS", 1000)
    first, again, other = (run(*SIMULATE, "-n", 2500, "--seed", s).stdout for s in (1, 1, 2))
    assert first == again != other
    assert len(set(first.splitlines())) == 2501


@pytest.mark.slow
@pytest.mark.parametrize("lapse", published.ROITMAN_FITS)
def test_roitman_reference_fits_are_reached(real_data, lapse):
    options = flags({**published.ROITMAN, "by": "monkey", "lapse": lapse}, published.ROITMAN_PARAMS)
    options += ["--window", "none", "none"]
    document = json.loads(run("fit", real_data / "roitman_rts.csv", *options, "--json").stdout)
    _, loglik, _, errors = zip(*published.ROITMAN_FITS[lapse], strict=True)
    assert_allclose([row["loglik"] for row in document["groups"]], loglik, rtol=0, atol=0.01)
    assert_allclose([row["se"] for row in document["table"]], np.ravel(errors), rtol=0.02)


@pytest.mark.slow
def test_ratcliff_rouder_reference_fits_are_reached(real_data):
    options = flags({**published.RR98, "by": "id", "lapse": 0}, published.RR98_PARAMS)
    options += ["--window", "none", "none"]
    document = json.loads(run("fit", real_data / "rr98.csv", *options, "--json").stdout)
    expected = [row[1] for row in published.RR98_FITS]
    assert_allclose([row["loglik"] for row in document["groups"]], expected, rtol=0, atol=0.01)


@pytest.mark.slow
def test_demo_prints_truth_beside_estimates_and_draws():
    rows = [line.split() for line in run("demo").stdout.splitlines()[1:5]]
    truth, estimate, se = np.array([row[2:5] for row in rows], float).T
    assert (np.abs(estimate - truth) < 4 * se).all()
    assert imread("jaxfpt-demo.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv"], "none.csv: No such file"),
        (["fit", "t.csv", "--where", "x > 5"], "selects none"),
        (["fit", "t.csv", "-p", "z=1"], "no parameter 'z'"),
        (["fit", "t.csv", "-p", "v ~ y"], "no column 'y'"),
        (["fit", "t.csv", "-p", "v"], "cannot read -p"),
        (["fit", "t.csv", "-p", "v=x"], "A formula follows '~'"),
        (["fit", "t.csv", "-p", "v=1", "-p", "v=2"], "v twice"),
        (["fit", "t.csv", "-p", "v ~ 1; min=0"], "the options are init, low"),
        (["fit", "t.csv", "--lapse", "2"], "lapse must be in"),
        (["fit", "t.csv", "-o", "none/fit.json"], "there is no folder"),
        (["fit", "t.csv", "-o", "t.csv"], "it is the input"),
        (["simulate", "-p", "v=1"], "-p a=NUMBER"),
        (["simulate", "-p", "v=1", "-p", "a=-1"], "a must be in"),
        (["simulate", "--from", "t.csv"], "not a saved result"),
        (["demo", "-o", "picture.doc"], ".png"),
    ],
)
def test_bad_input_gets_one_line_and_no_traceback(tmp_path, arguments, message):
    (tmp_path / "t.csv").write_text("rt,choice,x\n0.5,1,1\n0.6,0,2\n0.7,1,3\n")
    done = run(*arguments)
    assert (done.exit_code, done.stdout) == (1, "")
    assert len(done.stderr.splitlines()) == 1
    assert message in done.stderr


def test_advice_begins_with_the_cause_and_ends_with_a_command(tmp_path):
    (tmp_path / "t.csv").write_text("rt,choice,x\n0.5,1,1\n0.6,0,2\n0.7,1,3\n")
    done = run("fit", "t.csv", "--rt", "time")
    assert (done.exit_code, done.stdout) == (1, "")
    cause, *_, command = done.stderr.splitlines()
    assert cause.startswith("Error: ")
    assert "The columns are 'rt', 'choice' and 'x'" in cause
    assert command.split()[:3] == ["jaxfpt", "fit", "t.csv"]


def test_no_command_is_suggested_that_would_drop_responses(tmp_path):
    (tmp_path / "t.csv").write_text("rt,choice,x\n0.5,1,1\n0.6,0,2\n0.7,1,3\n")
    done = run("fit", "t.csv", "--choice", "x")
    assert (done.exit_code, done.stdout) == (1, "")
    assert "3 values, where a choice has two" in done.stderr
    assert "jaxfpt fit" not in done.stderr


@pytest.fixture
def polish(trials):
    """A file whose labels a Western console cannot show."""
    labelled = trials.assign(person=trials["person"].map({"al": "Łucja", "bo": "王"}))
    labelled.to_csv("polish.csv", index=False)
    return ["fit", "polish.csv", "--by", "person"]


def test_a_label_that_the_console_cannot_encode_is_escaped(polish):
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    with contextlib.redirect_stdout(console):
        cli([*polish, "-o", "fit.json"], standalone_mode=False)
    assert rb"\u0141ucja" in console.buffer.getvalue()
    assert fpt.load("fit.json").groups["person"].tolist() == ["Łucja", "王"]


def test_a_fit_is_saved_though_it_cannot_be_printed(polish):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    with contextlib.redirect_stdout(ClosedPipe()), pytest.raises(BrokenPipeError):
        cli([*polish, "-o", "fit.json", "--table", "table.csv"], standalone_mode=False)
    assert_allclose(fpt.load("fit.json").table["estimate"], pd.read_csv("table.csv")["estimate"])


@pytest.mark.slow
def test_by_default_a_fast_guess_does_not_move_t0(trials):
    spoilt = trials.copy()
    spoilt.loc[700, "rt"] = 0.004
    spoilt.to_csv("spoilt.csv", index=False)
    command = ["fit", "spoilt.csv", "--where", "instruction == instruction[700]", "--pooled"]
    usual, plain = (json.loads(run(*command, "--json", *x).stdout) for x in ([], ["--lapse", 0]))
    assert usual["table"][-1]["estimate"] == pytest.approx(0.3, abs=0.02)
    assert plain["table"][-1]["estimate"] < 0.004


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", {"lapse": "auto", "window": None}),
        ("--lapse 0 --pooled", {"lapse": 0, "pooled": True}),
        ("--window none none", {"window": (None, None)}),
        ("--window 0.2 none", {"window": (0.2, None)}),
        ("--bayes --pooled", {"lapse": "auto", "pooled": True}),
    ],
)
def test_flags_become_the_arguments_of_a_fit(trials, words, expected, monkeypatch):
    fit = Mock(side_effect=ValueError("stop before any work"))
    monkeypatch.setattr(fpt, "fit", fit)
    monkeypatch.setitem(vars(fpt), "bayes", Mock(fit=fit))
    trials.to_csv("trials.csv", index=False)
    run("fit", "trials.csv", *words.split())
    assert {name: fit.call_args.kwargs[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--per-option", "x=a,b", "--per-option", " x =c,d"], "--per-option gives x twice"),
        (["-p", "a ~ 1; low=0.5; high=3; low=1"], "a has the option 'low' twice"),
    ],
)
def test_a_repeated_setting_is_refused(arguments, message):
    result = run("fit", "trials.csv", *arguments)
    assert result.exit_code != 0
    assert message in result.output

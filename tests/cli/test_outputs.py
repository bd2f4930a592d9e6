"""No output destroys another file, leaves a draft behind, or tells more than the fit."""

import errno
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxfpt as fpt
from jaxfpt.cli import outputs
from jaxfpt.plots import figures
from tests.cli.test_commands import SIMULATE, run


@pytest.fixture(autouse=True)
def _in_folder_of_trials(trials, tmp_path, monkeypatch):
    """The files have the very columns and digits that simulated ones have."""
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    for name in ("s1.csv", "s2.csv", "data/s3.csv"):
        trials[["rt", "choice"]].to_csv(name, index=False)
    Path("data/participants.md").write_text("notes")
    Path("mine.py").write_text("from jaxfpt import DDM\n")
    Path("figure.svg").write_text("<?xml?><svg><title>Mine</title></svg>")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.suffix and path.is_file()}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate -p v=1 -p a=1 -o s1.csv", "--force"),
        ("fit --table s1.csv s2.csv", "not a table of estimates"),
        ("fit -o s1.csv s2.csv", "not a saved fit"),
        ("fit --bayes -o s1.csv s2.csv", "not a saved posterior"),
        ("fit --report s1.csv s2.csv", "not a report"),
        ("demo -o figure.svg", "--force"),
        ("fit s1.csv s2.csv --force --table data/../s2.csv", "it is the input"),
        ("fit data --force --table data/s3.csv", "it is the input"),
        ("fit data --force --table data/participants.md", "in the folder of the input"),
        ("fit s1.csv --events s2.csv --force -o s2.csv", "it is the input"),
        ("fit s1.csv --model mine.py:DDM --force -o mine.py", "it is the input"),
        ("simulate --model mine.py:DDM --force -o mine.py", "it is the input"),
        ("simulate --from s1.csv --force -o s1.csv", "it is the input"),
        ("fit s1.csv --force -o new --checkpoint data/../new", "two outputs"),
    ],
)
def test_another_file_is_spared_before_any_work(command, message, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(fpt, "fit", lambda *_, **__: pytest.fail("the work began"))
    before, done = contents(), run(*command.split())
    assert done.exit_code == 1
    assert message in done.stderr
    assert contents() == before


def test_a_command_replaces_its_own_outputs_and_with_force_any_other():
    fit = ["fit", "new.csv", "-o", "fit.json", "--table", "table.csv"]
    replicate = ["simulate", "--from", "fit.json", "-o", "replica.csv"]
    rounds = []
    for seed in (1, 2):
        for command in ([*SIMULATE, "--seed", seed, "-o", "new.csv"], fit, replicate):
            assert run(*command).exit_code == 0
        rounds.append(contents())
    changed = {path.name for path in rounds[0] if rounds[0][path] != rounds[1][path]}
    assert changed == {"new.csv", "fit.json", "table.csv", "replica.csv"}
    assert run(*SIMULATE, "-o", "table.csv").exit_code == 1
    assert run("fit", "new.csv", "--table", "s1.csv", "--force").exit_code == 0
    assert Path("s1.csv").read_text() == Path("table.csv").read_text()


def test_the_mark_of_a_simulation_changes_no_value():
    run(*SIMULATE, "-o", "new.csv")
    drawn = fpt.DDM(1.0, 1.5, t0=0.3).sample(jax.random.fold_in(jax.random.key(0), 0), 1000).time
    assert_array_equal(np.loadtxt("new.csv", delimiter=",", skiprows=1)[:, 0], drawn)
    plain = io.StringIO(Path("new.csv").read_text().replace("e-0,", ","))
    assert_array_equal(pd.read_csv("new.csv"), pd.read_csv(plain))
    assert fpt.read_trials("new.csv")["rt"][0] == pytest.approx(float(drawn[0]), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demo.png", "demo.pdf", "demo.svg"])
def test_a_picture_of_the_demo_is_known_again(name):
    run("demo", "-o", name)
    assert outputs.DEMO.describes(Path(name))


@pytest.mark.slow
def test_a_saved_posterior_is_told_from_other_netcdf():
    import xarray

    for name, attrs in {"ours.nc": {"jaxfpt_version": "0"}, "other.nc": {}}.items():
        draws = xarray.Dataset({"v": ("draw", np.arange(10.0))}, attrs=attrs)
        draws.to_netcdf(name, group="posterior", engine="h5netcdf")
        assert outputs.POSTERIOR.describes(Path(name)) == bool(attrs)


@pytest.mark.parametrize("name", ["s1.csv", "latencies.csv", "jspsych.json", "trials.parquet"])
def test_python_saves_over_its_own_output_but_not_over_trials(trials, name):
    trials.rename(columns={"rt": "latency"}).to_csv("latencies.csv")
    trials.to_json("jspsych.json", orient="records")
    trials.to_parquet("trials.parquet")
    result, before = fpt.fit(fpt.read_trials("s1.csv")), contents()
    with pytest.raises(ValueError, match=f"{name}: it holds trials"):
        result.save(name)
    with pytest.raises(ValueError, match="it holds trials"):
        fpt.write_csv(result.table, "s1.csv")
    assert contents() == before
    for count in (1, 2):
        result.save("fit.json")
        fpt.write_csv(result.table[:count], "table.csv")
        fpt.write_csv(trials[:count], "replica.csv")
    assert len(pd.read_csv("table.csv")) == len(pd.read_csv("replica.csv")) == 2


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_names_the_users_file(step, monkeypatch):
    def fail(*arguments):
        named = [os.fspath(arguments[0])] if step == "replace" else []
        raise OSError(errno.ENOSPC, "No space left", *named)

    monkeypatch.setattr(os, step, fail)
    before = contents()
    assert run(*SIMULATE, "-o", "new.csv").stderr == "Error: new.csv: No space left\n"
    assert contents() == before


def test_a_protected_folder_is_found_before_the_fit(monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, _: Path(path).name != "data")
    monkeypatch.setattr(fpt, "fit", lambda *_, **__: pytest.fail("the work began"))
    assert "data/fit.json: Permission denied" in run("fit", "s1.csv", "-o", "data/fit.json").stderr


@pytest.mark.parametrize(
    ("name", "is_ignored"), [("SIGTERM", False), ("SIGHUP", False), ("SIGHUP", True)]
)
def test_a_signal_ends_the_process_and_leaves_no_draft(name, is_ignored):
    program = f"""
import signal
from jaxfpt import _files
signal.signal(signal.{name}, signal.{"SIG_IGN" if is_ignored else "SIG_DFL"})
with _files.replacing("new.csv") as file:
    signal.raise_signal(signal.{name})
"""
    before = set(os.listdir())
    environment = {**os.environ, "PYTHONPATH": str(Path(fpt.__file__).parents[1])}
    done = subprocess.run([sys.executable, "-c", program], env=environment)
    assert done.returncode == (0 if is_ignored else -getattr(signal, name))
    assert set(os.listdir()) - before == ({"new.csv"} if is_ignored else set())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "shown"),
    [
        ("coh > 0.2", "where coh &gt; 0.2"),
        ("email != 'secret@b.org'", "Kept 800 of 1001 rows, by a test"),
    ],
)
def test_a_report_and_a_result_hold_only_the_fit(trials, where, shown, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "of_fit", lambda *_: [])
    (folder := tmp_path / "secret_clinic").mkdir()
    (folder / "secret_consent.pdf").write_text("%PDF")
    emails = np.resize(["secret@a.org"] * 4 + ["secret@b.org"], len(trials))
    emails[0] = "Secret@a.org"
    table = trials.drop(columns="person").assign(email=emails).to_csv(index=False)
    (folder / "s1.csv").write_text(f"{table}Exported by secret\n")
    flags = ["-p", "v ~ coh", "--where", where, "-o", "fit.json", "--report", "fit.html"]
    done = run("fit", folder, *flags)
    assert done.exit_code == 0, done.output
    assert all(x in done.stderr for x in ("secret_clinic", "secret_consent", "secret@a.org"))
    page = Path("fit.html").read_text()
    assert shown in page
    text = (page + Path("fit.json").read_text()).lower()
    assert "secret" not in text
    assert tmp_path.name not in text
    assert outputs.REPORT.describes(Path("fit.html"))

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from jaxfpt.cli.main import cli
from tests import exports


def sections(*arguments, status=0):
    """The lines of each section, by the first word of its title."""
    done = CliRunner().invoke(cli, ["inspect", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    parts = [x.splitlines() for x in done.stdout.strip().split("\n\n")]
    return {title.split()[0]: [x.strip() for x in lines] for title, *lines in parts}


def numbers(lines):
    return {x.split()[0]: list(map(float, x.split()[1:])) for x in lines[1:]}


@pytest.fixture
def study(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "subject": np.repeat(["al", "bo"], [300, 200]),
            "rt": rng.lognormal(-0.5, 0.25, 500).round(3),
            "choice": rng.choice(["f", "j"], 500, p=[0.3, 0.7]),
        }
    )
    table.loc[[4, 5, 6, 400], ["rt", "choice"]] = None
    table.loc[[9, 19, 310, 320, 330], "rt"] = [0.02, 9.0, 1.5, 1.501, 1.499]
    table.to_csv(tmp_path / "a.csv", index=False, na_rep="NA")
    return tmp_path / "a.csv", table


def test_counts_shares_and_quantiles_are_those_of_the_table(study):
    path, table = study
    found, answered = sections(path, "--upper", "j"), table.dropna()
    for key, own in answered.groupby("choice"):
        quantiles = np.quantile(own["rt"], [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
        assert_allclose(
            numbers(found["500"])[key], [len(own), len(own) / 496, *quantiles], atol=6e-4
        )
    for name, trials, missed in (("al", 300, 3), ("bo", 200, 1)):
        own = answered[answered["subject"] == name]
        shares = [np.mean(own["choice"] == key) for key in "fj"]
        quantiles = np.quantile(own["rt"], [0, 0.1, 0.5, 0.9, 1])
        assert_allclose(
            numbers(found["For"])[name], [trials, missed, *shares, *quantiles], atol=6e-4
        )


def test_misses_and_suspects_are_given_by_their_rows(study):
    found = sections(study[0], "--upper", "j")
    assert found["Misses"] == ["4 with no response:", "rows 5-7, 401"]
    assert found["Suspect"][1::2] == ["row 10", "row 20", "rows 311, 321, 331"]
    reasons = zip(["anticipations", "slower", "time-outs"], found["Suspect"][::2], strict=True)
    assert all(word in line for word, line in reasons)


def test_time_outs_are_suspect_even_if_they_are_the_most(tmp_path):
    (tmp_path / "a.csv").write_text("rt,choice\n0.5,1\n0.6,0\n" + "3,0\n" * 5)
    assert sections(tmp_path / "a.csv")["Suspect"][-1] == "rows 3-7"


def test_every_row_that_is_left_out_is_listed_with_its_file_and_its_reason(tmp_path):
    (tmp_path / "a.csv").write_text(exports.psychopy())
    (tmp_path / "b.csv").write_text(exports.psychopy().replace("\n", "\n\n", 1))
    found = sections(tmp_path, "--choice", "resp.corr", "--where", "coh != 2")
    assert "Program: PsychoPy" in found["Recognised"]
    assert found["Rows"] == [
        "1 that are blank:",
        "b.csv: row 1",
        "4 that are not trials, but rows in which 'resp' did not run:",
        "a.csv: rows 1, 14",
        "b.csv: rows 2, 15",
        "8 that fail the test coh != 2:",
        "a.csv: rows 4, 7, 10, 13",
        "b.csv: rows 5, 8, 11, 14",
    ]


def test_an_unclear_file_is_shown_as_the_advice_would_read_it(study):
    assert sections(study[0], status=1)["For"] == sections(study[0], "--upper", "j")["For"]


def test_times_alone_and_races_are_shown_too(study):
    assert list(numbers(sections(study[0], "--no-choices", "--missed")["500"])) == ["all"]
    assert numbers(sections(study[0], "--choices", "j,f,k")["500"])["k"] == [0, 0]


def test_jax_is_never_imported(study):
    command = [sys.executable, "-X", "importtime", "-m", "jaxfpt", "inspect", study[0], "--upper=j"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pandas" in imported
    assert not imported & {"jax", "jaxlib"}

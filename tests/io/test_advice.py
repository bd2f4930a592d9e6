"""Following an error's last line, once, leads to the right trials."""

import ast
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt.cli import reading
from jaxfpt.cli.main import cli
from tests import exports
from tests.exports import ANSWERED, EXPORTS, SESSION, delimited, expected


def plain(trials=SESSION, **columns):
    return delimited({name: cell(x) for name, cell in columns.items()} for x in trials)


def seconds(trial):
    return trial.ms and trial.ms / 1000


# Each has its content, and the trials that are right: a choice, and which of the session's.
UNCLEAR = {
    "four doubts at once": (
        plain(Latency=lambda x: x.ms, Key=lambda x: x.key),
        "key",
        SESSION,
    ),
    "correct is the upper boundary": (
        plain(ANSWERED, rt=seconds, correctness=lambda x: ["incorrect", "correct"][x.correct]),
        "correct",
        ANSWERED,
    ),
    "a column of zeros holds no times": (
        plain(ANSWERED, **{"a.rt": lambda x: 0, "b.rt": seconds}, choice=lambda x: x.correct),
        "correct",
        ANSWERED,
    ),
    "the right answer is no choice": (
        plain(ANSWERED, rt=seconds, correct_key=lambda x: x.target, pressed_key=lambda x: x.key),
        "key",
        ANSWERED,
    ),
    "a time of 0 is a miss": (
        plain(rt=lambda x: x.ms or 0, choice=lambda x: x.correct),
        "correct",
        SESSION,
    ),
    "a word in place of the time": (
        plain(rt=lambda x: seconds(x) or "timeout", choice=lambda x: x.correct),
        "correct",
        SESSION,
    ),
    "a third response at the deadline": (
        plain(rt=lambda x: seconds(x) or 1.5, choice=lambda x: x.key or "x"),
        "key",
        SESSION,
    ),
    "no choice at the deadline": (
        plain(rt=lambda x: seconds(x) or 1.5, choice=lambda x: x.key),
        "key",
        SESSION,
    ),
    "a stray key goes, and the misses stay": (
        plain([*SESSION, SESSION[0]._replace(key="k")], rt=seconds, choice=lambda x: x.key),
        "key",
        SESSION,
    ),
    "1 for correct and 2 for wrong": (
        plain(ANSWERED, rt=seconds, correct=lambda x: 2 - x.correct),
        "correct",
        ANSWERED,
    ),
    "a questionnaire is no miss": (
        plain(rt=lambda x: x.ms, response=lambda x: x.key) + ',"{""age"": 30}"\n',
        "key",
        SESSION,
    ),
    "many answers, all scored": (
        re.sub(r"(\d),([fj]),", lambda x: f"{x[1]},{x[2]}{x[1]},", exports.gorilla()),
        "correct",
        SESSION,
    ),
    "no header": (
        "".join(f"{x.coh} {x.correct} {seconds(x)}\n" for x in ANSWERED),
        "correct",
        ANSWERED,
    ),
    "no header, and the subject beside the times": (
        "".join(f"{1 + i // 6} {seconds(x)} {x.coh} {x.correct}\n" for i, x in enumerate(ANSWERED)),
        "correct",
        ANSWERED,
    ),
    "zeros at the end never ran": (
        plain(ANSWERED, rt=seconds, choice=lambda x: x.correct, coh=lambda x: x.coh)
        + "0,0,0\n" * 4,
        "correct",
        ANSWERED,
    ),
    "an odd name": (
        plain(ANSWERED, **{"Resp $Time": seconds, 'the "key"': lambda x: x.key}),
        "key",
        ANSWERED,
    ),
    "ratings between the choices": (exports.gorilla(with_ratings=True), "key", SESSION),
    **{name: (EXPORTS[name][0], "key", SESSION) for name in ("IBL", "jsPsych 6", "Gorilla 2")},
    **{name: (EXPORTS[name][0], "key", SESSION) for name in ("Inquisit", "OpenSesame", "lab.js")},
    **{name: (EXPORTS[name][0], "correct", SESSION) for name in ("PsychoPy", "E-Prime, log")},
    "PsyToolkit": (exports.psytoolkit(), "correct", SESSION),
}


@pytest.fixture(params=UNCLEAR)
def unclear(request, tmp_path):
    content, choice, trials = UNCLEAR[request.param]
    path = tmp_path / "my trials.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path, np.array(expected(choice, trials))[:, :2]


def advice(source, **options):
    """The arguments of the call with which an error ends."""
    with pytest.raises(ValueError, match="Check that this is what you mean") as caught:
        fpt.read_trials(source, **options)
    call = ast.parse(str(caught.value).splitlines()[-1].strip(), mode="eval").body
    assert ast.unparse(call.func) == "fpt.read_trials"
    assert ast.literal_eval(call.args[0]) == str(source)
    return {x.arg: ast.literal_eval(x.value) for x in call.keywords}


def test_the_call_that_is_advised_reads_the_right_trials(unclear):
    path, right = unclear
    assert_allclose(fpt.read_trials(path, **advice(path))[["rt", "choice"]], right)


@pytest.mark.skipif(shutil.which("sh") is None, reason="needs a POSIX shell")
def test_so_does_the_command_when_it_is_pasted_into_a_shell(unclear, monkeypatch):
    path, right = unclear
    first = CliRunner().invoke(cli, ["inspect", str(path)], catch_exceptions=False)
    assert first.exit_code == 1
    script = f"jaxfpt() {{ printf '%s\\n' \"$@\"; }}; {first.stderr.splitlines()[-1]}"
    words = subprocess.run(["sh", "-c", script], capture_output=True, text=True).stdout.splitlines()
    tables, read = [], reading.read
    monkeypatch.setattr(reading, "read", lambda *x: tables.append(read(*x)) or tables[-1])
    assert CliRunner().invoke(cli, words, catch_exceptions=False).exit_code == 0
    assert_allclose(tables[0][["rt", "choice"]], right)


def test_one_message_gives_every_doubt(read):
    with pytest.raises(ValueError, match="no column 'rt'") as caught:
        read(UNCLEAR["four doubts at once"][0])
    *causes, outcome, _ = str(caught.value).splitlines()
    doubts = ["rt='Latency'", "choice='Key'", "unit='ms'", "upper='j'"]
    assert all(doubt in cause for doubt, cause in zip(doubts, causes, strict=True))
    assert "10 responses, whose median time is 0.611 s, and 2 missed trials" in outcome


def test_advice_keeps_what_was_asked_and_replaces_what_was_wrong(tmp_path):
    (path := tmp_path / "a.csv").write_text(UNCLEAR["a stray key goes, and the misses stay"][0])
    found = advice(path, where="rt > 0.5", upper="left")
    right = [x[:2] for x in expected("key") if not x[0] <= 0.5]
    assert_allclose(fpt.read_trials(path, **found)[["rt", "choice"]], right)


def test_the_advised_fit_keeps_its_other_flags(tmp_path):
    (path := tmp_path / "a.csv").write_text(UNCLEAR["four doubts at once"][0])
    kept = ["-p", "v ~ 1", "--window", "0.2", "3", "--match-case"]
    done = CliRunner().invoke(cli, ["fit", "--rt=x", *kept, "--upper", "left", "--", str(path)])
    new = ["--rt", "Latency", "--choice", "Key", "--unit", "ms", "--upper", "j"]
    assert shlex.split(done.stderr.splitlines()[-1]) == [
        *("jaxfpt", "fit", *kept, *new, "--", str(path))
    ]

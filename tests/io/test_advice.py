"""Following an error's last line, once, leads to the right trials."""

import ast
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
    "moments on a clock": (EXPORTS["IBL"][0], "key", SESSION),
    "several kinds of error": (
        plain(
            ANSWERED, rt=seconds, accuracy=lambda x: "Correct" if x.correct else f"Wrong {x.key}"
        ),
        "correct",
        ANSWERED,
    ),
    "a correct response by any name": (
        plain(ANSWERED, rt=seconds, choice=lambda x: ["Incorrect", "Correct"][x.correct] + "Key"),
        "correct",
        ANSWERED,
    ),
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
    doubts = ["rt='Latency'", "'Key' (", "unit='ms'", "upper='j'"]
    assert all(doubt in cause for doubt, cause in zip(doubts, causes, strict=True))
    assert "10 responses, whose median time is 0.611 s, and 2 missed trials" in outcome


def test_advice_keeps_what_was_asked_and_replaces_what_was_wrong(tmp_path):
    (path := tmp_path / "a.csv").write_text(UNCLEAR["a third response at the deadline"][0])
    found = advice(path, where="rt > 0.5", upper="left")
    right = [x[:2] for x in expected("key") if not x[0] <= 0.5]
    assert_allclose(fpt.read_trials(path, **found)[["rt", "choice"]], right)


def offered(read, content, **options):
    """The sets of arguments between which an error leaves the choice, each with what it reads."""
    with pytest.raises(ValueError, match="Only you know which is meant") as caught:
        read(content, **options)
    assert "read_trials(" not in str(caught.value)
    lines = str(caught.value).partition("named above:\n")[2].splitlines()
    calls = (ast.parse(f"f({x})", mode="eval").body.keywords for x in lines[::2])
    return [{x.arg: ast.literal_eval(x.value) for x in call} for call in calls], lines[1::2]


@pytest.mark.parametrize(
    "name",
    ["jsPsych 6", "Gorilla 2", "Inquisit", "OpenSesame", "lab.js", "PsychoPy", "E-Prime, log"],
)
def test_keys_and_accuracy_are_both_offered_and_neither_is_picked(read, name):
    ways, outcomes = offered(read, EXPORTS[name][0])
    by_key, by_accuracy = sorted(ways, key=lambda way: "upper" not in way)
    for way, choice in ((by_key, "key"), (by_accuracy, "correct")):
        found = read(EXPORTS[name][0], **way)[["rt", "choice"]]
        assert_allclose(found, np.array(expected(choice))[:, :2])
    assert all("10 responses, whose median time is 0.611 s, and 2 missed" in x for x in outcomes)


@pytest.mark.parametrize("pair", [("RT_dec", "RT_conf"), ("choice_time", "confidence_rt")])
def test_the_times_of_a_decision_and_of_its_rating_are_both_offered(read, pair):
    times = dict(zip(pair, (seconds, lambda x: 2 + x.coh), strict=True))
    ways, outcomes = offered(read, plain(ANSWERED, **times, choice=lambda x: x.correct))
    assert {way["rt"] for way in ways} == {*pair}
    assert sum("median time is 0.611 s" in x for x in outcomes) == 1


def test_each_question_of_a_trial_is_offered_and_the_task_keeps_its_misses(read):
    content = exports.gorilla(with_ratings=True)
    ways, _ = offered(read, content, choice="Response")
    assert len({way["where"] for way in ways}) == 2
    assert_allclose(read(content, **ways[0])[["rt", "choice"]], np.array(expected("key"))[:, :2])


@pytest.mark.parametrize(
    "last", ["0.6,k", "0.6,", ",f"], ids=["a stray key", "no key", "a key with no time"]
)
def test_no_call_is_suggested_that_would_drop_a_response(read, last):
    with pytest.raises(ValueError, match="where=") as caught:
        read(plain(rt=seconds, choice=lambda x: x.key) + last, upper="j")
    assert "read_trials(" not in str(caught.value)


def test_a_column_of_errors_is_offered_with_correct_responses_as_the_upper(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        plain(ANSWERED, rt=seconds, error=lambda x: 1 - x.correct)
    )
    assert advice(path) == {"choice": "error", "upper": 0}


def test_either_of_0_and_minus_1_may_be_the_code_of_a_miss(read):
    ways, _ = offered(read, "rt,correct\n0.5,1\n0.9,0\n0.7,-1\n0.6,1\n", upper=1)
    assert ways == [{"no_response": 0}, {"no_response": -1}]


def test_time_outs_are_known_though_a_key_came_just_after_the_deadline(tmp_path):
    rows = [f"{0.4 + i / 100},{'fj'[i % 2]}" for i in range(40)] + ["1.5,x"] * 6 + ["1.501,j"]
    (path := tmp_path / "a.csv").write_text("\n".join(["rt,choice", *rows]))
    assert advice(path, upper="j") == {"upper": "j", "no_response": "x"}


def test_the_advised_fit_keeps_its_other_flags(tmp_path):
    (path := tmp_path / "a.csv").write_text(UNCLEAR["four doubts at once"][0])
    kept = ["-p", "v ~ 1", "--window", "0.2", "3", "--match-case"]
    done = CliRunner().invoke(cli, ["fit", "--rt=x", *kept, "--upper", "left", "--", str(path)])
    new = ["--rt", "Latency", "--choice", "Key", "--unit", "ms", "--upper", "j"]
    assert shlex.split(done.stderr.splitlines()[-1]) == [
        *("jaxfpt", "fit", *kept, *new, "--", str(path))
    ]

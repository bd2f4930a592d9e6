"""Each program's export gives the trials that were run: no screen is one, and no miss is lost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfpt as fpt
from tests import exports
from tests.exports import ANSWERED, EXPORTS, SESSION, expected

COLUMNS = ["rt", "choice", "coh"]


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_session_s_trials(read, name):
    content, options, choice = EXPORTS[name]
    table = read(content, **options)
    assert_allclose(table[COLUMNS], expected(choice))
    assert table["coh"].dtype == int


@pytest.mark.parametrize("name", EXPORTS)
def test_asking_for_misses_turns_no_screen_into_one(read, name):
    content, options, choice = EXPORTS[name]
    assert_allclose(read(content, **options, missed=True)[COLUMNS], expected(choice))


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("PsychoPy", "Left out 2 of 14 rows of this PsychoPy table"),
        ("PsychoPy", "times from column 'resp.rt'"),
        ("PsychoPy, lists", "1 trials have several key presses"),
        ("jsPsych 7", "Left out 28 of 40 rows of this jsPsych table"),
        ("E-Prime, exported", "'Stim.RT' as milliseconds"),
        ("Gorilla 1", "Left out 25 of 37 rows of this Gorilla table"),
        ("Inquisit", "2 of 12 trials have no response"),
    ],
)
def test_what_is_inferred_is_said(read, caplog, name, said):
    read(EXPORTS[name][0], **EXPORTS[name][1])
    assert said in caplog.text


def test_a_response_beside_an_accuracy_is_read_only_if_they_agree_or_upper_tells(read):
    assert read("rt,response,correct\n0.5,1,1\n0.7,0,0\n")["choice"].tolist() == [1, 0]
    assert read("rt,response,correct\n0.5,2,0\n0.7,1,1\n", upper=2)["choice"].tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"'response' \(1 of 1, 1 of 0\) or 'correct'"):
        read("rt,response,correct\n0.5,1,0\n0.7,0,1\n")


def test_psytoolkit_s_time_outs_are_missed_at_each_block_s_own_deadline(read):
    text = "fast 1 400\nfast 3 550\nfast 3 550\nslow 1 900\nslow 2 1203\nslow 3 2000\n"
    found = read(text, columns=["block", "status", "rt"])
    assert_allclose(found["rt"], [0.4, np.nan, np.nan, 0.9, 1.203, np.nan])


def test_a_response_counts_once_however_many_sub_trials_repeat_it(read):
    rows = [
        {"SubTrial": i, "Stim.RT": x.ms or 0, "Stim.ACC": x.correct, "coh": x.coh}
        for x in SESSION
        for i in (1, 2, 3)
    ]
    assert_allclose(read(exports.delimited(rows))[COLUMNS], expected("correct"))


def test_the_first_of_several_keys_is_scored_again_or_is_unknown(read):
    keys, names = ["['f', 'f']", "['j', 'f']", "['f']", "['j']"], ("k.keys", "k.rt", "k.corr")
    cells = zip(keys, ["[0.5, 0.9]"] * 2 + ["[0.6]"] * 2, [0, 0, 1, 0], strict=True)
    rows = [dict(zip(names, x, strict=True)) for x in cells]
    found = read(exports.delimited({**x, "answer": "f"} for x in rows), choice="k.corr")
    assert found["choice"].tolist() == [1, 0, 1, 0]
    with pytest.raises(ValueError, match=r"'k.corr' has a missing value in 2 rows"):
        read(exports.delimited(rows), choice="k.corr")


def test_a_sequence_of_lab_js_that_takes_the_responses_is_the_trial(read):
    rows = []
    for x in SESSION:
        rows += [
            {"sender": "Dots", "sender_type": "canvas.Screen", "ended_on": "timeout"},
            {"sender": "Trial", "sender_type": "flow.Sequence", "response": x.key, "coh": x.coh}
            | {"ended_on": "response" if x.ms else "completion", "duration": x.ms or 1500},
        ]
    assert_allclose(read(exports.delimited(rows), upper="j")[COLUMNS], expected("key"))


def test_a_plugin_s_own_column_of_times_is_offered_beside_that_of_the_screens(read):
    rows = [{"trial_type": "html-keyboard-response", "rt": 4000 + i} for i in range(3)]
    rows += [
        {"trial_type": "n-back", "response_time": x.ms, "response": x.key, "coh": x.coh}
        for x in SESSION
    ]
    text = exports.delimited({**x, "trial_index": i, "time_elapsed": i} for i, x in enumerate(rows))
    with pytest.raises(ValueError, match=r"'rt' \(3 times.* or 'response_time' \(10 times"):
        read(text, upper="j")
    assert_allclose(read(text, rt="response_time", upper="j")[COLUMNS], expected("key"))


def test_a_bids_file_with_no_onsets_has_misses_and_anticipations(tmp_path, caplog):
    path = tmp_path / "sub-01_task-dots_beh.tsv"
    path.write_text("response_time\taccuracy\n0.5\t1\nn/a\t0\n-0.12\t0\n0.7\t0\n-0.3\t0\n")
    for source in (path, tmp_path):
        assert_allclose(fpt.read_trials(source)["rt"], [0.5, np.nan, 0.7])
    assert "anticipations, whose response came before the event (2)" in caplog.text


def test_999_is_an_ordinary_time_in_milliseconds(read):
    assert read("rt,response\n500,1\n999,0\n700,1\n", unit="ms")["rt"].tolist() == [0.5, 0.999, 0.7]


def test_a_key_with_no_time_is_no_miss(read):
    text = exports.psychopy().replace("0.803", "")
    with pytest.raises(ValueError, match=r"'resp.rt' has a missing value in row 6.*were answered"):
        read(text, choice="resp.corr")
    found = read(text, choice="resp.corr", where="rt > 0")
    assert_allclose(found[COLUMNS], np.delete(expected("correct"), 4, 0))


def test_no_go_trials_are_misses_though_they_are_never_answered(read):
    rows = exports.jspsych_rows()
    for row in rows:
        if row.get("task") == "judge":
            row["task"] = "go" if row["rt"] else "no-go"
    assert_allclose(read(exports.jspsych_csv(rows), upper="j")[COLUMNS], expected("key"))


def test_a_loop_that_is_mostly_unanswered_online_holds_misses_if_the_user_says_so(read, caplog):
    rows = [{"go.keys": "", "go.rt": "", "trials.thisN": i} for i in range(9)]
    rows[2] |= {"go.keys": "space", "go.rt": 0.5}
    text = exports.delimited([{"hello.keys": "space"}, *rows])
    assert len(read(text, choice=None)) == 1
    assert "8 of those rows are in the same loops" in caplog.text
    assert read(text, choice=None, missed=True)["rt"].notna().tolist() == [i == 2 for i in range(9)]


def test_psychopy_s_slider_has_only_its_own_rows(read):
    rows = [{"hello.keys": "y"}, *({"s.response": i, "s.rt": 1 + i} for i in (0, 1))]
    table = read(exports.delimited({**x, "psychopyVersion": "2022.2.5"} for x in rows))
    assert table[["rt", "choice"]].to_numpy().tolist() == [[1, 0], [2, 1]]


def test_a_session_with_no_response_is_not_read_as_its_welcome(read):
    rows = [{"hello.keys": "y", "hello.rt": 9}, *[{"resp.keys": "None", "resp.corr": 0}] * 9]
    with pytest.raises(ValueError, match="no trial of 'resp' has a response"):
        read(exports.delimited(rows))


def test_no_file_s_trials_are_lost_in_silence_to_the_rules_of_another(tmp_path, caplog):
    rows = exports.jspsych_rows
    (tmp_path / "a.csv").write_text(exports.jspsych_csv(rows() * 2))
    (tmp_path / "b.csv").write_text(exports.jspsych_csv(rows(labelled=False)))
    fpt.read_trials(tmp_path, upper="j")
    assert "No response is left of 'b.csv'" in caplog.text
    (tmp_path / "b.csv").write_text(exports.psychopy())
    with pytest.raises(ValueError, match=r"different programs \(a.csv by jsPsych, b.csv by"):
        fpt.read_trials(tmp_path, upper="j")


def test_rows_that_were_taken_for_screens_can_be_asked_for(read):
    text = exports.jspsych_csv(exports.jspsych_rows())
    assert read(text, choice=None, where="trial_type == 'survey-text'")["rt"].tolist() == [9.0]


def test_a_trial_of_e_prime_s_log_has_the_attributes_of_its_own_block(read):
    table = read(exports.eprime_log(), choice="Stim.ACC")
    assert table["Speed"].tolist() == ["fast"] * 6 + ["slow"] * 6
    assert set(zip(table["Subject"], table["Procedure"], strict=True)) == {(7, "Trial")}


def test_the_values_that_e_prime_logs_again_for_a_skipped_object_are_no_trials(read):
    onsets, times, keys = [0, 900, 900, 4000, 7000], [0, 500, 500, 0, 700], ["", 1, 1, "", 0]
    names = "S.OnsetTime", "S.RT", "S.RESP"
    rows = [dict(zip(names, x, strict=True)) for x in zip(onsets, times, keys, strict=True)]
    assert_allclose(read(exports.delimited(rows))["rt"], [0.5, np.nan, 0.7])


def test_an_inquisit_session_with_no_key_has_no_response(read):
    with pytest.raises(ValueError, match="no trial has a response"):
        read("trialcode\tresponse\tlatency\n" + "dots\t0\t2000\n" * 3)


def test_blank_intervals_in_bids_are_no_misses(read, caplog):
    text = exports.bids_events().replace("fixation", "NULL").replace("response_time", "RT")
    assert_allclose(read(text, where="trial_type != 'NULL'")[COLUMNS], expected("correct"))
    assert "'NULL' is a missing value" in caplog.text


def test_ratings_of_confidence_are_not_taken_for_choices(read):
    with pytest.raises(ValueError, match="answer different questions"):
        read(exports.gorilla(with_ratings=True), choice="Correct")


@pytest.mark.parametrize("unit", [None, "ms"])
def test_moments_on_a_clock_are_no_response_times(read, unit):
    with pytest.raises(ValueError, match=r"increase.*rt='response_times - stimOn_times'"):
        read(exports.ibl(), unit=unit, no_response=0)


def test_response_times_that_were_sorted_are_read(read):
    times = sorted(x.ms / 1000 for x in ANSWERED)
    assert read("rt\n" + "\n".join(map(str, times)), choice=None)["rt"].tolist() == times


def test_fast_dm_s_names_come_from_a_comment_or_from_its_control_file(read, tmp_path):
    rows = "".join(f"{x.coh}\t{x.correct}\t{x.ms / 1000}\n" for x in ANSWERED)
    assert_allclose(read(f"# coh RESPONSE TIME\n{rows}")[COLUMNS], expected("correct", ANSWERED))
    two = read("# RESPONSE TIME\n\t1\t0.5\n\t0\t0.7\n")
    assert two.to_dict("list") == {"choice": [1, 0], "rt": [0.5, 0.7]}
    (tmp_path / "experiment.ctl").write_text("method ks\nformat coh RESPONSE TIME\nload *.dat\n")
    assert_allclose(read(rows)[COLUMNS], expected("correct", ANSWERED))


def test_a_bids_tree_gives_columns_for_the_parts_of_each_name(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t30\nsub-02\t41\n")
    for subject, run, trials in (("01", 1, SESSION[:6]), ("02", 2, SESSION[6:])):
        for top in (tmp_path, tmp_path / "derivatives"):
            (folder := top / f"sub-{subject}" / "ses-pre" / "func").mkdir(parents=True)
            name = f"sub-{subject}_ses-pre_task-dots_run-0{run}_events.tsv"
            (folder / name).write_text(exports.bids_events(trials))
    table = fpt.read_trials(tmp_path)
    assert_allclose(table[COLUMNS], expected("correct"))
    facts = table[["subject", "session", "task", "run", "age"]].to_numpy().tolist()
    assert facts == [["01", "pre", "dots", 1, 30]] * 6 + [["02", "pre", "dots", 2, 41]] * 6

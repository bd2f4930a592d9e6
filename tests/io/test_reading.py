import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxfpt as fpt
from jaxfpt.design.formulas.matrices import design


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("rt,choice,x\n0.5,1,a\n0.7,0,b\n", {}),
        ("rt choice x\n-- ------ -\n0.5 1 a\n0.7 0 b\n", {}),
        ("rt,choice,x\n---,---,---\n0.5,1,a\n0.7,0,b\n", {}),
        ("rt,choice,x\n-,-,-\n0.5,1,a\n0.7,0,b\n", {}),
        ("0.5,1,a\n0.7,0,b\n", {"columns": ["rt", "choice", "x"]}),
        ("rt,choice,x\n0.5,23,a\n3,next,c\n0.7,18,b\n", {"upper": 23, "where": "choice < 30"}),
        ("rt,choice,x\n0.5,1,a\n2,0,c\n0.7,-1,b\n", {"no_response": 0, "where": "rt < 9"}),
        ("rt,choice,x\n0.5,1,a\n2,1,c\n0.7,0,b\n", {"no_response": {"rt": 2}, "where": "rt < 9"}),
        ("rt,choice,x\n0.5,1.0,a\n0.7,-1.0,b\n", {}),
        ("\ufeffrt,choice,x\r\n0.5,TRUE,a\r\n0.7,FALSE,b\r\n", {}),
        ("rt,choice,x\n0.5,False,a\n0.7,True,b\n", {"upper": "false"}),
        ("RT,key,x\n500,f,a\n700,j,b\n", {"rt": "RT", "choice": "key", "upper": "f", "unit": "ms"}),
        ("rt,choice,x\n0.5,2.0,a\n0.7,1.0,b\n", {"upper": "2"}),
        ("rt,choice,x\n500,1,a\n,3,c\n20,1,d\n700,0,b\n", {"unit": "ms", "where": "0.1 < rt < 2"}),
        ("rt,choice,x\n0.5,1,a\n1,,c\n0.7,0,b\n", {"where": "`choice`.notna()"}),
        ("rt,choice,x\n0.5,1,a\n99,0,c\n0.7,0,b\n", {"missing": 99, "where": "rt.notna()"}),
        ("rt,choice,x\n0.5,J,a\nNone,None,c\n0.7,f,b\n", {"upper": "j", "where": "rt < 9"}),
        ("rt,x\n0.5,a\n-0.7,b\n-0.9,c\n", {"where": "rt < 0.8"}),
        ("rt,response,x\n0.5,1.0,a\n-0.7,0.0,b\n-0.9,0.0,c\n", {"where": "X != 'C'"}),
        ("# rt choice x\n0.5 1 a\n0.7 0 b\n", {}),
        ("rt and choice\nrt choice x\n0.5 1 a\n0.7 0 b\n", {}),
        ("rt,choice,x,\n0.5,1,a,\n# rest\nrt,choice,x,\n,,,\n0.7,0,b,\n", {}),
        ("rt,choice,x\n(s),,\n0.5,1,a\n0.7,0,b\n", {}),
        ("x,rt,choice\na,0.5,1\nb,0.7,0\n\n,Total,\n", {}),
        ("```\nrt,choice,x\n0.5,1,a\n0.7,0,b\n```\n", {}),
        ("sep=;\nRT (ms);Resp;x\n500;1;a\n700;0;b\n", {}),
    ],
)
def test_codings_give_the_same_table(read, text, options):
    expected = pd.DataFrame({"rt": [0.5, 0.7], "choice": [1, 0], "x": ["a", "b"]})
    assert_frame_equal(read(text, **options), expected, check_like=True)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("rtt,choice\n1,1\n", {}, r"no column 'rt' \(did you mean 'rtt'\?\).*and 'choice'.*rt="),
        ("rt;side\n1;1\n", {}, "no column 'choice'. The columns are 'rt' and 'side'"),
        ("rt,choice\n1,1\n1,0\n1,-1\n", {}, "holds -1, 0 and 1: 3 values"),
        ("rt,choice\n1,dark\n1,light\n", {}, "holds 'dark' and 'light'.*upper='light'"),
        ("rt,choice\n1,1\n1,2\n", {}, "upper=2"),
        ("rt,choice\n1,a\n1,b\n", {"upper": "c"}, "given as 'c'"),
        ("rt,choice\n1,1\n,0\n", {}, "'rt' has a missing value in row 2"),
        ("rt,choice\n1,\n", {}, "'choice' has a missing value in row 1"),
        ("rt,choice\n1,1\n0,0\n-1,0\n", {}, "not positive in 2 rows, first in row 2"),
        ("rt,choice\n1,1\nslow,0\n", {}, "not a finite number in row 2: 'slow'"),
        ("rt,choice\n512,1\n", {}, "look like milliseconds.*unit='ms'"),
        ("rt,choice\n512,1\n", {"where": "rt < 2"}, "look like milliseconds"),
        (
            "rt,choice\n1,1\n",
            {"where": "rt > 2"},
            "selects none of the 1 rows. In it, rt is in seconds",
        ),
        ("rt,choice\n1,1\n", {"where": "x > 2"}, "'x' is not defined. The columns are"),
        ("rt,choice\n1,1\n", {"where": "rt"}, "true or false"),
        ("rt,choice\n1,1\n", {"where": "rt <"}, "cannot evaluate"),
        ("rt,choice\n", {}, "no trials"),
        ("rt,choice,x\nEND OF FILE\n", {}, "there are no trials"),
        ("a.rt,x\n1,a;1\n2,b;2\n3,c;3\n4,d;4\n", {"rt": "b.rt"}, "no column 'b.rt'"),
        ("", {}, "empty"),
        ("rt\tchoice\n1,250\t1\n830\t0\n", {}, "'1,250', whose comma may mark.*decimal="),
        ("rt;choice\n1.250;1\n830;0\n", {"unit": "ms"}, "may mark thousands.*decimal=','"),
        ("rt choice x\n0.5 1 2\n0.7 0\n", {}, "fewer fields than names in row 2"),
        ("rt,choice\n0,5,1\n1,7,0\n", {}, "more fields than the header"),
        ("rt,choice\n0.5,1\n\n0.6,1,2\n", {}, "row 3 has more fields"),
        ("rt,choice\n0.5,1\n-999,0\n", {}, "'rt' has a missing value in row 2"),
        ("rt,choice\n-0.5,1\n-0.6,0\n0.4,1\n", {}, "not positive in 2 rows"),
        ("rt,side\n0.5,l\n-1,l\n-2,r\n", {}, "no column 'choice'"),
        ("a.rt,b.rt,choice\n1,2,1\n", {}, r"in 'a.rt' .* or 'b.rt' .* with rt="),
        (b"rt,choice,x\n1,1,\x81\n", {}, "not text in cp1252.*encoding="),
        (b"rt,choice,x\n1,1,\x81\n", {"encoding": "klingon"}, "not text in klingon"),
        (b"PK\x03\x04 and no more", {}, "not a readable zip"),
        (b"PAR1 and no more", {}, "Parquet"),
        (b"\xd0\xcf\x11\xe0", {}, "old Excel"),
        (b"\x7fELF\x02\x01\x01\0\0\0\0\0", {}, "not text"),
        ("rt,rt,choice\n1,2,1\n", {}, "more than one column is named 'rt'"),
        ("rt,choice\n9,1,1\n", {}, "more fields than the header"),
    ],
)
def test_bad_files_name_the_file_and_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=f"trials.csv: .*{message}"):
        read(text, **options)


def test_a_frame_is_left_unchanged_and_loses_no_column():
    frame = pd.DataFrame({"rt": [0.5, 0.6], "choice": ["l", "r"], "correct": [True, False]}, [7, 7])
    before = frame.copy()
    table = fpt.read_trials(frame, choice="correct")
    assert table.to_dict("list") == {
        "rt": [0.5, 0.6],
        "choice_original": ["l", "r"],
        "choice": [1, 0],
    }
    assert_frame_equal(frame, before)


def test_long_times_declared_as_seconds_stay_accepted():
    table = fpt.read_trials(pd.DataFrame({"rt": [300.0], "choice": [1]}), unit="s")
    assert fpt.read_trials(table)["rt"].tolist() == [300.0]


@pytest.mark.parametrize(
    ("text", "decimal"), [("1,250", "."), ("1.250", ","), ("1250,0", None), ("1.250,0", ",")]
)
def test_thousands_are_read_once_the_decimal_mark_is_known(read, text, decimal):
    table = read(f"rt;choice\n{text};1\n830;0\n", unit="ms", decimal=decimal)
    assert table["rt"].tolist() == [1.25, 0.83]


def test_the_row_names_of_r_are_not_taken_for_the_first_column(read):
    table = read('"rt" "choice"\n"1" 0.5 1\n"2" 0.7 0\n')
    assert table[["rt", "choice"]].to_numpy().tolist() == [[0.5, 1], [0.7, 0]]


def test_labels_that_look_like_gaps_or_numbers_stay_labels(read):
    table = read('rt,choice,cue,pair\n0.5,1,None,"1,2"\n0.7,0,valid,"2,1"\n')
    assert table[["cue", "pair"]].to_numpy().tolist() == [["None", "1,2"], ["valid", "2,1"]]


def test_case_can_be_kept_and_is_never_merged_in_silence(read, caplog):
    text = "rt,choice,letter\n0.5,1,a\n0.6,1,a\n0.7,0,A\n"
    assert read(text, match_case=True)["letter"].tolist() == ["a", "a", "A"]
    assert not caplog.text
    assert read(text)["letter"].tolist() == ["a"] * 3
    assert "'A' is 'a'" in caplog.text


def test_spellings_that_may_be_conditions_are_refused_unless_they_go_with_the_person(read):
    table = pd.DataFrame(
        {"rt": np.linspace(0.9, 0.4, 60), "choice": 1, "pair": ["OLD", "old"] * 30}
    )
    with pytest.raises(ValueError, match=r"'OLD' and 'old', which differ only in case"):
        fpt.read_trials(table)
    assert [fpt.read_trials(table, match_case=x)["pair"].nunique() for x in (True, False)] == [2, 1]
    assert fpt.read_trials(table.assign(subject=[1, 2] * 30))["pair"].nunique() == 1
    with pytest.raises(ValueError, match="'AA' and 'Aa'"):
        fpt.read_trials(table.assign(subject=[1, 2] * 30, pair=["AA", "Aa"] * 30))


def test_a_row_of_means_is_no_trial_but_the_word_mean_can_be_a_stimulus(read):
    assert len(read("x,rt,choice\na,0.5,1\na,0.7,0\nMean,0.6,0.5\nTotal,,\n")) == 2
    assert len(read("x,rt,choice\nkind,0.5,1\nlamp,0.7,0\nmean,0.6,1\ntotal,,\n")) == 4


def test_a_column_that_repeats_one_time_is_no_rival_to_that_of_the_trials(read):
    assert read("intro.rt,key.rt,choice\n9,0.5,1\n9,0.7,0\n")["rt"].tolist() == [0.5, 0.7]


def test_a_usual_upper_response_stands_against_several_codes_of_error():
    table = pd.DataFrame({"rt": np.linspace(0.9, 0.4, 20), "choice": [1] * 16 + [2, 2, 3, 2]})
    assert fpt.read_trials(table, upper=1)["choice"].tolist() == [1] * 16 + [0] * 4


def test_each_row_that_is_left_out_is_counted(read, caplog):
    read("A title\nrt,choice,x\n0.5,1,a\n\n,,\n# a note\nrt,choice,x\n0.7,0,b\n")
    assert caplog.messages == [
        "Skipped 1 line above the header",
        "Left out 2 of 6 rows that are blank",
        "Left out 1 of 4 rows that are comments",
        "Left out 1 of 3 rows that repeat the header",
    ]


def test_names_with_dots_and_spaces_work_in_tests_and_formulas(read):
    text = "key_resp.rt,choice,Stim RT,cue.side,c\n0.5,1,2,L,1\n0.7,0,3,R,1\n0.9,0,9,R,1\n"
    table = read(
        text, rt="key_resp.rt", where="stim rt < 5 and key_resp.rt > 0 and cue.side in ['l', 'r']"
    )
    found = design("v", "0 + np.log(Stim RT) + C(CUE.SIDE)", table)
    assert found.reads == ["Stim RT", "cue.side"]
    np.testing.assert_allclose(found.matrix, [[np.log(2), 1, 0], [np.log(3), 0, 1]])


def test_a_trial_with_no_response_is_kept_and_one_that_is_half_missing_needs_the_word(read):
    text = "rt,choice\n0.5,1\n-0.001,NA\nNA,NA\n0.1,1\n"
    assert read(text, where="rt > 0.2")["choice"].isna().tolist() == [False, True, True]
    with pytest.raises(ValueError, match=r"missing value in row 5.*missed=True"):
        read(text + ",0\n")
    assert read(text + ",0\n2.0,\n", missed=True).count().tolist() == [2, 2]


def test_one_mistyped_cell_does_not_turn_a_covariate_into_a_factor(read):
    table = read("rt,choice,coh\n" + "0.5,1,0.1\n0.5,1,0.2\n" * 9 + "0.5,1,#DIV/0!\n")
    with pytest.raises(ValueError, match=r"holds numbers, but '#DIV/0!' in row 19.*C\(coh\)"):
        design("v", "coh", table)
    assert len(design("v", "C(coh)", table).terms) == 3


def test_a_name_may_be_repeated_in_columns_that_are_not_used(read):
    table = read("rt,choice,x,x\n0.5,1,a,c\n0.7,0,b,d\n")
    assert table[["x_1", "x_2"]].to_numpy().tolist() == [["a", "c"], ["b", "d"]]


def test_a_time_may_be_the_difference_of_two_timestamps():
    shown = pd.to_datetime(["2020-01-01 10:00:00", "2020-01-01 10:00:05"])
    frame = pd.DataFrame({"stim-on": shown, "key": shown + pd.to_timedelta([500, 700], "ms")})
    assert fpt.read_trials(frame, "key - stim-on", None)["rt"].tolist() == [0.5, 0.7]

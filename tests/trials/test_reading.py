import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxfpt as fpt


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "trials.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return fpt.read_trials(path, **options)

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("rt,choice,x\n0.5,1,a\n0.7,0,b\n", {}),
        ("rt,choice,x\n0.5,1.0,a\n0.7,-1.0,b\n", {}),
        ("\ufeffrt,choice,x\r\n0.5,TRUE,a\r\n0.7,FALSE,b\r\n", {}),
        ("rt,choice,x\n0.5,False,a\n0.7,True,b\n", {"upper": "false"}),
        ("RT,key,x\n500,f,a\n700,j,b\n", {"rt": "RT", "choice": "key", "upper": "f", "unit": "ms"}),
        ("rt,choice,x\n0.5,2.0,a\n0.7,1.0,b\n", {"upper": "2"}),
        ("rt,choice,x\n500,1,a\n,3,c\n20,1,d\n700,0,b\n", {"unit": "ms", "where": "0.1 < rt < 2"}),
        ("rt,choice,x\n0.5,1,a\n1,,c\n0.7,0,b\n", {"where": "`choice`.notna()"}),
    ],
)
def test_codings_give_the_same_table(read, text, options):
    expected = pd.DataFrame({"rt": [0.5, 0.7], "choice": [1, 0], "x": ["a", "b"]})
    assert_frame_equal(read(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "RT,choice\n1,1\n",
            {},
            r"no column 'rt' \(did you mean 'RT'\?\).*'RT' and 'choice'.*--rt",
        ),
        ("rt,choice\n1,1\n1,0\n1,-1\n", {}, "holds -1, 0 and 1: 3 values"),
        ("rt,choice\n1,dark\n1,light\n", {}, "holds 'dark' and 'light'.*--upper light"),
        ("rt,choice\n1,1\n1,2\n", {}, "--upper 2"),
        ("rt,choice\n1,a\n1,b\n", {"upper": "c"}, "given as 'c'"),
        ("rt,choice\n1,1\n,0\n", {}, "'rt' has a missing value in row 2"),
        ("rt,choice\n1,\n", {}, "'choice' has a missing value in row 1"),
        ("rt,choice\n1,1\n0,0\n-1,0\n", {}, "not positive in 2 rows, first in row 2"),
        ("rt,choice\n1,1\nslow,0\n", {}, "not a finite number in row 2: 'slow'"),
        ("rt,choice\n512,1\n", {}, "look like milliseconds.*--unit ms"),
        ("rt,choice\n512,1\n", {"where": "rt < 2"}, "look like milliseconds"),
        ("rt,choice\n1,1\n", {"where": "rt > 2"}, "selects none of the 1 trials"),
        ("rt,choice\n1,1\n", {"where": "x > 2"}, "'x' is not defined. The columns are"),
        ("rt,choice\n1,1\n", {"where": "rt"}, "true or false"),
        ("rt,choice\n1,1\n", {"where": "rt <"}, "cannot evaluate"),
        ("rt,choice\n", {}, "no trials"),
        ("", {}, "empty"),
        ("rt;choice\n1;1\n", {}, "comma-separated"),
        ("rt,rt,choice\n1,2,1\n", {}, "more than one column is named 'rt'"),
        ("rt,choice\n9,1,1\n", {}, "more fields than the header"),
        ("rt,choice\n1,1\n".encode("utf-16"), {}, "not UTF-8"),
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

import os

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import jaxfpt as fpt

TABLE = pd.DataFrame({"rt": [0.5, 1.25], "choice": [1, 0], "kind": ["a", "é"], "level": [1, 2]})


def test_workbooks_parquet_and_polars_give_the_same_table(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="About")
        TABLE.to_excel(book, sheet_name="Trials", startrow=2, startcol=1, index=False)
    TABLE.set_index("kind").to_parquet(tmp_path / "a.parquet")
    frame = pl.DataFrame(TABLE.to_dict("list"))
    for source in (tmp_path / "a.xlsx", tmp_path / "a.parquet", frame, frame.lazy()):
        assert_frame_equal(fpt.read_trials(source), TABLE, check_like=True)


def test_two_sheets_of_trials_need_a_name(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        TABLE[:1].to_excel(book, sheet_name="one", index=False)
        TABLE.to_excel(book, sheet_name="two", index=False)
    with pytest.raises(ValueError, match="sheet='one'"):
        fpt.read_trials(path)
    assert_frame_equal(fpt.read_trials(path, sheet="TWO"), TABLE)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "p1.csv").write_text("rt,choice,kind\n0.5,1,Easy\n0.6,1,Easy\n")
    (tmp_path / "p2.txt").write_text("RT;Choice;Kind\n0,7;0;easy\n")
    (tmp_path / "run.log").write_text("started")
    return tmp_path


def test_a_folder_or_a_list_keeps_each_file_s_name(folder, caplog):
    expected = pd.DataFrame(
        {
            "rt": [0.5, 0.6, 0.7],
            "choice": [1, 1, 0],
            "kind": "Easy",
            "file": ["p1.csv"] * 2 + ["p2.txt"],
        }
    )
    assert_frame_equal(fpt.read_trials(folder), expected)
    assert "Passed over 'run.log'" in caplog.text
    assert_frame_equal(fpt.read_trials([folder / "p1.csv", folder / "p2.txt"]), expected)
    with pytest.raises(ValueError, match="given twice"):
        fpt.read_trials([folder, folder / "p1.csv"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rt,choice\n0.5,1\n,1\n", "missing value in row 2 of p3.csv"),
        ("rt,choice\n500,1\n", "p3.csv look like milliseconds, and those in other files"),
        ("age,hand\n30,left\n", "p3.csv: there is no column 'rt'"),
    ],
)
def test_the_file_at_fault_is_named(folder, text, message):
    (folder / "p3.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        fpt.read_trials(folder)


def test_trials_that_two_files_both_hold_are_refused(tmp_path, caplog):
    times = np.random.default_rng(0).integers(20, 40, 4000) / 60
    times[1000:1100] = times[3000:3100] = 2.0
    for name, own in (("a", times[:2000]), ("b", times[2000:])):
        pd.DataFrame({"rt": own}).to_csv(tmp_path / f"{name}.csv", index=False)
    fpt.read_trials(tmp_path, choice=None)
    assert not caplog.text
    pd.DataFrame({"rt": times[2500:2540]}).to_excel(tmp_path / "c.xlsx", index=False)
    with pytest.raises(ValueError, match=r"row 501 of b\.csv and from row 1 of c\.xlsx"):
        fpt.read_trials(tmp_path, choice=None)


@pytest.mark.parametrize("count", [50, 60_000])
def test_rows_that_would_count_twice_are_refused_and_sorted_ties_are_not(count, caplog):
    table = pd.DataFrame({"rt": np.random.default_rng(0).uniform(0.3, 1, count).round(3)})
    for twice in (pd.concat([table, table]), table.loc[table.index.repeat(2)]):
        with pytest.raises(ValueError, match=r"would count (twice|several times)"):
            fpt.read_trials(twice, choice=None)
    with pytest.raises(ValueError, match="row 9 is a copy of the one before"):
        fpt.read_trials(table.assign(trial=range(count)).loc[np.r_[:8, 7:count]], choice=None)
    blocks = pd.concat([table.assign(block=1), table.assign(block=2)])
    assert len(fpt.read_trials(blocks, choice=None)) == 2 * count
    assert "though other columns differ" in caplog.text
    assert len(fpt.read_trials(table.sort_values("rt"), choice=None)) == count


@pytest.mark.parametrize(
    ("codes", "expected"),
    [(["1.1", "1.10"],) * 2, (["01", "001"],) * 2, (["01", "02"], [1, 2]), (["1", "1.0"], [1, 1])],
)
def test_people_stay_apart_in_one_file_or_in_several(tmp_path, read, codes, expected):
    (folder := tmp_path / "study").mkdir()
    rows = [f"{code},0.5,1\n" for code in codes]
    for i, row in enumerate(rows):
        (folder / f"{i}.csv").write_text("subject,rt,choice\n" + row)
    for table in (fpt.read_trials(folder), read("subject,rt,choice\n" + "".join(rows))):
        assert table["subject"].tolist() == expected


def test_files_that_code_errors_differently_get_no_advice_to_call_them_misses(tmp_path):
    for name, error in (("a", 0), ("b", -1)):
        (tmp_path / f"{name}.csv").write_text(f"rt,choice\n0.5,1\n0.6,{error}\n")
    with pytest.raises(ValueError, match=r"0 and 1 in a\.csv, but -1 and 1 in b\.csv"):
        fpt.read_trials(tmp_path)


def test_a_file_whose_times_have_another_name_is_not_all_misses(tmp_path):
    (tmp_path / "a.csv").write_text("RT,choice\n0.5,1\n0.6,0\n")
    (tmp_path / "b.csv").write_text("response_time,choice\n0.7,1\n0.8,0\n")
    with pytest.raises(ValueError, match=r"times of b\.csv are in column 'response_time'"):
        fpt.read_trials(tmp_path, missed=True)
    with pytest.raises(ValueError, match=r"read_trials.*rt='response_time'"):
        fpt.read_trials(tmp_path, where="file == 'b.csv'")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    (path := tmp_path / "huge.csv").touch()
    os.truncate(path, 9 * 10**9)
    with pytest.raises(ValueError, match="over the limit of 8 GB"):
        fpt.read_trials(path)
    path.unlink()


def test_a_code_page_is_assumed_aloud_and_can_be_named(read, caplog):
    text = "rt,choice,kind\n0.5,1,łatwy\n".encode("cp1250")
    assert read(text, encoding="cp1250")["kind"][0] == "łatwy"
    assert not caplog.text
    read(text)
    assert "Windows-1252" in caplog.text
    with pytest.raises(ValueError, match="partly in UTF-8"):
        read(text + "0.6,0,très dur\n".encode())

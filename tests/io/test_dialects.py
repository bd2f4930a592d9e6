"""A table, written in a random dialect, reads back as it was."""

import csv
import io

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxfpt as fpt

ROWS = st.lists(
    st.tuples(
        st.integers(150, 3000).map(lambda x: x / 1000),
        st.integers(0, 1),
        st.sampled_from(["easy", "très dur", "a;b", "x, y", 'say "go"', "None"]),
        st.integers(-5, 5),
    ),
    max_size=8,
).map(lambda rows: [(0.5, 1, "easy", 2), (1.25, 0, "très dur", -1), *rows])
CODINGS = [((0, 1), None), ((-1, 1), None), ((1, 2), 2), (("FALSE", "TRUE"), None), ("fj", "J")]


@settings(max_examples=300)
@given(
    rows=ROWS,
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Experiment 2, rt; choice"], ['# 5" screen', ""]]),
    coding=st.sampled_from(CODINGS),
    case=st.sampled_from([str, str.upper, str.title]),
    pad=st.sampled_from(["", " ", "\xa0"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    index=st.booleans(),
    blank=st.booleans(),
    milliseconds=st.booleans(),
)
def test_any_dialect_reads_back(
    tmp_path_factory,
    rows,
    separator,
    decimal,
    encoding,
    ending,
    title,
    coding,
    case,
    pad,
    quoting,
    index,
    blank,
    milliseconds,
):
    written, (codes, upper) = io.StringIO(), coding
    writer = csv.writer(written, delimiter=separator, lineterminator=ending, quoting=quoting)
    written.write("".join(line + ending for line in title))
    writer.writerow(
        [""] * (index and separator != " ")
        + [case("rt") + pad, pad + case("choice"), "kind", "level"]
    )
    for i, (rt, choice, kind, level) in enumerate(rows):
        time = str(round(rt * 1000) if milliseconds else rt).replace(".", decimal)
        kind = case(kind) if i > 1 and kind == "easy" else kind
        writer.writerow([i] * index + [time + pad, codes[choice], pad + kind + pad, level])
        written.write(ending * (blank and i == 0))
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes(written.getvalue().encode(encoding))

    table = fpt.read_trials(path, upper=upper, unit="ms" if milliseconds else None)
    expected = pd.DataFrame(rows, columns=["rt", "choice", "kind", "level"])
    assert table["kind"].nunique() == expected["kind"].nunique()
    found, expected = (x.assign(kind=x["kind"].str.lower()) for x in (table, expected))
    assert_frame_equal(found[expected.columns], expected)


def test_a_long_file_whose_column_turns_to_text_keeps_every_label(read):
    times = np.random.default_rng(0).uniform(0.3, 2, 400_000).round(3)
    table = pd.DataFrame({"rt": times, "choice": 1, "code": "01", "subject": "1"})
    table.loc[len(table) - 1, ["code", "subject"]] = "two\nlines", "01"
    assert_frame_equal(read(table.to_csv(index=False)), table)


def test_a_row_of_dashes_for_units_is_no_missed_trial(tmp_path):
    (path := tmp_path / "trials.csv").write_text("id,choice,rt\n-,,-\n1,1,0.5\n1,,\n1,0,0.7\n")
    np.testing.assert_array_equal(fpt.read_trials(path)["rt"], [0.5, np.nan, 0.7])

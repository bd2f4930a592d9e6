"""Whatever a file holds, reading it gives a result or an error that jaxfpt itself words."""

import gzip
import io
import json
import traceback
from contextlib import contextmanager
from pathlib import Path
from zipfile import ZipFile, ZipInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfpt as fpt
from jaxfpt.results.result import Fitted
from tests import exports

pytestmark = pytest.mark.filterwarnings("error")

SAVED = (Path(__file__).parent / "fitting" / "format_1.json").read_bytes()
CLEAN = pd.DataFrame({"rt": [0.5, 0.75, 1.25], "choice": [1, 0, 1], "who": ["al", "bo", "é"]})

NAMES = st.sampled_from(
    [
        *["rt", "RT", "rt (ms)", "choice", "response", "correct", "file", "x", "", " ", "#"],
        *["key.rt", "key.keys", "Stim.RT", "Stim.ACC", "trial_type", "trial_index", "time_elapsed"],
        *["task", "stimulus", "rt_original", "Unnamed: 0", "a`b", "1"],
    ]
)
NUMBERS = st.sampled_from(
    [
        "0.5",
        "0,5",
        "1",
        "0",
        "-1",
        "-0.7",
        "830",
        "1,250",
        "1.250",
        "-999",
        "inf",
        "1e999",
        "9" * 30,
    ]
)
WORDS = st.sampled_from(
    ["", " ", "NA", "None", "left", "Left", "True", "false", '"', '"a\nb"', "#", "rt", "[]", "-"]
)
CELLS = NUMBERS | WORDS | st.text(max_size=4)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "rt": NAMES | st.tuples(NAMES, NAMES).map(" - ".join),
        "choice": NAMES | st.none(),
        "upper": CELLS | st.integers(-1, 2),
        "unit": st.sampled_from(["s", "ms"]),
        "where": st.sampled_from(["rt > 0.6", "x == 'left'", "x", "rt >", "x > 0", "", "`"]),
        "missed": st.booleans(),
        "missing": CELLS | st.lists(CELLS, max_size=2),
        "no_response": CELLS | st.dictionaries(NAMES, CELLS | st.integers(-1, 2), max_size=1),
        "columns": st.lists(NAMES, max_size=4),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["cp1250", "utf-16", "hex", "idna", "none", ""]),
        "match_case": st.booleans(),
    },
)
SOME_OPTIONS = st.just({}) | OPTIONS
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | NAMES | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
    max_leaves=4,
)
MANY, SOME = settings(max_examples=300), settings(max_examples=100)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzing") / "file"


@contextmanager
def or_a_clear_error():
    try:
        yield
    except ValueError as error:
        # Putting the file's name in front of a library's message does not make it ours.
        while (last := traceback.extract_tb(error.__traceback__)[-1]).name == "load":
            error = error.__context__
        if Path(fpt.__file__).parent not in Path(last.filename).parents:
            raise
        if not last.line.startswith("raise"):
            raise


def read(source, **options):
    with or_a_clear_error():
        table = fpt.read_trials(source, **options)
        answered = table[table["rt"].notna()]
        assert len(answered)
        assert answered["rt"].between(0, np.inf, inclusive="neither").all()
        assert "choice" not in table or answered["choice"].isin([0, 1]).all()


@st.composite
def damaged(draw, data):
    for _ in range(draw(st.integers(1, 3))):
        first = draw(st.integers(0, len(data)))
        new = draw(st.binary(max_size=3))
        data = data[:first] + new + data[first + draw(st.sampled_from([len(new), 0, 9, 10**6])) :]
    return data


@st.composite
def tables(draw, cells):
    header = draw(st.sampled_from([["rt", "choice"], ["rt"], []])) + draw(
        st.lists(NAMES, max_size=4)
    )
    usual = {"rt": st.sampled_from(["0.5", "1.5"]), "choice": st.sampled_from("01")}
    columns = [
        draw(st.sampled_from([usual.get(name, cells), usual.get(name, cells) | cells]))
        for name in header
    ]
    return header, draw(st.lists(st.tuples(*columns), max_size=5))


@st.composite
def texts(draw):
    header, rows = draw(tables(CELLS))
    separator, end = draw(st.sampled_from(",;\t| ")), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    lines = [separator.join(row) for row in (header, *rows)]
    for line in draw(st.lists(CELLS, max_size=1)):
        lines.insert(draw(st.integers(0, len(lines))), line)
    return end.join(lines).encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


def workbook(edit=lambda name, part: part):
    """Without the time at which it was written."""
    CLEAN.to_excel(stream := io.BytesIO(), index=False)
    with ZipFile(stream) as old, ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            if name != "docProps/core.xml":
                new.writestr(ZipInfo(name), edit(name, old.read(name)))
    return stream.getvalue()


def test_the_check_fails_on_an_error_that_a_library_words():
    with pytest.raises(ValueError, match="invalid literal"), or_a_clear_error():
        int("x")


@MANY
@given(st.binary(max_size=60) | texts(), SOME_OPTIONS)
def test_any_text(path, data, options):
    path.write_bytes(data)
    read(path, **options)


@given(st.lists(texts(), min_size=2, max_size=2), SOME_OPTIONS)
def test_any_two_files(path, both, options):
    paths = [path.with_name(name) for name in "ab"]
    for own, data in zip(paths, both, strict=True):
        own.write_bytes(data)
    read(paths, **options)


@MANY
@given(damaged(CLEAN.to_csv().encode()) | damaged(CLEAN.to_parquet()) | damaged(workbook()))
def test_any_damage_to_a_file(path, data):
    path.write_bytes(data)
    read(path)


@given(st.sampled_from(["sheet1.xml", "workbook.xml", "styles.xml", "Types].xml"]), st.data())
def test_any_damage_within_a_workbook(path, which, data):
    path.write_bytes(workbook(lambda name, x: data.draw(damaged(x)) if name.endswith(which) else x))
    read(path)


@MANY
@given(
    tables(CELLS | st.floats() | st.sampled_from([None, True, 2**70, 1j, [1], pd.Timestamp(0)])),
    st.sampled_from(["object", "category", "string"]),
    SOME_OPTIONS,
)
def test_any_frame(table, kind, options):
    frame = pd.DataFrame(table[1], columns=table[0], dtype=object)
    hashable = not any(isinstance(x, list) for row in table[1] for x in row)
    read(frame.astype(kind) if hashable else frame, **options)


EXPORTS = st.sampled_from(list(exports.EXPORTS.values()))


@SOME
@given(EXPORTS, st.booleans(), st.data())
def test_any_damage_to_a_program_s_export(path, export, is_told, data):
    content, options, _ = export
    path.write_bytes(
        data.draw(damaged(content if isinstance(content, bytes) else content.encode()))
    )
    read(path, **(options if is_told else {}))


TABLES = [x for x in exports.EXPORTS.values() if isinstance(x[0], str) and x[0][0].isalpha()]
TABLES += [exports.EXPORTS[x] for x in ("jsPsych 6", "jsPsych 7")]


@SOME
@given(st.sampled_from(TABLES), st.booleans(), st.data())
def test_any_cells_rows_and_columns_of_a_program_s_table(path, export, is_told, data):
    content, options, _ = export
    separator = "\t" if "\t" in content else ","
    table = pd.read_csv(io.StringIO(content), sep=separator, dtype=object, keep_default_na=False)
    table = table[: data.draw(st.sampled_from([1, 3, 100, 100]))]
    column = st.sampled_from(list(table.columns))
    for name, cell, step in data.draw(
        st.lists(st.tuples(column, CELLS, st.sampled_from([1, 2, 7])), max_size=2)
    ):
        table.loc[::step, name] = cell
    table = table.drop(columns=data.draw(st.lists(column, max_size=1)))
    path.write_bytes(table.to_csv(index=False).encode(errors="replace"))
    read(path, **(options if is_told else {}))


RECORDS = st.dictionaries(
    NAMES, JSON | st.sampled_from([0.5, 1, 0, "\ud83d", '{"rt": 1}', 10**400]), max_size=4
)
TRIALS = st.lists(RECORDS | RECORDS.map(lambda x: {"rt": 0.5, "choice": 1, **x}), max_size=4)


@MANY
@given(
    st.lists(JSON | RECORDS | TRIALS | st.dictionaries(NAMES, TRIALS, max_size=2), max_size=2),
    SOME_OPTIONS,
)
def test_any_json(path, documents, options):
    path.write_text("\n".join(map(json.dumps, documents)))
    read(path, **options)


@SOME
@given(
    st.lists(
        st.sampled_from(exports.eprime_log().splitlines()[:14])
        | st.tuples(NAMES | st.just("Level"), CELLS).map(": ".join),
        max_size=20,
    ),
    st.sampled_from(["", exports.eprime_log()]),
)
def test_any_lines_in_e_prime_s_log(path, lines, rest):
    path.write_bytes("\n".join(["*** Header Start ***", *lines, rest]).encode(errors="replace"))
    read(path, choice="Stim.ACC")


@given(st.dictionaries(NAMES.map("{}.csv".format) | NAMES, texts(), max_size=2), st.data())
def test_any_archive_and_any_damage_to_it(path, members, data):
    with ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(ZipInfo(name), content)
    whole = data.draw(
        st.sampled_from([stream.getvalue(), gzip.compress(stream.getvalue(), mtime=0)])
    )
    path.write_bytes(data.draw(st.just(whole) | damaged(whole)))
    read(path)


def places(document):
    if isinstance(document, dict | list):
        for key in document if isinstance(document, dict) else range(min(len(document), 2)):
            yield (key,)
            yield from ((key, *rest) for rest in places(document[key]))


EXTRA = [("specification", name) for name in ("deadline", "window", "go_no_go")]
PLACES = [*places(json.loads(SAVED)), *EXTRA, ("responses",)]


def with_value(place, value, removed=False):
    part = document = json.loads(SAVED)
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    if removed:
        del part[place[-1]]
    return json.dumps(document).encode()


def load(path, data):
    path.write_bytes(data)
    with or_a_clear_error():
        result = fpt.load(path)
        assert "trials" in str(result)
        assert json.loads(result.to_json())["format"] == 1
        Fitted(result).study()


@settings(max_examples=400)
@given(
    st.builds(with_value, st.sampled_from(PLACES), JSON, st.sampled_from([False, False, True]))
    | damaged(SAVED)
    | JSON.map(lambda x: json.dumps(x).encode())
)
def test_any_saved_result(path, data):
    load(path, data)


@pytest.mark.slow
@pytest.mark.parametrize("value", [None, True, 0, -1.5, 10**30, np.inf, "", "rt", [], [None], {}])
def test_each_kind_of_value_in_each_place_of_a_saved_result(path, value):
    for place in PLACES:
        load(path, with_value(place, value))

"""A table gives the same trials in every container, and any other file is named for what it is."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from pandas.testing import assert_frame_equal
from scipy.io import savemat

import jaxfpt as fpt
from jaxfpt.io.formats import limits

TABLE = pd.DataFrame(
    {"rt": [0.5, 1.25, 0.75], "choice": [1, 0, 1], "kind": ["a", "b", "a"], "coh": [0.1, 0.2, 0.4]}
)
CSV = TABLE.to_csv(index=False).encode()
VECTORS = {name: np.array(x, object if name == "kind" else float) for name, x in TABLE.items()}


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def written(content):
    return lambda path: path.write_bytes(content)


def struct_array():
    rows = list(TABLE.itertuples(index=False, name=None))
    return np.array(rows, [(name, object) for name in TABLE])


def nested():
    own, others = ({x: VECTORS[x] for x in part} for part in (["rt", "choice"], ["kind", "coh"]))
    return {"response": own, "stimulus": others}


def with_value_labels(path):
    coded = TABLE.assign(kind=[1, 2, 1])
    pyreadstat.write_sav(coded, str(path), variable_value_labels={"kind": {1: "a", 2: "b"}})


IN_R = TABLE.astype({"kind": object, "choice": np.int32})
WRITERS = {
    "gzip": written(gzip.compress(CSV)),
    "bzip2": written(bz2.compress(CSV)),
    "xz": written(lzma.compress(CSV)),
    "zip": written(zipped({"data/a.csv": CSV, "README.txt": "Hello", "__MACOSX/._a.csv": "\0"})),
    "gzip in zip": written(zipped({"a.csv.gz": gzip.compress(CSV)})),
    "Feather": TABLE.to_feather,
    "Stata": lambda path: TABLE.astype({"coh": np.float32}).to_stata(path, write_index=False),
    "Stata 14, with labels": lambda path: TABLE.astype({"kind": "category"}).to_stata(
        path, write_index=False, version=118
    ),
    "SPSS, with labels": with_value_labels,
    "rds": lambda path: rdata.write_rds(path, IN_R),
    "RData": lambda path: rdata.write_rda(path, {"people": IN_R[["kind"]], "trials": IN_R}),
    "MATLAB, vectors": lambda path: savemat(path, VECTORS, appendmat=False),
    "MATLAB, struct": lambda path: savemat(
        path, {"data": VECTORS}, appendmat=False, do_compression=True
    ),
    "MATLAB, structs": lambda path: savemat(path, {"trial": struct_array()}, appendmat=False),
    "MATLAB, nested": lambda path: savemat(path, {"data": nested()}, appendmat=False),
    "MATLAB, cells under names": lambda path: savemat(
        path, {"c": np.array([TABLE.columns, *TABLE.to_numpy()], object)}, appendmat=False
    ),
    **{
        f"JSON, {x}": lambda path, x=x: TABLE.to_json(path, orient=x)
        for x in ("records", "columns", "split")
    },
    "JSON, lists": written(json.dumps(TABLE.to_dict("list")).encode()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_same_table_whatever_its_name(tmp_path, name):
    WRITERS[name](path := tmp_path / "trials")
    assert_frame_equal(fpt.read_trials(path), TABLE, check_exact=True)


def test_the_tables_of_a_zip_archive_are_those_of_a_folder(read):
    table = read(zipped({"study/b.csv": CSV, "study/a.csv": b"rt,choice\n0.3,0\n"}))
    assert table["file"].tolist() == ["a.csv", "b.csv", "b.csv", "b.csv"]
    assert table["rt"].tolist() == [0.3, *TABLE["rt"]]


def test_a_trial_in_json_takes_the_values_around_it(read):
    people = [{"id": x, "trials": TABLE.to_dict("records")[i:]} for i, x in enumerate("pq")]
    table = read(json.dumps({"study": "dots", "people": people}))
    assert table["id"].tolist() == list("pppqq")
    assert table["rt"].tolist() == [0.5, 1.25, 0.75, 1.25, 0.75]


def test_a_matrix_or_a_text_with_no_header_takes_the_names_that_are_given(read, tmp_path):
    numbers = TABLE.drop(columns="kind")
    savemat(path := tmp_path / "a.mat", {"x": numbers.to_numpy()})
    for content in (path.read_bytes(), numbers.to_csv(header=False, index=False)):
        with pytest.raises(ValueError, match="no header"):
            read(content)
        with pytest.raises(ValueError, match="3 columns, but columns= names 2"):
            read(content, columns=["rt", "choice"])
        assert_frame_equal(read(content, columns=list(numbers)), numbers)


def test_matlab_s_blocks_are_laid_end_to_end(tmp_path):
    times, choices = np.array([[0.5, 0.7, 0.6], [0.9, 0.4, 0.8]]), np.array([[1, 0, 1], [0, 1, 1]])
    right = {"block_index": [1, 1, 1, 2, 2, 2], "rt": [*times.flat], "choice": [*choices.flat]}
    cells = np.empty(2, object)
    cells[:] = list(np.stack([times, choices], 2))
    for content, names in (
        ({"rt": times, "choice": choices}, None),
        ({"data": {"rt": times.T, "choice": choices.T}}, None),
        ({"data": cells}, list(right)),
        ({"data": np.array(list(right.values()))}, list(right)),
    ):
        savemat(path := tmp_path / "a.mat", content)
        assert fpt.read_trials(path, columns=names).to_dict("list") == right


@pytest.mark.parametrize("name", ["rds", "Stata", "SPSS"])
def test_a_factor_keeps_the_order_of_its_levels(tmp_path, name):
    levels, path = ["low", "mid", "high"], tmp_path / "trials"
    table = IN_R.assign(load=pd.Categorical(["high", "low", "mid"], levels))
    coded = table.assign(load=[3, 1, 2], site=[1, 2, 3])
    # Two codes of another column share a label.
    labels = {"load": dict(enumerate(levels, 1)), "site": {1: "north", 2: "other", 3: "other"}}
    {
        "rds": lambda: rdata.write_rds(path, table),
        "Stata": lambda: coded.to_stata(path, write_index=False, value_labels=labels),
        "SPSS": lambda: pyreadstat.write_sav(coded, str(path), variable_value_labels=labels),
    }[name]()
    assert fpt.read_trials(path)["load"].equals(table["load"])


def r_object(value, **attributes):
    built = rdata.conversion.convert_python_to_r_object(value)
    own = {name.rstrip("_"): x for name, x in attributes.items()}
    if own:
        built.attributes = rdata.conversion.convert_python_to_r_data(own, file_type="rda").object
    built.info.attributes, built.info.object = bool(own), "class" in own
    return built


def test_r_s_own_types_of_column_keep_their_values(tmp_path):
    frame = IN_R.assign(id=0.0, z=0.0, block=pd.array([1, None, 2], "Int32"))
    saved = rdata.conversion.convert_python_to_r_data(frame)
    people = np.array([5_000_000_001, 5_000_000_002, np.iinfo(np.int64).min])
    own = {
        "rt": r_object(IN_R["rt"].to_numpy() / 60, class_="difftime", units="mins"),
        "id": r_object(people.view(float), class_="integer64"),
        "z": rdata.conversion.convert_python_to_r_object(np.array([[-1.0], [0.0], [1.0]])),
    }
    for name, column in own.items():
        saved.object.value[frame.columns.get_loc(name)] = column
    rdata.unparser.unparse_file(path := tmp_path / "a.rds", saved, file_type="rds")
    expected = TABLE.assign(id=[*people[:2], np.nan], z=[-1, 0, 1], block=[1, np.nan, 2])
    assert_frame_equal(fpt.read_trials(path), expected)


def test_a_function_in_a_workspace_is_passed_over(read):
    """R's ASCII format, by hand: `f <- function() NULL`, and a list of two vectors."""

    def named(name):
        return f"1026 1 262153 {len(name)} {name}"

    trials = f"531 2 14 2 0.5 0.7 14 2 1 0 {named('names')} 16 2 262153 2 rt 262153 6 choice 254"
    text = f"RDA2 A 2 262656 131840 {named('f')} 1027 253 254 254 {named('d')} {trials} 254 "
    assert read(text.replace(" ", "\n")).to_dict("list") == {"rt": [0.5, 0.7], "choice": [1, 0]}


def test_matlab_s_singles_letters_and_arrays_of_blocks_are_read_whole(tmp_path):
    blocks, times = np.zeros(2, [(x, object) for x in ("rt", "choice")]), np.arange(1, 13) / 10
    blocks[:] = [(own, np.ones((2, 3))) for own in times.reshape(2, 2, 3)]
    single = {**VECTORS, "coh": np.float32(VECTORS["coh"]), "kind": "aba"}
    savemat(path := tmp_path / "a.mat", {"data": {"main": blocks, "demo": single}})
    with pytest.raises(ValueError, match=r"'data\.main' and 'data\.demo' all hold times"):
        fpt.read_trials(path)
    assert fpt.read_trials(path, sheet="data.main")["rt"].tolist() == [*times]
    assert_frame_equal(fpt.read_trials(path, sheet="data.demo")[[*TABLE]], TABLE, check_exact=True)


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbook_s_numbers_stay_numbers_beside_text_with_commas(tmp_path, decimal):
    table = TABLE.assign(
        rt=[500, 1250, 750], coh=[1.125, 2.375, 1.125], order=["1,2", "2,1", "1,2"]
    )
    table.to_excel(path := tmp_path / "a.xlsx", index=False)
    assert fpt.read_trials(path, unit="ms", decimal=decimal)["coh"].equals(table["coh"])
    table.assign(rt=["0,5", "1,25", "0,75"]).to_excel(path, index=False)
    assert_frame_equal(fpt.read_trials(path)[["rt", "coh"]], table[["rt", "coh"]] / [1000, 1])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pickle_is_never_opened(read, tmp_path, pack):
    with pytest.raises(ValueError, match="this is a Python pickle"):
        read(pack(pickle.dumps(Trap(tmp_path / "opened"))))
    assert not (tmp_path / "opened").exists()


@pytest.mark.parametrize("encoding", [None, "latin-1"])
@pytest.mark.parametrize(
    ("content", "what"),
    [
        (b"\x89HDF\r\n\x1a\n\0\0", "an HDF5 file"),
        (b"MATLAB 7.3 MAT-file\0\0", r"version 7\.3"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "E-Prime data file"),
        (b"SQLite format 3\0", "a sqlite file"),
        (b"\x93NUMPY\x01\0", "NumPy array"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "a png file"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS pointer"),
        (b"<!DOCTYPE html>\n<html>", "a web page"),
        (zipped({"word/document.xml": "", "[Content_Types].xml": ""}), "an office document"),
        (np.random.default_rng(0).bytes(4000), "not text"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_another_kind_of_file_is_named_and_no_encoding_is_suggested(read, content, what, encoding):
    with pytest.raises(ValueError, match=what) as caught:
        read(content, encoding=encoding)
    assert "encoding=" not in str(caught.value)


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, lambda x: zipped({"a.csv": x})])
def test_the_limit_on_size_applies_after_decompression(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "MOST_BYTES", 10**4)
    with pytest.raises(ValueError, match="over the limit"):
        read(pack(CSV + b"0.5,1,a,0.1\n" * 1000))


def test_a_file_that_expands_too_far_is_refused_before_its_end(read, monkeypatch):
    """Its end is damaged, so unpacking all of it would give another error."""
    monkeypatch.setattr(limits, "_FREE_BYTES", 10**6)
    with pytest.raises(ValueError, match="over the limit for its size"):
        read(gzip.compress(bytes(10**7)) + b"damage")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[" * 10**5, "nested over the limit"),
        ('{"a":' * 200 + "1" + "}" * 200, "nested over the limit"),
        (gzip.compress(gzip.compress(CSV)), "an archive within an archive"),
        (zipped({"a.zip": zipped({"a.csv": CSV})}), "an archive within an archive"),
        (json.dumps([{"rt": 1, f"x{i}": 1} for i in range(5000)]), "nearly all empty"),
        ("rt,choice" + ",x" * 30_000 + "\n1,1\n", "columns are over the limit"),
    ],
    ids=["lists", "objects", "gzip", "zip", "a column for each row", "columns"],
)
def test_what_would_unfold_without_bound_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)

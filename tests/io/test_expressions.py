"""Formulas and `where` compute what formulaic and pandas would, and can do nothing else."""

import builtins
import json
import math

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfpt as fpt
from jaxfpt.design.formulas.matrices import design
from jaxfpt.io.selection import select

_random = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "rt": _random.uniform(0.2, 3, 60),
        "x": _random.uniform(0.1, 2, 60),
        "n": _random.integers(1, 6, 60),
        "gap": np.where(np.arange(60) % 7, _random.normal(size=60), np.nan),
        "flag": _random.random(60) < 0.5,
        "block": _random.choice(["practice", "test 1", "test&2"], 60).astype(object),
        "side": pd.Categorical(_random.choice(["right", "left"], 60), ["right", "left"]),
        "key time": _random.uniform(0, 1, 60),
        "day": pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(60), "D"),
    }
)


@pytest.mark.parametrize(
    "where",
    [
        "0.3 < rt <= 2",
        "rt > 0.5 & n == 2 | flag",
        "not flag and ~(n > 3)",
        "n in [1, 2] or block not in ('practice',)",
        "n == [1, 5]",
        "block != ['practice']",
        "block == 'test&2'",
        "'practice' in block",
        "side != 'left'",
        "block.isin(['practice', 'test 1'])",
        "rt.between(0.5, 1.5, inclusive='left')",
        "gap.notna() and gap.abs() < 1",
        "gap != gap",
        "block.str.startswith('test')",
        "~block.str.contains('\\\\d$')",
        "block.str[0] == 'p'",
        "block.str.upper().str.len() > 6",
        "`key time` * 2 > x / 3 - 0.1",
        "abs(rt - rt.mean()) < rt.std()",
        "log(rt) < 0 and sqrt(x) < inf",
        "rt < rt.quantile(0.9)",
        "rt > rt.groupby(block).transform('median')",
        "n.shift(1) == n",
        "n % 2 == 0 and n // 2 < 2**1",
        "index >= 10",
        "day >= '2024-04-01'",
        "day.dt.month == 3",
        "-x < -1",
    ],
)
def test_where_selects_the_rows_that_query_does(where):
    expected = TABLE.query(where, engine="python").index
    assert 0 < len(expected) < len(TABLE)
    assert TABLE.index[select(TABLE, where)].equals(expected)


@pytest.mark.parametrize(
    "formula",
    [
        "0 + x",
        "~ x - 1",
        "block * x + side",
        "(x + n + flag)**2",
        "side / block",
        "x %in% side",
        "0 + C(n):`key time`",
        "2:x + {x*n} + I(n>2)",
        "C(block, contr.sum) + C(n, contr.treatment(base=3))",
        "C(block, levels=['test 1', 'practice', 'test&2'])",
        "scale(log( `key time` )) + center(`x`):side",
        "poly(x, 3) + bs(`key time`, df=4) + cr(x, df=3)",
        "np.where(block == 'practice', x, 0) + np.square(n)",
    ],
)
def test_a_design_is_that_of_formulaic_for_its_own_table_and_for_new_rows(formula):
    expected = formulaic.model_matrix(formula, TABLE, context={})
    found = design("v", formula, TABLE)
    assert found.terms == list(expected.columns)
    np.testing.assert_allclose(found.matrix, np.asarray(expected, float))
    again = design("v", formula, TABLE[5:9], like=found)
    np.testing.assert_allclose(again.matrix, np.asarray(expected, float)[5:9])


SMALL = pd.DataFrame(
    {
        "n": [1, 2, 3, 4],
        "one": [0, 1, 0, 1],
        "p": [True, True, False, False],
        "q": [True, False, True, False],
    }
)


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("n^2", [1, 4, 9, 16]),
        ("1 + 2 * n^2", [3, 9, 19, 33]),
        ("-n^2", [-1, -4, -9, -16]),
        ("2^one^2 / 2^-1", [2, 4, 2, 4]),
        ("p + q", [2, 1, 1, 0]),
        ("p - q", [0, 1, -1, 0]),
        ("-p", [-1, -1, 0, 0]),
        ("(n > 1) + (n > 2)", [0, 1, 2, 2]),
        ("exp(p)", [math.e, math.e, 1, 1]),
        ("~p", [0, 0, 1, 1]),
        ("~one", [1, 0, 1, 0]),
        ("not one", [1, 0, 1, 0]),
        ("one & p", [0, 1, 0, 0]),
        ("n > 1 & n < 4", [0, 1, 1, 0]),
        ("n == 1 | n == 4 & one == 1", [1, 0, 0, 1]),
    ],
)
def test_operators_mean_what_they_do_in_r(expression, expected, dtype):
    table = SMALL.astype({"p": dtype, "q": dtype}).assign(expected=expected)
    matrix = design("v", f"0 + I({expression})", table).matrix
    np.testing.assert_allclose(matrix.ravel(), expected, rtol=1e-12)
    assert select(table, f"abs(({expression}) - expected) < 1e-12").all()


@pytest.mark.parametrize("expression", ["~n", "not n", "n & 1", "p | n", "p ^ q"])
def test_no_operator_works_on_bits(expression):
    with pytest.raises(ValueError, match=r"only true and false|write !="):
        design("v", f"I({expression})", SMALL)
    with pytest.raises(ValueError, match=r"only true and false|write !="):
        select(SMALL, f"({expression}) == 1")


@pytest.mark.parametrize("formula", ["n + n^2", "n**2", "(n - 1)^2", "p:log(n)^2"])
def test_a_power_that_a_formula_would_ignore_is_refused(formula):
    with pytest.raises(ValueError, match=r"I\(x\*\*2\)"):
        design("v", formula, SMALL)


def test_conditions_in_brackets_keep_the_label_that_saved_results_have():
    formula = "I((n > 1) & (n < 4) | p & q)"
    assert design("v", formula, SMALL).terms == list(formulaic.model_matrix(formula, SMALL))


def test_a_missing_condition_selects_no_row():
    table = pd.DataFrame({"one": [0, 1, np.nan]})
    assert select(table, "~one").tolist() == [True, False, False]


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    assert not list(tmp_path.glob("ran*"))


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("rt.to_csv('ran')", "there is no method 'to_csv'"),
        ("rt.transform('to_csv', 0, 'ran')", "takes the name of a statistic"),
        ("rt.agg(['to_csv'])", "takes the name of a statistic"),
        ("rt.values.tofile('ran')", "there is no method 'tofile'"),
        ("open('ran', 'w')", "there is no function 'open'"),
        ("rt.__class__ == 1", "there is no method '__class__'"),
        ("rt.map(lambda x: x) > 0", "is not allowed"),
        ("rt.clip(0, 1, inplace=True)", "inplace is not allowed"),
        ("rt < 9**9**9", "too large"),
        ("block == 'a' * 10**12", "cannot be used in arithmetic"),
        ("block == 'practice", "never closed"),
        ("-" * 5000 + "rt < 0", "nested too deeply"),
    ],
    ids=lambda x: x[:30],
)
def test_where_refuses_what_does_not_compute(where, cause, empty_folder):
    with pytest.raises(ValueError, match=cause):
        fpt.read_trials(TABLE, choice=None, where=where)


@pytest.fixture(scope="module")
def saved():
    coh = np.tile([0.1, 0.5], 50)
    rt, choice = fpt.DDM(3 * coh, 1.5, t0=0.3).sample(jax.random.key(0))
    trials = pd.DataFrame({"coh": coh, "rt": rt, "choice": choice})
    return fpt.fit(trials, {"v": "0 + coh"}).to_json()


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (r"""{I(coh, '\\', '`', "'`", open('ran', 'w'), '")#')}""", "no function 'open'"),
        ("open('ran', 'w').write('') ~ coh", "there is no function"),
        ("scale(coh, _state=1)", "keywords"),
        ("I(9**9**9)", "too large"),
        ("I(coh + (1 << 10**12))", "too large"),
        ("I([0] * 10**12)", "cannot be used in arithmetic"),
        ("poly(coh, 10**9)", "degree of poly"),
        ("(coh + log(coh))**99", "expands into more"),
        ("*".join(f"I(coh + {i})" for i in range(40)), "expands into more"),
        (":".join(f"C(coh + {i})" for i in range(40)), "coefficients"),
    ],
    ids=lambda x: x[:30],
)
def test_a_saved_formula_runs_nothing(saved, formula, cause, empty_folder):
    document = json.loads(saved)
    document["specification"]["params"]["v"]["formula"] = formula
    (empty_folder / "fit.json").write_text(json.dumps(document))
    result = fpt.load("fit.json")
    for use in (lambda: result.simulate(jax.random.key(0)), result.predict):
        with pytest.raises(ValueError, match=cause):
            use()


ODD = st.text("`'\"\\ #(){}[]&|~:%.,_aé\n", min_size=1, max_size=8)


def backticked(name):
    return "`" + name.replace("`", "``") + "`"


@settings(max_examples=200)
@given(name=ODD, label=ODD)
def test_any_name_and_any_label_can_be_quoted(name, label):
    table = pd.DataFrame({name: [1.0, 2.0, 4.0], "kind": [label, "other", label]})
    column = backticked(name)
    assert select(table, f"{column} > 1 & kind == {label!r}").tolist() == [False, False, True]
    found = design("v", f"0 + {column} + I({column} * (kind == {label!r}))", table)
    assert found.matrix.tolist() == [[1, 1], [2, 0], [4, 4]]


@settings(max_examples=400)
@given(
    before=st.lists(ODD.map(repr) | ODD | ODD.map(backticked), max_size=4),
    after=st.lists(ODD.map(repr) | ODD, max_size=2),
    frame=st.sampled_from(["{}", "I(x, {})", "{{I(x, {})}}", "I({}) ~ x", "x.isin([{}])"]),
)
def test_no_quoting_lets_a_call_through(before, after, frame):
    calls = []
    text = frame.format(", ".join([*before, "tripwire()", *after]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "tripwire", lambda: calls.append(text), raising=False)
        patch.setitem(formulaic.transforms.TRANSFORMS, "tripwire", builtins.tripwire)
        for evaluate in (lambda: design("v", text, TABLE), lambda: select(TABLE, text)):
            try:
                evaluate()
            except ValueError as error:
                assert text in str(error) or repr(text) in str(error)  # noqa: PT017
    assert not calls


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "UInt16", "int8[pyarrow]", "Float32"])
def test_arithmetic_does_not_wrap_around_in_a_narrow_type(dtype):
    values = np.array([10, 30, 50, 100])
    table = pd.DataFrame({"c": values}).astype(dtype)
    found = design("v", "0 + I(c**2) + I(c - 60) + I(c**12) + I(c**-1)", table).matrix
    exact = values.astype(float)
    expected = np.column_stack([exact**2, exact - 60, exact**12, 1 / exact])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert select(table, "c * c > 1000").tolist() == [False, False, True, True]


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_columns_give_the_design_of_plain_ones(backend):
    formula = "block * x + flag + C(n)"
    found = design("v", formula, TABLE.convert_dtypes(dtype_backend=backend))
    expected = formulaic.model_matrix(formula, TABLE, context={})
    assert found.terms == list(expected.columns)
    np.testing.assert_allclose(found.matrix, np.asarray(expected, float))


def test_a_missing_label_is_unequal_to_every_label_and_starts_with_none():
    for dtype in (object, "string"):
        table = pd.DataFrame({"kind": pd.Series(["go", None, "stop"], dtype=dtype)})
        assert select(table, "kind != 'go'").tolist() == [False, True, True]
        assert select(table, "kind.str.startswith('g')").tolist() == [True, False, False]


@pytest.mark.slow
def test_an_unused_category_changes_no_estimate(trials):
    labels = sorted(trials["instruction"].unique())
    padded = trials.assign(instruction=pd.Categorical(trials["instruction"], ["warm-up", *labels]))
    found, expected = (
        fpt.fit(table, {"a": "instruction"}, by="person") for table in (padded, trials)
    )
    pd.testing.assert_frame_equal(found.table, expected.table)
    asked = {"instruction": labels[1:]}
    np.testing.assert_allclose(found.predict(asked)["mean"], expected.predict(asked)["mean"])


@pytest.mark.parametrize(
    "where",
    [
        "rt < rt.mean() + rt.std()",
        "rt < rt.groupby(block).transform('mean') + 0.5",
        "np.log(rt) < log(rt).max()",
        "rt.notna()",
        "rt.isna()",
    ],
)
def test_statistics_leave_out_the_trials_with_no_response(where):
    table = TABLE.assign(rt=TABLE["rt"].mask(TABLE.index % 9 == 0))
    expected = eval(where, {"np": np, "log": np.log}, dict(table.items()))
    kept = select(table.fillna({"rt": np.inf}), where)
    assert kept.tolist() == expected.tolist()


@pytest.mark.parametrize("where", ["id != '002'", "id not in ['2']", "~id.isin(['2'])", "id != 2"])
@pytest.mark.parametrize("ids", [[1, 2, 3], ["1", "2", "pilot"]], ids=str)
def test_an_identifier_is_found_with_quotes_or_without(where, ids):
    expected = [True, where == "id != '002'" and isinstance(ids[0], str), True]
    assert select(pd.DataFrame({"id": ids}), where).tolist() == expected


def test_a_level_that_its_list_lacks_is_refused():
    with pytest.raises(ValueError, match="list of levels lacks 'left'"):
        design("v", "C(side, levels=['Left', 'right'])", TABLE)

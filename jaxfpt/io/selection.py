"""`where`: the rows for which an expression is true, in the syntax of `DataFrame.query`."""

import ast
import datetime
import re
from collections.abc import Hashable, Iterable
from typing import Literal

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import cells, columns, dtypes, expressions, names, operators, quoting

# This key of a table's `attrs` holds a `where` that dropped trials for their times or choices.
BY_RESPONSE = "jaxfpt_selected_by_response"
# This one holds a `where` and its `interruptions`, in words that one study's files will share:
# pandas joins the `attrs` of tables only if they are equal.
INTERRUPTED = "jaxfpt_interrupted"
# Gaps count if they follow over this share of the trials, with over this many rows for each trial.
_FEW_GAPS, _FEW_ROWS = 0.01, 0.1
# Over this share of gaps are too many to lie between blocks.
_MANY_GAPS = 0.1

_MATHEMATICS = """abs arccos arccosh arcsin arcsinh arctan arctan2 arctanh ceil cos cosh exp expm1
    floor log log10 log1p sin sinh sqrt tan tanh"""
# The attributes that only compute: of columns, their groups and windows; of text; and of dates.
_METHODS = """abs add agg aggregate all any apply astype at between bfill cat clip codes
    combine_first count cumcount cummax cummin cumprod cumsum diff div divide drop_duplicates dropna
    duplicated eq ewm expanding ffill fillna first floordiv ge groupby gt head iat idxmax idxmin
    iloc index interpolate isin isna isnull item kurt last le loc lt map mask max mean median min
    mod mode mul multiply ne ngroup nlargest notna notnull nsmallest nunique pct_change prod
    quantile rank replace rolling round sem shape shift size skew sort_values std sub subtract sum
    tail to_list to_numpy to_series tolist transform truediv unique value_counts values var where
    str capitalize casefold contains endswith extract find fullmatch get isalnum isalpha isdecimal
    isdigit islower isnumeric isspace istitle isupper len lower lstrip match normalize partition
    removeprefix removesuffix rfind rpartition rsplit rstrip slice split startswith strip swapcase
    title upper
    dt ceil date day day_name day_of_week day_of_year dayofweek dayofyear days floor hour
    microsecond minute month month_name quarter second seconds strftime time total_seconds weekday
    year"""
# These methods take the infinite time of a trial with no response for a missing value.
_SKIP_MISSED = frozenset(
    """agg aggregate apply bfill count cummax cummin cumprod cumsum diff dropna ewm expanding ffill
    fillna groupby idxmax interpolate isna isnull kurt max mean median mode nlargest notna notnull
    pct_change prod quantile rank rolling sem skew std sum transform var""".split()  # noqa: SIM905
)
_VOCABULARY = expressions.Vocabulary(
    functions={
        **{x + name: getattr(np, name) for name in _MATHEMATICS.split() for x in ("", "np.")},
        "Timestamp": pd.Timestamp,
        "datetime": datetime.datetime,
        "list": list,
        "tuple": tuple,
    },
    methods=frozenset(_METHODS.split()),
    selects=True,
)


class NothingSelected(ValueError):
    """An expression was true of no row."""


class _WhereInterpreter(expressions.Interpreter):
    """An interpreter for trials, some of which may have had no response."""

    def __init__(self, values: dict[str, object], missed: pd.Series) -> None:
        super().__init__(_VOCABULARY, values)
        self._missed = missed

    def _attribute(self, owner: object, name: str) -> object:
        if isinstance(owner, pd.Series):
            if name == "isin":
                return lambda values: operators.compare(ast.In, owner, values)
            if name in _SKIP_MISSED and owner.dtype.kind == "f" and self._missed.any():
                owner = owner.mask(np.isinf(owner) & self._missed.reindex(owner.index))
        return super()._attribute(owner, name)


def _values(table: pd.DataFrame, read: list[str]) -> dict[str, object]:
    """What each name stands for. A column comes before any other meaning of its name."""
    others: dict[str, object] = {"inf": np.inf, "Inf": np.inf}
    for level, name in enumerate(table.index.names):
        if spellings := {name, f"ilevel_{level}", "index"} & {*read}:
            labels = pd.Series(table.index.get_level_values(level), table.index)
            others.update(dict.fromkeys(spellings, labels))
    header = {str(name): name for name in table.columns}
    for name in read:
        if name not in header and name not in others:
            raise NameError(f"name {name!r} is not defined")
    return {x: dtypes.widened(table[header[x]]) if x in header else others[x] for x in read}


def parsed(table: pd.DataFrame, where: str) -> ast.expr:
    """The syntax tree of an expression, with names and labels as the table spells them."""
    return quoting.parse(names.spelled(where, table, labels=True), logical=True)


def value_of(table: pd.DataFrame, tree: ast.expr) -> object:
    """Evaluate an expression. The column `rt` is infinite in the trials that had no response."""
    missed = table["rt"] == np.inf if "rt" in table else pd.Series(False, table.index)
    values = _values(table, expressions.names_read(tree, _VOCABULARY))
    with np.errstate(all="ignore"):
        return _WhereInterpreter(values, missed).value(tree)


def reads_any(table: pd.DataFrame, where: str, wanted: Iterable[Hashable]) -> bool:
    """Whether an expression that `select` has accepted reads one of these columns."""
    return not set(wanted).isdisjoint(expressions.names_read(parsed(table, where), _VOCABULARY))


def select(table: pd.DataFrame, where: str) -> pd.Series:
    """The rows for which an expression over the columns is true. There must be some."""
    try:
        keep = value_of(table, parsed(table, where))
    except NameError as error:
        header = columns.listed(table.columns)
        odd = [x for x in map(str, table.columns) if x in where and not x.isidentifier()]
        hint = f". Put backticks round an odd name: {quoting.quoted(odd[0])}" if odd else ""
        raise ValueError(f"in where={where!r}, {error}. The columns are {header}{hint}") from None
    except Exception as error:  # An expression can fail in as many ways as pandas can.
        raise ValueError(f"cannot evaluate where={where!r}: {error}") from None
    if word := re.search(rf"=\s*(['\"])({'|'.join(cells.MISSING[1:])})\1", where):
        notice("In a file, %r is a missing value. Test for it with .isna() or .notna()", word[2])
    if isinstance(keep, np.ndarray) and keep.shape == (len(table),):
        keep = pd.Series(keep, table.index)
    if not (isinstance(keep, pd.Series) and keep.dtype.kind == "b" and len(keep) == len(table)):
        raise ValueError(f"where={where!r} must be true or false for each row, such as 'rt < 2'")
    if not keep.any():
        hint = ". In it, rt is in seconds" if reads_any(table, where, ["rt"]) else ""
        raise NothingSelected(f"where={where!r} selects none of the {len(table)} rows{hint}")
    return keep.fillna(False).astype(bool)


def interruptions(kept: pd.Series) -> Literal["blocks", "trials"] | None:
    """What a selection leaves out between the rows that it keeps, if it does so often.

    A few rows in all, or some after every trial, are taken for a program's other screens.
    """
    lost = np.diff(np.flatnonzero(kept)) - 1
    if not lost.size or lost.all() or lost.mean() <= _FEW_ROWS or np.mean(lost > 0) <= _FEW_GAPS:
        return None
    return "trials" if np.mean(lost > 0) > _MANY_GAPS else "blocks"

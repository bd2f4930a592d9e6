"""Cleaning of cells: spaces and case in labels, numbers written as text, and missing values."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable

from jaxfpt._cores import cores
from jaxfpt._notices import notice
from jaxfpt.io import column_names, columns, names
from jaxfpt.io.advice import Unclear, argument

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL")
# These could be real labels, so they count as missing only in a column of numbers. `with_gaps` also
# takes some of them for a missing response.
_MISSING_NUMBER = {*map(str.casefold, MISSING), "none", ".", "-", "--", "?", "[]", "undefined"}
# These stand for a missing number if every other value in the column is above a tenth of the code.
_CODES = (-9999, -999)
# Another spelling of a label is a slip if a person has fewer than this many, or than this share.
_SLIPS, _SLIP_SHARE, _MOST_CHECKED = 5, 0.1, 20
# This key of a table's `attrs` says that it came from a text, and so has its people as text.
FROM_TEXT = "jaxfpt_from_text"

_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in ".,"}
_PLAIN = {mark: rf"[-+]?(?:\d++[{mark}]?\d*+|[{mark}]\d++)(?:[eE][-+]?\d+)?" for mark in ".,"}


class Decimal(NamedTuple):
    """The decimal mark, and whether the data or the user confirmed it."""

    mark: str = "."
    certain: bool = False


def _shows_decimals(text: str, mark: str) -> bool:
    is_decimal = mark in text and re.fullmatch(_PLAIN[mark], text)
    return bool(is_decimal) and not re.fullmatch(_GROUPED[mark], text)


def decimal_in(*samples: Iterable[str], stated: str | None = None) -> Decimal:
    """Infer the decimal mark from samples of cells, unless the user has `stated` it.

    The first sample decides in which exactly one mark is used in a way that cannot group thousands.
    If there is no such sample, the result is an uncertain point.
    """
    if stated is not None:
        return Decimal(stated, certain=True)
    for sample in samples:
        texts = {names.trimmed(x) for x in sample}
        marks = [mark for mark in ".," if any(_shows_decimals(x, mark) for x in texts)]
        if len(marks) == 1:
            return Decimal(marks[0], certain=True)
    return Decimal()


def _all(pattern: str, texts: Iterable[str]) -> bool:
    return all(map(re.compile(pattern, re.ASCII).fullmatch, texts))


def _numbers(name: Hashable, labels: list[str], decimal: Decimal) -> np.ndarray | None:
    """Parse the labels as numbers, with NaN for missing ones; None if any is not a number."""
    present = (x for x in labels if x.casefold() not in _MISSING_NUMBER)
    if not _all(r"[-+\u2212]?[.,]?\d.*", present):
        return None
    real = [x.casefold() not in _MISSING_NUMBER for x in labels]
    texts = [x.replace("\u2212", "-") for x, kept in zip(labels, real, strict=True) if kept]
    mark, other = decimal.mark, "," if decimal.mark == "." else "."
    if not _all(_PLAIN[mark], texts):
        if _all(rf"{_PLAIN[mark]}|{_GROUPED[other]}(?:[{mark}]\d+)?", texts):
            example = next(x for x in texts if other in x)
            if not decimal.certain:
                raise Unclear(
                    f"column {name!r} holds {example!r}, whose comma may mark decimals or "
                    f"thousands. Say which the decimal mark is: {argument('decimal', ',')} or "
                    f"{argument('decimal', '.')} (a point)",
                    *({"decimal": x} for x in ",."),
                )
            notice("Reading the %r of %r in column %r as a mark of thousands", other, example, name)
            texts = [x.replace(other, "") for x in texts]
        elif not (mark == "," and _all(_PLAIN["."], texts)):
            return None
    values = np.full(len(labels), np.nan)
    values[real] = [float(x.replace(",", ".")) for x in texts]
    # Longer whole numbers are identifiers, which a float would merge.
    return values if texts and np.nanmax(np.abs(values)) < 2**53 else None


def _may_be_conditions(spellings: np.ndarray, people: np.ndarray) -> bool:
    """Whether some person has several spellings of one label, and neither is rare for them."""
    # A pair of letters, such as a genotype, may be a condition that differs between people.
    is_code = len(spellings[0]) == 2
    counts = np.sort(pd.crosstab(0 * people if is_code else people, spellings).to_numpy(), axis=1)
    second = counts[:, -2]
    return bool(np.mean((second >= _SLIPS) & (second >= _SLIP_SHARE * counts.sum(1))) > 1 / 3)


def _one_spelling(
    name: Hashable, labels: list[str], codes: np.ndarray, people: pd.DataFrame | None
) -> list[str]:
    """Give labels that differ only in case their most frequent spelling.

    With the columns of `people`, that is refused if the spellings may be conditions.
    """
    folded = [x.casefold() for x in labels]
    if len(set(folded)) == len(set(labels)):
        return labels
    counts = np.bincount(codes[codes >= 0])
    usual = {folded[i]: labels[i] for i in np.argsort(counts, kind="stable")}
    merged = [usual[x] for x in folded]
    old, new = next(pair for pair in zip(labels, merged, strict=True) if pair[0] != pair[1])
    apart = argument("match_case", True)
    if people is not None and not column_names.is_like_choices(name):
        others = [hashable(x) for key, x in people.items() if key != name]
        keys = [x.to_numpy() for x in others if x.nunique() < len(x) / 2] or [0 * codes]
        person = pd.Series(codes).groupby(keys, dropna=False).ngroup().to_numpy()
        spelled = np.array([*labels, ""], object)[codes]
        for label in [*{y for x, y in zip(labels, merged, strict=True) if x != y}][:_MOST_CHECKED]:
            rows = np.array([*merged, None], object)[codes] == label
            if _may_be_conditions(spelled[rows], person[rows]):
                raise Unclear(
                    f"column {name!r} holds {columns.listed(np.unique(spelled[rows]))}, which "
                    f"differ only in case. If they are distinct: {apart}. If they are one: "
                    + argument("match_case", False),
                    *({"match_case": x} for x in (True, False)),
                )
    notice(
        f"In column {name!r}, labels that differ only in case are one: {old!r} is {new!r}. To keep "
        f"them apart: {apart}"
    )
    return merged


def _has_lists(column: pd.Series) -> bool:
    mixed = column.dtype == object and infer_dtype(column).startswith(("mixed", "unknown"))
    return mixed and not all(map(is_hashable, column))


def hashable(column: pd.Series) -> pd.Series:
    """A column with text in place of any list or dict, such as the answers to a survey."""
    return column.map(lambda x: x if is_hashable(x) else str(x)) if _has_lists(column) else column


def _text(
    column: pd.Series,
    codes: np.ndarray,
    distinct: pd.Index,
    decimal: Decimal | None,
    match_case: bool | None,
    people: pd.DataFrame,
) -> pd.Series:
    """Clean a column of text, given the `codes` and `distinct` values from `pd.factorize`."""
    originals = distinct.tolist()
    if not any(isinstance(x, str) for x in originals):
        return column.infer_objects()
    labels = [names.trimmed(str(x)) for x in originals]
    numbers = None if decimal is None else _numbers(column.name, labels, decimal)
    if numbers is not None:
        return _whole(pd.Series(np.append(numbers, np.nan)[codes], column.index, name=column.name))
    values: list[bool | str | None]
    if decimal is not None and _all("(?i)true|false|", labels):
        values = [{"true": True, "false": False}.get(x.lower()) for x in labels]
    else:
        if not match_case:
            doubted = people if match_case is None else None
            labels = _one_spelling(column.name, labels, codes, doubted)
        values = [None if x in MISSING else x for x in labels]
    if values == originals:
        return column.infer_objects()
    cleaned = np.array([*values, None], object)[codes]
    return pd.Series(cleaned, column.index, name=column.name).infer_objects()


def _whole(column: pd.Series) -> pd.Series:
    """Convert a column of floats to int64 if all its values are whole numbers."""
    if column.dtype != np.float64:
        return column
    values = column.to_numpy()
    is_whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
    return column.astype(np.int64) if is_whole else column


def retyped(table: pd.DataFrame) -> pd.DataFrame:
    """Infer the column types again, after rows have been dropped from a table."""
    table = table.infer_objects() if len(table) else table
    return columns.replaced(table, {name: _whole(x) for name, x in table.items() if len(x)})


def holds_codes_of_people(name: Hashable) -> bool:
    return column_names.is_of_people(name) and name != "file"


def tidy(table: pd.DataFrame, decimal: Decimal | None, match_case: bool | None) -> pd.DataFrame:
    """Trim the labels in every column of text, and merge their cases unless `match_case`.

    With a `decimal`, text that spells numbers or booleans is converted. Without one, as for a
    DataFrame that the user gave, text stays text. So do the codes of people, which
    `with_numeric_people` converts later.
    """
    objects = (x for _, x in table.items() if x.dtype.kind == "O" and x.dtype != "category")
    texts = [x for x in objects if not _has_lists(x)]
    people = table[[x for x in table if column_names.is_of_people(x)]]
    cleaned = {}
    with ThreadPoolExecutor(cores()) as pool:
        for column, (codes, distinct) in zip(texts, pool.map(pd.factorize, texts), strict=True):
            mark = None if holds_codes_of_people(column.name) else decimal
            cleaned[column.name] = _text(column, codes, distinct, mark, match_case, people)
    return columns.replaced(table, cleaned)


def with_numeric_people(table: pd.DataFrame, as_text: Collection[str] = ()) -> pd.DataFrame:
    """Turn the codes of people in a text into numbers, unless some would merge, as 1.1 and 1.10 do.

    This is done once all the files have been joined.
    """
    changed = {}
    for name in (x for x in table if holds_codes_of_people(x) and x not in as_text):
        if (column := table[name]).dtype.kind != "O" or _has_lists(column):
            continue
        if len(column) and isinstance(first := column.iloc[0], str) and first[:1].isalpha():
            continue  # These codes are no numbers.
        codes, distinct = pd.factorize(column)
        labels = [names.trimmed(str(x)) for x in distinct]
        values = np.array([*(None if x in MISSING else x for x in labels), None], object)
        numbers = None if any("," in x for x in labels) else _numbers(name, labels, Decimal())
        if numbers is not None:
            is_known = ~np.isnan(numbers)
            kept = {re.sub(r"\.0$", "", x) for x in np.array(labels)[is_known]}
            if len(kept) == len({*numbers[is_known]}):
                values = np.append(numbers, np.nan)
        taken = pd.Series(values, name=name).infer_objects().take(codes)
        changed[name] = _whole(taken.set_axis(column.index))
    return columns.replaced(table, changed)


def _coded(column: pd.Series) -> list[int]:
    """The conventional missing-value codes that lie far below the rest of a numeric column."""
    if column.dtype.kind not in "if" or column.isna().all() or column.min() > max(_CODES):
        return []
    rest = column[~column.isin(_CODES)].dropna()
    return [code for code in _CODES if (rest > code / 10).all()]


def with_gaps(
    table: pd.DataFrame,
    anywhere: Sequence[object],
    by_column: Mapping[Hashable, Sequence[object]],
    responses: Sequence[Hashable],
) -> pd.DataFrame:
    """Replace missing-value codes by NaN: those that the user gave, and the conventional ones."""
    changed = {}
    for name, column in table.items():
        if _has_lists(column):
            if name not in responses:
                continue
            changed[name] = column = hashable(column)
        codes = [*anywhere, *by_column.get(name, ()), *_coded(column)]
        if name in responses and column.dtype.kind == "O":
            codes += ["none", "[]", "undefined"]
        if not codes:
            continue
        values = column.dropna().unique()
        if matches := [x for code in codes for x in columns.matching(values, code)]:
            gaps = column.isin(matches)
            notice("In column %r, %s: %d missing", name, columns.listed(matches), gaps.sum())
            changed[name] = column.mask(gaps)
    return columns.replaced(table, changed)


def is_number(text: str) -> bool:
    return any(re.fullmatch(pattern, text) for pattern in _PLAIN.values())

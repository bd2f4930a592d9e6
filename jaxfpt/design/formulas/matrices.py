"""Formulas over columns, as design matrices."""

import ast
import copy
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from jaxfpt.design.formulas import terms
from jaxfpt.io import columns, dtypes, expressions, quoting
from jaxfpt.io.names import spelled

# Where at most this share of a column is not numbers, those cells look like mistakes.
_FEW_WORDS = 0.1


class Coding(NamedTuple):
    """What a design learnt from its table, so that other tables can be coded alike."""

    parsed: terms.Parsed
    layout: formulaic.ModelSpec  # the levels of each factor, and the columns of each term
    learnt: dict[str, dict[str, Any]]  # centres, scales and knots
    categorical: list[str]  # the columns whose type was `category`


class Design(NamedTuple):
    """A matrix with a row for each trial and a column for each term, and the columns it read."""

    matrix: np.ndarray
    terms: list[str]
    reads: list[str]
    coding: Coding | None = None
    width: int = 1  # each trial has this many rows in turn: one, or one for each response
    sources: tuple["Design", ...] = ()  # without a `coding`, the designs that its columns are from

    def places(self, trials: np.ndarray) -> np.ndarray:
        """The rows of the matrix that belong to these trials, in order along their last axis."""
        if self.width == 1:
            return trials
        rows = trials[..., None] * self.width + np.arange(self.width)
        return rows.reshape(*trials.shape[:-1], -1)

    def by_trial(self, values: np.ndarray) -> np.ndarray:
        """A last axis of rows, reshaped as `[..., trial]` or `[..., trial, response]`."""
        return values if self.width == 1 else values.reshape(*values.shape[:-1], -1, self.width)

    @property
    def is_constant(self) -> bool:
        # A column of the table may itself be named Intercept.
        return self.terms == ["Intercept"] and not self.reads

    def takes_as_it_is(self, name: str) -> bool:
        """Whether the formula has `I(name)`, which says that the column's numbers are meant."""
        factors = self.coding.parsed.factors if self.coding else ()
        return any(f"I({x})" in label for x in (name, quoting.quoted(name)) for label in factors)


def _refuse_nearly_numbers(column: pd.Series) -> None:
    """Refuse a column of numbers with a few words in it, which would be coded as a factor."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    words = columns.as_numbers(column).isna()
    if 0 < words.mean() <= _FEW_WORDS:
        raise ValueError(
            f"column {column.name!r} holds numbers, but {column[words].iloc[0]!r} "
            f"{columns.describe_rows(column, words)}. Correct that; or, if they are labels, write "
            f"C({quoting.written(str(column.name))})"
        )


def _predictors(parsed: terms.Parsed, table: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that a formula reads, checked and in plain types."""
    for name in parsed.reads:
        if name in ("rt", "choice"):
            raise ValueError(f"{name!r} is what the model explains, so it cannot be a predictor")
    predictors = {name: dtypes.plain(columns.complete(table, name)) for name in parsed.reads}
    for tree in parsed.factors.values():
        if isinstance(tree, ast.Name):
            _refuse_nearly_numbers(predictors[tree.id])
    return predictors


def _factor_values(
    parsed: terms.Parsed, predictors: dict[str, pd.Series], learnt: dict[str, dict[str, Any]]
) -> dict[str, object]:
    """Evaluate each factor, by its label. Stateful transforms keep their state in `learnt`."""
    interpreter, values = expressions.Interpreter(terms.VOCABULARY, predictors, learnt), {}
    for label, tree in parsed.factors.items():
        try:
            values[label] = interpreter.value(tree)
        except Exception as error:  # A factor can fail in as many ways as NumPy and pandas can.
            raise ValueError(f"cannot evaluate {label}: {error}") from None
    return values


def _is_categorical(values: object) -> bool:
    """Whether a factor's values are coded with a column for each level."""
    marked = getattr(values, "__formulaic_metadata__", None)
    if marked is not None and marked.kind.value != "unknown":
        return marked.kind.value == "categorical"
    return isinstance(values, pd.Series) and values.dtype.kind == "O"


def _width(values: Any) -> int:
    """How many columns a factor has at most."""
    bare = getattr(values, "__wrapped__", values)
    if _is_categorical(values):
        return pd.Series(bare).nunique()
    return len(bare) if isinstance(bare, dict) else math.prod(np.shape(bare)[1:])


def level_counts(parsed: terms.Parsed, table: pd.DataFrame) -> dict[str, int]:
    """How many levels each categorical factor has, by its label."""
    values = _factor_values(parsed, _predictors(parsed, table), {})
    return {label: _width(factor) for label, factor in values.items() if _is_categorical(factor)}


@contextmanager
def _refusing_other_levels(cause: str) -> Iterator[None]:
    """Make an unknown level an error, where formulaic would code it as the reference level."""
    try:
        with warnings.catch_warnings(action="error", category=formulaic.errors.DataMismatchWarning):
            yield
    except formulaic.errors.DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise ValueError(f"{cause} {levels[0][1:-1] if levels else ''}") from None


def _learn(parsed: terms.Parsed, table: pd.DataFrame) -> tuple[pd.DataFrame, Coding]:
    predictors = _predictors(parsed, table)
    learnt: dict[str, dict[str, Any]] = {}
    values = _factor_values(parsed, predictors, learnt)
    widths = {label: _width(factor) for label, factor in values.items()}
    count = sum(math.prod(widths.get(x.expr, 1) for x in term.factors) for term in parsed.formula)
    if count > terms.MOST_TERMS:
        raise ValueError(
            f"it has about {count} coefficients. Is a continuous column used as a factor?"
        )
    with _refusing_other_levels("its list of levels lacks"):
        frame = parsed.formula.get_model_matrix(table[[]], context=values, na_action="ignore")
    categorical = [name for name, column in predictors.items() if column.dtype == "category"]
    return frame, Coding(parsed, frame.model_spec, learnt, categorical)


def _coded_alike(coding: Coding, table: pd.DataFrame) -> pd.DataFrame:
    predictors = _predictors(coding.parsed, table)
    predictors.update({name: predictors[name].astype("category") for name in coding.categorical})
    values = _factor_values(coding.parsed, predictors, copy.deepcopy(coding.learnt))
    with _refusing_other_levels("the fit had no level"):
        return coding.layout.get_model_matrix(table[[]], context=values)


def matrix_on(design: Design, table: pd.DataFrame) -> np.ndarray:
    """A design's columns for the rows of another table."""
    if not design.reads:
        return np.tile(design.matrix[0], (len(table), 1))
    if design.coding is not None:
        return from_terms(design.coding.parsed, table, design.coding).matrix
    parts = (zip(x.terms, matrix_on(x, table).T, strict=True) for x in design.sources[::-1])
    by_term = {term: column for part in parts for term, column in part}
    return np.column_stack([by_term[term] for term in design.terms])


def categorical_reads(design: Design, table: pd.DataFrame) -> set[str]:
    """The columns of which a design gives each value a level."""
    if design.coding is None:
        return {name for source in design.sources for name in categorical_reads(source, table)}
    parsed = design.coding.parsed
    trees = (parsed.factors[label] for label in level_counts(parsed, table))
    return {name for tree in trees for name in expressions.names_read(tree, terms.VOCABULARY)}


def from_terms(parsed: terms.Parsed, table: pd.DataFrame, like: Coding | None = None) -> Design:
    """The design matrix of a parsed formula; coded as an earlier one, if `like` is given."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        frame, coding = _learn(parsed, table) if like is None else (_coded_alike(like, table), like)
    matrix = np.asarray(frame, float)
    if not matrix.shape[1]:
        raise ValueError("it has no terms. To fix the parameter, give a number")
    for term, values in zip(frame.columns, matrix.T, strict=True):
        if not np.isfinite(values).all():
            rows = columns.describe_rows(pd.Series(values), ~np.isfinite(values))
            raise ValueError(f"the term {term!r} is not finite {rows}")
    return Design(matrix, list(frame.columns), parsed.reads, coding)


@contextmanager
def _naming(parameter: str, formula: str) -> Iterator[None]:
    """Raise any error again as a `ValueError` that quotes the formula."""
    try:
        yield
    except Exception as error:  # formulaic fails in many ways on factors of an unexpected shape.
        cause = str(error).split("\n")[0]
        raise ValueError(f"in the formula '{parameter} ~ {formula}': {cause}") from None


def reads(parameter: str, formula: str, table: pd.DataFrame, factors: list[str]) -> list[str]:
    """Which of the table's columns, and of these further factors, a formula reads."""
    if formula.strip() == "1":
        return []
    names = pd.DataFrame(columns=list(dict.fromkeys([*table.columns, *factors])))
    with _naming(parameter, formula):
        return terms.parse(spelled(formula, names)).reads


def design(parameter: str, formula: str, table: pd.DataFrame, like: Design | None = None) -> Design:
    """The design matrix of one parameter's formula; with the terms of `like`, if it is given."""
    if formula.strip() == "1":
        return Design(np.ones((len(table), 1)), ["Intercept"], [])
    with _naming(parameter, formula):
        if like is not None and like.coding is not None:
            return from_terms(like.coding.parsed, table, like.coding)
        return from_terms(terms.parse(spelled(formula, table)), table)

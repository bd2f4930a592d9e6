"""The responses that a trial offers: their labels, which is right, and what each is worth.

A formula that reads `accumulator`, `match` or a covariate of `per_option` has a value for each
response of each trial. Its design is made from a long table, with a row for each of those.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design.formulas import matrices
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.io import columns, dtypes, labels, names
from jaxfpt.io.labels import Label

_BOUNDARIES = ("lower", "upper")
_RESERVED_NAMES = {"accumulator", "match", "offered", "rt", "choice"}


class ResponseOptions(NamedTuple):
    """The arguments of `fit` with these names, and the labels of the choices by their codes."""

    choices: list[Label] | None = None  # None for a lower and an upper boundary
    stimulus: str | None = None
    per_option: dict[str, list[str]] | None = None

    @classmethod
    def of(cls, specification: Mapping[str, Any]) -> "ResponseOptions":
        """Read the options from a result's specification."""
        return cls(**{name: specification[name] for name in cls._fields if name in specification})

    def stored(self) -> dict[str, object]:
        """The options that are in use, as a result's specification stores them."""
        return {name: value for name, value in self._asdict().items() if value}

    @property
    def number(self) -> int:
        """How many responses there are."""
        return len(self.choices or _BOUNDARIES)

    def label(self, code: int) -> Label:
        """What the user calls a choice."""
        return (self.choices or _BOUNDARIES)[code]

    @property
    def option_columns(self) -> list[str]:
        return list(dict.fromkeys(x for group in (self.per_option or {}).values() for x in group))

    @property
    def reads(self) -> list[str]:
        """The columns of the table that say what each trial offers."""
        return [*filter(None, [self.stimulus]), *self.option_columns]

    def factors(self, table: pd.DataFrame) -> list[str]:
        """The names that have a value for each response. A column named `accumulator` has none."""
        accumulator = [] if "accumulator" in table else ["accumulator"]
        return [*accumulator, *(["match"] if self.stimulus else []), *(self.per_option or {})]

    def offered(self, table: pd.DataFrame) -> np.ndarray:
        """`[trial, response]`: whether no covariate of that response is missing."""
        offered = np.ones((len(table), self.number), bool)
        for name, sources in (self.per_option or {}).items():
            if absent := [x for x in sources if x not in table]:
                raise ValueError(f"for {name!r}, {columns.unknown('column', absent[0], table)}")
            offered &= table[sources].notna().to_numpy()
        if (empty := ~offered.any(1)).any():
            rows = columns.describe_rows(pd.Series(empty, table.index), empty)
            raise ValueError(f"no response is offered {rows}: each has a missing covariate")
        return offered

    def correct(self, table: pd.DataFrame) -> np.ndarray:
        """The code of each trial's right response."""
        assert self.stimulus is not None
        column, choices = columns.complete(table, self.stimulus), self.choices or [0, 1]
        advice = "A stimulus holds the right response, in the labels or the codes of the choice"
        if choices == list(range(self.number)):
            advice += f". To give the choices labels: {typed('read_trials(choices=)', '--choices')}"
        try:
            return labels.codes(column, choices, advice)
        except ValueError:
            if column.dtype.kind == "b" or not labels.are_codes(column, self.number):
                raise
            return column.to_numpy(np.int64)

    def values(self, name: str, table: pd.DataFrame) -> pd.Series:
        """One of the `factors`, with each trial's responses one after another."""
        code = np.tile(np.arange(self.number), len(table))
        if sources := (self.per_option or {}).get(name):
            read = [dtypes.plain(table[x].dropna()).reindex(table.index) for x in sources]
            cells = np.stack([x.to_numpy(object if x.dtype.kind == "O" else None) for x in read], 1)
            return pd.Series(cells.ravel(), name=name)
        if name == "match":
            is_right = code == np.repeat(self.correct(table), self.number)
            return pd.Series(pd.Categorical.from_codes(1 * is_right, [False, True]), name=name)
        return pd.Series(pd.Categorical.from_codes(code, self.choices or [0, 1]), name=name)

    def long(self, table: pd.DataFrame) -> pd.DataFrame:
        """A row for each response that each trial offers, with the `factors` as columns."""
        offered = self.offered(table).ravel()
        rows = table.iloc[np.flatnonzero(offered) // self.number].reset_index(drop=True)
        factors = {name: self.values(name, table)[offered] for name in self.factors(table)}
        return rows.assign(**{name: _as_offered(x) for name, x in factors.items()})

    def for_each_response(
        self, make: Callable[[pd.DataFrame], Design], table: pd.DataFrame
    ) -> Design:
        """The design that `make` gives the long table, with `number` rows for every trial.

        A response that is not offered repeats a row of its trial, which changes no rank or bound.
        """
        offered, design = self.offered(table), make(self.long(table))
        place = np.cumsum(offered).reshape(offered.shape) - 1
        first = place[np.arange(len(table)), offered.argmax(1)]
        rows = np.where(offered, place, first[:, None]).ravel()
        return design._replace(matrix=design.matrix[rows], width=self.number)

    def design(
        self, parameter: str, formula: str, table: pd.DataFrame, like: Design | None = None
    ) -> Design:
        """The design of a formula that may read the `factors`; with the terms of `like`."""
        factors = self.factors(table)
        reads = like.reads if like else matrices.reads(parameter, formula, table, factors)
        if "match" in reads and "match" not in (*table, *factors):
            raise ValueError(
                f"'{parameter} ~ {formula}' reads match, which needs the column that holds the "
                f"right response: {typed('stimulus=', '--stimulus')}"
            )
        if not set(reads) & set(factors):
            return matrices.design(parameter, formula, table, like)
        for name in set(reads) - set(factors):
            columns.complete(table, name)  # so that a gap is named by its row in the user's table
        return self.for_each_response(
            lambda long: matrices.design(parameter, formula, long, like), table
        )

    def argument(self, name: str, table: pd.DataFrame) -> np.ndarray:
        """One of the `factors`, or `offered`, as numbers `[trial, response]` for a model function.

        A response that is not offered has the mean of those that are.
        """
        offered = self.offered(table)
        if name == "offered":
            return offered.astype(float)
        column = self.values(name, table)
        if name not in (self.per_option or {}):
            return column.cat.codes.to_numpy(float).reshape(offered.shape)
        values = pd.to_numeric(column, errors="coerce").to_numpy(float).reshape(offered.shape)
        if not np.isfinite(values[offered]).all():
            raise ValueError(f"{name!r} is an argument of the model, so it must be finite numbers")
        return np.where(offered, values, values.mean(1, keepdims=True, where=offered))

    def refuse_unoffered(self, table: pd.DataFrame) -> None:
        """Stop at a response that its trial did not offer. Rows are named by the table's index."""
        if not self.per_option or "choice" not in table:
            return
        choice = table["choice"].dropna().astype(int)
        offered = self.offered(table)[table["choice"].notna()][np.arange(len(choice)), choice]
        if not offered.all():
            code = choice[~offered].iloc[0]
            raise ValueError(
                f"the response was not offered {columns.describe_rows(choice, ~offered)}: it is "
                f"{self.label(code)!r}, and one of "
                f"{columns.listed(x[code] for x in self.per_option.values())} is missing. The "
                f"columns of {typed('per_option', '--per-option')} must be in the order of the "
                f"choices, {columns.listed(map(self.label, range(self.number)))}"
            )


def _as_offered(column: pd.Series) -> pd.Series:
    """Restore the integer dtype of a column that was float only to hold missing values."""
    column = column.reset_index(drop=True).infer_objects()
    if column.dtype.kind == "f" and (np.abs(column) < 2**53).all() and (column % 1 == 0).all():
        return column.astype(np.int64)
    return column


def _checked_per_option(
    per_option: Mapping[str, Sequence[str]] | None, table: pd.DataFrame
) -> dict[str, list[str]] | None:
    if per_option is None:
        return None
    name = typed("per_option", "--per-option")
    is_lists = isinstance(per_option, Mapping) and all(
        isinstance(key, str) and isinstance(group, list | tuple)
        for key, group in per_option.items()
    )
    if not is_lists:
        raise ValueError(
            f"{name} must be a dict such as {{'value': ['left', 'right']}}, with a column for each "
            f"response, but is {per_option!r:.80}"
        )
    if taken := sorted(per_option.keys() & _RESERVED_NAMES):
        raise ValueError(f"{name} cannot define {taken[0]!r}, which has a meaning already")
    spelled = {key: [names.find(x, table) or x for x in group] for key, group in per_option.items()}
    if any(x in ("rt", "choice") for group in spelled.values() for x in group):
        raise ValueError(f"{name} cannot name rt or choice, which are what the model explains")
    return spelled or None


def refuse_other_order(key: str, sources: list[str], choices: list[Label]) -> None:
    """Stop at columns that are named after the choices, but are not in their order."""
    words = [re.split(r"[\W_]+", names.plain(source)) for source in sources]
    named = [[x for x in choices if isinstance(x, str) and names.plain(x) in y] for y in words]
    if all([choice] in named for choice in choices) and named != [[x] for x in choices]:
        raise ValueError(
            f"the columns of {key!r} are {columns.listed(sources)}, but they must be in the order "
            f"of the choices, {columns.listed(choices)}"
        )


def checked(
    choices: list[Label] | None,
    stimulus: str | None,
    per_option: Mapping[str, Sequence[str]] | None,
    table: pd.DataFrame,
) -> ResponseOptions:
    """The options, with their columns spelled as the table has them."""
    if stimulus is not None:
        name = typed("stimulus", "--stimulus")
        if not isinstance(stimulus, str):
            raise ValueError(f"{name} must name a column, but is {stimulus!r:.80}")
        if (stimulus := names.find(stimulus, table) or stimulus) in ("rt", "choice"):
            raise ValueError(f"{name} is the right response, so it cannot be the column {stimulus}")
    options = ResponseOptions(choices, stimulus, _checked_per_option(per_option, table))
    for key, sources in (options.per_option or {}).items():
        if choices is None or choices == list(range(len(choices))):
            # Bare codes do not show how many responses there are, if the last was never made.
            options = options._replace(choices=list(range(max(len(sources), options.number))))
        if len(sources) != options.number:
            raise ValueError(
                f"{key!r} has {len(sources)} columns, but needs one for each of the choices "
                f"{columns.listed(options.choices or [])}. If those are not the choices, list them "
                f"with {typed('read_trials(choices=)', '--choices')}"
            )
        refuse_other_order(key, sources, options.choices or [])
    if stimulus is not None:
        options.correct(table)
    return options

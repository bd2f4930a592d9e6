"""`Column`: an argument of a model that is read from the trials."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._notices import typed
from jaxfpt.io import columns, labels, names, series
from jaxfpt.io.labels import Label


@dataclasses.dataclass(frozen=True)
class Column:
    """In the `params` of a fit, says that an argument of the model is a column of the trials.

    Attributes:
        name: The column. If its cells are lists or arrays, the model gets a series for each trial.
        codes: The number for each value of the column, if it holds labels or other codes.

    Example:
        >>> params = {"left": Column("item_left"), "looks": Column("fix_item", {1: 1, 2: -1})}
    """

    name: str
    codes: Mapping[Label, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"Column takes the name of a column, but has {self.name!r:.80}")
        if self.codes is None:
            return
        if not isinstance(self.codes, Mapping):
            raise ValueError(
                f"codes must be a dict such as {{'left': 1, 'right': -1}}, not {self.codes!r:.80}"
            )
        numbers = [_checks.plain_number("a code", x, _checks.REAL) for x in self.codes.values()]
        vars(self)["codes"] = dict(zip(labels.plain(self.codes), numbers, strict=True))

    def __hash__(self) -> int:
        return hash(self.name)


def stored(column: Column) -> dict[str, Any]:
    """The column as plain data. JSON's keys are text, so the codes are pairs."""
    codes = {} if column.codes is None else {"codes": [list(x) for x in column.codes.items()]}
    return {"name": column.name, **codes}


def restored(data: Mapping[str, Any]) -> Column:
    return Column(data["name"], dict(data["codes"]) if "codes" in data else None)


def spelled(column: Column, table: pd.DataFrame) -> Column:
    """The column under the name that the table has for it."""
    name = names.find(column.name, table.columns) or column.name
    if name in ("rt", "choice"):
        raise ValueError(
            f"{name!r} is what the model explains, so it cannot be one of its arguments"
        )
    return dataclasses.replace(column, name=name)


def _numbers(column: Column, values: pd.Series) -> np.ndarray:
    """The values as numbers, with NaN for any that is not a number or has no code."""
    if column.codes is None:
        if values.dtype.kind in "biuf":
            return values.to_numpy(float, na_value=np.nan)
        return np.full(len(values), np.nan)
    places, distinct = pd.factorize(values)
    codes = [[y for x, y in column.codes.items() if columns.matching([z], x)] for z in distinct]
    return np.array([*(x[0] if x else np.nan for x in codes), np.nan])[places]


def _refusal(column: Column, value: object, rows: str) -> ValueError:
    held = f"holds {columns.listed([value])} {rows}"
    if isinstance(value, str) and value.startswith("["):
        return ValueError(
            f"column {column.name!r} {held}, which is text and not a list. pandas writes arrays in "
            "a form that cannot be read back: save such a table with write_csv"
        )
    if column.codes is not None:
        gap = f". A gap between events holds 0, so add the code {typed('0: 0', '0=0')}"
        return ValueError(
            f"column {column.name!r} {held}, which has no code. Those are for "
            f"{columns.listed(column.codes)}{gap if value == 0 else ''}"
        )
    example = typed(
        f"Column({column.name!r}, {{{value!r}: 1, ...}})",
        f'--column "NAME={column.name}; {value}=1"',
    )
    hint = f". Labels need codes, as in {example}" if isinstance(value, str) else ""
    return ValueError(
        f"column {column.name!r} is an argument of the model, so it must be finite numbers, but "
        f"{held}{hint}"
    )


def read(column: Column, table: pd.DataFrame, gaps: bool = False) -> np.ndarray | series.Flat:
    """Read a finite number for each trial; or from a column of lists, a series of numbers.

    With `gaps`, a cell of a numeric column may be empty or infinite, and is then infinity.
    """
    if (
        gaps
        and column.name in table
        and table[column.name].dtype.kind in "iuf"
        and not column.codes
    ):
        numbers = _numbers(column, table[column.name])
        return np.where(np.isnan(numbers), np.inf, numbers)
    cells = series.from_text(columns.complete(table, column.name))
    if not series.holds_lists(cells):
        numbers = _numbers(column, cells)
        if (bad := ~np.isfinite(numbers)).any():
            raise _refusal(column, cells[bad].iloc[0], columns.describe_rows(cells, bad))
        return numbers
    flat = series.flat(cells)
    numbers = _numbers(column, flat.entries)
    if column.codes is None and flat.entries.dtype.kind == "O":
        numbers = np.array(
            [x if isinstance(x, int | float) else np.nan for x in flat.entries], float
        )
    # An infinite onset marks a stage that is not used.
    if (bad := np.isnan(numbers)).any():
        raise _refusal(column, flat.entries[bad].iloc[0], flat.rows(bad))
    return flat._replace(entries=pd.Series(numbers, flat.entries.index, name=column.name))

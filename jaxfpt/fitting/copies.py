"""Predictors that are the choice under another name, such as the key that was pressed.

A model that reads one is given each trial's outcome. What it then simulates or predicts is
conditional on the choices that were really made, which no new experiment would be.
"""

import itertools

import numpy as np
import pandas as pd

from jaxfpt.fitting.specification import Specification
from jaxfpt.trials import columns

# A stimulus also settles the choice, in someone who makes no error. So a column that feeds only the
# drift must do so in more trials than any other before it is taken for a copy.
_FEWEST_FOR_DRIFT, _FEWEST = 100, 20
# Each choice, and on average each value of the predictors, must occur this often.
_REPEATS = 5
# Most predictors are cleared by this many trials, without a look at the rest.
_GLANCE = 256


def _cells(codes: list[np.ndarray], rows: slice) -> np.ndarray:
    """A number for each combination of the codes."""
    cells = np.zeros(len(codes[0][rows]), np.int64)
    for own in codes:
        cells = pd.factorize(cells * (own.max() + 1) + own[rows])[0]
    return cells


def _mixed_cells(cells: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether both choices occur in each cell."""
    uppers = np.bincount(cells, upper)
    return (uppers > 0) & (uppers < np.bincount(cells))


def _settles(codes: list[np.ndarray], upper: np.ndarray) -> bool:
    """Whether trials that share these codes always share their choice."""
    for rows in (slice(None, None, max(len(upper) // _GLANCE, 1)), slice(None)):
        if _mixed_cells(cells := _cells(codes, rows), upper[rows]).any():
            return False
    return bool(_REPEATS * (cells.max() + 1) <= len(upper))


def _separates(column: pd.Series, upper: np.ndarray) -> bool:
    """Whether the choice is the side of some threshold that a number is on."""
    if column.dtype.kind not in "iuf":
        return False
    values = column.to_numpy(float)
    above, below = values[upper], values[~upper]
    return bool(above.min() > below.max() or above.max() < below.min())


def _drift_only(specification: Specification) -> set[str]:
    """The columns that feed nothing but the drift, or an argument that might be part of it."""
    others = [p for p in specification.estimated if p.field not in ("v", "drift", None)]
    return set(specification.reads) - {name for p in others for name in p.design.reads}


def find(
    table: pd.DataFrame, specification: Specification, by: list[str], go_no_go: bool
) -> tuple[str, ...]:
    """The column, or the pair of them, that gives away the choice of every trial; or none."""
    names = list(dict.fromkeys([*specification.reads, *by]))
    if not names:
        return ()
    if not go_no_go and table["choice"].hasnans:
        table = table[table["choice"].notna()]
    upper = table["choice"].to_numpy() == 1
    if len(upper) < _FEWEST or min(upper.sum(), (~upper).sum()) < _REPEATS:
        return ()
    if len(upper) < _FEWEST_FOR_DRIFT:
        names = [name for name in names if name not in _drift_only(specification)]
    codes = {name: pd.factorize(table[name])[0] for name in names}
    # Which key means which choice may differ between groups, so each is judged within them.
    groups = [codes[name] for name in by if name in codes]
    for name in names:
        if _separates(table[name], upper) or _settles([codes[name]], upper):
            return (name,)
    if groups and _settles(groups, upper):
        return tuple(by)
    reads = [name for name in names if name not in by]
    for chosen in (*itertools.combinations(reads, 1), *itertools.combinations(reads, 2)):
        if _settles([*groups, *(codes[name] for name in chosen)], upper):
            return chosen
    return ()


def notice(names: tuple[str, ...]) -> str:
    """The cause and the remedy."""
    subject = (
        f"column {names[0]!r} is" if len(names) == 1 else f"columns {columns.listed(names)} are"
    )
    return (
        f"The {subject} a copy of the choice: in these trials the one gives away the other. The "
        "model is thus told what it is to explain, its likelihood is not that of the choices, and "
        "it cannot simulate or predict. Leave that predictor out. For a non-decision time that "
        "differs between the two responses, estimate d; for a bias towards one, estimate w or an "
        "intercept of v."
    )

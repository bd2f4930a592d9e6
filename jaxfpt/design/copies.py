"""Predictors that are the choice under another name, such as the key that was pressed.

A model that reads one is given each trial's outcome. What it then simulates or predicts is
conditional on the choices that were really made, which no new experiment would be.
"""

import itertools

import numpy as np
import pandas as pd

from jaxfpt.design.specification import Specification
from jaxfpt.trials import columns

# A stimulus also settles the choice, in someone who makes no error. So a column that feeds only the
# drift must do so in more trials than any other before it is taken for a copy.
_FEWEST_FOR_DRIFT, _FEWEST = 100, 20
# Two choices, and on average each value of the predictors, must occur this often.
_REPEATS = 5
# A sample of about this many trials is tested first, which rules out most predictors.
_GLANCE = 256


def _cells(codes: list[np.ndarray], rows: slice) -> np.ndarray:
    """A number for each combination of the codes."""
    cells = np.zeros(len(codes[0][rows]), np.int64)
    for own in codes:
        cells = pd.factorize(cells * (own.max() + 1) + own[rows])[0]
    return cells


def _is_mixed(cells: np.ndarray, choice: np.ndarray) -> bool:
    """Whether several choices occur in some cell."""
    last = np.zeros(cells.max() + 1)
    last[cells] = choice
    return bool((last[cells] != choice).any())


def _settles(codes: list[np.ndarray], choice: np.ndarray) -> bool:
    """Whether trials that share these codes always share their choice."""
    for rows in (slice(None, None, max(len(choice) // _GLANCE, 1)), slice(None)):
        if _is_mixed(cells := _cells(codes, rows), choice[rows]):
            return False
    return bool(_REPEATS * (cells.max() + 1) <= len(choice))


def _separates(column: pd.Series, choice: np.ndarray) -> bool:
    """Whether a numeric column separates the choices: their ranges of it do not overlap."""
    if column.dtype.kind not in "iuf":
        return False
    values = column.to_numpy(float)
    spans = sorted(
        (own.min(), own.max()) for own in (values[choice == x] for x in np.unique(choice))
    )
    return all(one[1] < following[0] for one, following in itertools.pairwise(spans))


def gives_away(column: pd.Series, choice: pd.Series) -> bool:
    """Whether one column by itself settles the choice of every trial that has one."""
    column, codes = column[choice.notna()], pd.factorize(choice.dropna())[0]
    is_telling = len(codes) >= _FEWEST_FOR_DRIFT and codes.max() > 0
    return bool(is_telling) and _settles([pd.factorize(column)[0]], codes)


def gives_away_with(column: pd.Series, stimulus: pd.Series, choice: pd.Series) -> bool:
    """Whether a column settles the choice once the stimulus is known, as accuracy does."""
    is_used = choice.notna()
    if stimulus.dtype.kind in "if" and stimulus.min() < 0:
        # A signed strength tells the right answer, except where it is 0.
        stimulus, is_used = stimulus > 0, is_used & (stimulus != 0)
    if gives_away(stimulus[is_used], choice[is_used]):
        return False
    own, other = (pd.factorize(x[is_used])[0] for x in (column, stimulus))
    both = pd.Series(own * (other.max(initial=0) + 1) + other, choice.index[is_used])
    return gives_away(both, choice[is_used])


def _drift_only(specification: Specification) -> set[str]:
    """The columns that feed nothing but the drift, or an argument that might be part of it."""
    others = [p for p in specification.estimated if p.declared.name and p.role != "drift"]
    return set(specification.reads) - {name for p in others for name in p.design.reads}


def find(
    table: pd.DataFrame, specification: Specification, by: list[str], go_no_go: bool
) -> tuple[str, ...]:
    """The column, or the pair of them, that gives away the choice of every trial; or none."""
    # A stimulus and the options' covariates are declared to be known before the response.
    names = [
        x
        for x in dict.fromkeys([*specification.reads, *by])
        if x not in specification.options.reads
    ]
    if not names or specification.is_angular:
        return ()
    if not go_no_go and table["choice"].hasnans:
        table = table[table["choice"].notna()]
    choice = table["choice"].fillna(0).to_numpy(np.int64)
    if len(choice) < _FEWEST or np.count_nonzero(np.bincount(choice) >= _REPEATS) < 2:
        return ()
    if len(choice) < _FEWEST_FOR_DRIFT:
        names = [name for name in names if name not in _drift_only(specification)]
    codes = {name: pd.factorize(table[name])[0] for name in names}
    # Which key means which choice may differ between groups, so each is judged within them.
    groups = [codes[name] for name in by if name in codes]
    for name in names:
        if _separates(table[name], choice) or _settles([codes[name]], choice):
            return (name,)
    if groups and _settles(groups, choice):
        return tuple(by)
    reads = [name for name in names if name not in by]
    for chosen in (*itertools.combinations(reads, 1), *itertools.combinations(reads, 2)):
        if _settles([*groups, *(codes[name] for name in chosen)], choice):
            return chosen
    return ()


def notice(names: tuple[str, ...]) -> str:
    """The message that says that these columns are a copy of the choice, and what to do."""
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

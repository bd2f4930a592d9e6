"""Predictors that are the response under another name, such as the key that was pressed.

A model that reads one is given each trial's outcome, so its likelihood is not that of the trials.
"""

import itertools

import numpy as np
import pandas as pd

from jaxfpt import _notices
from jaxfpt.design.specification import Specification
from jaxfpt.io import column_names, columns

# A copy is sought only with `_FEWEST` trials or more; with `_MANY`, if it may be a stimulus.
_FEWEST, _MANY = 40, 100
# Two choices, and on average each value of the predictors, must occur this often.
_REPEATS = 5
# A sample of about this many trials is tested first, which rules out most predictors.
_GLANCE = 256
# No set of conditions has this many ranges of times that never overlap.
_MANY_BINS = 8
# A column is compared with at most this many times.
_ENOUGH_TIMES = 5000


def _cells(codes: list[np.ndarray], rows: slice) -> np.ndarray:
    """A number for each combination of the codes."""
    cells = np.zeros(len(codes[0][rows]), np.int64)
    for column in codes:
        cells = pd.factorize(cells * (column.max() + 1) + column[rows])[0]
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
    by_choice = (values[choice == x] for x in np.unique(choice))
    spans = sorted((x.min(), x.max()) for x in by_choice)
    return all(one[1] < following[0] for one, following in itertools.pairwise(spans))


def gives_away(column: pd.Series, choice: pd.Series) -> bool:
    """Whether one column by itself settles the choice of every trial that has one."""
    column, codes = column[choice.notna()], pd.factorize(choice.dropna())[0]
    is_telling = len(codes) >= _MANY and codes.max() > 0
    return bool(is_telling) and _settles([pd.factorize(column)[0]], codes)


def gives_away_with(column: pd.Series, stimulus: pd.Series, choice: pd.Series) -> bool:
    """Whether a column settles the choice once the stimulus is known, as accuracy does."""
    is_used = choice.notna()
    if stimulus.dtype.kind in "if" and stimulus.min() < 0:
        # A signed strength tells the right answer, except where it is 0.
        stimulus, is_used = stimulus > 0, is_used & (stimulus != 0)
    if gives_away(stimulus[is_used], choice[is_used]):
        return False
    codes, stimuli = (pd.factorize(x[is_used])[0] for x in (column, stimulus))
    both = pd.Series(codes * (stimuli.max(initial=0) + 1) + stimuli, choice.index[is_used])
    return gives_away(both, choice[is_used])


def _follows_time(codes: np.ndarray, time: np.ndarray) -> bool:
    """Whether a column, given as ranks, is a monotone function or a binning of the times."""
    count = len(np.unique(codes))
    glance = slice(None, None, len(time) // _GLANCE + 1)
    for sign in (1, -1):
        some = (sign * codes[glance])[np.lexsort((sign * codes[glance], time[glance]))]
        if np.count_nonzero(np.diff(some)) >= count:
            continue
        order = np.lexsort((sign * codes, time))
        steps = np.diff(sign * codes[order])
        if np.count_nonzero(steps) >= count:
            continue
        if count >= _MANY_BINS:
            if steps.min() >= 0 or _REPEATS * count <= len(time):
                return True
            continue
        # A bin ends abruptly, whereas the times of a faster condition thin out before the next.
        bins = np.split(time[order], np.flatnonzero(steps) + 1)
        return any(
            later[0] - times[-_REPEATS] < 0.5 * np.ptp(np.quantile(times, [0.25, 0.75]))
            for times, later in itertools.pairwise(bins)
            if len(times) >= 3 * _REPEATS
        )
    return False


def _copies_time(codes: np.ndarray, time: np.ndarray, cells: np.ndarray) -> bool:
    """Whether a column follows the times in each cell that shows it, such as each person."""
    judged, followed, sizes = 0, 0, np.bincount(cells)
    order, ends = np.argsort(cells, kind="stable"), np.cumsum(sizes)
    for cell in np.flatnonzero(sizes >= 4 * _REPEATS):
        rows = order[ends[cell] - sizes[cell] : ends[cell] : sizes[cell] // _ENOUGH_TIMES + 1]
        if np.ptp(codes[rows]):
            judged += len(rows)
            followed += len(rows) if _follows_time(codes[rows], time[rows]) else 0
        if judged > 2 * followed + _GLANCE:
            return False
    return followed >= _FEWEST and 2 * followed > judged


def _refuse_copy_of_time(table: pd.DataFrame, predictors: list[str], groups: list[str]) -> None:
    is_timed = ~np.isnan(time := table["rt"].to_numpy(float))
    codes = {x: pd.factorize(table[x], sort=True)[0][is_timed] + 1 for x in (*predictors, *groups)}
    time, everyone = time[is_timed], np.zeros(is_timed.sum(), np.int64)
    for name in (x for x in predictors if not column_names.is_of_people(x)):
        # Times may have been standardised or binned over all trials, by person, or by condition.
        for within in {tuple(x for x in kind if x != name) for kind in ((), groups, codes)}:
            cells = _cells([everyone, *(codes[x] for x in within)], slice(None))
            if _copies_time(codes[name], time, cells):
                raise ValueError(
                    f"the column {name!r} is a copy of the response time: it rises or falls with "
                    "it, or sorts it into bins. The model would be told what it is to explain, so "
                    "leave that column out. For a drift or a boundary that changes within a trial, "
                    "fit a model that has one"
                )


def _feeds_drift(specification: Specification, name: str) -> bool:
    """Whether a column may feed the drift: it may, unless only other parameters read it."""
    readers = [p for p in specification.estimated if name in p.design.reads]
    is_argument = any(column.name == name for column in specification.columns.values())
    drifts = [p for p in readers if p.role == "drift" or p.declared.name in ("", "v", "m", "p")]
    return is_argument or bool(drifts) or not readers


def _settling(
    table: pd.DataFrame, predictors: list[str], by: list[str], choice: np.ndarray
) -> list[tuple[str, ...]]:
    """The smallest sets of predictors that settle the choice of every trial."""
    codes = {name: pd.factorize(table[name])[0] for name in predictors}
    alone = [x for x in predictors if _separates(table[x], choice) or _settles([codes[x]], choice)]
    # Which key means which choice may differ between groups, so each is judged within them too.
    groups, reads = [codes[name] for name in by], [name for name in predictors if name not in by]
    if alone or (groups and _settles(groups, choice)):
        return [(name,) for name in alone] or [tuple(by)]
    for size in (1, 2):
        sets = itertools.combinations(reads, size)
        if settling := [x for x in sets if _settles([*groups, *(codes[y] for y in x)], choice)]:
            return settling
    return []


def _refuse_copy_of_choice(
    table: pd.DataFrame, specification: Specification, predictors: list[str], by: list[str]
) -> None:
    choice = np.nan_to_num(table["choice"].to_numpy(float)).astype(np.int64)
    counts = np.bincount(choice)[np.unique(choice)]
    if len(choice) < _FEWEST or np.count_nonzero(counts >= _REPEATS) < 2:
        return
    declared = specification.options.stimulus
    predictors = list(dict.fromkeys([*predictors, *filter(None, [declared])]))
    if not (sets := _settling(table, predictors, by, choice)):
        return
    # A stimulus also settles the choice, in someone who makes no error. Names tell them apart.
    for copy in sets:
        if any(column_names.is_like_choices(name) and name != declared for name in copy):
            raise ValueError(refusal(copy))
    if any(name == declared or column_names.is_of_the_stimulus(name) for x in sets for name in x):
        return
    # Stimuli are shown about equally often, whereas correct responses outnumber errors.
    is_lopsided = counts.min() >= 4 * _REPEATS and np.ptp(counts) > 5 * np.sqrt(len(choice))
    stimuli = [x for x in sets if all(_feeds_drift(specification, name) for name in x)]
    if is_lopsided or not stimuli:
        raise ValueError(refusal(sets[0]))
    if len(choice) >= _MANY:
        _notices.notice(
            "The choice follows %s in every trial, which is taken to mean that no error was made. "
            "If the errors were removed, put them back. If that column records the response, leave "
            "it out of the model.",
            columns.listed(stimuli[0]),
        )


def refuse(table: pd.DataFrame, specification: Specification, by: list[str]) -> None:
    """Stop at predictors that give away the choice or the time of every trial."""
    # A stimulus and the options' covariates are declared to be known before the response.
    reads = [x for x in specification.reads if x not in specification.options.reads]
    if not (predictors := list(dict.fromkeys([*reads, *by]))):
        return
    kind = specification.responses.kind
    if parts := [x for x in predictors if x in kind.columns]:
        raise ValueError(f"{parts[0]!r} is what the model explains, so it cannot be a predictor")
    people = [x for x in table if column_names.is_of_people(x)]
    _refuse_copy_of_time(table, predictors, [*by, *people])
    if specification.responses.are_counted:
        has_misses = kind.untimed is None and table["choice"].hasnans
        answered = table[table["choice"].notna()] if has_misses else table
        _refuse_copy_of_choice(answered, specification, predictors, by)


def refusal(copy: tuple[str, ...]) -> str:
    """The message that says that these columns are a copy of the choice, and what to do."""
    subject = f"column {copy[0]!r} is" if len(copy) == 1 else f"columns {columns.listed(copy)} are"
    return (
        f"the {subject} a copy of the choice: in these trials the one gives away the other. The "
        "model would be told what it is to explain, so leave that predictor out. For a "
        "non-decision time that differs between the two responses, estimate d; for a bias towards "
        "one, estimate w or an intercept of v. If it is the stimulus, and no error was made, give "
        "it a name with 'stimulus' in it"
    )

"""What `where` does to the responses, which a fit must allow for.

Each test that is joined to the rest by `and` is judged by itself. Constant bounds on the time
become a window, as does a column that marks only the fastest and the slowest trials.
Any other test that drops trials for their own time or accuracy biases a fit in a way that no
likelihood can follow, so it is recorded for the fit to refuse.
"""

import ast
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt.io import cells, column_names, quoting, selection

# Keys of a table's `attrs`: the times `[low, high]` to which it was cut; and a test that dropped
# trials by their times in another way, or by their accuracy.
WINDOW, BY_TIME, BY_ACCURACY = "jaxfpt_window", "jaxfpt_cut_by_time", "jaxfpt_cut_by_accuracy"

# What these methods give comes from other trials, such as the last one or all of a person's.
_OF_OTHER_TRIALS = frozenset(
    """agg aggregate count ewm expanding max mean median min quantile rolling sem shift std
    sum transform var""".split()  # noqa: SIM905
)
_OF_ONE_TRIAL = frozenset(
    "between eq ge gt isna isnull le lt ne notna notnull log log10 abs sqrt".split()  # noqa: SIM905
)
_OF_AN_EARLIER_TRIAL = re.compile("prev|last|lag|prior|post|preced|before|after", re.IGNORECASE)
# A column follows the times if it drops at least this many trials, and at most this share of them;
# and if at most this share of those are outside the tails, as four fifths would be by chance.
_FEWEST_EXTREMES, _TAILS, _MOST_ORDINARY = 8, 0.15, 0.2
_TIMES_TRIED = np.geomspace(1e-4, 1e6, 2001)


def _tests(tree: ast.expr) -> Iterator[ast.expr]:
    if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
        for part in tree.values:
            yield from _tests(part)
    else:
        yield tree


def _is_true(table: pd.DataFrame, test: ast.expr) -> np.ndarray:
    return pd.Series(selection.value_of(table, test), table.index).to_numpy(bool, na_value=False)


def _read_of_the_trial(node: ast.AST) -> set[Hashable]:
    """The names whose values in a trial itself decide whether a test keeps that trial."""
    if isinstance(node, ast.Attribute) and node.attr in _OF_OTHER_TRIALS:
        return set()
    if isinstance(node, ast.Name):
        return {node.id}
    return set().union(*map(_read_of_the_trial, ast.iter_child_nodes(node)))


def _scores_this_trial(name: Hashable) -> bool:
    return column_names.is_accuracy(name) and not _OF_AN_EARLIER_TRIAL.search(str(name))


def _is_of_whole_people(people: np.ndarray, keeps: np.ndarray) -> bool:
    """Whether a test drops some people, and keeps every trial of the others."""
    return not np.isin(people[keeps], people[~keeps]).any()


def _are_extremes(rt: np.ndarray, dropped: np.ndarray, people: np.ndarray) -> bool:
    """Whether a few trials are dropped, nearly all among a person's fastest or slowest."""
    if not _FEWEST_EXTREMES <= dropped.sum() <= _TAILS * len(rt):
        return False
    rank = pd.Series(rt).groupby(people).rank(pct=True)[dropped]
    return bool(rank.between(_TAILS / 3, 1 - _TAILS).mean() <= _MOST_ORDINARY)


def _edge(keeps: Callable[[np.ndarray], np.ndarray], dropped: float, kept: float) -> float:
    """The bound between a time that a test drops and one that it keeps, to eight digits."""
    for _ in range(3):
        times = np.linspace(dropped, kept, 1001)
        first = keeps(times).argmax()
        dropped, kept = times[first - 1], times[first]
    return float(f"{kept:.8g}")


def _constant_bounds(test: ast.expr, time_columns: dict[Hashable, float]) -> list[float] | None:
    """The times between which a test keeps trials, if it compares the time with numbers alone."""
    if any(isinstance(x, ast.Attribute) and x.attr not in _OF_ONE_TRIAL for x in ast.walk(test)):
        return None

    def keeps(seconds: np.ndarray) -> np.ndarray:
        table = pd.DataFrame({name: seconds * factor for name, factor in time_columns.items()})
        return _is_true(table, test)

    inside = np.flatnonzero(keeps(_TIMES_TRIED))
    if not inside.size or np.ptp(inside) >= inside.size:
        return None
    first, last = inside[[0, -1]]
    return [
        _edge(keeps, *_TIMES_TRIED[[first - 1, first]]) if first else 0.0,
        _edge(keeps, *_TIMES_TRIED[[last + 1, last]]) if last + 1 < len(_TIMES_TRIED) else np.inf,
    ]


def made_by(
    where: str, table: pd.DataFrame, time_columns: dict[Hashable, float], choice: Hashable | None
) -> dict[str, Any]:
    """The entries of `attrs` that say how `where` cuts a table, whose `rt` is infinite for a miss.

    `time_columns` are those that hold the time, each with its number of units in a second.
    """
    tests, rt, cuts = list(_tests(selection.parsed(table, where))), table["rt"].to_numpy(), {}
    keeps = [_is_true(table, test) for test in tests]
    kept, (low, high) = np.all(keeps, axis=0), table.attrs.get(WINDOW, (0.0, np.inf))
    is_trial = (rt == np.inf) | ((rt > 0) & (choice is None or table[choice].notna().to_numpy()))
    who = [table[x].astype(str) for x in table if column_names.is_of_people(x)]
    people = next((pd.factorize(x)[0] for x in who if x.duplicated().any()), np.zeros(len(rt), int))
    for i, test in enumerate(tests):
        reads = _read_of_the_trial(test) & {*table.columns}
        outcomes = [x for x in reads if x == choice or _scores_this_trial(x)]
        reads_time = not reads.isdisjoint(time_columns)
        named = {x.id for x in ast.walk(test) if isinstance(x, ast.Name)}
        is_of_time_alone = named.isdisjoint({*table.columns} - {*time_columns})
        bounds = _constant_bounds(test, time_columns) if reads_time and is_of_time_alone else None
        candidates = is_trial & np.all([*keeps[:i], *keeps[i + 1 :], (low < rt)], axis=0)
        candidates &= (rt < high) | (high == np.inf)
        if not (dropped := rt[candidates & ~keeps[i]]).size or not kept.any():
            continue
        fastest, slowest = float(rt[kept].min()), float(rt[kept].max())
        if bounds is None and _is_of_whole_people(people, keeps[i]):
            continue
        is_by_time = reads_time or _are_extremes(
            rt[candidates], ~keeps[i][candidates], people[candidates]
        )
        is_beyond = not np.any((fastest < dropped) & (dropped < slowest))
        # A test such as `rt.notna()` or `response != "timeout"` drops what came after all the rest.
        drops_misses = dropped.min() > slowest and (dropped.min() == np.inf or not reads_time)
        marks_tails = is_by_time and is_beyond and not reads_time
        if bounds or marks_tails or (drops_misses and (reads_time or outcomes)):
            start, end = bounds or (0.0, np.inf)
            if dropped.min() <= fastest:
                low = max(low, start or fastest)
            if dropped.max() >= slowest:
                high = min(high, slowest if end == np.inf else end)
        elif is_by_time:
            cuts[BY_TIME] = quoting.text_of(test)
        elif (choice in reads and len(reads) > 1) or any(
            cells.hashable(table[x][kept]).nunique() == 1 for x in outcomes
        ):
            cuts[BY_ACCURACY] = quoting.text_of(test)
    return cuts if (low, high) == (0, np.inf) else {**cuts, WINDOW: [low, high]}

"""What `where` does to the responses, which a fit must allow for.

Each test that is joined to the rest by `and` is judged by itself. Constant bounds on the time
become a window, as does a column of outliers that marks only the fastest and the slowest trials.
Any other test that drops trials for their own time or accuracy biases a fit in a way that no
likelihood can follow, so it is recorded for the fit to refuse.
"""

import ast
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt.trials import cells, quoting, selection, suggestions

# Keys of a table's `attrs`: the times `[low, high]` to which it was cut; and a test that dropped
# trials by their times in another way, or by their accuracy.
WINDOW, BY_TIME, BY_ACCURACY = "jaxfpt_window", "jaxfpt_cut_by_time", "jaxfpt_cut_by_accuracy"

# What these methods give comes from other trials, such as the last one or all of a person's.
_OF_OTHER_TRIALS = frozenset(
    """agg aggregate count ewm expanding groupby max mean median min quantile rolling sem shift std
    sum transform var""".split()  # noqa: SIM905
)
_OF_ONE_TRIAL = frozenset(
    "between eq ge gt isna isnull le lt ne notna notnull log log10 abs sqrt".split()  # noqa: SIM905
)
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
    for i, test in enumerate(tests):
        reads = _read_of_the_trial(test) & {*table.columns}
        outcomes = [x for x in reads if x == choice or suggestions.is_accuracy(x)]
        reads_time = not reads.isdisjoint(time_columns)
        is_flag = any("outlier" in str(name).lower() for name in reads)
        if not (reads_time or outcomes or is_flag):
            continue
        is_of_time_alone = {x.id for x in ast.walk(test) if isinstance(x, ast.Name)}.isdisjoint(
            {*table.columns} - {*time_columns}
        )
        bounds = _constant_bounds(test, time_columns) if is_of_time_alone else None
        if bounds is not None:
            low, high = max(low, bounds[0]), min(high, bounds[1])
        candidates = is_trial & np.all([*keeps[:i], *keeps[i + 1 :], (low < rt)], axis=0)
        candidates &= (rt < high) | (high == np.inf)
        if not (dropped := rt[candidates & ~keeps[i]]).size:
            continue
        # A test such as `rt.notna()` or `response != "timeout"` drops what came after all the rest.
        if dropped.min() > rt[kept].max() and (bounds or not reads_time or dropped.min() == np.inf):
            high = float(rt[kept].max())
        elif is_flag and not np.any((rt[kept].min() < dropped) & (dropped < rt[kept].max())):
            low = float(rt[kept].min()) if dropped.min() <= rt[kept].min() else low
            high = float(rt[kept].max()) if dropped.max() >= rt[kept].max() else high
        elif reads_time or is_flag:
            cuts[BY_TIME] = quoting.text_of(test)
        elif (choice in reads and len(reads) > 1) or any(
            cells.hashable(table[x][kept]).nunique() == 1 for x in outcomes
        ):
            cuts[BY_ACCURACY] = quoting.text_of(test)
    return cuts if (low, high) == (0, np.inf) else {**cuts, WINDOW: [low, high]}

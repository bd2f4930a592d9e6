"""Checks that files which are read together belong together, and that no trial counts twice."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, experiment_software, names
from jaxfpt.io.advice import argument, suggestion
from jaxfpt.io.column_names import Wanted

# Two sets of trials do not have this many times in a row in common by chance.
_RUN = 16
# Past these numbers of trials and of suspect rows, only a part is examined.
_FEW_TRIALS, _MOST_JUDGED = 50_000, 5000
# If each response has two rows, half of the times repeat the one before.
_MOSTLY_TIED = 0.45
_COUNTER = re.compile(r"trial( ?(n|nr|no|num|number|index))?")


def refuse_different_programs(tables: Mapping[str | None, pd.DataFrame]) -> None:
    """One program's rules for what is no trial would leave out the trials of another."""
    files = {experiment_software.by_columns(table.columns): name for name, table in tables.items()}
    if len(files) > 1:
        origins = [f"{name} by {program or 'another'}" for program, name in files.items()]
        raise ValueError(
            f"these files were written by different programs ({', '.join(origins)}). Read each "
            "kind by itself, and join the tables with pandas.concat"
        )


def refuse_times_elsewhere(table: pd.DataFrame, rt: Hashable, silent: pd.Series) -> None:
    """Stop if a file seems to have only misses because its times are in another column."""
    if table.index.nlevels == 1 or not silent.any():
        return
    untimed = table[table[rt].isna().groupby(level=0).transform("all")]
    usual = [x for x in Wanted("rt", None).times(table.columns.drop(rt)) if "." not in str(x)]
    for name in (x for x in usual if table[x].dtype.kind in "iuf"):
        if not (timed := untimed[name] > 0).any():
            continue
        cause = f"the times of {timed.idxmax()[0]} are in column {name!r}, and not in {rt!r}"
        if len(untimed) == len(table):
            raise suggestion(cause, "rt", name)
        raise ValueError(
            f"{cause} as in other files. Read them apart, or select one task with "
            + argument("where")
        )


def refuse_different_codes(choices: pd.Series) -> None:
    """Stop if each file has two responses, but not the same two."""
    if choices.index.nlevels == 1:
        return
    per_file = choices.groupby(level=0, sort=False).unique().map(frozenset)
    pairs = per_file[per_file.map(len) == 2].drop_duplicates()
    if per_file.map(len).max() == 2 and len(pairs) > 1:
        shown = [f"{columns.listed(sorted(x, key=str))} in {file}" for file, x in pairs[:2].items()]
        raise ValueError(
            f"the files code their responses differently: column {choices.name!r} holds "
            f"{', but '.join(shown)}. Read them apart, or name a column that they code alike with "
            + argument("choice")
        )


def _repeated_runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of runs of times that occur again, and of those later copies."""
    runs = np.lib.stride_tricks.sliding_window_view(values, _RUN)
    starts = np.arange(len(runs))
    if len(runs) > _FEW_TRIALS:
        # It is enough to try the runs that begin by falling, as one in 24 does.
        falls = np.diff(values)[: len(runs) + 2] < 0
        starts = np.flatnonzero(falls[:-2] & falls[1:-1] & falls[2:])
    weights = np.random.default_rng(0).integers(2**62, size=_RUN)
    hashes = (1e7 * runs[starts]).round().astype(np.int64) @ weights
    _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
    firsts, copies = (x[starts[first[kind]] < starts] for x in (starts[first[kind]], starts))
    # Runs of time-outs are alike everywhere.
    varies = np.count_nonzero(np.diff(np.sort(runs[copies])), axis=1) > _RUN / 2
    return firsts[varies], copies[varies]


def _are_alike(trials: pd.DataFrame, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether pairs of rows are the same in every column."""
    first, second = (trials.iloc[x].astype(object).map(str).to_numpy() for x in (one, other))
    return (first == second).all(1)


def _refuse_repeated_runs(trials: pd.DataFrame) -> None:
    firsts, copies = _repeated_runs(trials["rt"].to_numpy())
    if not firsts.size:
        return
    # Each stretch of copies is judged by its beginning.
    begins = np.flatnonzero(np.diff(copies - firsts, prepend=0))[:_MOST_JUDGED]
    firsts, copies, index = firsts[begins], copies[begins], trials.index
    is_certain = _are_alike(trials, firsts, copies)
    if index.nlevels > 1:
        is_certain |= index.codes[0][firsts] != index.codes[0][copies]
    first, copy = (columns.row_number(index[x[is_certain.argmax()]]) for x in (firsts, copies))
    cause = f"same times come in the same order from row {first} and from row {copy}"
    remedy = f"leave it out with {argument('where')}"
    if is_certain.any():
        raise ValueError(f"the {cause}, so they would count twice. Remove the copy, or {remedy}")
    notice("The %s, though other columns differ. If one is a copy, %s", cause, remedy)


def refuse_copies(trials: pd.DataFrame) -> None:
    """Stop at trials that would count twice, as those of a merged file do beside its parts."""
    counters = [x for x in trials if _COUNTER.fullmatch(names.words(x))]
    if counters and len(ties := np.flatnonzero(np.diff(trials["rt"]) == 0)):
        is_copy = _are_alike(trials, ties := ties[:_MOST_JUDGED], ties + 1)
        if is_copy.any() and trials[counters[0]].nunique() > _RUN:
            row = columns.row_number(trials.index[ties[is_copy][0] + 1])
            raise ValueError(f"row {row} is a copy of the one before, and would count twice")
    answered = trials[trials["rt"].notna()] if trials["rt"].hasnans else trials
    if len(values := answered["rt"].to_numpy()) < 2 * _RUN:
        return
    _refuse_repeated_runs(answered)
    steps = np.diff(values)
    # Times that were sorted have many ties too, but seldom turn.
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    is_tied = np.mean(steps == 0) > _MOSTLY_TIED and min(rises, falls) > max(rises, falls) / 2
    if is_tied and len(np.unique(values)) > _RUN:
        raise ValueError(
            f"{np.mean(steps == 0):.0%} of the times repeat the one in the row before, so each "
            "response seems to have several rows, and would count several times. Keep one row for "
            f"each, with {argument('where')} or pandas' drop_duplicates"
        )

"""Checks that the files which are read together belong together."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxfpt.io import columns, experiment_software
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.column_names import Wanted

# Two sets of trials do not have this many times in a row in common by chance.
_RUN, _FEW_TRIALS = 16, 20_000
# If each response has two rows, half of the times repeat the one before.
_MOSTLY_TIED = 0.45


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
            raise Unclear(f"{cause}: {argument('rt', name)}", rt=name)
        raise ValueError(
            f"{cause} as in other files. Read them apart, or select one task with "
            + argument("where")
        )


def refuse_different_codes(choices: pd.Series) -> None:
    """Stop if each file has two responses, but not the same two."""
    if choices.index.nlevels == 1:
        return
    own = choices.groupby(level=0, sort=False).unique().map(frozenset)
    pairs = own[own.map(len) == 2].drop_duplicates()
    if own.map(len).max() == 2 and len(pairs) > 1:
        found = [f"{columns.listed(sorted(x, key=str))} in {file}" for file, x in pairs[:2].items()]
        raise ValueError(
            f"the files code their responses differently: column {choices.name!r} holds "
            f"{', but '.join(found)}. Read them apart, or name a column that they code alike with "
            + argument("choice")
        )


def _repeated_run(values: np.ndarray) -> tuple[int, int] | None:
    """The places of two runs of the same times, if there are any."""
    runs = np.lib.stride_tricks.sliding_window_view(values, _RUN)
    starts = np.arange(len(runs))
    if len(runs) > _FEW_TRIALS:
        # It is enough to try the runs that begin by falling, as one in 24 does.
        starts = np.flatnonzero((runs[:, 0] > runs[:, 1]) & (runs[:, 1] > runs[:, 2]))
        starts = starts[runs[starts, 2] > runs[starts, 3]]
    # Runs of time-outs are alike everywhere.
    starts = starts[np.count_nonzero(np.diff(np.sort(runs[starts])), axis=1) > _RUN / 2]
    hashes = pd.util.hash_pandas_object(pd.DataFrame(runs[starts]), index=False)
    if not (is_copy := hashes.duplicated()).any():
        return None
    first, second = starts[hashes == hashes[is_copy].iloc[0]][:2]
    return int(first), int(second)


def refuse_copies(times: pd.Series) -> None:
    """Stop at trials that would count twice, as those of a merged file do beside its parts."""
    if len(times := times.dropna()) < 2 * _RUN:
        return
    values = times.to_numpy().round(7)
    if places := _repeated_run(values):
        first, second = (columns.row_number(times.index[place]) for place in places)
        raise ValueError(
            f"the same times come in the same order from row {first} and from row {second}, so "
            "those trials would count twice. Remove the copy, or leave it out with "
            + argument("where")
        )
    steps = np.diff(values)
    # Times that were sorted have many ties too, but never turn.
    turns = min(np.sum(steps > 0), np.sum(steps < 0))
    if np.mean(steps == 0) > _MOSTLY_TIED and min(turns, len(np.unique(values))) > _RUN:
        raise ValueError(
            f"{np.mean(steps == 0):.0%} of the times repeat the one in the row before, so each "
            "response seems to have several rows, and would count several times. Keep one row for "
            f"each, with {argument('where')} or pandas' drop_duplicates"
        )

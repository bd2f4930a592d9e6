"""Checks that the files which are read together belong together."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.io import columns, experiment_software
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.column_names import Wanted

# Two files do not have this many times in a row in common by chance.
_RUN = 16
_ODD = np.uint64(0x9E3779B97F4A7C15)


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


def notice_copies(times: pd.Series) -> None:
    """Say so if two files have the same trials, as a merged file has beside its parts."""
    if times.index.nlevels == 1 or len(times := times.dropna()) < 2 * _RUN:
        return
    values, count = times.to_numpy().round(7), len(times) - _RUN + 1
    bits, runs, changes = pd.util.hash_array(values), np.zeros(count, np.uint64), np.zeros(count)
    for i in range(_RUN):
        runs = runs * _ODD + bits[i : i + count]
        changes += values[i : i + count] != values[max(i - 1, 0) :][:count]
    # Runs of time-outs are alike in every file.
    found = pd.DataFrame({"run": runs, "file": times.index.codes[0][:count]})
    found = found[changes > 0.7 * _RUN].drop_duplicates()
    if (repeated := found["run"][found["run"].duplicated()]).size:
        both = times.index.levels[0][found["file"][found["run"] == repeated.iloc[0]][:2]]
        notice(
            "The files %s have the same times in the same order, so those trials count twice. "
            "If one is a copy, or merges others, leave it out",
            columns.listed(both),
        )

"""From a table as its source has it to checked trials."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, remark, unannounced
from jaxfpt.io import (
    angles,
    cells,
    checks,
    columns,
    cuts,
    events,
    experiment_software,
    labels,
    misses,
    multiple_files,
    read_log,
    responses,
    selection,
    times,
)
from jaxfpt.io.advice import argument
from jaxfpt.io.experiment_software.base import Program
from jaxfpt.io.request import Request, codes_by_column


class _Rows(NamedTuple):
    """The rows that are trials, before their unit is settled and `where` selects among them."""

    table: pd.DataFrame
    rt: Hashable
    choice: Hashable | None
    silent: pd.Series  # marks the trials with no response
    have_keys: bool  # whether the program shows which trials were answered
    declared_unit: str | None


def _rows(raw: pd.DataFrame, request: Request, timed_by: Hashable, program: Program) -> _Rows:
    """Find the times, the choices and the misses."""
    found = responses.candidates(raw, request, timed_by, program)
    raw = misses.without_questionnaires(raw, timed_by, found)
    bare, own = codes_by_column("missing", request.missing, list(raw.columns), {"rt": timed_by})
    table = cells.with_gaps(raw, bare, own, [timed_by, *found])
    table, rt = times.subtracted(table, timed_by, request.wanted)
    table, found = angles.subtracted(table, request, found)
    may_be_signed = rt == timed_by and request.angles is None
    table, choice = responses.located(table, request, rt, found, may_be_signed)
    keys = program.keys(table, timed_by)
    if keys is None:
        silent = misses.unanswered(table, rt, choice, request.missed or request.expects_misses)
    else:
        silent = misses.in_program(table, rt, choice, request, keys)
    silent |= program.timed_out(raw, timed_by) | misses.coded(raw, request, timed_by, choice)
    declared = times.declared_unit(timed_by, program)
    return _Rows(table, rt, choice, silent, keys is not None, declared)


def _unit(rows: _Rows, request: Request) -> str | None:
    values = columns.as_numbers(rows.table[rows.rt]).mask(rows.silent)
    times.refuse_clock(rows.table, values, request.unit or rows.declared_unit)
    unit = request.unit or times.unit_of(values, rows.declared_unit)
    if unit == "s" and rows.declared_unit == "ms" and columns.looks_like_milliseconds(values):
        notice("The times are read as seconds, as asked, but look like milliseconds")
    if unit == "ms":
        columns.refuse_grouped(values)
    return unit


def _selected(rows: _Rows, where: str, unit: str | None) -> _Rows:
    table = rows.table
    per_second = columns.PER_SECOND[unit or "s"]
    seconds = columns.as_numbers(table[rows.rt]) / per_second
    keep = selection.select(seen := table.assign(rt=seconds.mask(rows.silent, np.inf)), where)
    remark("Kept %d of %d trials, where %s", keep.sum(), len(table), where)
    read_log.left_out(table.index[~keep], f"that fail the test {where}")
    table = table[keep]
    time_columns = {rows.rt: per_second, "rt": 1}
    table.attrs = {**table.attrs, **cuts.made_by(where, seen, time_columns, rows.choice)}
    if not keep.all() and selection.reads_any(seen, where, ["rt", rows.rt, rows.choice]):
        table.attrs = {**table.attrs, selection.BY_RESPONSE: where}
    return rows._replace(table=table, silent=rows.silent[keep])


def _checked(
    raw: pd.DataFrame, request: Request, timed_by: Hashable, program: Program
) -> pd.DataFrame:
    code = partial(checks.as_boundaries, upper=request.upper)
    if request.choices is not None:
        listed = labels.checked(request.choices)
        code = partial(checks.as_listed, choices=listed)
        request = request._replace(upper=listed[-1])
    rows = _rows(raw, request, timed_by, program)
    if request.upper is None and rows.choice is not None:
        code = partial(checks.as_boundaries, upper=program.upper(rows.choice))
    own_events = events.joined(request, rows.table)
    unit = _unit(rows, request)
    if request.where is not None:
        rows = _selected(rows, request.where, unit)
    table, rt, choice, silent = rows[:4]
    multiple_files.refuse_times_elsewhere(table, rt, silent)
    if request.where is not None and silent.all():
        raise ValueError(
            f"{argument('where', request.where)} selects only missed trials. In it, rt is in "
            "seconds, and is infinite for a miss"
        )
    program.check_one_row_a_trial(table, is_selected=request.where is not None)
    answered = table[~silent] if silent.any() else table
    misses.refuse_incomplete(answered, rt, choice, rows.have_keys)
    if request.angles is not None:
        angles.check(answered, choice, request, is_new=choice not in raw.columns)
        table = angles.with_other_columns(table, request, [rt, choice])
        code = partial(angles.as_radians, request=request)
    elif choice is not None and request.choices is None:
        with angles.suggested_for(answered[choice]):
            responses.refuse_more_than_two(answered, rt, choice, program, request.upper)
    checked = checks.coded(table, rt, choice, code, unit, silent)
    misses.announce(table, silent, program)
    multiple_files.refuse_copies(checked)
    times.record(rt, unit)
    read_log.recognised("Choices", "none" if choice is None else repr(choice))
    return checked if own_events is None else own_events.added_to(checked, unit)


def trials_in(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The checked trials of a table, which keep their places in its index."""
    timed_by = times.column(table, request.wanted)
    program = experiment_software.recognised(table, timed_by)
    read_log.recognised("Program", program.name or "none that is known")
    whole = program.cleaned(table, timed_by)
    trials = program.trials_only(whole, timed_by, request.missed or request.expects_misses)
    try:
        times.refuse_empty(whole, trials, timed_by)
        return _checked(trials, request, timed_by, program)
    except selection.NothingSelected:
        if len(trials) == len(whole):
            raise
    with unannounced():
        read_log.forget(whole.index.difference(trials.index))
        found = _checked(whole, request, timed_by, program)
    notice(
        "The test %s selects only rows that did not look like trials: they are read", request.where
    )
    return found

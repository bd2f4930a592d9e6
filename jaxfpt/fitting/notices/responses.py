"""Checks of the responses: the unit of their times, and choices that are all alike."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.extend.responses import Alternatives
from jaxfpt.fitting.notices import wording
from jaxfpt.io import column_names, columns

# The median time of a choice task is within these seconds.
_SHORTEST_MEDIAN, _LONGEST_MEDIAN = 0.1, 20.0
# Two medians, of at least this many times each, are in different units if they differ this much.
_FEWEST, _OTHER_UNIT = 5, 100
# People and files that no column names are sought in runs of this many rows.
_RUN = 20


def _medians(study: Study, group: np.ndarray) -> pd.Series:
    times = study.table["rt"].groupby(group)
    return times.median()[times.count() >= _FEWEST]


def refuse_mixed_units(study: Study) -> None:
    """Stop if some people's times are in milliseconds, and others' in seconds."""
    table = study.table
    people = [[name] for name in table if column_names.is_of_people(name) and name not in study.by]
    for by in (*filter(None, [study.by]), *people, []):
        group = group_numbers(table, by) if by else np.arange(len(table)) // _RUN
        medians = _medians(study, group)
        if not medians.max() > _OTHER_UNIT * medians.min():
            continue
        # A neuron may have any rate, and someone may hold a key down for a run of trials.
        may_be_real = not by or len(study.specification.choices) == 1
        if may_be_real and medians.max() < _OTHER_UNIT:
            continue
        rows = [int(np.argmax(group == x)) for x in (medians.idxmax(), medians.idxmin())]
        slow, fast = (
            "for " + ", ".join(f"{name} = {columns.listed([table[name].iloc[row]])}" for name in by)
            if by
            else f"from {wording.row(study, row)}"
            for row in rows
        )
        raise ValueError(
            f"the times are not all in one unit: their median is {medians.max():.3g} s {slow}, but "
            f"{medians.min():.3g} s {fast}. Divide those that are in milliseconds by 1000, and "
            f"read them all as seconds, with no {typed('unit=', '--unit')}"
        )


def _scale(study: Study, medians: np.ndarray) -> Iterator[str]:
    milliseconds = typed("read_trials(..., unit='ms')", "--unit ms")
    for odd, size, advice in (
        (medians < _SHORTEST_MEDIAN, "short", "Were times in seconds read as milliseconds?"),
        (medians > _LONGEST_MEDIAN, "long", f"For milliseconds: {milliseconds}."),
    ):
        if odd.any():
            yield (
                f"The median response time is {np.median(medians[odd]):.3g} s"
                f"{wording.in_groups(study, odd)}, which is implausibly {size} for a choice task. "
                f"Check the column of times and its unit. {advice}"
            )


def _one_response(study: Study, only: np.ndarray) -> Iterator[str]:
    """`only` has each group's one choice, or NaN if it made several."""
    specification = study.specification
    for code in (x for x in specification.choices[::-1] if (only == x).any()):
        opening = f"Only one response was ever given{wording.in_groups(study, only == code)}"
        if isinstance(specification.responses.kind, Alternatives):
            yield (
                f"{opening}: every choice is {specification.options.label(code)!r}. The trials "
                "then say only that the other responses are slower, and not by how much. Check the "
                "column of choices. If it is right, add harder trials, or pool people in a "
                "hierarchical fit."
            )
            continue
        yield (
            f"{opening}: every choice is the {('lower', 'upper')[code]} boundary. The times alone "
            "must then tell the drift from the boundary distance, and they cannot show a starting "
            f"bias. Check that no errors were removed, and the column of choices "
            f"({typed('choice= and upper=', '--choice and --upper')}). If it is right, add harder "
            "trials, pool people in a hierarchical fit, or fit the Wald model."
        )


def notices(study: Study) -> Iterator[str]:
    """Yield the notices about the times and choices, which do not depend on the estimates."""
    if len(study.specification.choices) == 1:
        return  # A model with one boundary may be of a neuron, whose times can have any scale.
    groups = study.table[["rt", "choice"]].groupby(group_numbers(study.table, study.by))
    yield from _scale(study, groups["rt"].median().to_numpy())
    if not study.censoring.go_no_go:
        lowest, highest = groups["choice"].min(), groups["choice"].max()
        yield from _one_response(study, lowest.where(lowest == highest).to_numpy())

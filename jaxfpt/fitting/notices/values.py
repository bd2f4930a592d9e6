"""Checks of the values in a table of trials.

They find a code for a missing value, such as 999, among the times or in a covariate; times in the
wrong unit; and choices that are all alike.
"""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.extend.responses import Alternatives
from jaxfpt.fitting.notices import wording
from jaxfpt.io import column_names, columns, quoting
from jaxfpt.io.advice import argument

_NINES = np.array([*(10.0 ** np.arange(2, 9) - 1), 99.9, 99.99, 999.9])
# Times in seconds that are all nines as they were typed, in seconds or in milliseconds.
_CODED_TIMES = np.array([*_NINES, *((10.0 ** np.arange(3, 9) - 1) / 1000)])
# Nines are far out at this many times the 95th percentile of the times, or the largest covariate.
_FAR_TIME, _FAR_COVARIATE = 3, 5
# A time's neighbours are the nearest few other values on each side, and all within a tenth of it.
_NEIGHBOURS, _NEAR = 5, 0.1
# A pile has this many times one more than the count of its commonest neighbour.
_PILE = 4
# A pile of the shortest times is a code if they are at most this many seconds, and else guesses.
_INSTANT = 0.01

# The median time of a choice task is within these seconds.
_SHORTEST_MEDIAN, _LONGEST_MEDIAN = 0.1, 20.0
# Two medians, of at least this many times each, are in different units if they differ this much.
_FEWEST, _OTHER_UNIT = 5, 100
# People and files that no column names are sought in runs of this many rows.
_RUN = 20
# The work of a fit grows with the cube of its coefficients, and at this many it takes minutes.
_MOST_COEFFICIENTS = 1000


def refuse_many_coefficients(study: Study) -> None:
    """Stop at once if a formula has more coefficients than can be fitted."""
    for parameter in study.specification.estimated:
        if (count := len(parameter.design.terms)) > _MOST_COEFFICIENTS:
            raise ValueError(
                f"the formula of {parameter.name} has {count:,} coefficients, and a fit takes at "
                f"most {_MOST_COEFFICIENTS:,}. If a column that counts the trials is used as a "
                "factor, use it as a number. If its levels are items, give them random effects in "
                "a hierarchical fit"
            )


def _are_among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Which values are one of these codes, to single precision."""
    return np.isin(values.astype(np.float32), codes.astype(np.float32))


def _coded_times(values: np.ndarray, counts: np.ndarray) -> Iterator[int]:
    """The places, among the sorted distinct times, of those that were not measured."""
    is_nines = _are_among(values, _CODED_TIMES)
    others = np.cumsum(counts * ~(is_nines & (values > 1)))
    usual = values[np.searchsorted(others, 0.95 * others[-1])]
    # A time limit is a whole half second. A pile at the longest time is scored as missed trials.
    may_pile = (np.abs(2 * values - np.round(2 * values)) < 0.003) & (values > np.median(values))
    may_pile[[0, -1]] = values[0] <= _INSTANT, False
    for place in np.flatnonzero(is_nines | (may_pile & (counts > _PILE))).tolist():
        is_other = np.arange(len(values)) != place
        is_near = is_other & (np.abs(values / values[place] - 1) < _NEAR)
        if is_nines[place] and values[place] > _FAR_TIME * usual and not is_near.any():
            yield place
        is_near |= is_other & (np.abs(np.arange(len(values)) - place) <= _NEIGHBOURS)
        if is_near.sum() >= _NEIGHBOURS and counts[place] >= _PILE * (counts[is_near].max() + 1):
            yield place


def refuse_codes_in_times(study: Study) -> None:
    times = study.table["rt"].to_numpy(float)
    values, counts = np.unique(times[~np.isnan(times)], return_counts=True)
    if (place := next(_coded_times(values, counts), None)) is None:
        return
    value, count = values[place], counts[place]
    first = wording.row(study, int(np.argmax(times == value)))
    which = f"the time in {first} is" if count == 1 else f"{count} times, first in {first}, are"
    marking = typed(
        "read_trials(..., missing={'rt': CODE}, missed=True)", "--missing rt=CODE --missed"
    )
    raise ValueError(
        f"{which} exactly {value:.7g} s ({1000 * value:.7g} ms), which is a code for no response "
        f"or a time limit, and no measurement. Mark it as missing with {marking}, where CODE is "
        f"the number as your table has it, and give the {typed('deadline=', '--deadline')} if the "
        "task had one"
    )


def _far_codes(values: np.ndarray) -> np.ndarray:
    """Which values are all nines, and far from the others. NaN is an option that is not offered."""
    is_code = _are_among(np.abs(values), _NINES)
    others = values[~is_code & ~np.isnan(values)]
    if not (is_code.any() and others.size and np.ptp(others)):
        return np.zeros(values.shape, bool)
    is_far = np.abs(values) > _FAR_COVARIATE * np.abs(others).max()
    return is_code & (is_far | ((values < 0) & (others.min() >= 0)))


def _code_refusal(source: str, code: float, row: str, otherwise: str) -> ValueError:
    return ValueError(
        f"{source} holds {code:.10g} in {row}, far from its other values, as a code for a missing "
        f"value is. Put the right value in its place, or leave those trials out with "
        f"{argument('where')}{typed(' in read_trials', '')}. If it is a real value, {otherwise}"
    )


def _refuse_in_formula(study: Study, parameter: Estimated) -> None:
    design, options = parameter.design, study.specification.options
    for name in design.reads:
        if name in (options.per_option or {}):
            trials = np.repeat(np.arange(len(study.table)), study.specification.states_of(design))
            column = options.values(name, study.table.iloc[trials].reset_index(drop=True))
        elif name in study.specification.reads:
            column = study.table[name].repeat(design.width)
        else:
            continue
        if column.dtype.kind not in "iuf" or design.takes_as_it_is(name):
            continue
        if not (is_code := _far_codes(column.to_numpy(float))).any():
            continue
        # A code does no harm as the level of a factor, or where another column switches it off.
        coded, others = design.matrix[is_code], design.matrix[~is_code & column.notna().to_numpy()]
        is_outside = (coded < others.min(0)) | (coded > others.max(0))
        if (is_outside & (coded != 0) & (np.ptp(others, axis=0) > 0)).any():
            first = int(is_code.argmax())
            row = wording.row(study, first // design.width)
            remedy = f"write I({quoting.written(name)}) in the formula of {parameter.name}"
            raise _code_refusal(f"column {name!r}", column.iloc[first], row, remedy)


def refuse_codes_in_covariates(study: Study) -> None:
    specification, remedy = study.specification, "give the column another unit, such as hundreds"
    for parameter in specification.estimated:
        _refuse_in_formula(study, parameter)
    for name, values in specification.covariates.items():
        column, values = specification.columns.get(name), np.where(np.isinf(values), 0, values)
        if not (column and column.codes) and (is_code := _far_codes(values)).any():
            row = wording.row(study, np.argwhere(is_code)[0, 0])
            source = f"column {column.name if column else name!r}"
            raise _code_refusal(source, values[is_code][0], row, remedy)
    if specification.learning is not None:
        rewards = specification.learning.history.recorded.rewards
        if (is_code := _far_codes(rewards)).any():
            raise ValueError(
                f"the reward in row {np.argwhere(is_code)[0, 0] + 1} is "
                f"{rewards[is_code][0]:.10g}, far from the others, as a code for a missing value "
                f"is. If that trial gave nothing, write 0. If it is a real reward, {remedy}"
            )


def refuse_mixed_units(study: Study) -> None:
    """Stop if some people's times are in milliseconds, and others' in seconds."""
    table = study.table
    if table["rt"].max() <= _OTHER_UNIT * table["rt"].min():
        return
    people = [[name] for name in table if column_names.is_of_people(name) and name not in study.by]
    for by in (*filter(None, [study.by]), *people, []):
        group = group_numbers(table, by) if by else np.arange(len(table)) // _RUN
        times = table["rt"].groupby(group)
        medians = times.median()[times.count() >= _FEWEST]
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


def _implausible_medians(study: Study, medians: np.ndarray) -> Iterator[str]:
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
    """Yield a notice for each choice that is a group's only one.

    `only` has each group's one choice, or NaN if it made several.
    """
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


def of_responses(study: Study) -> Iterator[str]:
    """Yield the notices about the times and choices, which do not depend on the estimates."""
    if len(study.specification.choices) == 1:
        return  # A model with one boundary may be of a neuron, whose times can have any scale.
    observed, members = study.observed(), study.members()
    answered = [rows[~np.isnan(observed["rt"][rows])] for rows in members]
    medians, only = np.full((2, len(members)), np.nan)
    for i, rows in enumerate(answered):
        if rows.size:
            times, choices = np.sort(observed["rt"][rows]), observed["choice"][rows]
            medians[i] = (times[len(rows) // 2] + times[(len(rows) - 1) // 2]) / 2
            only[i] = choices[0] if (choices == choices[0]).all() else np.nan
    yield from _implausible_medians(study, medians)
    if study.kind.untimed is None:
        yield from _one_response(study, only)

"""Notices about the responses themselves: codes among the times, their scale, and one choice."""

import re
from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.diagnostics import wording

# Times in seconds that are all nines as they were typed, in seconds or in milliseconds.
_NINES = np.array([99.0, 99.9, 99.99, 999.9, *((10.0 ** np.arange(3, 9) - 1) / 1000)])
_NINES = np.unique([*_NINES, *(10.0 ** np.arange(3, 9) - 1)])
# Such a time is a code if it is this many times the 95th percentile of the other times.
_FAR_OUT = 3
# A pile is this many equal times, and this many times the count of each neighbouring value.
_PILE, _NEIGHBOURS = 5, 5
# Times past this quantile are slow enough for a time limit to be among them.
_SLOW = 0.8
# With this many trials, an accuracy that is no better than chance is worth reporting.
_FEWEST_FOR_ACCURACY = 100
# The median time of a choice task is within these seconds.
_SHORTEST_MEDIAN, _LONGEST_MEDIAN = 0.1, 20.0


def _is_pile(counts: np.ndarray, place: int) -> bool:
    """Whether one of the distinct times, in order, occurs far more often than those beside it."""
    beside = np.r_[counts[max(place - _NEIGHBOURS, 0) : place], counts[place + 1 :][:_NEIGHBOURS]]
    return counts[place] >= _PILE * (beside.max() if beside.size else 1)


def _round_piles(values: np.ndarray, counts: np.ndarray) -> set[int]:
    """Slow times at a whole half second, such as a time limit, far more common than any other."""
    slow = np.cumsum(counts) > _SLOW * counts.sum()
    is_round = slow & (np.abs(2 * values - np.round(2 * values)) < 0.003)
    if (others := counts[slow & ~is_round]).size < _NEIGHBOURS:
        return set()
    return set(np.flatnonzero(is_round & (counts >= _PILE * others.max())).tolist())


def _code_places(values: np.ndarray, counts: np.ndarray) -> list[int]:
    """Find the positions of the sorted distinct times that look like codes, not measurements."""
    nearest = np.minimum(np.searchsorted(values, _NINES * (1 - 1e-7)), len(values) - 1)
    nines = nearest[np.abs(values[nearest] / _NINES - 1) < 1e-7]
    others = counts.copy()
    others[nines[values[nines] > 1]] = 0
    usual = values[np.searchsorted(np.cumsum(others), 0.95 * others.sum())]
    far = {place for place in nines.tolist() if values[place] > _FAR_OUT * usual}
    ends = {0, len(values) - 1, len(values) - 1 - len(far), *nines.tolist()}
    piles = {place for place in ends if _is_pile(counts, place)}
    return sorted(far | piles | _round_piles(values, counts))


def _codes(study: Study) -> Iterator[str]:
    times = study.table["rt"].to_numpy(float)
    values, counts = np.unique(times[~np.isnan(times)], return_counts=True)
    for place in _code_places(values, counts):
        value, count = values[place], counts[place]
        first = wording.row(study, int(np.argmax(times == value)))
        which = f"The time in {first} is" if count == 1 else f"{count} times, first in {first}, are"
        in_ms = f" ({1000 * value:.8g} ms)" if re.fullmatch(r"9+", f"{1000 * value:.8g}") else ""
        marking = typed(
            "read_trials(..., missing={'rt': CODE}, missed=True)", "--missing rt=CODE --missed"
        )
        scoring = typed("deadline= or go_no_go=True", "--deadline or --go-no-go")
        yield (
            f"{which} exactly {value:.8g} s{in_ms}, which looks like a code for no response or a "
            f"time limit, but was fitted as a response. If so, mark it as missing with {marking}, "
            f"where CODE is the number as your table has it, and score such trials with {scoring}."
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
                f"{wording.in_groups(study, odd)}, which is implausibly {size} for a choice task, "
                f"and every estimate depends on that scale. Check the column of times and its "
                f"unit. {advice}"
            )


def _one_response(study: Study, choices: list[np.ndarray]) -> Iterator[str]:
    specification = study.specification
    for code in specification.choices[::-1]:
        if not (alike := np.array([x.size > 0 and (x == code).all() for x in choices])).any():
            continue
        opening = f"Only one response was ever given{wording.in_groups(study, alike)}: every choice"
        label = specification.options.label(code)
        if specification.model.traits.is_labelled:
            yield (
                f"{opening} is {label!r}. The trials then say only that the other responses are "
                "slower, and not by how much. Check the column of choices. If it is right, add "
                "harder trials, or pool people in a hierarchical fit."
            )
            continue
        yield (
            f"{opening} is the {('lower', 'upper')[code]} boundary. The times alone must then tell "
            "the drift from the boundary distance, and they cannot show a starting bias. Check the "
            f"column of choices ({typed('choice= and upper=', '--choice and --upper')}). If it is "
            "right, add harder trials, pool people in a hierarchical fit, or fit the Wald model."
        )


def _at_chance(study: Study) -> Iterator[str]:
    """Yield a notice if accuracy is at chance, a sign that stimulus and choice codes differ."""
    options, table = study.specification.options, study.table[study.table["choice"].notna()]
    if options.stimulus is None or len(table) < _FEWEST_FOR_ACCURACY:
        return
    right = np.count_nonzero(table["choice"] == options.correct(table))
    chance = 1 / options.offered(table).sum(1)
    if right < chance.sum() + 2 * np.sqrt(chance @ (1 - chance)):
        yield (
            f"The choice equals the stimulus {options.stimulus!r} in {right / len(table):.0%} of "
            f"the trials, where guessing gives {chance.mean():.0%}. Unless the task was that hard, "
            "the two are coded differently, and every effect of match is wrong. The stimulus must "
            "be the response that would have been right, and neither column may be the accuracy."
        )


def _mostly_errors(study: Study) -> Iterator[str]:
    """Yield a notice if a model whose upper boundary is the correct response seldom gets there."""
    is_conflict = study.specification.argument_with("conflict") is not None
    if is_conflict and (share := study.table["choice"].mean()) < 0.5:
        yield (
            f"This model's upper boundary is the correct response, but only {share:.0%} of the "
            "choices are there. If the column of choices marks errors, the signs of the estimates "
            f"are reversed: read it with {typed('upper=0', '--upper 0')}."
        )


def notices(study: Study, groups: list[GroupTrials]) -> Iterator[str]:
    """Yield the notices about the times and choices, which do not depend on the estimates."""
    yield from _codes(study)
    if len(study.specification.choices) == 1:
        return  # A model with one boundary may be of a neuron, whose times can have any scale.
    answered = [slice(None) if (x := g.rows.limits.missed) is None else ~x for g in groups]
    times = [group.rt[rows] for group, rows in zip(groups, answered, strict=True)]
    middles = [np.partition(x, x.size // 2)[x.size // 2] if x.size else np.nan for x in times]
    yield from _at_chance(study)
    yield from _mostly_errors(study)
    yield from _scale(study, np.array(middles))
    if not study.censoring.go_no_go:
        choices = [group.choice[rows] for group, rows in zip(groups, answered, strict=True)]
        yield from _one_response(study, choices)

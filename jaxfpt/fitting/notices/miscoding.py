"""Checks that the trials are coded as the model takes them to be.

They cover congruence, gaze, conditions that a formula takes for numbers, and the responses and
stimulus of a race.
"""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy
from scipy.special import chdtrc

from jaxfpt._notices import typed
from jaxfpt.design.sources import CONGRUENCE
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import RESPONSES, Study, group_numbers
from jaxfpt.io import columns, names, quoting, series

# Chance takes a sum this many standard errors below 0 about three times in a million.
_CERTAIN = 4.5
_CONGRUENCE_CODING = (
    "A congruence is 1 in congruent trials, -1 in incongruent ones and 0 in neutral ones"
)
# Among this many fixations, some are on each item.
_FEWEST_FIXATIONS = 30

# Whole numbers in a row, from 0 or 1, look like the codes of conditions if they are this few.
_MOST_CODES = 4

# With this many trials, an accuracy that is no better than chance is worth reporting.
_FEWEST_FOR_ACCURACY = 100
# Responses are not equally likely if the p-value of their counts is under this.
_UNEVEN = 1e-5


def is_negative(scores: np.ndarray | pd.Series) -> bool:
    """Whether the trials' scores, whose mean should not be negative, sum to far less than 0."""
    return bool(np.nansum(scores) < -_CERTAIN * np.sqrt(np.nansum(np.square(scores))))


def _centred(values: np.ndarray | pd.Series, group: np.ndarray) -> np.ndarray:
    """Each value less the mean of its group."""
    return np.asarray(values - pd.Series(values).groupby(group).transform("mean"))


def _check_congruence(study: Study, congruence: np.ndarray, source: str, if_meant: str) -> None:
    if 0 <= congruence.min() < congruence.max():
        raise ValueError(
            f"{source} is never negative, so the model has no incongruent trial. "
            f"{_CONGRUENCE_CODING}. If there was none, {if_meant}"
        )
    group = group_numbers(study.table, study.by)
    # In these models congruence brings the correct response forward, and an error never gets there.
    times = study.table["rt"].where(study.table["choice"] == 1, np.inf)
    speed = -times.groupby(group).rank(pct=True)
    if is_negative(_centred(congruence, group) * _centred(speed, group)):
        raise ValueError(
            f"{source} is reversed: where it is higher, responses are slower or more often wrong. "
            f"{_CONGRUENCE_CODING}. If the effect really is reversed, {if_meant}"
        )


def _check_formula(study: Study, parameter: Estimated) -> None:
    design, name, table = parameter.design, parameter.name, study.table
    formula = f"'{name} ~ {parameter.free.formula}'"
    column = names.find(CONGRUENCE, table.columns)
    is_unread = design.is_constant and column and column not in study.specification.reads
    if is_unread and table[column].groupby(group_numbers(table, study.by)).nunique().max() > 1:
        raise ValueError(
            f"{formula} is the same in congruent and incongruent trials, so the model has no "
            f"conflict. Give it no formula, and it follows the column {column!r}"
        )
    is_one_column = len(design.terms) == len(design.reads) == design.width == 1
    if is_one_column and not design.takes_as_it_is(design.reads[0]):
        if_meant = "write '0 + I(x)', where x is a column that holds those numbers"
        _check_congruence(study, design.matrix[:, 0], f"the congruence in {formula}", if_meant)


def refuse_miscoded_conflict(study: Study) -> None:
    specification = study.specification
    if (name := specification.argument_with("conflict")) is None:
        return
    if is_negative(2 * study.table["choice"] - 1):
        raise ValueError(
            "this model's upper boundary is the correct response, but only "
            f"{study.table['choice'].mean():.0%} of the choices are there. If the column of "
            f"choices marks errors, read it with {typed('upper=0', '--upper 0')}"
        )
    for parameter in (x for x in specification.estimated if x.name == name):
        _check_formula(study, parameter)
    if (column := specification.columns.get(name)) and column.codes is None:
        congruence = specification.covariates[name]
        codes = {float(x): float(x) for x in pd.unique(congruence)[:3]}
        pairs = "; ".join(f"{x:g}={x:g}" for x in codes)
        if_meant = "state the codes, with " + typed(
            f"{{{name!r}: Column({column.name!r}, {codes})}}",
            f'--column "{name}={column.name}; {pairs}"',
        )
        _check_congruence(study, congruence, f"the congruence in column {column.name!r}", if_meant)


def refuse_miscoded_gaze(study: Study) -> None:
    """Stop if gaze is always on one side, or if choices go against it or against the values."""
    specification = study.specification
    name = specification.argument_with("gaze")
    if specification.series is None or name not in specification.series.flat:
        return
    flat = specification.series.flat[name]
    looks, column = flat.entries.to_numpy(), flat.entries.name
    if len(looks) >= _FEWEST_FIXATIONS and not looks.min() < 0 < looks.max():
        raise ValueError(
            f"the fixations in column {column!r} are never on the "
            f"{'right' if looks.max() > 0 else 'left'} item. In {name}, 1 is the left item, -1 the "
            "right, and 0 neither. Say what the codes stand for with "
            + typed(
                f"Column({column!r}, {{LEFT: 1, RIGHT: -1}})",
                f'--column "{name}={column}; LEFT=1; RIGHT=-1"',
            )
            + ", in which LEFT and RIGHT are the column's own codes"
        )
    chosen = 2 * study.table["choice"].to_numpy(float) - 1
    left, right = (specification.covariates.get(side, 1.0) for side in ("left", "right"))
    upper = f"the upper boundary must be the choice of the left item ({typed('upper=', '--upper')})"
    if is_negative(chosen * np.sign(left - right)):
        raise ValueError(
            f"the item of lower value is chosen far more often than the other, but {upper}, and "
            "the argument left its value. If the task was to choose the worse, negate the values"
        )
    # Gaze makes an item of negative value less attractive.
    last = looks[flat.firsts + flat.lengths - 1]
    if is_negative(chosen * np.sign(last * (left + right))):
        raise ValueError(
            "choices go against the last fixation far more often than with it, so left and right "
            f"are reversed in one of them: {upper}, and 1 in {name} a look at it"
        )


def _are_codes(values: np.ndarray) -> bool:
    """Whether the distinct values of a column are 0, 1, ... or 1, 2, ..."""
    low, high = values.min(), values.max()
    is_short = low in (0, 1) and low < high < low + _MOST_CODES
    return is_short and np.array_equal(np.unique(values), np.arange(low, high + 1))


def _coded_columns(study: Study) -> Iterator[tuple[Estimated, str, np.ndarray]]:
    """Each column of codes that a formula with no intercept takes for numbers, with its values."""
    for parameter in study.specification.estimated:
        design = parameter.design
        if design.coding is None or "Intercept" in design.terms:
            continue
        factors = design.coding.parsed.factors.values()
        for name in (x.id for x in factors if isinstance(x, ast.Name)):
            is_read = name in study.specification.reads
            is_numeric = is_read and study.table[name].dtype.kind in "biuf"
            if is_numeric and _are_codes(values := study.table[name].to_numpy(float)):
                yield parameter, name, values


def _cannot_be_proportional(study: Study, parameter: Estimated, values: np.ndarray) -> bool:
    """Whether it is a boundary, a start or a delay; or a drift that weakens as the codes rise."""
    specification = study.specification
    if parameter.declared.name == "a" or parameter.role in ("start", "non_decision"):
        return True
    others = [p for p in specification.estimated if p is not parameter]
    is_alone = all(p.design.is_constant for p in others)
    is_alone = is_alone and not specification.argument_with("start")
    if not (parameter.role == "drift" and is_alone and len(specification.choices) == 2):
        return False
    group, choice = group_numbers(study.table, study.by), study.table["choice"].to_numpy(float)
    deviation = _centred(choice, group)
    favoured = np.sign(choice - deviation - 0.5)
    return is_negative(favoured * deviation * _centred(values, group))


def _taken_as_number(parameter: Estimated, name: str, effect: str) -> str:
    written = quoting.written(name)
    return (
        f"'{parameter.name} ~ {parameter.free.formula}' takes the column {name!r} as a number, so "
        f"{parameter.name} is forced to be {effect}. If it codes conditions, write C({written}) in "
        f"its place, which gives each its own {parameter.name}. If it is a number, write "
        f"I({written}), as in '0 + I({written})'"
    )


def refuse_conditions_as_numbers(study: Study) -> None:
    for parameter, name, values in _coded_columns(study):
        design = parameter.design
        is_flag = values.max() == 1
        if is_flag and not design.matrix[np.repeat(values == 0, design.width)].any():
            forced, level = float(parameter.link.inverse(0.0)), study.table[name].min()
            raise ValueError(
                _taken_as_number(parameter, name, f"{forced:g} wherever {name} is {level}")
            )
        if design.terms == [name] and _cannot_be_proportional(study, parameter, values):
            raise ValueError(_taken_as_number(parameter, name, "proportional to it"))


def of_coded_conditions(study: Study) -> Iterator[str]:
    """Yield a notice where 1, 2, 3 may be amounts, such as set sizes, or may be codes."""
    for parameter, name, _ in _coded_columns(study):
        if parameter.design.terms == [name]:
            yield f"The formula {_taken_as_number(parameter, name, 'proportional to it')}."


def _answered(study: Study) -> pd.DataFrame:
    return study.table[study.table["choice"].notna()]


def _counts(study: Study, cell: np.ndarray) -> np.ndarray:
    """`[cell, choice]`: how often each response was made, where each answered trial has a cell."""
    counts = np.zeros((cell.max() + 1, len(study.specification.choices)))
    np.add.at(counts, (cell, _answered(study)["choice"].to_numpy(int)), 1)
    return counts


def _are_alike(study: Study) -> bool:
    """Whether a ready-made race gives every accumulator the same arguments."""
    model = study.specification.model
    differ = any(kind.shape > (1,) for kind in model.kinds.values())
    return model.traits.is_race and model.signature.is_built_in and not differ


def _are_uneven(study: Study, by: list[str]) -> bool:
    """Whether the responses have unequal shares within these groups, by a chi-squared test."""
    counts = _counts(study, group_numbers(_answered(study), by))
    expected = counts.mean(1, keepdims=True)
    return bool(chdtrc(counts[:, 1:].size, np.sum((counts - expected) ** 2 / expected)) < _UNEVEN)


def _telling_apart(study: Study) -> str:
    name = study.specification.model.signature.free[0]
    by_match, by_response = (
        typed(f"{{{name!r}: {formula!r}}}", f'-p "{name} ~ {formula}"')
        for formula in ("match", "0 + accumulator")
    )
    return (
        f"If the choices are responses, give {by_match}, and name the column of right responses "
        f"with {typed('stimulus=', '--stimulus')}. If they are correct or wrong, give {by_response}"
    )


def refuse_alike_accumulators(study: Study) -> None:
    """Stop at a race whose responses are equally likely, when those of the trials are not."""
    if not _are_alike(study):
        return
    table, options = study.table, study.specification.options
    # Any column with a value for each response may be the stimulus.
    stimuli = [
        [name]
        for name, column in table.drop(columns=list(RESPONSES)).items()
        if not series.holds_lists(column) and column.astype(str).nunique() == options.number
    ]
    if options.reads or any(_are_uneven(study, by) for by in ([], study.by, *stimuli)):
        raise ValueError(
            "no formula tells the accumulators of this race apart, so it makes every response "
            f"equally likely, whatever the trial. {_telling_apart(study)}"
        )


def refuse_miscoded_stimulus(study: Study) -> None:
    """Stop if the choices follow the stimulus far better once their labels are exchanged."""
    options = study.specification.options
    if options.stimulus is None or study.kind.untimed is not None:
        return
    counts = _counts(study, options.correct(_answered(study)))
    stimuli, choices = scipy.optimize.linear_sum_assignment(counts, maximize=True)
    moved = stimuli[stimuli != choices]
    gained, lost = counts[moved, choices[moved]], counts[moved, moved]
    if gained.sum() - lost.sum() > _CERTAIN * np.sqrt(gained.sum() + lost.sum()):
        code = moved[np.argmax(gained - lost)]
        stimulus, choice = (columns.listed([options.label(x)]) for x in (code, choices[code]))
        raise ValueError(
            f"the stimulus {options.stimulus!r} and the choice are coded differently: the stimulus "
            f"{stimulus} gets the response {choice} far more often than its own. Recode that "
            "column, so that it holds the response that would have been right"
        )


def of_races(study: Study) -> Iterator[str]:
    """Yield a notice if the accumulators are alike, or if accuracy is at chance."""
    if _are_alike(study):
        yield f"All the accumulators have the same parameters. {_telling_apart(study)}."
    options = study.specification.options
    if options.stimulus is None or len(table := _answered(study)) < _FEWEST_FOR_ACCURACY:
        return
    right = np.count_nonzero(table["choice"] == options.correct(table))
    chance = 1 / options.offered(table).sum(1)
    if right < chance.sum() + 2 * np.sqrt(chance @ (1 - chance)):
        yield (
            f"The choice equals the stimulus {options.stimulus!r} in {right / len(table):.0%} of "
            f"the trials, where guessing gives {chance.mean():.0%}. Unless the task was that hard, "
            "check both columns. The stimulus must be the response that would have been right, and "
            "neither column may be the accuracy."
        )

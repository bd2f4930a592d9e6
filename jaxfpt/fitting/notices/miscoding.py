"""Refusing a model of conflict or of gaze whose trials go against its coding."""

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design.sources import CONGRUENCE
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.io import names

# Chance takes a sum this many standard errors below 0 about three times in a million.
CERTAIN = 4.5


def is_negative(scores: np.ndarray | pd.Series) -> bool:
    """Whether the trials' scores, whose mean should not be negative, sum to far less than 0."""
    return bool(np.nansum(scores) < -CERTAIN * np.sqrt(np.nansum(np.square(scores))))


def centred(values: np.ndarray | pd.Series, group: np.ndarray) -> np.ndarray:
    """Each value less the mean of its group."""
    return np.asarray(values - pd.Series(values).groupby(group).transform("mean"))


_CODING = "A congruence is 1 in congruent trials, -1 in incongruent ones and 0 in neutral ones"


def _check_congruence(study: Study, congruence: np.ndarray, source: str, if_meant: str) -> None:
    if 0 <= congruence.min() < congruence.max():
        raise ValueError(
            f"{source} is never negative, so the model has no incongruent trial. {_CODING}. If "
            f"there was none, {if_meant}"
        )
    group = group_numbers(study.table, study.by)
    # In these models congruence brings the correct response forward, and an error never gets there.
    times = study.table["rt"].where(study.table["choice"] == 1, np.inf)
    speed = -times.groupby(group).rank(pct=True)
    if is_negative(centred(congruence, group) * centred(speed, group)):
        raise ValueError(
            f"{source} is reversed: where it is higher, responses are slower or more often wrong. "
            f"{_CODING}. If the effect really is reversed, {if_meant}"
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


# Among this many fixations, some are on each item.
_FEWEST = 30


def refuse_miscoded_gaze(study: Study) -> None:
    """Stop if gaze is always on one side, or if choices go against it or against the values."""
    specification = study.specification
    name = specification.argument_with("gaze")
    if specification.series is None or name not in specification.series.flat:
        return
    flat = specification.series.flat[name]
    looks, column = flat.entries.to_numpy(), flat.entries.name
    if len(looks) >= _FEWEST and not looks.min() < 0 < looks.max():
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

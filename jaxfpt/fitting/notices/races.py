"""Checks of a race: that its accumulators can differ, and how its stimulus is coded."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtrc

from jaxfpt._notices import typed
from jaxfpt.design.study import RESPONSES, Study, group_numbers
from jaxfpt.fitting.notices import miscoding
from jaxfpt.io import columns, series

# With this many trials, an accuracy that is no better than chance is worth reporting.
_FEWEST_FOR_ACCURACY = 100
# Responses are not equally likely if the p-value of their counts is under this.
_UNEVEN = 1e-5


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
    return model.signature.is_race and model.signature.is_built_in and not differ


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


def refuse_alike(study: Study) -> None:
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


def refuse_other_coding(study: Study) -> None:
    """Stop if the choices follow the stimulus far better once their labels are exchanged."""
    options = study.specification.options
    if options.stimulus is None or study.censoring.go_no_go:
        return
    counts = _counts(study, options.correct(_answered(study)))
    stimuli, choices = linear_sum_assignment(counts, maximize=True)
    moved = stimuli[stimuli != choices]
    gained, lost = counts[moved, choices[moved]], counts[moved, moved]
    if gained.sum() - lost.sum() > miscoding.CERTAIN * np.sqrt(gained.sum() + lost.sum()):
        code = moved[np.argmax(gained - lost)]
        stimulus, choice = (columns.listed([options.label(x)]) for x in (code, choices[code]))
        raise ValueError(
            f"the stimulus {options.stimulus!r} and the choice are coded differently: the stimulus "
            f"{stimulus} gets the response {choice} far more often than its own. Recode that "
            "column, so that it holds the response that would have been right"
        )


def notices(study: Study) -> Iterator[str]:
    """Yield a notice if the accumulators are alike, or if accuracy is at chance."""
    if _are_alike(study):
        yield f"All the accumulators have the same parameters. {_telling_apart(study)}."
    options, table = study.specification.options, _answered(study)
    if options.stimulus is None or len(table) < _FEWEST_FOR_ACCURACY:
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

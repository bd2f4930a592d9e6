"""Screens that are not trials, told by the labels that experimenters give them."""

import re

import pandas as pd

from jaxfpt.io import cells, names

# A person may end these with a key. A condition can have such a label too, but then it is common.
_BETWEEN_BLOCKS = re.compile(
    r"\b(instr(uct(ions?)?)?|intro(duction)?|welcome|good ?bye|farewell|debrief(ing)?|consent"
    r"|break|pause|rest|(get )?ready|thanks?|finish(ed)?|summary|demographics?)\d*\b|^end$"
)
_RARE = 0.1
# These are screens only if they are never answered.
_WITHIN_TRIALS = re.compile(
    r"\b(fix(ation)?|cross|feedback|fb|cue|mask|prime|blank|iti|isi|delay|interval|jitter|outcome"
    r"|countdown|baseline|null|start|end|trigger|pulse)\d*\b"
)
_UNANSWERED_TRIALS = re.compile(r"\b(no ?go|stop|catch|miss(ed)?|time ?out|omission|no resp\w*)\b")


def withholds(label: object) -> bool:
    """Whether a label names trials that go unanswered, such as no-go trials."""
    return isinstance(label, str) and bool(_UNANSWERED_TRIALS.search(names.words(label)))


def by_label(labels: pd.Series, answered: pd.Series) -> pd.Series:
    """Mark the rows whose label names a screen, such as "instructions" or "fixation"."""
    labels = cells.hashable(labels)
    answers = answered.groupby(labels.to_numpy(), sort=False).sum()
    most = _RARE * answers.sum()

    def is_screen(label: object, count: int) -> bool:
        words = names.words(label)
        is_named = _BETWEEN_BLOCKS.search(words) or (not count and _WITHIN_TRIALS.search(words))
        return bool(is_named) and count <= max(most, 1) and not withholds(label)

    found = labels.isin([label for label, count in answers.items() if is_screen(label, count)])
    return found & (2 * answered[found].sum() < answered.sum())


def never_answered(labels: pd.Series, answered: pd.Series) -> pd.Series:
    """Mark the rows whose label no answered row has."""
    labels = cells.hashable(labels).astype(object).where(labels.notna(), "")
    kept = [*labels[answered].unique(), *filter(withholds, labels.unique())]
    return ~labels.isin(kept)

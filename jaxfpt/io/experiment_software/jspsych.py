"""jsPsych 6 to 8, which writes a row for every screen, in milliseconds.

Nothing in a row says that it is a trial, so the other screens are told by their plugins, by the
data that the experimenter attached, and by what they show.
"""

import re
from collections.abc import Callable, Hashable
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxfpt.io import cells, column_names, columns, names
from jaxfpt.io.experiment_software.base import (
    Software,
    is_timed,
    named,
    never_answered,
    screens_by_label,
    texts,
    withholds,
)

_OTHER_PLUGINS = (
    r".*instructions|preload|fullscreen|call-function|browser-check|external-html|virtual-chinrest"
    r"|resize|pavlovia|pipe|mirror-camera|cloze|(poldrack-)?text|(survey|webgazer|initialize).*"
)
_KEYS = ("response", "key press", "button pressed")
# The columns that jsPsych and its plugins write, whatever the experiment.
_BUILT_IN = {
    *_KEYS,
    *("rt", "stimulus", "trial type", "trial index", "time elapsed", "internal node id"),
    *("plugin version", "responses", "success", "timeout", "view history", "question order"),
}
_LABEL = re.compile(r"\b(task|part|phase|stage|screen|event|type|tag|label|name)$|^trial id$")
_ADDRESSES_THE_PERSON = re.compile(
    r"\b(press|click|hit)\b.{0,60}\bto (continue|begin|start|proceed|finish|exit|end|complete)\b"
    r"|\bpress any key\b|\bthanks?( you)? for\b|\bwelcome to (the|this|our)\b"
)
_CROSS_OR_FEEDBACK = re.compile(
    r"\+|(correct|incorrect|wrong|error|too (slow|fast)|(please )?respond faster)\W*"
)
# A screen shown this often and never answered, such as a fixation cross, asked for no answer.
_NEVER_ANSWERED = 10
# A session has no more opening and closing screens than this.
_MOST_AT_THE_ENDS = 10


def pieces(data: bytes) -> list[bytes]:
    """Split CSV in which JATOS has joined results whose headers differ."""
    name, starts, headers = b'"trial_index"', [], set()
    at = data.find(name, 0, 2**16)
    while at >= 0:
        first, end = data.rfind(b"\n", 0, at) + 1, data.find(b"\n", at) + 1 or len(data)
        if b'"trial_type",' in (line := data[first:end]) and b'""trial_index""' not in line:
            starts.append(first)
            headers.add(line.strip())
        at = data.find(name, end)
    if len(headers) < 2:
        return [data]
    return [data[a:b] for a, b in pairwise([0, *starts[1:], len(data)])]


def _shown(table: pd.DataFrame) -> pd.Series:
    """The words on each screen, without their HTML."""
    stimuli = texts(table, "stimulus")
    words = {x: " ".join(re.sub(r"<[^<>]*+>", " ", x).split()) for x in stimuli.unique()}
    return stimuli.map(words)


def _matches(column: pd.Series, test: Callable[[Any], object]) -> pd.Series:
    return column.isin(list(filter(test, column.unique())))


def _attached(table: pd.DataFrame, rt: Hashable, answered: pd.Series) -> list[Hashable]:
    """The experimenter's own columns that most answered rows have, and some other row lacks."""
    has_value = table[
        [x for x in table.columns if names.words(x) not in _BUILT_IN and x != rt]
    ].notna()
    return list(
        has_value.columns[(2 * has_value[answered].sum() > answered.sum()) & ~has_value.all()]
    )


def _at_the_ends(table: pd.DataFrame, marked: pd.Series, answered: pd.Series) -> pd.Series:
    """Mark the few rows of each session that come before its first marked row or after its last."""
    session = np.cumsum(texts(table, "trial index").isin(["0", "0.0"]).to_numpy())
    so_far, in_all = marked.groupby(session).cumsum(), marked.groupby(session).transform("sum")
    outside = ~marked & ((so_far == 0) | (so_far == in_all)) & (in_all > 0)
    return outside & ((outside & answered).groupby(session).transform("sum") <= _MOST_AT_THE_ENDS)


class JsPsych(Software):
    name = "jsPsych"
    in_milliseconds = True
    signatures: ClassVar = ({"trial type", "trial index", "time elapsed"},)
    labels = ("task", "test part", "trial part", "phase", "trial id", "trial type")

    def more_times(self, table: pd.DataFrame) -> list[Hashable]:
        """Some plugins time their trials under a name of their own, and leave `rt` to screens."""
        if "rt" not in table.columns:
            return []
        others = [x for x in table.columns if x != "rt" and column_names.is_like_times(x)]
        is_untimed = table["rt"].isna()
        return [x for x in others if 2 * (is_timed(table, x) & is_untimed).sum() > table[x].count()]

    def choices(self, table: pd.DataFrame, rt: Hashable, usual: list[Hashable]) -> list[Hashable]:
        keys = [x for x in named(table, *_KEYS) if table[x][is_timed(table, rt)].notna().any()]
        return list(dict.fromkeys([*usual, *keys[:1]]))

    def cleaned(self, table: pd.DataFrame, rt: Hashable) -> pd.DataFrame:
        """cognition.run writes a lone quotation mark in each empty cell."""
        worded = {name: cells.hashable(x) for name, x in table.items() if x.dtype.kind == "O"}
        marked = {name: x.mask(x == '"') for name, x in worded.items() if (x == '"').any()}
        if not marked:
            return table
        return cells.tidy(columns.replaced(table, marked), cells.Decimal(), match_case=True)

    def keys(self, table: pd.DataFrame, rt: Hashable) -> pd.Series:
        keys = pd.Series(None, table.index, dtype=object)
        for name in named(table, *_KEYS):
            keys = keys.where(keys.notna(), cells.hashable(table[name]).astype(object))
        return keys

    def _unmarked(self, table: pd.DataFrame, rt: Hashable, answered: pd.Series) -> pd.Series:
        """Mark the screens that lack all the data which the experimenter attached to trials."""
        if not (attached := _attached(table, rt, answered)):
            return pd.Series(False, table.index)
        marked = table[attached].notna().any(axis=1)
        trials = marked & answered
        plugins, stimuli, keys = texts(table, "trial type"), _shown(table), self.keys(table, rt)
        is_new = ~stimuli.isin(stimuli[trials].unique()) | (stimuli == "")
        unlike = ~plugins.isin(plugins[trials].unique()) | ~keys.isin(keys[trials].unique())
        screens = ~marked & answered & unlike & is_new
        inside = ~marked & answered & ~screens & ~(ends := _at_the_ends(table, marked, answered))
        if inside.any():
            return screens  # Some trials lack these data too.
        screens |= ends & answered & is_new
        # Data that describe the response are absent from a missed trial as well.
        describe = (column_names.is_like_choices, column_names.is_like_times)
        if not all(any(test(x) for test in describe) for x in attached):
            screens |= ~marked & ~answered & is_new
        return screens

    def others(self, table: pd.DataFrame, rt: Hashable) -> dict[str, pd.Series]:
        plugins, shown = texts(table, "trial type"), _shown(table)
        other = _matches(plugins, re.compile(_OTHER_PLUGINS).fullmatch)
        answered = is_timed(table, rt) & ~other
        reasons = {"instructions, surveys and the like": other}
        addressed = _matches(shown, _ADDRESSES_THE_PERSON.search)
        if 4 * (addressed & answered).sum() < 3 * answered.sum():
            reasons["screens that ask for a key to go on, or greet or thank"] = addressed
            answered &= ~addressed
        reasons["screens of a plugin that is never answered"] = never_answered(plugins, answered)
        labels = [x for x in table.columns if _LABEL.search(names.words(x))]
        labels = [
            x for x in labels if table[x].dtype.kind == "O" and names.words(x) not in _BUILT_IN
        ]
        is_withheld = pd.Series(False, table.index)
        for name in labels[:20]:
            reasons[f"screens, as {name!r} says"] = rows = screens_by_label(table[name], answered)
            is_withheld |= _matches(cells.hashable(table[name]), withholds)
            answered &= ~rows
        unanswered = never_answered(texts(table, "stimulus"), answered) & ~is_withheld
        if tasks := [x for x in ("task", "test_part") if x in table.columns]:
            task, has_label = table[tasks[0]], table[tasks[0]].notna()
            reasons[f"of a {tasks[0]} that is never answered"] = never_answered(task, answered)
            # A screen with no label is a welcome or a farewell only if the trials have one.
            if answered[has_label].sum() > answered[~has_label].sum():
                reasons[f"screens with no {tasks[0]}"] = ~has_label
        elif "stimulus" in table.columns:
            stimuli = texts(table, "stimulus")
            is_common = stimuli.map(stimuli.value_counts()) >= _NEVER_ANSWERED
            reasons["screens that are often shown and never answered"] = unanswered & is_common
        is_sign = _matches(shown, _CROSS_OR_FEEDBACK.fullmatch)
        reasons["fixation crosses and feedback"] = unanswered & is_sign
        answered &= ~np.logical_or.reduce([x.to_numpy(bool) for x in reasons.values()])
        reasons["screens without the data that trials have"] = self._unmarked(table, rt, answered)
        return reasons

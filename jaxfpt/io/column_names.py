"""The usual names of columns and of responses, and the columns that the user asked for."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from jaxfpt.io import names, quoting
from jaxfpt.io.names import words

# With the default `rt` and `choice`, a column with one of these names is read unasked.
_TIME = re.compile(
    r"(.+\.)?(rt|(reaction|response)[ _]?time)([ _.]?[(\[]?(ms|msec|s|sec)[)\]]?)?|.+[ _]rt"
)
_RESPONSES = ("response", "resp", "key_press", "correct", "acc", "accuracy")
# What follows the name of a PsychoPy component or an E-Prime object.
_SUFFIXES = ("keys", "resp", "corr", "acc")

# Names with these `words` are only offered, in an error. The vaguer ones come if nothing else does.
LIKE_TIMES = (
    r"\brts?\b|(reaction|resp|response|decision|choice) ?time|latency",
    r"\b(time|duration)\b|\b(resp(onse)?|choice|key|press)\b.*\b(times|onsets?|at|timestamp)$",
)
_SUMMARY = r"elapsed|total|av(era)?g|\b(mean|std|sd)\b"
_LIKE_KEYS = r"choice|chose|decision|press|\b(resp|response|keys?|button|answer)\b"
_ACCURACY = r"\b(is ?)?(correct(ness)?|corr?|acc|accuracy|hit|success|errors?|err)\b"
_STIMULUS = (
    r"stim|target|source|expected|(corr?|correct|right|true) ?(resp|key|ans|button|choice|side)"
)
_PERSON = re.compile(
    r"(participant|subject|subj|sub|sbj|person|people|observer|pp[tn]?|par|vp|worker|prolific"
    r"|monkey|animal|rat|mouse)s?"
    r"[ _.]?(id|idx|nr|no|num|number|name|code|pid|(private|public)[ _.]?id)?|[ps]?id|file"
)

# What the labels of responses mean.
_CORRECT = r"correct\b.*|corr?|right|true|hit|yes|y|upper|word|old|go|accept"
_ERROR = (
    r"(in ?correct|errors?|wrong|false)\b.*|incorr?|err|miss|no|n|lower|non ?word|new|reject|0( 0)?"
)
_MISSED = (
    r"timed? ?outs?|miss(ed|ing)?|omission|omitted|none|too (slow|late)|nr|no ?(resp(onse)?|key)"
    r"|no ?answer|"
)

# Given as `choice`, this reads a column of responses if there is one, and otherwise only times.
IF_ANY = "\0"


def is_of_people(name: object) -> bool:
    """Whether a column of this name usually says whose trial each is."""
    return bool(_PERSON.fullmatch(names.plain(name)))


def may_be_of_items(name: object) -> bool:
    """Whether such a name is just as usual for items, trials or sessions."""
    return names.plain(name) in ("id", "file")


def is_like_times(name: object, pattern: str = LIKE_TIMES[0]) -> bool:
    return bool(re.search(pattern, words(name))) and not re.search(_SUMMARY, words(name))


def is_of_the_stimulus(name: object) -> bool:
    return bool(re.search(_STIMULUS, words(name)))


def is_accuracy(name: object) -> bool:
    """Whether a name says that its column scores the response. `Stim.ACC` does."""
    suffix = str(name).rpartition(".")[2]
    return bool(re.search(_ACCURACY, words(suffix))) and not is_of_the_stimulus(suffix)


def marks_errors(name: object) -> bool:
    """Whether a name says that its column is 1 for an error."""
    return bool(re.search(r"\b(errors?|err)\b", words(name)))


def is_like_choices(name: object) -> bool:
    """Whether a name says that its column holds the key, the choice or the accuracy."""
    is_key = re.search(_LIKE_KEYS, words(name)) and not is_of_the_stimulus(name)
    return bool(is_key) or is_accuracy(name)


def means_correct(label: object) -> bool:
    return bool(re.fullmatch(_CORRECT, words(label)))


def means_an_error(label: object) -> bool:
    return bool(re.fullmatch(_ERROR, words(label)))


def means_a_miss(label: object) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(_MISSED, words(label)))


class Wanted(NamedTuple):
    """The column names that the user asked for. The defaults also match the usual names."""

    rt: str
    choice: str | None

    def differences(self) -> list[tuple[str, str]]:
        """Each way to read `rt` as one name less another. A name may have a hyphen of its own."""
        text = str(self.rt)
        sides = [(text[: x.start()], text[x.end() :]) for x in re.finditer("-", text)]
        return [(quoting.unquoted(a.strip()), quoting.unquoted(b.strip())) for a, b in sides]

    def times(self, header: Iterable[Hashable]) -> list[Hashable]:
        """The columns that could hold the times; or, of a difference, the later moments."""
        header = list(header)
        plain = list(map(names.plain, header))
        for asked in (self.rt, *(later for later, _ in self.differences() if later)):
            folded = names.plain(asked)
            if alike := [x for x, name in zip(header, plain, strict=True) if name == folded]:
                return [asked] if asked in header else alike
        if self.rt != "rt":
            return []
        return [x for x, name in zip(header, plain, strict=True) if _TIME.fullmatch(name)]

    def choices(self, header: Iterable[Hashable], rt: Hashable) -> list[Hashable]:
        """The columns that could hold the choices that go with the time column `rt`."""
        header, owner = list(header), names.plain(rt).rpartition(".")[0]
        if self.choice == IF_ANY:
            return [x for x in header if names.plain(x) in ("choice", "response")]
        if self.choice in header:
            return [self.choice]
        usual = [[f"{owner}.{x}" for x in _SUFFIXES], _RESPONSES]
        for tier in [[names.plain(self.choice)], *(usual if self.choice == "choice" else [])]:
            if matches := [x for x in header if names.plain(x) in tier]:
                return matches
        return []

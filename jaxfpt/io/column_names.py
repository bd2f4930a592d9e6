"""The columns that the user asked for, and the usual names that the defaults stand for."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from jaxfpt.io import names, quoting

TIME = re.compile(
    r"(.+\.)?(rt|(reaction|response)[ _]?time)([ _.]?[(\[]?(ms|msec|s|sec)[)\]]?)?|.+[ _]rt"
)
_RESPONSES = ("response", "resp", "key_press")
_ACCURACIES = ("correct", "acc", "accuracy")
# What follows the name of a PsychoPy component or an E-Prime object.
_SUFFIXES = ("keys", "resp", "corr", "acc")

# Given as `choice`, this reads a column of responses if there is one, and otherwise only times.
IF_ANY = "\0"


class Wanted(NamedTuple):
    """The column names that the user asked for. The defaults also match conventional names."""

    rt: str
    choice: str | None

    def differences(self) -> list[tuple[str, str]]:
        """Each way to read `rt` as one name less another. A name may have a hyphen of its own."""
        text = str(self.rt)
        sides = [(text[: x.start()], text[x.end() :]) for x in re.finditer("-", text)]
        return [(quoting.unquoted(a.strip()), quoting.unquoted(b.strip())) for a, b in sides]

    def times(self, known: Iterable[Hashable]) -> list[Hashable]:
        """The known columns that could hold the times; or, of a difference, the later moments."""
        known = list(known)
        plain = list(map(names.plain, known))
        for asked in (self.rt, *(later for later, _ in self.differences() if later)):
            folded = names.plain(asked)
            if alike := [x for x, name in zip(known, plain, strict=True) if name == folded]:
                return [asked] if asked in known else alike
        if self.rt != "rt":
            return []
        return [x for x, name in zip(known, plain, strict=True) if TIME.fullmatch(name)]

    def choices(self, known: Iterable[Hashable], rt: Hashable) -> list[Hashable]:
        """The known columns that could hold the choices that go with the time column `rt`."""
        known, owner = list(known), names.plain(rt).rpartition(".")[0]
        if self.choice == IF_ANY:
            return [x for x in known if names.plain(x) in ("choice", "response")]
        if self.choice in known:
            return [self.choice]
        usual = [[f"{owner}.{x}" for x in _SUFFIXES], _RESPONSES, _ACCURACIES]
        for tier in [[names.plain(self.choice)], *(usual if self.choice == "choice" else [])]:
            if found := [x for x in known if names.plain(x) in tier]:
                return found
        return []

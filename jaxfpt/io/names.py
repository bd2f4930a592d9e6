"""Names of columns and labels, as they are typed: in any case, and with dots or spaces in them."""

import keyword
import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import TypeVar

import pandas as pd

from jaxfpt.io import quoting

_Name = TypeVar("_Name", bound=Hashable)

# A word that names a function, a keyword argument or a namespace of a formula is no column.
_WORD = r"(?<![\w.])(?!(?:np|contr)\.)[^\W\d]\w*(?!\w|\s*\(|\s*=(?!=))"


def trimmed(text: str) -> str:
    """Strip the spaces around a text, visible or not, and compose its accents (NFC)."""
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text.strip("\u200b\ufeff "))


def plain(name: object) -> str:
    """Fold a name's case and collapse its spaces, for comparison with others."""
    return " ".join(trimmed(str(name)).casefold().split())


def words(name: object) -> str:
    """A name as words in lower case: `stimOn_times` is "stim on times"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def in_a_test(name: Hashable) -> str:
    """A column's name as it is typed in `where`."""
    text = trimmed(str(name))
    # Words with spaces or dots between them need no backticks, which shells make hard to quote.
    return text if re.fullmatch(r"[A-Za-z]\w*([. ]\w+)+", text, re.ASCII) else quoting.written(text)


def find(name: _Name, known: Iterable[_Name]) -> _Name | None:
    """Look a name up exactly, or else ignoring case and spacing; None without a unique match."""
    known = list(known)
    alike = [x for x in known if plain(x) == plain(name)]
    return name if name in known else alike[0] if len(alike) == 1 else None


def spelled(expression: str, table: pd.DataFrame, labels: bool = False) -> str:
    """Respell the column names in an expression as the table has them, with backticks if needed.

    With `labels`, quoted text is spelled as in the columns that the expression reads.
    """
    names, read = [x for x in table.columns if isinstance(x, str)], []
    odd = [x for x in names if not x.isidentifier() and re.fullmatch(r"[^\W\d][\w. ]*\w", x)]
    whole = [rf"(?<![\w.]){re.escape(x)}(?!\w|\s*\()" for x in sorted(odd, key=len, reverse=True)]

    def column(match: re.Match[str]) -> str:
        text = match[0]
        reserved = text[0] in "'\"" or keyword.iskeyword(text)
        name = None if reserved else find(quoting.unquoted(text), names)
        if name is None:
            return text
        read.append(name)
        return text if text == quoting.written(name) else quoting.quoted(name)

    def label(match: re.Match[str]) -> str:
        if match[0][0] == "`" or "\\" in match[0]:
            return match[0]
        values = {x for name in read if table[name].dtype.kind == "O" for x in table[name].unique()}
        spelling = find(match[0][1:-1], [x for x in values if isinstance(x, str)])
        return match[0] if spelling is None else repr(spelling)

    pieces = "|".join([quoting.QUOTED, *whole, _WORD])
    expression = re.sub(pieces, column, expression, flags=re.IGNORECASE)
    return re.sub(quoting.QUOTED, label, expression) if labels else expression

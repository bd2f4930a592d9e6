"""Names of columns and labels, as they are typed: in any case, and with dots or spaces in them."""

import keyword
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxfpt.trials import quoting

# A word that names a function, a keyword argument or a namespace of a formula is no column.
_WORD = r"(?<![\w.])(?!(?:np|contr)\.)[^\W\d]\w*(?!\w|\s*\(|\s*=(?!=))"


def trimmed(text: str) -> str:
    """Without the spaces around it, visible or not, and with accents in their composed form."""
    text = text.strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text.strip("\u200b\ufeff "))


def plain(name: Any) -> str:
    """What is left of a name without its case and its spacing."""
    return " ".join(trimmed(str(name)).casefold().split())


def find(name: Any, known: Iterable[Any]) -> Any:
    """The known name that is this one, or else the only one like it; or None."""
    known = list(known)
    alike = [x for x in known if plain(x) == plain(name)]
    return name if name in known else alike[0] if len(alike) == 1 else None


def spelled(expression: str, table: pd.DataFrame, labels: bool = False) -> str:
    """A formula or a test with the table's own names, in backticks where they need them.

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
        known = {x for name in read if table[name].dtype.kind == "O" for x in table[name].unique()}
        found = find(match[0][1:-1], [x for x in known if isinstance(x, str)])
        return match[0] if found is None else repr(found)

    pieces = "|".join([quoting.QUOTED, *whole, _WORD])
    expression = re.sub(pieces, column, expression, flags=re.IGNORECASE)
    return re.sub(quoting.QUOTED, label, expression) if labels else expression

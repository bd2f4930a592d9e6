"""Formulas that choose their random effects, as in `cond + (1 + cond | person) + (1 | item)`."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design.links import Free
from jaxfpt.design.sources import Params, Setting
from jaxfpt.io import columns, quoting
from jaxfpt.io.column_names import is_of_people
from jaxfpt.io.names import find


class Bracket(NamedTuple):
    """One `(terms | grouping)` of a formula."""

    terms: str
    grouping: tuple[str, ...]  # the columns, several in `person:block`


class Chosen(NamedTuple):
    """A formula as it was typed, and its brackets."""

    formula: str
    brackets: list[Bracket]


class Split(NamedTuple):
    """Arguments of `fit` with no random effects in their formulas; and those, by parameter."""

    params: Params
    lapse: Setting
    by: str | Sequence[str] | None
    chosen: dict[str, Chosen]


@contextmanager
def quoting_formula(parameter: str, formula: str) -> Iterator[None]:
    """Put the whole formula at the head of any `ValueError`, in place of a part of it."""
    try:
        yield
    except ValueError as error:
        cause = re.sub(rf"^in the formula '{re.escape(parameter)} ~ .*?': ", "", str(error))
        raise ValueError(f"in the formula '{parameter} ~ {formula}': {cause}") from None


def _outermost(text: str) -> Iterator[tuple[int, list[int], int]]:
    """The start of each outermost bracket, the places of its own bars, and its end."""
    depth, start, bars = 0, 0, list[int]()
    for place, mark in enumerate(text):
        if mark in "([{":
            if (depth := depth + 1) == 1:
                start, bars = place, []
        elif mark in ")]}":
            if (depth := depth - 1) == 0:
                yield start, bars, place + 1
        elif mark == "|" and depth == 1:
            bars.append(place)


def _grouping(text: str, masked: quoting.Masked, table: pd.DataFrame) -> tuple[str, ...]:
    """The columns that are named after a bar."""
    names = [quoting.unquoted(masked.restored(part.strip())) for part in text.split(":")]
    found = [find(name, table.columns) for name in names]
    if None in found and re.search(r"[+*/()]", text):
        raise ValueError(
            "a bar is followed by one column, or by columns joined with ':'. Give each grouping "
            "its own brackets; blocks within people are (1 | person) + (1 | person:block)"
        )
    for name, own in zip(names, found, strict=True):
        if own is None:
            raise ValueError(columns.unknown("column", name, table.columns))
    return tuple(dict.fromkeys(filter(None, found)))


def _parts(formula: str, table: pd.DataFrame) -> tuple[str, list[Bracket]]:
    """The fixed part of a formula, and its brackets."""
    masked = quoting.masked(formula)
    text, kept, brackets, done = masked.text, "", [], 0
    if text.count("(") > text.count(")"):
        raise ValueError("a bracket is never closed")
    for start, bars, end in _outermost(text):
        before, after = text[:start].rstrip(), text[end:].lstrip()
        is_added = before[-1:] in ("", "+") and after[:1] in ("", "+", "-")
        if not (bars and text[start] == "(" and is_added):
            continue
        if len(bars) > 1:
            raise ValueError(
                "write a single '|'. Random effects are independent, unless you give "
                + typed("correlated=True", "--correlated")
            )
        if not (terms := masked.restored(text[start + 1 : bars[0]]).strip()) or terms == "0":
            raise ValueError("a bar needs terms before it. A random intercept is (1 | person)")
        brackets.append(Bracket(terms, _grouping(text[bars[0] + 1 : end - 1], masked, table)))
        kept, done = kept + text[done:start].rstrip().removesuffix("+").rstrip(), end
    fixed = masked.restored(kept + text[done:]).strip().removeprefix("+").strip()
    return fixed or "1", brackets


def _people_of(chosen: Mapping[str, Chosen]) -> list[str]:
    """The grouping that stands in for a missing `by`, whatever the order of the brackets."""
    groupings = sorted({x.grouping for formula in chosen.values() for x in formula.brackets})
    candidates = [x for x in groupings if any(map(is_of_people, x))] or groupings
    # Blocks within people, as in `person:block`, are no rival to `person`.
    outermost = [x for x in candidates if not any({*other} < {*x} for other in candidates)]
    if len({frozenset(x) for x in outermost}) > 1:
        raise ValueError(
            f"the formulas group the trials by {columns.listed([':'.join(x) for x in outermost])}, "
            f"and any of these could be the people. Say which with {typed('by=', '--by')}. Every "
            "parameter without brackets then differs between them, unless it is named in "
            + typed("shared=", "--shared")
        )
    return list(outermost[0])


def split(
    trials: pd.DataFrame, params: Params, lapse: Setting, by: str | Sequence[str] | None
) -> Split:
    """Take the random effects out of the formulas. Without `by`, one grouping takes its place."""
    chosen: dict[str, Chosen] = {}

    def without(name: str, setting: Setting) -> Setting:
        free = Free(setting) if isinstance(setting, str) else setting
        if not (isinstance(free, Free) and "|" in free.formula):
            return setting
        with quoting_formula(name, free.formula):
            fixed, brackets = _parts(free.formula, trials)
            if re.fullmatch(r"[^({]*\|[^({]*", quoting.masked(fixed).text):
                raise ValueError("put each random effect in brackets, as in x + (1 | person)")
        if not brackets:
            return setting
        chosen[name] = Chosen(free.formula, brackets)
        return dataclasses.replace(free, formula=fixed)

    # Arguments of the wrong type are left for `prepare` to refuse.
    if isinstance(params, Mapping) and isinstance(trials, pd.DataFrame):
        params = {x: without(x, y) if isinstance(y, str | Free) else y for x, y in params.items()}
    lapse = without("lapse", lapse) if isinstance(trials, pd.DataFrame) else lapse
    if chosen and (by is None or (isinstance(by, Sequence) and not by)):
        by = _people_of(chosen)
    return Split(params, lapse, by, chosen)

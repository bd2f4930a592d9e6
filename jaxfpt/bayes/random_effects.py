"""Formulas that choose their random effects, as in `cond + (1 + cond | person) + (1 | item)`."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design.formulas import matrices
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.sources import Params, Setting
from jaxfpt.design.specification import Estimated
from jaxfpt.design.states.chain import STATE
from jaxfpt.design.study import RESPONSES, Study, group_numbers
from jaxfpt.io import columns, quoting, series
from jaxfpt.io.column_names import is_of_people
from jaxfpt.io.names import find
from jaxfpt.results.storage import plain_rows

# Names that the posterior uses for dimensions of its own, or as the suffixes of its variables.
_TAKEN = ("person", "chain", "draw", "trial", "coefficient", "mu", "tau", "mean", "sd", "term")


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
def _quoting_formula(parameter: str, formula: str) -> Iterator[None]:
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
    matches = [find(name, table.columns) for name in names]
    if None in matches and re.search(r"[+*/()]", text):
        raise ValueError(
            "a bar is followed by one column, or by columns joined with ':'. Give each grouping "
            "its own brackets; blocks within people are (1 | person) + (1 | person:block)"
        )
    if None in matches:
        raise ValueError(columns.unknown("column", names[matches.index(None)], table.columns))
    return tuple(dict.fromkeys(filter(None, matches)))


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
    """The grouping that replaces a missing `by`, whatever the order of the brackets."""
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


def split_formulas(
    trials: pd.DataFrame, params: Params, lapse: Setting, by: str | Sequence[str] | None
) -> Split:
    """Take the random effects out of the formulas. Without `by`, one grouping takes its place."""
    chosen: dict[str, Chosen] = {}

    def without(name: str, setting: Setting) -> Setting:
        free = Free(setting) if isinstance(setting, str) else setting
        if not (isinstance(free, Free) and "|" in free.formula):
            return setting
        with _quoting_formula(name, free.formula):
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


class Grouping(NamedTuple):
    """A grouping of the trials other than by people, such as by items."""

    name: str
    labels: list[object]  # of its levels
    level: np.ndarray  # [trial]
    designs: dict[str, Design]  # of its effects, by parameter

    @property
    def prefix(self) -> str:
        """What the names of its variables and priors begin with."""
        return f"{self.name}_"

    @property
    def size(self) -> int:
        """How many effects each level has."""
        return sum(len(design.terms) for design in self.designs.values())

    def places(self, parameter: str) -> slice:
        """Where a parameter's effects are among those of a level."""
        before = list(self.designs.values())[: list(self.designs).index(parameter)]
        start = sum(len(design.terms) for design in before)
        return slice(start, start + len(self.designs[parameter].terms))


def columns_of(chosen: Mapping[str, Chosen], crossed: Sequence[Grouping]) -> list[str]:
    """The columns that the brackets group by, and those that further groupings' effects read."""
    names = [
        x for formula in chosen.values() for bracket in formula.brackets for x in bracket.grouping
    ]
    return names + [x for grouping in crossed for y in grouping.designs.values() for x in y.reads]


class Personal(NamedTuple):
    """The effects that a formula gives to each person."""

    design: Design
    loading: np.ndarray  # [term, effect]: each effect as a combination of the parameter's terms
    has_mean: np.ndarray  # [term]: False for one that is in the brackets only


def level_labels(table: pd.DataFrame, names: list[str]) -> list[object]:
    """A label for each combination of these columns, in the order of `group_numbers`."""
    first = np.unique(group_numbers(table, names), return_index=True)[1]
    rows = [[*row.values()] for row in plain_rows(table[names].iloc[first])]
    return [x[0] if len(x) == 1 else ", ".join(map(str, x)) for x in rows]


def varying_terms(matrix: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Mark the terms that vary within some group, beyond what the terms before them explain.

    The rest, such as a patient group or an age, only tell the groups apart.
    """
    varies, sizes = np.zeros(matrix.shape[1], bool), np.maximum(np.abs(matrix).max(0), 1e-300)
    for rows in members:
        distinct = np.unique(matrix[rows] / sizes, axis=0)
        ranks = [np.linalg.matrix_rank(distinct[:, : k + 1], 1e-9) for k in range(len(varies))]
        if (varies := varies | (np.diff(ranks, prepend=0) > 0)).all():
            break
    return varies


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(0), 1e-300)))


def _levels_of(study: Study, names: tuple[str, ...]) -> np.ndarray:
    """Each trial's level of a grouping."""
    table = study.table
    for name in names:
        if name in study.kind.columns:
            raise ValueError(f"cannot group by {name!r}, which is what the model explains")
        if series.holds_lists(columns.complete(table, name)):
            raise ValueError(f"cannot group by {name!r}, which holds lists")
    level = group_numbers(table, list(names))
    if not level.any():
        raise ValueError(
            f"the grouping {':'.join(names)!r} has only one level, and a random effect needs at "
            "least two. Leave its brackets out"
        )
    return level


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two groupings put the same trials together."""
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def _design(study: Study, parameter: Estimated, terms: str) -> Design:
    """The design of the terms in a bracket, with the same rows as the parameter's own."""
    specification, fixed = study.specification, parameter.design
    states, lacking = specification.states_of(fixed), []
    if fixed.width == states and specification.model.signature.is_race:
        lacking += specification.options.factors(study.table)
    if states == 1 and specification.states is not None:
        lacking.append(STATE)
    if used := set(matrices.reads(parameter.name, terms, study.table, lacking)) & {*lacking}:
        raise ValueError(f"{min(used)} is in the brackets only. Add it to the fixed part too")
    make = partial(matrices.design, parameter.name, terms)
    return specification.with_rows_of(fixed, make, study.table)


def _joined(designs: list[Design], level: np.ndarray, grouping: str) -> Design:
    """All of one grouping's effects on a parameter, once each is known to be estimable."""
    matrix, terms = np.hstack([x.matrix for x in designs]), [y for x in designs for y in x.terms]
    level = np.repeat(level, designs[0].width)
    members = np.split(np.argsort(level, kind="stable"), np.cumsum(np.bincount(level))[:-1])
    is_steady = np.all([np.ptp(matrix[rows], axis=0) == 0 for rows in members], axis=0)
    # A steady term of zeros and ones is the intercept of some levels, and not a slope.
    is_slope = ~np.isin(matrix, (0, 1)).all(0)
    if (is_refused := ~varying_terms(matrix, members) | (is_steady & is_slope)).any():
        k = is_refused.argmax()
        if _rank(matrix[:, : k + 1]) <= k:
            raise ValueError(
                f"the random effect {terms[k]!r} of {grouping!r} repeats those before it, or is "
                "always 0. Each bracket has an intercept of its own unless it begins with '0 +'"
            )
        raise ValueError(
            f"{terms[k]!r} never varies within a level of {grouping!r}"
            + ("" if is_steady[k] else " apart from the terms before it")
            + ", so it can have no random slope there. Keep it outside the brackets only"
        )
    reads = list(dict.fromkeys(name for design in designs for name in design.reads))
    return Design(matrix, terms, reads, None, designs[0].width, tuple(designs))


def _personal(fixed: Design, random: Design | None) -> tuple[Design, Personal]:
    """A parameter's design with the terms that only its people have, and how they load on it."""
    if random is None:
        random = Design(fixed.matrix[:, :0], [], [], None, fixed.width)
    whole = fixed
    for column, term in zip(random.matrix.T, random.terms, strict=True):
        if _rank(longer := np.column_stack([whole.matrix, column])) > _rank(whole.matrix):
            reads = list(dict.fromkeys([*whole.reads, *random.reads]))
            whole = Design(longer, [*whole.terms, term], reads, None, fixed.width, (fixed, random))
    sizes = np.maximum(np.abs(whole.matrix).max(0), 1e-300)
    loading = np.linalg.lstsq(whole.matrix / sizes, random.matrix)[0]
    loading = np.where(np.abs(loading) < 1e-9 * np.abs(random.matrix).max(0), 0, loading)
    loading = loading / sizes[:, None]
    loading = np.where(np.abs(np.abs(loading) - 1) < 1e-9, np.sign(loading), loading)
    for k, column in enumerate(random.matrix.T):
        # Where the fixed terms are collinear, an effect that is one of them still loads on it only.
        if (same := (column == whole.matrix.T).all(1)).any():
            loading[:, k] = np.arange(len(same)) == same.argmax()
    return whole, Personal(random, loading, np.arange(len(whole.terms)) < len(fixed.terms))


def _refuse_unsupported(study: Study, name: str, is_crossed: bool, is_longer: bool) -> None:
    learning = study.specification.learning
    if is_crossed and study.specification.solved:
        raise ValueError(
            "a model that needs the solver can have random effects of the people only, since its "
            "likelihood is approximated one person at a time"
        )
    if learning is not None and name in learning.names and (is_crossed or is_longer):
        raise ValueError(
            "a learner's parameter can have random effects of the people only, on terms that are "
            "in the fixed part too"
        )


def resolve(
    study: Study, chosen: Mapping[str, Chosen]
) -> tuple[Study, dict[str, Personal], tuple[Grouping, ...]]:
    """Sort the chosen effects into those of the people, by parameter, and of further groupings.

    In the study that is returned, a design includes the terms that only the people have.
    """
    table, estimated, personal = study.table, [], {}
    people = Grouping(":".join(study.by), [], group_numbers(table, study.by), {})
    groupings = [people]

    def grouping_of(names: tuple[str, ...]) -> int:
        level, name = _levels_of(study, names), ":".join(names)
        if not any(_are_alike(x.level, level) for x in groupings):
            if name in (*_TAKEN, *RESPONSES, *(p.name for p in study.specification.estimated)):
                raise ValueError(f"the posterior has another use for {name!r}: rename the column")
            groupings.append(Grouping(name, level_labels(table, list(names)), level, {}))
        return next(i for i, x in enumerate(groupings) if _are_alike(x.level, level))

    for parameter in study.specification.estimated:
        if (name := parameter.name) in chosen:
            with _quoting_formula(name, chosen[name].formula):
                parts: dict[int, list[Design]] = {}
                for terms, names in chosen[name].brackets:
                    designs = parts.setdefault(grouping_of(names), [])
                    designs.append(_design(study, parameter, terms))
                for i, designs in parts.items():
                    grouping = groupings[i]
                    grouping.designs[name] = _joined(designs, grouping.level, grouping.name)
                design, personal[name] = _personal(parameter.design, people.designs.get(name))
                _refuse_unsupported(study, name, max(parts) > 0, design is not parameter.design)
            parameter = parameter._replace(design=design)
        estimated.append(parameter)
    if chosen:
        study = study._replace(specification=study.specification.redesigned(estimated))
    return study, personal, tuple(groupings[1:])

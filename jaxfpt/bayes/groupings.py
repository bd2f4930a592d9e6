"""The random effects that formulas chose, checked against the trials."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt.bayes.formulas import Chosen, quoting_formula
from jaxfpt.design import formulas
from jaxfpt.design.formulas import Design
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import RESPONSES, Study, group_numbers
from jaxfpt.io import columns, series
from jaxfpt.results.storage import plain_rows

# Names that the posterior uses for dimensions of its own, or as the suffixes of its variables.
_TAKEN = ("person", "chain", "draw", "trial", "coefficient", "mu", "tau", "mean", "sd", "term")


class Grouping(NamedTuple):
    """A grouping of the trials other than by people, such as by items."""

    name: str
    labels: list[object]  # of its levels
    level: np.ndarray  # [trial]
    designs: dict[str, Design]  # of its effects, by parameter

    @property
    def size(self) -> int:
        """How many effects each level has."""
        return sum(len(design.terms) for design in self.designs.values())

    def places(self, parameter: str) -> slice:
        """Where a parameter's effects are among those of a level."""
        before = list(self.designs.values())[: list(self.designs).index(parameter)]
        start = sum(len(design.terms) for design in before)
        return slice(start, start + len(self.designs[parameter].terms))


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


def own_terms(matrix: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Mark the terms that vary within some group, beyond what the terms before them explain.

    The rest, such as a patient group or an age, only tell the groups apart.
    """
    varies, sizes = np.zeros(matrix.shape[1], bool), np.maximum(np.abs(matrix).max(0), 1e-300)
    for rows in members:
        own = np.unique(matrix[rows] / sizes, axis=0)
        ranks = [np.linalg.matrix_rank(own[:, : k + 1], 1e-9) for k in range(len(varies))]
        if (varies := varies | (np.diff(ranks, prepend=0) > 0)).all():
            break
    return varies


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(0), 1e-300)))


def _levels_of(table: pd.DataFrame, names: tuple[str, ...]) -> np.ndarray:
    """Each trial's level of a grouping."""
    for name in names:
        if name in RESPONSES:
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
    specification, width = study.specification, parameter.design.width
    make = specification.options.design if width > 1 else formulas.design
    if width == 1 and specification.model.signature.is_race:
        factors = specification.options.factors(study.table)
        for name in set(formulas.reads(parameter.name, terms, study.table, factors)) & {*factors}:
            raise ValueError(f"{name} is in the brackets only. Add it to the fixed part too")
    design = make(parameter.name, terms, study.table)
    return design._replace(matrix=np.repeat(design.matrix, width // design.width, 0), width=width)


def _joined(designs: list[Design], level: np.ndarray, grouping: str) -> Design:
    """All of one grouping's effects on a parameter, once each is known to be estimable."""
    matrix, terms = np.hstack([x.matrix for x in designs]), [y for x in designs for y in x.terms]
    level = np.repeat(level, designs[0].width)
    members = np.split(np.argsort(level, kind="stable"), np.cumsum(np.bincount(level))[:-1])
    is_steady = np.all([np.ptp(matrix[rows], axis=0) == 0 for rows in members], axis=0)
    # A steady term of zeros and ones is the intercept of some levels, and not a slope.
    is_slope = ~np.isin(matrix, (0, 1)).all(0)
    for k in np.flatnonzero(~own_terms(matrix, members) | (is_steady & is_slope)):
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
    return Design(matrix, terms, reads, None, designs[0].width)


def _personal(fixed: Design, own: Design | None) -> tuple[Design, Personal]:
    """A parameter's design with the terms that only its people have, and how they load on it."""
    if own is None:
        own = Design(fixed.matrix[:, :0], [], [], None, fixed.width)
    whole = fixed
    for column, term in zip(own.matrix.T, own.terms, strict=True):
        if _rank(longer := np.column_stack([whole.matrix, column])) > _rank(whole.matrix):
            reads = list(dict.fromkeys([*whole.reads, *own.reads]))
            whole = Design(longer, [*whole.terms, term], reads, None, fixed.width)
    sizes = np.maximum(np.abs(whole.matrix).max(0), 1e-300)
    loading = np.linalg.lstsq(whole.matrix / sizes, own.matrix)[0]
    loading = np.where(np.abs(loading) < 1e-9 * np.abs(own.matrix).max(0), 0, loading)
    loading = loading / sizes[:, None]
    loading = np.where(np.abs(np.abs(loading) - 1) < 1e-9, np.sign(loading), loading)
    for k, column in enumerate(own.matrix.T):
        # Where the fixed terms are collinear, an effect that is one of them still loads on it only.
        if (same := (column == whole.matrix.T).all(1)).any():
            loading[:, k] = np.arange(len(same)) == same.argmax()
    return whole, Personal(own, loading, np.arange(len(whole.terms)) < len(fixed.terms))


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
        level, name = _levels_of(table, names), ":".join(names)
        if not any(_are_alike(x.level, level) for x in groupings):
            if name in (*_TAKEN, *RESPONSES, *(p.name for p in study.specification.estimated)):
                raise ValueError(f"the posterior has another use for {name!r}: rename the column")
            groupings.append(Grouping(name, level_labels(table, list(names)), level, {}))
        return next(i for i, x in enumerate(groupings) if _are_alike(x.level, level))

    for parameter in study.specification.estimated:
        if (name := parameter.name) in chosen:
            with quoting_formula(name, chosen[name].formula):
                parts: dict[int, list[Design]] = {}
                for terms, names in chosen[name].brackets:
                    parts.setdefault(grouping_of(names), []).append(
                        _design(study, parameter, terms)
                    )
                for i, designs in parts.items():
                    own = groupings[i]
                    own.designs[name] = _joined(designs, own.level, own.name)
                design, personal[name] = _personal(parameter.design, people.designs.get(name))
                _refuse_unsupported(study, name, max(parts) > 0, design is not parameter.design)
            parameter = parameter._replace(design=design)
        estimated.append(parameter)
    if chosen:
        study = study._replace(specification=study.specification.redesigned(estimated))
    return study, personal, tuple(groupings[1:])

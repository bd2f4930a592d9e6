"""The part of a specification that is compiled in."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

from jaxfpt.design.binding import Model
from jaxfpt.design.learning import Rule
from jaxfpt.design.specification import Specification


class Slot(NamedTuple):
    """What the compiled code knows of an estimated parameter."""

    name: str
    anchors: int
    link: str
    role: str | None


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that the compiled search depends on. Equal structures share their compilations."""

    model: Model = dataclasses.field(compare=False)
    identity: Hashable  # equal only for models that compute the same, in every method
    objective: str
    slots: tuple[Slot, ...]
    zeros: tuple[str, ...]  # parameters fixed at 0, which a process may then leave out
    start: str | None  # the argument that is the start, if a range around it is estimated
    level: int | None  # of the solver's refinement, if there is a solver
    counts_steps: bool = False  # whether each step is so slow that it moves a progress bar
    rule: Rule | None = None  # by which values are learned
    has_cusps: bool = False  # whether the likelihood has cusps in some estimated parameter


def structure_of(specification: Specification, objective: str) -> Structure:
    """The static part of a specification."""
    slots = tuple(
        Slot(p.name, len(p.design.terms), p.free.link or "identity", p.role)
        for p in specification.estimated
    )
    zeros = tuple(name for name, value in specification.fixed.items() if value == 0)
    has_range = any(slot.role == "start_range" for slot in slots)
    start = specification.argument_with("start") if has_range else None
    rule = specification.learning and specification.learning.rule
    has_cusps = any(slot.name in specification.model.traits.timing for slot in slots)
    model, level = specification.model, 0 if specification.solved else None
    return Structure(
        model, model.key, objective, slots, zeros, start, level, rule=rule, has_cusps=has_cusps
    )

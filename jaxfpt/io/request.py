"""The arguments of `read_trials` as one record, and the checks on them."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from jaxfpt.io import columns, names
from jaxfpt.io.advice import argument
from jaxfpt.io.column_names import Wanted
from jaxfpt.io.labels import Label

Location = str | os.PathLike[str]
Source = Location | Sequence[Location] | pd.DataFrame
_Several = Label | Sequence[Label] | set[Label]
Codes = _Several | Mapping[str, _Several]

_ALLOWED = {
    "unit": ("s", "ms"),
    "events_unit": ("s", "ms"),
    "decimal": (".", ","),
    "angles": ("degrees", "radians"),
}


class Request(NamedTuple):
    """The arguments of `read_trials`, which says what they mean."""

    rt: str = "rt"
    choice: str | None = "choice"
    upper: Hashable | None = None
    unit: str | None = None
    where: str | None = None
    missed: bool = False
    missing: Codes = ()
    no_response: Codes = ()
    columns: Sequence[str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    match_case: bool | None = None
    choices: Sequence[Label] | None = None
    events: Location | pd.DataFrame | None = None
    on: str | Sequence[str] | None = None
    onset: str | None = None
    duration: str | None = None
    events_unit: str | None = None
    angles: str | None = None
    wrap: int | None = None
    angle_columns: str | Sequence[str] = ()
    rating: str | None = None
    # A deadline on the command line implies `missed`, but not for a trial that recorded a key.
    expects_misses: bool = False

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.rt, self.choice)

    @property
    def allows_misses(self) -> bool:
        return self.missed or self.expects_misses

    def check(self) -> None:
        """Refuse arguments that no source could satisfy."""
        for name, allowed in _ALLOWED.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value in allowed):
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, allowed))}, but is {value!r}"
                )
        if self.choice is None and self.upper is not None:
            raise ValueError(
                f"upper names a response, so it needs their column: {argument('choice')}"
            )
        if self.choices is not None and (self.upper is not None or self.choice is None):
            raise ValueError(
                "choices lists the responses, so it needs their column, and cannot go with upper. "
                "Of two choices the second is the upper boundary"
            )
        self._check_angles()
        if self.columns is not None:
            is_list = pd.api.types.is_list_like(self.columns, allow_sets=False)
            if not (is_list and len(self.columns) and all(type(x) is str for x in self.columns)):
                raise ValueError(
                    "columns must list a name for each column, in order, such as "
                    f"{argument('columns', ['subject', 'choice', 'rt'])}, but is "
                    f"{self.columns!r:.80}"
                )

    def _check_angles(self) -> None:
        if pd.api.types.is_list_like(self.wrap) or self.wrap not in (None, 180, 360):
            raise ValueError(
                "wrap must be 180 for orientations or 360 for directions, in degrees whatever the "
                f"unit of the angles, but is {self.wrap!r:.80}"
            )
        if self.angles is None and (self.wrap is not None or listed(self.angle_columns)):
            raise ValueError(
                f"{argument('wrap')} and {argument('angle_columns')} need the unit of the angles: "
                f"{argument('angles', 'degrees')} or {argument('angles', 'radians')}"
            )
        has_labels = self.upper is not None or self.choices is not None
        if self.angles is not None and (has_labels or self.choice is None):
            raise ValueError(
                f"responses that are angles need their column, and cannot go with "
                f"{argument('upper')} or {argument('choices')}, which are for discrete choices"
            )


def listed(codes: object) -> list[object]:
    """One code or several, as a list."""
    return list(codes) if isinstance(codes, list | tuple | set) else [codes]


def codes_by_column(
    name: str, codes: Codes, header: list[Hashable], roles: Mapping[str, Hashable]
) -> tuple[list[object], dict[Hashable, list[object]]]:
    """Split the argument `missing` or `no_response` into bare codes, and codes for one column.

    `roles` gives the columns that "rt" and "choice" stand for.
    """
    bare: list[object] = []
    by_column: dict[Hashable, list[object]] = {}
    if isinstance(codes, Mapping):
        for typed, values in codes.items():
            key = roles[typed] if typed in roles else columns.look_up(typed, header, f"in {name}, ")
            by_column.setdefault(key, []).extend(listed(values))
        return bare, by_column
    for code in listed(() if codes is None else codes):
        typed, is_named, value = str(code).partition("=")
        if is_named and (key := roles.get(typed, names.find(typed, header))) is not None:
            by_column.setdefault(key, []).append(value)
        else:
            bare.append(code)
    return bare, by_column

"""How a notice or a refusal names groups, rows and coefficients."""

from collections.abc import Sequence

import numpy as np

from jaxfpt.design.study import Study
from jaxfpt.io import columns

_MOST_GROUPS = 5


def joined(parts: Sequence[str], total: int | None = None) -> str:
    """Join phrases as a list in a sentence. If they are only some of a `total`, count the rest."""
    parts = [*parts, f"{total - len(parts)} more"] if total and total > len(parts) else parts
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def group_names(study: Study) -> list[str]:
    """Name each group by its labels, as in "subject = 3"."""
    rows = study.labels().to_dict("records")
    return [", ".join(f"{name} = {value}" for name, value in row.items()) for row in rows]


def in_groups(study: Study, which: np.ndarray) -> str:
    """A phrase such as " for subject = 3 and subject = 7"; empty if the fit has no groups."""
    if not study.by:
        return ""
    if len(which) > 1 and which.all():
        return " in every group"
    names = [name for name, chosen in zip(group_names(study), which, strict=True) if chosen]
    names = [f"({name})" if len(study.by) > 1 else name for name in names]
    return f" for {joined(names[:_MOST_GROUPS], len(names))}"


def row(study: Study, position: int, detail: str = "") -> str:
    """Name a row of the study's table by its place in the file or DataFrame that the user gave."""
    place, label = study.origin.of(position)
    is_from_file = study.origin.index.names[-1] == columns.SOURCE_ROW
    if is_from_file and isinstance(label, int | np.integer | tuple):
        name, details = columns.row_number(label), [detail]
    else:
        parts = label if isinstance(label, tuple) else [label]
        index = ", ".join(columns.listed([part]) for part in parts)
        name, details = str(place + 1), [f"index {index}", detail]
    return f"row {name} ({', '.join(filter(None, details))})".removesuffix(" ()")


def coefficient(study: Study, number: int) -> str:
    """Name one of the specification's terms, as in "t0", "v (coh)" or "log(a)"."""
    name, term = study.specification.terms[number]
    link = next(p.free.link for p in study.specification.estimated if p.name == name)
    name = name if link in (None, "identity") else f"{link}({name})"
    return name if term == "Intercept" else f"{name} ({term})"

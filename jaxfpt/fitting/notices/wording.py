"""How a notice or a refusal names groups and rows."""

import numpy as np

from jaxfpt.design.study import Study
from jaxfpt.io import columns

_MOST_GROUPS = 5


def in_groups(study: Study, which: np.ndarray) -> str:
    """A phrase such as " for subject = 3 and subject = 7"; empty if the fit has no groups."""
    if not study.by:
        return ""
    if len(which) > 1 and which.all():
        return " in every group"
    chosen = [row for row, x in zip(study.labels().to_dict("records"), which, strict=True) if x]
    names = [", ".join(f"{name} = {value}" for name, value in row.items()) for row in chosen]
    names = [f"({name})" if len(study.by) > 1 else name for name in names]
    if len(names) > _MOST_GROUPS:
        names[_MOST_GROUPS:] = [f"{len(names) - _MOST_GROUPS} more"]
    return " for " + " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def row(study: Study, position: int) -> str:
    """Name a row of the study's table by its place in the file or DataFrame that the user gave."""
    place, label = study.origin.of(position)
    is_from_file = study.origin.index.names[-1] == columns.SOURCE_ROW
    if is_from_file and isinstance(label, int | np.integer | tuple):
        return f"row {columns.row_number(label)}"
    parts = label if isinstance(label, tuple) else [label]
    return f"row {place + 1} (index {', '.join(columns.listed([part]) for part in parts)})"

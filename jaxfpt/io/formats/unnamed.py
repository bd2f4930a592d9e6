"""The error for a table with no header, with a guess at the names of its columns."""

import numpy as np
import pandas as pd

from jaxfpt.io import cells
from jaxfpt.io.advice import Unclear, argument
from jaxfpt.io.experiment_software import psytoolkit

# With more columns than this, a list of their names would not be advice that anyone could check.
_MOST_NAMED = 60


def _time_score(column: pd.Series) -> float:
    """How much a column looks like response times: varied, positive, and not counting up."""
    values = pd.to_numeric(column, errors="coerce").dropna().to_numpy(float)
    values = values[np.isfinite(values)]
    if len(values) < 2 or np.mean(values > 0) < 0.5:
        return 0
    counts_up = len(values) > 5 and np.mean(np.diff(values) > 0) > 0.85
    is_small_code = np.all(values == np.round(values)) and np.median(values) < 100
    return 0 if counts_up or is_small_code else len(np.unique(values))


def _guess(table: pd.DataFrame) -> list[str] | None:
    parts = [cells.hashable(column) for _, column in table.items()]
    scores = list(map(_time_score, parts))
    if max(scores, default=0) < 2:
        return None
    rt = int(np.argmax(scores))
    names = [f"column_{i + 1}" for i in range(len(parts))]
    names[rt] = "rt"
    # A column that changes only once or never, such as the subject's number, is no response.
    varied = [i for i, x in enumerate(parts) if i != rt and x.ne(x.shift()).sum() > 2]
    nearest = sorted(varied, key=lambda i: abs(i - rt))
    for i in (x for x in nearest if abs(x - rt) == 1):
        if psytoolkit.is_status(parts[i], parts[rt]) and (parts[i] == 1).mean() > 0.5:
            names[i] = psytoolkit.STATUS
            return names
    if two := [i for i in nearest if parts[i].nunique() == 2]:
        names[two[0]] = "choice"
    return names


def error(table: pd.DataFrame) -> ValueError:
    """`table` holds the first rows."""
    cause = f"there is no header that names the {table.shape[1]} columns. Name them in order"
    if table.shape[1] > _MOST_NAMED or (guess := _guess(table)) is None:
        return ValueError(f"{cause} with {argument('columns')}")
    return Unclear(
        f"{cause}. This is only a guess from their values: {argument('columns', guess)}",
        columns=guess,
    )

"""`predictive_check`: the observed trials beside the simulated ones, in each condition."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.bayes import saved
from jaxfpt.bayes.fitted import FittedPosterior
from jaxfpt.bayes.tables import Posterior
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.design.study import group_numbers
from jaxfpt.io import columns, series
from jaxfpt.io.column_names import is_of_people
from jaxfpt.results import runs
from jaxfpt.results.cells import MOST_LEVELS

_QUANTILES = (0.1, 0.5, 0.9)
_BINS, _MOST_CELLS = 4, 400


def _statistics(
    responses: Mapping[str, np.ndarray], codes: np.ndarray, correct: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Summarise each run of some trials, whose responses are `[run, trial]`."""
    rt, choice, *_ = responses.values()
    times = runs.quantiles(rt, _QUANTILES)
    return {
        **{f"rt, {p:.0%} quantile": x for p, x in zip(_QUANTILES, times.T, strict=True)},
        **{f"share of choice {code:.0f}": np.mean(choice == code, 1) for code in codes},
        **({} if correct is None else {"share correct": np.mean(choice == correct, 1)}),
        "share with no response": np.isnan(rt).mean(1),
        **{f"mean {name}": runs.mean(responses[name], 1) for name in list(responses)[2:]},
    }


def _conditions(table: pd.DataFrame, by: Sequence[str], responses: Sequence[str]) -> pd.DataFrame:
    """These columns of the trials, with one of many numbers cut into quarters."""
    conditions = pd.DataFrame(index=table.index)
    for name in (columns.look_up(x, table.columns, "for by, ") for x in by):
        if name in responses or series.holds_lists(column := columns.complete(table, name)):
            what = "is what the model explains" if name in responses else "holds lists"
            raise ValueError(f"column {name!r} {what}, so it makes no conditions")
        is_binned = column.dtype.kind == "f" or (
            column.dtype.kind in "iu" and not is_of_people(name)
        )
        if is_binned and column.nunique() > MOST_LEVELS:
            column = pd.qcut(column, _BINS, duplicates="drop").cat.rename_categories(str)
        conditions[name] = column
    return conditions


def _trials(
    result: Posterior, trials: pd.DataFrame | None, by: Sequence[str] | None
) -> tuple[pd.DataFrame, Sequence[str]]:
    """The trials that were scored, and the columns that make their conditions."""
    if trials is None and not saved.has_trials(result) and not by:
        notice("This posterior was saved without its trials, so all are pooled. Pass them: trials=")
        return pd.DataFrame(index=range(result["observed_data"]["rt"].size)), []
    kept = saved.trials_of(result, trials)
    if by is None:
        by = kept.reads
    if by is None:
        by = FittedPosterior(result, trials).hierarchical.specification.conditions
    return kept.scored.reset_index(drop=True), by


def predictive_check(
    result: Posterior, trials: pd.DataFrame | None = None, by: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Compare the observed times and choices with those of the simulated experiments.

    Each statistic is taken for each person and then averaged, in the data and the model alike.

    Args:
        result: The result of `bayes.prior_predictive`; or that of `bayes.fit`, for a posterior
            predictive check.
        trials: The table that was fitted. It is needed only for a column that the model does not
            read, and for a posterior from jaxfpt 0.2.
        by: The columns that make the cells; by default those that the model reads. `[]` gives one
            cell. A column with over eight numbers is cut into quarters.

    Returns:
        A row for each cell and `statistic`: three quantiles of the times, the share of each choice,
        and any share that is correct or has no response. `observed` is its value in the data.
        `median`, `lower` and `upper` are its median and central 95% range over the simulated
        experiments, and `below` is the share of them in which it is under the observed value.

    Example:
        >>> prior = fpt.bayes.prior_predictive(trials, by="subject")  # doctest: +SKIP
        >>> table = predictive_check(prior, by="coh")  # doctest: +SKIP
    """
    groups = [x for x in ("posterior_predictive", "prior_predictive") if hasattr(result, x)]
    if not groups:
        raise ValueError(
            "there are no simulated trials to check. Give the result of bayes.prior_predictive, or "
            "that of bayes.fit with predictive above 0"
        )
    observed, simulated = result["observed_data"], result[groups[0]]
    names = list(dict.fromkeys(["rt", "choice", *observed.data_vars]))
    # The first run is the real one.
    responses = {x: np.vstack([observed[x].values, *simulated[x].values]) for x in names}
    table, by = _trials(result, trials, [by] if isinstance(by, str) else by)
    conditions, specification = _conditions(table, by, names), saved.specification_of(result)
    options, made = ResponseOptions.of(specification), pd.unique(responses["choice"].ravel())
    correct = options.correct(table) if options.stimulus in table else None
    # Angles have no shares.
    codes = np.sort(made[~np.isnan(made)]) if not np.any(made % 1 > 0) else made[:0]
    cell = group_numbers(conditions, list(conditions))
    if cell.max() >= _MOST_CELLS:
        raise ValueError(f"{columns.listed(by)} make {cell.max() + 1} cells. Name fewer in by")
    person, parts = group_numbers(table, [x for x in specification["by"] if x in table]), []
    for i in range(cell.max() + 1):
        rows = np.flatnonzero(cell == i)
        each = [
            _statistics(
                {x: y[:, own] for x, y in responses.items()},
                codes,
                None if correct is None else correct[own],
            )
            for own in (rows[person[rows] == x] for x in np.unique(person[rows]))
        ]
        values = runs.over_people(np.array([[*x.values()] for x in each]).mT)
        real, replicas = values[0], pd.DataFrame(values[1:])
        figures = {
            "statistic": list(each[0]),
            "observed": real,
            "median": replicas.median(),
            "lower": replicas.quantile(0.025),
            "upper": replicas.quantile(0.975),
            "below": replicas.lt(real).sum() / replicas.count(),
        }
        if clashes := figures.keys() & {*conditions}:
            raise ValueError(f"the column {min(clashes)!r} is one of this table's own: rename it")
        labels = conditions.iloc[rows[:1]].to_dict("records")
        parts.append(pd.DataFrame({**(labels[0] if labels else {}), **figures})[values.any(0)])
    return pd.concat(parts, ignore_index=True)

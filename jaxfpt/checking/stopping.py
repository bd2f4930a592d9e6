"""`ssrt`: each person's stop-signal reaction time, by the model and without one."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfpt._xla.settings import double_precision
from jaxfpt.checking.reporting import cell_means, fitted_of
from jaxfpt.design.staircase import delay_column
from jaxfpt.results.result import is_posterior


def _without_a_model(rt: np.ndarray, ssd: np.ndarray) -> dict[str, float]:
    """The integration method, with omissions as slowest (Verbruggen and others 2019)."""
    is_stop = np.isfinite(ssd)
    go, responded = rt[~is_stop], np.mean(~np.isnan(rt[is_stop]))
    ordered = np.sort(np.nan_to_num(go, nan=np.nanmax(go, initial=0)))
    integration = np.nan
    if 0 < responded < 1 and go.size:
        integration = ordered[max(round(responded * len(go)), 1) - 1] - ssd[is_stop].mean()
    return {
        "stop_trials": is_stop.sum(),
        "responded": responded,
        "mean_ssd": ssd[is_stop].mean(),
        "omissions": np.isnan(go).mean(),
        "integration": integration,
    }


def ssrt(fitted: Any, trials: pd.DataFrame | None = None) -> pd.DataFrame:
    """Put the model's stop-signal reaction time beside the usual nonparametric estimate.

    Args:
        fitted: A fit or a posterior, of a model of the stop-signal task.
        trials: The table that was fitted. A posterior has its own, so it may be None.

    Returns:
        A row for each person, with the number of `stop_trials`, the share of those that they
        `responded` to, their `mean_ssd`, the share of `omissions` on go trials, and the SSRT by the
        `integration` method. If the model derives `ssrt`, its `estimate`, `lower` and `upper`
        follow, with a row for each of any conditions.

    Example:
        >>> table = ssrt(result, trials)  # doctest: +SKIP
    """
    with double_precision():
        study = fitted_of(fitted, trials).study_of(trials)
    delays = study.specification.covariates[delay_column(study.specification)[0]]
    rt = study.table["rt"].to_numpy(float)
    each = pd.DataFrame([_without_a_model(rt[rows], delays[rows]) for rows in study.members()])
    table = study.labels().join(each)
    means = cell_means(fitted, people=True, trials=trials if is_posterior(fitted) else None)
    means = means[means.pop("parameter") == "ssrt"]
    if means.empty:
        return table
    means = means[[x for x in means if means[x].notna().any() or x in ("lower", "upper")]]
    return table.merge(means, on=study.by) if study.by else table.merge(means, how="cross")

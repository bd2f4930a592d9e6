"""`fit`."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxfpt import _checks
from jaxfpt.fitting import recording, result, search
from jaxfpt.fitting.estimation import estimate
from jaxfpt.fitting.objectives import OBJECTIVES
from jaxfpt.fitting.result import FitResult
from jaxfpt.fitting.specification import Free, specify
from jaxfpt.process import Process
from jaxfpt.trials import columns
from jaxfpt.trials.checks import as_fitted
from jaxfpt.trials.names import find
from jaxfpt.wiener.ddm import DDM


def progress_bar(shown: bool, **options: Any) -> tqdm:
    """A bar on standard error that appears once work is long, and spares a log file."""
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(disable=not shown, delay=1, mininterval=interval, leave=False, **options)


def _grouping(table: pd.DataFrame, by: str | Sequence[str] | None) -> list[str]:
    names = [] if by is None else [by] if isinstance(by, str) or not np.iterable(by) else list(by)
    names = [find(name, table.columns) or name if isinstance(name, str) else name for name in names]
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"by must name columns with strings, but has {name!r:.80}")
        columns.complete(table, name)
        if name in ("rt", "choice"):
            raise ValueError(f"cannot group by {name!r}, which is what the model explains")
        if name in result.RESERVED:
            raise ValueError(f"cannot group by {name!r}, a column of the result: rename it first")
    return list(dict.fromkeys(names))


def _with_choices(table: pd.DataFrame, possible: tuple[int, ...], go_no_go: bool) -> pd.DataFrame:
    if go_no_go and len(possible) < 2:
        raise ValueError("go_no_go needs a model with two boundaries. For one, give a deadline")
    possible = (1,) if go_no_go else possible
    if "choice" not in table.columns:
        if len(possible) > 1:
            raise ValueError(
                f"{columns.unknown('column', 'choice', table.columns)}. Name one with --choice, or "
                "fit a model that has one boundary"
            )
        return table.assign(choice=possible[0])
    if others := (~table["choice"].dropna().isin(possible)).sum():
        cause = "only the upper boundary is timed" if go_no_go else "the model has one boundary"
        raise ValueError(
            f"{cause}, so every choice must be {possible[0]}, but {others} are not. Leave out "
            f"{'their times' if go_no_go else 'those trials'}, or the column"
        )
    return table


def _split(
    table: pd.DataFrame,
    by: list[str],
    reads: list[str],
    objective: str,
    key: jax.Array | None,
    limits: recording.Limits,
) -> list[search.GroupTrials]:
    # A missed trial has stand-ins, which guide the starts and are never scored.
    missed, rt = table["rt"].isna().to_numpy(), table["rt"].to_numpy(float, copy=True)
    unknown = 0 if limits.untimed is not None else np.resize(table["choice"].dropna(), len(table))
    choice = np.where(missed, unknown, table["choice"]).astype(np.int32)
    group = result.group_numbers(table, by)
    condition = result.group_numbers(table, reads if objective == "quantile" else [])
    if OBJECTIVES[objective].is_likelihood:
        key = None
    else:
        key = jax.random.key(0) if key is None else _checks.checked_key(key)
    groups = []
    for i, members in enumerate(
        np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    ):
        rt[members[missed[members]]] = np.nanmax(rt[members], initial=0)
        rows = OBJECTIVES[objective].rows(rt[members], choice[members], condition[members])
        rows = rows._replace(limits=jax.tree.map(itemgetter(members), limits))
        own_key = None if key is None else jax.random.fold_in(key, i)
        groups.append(search.GroupTrials(members, rt[members], choice[members], rows, own_key))
    return groups


def fit(
    trials: pd.DataFrame,
    params: Mapping[str, float | str | Free] | None = None,
    model: Callable[..., Process] = DDM,
    by: str | Sequence[str] | None = None,
    lapse: float | str | Free = 0.0,
    *,
    deadline: float | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    go_no_go: bool = False,
    objective: str = "likelihood",
    key: jax.Array | None = None,
    starts: int = 4,
    max_steps: int = 1000,
    progress: bool = False,
) -> FitResult:
    """Fit a model to choices and response times, in float64.

    Args:
        trials: A table with `rt` in seconds and `choice`, as from `read_trials`. A model with one
            boundary needs no `choice`.
        params: For each parameter a number that fixes it, a formula over the columns, or a `Free`.
            For `DDM`, `v`, `a` and `t0` are free unless named, and the rest keep their defaults.
        model: `DDM`, one of `jaxfpt.models`, or a function that returns a process. Its arguments
            are looked up in `params`, then among the columns.
        by: Columns whose groups are fitted separately.
        lapse: The probability of a response that is uniform over the choices and over times up to
            the group's longest: a number, a formula or a `Free`.
        deadline: In seconds, or the column that holds it. A trial with no response by then is
            scored by `logsf`. Without it such trials are left out, with a notice.
        window: The times `(low, high)` to which the data are cut, for a truncated likelihood.
            Either may be None.
        go_no_go: Whether the lower boundary gives no response, and so is never timed.
        objective: `"likelihood"`; `"quantile"`, which minimises G^2 over bins between each
            condition's quantiles; or `"simulation"`, which minimises an energy distance between the
            data and differentiable simulations.
        key: The random key of those simulations; by default a fixed one.
        starts: How many starting points to search from.
        max_steps: The most evaluations of the objective from each.
        progress: Whether to show a progress bar on standard error.

    Warns:
        RuntimeWarning: If a group did not converge or is not identified. The result says why.
    """
    starts, max_steps = _checks.count("starts", starts), _checks.count("max_steps", max_steps)
    _checks.one_of("objective", objective, tuple(OBJECTIVES))
    table = as_fitted(trials, missed=deadline is not None or bool(go_no_go))
    recorded = recording.checked(deadline, window, go_no_go, table)
    if recorded.stored() and objective != "likelihood":
        raise ValueError(f"{', '.join(recorded.stored())} needs the objective 'likelihood'")
    table = recorded.seen(table)
    names = _grouping(table, by)
    with jax.enable_x64(True):
        specification = specify(model, params, lapse, table)
        table = _with_choices(table, specification.choices, recorded.go_no_go)
        structure = search.structure(specification, objective)
        groups = _split(table, names, specification.reads, objective, key, recorded.limits(table))
        work = list(zip(groups, search.buckets([len(g.rows.rt) for g in groups]), strict=True))
        estimates = [
            estimate(specification, structure, group, bucket, starts, max_steps)
            for group, bucket in progress_bar(progress, iterable=work, unit="group")
        ]
    fitted = result.assemble(specification, objective, recorded, table, names, groups, estimates)
    if not fitted.converged:
        failed = fitted.groups[~fitted.groups["converged"]]
        scope = f"in {len(failed)} of {len(groups)} groups, first: " if names else ""
        warnings.warn(scope + failed["message"].iloc[0], RuntimeWarning, stacklevel=2)
    return fitted

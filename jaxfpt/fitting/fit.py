"""`fit`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence

import jax
import pandas as pd

from jaxfpt._notices import collected
from jaxfpt._xla.settings import double_precision
from jaxfpt.cluster.spreading import Cluster, team_of
from jaxfpt.design.column import Column
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.states.chain import HiddenStates
from jaxfpt.design.study import prepare
from jaxfpt.extend.protocol import Process
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.fitting.notices.checks import after_fitting, before_fitting
from jaxfpt.models.registry import DEFAULT
from jaxfpt.results import result, storage
from jaxfpt.results.result import FitResult


def fit(
    trials: pd.DataFrame,
    params: Mapping[str, float | str | Free | Column] | None = None,
    model: Callable[..., Process] = DEFAULT,
    by: str | Sequence[str] | None = None,
    lapse: float | str | Free = "auto",
    *,
    deadline: float | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    go_no_go: bool = False,
    objective: str = "likelihood",
    key: jax.Array | None = None,
    starts: int | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
    cluster: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    lapse_range: tuple[float, float] | None = None,
    stimulus: str | None = None,
    per_option: Mapping[str, Sequence[str]] | None = None,
    learning: Learner | None = None,
    pooled: bool = False,
    states: HiddenStates | None = None,
) -> FitResult:
    """Fit a model to choices and response times, in float64.

    The compiled program is kept in your cache folder, unless `JAX_ENABLE_COMPILATION_CACHE=false`.

    Args:
        trials: A table with `rt` in seconds and `choice`, as from `read_trials`. A model with one
            boundary needs no `choice`.
        params: For each parameter a number that fixes it, a formula over the columns, a `Free`,
            or a `Column` to read it from. For `DDM`, `v`, `a` and `t0` are free unless named, and
            the rest keep their defaults.
        model: `DDM`, one of `jaxfpt.models`, or a function that returns one trial's process.
            Its arguments are looked up in `params`, then among the columns. A column of lists gives
            it a series for each trial.
        by: Columns whose groups are fitted separately.
        lapse: By default, each group's shares of fast guesses, slow lapses and lapses with no
            response are estimated. A number, a formula or a `Free` is instead the probability of a
            response that is uniform over the choices and over the times of `lapse_range`. With 0
            every response comes from the process.
        deadline: In seconds, or the column that holds it. A trial with no response by then is
            scored by `logsf`. If there are such trials, it is by default the longest time.
        window: The times `(low, high)` to which the data are cut, for a truncated likelihood.
            Either may be None. Cuts that `read_trials` made with `where` are part of it, unless it
            is `(None, None)`, which ignores them.
        go_no_go: Whether the lower boundary gives no response, and so is never timed.
        objective: `"likelihood"`; `"quantile"`, which minimises G^2 over bins between each
            condition's quantiles; or `"simulation"`, which minimises an energy distance between the
            data and differentiable simulations.
        key: The random key of those simulations; by default a fixed one.
        starts: How many starting points to search from. By default four; or two, if they end
            together and the model is a plain one with no stated lapse.
        max_steps: The most evaluations of the objective from each.
        progress: Whether a long fit shows its groups and steps on standard error. By default it
            does if that is a terminal.
        cluster: The devices and processes to share the groups among.
        checkpoint: A file that keeps each finished group. The same call resumes from it.
        lapse_range: The times `(low, high)` over which a stated lapse falls; by default from 0
            to the group's longest.
        stimulus: For a race, the column that holds the right response, in the labels or the codes
            of the choice. Formulas can then read the factor `match`.
        per_option: For a race, covariates that have a column for each response, such as
            `{"value": ["left", "middle", "right"]}`. NaN is a response that was not offered.
        learning: A rule such as `DeltaRule`, which gives the model the `values` that each group has
            learned by each trial. `trials` must then be whole and in order.
        pooled: Whether several people may be fitted as one. Otherwise that is refused.
        states: `HiddenStates`, among which the trials move. Formulas can then read the factor
            `state`, and `trials` must be whole and in order.

    Returns:
        The estimates, and `notices` of whatever casts doubt on them. Those are logged as well.

    Warns:
        RuntimeWarning: If a group did not converge or is not identified. The result says why.

    Example:
        >>> fit(trials, {"v": "0 + coh"}, by="subject").converged
        True
    """
    options = ModelOptions.among(locals())
    effort = Effort.checked(starts, max_steps, progress)
    effort = effort._replace(team=team_of(cluster), checkpoint=checkpoint)
    with double_precision():
        with collected() as notices:
            study = prepare(trials, options)
        storage.refuse_reserved(study.by)
        groups = study.groups(key)
        notices += before_fitting(study)
        estimates = estimate(study, groups, effort, announce=True)
        notices += after_fitting(study, estimates, effort)
        fitted = result.assemble(study, groups, estimates, notices)
    if not fitted.converged:
        failed = fitted.groups[~fitted.groups["converged"]]
        scope = f"in {len(failed)} of {len(groups)} groups, first: " if study.by else ""
        warnings.warn(scope + failed["message"].iloc[0], RuntimeWarning, stacklevel=2)
    return fitted

"""Parameter recovery: fits to data that are simulated from known values."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.checking import resampling
from jaxfpt.design.column import Column
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.specification import Specification, refuse_degrees
from jaxfpt.design.staircase import Staircase
from jaxfpt.design.states import labels as state_labels
from jaxfpt.design.states.chain import HiddenStates
from jaxfpt.design.study import Study, of_design
from jaxfpt.extend.protocol import Process
from jaxfpt.fitting.estimation import Effort
from jaxfpt.io import columns, dtypes, labels
from jaxfpt.io.formats import frames
from jaxfpt.models.registry import DEFAULT
from jaxfpt.results.estimates import Estimates, table_of


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """The outcome of `recover`.

    Attributes:
        table: A row for each `replica`, `parameter` and `term`: the `estimate`, `se`, `lower` and
            `upper` of its fit, the `true` value, and whether the fit `converged`.
    """

    table: pd.DataFrame

    @property
    def summary(self) -> pd.DataFrame:
        """A table of how well each term was recovered.

        It has the share of fits that `converged`; and over those, the `bias`, `rmse`, `correlation`
        with the truth, and `coverage` of the 95% intervals.
        """
        rows = []
        for (parameter, term), fits in self.table.groupby(["parameter", "term"], sort=False):
            kept = fits[fits["converged"]]
            error = kept["estimate"] - kept["true"]
            varies = kept[["true", "estimate"]].nunique() > 1
            row = {
                "parameter": parameter,
                "term": term,
                **({"link": fits["link"].iloc[0]} if "link" in fits else {}),
                "converged": fits["converged"].mean(),
                "bias": error.mean(),
                "rmse": (error**2).mean() ** 0.5,
                "correlation": kept["true"].corr(kept["estimate"]) if varies.all() else np.nan,
                "coverage": kept[kept["se"].notna()].eval("lower <= true <= upper").mean(),
            }
            rows.append(row)
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        return self.summary.to_string(index=False, float_format="{:.4f}".format, na_rep="-")


def recovery_of(study: Study, truth: np.ndarray, estimates: Estimates) -> Recovery:
    """Build a `Recovery` from the true coefficients and the estimates of each replica."""
    truth = state_labels.in_order(study.specification, truth)
    nearest = study.specification.nearest_turn(estimates.coefficients, truth)
    estimates = estimates._replace(coefficients=nearest)
    table = table_of(pd.DataFrame({"replica": np.arange(len(truth))}), study, estimates)
    table.insert(len(table.columns) - 1, "true", truth.ravel())
    return Recovery(table)


def _ranges(specification: Specification, truth: object) -> np.ndarray:
    """The lowest and the highest true value of each coefficient."""
    terms = {p.name: p.design.terms for p in specification.estimated}
    if not isinstance(truth, Mapping):
        raise ValueError(f"truth must be a dict such as {{'v': (0.5, 2)}}, but is {truth!r:.80}")
    for name in truth:
        if name not in terms:
            raise ValueError(f"in truth, {columns.unknown('free parameter', name, terms)}")
    ranges = []
    for name, names in terms.items():
        stated = truth.get(name)
        stated = stated if isinstance(stated, Mapping) else dict.fromkeys(names, stated)
        for term in stated:
            if term not in names:
                raise ValueError(f"in truth for {name}, {columns.unknown('term', term, names)}")
        for term in names:
            label = f"truth for {name} ({term})"
            if stated.get(term) is None:
                raise ValueError(f"give the {label}: a number, or a range (low, high)")
            value = np.ravel(_checks.checked(label, stated[term], _checks.REAL))
            if len(value) not in (1, 2) or value[0] > value[-1]:
                raise ValueError(f"{label} must be a number or (low, high), but is {stated[term]}")
            ranges.append(value[[0, -1]])
    return np.transpose(ranges)


def _conditions(design: pd.DataFrame | int) -> pd.DataFrame:
    if isinstance(design, numbers.Integral):
        return pd.DataFrame(index=range(_checks.count("design", design)))
    table = frames.frame(design) if frames.is_frame(design) else pd.DataFrame()
    if not len(table):
        raise ValueError(
            "design must be a table with a row for each trial of one person, or a number of "
            f"trials, but is {design!r:.80}"
        )
    return dtypes.without_unused_categories(table)


def recover(
    design: pd.DataFrame | int,
    truth: Mapping[str, ArrayLike | Mapping[str, ArrayLike]],
    key: jax.Array,
    params: Mapping[str, float | str | Free | Column] | None = None,
    model: Callable[..., Process] = DEFAULT,
    lapse: float | str | Free = "auto",
    *,
    n: int = 100,
    deadline: float | str | None = None,
    window: tuple[float | None, float | None] | None = None,
    go_no_go: bool = False,
    starts: int | None = None,
    max_steps: int = 1000,
    progress: bool = False,
    lapse_range: tuple[float, float] | None = None,
    stimulus: str | None = None,
    per_option: Mapping[str, Sequence[str]] | None = None,
    choices: Sequence[labels.Label] | None = None,
    learning: Learner | None = None,
    staircase: Staircase | None = None,
    states: HiddenStates | None = None,
) -> Recovery:
    """Run a parameter recovery study: simulate `n` people in an experiment, and fit each.

    The arguments that are not described here are those of `fit`. Trials are simulated with no
    contaminants other than a stated lapse.

    Args:
        design: The conditions, with a row for each trial of one person; or a number of trials.
        truth: For each free parameter a number, or a range `(low, high)` to draw from uniformly, on
            the scale of its estimates; or a dict with one of those for each of its terms.
        key: A JAX random key.
        n: How many people.
        choices: For a race, the labels of the responses, unless `design` came from `read_trials`
            with them. By default there are two, or as many as `per_option` has columns.
        staircase: For the stop-signal task, what sets the delays of the trials that have one in
            `design`. By default they stay as they are.

    Returns:
        Each person's true values and estimates, and a `summary` of them.

    Example:
        >>> truth = {"v": (0.5, 2.0), "a": 1.5, "t0": 0.3}
        >>> summary = recover(200, truth, jax.random.key(0), n=20).summary
    """
    options = ModelOptions.among(locals())
    table, n = _conditions(design), _checks.count("n", n)
    effort = Effort.checked(starts, max_steps, progress)
    with double_precision():
        if choices is not None:
            table.attrs = {labels.LISTED: labels.checked(choices)}
        study = of_design(table, options)
        specification = study.specification
        low, high = ranges = _ranges(specification, truth)
        for p, ends in zip(specification.estimated, specification.split(ranges), strict=True):
            largest = float(np.abs(ends).max())
            refuse_degrees({p.name: p.declared}, {p.name: largest})
        values, experiments = jax.random.split(_checks.checked_key(key))
        true = low + (high - low) * np.asarray(jax.random.uniform(values, (n, len(low))))
        fits = resampling.refit(
            study, study.members() * n, true, None, experiments, effort, staircase
        )
    return recovery_of(study, true, fits)

"""`goodness_of_fit`: a test of each group's whole fit, which allows for its estimates.

It is a test of conditional moments (Newey 1985; Tauchen 1985). Fitting pulls the terms of each
departure towards 0 along the trials' scores, so they are regressed on those scores, and only what
is left is tested. The null distribution is that of the same terms with random signs.
"""

import dataclasses
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxfpt import _checks
from jaxfpt._xla.settings import double_precision
from jaxfpt.checking import residuals
from jaxfpt.checking.profiles import profilers
from jaxfpt.checking.reporting import fitted_of
from jaxfpt.design import target_leakage
from jaxfpt.design.study import Study
from jaxfpt.fitting.search import SOLVER_STEP, Problem
from jaxfpt.io import columns, names, series
from jaxfpt.results import estimates, summary
from jaxfpt.results.result import FitResult, likelihood_fit

_LEVEL = 0.05
# A group needs this many trials, and this many more for each coefficient.
_FEWEST_TRIALS, _TRIALS_PER_TERM = 20, 3
# A finding names up to this many departures, each of at least this many standard errors.
_MOST_NAMED, _NOTABLE = 3, 2.5
_MOST_GROUPS_SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit:
    """The outcome of `goodness_of_fit`. Printing it gives the verdict in words.

    Attributes:
        groups: A row for each group: the `by` columns, `n`, the `statistic`, `p`, and the
            `finding`, which names the largest departures of a group with `p` under 0.05. A group
            that could not be tested has NaN, and the reason as its finding.
        residuals: Quantile residuals, which are standard normal if the model is right, with the
            index of the trials that were fitted. `time` is positive for a response that is slow for
            its trial. `choice` is that of the choice or the angle, given the time.
    """

    groups: pd.DataFrame
    residuals: pd.DataFrame

    @property
    def p(self) -> float:
        """The p-value of all the tested groups together, by Fisher's method."""
        values = self.groups["p"].dropna().to_numpy()
        return float(chdtrc(2 * len(values), -2 * np.log(values.clip(1e-300)).sum()))

    @property
    def is_rejected(self) -> bool:
        """Whether `p` is under 0.05."""
        return self.p < _LEVEL

    def sentences(self) -> list[str]:
        """The verdict, and then what was found in each of the groups that fit worst."""
        groups, by = self.groups, list(self.groups.columns[: self.groups.columns.get_loc("n")])
        verdict = "does not fit" if self.is_rejected else "shows no clear misfit to"
        lines = [f"The model {verdict} these trials ({_shown(self.p)})."]
        if len(groups) > 1:
            tested = groups["p"].count()
            lines[0] += (
                f" At the 5% level it is rejected in {(groups['p'] < _LEVEL).sum()} of the "
                f"{tested} groups that were tested, where chance alone would give "
                f"{_LEVEL * tested:.2g}."
            )
        rows = groups[groups["finding"] != ""].sort_values("p").to_dict("records")
        for row in rows[:_MOST_GROUPS_SHOWN]:
            label = ", ".join(f"{name} = {row[name]}" for name in by)
            if row["p"] >= 0:
                label += f" ({_shown(row['p'])})"
            text = row["finding"]
            lines.append(f"For {label}, {text}." if by else f"{text[0].upper()}{text[1:]}.")
        if len(rows) > _MOST_GROUPS_SHOWN:
            lines.append(f"The table of groups has {len(rows) - _MOST_GROUPS_SHOWN} more findings.")
        return lines

    def __repr__(self) -> str:
        lines = (textwrap.fill(x, 100, subsequent_indent="  ") for x in self.sentences())
        return summary.printable("\n".join(lines))


def _shown(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _differences(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The slope `[group, row, coordinate]` of each trial's log-likelihood, in any unit.

    The last coordinates are the shares of contaminants, which have no slope if they are 0.
    """
    groups, step = np.arange(len(points)), SOLVER_STEP * np.eye(points.shape[1])
    above, below = ([problem.scores_at(groups, points + x).rows for x in y] for y in (step, -step))
    with np.errstate(invalid="ignore"):
        slopes = list(np.array(above) - np.array(below))
    if (trials := problem.batch.blocks.rows.contaminants) is not None:
        scores, shares = problem.scores_at(groups, points)
        kind, density = np.asarray(trials.kind)[groups], np.asarray(trials.density)[groups]
        for k, share in enumerate(shares.T):
            slopes.append(
                share[:, None] * (density * np.exp(np.where(kind == k, -scores, -np.inf)) - 1)
            )
    return np.stack(slopes, axis=-1)


def _scores(result: FitResult, study: Study, which: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each of these groups, with the scores `[trial, coordinate]` at its estimates."""
    for profiler in profilers(result, study, which):
        problem = profiler.problem
        found = _differences(problem, profiler.start)
        for level in study.specification.solver_levels[1:]:
            if np.isnan(found).any():
                found = _differences(problem.refined(level), profiler.start)
        for group, own, count in zip(profiler.groups, found, problem.batch.counts, strict=True):
            # A step may pass the fastest response. What is held there costs no degree of freedom.
            yield group, own[:count, np.isfinite(own[:count]).all(0)]


def _tail(statistic: float, terms: np.ndarray) -> float:
    """The chance that rows with random signs have a sum whose squared length is this large.

    It is from the chi-squared distribution with the same first three cumulants (Pearson 1959).
    """
    scatter, squares = terms.T @ terms, np.sum(terms**2, axis=1)
    second = 2 * (np.sum(scatter**2) - np.sum(squares**2))
    paths = np.sum(scatter @ scatter * scatter) - 3 * squares @ np.sum(terms @ scatter * terms, 1)
    third = max(8 * (paths + 2 * np.sum(squares**3)), 1e-3 * second**1.5)
    freedom = 8 * second**3 / third**2
    standardised = (statistic - squares.sum()) / np.sqrt(second)
    return float(chdtrc(freedom, max(freedom + standardised * np.sqrt(2 * freedom), 0)))


def _tested(departures: list[residuals.Departure], scores: np.ndarray) -> tuple[float, float, str]:
    """The statistic, the p-value and the finding of one group."""
    terms, lengths = (
        np.stack([way.terms for way in departures], axis=1),
        np.linalg.norm(scores, axis=0),
    )
    left, singular, _ = np.linalg.svd(scores[:, lengths > 0] / lengths[lengths > 0], False)
    basis = left[:, singular > 1e-4]
    terms = terms - basis @ (basis.T @ terms)
    sums, leverage = terms.sum(0), np.sum(basis**2, axis=1, keepdims=True)
    p = _tail(sums @ sums, terms / np.sqrt(np.maximum(1 - leverage, 0.01)))
    # Each kind of departure is named once, where it is largest.
    named: dict[tuple[str, str], str] = {}
    for i in np.argsort(-np.abs(sums)):
        if len(named) < _MOST_NAMED and (abs(sums[i]) > _NOTABLE or not named):
            named.setdefault(departures[i].words, departures[i].described(sums[i]))
    return sums @ sums, p, "; ".join(named.values()) if p < _LEVEL else ""


def _conditions(study: Study, further: str | Sequence[str] | None) -> pd.DataFrame:
    """The columns by which to look for misfit: those that the model reads, and any others."""
    table, specification = study.table, study.specification
    asked = [further] if isinstance(further, str) else list(further or ())
    resolved = [names.find(name, table.columns) or name for name in asked]
    for name in resolved:
        if series.holds_lists(columns.complete(table, name)) or name in study.kind.columns:
            what = "is what the model explains" if name in study.kind.columns else "holds lists"
            raise ValueError(f"column {name!r} {what}, so it makes no conditions")
    for name in resolved:
        is_new = name not in specification.reads and specification.responses.are_counted
        if is_new and target_leakage.gives_away(table[name], table["choice"]):
            raise ValueError(f"column {name!r} is a copy of the choice, so it makes no conditions")
        for other in [*specification.reads, *resolved] if is_new else ():
            pair = table[name], table[other]
            if other != name and target_leakage.gives_away_with(*pair, table["choice"]):
                raise ValueError(
                    f"columns {name!r} and {other!r} together give away the choice, as accuracy "
                    "and the stimulus do. Conditions must be known before the response"
                )
    conditions = table[list(dict.fromkeys([*specification.reads, *resolved]))]
    if (learning := specification.learning) is None:
        return conditions
    steps = pd.Series(learning.history.episode).groupby(learning.history.episode).cumcount()
    return conditions.assign(
        **{"the trial of learning": steps.to_numpy()[learning.history.scored] + 1}
    )


def goodness_of_fit(
    result: Any,
    trials: pd.DataFrame | None = None,
    conditions: str | Sequence[str] | None = None,
    *,
    key: jax.Array | None = None,
) -> GoodnessOfFit:
    """Test whether the fitted model could have produced each group's choices and times.

    The test looks at the shape of the times, at the choices and how they change with time, and at
    both within each condition. It allows for the parameters having been estimated from the same
    trials, and it simulates and refits nothing.

    Args:
        result: A fit by maximum likelihood; or a posterior, which is tested at each person's mean.
        trials: The table that was fitted. A posterior has its own.
        conditions: Further columns by which to look for misfit, such as a factor that the model
            leaves out. Those that it reads are always used. They must have been settled before the
            response, so neither accuracy nor confidence may be one.
        key: A JAX random key, for the residuals of choices and of misses. The test does not use it.

    Returns:
        The test of each group, and the quantile residuals of each trial.

    Example:
        >>> test = goodness_of_fit(result, trials)
        >>> slowest = test.residuals["time"].nlargest(3)
    """
    fit = fitted_of(result, trials)
    result = likelihood_fit(fit.result)
    key = jax.random.key(0) if key is None else _checks.checked_key(key)
    with double_precision():
        study = fit.study_of(trials)
        by_condition, members = _conditions(study, conditions), study.members()
        positions = residuals.positions_of(study, fit)
        fewest = _FEWEST_TRIALS + _TRIALS_PER_TERM * len(study.specification.terms)
        is_evaluated = np.all([np.isfinite(x).all(tuple(range(1, x.ndim))) for x in positions], 0)
        settled = estimates.reached_optimum(result.table, result.groups)
        obstacles = []
        for group, is_settled in zip(members, settled, strict=True):
            if not is_settled:
                obstacles.append("the fit did not converge")
            elif len(group) < fewest:
                obstacles.append(f"the trials are fewer than the {fewest} that the test needs")
            elif not is_evaluated[group].all():
                obstacles.append("the model's distribution function could not be computed")
            else:
                obstacles.append("")
        if all(obstacles):
            raise ValueError(f"no group can be tested: {obstacles[0]}")
        rows = [(np.nan, np.nan, f"nothing was tested, since {x}") for x in obstacles]
        for i, scores in _scores(result, study, np.flatnonzero([not x for x in obstacles])):
            departures = residuals.departures_of(study, members[i], positions, by_condition)
            rows[i] = _tested(departures, scores)
        quantile_residuals = residuals.quantile_residuals(study, positions, key)
    outcome = pd.DataFrame(rows, columns=["statistic", "p", "finding"])
    if clashes := [name for name in study.by if name in outcome]:
        raise ValueError(
            f"the groups are named {clashes[0]!r}, as a column of this test is: rename it"
        )
    by_trial = pd.DataFrame(quantile_residuals, study.origin.index[study.origin.places])
    return GoodnessOfFit(result.groups[[*study.by, "n"]].join(outcome), by_trial)

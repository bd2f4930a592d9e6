"""Notices about a finished fit: bounds, missed trials, influential trials and convergence."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import notice, shown, typed
from jaxfpt.design.contaminants import FAST_GUESSES
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import GroupTrials, Study, group_numbers
from jaxfpt.diagnostics import misses, wording
from jaxfpt.results.estimates import Estimates, Findings

_MOST_CHANGES = 4
_NEARLY_ZERO = 1e-4
_CONTAMINANTS = "fast guesses", "slow lapses", "lapses with no response"
_MANY_CONTAMINANTS = 0.1
# Errors are counted by condition if the conditions have this many trials on average.
_FEWEST_IN_CONDITION = 10


def _bound_remedy(study: Study, parameter: Estimated) -> str:
    name, free = parameter.name, parameter.free
    if free.low is not None or free.high is not None:
        return f"Widen the low or high that you gave {name}, or fix it at a value that you trust."
    if parameter.role == "non_decision":
        if FAST_GUESSES in study.shares:
            return "Check that the times are measured from the stimulus, or fix it."
        return (
            "A non-decision time of 0 usually comes from a fast guess or a very slow trial. To "
            f"allow for those, leave out {typed('lapse=', '--lapse')}."
        )
    if parameter.declared.fitted is not None:
        return f"A fit keeps {name} to that range. If that value is plausible, fix it there."
    return f"The data do not ask for {name} there. Fix it at that bound, or fit more trials."


def _free_lapse() -> str:
    return typed("lapse='1'", "--lapse free")


def on_bounds(study: Study, estimates: Estimates) -> Iterator[str]:
    """A notice for each parameter that ended on a bound in some group."""
    specification = study.specification
    bounded = specification.split(estimates.bounded & estimates.converged[:, None])
    values = specification.split(estimates.coefficients)
    for parameter, own, value in zip(specification.estimated, bounded, values, strict=True):
        if parameter.role == "non_decision" and parameter.design.is_constant:
            at_fastest = own & ~np.isclose(value, parameter.linked_bounds).any(1, keepdims=True)
            at_fastest &= np.asarray(parameter.link.inverse(value)) > _NEARLY_ZERO
            own = own & ~at_fastest
            if at_fastest.any():
                yield (
                    f"The estimate of {parameter.name} is the fastest response time"
                    f"{wording.in_groups(study, at_fastest[:, 0])}, since the fitted model can "
                    "respond at once. It rests on that one trial, and has no standard error. Keep "
                    "the distance to the boundary off 0 with a lower bound, or fix it."
                )
        if own.any():
            yield (
                f"The estimate of {parameter.name} is on a bound of its range {parameter.allowed}"
                f"{wording.in_groups(study, own.any(1))}, so it has no standard error, and the "
                f"other estimates may be making up for it. {_bound_remedy(study, parameter)}"
            )


def failures(study: Study, estimates: Estimates) -> Iterator[str]:
    """A notice of the groups that did not converge."""
    if (failed := ~estimates.converged).any():
        first = "The first says" if failed.sum() > 1 else "It says"
        yield (
            f"The fit did not converge{wording.in_groups(study, failed)}. {first}: "
            f"{estimates.message[failed][0]}. Do not use those estimates. Fix a parameter, "
            f"simplify a formula, or search from more {typed('starts=', '--starts')}."
        )


def _many_contaminants(study: Study, estimates: Estimates) -> Iterator[str]:
    """A notice of the groups in which so much is set aside that the user should know of it."""
    for shares, kind in zip(estimates.shares.T, _CONTAMINANTS, strict=True):
        if (many := estimates.converged & (shares > _MANY_CONTAMINANTS)).any():
            yield (
                f"Up to {shares[many].max():.0%} of the trials are taken for {kind}"
                f"{wording.in_groups(study, many)}. The estimates describe the other trials."
            )


def _errors_taken_over(study: Study, estimates: Estimates) -> Iterator[str]:
    """A notice if a stated lapse alone would make most of a group's errors.

    An error is taken to be any choice but the commonest of its condition.
    """
    specification, table = study.specification, study.table
    count = len(study.censoring.possible(specification.choices))
    rows = np.flatnonzero(estimates.converged[group := group_numbers(table, study.by)])
    if not (specification.has_lapses and count > 1 and rows.size):
        return
    cell = group_numbers(table, list(dict.fromkeys([*study.by, *specification.reads])))
    cell = cell if len(cell) >= _FEWEST_IN_CONDITION * (cell.max() + 1) else group
    counts = table.groupby([group, cell, "choice"]).size()
    errors = (
        counts.groupby(level=0).sum() - counts.groupby(level=[0, 1]).max().groupby(level=0).sum()
    )
    lapse = specification.numbers(estimates.coefficients, group[rows], rows)["lapse"]
    guessed = np.bincount(group[rows], np.broadcast_to(lapse, len(rows)), group.max() + 1)
    is_most = guessed * (1 - 1 / count) > errors.reindex(range(len(guessed))).clip(lower=1) / 2
    if is_most.any():
        where = wording.in_groups(study, is_most.to_numpy())
        yield (
            f"The lapse alone would make most of the errors{where}, so the process is fitted as if "
            "it made few or none. To let it explain them, leave out "
            f"{typed('lapse=', '--lapse')}."
        )


def after_fitting(study: Study, estimates: Estimates) -> list[str]:
    """The notices about the estimates, which draw no conclusion from a search that failed.

    A failure is a warning, and so is not logged.
    """
    checks = on_bounds, _many_contaminants, _errors_taken_over
    logged = [sentence for check in checks for sentence in check(study, estimates)]
    for sentence in shown(logged):
        notice(sentence)
    return [*failures(study, estimates), *logged]


def _miss_remedy(study: Study, too_few: bool) -> str:
    if not too_few:
        window = typed("window=(None, deadline)", "--window")
        return (
            "If trials with no response were removed from the table, put them back, or fit with "
            f"{window} in place of the deadline. Otherwise try a lapse, or boundaries that "
            "collapse."
        )
    lapses = typed("lapse='1', lapse_range=(0, 3)", "--lapse free --lapse-range 0 3")
    if study.specification.lapse_range is not None:
        return f"Let {typed('lapse_range', '--lapse-range')} end later, with a free lapse."
    return (
        "Lapses fall only up to the longest response unless a range is given, so they never miss. "
        f"Let them run past the deadline, as in {lapses}."
    )


def missed_shares(study: Study, groups: list[GroupTrials], findings: Findings) -> Iterator[str]:
    """A notice if the model misses far fewer or far more trials than the people did."""
    if not (known := np.isfinite(findings.missed)).any():
        return
    observed = np.array([group.rows.limits.missed.sum() for group in groups])
    counts = observed, np.nan_to_num(findings.missed), np.array([len(g.members) for g in groups])
    apart = known & misses.disagree(*counts)
    for too_few in (True, False):
        which = apart & ((counts[1] < observed) == too_few)
        totals = [x[known].sum(keepdims=True) for x in counts]
        if which.any():
            scope, totals = wording.in_groups(study, which), [x[which].sum() for x in counts]
        elif misses.disagree(*totals)[0] and (totals[1] < totals[0]) == too_few:
            scope = " over all groups"
        else:
            continue
        seen, fitted = (100 * (x / totals[2]).item() for x in totals[:2])
        yield (
            f"The fitted model misses {fitted:.1f}% of the trials{scope}, but {seen:.1f}% had no "
            f"response, so the estimates are biased. {_miss_remedy(study, too_few)}"
        )


def _influence_remedy(study: Study) -> str:
    window = typed("window=", "--window")
    if not study.specification.has_lapses:
        fixed = typed("lapse=0.02", "--lapse 0.02")
        return (
            f"Let a lapse explain contaminants ({fixed}, or {_free_lapse()}), or give a {window}."
        )
    return (
        f"The lapse does not explain that. Estimate it ({_free_lapse()}) with a "
        f"{typed('lapse_range', '--lapse-range')} that covers such times, or give a {window}."
    )


def _response(study: Study, row: int) -> str:
    """What may be odd about a trial: its time, and its angle if it has one."""
    time, choice = (float(study.table[name].iloc[row]) for name in ("rt", "choice"))
    if np.isnan(time):
        return "no response"
    return f"{time:.4g} s" + f" at {choice:.2f} radians" * study.specification.is_angular


def influential_trials(
    study: Study, groups: list[GroupTrials], estimates: Estimates, findings: Findings
) -> Iterator[str]:
    """A notice for each group whose estimates rest on a few trials."""
    influence = findings.influence
    if not influence.number.any():
        return
    names = wording.group_names(study)
    for i in np.flatnonzero(influence.number):
        number, own = int(influence.number[i]), influence.trials[i]
        rows = [
            wording.row(study, row, _response(study, row))
            for row in groups[i].members[own[own >= 0]]
        ]
        changes = [
            f"{wording.coefficient(study, k)} from {estimates.coefficients[i, k]:.3g} to "
            f"{influence.without[i, k]:.3g}"
            for k in np.flatnonzero(np.isfinite(influence.without[i])).tolist()
        ]
        subject, them = (
            ("One trial decides", "it") if number == 1 else (f"{number} trials decide", "them")
        )
        yield (
            f"{subject} the fit{f' for {names[i]}' if study.by else ''}: "
            f"{wording.joined(rows, number)}. Leaving {them} out moves the maximum-likelihood "
            f"estimate of {wording.joined(changes[:_MOST_CHANGES], len(changes))}. "
            f"{_influence_remedy(study)}"
        )

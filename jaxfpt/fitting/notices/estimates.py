"""Notices about a finished fit: bounds, contaminants and convergence."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design import arguments
from jaxfpt.design.contaminants import FAST_GUESSES
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.fitting.notices import wording
from jaxfpt.results.estimates import Estimates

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
            "allow for those, fit with the default lapse and objective."
        )
    if study.specification.states and name in study.specification.states.chain.parameters:
        return "Some transition never occurs in those trials."
    if parameter.searched != parameter.allowed:
        return f"Beyond it the model degenerates. Fix {name}, or give it a low or high of your own."
    if parameter.declared.fitted is not None:
        return f"A fit keeps {name} to that range. If that value is plausible, fix it there."
    return f"The data do not ask for {name} there. Fix it at that bound, or fit more trials."


def on_bounds(study: Study, estimates: Estimates) -> Iterator[str]:
    """A notice for each parameter that ended on a bound in some group."""
    specification = study.specification
    bounded = specification.split(estimates.bounded & estimates.converged[:, None])
    values = specification.split(estimates.coefficients)
    for parameter, held, value in zip(specification.estimated, bounded, values, strict=True):
        if parameter.role == "non_decision" and parameter.design.is_constant:
            at_fastest = held & ~np.isclose(value, parameter.linked_bounds).any(1, keepdims=True)
            at_fastest &= np.asarray(parameter.link.inverse(value)) > _NEARLY_ZERO
            held = held & ~at_fastest
            if at_fastest.any():
                yield (
                    f"The estimate of {parameter.name} is the fastest response time"
                    f"{wording.in_groups(study, at_fastest[:, 0])}, since the fitted model can "
                    "respond at once. It rests on that one trial, and has no standard error. Keep "
                    "the distance to the boundary off 0 with a lower bound, or fix it."
                )
        if held.any():
            yield (
                f"The estimate of {parameter.name} is on a bound of its range {parameter.searched}"
                f"{wording.in_groups(study, held.any(1))}, so it has no standard error, and the "
                f"other estimates may be making up for it. {_bound_remedy(study, parameter)}"
            )


def failures(study: Study, estimates: Estimates) -> Iterator[str]:
    """A notice of the groups that did not converge."""
    if (failed := ~estimates.settled).any():
        first = "The first says" if failed.sum() > 1 else "It says"
        yield (
            f"The fit did not converge{wording.in_groups(study, failed)}. {first}: "
            f"{estimates.message[failed][0]}. Do not use those estimates. Fix a parameter, "
            f"simplify a formula, or search from more {typed('starts=', '--starts')}."
        )
    if (open_ := estimates.settled & ~estimates.converged).any():
        first = "The first says" if open_.sum() > 1 else "It says"
        yield (
            f"The fit did not converge to one solution{wording.in_groups(study, open_)}. {first}: "
            f"{estimates.message[open_][0]}. What is not identified has no estimate, and the other "
            "estimates hold. To identify it, fix a parameter, simplify a formula, or pool the "
            "people in a hierarchical fit."
        )


def many_contaminants(study: Study, shares: np.ndarray) -> Iterator[str]:
    """A notice of the groups in which so much is set aside that the user should know of it."""
    for share, kind in zip(shares.T, _CONTAMINANTS, strict=True):
        if (many := share > _MANY_CONTAMINANTS).any():
            yield (
                f"Up to {share[many].max():.0%} of the trials are taken for {kind}"
                f"{wording.in_groups(study, many)}. The estimates describe the other trials."
            )


def errors_taken_over(study: Study, estimates: Estimates) -> Iterator[str]:
    """A notice if a stated lapse alone would make most of a group's errors.

    An error is taken to be any choice but the commonest of its condition.
    """
    specification, table = study.specification, study.table
    count = len(study.kind.timed.codes)
    rows = np.flatnonzero(estimates.converged[group := group_numbers(table, study.by)])
    if not (specification.has_lapses and count > 1 and rows.size):
        return
    cell = group_numbers(table, list(dict.fromkeys([*study.by, *specification.reads])))
    cell = cell if len(cell) >= _FEWEST_IN_CONDITION * (cell.max() + 1) else group
    counts = table.groupby([group, cell, "choice"]).size()
    commonest = counts.groupby(level=[0, 1]).max()
    errors = counts.groupby(level=0).sum() - commonest.groupby(level=0).sum()
    lapse = arguments.numbers(specification, estimates.coefficients, group[rows], rows)["lapse"]
    lapse = np.mean(lapse, 1) if np.ndim(lapse) > 1 else lapse  # over any hidden states
    guessed = np.bincount(group[rows], np.broadcast_to(lapse, len(rows)), group.max() + 1)
    is_most = guessed * (1 - 1 / count) > errors.reindex(range(len(guessed))).clip(lower=1) / 2
    if is_most.any():
        where = wording.in_groups(study, is_most.to_numpy())
        yield (
            f"The lapse alone would make most of the errors{where}, so the process is fitted as if "
            "it made few or none. To let it explain them, leave out "
            f"{typed('lapse=', '--lapse')}."
        )

"""Notices about the trials of a solved model, from the mode of its posterior.

They stand for those that other models get from each person's separate fit.
"""

import numpy as np

from jaxfpt._notices import notice, typed
from jaxfpt.bayes.exact import Exact
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.diagnostics import wording
from jaxfpt.diagnostics.notices import before_sampling
from jaxfpt.results.estimates import MOST_NAMED, Estimates, Findings, Influence

# An outlier's log density, per unit of log time, is this far below -log(number of trials).
_SURPRISE = 3.0


def _outliers(study: Study, scores: np.ndarray) -> None:
    """Name the responses that are far less likely than the least likely of so many should be."""
    times = study.table["rt"].to_numpy(float)
    surprise = np.nan_to_num(-scores - np.log(times * len(times)), nan=0)
    if not (count := int(np.sum(surprise > _SURPRISE))):
        return
    worst = np.argsort(-surprise, kind="stable")[: min(count, MOST_NAMED)]
    rows = wording.joined([wording.row(study, row, f"{times[row]:.4g} s") for row in worst], count)
    lapse = typed("lapse=0.02", "--lapse 0.02")
    if study.specification.has_lapses:
        lapse = f"with a {typed('lapse_range', '--lapse-range')} that covers such times"
    notice(
        "The model all but rules out %s, and such trials can decide a person's estimates. Let a "
        "lapse explain contaminants (%s), or give a %s.",
        rows,
        lapse,
        typed("window=", "--window"),
    )


def announce(study: Study, groups: list[GroupTrials], exact: Exact, theta: np.ndarray) -> None:
    """Give notice of outliers, and of a wrong share of missed trials, at this mode."""
    findings = Findings(Influence.blank(*theta.shape), exact.expected_misses(theta))
    before_sampling(study, groups, Estimates.blank(*theta.shape), findings)
    _outliers(study, exact.by_trial(exact.expansions(theta[None], refine=False)[0, ..., 0]))

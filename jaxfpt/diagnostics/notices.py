"""Every check of a fit, in the order in which its notices are given."""

from jaxfpt._notices import notice, shown
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.diagnostics import angles, estimates, gaze, learning, predictors, responses
from jaxfpt.results.estimates import Estimates, Findings


def _announced(notices: list[str]) -> list[str]:
    for sentence in shown(notices):
        notice(sentence)
    return notices


def before_fitting(study: Study, groups: list[GroupTrials]) -> list[str]:
    """The notices about the trials and the model. They are logged at once, ahead of the wait."""
    found = [
        responses.notices(study, groups),
        *(about.notices(study) for about in (angles, predictors, gaze, learning)),
    ]
    return _announced([sentence for own in found for sentence in own])


def after_fitting(
    study: Study, groups: list[GroupTrials], found: Estimates, findings: Findings
) -> list[str]:
    """The notices about maximum-likelihood estimates. A failure is a warning, and is not logged."""
    logged = [
        *estimates.on_bounds(study, found),
        *estimates.missed_shares(study, groups, findings),
        *estimates.influential_trials(study, groups, found, findings),
    ]
    return [*estimates.failures(study, found), *_announced(logged)]


def before_sampling(
    study: Study, groups: list[GroupTrials], found: Estimates, findings: Findings
) -> list[str]:
    """Those notices about each person's separate fit that hold for a hierarchical model too."""
    return _announced(
        [
            *estimates.missed_shares(study, groups, findings),
            *estimates.influential_trials(study, groups, found, findings),
        ]
    )

"""Every check of a fit, in the order in which its notices are given."""

from jaxfpt._notices import notice, shown
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.diagnostics import (
    angles,
    codes,
    conflict,
    estimates,
    gaze,
    learning,
    predictors,
    races,
    responses,
)
from jaxfpt.results.estimates import Estimates, Findings


def _announced(notices: list[str]) -> list[str]:
    for sentence in shown(notices):
        notice(sentence)
    return notices


def before_fitting(study: Study, groups: list[GroupTrials]) -> list[str]:
    """Refuse what is certainly a mistake, and give the notices about the trials and the model.

    Those are logged at once, ahead of the wait.
    """
    responses.refuse_mixed_units(study)
    codes.refuse_in_times(study)
    codes.refuse_in_covariates(study)
    conflict.refuse_miscoded(study)
    predictors.refuse_conditions_as_numbers(study)
    races.refuse_alike(study)
    races.refuse_other_coding(study)
    angles.refuse_mismeasured(study)
    gaze.refuse_miscoded(study)
    learning.refuse_unsuited(study)
    topics = responses, races, angles, predictors, learning
    return _announced([sentence for topic in topics for sentence in topic.notices(study)])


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

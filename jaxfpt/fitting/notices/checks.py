"""Every check of a fit, in the order in which its notices are given."""

from collections.abc import Iterable

from jaxfpt._notices import notice, shown
from jaxfpt.design.study import Study
from jaxfpt.fitting.notices import (
    angles,
    codes,
    estimates,
    learning,
    miscoding,
    predictors,
    races,
    responses,
)
from jaxfpt.results.estimates import Estimates


def announced(sentences: Iterable[str]) -> list[str]:
    """Log some notices, and return them."""
    notices = list(sentences)
    for sentence in shown(notices):
        notice(sentence)
    return notices


def before_fitting(study: Study) -> list[str]:
    """Refuse what is certainly a mistake, and give the notices about the trials and the model.

    Those are logged at once, ahead of the wait.
    """
    codes.refuse_in_times(study)
    responses.refuse_mixed_units(study)
    codes.refuse_in_covariates(study)
    miscoding.refuse_miscoded_conflict(study)
    predictors.refuse_conditions_as_numbers(study)
    races.refuse_alike(study)
    races.refuse_other_coding(study)
    angles.refuse_mismeasured(study)
    miscoding.refuse_miscoded_gaze(study)
    learning.refuse_unsuited(study)
    topics = responses, races, angles, predictors, learning
    return announced(sentence for topic in topics for sentence in topic.notices(study))


def after_fitting(study: Study, found: Estimates) -> list[str]:
    """The notices about maximum-likelihood estimates. None rests on a search that failed.

    A failure is a warning, and so is not logged.
    """
    logged = [
        *estimates.on_bounds(study, found),
        *estimates.many_contaminants(study, found.shares * found.converged[:, None]),
        *estimates.errors_taken_over(study, found),
    ]
    return [*estimates.failures(study, found), *announced(logged)]

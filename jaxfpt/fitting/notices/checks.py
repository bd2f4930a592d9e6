"""Every check of a fit, in the order in which its notices are given."""

from collections.abc import Iterable

from jaxfpt._notices import notice, shown
from jaxfpt.design.study import Study
from jaxfpt.fitting.estimation import Effort
from jaxfpt.fitting.notices import angles, estimates, learning, miscoding, states, tasks, values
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
    values.refuse_many_coefficients(study)
    values.refuse_codes_in_times(study)
    values.refuse_mixed_units(study)
    tasks.refuse_miscoded_delays(study)
    tasks.refuse_rating_times_in_milliseconds(study)
    tasks.refuse_missing_stimulus(study)
    values.refuse_codes_in_covariates(study)
    miscoding.refuse_miscoded_conflict(study)
    miscoding.refuse_conditions_as_numbers(study)
    miscoding.refuse_alike_accumulators(study)
    miscoding.refuse_miscoded_stimulus(study)
    angles.refuse_mismeasured(study)
    miscoding.refuse_miscoded_gaze(study)
    learning.refuse_unsuited(study)
    topics = (
        values.of_responses,
        miscoding.of_races,
        angles.notices,
        miscoding.of_coded_conditions,
        learning.notices,
        tasks.of_ratings,
    )
    return announced(sentence for topic in topics for sentence in topic(study))


def after_fitting(study: Study, optimum: Estimates, effort: Effort) -> list[str]:
    """The notices about maximum-likelihood estimates. None rests on a search that failed.

    A failure is a warning, and so is not logged.
    """
    logged = [
        *estimates.on_bounds(study, optimum),
        *estimates.many_contaminants(study, optimum.shares * optimum.converged[:, None]),
        *estimates.errors_taken_over(study, optimum),
        *states.too_many(study, optimum, effort),
    ]
    return [*estimates.failures(study, optimum), *announced(logged)]

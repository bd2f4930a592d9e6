"""Experiments simulated from known coefficients, and fitted."""

import jax
import numpy as np

from jaxfpt.design import experiments, fixations
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.study import Study
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.results.estimates import Estimates
from jaxfpt.results.result import Fitted


def refit(
    study: Study,
    members: list[np.ndarray],
    coefficients: np.ndarray,
    contaminants: Contaminants | None,
    key: jax.Array,
    effort: Effort,
) -> Estimates:
    """Simulate and fit one replica for each row of `coefficients`.

    Replica `i` has the conditions of the trials `members[i]`. Without `contaminants` it has only
    stated lapses, which by default end at the longest response time that it has without them.
    """
    study = fixations.continued(study, key)
    rows, (draws, fits) = np.concatenate(members), jax.random.split(key)
    replica = np.repeat(np.arange(len(members)), list(map(len, members)))
    if contaminants is None:
        contaminants = Contaminants.absent(np.zeros(len(members)))
        if study.specification.has_lapses:
            plain = experiments.simulate(
                study, rows, replica, coefficients, contaminants, draws, False
            )
            np.fmax.at(contaminants.longest, replica, plain.rt)
    rt, choice, pasts = experiments.simulate(
        study, rows, replica, coefficients, contaminants, draws
    )
    return estimate(study, study.with_responses(members, rt, choice, fits, pasts), effort)


def of_fit(fitted: Fitted, study: Study, groups: np.ndarray, key: jax.Array) -> Estimates:
    """Simulate and fit one replica of each of these groups of a result, which may repeat."""
    members, truth = study.members(), (fitted.coefficients[groups], fitted.contaminants.of(groups))
    return refit(study, [members[i] for i in groups], *truth, key, Effort())

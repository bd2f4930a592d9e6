"""The notice of more hidden states than the trials support."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxfpt.design.specification import Specification
from jaxfpt.design.study import Study
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.fitting.notices.wording import in_groups
from jaxfpt.results.estimates import Estimates


def _without(specification: Specification, state: int) -> Specification:
    """The same model without one of its states. Terms of that state alone are left idle."""
    states = specification.states
    assert states is not None
    chain, estimated = states.chain._replace(n=states.chain.n - 1), []
    needless = states.chain.parameters.keys() - (chain.parameters if chain.n > 1 else ())
    for parameter in (p for p in specification.estimated if p.name not in needless):
        if (count := specification.states_of(design := parameter.design)) > 1:
            rows = design.matrix.reshape(-1, count, design.width // count, len(design.terms))
            matrix = np.delete(rows, state, 1).reshape(-1, len(design.terms))
            design = design._replace(matrix=matrix, width=design.width // count * chain.n)
        estimated.append(parameter._replace(design=design))
    chain = chain._replace(by_state=tuple(x for x in chain.by_state if x not in needless))
    fewer = states._replace(asked=dataclasses.replace(states.asked, order=None), chain=chain)
    return dataclasses.replace(
        specification, estimated=estimated, states=fewer if chain.n > 1 else None
    )


def _size(specification: Specification) -> int:
    """How many independent coefficients a model has."""
    return sum(np.linalg.matrix_rank(p.design.matrix) for p in specification.estimated)


def too_many(study: Study, optimum: Estimates, effort: Effort) -> Iterator[str]:
    """Fit the model with one state fewer, and name the groups in which BIC prefers that."""
    if (states := study.specification.states) is None:
        return
    # If the states are not alike in their formulas, the one with the fewest terms goes.
    count = states.chain.n
    simpler = max((_without(study.specification, k) for k in range(count)), key=_size)
    groups = (fewer := study._replace(specification=simpler)).groups()
    gain = optimum.score - estimate(fewer, groups, effort._replace(checkpoint=None)).score
    added, trials = _size(study.specification) - _size(simpler), [len(x.members) for x in groups]
    if (is_needless := gain < added * np.log(trials) / 2).any():
        yield (
            f"The trials do not support {count} hidden states{in_groups(study, is_needless)}: by "
            f"BIC, {'one state does' if count == 2 else f'{count - 1} states do'} better. The "
            "states there describe chance, and are not to be compared with those of other people."
        )

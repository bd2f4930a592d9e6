"""The notice of more hidden states than the trials support."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfpt._notices import unannounced
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.specification import specify
from jaxfpt.design.states.chain import STATE, Chain
from jaxfpt.design.study import Study
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.fitting.notices.wording import in_groups
from jaxfpt.results.estimates import Estimates


def _with_one_fewer(study: Study) -> Study:
    """The same model with one state fewer, and the default formulas for its chain."""
    specification, states, table = study.specification, study.specification.states, study.table
    assert states is not None
    params = {p.name: p.free for p in specification.estimated} | specification.fixed
    lapse, count = params.pop("lapse"), states.chain.n - 1
    asked = ModelOptions(
        model=specification.model,
        params={
            name: x
            for name, x in {**params, **specification.columns}.items()
            if name not in states.chain.parameters
        },
        lapse=lapse,
        lapse_range=specification.lapse_range,
        go_no_go=study.censoring.go_no_go,
    )
    fewer = states._replace(
        asked=dataclasses.replace(states.asked, order=None), chain=Chain(count, states.chain.markov)
    )
    if count == 1:
        # The one state that is left is the last, since the first is often given no drift.
        table = table.assign(**{STATE: pd.Categorical(np.full(len(table), 2))})
    simpler = specify(
        asked,
        table,
        specification.options,
        specification.learning,
        states=fewer if count > 1 else None,
    )
    return study._replace(specification=simpler, table=table)


def too_many(study: Study, optimum: Estimates) -> Iterator[str]:
    """Fit the model with one state fewer, and name the groups in which BIC prefers that."""
    if (states := study.specification.states) is None:
        return
    with unannounced():
        simpler = _with_one_fewer(study)
    groups = simpler.groups()
    fewer = estimate(simpler, groups, Effort())
    penalty = np.log([len(group.members) for group in groups]) / 2
    # A state that is not identified lowers the fit's own count of its parameters.
    added = len(study.specification.terms) - len(simpler.specification.terms)
    if (is_needless := optimum.score - fewer.score < penalty * added).any():
        count = states.chain.n
        yield (
            f"The trials do not support {count} hidden states{in_groups(study, is_needless)}: by "
            f"BIC, {'one state does' if count == 2 else f'{count - 1} states do'} better. The "
            "states there describe chance, and are not to be compared with those of other people."
        )

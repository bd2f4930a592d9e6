"""Which random effects of a parameter are one quantity at several levels of a factor.

A person whose drift is high in one condition tends to have a high drift in the others. If such
effects were independent, the differences between people would count as noise in every contrast.
"""

import re
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxfpt.bayes.population import levels_of
from jaxfpt.design.formulas import Design

# The level in `cond[easy]:coh`. That in `cond[T.hard]` names a difference from the first level.
_LEVEL = re.compile(r"\[(?!T\.).*?\](?=:|$)")


def related(design: Design, member: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each set of columns that are cell means, or one slope in each cell.

    Args:
        design: That of one grouping's random effects on a parameter.
        member: The number of each trial's person or item. Levels that no member has together,
            such as patients and controls, are not related.
    """
    if len(design.terms) < 2:
        return
    is_used = design.matrix != 0
    quantity = np.where(levels_of(design.matrix), "", [_LEVEL.sub("", x) for x in design.terms])
    has_level = np.zeros((member.max() + 1, len(quantity)), bool)
    np.logical_or.at(has_level, np.repeat(member, design.width), is_used)
    count, labels = connected_components(has_level.T @ has_level & (quantity[:, None] == quantity))
    for places in (np.flatnonzero(labels == label) for label in range(count)):
        # The columns of a spline or of sum contrasts also have such names, but they share trials.
        if len(places) > 1 and is_used[:, places].sum(1).max() == 1:
            yield places

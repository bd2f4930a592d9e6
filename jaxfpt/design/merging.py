"""Merging rows that are exactly equal, which loses nothing, so that each is computed once."""

from collections.abc import Iterable, Iterator
from operator import itemgetter

import jax
import numpy as np
import pandas as pd

from jaxfpt.design.study import GroupTrials, Study

# Merging is tried from this many trials, and kept if it leaves at most this share of them.
_FEWEST_TRIALS, _MOST_LEFT = 1000, 0.7


def distinct_rows(
    columns: Iterable[np.ndarray], most: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """One row of each kind, and the kind of every row; or None if there are over `most` kinds."""
    columns, random = list(columns), np.random.default_rng(0)
    # Rows that differ almost never have the same sum of random multiples, and that is checked.
    kinds, sums = pd.factorize(np.asarray(sum(random.uniform(1, 2) * x for x in columns)))
    if len(sums) > most:
        return None
    examples = np.zeros(len(sums), int)
    examples[kinds[::-1]] = np.arange(len(kinds))[::-1]
    is_exact = all(np.array_equal(x[examples][kinds], x) for x in columns)
    return (examples, kinds) if is_exact else None


def _columns(study: Study, group: GroupTrials) -> Iterator[np.ndarray]:
    """All that a trial's score depends on."""
    specification, rows = study.specification, group.rows
    arrays = [rows.rt, rows.choice, *rows.further.values()]
    arrays += [np.minimum(x, 1e6) for x in jax.tree.leaves(rows.limits)]
    arrays += [x[group.members] for x in specification.covariates.values()]
    for design in (p.design for p in specification.estimated if not p.design.is_constant):
        arrays.append(design.matrix[design.places(group.members)])
    for array in arrays:
        yield from np.reshape(array, (len(group.members), -1)).T


def merged(study: Study, group: GroupTrials) -> GroupTrials:
    """The group with one weighted row for each set of its trials that are alike in every way."""
    specification, count = study.specification, len(group.members)
    has_history = specification.series is not None or specification.learning is not None
    if study.objective != "likelihood" or has_history or count < _FEWEST_TRIALS:
        return group
    if (distinct := distinct_rows(_columns(study, group), _MOST_LEFT * count)) is None:
        return group
    examples, kinds = distinct
    rows = jax.tree.map(itemgetter(examples), group.rows)
    return group._replace(rows=rows._replace(weight=np.bincount(kinds, group.rows.weight)))

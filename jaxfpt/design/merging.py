"""Merging rows that are exactly equal, which loses nothing, so that each is computed once."""

import itertools
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfpt.design.study import GroupTrials, Study

# Merging is tried from this many trials, and kept if it leaves at most this share of them.
_FEWEST_TRIALS, _MOST_LEFT = 1000, 0.7
# This stands for infinity, so that a sum with it still shows the other terms.
_ENDLESS = 1e6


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


def _conditions(study: Study, trials: np.ndarray) -> list[np.ndarray]:
    """All that the process depends on in these rows of the table, unless it has a history."""
    specification = study.specification
    arrays = [x[trials] for x in specification.covariates.values()]
    for design in (p.design for p in specification.estimated if not p.design.is_constant):
        arrays.append(design.matrix[design.places(trials)].reshape(len(trials), design.width, -1))
    return arrays


def _columns(arrays: list[Any], count: int) -> Iterator[np.ndarray]:
    for array in arrays:
        yield from np.where(array == np.inf, _ENDLESS, array).reshape(count, -1).T


def _has_history(study: Study) -> bool:
    return study.specification.series is not None or study.specification.timeline is not None


def _in_any_order(conditions: list[np.ndarray], count: int) -> list[np.ndarray]:
    """The same conditions for races that differ only in the order of their accumulators."""
    is_wide = [x.shape[1:2] == (count,) for x in conditions]
    wide = [x.reshape(len(x), count, -1) for x in itertools.compress(conditions, is_wide)]
    if not wide:
        return conditions
    joined = np.concatenate(wide, axis=2)
    ordered = np.take_along_axis(joined, np.lexsort(np.moveaxis(joined, 2, 0))[..., None], 1)
    return [ordered, *(x for x, y in zip(conditions, is_wide, strict=True) if not y)]


def kinds_of_misses(study: Study, trials: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Number these missed trials, so that those of one group and one process are equal."""
    distinct, model = None, study.specification.model
    if len(trials) and not _has_history(study):
        conditions = _conditions(study, trials)
        if model.signature.is_built_in and model.traits.is_race and study.kind.untimed is None:
            conditions = _in_any_order(conditions, study.specification.options.number)
        arrays = [group, study.censoring.deadlines(study.table)[trials], *conditions]
        distinct = distinct_rows(_columns(arrays, len(trials)), np.inf)
    return np.arange(len(trials)) if distinct is None else distinct[1]


def merged(study: Study, group: GroupTrials) -> GroupTrials:
    """The group with one weighted row for each set of its trials that are alike in every way."""
    rows, count = group.rows, len(group.members)
    if study.objective != "likelihood" or _has_history(study) or count < _FEWEST_TRIALS:
        return group
    arrays = [rows.rt, rows.choice, *rows.further.values(), *jax.tree.leaves(rows.limits)]
    arrays += _conditions(study, group.members)
    if (distinct := distinct_rows(_columns(arrays, count), _MOST_LEFT * count)) is None:
        return group
    examples, kinds = distinct
    rows = jax.tree.map(itemgetter(examples), group.rows)
    return group._replace(rows=rows._replace(weight=np.bincount(kinds, group.rows.weight)))

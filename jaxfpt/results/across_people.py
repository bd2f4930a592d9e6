"""Tests across people of a value that each has: of its mean, and of factors that it depends on.

All are cases of the test of Welch and James (Johansen 1980), which lets each group of people have
its own variances. With one degree of freedom it is Student's, Welch's or the paired t test.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import fdtrc, stdtrit

from jaxfpt._notices import notice
from jaxfpt.io import columns

# In the column of a factor: a test of all its levels, and a mean over them.
_ANY, _MEAN = "any", "mean"
_FIGURES = ["people", "estimate", "se", "lower", "upper", "t", "F", "df_effect", "df", "p"]


def _tested(samples: list[np.ndarray], weights: np.ndarray, level: float) -> dict[str, float]:
    """Test that `weights[row, cell]` times the cells' means is 0.

    Each sample `[person, cell]` is a group of people, with a value in each of the repeated cells.
    """
    means = np.concatenate([x.mean(0) for x in samples])
    spreads = [np.atleast_2d(np.cov(x.T)) / len(x) for x in samples]
    estimate, variance = weights @ means, weights @ block_diag(*spreads) @ weights.T
    precision, rank, total = np.linalg.pinv(variance), len(weights), 0.0
    for sample, spread, part in zip(
        samples, spreads, np.hsplit(weights, len(samples)), strict=True
    ):
        share = precision @ part @ spread @ part.T
        total += (np.trace(share @ share) + np.trace(share) ** 2) / (2 * (len(sample) - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = estimate @ precision @ estimate / (rank + 2 * total - 6 * total / (rank + 2))
        df = np.divide(rank * (rank + 2), 3 * total)
        test = {"people": sum(map(len, samples)), "df": df, "p": fdtrc(rank, df, ratio)}
        if rank > 1:
            return test | {"F": ratio, "df_effect": rank}
        value, se = estimate[0], np.sqrt(variance[0, 0])
        reach = stdtrit(df, (1 + level) / 2) * se
        ends = {"lower": value - reach, "upper": value + reach}
        return test | {"estimate": value, "se": se, "t": value / se, **ends}


class _Factor(NamedTuple):
    name: str
    levels: list[object]

    def differences(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each later level minus each earlier one."""
        unit = np.eye(len(self.levels))
        for i, j in itertools.combinations(range(len(unit)), 2):
            yield f"{self.levels[j]} - {self.levels[i]}", (unit[j] - unit[i])[None]

    def any_difference(self) -> tuple[str, np.ndarray]:
        if len(self.levels) == 2:
            return next(self.differences())
        return _ANY, np.diff(np.eye(len(self.levels)), axis=0)

    def mean(self) -> tuple[str, np.ndarray]:
        return _MEAN, np.full((1, len(self.levels)), 1 / len(self.levels))


def _holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)
    return np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)[
        order.argsort()
    ]


def _effects(
    samples: list[np.ndarray], factors: list[_Factor], level: float
) -> Iterator[dict[str, object]]:
    """A row for each main effect and interaction, and then for each of its single differences."""

    def row(parts: Sequence[tuple[str, np.ndarray]]) -> dict[str, object]:
        weights: np.ndarray = np.ones((1, 1))
        for _, part in parts:
            weights = np.kron(weights, part)
        names = {factor.name: x for factor, (x, _) in zip(factors, parts, strict=True)}
        return {**names, **_tested(samples, weights, level)}

    if not factors:
        yield row([])
    for size in range(1, len(factors) + 1):
        for effect in itertools.combinations(factors, size):
            yield (whole := row([x.any_difference() if x in effect else x.mean() for x in factors]))
            if "F" in whole:
                options = [x.differences() if x in effect else [x.mean()] for x in factors]
                singles = [row(parts) for parts in itertools.product(*options)]
                adjusted = _holm(np.array([x["p"] for x in singles]))
                yield from (x | {"p_holm": p} for x, p in zip(singles, adjusted, strict=True))


def _samples(
    values: pd.Series, labels: pd.DataFrame, person: str, factors: list[_Factor], repeated: int
) -> list[np.ndarray]:
    """The samples of `_tested`, where the last few `factors` are repeated within people."""
    apart, samples, lone = factors[: len(factors) - repeated], [], 0
    cell, size = np.zeros(len(labels), int), 1
    for name, levels in factors[len(apart) :]:
        cell, size = (
            cell * len(levels) + pd.Index(levels).get_indexer(labels[name]),
            size * len(levels),
        )
    for place in itertools.product(*(x.levels for x in apart)):
        inside = (
            (labels[[x.name for x in apart]].astype(object) == list(place)).all(axis=1).to_numpy()
        )
        number, people = pd.factorize(labels[person][inside])
        sample = np.full((len(people), size), np.nan)
        sample[number, cell[inside]] = values[inside]
        samples.append(sample[~np.isnan(sample).any(1)])
        lone += int(np.sum(np.isnan(sample).any(1) & ~np.isnan(sample).all(1)))
        if len(samples[-1]) < 2:
            where = ", ".join(f"{x.name} is {y}" for x, y in zip(apart, place, strict=True))
            raise ValueError(
                f"a test across people needs two or more{where and ' in each cell'}, but there "
                f"are {len(samples[-1])}{where and f' where {where}'}"
            )
    if lone:
        notice("The paired test leaves out %d people who are not at every level", lone)
    return samples


def _repeated(labels: pd.DataFrame, person: str, between: list[str], paired: object) -> list[str]:
    """The factors whose levels have the same people."""
    spans = {x: labels.groupby(person, observed=True)[x].nunique() for x in between}
    shared = [x for x in between if spans[x].max() > 1]
    if paired is None and shared:
        raise ValueError(
            f"{person} {columns.listed([spans[shared[0]].idxmax()])} is at several levels of "
            f"{shared[0]!r}. If that is the same person, say paired=True; if each level numbers "
            "its own people, say paired=False"
            + (". For some factors only, give paired their names" if len(shared) > 1 else "")
        )
    if paired is None or isinstance(paired, bool | np.bool_):
        return (shared or between) if paired else []
    if not isinstance(paired, str | list | tuple):
        raise ValueError(f"paired must be True, False or some of between, but is {paired!r:.80}")
    asked = [paired] if isinstance(paired, str) else paired
    return [columns.look_up(x, between, "for paired, ", "factor") for x in asked]


def tested(
    values: np.ndarray,
    labels: pd.DataFrame,
    person: str,
    between: list[str],
    paired: object,
    level: float,
) -> pd.DataFrame:
    """Test each group's value across the people, at each level of the other columns of `labels`."""
    if person in between:
        raise ValueError(f"across and between must be different columns, but both are {person!r}")
    if left := np.isnan(values).sum():
        notice(
            "The test leaves out %d of %d groups, whose fits did not converge", left, len(values)
        )
    others = [x for x in labels.columns if x not in (person, *between)]
    if others and labels.groupby(others, observed=True)[person].nunique().max() == 1:
        raise ValueError(
            f"across must name the people, but each level of {columns.listed(others)} has just one "
            f"{person!r}. To compare groups of people: across={others[-1]!r}, between={person!r}"
        )
    rows, series = [], pd.Series(values, labels.index)
    for key, part in labels.groupby(others, observed=True) if others else [((), labels)]:
        repeated = _repeated(part, person, between, paired)
        order = sorted(between, key=repeated.__contains__)
        factors = [_Factor(x, part[x].drop_duplicates().sort_values().tolist()) for x in order]
        if lone := [x for x in factors if len(x.levels) < 2]:
            raise ValueError(
                f"between compares levels, but {lone[0].name!r} has only "
                + columns.listed(lone[0].levels)
            )
        samples = _samples(series[part.index], part, person, factors, len(repeated))
        rows += [dict(zip(others, key, strict=True)) | x for x in _effects(samples, factors, level)]
    table = pd.DataFrame(rows)
    return table[[x for x in (*others, *between, *_FIGURES, "p_holm") if x in table]]

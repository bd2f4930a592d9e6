"""Censoring and truncation, as they were stated and as the table shows them."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from scipy.special import bdtrc, rel_entr

from jaxfpt import _checks
from jaxfpt._notices import notice, typed
from jaxfpt.design.lapses import WithLapses
from jaxfpt.extend.responses import ResponseKind
from jaxfpt.io import columns, cuts, names
from jaxfpt.numerics.special import log

# A deadline this many times the longest time was given in milliseconds.
_FARTHEST_DEADLINE = 100
# Time-outs lie within a share `_JITTER` of the longest time. They count as a pile if, given the
# times in the share `_BAND` before them, so many would have a probability under `_CHANCE`.
_JITTER, _BAND, _CHANCE = 0.03, 0.1, 1e-4
# A pile this many times as late as any other response is a code for a miss, not a time limit.
_FARTHEST_LIMIT = 3
# Trials had an earlier deadline if they have this many misses, and end abruptly under this share of
# the longest time.
_MANY_MISSES, _EARLIER = 10, 0.85
# In an exponential tail, the slowest 30 times span 5.6 times as long as the 30 before them.
_TAIL, _ABRUPT = 30, 2.2


class Limits(NamedTuple):
    """The censoring of each trial. What does not apply is None, and is not compiled."""

    missed: Any = None  # a boolean array: whether the trial had no response
    deadline: ArrayLike | None = None
    untimed: ArrayLike | None = None  # 1 where the lower boundary gives no response
    low: ArrayLike | None = None  # the ends of the window
    high: ArrayLike | None = None

    @property
    def are_cut(self) -> bool:
        return self.low is not None or self.high is not None


class Censoring(NamedTuple):
    """How trials are censored or truncated. The first three are the arguments of `fit`."""

    deadline: float | str | None = None
    window: tuple[float | None, float | None] | None = None
    go_no_go: bool = False
    withholds: bool = False  # as for the model's `ResponseKind`; a result does not store it

    @classmethod
    def of(cls, specification: dict[str, Any]) -> "Censoring":
        """Read the censoring from a result's specification."""
        return cls(**{name: specification[name] for name in cls._fields if name in specification})

    def stored(self) -> dict[str, Any]:
        """The settings that are in use, as a result's specification stores them."""
        window = self.window and list(self.window)
        settings = {"deadline": self.deadline, "window": window, "go_no_go": self.go_no_go}
        return {name: value for name, value in settings.items() if value}

    @property
    def ignores_cuts(self) -> bool:
        """Whether the user gave a window that is open at both ends."""
        return self.window is not None and not self.window[0] and self.window[1] in (None, np.inf)

    @property
    def scores_misses(self) -> bool:
        return self.deadline is not None or self.go_no_go or self.withholds

    def deadlines(self, table: pd.DataFrame) -> np.ndarray:
        """The deadline of each trial, which is infinite if there is none."""
        if not isinstance(self.deadline, str):
            return np.full(len(table), self.deadline or np.inf)
        values = columns.as_numbers(columns.complete(table, self.deadline)).to_numpy()
        return _checks.checked(f"column {self.deadline!r}", values, _checks.POSITIVE)

    def outside(self, rt: np.ndarray | pd.Series) -> np.ndarray | pd.Series:
        """Which times are outside the window."""
        low, high = self.window or (None, None)
        return (rt < (low or 0)) | (rt > (high or np.inf))

    def is_late(self, table: pd.DataFrame) -> np.ndarray:
        """Which times are at the deadline, as that of a time-out often is, or after it."""
        return table["rt"].to_numpy(float) >= self.deadlines(table) * (1 - 1e-9)

    def seen(self, table: pd.DataFrame, keeps_misses: bool) -> pd.DataFrame:
        """Drop the trials that cannot be scored, and mark late responses as missed.

        Each change gives a notice. Rows keep their index.
        """
        if not keeps_misses:
            table = columns.without(table, table["rt"].isna(), "that have no response")
        if self.window:
            table = columns.without(table, self.outside(table["rt"]), "that are outside the window")
        if np.isnan(table["rt"].to_numpy()).all():
            hint = "" if self.window is None else ". The window is in seconds"
            raise ValueError(f"no trial with a response is left to fit{hint}")
        deadlines = self.deadlines(table)
        if self.deadline is not None and deadlines.min() > _FARTHEST_DEADLINE * table["rt"].max():
            raise ValueError(f"the deadline must be in seconds, but is {deadlines.min():g}")
        if (late := self.is_late(table)).any():
            notice("Scoring %d responses at or after the deadline as missed", late.sum())
            table = table.assign(**{x: table[x].mask(late) for x in {"rt", "choice"} & {*table}})
        return table

    def limits(self, deadlines: np.ndarray, missed: np.ndarray) -> Limits:
        low, high = (x and np.full(len(missed), x) for x in self.window or (None, None))
        if not self.scores_misses:
            return Limits(low=low, high=high)
        untimed = np.ones(len(missed)) if self.go_no_go else None
        return Limits(missed, deadlines, untimed, low, high)


def checked(stated: Censoring, table: pd.DataFrame) -> Censoring:
    """Validate what the user stated.

    An open end of the window becomes None, and so does a window that is open at both ends.
    """
    deadline, window, go_no_go, withholds = stated
    if isinstance(deadline, str):
        deadline = names.find(deadline, table.columns) or deadline
        if deadline in ("rt", "choice"):
            raise ValueError(f"{deadline!r} is what the model explains, so it is no deadline")
    elif deadline is not None:
        deadline = _checks.plain_number("deadline", deadline, _checks.POSITIVE)
    if window is not None:
        if not isinstance(window, tuple | list) or len(window) != 2:
            raise ValueError(f"window must be a pair (low, high) of times, but is {window!r:.80}")
        allowed = _checks.Range(0, includes_low=True, includes_high=True)
        low, high = (x if x is None else _checks.plain_number("window", x, allowed) for x in window)
        if high is not None and high <= (low or 0):
            raise ValueError(f"window must be (low, high) in that order, but is {window!r}")
        ends = low or None, None if high == np.inf else high
        window = None if ends == (None, None) else ends
    censoring = Censoring(deadline, window, _checks.flag("go_no_go", go_no_go), withholds)
    if window and (censoring.go_no_go or (window[1] and deadline is not None)):
        raise ValueError(
            "a window cuts off the trials with no response, so it cannot go with go_no_go, and "
            "with a deadline its end must be open: (low, None)"
        )
    return censoring


def log_missed(responses: WithLapses, limits: Limits) -> Array:
    """The log probability that no response is recorded."""
    assert limits.deadline is not None
    later = responses.logsf(limits.deadline)
    if limits.untimed is None:
        return later
    return log(jnp.where(limits.missed, jnp.exp(later) + responses.cdf(limits.deadline, 0), 1))


def log_kept(responses: WithLapses, limits: Limits) -> Array | int:
    """The log probability that a trial falls in the window, by which a density is truncated."""
    after = 0 if limits.low is None else responses.logsf(limits.low)
    if limits.high is None:
        return after
    return after + log(-jnp.expm1(responses.logsf(limits.high) - after))


def _to_ignore() -> str:
    """The argument that makes a fit ignore the cuts and time-outs that it detects."""
    return typed("window=(None, None)", "--window none none")


def _first_time_out(times: np.ndarray) -> float | None:
    """The earliest of the longest times, if they pile up as those of trials that timed out do."""
    distinct = np.unique(times)
    if len(distinct) < 5:
        return None
    longest, resolution = distinct[-1], np.median(np.diff(distinct))
    starts = distinct[distinct >= (1 - _JITTER) * longest]
    span = longest - starts[0] + max(_BAND * longest, 4 * resolution)
    late = np.sort(times[times >= longest - span])
    piles = len(late) - np.searchsorted(late, starts)
    # Times thin out towards the longest, so these overstate each pile's share by chance.
    shares = np.minimum((longest - starts + resolution) / span, 0.5)
    surprise = rel_entr(piles, len(late) * shares) + rel_entr(
        len(late) - piles, len(late) * (1 - shares)
    )
    best = np.argmax(surprise * (piles > len(late) * shares))
    is_limit = longest < _FARTHEST_LIMIT * times[times < starts[best]].max(initial=0)
    if is_limit and bdtrc(piles[best] - 2, len(late) - 1, shares[best]) < _CHANCE:
        return float(starts[best])
    return None


def _with_cuts(stated: Censoring, table: pd.DataFrame) -> Censoring:
    """The censoring with the window that `where` made."""
    if test := table.attrs.get(cuts.BY_TIME):
        window = typed("where='0.2 < rt < 3'", '--where "0.2 < rt < 3"')
        raise ValueError(
            f"the test {test!r} drops trials by their times, and not at constant bounds, so a fit "
            "cannot allow for it. Leave the test out, since contaminants are "
            f"allowed for by default; or cut at constant times, as in {window}. For a time limit, "
            f"give {typed('deadline=', '--deadline')}. To ignore the cut: {_to_ignore()}"
        )
    if cuts.WINDOW not in table.attrs:
        return stated
    (low, high), (stated_low, stated_high) = table.attrs[cuts.WINDOW], stated.window or (0, 0)
    low, high = max(low, stated_low or 0), min(high, stated_high or np.inf)
    if stated.go_no_go or (high < np.inf and isinstance(stated.deadline, str)):
        other = typed("go_no_go", "--go-no-go") if stated.go_no_go else "a column of deadlines"
        raise ValueError(
            f"{typed('where', '--where')} cut the times or left out missed trials, which cannot go "
            f"with {other}. Leave that test out. To ignore the cut: {_to_ignore()}"
        )
    if high == np.inf:
        return stated._replace(window=(low or None, None))
    # The cut took the missed trials with it, so a deadline is only another end to the window.
    return Censoring(None, (low or None, min(high, float(stated.deadline or np.inf))))


def completed(stated: Censoring, table: pd.DataFrame, ignores_cuts: bool) -> Censoring:
    """The censoring that was stated, with the cuts and the time-outs that the table shows."""
    censoring = stated if ignores_cuts else _with_cuts(stated, table)
    rt, (low, high) = table["rt"].to_numpy(float), censoring.window or (None, None)
    times = rt[~np.isnan(rt) & ~censoring.outside(rt) & ~censoring.is_late(table)]
    if not times.size or isinstance(censoring.deadline, str):
        return censoring
    limit = None if ignores_cuts else _first_time_out(times)
    if limit is not None:
        notice(
            "%d times pile up at %g s, and are taken for time-outs. If they are responses: %s",
            *(np.sum(times >= limit), limit, _to_ignore()),
        )
        if high is not None:
            return censoring._replace(window=(low, float(times[times < limit].max())))
        return censoring._replace(deadline=limit)
    return censoring


def allowing_for_misses(censoring: Censoring, rt: np.ndarray, kind: ResponseKind) -> Censoring:
    """The censoring with what explains the trials that have no response, which have NaN in `rt`."""
    if kind.withholds:
        if censoring.window and censoring.window[1]:
            raise ValueError(
                "this model explains the trials with no response, but an upper limit on the times "
                f"leaves those out. Keep them, as {typed('where=', '--where')} does with "
                f"'not rt < 0.1', and give any time limit as {typed('deadline=', '--deadline')}"
            )
        return censoring._replace(withholds=True)
    if censoring.deadline is not None or not np.isnan(rt).any():
        return censoring
    deadline = math.floor(1000 * np.nanmax(rt) + 1.5) / 1000
    notice(
        "%d trials have no response, and their deadline is taken to be %g s, just after the "
        "longest time. If there was another, or several, give %s",
        *(np.isnan(rt).sum(), deadline, typed("deadline=", "--deadline")),
    )
    return censoring._replace(deadline=deadline)


def _ends_abruptly(times: np.ndarray) -> bool:
    """Whether the slowest times are as dense as those before them, as they are at a deadline."""
    if len(times) < 3 * _TAIL:
        return False
    before, last, longest = np.sort(times)[[-2 * _TAIL, -_TAIL, -1]]
    return bool(longest - last < _ABRUPT * (last - before))


def refuse_several_deadlines(table: pd.DataFrame, inferred: Censoring, factors: list[str]) -> None:
    """Stop if some people or conditions clearly had an earlier deadline than the inferred one."""
    if not isinstance(inferred.deadline, float) or inferred.go_no_go:
        return
    for name in factors:
        has_many = (
            table["rt"].isna().groupby(table[name], observed=True).transform("sum") >= _MANY_MISSES
        )
        for level, rt in table["rt"][has_many].groupby(table[name], observed=True):
            if rt.max() < _EARLIER * inferred.deadline and _ends_abruptly(rt.dropna().to_numpy()):
                raise ValueError(
                    f"the trials seem to have several deadlines: times reach {inferred.deadline:g} "
                    f"s, but stop at {rt.max():g} s where {name} is {level}. Put each trial's "
                    f"deadline in a column, and name that with {typed('deadline=', '--deadline')}"
                )


def refuse_cut_by_accuracy(table: pd.DataFrame) -> None:
    """Stop at trials that were selected by their accuracy, which a model of choices explains."""
    if test := table.attrs.get(cuts.BY_ACCURACY):
        raise ValueError(
            f"the test {test!r} selects trials by their response, which is what the model "
            "explains, and so every estimate would be biased. Leave the test out, to fit the "
            f"errors too. To ignore the cut: {_to_ignore()}"
        )

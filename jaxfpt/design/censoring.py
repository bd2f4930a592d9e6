"""Censoring and truncation: a deadline, a window of times, or a response that is never timed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt.design.lapses import WithLapses
from jaxfpt.io import columns, names
from jaxfpt.numerics.special import log

# A deadline this many times the longest time was given in milliseconds.
_FARTHEST_DEADLINE = 100


class Limits(NamedTuple):
    """The censoring of each trial. What does not apply is None, and is not compiled."""

    missed: Any = None  # a boolean array: whether the trial had no response
    deadline: ArrayLike | None = None
    untimed: ArrayLike | None = None  # 1 where the lower boundary gives no response
    low: ArrayLike | None = None  # the ends of the window
    high: ArrayLike | None = None


class Censoring(NamedTuple):
    """How trials are censored or truncated: the arguments of `fit` with these names."""

    deadline: float | str | None = None
    window: tuple[float | None, float | None] | None = None
    go_no_go: bool = False

    @classmethod
    def of(cls, specification: dict[str, Any]) -> "Censoring":
        """Read the censoring from a result's specification."""
        return cls(**{name: specification[name] for name in cls._fields if name in specification})

    def stored(self) -> dict[str, Any]:
        """The settings that are in use, as a result's specification stores them."""
        settings = {**self._asdict(), "window": self.window and list(self.window)}
        return {name: value for name, value in settings.items() if value}

    @property
    def ignores_cuts(self) -> bool:
        """Whether the user gave a window that is open at both ends."""
        return self.window is not None and not self.window[0] and self.window[1] in (None, np.inf)

    @property
    def scores_misses(self) -> bool:
        return self.deadline is not None or self.go_no_go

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

    def seen(self, table: pd.DataFrame) -> pd.DataFrame:
        """Drop the trials that cannot be scored, and mark late responses as missed.

        Each change gives a notice. Rows keep their index.
        """
        if not self.scores_misses:
            table = columns.without(table, table["rt"].isna(), "that have no response")
        table = columns.without(table, self.outside(table["rt"]), "that are outside the window")
        if table["rt"].isna().all():
            raise ValueError(
                "no trial with a response is left to fit"
                + ". The window is in seconds" * (self.window is not None)
            )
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
        return Limits(missed, deadlines, np.ones(len(missed)) if self.go_no_go else None, low, high)


def checked(
    deadline: float | str | None,
    window: tuple[float | None, float | None] | None,
    go_no_go: bool,
    table: pd.DataFrame,
) -> Censoring:
    """Validate the arguments of `fit` with these names.

    An open end of the window becomes None, and so does a window that is open at both ends.
    """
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
    censoring = Censoring(deadline, window, _checks.flag("go_no_go", go_no_go))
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

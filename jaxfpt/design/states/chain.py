"""`HiddenStates`, and how the parameters of its chain make a transition matrix.

Each row of the matrix is built by breaking a stick, so that its parameters are probabilities with
no constraint between them, and can have formulas like any other.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._checks import Range
from jaxfpt.design.timeline import Timeline
from jaxfpt.extend import Parameter

# The factor that formulas read.
STATE = "state"
_MOST_STATES = 5
# A search keeps every transition possible, so that the chain has one stationary distribution.
_SEARCHED = Range(1e-10, 1 - 1e-10, includes_low=True, includes_high=True)
_USUAL_STAY = 0.8

# Probabilities `[from][to]`, each of which is a number or an array, of NumPy or of JAX.
Matrix = list[list[Any]]


@dataclasses.dataclass(frozen=True)
class HiddenStates:
    """For `states` in a fit: each trial is in one of several states, which are not observed.

    Formulas can read the factor `state`, whose levels are 1 to `n`. The chain adds the parameter
    `stay`, and with over two states `switch_1` and so on. A mixture adds `share_1` and so on.

    Attributes:
        n: How many states, from 2 to 5.
        reset: A column, or several, at whose change the chain starts afresh from its stationary
            distribution, as it does in each group.
        markov: Whether a trial's state depends on that of the trial before. Otherwise the trials
            are a mixture, and their order does not matter.
        order: The parameter that rises from state 1 to state `n` in every group. By default it is
            the first of the model's that differs by state.

    Example:
        >>> params = {"v": "0 + state", "a": "0 + state"}
        >>> result = fpt.fit(trials, params, by="subject", states=HiddenStates(2))  # doctest: +SKIP
    """

    n: int
    reset: str | Sequence[str] | None = None
    markov: bool = True
    order: str | None = None

    def __post_init__(self) -> None:
        if (n := _checks.count("the number of states", self.n, 2)) > _MOST_STATES:
            raise ValueError(f"there can be at most {_MOST_STATES} hidden states, not {n}")
        reset = self.reset if isinstance(self.reset, list | tuple) else [self.reset]
        reset = () if self.reset is None else tuple(reset)
        if not all(isinstance(name, str) for name in reset):
            raise ValueError(f"reset must name columns, such as 'session', not {self.reset!r:.80}")
        vars(self).update(n=n, reset=reset, markov=_checks.flag("markov", self.markov))


def stored(hidden: HiddenStates) -> dict[str, Any]:
    """The states as plain data, from which `HiddenStates(**data)` makes them again."""
    return dataclasses.asdict(hidden) | {"reset": list(hidden.reset or ())}


def with_each_state(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """A row for each state of each trial, with the factor `state` as a column."""
    rows = table.iloc[np.repeat(np.arange(len(table)), count)].reset_index(drop=True)
    return rows.assign(**{STATE: pd.Categorical(np.tile(np.arange(1, count + 1), len(table)))})


def stationary(matrix: Matrix) -> list[Any]:
    """A chain's stationary distribution, by the method of Grassmann, Taksar and Heyman (1985)."""
    matrix = [list(row) for row in matrix]
    for last in range(len(matrix) - 1, 0, -1):
        leaving = sum(matrix[last][:last])
        for row in matrix[:last]:
            row[last] = row[last] / leaving
            row[:last] = [row[j] + row[last] * matrix[last][j] for j in range(last)]
    weights: list[Any] = [1.0]
    for j in range(1, len(matrix)):
        weights.append(sum(weight * matrix[i][j] for i, weight in enumerate(weights)))
    return [weight / sum(weights) for weight in weights]


def among_kept(matrix: Matrix, kept: Sequence[Any]) -> Matrix:
    """The transitions from one kept trial to the next, if state `j` keeps a share `kept[j]`.

    Any number of trials may be cut between the two, so this is `(I - P (I - K))^-1 P K`. It is
    found by eliminating the cut trials of each state in turn.
    """
    shares, count = [*(1 - x for x in kept), *kept], len(matrix)
    rows = [[p * share for p, share in zip([*row, *row], shares, strict=True)] for row in matrix]
    for state in range(count):
        onward = rows[state][1:]
        onward = [x / sum(onward) for x in onward]
        rows = [[x + row[0] * y for x, y in zip(row[1:], onward, strict=True)] for row in rows]
        rows[state] = onward
    return rows


class Chain(NamedTuple):
    """As much of the hidden states as is compiled into a likelihood."""

    n: int
    markov: bool
    # The arguments whose formulas read `state`. Their last axis has each state's values in turn.
    by_state: tuple[str, ...] = ()

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The chain's parameters, in the order in which they break the stick."""
        kind = "switch" if self.markov else "share"
        count = self.n - 1 - self.markov
        guesses = {f"{kind}_{k + 1}": 1 / (count + 1 - k) for k in range(count)}
        return {
            name: Parameter(_checks.FRACTION, guess=guess, searched=_SEARCHED, name=name)
            for name, guess in (({"stay": _USUAL_STAY} if self.markov else {}) | guesses).items()
        }

    @property
    def formulas(self) -> dict[str, str]:
        """The default formula of each of those."""
        return dict.fromkeys(self.parameters, f"0 + {STATE}" if self.markov else "1")

    def in_state(self, values: Mapping[str, Any], state: Any) -> dict[str, Any]:
        """The arguments in one state, counted from 0; or with a vector, in each row's state."""
        chosen = dict(values)
        for name in values.keys() & self.by_state:
            each = values[name].reshape(*values[name].shape[:-1], self.n, -1)
            own = each[np.arange(len(each)), state] if np.ndim(state) else each[..., state, :]
            chosen[name] = own[..., 0] if own.shape[-1] == 1 else own
        return chosen

    def _destinations(self, state: int) -> np.ndarray:
        """The states in the order in which they get their pieces of this state's stick."""
        return np.roll(np.arange(self.n), -state * self.markov)

    def transitions(self, values: Mapping[str, Any]) -> Matrix:
        """The probability of going from each state to each, into the trials of these arguments."""
        own, matrix = {name: values[name] for name in self.parameters}, []
        for state in range(self.n):
            pieces, rest = [], 1.0
            for share in self.in_state(own, state).values():
                pieces.append(rest * share)
                rest = rest * (1 - share)
            pieces.append(rest)
            matrix.append([pieces[k] for k in np.argsort(self._destinations(state))])
        return matrix

    def parameters_of(self, matrix: np.ndarray) -> dict[str, np.ndarray]:
        """Undo `transitions`: each parameter `[..., state]` of a `matrix[..., from, to]`."""
        pieces = np.stack([matrix[..., i, self._destinations(i)] for i in range(self.n)], -2)
        shares = pieces / np.cumsum(pieces[..., ::-1], -1)[..., ::-1]
        return {name: shares[..., k] for k, name in enumerate(self.parameters)}


def as_array(matrix: Matrix, shape: tuple[int, ...]) -> np.ndarray:
    """A matrix of NumPy's arrays as one array `[*shape, from, to]`."""
    return np.stack([np.stack([np.broadcast_to(x, shape) for x in row], -1) for row in matrix], -2)


class States(NamedTuple):
    """Hidden states, with the trials that they run through."""

    asked: HiddenStates
    timeline: Timeline
    chain: Chain

    def bound(self, by_state: Sequence[str]) -> "States":
        """With the parameters whose formulas read `state`, once those are known to make sense."""
        of_chain, order = self.chain.parameters, self.asked.order
        if not (of_process := [name for name in by_state if name not in of_chain]):
            raise ValueError(
                f"the hidden states are all alike, since no formula of the model reads {STATE!r}. "
                f"Let a parameter differ between them, with a formula such as '0 + {STATE}'"
            )
        if not self.chain.markov and (shares := [x for x in by_state if x in of_chain]):
            raise ValueError(f"in a mixture, {shares[0]} cannot depend on the {STATE}")
        if order is not None and order not in by_state:
            raise ValueError(
                f"order must name a parameter that differs by state, such as {of_process[0]!r}, "
                f"but is {order!r:.80}"
            )
        return self._replace(chain=self.chain._replace(by_state=tuple(by_state)))

    @property
    def ordering(self) -> str:
        """The parameter by which the states are numbered."""
        of_process = (name for name in self.chain.by_state if name not in self.chain.parameters)
        return self.asked.order or next(of_process)

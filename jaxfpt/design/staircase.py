"""`Staircase`, which sets the stop-signal delays of a simulated experiment."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt.design import arguments, simulation
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.specification import Specification
from jaxfpt.design.study import Study

_SECONDS = _checks.Range(0, 10, includes_low=True)


def delay_column(specification: Specification) -> tuple[str, str]:
    """The model's argument that is the stop-signal delay, and the column that holds it."""
    if (name := specification.delay_argument) is None:
        raise ValueError(
            "this needs a model of the stop-signal task, which reads its delays from a column"
        )
    return name, specification.columns[name].name


@dataclasses.dataclass(frozen=True)
class Staircase:
    """Delays that track a person, so that about half of the stop trials have a response.

    The delay rises after a response is withheld and falls after one is made, but never below 0.
    Each group of a fit has one staircase, which runs through its stop trials in the table's order.

    Attributes:
        start: The first delay, in seconds.
        step: The size of each change, in seconds.

    Example:
        >>> staircase = Staircase(start=0.25, step=0.05)
    """

    start: float
    step: float

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            vars(self)[name] = _checks.plain_number(f"{name}, in seconds,", value, _SECONDS)

    def run(
        self,
        study: Study,
        rows: np.ndarray,
        replica: np.ndarray,
        coefficients: np.ndarray,
        contaminants: Contaminants,
        key: jax.Array,
    ) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """These rows of the table with their new delays, and their responses, as by `simulate`."""
        name, column = delay_column(study.specification)
        if study.specification.timeline is not None:
            raise ValueError(
                "a staircase cannot be simulated together with learning or hidden states"
            )
        values = arguments.numbers(study.specification, coefficients, replica, rows)
        is_stop, of_trials = np.isfinite(values[name]), contaminants.of(replica)
        # Turn 0 has all the go trials, and turn k has the kth stop trial of each replica.
        turns = is_stop * pd.Series(is_stop).groupby(replica).cumsum().to_numpy()
        current, delays = np.full(len(coefficients), self.start), np.full(len(rows), np.inf)
        responses = {part: np.full(len(rows), np.nan) for part in study.kind.columns}
        for turn in np.unique(turns):
            now = np.flatnonzero(turns == turn)
            delays[now] = current[replica[now]] if turn else np.inf
            given = arguments.take({**values, name: delays}, now)
            turn_key = jax.random.fold_in(key, turn)
            drawn = simulation.draw_responses(study, rows[now], given, of_trials.of(now), turn_key)
            for part, whole in responses.items():
                whole[now] = drawn[part]
            if turn:
                change = np.where(np.isnan(drawn["rt"]), self.step, -self.step)
                current[replica[now]] = np.maximum(delays[now] + change, 0).round(9)
        table = study.table.iloc[rows]
        return table.assign(**{column: np.where(is_stop, delays, table[column])}), responses

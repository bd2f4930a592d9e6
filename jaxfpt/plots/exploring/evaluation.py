"""Densities and log-likelihoods, by programs that are compiled before any slider moves.

Every value that a slider sets is an argument of those programs, and every array has a fixed shape.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._xla import compiling
from jaxfpt.design.arguments import of_rows, take
from jaxfpt.design.censoring import Limits, log_kept
from jaxfpt.design.lapses import LapseTimes
from jaxfpt.design.layout import Blocks, Misses
from jaxfpt.design.likelihood import Likelihood
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.plots.view import TIMES, process_numbers, representatives

Values = dict[str, np.ndarray | float]

# A solver cannot be refined without compiling, so it has one fine resolution. It aims at its usual
# accuracy, and gives no answer where its error may be this many times larger.
_SOLVER_LEVEL, _SLACK = 2, 10.0
# A curve is the mean of at most this many distinct conditions. The key says whether each is solved.
_MOST_CONDITIONS = {True: 8, False: 64}
# Where the response is an angle, its density is drawn at these.
ANGLES = np.linspace(-np.pi, np.pi, 121)


class Curves(NamedTuple):
    """The model's densities in some trials."""

    densities: np.ndarray  # [choice, time]
    sampled: int | None  # how many of the trials stand for the rest, if not every one is used
    angles: np.ndarray  # the density at each of `ANGLES` within those times; empty for choices


def _densities(
    likelihood: Likelihood,
    values: dict[str, ArrayLike],
    lapse_times: LapseTimes,
    window: Limits,
    times: Array,
    choices: Array,
) -> Array:
    """The density `[choice, time]` of one trial's response. That over all angles comes first."""
    responses = likelihood.responses(values, lapse_times, _SLACK)
    logs = responses.logpdf(times, choices[:, None])
    if not responses.process.choices:
        logs = jnp.concatenate([responses.logpdf(times, None)[None], logs])
    return jnp.exp(logs - log_kept(responses, window))


def _scores(likelihood: Likelihood, values: dict[str, ArrayLike], block: Blocks) -> Array:
    return likelihood.scores(block, values, _SLACK).rows


class Evaluator:
    """Evaluates one group of a study at a time. A setting that has no density is a `ValueError`."""

    def __init__(self, study: Study, choices: tuple[int, ...]) -> None:
        self.study, self.members, specification = study, study.members(), study.specification
        self._has_angles = specification.responses.are_angles
        self.choices = ANGLES if self._has_angles else np.array(choices)
        level = _SOLVER_LEVEL if specification.solved else None
        self._likelihood = Likelihood.of(specification).for_any_values().at_level(level)
        self._size = max(map(len, self.members))
        self._deadlines = study.censoring.deadlines(study.table)
        reads = list(dict.fromkeys([*specification.reads, *specification.series_columns]))
        self._numbers = process_numbers(study, study.table[reads].assign(_deadline=self._deadlines))

    def arguments(self, group: int, coefficients: np.ndarray) -> Values:
        """The model's arguments in a group's trials, repeated up to the largest group's size."""
        specification, rows = self.study.specification, np.resize(self.members[group], self._size)
        values = of_rows(specification, coefficients[None], np.zeros(len(rows), int), rows)
        constant = [p.name for p in specification.estimated if p.design.is_constant]
        if (series := specification.series) is not None:
            values |= series.padded(rows, series.widths[-1])
        return values | take({name: values[name] for name in constant}, 0)

    def compile(self, group: int, coefficients: np.ndarray, trials: GroupTrials | None) -> None:
        """Compile all that any setting of the sliders, or any other group, may need."""
        values = self.arguments(group, coefficients)
        self._run(_densities, *self._for_densities(values, 0, np.linspace(0, 1, TIMES), 1.0))
        if trials is not None:
            self._run(_scores, *self._for_scores(values, trials))
        with contextlib.suppress(ValueError):
            self._check(values, 0)
        # Learning is compiled for the length of a history.
        for other in range(len(self.members) if self.study.specification.learning else 0):
            with contextlib.suppress(ValueError):
                self.arguments(other, coefficients)

    def _for_densities(
        self, values: Values, place: int, times: np.ndarray, longest: float
    ) -> tuple[object, ...]:
        # The times that are drawn run past the longest, so the range must be spelled out.
        lapse_times = LapseTimes(*map(float, self.study.specification.lapse_range or (0, longest)))
        window = Limits(None, None, None, *self.study.censoring.window or ())
        return take(values, place), lapse_times, window, times, self.choices

    def _for_scores(self, values: Values, trials: GroupTrials) -> tuple[object, ...]:
        lapse_times = LapseTimes.of(self.study.specification.lapse_range, trials.rt.max())
        rows = jax.tree.map(lambda x: np.resize(x, self._size), trials.rows)
        weight = 1.0 * (np.arange(self._size) < len(trials.rt))
        return values, Blocks(rows._replace(weight=weight), lapse_times, Misses.in_any_row(rows))

    def _run(self, kernel: Callable[..., Array], *arguments: object) -> np.ndarray:
        return np.asarray(compiling.quickly(kernel, "likelihood")(self._likelihood, *arguments))

    def _check(self, values: Values, place: int) -> None:
        """Let the model itself refuse the arguments of one trial, since it can say why."""
        arguments = {x: y if np.ndim(y) else float(y) for x, y in take(values, place).items()}
        self.study.specification.model(arguments)

    def _no_density(self, values: Values, place: int) -> ValueError:
        self._check(values, place)
        if self.study.specification.solved:
            return ValueError(
                "the solver finds no accurate density here. Either the setting is not valid, or "
                "it is too extreme for the resolution that was compiled"
            )
        return ValueError("the model has no density at this setting")

    def curves(
        self, group: int, values: Values, shown: np.ndarray, times: np.ndarray, longest: float
    ) -> Curves:
        """The mean density of the group's trials at the places `shown`."""
        rows, most = self.members[group], _MOST_CONDITIONS[self.study.specification.solved]
        first, shares = representatives(numbers := self._numbers[rows[shown]], most)
        sampled = most if len(np.unique(numbers)) > most else None
        total = np.zeros((len(self.choices) + self._has_angles, len(times)))
        for place, share in zip(shown[first], shares, strict=True):
            densities = self._run(_densities, *self._for_densities(values, place, times, longest))
            if np.isnan(densities).any():
                raise self._no_density(values, place)
            unseen = self.study.censoring.outside(times) | (times > self._deadlines[rows[place]])
            total += share * np.where(unseen, 0, densities)
        if self._has_angles:
            return Curves(total[:1], sampled, np.trapezoid(total[1:], times))
        return Curves(total, sampled, np.zeros(0))

    def scores(self, values: Values, trials: GroupTrials) -> np.ndarray:
        """The log-likelihood of each of a group's trials."""
        scores = self._run(_scores, *self._for_scores(values, trials))[: len(trials.rt)]
        if np.isnan(scores).any():
            raise self._no_density(values, int(np.isnan(scores).argmax()))
        return scores

"""A learner traced into a pure step, and the values that it gives over a history."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._xla import loops, programs
from jaxfpt._xla.programs import Kind, Program
from jaxfpt.design import column
from jaxfpt.design.column import Column
from jaxfpt.design.learning.history import ChoiceHistory, History, columns_of
from jaxfpt.design.learning.learners import DeltaRule, Feedback, Learner
from jaxfpt.io import columns

# The argument of a model that gets the learned values.
VALUES = "values"
_REAL = np.dtype(np.float64)


class Course(NamedTuple):
    """The history of one group, or of each, padded to a number of steps."""

    fresh: Array | np.ndarray  # [step]: whether the learning starts afresh
    feedback: Feedback  # [step, option]
    # For each parameter that differs between steps: its values, or the columns of its design as
    # [column, step].
    given: Mapping[str, Array | np.ndarray]
    designs: Mapping[str, Array | np.ndarray]


@dataclasses.dataclass(frozen=True)
class Rule:
    """A learner's methods, traced once. Equal rules compute the same."""

    names: tuple[str, ...]  # of the parameters
    state: tuple[Kind, ...]
    program: Program

    @classmethod
    def of(cls, learner: Learner, names: tuple[str, ...], count: int) -> "Rule":
        """Trace a learner that has these parameters and this many options."""

        def start(*numbers: Array) -> Any:
            state = learner.start(count, dict(zip(names, numbers, strict=True)))
            return jax.tree.map(lambda x: jnp.asarray(x, _REAL), state)

        def step(fresh: Array, *arrays: Array) -> list[Array]:
            feedback, numbers = Feedback(*arrays[:4]), arrays[4 : 4 + len(names)]
            params, held = dict(zip(names, numbers, strict=True)), arrays[4 + len(names) :]
            state = jax.tree.map(
                partial(jnp.where, fresh), start(*numbers), jax.tree.unflatten(tree, held)
            )
            values, after = learner.values(state, params), learner.update(state, feedback, params)
            shapes = [jax.tree.map(np.shape, x) for x in (state, after)]
            if shapes[0] != shapes[1] or np.shape(values) != (count,):
                raise ValueError(
                    f"{type(learner).__name__}.update must return a state of the shape that it "
                    f"got, {shapes[0]}, and values one number for each of the {count} options; but "
                    f"they return {shapes[1]} and {np.shape(values)}"
                )
            return [jnp.asarray(x, _REAL) for x in (values, *jax.tree.leaves(after))]

        numbers = [Kind((), _REAL)] * len(names)
        try:
            leaves, tree = jax.tree.flatten(jax.eval_shape(start, *(x.abstract() for x in numbers)))
            state = tuple(Kind(x.shape, _REAL) for x in leaves)
            kinds = [Kind((), np.dtype(bool)), *[Kind((count,), _REAL)] * 4, *numbers, *state]
            return cls(names, state, programs.closed(step, kinds))
        except KeyError as error:
            raise ValueError(
                f"{type(learner).__name__} reads the parameter {error}, which is not in params. "
                "Name it there, and declare it in the learner's parameters"
            ) from None
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "a learner must compute with jax.numpy, and with jnp.where in place of if: "
                + str(error).split("\n")[0]
            ) from error

    def step(
        self, state: list[Array], fresh: Array, feedback: Feedback, params: Mapping[str, Any]
    ) -> tuple[list[Array], Array]:
        """The state after a trial, and the value of each option before it."""
        numbers = (jnp.asarray(params[name], _REAL) for name in self.names)
        values, *state = self.program(fresh, *feedback, *numbers, *state)
        return state, values

    def run(self, course: Course, params: Mapping[str, ArrayLike]) -> Array:
        """The values `[step, option]`. A parameter is a number, or has a value for each step."""
        varying = {name: params[name] for name in self.names if np.ndim(params[name])}

        def step(state: list[Array], trial: tuple[Any, ...]) -> tuple[list[Array], Array]:
            fresh, feedback, current = trial
            return self.step(state, fresh, feedback, {**params, **current})

        blank = [jnp.zeros(kind.shape, kind.dtype) for kind in self.state]
        return loops.scan(step, blank, (course.fresh, course.feedback, varying))[1]

    def run_side_by_side(
        self, courses: Course, params: Mapping[str, Any], fixed: Mapping[str, float]
    ) -> Array:
        """The values `[step, option, group]`, from courses and `params` whose first axis is groups.

        The groups go last, since XLA vectorises only that axis.
        """
        steady = {name: x for name, x in params.items() if np.ndim(x) == 1}
        steps = courses.fresh, courses.feedback, {x: params[x] for x in params.keys() - steady}

        def step(state: list[Array], trial: tuple[Any, ...], steady: Any) -> Any:
            fresh, feedback, current = trial
            return self.step(state, fresh, feedback, {**fixed, **steady, **current})

        blank = [jnp.zeros((*kind.shape, len(courses.fresh)), kind.dtype) for kind in self.state]
        steps = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), steps)
        return loops.scan(lambda x, y: jax.vmap(step, -1, -1)(x, y, steady), blank, steps)[1]


def of_choices(values: Array | np.ndarray, places: Array | np.ndarray) -> Any:
    """Pick values `[..., choice]` by their places among all the values, flattened."""
    return values.ravel()[places]


_run = jax.jit(Rule.run, static_argnums=0)


class Learning(NamedTuple):
    """A learner, with the history that it learns from."""

    learner: Learner
    history: History
    traced: Rule | None = None
    # Over every row of the history: the parameters that are columns, and the designs of those
    # whose formulas are not constant.
    given: Mapping[str, np.ndarray] = {}
    designs: Mapping[str, np.ndarray] = {}

    def bound(self, settings: Collection[str], read: Mapping[str, Column]) -> "Learning":
        """With a rule for the parameters that have a setting, or that are read from a column."""
        names = tuple(x for x in self.learner.parameters if x in settings or x in read)
        table = self.history.table
        given = {x: np.asarray(column.read(read[x], table)) for x in names if x in read}
        rule = self.traced or Rule.of(self.learner, names, self.history.option_count)
        return self._replace(traced=rule, given=given)

    def refuse_absences(self, is_race: bool) -> None:
        """Stop at a scored trial that lacks an option, unless the model can leave a choice out."""
        history = self.history
        if not is_race and (absent := history.options[history.scored] < 0).any():
            name = columns_of(self.learner, history.table, "options")[np.argwhere(absent)[0, 1]]
            rows = columns.describe_rows(pd.Series(0, history.scored), absent.any(1))
            raise ValueError(
                f"an option is unknown {rows}: column {name!r} is empty there. Only a race can "
                "leave out a choice that was not offered"
            )

    @property
    def rule(self) -> Rule:
        assert self.traced is not None, "the learning must be bound"
        return self.traced

    @property
    def names(self) -> tuple[str, ...]:
        """The learner's parameters that are in use."""
        return self.rule.names

    @property
    def ignores_choices(self) -> bool:
        """Whether the values are the same whatever is chosen."""
        return type(self.learner) is DeltaRule and self.history.sees_all

    def courses(self, pasts: Sequence[ChoiceHistory], steps: int) -> Course:
        """The courses of some groups, on a leading axis. Padding repeats a group's last row."""
        lengths = np.array([len(past.rows) for past in pasts])[:, None]
        places = np.cumsum(lengths)[:, None] - lengths + np.minimum(np.arange(steps), lengths - 1)
        past = ChoiceHistory.joined(pasts).take(places)
        return Course(
            np.diff(self.history.episode[past.rows], prepend=-1) != 0,
            self.history.feedback(past),
            {name: x[past.rows] for name, x in self.given.items()},
            {name: x[past.rows].mT for name, x in self.designs.items()},
        )

    def places(self, rows: np.ndarray) -> np.ndarray:
        """For rows of the history, where each choice's value is among those of its group's course.

        A choice that is not offered gets the value of one that is.
        """
        history = self.history
        shown = history.shown[rows]
        shown = np.where(shown < 0, np.maximum(shown.max(-1, keepdims=True), 0), shown)
        return (history.step[rows][..., None] * history.option_count + shown).astype(np.int32)

    def along(self, past: ChoiceHistory, params: Mapping[str, np.ndarray | float]) -> np.ndarray:
        """The values `[step, option]` of one group, from its parameters in each row of its past."""
        # Lengths are rounded up, so that few compile.
        steps, count = 1 << (len(past.rows) - 1).bit_length(), len(past.rows)
        course = jax.tree.map(lambda x: x[0], self.courses([past], steps))
        padded = {x: np.resize(params[x], steps) for x in self.rule.names}
        return np.asarray(_run(self.rule, course, padded))[:count]

    def sizes(self) -> dict[str, float]:
        """A typical difference between two values, and a typical value, for a fit's starts."""
        history, initial = self.history, self.learner.initial
        seen = history.recorded.rewards[history.is_seen(history.recorded)]
        spread = float(seen.std()) if seen.size else 0.0
        return {VALUES: spread or abs(initial) or 1.0, "initial": initial or spread or 1.0}

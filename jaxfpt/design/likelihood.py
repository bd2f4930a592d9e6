"""The one likelihood, from linear predictors and a layout of the trials to each trial's score.

Searches, chains, profiles, residuals and sliders all call it.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._xla import loops
from jaxfpt.design.binding import OFFERED, Model
from jaxfpt.design.censoring import log_kept, log_missed
from jaxfpt.design.contaminants import SHARES, best_odds, contaminated
from jaxfpt.design.formulas.links import LINKS
from jaxfpt.design.lapses import LapseTimes, WithLapses
from jaxfpt.design.layout import Blocks, Misses
from jaxfpt.design.learning.rule import VALUES, Rule, of_choices
from jaxfpt.design.objectives import Rows, energy_scores, log_bin_probabilities
from jaxfpt.design.specification import Specification
from jaxfpt.design.states.chain import Chain
from jaxfpt.design.states.forward_backward import Passes
from jaxfpt.design.states.scoring import over_states

T = TypeVar("T")
Values = dict[str, ArrayLike]
# A solver may make this many times its usual error on the way to an optimum, but not there.
SLACK = 100.0


class Scores(NamedTuple):
    """The outcome of scoring some blocks."""

    rows: Array  # each row's score times its weight
    shares: Array  # [group, share]: of the contaminants, at their best for these parameters


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """All of a likelihood that is compiled in. Equal ones share their compiled code."""

    model: Model = dataclasses.field(compare=False)
    identity: Hashable  # equal only for models that compute the same, in every method
    objective: str
    links: tuple[tuple[str, str], ...]  # of each estimated parameter
    constants: tuple[tuple[str, float], ...]
    level: int | None  # of the solver's refinement; None lets any solver refine by itself
    rule: Rule | None  # by which values are learned
    chain: Chain | None  # of hidden states

    @classmethod
    def of(cls, specification: Specification, objective: str = "likelihood") -> Self:
        """The likelihood with every fixed parameter compiled in."""
        return cls(
            model=specification.model,
            identity=specification.model.key,
            objective=objective,
            links=tuple((p.name, p.free.link or "identity") for p in specification.estimated),
            constants=tuple(specification.fixed.items()),
            level=None,
            rule=specification.learning and specification.learning.rule,
            chain=specification.states and specification.states.chain,
        )

    def for_any_values(self) -> Self:
        """With only zeros compiled in, whose terms a process may leave out."""
        return dataclasses.replace(self, constants=tuple(x for x in self.constants if not x[1]))

    def at_level(self, level: int | None) -> Self:
        return dataclasses.replace(self, level=level)

    @property
    def has_lapses(self) -> bool:
        return ("lapse", 0) not in self.constants

    def arguments(
        self, blocks: Blocks, coefficients: Mapping[str, Array], predictors: Mapping[str, Array]
    ) -> Values:
        """The model's arguments and the lapse in each row.

        `predictors` are the estimated parameters on the scales of their links. A learner also
        needs their `coefficients`, since its history has trials that are in no row.
        """
        values = self.unlinked(blocks.covariates, predictors)
        if self.rule is not None:
            values[VALUES] = self._learned(self.rule, blocks, coefficients, values)
        return values

    def unlinked(self, given: Mapping[str, Any], predictors: Mapping[str, Any]) -> dict[str, Any]:
        """The constants, the `given` arguments, and those of these linear predictors."""
        estimated = {x: LINKS[y].inverse(predictors[x]) for x, y in self.links if x in predictors}
        return {**dict(self.constants), **given, **estimated}

    def learners_params(
        self, given: Mapping[str, Any], designs: Mapping[str, Any], coefficients: Mapping[str, Any]
    ) -> dict[str, Any]:
        """A learner's parameters from `designs[..., term, step]` and `coefficients[..., term]`."""
        assert self.rule is not None
        predictors = {
            name: (x[..., None] * designs[name]).sum(-2) if name in designs else x[..., 0]
            for name, x in coefficients.items()
            if name in self.rule.names
        }
        values = self.unlinked(given, predictors)
        return {name: values[name] for name in self.rule.names if name in values}

    def _learned(
        self, rule: Rule, blocks: Blocks, coefficients: Mapping[str, Array], values: Values
    ) -> Array:
        course, places = blocks.course, blocks.places
        assert course is not None
        assert places is not None
        params = self.learners_params(course.given, course.designs, coefficients)
        if blocks.group is None:
            return of_choices(rule.run(course, {**values, **params}), places)
        varying = {name: x for name, x in params.items() if jnp.ndim(x)}
        learned = rule.run_side_by_side(course, varying, dict(self.constants))
        return of_choices(learned, places * len(course.fresh) + blocks.group[:, None, None])

    def in_state(self, values: Mapping[str, Any], state: Any = 0) -> dict[str, Any]:
        """The arguments in one hidden state, or as they are if there are none."""
        return dict(values) if self.chain is None else self.chain.in_state(values, state)

    def responses(
        self, values: Mapping[str, ArrayLike], times: LapseTimes, slack: ArrayLike = 1.0
    ) -> WithLapses:
        """The distribution of each row's response. A solver may make `slack` times its error."""
        values = {**values, **dict(self.constants)}
        process = self.model(values)
        if self.level is not None:
            process = process.with_effort(self.level, slack)
        lapse = values["lapse"] if self.has_lapses else None
        return WithLapses(process, lapse, times, values.get(OFFERED))

    def scores(
        self, blocks: Blocks, values: Values, slack: ArrayLike = 1.0, left_out: bool = False
    ) -> Scores:
        """Score each row by the objective, with each group's contaminants at their best shares.

        With hidden states a row is scored given the earlier ones; or if it is `left_out`, given all
        the others.
        """
        rows, responses = blocks.rows, partial(self.responses, slack=slack)
        if self.chain is None:
            scores, odds = self._of_process(blocks, values, responses), None
            if rows.contaminants is not None:
                odds = best_odds(scores, rows.contaminants, rows.weight, blocks.suspects)
                scores = contaminated(scores, rows.contaminants, odds)
        else:
            values = {**values, **dict(self.constants)}
            passes, each = _in_each_state(self.chain, responses, blocks, values)
            scores, odds = over_states(passes, blocks, each, left_out)
        shares = jnp.zeros((1, len(SHARES))) if odds is None else odds.shares
        return Scores(rows.weight * jnp.where(rows.weight > 0, scores, 0), shares)

    def _of_process(self, blocks: Blocks, values: Values, responses: "_Responses") -> Array:
        rows = blocks.rows
        if self.objective == "likelihood":
            return _with_long_rows(responses, blocks, values)
        if self.objective == "quantile":
            return log_bin_probabilities(responses(values, blocks.lapse_times), rows)
        # A simulation must draw for each trial, even where all share their parameters.
        values = {
            name: jnp.broadcast_to(x, rows.rt.shape + jnp.shape(x)[rows.rt.ndim :])
            for name, x in values.items()
        }
        return energy_scores(responses(values, blocks.lapse_times), rows, blocks.key)


_Responses = Callable[[Values, LapseTimes], WithLapses]


def _taken(tree: T, rows: Rows, indices: Array | np.ndarray) -> T:
    """Select the rows at flat `indices` from each leaf. One that all rows share stays a scalar."""

    def take(x: ArrayLike) -> ArrayLike:
        if jnp.size(x) == 1:
            return jnp.reshape(x, ()) if jnp.ndim(x) else x
        inner = jnp.shape(x)[rows.rt.ndim :]
        flat = jnp.broadcast_to(x, rows.rt.shape + inner).reshape(-1, *inner)
        return flat.at[indices].get(mode="clip")

    return jax.tree.map(take, tree)


def _replaced(scores: Array, indices: Array | np.ndarray, new: Array) -> Array:
    flat = scores.ravel().at[indices].set(new, mode="drop", unique_indices=True)
    return flat.reshape(scores.shape)


def _log_likelihoods(
    responses: _Responses,
    values: Values,
    times: LapseTimes,
    rows: Rows,
    missed: Misses | None,
) -> Array:
    """Each trial's log-likelihood, with censoring and truncation but without contaminants."""
    everyone = responses(values, times)
    scores = everyone.logpdf(rows.rt, rows.choice, rows.further)
    if missed is not None:
        # The chance of no response costs many times a density, so only the rows that need it pay.
        values, times, limits = _taken((values, times, rows.limits), rows, missed.examples)
        each = jnp.broadcast_to(log_missed(responses(values, times), limits), missed.examples.shape)
        scores = jnp.where(rows.limits.missed, each[missed.kinds], scores)
    return scores - log_kept(everyone, rows.limits)


def _with_long_rows(responses: _Responses, blocks: Blocks, values: Values) -> Array:
    """Log-likelihoods, with those of the rows whose series were cut off computed from the whole."""
    scores = _log_likelihoods(responses, values, blocks.lapse_times, blocks.rows, blocks.missed)
    if (long := blocks.long) is None:
        return scores
    others = {name: x for name, x in values.items() if name not in long.series}
    values, times, rows = _taken(
        (others, blocks.lapse_times, blocks.rows), blocks.rows, long.places
    )
    whole = _log_likelihoods(
        responses, {**values, **long.series}, times, rows, Misses.in_any_row(rows)
    )
    return _replaced(scores, long.places, whole)


def _in_each_state(
    chain: Chain, responses: _Responses, blocks: Blocks, values: Values
) -> tuple[Passes, Array]:
    """The chain of hidden states, and the log-likelihoods `[state, *rows]`."""
    shape, limits = blocks.rows.rt.shape, blocks.rows.limits

    def in_state(_: None, state: Array) -> tuple[None, tuple[Array, Array | None]]:
        own, kept = chain.in_state(values, state), None
        if limits.are_cut:
            kept = jnp.broadcast_to(log_kept(responses(own, blocks.lapse_times), limits), shape)
        return None, (_with_long_rows(responses, blocks, own), kept)

    assert blocks.steps is not None
    scores, kept = loops.scan(in_state, None, jnp.arange(chain.n))[1]
    return Passes.of(blocks.steps, chain.transitions(values), shape, kept), scores


def within_bounds(predictor: Array, low: ArrayLike, high: ArrayLike, rows: Rows) -> Array:
    """Whether a linear predictor is within its bounds in each row, but for rounding."""
    rounding = 1e-12 * jnp.abs(predictor)
    within = (predictor + rounding >= low) & (predictor - rounding <= high)
    return within.all(-1) if within.ndim > rows.rt.ndim else within

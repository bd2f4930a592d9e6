"""Solving a process whose start or drift varies across trials, as a mixture of plain solves.

A range of starts takes a few solves: see `start_average.py`. A normal drift takes no more if it
factors out, as in `tilting.py`, and otherwise is integrated by the trapezoid rule. The result is a
`Table`. The first solve is the guide: its steps are the panels of that table, and its end is where
the others stop. Every later solve is read at the nodes of those panels.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt._xla import loops
from jaxfpt.numerics import normal
from jaxfpt.numerics.quadrature import log_sum
from jaxfpt.numerics.special import epsilon, log, polynomial
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.solver import law, solution, solve, start_average, tilting
from jaxfpt.processes.diffusion.solver.solution import BLOCK, NOTHING, Panels, Solution, Table
from jaxfpt.processes.diffusion.solver.solve import Resolution, negligible

# A probability whose logarithm is under this matters only at times that were asked for.
_UNSEEN = -45.0
# The estimates of errors are usually this many times the errors themselves, or more.
_CAUTION = 4.0
# A panel with this share of the probability is held to the full accuracy, and others in proportion.
_LARGE_SHARE = 0.1
# Under this, a log density is allowed a relative error that grows, up to a hundredfold.
_DEEP = -1000.0
# The guide's drift is at most this many standard deviations from the mean.
_FARTHEST_GUIDE = 4.0
# At four digits, drifts are this many standard deviations apart, and closer near the guide's. From
# there their spacing grows at this rate for each node.
_SPACING, _GROWTH = 1.15, 0.4
# The most nodes on one side at that spacing, and the most times that it is halved.
_MOST_DRIFTS, _MOST_HALVINGS = 100, 3
# The sum stops at a term that is this share of the error allowed.
_LAST_TERM = 1 / 30
# About how many drifts a mixture takes.
USUAL_DRIFTS = 20
# The mean and the variance are allowed this many times the accuracy, relatively.
_FOR_MOMENTS = 10.0

# How many starts are done, their solutions, the end and the cut of the first, and any fault.
_Progress = tuple[Array, Solution, Array, Array, Array]


class _Logs(NamedTuple):
    """Log densities and log probabilities, for one drift or summed over several."""

    values: Array  # [panel, boundary, node]
    rest: Array  # the probabilities of no passage by the end, and of escape through a cut


class _Component(NamedTuple):
    """The mixture over all the starts, at one drift."""

    densities: _Logs
    errors: _Logs  # in those, from having few starts
    guide: Solution
    fault: Array


@dataclasses.dataclass(frozen=True)
class _Mixture:
    """The arguments of `solve_mixture`, and the solves that they call for at each drift."""

    model: Model
    settings: Resolution
    slack: Array
    until: Array
    whole: Array | bool
    density_only: bool
    starts: start_average.Starts | None

    @property
    def nodes(self) -> int:
        """How many times each panel has."""
        return min(max(math.ceil(2 * self.settings.digits), 8), 16)

    def solve(self, k: Array, added: Array | None, end: Array, cut: Array) -> Solution:
        """From the start number `k`, up to the `end`; or if that is infinite, as the guide."""
        model, is_guide = self.model, end == jnp.inf
        start = model.user_start if self.starts is None else self.starts.positions[k]
        horizon = jnp.where(is_guide, model.horizon, end)
        trial = dataclasses.replace(model.at(start, added), horizon=horizon)
        until = self.until
        if model.spread_factors_out:
            # What is left at the end cannot be told for other drifts, so it must be negligible.
            trial = dataclasses.replace(trial, is_tilted=np.True_)
            until = until * (1 + self.whole / 2)
        elif model.sv is not None:
            trial = dataclasses.replace(trial, is_tilted=np.bool_(model.two_ends))
            until = jnp.where(self.whole & model.is_open & (horizon < jnp.inf), horizon, until)
        until, whole = jnp.where(is_guide, until, end), self.whole & is_guide
        return solve.solve(trial, self.settings, self.slack, until, whole, self.density_only, cut)

    def _length(self, solved: Solution, k: Array | int) -> Array:
        """The Lamperti distance between the boundaries, which the solve from start `k` had."""
        assert self.starts is not None
        start = self.model.mirror(self.starts.positions[k])
        return lamperti.distance(self.model, start) / solved.start

    @property
    def _first(self) -> int:
        """The start to solve from first. The farthest sets the cut of an open side for them all."""
        count = 1 if self.starts is None else self.settings.starts
        return count // 2 if self.model.two_ends else count - 1

    def _from_each_start(self, added: Array | None, end: Array) -> tuple[Solution, Array]:
        """Solutions on a leading axis of starts, and the first fault among them."""
        zero, count = jnp.zeros_like(end), 1 if self.starts is None else self.settings.starts
        solve = jax.jit(self.solve)

        def one(state: _Progress) -> _Progress:
            done, stack, end, cut, _ = state
            k = (self._first - done) % count
            solved = solve(k, added, end, cut)
            stack = jax.tree.map(lambda whole, part: whole.at[k].set(part), stack, solved)
            fault = solved.fault
            if self.model.is_open and self.starts is not None:
                length = lax.stop_gradient(self._length(solved, k))
                has_moved = (cut > 0) & (jnp.abs(length / cut - 1) > 0.1)
                fault, cut = first_of(fault, (has_moved, Fault.UNRESOLVED)), length
            return done + 1, stack, jnp.where(end == jnp.inf, solved.end, end), cut, fault

        none = jnp.zeros((), jnp.int32)
        kinds = jax.eval_shape(solve, none, added, end, zero)
        blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), kinds)
        first = none, blank, end, zero, none
        _, stack, *_, fault = loops.while_loop(lambda s: (s[0] < count) & (s[-1] == 0), one, first)
        return stack, fault

    def _densities(self, stack: Solution, t: Array) -> tuple[Array, Array]:
        """The log density `[boundary, time]` over all starts, and its error."""
        model, sides = self.model, law.sides(self.model, 1)
        first_solve = jax.tree.map(lambda x: x[self._first], stack)
        starts = model.user_start[None] if self.starts is None else self.starts.positions
        tilt: Array | float = 0.0
        if model.spread_factors_out:
            inside, start = law.clipped(first_solve, t), model.mirror(starts)[:, None, None]
            tilt = tilting.log_factor(model, first_solve, inside, sides, start, 0.0, model.sv)
        if self.starts is None:
            value = law.SolvedDensity(model, first_solve).log_density_at(t, sides) + tilt
            value = value.reshape(len(sides), -1)
            return jnp.maximum(value, NOTHING), jnp.zeros_like(value)

        def read(solved: Solution) -> tuple[Array, Array]:
            inside = law.clipped(solved, t)
            piece = solved.piece(solution.step_at(solved, inside), sides)
            x = (inside - piece.first) / piece.length
            return solution.reading(polynomial(piece.clock, x)), polynomial(piece.factor, x)

        clocks, factors = jax.vmap(read)(stack)
        length, clock = self._length(first_solve, self._first), clocks[self._first]
        value, error = start_average.log_density(
            model, self.starts, length, clock, factors + tilt, self.settings.digits
        )
        return jnp.where(t > stack.end.min(), NOTHING, value), error

    def _rest(self, stack: Solution) -> tuple[Array, Array]:
        """The `rest` of `_Logs` over all starts, and its error."""
        model, none = self.model, jnp.zeros(2, self.model.dtype)
        if self.density_only or model.spread_factors_out:
            return none + NOTHING, none
        far = log_sum(jnp.maximum(stack.log_masses[..., 1].T, NOTHING))
        rest = jnp.stack([stack.log_left, jnp.maximum(far, _UNSEEN)], 1)
        if self.starts is None:
            return rest[0], none
        # Few paths are left only once they have spread, when their share is smooth in the start.
        late, length = none + 1, self._length(jax.tree.map(lambda x: x[0], stack), 0)
        factors = rest - solution.reference_flow(model, late, stack.start[:, None], np.False_)
        factors = jnp.broadcast_to(factors[:, None], (len(rest), 1 + model.two_ends, 2))
        value, error = start_average.log_density(
            model, self.starts, length, late, factors, self.settings.digits
        )
        return value[0], error[0] * np.array([True, model.is_open])

    def spans(self, guide: Solution) -> tuple[Panels, Array]:
        """The table's panels, and whether the starts reach each absorbing boundary."""
        if self.starts is None:
            gap, touches = jnp.sqrt(80 * guide.rows[0, 1]), jnp.zeros(1 + self.model.two_ends, bool)
            return solution.panels(guide, gap), touches
        length = self._length(guide, self._first)
        gaps = start_average.gaps(self.model, self.starts, length)
        return solution.panels(guide, gaps.min() * length), gaps < 64 * epsilon(length)

    def part(self, added: Array | None, guide: Solution | None) -> _Component:
        """Solve with this addition to the drift. A `guide` of no steps is yet to be found."""
        end = jnp.full((), jnp.inf, self.model.dtype)
        if guide is not None:
            end = jnp.where(guide.taken > 0, guide.end, end)
        stack, fault = self._from_each_start(added, end)
        first = jax.tree.map(lambda x: x[self._first], stack)
        if guide is not None:
            first = jax.tree.map(
                lambda old, new: jnp.where(guide.taken > 0, old, new), guide, first
            )
        spans, _ = self.spans(first)
        times = spans.times(self.nodes)

        def fill(block: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            t = lax.dynamic_slice_in_dim(times, block * BLOCK, BLOCK).ravel()
            computed = self._densities(stack, t)
            parts = tuple(x.reshape(-1, BLOCK, self.nodes).swapaxes(0, 1) for x in computed)
            return jax.tree.map(
                lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, block * BLOCK, 0),
                both,
                parts,
            )

        blank = jnp.zeros((len(times), 1 + self.model.two_ends, self.nodes), times.dtype)
        blocks = jnp.where(fault > 0, 0, -(-spans.taken // BLOCK))
        values, errors = loops.fori_loop(0, blocks, fill, (blank, blank))
        rest, rest_errors = self._rest(stack)
        return _Component(_Logs(values, rest), _Logs(errors, rest_errors), first, fault)

    def allowed(self, spans: Panels, total: _Logs, moment: int = 0) -> _Logs:
        """The error allowed in each logarithm. It is infinite where the answer cannot matter.

        After the times that were asked for, a panel matters by its share of this `moment` of what
        ends there.
        """
        spans, (values, rest) = lax.stop_gradient((spans, total))
        last = spans.first + spans.length
        is_asked, is_later = spans.first < self.until, spans.is_real & (last > self.until)
        masses = values.max(2) + (log(spans.length) + moment * log(last))[:, None]
        later = log_sum(jnp.where(is_later[:, None], masses, NOTHING))
        leeway = jnp.exp(jnp.clip(later - masses + math.log(_LARGE_SHARE), 0, -_UNSEEN))
        leeway = jnp.where(is_asked[:, None], 1, jnp.where(self.whole, leeway, jnp.inf))
        matters = spans.is_real[:, None, None] & (values > NOTHING / 2)
        usual = self.settings.accuracy * self.slack
        depth = jnp.maximum(-values / 3, 1) * jnp.clip(values / _DEEP, 1, 100)
        return _Logs(
            jnp.where(matters, usual * depth * leeway[..., None], jnp.inf),
            jnp.where((rest > _UNSEEN / 2) & (rest < -3), usual * -rest / 3, jnp.inf),
        )


def _is_within(errors: Array, limits: Array) -> Array:
    """Whether estimates of errors keep to the limits from `_Mixture.allowed`."""
    return jnp.all((errors <= _CAUTION * limits) | (limits == jnp.inf))


# The next node, the sum so far, that over the odd nodes alone, and whether the sweep is over.
_Sweep = tuple[Array, _Component, _Logs, Array]


def _guide_drift(model: Model) -> Array:
    """The drift, in standard deviations from the mean, of the trials that last longest."""
    assert model.sv is not None
    far = 2 * model.start - model.near() if model.is_open else model.far()
    x = model.near() + (far - model.near()) * np.linspace(0.1, 0.9, 5, dtype=model.dtype)
    cancelling = jnp.nan_to_num(-model.drift(x).mean() / model.sv)
    if not model.two_ends:
        is_carried_off = model.is_open & (model.horizon < jnp.inf)
        cancelling = jnp.where(is_carried_off, cancelling, jnp.inf)
    return jnp.clip(cancelling, -_FARTHEST_GUIDE, _FARTHEST_GUIDE)


def _crowding(mixture: _Mixture, guide: Solution) -> Array:
    """How narrow the drifts of the last trials that matter are, beside those of all trials."""
    model, guide = lax.stop_gradient((mixture.model, guide))
    assert model.sv is not None
    is_seen = (guide.log_masses.max(1) > _UNSEEN) & mixture.whole
    last = jnp.maximum(jnp.where(is_seen, guide.times, 0).max(), mixture.until)
    return lax.rsqrt(1 + (model.sv / model.noise(model.start)) ** 2 * jnp.minimum(last, guide.end))


def _sweep(
    mixture: _Mixture,
    part: Callable[[Array, Solution], _Component],
    empty: _Component,
    stride: Array,
) -> tuple[_Component, _Logs]:
    """The sum with nodes a `stride` of their usual spacing apart, and the errors of that rule."""
    model, centre = mixture.model, _guide_drift(lax.stop_gradient(mixture.model))

    def one(state: _Sweep) -> _Sweep:
        assert model.sv is not None
        node, total, odd, _ = state
        angle = _GROWTH * stride * node.astype(model.dtype)
        crowding = _crowding(mixture, total.guide)
        z = centre + _SPACING / _GROWTH * jnp.arcsinh(crowding * jnp.sinh(angle))
        latest = part(model.mirror(model.sv * z), total.guide)
        crowding = _crowding(mixture, latest.guide)
        spacing = crowding * jnp.cosh(angle) / jnp.hypot(1, crowding * jnp.sinh(angle))
        weight = normal.log_density(z) + log(_SPACING * stride * spacing)
        terms = jax.tree.map(lambda x: x + weight, latest.densities)
        summed = jax.tree.map(jnp.logaddexp, total.densities, terms)
        terms, so_far = lax.stop_gradient((terms, summed))
        odd = jax.tree.map(lambda x, y: jnp.where(node % 2, jnp.logaddexp(x, y), x), odd, terms)
        shares = jax.tree.map(lambda x, y: jnp.exp(x - y), terms, so_far)
        errors = jax.tree.map(
            lambda x, y, share: x + share * (y - x), total.errors, latest.errors, shares
        )
        spans, _ = mixture.spans(latest.guide)
        limits = jnp.minimum(*(mixture.allowed(spans, so_far, k).values for k in (0, 2)))
        is_over = jnp.all(shares.values * mixture.slack < _LAST_TERM * limits) & (node != 0)
        following = jnp.where(node < 0, node - 1, jnp.where(is_over, -1, node + 1))
        fault = first_of(latest.fault, (jnp.abs(node) * stride > _MOST_DRIFTS, Fault.SPREAD))
        total = _Component(summed, errors, latest.guide, fault)
        return following, total, odd, (is_over & (node < 0)) | (fault > 0)

    first = jnp.zeros((), jnp.int32), empty, empty.densities, jnp.array(False)
    _, total, odd, _ = loops.while_loop(lambda state: ~state[-1], one, first)

    def of_rule(value: Array, half: Array) -> Array:
        # Half the nodes give the error at twice the spacing, and it falls at least as its cube.
        return _CAUTION * jnp.abs(2 * jnp.exp(half - value) - 1) ** 3 / 4

    return total, jax.tree.map(of_rule, lax.stop_gradient(total.densities), odd)


def _summed_over_drifts(mixture: _Mixture) -> _Component:
    """The mean of the mixture's parts over the drifts, with the rule's errors added to theirs.

    The nodes run outwards from the drift of the trials that last longest, and crowd near it. If
    half of them give too different an answer, their spacing is halved.
    """
    part, zero = jax.jit(mixture.part), jnp.zeros((), mixture.model.dtype)
    kinds = jax.eval_shape(mixture.solve, jnp.zeros((), jnp.int32), zero, zero, zero)
    unknown = jax.tree.map(jnp.zeros_like, kinds)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, zero, unknown))
    empty = blank._replace(densities=jax.tree.map(lambda x: x + NOTHING, blank.densities))
    widest = zero + 4 / mixture.settings.digits

    def attempt(state: tuple[Array, _Component, Array]) -> tuple[Array, _Component, Array]:
        total, errors = _sweep(mixture, part, empty, stride := state[0])
        limits = mixture.allowed(mixture.spans(total.guide)[0], total.densities)
        # The other half of what is allowed is for the starts and the table.
        is_fine = _is_within(2 * errors.values, limits.values)
        is_fine &= _is_within(2 * errors.rest, limits.rest) | jnp.logical_not(mixture.whole)
        is_last = stride * 2**_MOST_HALVINGS <= widest
        fault = first_of(total.fault, (is_last & ~is_fine, Fault.SPREAD))
        total = total._replace(errors=jax.tree.map(jnp.add, total.errors, errors), fault=fault)
        return stride / 2, total, is_fine | (fault > 0)

    return loops.while_loop(lambda state: ~state[-1], attempt, (widest, empty, jnp.array(False)))[1]


def _tabulated(mixture: _Mixture) -> Table:
    model, accuracy = mixture.model, mixture.settings.accuracy
    is_summed = model.sv is not None and not model.spread_factors_out
    total = _summed_over_drifts(mixture) if is_summed else mixture.part(None, None)
    (values, rest), (spans, touches) = total.densities, mixture.spans(total.guide)
    table = solution.table_through(spans, values, total.guide.end, touches)

    spans = spans._replace(taken=table.taken)
    limits = mixture.allowed(spans, total.densities)
    errors = total.errors.values + solution.misfit(lax.stop_gradient(values))[..., None]
    is_accurate = _is_within(errors, limits.values)
    fault = first_of(lax.stop_gradient(model).fault(), total.fault)
    if not mixture.density_only:
        table, is_whole = _with_probabilities(model, table, rest, accuracy)
        is_balanced = jnp.abs(table.log_total) <= mixture.slack * accuracy
        is_balanced &= _is_within(total.errors.rest, limits.rest)
        is_accurate &= is_balanced | jnp.logical_not(mixture.whole)
        unended = Fault.ENDLESS if model.is_open else Fault.OUT_OF_STEPS
        fault = first_of(fault, (mixture.whole & ~is_whole, Fault.SPREAD if is_summed else unended))
        of_moments = _FOR_MOMENTS * mixture.allowed(spans, total.densities, 2).values
        has_moments = _is_within(errors, of_moments) & _leaves_little(model, table, accuracy)
        table = table._replace(has_moments=has_moments)
    return table._replace(fault=first_of(fault, (~is_accurate, Fault.UNRESOLVED)))


def _leaves_little(model: Model, table: Table, accuracy: float) -> Array:
    """Whether the trials that outlast the table are too few to change the variance."""
    real = jnp.arange(len(table.times)) < table.taken
    squares = jnp.where(real, jnp.exp(table.log_masses[:, 0]) * table.times**2, 0).sum()
    is_little = jnp.exp(table.log_left) * table.end**2 <= accuracy * squares
    return is_little | model.two_ends | (table.end >= model.horizon * (1 - 1e-6))


def _with_probabilities(
    model: Model, table: Table, rest: Array, accuracy: float
) -> tuple[Table, Array]:
    """The table with its probabilities, and whether it reaches the horizon or the last trial."""
    masses, (left, escaped) = solution.panel_masses(model, table), rest
    if model.is_open:
        masses = masses.at[0, 1].set(escaped)
    ended = jnp.exp(masses).sum()
    # Where much is left, the difference is the more accurate.
    is_much = (ended < 0.95) & (left > -3)
    left = jnp.where(is_much, log(jnp.where(is_much, 1 - ended, 1)), left)
    is_whole = (left < math.log(negligible(accuracy))) | (table.end >= model.horizon * (1 - 1e-6))
    total = log(ended + jnp.exp(left))
    return table._replace(log_masses=masses, log_left=left, log_total=total), is_whole


def solve_mixture(
    model: Model,
    settings: Resolution,
    slack: Array,
    until: ArrayLike,
    whole: Array | bool,
    density_only: bool,
) -> solution.Solved:
    """As `solve.solve`, for any model."""
    if not model.varies:
        return solve.solve(model, settings, slack, until, whole, density_only)
    starts = None if model.sx0 is None else start_average.of(model, settings.starts)
    until = jnp.asarray(until, model.dtype)
    return _tabulated(_Mixture(model, settings, slack, until, whole, density_only, starts))

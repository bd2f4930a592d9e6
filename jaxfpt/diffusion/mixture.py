"""Solving a process whose start or drift varies across trials, as a mixture of plain solves.

The first solve is the guide: its steps are the panels of the table, and its end is where the others
stop. A range of starts takes a few solves (`start_average`). A normal drift takes none more if it
factors out (`tilting`), and otherwise is summed by the trapezoid rule, a set of solves at each node.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt.diffusion import lamperti, law, solver, start_average, table, tilting
from jaxfpt.diffusion import solution as steps
from jaxfpt.diffusion.faults import Fault, first_of
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solution import NOTHING, Solution
from jaxfpt.diffusion.solver import Resolution, negligible
from jaxfpt.diffusion.table import BLOCK, Panels, Table
from jaxfpt.numerics import loops, normal
from jaxfpt.numerics.quadrature import log_sum
from jaxfpt.numerics.special import epsilon, log, polynomial

# The error in a log density under this is checked only at times that were asked for.
_UNSEEN = -45.0
# The estimates of errors are this many times the errors themselves, or more.
_CAUTION = 10.0

# The guide's drift is at most this many standard deviations from the mean.
_FARTHEST_GUIDE = 4.0
# At four digits, drifts are this many standard deviations apart, and closer near the guide's. From
# there their spacing grows at this rate for each node.
_SPACING, _GROWTH = 1.15, 0.4
_MOST_DRIFTS = 100
# About how many drifts a mixture takes.
USUAL_DRIFTS = 20


class _Densities(NamedTuple):
    """Logarithms, for one drift or summed over several."""

    values: Array  # [panel, boundary, node]
    rest: Array  # the probabilities of no passage by the end, and of escape through a cut


class _Part(NamedTuple):
    """What one drift gives."""

    densities: _Densities
    errors: _Densities  # in those, from having few starts
    guide: Solution
    fault: Array


@dataclasses.dataclass(frozen=True)
class _Mixer:
    """One call of `solve`."""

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

    def _solve(self, k: Array, added: Array | None, end: Array, cut: Array) -> Solution:
        """From the start number `k`, up to the `end`; or if that is infinite, as the guide."""
        model, is_guide = self.model, end == jnp.inf
        start = model.user_start if self.starts is None else self.starts.positions[k]
        horizon = jnp.where(is_guide, model.horizon, end)
        own = dataclasses.replace(model.at(start, added), horizon=horizon)
        until = self.until
        if model.spread_factors_out:
            # What is left at the end cannot be told for other drifts, so it must be negligible.
            own, until = dataclasses.replace(own, is_tilted=np.True_), until * (1 + self.whole / 2)
        elif model.sv is not None:
            own = dataclasses.replace(own, is_tilted=np.bool_(model.two_ends))
            until = jnp.where(self.whole & model.is_open & (horizon < jnp.inf), horizon, until)
        until, whole = jnp.where(is_guide, until, end), self.whole & is_guide
        return solver.solve(own, self.settings, self.slack, until, whole, self.density_only, cut)

    def _length(self, found: Solution, k: Array | int) -> Array:
        """The Lamperti distance between the boundaries, which the solve from start `k` had."""
        assert self.starts is not None
        start = self.model.mirror(self.starts.positions[k])
        return lamperti.distance(self.model, start) / found.start

    @property
    def _first(self) -> int:
        """The start to solve from first. The farthest sets the cut of an open side for them all."""
        count = 1 if self.starts is None else self.settings.starts
        return count // 2 if self.model.two_ends else count - 1

    def _from_each_start(self, added: Array | None, end: Array) -> tuple[Solution, Array]:
        """Solutions on a leading axis of starts, and the first fault among them."""
        zero, count = jnp.zeros_like(end), 1 if self.starts is None else self.settings.starts
        solve = jax.jit(self._solve)

        def one(state: tuple[Array, Solution, Array, Array, Array]) -> tuple[Array, ...]:
            done, stack, end, cut, _ = state
            k = (self._first - done) % count
            found = solve(k, added, end, cut)
            stack = jax.tree.map(lambda whole, part: whole.at[k].set(part), stack, found)
            fault = found.fault
            if self.model.is_open and self.starts is not None:
                length = lax.stop_gradient(self._length(found, k))
                has_moved = (cut > 0) & (jnp.abs(length / cut - 1) > 0.1)
                fault, cut = first_of(fault, (has_moved, Fault.UNRESOLVED)), length
            return done + 1, stack, jnp.where(end == jnp.inf, found.end, end), cut, fault

        none = jnp.zeros((), jnp.int32)
        kinds = jax.eval_shape(solve, none, added, end, zero)
        blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), kinds)
        first = none, blank, end, zero, none
        _, stack, *_, fault = loops.while_loop(lambda s: (s[0] < count) & (s[-1] == 0), one, first)
        return stack, fault

    def _densities(self, stack: Solution, t: Array) -> tuple[Array, Array]:
        """The log density `[boundary, time]` over all starts, and its error."""
        model, sides = self.model, law.sides(self.model, 1)
        own = jax.tree.map(lambda x: x[self._first], stack)
        starts = model.user_start[None] if self.starts is None else self.starts.positions
        tilt: Array | float = 0.0
        if model.spread_factors_out:
            inside, start = law.clipped(own, t), model.mirror(starts)[:, None, None]
            tilt = tilting.log_factor(model, own, inside, sides, start, 0.0, model.sv)
        if self.starts is None:
            value = (law.log_density(model, own, t, sides) + tilt).reshape(len(sides), -1)
            return jnp.maximum(value, NOTHING), jnp.zeros_like(value)

        def read(found: Solution) -> tuple[Array, Array]:
            inside = law.clipped(found, t)
            piece = found.piece(steps.step_at(found, inside), sides)
            x = (inside - piece.first) / piece.length
            return steps.reading(polynomial(piece.clock, x)), polynomial(piece.factor, x)

        clocks, factors = jax.vmap(read)(stack)
        length, clock = self._length(own, self._first), clocks[self._first]
        value, error = start_average.log_density(
            model, self.starts, length, clock, factors + tilt, self.settings.digits
        )
        return jnp.where(t > stack.end.min(), NOTHING, value), error

    def _rest(self, stack: Solution) -> tuple[Array, Array]:
        """The `rest` of `_Densities` over all starts, and its error."""
        model, none = self.model, jnp.zeros(2, self.model.dtype)
        if self.density_only or model.spread_factors_out:
            return none + NOTHING, none
        far = log_sum(jnp.maximum(stack.log_masses[..., 1].T, NOTHING))
        rest = jnp.stack([stack.log_left, jnp.maximum(far, _UNSEEN)], 1)
        if self.starts is None:
            return rest[0], none
        # Few paths are left only once they have spread, and then their share is smooth in the start.
        late, length = none + 1, self._length(jax.tree.map(lambda x: x[0], stack), 0)
        factors = rest - steps.reference_flow(model, late, stack.start[:, None], np.False_)
        factors = jnp.broadcast_to(factors[:, None], (len(rest), 1 + model.two_ends, 2))
        found = start_average.log_density(
            model, self.starts, length, late, factors, self.settings.digits
        )
        return found[0][0], found[1][0] * np.array([True, model.is_open])

    def spans(self, guide: Solution) -> tuple[Panels, Array]:
        """The table's panels, and whether the starts reach each absorbing boundary."""
        if self.starts is None:
            gap, touches = jnp.sqrt(80 * guide.rows[0, 1]), jnp.zeros(1 + self.model.two_ends, bool)
            return table.panels(guide, gap), touches
        length = self._length(guide, self._first)
        gaps = start_average.gaps(self.model, self.starts, length)
        return table.panels(guide, gaps.min() * length), gaps < 64 * epsilon(length)

    def part(self, added: Array | None, guide: Solution | None) -> _Part:
        """Solve with this addition to the drift. A `guide` of no steps is yet to be found."""
        end = jnp.full((), jnp.inf, self.model.dtype)
        if guide is not None:
            end = jnp.where(guide.taken > 0, guide.end, end)
        stack, fault = self._from_each_start(added, end)
        own = jax.tree.map(lambda x: x[self._first], stack)
        if guide is not None:
            own = jax.tree.map(lambda old, new: jnp.where(guide.taken > 0, old, new), guide, own)
        spans, _ = self.spans(own)
        times = spans.times(self.nodes)

        def fill(block: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            found = self._densities(
                stack, lax.dynamic_slice_in_dim(times, block * BLOCK, BLOCK).ravel()
            )
            parts = tuple(x.reshape(-1, BLOCK, self.nodes).swapaxes(0, 1) for x in found)
            return jax.tree.map(
                lambda whole, x: lax.dynamic_update_slice_in_dim(whole, x, block * BLOCK, 0),
                both,
                parts,
            )

        blank = jnp.zeros((len(times), 1 + self.model.two_ends, self.nodes), times.dtype)
        blocks = jnp.where(fault > 0, 0, -(-spans.taken // BLOCK))
        values, errors = loops.fori_loop(0, blocks, fill, (blank, blank))
        rest, rest_errors = self._rest(stack)
        return _Part(_Densities(values, rest), _Densities(errors, rest_errors), own, fault)

    def allowed(self, spans: Panels, total: _Densities) -> _Densities:
        """The error allowed in each logarithm. It is infinite where the answer cannot matter."""
        values, rest = lax.stop_gradient(total)
        is_asked = spans.is_real & (spans.first < self.until)
        is_seen = spans.is_real & (values.max((1, 2)) > _UNSEEN) & self.whole
        # Beside one boundary's density, that at the other may be too small to matter in a total.
        matters = (is_asked | is_seen)[:, None, None] & (values > NOTHING / 2)
        usual = self.settings.accuracy * self.slack
        return _Densities(
            jnp.where(matters, usual * jnp.maximum(-values / 3, 1), jnp.inf),
            jnp.where((rest > _UNSEEN / 2) & (rest < -3), usual * -rest / 3, jnp.inf),
        )

    def _guide_drift(self) -> Array:
        """The drift, in standard deviations from the mean, of the trials that last longest."""
        model = lax.stop_gradient(self.model)
        assert model.sv is not None
        far = 2 * model.start - model.near() if model.is_open else model.far()
        x = model.near() + (far - model.near()) * np.linspace(0.1, 0.9, 5, dtype=model.dtype)
        cancelling = jnp.nan_to_num(-model.drift(x).mean() / model.sv)
        if not model.two_ends:
            is_carried_off = model.is_open & (model.horizon < jnp.inf)
            cancelling = jnp.where(is_carried_off, cancelling, jnp.inf)
        return jnp.clip(cancelling, -_FARTHEST_GUIDE, _FARTHEST_GUIDE)

    def _crowding(self, guide: Solution) -> Array:
        """How narrow the drifts of the last trials that matter are, beside those of all trials."""
        model, guide = lax.stop_gradient((self.model, guide))
        assert model.sv is not None
        is_seen = (guide.log_masses.max(1) > _UNSEEN) & self.whole
        last = jnp.maximum(jnp.where(is_seen, guide.times, 0).max(), self.until)
        return lax.rsqrt(
            1 + (model.sv / model.noise(model.start)) ** 2 * jnp.minimum(last, guide.end)
        )

    def over_drifts(self) -> _Part:
        """Sum outwards from the guide's drift, each way until the terms are negligible."""
        model, centre, part = self.model, self._guide_drift(), jax.jit(self.part)
        stride = 4 / self.settings.digits / self.settings.fineness

        def one(state: tuple[Array, _Part, _Densities, Array]) -> tuple[Array, ...]:
            node, total, odd, _ = state
            angle = _GROWTH * stride * node.astype(model.dtype)
            crowding = self._crowding(total.guide)
            z = centre + _SPACING / _GROWTH * jnp.arcsinh(crowding * jnp.sinh(angle))
            found = part(model.mirror(model.sv * z), total.guide)
            crowding = self._crowding(found.guide)
            spacing = crowding * jnp.cosh(angle) / jnp.hypot(1, crowding * jnp.sinh(angle))
            weight = normal.log_density(z) + log(_SPACING * stride * spacing)
            terms = jax.tree.map(lambda x: x + weight, found.densities)
            summed = jax.tree.map(jnp.logaddexp, total.densities, terms)
            odd = jax.tree.map(
                lambda x, y: jnp.where(node % 2 == 1, jnp.logaddexp(x, y), x),
                odd,
                lax.stop_gradient(terms),
            )
            shares = lax.stop_gradient(jax.tree.map(lambda x, y: jnp.exp(x - y), terms, summed))
            errors = jax.tree.map(
                lambda x, y, share: x + share * (y - x), total.errors, found.errors, shares
            )
            limits = self.allowed(self.spans(found.guide)[0], summed)
            is_over = jnp.all(shares.values * self.slack < limits.values / 30) & (node != 0)
            following = jnp.where(node < 0, node - 1, jnp.where(is_over, -1, node + 1))
            fault = first_of(found.fault, (jnp.abs(node) * stride > _MOST_DRIFTS, Fault.UNRESOLVED))
            total = _Part(summed, errors, found.guide, fault)
            return following, total, odd, (is_over & (node < 0)) | (fault > 0)

        zero, none = jnp.zeros((), model.dtype), jnp.zeros((), jnp.int32)
        kinds = jax.eval_shape(self._solve, none, zero, zero, zero)
        unknown = jax.tree.map(jnp.zeros_like, kinds)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, zero, unknown))
        nothing = jax.tree.map(lambda x: x + NOTHING, blank.densities)
        first = none, blank._replace(densities=nothing), nothing, jnp.array(False)
        _, total, odd, _ = loops.while_loop(lambda state: ~state[-1], one, first)

        def with_rule(error: Array, value: Array, half: Array) -> Array:
            # Half the nodes give the error at twice the spacing, and it falls at least as its cube.
            return error + _CAUTION * jnp.abs(2 * jnp.exp(half - value) - 1) ** 3 / 4

        errors = jax.tree.map(with_rule, total.errors, lax.stop_gradient(total.densities), odd)
        return total._replace(errors=errors)

    def tabulate(self) -> Table:
        model, accuracy = self.model, self.settings.accuracy
        is_summed = model.sv is not None and not model.spread_factors_out
        total = self.over_drifts() if is_summed else self.part(None, None)
        (values, rest), (spans, touches) = total.densities, self.spans(total.guide)
        found = table.through(spans, values, total.guide.end, touches)

        limits = self.allowed(spans._replace(taken=found.taken), total.densities)
        errors = total.errors.values + table.misfit(lax.stop_gradient(values))[..., None]
        is_accurate = jnp.all((errors <= _CAUTION * limits.values) | (limits.values == jnp.inf))
        fault = first_of(lax.stop_gradient(model).fault(), total.fault)
        if not self.density_only:
            found, is_whole = _with_probabilities(model, found, rest, accuracy)
            is_balanced = jnp.abs(found.log_total) <= self.slack * accuracy
            is_balanced &= jnp.all(total.errors.rest <= _CAUTION * limits.rest)
            unended = Fault.ENDLESS if model.is_open else Fault.OUT_OF_STEPS
            fault = first_of(fault, (self.whole & ~is_whole, unended))
            is_accurate &= is_balanced | jnp.logical_not(self.whole)
        return found._replace(fault=first_of(fault, (~is_accurate, Fault.UNRESOLVED)))


def _with_probabilities(
    model: Model, found: Table, rest: Array, accuracy: float
) -> tuple[Table, Array]:
    """The table with its probabilities, and whether it goes on until the horizon or the last trial."""
    masses, (left, escaped) = table.log_masses(model, found), rest
    if model.is_open:
        masses = masses.at[0, 1].set(escaped)
    ended = jnp.exp(masses).sum()
    # Where much is left, the difference is the more accurate.
    is_much = (ended < 0.95) & (left > -3)
    left = jnp.where(is_much, log(jnp.where(is_much, 1 - ended, 1)), left)
    is_whole = (left < math.log(negligible(accuracy))) | (found.end >= model.horizon * (1 - 1e-6))
    total = log(ended + jnp.exp(left))
    return found._replace(log_masses=masses, log_left=left, log_total=total), is_whole


def solve(
    model: Model,
    settings: Resolution,
    slack: Array,
    until: ArrayLike,
    whole: Array | bool,
    density_only: bool,
) -> table.Solved:
    """As `solver.solve`, for any model."""
    if not model.varies:
        return solver.solve(model, settings, slack, until, whole, density_only)
    starts = None if model.sx0 is None else start_average.of(model, settings.starts)
    until = jnp.asarray(until, model.dtype)
    return _Mixer(model, settings, slack, until, whole, density_only, starts).tabulate()

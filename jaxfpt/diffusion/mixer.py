"""One part of a mixture over trials: the density at one drift, over all the starts.

The first solve is the guide: its steps are the panels of the table, and its end is where the others
stop. Every later solve is read at the nodes of those panels.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.diffusion import lamperti, law, solver, start_average, table, tilting
from jaxfpt.diffusion import solution as steps
from jaxfpt.diffusion.faults import Fault, first_of
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solution import NOTHING, Solution
from jaxfpt.diffusion.solver import Resolution
from jaxfpt.diffusion.table import BLOCK, Panels
from jaxfpt.numerics import loops
from jaxfpt.numerics.quadrature import log_sum
from jaxfpt.numerics.special import epsilon, log, polynomial

# A probability whose logarithm is under this matters only at times that were asked for.
UNSEEN = -45.0
# The estimates of errors are usually this many times the errors themselves, or more.
CAUTION = 4.0
# A panel with this share of the probability is held to the full accuracy, and others in proportion.
_LARGE_SHARE = 0.1
# Under this, a log density is allowed a relative error that grows, up to a hundredfold.
_DEEP = -1000.0


# How many starts are done, their solutions, the end and the cut of the first, and any fault.
_Progress = tuple[Array, Solution, Array, Array, Array]


class Densities(NamedTuple):
    """Logarithms, for one drift or summed over several."""

    values: Array  # [panel, boundary, node]
    rest: Array  # the probabilities of no passage by the end, and of escape through a cut


class Part(NamedTuple):
    """What one drift gives."""

    densities: Densities
    errors: Densities  # in those, from having few starts
    guide: Solution
    fault: Array


@dataclasses.dataclass(frozen=True)
class Mixer:
    """The arguments of `mixture.solve`, and the solves that they call for at each drift."""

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
        solve = jax.jit(self.solve)

        def one(state: _Progress) -> _Progress:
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
            value = (law.SolvedDensity(model, own).log_density_at(t, sides) + tilt).reshape(
                len(sides), -1
            )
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
        """The `rest` of `Densities` over all starts, and its error."""
        model, none = self.model, jnp.zeros(2, self.model.dtype)
        if self.density_only or model.spread_factors_out:
            return none + NOTHING, none
        far = log_sum(jnp.maximum(stack.log_masses[..., 1].T, NOTHING))
        rest = jnp.stack([stack.log_left, jnp.maximum(far, UNSEEN)], 1)
        if self.starts is None:
            return rest[0], none
        # Few paths are left only once they have spread, when their share is smooth in the start.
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

    def part(self, added: Array | None, guide: Solution | None) -> Part:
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
        return Part(Densities(values, rest), Densities(errors, rest_errors), own, fault)

    def allowed(self, spans: Panels, total: Densities, moment: int = 0) -> Densities:
        """The error allowed in each logarithm. It is infinite where the answer cannot matter.

        After the times that were asked for, a panel matters by its share of this `moment` of what
        ends there.
        """
        spans, (values, rest) = lax.stop_gradient((spans, total))
        last = spans.first + spans.length
        is_asked, is_later = spans.first < self.until, spans.is_real & (last > self.until)
        masses = values.max(2) + (log(spans.length) + moment * log(last))[:, None]
        later = log_sum(jnp.where(is_later[:, None], masses, NOTHING))
        leeway = jnp.exp(jnp.clip(later - masses + math.log(_LARGE_SHARE), 0, -UNSEEN))
        leeway = jnp.where(is_asked[:, None], 1, jnp.where(self.whole, leeway, jnp.inf))
        matters = spans.is_real[:, None, None] & (values > NOTHING / 2)
        usual = self.settings.accuracy * self.slack
        depth = jnp.maximum(-values / 3, 1) * jnp.clip(values / _DEEP, 1, 100)
        return Densities(
            jnp.where(matters, usual * depth * leeway[..., None], jnp.inf),
            jnp.where((rest > UNSEEN / 2) & (rest < -3), usual * -rest / 3, jnp.inf),
        )


def is_within(errors: Array, limits: Array) -> Array:
    """Whether estimates of errors keep to the limits from `Mixer.allowed`."""
    return jnp.all((errors <= CAUTION * limits) | (limits == jnp.inf))

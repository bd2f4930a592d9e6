"""The law of the passage time, from one solution. Times here are without `t0`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt.extend.laws import Law, log_complement
from jaxfpt.numerics.quadrature import gauss_legendre, log_sum
from jaxfpt.numerics.roots import find_root, implicit
from jaxfpt.numerics.special import epsilon, log, log1p, tiny
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.solver import solution as steps
from jaxfpt.processes.diffusion.solver.solution import NOTHING, Solved
from jaxfpt.processes.wiener.unit import both_choices


class Totals(NamedTuple):
    """The running totals of a solution, as logarithms. Axes of length 2 are the boundaries."""

    before: Array  # [step, 2]: what ended before each step
    after: Array  # and after it
    ended: Array  # [2]
    escaped: Array  # through the cut of an open side, too far to return by the horizon
    total: Array


def _running(terms: Array, reverse: bool) -> tuple[Array, Array]:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return jnp.logaddexp(total, term), total

    return loops.scan(add, jnp.full_like(terms[0], NOTHING), terms, reverse=reverse)


def totals(model: Model, solution: Solved, negligible: float) -> Totals:
    """Add up a solution. What reaches a cut with `negligible` probability is an artefact."""
    masses = jnp.maximum(solution.log_masses, NOTHING)
    far = log_sum(masses[:, 1])
    escaped = jnp.where(model.is_open & (far > jnp.log(negligible)), far, NOTHING)
    masses = masses if model.two_ends else masses.at[:, 1].set(NOTHING)
    (ended, before), (_, after) = _running(masses, False), _running(masses, True)
    total = log_sum(jnp.append(ended, jnp.stack([escaped, solution.log_left])))
    return Totals(before, after, ended, escaped, total)


def clipped(solution: Solved, t: Array) -> Array:
    """The nearest times that the solution covers."""
    return jnp.where(t < solution.end, jnp.where(t > tiny(t), t, tiny(t)), solution.end)


def _within(solution: Solved, t: Array, at_far: Array) -> tuple[Array, steps.Piece]:
    t = clipped(solution, t)
    return t, solution.piece(steps.step_at(solution, t), at_far)


def _past(solution: Solved, t: Array) -> Array:
    return t > solution.end * (1 + 8 * epsilon(t))


def sides(model: Model, rank: int) -> Array:
    """`at_far` for each absorbing boundary, on a new axis in front of `rank` others."""
    return both_choices(rank)[: 1 + model.two_ends]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolvedDensity(Law):
    """The density as the solver gives it, as far as that went. The far boundary is choice 1."""

    model: Model
    solution: Solved

    def log_density_at(self, t: Array, at_far: Array) -> Array:
        inside, piece = _within(self.solution, t, at_far)
        possible = (t > 0) & ~_past(self.solution, t) & (self.model.two_ends | ~at_far)
        return jnp.where(possible, self.solution.log_density(self.model, piece, inside), -jnp.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolvedLaw(SolvedDensity):
    """The law of a whole solution, scaled so that its total is exactly 1."""

    totals: Totals

    def log_density_at(self, t: Array, at_far: Array) -> Array:
        return super().log_density_at(t, at_far) - self.totals.total

    def _part(self, piece: steps.Piece, t: Array, later: Array | bool) -> Array:
        """The log of what ends at the piece's boundary before `t`, or after it."""
        low = jnp.where(later, t, piece.first)
        high = jnp.where(later, piece.first + piece.length, t)
        here = steps.log_mean(self.model, self.solution, piece, low, high)
        exists = (high > low) & (self.model.two_ends | ~piece.at_far)
        here = jnp.where(exists, here + log(high - low), NOTHING)
        place = (piece.step, piece.at_far.astype(int))
        other_steps = jnp.where(later, self.totals.after[place], self.totals.before[place])
        return jnp.logaddexp(here, other_steps)

    def log_tail_at(self, t: Array, at_far: Array, later: Array) -> Array:
        inside, piece = _within(self.solution, t, at_far)
        value = self._part(piece, inside, later) - self.totals.total
        return jnp.where((value > NOTHING / 2) & (later | (t > 0)), value, -jnp.inf)

    def _split(self, t: Array, at_far: Array | None) -> tuple[Array, Array]:
        """The log of what ends before `t` and after: at one boundary, or else in any way."""
        ends = sides(self.model, t.ndim) if at_far is None else at_far[None]
        (inside, piece), later = _within(self.solution, t, ends), both_choices(t.ndim + 1)
        before, after = jax.vmap(log_sum)(self._part(piece, inside, later))
        if at_far is None:
            after = jnp.logaddexp(after, jnp.logaddexp(self.solution.log_left, self.totals.escaped))
        return before, after

    def log_survival_at(self, t: Array) -> Array:
        t = jnp.minimum(t, self.model.horizon)
        before, after = self._split(t, None)
        after = jnp.where(_past(self.solution, t), self.totals.escaped, after)
        value = log_complement(jnp.exp(before - self.totals.total), after - self.totals.total)
        return jnp.where(t > 0, jnp.where(value > NOTHING / 2, value, -jnp.inf), 0)

    def logit_at(self, t: Array, at_far: Array | None = None) -> tuple[Array, Array]:
        """The logit of the distribution function, given the boundary or not, and its slope."""
        before, after = self._split(t, at_far)
        ends = sides(self.model, t.ndim) if at_far is None else at_far[None]
        density = log_sum(super().log_density_at(t, ends))
        return before - after, jnp.exp(density - before) + jnp.exp(density - after)

    def decision_quantile(self, p: Array, at_far: Array) -> Array:
        def gap(t: Array, law: SolvedLaw, p: Array, at_far: Array) -> tuple[Array, Array]:
            value, slope = law.logit_at(t, at_far)
            return value - log(p) + log1p(-p), slope

        return implicit(gap, self.fixed_quantile(p, at_far), self, p, at_far)

    def fixed_quantile(self, p: Array, at_far: Array) -> Array:
        """For `0 < p < 1`, given the boundary. It has no derivative of its own."""
        self, p = lax.stop_gradient((self, p))
        later = p > 0.5
        target = log(jnp.where(later, 1 - p, p)) + self.totals.ended[at_far.astype(int)]

        # The four running totals, each made to rise, are searched as one.
        rising = jnp.concatenate([self.totals.before.T, -self.totals.after.T]).ravel()
        first = (2 * later + at_far) * len(self.totals.before)
        goal = jnp.where(later, -target, target)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            under = rising[first + middle - later] < goal
            return jnp.where(under, middle, ends[0]), jnp.where(under, ends[1], middle)

        ends = (jnp.zeros(p.shape, jnp.int32), jnp.full(p.shape, self.solution.taken))
        step, _ = loops.fori_loop(0, len(self.totals.before).bit_length(), halve, ends)
        piece = self.solution.piece(step, at_far)

        def residual(t: Array) -> tuple[Array, Array]:
            part = self._part(piece, t, later)
            slope = jnp.exp(self.solution.log_density(self.model, piece, t) - part)
            return jnp.where(later, target - part, part - target), slope

        last = piece.first + piece.length
        return find_root(residual, (piece.first + last) / 2, piece.first, last)

    def moments(self) -> tuple[Array, Array]:
        """The means and variances given the near boundary, the far one, and either."""
        solution = self.solution
        index = jnp.arange(len(self.totals.before))
        piece = solution.piece(jnp.minimum(index, solution.taken - 1), sides(self.model, 1))
        nodes, weights = gauss_legendre(steps.NODES, piece.factor[0])
        t = piece.first + piece.length * nodes
        mass = solution.log_density(self.model, piece, t) + log(weights * piece.length)
        mass = jnp.where(index < solution.taken, mass, NOTHING)

        def of(mass: Array) -> tuple[Array, Array]:
            share = jax.nn.softmax(mass, axis=None)
            mean = jnp.sum(share * t)
            return mean, jnp.sum(share * (t - mean) ** 2)

        means, variances = zip(of(mass[:, :1]), of(mass[:, -1:]), of(mass), strict=True)
        return jnp.stack(means), jnp.stack(variances)

"""The law of the passage time, from one solution. Times here are without `t0`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfpt.diffusion import solution as steps
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solution import NOTHING
from jaxfpt.diffusion.table import Solved
from jaxfpt.numerics import loops
from jaxfpt.numerics.quadrature import gauss_legendre, log_sum
from jaxfpt.numerics.roots import find_root
from jaxfpt.numerics.special import epsilon, log, log1mexp, tiny
from jaxfpt.wiener.unit import both_choices


class Law(NamedTuple):
    """A solution with its running totals, as logarithms. Axes of length 2 are the boundaries."""

    model: Model
    solution: Solved
    before: Array  # [step, 2]: what ended before each step
    after: Array  # and after it
    ended: Array  # [2]
    escaped: Array  # through the cut of an open side, too far to return by the horizon
    total: Array


def _running(terms: Array, reverse: bool) -> tuple[Array, Array]:
    def add(total: Array, term: Array) -> tuple[Array, Array]:
        return jnp.logaddexp(total, term), total

    return loops.scan(add, jnp.full_like(terms[0], NOTHING), terms, reverse=reverse)


def totals(model: Model, solution: Solved, negligible: float) -> Law:
    """The law. What reaches a cut with `negligible` probability is an artefact, and is dropped."""
    masses = jnp.maximum(solution.log_masses, NOTHING)
    far = log_sum(masses[:, 1])
    escaped = jnp.where(model.is_open & (far > jnp.log(negligible)), far, NOTHING)
    masses = masses if model.two_ends else masses.at[:, 1].set(NOTHING)
    (ended, before), (_, after) = _running(masses, False), _running(masses, True)
    total = log_sum(jnp.append(ended, jnp.stack([escaped, solution.log_left])))
    return Law(model, solution, before, after, ended, escaped, total)


def clipped(solution: Solved, t: Array) -> Array:
    """The nearest times that the solution covers."""
    return jnp.where(t < solution.end, jnp.where(t > tiny(t), t, tiny(t)), solution.end)


def _within(solution: Solved, t: Array, at_far: Array) -> tuple[Array, steps.Piece]:
    t = clipped(solution, t)
    return t, solution.piece(steps.step_at(solution, t), at_far)


def _past(solution: Solved, t: Array) -> Array:
    return t > solution.end * (1 + 8 * epsilon(t))


def log_density(model: Model, solution: Solved, t: Array, at_far: Array) -> Array:
    """The joint log density, as the solver gives it: its integral is 1 to within the accuracy."""
    inside, piece = _within(solution, t, at_far)
    possible = (t > 0) & ~_past(solution, t) & (model.two_ends | ~at_far)
    return jnp.where(possible, solution.log_density(model, piece, inside), -jnp.inf)


def _part(law: Law, piece: steps.Piece, t: Array, later: Array | bool) -> Array:
    """The log of what ends at the piece's boundary before `t`, or after it."""
    low = jnp.where(later, t, piece.first)
    high = jnp.where(later, piece.first + piece.length, t)
    here = steps.log_mean(law.model, law.solution, piece, low, high)
    exists = (high > low) & (law.model.two_ends | ~piece.at_far)
    here = jnp.where(exists, here + log(high - low), NOTHING)
    place = (piece.step, piece.at_far.astype(int))
    return jnp.logaddexp(here, jnp.where(later, law.after[place], law.before[place]))


def sides(model: Model, rank: int) -> Array:
    """`at_far` for each absorbing boundary, on a new axis in front of `rank` others."""
    return both_choices(rank)[: 1 + model.two_ends]


def log_tail(law: Law, t: Array, at_far: Array, later: Array) -> Array:
    """The log probability of ending at a boundary by the time `t > 0`, or where `later`, after."""
    inside, piece = _within(law.solution, t, at_far)
    value = _part(law, piece, inside, later) - law.total
    return jnp.where(value > NOTHING / 2, value, -jnp.inf)


def cdf(law: Law, t: Array, at_far: Array) -> Array:
    inside, piece = _within(law.solution, t, at_far)
    return jnp.where(t > 0, jnp.exp(_part(law, piece, inside, False) - law.total), 0)


def _split(law: Law, t: Array, at_far: Array | None) -> tuple[Array, Array]:
    """The log of what ends before `t` and after: at one boundary, or at either and never too."""
    ends = sides(law.model, t.ndim) if at_far is None else at_far[None]
    (inside, piece), later = _within(law.solution, t, ends), both_choices(t.ndim + 1)
    before, after = jax.vmap(log_sum)(_part(law, piece, inside, later))
    if at_far is None:
        after = jnp.logaddexp(after, jnp.logaddexp(law.solution.log_left, law.escaped))
    return before, after


def log_survival(law: Law, t: Array) -> Array:
    t = jnp.minimum(t, law.model.horizon)
    before, after = _split(law, t, None)
    after = jnp.where(_past(law.solution, t), law.escaped, after)
    value = jnp.where(before < after, log1mexp(before - law.total), after - law.total)
    return jnp.where(t > 0, jnp.where(value > NOTHING / 2, value, -jnp.inf), 0)


def logit(law: Law, t: Array, at_far: Array | None) -> tuple[Array, Array]:
    """The logit of the distribution function, given the boundary or not, and its slope."""
    before, after = _split(law, t, at_far)
    ends = sides(law.model, t.ndim) if at_far is None else at_far[None]
    density = log_sum(log_density(law.model, law.solution, t, ends))
    return before - after, jnp.exp(density - before) + jnp.exp(density - after)


def quantile(law: Law, p: Array, at_far: Array) -> Array:
    """For `0 < p < 1`, given the boundary. It has no derivative of its own."""
    law, p = lax.stop_gradient((law, p))
    later = p > 0.5
    target = log(jnp.where(later, 1 - p, p)) + law.ended[at_far.astype(int)]

    # The four running totals, each made to rise, are searched as one.
    rising = jnp.concatenate([law.before.T, -law.after.T]).ravel()
    first, goal = (2 * later + at_far) * len(law.before), jnp.where(later, -target, target)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        under = rising[first + middle - later] < goal
        return jnp.where(under, middle, ends[0]), jnp.where(under, ends[1], middle)

    ends = (jnp.zeros(p.shape, jnp.int32), jnp.full(p.shape, law.solution.taken))
    step, _ = loops.fori_loop(0, len(law.before).bit_length(), halve, ends)
    piece = law.solution.piece(step, at_far)

    def residual(t: Array) -> tuple[Array, Array]:
        part = _part(law, piece, t, later)
        slope = jnp.exp(law.solution.log_density(law.model, piece, t) - part)
        return jnp.where(later, target - part, part - target), slope

    last = piece.first + piece.length
    return find_root(residual, (piece.first + last) / 2, piece.first, last)


def moments(law: Law) -> tuple[Array, Array]:
    """The means and variances given the near boundary, the far one, and either."""
    solution = law.solution
    index = jnp.arange(len(law.before))
    piece = solution.piece(jnp.minimum(index, solution.taken - 1), sides(law.model, 1))
    nodes, weights = gauss_legendre(steps.NODES, piece.factor[0])
    t = piece.first + piece.length * nodes
    mass = solution.log_density(law.model, piece, t) + log(weights * piece.length)
    mass = jnp.where(index < solution.taken, mass, NOTHING)

    def of(mass: Array) -> tuple[Array, Array]:
        share = jax.nn.softmax(mass, axis=None)
        mean = jnp.sum(share * t)
        return mean, jnp.sum(share * (t - mean) ** 2)

    means, variances = zip(of(mass[:, :1]), of(mass[:, -1:]), of(mass), strict=True)
    return jnp.stack(means), jnp.stack(variances)

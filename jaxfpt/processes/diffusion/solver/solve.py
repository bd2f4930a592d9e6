"""Solving one set of parameters to a stated accuracy."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfpt._xla import loops
from jaxfpt.processes.diffusion import lamperti
from jaxfpt.processes.diffusion.domain_truncation import is_endless, reach
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.solver.fokker_planck import Grid, frame, grid, interpolate
from jaxfpt.processes.diffusion.solver.radau import Goal, march
from jaxfpt.processes.diffusion.solver.solution import Solution

# Each level of refinement has this many times the nodes of the one before.
_REFINEMENT = 2
MOST_NODES = 256
_MOST_STARTS = 24
# The static arguments of `solve`.
COMPILED_IN = ("settings", "density_only")

# Log densities under these are out of sight in float64, even given a choice that is very rare. If
# the process changes with time, steps cannot grow as it decays, so it is not followed as far.
_SPENT, _SPENT_IF_AGEING = -800.0, -45.0
# A log density is followed down to these, however late the time that is asked for.
_FLOOR, _FLOOR_IF_AGEING = -1e12, -1000.0

_MOST_DOUBLINGS = 12
# A slack beyond this lengthens the time steps as well.
_LOOSE = 100.0


class Resolution(NamedTuple):
    """The settings of the solver, which are static under `jit`."""

    accuracy: float
    nodes: int
    tolerance: float  # of each time step
    steps: int  # the most
    cells: int  # in the survey that the exact samplers make
    starts: int  # how many stand for a range of them

    @property
    def digits(self) -> float:
        return _digits(self.accuracy)


def _digits(accuracy: float) -> float:
    return max(-math.log10(accuracy), 3)


def resolution(model: Model, accuracy: float, nodes: int | None, level: int) -> Resolution:
    """The resolution that suits most processes at level 0, and finer ones after it."""
    usual = (4 if model.two_ends else 8) * _digits(accuracy) * (1.5 if model.warped else 1)
    # More nodes than usual say that the process is a hard one, in time as well.
    finer = (nodes or usual) / usual * _REFINEMENT**level
    # The error falls more slowly than the tolerance of a step.
    tolerance = 2e-5 * (accuracy / 1e-4) ** 1.45 / max(finer, 1) ** 2
    steps = (400 if model.ages else 100) * (2e-5 / tolerance) ** (1 / 4) * max(finer, 1)
    nodes = min(round(usual * finer), MOST_NODES)
    cells = 64 << min(6, math.ceil(2 * math.log2(max(finer, 1))))
    # A Beta distribution of starts usually reaches from one boundary to the other.
    starts = (1.75 if model.start_shape is None else 2.25) * _digits(accuracy)
    starts = min(round(starts * max(finer, 1) ** 0.6), _MOST_STARTS)
    return Resolution(accuracy, nodes, tolerance, math.ceil(steps), cells, starts)


def negligible(accuracy: float) -> float:
    """A probability that may be taken for none."""
    return accuracy / 100


def loosening(slack: ArrayLike) -> Array:
    """The factor on the errors that are aimed at, where `slack` times the accuracy is allowed."""
    return jnp.maximum(slack / _LOOSE, 1)


def solve(
    model: Model,
    settings: Resolution,
    slack: Array,
    until: ArrayLike,
    whole: Array | bool,
    density_only: bool,
    cut: Array | None = None,
) -> Solution:
    """The solution up to the time `until`, and if `whole`, until nothing is left as well.

    It is faulted if probability is gained or lost beyond `slack` times the accuracy. With
    `density_only` the probabilities serve that check alone, and have no derivatives. A positive
    `cut` is the Lamperti distance at which to close an open side.
    """
    mesh, fixed = grid(settings.nodes, model.dtype), lax.stop_gradient(model)
    spent = jnp.where(whole, _SPENT_IF_AGEING if model.ages else _SPENT, jnp.inf)
    until = jnp.minimum(until, fixed.horizon)
    floor = _FLOOR_IF_AGEING if model.ages else _FLOOR
    goal = Goal(jnp.where(until < jnp.inf, until, 0), spent, floor, density_only)
    tolerance = settings.tolerance * loosening(slack).astype(model.dtype)

    def over(length: Array, fault: Array) -> Solution:
        fault = first_of(fixed.fault(), fault)
        length = jnp.where(fault > 0, jnp.nan, length)
        solution = march(model, mesh, length, goal, tolerance, settings.steps)
        return solution._replace(fault=first_of(fault, solution.fault))

    if not model.is_open:
        length = lamperti.distance(model, model.far())
        solution = over(length, first_of((~(length < jnp.inf), Fault.NOISE)))
    else:
        length, fault = reach(fixed, fixed.horizon, settings.accuracy**2, light_tail=True)
        if model.ages:
            # The drift at time 0 is only a hint, so the cut begins near and is moved as needed.
            start = lamperti.distance(fixed, fixed.start)
            near = jnp.maximum(8 * start, 4 * jnp.minimum(fixed.horizon, 1) ** 0.5)
            length = jnp.fmin(length, near)
        if cut is not None:
            length = jnp.where(cut > 0, cut, length)
        if model.ages:
            solution = _widened(over, fixed, length, settings)
        else:
            coarse = _overlooked(fixed, mesh, length) > 10 * slack * settings.accuracy
            solution = over(length, first_of(fault, (coarse, Fault.UNRESOLVED)))
    unresolved = ~(jnp.abs(solution.log_total) <= slack * settings.accuracy)
    return solution._replace(fault=first_of(solution.fault, (unresolved, Fault.UNRESOLVED)))


def _overlooked(model: Model, mesh: Grid, length: Array) -> Array:
    """The size of what the drift does near the start, if a far cut leaves too few nodes there."""
    start = lamperti.distance(model, model.start)
    x = model.near() + (model.start - model.near()) * np.linspace(0.1, 1, 10, dtype=model.dtype)
    across = frame(model, mesh, length)
    nodes = model.near() + (across.far - model.near()) * across.fraction
    places = jax.vmap(partial(lamperti.distance, model))(x) / length
    seen = jax.vmap(partial(interpolate, mesh, lamperti.unit_drift(model, nodes)))(places)
    gap = jnp.abs(seen - lamperti.unit_drift(model, x)).max() * start
    return jnp.where(start < mesh.y[3] * length, gap, 0)


def _widened(
    over: Callable[[Array, Array], Solution], model: Model, length: Array, settings: Resolution
) -> Solution:
    """Move the cut outward until nothing reaches it."""
    start, none = lamperti.distance(model, model.start), jnp.zeros((), jnp.int32)
    fault = first_of((is_endless(model, 1000 * jnp.maximum(start * start, 1)), Fault.ENDLESS))
    attempt = jax.jit(lambda tries: over(length * 2.0 ** tries.astype(length.dtype), fault))

    def leaks(solution: Solution) -> Array:
        return jnp.exp(solution.log_masses[:, 1]).sum() > negligible(settings.accuracy)

    def going(state: tuple[Array, Solution]) -> Array:
        tries, solution = state
        return (tries == 0) | (leaks(solution) & (solution.fault == 0) & (tries <= _MOST_DOUBLINGS))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, none))
    _, solution = loops.while_loop(going, lambda s: (s[0] + 1, attempt(s[0])), (none, blank))
    endless = leaks(solution) & (solution.fault <= Fault.UNFINISHED) & (model.horizon == jnp.inf)
    final = first_of((endless, Fault.ENDLESS), solution.fault, (leaks(solution), Fault.UNRESOLVED))
    return solution._replace(fault=final)

"""Draws by inverting the solver's law, and the derivative of any exact draw."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt._xla.capture import detach
from jaxfpt._xla.lanes import lanewise
from jaxfpt.numerics.roots import implicit
from jaxfpt.numerics.special import log
from jaxfpt.processes.diffusion.evaluation import log_quantile
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.routes import ask_solver, even_tolerance
from jaxfpt.processes.diffusion.shared_solves.interpolation import NODES, is_rich
from jaxfpt.processes.diffusion.solver.law import SolvedLaw
from jaxfpt.processes.diffusion.task import Needs, Task


def _picked(model: Model, chances: Array, pick: Array) -> tuple[Array, Array]:
    """Whether a uniform number picks the far boundary, and whether it picks no passage at all."""
    near, far = chances[..., 0], chances[..., 1]
    return (pick > near) & model.two_ends, (pick > near + far) & (model.horizon < jnp.inf)


def _invert(solved: SolvedLaw, p: Array, pick: Array) -> tuple[Array, Array]:
    at_far, never = _picked(solved.model, jnp.exp(solved.totals.ended - solved.totals.total), pick)
    return jnp.where(never, jnp.inf, solved.fixed_quantile(p, at_far)), at_far.astype(p.dtype)


def _either_way(solved: SolvedLaw, p: Array, pick: Array, needs_both: Array) -> tuple[Array, Array]:
    """For each boundary, on a last axis, the log of a quantile and the chance of ending there.

    Unless the call `needs_both`, the quantile at the boundary that is picked stands for both.
    """
    chances = jnp.exp(solved.totals.ended - solved.totals.total)
    both = needs_both[0] & solved.model.two_ends
    picked, _ = _picked(solved.model, chances, pick)

    def one_side(side: Array, times: Array) -> Array:
        time = solved.fixed_quantile(p, jnp.where(both, side == 1, picked))
        return jnp.where(np.arange(2) >= side, time[:, None], times)

    times = loops.fori_loop(0, jnp.where(both, 2, 1), one_side, jnp.zeros((len(p), 2), p.dtype))
    return log(times), jnp.broadcast_to(chances, times.shape)


def invert(task: Task, p: Array, pick: Array, at_far: Array | None) -> tuple[Array, Array, Array]:
    """Times without `t0`, whether each is at the far boundary, and the fault: from uniforms."""
    task = lax.stop_gradient(task)
    if at_far is not None:
        log_time, fault = ask_solver(task, log_quantile, Needs(tolerance=even_tolerance), p, at_far)
        return jnp.exp(log_time), jnp.broadcast_to(at_far, log_time.shape), fault
    if not task.interpolates or math.prod(task.sets) <= NODES:
        (t, side), fault = ask_solver(task, _invert, Needs(), p, pick)
        return t, side == 1, fault
    # A draw jumps from one boundary to the other as the parameters change, but these do not.
    needs_both = lanewise(is_rich)(*jax.tree.leaves(detach(task.model)[1]))
    (log_times, chances), fault = ask_solver(
        task, _either_way, Needs(tolerance=even_tolerance), p, pick, needs_both
    )
    at_far, never = _picked(task.model, chances, pick)
    t = jnp.exp(jnp.where(at_far, log_times[..., 1], log_times[..., 0]))
    return jnp.where(never, jnp.inf, t), at_far, fault


def differentiable(task: Task, t: Array, at_far: Array | None) -> Array:
    """Exact draws `t`, given the boundary or not, which move so as to keep their probability.

    The solver runs only if a derivative is taken (Figurnov, Mohamed and Mnih 2018).
    """

    def place(t: Array, task: Task, ended: Array, at_far: Array | None) -> tuple[Array, Array]:
        needs = Needs(t, tolerance=even_tolerance)
        (value, slope), _ = ask_solver(task, SolvedLaw.logit_at, needs, t, at_far)
        return jnp.where(ended, value, 0), jnp.where(ended, slope, 1)

    ended = jnp.isfinite(t)
    inner = implicit(place, jnp.where(ended, lax.stop_gradient(t), 0), task, ended, at_far)
    return jnp.where(ended, inner, t)

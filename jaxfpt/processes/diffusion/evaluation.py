"""The kernels that evaluate a `Diffusion`. Each returns its values and their fault codes."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfpt._checks import NOT_NEGATIVE, valid_choice
from jaxfpt.extend.laws import Law, Question, interior, with_ends
from jaxfpt.numerics.special import log
from jaxfpt.processes.diffusion.faults import Fault, first_of
from jaxfpt.processes.diffusion.model import Model
from jaxfpt.processes.diffusion.routes import ask_solver, even_tolerance, log_tolerance
from jaxfpt.processes.diffusion.solver.law import SolvedLaw
from jaxfpt.processes.diffusion.solver.solution import Table
from jaxfpt.processes.diffusion.solver.solve import negligible
from jaxfpt.processes.diffusion.task import Needs, Task


def _valid(task: Task, value: Array, choice: Array | int = 1, other: Array | bool = True) -> Array:
    return jnp.where(NOT_NEGATIVE.holds(task.t0) & valid_choice(choice) & other, value, jnp.nan)


def _exists(model: Model, choice: Array) -> Array:
    return model.two_ends | ~model.at_far(choice)


@jax.jit
def logpdf(task: Task, time: Array, choice: Array) -> tuple[Array, Array]:
    task = task.settled()
    t, at_far = time - task.t0, task.model.at_far(choice)
    needs = Needs(t, whole=False, tolerance=log_tolerance)
    value, fault = task.route.ask(task, lambda law, *x: law.log_density_at(*x), needs, t, at_far)
    of_tilt = jnp.zeros((), jnp.int32) if task.tilt is None else task.tilt.fault()
    return _valid(task, value, choice, ~jnp.isnan(t) & (of_tilt == 0)), first_of(fault, of_tilt)


@jax.jit
def cdf(task: Task, time: Array, choice: Array) -> tuple[Array, Array]:
    task = task.settled()
    t, at_far, needs = time - task.t0, task.model.at_far(choice), Needs(tolerance=even_tolerance)
    value, fault = task.route.ask(task, lambda law, *x: law.cdf_at(*x), needs, t, at_far)
    return _valid(task, jnp.where(value > 1, 1, value), choice, ~jnp.isnan(t)), fault


@jax.jit
def logsf(task: Task, time: Array, _: None) -> tuple[Array, Array]:
    task = task.settled()
    needs = Needs(t := time - task.t0, tolerance=log_tolerance)
    value, fault = task.route.ask(task, lambda law, t: law.log_survival_at(t), needs, t)
    return _valid(task, jnp.where(value > 0, 0, value), other=~jnp.isnan(t)), fault


def log_quantile(law: Law, p: Array, at_far: Array) -> Array:
    """The logarithm of a quantile, which is interpolated equally well in any unit of time."""
    return log(law.decision_quantile(p, at_far))


@jax.jit
def quantile(task: Task, p: Array, choice: Array) -> tuple[Array, Array]:
    task, model, p = task.settled(), task.model, jnp.asarray(p, task.model.dtype)
    at_far, needs = model.at_far(choice) & model.two_ends, Needs(tolerance=even_tolerance)
    log_time, fault = task.route.ask(task, log_quantile, needs, interior(p), at_far)
    longest = model.horizon + (0 if task.delay is None else task.delay.longest_excess())
    time = task.t0 + with_ends(p, jnp.exp(log_time), longest)
    return _valid(task, time, choice, _exists(model, choice)), fault


def _moments(accuracy: float, solved: SolvedLaw, which: Array) -> list[Array]:
    log_never = jnp.logaddexp(solved.solution.log_left, solved.totals.escaped)
    never = log_never > math.log(negligible(accuracy))
    both = [jnp.where(never & (which == 2), jnp.inf, x[which]) for x in solved.moments()]
    if isinstance(solved.solution, Table):
        return [jnp.where(solved.solution.has_moments, x, jnp.nan) for x in both]
    return both


@jax.jit
def moments(task: Task, choice: Array | None) -> tuple[list[Array], Array]:
    """The mean and the variance."""
    task = task.settled()
    which = 2 if choice is None else task.model.at_far(choice).astype(int)
    (mean, variance), fault = ask_solver(task, partial(_moments, task.accuracy), Needs(), which)
    if task.model.varies:
        fault = first_of(fault, (jnp.isnan(mean), Fault.SPREAD))
    if task.delay is not None:
        mean, variance = map(jnp.add, (mean, variance), task.delay.moments_of_excess())
    valid = True if choice is None else valid_choice(choice) & _exists(task.model, choice)
    return [_valid(task, x, other=valid) for x in (task.t0 + mean, variance)], fault


ELEMENTWISE = {
    Question.DENSITY: logpdf,
    Question.CDF: cdf,
    Question.SURVIVAL: logsf,
    Question.QUANTILE: quantile,
}

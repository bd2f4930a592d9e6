"""Fitting groups, a batch at a time: several starts in each, and a test of the best."""

import os
import sys
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfpt import _checks
from jaxfpt._notices import notice
from jaxfpt._progress import counting_steps, progress_bar
from jaxfpt.cluster.team import Arrays, Team
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.likelihood import SLACK
from jaxfpt.design.merging import merged
from jaxfpt.design.specification import Specification
from jaxfpt.design.study import GroupTrials, Study
from jaxfpt.fitting import batches, checkpoint, coordinates, cusps, loss, search, starts, states
from jaxfpt.fitting.batches import Batch
from jaxfpt.fitting.convergence import at_the_fastest_response, judge
from jaxfpt.fitting.coordinates import BoundsTransform
from jaxfpt.fitting.descent import SearchResult, assign
from jaxfpt.fitting.loss import Structure
from jaxfpt.fitting.search import SAME_PEAK, Problem
from jaxfpt.results.estimates import Estimates

# Candidates screened for each start, with and without a parameter that nothing is known of.
_BLIND_CANDIDATES, _CANDIDATES = 48, 2
_BLIND_SOLVES = 8
# While the best start is picked, a solver may make this many times its usual error.
_ROUGH_SLACK = 1000.0

_USUAL_STARTS = 4
# Where a second peak is rare, this many starts are enough if they end together.
_ENOUGH = 2
# A nested model whose first search ends this much log-likelihood lower is searched no further.
_CLEARLY_LOWER = 5.0


class Effort(NamedTuple):
    """How the search is run: the arguments of `fit` with these names, and its cluster's team."""

    starts: int | None = None
    max_steps: int = 1000
    progress: bool | None = False
    team: Team | None = None
    checkpoint: str | os.PathLike[str] | None = None

    @classmethod
    def checked(cls, starts: int | None, max_steps: int, progress: bool | None) -> "Effort":
        starts = None if starts is None else _checks.count("starts", starts)
        return cls(starts, _checks.count("max_steps", max_steps), progress)


def _obstacles(batch: Batch) -> list[str]:
    """What keeps each group from being fitted, if anything."""
    rows, causes = batch.blocks.rows, []
    binless = np.asarray(np.all(np.asarray(rows.rt) == np.inf, axis=1))
    missed = np.broadcast_to(np.asarray(rows.limits.missed, bool), rows.rt.shape)
    for i, (count, free) in enumerate(zip(batch.counts, batch.active.sum(1), strict=True)):
        if count <= free:
            causes.append(f"{count} trials are too few for {free} parameters")
        elif missed[i].all():
            causes.append("no trial has a response")
        else:
            causes.append("no condition has enough trials for quantiles" if binless[i] else "")
    return causes


def _refusal(specification: Specification, problem: Problem, i: int, x: np.ndarray) -> str | None:
    """The error that the process raises at the point `x` of group `i`, outside `jit`, if any."""
    structure, group, transform = problem.of_group(i)
    arguments, _ = loss.arguments(structure, group, transform, jnp.asarray(x))
    try:
        arguments = structure.likelihood.in_state(arguments)
        specification.model(arguments).logpdf(group.rows.rt, group.rows.choice)
    except ValueError as error:
        return f"no starting value gives a density. At the first, {error}"
    return None


def _polish(
    specification: Specification,
    problem: Problem,
    best: SearchResult,
    max_steps: int,
    announce: bool,
) -> tuple[Problem, SearchResult, bool]:
    """Search again with ever finer solvers, until one meets its accuracy at the optimum.

    Returns the last problem, its optimum, and whether the accuracy was met.
    """
    only, finer = np.zeros(1, int), problem._replace(slack=SLACK)
    for level in specification.solver_levels[problem.structure.likelihood.level :]:
        if level != finer.structure.likelihood.level:
            finer = search.at_level(finer, level, best.x[0], announce)
        found = finer.search(only, best.x, max_steps)
        if np.isfinite(found.loss[0]):
            problem, best = finer, found
            if np.isfinite(problem._replace(slack=1.0).search(only, best.x, 1).loss[0]):
                return problem, best, True
    return problem, best, False


def _screen(
    specification: Specification,
    structure: Structure,
    batch: Batch,
    count: int,
    causes: list[str],
    announce: bool,
) -> tuple[Problem, np.ndarray, np.ndarray]:
    """Starts `[group, start, coordinate]`, and which are usable. A group with none gets a cause.

    With `announce`, a search that will be slow gets a notice before it is compiled.
    """
    blind = any(map(starts.is_blind, specification.estimated))
    each = _BLIND_SOLVES if specification.solved else _BLIND_CANDIDATES
    values, sizes = starts.candidates(
        specification, batch, count * (each if blind else _CANDIDATES)
    )
    transform = BoundsTransform(*coordinates.bounds(specification), sizes[:, 0])
    problem = Problem(structure, batch, transform, _ROUGH_SLACK)
    groups, every = np.flatnonzero([not x for x in causes]), np.arange(len(causes))[:, None]
    points, losses = transform.rows(every).coordinates(values), np.full(values.shape[:2], np.inf)
    if specification.solved:
        problem = search.at_level(problem, 0, points[0, 0], announce)

    def evaluate(problem: Problem, short: np.ndarray) -> None:
        # The later guesses are needed only where an earlier one is impossible.
        for part in [slice(None)] if blind else [slice(count), slice(count, None)]:
            if short.size:
                losses[short, part] = problem.search(short[:, None], points[short, part], 1).loss
                short = short[np.isfinite(losses[short]).sum(1) < count]

    evaluate(problem, groups)
    undefined = groups[np.isnan(losses[groups]).all(1)]
    refusals = {i: _refusal(specification, problem, i, points[i, 0]) for i in undefined}
    for level in specification.solver_levels[1:]:
        # A plain call, which refines by itself, has a density. So a finer solver will.
        if None in refusals.values() and np.isnan(losses[undefined]).all():
            problem = search.at_level(problem, level, points[0, 0], announce)
            evaluate(problem, undefined)
    delay = specification.argument_with("non_decision") or "the non-decision time"
    for i in groups[~np.isfinite(losses[groups]).any(1)]:
        causes[i] = refusals.get(i) or (
            "some trial is impossible at every starting value. If "
            f"{delay} cannot go below the fastest "
            f"time, {batch.rt[i].min():g} s, or the process must end before the slowest, "
            f"{batch.rt[i].max():g} s, as when boundaries meet, fit with the default lapse and "
            "objective; otherwise check the bounds or give an init"
        )
    ranks = np.where(np.isfinite(losses), losses if blind else 0, np.inf)
    order = np.argsort(ranks, axis=1, kind="stable")[:, :count]
    transform = transform._replace(size=sizes[every, order][:, 0])
    points = transform.rows(every).coordinates(values[every, order])
    return problem._replace(transform=transform), points, np.isfinite(losses[every, order])


def _is_smooth(specification: Specification, structure: Structure) -> bool:
    """Whether the likelihood seldom has a second peak, so that fewer starts are enough."""
    plain = structure.likelihood.objective == "likelihood" and not specification.has_lapses
    simple = not (
        specification.solved or specification.states or specification.model.traits.is_race
    )
    return plain and simple and all(p.declared.single_peak for p in specification.estimated)


def _has_peaks(specification: Specification, problem: Problem) -> bool:
    """Whether contaminants may give a closed form several peaks along the non-decision time."""
    structure, is_mixed = problem.structure, problem.batch.blocks.rows.may_be_guesses
    is_plain = structure.likelihood.objective == "likelihood" and not (
        specification.solved or structure.has_cusps
    )
    has_delay = any(p.role == "non_decision" for p in specification.estimated)
    return is_plain and has_delay and (is_mixed or specification.has_lapses)


def _best(
    problem: Problem, points: np.ndarray, usable: np.ndarray, first: int, max_steps: int
) -> SearchResult:
    """Find each group's best optimum from its `first` starts, and the rest if those disagree."""
    never, shares = np.full(usable.shape, np.inf), np.zeros((*usable.shape, len(SHARES)))
    x, gradient, values = (points.copy() for _ in range(3))
    ends = SearchResult(x, never, gradient, values, shares, np.zeros_like(usable))

    def run(chosen: np.ndarray) -> None:
        if chosen.any():
            found = problem.search(np.nonzero(chosen)[0], points[chosen], max_steps, rough=True)
            ends.put(chosen, found)

    early = np.arange(usable.shape[1]) < first
    run(usable & early)
    with np.errstate(invalid="ignore"):
        agreed = np.ptp(ends.loss[:, :first], axis=1) * problem.batch.counts < SAME_PEAK
    run(usable & ~early & ~agreed[:, None])
    return ends.lowest()


def _above_the_nested_model(
    problem: Problem,
    inert: np.ndarray,
    groups: np.ndarray,
    points: np.ndarray,
    best: SearchResult,
    max_steps: int,
) -> SearchResult:
    """The `best`; or what is reached from the optimum at the `inert` values, if it is higher."""
    held = np.isfinite(inert).all(0)
    if not held.any():
        return best
    off = problem.transform.rows(groups).coordinates(np.nan_to_num(inert))
    points = np.where(held, off[:, None], points)
    search = partial(problem.search, max_steps=max_steps, rough=True)
    nested = search(groups, points[:, 0], held=held)
    is_close = ~((nested.loss - best.loss) * problem.batch.counts[groups] > _CLEARLY_LOWER)
    if (close := np.flatnonzero(is_close)).size and points.shape[1] > 1:
        others = search(groups[close, None], points[close, 1:], held=held)
        nested.put(close, nested.rows(close).or_better(others))
    if (higher := np.flatnonzero(nested.loss < best.loss)).size:
        best.put(higher, search(groups[higher], nested.x[higher]))
    return best


def _prefer_arrival(
    specification: Specification, problem: Problem, groups: np.ndarray, best: SearchResult
) -> None:
    """Turn the drifts in `best` towards a lone boundary, where that fits just as well.

    Given that it arrives, as in a window, a Wiener process has the same times for either sign.
    """
    is_drift = np.array(
        [p.role == "drift" for p in specification.estimated for _ in p.design.terms]
    )
    away = np.flatnonzero((best.values[:, is_drift] < 0).any(1))
    if len(specification.responses.kind.codes) == 1 and away.size:
        turned = np.where(is_drift, np.abs(best.values[away]), best.values[away])
        best.put(away, problem.adopt(groups[away], turned, best.rows(away)))


def _fit(
    specification: Specification,
    structure: Structure,
    batch: Batch,
    effort: Effort,
    announce: bool,
) -> Estimates:
    causes, estimates = _obstacles(batch), Estimates.blank(*batch.active.shape)
    count = effort.starts or _USUAL_STARTS * states.more_starts(specification)
    problem, points, usable = _screen(specification, structure, batch, count, causes, announce)
    estimates.message[:] = [f"not fitted: {cause}" for cause in causes]
    groups = np.flatnonzero(usable.any(1))
    if not groups.size:
        return estimates
    first = _ENOUGH if effort.starts is None and _is_smooth(specification, structure) else count
    has_cusps, profiles = (
        structure.has_cusps and structure.likelihood.objective == "likelihood",
        None,
    )
    steps = min(effort.max_steps, cusps.FREE_STEPS) if has_cusps else effort.max_steps
    best, resolved = _best(problem, points, usable, first, steps).rows(groups), True
    if any(p.declared.inert is not None for p in specification.estimated):
        inert = starts.inert_values(specification, batch)[groups]
        best = _above_the_nested_model(problem, inert, groups, points[groups], best, steps)
    _prefer_arrival(specification, problem, groups, best)
    if specification.states is not None:
        best = states.in_order(specification, problem, groups, best)
    if has_cusps:
        anchors = cusps.anchors_of(specification)
        best, profiles = cusps.refine(problem, groups, best, anchors, effort.max_steps)
    if specification.solved:
        problem, best, resolved = _polish(specification, problem, best, effort.max_steps, announce)
    fitted = judge(specification, problem, groups, best, profiles)
    if specification.solved and resolved and not fitted.settled[0]:
        # Along a ridge, a gradient within the solver's tolerance may still be short of the top.
        best = problem.search(groups, best.x, effort.max_steps, strict=True)
        fitted = judge(specification, problem, groups, best)
    if _has_peaks(specification, problem):
        which, top = cusps.higher_peaks(
            specification, problem, groups, best, fitted, effort.max_steps
        )
        if which.size:
            assign(fitted, which, judge(specification, problem, groups[which], top))
            best.put(which, top)
    for i in np.flatnonzero(~fitted.settled & (not specification.solved)):
        one, group = best.rows(np.array([i])), int(groups[i])
        held = at_the_fastest_response(specification, problem, group, one, effort.max_steps)
        if held is not None:
            assign(fitted, np.array([i]), held)
    assign(estimates, groups, fitted)
    if not resolved:
        notes = ["the solver does not reach its accuracy at this optimum", estimates.message[0]]
        estimates.settled[0], estimates.message[0] = False, "; ".join(filter(None, notes))
    return estimates


def _resumed(
    team: Team, path: str | os.PathLike[str] | None, fingerprint: str
) -> dict[int, Arrays]:
    """Check that all processes have the same fit, and read the batches that a checkpoint holds."""
    team.agree("their trials or their model", fingerprint)
    if path is None:
        return {}
    found = team.by_first(
        lambda: {"lines": np.frombuffer(checkpoint.opened(path, fingerprint), np.uint8)}
    )
    return checkpoint.finished(path, found["lines"].tobytes())


def estimate(
    study: Study, groups: list[GroupTrials], effort: Effort, announce: bool = False
) -> Estimates:
    """Fit each group. With `announce`, a fit that will be slow says so."""
    specification, team, path = study.specification, effort.team or Team.alone(), effort.checkpoint
    structure = Structure.of(study)
    groups = [merged(study, group) for group in groups]
    plan = batches.plan(study, groups)
    outcome, done = Estimates.blank(len(groups), len(specification.terms)), {}
    if path is not None or team.processes > 1:
        done = _resumed(team, path, checkpoint.fingerprint(study, structure, groups, effort[:2]))
    if before := sum(len(plan[i][1]) for i in done):
        notice("Resuming with %d of %d groups done", before, len(groups))

    def work(number: int) -> Arrays:
        size, which = plan[number]
        batch = batches.stack(study, [groups[i] for i in which], size)
        found = _fit(specification, structure, batch, effort, announce and number == 0)
        return list(found._replace(message=found.message.astype(str)))

    waiting = [i for i in range(len(plan)) if i not in done]
    shown = sys.stderr.isatty() if effort.progress is None else effort.progress
    bar = progress_bar(shown and len(groups) > 1, total=len(groups), initial=before, unit="group")
    with bar, counting_steps(shown=shown):
        # With a solver, the threads go to the starts of one group, so batches run in turn.
        for results in team.rounds(work, waiting, threaded=not specification.solved):
            if path is not None:
                team.by_first(partial(checkpoint.add, path, results))
            done |= results
            bar.update(sum(len(plan[i][1]) for i in results))
    for number, parts in done.items():
        assign(outcome, plan[number][1], parts)
    outcome.coefficients[:] = specification.nearest_turn(outcome.coefficients)
    return outcome

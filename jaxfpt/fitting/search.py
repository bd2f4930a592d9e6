"""One group's objective as a compiled search, shared by all groups of a like size."""

import dataclasses
import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.fitting.catalogue import BUILT_IN
from jaxfpt.fitting.coordinates import Anchors, Folding, linked_bounds
from jaxfpt.fitting.objectives import OBJECTIVES, Rows, Scene
from jaxfpt.fitting.optimiser import Minimum, minimize
from jaxfpt.fitting.specification import LINKS, Specification, build
from jaxfpt.numerics import threads
from jaxfpt.process import Process

# Searches are made in batches of up to this many for each call.
_BATCH = 32

# A solver is hundreds of small loops, which run as fast with these and compile in half the time.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}

# The widest start range keeps this far, relatively, from a boundary.
_CLEARANCE = 1e-9

_SMALLEST_BUCKET = 64
# Compiling once more costs about as much as fitting this many padding trials.
_TRIALS_PER_COMPILATION = 200_000


class _Slot(NamedTuple):
    """What the compiled code knows of an estimated parameter."""

    name: str
    anchors: int
    link: str
    field: str | None


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that the compiled search depends on. Equal structures share their compilations."""

    model: Callable[..., Process] = dataclasses.field(compare=False)
    identity: Any
    objective: str
    slots: tuple[_Slot, ...]
    zeros: tuple[str, ...]  # parameters fixed at 0, which a process may then leave out
    start: str | None  # the argument that is the start, if a range around it is estimated
    level: int | None  # of the solver's refinement, if there is a solver


class GroupTrials(NamedTuple):
    """One group's share of the table."""

    members: np.ndarray  # its rows in the table
    rt: np.ndarray
    choice: np.ndarray
    rows: Rows
    key: Array | None


class Group(NamedTuple):
    """One group's arrays, padded to a bucket with weightless copies of its first row."""

    rows: Rows
    longest: Any
    key: Any
    bases: dict[str, Any]  # none for a constant
    given: dict[str, Any]  # fixed parameters and covariates
    slack: Any  # how many times its usual error a solver may make


class Stop(NamedTuple):
    """When a search ends: the arguments of `minimize`."""

    max_steps: int
    tolerance: float = 1e-7
    noise: float = 0.0


def structure(specification: Specification, objective: str) -> Structure:
    """The static part of a specification."""
    model = specification.model
    slots = tuple(
        _Slot(p.name, len(p.design.terms), p.free.link or "identity", p.field)
        for p in specification.estimated
    )
    zeros = tuple(name for name, value in specification.fixed.items() if value == 0)
    identity = model if model in BUILT_IN else _fingerprint(specification)
    names = {field: name for name, field in specification.fields.items()}
    start = names.get("w") if any(slot.field == "sw" for slot in slots) else None
    return Structure(
        model, identity, objective, slots, zeros, start, 0 if specification.solved else None
    )


def _fingerprint(specification: Specification) -> Any:
    """What a model function computes now.

    The function itself will not do as a key: a value that it closes over may have changed since
    the last fit, and two equal lambdas need not compile twice.
    """
    names = [p.name for p in specification.estimated] + [
        *specification.fixed,
        *specification.covariates,
    ]

    def density(arguments: dict[str, Array], rt: Array) -> Any:
        process = build(specification.model, arguments)
        # A solver is slow to trace, and depends on nothing but the process.
        return process if specification.solved else process.logpdf(rt, 1)

    one = np.ones(1)
    traced, result = jax.make_jaxpr(density, return_shape=True)(dict.fromkeys(names, one), one)
    digest = hashlib.sha256(f"{sorted(names)} {traced}".encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest(), jax.tree.structure(result)


def buckets(sizes: list[int]) -> list[int]:
    """A padded size for each group: as few distinct ones as is worth while."""
    padded, current = [0] * len(sizes), None
    order = sorted(range(len(sizes)), key=lambda i: -sizes[i])
    for rank, i in enumerate(order):
        step = max(_SMALLEST_BUCKET, 2 ** (sizes[i].bit_length() - 2))
        needed = -(-sizes[i] // step) * step
        if current is None or (current - needed) * (len(sizes) - rank) > _TRIALS_PER_COMPILATION:
            current = needed
        padded[i] = current
    return padded


def gather(
    specification: Specification, trials: GroupTrials, anchors: list[Anchors], bucket: int
) -> Group:
    """The arrays of one group."""
    real = np.arange(bucket) < len(trials.rows.trial)
    rows = jax.tree.map(lambda part: part[np.where(real, np.arange(bucket), 0)], trials.rows)
    bases = {
        parameter.name: own.basis[:, rows.trial]
        for parameter, own in zip(specification.estimated, anchors, strict=True)
        if parameter.design.terms != ["Intercept"]
    }
    given: dict[str, Any] = {name: value for name, value in specification.fixed.items() if value}
    for name, column in specification.covariates.items():
        given[name] = column[trials.members[rows.trial]]
    rows = rows._replace(trial=None, weight=rows.weight * real)
    return jax.device_put(Group(rows, trials.rt.max(), trials.key, bases, given, np.float64(1)))


def bounds(specification: Specification) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds on all anchor values."""
    pairs = [linked_bounds(p) for p in specification.estimated for _ in p.design.terms]
    low, high = np.transpose(pairs)
    return low, high


def _linear_parts(
    structure: Structure, group: Group, values: Any
) -> Iterator[tuple[_Slot, int, Any]]:
    """Each parameter, the index of its first anchor, and its values on the scale of its link."""
    first = 0
    for slot in structure.slots:
        value = values[first]
        if slot.name in group.bases:
            value = sum(values[first + k] * group.bases[slot.name][k] for k in range(slot.anchors))
        yield slot, first, value
        first += slot.anchors


def anchor_values(structure: Structure, group: Group, folding: Folding, x: Array) -> Array:
    """The anchor values at the optimiser's coordinates.

    The upper bound of a start range moves with the start, so that the search can end on it.
    """
    values = folding.values(x, jnp)
    if structure.start is None:
        return values
    w: Any = group.given.get(structure.start)
    capped = np.zeros(len(x), bool)
    for slot, first, value in _linear_parts(structure, group, values):
        if slot.name == structure.start:
            w = LINKS[slot.link].inverse(value)
        capped[first : first + slot.anchors] = slot.field == "sw" and slot.link == "identity"
    limit = 2 * jnp.min(jnp.minimum(w, 1 - w)) * (1 - _CLEARANCE)
    return folding._replace(
        high=jnp.where(capped, jnp.minimum(folding.high, limit), folding.high)
    ).values(x, jnp)


def arguments(
    structure: Structure, group: Group, folding: Folding, x: Any
) -> tuple[dict[str, Any], Array]:
    """The model's arguments at the optimiser's coordinates, and which rows are within bounds."""
    values: dict[str, Any] = {**group.given, **dict.fromkeys(structure.zeros, 0.0)}
    inside = jnp.array(True)
    for slot, first, value in _linear_parts(
        structure, group, anchor_values(structure, group, folding, x)
    ):
        if slot.name in group.bases:
            slack = 1e-12 * jnp.abs(value)
            inside &= (value + slack >= folding.low[first]) & (value - slack <= folding.high[first])
        values[slot.name] = LINKS[slot.link].inverse(value)
    return values, inside


def _scores(structure: Structure, group: Group, folding: Folding, x: Array) -> Array:
    """Each row's score times its weight: NaN where a parameter is out of bounds."""
    values, inside = arguments(structure, group, folding, x)
    objective = OBJECTIVES[structure.objective]
    if not objective.is_likelihood:
        # A simulation must draw for each trial, even where all share their parameters.
        for name in values.keys() - structure.zeros:
            values[name] = jnp.broadcast_to(values[name], group.rows.rt.shape)
    lapse = None if "lapse" in structure.zeros else values["lapse"]
    process: Any = build(structure.model, values)
    if structure.level is not None:
        process = process._with_effort(structure.level, group.slack)
    scene = Scene(process, lapse, group.longest, group.key)
    scores = jnp.where(inside, objective.scores(scene, group.rows), jnp.nan)
    return group.rows.weight * jnp.where(group.rows.weight > 0, scores, 0)


def _loss(structure: Structure, group: Group, folding: Folding, x: Array) -> Array:
    return -_scores(structure, group, folding, x).sum() / group.rows.weight.sum()


scores = jax.jit(_scores, static_argnums=0)


def _search_batch(
    structure: Structure, group: Group, folding: Folding, starts: Array, count: int, stop: Stop
) -> Minimum:
    def one(start: Array) -> Minimum:
        return minimize(partial(_loss, structure, group, folding), start, **stop._asdict())

    def store(i: int, results: Minimum) -> Minimum:
        return jax.tree.map(lambda whole, part: whole.at[i].set(part), results, one(starts[i]))

    column = jnp.zeros(len(starts))
    blank = Minimum(starts, column, starts, column.astype(jnp.int32), column.astype(bool))
    return lax.fori_loop(0, count, store, blank)


def _exists(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _compiled_search(solved: bool) -> Callable[..., Minimum]:
    options = {name: x for name, x in _QUICK_TO_COMPILE.items() if solved and _exists(name, x)}
    return jax.jit(_search_batch, static_argnums=0, compiler_options=options)


@contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes millions of objects, and collecting among them takes a quarter of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def search(
    structure: Structure, group: Group, folding: Folding, starts: np.ndarray, stop: Stop
) -> Minimum:
    """Minimise from each row of `starts`. With one step, only evaluate there."""
    solved = structure.level is not None
    run, size = _compiled_search(solved), 1 if solved else _BATCH
    # An empty batch goes first, and leaves the threads nothing to compile.
    batches = [starts[:0]] * solved + [starts[i : i + size] for i in range(0, len(starts), size)]
    found: list[Any] = [None] * len(batches)

    def work(numbers: Iterator[int]) -> None:
        for i in numbers:
            padded, count = np.resize(batches[i], (size, starts.shape[1])), len(batches[i])
            minima = run(structure, group, folding, padded, count, stop)
            found[i] = [np.asarray(part)[:count] for part in minima]

    with _uncollected():
        threads.share_out(work, range(len(batches)), threads.cores() if solved else 1)
    return Minimum._make(map(np.concatenate, zip(*found, strict=True)))

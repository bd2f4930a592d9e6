"""One group's objective as a compiled search, shared by all groups of a like size."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.fitting.coordinates import Anchors, Folding, linked_bounds
from jaxfpt.fitting.objectives import OBJECTIVES, Rows, Scene
from jaxfpt.fitting.optimiser import Minimum, minimize
from jaxfpt.fitting.specification import BUILT_IN, LINKS, Specification, build
from jaxfpt.process import Process

# Searches are made in batches of up to this many for each call.
_BATCH = 32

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
    return Structure(model, identity, objective, slots, zeros, start)


def _fingerprint(specification: Specification) -> str:
    """What a model function computes now.

    The function itself will not do as a key: a value that it closes over may have changed since
    the last fit, and two equal lambdas need not compile twice.
    """
    names = [p.name for p in specification.estimated] + [
        *specification.fixed,
        *specification.covariates,
    ]

    def density(arguments: dict[str, Array], rt: Array) -> Array:
        return build(specification.model, arguments).logpdf(rt, 1)

    traced = jax.make_jaxpr(density)(dict.fromkeys(names, jnp.ones(1)), jnp.ones(1))
    digest = hashlib.sha256(f"{sorted(names)} {traced}".encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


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
    rows = Rows._make(part[np.where(real, np.arange(bucket), 0)] for part in trials.rows)
    bases = {
        parameter.name: own.basis[:, rows.trial]
        for parameter, own in zip(specification.estimated, anchors, strict=True)
        if parameter.design.terms != ["Intercept"]
    }
    given: dict[str, Any] = {name: value for name, value in specification.fixed.items() if value}
    for name, column in specification.covariates.items():
        given[name] = column[trials.members[rows.trial]]
    rows = rows._replace(trial=None, weight=rows.weight * real)
    return jax.device_put(Group(rows, trials.rt.max(), trials.key, bases, given))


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


def _scores(structure: Structure, group: Group, folding: Folding, x: Array) -> Array:
    """Each row's score times its weight: NaN where a parameter is out of bounds."""
    arguments: dict[str, Any] = {**group.given, **dict.fromkeys(structure.zeros, 0.0)}
    inside = jnp.array(True)
    for slot, first, value in _linear_parts(
        structure, group, anchor_values(structure, group, folding, x)
    ):
        if slot.name in group.bases:
            slack = 1e-12 * jnp.abs(value)
            inside &= (value + slack >= folding.low[first]) & (value - slack <= folding.high[first])
        arguments[slot.name] = LINKS[slot.link].inverse(value)
    objective = OBJECTIVES[structure.objective]
    if not objective.is_likelihood:
        # A simulation must draw for each trial, even where all share their parameters.
        for name in arguments.keys() - structure.zeros:
            arguments[name] = jnp.broadcast_to(arguments[name], group.rows.rt.shape)
    lapse = None if "lapse" in structure.zeros else arguments["lapse"]
    scene = Scene(build(structure.model, arguments), lapse, group.longest, group.key)
    scores = jnp.where(inside, objective.scores(scene, group.rows), jnp.nan)
    return group.rows.weight * jnp.where(group.rows.weight > 0, scores, 0)


def _loss(structure: Structure, group: Group, folding: Folding, x: Array) -> Array:
    return -_scores(structure, group, folding, x).sum() / group.rows.weight.sum()


scores = jax.jit(_scores, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _search_batch(
    structure: Structure, group: Group, folding: Folding, starts: Array, count: int, max_steps: int
) -> Minimum:
    def one(start: Array) -> Minimum:
        return minimize(partial(_loss, structure, group, folding), start, max_steps=max_steps)

    def store(i: int, results: Minimum) -> Minimum:
        return jax.tree.map(lambda whole, part: whole.at[i].set(part), results, one(starts[i]))

    column = jnp.zeros(_BATCH)
    blank = Minimum(starts, column, starts, column.astype(jnp.int32), column.astype(bool))
    return lax.fori_loop(0, count, store, blank)


def search(
    structure: Structure, group: Group, folding: Folding, starts: np.ndarray, max_steps: int
) -> Minimum:
    """Minimise from each row of `starts`. With `max_steps=1`, only evaluate there."""
    results = []
    for first in range(0, len(starts), _BATCH):
        batch = starts[first : first + _BATCH]
        padded = np.resize(batch, (_BATCH, batch.shape[1]))
        found = _search_batch(structure, group, folding, padded, len(batch), max_steps)
        results.append([np.asarray(part)[: len(batch)] for part in found])
    return Minimum._make(map(np.concatenate, zip(*results, strict=True)))

"""The density averaged over a normal drift that does not factor out, by the trapezoid rule.

The nodes run outwards from the drift of the trials that last longest, and crowd near it. If half
of them give too different an answer, their spacing is halved.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfpt.diffusion.faults import Fault, first_of
from jaxfpt.diffusion.mixer import CAUTION, UNSEEN, Densities, Mixer, Part, is_within
from jaxfpt.diffusion.model import Model
from jaxfpt.diffusion.solution import NOTHING, Solution
from jaxfpt.numerics import loops, normal
from jaxfpt.numerics.special import log

# The guide's drift is at most this many standard deviations from the mean.
_FARTHEST_GUIDE = 4.0
# At four digits, drifts are this many standard deviations apart, and closer near the guide's. From
# there their spacing grows at this rate for each node.
_SPACING, _GROWTH = 1.15, 0.4
# The most nodes on one side at that spacing, and the most times that it is halved.
_MOST_DRIFTS, _MOST_HALVINGS = 100, 3
# The sum stops at a term that is this share of the error allowed.
_LAST_TERM = 1 / 30
# About how many drifts a mixture takes.
USUAL_DRIFTS = 20


def _guide_drift(model: Model) -> Array:
    """The drift, in standard deviations from the mean, of the trials that last longest."""
    assert model.sv is not None
    far = 2 * model.start - model.near() if model.is_open else model.far()
    x = model.near() + (far - model.near()) * np.linspace(0.1, 0.9, 5, dtype=model.dtype)
    cancelling = jnp.nan_to_num(-model.drift(x).mean() / model.sv)
    if not model.two_ends:
        is_carried_off = model.is_open & (model.horizon < jnp.inf)
        cancelling = jnp.where(is_carried_off, cancelling, jnp.inf)
    return jnp.clip(cancelling, -_FARTHEST_GUIDE, _FARTHEST_GUIDE)


def _crowding(mixer: Mixer, guide: Solution) -> Array:
    """How narrow the drifts of the last trials that matter are, beside those of all trials."""
    model, guide = lax.stop_gradient((mixer.model, guide))
    assert model.sv is not None
    is_seen = (guide.log_masses.max(1) > UNSEEN) & mixer.whole
    last = jnp.maximum(jnp.where(is_seen, guide.times, 0).max(), mixer.until)
    return lax.rsqrt(1 + (model.sv / model.noise(model.start)) ** 2 * jnp.minimum(last, guide.end))


def _sweep(
    mixer: Mixer, part: Callable[[Array, Solution], Part], empty: Part, stride: Array
) -> tuple[Part, Densities]:
    """The sum with nodes a `stride` of their usual spacing apart, and the errors of that rule."""
    model, centre = mixer.model, _guide_drift(lax.stop_gradient(mixer.model))

    def one(state: tuple[Array, Part, Densities, Array]) -> tuple[Array, Part, Densities, Array]:
        node, total, odd, _ = state
        angle = _GROWTH * stride * node.astype(model.dtype)
        crowding = _crowding(mixer, total.guide)
        z = centre + _SPACING / _GROWTH * jnp.arcsinh(crowding * jnp.sinh(angle))
        found = part(model.mirror(model.sv * z), total.guide)
        crowding = _crowding(mixer, found.guide)
        spacing = crowding * jnp.cosh(angle) / jnp.hypot(1, crowding * jnp.sinh(angle))
        weight = normal.log_density(z) + log(_SPACING * stride * spacing)
        terms = jax.tree.map(lambda x: x + weight, found.densities)
        summed = jax.tree.map(jnp.logaddexp, total.densities, terms)
        terms, so_far = lax.stop_gradient((terms, summed))
        odd = jax.tree.map(lambda x, y: jnp.where(node % 2, jnp.logaddexp(x, y), x), odd, terms)
        shares = jax.tree.map(lambda x, y: jnp.exp(x - y), terms, so_far)
        errors = jax.tree.map(
            lambda x, y, share: x + share * (y - x), total.errors, found.errors, shares
        )
        spans, _ = mixer.spans(found.guide)
        limits = jnp.minimum(*(mixer.allowed(spans, so_far, k).values for k in (0, 2)))
        is_over = jnp.all(shares.values * mixer.slack < _LAST_TERM * limits) & (node != 0)
        following = jnp.where(node < 0, node - 1, jnp.where(is_over, -1, node + 1))
        fault = first_of(found.fault, (jnp.abs(node) * stride > _MOST_DRIFTS, Fault.SPREAD))
        total = Part(summed, errors, found.guide, fault)
        return following, total, odd, (is_over & (node < 0)) | (fault > 0)

    first = jnp.zeros((), jnp.int32), empty, empty.densities, jnp.array(False)
    _, total, odd, _ = loops.while_loop(lambda state: ~state[-1], one, first)

    def of_rule(value: Array, half: Array) -> Array:
        # Half the nodes give the error at twice the spacing, and it falls at least as its cube.
        return CAUTION * jnp.abs(2 * jnp.exp(half - value) - 1) ** 3 / 4

    return total, jax.tree.map(of_rule, lax.stop_gradient(total.densities), odd)


def summed(mixer: Mixer) -> Part:
    """The mean of the mixer's parts over the drifts, with the rule's errors added to theirs."""
    part, zero = jax.jit(mixer.part), jnp.zeros((), mixer.model.dtype)
    kinds = jax.eval_shape(mixer.solve, jnp.zeros((), jnp.int32), zero, zero, zero)
    unknown = jax.tree.map(jnp.zeros_like, kinds)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, zero, unknown))
    empty = blank._replace(densities=jax.tree.map(lambda x: x + NOTHING, blank.densities))
    widest = zero + 4 / mixer.settings.digits

    def attempt(state: tuple[Array, Part, Array]) -> tuple[Array, Part, Array]:
        total, errors = _sweep(mixer, part, empty, stride := state[0])
        limits = mixer.allowed(mixer.spans(total.guide)[0], total.densities)
        # The other half of what is allowed is for the starts and the table.
        is_fine = is_within(2 * errors.values, limits.values)
        is_fine &= is_within(2 * errors.rest, limits.rest) | jnp.logical_not(mixer.whole)
        is_last = stride * 2**_MOST_HALVINGS <= widest
        fault = first_of(total.fault, (is_last & ~is_fine, Fault.SPREAD))
        total = total._replace(errors=jax.tree.map(jnp.add, total.errors, errors), fault=fault)
        return stride / 2, total, is_fine | (fault > 0)

    return loops.while_loop(lambda state: ~state[-1], attempt, (widest, empty, jnp.array(False)))[1]

"""The upper limit on `t0`: it is under the time of each response that cannot be a lapse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfpt.bayes.population import Numbers, Pooled, Scale
from jaxfpt.design.contaminants import FAST_GUESSES
from jaxfpt.design.layout import Blocks
from jaxfpt.design.study import Study

_DIFFERENCE = "non_decision_difference"
# A response is the process's if its probability of being a contaminant is under this.
_DOUBT = 0.05


def _room(pooled: Pooled, limiting: np.ndarray, time: Numbers) -> Numbers:
    """Each trial's cap `[level, block, trial]` on the scale of pooling; infinite for no cap."""
    allowed, domain = pooled.parameter.allowed, pooled.parameter.link.domain
    xp = jnp if isinstance(time, jax.Array) else np
    high = domain.high if pooled.scale.name == "identity" else allowed.high
    below = time < high
    harmless = (allowed.low + min(high, allowed.low + 1)) / 2
    linked = Scale(domain.low, domain.high).forward(xp.where(below, time, harmless))
    return xp.where(limiting & below, pooled.scale.forward(linked), np.inf)


class T0Bound(NamedTuple):
    """The upper bounds that the fastest responses put on each level of `t0`."""

    pooled: Pooled
    difference: Pooled | None  # `d`, if it is estimated
    limiting: np.ndarray  # [level, block, trial]: whether the trial caps that level
    time: Numbers  # [block, trial]: the most for `t0`, were an estimated `d` zero
    fixed: np.ndarray  # [person, coefficient]: the caps, were the other terms of `t0` zero too
    others: np.ndarray  # [term, block, trial]: the design of those other terms
    is_shifted: bool  # whether `t0` or `d` has effects of a further grouping

    @property
    def is_fixed(self) -> bool:
        """Whether the caps are `fixed`, whatever the other coefficients are."""
        return bool(self.pooled.levels.all()) and self.difference is None and not self.is_shifted

    def bent(self, loading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is bent to keep each level under its cap: `[coefficient, effect]`, or its `mu`.

        An effect serves if it adds to levels alone, and a `mu` if nothing that its cap depends on
        differs between people. A level that has neither is left to the likelihood to stop.
        """
        places, is_level = np.r_[self.pooled.place], np.zeros(len(loading), bool)
        is_level[places[self.pooled.levels]] = True
        by_effect = np.zeros(loading.shape, bool)
        for k, column in enumerate(loading.T):
            is_open = is_level & ~by_effect.any(1)
            by_effect[:, k] = (column == 1) & np.array_equal(column, is_open & (column != 0))
        is_uneven = self.pooled.varies[~self.pooled.levels].any() or (
            self.difference is not None and self.difference.varies.any()
        )
        return by_effect, is_level & ~loading.any(1) & (not is_uneven)

    def caps(self, blocks: Blocks, theta: Numbers) -> Numbers:
        """The bounds `[person, coefficient]`, given `d` and the other terms of `t0`."""
        pooled, time = self.pooled, self.time
        if self.is_fixed:
            return self.fixed
        if self.difference is not None:
            linked = self.difference.predictor(blocks, jnp.asarray(theta))
            d = self.difference.parameter.link.inverse(linked)
            time = time + d * (blocks.rows.choice - 0.5)
        room, places = _room(pooled, self.limiting, time), np.r_[pooled.place]
        if not pooled.levels.all():
            others = theta[:, places[~pooled.levels]][blocks.group]
            room = room - jnp.einsum("bk,kbt->bt", others, self.others)
        if (shift := blocks.shifts.get(pooled.name)) is not None:
            if shift.ndim > 2:
                shift = jnp.take_along_axis(shift, blocks.rows.choice[..., None], 2)[..., 0]
            room = room - shift
        lowest = jax.ops.segment_min(room.min(2).T, blocks.group, len(theta))
        return jnp.asarray(self.fixed).at[:, places[pooled.levels]].set(lowest)


def _of_the_winner(pooled: Pooled, blocks: Blocks) -> np.ndarray:
    """The design `[term, block, trial]`. In a race, only the winner's `t0` limits its time."""
    design, rows = pooled.parameter.design, blocks.rows
    return design.matrix.T[:, rows.trial * design.width + (rows.choice if design.width > 1 else 0)]


def _cannot_lapse(study: Study, blocks: Blocks) -> np.ndarray:
    """Which trials `[block, trial]` are responses that only the process can explain."""
    specification, rows, rt = study.specification, blocks.rows, np.asarray(blocks.rows.rt)
    if FAST_GUESSES in study.shares:
        return np.zeros(rt.shape, bool)
    answered = np.ones(rt.shape, bool) if rows.limits.missed is None else ~rows.limits.missed
    if not specification.has_lapses:
        return answered
    low, high = specification.lapse_range or (0, np.inf)
    return answered & ((rt < low) | (rt > high))


def of_the_process(blocks: Blocks, scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Which trials `[block, trial]` are responses that are very unlikely to be contaminants.

    `scores` are the log-likelihoods of the table's trials, and `shares` are each person's.
    """
    rows = blocks.rows
    assert rows.contaminants is not None
    kind, density, background, _ = map(np.asarray, rows.contaminants)
    otherwise = background + density * shares[np.asarray(blocks.group)[:, None], kind]
    answered = True if rows.limits.missed is None else ~rows.limits.missed
    return answered & (otherwise < _DOUBT * np.exp(scores[rows.trial]))


def t0_bound_of(
    study: Study, population: list[Pooled], blocks: Blocks, limiting: np.ndarray | None = None
) -> T0Bound | None:
    """The t0 bound from the `limiting` trials, by default those that cannot be lapses.

    It is None if there is none, or if the sampler's coordinates cannot follow it.
    """
    specification, rows = study.specification, blocks.rows
    pooled = next(
        (p for p in population if p.parameter.role == "non_decision" and p.levels.any()), None
    )
    difference = next((p for p in population if p.parameter.role == _DIFFERENCE), None)
    limiting = _cannot_lapse(study, blocks) if limiting is None else limiting
    if (
        pooled is None
        or not limiting.any()
        or _DIFFERENCE in specification.model.traits.hidden_roles
    ):
        return None
    if any(x and specification.states_of(x.parameter.design) > 1 for x in (pooled, difference)):
        return None  # A response that is too fast for one hidden state may come from another.
    if difference is not None and difference.varies.any() and not pooled.varies.any():
        return None
    constants = {**specification.fixed, **blocks.covariates}
    d = constants.get(specification.argument_with(_DIFFERENCE) or "", 0)
    time = rows.rt + d * (rows.choice - 0.5)
    design = _of_the_winner(pooled, blocks)
    limiting = limiting & (design[pooled.levels] == 1)
    lowest = np.full((blocks.group.max() + 1, pooled.levels.sum()), np.inf)
    np.minimum.at(lowest, blocks.group, _room(pooled, limiting, time).min(2).T)
    fixed = np.full((len(lowest), len(specification.terms)), np.inf)
    fixed[:, np.r_[pooled.place][pooled.levels]] = lowest
    shifted = {name for grouping in blocks.crossed for name in grouping.designs}
    is_shifted = any(x is not None and x.name in shifted for x in (pooled, difference))
    return T0Bound(pooled, difference, limiting, time, fixed, design[~pooled.levels], is_shifted)

"""Draws from the prior, without those that the model excludes.

A formula such as `a ~ cond` has normal priors, which can put `a` below 0; and a model can forbid a
combination, such as a range of starts that crosses a boundary. The sampler never goes there, so its
prior is the stated one given that every trial's parameters are allowed.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, MaskedDistribution

from jaxfpt._xla import compiling
from jaxfpt.bayes.model import Family, Hierarchy
from jaxfpt.design.layout import Blocks
from jaxfpt.design.likelihood import Likelihood

Draws = dict[str, np.ndarray]

# Draws are made this many at a time, and at most in all.
_BATCH, _MOST_DRAWS = 2**11, 2**19
# The log of the allowed share is estimated to the first standard error, or at worst to the second.
_GOAL, _WORST = 0.01, 0.1


class Share(NamedTuple):
    """The log of the share of the stated prior that the model allows, and its standard error."""

    log: float
    se: float


def _sample(name: str, prior: Distribution, terms: int, key: Array) -> np.ndarray:
    """A batch `[draw, term]` from one prior, which may be one for all terms."""
    inner = prior
    while not isinstance(inner, MaskedDistribution) and hasattr(inner, "base_dist"):
        inner = inner.base_dist
    whole = prior if prior.event_shape else prior.expand((terms,))
    try:
        if not isinstance(inner, MaskedDistribution):
            return np.asarray(whole.sample(key, (_BATCH,))) if terms else np.zeros((_BATCH, 0))
    except NotImplementedError:
        pass
    raise ValueError(
        f"the prior of {name} is improper, or cannot be drawn from. The evidence and the prior "
        "predictive trials need a proper prior, such as a wide Normal or HalfNormal"
    )


def _effects(
    family: Family, levels: int, keys: Iterator[Array], rng: np.random.Generator
) -> tuple[Draws, np.ndarray]:
    """A batch of one grouping's covariance, and of its effects `[draw, level, effect]`."""
    parts = [_sample("a tau", x.tau, len(x.spread), next(keys)) for x in family.priors]
    tau = np.concatenate(parts, axis=1)
    draws = {f"{family.prefix}tau": tau}
    scaled = rng.standard_normal((_BATCH, levels, tau.shape[1]))
    if family.correlations.size:
        partials = family.correlations.draw(rng, _BATCH)
        draws[f"{family.prefix}partials"] = partials
        scaled = scaled @ family.correlations.root(partials, tau.shape[1]).mT
    return draws, tau[:, None] * scaled


def _batch(model: Hierarchy, people: int, key: Array) -> Draws:
    """A batch from the stated prior, with the keys of `Hierarchy.drawn`."""
    families, (loading, has_mean) = model.families, model.layout
    keys = iter(jax.random.split(key, 1 + (1 + len(families)) * len(model.priors)))
    rng = np.random.default_rng(np.asarray(jax.random.bits(next(keys), (4,), np.uint32)))
    mu = np.zeros((_BATCH, len(has_mean)))
    means = [
        _sample(f"{pooled.name}_mu", prior.mu, int(pooled.has_mean.sum()), next(keys))
        for pooled, prior in zip(model.population, model.priors, strict=True)
    ]
    mu[:, has_mean] = np.hstack(means)
    draws, effects = _effects(families[0], people, keys, rng)
    draws |= {"mu": mu, "theta": mu[:, None] + effects @ loading.T}
    for grouping, family in zip(model.crossed, families[1:], strict=True):
        more, draws[f"{family.prefix}effects"] = _effects(family, len(grouping.labels), keys, rng)
        draws |= more
    return draws


def _is_allowed(model: Hierarchy, blocks: Blocks, draw: dict[str, Array]) -> Array:
    """Whether every trial's parameters are within their bounds, and make a valid process."""
    study, theta = model.study, draw["theta"]
    blocks = model.shifted(blocks, model.effects_in(draw))
    within = jnp.all(model.is_allowed(blocks, theta))
    if study.specification.solved:
        return within

    def is_valid() -> Array:
        likelihood, values = Likelihood.of(study.specification), model.arguments(blocks, theta)
        states = range(likelihood.chain.n if likelihood.chain else 1)
        each = [study.specification.model(likelihood.in_state(values, k)) for k in states]
        # Before any response can come, the log density is NaN only in an invalid lane.
        return ~jnp.isnan(sum(x.logpdf(-1.0, blocks.rows.choice) for x in each)).any()

    return lax.cond(within, is_valid, lambda: jnp.array(False))


def _allowed_batches(model: Hierarchy, blocks: Blocks, key: Array) -> Iterator[Draws]:
    """What is allowed of each batch, until there have been too many."""
    test = jax.jit(
        lambda blocks, batch: lax.map(partial(_is_allowed, model, blocks), batch),
        compiler_options=compiling.quick(),
    )
    for number in range(_MOST_DRAWS // _BATCH):
        batch = _batch(model, int(blocks.group.max()) + 1, jax.random.fold_in(key, number))
        allowed = np.asarray(test(blocks, batch))
        yield {name: values[allowed] for name, values in batch.items()}


def _too_few(count: int, purpose: str) -> ValueError:
    return ValueError(
        f"only {count} of {_MOST_DRAWS:,} draws from the prior keep every trial's parameters "
        f"within their bounds, which is too few {purpose}. Give a link to each bounded parameter "
        "that has a formula, or state narrower priors"
    )


def draw(model: Hierarchy, blocks: Blocks, count: int, key: Array) -> Draws:
    """Independent draws from the prior that the sampler uses."""
    kept: list[Draws] = []
    for batch in _allowed_batches(model, blocks, key):
        kept.append(batch)
        if (total := sum(len(x["mu"]) for x in kept)) >= count:
            return jax.tree.map(lambda *x: np.concatenate(x)[:count], *kept)
    raise _too_few(total, f"for {count} draws")


def allowed_share(model: Hierarchy, blocks: Blocks, key: Array) -> Share:
    """Estimate the constant by which excluding some values divides the prior's density."""
    allowed = total = 0
    for batch in _allowed_batches(model, blocks, key):
        allowed, total = allowed + len(batch["mu"]), total + _BATCH
        se = np.sqrt(1 / allowed - 1 / total) if allowed else np.inf
        if se <= _GOAL:
            break
    if se > _WORST:
        raise _too_few(allowed, "to normalise it for the evidence")
    return Share(float(np.log(allowed / total)), float(se))

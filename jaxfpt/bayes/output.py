"""Draws as ArviZ data."""

import json
from collections.abc import Sequence
from functools import partial

import arviz
import jax
import numpy as np
from jax import lax

import jaxfpt
from jaxfpt.bayes import priors
from jaxfpt.bayes.likelihood import Blocks
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.tables import Posterior
from jaxfpt.design.study import RESPONSES
from jaxfpt.results import storage
from jaxfpt.results.result import described

# Draws are scored this many at a time.
_STRIDE = 50


def pointwise(model: Hierarchy, blocks: Blocks, theta: np.ndarray) -> np.ndarray:
    """The log-likelihood `[chain, draw, trial]`."""
    real = np.flatnonzero(blocks.rows.weight)
    order, flat = real[np.argsort(blocks.rows.trial.ravel()[real])], np.concatenate(theta)
    score = jax.jit(lambda blocks, theta: lax.map(partial(model.scores, blocks), theta))
    found = np.empty((len(flat), len(order)))
    for first in range(0, len(flat), _STRIDE):
        draws = np.arange(first, first + _STRIDE) % len(flat)
        found[draws] = np.asarray(score(blocks, flat[draws])).reshape(_STRIDE, -1)[:, order]
    return found.reshape(*theta.shape[:2], -1)


def _variables(
    model: Hierarchy, draws: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, list[str]], dict[str, Sequence[object]]]:
    """The posterior's variables, their dimensions, and the terms along those."""
    values, dims = {}, {}
    coords: dict[str, Sequence[object]] = {}
    for pooled, tau in zip(model.population, model.spreads(draws["tau"]), strict=True):
        mu, name, varies = draws["mu"][..., pooled.place], pooled.name, pooled.varies
        every, own = f"{name}_term", f"{name}_term" if varies.all() else f"{name}_own_term"
        found = {f"{name}_mu": (mu, [every]), name: (pooled.scale.inverse(mu), [every])}
        if varies.any():
            spread = np.zeros_like(mu)
            spread[..., varies] = tau
            mean, sd = pooled.scale.moments(mu, spread)
            found |= {
                f"{name}_tau": (tau, [own]),
                f"{name}_mean": (mean, [every]),
                f"{name}_sd": (sd[..., varies], [own]),
                name: (pooled.scale.inverse(draws["theta"][..., pooled.place]), ["person", every]),
            }
        constant = pooled.parameter.design.is_constant
        if not constant:
            coords |= {own: np.array(pooled.terms)[varies].tolist(), every: pooled.terms}
        for label, (value, axes) in found.items():
            if label in values:
                raise ValueError(f"two variables of the posterior are named {label!r}: rename one")
            values[label], dims[label] = (value[..., 0], axes[:-1]) if constant else (value, axes)
    return values, dims, coords


def inference_data(
    model: Hierarchy, draws: dict[str, np.ndarray], groups: dict[str, dict[str, np.ndarray]]
) -> Posterior:
    """The posterior with these further groups: an `InferenceData`, or in ArviZ 1 a `DataTree`."""
    study, (posterior, dims, coords) = model.study, _variables(model, draws)
    labels = study.labels()
    people = storage.plain_rows(labels)
    names = [[*row.values()] for row in people]
    coords["person"] = [x[0] if len(x) == 1 else ", ".join(map(str, x)) for x in names]
    dims |= {name: ["trial"] for name in RESPONSES}
    observed = {name: study.table[name].to_numpy(float) for name in RESPONSES}
    groups = {"posterior": posterior, "observed_data": observed, **groups}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    stated = {}
    for pooled, prior in zip(model.population, model.priors, strict=True):
        stated[f"{pooled.name}_mu"] = f"{priors.describe(prior.mu)}, scale {pooled.scale.name}"
        if pooled.varies.any():
            stated[f"{pooled.name}_tau"] = priors.describe(prior.tau)
    data["posterior"].attrs.update(
        jaxfpt_version=jaxfpt.__version__,
        specification=json.dumps(described(study)),
        priors=json.dumps(stated),
        people=json.dumps(people),
    )
    return data

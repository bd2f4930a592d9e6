"""Draws as ArviZ data."""

import json
from collections.abc import Mapping, Sequence

import arviz
import jax
import numpy as np
from jax import lax

import jaxfpt
from jaxfpt.bayes import covariance, stating
from jaxfpt.bayes.formulas import Chosen
from jaxfpt.bayes.groupings import level_labels
from jaxfpt.bayes.likelihood import Blocks
from jaxfpt.bayes.model import Family, Hierarchy
from jaxfpt.bayes.population import Pooled
from jaxfpt.bayes.priors import CORRELATION
from jaxfpt.bayes.tables import Effect, Posterior
from jaxfpt.design.study import RESPONSES
from jaxfpt.results import storage
from jaxfpt.results.result import described

# Draws are scored this many at a time.
_STRIDE = 50


def pointwise(model: Hierarchy, blocks: Blocks, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The log-likelihood `[chain, draw, trial]`."""
    real = np.flatnonzero(blocks.rows.weight)
    order = real[np.argsort(blocks.rows.trial.ravel()[real])]
    flat = [np.concatenate(x) for x in (draws["theta"], *model.effects_in(draws))]
    score = jax.jit(lambda blocks, some: lax.map(lambda x: model.scores(blocks, x[0], x[1:]), some))
    found = np.empty((len(flat[0]), len(order)))
    for first in range(0, len(found), _STRIDE):
        picked = np.arange(first, first + _STRIDE) % len(found)
        scores = score(blocks, [x[picked] for x in flat])
        found[picked] = np.asarray(scores).reshape(_STRIDE, -1)[:, order]
    return found.reshape(*draws["theta"].shape[:2], -1)


class _Variables:
    """The variables of a posterior, with their dimensions and the labels along those."""

    def __init__(self) -> None:
        self.values: dict[str, np.ndarray] = {}
        self.dims: dict[str, list[str]] = {}
        self.coords: dict[str, Sequence[object]] = {}

    def add(self, name: str, values: np.ndarray, dims: Sequence[str | None]) -> None:
        """Add a variable. A last dimension of None has one entry, and is dropped."""
        if name in self.values:
            raise ValueError(f"two variables of the posterior are named {name!r}: rename one")
        self.values[name] = values[..., 0] if dims[-1] is None else values
        self.dims[name] = [dim for dim in dims if dim is not None]

    def dimension(self, name: str, labels: Sequence[object]) -> str:
        self.coords[name] = labels
        return name


def _add_parameter(
    found: _Variables,
    pooled: Pooled,
    mu: np.ndarray,
    factor: np.ndarray,
    tau: np.ndarray,
    theta: np.ndarray,
) -> None:
    """Add a parameter's means, and what differs between its people.

    `factor` has a row for each of its effects, and times its own transpose is their covariance.
    """
    name, has_mean, varies = pooled.name, pooled.has_mean, pooled.varies

    def axis(kind: str, terms: Sequence[str] | np.ndarray) -> str | None:
        if pooled.parameter.design.is_constant:
            return None
        terms = np.asarray(terms).tolist()
        return found.dimension(f"{name}{'' if terms == pooled.terms else kind}_term", terms)

    every, fixed = axis("", pooled.terms), axis("_fixed", np.array(pooled.terms)[has_mean])
    found.add(f"{name}_mu", mu[..., has_mean], [fixed])
    if not varies.any():
        return found.add(name, pooled.scale.inverse(mu), [every])
    own = np.array(pooled.terms)[varies].tolist()
    mean, sd = pooled.scale.moments(mu, np.linalg.norm(pooled.loading @ factor, axis=-1))
    found.add(name, pooled.scale.inverse(theta), ["person", every])
    found.add(
        f"{name}_tau", tau, [axis("_own" if pooled.effects == own else "_effect", pooled.effects)]
    )
    found.add(f"{name}_mean", mean[..., has_mean], [fixed])
    return found.add(f"{name}_sd", sd[..., varies], [axis("_own", own)])


def _effects(model: Hierarchy) -> dict[str, list[Effect]]:
    """Each grouping's random effects in order, by the prefix of its variables."""
    found = {"": [Effect(p.name, x, p.scale.name) for p in model.population for x in p.effects]}
    scales = {pooled.name: pooled.scale.name for pooled in model.population}
    for grouping in model.crossed:
        found[f"{grouping.name}_"] = [
            Effect(name, term, scales[name])
            for name, design in grouping.designs.items()
            for term in design.terms
        ]
    return found


def _factor(family: Family, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The Cholesky factor of a grouping's covariance in each draw."""
    size = len(family.spread)
    root = covariance.root_of(draws[f"{family.prefix}partials"], size) if family.pairs else None
    return draws[f"{family.prefix}tau"][..., None] * (np.eye(size) if root is None else root)


def _variables(model: Hierarchy, draws: Mapping[str, np.ndarray]) -> _Variables:
    found, (people, *others) = _Variables(), model.families
    factors, taus = people.split(_factor(people, draws).mT), people.split(draws["tau"])
    for pooled, factor, tau in zip(model.population, factors, taus, strict=True):
        mu, theta = (draws[name][..., pooled.place] for name in ("mu", "theta"))
        _add_parameter(found, pooled, mu, factor.mT, tau, theta)
    for grouping, family in zip(model.crossed, others, strict=True):
        level = found.dimension(grouping.name, grouping.labels)
        for parameter, design in grouping.designs.items():
            name, own = f"{parameter}_{grouping.name}", grouping.places(parameter)
            term = None if design.is_constant else found.dimension(f"{name}_term", design.terms)
            found.add(name, draws[f"{family.prefix}effects"][..., own], [level, term])
            found.add(f"{name}_tau", draws[f"{family.prefix}tau"][..., own], [term])
    constant = {p.name for p in model.population if p.parameter.design.is_constant}
    for family, effects in zip(model.families, _effects(model).values(), strict=True):
        if family.pairs:
            labels = [
                name if name in constant and term == "Intercept" else f"{name}[{term}]"
                for name, term, _ in effects
            ]
            dims = [
                found.dimension(family.prefix + x, labels)
                for x in ("coefficient", "other_coefficient")
            ]
            matrix = covariance.correlation_of(draws[f"{family.prefix}partials"], len(labels))
            found.add(family.prefix + CORRELATION, matrix, dims)
    return found


def inference_data(
    model: Hierarchy,
    chosen: Mapping[str, Chosen],
    draws: Mapping[str, np.ndarray],
    further: dict[str, dict[str, np.ndarray]],
    group: str = "posterior",
) -> Posterior:
    """The draws as a `group`, and further ones: an `InferenceData`, or in ArviZ 1 a `DataTree`."""
    study, found = model.study, _variables(model, draws)
    coords = {**found.coords, "person": level_labels(study.table, study.by)}
    dims = found.dims | {name: ["trial"] for name in RESPONSES}
    observed = {name: study.table[name].to_numpy(float) for name in RESPONSES}
    groups = {group: found.values, "observed_data": observed, **further}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    specification = described(study)
    for name, own in chosen.items():
        (specification if name == "lapse" else specification["params"])[name]["formula"] = (
            own.formula
        )
    data[group].attrs.update(
        jaxfpt_version=jaxfpt.__version__,
        specification=json.dumps(specification),
        priors=json.dumps(stating.stated(model)),
        people=json.dumps(storage.plain_rows(study.labels())),
        random_effects=json.dumps(_effects(model)),
        trials=json.dumps([len(study.table), study.digest()]),
    )
    return data

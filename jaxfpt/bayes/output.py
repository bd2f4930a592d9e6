"""Draws as ArviZ data."""

import itertools
import json
import re
from collections.abc import Mapping, Sequence

import arviz
import jax
import numpy as np
from jax import lax

import jaxfpt
from jaxfpt.bayes import prior_summary, saved
from jaxfpt.bayes.model import Family, Hierarchy
from jaxfpt.bayes.population import Pooled
from jaxfpt.bayes.priors import CORRELATION
from jaxfpt.bayes.random_effects import Chosen, columns_of, level_labels
from jaxfpt.bayes.tables import Effect, Posterior
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.layout import Blocks
from jaxfpt.results import storage
from jaxfpt.results.result import described

# Draws are scored this many at a time.
_STRIDE = 50
# HDF5, in which netCDF is stored, reads a slash or a lone dot as a path, and ends a name at a null.
_NOT_IN_NETCDF = re.compile(r"[/\0\ud800-\udfff]|^\.$")


def pointwise(model: Hierarchy, blocks: Blocks, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The log-likelihood `[chain, draw, trial]`."""
    order = blocks.table_order()
    flat = [np.concatenate(x) for x in (draws["theta"], *model.effects_in(draws))]

    @jax.jit
    def score(blocks: Blocks, some: list[np.ndarray]) -> jax.Array:
        return lax.map(
            lambda x: model.scores(model.shifted(blocks, x[1:]), x[0], left_out=True).rows, some
        )

    table = np.empty((len(flat[0]), len(order)))
    for first in range(0, len(table), _STRIDE):
        picked = np.arange(first, first + _STRIDE) % len(table)
        scores = score(blocks, [x[picked] for x in flat])
        table[picked] = np.asarray(scores).reshape(_STRIDE, -1)[:, order]
    return table.reshape(*draws["theta"].shape[:2], -1)


def break_ties(scores: np.ndarray) -> None:
    """Add under 1e-9 to each draw's log-likelihoods `[chain, draw, trial]`, in place.

    A contaminant scores the same in many draws, and ArviZ's LOO fails on a tail of equal values.
    """
    scores += 1e-9 * np.random.default_rng(0).random((*scores.shape[:2], 1))


def _name_taken(name: str) -> ValueError:
    return ValueError(
        f"the posterior would have two uses for the name {name!r}. Rename the grouping or the "
        "parameter that it comes from"
    )


class _Variables:
    """The variables of a posterior, with their dimensions and the labels along those."""

    def __init__(self) -> None:
        self.values: dict[str, np.ndarray] = {}
        self.dims: dict[str, list[str]] = {}
        self.coords: dict[str, Sequence[object]] = {}

    def add(self, name: str, values: np.ndarray, dims: Sequence[str | None]) -> None:
        """Add a variable. A last dimension of None has one entry, and is dropped."""
        if name in self.values:
            raise _name_taken(name)
        self.values[name] = values[..., 0] if dims[-1] is None else values
        self.dims[name] = [dim for dim in dims if dim is not None]

    def dimension(self, name: str, labels: Sequence[object]) -> str:
        if self.coords.setdefault(name, labels) != labels:
            raise _name_taken(name)
        return name


def _add_parameter(
    variables: _Variables,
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
        return variables.dimension(f"{name}{'' if terms == pooled.terms else kind}_term", terms)

    every, fixed = axis("", pooled.terms), axis("_fixed", np.array(pooled.terms)[has_mean])
    variables.add(f"{name}_mu", mu[..., has_mean], [fixed])
    if not varies.any():
        return variables.add(name, pooled.scale.inverse(mu), [every])
    varying = np.array(pooled.terms)[varies].tolist()
    mean, sd = pooled.scale.moments(mu, np.linalg.norm(pooled.loading @ factor, axis=-1))
    variables.add(name, pooled.scale.inverse(theta), ["person", every])
    kind = "_own" if pooled.effects == varying else "_effect"
    variables.add(f"{name}_tau", tau, [axis(kind, pooled.effects)])
    variables.add(f"{name}_mean", mean[..., has_mean], [fixed])
    return variables.add(f"{name}_sd", sd[..., varies], [axis("_own", varying)])


def _factor(family: Family, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """The Cholesky factor of a grouping's covariance in each draw."""
    tau, partials = draws[f"{family.prefix}tau"], draws.get(f"{family.prefix}partials", np.zeros(0))
    return tau[..., None] * family.correlations.root(partials, len(family.spread))


def _add_level_correlations(
    variables: _Variables, family: Family, effects: list[Effect], matrix: np.ndarray
) -> None:
    """Add a variable such as `v_correlation` for each parameter whose levels are related."""
    pairs = [x for b in family.correlations.blocks for x in itertools.combinations(b.places, 2)]
    for parameter, its_pairs in itertools.groupby(pairs, lambda pair: effects[pair[0]].parameter):
        rows, columns = zip(*its_pairs, strict=True)
        name = f"{parameter}_{family.prefix}{CORRELATION}"
        labels = [
            f"{effects[i].term}, {effects[j].term}" for i, j in zip(rows, columns, strict=True)
        ]
        pair = variables.dimension(f"{name}_pair", labels)
        variables.add(name, matrix[..., rows, columns], [pair])


def _variables(model: Hierarchy, draws: Mapping[str, np.ndarray]) -> _Variables:
    variables, (people, *others) = _Variables(), model.families
    factors, taus = people.split(_factor(people, draws).mT), people.split(draws["tau"])
    for pooled, factor, tau in zip(model.population, factors, taus, strict=True):
        mu, theta = (draws[name][..., pooled.place] for name in ("mu", "theta"))
        _add_parameter(variables, pooled, mu, factor.mT, tau, theta)
    for grouping, family in zip(model.crossed, others, strict=True):
        level = variables.dimension(grouping.name, grouping.labels)
        for parameter, design in grouping.designs.items():
            name, places = f"{parameter}_{grouping.name}", grouping.places(parameter)
            term = None if design.is_constant else variables.dimension(f"{name}_term", design.terms)
            variables.add(name, draws[f"{family.prefix}effects"][..., places], [level, term])
            variables.add(f"{name}_tau", draws[f"{family.prefix}tau"][..., places], [term])
    constant = {p.name for p in model.population if p.parameter.design.is_constant}
    for family in (x for x in model.families if x.correlations.blocks):
        effects = model.effects[family.prefix]
        matrix = family.correlations.matrix(draws[f"{family.prefix}partials"], len(effects))
        if family.correlations.blocks[0].are_levels:
            _add_level_correlations(variables, family, effects, matrix)
            continue
        labels = [
            name if name in constant and term == "Intercept" else f"{name}[{term}]"
            for name, term, _ in effects
        ]
        axes = ("coefficient", "other_coefficient")
        dims = [variables.dimension(family.prefix + x, labels) for x in axes]
        variables.add(family.prefix + CORRELATION, matrix, dims)
    return variables


def refuse_unusable_names(model: Hierarchy) -> None:
    """Raise now if the draws could not be named or saved, and not after they have been made."""
    if names := [x.name for x in model.crossed if _NOT_IN_NETCDF.search(x.name)]:
        raise ValueError(
            f"the grouping {names[0]!r} would name variables of the posterior, and netCDF takes no "
            "such name. Rename the column with letters, digits and underscores"
        )
    blank = dict.fromkeys(("mu", "theta"), np.zeros(len(model.layout.has_mean)))
    for family in model.families:
        blank[f"{family.prefix}partials"] = np.zeros(family.correlations.size)
        for kind in ("tau", "effects"):
            blank[family.prefix + kind] = np.zeros(len(family.spread))
    variables = _variables(model, blank)
    if clashes := variables.values.keys() & {*variables.coords, "person", "chain", "draw"}:
        raise _name_taken(min(clashes))


def _storable(labels: Sequence[object]) -> Sequence[object]:
    """Labels for netCDF, which takes no mixture of types, and no null or undecodable byte."""
    if np.array(labels).dtype.kind in "biuf":
        return labels
    return [str(x).replace("\0", r"\0").encode(errors="backslashreplace").decode() for x in labels]


def from_groups(groups: Mapping[str, Mapping[str, np.ndarray]], **options: object) -> Posterior:
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **options)
    return arviz.from_dict(groups, **options)


def inference_data(
    model: Hierarchy,
    chosen: Mapping[str, Chosen],
    draws: Mapping[str, np.ndarray],
    further: dict[str, dict[str, np.ndarray]],
    group: str = "posterior",
) -> Posterior:
    """The draws as a `group`, and further ones: an `InferenceData`, or in ArviZ 1 a `DataTree`."""
    study, variables = model.study, _variables(model, draws)
    # Without `by` there is one person, who still has shares of contaminants.
    coords = {**variables.coords, "person": level_labels(study.table, study.by) or [0]}
    coords = {name: _storable(labels) for name, labels in coords.items()}
    dims = (
        variables.dims
        | {name: ["trial"] for name in study.kind.columns}
        | {x: ["person"] for x in SHARES}
    )
    observed = study.observed()
    groups = {group: variables.values, "observed_data": observed, **further}
    data = from_groups(groups, coords=coords, dims=dims)
    specification = described(study)
    for name, (formula, _) in chosen.items():
        settings = specification if name == "lapse" else specification["params"]
        settings[name]["formula"] = formula
    data[group].attrs.update(
        jaxfpt_version=jaxfpt.__version__,
        specification=json.dumps(specification),
        priors=json.dumps(prior_summary.stated(model)),
        people=json.dumps(storage.plain_rows(study.labels())),
        random_effects=json.dumps(model.effects),
        trials=json.dumps([len(study.table), study.digest()]),
        **saved.attributes(study, columns_of(chosen, model.crossed)),
    )
    return data

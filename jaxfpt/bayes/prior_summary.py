"""Priors in words: what each one is of, and where one may not mean what its author intended."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpyro.distributions import Distribution

from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.population import Pooled
from jaxfpt.bayes.priors import CORRELATION, Prior, scale_of
from jaxfpt.io import columns

_STATED = re.compile(r"(?P<distribution>.*?), scale (?P<scale>\w+)")


def _written(distribution: Distribution) -> str:
    """A NumPyro distribution as its name and its arguments."""
    arguments = {name: getattr(distribution, name, None) for name in distribution.arg_constraints}
    shown = (
        f"{name}={np.array2string(np.squeeze(value), precision=4, separator=', ')}"
        for name, value in arguments.items()
        if value is not None
    )
    return f"{type(distribution).__name__}({', '.join(shown)})"


def _in_order(terms: Sequence[str]) -> str:
    return f", for {' and '.join(terms)}" * (len(terms) > 1)


def _with_means(pooled: Pooled) -> list[str]:
    return np.array(pooled.terms)[pooled.has_mean].tolist()


def stated(model: Hierarchy) -> dict[str, str]:
    """Each prior by its name, with its scale, and its terms in the order of its values."""
    found = {}
    for pooled, prior in zip(model.population, model.priors, strict=True):
        name, terms = pooled.name, _in_order(_with_means(pooled))
        found[f"{name}_mu"] = f"{_written(prior.mu)}, scale {scale_of(pooled)}{terms}"
        if pooled.varies.any():
            found[f"{name}_tau"] = _written(prior.tau) + _in_order(pooled.effects)
        for grouping in (x for x in model.crossed if x.name in prior.crossed):
            own, terms = prior.crossed[grouping.name], _in_order(grouping.designs[name].terms)
            found[f"{name}_{grouping.name}_tau"] = _written(own.tau) + terms
    for family in model.families:
        for block in family.correlations.blocks:
            text = f"LKJ(concentration={block.concentration:g})"
            if block.has_common_part:
                text += ", beside a common share of the variance that is Uniform(0, 1)"
            owner = f"{model.effects[family.prefix][block.places[0]].parameter}_"
            found[(owner if block.are_levels else "") + family.prefix + CORRELATION] = text
    return found


def off_centre(
    population: list[Pooled], priors: list[Prior], given: Mapping[str, Distribution] | None
) -> Iterator[str]:
    """Yield a notice for each prior that was meant for a level, and also covers its effects."""
    for pooled, prior in zip(population, priors, strict=True):
        name, levels = f"{pooled.name}_mu", pooled.levels[pooled.has_mean]
        if name not in (given or {}) or prior.mu.shape() not in ((), (1,)):
            continue
        centre = prior.centre[pooled.has_mean][~levels]
        if not (levels.any() and centre.any()):
            continue
        effects = np.array(_with_means(pooled))[~levels].tolist()
        own = ", ".join(f"{x:g}" for x in np.where(levels, centre[0], 0))
        is_bounded = np.isfinite(pooled.parameter.linked_bounds).any()
        yield (
            f"The one prior of {name} applies to every term, so it expects {centre[0]:g} for "
            f"{columns.listed(effects)} too. To centre effects on 0, give each term its own mean, "
            f"as in Normal(np.array([{own}]), ...)."
            + f" With this formula the prior is of {pooled.name} itself, and not of its log or "
            "logit. A link would keep that scale." * bool(is_bounded)
        )


def on_other_scales(one: Mapping[str, str], other: Mapping[str, str]) -> Iterator[str]:
    """Describe each distribution that two fits `stated`, but on different scales."""
    for name in (x for x in one if x in other):
        a, b = _STATED.match(one[name]), _STATED.match(other[name])
        if a and b and a["distribution"] == b["distribution"] and a["scale"] != b["scale"]:
            yield (
                f"the prior {a['distribution']} of {name} is on the {a['scale']} scale in a, and "
                f"on the {b['scale']} scale in b. A Bayes factor would compare different "
                "beliefs about that parameter. Give it the same link in both, as in Free(formula, "
                "link='log'), or state a prior for each scale"
            )

"""A model's priors in words, which of them follow the data, and which may not be as intended."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpyro.distributions import Distribution

from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.population import Pooled
from jaxfpt.bayes.priors import CORRELATION, Prior, UserPriors, names_of, scale_of
from jaxfpt.fitting import starts
from jaxfpt.io import columns

# A log above this is more likely to be a value in milliseconds, or its log.
_HIGHEST_CENTRE = 3.0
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
    return f", for {' and '.join(terms)}" if len(terms) > 1 else ""


def _with_means(pooled: Pooled) -> list[str]:
    return np.array(pooled.terms)[pooled.has_mean].tolist()


def stated(model: Hierarchy) -> dict[str, str]:
    """Each prior by its name, with its scale, and its terms in the order of its values."""
    texts = {}
    for pooled, prior in zip(model.population, model.priors, strict=True):
        name, terms = pooled.name, _in_order(_with_means(pooled))
        texts[f"{name}_mu"] = f"{_written(prior.mu)}, scale {scale_of(pooled)}{terms}"
        for prefix, spread in prior.spreads.items():
            if effects := [x.term for x in model.effects[prefix] if x.parameter == name]:
                texts[f"{name}_{prefix}tau"] = _written(spread.tau) + _in_order(effects)
    for family in model.families:
        for block in family.correlations.blocks:
            text = f"LKJ(concentration={block.concentration:g})"
            if block.has_common_part:
                text += ", beside a common share of the variance that is Uniform(0, 1)"
            owner = f"{model.effects[family.prefix][block.places[0]].parameter}_"
            texts[(owner if block.are_levels else "") + family.prefix + CORRELATION] = text
    return texts


def off_centre(
    population: list[Pooled], priors: list[Prior], user_priors: UserPriors
) -> Iterator[str]:
    """Yield a notice for each prior that seems meant for other units, or for a level alone."""
    for pooled, prior in zip(population, priors, strict=True):
        name, levels = f"{pooled.name}_mu", pooled.levels[pooled.has_mean]
        if name not in (user_priors or {}):
            continue
        if scale_of(pooled) == "log" and (highest := prior.centre.max()) > _HIGHEST_CENTRE:
            yield (
                f"The prior of {name} is centred on {highest:g}, which is far out, since it is of "
                f"the log of {pooled.name}. Times are in seconds."
            )
        if prior.mu.shape() not in ((), (1,)):
            continue
        centre = prior.centre[pooled.has_mean][~levels]
        if not (levels.any() and centre.any()):
            continue
        effects = np.array(_with_means(pooled))[~levels].tolist()
        means = ", ".join(f"{x:g}" for x in np.where(levels, centre[0], 0))
        text = (
            f"The one prior of {name} applies to every term, so it expects {centre[0]:g} for "
            f"{columns.listed(effects)} too. To centre effects on 0, give each term its own mean, "
            f"as in Normal(np.array([{means}]), ...)."
        )
        if np.isfinite(pooled.parameter.linked_bounds).any():
            text += (
                f" With this formula the prior is of {pooled.name} itself, and not of its log or "
                "logit. A link would keep that scale."
            )
        yield text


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


def taken_from_data(model: Hierarchy) -> list[str]:
    """The names of the priors that are left at defaults which follow the responses."""
    times, taken = model.study.table["rt"].dropna(), []
    # The other times differ in their shape too, since a guess may be a ratio of times.
    slower = times * (2 + times)
    guesses, if_slower = (starts.typical(model.study.specification, x) for x in (times, slower))
    for pooled in model.population:
        guess = guesses.get(pooled.name)
        follows = guess != if_slower[pooled.name] if guess else not pooled.parameter.free.init
        # On the other scales, the default prior of a spread is the same for all data.
        names = names_of(pooled, model.crossed)[: None if scale_of(pooled) == "identity" else 1]
        taken += [name for name in names if follows and name not in (model.user_priors or {})]
    return taken


def typical_without_fitting(model: Hierarchy) -> list[float] | None:
    """Each parameter's typical value; or None, if a default prior follows its estimates."""
    guesses = starts.typical(model.study.specification, model.study.table["rt"].dropna())
    typical = [guesses.get(p.name) or p.parameter.free.init for p in model.population]
    following = set(taken_from_data(model))
    for pooled, value in zip(model.population, typical, strict=True):
        if not value and following & set(names_of(pooled, model.crossed)):
            return None
    return [float(value or 1) for value in typical]

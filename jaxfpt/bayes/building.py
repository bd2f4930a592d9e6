"""From the arguments of `bayes.fit` to a model, and to its priors at their default scales."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from jaxfpt import _checks
from jaxfpt._notices import collected, notice, typed
from jaxfpt.bayes import likelihood, output, prior_summary, random_effects
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.population import population
from jaxfpt.bayes.priors import correlations_of, priors_of, typical_values
from jaxfpt.bayes.random_effects import Chosen
from jaxfpt.bayes.t0_bound import wall_of
from jaxfpt.bayes.term_order import in_standard_order
from jaxfpt.design.layout import Blocks
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import GroupTrials, Study, prepare, refuse_pooling
from jaxfpt.fitting.estimation import Effort, estimate
from jaxfpt.fitting.notices.checks import announced, before_fitting
from jaxfpt.fitting.notices.estimates import errors_taken_over
from jaxfpt.io import columns
from jaxfpt.results.storage import refuse_reserved


class Pooling(NamedTuple):
    """The arguments of `bayes.fit` that say how people's coefficients are related."""

    shared: str | Sequence[str] = ()
    priors: Mapping[str, Distribution] | None = None
    correlated: bool = False


class Built(NamedTuple):
    """A model whose default priors await their scales, and its trials."""

    model: Hierarchy
    blocks: Blocks
    groups: list[GroupTrials]
    chosen: dict[str, Chosen]  # the formulas that choose their random effects
    notices: list[str]


class Separate(NamedTuple):
    """What a separate fit of each person says about each parameter."""

    fitted: list[np.ndarray]  # its value in each trial
    typical: list[float]
    notices: list[str]


def _study(trials: pd.DataFrame, options: ModelOptions, split: random_effects.Split) -> Study:
    """The study of the formulas' fixed parts."""
    # `build` checks for pooled people, since brackets tell them apart too.
    fixed = dataclasses.replace(
        options, params=split.params, by=split.by, lapse=split.lapse, pooled=True
    )
    study = prepare(trials, fixed)
    refuse_reserved(study.by)
    return in_standard_order(study)


def build(trials: pd.DataFrame, options: ModelOptions, pooling: Pooling) -> Built:
    """Check a model against the trials, and give the notices that need no fit."""
    with collected() as notices:
        split = random_effects.split_formulas(trials, options.params, options.lapse, options.by)
        has_by = split.by is options.by
        if options.learning is not None and not has_by:
            raise ValueError(
                "with learning, each person has a history, so the people must be named with "
                + typed("by=", "--by")
            )
        study, personal, crossed = random_effects.resolve(
            _study(trials, options, split), split.chosen
        )
        if not _checks.flag("pooled", options.pooled):
            grouped = [
                name for x in split.chosen.values() for y in x.brackets for name in y.grouping
            ]
            reads = [*study.specification.reads, *grouped]
            refuse_pooling(study.table, study.by if has_by else [], reads)
        shared = [pooling.shared] if isinstance(pooling.shared, str) else list(pooling.shared)
        unchosen = [p.name for p in study.specification.estimated if p.name not in personal]
        people = population(study, shared if has_by else [*shared, *unchosen], personal)
        for pooled in people:
            if pooled.name in personal.keys() - set(shared) and not pooled.effects:
                notice(
                    "%s is the same for every level of %s, which its formula does not name.",
                    pooled.name,
                    ":".join(study.by),
                )
        if not has_by:
            _notice_people(study.by, unchosen)
        # Making the priors now, at any scale, refuses a wrong one at once.
        unscaled = priors_of(people, [1.0] * len(people), pooling.priors, crossed)
        for text in prior_summary.off_centre(people, unscaled, pooling.priors):
            notice(text)
        for grouping in (x for x in crossed if 2 * len(x.labels) > len(x.level)):
            notice(
                "The grouping %r has %d levels in %d trials, so it can hardly be told from noise. "
                "If it is a measurement, it belongs before the bar or outside the brackets.",
                grouping.name,
                len(grouping.labels),
                len(grouping.level),
            )
    correlations = correlations_of(study, people, crossed, pooling.priors, pooling.correlated)
    groups = study.groups()
    notices += before_fitting(study)
    blocks = likelihood.blocks_of(study, groups, crossed=crossed)
    wall = wall_of(study, people, blocks)
    model = Hierarchy(study, people, unscaled, wall, crossed, correlations)
    output.refuse_unusable_names(model)
    return Built(model, blocks, groups, split.chosen, notices)


def _notice_people(by: list[str], unchosen: list[str]) -> None:
    """Say which grouping stands in for a missing `by`, and what therefore does not vary."""
    flags = typed(f"by={by[0] if len(by) == 1 else by!r}", " ".join(f"--by {x}" for x in by))
    rest = (
        f" All of them share {columns.listed(unchosen)}. To give each person their own, add "
        f"brackets to those formulas too, or give {flags}."
    )
    notice(f"The levels of {':'.join(by)} are taken for the people.{rest if unchosen else ''}")


def separate_fits(study: Study, groups: list[GroupTrials], progress: bool) -> Separate:
    """Fit each person by maximum likelihood, for a model whose density has a closed form."""
    separate = estimate(study, groups, Effort(progress=progress))
    if np.isnan(separate.coefficients).all():
        raise ValueError(f"the sampler has no start, since every group was {separate.message[0]}")
    fitted, typical = typical_values(study, separate.coefficients)
    return Separate(fitted, typical, announced(errors_taken_over(study, separate)))

"""From the arguments of `bayes.fit` to a model that has been checked against the trials."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxfpt import _checks
from jaxfpt._notices import collected, notice, typed
from jaxfpt.bayes import output, prior_summary, random_effects
from jaxfpt.bayes.model import Hierarchy, blocks_of
from jaxfpt.bayes.population import population
from jaxfpt.bayes.priors import UserPriors, correlations_of, priors_of
from jaxfpt.bayes.random_effects import Chosen
from jaxfpt.bayes.t0_bound import t0_bound_of
from jaxfpt.bayes.term_order import in_standard_order
from jaxfpt.design.layout import Blocks
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.study import GroupTrials, prepare, refuse_pooling
from jaxfpt.fitting.notices.checks import before_fitting
from jaxfpt.io import columns
from jaxfpt.results.storage import refuse_reserved


class Built(NamedTuple):
    """A model whose default priors await their scales, and its trials."""

    model: Hierarchy
    blocks: Blocks
    groups: list[GroupTrials]
    chosen: dict[str, Chosen]  # the formulas that choose their random effects
    notices: list[str]


def build(
    trials: pd.DataFrame,
    options: ModelOptions,
    shared: str | Sequence[str] = (),
    priors: UserPriors = None,
    correlated: bool = False,
) -> Built:
    """Check a model against the trials, and give the notices that need no fit."""
    with collected() as notices:
        split = random_effects.split_formulas(trials, options.params, options.lapse, options.by)
        has_by = split.by is options.by
        if (options.learning or options.states) and not has_by:
            raise ValueError(
                "with learning or hidden states each person has a history, so name the people with "
                + typed("by=", "--by")
            )
        # Pooled people are checked for below, since brackets tell them apart too.
        fixed = dataclasses.replace(
            options, params=split.params, by=split.by, lapse=split.lapse, pooled=True
        )
        study = prepare(trials, fixed)
        refuse_reserved(study.by)
        study, personal, crossed = random_effects.resolve(in_standard_order(study), split.chosen)
        if not _checks.flag("pooled", options.pooled):
            brackets = [x for formula in split.chosen.values() for x in formula.brackets]
            reads = [*study.specification.reads, *(name for x in brackets for name in x.grouping)]
            refuse_pooling(study.table, study.by if has_by else [], reads)
        shared = [shared] if isinstance(shared, str) else list(shared)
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
        unscaled = priors_of(people, [1.0] * len(people), priors, crossed)
        for text in prior_summary.off_centre(people, unscaled, priors):
            notice(text)
        for grouping in (x for x in crossed if 2 * len(x.labels) > len(x.level)):
            notice(
                "The grouping %r has %d levels in %d trials, so it can hardly be told from noise. "
                "If it is a measurement, it belongs before the bar or outside the brackets.",
                grouping.name,
                len(grouping.labels),
                len(grouping.level),
            )
    correlations = correlations_of(study, people, crossed, priors, correlated)
    groups = study.groups()
    notices += before_fitting(study)
    blocks = blocks_of(study, groups, crossed=crossed)
    t0_bound = t0_bound_of(study, people, blocks)
    model = Hierarchy(study, people, unscaled, t0_bound, crossed, correlations, priors)
    output.refuse_unusable_names(model)
    return Built(model, blocks, groups, split.chosen, notices)


def _notice_people(by: list[str], unchosen: list[str]) -> None:
    """Say which grouping replaces a missing `by`, and what therefore does not vary."""
    flags = typed(f"by={by[0] if len(by) == 1 else by!r}", " ".join(f"--by {x}" for x in by))
    rest = (
        f" All of them share {columns.listed(unchosen)}. To give each person their own, add "
        f"brackets to those formulas too, or give {flags}."
    )
    notice(f"The levels of {':'.join(by)} are taken for the people.{rest if unchosen else ''}")

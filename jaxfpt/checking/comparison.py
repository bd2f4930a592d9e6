"""`compare`: models of the same trials, ranked by AIC, BIC or LOO, in all and person by person."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import notice
from jaxfpt.checking import selection
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.study import group_numbers
from jaxfpt.io import columns
from jaxfpt.results.estimates import reached_optimum
from jaxfpt.results.result import FitResult, Fitted, is_posterior, likelihood_fit


class _Evidence(NamedTuple):
    """One model's log evidence in each of its groups, or what stands in for it."""

    labels: pd.DataFrame  # the `by` columns
    values: np.ndarray  # NaN where the fit did not converge


def parameter_count(groups: pd.DataFrame) -> int:
    """The number of free parameters in these groups, recovered from the AIC."""
    return round((groups["aic"] / 2 + groups["loglik"]).sum())


def check_comparable(results: Mapping[str, FitResult]) -> None:
    """Refuse fits that have no likelihood, or that differ in their trials or their censoring."""
    for name, result in results.items():
        likelihood_fit(result, name)
    (first, one), *others = results.items()
    for name, other in others:
        counts = [x.groups["n"].sum() for x in (one, other)]
        if counts[0] != counts[1] or len({Fitted(one).digest, Fitted(other).digest} - {None}) > 1:
            hint = ". Are their choices coded in the same order?" if counts[0] == counts[1] else ""
            raise ValueError(
                f"{first} and {name} were fitted to different trials ({counts[0]} and "
                f"{counts[1]}), so their likelihoods cannot be compared{hint}"
            )
        if Censoring.of(one.specification) != Censoring.of(other.specification):
            raise ValueError(f"{first} and {name} differ in deadline, window or go_no_go")


def _by_criteria(results: Mapping[str, FitResult]) -> pd.DataFrame:
    check_comparable({repr(name): result for name, result in results.items()})
    rows = [(name, parameter_count(x.groups), x.loglik, x.converged) for name, x in results.items()]
    table = pd.DataFrame(rows, columns=["model", "parameters", "loglik", "converged"])
    ranked = pd.Series([reached_optimum(x.table, x.groups).all() for x in results.values()])
    if not ranked.all():
        notice(
            "The ranking leaves out %s, which did not converge in every group. Each fit's groups "
            "say why. Mend that, or fit every model without those groups.",
            columns.listed(table["model"][~ranked]),
        )
    for criterion in ("aic", "bic"):
        values = pd.Series([getattr(x, criterion) for x in results.values()]).where(ranked)
        table[criterion], table[f"{criterion}_delta"] = values, values - values.min()
        odds = np.exp(-table[f"{criterion}_delta"] / 2)
        table[f"{criterion}_weight"] = odds / odds.sum()
    return table.sort_values("aic", kind="stable", ignore_index=True)


def _of_separate_fits(result: FitResult) -> _Evidence:
    groups = result.groups
    values = (-groups["bic"] / 2).where(reached_optimum(result.table, groups)).to_numpy()
    return _Evidence(groups[result.specification["by"]], values)


def _by_loo(posteriors: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The table of some posteriors, and each one's log predictive density in each trial."""
    from jaxfpt.bayes import loo, saved, tables

    tables.refuse_other_trials({repr(name): x for name, x in posteriors.items()})
    scores = {name: loo.left_out(x, repr(name)) for name, x in posteriors.items()}
    # The same trials may have been fitted in another order.
    ordered, groupings = {}, {(*saved.specification_of(x)["by"],) for x in posteriors.values()}
    are_grouped_alike = len(groupings) == 1 and all(map(saved.has_trials, posteriors.values()))
    for name, posterior in posteriors.items():
        rt, choice = (posterior["observed_data"][x].values for x in ("rt", "choice"))
        by, person = saved.specification_of(posterior)["by"], np.zeros(len(rt), int)
        if are_grouped_alike:
            person = group_numbers(saved.trials_of(posterior, None).scored, by)
        ordered[name] = scores[name].without[np.lexsort((choice, rt, person))]
    best = max(ordered.values(), key=np.sum)
    rows = [
        {
            "model": name,
            "parameters": np.sum(x.within - x.without),
            "converged": tables.has_converged(posteriors[name]),
            "elpd_loo": x.without.sum(),
            "elpd_delta": np.sum(ordered[name] - best),
            "elpd_delta_se": np.sqrt(len(best)) * np.std(ordered[name] - best),
            "doubtful_trials": x.is_doubtful.sum(),
        }
        for name, x in scores.items()
    ]
    table = pd.DataFrame(rows).sort_values("elpd_loo", ascending=False, ignore_index=True)
    if not table["converged"].all():
        unsure = columns.listed(table["model"][~table["converged"]])
        notice("The chains of %s did not converge, so the ranking may be wrong.", unsure)
    return table, {name: x.without for name, x in scores.items()}


def _of_posterior(posterior: Any, scores: np.ndarray) -> _Evidence:
    from jaxfpt.bayes import saved

    table, by = saved.trials_of(posterior, None).scored, saved.specification_of(posterior)["by"]
    person = group_numbers(table, by)
    first = np.unique(person, return_index=True)[1]
    return _Evidence(table[by].iloc[first], np.bincount(person, scores))


def _of_each_person(name: str, evidence: _Evidence, across: list[str], paired: bool) -> pd.Series:
    """A model's evidence, added up over any groups that are of one person."""
    labels, values = evidence
    across = [columns.look_up(x, labels.columns, f"in {name!r}, ", "by column") for x in across]
    if not paired and labels.duplicated(across).any():
        rest = columns.listed(x for x in labels if x not in across)
        raise ValueError(
            f"in {name!r}, one label of {columns.listed(across)} is at several levels of {rest}. "
            "If that is one person, say paired=True; if each level numbers its own people, say "
            f"across={list(labels)!r}"
        )
    people = pd.MultiIndex.from_frame(labels[across].astype(object)).to_flat_index()
    return pd.Series(values, people).groupby(level=0, sort=False).agg(lambda x: x.sum(skipna=False))


def _by_person(evidences: Mapping[str, _Evidence], across: list[str], paired: bool) -> pd.DataFrame:
    each = {name: _of_each_person(name, x, across, paired) for name, x in evidences.items()}
    if len({frozenset(x.index) for x in each.values()}) > 1:
        raise ValueError(f"the fits have different people in {columns.listed(across)}")
    table = pd.DataFrame(each)
    if len(kept := table.dropna()) < 2:
        raise ValueError(
            f"across needs two or more people whose fits all converged, not {len(kept)}"
        )
    if left := len(table) - len(kept):
        notice(
            "The frequencies leave out %d of %d people, for whom a fit did not converge.",
            left,
            len(table),
        )
    return selection.selected(kept)


def compare(
    results: Mapping[str, Any], across: str | Sequence[str] | None = None, *, paired: bool = False
) -> pd.DataFrame:
    """Rank models of the same trials: separate fits by AIC and BIC, and posteriors by LOO.

    Args:
        results: Fits by likelihood, or posteriors, each under a name of your choice.
        across: The `by` columns that tell people apart, for random-effects model selection. A
            person's log evidence is taken to be minus half their BIC, or their part of `elpd_loo`.
        paired: Whether groups with the same label in `across` are one person, as sessions are.

    Returns:
        A row for each `model`, the best first, with its `parameters` and whether it `converged`.
        Fits have their `loglik`; and for each of `aic` and `bic`, its value, its `_delta` from the
        best, and its `_weight`, the model's share of the evidence. One that did not converge comes
        last, with NaN for those, unless its only trouble is a term that is not identified.
        Posteriors have `elpd_loo`, its `_delta` from the best, the standard error of that, and how
        many trials are doubtful, with a Pareto k over 0.7. `across` adds the `people` who prefer
        each model, its expected `frequency` in the population, the `exceedance` probability that it
        is the most frequent, and the `protected_exceedance`, which allows that all may be equally
        frequent.

    Raises:
        ValueError: If the fits differ in their trials or censoring.

    Example:
        >>> biased = fpt.fit(trials, {"v": "1 + coh"}, by="subject")
        >>> table = compare({"proportional": result, "biased": biased}, across="subject")
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must be a dict of fits, such as {'plain': one, 'leaky': other}")
    if len(kinds := set(map(is_posterior, results.values()))) > 1:
        raise ValueError("posteriors are ranked by LOO and separate fits by AIC, so give one kind")
    table, scores = _by_loo(results) if True in kinds else (_by_criteria(results), {})
    if across is None:
        return table
    evidences = {
        name: _of_posterior(x, scores[name]) if scores else _of_separate_fits(x)
        for name, x in results.items()
    }
    people = [across] if isinstance(across, str) else list(across)
    return table.join(_by_person(evidences, people, bool(paired)), on="model")

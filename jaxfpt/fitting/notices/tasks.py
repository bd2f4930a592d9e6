"""Mistakes in the trials of the stop-signal task, and of tasks with ratings."""

from collections.abc import Iterator

import numpy as np

from jaxfpt._notices import typed
from jaxfpt.design.study import Study
from jaxfpt.extend import Parameter
from jaxfpt.fitting.notices import wording

# Under accuracy coding, hardly any study has fewer upper responses than this.
_LEAST_ACCURACY = 0.55
# Nobody takes this many seconds over a usual rating.
_SLOWEST_RATING = 30
_ZERO_MAY_BE_REAL = (
    ", but only if no stop trial has a delay of 0. Otherwise empty the go trials' cells, by the "
    "column that tells the two kinds of trial apart"
)


def refuse_miscoded_delays(study: Study) -> None:
    """Stop at stop-signal delays that are absent, in another unit, or given to go trials."""
    specification = study.specification
    if (name := specification.delay_argument) is None:
        return
    delays, rt = specification.covariates[name], study.table["rt"].to_numpy(float)
    column, is_stop = f"column {specification.columns[name].name!r}", np.isfinite(delays)
    if not is_stop.any():
        raise ValueError(f"{column} has no delay, so there are no stop trials to give an SSRT")
    for rows in study.members():
        values, counts = np.unique(delays[rows], return_counts=True)
        usual = values[counts.argmax()]
        is_code = usual <= 0 or np.nanmax(rt) < usual < np.inf
        if is_code and counts.max() > len(rows) / 2:
            source = specification.columns[name].name
            raise ValueError(
                f"{column} has {usual:g} in {np.sum(delays == usual)} trials, which seem to be the "
                "go trials. Those must have no delay: read them with "
                + typed(f"missing={{{source!r}: {usual:g}}}", f"--missing {source}={usual:g}")
                + (_ZERO_MAY_BE_REAL if usual == 0 else "")
            )
    values = np.unique(delays[is_stop])
    if np.median(np.abs(values)) > 2 * np.nanmax(rt):
        raise ValueError(
            f"{column} reaches {values[-1]:g}, but the longest response takes {np.nanmax(rt):g} s. "
            "The delays must be in seconds: divide milliseconds by 1000"
        )
    if 0 < np.abs(values).max() < np.nanmedian(rt) / 100:
        raise ValueError(f"{column} reaches only {values[-1]:g}, but delays must be in seconds")
    if not np.isnan(rt[is_stop]).any():
        raise ValueError(
            "every stop trial has a response, so the successful stops seem to have been left out. "
            "Keep them, with an empty time and response"
        )


def of_ratings(study: Study) -> Iterator[str]:
    """Notices of the ends of the scale that someone never used."""
    members = study.members()
    for name, codes in study.kind.further:
        given = study.table[name].to_numpy(float)
        for end in codes[0], codes[-1]:
            unused = np.array([end not in given[rows] for rows in members])
            if unused.any():
                yield (
                    f"The {name} {end} was never given{wording.in_groups(study, unused)}. Its "
                    "criterion could lie anywhere beyond the responses, and so a separate fit does "
                    "not identify it. The other estimates hold. To have every criterion, join that "
                    f"{name} with its neighbour, or fit hierarchically."
                )


def refuse_rating_times_in_milliseconds(study: Study) -> None:
    specification = study.specification
    for name, source in specification.columns.items() if study.kind.further else ():
        is_tau = specification.model.traits.declared.get(name, Parameter()).name == "tau"
        if is_tau and (usual := np.median(specification.covariates[name])) > _SLOWEST_RATING:
            raise ValueError(
                f"column {source.name!r} has a median of {usual:g}, but {name} must be in seconds: "
                "divide milliseconds by 1000"
            )


def refuse_missing_stimulus(study: Study) -> None:
    """Stop a model that takes the upper response for the right one, if it clearly is not."""
    specification = study.specification
    signature, upper = specification.model.signature, study.table["choice"].mean()
    expects = signature.is_built_in and "match" in signature.arguments
    is_unset = "match" not in (*specification.covariates, *specification.fixed)
    if expects and is_unset and upper < _LEAST_ACCURACY:
        raise ValueError(
            f"{signature.name} takes the upper response to be the right one, but only {upper:.0%} "
            "of the responses are upper ones. Name the column of right responses with "
            + typed("stimulus=", "--stimulus")
        )

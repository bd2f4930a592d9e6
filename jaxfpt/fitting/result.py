"""`FitResult` and `load`."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfpt import _checks, _files
from jaxfpt._notices import unannounced
from jaxfpt.fitting import predictions, simulation, storage, summary
from jaxfpt.fitting.catalogue import BUILT_IN, BY_NAME
from jaxfpt.fitting.objectives import OBJECTIVES, saturated_loglik
from jaxfpt.fitting.recording import Recording
from jaxfpt.fitting.specification import Free, specify
from jaxfpt.fitting.study import GroupTrials, Study, group_numbers, scored, with_choices
from jaxfpt.fitting.verdict import Estimates
from jaxfpt.process import Process
from jaxfpt.trials.checks import UNIT

Z95 = NormalDist().inv_cdf(0.975)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The outcome of `fit`.

    Attributes:
        table: The `by` columns, `parameter`, `term`, `estimate`, `se`, and a 95% interval from
            `lower` to `upper`. What the data do not determine is NaN.
        groups: A row for each group: the `by` columns, `n`, `loglik`, `aic`, `bic`, `converged`,
            and a `message` that is empty when all is well. With `objective="quantile"` the
            log-likelihood is that of the bins, and `g2` is added; with `"simulation"` there is
            none, and `distance` is added.
        specification: The model's name, `params`, `lapse`, `by` and `objective`, as plain data;
            and `deadline`, `window`, `go_no_go` and `lapse_range` if they were given.
        notices: Sentences on what a careful reader of this fit should know, each with its cause and
            remedy: trials that were left out or that decide the fit, codes among the times, a
            parameter on a bound, and the like. It is empty when nothing was found.
    """

    table: pd.DataFrame
    groups: pd.DataFrame
    specification: dict[str, Any]
    _conditions: pd.DataFrame  # for each trial, the `by` columns and those that the model reads
    _coefficients: np.ndarray  # [group, term], with one solution where there are many
    _longest: np.ndarray  # each group's longest time, which bounds its lapses
    _digest: str | None  # of the responses
    _model: Callable[..., Process] | None
    notices: list[str] = dataclasses.field(default_factory=list)
    _copies_of_choice: tuple[str, ...] = ()

    @property
    def loglik(self) -> float:
        """The log-likelihood over all groups; NaN if one could not be fitted."""
        return float(self.groups["loglik"].sum(skipna=False))

    @property
    def aic(self) -> float:
        """The sum of the groups' Akaike information criteria."""
        return float(self.groups["aic"].sum(skipna=False))

    @property
    def bic(self) -> float:
        """The sum of the groups' Bayesian information criteria."""
        return float(self.groups["bic"].sum(skipna=False))

    @property
    def converged(self) -> bool:
        """Whether every group reached an optimum that determines all its parameters."""
        return bool(self.groups["converged"].all())

    def __repr__(self) -> str:
        return summary.printable(
            summary.describe(self.specification, self.table, self.groups, self.notices)
        )

    def simulate(self, key: jax.Array) -> pd.DataFrame:
        """A new `rt` and `choice` for each fitted trial, in order, beside the columns the fit used.

        Lapses, the deadline and the window are included. A trial with no response, and a group that
        could not be fitted, get NaN for both.

        Raises:
            ValueError: If a predictor is a copy of the choice, as does `predict`.
        """
        key, (rt, choice) = _checks.checked_key(key), np.full((2, len(self._conditions)), np.nan)
        with jax.enable_x64(True):
            study = self._study()
            group = group_numbers(study.table, study.by)
            rows = np.flatnonzero(np.isin(group, self._fitted_groups()))
            arguments = study.specification.arguments(self._coefficients, group[rows], rows)
            longest = self._longest[group[rows]]
            rt[rows], choice[rows] = simulation.draw(study, rows, arguments, longest, key)
        whole = not np.isnan(choice).any()
        table = self._conditions.assign(rt=rt, choice=choice.astype(np.int64) if whole else choice)
        table.attrs[UNIT] = "s"
        return table

    def predict(
        self, conditions: Any = None, quantiles: Sequence[float] = (0.1, 0.3, 0.5, 0.7, 0.9)
    ) -> pd.DataFrame:
        """For each condition and `boundary`, its `probability` and its `mean` and quantile times.

        These are of the process itself, before any lapse, deadline or window. They are NaN where a
        group's trials do not determine them, as for a level that it lacks.

        Args:
            conditions: A table, or a dict of lists, with the columns that the model reads; by
                default those that were fitted. Without the `by` columns it is for every group.
            quantiles: The levels, which name the columns `q0.1` and so on.
        """
        with jax.enable_x64(True):
            study = self._study()
            labels = self.groups[study.by]
            return predictions.predict(study, labels, self._coefficients, conditions, quantiles)

    def to_json(self) -> str:
        """The text that `save` writes."""
        return storage.encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON. An existing file is replaced whole or not at all."""
        with _files.replacing(path) as file:
            file.write(self.to_json().encode())

    def _fitted_groups(self) -> np.ndarray:
        fitted = np.flatnonzero(~np.isnan(self._coefficients).any(axis=1))
        if not fitted.size:
            raise ValueError(f"no group was fitted: {self.groups['message'].iloc[0]}")
        return fitted

    def _arguments(self) -> tuple[Callable[..., Process], dict[str, Any], Any]:
        """The `model`, `params` and `lapse` that were fitted."""
        if self._model is None:
            raise ValueError(
                f"this result is of the function {self.specification['model']!r}, and a file holds "
                "no code. Pass the function: jaxfpt.load(path, model=...)"
            )
        params = {name: _setting(value) for name, value in self.specification["params"].items()}
        return self._model, params, _setting(self.specification["lapse"])

    def _study(self) -> Study:
        """What was fitted, without the responses."""
        stored, table = self.specification, self._conditions
        specification = specify(*self._arguments(), table, stored.get("lapse_range"))
        fitted = self.table[["parameter", "term"]][: self._coefficients.shape[1]]
        if specification.terms != list(fitted.itertuples(index=False, name=None)):
            raise ValueError("the model's parameters and terms are not those that were fitted")
        recorded, copies = Recording.of(stored), self._copies_of_choice
        return Study(specification, stored["objective"], recorded, table, stored["by"], copies)

    def _study_of(self, trials: pd.DataFrame) -> Study:
        """With the responses, from trials that must be the same."""
        study = self._study()
        with unannounced():
            table = scored(trials, study.recorded)[1]
        study = study._replace(table=with_choices(table, study.specification, study.recorded))
        same, count = self._conditions, len(study.table)
        if count != len(same):
            raise ValueError(
                f"trials must be the {len(same)} that were fitted, but there are {count}"
            )
        if self._digest not in (None, study.digest()):
            raise ValueError("trials must be those that were fitted, but their responses differ")
        for name, column in same.items():
            if not np.array_equal(column, study.table.get(name)):
                raise ValueError(
                    f"trials must be those that were fitted, in order, but column {name!r} differs"
                )
        return study


def checked_result(result: Any, name: str = "result") -> FitResult:
    if not isinstance(result, FitResult):
        raise ValueError(f"{name} must be a result from fit, not {type(result).__name__}")
    return result


def likelihood_fit(result: Any, name: str = "result") -> FitResult:
    if (objective := checked_result(result, name).specification["objective"]) != "likelihood":
        raise ValueError(f"{name} must be a fit by likelihood, but its objective is {objective!r}")
    return result


def _setting(stored: Any) -> Free | float:
    return Free(**stored) if isinstance(stored, dict) else stored


def _name(model: Callable[..., Process]) -> str:
    name = getattr(model, "__name__", type(model).__name__)
    clashes = model not in BUILT_IN and name in BY_NAME
    return f"{name} (user's)" if clashes else name


def table_of(labels: pd.DataFrame, study: Study, estimates: Estimates) -> pd.DataFrame:
    """A row for each group and term."""
    parameters, terms = zip(*study.specification.terms, strict=True)
    value, se = estimates.values.ravel(), estimates.se.ravel()
    table = labels.loc[labels.index.repeat(len(terms))].reset_index(drop=True)
    return table.assign(
        parameter=list(parameters) * len(labels),
        term=list(terms) * len(labels),
        estimate=value,
        se=se,
        lower=value - Z95 * se,
        upper=value + Z95 * se,
    )


def described(study: Study) -> dict[str, Any]:
    """A study's model and settings, as plain data."""
    specification = study.specification
    settings: dict[str, Any] = {p.name: dataclasses.asdict(p.free) for p in specification.estimated}
    settings.update(specification.fixed)
    lapse = settings.pop("lapse")
    return {
        "model": _name(specification.model),
        "params": settings,
        "lapse": lapse,
        "by": study.by,
        "objective": study.objective,
        **study.recorded.stored(),
        **({"lapse_range": list(specification.lapse_range)} if specification.lapse_range else {}),
    }


def assemble(
    study: Study, fitted: list[GroupTrials], estimates: Estimates, notices: list[str]
) -> FitResult:
    """The result, from each group's trials and estimates."""
    labels, n = study.labels(), np.array([len(group.members) for group in fitted])
    loglik = np.where(OBJECTIVES[study.objective].is_likelihood, estimates.score, np.nan)
    groups = labels.assign(
        n=n,
        loglik=loglik,
        aic=2 * estimates.dimension - 2 * loglik,
        bic=np.log(n) * estimates.dimension - 2 * loglik,
        converged=estimates.converged,
        message=estimates.message.tolist(),
    )
    if study.objective == "quantile":
        groups["g2"] = 2 * (np.array([saturated_loglik(group.rows) for group in fitted]) - loglik)
    elif study.objective == "simulation":
        groups["distance"] = -estimates.score / n
    deadline = [study.recorded.deadline] if isinstance(study.recorded.deadline, str) else []
    kept = dict.fromkeys([*study.by, *study.specification.reads, *deadline])
    return FitResult(
        table_of(labels, study, estimates),
        groups,
        described(study),
        study.table[list(kept)].copy(),
        estimates.coefficients,
        np.array([group.rt.max() for group in fitted]),
        study.digest(),
        study.specification.model,
        notices,
        study.copies_of_choice,
    )


def load(path: str | os.PathLike[str], model: Callable[..., Process] | None = None) -> FitResult:
    """Open a saved result. Nothing in the file is run as code.

    Args:
        path: A file from `FitResult.save`, or from `jaxfpt fit --json` or `--output`.
        model: The model function, if one was fitted and `simulate` is wanted.
    """
    try:
        parts = storage.decode(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if model is None:
        model = BY_NAME.get(parts["specification"]["model"])
    return FitResult(**parts, _model=model)

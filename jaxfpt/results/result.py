"""`FitResult`, which holds the outcome of a fit, and `load`, which opens a saved one."""

import contextlib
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
from jaxfpt._notices import typed, unannounced
from jaxfpt.design import simulation
from jaxfpt.design.binding import Model
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.links import Free
from jaxfpt.design.objectives import OBJECTIVES, saturated_loglik
from jaxfpt.design.options import Options
from jaxfpt.design.specification import specify
from jaxfpt.design.study import GroupTrials, Study, group_numbers, scored, with_choices
from jaxfpt.models import registry
from jaxfpt.process import Process
from jaxfpt.results import predictions, storage, summary
from jaxfpt.results.estimates import Estimates
from jaxfpt.trials.checks import UNIT
from jaxfpt.trials.labels import LISTED

Z95 = NormalDist().inv_cdf(0.975)
_SCORED_TRIALS = 11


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
            and `deadline`, `window`, `go_no_go`, `lapse_range`, `choices`, `stimulus` and
            `per_option` if they were given.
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
    _digest: str | None  # a hash of the responses, by which the fitted trials are recognised
    _model: Model | Callable[..., Process] | None
    notices: list[str] = dataclasses.field(default_factory=list)
    _copies_of_choice: tuple[str, ...] = ()
    _saved_scores: np.ndarray | None = None  # by which to recognise a user's model when loading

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
        """Repeat the experiment with the fitted model, its lapses, its deadline and its window.

        Args:
            key: A JAX random key.

        Returns:
            A new `rt` and `choice` for each fitted trial, in order, beside the columns that the fit
            used. Choices are coded as by `read_trials`. A trial with no response, and a group that
            could not be fitted, get NaN for both.

        Raises:
            ValueError: If a predictor is a copy of the choice, as does `predict`.

        Example:
            >>> replica = result.simulate(jax.random.key(1))
        """
        key, (rt, choice) = _checks.checked_key(key), np.full((2, len(self._conditions)), np.nan)
        with jax.enable_x64(True):
            study = Fitted(self).study()
            group = group_numbers(study.table, study.by)
            rows = np.flatnonzero(np.isin(group, Fitted(self).groups()))
            arguments = study.specification.arguments(self._coefficients, group[rows], rows)
            longest = self._longest[group[rows]]
            rt[rows], choice[rows] = simulation.draw(study, rows, arguments, longest, key)
        whole = not np.isnan(choice).any()
        table = self._conditions.assign(rt=rt, choice=choice.astype(np.int64) if whole else choice)
        table.attrs = {UNIT: "s"}
        if "choices" in self.specification:
            table.attrs[LISTED] = self.specification["choices"]
        return table

    def predict(
        self,
        conditions: predictions.Conditions | None = None,
        quantiles: Sequence[float] = (0.1, 0.3, 0.5, 0.7, 0.9),
    ) -> pd.DataFrame:
        """Predict the probability, the mean time and the time quantiles of each response.

        The predictions are those of the fitted process alone, without lapses, deadline or window.

        Args:
            conditions: A table, or a dict of lists, with the columns that the model reads; by
                default those that were fitted. Without the `by` columns it is for every group.
            quantiles: The levels, which name the columns `q0.1` and so on.

        Returns:
            A row for each condition and `boundary`: `"upper"`, `"lower"`, or the label of a choice.
            It has the `probability`, and the `mean` and quantile times. They are NaN where a
            group's trials do not determine them, as for a level that it lacks.

        Example:
            >>> table = result.predict({"coh": [0.1, 0.5]}, quantiles=[0.5])
        """
        with jax.enable_x64(True):
            study = Fitted(self).study()
            labels = self.groups[study.by]
            return predictions.predict(study, labels, self._coefficients, conditions, quantiles)

    def to_json(self) -> str:
        """The text that `save` writes. docs/files.md describes its keys."""
        is_users = isinstance(self._model, Model) and not self._model.signature.is_built_in
        if is_users and self._saved_scores is None:
            # The scores are optional, so a failure to compute them must not prevent saving.
            with jax.enable_x64(True), contextlib.suppress(ValueError):
                fitted = Fitted(self)
                vars(self)["_saved_scores"] = fitted.some_scores(fitted.study())
        return storage.encode(vars(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for `load`. An existing file is replaced whole or not at all.

        Args:
            path: The file to write.

        Example:
            >>> result.save("fit.json")
        """
        with _files.replacing(path) as file:
            file.write(self.to_json().encode())


class Fitted:
    """A result as the rest of jaxfpt uses it: with its model, and the trials' conditions.

    Attributes:
        conditions: For each trial, the `by` columns and those that the model reads.
        coefficients: `[group, term]`, with one solution where there are many.
        longest: Each group's longest time, which bounds its lapses.
        digest: A fingerprint of the responses, if the result has one.
    """

    def __init__(self, result: FitResult) -> None:
        self.result, self.conditions, self.digest = result, result._conditions, result._digest
        self.coefficients, self.longest = result._coefficients, result._longest

    def groups(self) -> np.ndarray:
        """The numbers of the groups that could be fitted. There must be some."""
        fitted = np.flatnonzero(~np.isnan(self.coefficients).any(axis=1))
        if not fitted.size:
            raise ValueError(f"no group was fitted: {self.result.groups['message'].iloc[0]}")
        return fitted

    def study(self) -> Study:
        """Rebuild the study that was fitted. Its table has the conditions but no responses."""
        result, table = self.result, self.conditions
        stored, model = result.specification, result._model
        if model is None:
            advice = typed("jaxfpt.load(path, model=...)", "--model FILE.py:NAME")
            raise ValueError(
                f"this result is of the function {stored['model']!r}, and a file holds no code. "
                f"Pass the function: {advice}"
            )
        if isinstance(model, Model):
            model.refuse_if_changed()
        params = {name: _setting(value) for name, value in stored["params"].items()}
        lapse, lapse_range = _setting(stored["lapse"]), stored.get("lapse_range")
        specification = specify(model, params, lapse, table, lapse_range, Options.of(stored))
        fitted = result.table[["parameter", "term"]][: self.coefficients.shape[1]]
        if specification.terms != list(fitted.itertuples(index=False, name=None)):
            raise ValueError("the model's parameters and terms are not those that were fitted")
        censoring, copies = Censoring.of(stored), result._copies_of_choice
        study = Study(specification, stored["objective"], censoring, table, stored["by"], copies)
        if not isinstance(model, Model):
            self._refuse_another_model(study)
            # From here on, a loaded result does not follow the globals of its model either.
            vars(result)["_model"] = specification.model
        return study

    def some_scores(self, study: Study) -> np.ndarray:
        """The log densities of each choice in a few trials, at half their group's longest time."""
        group, specification = group_numbers(study.table, study.by), study.specification
        rows = np.flatnonzero(np.isin(group, self.groups()))
        rows = rows[np.linspace(0, len(rows) - 1, _SCORED_TRIALS).astype(int)]
        process = specification.model(specification.arguments(self.coefficients, group[rows], rows))
        choices = np.resize(specification.choices, len(rows))
        return np.asarray(process.logpdf(self.longest[group[rows]] / 2, choices))

    def _refuse_another_model(self, study: Study) -> None:
        """Raise an error if the model does not give the log densities that were saved."""
        if (saved := self.result._saved_scores) is None:
            return
        tolerance, found = 1e-2 if study.specification.solved else 1e-6, self.some_scores(study)
        known = np.isfinite(saved)
        if saved.shape != found.shape or not np.allclose(
            found[known], saved[known], tolerance, tolerance
        ):
            raise ValueError(
                f"the model {study.specification.model.signature.name} does not give the densities "
                "that it gave when this result was saved. It is another function, or a value that "
                "it reads, such as a global, has changed"
            )

    def study_of(self, trials: pd.DataFrame) -> Study:
        """Rebuild the study with the responses of `trials`, which must be those of the fit."""
        study = self.study()
        with unannounced():
            table = scored(trials, study.censoring)[1].reset_index(drop=True)
        study = study._replace(table=with_choices(table, study.specification, study.censoring))
        if len(table) != len(self.conditions):
            raise ValueError(
                f"trials must be the {len(self.conditions)} that were fitted, but there are "
                f"{len(table)}"
            )
        if self.digest not in (None, study.digest()):
            raise ValueError("trials must be those that were fitted, but their responses differ")
        for name, column in self.conditions.items():
            given = study.table.get(name)
            if given is None or not np.array_equal(column.dropna(), given[column.notna()]):
                raise ValueError(
                    f"trials must be those that were fitted, in order, but column {name!r} differs"
                )
        return study


def checked_result(result: object, name: str = "result") -> FitResult:
    if not isinstance(result, FitResult):
        raise ValueError(f"{name} must be a result from fit, not {type(result).__name__}")
    return result


def likelihood_fit(result: object, name: str = "result") -> FitResult:
    result = checked_result(result, name)
    if (objective := result.specification["objective"]) != "likelihood":
        raise ValueError(f"{name} must be a fit by likelihood, but its objective is {objective!r}")
    return result


def _setting(stored: dict[str, Any] | float) -> Free | float:
    return Free(**stored) if isinstance(stored, dict) else stored


def table_of(labels: pd.DataFrame, study: Study, estimates: Estimates) -> pd.DataFrame:
    """Build a result's `table`, with a row for each group and term, and Wald intervals."""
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
        "model": specification.model.signature.name,
        "params": settings,
        "lapse": lapse,
        "by": study.by,
        "objective": study.objective,
        **specification.options.stored(),
        **study.censoring.stored(),
        **({"lapse_range": list(specification.lapse_range)} if specification.lapse_range else {}),
    }


def assemble(
    study: Study, fitted: list[GroupTrials], estimates: Estimates, notices: list[str]
) -> FitResult:
    """Build a `FitResult` from each group's trials and estimates."""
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
    deadline = [study.censoring.deadline] if isinstance(study.censoring.deadline, str) else []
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
        model: The model, if it is not a ready-made one, and `simulate` or `predict` is wanted.

    Returns:
        The result as it was saved, by this release or by any before it.

    Example:
        >>> result.save("fit.json")
        >>> load("fit.json").loglik == result.loglik
        True
    """
    try:
        parts = storage.decode(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if model is None:
        model = registry.named(parts["specification"]["model"])
    return FitResult(**parts, _model=model)

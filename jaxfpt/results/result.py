"""`FitResult`, which holds the outcome of a fit, and `load`, which opens a saved one."""

import contextlib
import dataclasses
import functools
import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxfpt
from jaxfpt import _checks, _files
from jaxfpt._notices import typed, unannounced
from jaxfpt._xla.settings import double_precision
from jaxfpt.design import arguments, column, simulation
from jaxfpt.design.binding import Model
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.contaminants import AUTO, EDGES, FAST_GUESSES, SHARES, Contaminants
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.design.learning.learners import OBSERVED, Learner
from jaxfpt.design.learning.rule import Learning
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.objectives import saturated_loglik
from jaxfpt.design.specification import specify
from jaxfpt.design.staircase import Staircase
from jaxfpt.design.states import chain
from jaxfpt.design.states.chain import HiddenStates, States
from jaxfpt.design.study import (
    GroupTrials,
    Origin,
    Study,
    contaminants_of,
    group_numbers,
    histories,
    scored,
)
from jaxfpt.extend.protocol import Process
from jaxfpt.io import series
from jaxfpt.io.angles import were_doubled
from jaxfpt.io.checks import UNIT
from jaxfpt.io.cuts import WINDOW
from jaxfpt.io.labels import LISTED
from jaxfpt.models import registry
from jaxfpt.results import contrasts, learning, predictions, recorded, states, storage, summary
from jaxfpt.results.estimates import Estimates, beside, reached_optimum, table_of
from jaxfpt.results.learning import Recorded, described_learner, recorded_history, refuse_another

# A saved result recognises a user's model by its log densities in this many trials.
_SCORED_TRIALS = 11
# Each person's bias is estimated from this many replicas, whose noise the t test takes in.
_BIAS_REPLICAS = 10
# A posterior's probabilities of hidden states are averaged over this many draws.
_DRAWS = 40
# Saving a time to a file may change it by this much.
_ROUNDING = 1e-8
_FOR_POSTERIORS = (
    ". A posterior has its own intervals and contrasts, in cell_means and bayes.contrast"
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The outcome of `fit`.

    Attributes:
        table: The `by` columns, `parameter`, `term`, `estimate`, `se`, a 95% interval from
            `lower` to `upper`, and whether the group's fit `converged`. What the data do not
            determine is NaN. If any parameter has a `link`, a column names the scale of each row.
        groups: A row for each group: the `by` columns, `n`, `loglik`, `aic`, `bic`, `converged`,
            and a `message` that is empty when all is well. The shares of `fast_guesses`,
            `slow_lapses` and lapses with `no_response` follow, where they were estimated. With
            `objective="quantile"` the log-likelihood is that of the bins, and `g2` is added; with
            `"simulation"` there is none, and `distance` is added.
        specification: The model's name, `params`, `lapse`, `by` and `objective`, as plain data;
            and `deadline`, `window`, `go_no_go`, `lapse_range`, `choices`, `stimulus`,
            `per_option`, `columns`, `learning` and `states` if they were given.
        notices: Sentences on what a careful reader of this fit should know, each with its cause and
            remedy: trials that were left out, a deadline that was inferred, a parameter on a
            bound, and the like. It is empty when nothing was found.
    """

    table: pd.DataFrame
    groups: pd.DataFrame
    specification: dict[str, Any]
    _conditions: pd.DataFrame  # for each trial, the `by` columns and those that the model reads
    _coefficients: np.ndarray  # [group, term], with one solution where there are many
    _longest: np.ndarray  # each group's longest time, which bounds its contaminants
    _digest: str | None  # a hash of the responses, by which the fitted trials are recognised
    _model: Model | Callable[..., Process] | None
    notices: list[str] = dataclasses.field(default_factory=list)
    _copies_of_choice: tuple[str, ...] = ()
    _saved_scores: np.ndarray | None = None  # by which to recognise a user's model when loading
    _history: Recorded | None = None  # every trial, with learning or hidden states
    _covariance: np.ndarray | None = None  # [group, term, term]; some saved results lack it
    _edges: np.ndarray | None = None  # of each group's contaminants, if it has shares of them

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

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of each group's estimates, one below another.

        Its columns are labelled by `parameter` and `term`, and its rows by the `by` columns as
        well, so `covariance.loc[subject]` is one person's; with two `by` columns, that is
        `covariance.loc[(group, subject)]`. A term with no `se` has NaN.
        """
        labels, terms = self.table.loc[:, :"term"], self._terms
        return pd.DataFrame(
            self._covariances().reshape(len(labels), -1).copy(),
            pd.MultiIndex.from_frame(labels),
            pd.MultiIndex.from_tuples(terms, names=["parameter", "term"]),
        )

    @property
    def _terms(self) -> list[contrasts.Term]:
        first = self.table[: self._coefficients.shape[1]]
        return list(zip(first["parameter"], first["term"], strict=True))

    def _covariances(self) -> np.ndarray:
        if self._covariance is None:
            raise ValueError("this result was saved without its covariance: fit the trials again")
        return self._covariance

    def _study(self) -> Study:
        with double_precision():
            return Fitted(self).study()

    @functools.cached_property
    def _biases(self) -> np.ndarray:
        """The small-sample bias of each estimate `[group, term]`, by the parametric bootstrap."""
        simulable, history = self, self._history
        if history and history.learner and history.learner.draw is None:
            learner = dataclasses.replace(history.learner, draw=OBSERVED)
            simulable = dataclasses.replace(self, _history=history._replace(learner=learner))
        # The bootstrap refits, so it lies above this layer, and is reached by its public name.
        key, is_slow = Fitted(self).replica_key(), self._study().specification.solved
        with unannounced():
            table = jaxfpt.bootstrap(simulable, key, _BIAS_REPLICAS, progress=is_slow)
        return table["bias"].to_numpy().reshape(len(self.groups), -1)

    def contrast(
        self,
        contrast: contrasts.Contrast,
        across: str | None = None,
        *,
        between: str | Sequence[str] | None = None,
        paired: bool | str | Sequence[str] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate a weighted sum of coefficients, and test whether it is 0.

        Args:
            contrast: Text such as `"a[accuracy] - a[speed]"`, `"v[coh]"` or `"w - 0.5"`. In
                brackets is a term of `table`, or just its level if that is clear. Or a dict of
                weights, such as `{("v", "coh"): 1}`. With a link, it is on the scale of the link,
                which you may write out, as in `"logit(w) - 0.2"`. A derived quantity may be named
                too.
            across: The `by` column that tells people apart, for a t test of their mean. By default
                each group gets a Wald test of its own.
            between: Other `by` columns, such as patients and controls. The tests across people are
                then of their main effects and interactions. A difference is of a later level minus
                an earlier one, in sorted order.
            paired: Whether the same people are at all of those levels, or the columns for which
                they are. It must be given if levels have labels of people in common.
            level: The probability that an interval is to cover.

        Returns:
            A row for each group, with the `contrast` as it was understood, its `estimate`, `se`,
            `lower`, `upper`, `z` and two-sided `p`. Across people there is a row for each level of
            the other `by` columns, with the number of `people`, and `t` and `df` in place of `z`.
            An effect of over two levels has a row with `F` and `df_effect`, and then one for each
            difference, whose `p_holm` allows for their number.

        Example:
            >>> table = result.contrast("t0 - 0.3")
        """
        estimate, se = (
            self.table[x].to_numpy().reshape(len(self.groups), -1) for x in ("estimate", "se")
        )
        coefficients = contrasts.Coefficients(
            values=estimate,
            se=se,
            groups=self.groups,
            by=self.specification["by"],
            terms=self._terms,
            links={name: summary.linked(self.specification, name) for name, _ in self._terms},
            covariance=self._covariances,
            biases=lambda: self._biases,
            study=None if self._model is None else self._study,
            is_usable=reached_optimum(self.table, self.groups),
        )
        return contrasts.tested(coefficients, contrast, across, between, paired, level)

    def __repr__(self) -> str:
        text = summary.describe(self.specification, self.table, self.groups, self.notices)
        return summary.printable(text)

    def simulate(self, key: jax.Array, staircase: Staircase | None = None) -> pd.DataFrame:
        """Repeat the experiment with the fitted model, its contaminants, deadline and window.

        Args:
            key: A JAX random key.
            staircase: For the stop-signal task, what sets the delays. By default they are the
                recorded ones.

        Returns:
            A new `rt` and `choice` for each fitted trial, in order, beside the columns that the fit
            used. Choices are coded as by `read_trials`. A trial with no response, and a group that
            could not be fitted, get NaN for both. With learning, the model learns from its own
            choices, and the table has its rewards. It then has a row for every trial that `fit`
            was given, and those that were not scored are as they were recorded. With hidden states,
            the column `simulated_state` has the state of each trial.

        Raises:
            ValueError: If a predictor is a copy of the choice, as does `predict`; or if a learner
                has no way to get the rewards of unchosen options.

        Example:
            >>> replica = result.simulate(jax.random.key(1))
        """
        key = _checks.checked_key(key)
        with double_precision():
            study = simulation.with_continued_fixations(Fitted(self).study(), key)
            group = group_numbers(study.table, study.by)
            rows = np.flatnonzero(np.isin(group, Fitted(self).groups()))
            truth = self._coefficients, Fitted(self).contaminants
            if staircase is None:
                simulated = simulation.simulate(study, rows, group[rows], *truth, key)
            else:
                tracked, responses = staircase.run(study, rows, group[rows], *truth, key)
                whole = pd.concat([tracked, study.table.drop(index=rows)]).sort_index()
                study, simulated = study._replace(table=whole), simulation.Simulated(responses)
        if study.specification.learning is None:
            table = study.table.join(pd.DataFrame(simulated.responses, rows))
        else:
            table = learning.simulated_history(study, rows, simulated)
        if study.specification.states is not None:
            table[states.SIMULATED] = states.labelled(study, rows, simulated.states)
        table.attrs = {UNIT: "s"}
        table = study.specification.responses.as_read(table)
        if (window := study.censoring.window) is not None:
            table.attrs[WINDOW] = [window[0] or 0.0, window[1] or np.inf]
        if "choices" in self.specification:
            table.attrs[LISTED] = self.specification["choices"]
        return table

    def predict(
        self,
        conditions: predictions.Conditions | None = None,
        quantiles: Sequence[float] = (0.1, 0.3, 0.5, 0.7, 0.9),
    ) -> pd.DataFrame:
        """Predict the probability, the mean time and the time quantiles of each response.

        The predictions are those of the fitted process, without contaminants, deadline or window.

        Args:
            conditions: A table, or a dict of lists, with the columns that the model reads; by
                default those that were fitted. Without the `by` columns it is for every group.
                With learning, a column `values` has a list of each choice's value; by default
                there is a condition for each trial, with the values learned by then. With hidden
                states, each condition is for every `state`, unless it has that column.
            quantiles: The levels, which name the columns `q0.1` and so on.

        Returns:
            A row for each condition and `boundary`: `"upper"`, `"lower"`, or the label of a choice.
            It has the `probability`, and the `mean` and quantile times. They are NaN where a
            group's trials do not determine them, as for a level that it lacks. If the response
            is an angle there is one row for each condition, with the `mean_angle`, the `resultant`
            length and the `circular_sd` in place of `boundary` and `probability`. The last column
            says whether the group's fit `converged`.

        Example:
            >>> table = result.predict({"coh": [0.1, 0.5]}, quantiles=[0.5])
        """
        with double_precision():
            study = simulation.with_continued_fixations(Fitted(self).study(), jax.random.key(0))
            return predictions.predict(
                study, self.groups, self._coefficients, conditions, quantiles
            )

    def contaminants(self, trials: pd.DataFrame) -> pd.Series:
        """The probability that each trial is a contaminant, given its time and its choice.

        Args:
            trials: The table that was fitted.

        Returns:
            A probability for each trial, with the index of `trials`. A stated lapse counts too. It
            is NaN for a trial that was not scored, and in a group that could not be fitted.

        Example:
            >>> suspects = trials[result.contaminants(trials) > 0.5]
        """
        fitted = Fitted(likelihood_fit(self))
        with double_precision():
            study, probability = fitted.study_of(trials), np.full(len(trials), np.nan)
            for rows, padded in recorded.blocks(study, fitted.groups()):
                in_block = fitted.recorded(study, padded).outcomes()[1]
                probability[study.origin.places[rows]] = in_block[: len(rows)]
        return pd.Series(probability, trials.index, name="contaminant")

    def learned(self) -> pd.DataFrame:
        """The values and prediction errors of a fit with `learning`, as regressors for other data.

        Returns:
            A row for every trial that `fit` was given, scored or not, with its index. `value` is
            that of the chosen option before the trial's update, and `prediction_error` is the
            reward less that value. Columns such as `value_upper` and `prediction_error_left` have
            them for each choice, and are NaN where it was not offered, or its reward not seen.

        Example:
            >>> regressors = trials.join(result.learned())  # doctest: +SKIP
        """
        with double_precision():
            table = learning.values_and_errors(Fitted(self).study(), self._coefficients)
        assert self._history is not None
        return table.set_axis(self._history.index)

    @property
    def transitions(self) -> pd.DataFrame:
        """The probability of going from each hidden state to each, one group's below another's.

        Its rows are labelled by the `by` columns and `from`, and its columns by `to`, so
        `transitions.loc[subject]` is one person's matrix. If the probabilities depend on a column
        of the trials, these are their means over the group's trials.
        """
        with double_precision():
            return states.transitions(Fitted(self).study(), self._coefficients)

    def state_probabilities(self, trials: pd.DataFrame, *, filtered: bool = False) -> pd.DataFrame:
        """The probability of each hidden state in each trial, as regressors for other data.

        Args:
            trials: The table that was fitted.
            filtered: Whether to use only the responses up to each trial's own. By default all of a
                person's responses are used, the later ones too.

        Returns:
            The columns `state_1`, `state_2` and so on, with the index of `trials`. They are NaN for
            a trial that was not scored, and in a group that could not be fitted.

        Example:
            >>> regressors = trials.join(result.state_probabilities(trials))  # doctest: +SKIP
        """
        return Fitted(self).state_probabilities(trials, _checks.flag("filtered", filtered))

    def to_json(self) -> str:
        """The text that `save` writes. docs/reference/files.md describes its keys."""
        is_users = isinstance(self._model, Model) and not self._model.signature.is_built_in
        is_users |= self._history is not None and self._history.is_users
        if is_users and self._saved_scores is None:
            # The scores are optional, so a failure to compute them must not prevent saving.
            with double_precision(), contextlib.suppress(ValueError):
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
        contaminants: Each group's shares of contaminants, and the times that place them.
        digest: A fingerprint of the responses, if the result has one.
    """

    def __init__(self, result: FitResult) -> None:
        self.result, self.conditions, self.digest = result, result._conditions, result._digest
        self.coefficients = result._coefficients
        shares = result.groups.reindex(columns=SHARES).fillna(0).to_numpy(float)
        edges = np.zeros((len(shares), EDGES)) if result._edges is None else result._edges
        self.contaminants = Contaminants(result._longest, edges, shares)
        self._beliefs: states.Beliefs | None = None

    def groups(self) -> np.ndarray:
        """The numbers of the groups that could be fitted. There must be some."""
        fitted = np.flatnonzero(~np.isnan(self.coefficients).any(axis=1))
        if not fitted.size:
            raise ValueError(f"no group was fitted: {self.result.groups['message'].iloc[0]}")
        return fitted

    def covariance(self) -> np.ndarray:
        """`[group, term, term]`; NaN if the result was saved without it."""
        unknown = np.full((*self.coefficients.shape, self.coefficients.shape[1]), np.nan)
        return unknown if self.result._covariance is None else self.result._covariance

    def biases(self) -> np.ndarray:
        return self.result._biases

    def replicas(self) -> dict[str, np.ndarray] | None:
        """A posterior's predictive responses `[replica, trial]`, by the names of their columns."""
        return None

    def at_draws(self, count: int) -> Sequence["Fitted"]:
        """For a posterior, copies that each stand at one of so many draws."""
        return []

    def process_numbers(self) -> np.ndarray:
        """Number the trials so that those with one process are equal."""
        if "learning" in self.result.specification:
            return np.arange(len(self.conditions))  # Each trial has values of its own.
        return group_numbers(self.conditions, list(self.conditions))

    def replica_key(self) -> jax.Array:
        """A key that is fixed by the responses, so that no two studies share their noise."""
        return jax.random.key(zlib.crc32((self.digest or "").encode()) // 2)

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
        censoring, copies = Censoring.of(stored), result._copies_of_choice
        asked, options = restored_options(stored, model), ResponseOptions.of(stored)
        learned, hidden = self._histories(asked)
        specification = specify(asked, table, options, learned, states=hidden)
        if specification.terms != result._terms:
            raise ValueError("the model's parameters and terms are not those that were fitted")
        censoring = censoring._replace(withholds=specification.responses.kind.withholds)
        study = Study(specification, stored["objective"], censoring, table, stored["by"], copies)
        study = study._replace(shares=tuple(x for x in SHARES if x in result.groups))
        if not isinstance(model, Model):
            self._refuse_another_model(study)
            # From here on, a loaded result does not follow the globals of its model either.
            vars(result)["_model"] = specification.model
            if (history := result._history) is not None and specification.learning is not None:
                vars(result)["_history"] = history._replace(rule=specification.learning.rule)
        return study

    def _histories(self, asked: ModelOptions) -> tuple[Learning | None, States | None]:
        if (history := self.result._history) is None:
            return None, None
        stored = self.result.specification
        if history.learner is None and "learning" in stored:
            raise ValueError(
                f"this result is of the learner {stored['learning']['rule']!r}, and a file holds "
                "no code. Pass the learner: jaxfpt.load(path, learning=...)"
            )
        asked, options = (
            dataclasses.replace(asked, learning=history.learner),
            ResponseOptions.of(stored),
        )
        learned, hidden = histories(asked, history.table, history.scored, stored["by"], options)
        return learned and learned._replace(traced=history.rule), hidden

    def some_scores(self, study: Study) -> np.ndarray:
        """The log densities of each choice in a few trials, at half their group's longest time."""
        group, specification = group_numbers(study.table, study.by), study.specification
        rows = np.flatnonzero(np.isin(group, self.groups()))
        rows = rows[np.linspace(0, len(rows) - 1, _SCORED_TRIALS).astype(int)]
        process = arguments.process(specification, self.coefficients, group[rows], rows)
        choices = np.resize(specification.choices, len(rows))
        return np.asarray(process.logpdf(self.contaminants.longest[group[rows]] / 2, choices))

    def _refuse_another_model(self, study: Study) -> None:
        """Raise an error if the model does not give the log densities that were saved."""
        if (saved := self.result._saved_scores) is None:
            return
        specification, scores = study.specification, self.some_scores(study)
        tolerance, finite = 1e-2 if specification.solved else 1e-6, np.isfinite(saved)
        if saved.shape != scores.shape or not np.allclose(
            scores[finite], saved[finite], tolerance, tolerance
        ):
            learner = "" if specification.learning is None else "; or else the learner has"
            raise ValueError(
                f"the model {specification.model.signature.name} does not give the densities that "
                "it gave when this result was saved. It is another function, or a value that it "
                f"reads, such as a global, has changed{learner}"
            )

    def beliefs(self, study: Study) -> states.Beliefs:
        """What the responses of a study from `study_of` say of its hidden states."""
        if self._beliefs is None:
            self._beliefs = states.beliefs(
                study, self.coefficients, self.contaminants, self.groups()
            )
        return self._beliefs

    def state_probabilities(self, trials: pd.DataFrame | None, filtered: bool) -> pd.DataFrame:
        """See `FitResult.state_probabilities`. A posterior's are averaged over some draws."""
        with double_precision():
            study = self.study_of(trials)
            each = [x.beliefs(x.study()) for x in self.at_draws(_DRAWS)] or [self.beliefs(study)]
        return states.table(
            study, np.mean([x.filtered if filtered else x.smoothed for x in each], 0)
        )

    def recorded(
        self, study: Study, rows: np.ndarray, given_earlier: bool = True
    ) -> recorded.RecordedResponses | states.OverStates:
        """The distribution of the response in some rows of a study from `study_of`.

        Hidden states have their probabilities `given_earlier` responses, or else given none.
        """
        of_state = functools.partial(
            recorded.RecordedResponses, study, self.coefficients, self.contaminants, rows
        )
        if (hidden := study.specification.states) is None:
            return of_state()
        each, beliefs = [of_state(k) for k in range(hidden.chain.n)], self.beliefs(study)
        weights = beliefs.predicted if given_earlier else beliefs.expected
        return states.OverStates(each, weights[:, rows], beliefs.smoothed[:, rows])

    def study_of(self, trials: pd.DataFrame | None) -> Study:
        """Rebuild the study with the responses of `trials`, which must be those of the fit."""
        if trials is None:
            raise ValueError("a result holds no responses, so pass the trials that were fitted")
        study = self.study()
        with unannounced():
            table = scored(trials, study.censoring)[1]
        origin, table = Origin(trials.index, table.index.to_numpy()), table.reset_index(drop=True)
        study = study.with_trials(table)._replace(origin=origin)
        if len(table) != len(self.conditions):
            raise ValueError(
                f"trials must be the {len(self.conditions)} that were fitted, but there are "
                f"{len(table)}"
            )
        if self.digest not in (None, study.digest()):
            raise ValueError("trials must be those that were fitted, but their responses differ")
        storage.refuse_other_conditions(self.conditions, study.table)
        if (history := self.result._history) is not None:
            fitted, passed = history.table["rt"].to_numpy()[history.scored], study.table["rt"]
            if np.nanmax(np.abs(fitted - passed.to_numpy())) > _ROUNDING:
                raise ValueError("trials must be those that were fitted, but their order differs")
        return study


def is_posterior(fit: object) -> bool:
    """Whether this is ArviZ data, which is known without importing ArviZ."""
    return type(fit).__name__ in ("DataTree", "InferenceData")


def checked_result(result: object, name: str = "result") -> FitResult:
    if not isinstance(result, FitResult):
        kind, advice = type(result).__name__, _FOR_POSTERIORS if is_posterior(result) else ""
        raise ValueError(f"{name} must be a result from fit, not {kind}{advice}")
    return result


def likelihood_fit(result: object, name: str = "result") -> FitResult:
    result = checked_result(result, name)
    if (objective := result.specification["objective"]) != "likelihood":
        raise ValueError(f"{name} must be a fit by likelihood, but its objective is {objective!r}")
    return result


def _setting(stored: dict[str, Any] | float | str) -> Free | float | str:
    return Free(**stored) if isinstance(stored, dict) else stored


def restored_options(stored: dict[str, Any], model: Any) -> ModelOptions:
    """As much of the arguments of a fit as `specify` needs, from their description."""
    params: dict[str, Any] = {name: _setting(x) for name, x in stored["params"].items()}
    params |= {name: column.restored(x) for name, x in stored.get("columns", {}).items()}
    return ModelOptions(
        model=model,
        params=params,
        lapse=_setting(stored["lapse"]),
        lapse_range=stored.get("lapse_range"),
        go_no_go=stored.get("go_no_go", False),
        states=HiddenStates(**stored["states"]) if "states" in stored else None,
    )


def described(study: Study) -> dict[str, Any]:
    """A study's model and settings, as plain data."""
    specification = study.specification
    settings: dict[str, Any] = {p.name: dataclasses.asdict(p.free) for p in specification.estimated}
    settings.update(specification.fixed)
    lapse = settings.pop("lapse")
    sources, inputs = specification.columns, specification.model.signature.from_columns
    named = {x: source for x, source in sources.items() if source != column.Column(x)}
    named |= {x: source for x, source in sources.items() if x not in inputs}
    learner = specification.learning.learner if specification.learning else None
    return {
        "model": specification.model.signature.name,
        "params": settings,
        "lapse": AUTO if FAST_GUESSES in study.shares else lapse,
        "by": study.by,
        "objective": study.objective,
        **({"wrap": 180} if were_doubled(study.table) else {}),
        **specification.options.stored(),
        **study.censoring.stored(),
        **({"lapse_range": list(specification.lapse_range)} if specification.lapse_range else {}),
        **({"columns": {x: column.stored(named[x]) for x in named}} if named else {}),
        **({} if learner is None else {"learning": described_learner(learner)}),
        **({"states": chain.stored(specification.states.asked)} if specification.states else {}),
    }


def assemble(
    study: Study, fitted: list[GroupTrials], estimates: Estimates, notices: list[str]
) -> FitResult:
    """Build a `FitResult` from each group's trials and estimates."""
    labels, n = study.labels(), np.array([len(group.members) for group in fitted])
    loglik = np.where(study.objective == "simulation", np.nan, estimates.score)
    groups = {
        "n": n,
        "loglik": loglik,
        "aic": 2 * estimates.dimension - 2 * loglik,
        "bic": np.log(n) * estimates.dimension - 2 * loglik,
        "converged": estimates.converged,
        "message": estimates.message.tolist(),
    }
    for name in study.shares:
        groups[name] = np.where(np.isnan(loglik), np.nan, estimates.shares[:, SHARES.index(name)])
    longest, edges, _ = contaminants_of(fitted, estimates.shares)
    if study.objective == "quantile":
        groups["g2"] = 2 * (np.array([saturated_loglik(group.rows) for group in fitted]) - loglik)
    elif study.objective == "simulation":
        groups["distance"] = -estimates.score / n
    specification, kept = study.specification, study.needed_columns
    conditions = study.table[kept].copy()
    for name in specification.series_columns:
        # A copy of a table would share its lists with the user's.
        conditions[name] = series.from_text(conditions[name]).map(np.array)
    return FitResult(
        table=table_of(labels, study, estimates),
        groups=beside(labels, groups),
        specification=described(study),
        notices=notices,
        _conditions=conditions,
        _coefficients=estimates.coefficients,
        _longest=longest,
        _digest=study.digest(),
        _model=specification.model,
        _history=recorded_history(study, kept),
        _covariance=estimates.covariance,
        _edges=edges if study.shares else None,
    )


def load(
    path: str | os.PathLike[str],
    model: Callable[..., Process] | None = None,
    learning: Learner | None = None,
) -> FitResult:
    """Open a saved result. Nothing in the file is run as code.

    Args:
        path: A file from `FitResult.save`, or from `jaxfpt fit --json` or `--output`.
        model: The model, if it is not a ready-made one, and `simulate` or `predict` is wanted.
        learning: The learner of a fit, if it is one of your own; or to give it another `draw`.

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
    if learning is not None:
        refuse_another(learning, parts["specification"].get("learning"))
        parts["_history"] = parts["_history"]._replace(learner=learning)
    return FitResult(**parts, _model=model)

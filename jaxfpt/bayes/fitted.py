"""A posterior with its model rebuilt: for cell means, and for pictures and checks of fit."""

import copy
import dataclasses
import itertools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import arviz
import numpy as np
import pandas as pd

from jaxfpt._notices import unannounced
from jaxfpt._xla.settings import double_precision
from jaxfpt.bayes import random_effects, saved
from jaxfpt.bayes.population import Scale, pooling_scale
from jaxfpt.bayes.random_effects import Grouping, Personal
from jaxfpt.bayes.tables import Posterior, stored
from jaxfpt.bayes.term_order import in_standard_order
from jaxfpt.design.contaminants import SHARES
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.specification import Estimated, specify
from jaxfpt.design.study import Origin, Study, group_numbers, histories, with_every_choice
from jaxfpt.results import learning as learning_results
from jaxfpt.results.estimates import Estimates
from jaxfpt.results.result import Fitted, assemble, restored_options
from jaxfpt.results.storage import plain_rows


class Draws(NamedTuple):
    """One parameter's draws on its scale of pooling, with the chains end to end."""

    scale: Scale
    mu: np.ndarray  # [draw, term]
    theta: np.ndarray  # [draw, person, term]
    loading: np.ndarray  # [term, effect]: how each of a person's random effects moves the terms
    effects: list[str]


def _flat(variable: Any, *shape: int) -> np.ndarray:
    return np.asarray(variable.values).reshape(variable.shape[0] * variable.shape[1], *shape)


def _terms_of(variable: Any) -> list[str]:
    axis = next((dim for dim in variable.dims if dim.endswith("_term")), None)
    return ["Intercept"] if axis is None else variable[axis].values.tolist()


def _draws(variables: Any, parameter: Estimated, chosen: Personal | None, people: int) -> Draws:
    name, terms, scale = parameter.name, parameter.design.terms, pooling_scale(parameter)
    effects = _terms_of(variables[f"{name}_tau"]) if "person" in variables[name].dims else []
    loading = np.eye(len(terms))[:, np.isin(terms, effects)] if chosen is None else chosen.loading
    theta = scale.forward(_flat(variables[name], -1, len(terms)))
    mu = np.zeros((len(theta), len(terms)))
    mu[:, slice(None) if chosen is None else chosen.has_mean] = _flat(variables[f"{name}_mu"], -1)
    return Draws(scale, mu, np.broadcast_to(theta, (len(mu), people, len(terms))), loading, effects)


class FittedPosterior(Fitted):
    """As a `Fitted`, it stands at the posterior mean of each person's coefficients.

    Attributes:
        hierarchical: The study, with the designs that the posterior's variables have.
        draws: Those of each parameter, by its name.
        crossed: The further groupings, such as items.
    """

    def __init__(self, posterior: Posterior, trials: pd.DataFrame | None) -> None:
        self.posterior, specification = posterior, stored(posterior, "specification")
        self._variables, self._trials = posterior["posterior"], saved.trials_of(posterior, trials)
        with double_precision(), unannounced():
            self.hierarchical, personal, self.crossed = self._rebuilt(specification)
            people = len(self.hierarchical.members())
            self.draws = {
                p.name: _draws(self._variables, p, personal.get(p.name), people)
                for p in self.hierarchical.specification.estimated
            }
            self._stand_at(slice(None))

    def _rebuilt(
        self, specification: dict[str, Any]
    ) -> tuple[Study, dict[str, Personal], tuple[Grouping, ...]]:
        (given, table, censoring, _), by = self._trials, specification["by"]
        origin, table = Origin(given.index, table.index.to_numpy()), table.reset_index(drop=True)
        (model, learner), offered = saved.code_of(self.posterior), ResponseOptions.of(specification)
        asked = dataclasses.replace(restored_options(specification, model), learning=learner)
        params, lapse, _, self._chosen = random_effects.split_formulas(
            table, asked.params, asked.lapse, by
        )
        learning = states = None
        if asked.learning or asked.states:
            whole = with_every_choice(given, censoring, offered.number)
            learning, states = histories(asked, whole, origin.places, by, offered)
        asked = dataclasses.replace(asked, params=params, lapse=lapse)
        fixed = specify(asked, table, offered, learning, states=states)
        constants = (
            self.posterior["constant_data"] if hasattr(self.posterior, "constant_data") else {}
        )
        shares = tuple(x for x in SHARES if x in constants)
        censoring = censoring._replace(withholds=fixed.responses.kind.withholds)
        typed = Study(fixed, "likelihood", censoring, table, by, origin=origin, shares=shares)
        # jaxfpt 0.2 coded the terms in the order in which they were typed.
        for study in (in_standard_order(typed), typed):
            resolved = random_effects.resolve(study.with_trials(table), self._chosen)
            estimated = resolved[0].specification.estimated
            has_terms = all(_terms_of(self._variables[p.name]) == p.design.terms for p in estimated)
            if has_terms and stored(self.posterior, "people") == plain_rows(study.labels()):
                return resolved
        raise ValueError("trials must be those that were fitted, but their people or levels differ")

    def attributes(self) -> dict[str, str]:
        """The `attrs` with which the posterior needs neither its trials nor its code again."""
        return saved.attributes(
            self.hierarchical, random_effects.columns_of(self._chosen, self.crossed)
        )

    def crossed_effects(self, grouping: Grouping, name: str) -> np.ndarray:
        """A further grouping's effects `[draw, level, effect]` on one parameter."""
        return _flat(self._variables[f"{name}_{grouping.name}"], len(grouping.labels), -1)

    def factor(self, prefix: str, effects: list[tuple[str, str]]) -> np.ndarray:
        """The Cholesky factor `[draw, effect, effect]` of a grouping's covariance."""
        variables, names = self._variables, list(dict.fromkeys(name for name, _ in effects))
        tau = np.hstack([_flat(variables[f"{name}_{prefix}tau"], -1) for name in names])
        matrix = np.tile(np.eye(len(effects)), (len(tau), 1, 1))
        if f"{prefix}other_coefficient" in variables.dims:
            matrix = _flat(variables[f"{prefix}correlation"], len(effects), len(effects))
        for i, j in itertools.combinations(range(len(effects)), 2):
            key, pair = f"{effects[i][0]}_{prefix}correlation", f"{effects[i][1]}, {effects[j][1]}"
            is_related = effects[i][0] == effects[j][0] and key in variables
            if is_related and pair in variables[f"{key}_pair"]:
                matrix[:, i, j] = matrix[:, j, i] = _flat(variables[key].sel({f"{key}_pair": pair}))
        return tau[..., None] * np.linalg.cholesky(matrix + 1e-12 * np.eye(len(effects)))

    def _at(self, parameter: Estimated, which: slice) -> tuple[Estimated, np.ndarray]:
        """A parameter and its coefficients `[person, term]`, at the mean of some draws.

        What further groupings add in each trial becomes one more term, whose coefficient is 1.
        """
        design, (scale, _, theta, _, _) = parameter.design, self.draws[parameter.name]
        coefficients = scale.inverse(theta[which]).mean(0)
        if not (groupings := [x for x in self.crossed if parameter.name in x.designs]):
            return parameter, coefficients

        def in_trials(matrix: np.ndarray, weights: np.ndarray, level: np.ndarray) -> np.ndarray:
            return np.sum(matrix * weights[np.repeat(level, design.width)], axis=1)

        person = group_numbers(self.hierarchical.table, self.hierarchical.by)
        personal = pooled = in_trials(design.matrix, scale.forward(coefficients), person)
        for x in groupings:
            effects = self.crossed_effects(x, parameter.name)[which].mean(0)
            pooled = pooled + in_trials(x.designs[parameter.name].matrix, effects, x.level)
        matrix = np.column_stack([design.matrix, scale.inverse(pooled) - scale.inverse(personal)])
        longer = Design(
            matrix, [*design.terms, "further groupings"], design.reads, None, design.width
        )
        return parameter._replace(design=longer), np.c_[coefficients, np.ones(len(coefficients))]

    def _stand_at(self, which: slice) -> None:
        study = self.hierarchical
        estimated, parts = zip(
            *(self._at(p, which) for p in study.specification.estimated), strict=True
        )
        specification = dataclasses.replace(study.specification, estimated=list(estimated))
        self._study, coefficients = study._replace(specification=specification), np.hstack(parts)
        estimates = Estimates.blank(*coefficients.shape)._replace(coefficients=coefficients)
        estimates.identified[:] = estimates.settled[:] = True
        for name in study.shares:
            estimates.shares[:, SHARES.index(name)] = self.posterior["constant_data"][name].values
        estimates.score[:] = 0  # There is no optimum, so the result has no log-likelihood to give.
        super().__init__(assemble(self._study, self._study.groups(), estimates, []))

    def at_draws(self, count: int) -> list[Self]:
        """Copies that each stand at one of so many draws, spread over the chains."""
        total, copies = len(next(iter(self.draws.values())).mu), []
        for draw in np.linspace(0, total - 1, count).astype(int):
            copies.append(copy.copy(self))
            copies[-1]._stand_at(slice(draw, draw + 1))
        return copies

    def study(self) -> Study:
        return self._study

    def study_of(self, trials: pd.DataFrame | None) -> Study:
        """The study, whose trials were checked as this was made."""
        return self._study

    def process_numbers(self) -> np.ndarray:
        """Trials with different items have different processes."""
        levels = pd.DataFrame([super().process_numbers(), *(x.level for x in self.crossed)]).T
        return group_numbers(levels, list(levels))

    def replicas(self) -> dict[str, np.ndarray] | None:
        if not hasattr(self.posterior, "posterior_predictive"):
            return None
        simulated = self.posterior["posterior_predictive"]
        return {name: _flat(simulated[name], -1) for name in self._study.kind.columns}


def state_probabilities(
    posterior: Any, trials: pd.DataFrame | None = None, *, filtered: bool = False
) -> pd.DataFrame:
    """The probability of each hidden state in each trial, averaged over 40 draws of a posterior.

    Args:
        posterior: From `bayes.fit` with `states`.
        trials: The table that was fitted, whose index the result is to have.
        filtered: As in `FitResult.state_probabilities`.

    Returns:
        The columns `state_1`, `state_2` and so on, with a row for each trial.

    Example:
        >>> regressors = state_probabilities(posterior, trials)  # doctest: +SKIP
    """
    return FittedPosterior(posterior, trials).state_probabilities(trials, bool(filtered))


def load(
    path: str | os.PathLike[str],
    trials: pd.DataFrame | None = None,
    model: Callable[..., Any] | None = None,
    learning: Learner | None = None,
) -> Any:
    """Open a saved posterior. Nothing in the file is run as code.

    `arviz.from_netcdf` does as well, if none of the further arguments is needed.

    Args:
        path: A file from `bayes.save`, or from `jaxfpt fit --bayes --output`.
        trials: The table that was fitted, for a posterior from jaxfpt 0.2, which lacks it.
        model: The model, if it is not a ready-made one.
        learning: The learner, if it is one of your own.

    Returns:
        The posterior, as `bayes.fit` gave it.

    Example:
        >>> posterior = load("posterior.nc")  # doctest: +SKIP
    """
    with open(path, "rb") as file:
        if file.read(4) != b"\x89HDF":
            raise ValueError(
                f"{os.fspath(path)} is no saved posterior. A fit opens with jaxfpt.load"
            )
    posterior = arviz.from_netcdf(os.fspath(path))
    specification, attrs = stored(posterior, "specification"), posterior["posterior"].attrs
    if learning is not None:
        learning_results.refuse_another(learning, specification.get("learning"))
    if model is not None or learning is not None:
        attrs["code"] = saved.token_of(saved.Code(model, learning))
    if trials is not None:
        attrs.update(FittedPosterior(posterior, trials).attributes())
    return posterior

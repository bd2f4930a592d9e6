"""`FitResult` and `load`."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfpt import _checks, _files
from jaxfpt.fitting import storage, summary
from jaxfpt.fitting.catalogue import BUILT_IN, BY_NAME
from jaxfpt.fitting.estimation import Estimate
from jaxfpt.fitting.objectives import OBJECTIVES, saturated_loglik
from jaxfpt.fitting.recording import Recording
from jaxfpt.fitting.search import GroupTrials
from jaxfpt.fitting.specification import Free, Specification, build, specify
from jaxfpt.process import Process, choices_of
from jaxfpt.trials.checks import UNIT

RESERVED = frozenset({*storage.TABLE_COLUMNS, *storage.GROUP_COLUMNS, *storage.OBJECTIVE_COLUMNS})

# Trials that fall outside a window are drawn again, at most this many times.
_REDRAWS = 2000
_Z95 = NormalDist().inv_cdf(0.975)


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
            and `deadline`, `window` and `go_no_go` if they were given.
    """

    table: pd.DataFrame
    groups: pd.DataFrame
    specification: dict[str, Any]
    _conditions: pd.DataFrame  # for each trial, the `by` columns and those that the model reads
    _coefficients: np.ndarray  # [group, term], with one solution where there are many
    _longest: np.ndarray  # each group's longest time, which bounds its lapses
    _model: Callable[..., Process] | None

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
        return summary.describe(self.specification, self.table, self.groups)

    def simulate(self, key: jax.Array) -> pd.DataFrame:
        """A new `rt` and `choice` for each fitted trial, in order, beside the columns the fit used.

        Lapses, the deadline and the window are included. A trial with no response, and a group that
        could not be fitted, get NaN for both.
        """
        recorded, key = Recording.of(self.specification), _checks.checked_key(key)
        with jax.enable_x64(True):
            process, lapse, longest, fitted = self._per_trial()
            rt, choice = _draw(process, lapse, longest, key)
            for i in range(_REDRAWS + 1):
                if not (outside := recorded.outside(rt) & fitted).any():
                    break
                again = _draw(process, lapse, longest, jax.random.fold_in(key, i + 2))
                rt, choice = np.where(outside, again[0], rt), np.where(outside, again[1], choice)
            else:
                raise ValueError("the fitted model all but never responds within the window")
        missed = ~fitted | (rt > recorded.deadlines(self._conditions))
        missed |= recorded.go_no_go & (choice == 0)
        table = self._conditions.assign(rt=rt, choice=choice)
        if missed.any():
            table = table.assign(rt=table["rt"].mask(missed), choice=table["choice"].mask(missed))
        table.attrs[UNIT] = "s"
        return table

    def to_json(self) -> str:
        """The text that `save` writes."""
        return storage.encode(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON. An existing file is replaced whole or not at all."""
        with _files.replacing(path) as file:
            file.write(self.to_json().encode())

    def _per_trial(self, rows: Any = slice(None)) -> tuple[Process, Any, np.ndarray, np.ndarray]:
        """For these trials: the process, the lapse, the group's longest time, and if it was fitted.

        A trial whose group was not has the arguments of another, to keep the process valid.
        """
        if self._model is None:
            raise ValueError(
                f"this result is of the function {self.specification['model']!r}, and a file holds "
                "no code. Pass the function: jaxfpt.load(path, model=...)"
            )
        params = {name: _setting(value) for name, value in self.specification["params"].items()}
        lapse = _setting(self.specification["lapse"])
        specification = specify(self._model, params, lapse, self._conditions)
        fitted = self.table[["parameter", "term"]][: self._coefficients.shape[1]]
        if specification.terms != list(fitted.itertuples(index=False, name=None)):
            raise ValueError("the model's parameters and terms are not those that were fitted")
        group = group_numbers(self._conditions, self.specification["by"])
        known = ~np.isnan(self._coefficients).any(axis=1)[group]
        if not known.any():
            raise ValueError(f"no group was fitted: {self.groups['message'].iloc[0]}")
        source = np.where(known, np.arange(len(known)), np.argmax(known))[rows]
        arguments = specification.arguments(self._coefficients, group)
        arguments = {name: x[source] if np.ndim(x) else x for name, x in arguments.items()}
        return (
            build(self._model, arguments),
            arguments["lapse"],
            self._longest[group][rows],
            known[rows],
        )


def _draw(process: Process, lapse: Any, longest: np.ndarray, key: jax.Array) -> tuple[Any, Any]:
    main, lapses = jax.random.split(key)
    time, choice = map(np.asarray, process.sample(main, longest.shape))
    slip, when, which = np.asarray(jax.random.uniform(lapses, (3, len(longest)), jnp.float64))
    lapsed, possible = slip < lapse, np.array(choices_of(process)[::-1])
    choice = np.where(lapsed, possible[(which * len(possible)).astype(int)], choice)
    return np.where(lapsed, (1 - when) * longest, time), choice.astype(np.int64)


def _setting(stored: Any) -> Free | float:
    return Free(**stored) if isinstance(stored, dict) else stored


def group_numbers(table: pd.DataFrame, by: list[str]) -> np.ndarray:
    """Each trial's group, counting from 0 in sorted order."""
    if not by:
        return np.zeros(len(table), np.int64)
    return table.groupby(by, sort=True, observed=True).ngroup().to_numpy()


def _name(model: Callable[..., Process]) -> str:
    name = getattr(model, "__name__", type(model).__name__)
    clashes = model not in BUILT_IN and name in BY_NAME
    return f"{name} (user's)" if clashes else name


def assemble(
    specification: Specification,
    objective: str,
    recorded: Recording,
    trials: pd.DataFrame,
    by: list[str],
    fitted: list[GroupTrials],
    estimates: list[Estimate],
) -> FitResult:
    """The result, from each group's trials and estimate."""
    members = [group.members for group in fitted]
    stacked = Estimate._make(map(np.array, zip(*estimates, strict=True)))
    labels = trials[by].iloc[[rows[0] for rows in members]].reset_index(drop=True)
    n = np.array([len(rows) for rows in members])
    loglik = np.where(OBJECTIVES[objective].is_likelihood, stacked.score, np.nan)
    groups = labels.assign(
        n=n,
        loglik=loglik,
        aic=2 * stacked.dimension - 2 * loglik,
        bic=np.log(n) * stacked.dimension - 2 * loglik,
        converged=stacked.converged,
        message=[estimate.message for estimate in estimates],
    )
    if objective == "quantile":
        groups["g2"] = 2 * (np.array([saturated_loglik(group.rows) for group in fitted]) - loglik)
    elif objective == "simulation":
        groups["distance"] = -stacked.score / n
    parameters, terms = zip(*specification.terms, strict=True)
    value = np.where(stacked.identified, stacked.coefficients, np.nan).ravel()
    se = stacked.se.ravel()
    table = labels.loc[labels.index.repeat(len(terms))].reset_index(drop=True)
    table = table.assign(
        parameter=list(parameters) * len(members),
        term=list(terms) * len(members),
        estimate=value,
        se=se,
        lower=value - _Z95 * se,
        upper=value + _Z95 * se,
    )
    settings: dict[str, Any] = {p.name: dataclasses.asdict(p.free) for p in specification.estimated}
    settings.update(specification.fixed)
    lapse = settings.pop("lapse")
    described = {
        "model": _name(specification.model),
        "params": settings,
        "lapse": lapse,
        "by": by,
        "objective": objective,
        **recorded.stored(),
    }
    deadline = [recorded.deadline] if isinstance(recorded.deadline, str) else []
    conditions = trials[list(dict.fromkeys([*by, *specification.reads, *deadline]))].copy()
    longest = np.array([group.rt.max() for group in fitted])
    return FitResult(
        table, groups, described, conditions, stacked.coefficients, longest, specification.model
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
        model = BY_NAME.get(parts[2]["model"])
    return FitResult(*parts, model)

"""What is to be fitted: a model, and what feeds each of its arguments."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt.fitting import formulas, lapses
from jaxfpt.fitting.catalogue import BUILT_IN, declared_ranges
from jaxfpt.process import Process, Solved, choices_of
from jaxfpt.trials import columns

_LAPSE_RANGE = _checks.Range(0, 1, includes_low=True)


class Link(NamedTuple):
    """A scale on which a formula is linear."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    domain: _checks.Range


LINKS = {
    "identity": Link(lambda x: x, lambda x: x, _checks.REAL),
    "log": Link(np.log, jnp.exp, _checks.POSITIVE),
    "logit": Link(lambda x: np.log(x) - np.log1p(-x), jax.nn.sigmoid, _checks.FRACTION),
}


@dataclasses.dataclass(frozen=True)
class Free:
    """A parameter to estimate.

    Attributes:
        formula: How it depends on the columns; `"1"` is a constant.
        init: A starting value, in the parameter's own units.
        low: A lower bound on its value in every trial, in its own units.
        high: An upper bound, likewise.
        link: `"log"` or `"logit"` makes the formula, and the estimates, linear on that scale.
    """

    formula: str = "1"
    init: float | None = None
    low: float | None = None
    high: float | None = None
    link: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise ValueError(f"formula must be a string such as '1', but is {self.formula!r}")
        if self.link is not None and self.link not in LINKS:
            raise ValueError(columns.unknown("link", self.link, LINKS))
        for name, unbounded in (("init", None), ("low", -math.inf), ("high", math.inf)):
            if (value := getattr(self, name)) is not None:
                allowed = _checks.Range(
                    includes_low=unbounded == -math.inf, includes_high=unbounded == math.inf
                )
                value = _checks.plain_number(name, value, allowed)
                vars(self)[name] = None if value == unbounded else value


class Estimated(NamedTuple):
    """A free parameter, resolved against the model and the trials."""

    name: str
    free: Free
    design: formulas.Design
    natural: _checks.Range
    allowed: _checks.Range  # that, within its link's domain and the user's bounds
    field: str | None  # the field of the process that it is passed to unchanged, if any

    @property
    def link(self) -> Link:
        """The scale on which its formula is linear."""
        return LINKS[self.free.link or "identity"]


@dataclasses.dataclass(frozen=True)
class Specification:
    """A model with each argument estimated, fixed, read from a column or left at its default."""

    model: Callable[..., Process]
    estimated: list[Estimated]
    fixed: dict[str, float]
    covariates: dict[str, np.ndarray]
    fields: dict[str, str]
    choices: tuple[int, ...]  # that its process can make
    solved: bool  # whether the density comes from a solver
    lapse_range: tuple[float, float] | None

    @property
    def reads(self) -> list[str]:
        """The columns that the model depends on."""
        names = [name for parameter in self.estimated for name in parameter.design.reads]
        return list(dict.fromkeys([*names, *self.covariates]))

    @property
    def terms(self) -> list[tuple[str, str]]:
        """The parameter and term of each coefficient."""
        return [(p.name, term) for p in self.estimated for term in p.design.terms]

    def split(self, coefficients: Any) -> list[Any]:
        """Each parameter's share of the last axis."""
        ends = np.cumsum([0, *(len(parameter.design.terms) for parameter in self.estimated)])
        return [coefficients[..., start:end] for start, end in itertools.pairwise(ends)]

    def on(self, table: pd.DataFrame) -> "Specification":
        """The same terms, for other trials."""
        estimated = [
            p._replace(design=formulas.design(p.name, p.free.formula, table, like=p.design))
            for p in self.estimated
        ]
        covariates = {name: _covariate(table, name) for name in self.covariates}
        return dataclasses.replace(self, estimated=estimated, covariates=covariates)

    def arguments(
        self, coefficients: np.ndarray, group: np.ndarray, rows: np.ndarray
    ) -> dict[str, Any]:
        """The arguments and the lapse in these rows, each with the coefficients of its group."""
        values = take({**self.fixed, **self.covariates}, rows)
        for parameter, own in zip(self.estimated, self.split(coefficients), strict=True):
            parts, allowed = parameter.design.matrix[rows] * own[group], parameter.allowed
            value = np.asarray(parameter.link.inverse(parts.sum(1)))
            # An estimate on a bound may be a rounding beyond it.
            inside = np.clip(value, allowed.low, allowed.high)
            value = np.where(np.abs(inside - value) <= 1e-9 * np.abs(parts).sum(1), inside, value)
            values[parameter.name] = _checks.checked(parameter.name, value, parameter.natural)
        return values


def take(arguments: Mapping[str, Any], rows: Any) -> dict[str, Any]:
    """The arguments of some trials."""
    return {name: value[rows] if np.ndim(value) else value for name, value in arguments.items()}


def build(model: Callable[..., Process], arguments: Mapping[str, Any]) -> Process:
    """The process for these arguments, among which the lapse may be."""
    return model(**{name: value for name, value in arguments.items() if name != "lapse"})


def _setting(name: str, value: Any) -> Free | float:
    if isinstance(value, Free):
        return value
    if isinstance(value, str):
        return Free(value)
    if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf":
        return float(value)
    raise ValueError(f"{name} must be a number, a formula or a Free, but is {value!r:.80}")


def _covariate(table: pd.DataFrame, name: str) -> np.ndarray:
    column = columns.complete(table, name)
    if name in ("rt", "choice"):
        raise ValueError(
            f"{name!r} is what the model explains, so it cannot be one of its arguments"
        )
    if column.dtype.kind not in "biuf" or not np.isfinite(column.to_numpy(float)).all():
        raise ValueError(
            f"column {name!r} is an argument of the model, so it must be finite numbers"
        )
    return column.to_numpy(float)


def _is_optional_d(argument: inspect.Parameter) -> bool:
    """Whether this is the `d` of a converter. A column with so short a name is seldom that."""
    return argument.name == "d" and argument.default is _checks.ABSENT


def _inspect(model: Callable[..., Any], names: list[str]) -> tuple[dict[str, Any], Any, bool]:
    """The field and range of each argument that goes straight to the process, and of that process,
    its choices and whether it is solved for.
    """
    found: dict[str, Any] = {n: (n, r) for n, r in declared_ranges(model).items() if n in names}
    kind: list[Any] = []

    def probe(arguments: dict[str, Any]) -> None:
        process = model(**arguments)
        if not isinstance(process, Process):
            raise ValueError(
                f"the model must return a process, but returned {type(process).__name__}"
            )
        for field, allowed in _checks.ranges(process).items():
            for name, value in arguments.items():
                if getattr(process, field) is value:
                    found.setdefault(name, (field, allowed))
        kind.extend([choices_of(process), isinstance(process, Solved)])

    try:
        jax.eval_shape(probe, {name: jnp.ones(1) for name in names})
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "the model must compute with jax.numpy, and with jnp.where in place of if: "
            + str(error).split("\n")[0]
        ) from error
    return found, kind[0], kind[1]


def _bounded(name: str, free: Free, natural: _checks.Range) -> _checks.Range:
    """The natural range of a parameter, narrowed by its link and by the user's bounds."""
    allowed = natural
    user = _checks.Range(
        -math.inf if free.low is None else free.low,
        math.inf if free.high is None else free.high,
        includes_low=True,
        includes_high=True,
    )
    for other in (LINKS[free.link or "identity"].domain, user):
        low = max((r.low, not r.includes_low) for r in (allowed, other))
        high = min((r.high, r.includes_high) for r in (allowed, other))
        allowed = _checks.Range(low[0], high[0], not low[1], high[1])
    if not allowed.low < allowed.high:
        raise ValueError(f"the bounds {user} on {name} leave no room within its range {natural}")
    if free.init is not None:
        _checks.checked(f"init for {name}", free.init, allowed)
    return allowed


def specify(
    model: Callable[..., Process],
    params: Mapping[str, Any] | None,
    lapse: Any,
    table: pd.DataFrame,
    lapse_range: Any = None,
) -> Specification:
    """Check the user's description of a model against its signature and against the trials."""
    if not callable(model):
        raise ValueError(
            f"model must be a class or function that gives a process, not {model!r:.80}"
        )
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict such as {{'v': '0 + coh'}}, but is {params!r:.80}")
    signature = {
        name: argument
        for name, argument in inspect.signature(model).parameters.items()
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    }
    given = {**dict.fromkeys(BUILT_IN.get(model, ()), "1"), **(params or {})}
    if "lapse" in given or "lapse" in signature:
        raise ValueError("the lapse is not a parameter of the model: give it as lapse= or --lapse")
    for name in given:
        if name not in signature:
            raise ValueError(columns.unknown("parameter", name, signature))

    settings, covariates = {}, {}
    for name, argument in signature.items():
        if name in given:
            settings[name] = _setting(name, given[name])
        elif name in table.columns and model not in BUILT_IN and not _is_optional_d(argument):
            covariates[name] = _covariate(table, name)
        elif argument.default is argument.empty:
            raise ValueError(
                f"the model's argument {name!r} is neither in params nor a column. To estimate it, "
                f"add {name!r}: '1' to params. The columns are {columns.listed(table.columns)}"
            )
    direct, choices, solved = _inspect(model, [*settings, *covariates])
    settings["lapse"], direct["lapse"] = _setting("lapse", lapse), ("lapse", _LAPSE_RANGE)

    estimated, fixed = [], {}
    for name, setting in settings.items():
        field, natural = direct.get(name, (None, _checks.REAL))
        if isinstance(setting, Free):
            design = formulas.design(name, setting.formula, table)
            estimated.append(
                Estimated(name, setting, design, natural, _bounded(name, setting, natural), field)
            )
        else:
            fixed[name] = _checks.checked(name, setting, natural)
    for name in covariates.keys() & direct.keys():
        _checks.checked(f"column {name!r}", covariates[name], direct[name][1])
    if not estimated:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    fields = {name: field for name, (field, _) in direct.items()}
    lapse_range = lapses.checked_range(lapse_range, fixed.get("lapse") != 0)
    return Specification(model, estimated, fixed, covariates, fields, choices, solved, lapse_range)

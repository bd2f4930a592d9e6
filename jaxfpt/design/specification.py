"""What is to be fitted: a model, and what feeds each of its arguments."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._checks import Range
from jaxfpt._notices import typed
from jaxfpt.design import binding, formulas, lapses, links, mixing
from jaxfpt.design.binding import OFFERED, Model, Signature
from jaxfpt.design.formulas import Design
from jaxfpt.design.links import LINKS, Free, Link
from jaxfpt.design.options import Options
from jaxfpt.extend import Parameter
from jaxfpt.trials import columns

Setting = float | str | Free


class Estimated(NamedTuple):
    """A free parameter, resolved against the model and the trials."""

    name: str
    free: Free
    design: Design
    declared: Parameter  # the declaration of the parameter it is passed to unchanged, or a blank
    allowed: Range  # its natural range, within its link's domain and the user's bounds

    @property
    def link(self) -> Link:
        """The scale on which its formula is linear."""
        return LINKS[self.free.link or "identity"]

    @property
    def role(self) -> str | None:
        return self.declared.role

    @property
    def linked_bounds(self) -> tuple[float, float]:
        """Its bounds on the scale of its link."""
        with np.errstate(divide="ignore"):
            low, high = self.link.forward(np.array([self.allowed.low, self.allowed.high]))
        return float(low), float(high)


def _natural_range(declared: Parameter) -> Range:
    return declared.fitted or declared.allowed


@dataclasses.dataclass(frozen=True)
class Specification:
    """A model with each argument estimated, fixed, read from a column or left at its default."""

    model: Model
    estimated: list[Estimated]
    fixed: dict[str, float]
    covariates: dict[str, np.ndarray]  # [trial], or [trial, response]
    options: Options
    lapse_range: tuple[float, float] | None

    @property
    def choices(self) -> tuple[int, ...]:
        """The codes of the choices that the process can make."""
        return self.model.traits.choices

    @property
    def shown_order(self) -> tuple[int, ...]:
        """The same codes as tables and pictures order them, with an upper boundary first."""
        return self.choices if self.model.traits.is_labelled else self.choices[::-1]

    @property
    def solved(self) -> bool:
        """Whether the density comes from a solver."""
        return self.model.traits.is_solved

    @property
    def has_lapses(self) -> bool:
        return self.fixed.get("lapse") != 0

    def argument_with(self, role: str) -> str | None:
        """The argument, estimated or not, that has this role."""
        return next((x for x, own in self.model.traits.declared.items() if own.role == role), None)

    @property
    def reads(self) -> list[str]:
        """The columns that the model depends on."""
        factors = {"accumulator", *(self.options.per_option or ())}
        factors |= {"match"} if self.options.stimulus else set()
        names = [
            name
            for design in (parameter.design for parameter in self.estimated)
            for name in design.reads
            if design.width == 1 or name not in factors
        ]
        names += [name for name, values in self.covariates.items() if values.ndim == 1]
        return list(dict.fromkeys([*names, *self.options.reads]))

    @property
    def terms(self) -> list[tuple[str, str]]:
        """The parameter and term of each coefficient."""
        return [(p.name, term) for p in self.estimated for term in p.design.terms]

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Split the last axis of `coefficients` into an array for each estimated parameter."""
        ends = np.cumsum([0, *(len(parameter.design.terms) for parameter in self.estimated)])
        return [coefficients[..., start:end] for start, end in itertools.pairwise(ends)]

    def on(self, table: pd.DataFrame) -> "Specification":
        """This specification with its designs and covariates rebuilt for another table."""
        estimated = [
            p._replace(design=self.options.design(p.name, p.free.formula, table, like=p.design))
            for p in self.estimated
        ]
        covariates = {
            name: _covariate(table, name) if old.ndim == 1 else self.options.argument(name, table)
            for name, old in self.covariates.items()
            if name != OFFERED
        }
        covariates |= _absences(self.options, table)
        return dataclasses.replace(self, estimated=estimated, covariates=covariates)

    def arguments(
        self, coefficients: np.ndarray, group: np.ndarray, rows: np.ndarray
    ) -> dict[str, np.ndarray | float]:
        """Compute the model's arguments and the lapse in some rows of the table.

        Row `rows[i]` uses the coefficients `coefficients[group[i]]`.
        """
        values = take({**self.fixed, **self.covariates}, rows)
        for parameter, own in zip(self.estimated, self.split(coefficients), strict=True):
            design, allowed = parameter.design, parameter.allowed
            parts = design.matrix[design.places(rows)] * own[np.repeat(group, design.width)]
            value = np.asarray(parameter.link.inverse(parts.sum(1)))
            # Rounding error may put an estimate that is on a bound just beyond it.
            inside = np.clip(value, allowed.low, allowed.high)
            value = np.where(np.abs(inside - value) <= 1e-9 * np.abs(parts).sum(1), inside, value)
            value = design.by_trial(value)
            values[parameter.name] = _checks.checked(
                parameter.name, value, _natural_range(parameter.declared)
            )
        return values


def take(
    arguments: Mapping[str, np.ndarray | float], rows: np.ndarray | int
) -> dict[str, np.ndarray | float]:
    """Select some trials from each argument. A scalar, which all trials share, is kept."""
    return {
        name: np.asarray(value)[rows] if np.ndim(value) else value
        for name, value in arguments.items()
    }


def _setting(name: str, value: Setting) -> Free | float:
    """Validate one value of `params`, and turn a formula into a `Free`."""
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


def _absences(options: Options, table: pd.DataFrame) -> dict[str, np.ndarray]:
    """The covariate that says which responses are offered, if some trial lacks one."""
    if not options.per_option or (offered := options.offered(table)).all():
        return {}
    return {OFFERED: offered.astype(float)}


def _sources(
    signature: Signature,
    params: Mapping[str, Setting] | None,
    table: pd.DataFrame,
    options: Options,
) -> tuple[dict[str, Free | float], dict[str, np.ndarray]]:
    """The arguments that `params` sets, and those that are read from the table."""
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict such as {{'v': '0 + coh'}}, but is {params!r:.80}")
    given = {**dict.fromkeys(signature.free, "1"), **(params or {})}
    if "lapse" in given or "lapse" in signature.arguments:
        raise ValueError("the lapse is not a parameter of the model: give it as lapse= or --lapse")
    for name in given:
        if name not in signature.arguments:
            raise ValueError(columns.unknown("parameter", name, signature.arguments))
    settings, covariates = {}, {}
    of_responses = [*options.factors(table), *["offered"] * ("offered" not in table)]
    for name in signature.arguments:
        if name in given:
            settings[name] = _setting(name, given[name])
        elif name in signature.from_columns and name in of_responses:
            covariates[name] = options.argument(name, table)
        elif name in signature.from_columns and name in table.columns:
            covariates[name] = _covariate(table, name)
        elif (
            name in signature.required and signature.is_built_in and name in signature.from_columns
        ):
            raise ValueError(
                f"{signature.name} reads {name!r} from a numeric column of that name. Add one: the "
                f"columns are {columns.listed(table.columns)}"
            )
        elif name in signature.required:
            raise ValueError(
                f"the model's argument {name!r} is neither in params nor a column. To estimate it, "
                f"add {name!r}: '1' to params. The columns are {columns.listed(table.columns)}"
            )
    return settings, covariates


def _samples(
    settings: Mapping[str, Free | float],
    designs: Mapping[str, Design],
    covariates: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray | float]:
    """Some values of each argument, which differ between trials if its own values may."""
    samples: dict[str, np.ndarray | float] = {
        name: value for name, value in settings.items() if not isinstance(value, Free)
    }
    for name, design in designs.items():
        values = design.by_trial(np.linspace(0.3, 0.6, mixing.TRIALS * design.width))
        samples[name] = 0.45 if design.is_constant else values
    for name, values in covariates.items():
        rows = np.linspace(0, len(values) - 1, mixing.TRIALS).astype(int)
        samples[name] = chosen = values[rows]
        if values.ndim == 1:
            chosen[[0, -1]] = values.min(), values.max()
    return samples


def _can_be_rescaled(parameter: Estimated) -> bool:
    """Whether other coefficients would multiply all its values by one factor."""
    if parameter.free.link in (None, "identity"):
        return True
    matrix = np.unique(parameter.design.matrix, axis=0)
    return bool(np.allclose(matrix @ np.linalg.lstsq(matrix, np.ones(len(matrix)))[0], 1))


def _refuse_free_scale(model: Model, estimated: list[Estimated]) -> None:
    scaled = model.traits.scaled
    rescalable = {p.name for p in estimated if p.name in scaled and _can_be_rescaled(p)}
    if model.traits.is_race and scaled and rescalable == set(scaled):
        raise ValueError(
            f"the scale of this race is not identified: {columns.listed(sorted(scaled))} are all "
            "free, and multiplying them by one number changes no prediction. Fix one of them, or "
            "leave it at its default. To fix it at 1 for the mismatching accumulator only: "
            + typed(
                "Free('0 + I(match == True)', link='log')", "'~ 0 + I(match == True); link=log'"
            )
        )


def specify(
    model: Callable[..., object] | Model,
    params: Mapping[str, Setting] | None,
    lapse: Setting,
    table: pd.DataFrame,
    lapse_range: tuple[float, float] | None = None,
    options: Options = Options(),  # noqa: B008
) -> Specification:
    """Check the user's description of a model against its signature and against the trials."""
    signature = model.signature if isinstance(model, Model) else binding.signature_of(model)
    is_plain = signature.is_built_in and not signature.is_race
    if is_plain and options.reads:
        raise ValueError(
            f"{typed('stimulus and per_option', '--stimulus and --per-option')} are for races, and "
            f"{signature.name} is none. Let its drift depend on a column, or code the choice as "
            "correct or not"
        )
    settings, covariates = _sources(signature, params, table, options)
    design = formulas.design if is_plain else options.design
    designs = {n: design(n, x.formula, table) for n, x in settings.items() if isinstance(x, Free)}
    if not isinstance(model, Model):
        samples = _samples(settings, designs, covariates)
        model = binding.bind(model, signature, samples, options.number)
    settings["lapse"] = _setting("lapse", lapse)
    if isinstance(settings["lapse"], Free):
        designs["lapse"] = formulas.design("lapse", settings["lapse"].formula, table)

    estimated, fixed, declared = [], {}, {**model.traits.declared, "lapse": lapses.DECLARED}
    for name, setting in settings.items():
        own = declared.get(name, Parameter())
        if isinstance(setting, Free):
            allowed = links.bounded(name, setting, _natural_range(own))
            estimated.append(Estimated(name, setting, designs[name], own, allowed))
        else:
            # No search reaches infinity, but a parameter that allows it may be fixed there.
            allowed = own.allowed if np.isinf(setting) else _natural_range(own)
            fixed[name] = _checks.checked(name, setting, allowed)
    for name in sorted(covariates.keys() & declared.keys()):
        _checks.checked(f"column {name!r}", covariates[name], _natural_range(declared[name]))
    if not estimated:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    _refuse_free_scale(model, estimated)
    lapse_range = lapses.checked_range(lapse_range, fixed.get("lapse") != 0)
    covariates |= _absences(options, table)
    return Specification(model, estimated, fixed, covariates, options, lapse_range)

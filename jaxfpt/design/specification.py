"""`Specification`: a model, and what feeds each of its arguments."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._checks import Range
from jaxfpt._notices import typed
from jaxfpt.design import (
    binding,
    column,
    lapses,
    response_columns,
    row_independence,
    series,
    sources,
)
from jaxfpt.design.binding import OFFERED, Model
from jaxfpt.design.column import Column
from jaxfpt.design.contaminants import is_auto
from jaxfpt.design.formulas import links, matrices
from jaxfpt.design.formulas.links import LINKS, Free, Link
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.design.learning.rule import VALUES, Learning
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.response_columns import ResponseColumns
from jaxfpt.design.series import Series
from jaxfpt.design.sources import Sources
from jaxfpt.design.states.chain import STATE, States, with_each_state
from jaxfpt.design.timeline import Timeline
from jaxfpt.extend import Parameter
from jaxfpt.io import angles, columns, names
from jaxfpt.io.series import Flat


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
        return self.linked(self.allowed)

    @property
    def searched(self) -> Range:
        """Its range in a search: the model's advice, unless the user gave a bound or a start."""
        is_guided = any(x is not None for x in (self.free.low, self.free.high, self.free.init))
        return self.allowed if is_guided else self.declared.searched or self.allowed

    def linked(self, values: Range) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            low, high = self.link.forward(np.array([values.low, values.high]))
        return float(low), float(high)


def natural_range(declared: Parameter) -> Range:
    return declared.fitted or declared.allowed


@dataclasses.dataclass(frozen=True)
class Specification:
    """A model with each argument estimated, fixed, read from a column or left at its default."""

    model: Model
    responses: ResponseColumns  # how the trials hold the model's kind of response
    estimated: list[Estimated]
    fixed: dict[str, float]
    covariates: dict[str, np.ndarray]  # [trial], or [trial, response]
    options: ResponseOptions
    lapse_range: tuple[float, float] | None
    columns: dict[str, Column]  # for each argument that is read from one
    series: Series | None
    learning: Learning | None
    states: States | None

    @property
    def timeline(self) -> Timeline | None:
        """The order of the trials, if each may depend on those before it."""
        if self.learning is not None:
            return self.learning.history
        return None if self.states is None else self.states.timeline

    @property
    def choices(self) -> tuple[int, ...]:
        """The codes of the choices that the process can make. An angle has none."""
        return self.model.traits.response.codes

    @property
    def solved(self) -> bool:
        """Whether the density comes from a solver."""
        return bool(self.solver_levels)

    @property
    def solver_levels(self) -> range:
        """The ladder of the solver's refinements, which is empty for a closed form."""
        return range(self.model.traits.solver_levels)

    @property
    def has_lapses(self) -> bool:
        return self.fixed.get("lapse") != 0

    def argument_with(self, role: str) -> str | None:
        """The argument, estimated or not, that has this role."""
        return next((x for x, y in self.model.traits.declared.items() if y.role == role), None)

    @property
    def reads(self) -> list[str]:
        """The columns that the model depends on, other than its series and its learner's."""
        factors = {"accumulator", *(self.options.per_option or ())}
        factors |= {"match"} if self.options.stimulus else set()
        factors |= {STATE} if self.states else set()
        read = [
            name
            for design in (parameter.design for parameter in self.estimated)
            for name in design.reads
            if design.width == 1 or name not in factors
        ]
        read += [x.name for x in self.columns.values() if x.name not in self.series_columns]
        return list(dict.fromkeys([*read, *self.options.reads]))

    @property
    def delay_argument(self) -> str | None:
        """The argument that is a stop-signal delay, if it is read from a column."""
        name = self.argument_with("stop_delay")
        return name if name in self.columns else None

    @property
    def conditions(self) -> list[str]:
        """Those `reads` that describe every trial, and not one of its responses or its signal."""
        delay = self.columns.get(self.delay_argument or "")
        others = [*self.options.option_columns, delay and delay.name]
        return [x for x in self.reads if x not in others]

    @property
    def series_columns(self) -> list[str]:
        """The columns of lists that the model depends on."""
        listed = self.series.flat if self.series else ()
        return list(dict.fromkeys(self.columns[name].name for name in listed))

    def states_of(self, design: Design) -> int:
        """For how many hidden states a design has rows, or 1 if they all share its rows."""
        return _states_of(design, self.states)

    def long(self, table: pd.DataFrame, designs: Sequence[Design]) -> pd.DataFrame:
        """The table with a row for each state and each response, if these designs have those."""
        if (count := max(map(self.states_of, designs))) > 1:
            table = with_each_state(table, count)
        is_wide = any(design.width > self.states_of(design) for design in designs)
        return self.options.long(table) if is_wide else table

    def with_rows_of(
        self, other: Design, make: Callable[[pd.DataFrame], Design], table: pd.DataFrame
    ) -> Design:
        """The design that `make` gives a table, with the rows that the `other` has for a trial."""
        if (count := self.states_of(other)) > 1:
            table = with_each_state(table, count)
        design = self.options.for_each_response(make, table) if other.width > count else make(table)
        return design._replace(width=other.width)

    def sizes(self) -> dict[str, float]:
        """The size of a typical value of each argument that comes from the trials."""
        entries = {x: y.entries for x, y in self.series.flat.items()} if self.series else {}
        inputs = self.covariates | entries
        sizes = {name: float(np.mean(np.abs(x))) or 1.0 for name, x in inputs.items()}
        return sizes | (self.learning.sizes() if self.learning else {})

    @property
    def terms(self) -> list[tuple[str, str]]:
        """The parameter and term of each coefficient."""
        return [(p.name, term) for p in self.estimated for term in p.design.terms]

    def split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Split the last axis of `coefficients` into an array for each estimated parameter."""
        ends = np.cumsum([0, *(len(parameter.design.terms) for parameter in self.estimated)])
        return [coefficients[..., start:end] for start, end in itertools.pairwise(ends)]

    def nearest_turn(
        self, coefficients: np.ndarray, reference: np.ndarray | None = None
    ) -> np.ndarray:
        """Coefficients `[group, term]` of the same model, with directions nearest to a `reference`.

        A whole turn can be added to the coefficient of a direction if its term is always a whole
        number. By default the reference is the groups' circular mean, so that people who are alike
        never end up a turn apart.
        """
        turns = np.concatenate(
            [
                (p.design.matrix % 1 == 0).all(0)
                if p.role == "angle" and np.isinf([p.allowed.low, p.allowed.high]).all()
                else np.zeros(len(p.design.terms), bool)
                for p in self.estimated
            ]
        )
        if reference is None:
            reference = np.angle(np.nansum(np.exp(1j * coefficients), axis=0))
        whole = 2 * np.pi * np.round((coefficients - reference) / (2 * np.pi))
        return np.where(turns, coefficients - whole, coefficients)

    def redesigned(self, estimated: list[Estimated]) -> "Specification":
        """This specification with other designs, which a learner gets over its whole history."""
        if (learning := self.learning) is not None:
            designs = {
                p.name: matrices.design(p.name, p.free.formula, learning.history.table, p.design)
                for p in estimated
                if p.name in learning.names and not p.design.is_constant
            }
            learning = learning._replace(designs={x: y.matrix for x, y in designs.items()})
        return dataclasses.replace(self, estimated=estimated, learning=learning)

    def on(self, table: pd.DataFrame) -> "Specification":
        """This specification with its designs and covariates rebuilt for another table.

        The table has no history, so any learned `values` or hidden `state` must be a column of it.
        """
        estimated = [
            p._replace(design=self.options.design(p.name, p.free.formula, table, like=p.design))
            for p in self.estimated
        ]
        factors = [x for x in self.covariates if x not in (*self.columns, OFFERED)]
        values = _given_values(table, len(self.choices)) if self.learning else None
        offered = None if values is None else ~np.isnan(values)
        covariates, lists = _read(Sources({}, self.columns, factors), self.options, table, offered)
        _refuse_gaps(self.model, self.columns, table)
        refuse_degrees(self.model.traits.declared, covariates)
        if values is not None:
            means = np.nanmean(values, 1, keepdims=True)
            covariates[VALUES] = np.where(np.isnan(values), means, values)
        if self.series is not None:
            series.check(lists, self.model.traits.declared, None)
            lists = _as_fitted(lists, self.series, self.model)
        return dataclasses.replace(
            self,
            estimated=estimated,
            covariates=covariates,
            series=lists,
            learning=None,
            states=None,
        )


def _states_of(design: Design, states: States | None) -> int:
    return states.chain.n if states and STATE in design.reads else 1


def _design(
    make: Callable[[str, str, pd.DataFrame], Design],
    name: str,
    formula: str,
    table: pd.DataFrame,
    states: States | None,
) -> Design:
    """A parameter's design, with rows for each hidden state if its formula reads that."""
    may_read = STATE in formula.lower() and names.find(STATE, table.columns) is None
    if not may_read or STATE not in (reads := matrices.reads(name, formula, table, [STATE])):
        return make(name, formula, table)
    if states is None:
        raise ValueError(
            f"'{name} ~ {formula}' reads {STATE!r}, but there is no column {STATE!r}. For hidden "
            f"states, give {typed('states=HiddenStates(2)', '--states 2')}"
        )
    for other in set(reads) & set(table):
        columns.complete(table, other)  # so that a gap is named by its row in the user's table
    design = make(name, formula, with_each_state(table, states.chain.n))
    return design._replace(width=design.width * states.chain.n)


def refuse_degrees(
    declared: Mapping[str, Parameter], values: Mapping[str, Free | float | np.ndarray]
) -> None:
    """Stop at a direction whose value, column, start or bound is not in plain radians."""
    for name, value in values.items():
        if name not in declared or declared[name].role != "angle":
            continue
        remedy = "Multiply degrees by pi / 180, or those of an orientation by pi / 90"
        if isinstance(value, np.ndarray):
            listing = typed("read_trials(angle_columns=)", "--angle-columns")
            remedy = f"To have its column converted as the responses are, name it in {listing}"
        elif isinstance(value, Free):
            if value.link not in (None, "identity"):
                raise ValueError(f"{name} is a direction on a circle, and so cannot have a link")
            value = np.array([x or 0.0 for x in (value.init, value.low, value.high)])
        if (largest := np.abs(value).max()) > angles.LARGEST:
            raise ValueError(f"{name} must be in radians, but reaches {largest:g}. {remedy}")


def _given_values(table: pd.DataFrame, count: int) -> np.ndarray:
    """`[trial, choice]` from a column of lists, with NaN for a choice that is not offered."""
    cells = table[VALUES].tolist() if VALUES in table else []
    if {np.shape(cell) for cell in cells} != {(count,)}:
        raise ValueError(
            f"with learning, conditions need a column {VALUES!r} of lists, with a value for each "
            f"of the {count} choices, as in {{{VALUES!r}: [{list(range(count))}]}}"
        )
    return np.array(cells, float)


def _read(
    feeds: Sources, options: ResponseOptions, table: pd.DataFrame, offered: np.ndarray | None
) -> tuple[dict[str, np.ndarray], Series | None]:
    """The covariates and the series. `offered` marks the choices that a learner has options for."""
    read = {name: column.read(source, table, gaps=True) for name, source in feeds.columns.items()}
    covariates = {name: x for name, x in read.items() if not isinstance(x, Flat)}
    covariates |= {name: options.argument(name, table) for name in feeds.of_responses}
    if options.per_option:
        offered = options.offered(table) & (True if offered is None else offered)
    if offered is not None and not offered.all():
        covariates[OFFERED] = offered.astype(float)
        covariates |= {x: covariates[OFFERED] for x in feeds.of_responses if x == "offered"}
    return covariates, series.gathered({x: y for x, y in read.items() if isinstance(y, Flat)})


def _refuse_gaps(model: Model, read: Mapping[str, Column], table: pd.DataFrame) -> None:
    """Stop at an empty cell in any column but that of the stop-signal delays."""
    for name, source in read.items():
        is_delay = model.traits.declared.get(name, Parameter()).role == "stop_delay"
        if not is_delay and table[source.name].dtype.kind in "iuf":
            column.read(source, table)


def _as_fitted(new: Series | None, fitted: Series, model: Model) -> Series:
    """The series of other trials, padded as the model expects."""
    if new is None or new.flat.keys() != fitted.flat.keys():
        raise ValueError(f"the columns of {columns.listed(fitted.flat)} must hold lists")
    if model.signature.is_built_in:
        return new
    longest, may_pad = fitted.widths[-1], model.zero_padded is not None
    if new.lengths.max() > longest or (new.lengths.min() < longest and not may_pad):
        raise ValueError(
            f"the model {model.signature.name} was fitted to series of "
            f"{'at most ' if may_pad else ''}{longest} entries, and so takes no others"
        )
    return new._replace(widths=fitted.widths, zero_padded=fitted.zero_padded)


def _refuse_other_kinds(signature: binding.Signature, feeds: Sources, read: Series | None) -> None:
    """Stop at a series where a ready-made model takes a number, or the reverse."""
    listed = read.flat.keys() if read else set()
    if single := sorted((signature.series & {*feeds.settings, *feeds.columns}) - listed):
        raise ValueError(
            f"{single[0]} is a series, so it must be a column with a list for each trial. "
            + typed("read_trials(events=)", "--events")
            + " makes such columns from a long table"
        )
    if signature.is_built_in and (lists := sorted(listed - signature.series - {VALUES})):
        raise ValueError(
            f"{lists[0]} is one number for each trial, but column "
            f"{feeds.columns[lists[0]].name!r} holds lists"
        )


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
        values = design.by_trial(np.linspace(0.3, 0.6, row_independence.TRIALS * design.width))
        samples[name] = 0.45 if design.is_constant else values
    for name, values in covariates.items():
        rows = np.linspace(0, len(values) - 1, row_independence.TRIALS).astype(int)
        samples[name] = chosen = values[rows]
        if values.ndim == 1:
            finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
            chosen[np.isinf(chosen)] = finite[0]
            chosen[[0, -1]] = finite.min(), finite.max()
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
    asked: ModelOptions,
    table: pd.DataFrame,
    options: ResponseOptions = ResponseOptions(),  # noqa: B008
    learning: Learning | None = None,
    places: np.ndarray | None = None,
    states: States | None = None,
) -> Specification:
    """Check the user's description of a model against its signature and against the trials.

    A `learning` needs only its learner and its history. `places` says where each row of the table
    was in the user's, for errors to name.
    """
    model, params, lapse = asked.model, asked.params, asked.lapse
    signature = model.signature if isinstance(model, Model) else binding.signature_of(model)
    is_plain = signature.is_built_in and not signature.is_race
    if is_plain and options.reads:
        raise ValueError(
            f"{typed('stimulus and per_option', '--stimulus and --per-option')} are for races, and "
            f"{signature.name} is none. Let its drift depend on a column, or code the choice as "
            "correct or not"
        )
    of_chain, learner = states.chain.formulas if states else {}, learning and learning.learner
    feeds = sources.of(signature, params, table, options, learner, of_chain)
    # These parameters are not the model's, and so have no value for each response.
    others = dict(learner.parameters if learner else {}) | (
        states.chain.parameters if states else {}
    )
    settings, others["lapse"] = feeds.settings, lapses.DECLARED
    settings["lapse"] = sources.setting("lapse", 0 if is_auto(lapse) else lapse)
    offered = learning and learning.history.options[learning.history.scored] >= 0
    numbered = table if places is None else table.set_axis(places)
    covariates, lists = _read(feeds, options, numbered, offered)
    _refuse_other_kinds(signature, feeds, lists)
    designs = {}
    for name, setting in settings.items():
        if isinstance(setting, Free):
            make = matrices.design if is_plain or name in others else options.design
            designs[name] = _design(make, name, setting.formula, table, states)
    if states is not None:
        states = states.bound([name for name in designs if STATE in designs[name].reads])
        if learner and (shared := learner.parameters.keys() & states.chain.by_state):
            raise ValueError(f"the learner's {min(shared)} cannot differ between hidden states")
    if not isinstance(model, Model):
        in_one = {x: y._replace(width=y.width // _states_of(y, states)) for x, y in designs.items()}
        samples = _samples(settings, in_one, covariates)
        if learning is not None:
            values = np.linspace(0.3, 0.6, row_independence.TRIALS * options.number)
            samples[VALUES] = values.reshape(row_independence.TRIALS, -1)
        model = binding.bind(model, signature, samples, options.number, lists)
    _refuse_gaps(model, feeds.columns, numbered)
    rt = table["rt"].to_numpy(float) if "rt" in table else None
    series.check(lists, model.traits.declared, rt)
    if lists is not None:
        lists = lists._replace(zero_padded=model.zero_padded or frozenset())
    if learning is not None:
        learning = learning.bound(settings.keys(), feeds.columns)
        learning.refuse_absences(model.traits.is_race)

    estimated, fixed = [], {}
    declared = model.traits.declared | others
    for name, setting in settings.items():
        parameter = declared.get(name, Parameter())
        if isinstance(setting, Free):
            allowed = links.bounded(name, setting, natural_range(parameter))
            estimated.append(Estimated(name, setting, designs[name], parameter, allowed))
        else:
            # No search reaches infinity, but a parameter that allows it may be fixed there.
            allowed = parameter.allowed if np.isinf(setting) else natural_range(parameter)
            fixed[name] = _checks.checked(name, setting, allowed)
    for name in sorted(covariates.keys() & declared.keys()):
        source = feeds.columns[name].name if name in feeds.columns else name
        _checks.checked(f"column {source!r}", covariates[name], natural_range(declared[name]))
    refuse_degrees(declared, {**settings, **covariates})
    if not estimated:
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    _refuse_free_scale(model, estimated)
    lapse_range = lapses.checked_range(asked.lapse_range, fixed.get("lapse") != 0)
    return Specification(
        model=model,
        responses=response_columns.of(model, bool(asked.go_no_go)),
        estimated=estimated,
        fixed=fixed,
        covariates=covariates,
        options=options,
        lapse_range=lapse_range,
        columns=feeds.columns,
        series=lists,
        learning=learning,
        states=states,
    ).redesigned(estimated)

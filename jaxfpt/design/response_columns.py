"""How a table of trials holds each kind of response, and how a fit of it is reported.

This is the half of a kind of response that needs pandas. The other is in `extend/responses.py`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy.special import softmax

from jaxfpt._notices import typed
from jaxfpt.design.binding import Model
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.extend import BaseProcess
from jaxfpt.extend.responses import Alternatives, Angles, Boundaries
from jaxfpt.io import angles, columns, labels
from jaxfpt.models import registry

# The density of an angle is taken at this many points. It is too narrow for them if its last
# Fourier coefficient is over this share of its first.
_ANGLES, _UNRESOLVED = 512, 1e-5


class Place(NamedTuple):
    """Where each trial's response falls in its fitted distribution, given its time."""

    shares: np.ndarray  # [trial, choice]: the probability of each choice, if there are several
    # [trial, part]: for each continuous part of the response, the probability of a smaller value.
    fractions: np.ndarray
    # [trial, part, end]: for each further part, the probabilities of a lower code and of no higher.
    spans: np.ndarray


class ResponseColumns:
    """How a table holds one model's responses. The defaults here are for discrete choices."""

    # The report's pictures of these responses, and how many trials `place` can take at a time.
    pictures: ClassVar[str] = "choices"
    block: ClassVar[int] = 2**15
    # Whether each response is one of a few choices, which can be counted and compared.
    are_counted: ClassVar[bool] = True
    are_angles: ClassVar[bool] = False

    def __init__(self, model: Model, go_no_go: bool) -> None:
        self.model, self.name = model, model.signature.name
        if model.traits.response.untimed is not None:
            raise ValueError(f"{self.name} cannot declare an untimed choice. Fit it with go_no_go")
        self.kind = dataclasses.replace(model.traits.response, untimed=0 if go_no_go else None)

    def refuse_options(self, options: ModelOptions) -> None:
        """Stop at the arguments of a fit that do not suit these responses."""
        count = len(self.kind.codes)
        if options.go_no_go and count < 2:
            raise ValueError("go_no_go needs a model with two boundaries. For one, give a deadline")
        if options.go_no_go and count > 2:
            raise ValueError(f"go_no_go needs two responses, but the model has {count}")
        if options.deadline in self.kind.columns:
            raise ValueError(
                f"{options.deadline!r} is what the model explains, so it is no deadline"
            )
        if self.kind.withholds and options.objective != "likelihood":
            raise ValueError(
                f"the model {self.name} withholds responses, so it needs the objective 'likelihood'"
            )
        if self.kind.further and (options.objective != "likelihood" or options.learning):
            raise ValueError(
                f"the model {self.name} explains a {self.kind.further[0].name} as well, which "
                "needs the objective 'likelihood', and cannot go with learning"
            )

    def labelled(self, options: ResponseOptions, table: pd.DataFrame) -> ResponseOptions:
        """The options with a label for each choice, if those are to be shown."""
        raise NotImplementedError

    def coded(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with a checked column for each part of a response."""
        table = self._with_choices(table)
        for name, codes in self.kind.further:
            if name not in table:
                raise ValueError(
                    f"{columns.unknown('column', name, table.columns)}. Name one with "
                    + typed(f"read_trials({name}=)", f"--{name}")
                )
            values = columns.as_numbers(table[name]).where(table["rt"].notna())
            if (bad := table["rt"].notna() & ~values.isin(codes)).any():
                raise ValueError(
                    f"a {name} must be a whole number from {codes[0]} to {codes[-1]}, but is "
                    f"{columns.listed(table[name][bad][:1])} "
                    + columns.describe_rows(table[name], bad)
                    + (". If the scale starts at 0, add 1" if values.min() == 0 else "")
                )
            table = table.assign(**{name: values})
        return table

    def _with_choices(self, table: pd.DataFrame) -> pd.DataFrame:
        possible, has_untimed = self.kind.timed.codes, self.kind.untimed is not None
        if "choice" not in table.columns:
            if len(possible) > 1:
                raise ValueError(
                    f"{columns.unknown('column', 'choice', table.columns)}. Name one with "
                    f"{typed('read_trials(choice=)', '--choice')}, or fit a model that has one "
                    "boundary"
                )
            return table.assign(choice=possible[0])
        choice = table["choice"].to_numpy(float)
        if others := np.count_nonzero(~np.isin(choice, possible, kind="sort") & ~np.isnan(choice)):
            cause = (
                "only the upper boundary is timed" if has_untimed else "the model has one boundary"
            )
            raise ValueError(
                f"{cause}, so every choice must be {possible[0]}, but {others} are not. Leave out "
                f"{'their times' if has_untimed else 'those trials'}, or the column"
                + (". A go/no-go model does not suit a task with two keys" if has_untimed else "")
            )
        return table

    def as_read(self, table: pd.DataFrame) -> pd.DataFrame:
        """Simulated trials, with their responses as `read_trials` would give them."""
        return (
            table
            if table["choice"].hasnans
            else table.astype(dict.fromkeys(self.kind.columns[1:], np.int64))
        )

    def curves(self, options: ResponseOptions) -> dict[int | None, labels.Label]:
        """The label of each curve in a picture of times, by the `choice` that gives its density."""
        return {x: options.label(x) for x in self.kind.timed.shown_order}

    def place(self, logpdf: Callable[..., np.ndarray], observed: Mapping[str, np.ndarray]) -> Place:
        """Locate each response. `logpdf` gives the density of any response at each trial's time."""
        codes, choice = self.kind.timed.codes, observed["choice"]
        shares, spans = np.zeros((len(choice), 0)), np.zeros((len(choice), 0, 2))
        if len(codes) > 1:
            shares = softmax(np.stack([logpdf(np.full(len(choice), x)) for x in codes], 1), 1)
        for name, levels in self.kind.further:
            made = np.nan_to_num(choice, nan=codes[0]).astype(self.kind.dtype)
            logs = np.stack([logpdf(made, {name: np.full(len(made), x)}) for x in levels], 1)
            beyond = observed[name][:, None] - levels
            ends = [np.sum(softmax(logs, 1) * which, 1) for which in (beyond > 0, beyond >= 0)]
            spans = np.concatenate([spans, np.stack(ends, 1)[:, None]], 1)
        return Place(shares, np.zeros((len(choice), 0)), spans)

    def residual(self, place: Place, choice: np.ndarray, uniform: np.ndarray) -> np.ndarray | None:
        """A number for each response, which is uniform if the model is right; or None."""
        if not place.shares.size:
            return None
        beyond = choice[:, None] - self.kind.codes
        below, equal = ((place.shares * which).sum(1) for which in (beyond > 0, beyond == 0))
        return below + uniform * equal

    def predicted(
        self, process: BaseProcess | None, levels: np.ndarray, options: ResponseOptions
    ) -> tuple[dict[str, list[labels.Label]], dict[str, ArrayLike]]:
        """The columns of `predict`: those that label its rows, and numbers `[row, condition]`."""
        codes = np.array(self.kind.shown_order)[:, None]
        rows = {"boundary": [options.label(code) for code in self.kind.shown_order]}
        probability = np.nan if process is None else process.probability(codes)
        return rows, {"probability": probability, **_times(process, levels, codes)}

    def _refuse_angles(self, table: pd.DataFrame) -> None:
        if not angles.are_in(table):
            return
        circular = typed("model=fpt.Circular", "--model circular")
        if table.attrs[labels.ANGLES]:
            raise ValueError(
                f"the responses are angles, but the model {self.name} makes discrete choices. Fit "
                f"a model of angles: {circular}"
            )
        values = np.unique(table["choice"].dropna())
        raise ValueError(
            f"column 'choice' holds {columns.listed(values, most=6)}: {len(values)} values, where "
            f"a choice has two. If they are angles, fit {circular}. Otherwise select two of them, "
            f"or for a race list them all with {typed('read_trials(choices=)', '--choices')}"
        )

    def _has_value_for_each(self, options: ResponseOptions) -> bool:
        """Whether anything that the model reads differs between the responses."""
        kinds, series = self.model.kinds, self.model.series
        return bool(options.reads) or any(kinds[x].shape > (1,) for x in kinds.keys() - series)


def _times(
    process: BaseProcess | None, levels: np.ndarray, choice: np.ndarray | None
) -> dict[str, ArrayLike]:
    names = [f"q{p:g}" for p in levels]
    if process is None:
        return dict.fromkeys(["mean", *names], np.nan)
    quantiles = process.quantile(levels[:, None, None], choice) if names else ()
    return {"mean": process.mean(choice), **dict(zip(names, np.asarray(quantiles), strict=True))}


class _BoundaryColumns(ResponseColumns):
    def labelled(self, options: ResponseOptions, table: pd.DataFrame) -> ResponseOptions:
        self._refuse_angles(table)
        count, name = len(self.kind.codes), self.name
        unassigned = table.attrs.get(labels.FOUND)
        choices = unassigned or table.attrs.get(labels.LISTED) or []
        if len(choices) > 2 and "choice" in table and (unassigned or table["choice"].max() > 1):
            raise ValueError(
                f"the choice has {len(choices)} values, {columns.listed(choices, most=6)}, but the "
                f"model {name} has {'one response' if count == 1 else 'two'}. Fit a race, which "
                f"takes any number: {registry.races_as_typed()}. Or select two of the values with "
                f"{typed('where=', '--where')}, and list only those in "
                f"{typed('choices=', '--choices')}"
            )
        if unassigned:
            raise ValueError(
                f"column 'choice' holds {columns.listed(unassigned)}. Say which is the upper "
                "boundary: "
                + typed(f"read_trials(..., upper={unassigned[-1]!r})", f"--upper {unassigned[-1]}")
            )
        are_named = self._has_value_for_each(options) or labels.LISTED in table.attrs
        return options if are_named and options.number == count else options._replace(choices=None)


class _AlternativeColumns(ResponseColumns):
    def labelled(self, options: ResponseOptions, table: pd.DataFrame) -> ResponseOptions:
        self._refuse_angles(table)
        count, are_bare = len(self.kind.codes), options.choices in (None, [*range(options.number)])
        if are_bare and (options.number == count or not self._has_value_for_each(options)):
            options = options._replace(choices=list(range(max(count, options.number))))
        if options.number != count:
            raise ValueError(
                f"the model {self.name} has {count} responses, but the choices are "
                f"{columns.listed(options.choices or [0, 1])}. List them all with "
                + typed("read_trials(choices=)", "--choices")
            )
        return options

    def _with_choices(self, table: pd.DataFrame) -> pd.DataFrame:
        is_coded = "choice" in table and self.kind.untimed is None
        return table if is_coded else super()._with_choices(table)


class AngleColumns(ResponseColumns):
    """Angles, which a table holds in radians from -pi to pi."""

    pictures, block = "angles", 2**12
    are_counted, are_angles = False, True

    @staticmethod
    def refuse_options(options: ModelOptions) -> None:
        target = typed("params={'angle': Column('target')}", "--column angle=COLUMN")
        if options.go_no_go:
            flag = typed("go_no_go", "--go-no-go")
            cause = f"{flag} needs two responses, of which one is withheld"
            remedy = f"For trials with no response, give a {typed('deadline=', '--deadline')}"
        elif options.objective == "quantile":
            cause = "the quantile objective bins the times of each choice"
            remedy = "Use the objective 'likelihood'"
        elif options.stimulus is not None or options.per_option is not None:
            flags = typed("stimulus and per_option", "--stimulus and --per-option")
            cause = f"{flags} are for races"
            remedy = f"For a target that differs between trials: {target}"
        elif options.learning is not None:
            cause = "a learner gives a value to each of a few choices"
            remedy = "Compute the learned quantity as a column, and put it in a formula"
        else:
            return
        raise ValueError(f"{cause}, but these responses are angles. {remedy}")

    def labelled(self, options: ResponseOptions, table: pd.DataFrame) -> ResponseOptions:
        if self.kind.further:
            raise ValueError(f"an angle cannot be fitted with a {self.kind.further[0].name}")
        return options._replace(choices=None)

    def _with_choices(self, table: pd.DataFrame) -> pd.DataFrame:
        model = self.name
        reading = typed("read_trials(..., choice=COLUMN, angles='degrees')", "--angles degrees")
        if "choice" not in table:
            unknown = columns.unknown("column", "choice", table.columns)
            raise ValueError(
                f"{unknown}. Name the column of angles, and their unit, as in {reading}"
            )
        values, distinct = table["choice"], table.attrs.get(labels.FOUND, [])
        has_text = any(isinstance(x, str) for x in distinct)
        if any(isinstance(x, float) for x in distinct) and not has_text:
            # So few distinct angles were taken for the labels of a race.
            values = values.map(pd.Series(distinct, dtype=float))
        elif not angles.are_in(table):
            choices = next((table.attrs[x] for x in labels.KEYS if x in table.attrs), [0, 1])
            raise ValueError(
                f"the response of the model {model} is an angle in radians, but the choices are "
                f"{columns.listed(choices, most=6)}. Fit a model of choices, such as the DDM, or "
                f"read a column of angles, as in {reading}"
            )
        if (bad := values.abs() > angles.LARGEST).any():
            raise ValueError(
                f"column 'choice' holds {values[bad].iloc[0]:g} "
                f"{columns.describe_rows(values, bad)}, but the model {model} takes angles in "
                f"radians. For degrees: {reading}"
            )
        return table.assign(choice=angles.wrapped(values.to_numpy(float)))

    def as_read(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs[labels.ANGLES] = ["radians", 360]
        return table

    def curves(self, options: ResponseOptions) -> dict[int | None, labels.Label]:
        return {None: "all angles"}

    def place(self, logpdf: Callable[..., np.ndarray], observed: Mapping[str, np.ndarray]) -> Place:
        """Integrate the density, by its Fourier series, from the point opposite the mean angle."""
        choice, grid = (
            observed["choice"],
            np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False)[:, None],
        )
        waves = np.fft.rfft(softmax(logpdf(grid), 0), axis=0)[1:]
        start, k = np.pi - np.angle(waves[0]), np.arange(1, len(waves) + 1)[:, None]
        change = (np.exp(1j * k * choice) - np.exp(1j * k * start)) / (1j * k)
        turn = ((choice - start) % (2 * np.pi) + 2 * np.sum(waves * change, 0).real) / (2 * np.pi)
        turn = np.where(np.abs(waves[-2:]).max(0) < _UNRESOLVED, np.clip(turn, 0, 1), np.nan)
        return Place(np.zeros((len(choice), 0)), turn[:, None], np.zeros((len(choice), 0, 2)))

    def residual(self, place: Place, choice: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        return place.fractions[:, 0]

    def predicted(
        self, process: BaseProcess | None, levels: np.ndarray, options: ResponseOptions
    ) -> tuple[dict[str, list[labels.Label]], dict[str, ArrayLike]]:
        mean, length = (np.nan, np.nan) if process is None else process.circular_moments()
        with np.errstate(divide="ignore"):
            spread = np.sqrt(-2 * np.log(length))
        of_angles = {"mean_angle": mean, "resultant": length, "circular_sd": spread}
        return {}, {**of_angles, **_times(process, levels, None)}


_COLUMNS = {Boundaries: _BoundaryColumns, Alternatives: _AlternativeColumns, Angles: AngleColumns}


def of(model: Model, go_no_go: bool) -> ResponseColumns:
    """The columns of a model's kind of response, or else of the nearest kind that it extends."""
    kind = type(model.traits.response)
    for parent in kind.__mro__:
        if parent in _COLUMNS:
            return _COLUMNS[parent](model, go_no_go)
    raise ValueError(f"no table can hold responses of the kind {kind.__name__}, so none is fitted")

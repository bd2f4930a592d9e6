"""Turning the arguments of `explore` into a study whose coefficients are the sliders."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxfpt import _checks
from jaxfpt._notices import notice, typed, unannounced
from jaxfpt.checking.reporting import fitted_of
from jaxfpt.design import lapses
from jaxfpt.design.binding import Signature, signature_of
from jaxfpt.design.column import Column
from jaxfpt.design.contaminants import is_auto
from jaxfpt.design.formulas import matrices
from jaxfpt.design.formulas.links import Free, bounded
from jaxfpt.design.learning.rule import VALUES
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.sources import Setting, setting
from jaxfpt.design.specification import Estimated, specify
from jaxfpt.design.study import Study, estimated_shares, options_of, prepare
from jaxfpt.extend import Parameter, parameters_of
from jaxfpt.extend.adapter import adapted
from jaxfpt.extend.declarations import declared_classes, is_declared
from jaxfpt.extend.protocol import Process
from jaxfpt.io import columns, labels
from jaxfpt.results.result import Fitted

# The names of the fields that lead to a parameter, through any processes within the process.
_FieldPath = tuple[str, ...]
Params = Mapping[str, Setting | Column | Sequence[float]]
# Without trials, starting values and ranges are those that would suit these times, in seconds.
USUAL_TIMES = np.array([0.35, 0.45, 0.52, 0.6, 0.7, 0.8, 1.0, 1.3, 2.0])
_EACH_RESPONSE = "0 + accumulator"


def _fields(part: object, path: _FieldPath = ()) -> Iterator[tuple[_FieldPath, Any, bool]]:
    """Each declared parameter, its value, and whether that is a function or a series."""
    declared = parameters_of(part)
    for name, value in vars(part).items():
        if name in declared and value is not None:
            yield (*path, name), value, callable(value) or declared[name].series
        elif is_declared(value):
            yield from _fields(value, (*path, name))


def _replaced(part: Any, values: dict[_FieldPath, ArrayLike]) -> Any:
    changes = {path[0]: value for path, value in values.items() if len(path) == 1}
    for name in {path[0] for path in values} - changes.keys():
        within = {path[1:]: value for path, value in values.items() if path[0] == name}
        changes[name] = _replaced(getattr(part, name), within)
    return dataclasses.replace(part, **changes)


def _as_model(
    process: object, wanted: Collection[str]
) -> tuple[Callable[..., Process], dict[str, float | list[float]], int]:
    """A function of the process's numeric fields, their values, and the number of its responses.

    A field that is absent or infinite is left as it is, unless its name is among those `wanted`.
    """
    name, checked = type(process).__name__, adapted(process, "model must be a class, a function or")
    if not is_declared(process):
        raise ValueError(
            f"{name} declares no parameters, so it can have no sliders. Pass a function that makes "
            "it from its parameters, or put its class under extend.process"
        )
    if np.prod(checked.batch_shape, dtype=int) != 1:
        raise ValueError(
            f"this {name} has the shape {checked.batch_shape}, but one process is shown at a time. "
            "For several conditions, pass the model with trials and a formula in params"
        )
    paths: dict[str, _FieldPath] = {}
    values: dict[str, float | list[float]] = {}
    held = []
    for path, value, is_held in _fields(process):
        argument = "_".join(path[-2:]) if path[-1] in paths else path[-1]
        if is_held:
            held.append(argument)
        elif not isinstance(value, _checks.Absent) and np.isfinite(value).all():
            paths[argument], values[argument] = path, np.asarray(value, float).squeeze().tolist()
        elif argument in wanted:
            paths[argument] = path
    if held:
        notice(
            "A function or a series has no slider, so these stay as they are: %s. To move the "
            "numbers within them, pass the function that makes the process, with their values in "
            "params.",
            columns.listed(held),
        )

    def model(**numbers: ArrayLike) -> Process:
        return _replaced(process, {paths[x]: value for x, value in numbers.items()})

    arguments = [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in paths]
    vars(model)["__signature__"], model.__name__ = inspect.Signature(arguments), name
    return model, values, max(len(checked.choices), 2)


class ExploredModel(NamedTuple):
    """A study whose coefficients are the sliders, and what is known of their starting values."""

    study: Study
    has_trials: bool  # If not, any responses in the study's table are placeholders.
    numbers: dict[str, float | list[float]]  # the parameters that were given as numbers
    fitted: Fitted | None = None

    @property
    def name(self) -> str:
        """The model's name."""
        return self.study.specification.model.signature.name.removesuffix(" (user's)")


def of_result(result: object, trials: pd.DataFrame | None) -> ExploredModel:
    """Prepare to explore a fit; or a posterior, from the mean of each person's coefficients."""
    fitted = fitted_of(result, trials)
    study = fitted.study() if trials is None else fitted.study_of(trials)
    if study.specification.states is not None:
        raise ValueError("there are no sliders for hidden states: explore the model of one state")
    return ExploredModel(study._replace(objective="likelihood"), "rt" in study.table, {}, fitted)


def _needs_trials(cause: str) -> ValueError:
    advice = typed("Pass trials", "Name a file of trials")
    return ValueError(f"{cause}, and there are no trials to supply that. {advice}, or a fit")


def _placeholders(choices: Sequence[labels.Label] | None) -> pd.DataFrame:
    """Trials with usual times, and as yet no choices."""
    table = pd.DataFrame({"rt": USUAL_TIMES})
    if choices is not None:
        table.attrs[labels.LISTED] = labels.checked(choices)
    return table


def _refuse_what_needs_trials(
    model: Callable[..., Process], signature: Signature, params: Params, table: pd.DataFrame
) -> None:
    series = signature.series | {name for name, p in parameters_of(model).items() if p.series}
    if VALUES in signature.required:
        raise _needs_trials(f"{signature.name} reads the values learned in earlier trials")
    if series:
        raise _needs_trials(
            f"{signature.name} reads a series for each trial ({columns.listed(sorted(series))})"
        )
    for name, source in params.items():
        if isinstance(source, Column):
            raise _needs_trials(f"{name} reads the column {source.name!r}")
        if isinstance(source, str | Free):
            formula = source if isinstance(source, str) else source.formula
            for column in matrices.reads(name, formula, table, []):
                if column != "accumulator":
                    raise _needs_trials(f"'{name} ~ {formula}' reads the column {column!r}")


def _defaults(
    model: Callable[..., Process], signature: Signature, supplied: Sequence[str]
) -> dict[str, str | float]:
    """Settings for the arguments that are to have sliders though the user did not name them."""
    settings: dict[str, str | float] = {}
    is_declared_class = model in declared_classes()
    for name in signature.arguments:
        default = inspect.signature(model).parameters[name].default
        if name in (VALUES, *signature.series) or name in signature.from_columns & {*supplied}:
            continue
        if is_declared_class and name not in parameters_of(model):
            if name in signature.required:
                raise ValueError(
                    f"the argument {name!r} of {signature.name} is no number, so it can have no "
                    f"slider. Pass a process such as {signature.name}(...), and not the class"
                )
        elif name in signature.required:
            # With trials, an input of a ready-made model is a column, and its absence an error.
            if not (signature.free and name in signature.from_columns and "rt" in supplied):
                settings[name] = "1"
        elif not signature.free and type(default) is float and np.isfinite(default):
            settings[name] = default
    is_race = signature.is_race and not signature.whole_trial.issuperset(signature.free[:1])
    if is_race and VALUES not in signature.arguments:
        # Accumulators that shared every parameter would all have the same curve.
        settings[signature.free[0]] = _EACH_RESPONSE
    return settings


def _numbers(params: Mapping[str, object]) -> dict[str, float | list[float]]:
    """The settings that are a finite number, or a list with one for each response."""
    numbers: dict[str, float | list[float]] = {}
    for name, value in params.items():
        if np.ndim(value) == 1:  # type: ignore[arg-type]
            numbers[name] = np.asarray(_checks.checked(name, value, _checks.REAL), float).tolist()
        elif not isinstance(value, Column):
            value = setting(name, value)
            if isinstance(value, float) and np.isfinite(value):
                numbers[name] = value
    return numbers


def _with_sliders(study: Study, numbers: Mapping[str, object], lapse: Setting) -> Study:
    """The study with a coefficient for each number that was given, and none for an unused lapse."""
    specification, learning = study.specification, study.specification.learning
    declared = {**specification.model.traits.declared}
    declared |= learning.learner.parameters if learning else {}
    estimated, fixed = {p.name: p for p in specification.estimated}, dict(specification.fixed)
    for name in numbers.keys() & fixed.keys():
        parameter, free = declared.get(name, Parameter()), Free(init=fixed.pop(name))
        allowed = bounded(name, free, parameter.fitted or parameter.allowed)
        design = matrices.design(name, "1", study.table)
        estimated[name] = Estimated(name, free, design, parameter, allowed)
    if lapse == 0:
        del estimated["lapse"]
        fixed["lapse"] = 0.0
    if not estimated:
        raise ValueError(f"{specification.model.signature.name} has no parameter to give a slider")
    order = [*specification.model.signature.arguments, *declared, *estimated]
    ordered = sorted(estimated.values(), key=lambda p: order.index(p.name))
    specification = dataclasses.replace(specification, estimated=ordered, fixed=fixed)
    return study._replace(specification=specification)


def _check_coefficients(study: Study, numbers: Mapping[str, float | list[float]]) -> None:
    for p in study.specification.estimated:
        if p.declared.series:
            raise ValueError(
                f"{p.name} is a series, so it can have no slider. It needs trials with a column of "
                "that name, which holds a list for each"
            )
        if isinstance(values := numbers.get(p.name), list):
            if len(values) != len(p.design.terms):
                raise ValueError(
                    f"{p.name} has {len(values)} values, but there are {len(p.design.terms)} "
                    "responses"
                )
            _checks.checked(p.name, np.array(values), p.allowed)


def of_model(
    model: Callable[..., Process] | Process,
    trials: pd.DataFrame | None,
    params: Params | None,
    choices: Sequence[labels.Label] | None,
    options: Mapping[str, Any],
) -> ExploredModel:
    """Prepare to explore a model or a process. `options` are further arguments of `fit`."""
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict such as {{'v': '0 + coh'}}, but is {params!r:.80}")
    if trials is not None and not isinstance(trials, pd.DataFrame):
        raise ValueError(f"trials must be a table, as from read_trials, not {trials!r:.80}")
    if trials is not None and choices is not None:
        raise ValueError("the trials have their own choices: label them in read_trials(choices=)")
    starts, count = dict(params or {}), 2
    if not callable(model):
        model, values, count = _as_model(model, starts)
        starts = {**values, **starts}
    signature, supplied = signature_of(model), ["accumulator", "offered"]
    if trials is None:
        count = max([count, *(len(x) for x in _numbers(starts).values() if isinstance(x, list))])
        if choices is None and count > 2:
            choices = range(count)
        table = _placeholders(None if choices is None else list(choices))
        _refuse_what_needs_trials(model, signature, starts, table)
        if readers := sorted(options.keys() & {"by", "stimulus", "per_option", "learning"}):
            raise _needs_trials(f"{readers[0]} reads columns")
    else:
        table = trials
        offered = options_of(table, ModelOptions.among(options))
        supplied += ["rt", *table.columns, *offered.factors(table)]
    starts = {**_defaults(model, signature, supplied), **starts}
    asked = options.get("lapse", 0.0)
    numbers, lapse = _numbers(starts), setting("lapse", 0 if is_auto(asked) else asked)
    # Numbers are checked as fixed values, which need not identify a race's scale. A fixed 0 would
    # be compiled in, and a study needs something free, for which the lapse serves.
    settings: dict[str, Any] = starts | {x: Free(init=0) for x in numbers if numbers[x] == 0}
    for name in (x for x in numbers if isinstance(numbers[x], list)):
        if signature.is_built_in and not signature.is_race:
            raise ValueError(f"only a race takes a list for {name}, and {signature.name} is none")
        settings[name] = _EACH_RESPONSE
    _checks.checked("lapse", 0 if isinstance(lapse, Free) else lapse, lapses.DECLARED.allowed)
    lapses.checked_range(options.get("lapse_range"), lapse != 0)
    stated = ModelOptions.among({**options, "model": model, "params": settings, "lapse": asked})
    free_lapse = lapse if isinstance(lapse, Free) else Free(init=lapse)
    free = dataclasses.replace(stated, lapse=free_lapse, pooled=True)
    if trials is None:
        # Every placeholder makes the first choice, so that the drifts start by favouring it.
        bare = ModelOptions(model=model, params=settings, lapse=Free())
        responses = specify(bare, table, options_of(table, bare)).responses
        table["choice"] = next(iter(responses.kind.shown_order), np.linspace(-0.5, 0.5, len(table)))
        table = table.assign(**{name: codes[0] for name, codes in responses.kind.further})
        table = responses.as_read(table)
    with unannounced() if trials is None else contextlib.nullcontext():
        study = prepare(table, free)
    study = study._replace(shares=estimated_shares(stated, study))
    _check_coefficients(study, numbers)
    return ExploredModel(_with_sliders(study, numbers, lapse), trials is not None, numbers)

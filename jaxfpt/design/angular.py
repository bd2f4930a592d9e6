"""What is special in a study whose responses are angles."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfpt._notices import typed
from jaxfpt.design.links import Free
from jaxfpt.extend import Parameter
from jaxfpt.io import angles, columns, labels

if TYPE_CHECKING:
    from jaxfpt.design.specification import Specification


def refuse_options(
    go_no_go: bool, objective: str, stimulus: object, per_option: object, learner: object
) -> None:
    """Stop at the arguments of a fit that need responses that can be counted."""
    target = typed("params={'angle': Column('target')}", "--column angle=COLUMN")
    reasons = [
        (
            go_no_go,
            f"{typed('go_no_go', '--go-no-go')} needs two responses, of which one is withheld",
            f"For trials with no response, give a {typed('deadline=', '--deadline')}",
        ),
        (
            objective == "quantile",
            "the quantile objective bins the times of each choice",
            "Use the objective 'likelihood'",
        ),
        (
            stimulus is not None or per_option is not None,
            f"{typed('stimulus and per_option', '--stimulus and --per-option')} are for races",
            f"For a target that differs between trials: {target}",
        ),
        (
            learner is not None,
            "a learner gives a value to each of a few choices",
            "Compute the learned quantity as a column, and put it in a formula",
        ),
    ]
    for applies, cause, remedy in reasons:
        if applies:
            raise ValueError(f"{cause}, but these responses are angles. {remedy}")


def refuse_for_choices(table: pd.DataFrame, model: str) -> None:
    """Stop if a model that makes discrete choices was given angles."""
    if not angles.are_in(table):
        return
    circular = typed("model=fpt.Circular", "--model circular")
    if table.attrs[labels.ANGLES]:
        raise ValueError(
            f"the responses are angles, but the model {model} makes discrete choices. Fit a model "
            f"of angles: {circular}"
        )
    values = np.unique(table["choice"].dropna())
    raise ValueError(
        f"column 'choice' holds {columns.listed(values, most=6)}: {len(values)} values, where a "
        f"choice has two. If they are angles, fit {circular}. Otherwise select two of them, or for "
        f"a race list them all with {typed('read_trials(choices=)', '--choices')}"
    )


def with_angles(table: pd.DataFrame, model: str) -> pd.DataFrame:
    """The table with its choices as radians from -pi to pi, for a model whose response is one."""
    reading = typed("read_trials(..., choice=COLUMN, angles='degrees')", "--angles degrees")
    if "choice" not in table:
        unknown = columns.unknown("column", "choice", table.columns)
        raise ValueError(f"{unknown}. Name the column of angles, and their unit, as in {reading}")
    values, found = table["choice"], table.attrs.get(labels.FOUND, [])
    if any(isinstance(x, float) for x in found) and not any(isinstance(x, str) for x in found):
        # So few distinct angles were taken for the labels of a race.
        values = values.map(pd.Series(found, dtype=float))
    elif not angles.are_in(table):
        known = next((table.attrs[x] for x in labels.KEYS if x in table.attrs), [0, 1])
        raise ValueError(
            f"the response of the model {model} is an angle in radians, but the choices are "
            f"{columns.listed(known, most=6)}. Fit a model of choices, such as the DDM, or read a "
            f"column of angles, as in {reading}"
        )
    if (bad := values.abs() > angles.LARGEST).any():
        raise ValueError(
            f"column 'choice' holds {values[bad].iloc[0]:g} {columns.describe_rows(values, bad)}, "
            f"but the model {model} takes angles in radians. For degrees: {reading}"
        )
    return table.assign(choice=angles.wrapped(values.to_numpy(float)))


def refuse_degrees(
    declared: Mapping[str, Parameter], given: Mapping[str, Free | float | np.ndarray]
) -> None:
    """Stop at a direction whose value, column, start or bound is not in plain radians."""
    for name, value in given.items():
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


def nearest_turn(
    specification: "Specification", coefficients: np.ndarray, reference: np.ndarray | None = None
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
            for p in specification.estimated
        ]
    )
    if reference is None:
        reference = np.angle(np.nansum(np.exp(1j * coefficients), axis=0))
    whole = 2 * np.pi * np.round((coefficients - reference) / (2 * np.pi))
    return np.where(turns, coefficients - whole, coefficients)

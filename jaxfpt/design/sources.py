"""What feeds each argument of a model and of its learner: a setting, a column, or a series."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import notice, typed
from jaxfpt.design.binding import Signature
from jaxfpt.design.column import Column, spelled
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.learning.rule import VALUES
from jaxfpt.io import columns, names, quoting

# The column that a conflict follows by default.
CONGRUENCE = "congruence"

Setting = float | str | Free
Params = Mapping[str, Setting | Column] | None


class Sources(NamedTuple):
    """The source of each argument, except the learned `values` and those left at a default."""

    settings: dict[str, Free | float]
    columns: dict[str, Column]
    of_responses: list[str]  # the factors of the `ResponseOptions`, with a value for each choice


def setting(name: str, value: object) -> Free | float:
    """Validate one value of `params`, and turn a formula into a `Free`."""
    if isinstance(value, Free):
        return value
    if isinstance(value, str):
        return Free(value)
    if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf":  # type: ignore[arg-type]
        return float(value)  # type: ignore[arg-type]
    kinds = "a number, a formula or a Free" + ("" if name == "lapse" else "; or a Column")
    raise ValueError(f"{name} must be {kinds}, but is {value!r:.80}")


def _lacking(name: str, signature: Signature, table: pd.DataFrame) -> ValueError:
    """The error for a required argument that nothing feeds."""
    listing = f"The columns are {columns.listed(table.columns)}"
    if name == VALUES:
        rule = typed("learning=DeltaRule(options, rewards)", "--rewards and --options")
        return ValueError(f"{signature.name} needs learned values: give {rule}. {listing}")
    if signature.is_built_in and name in signature.from_columns:
        naming = typed(f"params={{{name!r}: Column('its name')}}", f"--column {name}=NAME")
        if name == "onsets":
            naming += ", or read the events with " + typed("duration=", "--duration")
        return ValueError(
            f"{signature.name} reads {name!r} from a numeric column of that name. Add one, or name "
            f"another with {naming}. {listing}"
        )
    return ValueError(
        f"the model's argument {name!r} is neither in params nor a column. To estimate it, add "
        f"{name!r}: '1' to params. {listing}"
    )


def _conflict_formula(name: str, table: pd.DataFrame) -> str:
    """The default formula of a parameter whose sign is the congruence."""
    if (congruence := names.find(CONGRUENCE, table.columns)) is None:
        formula, constant = (
            typed(f"{{{name!r}: {x!r}}}", f'-p "{name} ~ {x}"') for x in ("0 + x", "1")
        )
        raise ValueError(
            f"{name} follows the column {CONGRUENCE!r}, which is 1 in congruent trials and -1 in "
            f"incongruent ones. Add it, or name another such column x with {formula}. If the "
            f"trials are all of one kind, give {constant}. The columns are "
            + columns.listed(table.columns)
        )
    return f"0 + {quoting.written(congruence)}"


def _check_learner(learner: Learner, signature: Signature, stated: Mapping[str, object]) -> None:
    if VALUES not in signature.arguments or VALUES in stated:
        ready = typed(
            "models.learned_ddm or models.learned_race", "--model learned_ddm or learned_race"
        )
        raise ValueError(
            f"the learner gives the model its argument {VALUES!r}, one for each choice, but "
            + (f"params sets {VALUES!r} too" if VALUES in stated else f"{signature.name} has none")
            + f". Use {ready}, or a function of your own that takes {VALUES!r}"
        )
    if shared := sorted(learner.parameters.keys() & set(signature.arguments)):
        raise ValueError(
            f"{shared[0]!r} is a parameter of both the learner and the model: rename the model's"
        )


def of(
    signature: Signature,
    params: Params,
    table: pd.DataFrame,
    options: ResponseOptions,
    learner: Learner | None,
    of_chain: Mapping[str, str],
) -> Sources:
    """Look each argument up in `params`, and then among the columns.

    `of_chain` has the default formula of each parameter that hidden states add.
    """
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict such as {{'v': '0 + coh'}}, but is {params!r:.80}")
    free = (*signature.free, *(learner.free if learner else ()))
    if signature.also_free is not None:
        free = (*free, *signature.also_free(table))
    stated, arguments = (
        {**dict.fromkeys(free, "1"), **of_chain, **(params or {})},
        signature.arguments,
    )
    for name in signature.conflicts - {*(params or ())}:
        stated[name] = _conflict_formula(name, table)
    if "lapse" in stated or "lapse" in arguments:
        raise ValueError("the lapse is not a parameter of the model: give it as lapse= or --lapse")
    if learner is not None:
        _check_learner(learner, signature, stated)
        arguments = (*(x for x in arguments if x != VALUES), *learner.parameters)
    elif VALUES in signature.required and VALUES not in (*stated, *table, *options.factors(table)):
        raise _lacking(VALUES, signature, table)
    if shared := sorted(of_chain.keys() & set(arguments)):
        raise ValueError(f"{shared[0]!r} is a parameter of the hidden states: rename the model's")
    arguments = (*arguments, *of_chain)
    for name in stated:
        if name not in arguments:
            raise ValueError(columns.unknown("parameter", name, arguments))
    sources = Sources({}, {}, [])
    factors = options.factors(table) + ([] if "offered" in table else ["offered"])
    readable = signature.from_columns | signature.required
    for name in arguments:
        if isinstance(value := stated.get(name), Column):
            sources.columns[name] = spelled(value, table)
        elif name in stated:
            sources.settings[name] = setting(name, value)
            is_input = signature.is_built_in and name in signature.from_columns
            if is_input and isinstance(value, str) and value in table.columns:
                column = typed(f"Column({value!r})", f"--column {name}={value}")
                if table[value].isna().any():
                    raise ValueError(
                        f"{value!r} is taken for a formula of {name}, but has missing values. If "
                        f"it is the column itself, give {column}"
                    )
                notice(
                    "%r is taken for a formula, so %s gets an intercept and a slope. If it is the "
                    "column itself, give %s.",
                    *(value, name, column),
                )
        elif name in readable and name in factors:
            sources.of_responses.append(name)
        elif name in readable and name in table.columns:
            sources.columns[name] = spelled(Column(name), table)
        elif name in signature.required:
            raise _lacking(name, signature, table)
    return sources

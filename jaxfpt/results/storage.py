"""A result as JSON (see docs/reference/files.md). Every later release reads each format."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt.design import censoring, lapses
from jaxfpt.design.column import restored
from jaxfpt.design.contaminants import EDGES, SHARES, is_auto
from jaxfpt.design.formulas import response_options
from jaxfpt.design.formulas.links import Free
from jaxfpt.design.objectives import OBJECTIVES
from jaxfpt.design.states.chain import HiddenStates
from jaxfpt.io import labels as choice_labels
from jaxfpt.io import series
from jaxfpt.results import learning
from jaxfpt.results.estimates import links_of, marked, with_links

FORMAT = 1
# This stands for the type of a column of lists.
_SERIES = "series"

_Scalar = bool | int | float | str | None

_TABLE_COLUMNS = {
    "parameter": str, "term": str, "estimate": float, "se": float, "lower": float, "upper": float,
}  # fmt: skip
_GROUP_COLUMNS = {
    "n": np.int64, "loglik": float, "aic": float, "bic": float, "converged": bool, "message": str,
}  # fmt: skip
_OPTIONAL_COLUMNS = *SHARES, "g2", "distance"


def _plain(value: object) -> _Scalar:
    """A value that strict JSON can hold: NaN is null, and infinities and dates are text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, bool | int | float | str) else str(value)


def plain_rows(frame: pd.DataFrame) -> list[dict[str, _Scalar]]:
    return [{name: _plain(x) for name, x in row.items()} for row in frame.to_dict("records")]


def _encode_column(column: pd.Series) -> dict[str, object]:
    if series.holds_lists(column):
        lists = [np.asarray(cell).tolist() if np.ndim(cell) else None for cell in column]
        return {"dtype": _SERIES, "lists": [row and list(map(_plain, row)) for row in lists]}
    coded = pd.Categorical(column)
    levels = [_plain(x) for x in coded.categories]
    stored: dict[str, object] = {"dtype": str(column.dtype), "levels": levels}
    if stored["dtype"] == "category":
        stored["ordered"] = bool(coded.ordered)
    return {**stored, "codes": coded.codes.tolist()}


def _decode_list(entries: list[_Scalar] | None) -> np.ndarray | None:
    if entries is None:
        return None
    return np.array([np.inf if x == "inf" else np.nan if x is None else x for x in entries])


def _decode_column(stored: dict[str, Any]) -> pd.Series:
    if not isinstance(stored["dtype"], str):
        raise ValueError("the type of a column is not text")
    if stored["dtype"] == _SERIES:
        return pd.Series([_decode_list(entries) for entries in stored["lists"]], dtype=object)
    ordered = stored.get("ordered", False)
    coded = pd.Categorical.from_codes(stored["codes"], stored["levels"], ordered)
    if stored["dtype"] == "category":
        return pd.Series(coded)
    return pd.Series(np.asarray(coded, object), dtype=object).astype(stored["dtype"])


def encode_table(table: pd.DataFrame) -> list[dict[str, object]]:
    return [{"name": name, **_encode_column(column)} for name, column in table.items()]


def decode_columns(stored: list[dict[str, Any]]) -> dict[str, pd.Series]:
    columns = {column["name"]: _decode_column(column) for column in stored}
    if not all(isinstance(name, str) for name in columns):
        raise ValueError("the name of a column is not text")
    return columns


def _are_equal(fitted: pd.Series, passed: pd.Series) -> bool:
    if series.holds_lists(fitted):
        return all(map(np.array_equal, fitted, series.from_text(passed)))
    return np.array_equal(fitted.dropna(), passed[fitted.notna().to_numpy()])


def refuse_other_conditions(kept: pd.DataFrame, passed: pd.DataFrame) -> None:
    """Stop unless a table that was passed has the columns that a fit has kept of its trials."""
    for name, fitted in kept.items():
        if name not in passed or not _are_equal(fitted, passed[name]):
            raise ValueError(
                f"trials must be those that were fitted, in order, but column {name!r} differs"
            )


def _history(document: dict[str, Any], count: int) -> learning.Recorded | None:
    """The history of a fit with learning or hidden states, of which `count` trials were scored."""
    if not (specification := document["specification"]).keys() & {"learning", "states"}:
        return None
    columns, rows = decode_columns(document["history"]), document["history_rows"]
    index, scored = (np.array(rows[name], np.int64) for name in ("index", "scored"))
    is_whole = all(len(column) == len(index) for column in columns.values())
    is_whole = is_whole and scored.shape == (count,)
    if not (is_whole and 0 <= scored.min() <= scored.max() < len(index)):
        raise ValueError("the parts of its history differ in length")
    learner = (
        learning.learner_of(specification["learning"]) if "learning" in specification else None
    )
    return learning.Recorded(pd.DataFrame(columns), pd.Index(index), scored, learner)


def refuse_reserved(by: list[str]) -> None:
    """Raise an error if a grouping column has the name of one of a result's own columns."""
    for name in by:
        if name in (*_TABLE_COLUMNS, *_GROUP_COLUMNS, *_OPTIONAL_COLUMNS):
            raise ValueError(f"cannot group by {name!r}, a column of the result: rename it first")


def encode(parts: Mapping[str, Any]) -> str:
    """The fields of a `FitResult` as JSON, with a line for each row."""
    scores, specification = parts["_saved_scores"], parts["specification"]
    params = {
        name: x if isinstance(x, dict) else _plain(x) for name, x in specification["params"].items()
    }
    document = {
        "format": FORMAT,
        "loglik": _plain(parts["groups"]["loglik"].sum(skipna=False)),
        "converged": bool(parts["groups"]["converged"].all()),
        "notices": parts["notices"],
        "table": plain_rows(parts["table"]),
        "groups": plain_rows(parts["groups"]),
        "specification": {**specification, "params": params},
        **({"responses": parts["_digest"]} if parts["_digest"] else {}),
        **({"copies_of_choice": parts["_copies_of_choice"]} if parts["_copies_of_choice"] else {}),
        **({} if scores is None else {"scores": [_plain(x) for x in scores]}),
        "solutions": [
            {"coefficients": [_plain(x) for x in row], "longest": float(longest)}
            for row, longest in zip(parts["_coefficients"], parts["_longest"], strict=True)
        ],
        "conditions": encode_table(parts["_conditions"]),
    }
    if parts["_edges"] is not None:
        for solution, edges in zip(document["solutions"], parts["_edges"], strict=True):
            solution["edges"] = edges.tolist()
    if (covariance := parts["_covariance"]) is not None:
        document["covariance"] = [
            [list(map(_plain, row)) for row in matrix] for matrix in covariance
        ]
    if (recorded := parts["_history"]) is not None:
        index = recorded.index if recorded.index.dtype.kind in "iu" else recorded.table.index
        document["history"] = encode_table(recorded.table)
        document["history_rows"] = {"index": index.tolist(), "scored": recorded.scored.tolist()}

    def dump(value: object) -> str:
        if not isinstance(value, list) or not value:
            return json.dumps(value, allow_nan=False)
        return "[\n" + ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in value) + "\n ]"

    entries = ",\n".join(f' "{key}": {dump(value)}' for key, value in document.items())
    return "{\n" + entries + "\n}\n"


def _frame(rows: list[dict[str, Any]], types: Mapping[str, object]) -> pd.DataFrame:
    for name, kind in types.items():
        if (kind is str or kind is bool) and not all(isinstance(row[name], kind) for row in rows):
            raise ValueError(f"{name!r} is not always {'text' if kind is str else 'true or false'}")
    cells = {name: pd.Series([row[name] for row in rows], dtype=object) for name in types}
    return pd.DataFrame(cells).astype(types)


def _setting(name: str, stored: object) -> dict[str, object] | float:
    if isinstance(stored, dict):
        return dataclasses.asdict(Free(**stored))
    if stored in ("inf", "-inf"):
        return float(str(stored))
    return _checks.plain_number(name, stored, _checks.REAL)


def _specification(stored: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(stored["model"], str):
        raise ValueError("the model's name is not text")
    if not isinstance(stored["by"], list):
        raise ValueError("by is not a list")
    _checks.one_of("objective", stored["objective"], tuple(OBJECTIVES))
    lapses.checked_range(stored.get("lapse_range"), has_lapses=stored["lapse"] != 0)
    params = {name: _setting(name, x) for name, x in stored["params"].items()}
    for column in stored.get("columns", {}).values():
        restored(column)
    if "states" in stored:
        HiddenStates(**stored["states"])
    lapse = stored["lapse"] if is_auto(stored["lapse"]) else _setting("lapse", stored["lapse"])
    return {**stored, "params": params, "lapse": lapse}


def _texts(document: dict[str, Any], key: str) -> list[str]:
    """Read an optional list of strings. Results of jaxfpt 0.1 lack these keys."""
    texts = document.get(key, [])
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"{key!r} is not a list of texts")
    return texts


def _parts(document: dict[str, Any]) -> dict[str, Any]:
    specification = _specification(document["specification"])
    stored = decode_columns(document["conditions"])
    labels = {name: stored[name].dtype for name in specification["by"]}
    table = _frame(document["table"], {**labels, **_TABLE_COLUMNS})
    extra = {name: float for name in _OPTIONAL_COLUMNS if name in document["groups"][0]}
    groups = _frame(document["groups"], {**labels, **_GROUP_COLUMNS, **extra})
    coefficients = np.array([row["coefficients"] for row in document["solutions"]], float)
    longest = np.array([row["longest"] for row in document["solutions"]], float)
    _checks.checked("the longest time", longest, _checks.NOT_NEGATIVE)
    edges = None
    if shares := [name for name in SHARES if name in groups]:
        edges = np.array([row["edges"] for row in document["solutions"]], float)
        _checks.checked("an edge", edges.reshape(len(longest), EDGES), _checks.NOT_NEGATIVE)
        _checks.checked("a share", groups[shares].fillna(0).to_numpy(), lapses.DECLARED.allowed)
    count = int(groups["n"].sum())
    whole = all(len(column) == count for column in stored.values())
    whole &= 0 < len(groups) == len(longest) == len(coefficients)
    if not (whole and coefficients.size == len(table)):
        raise ValueError("its parts differ in length")
    covariance = np.array(document["covariance"], float) if "covariance" in document else None
    if covariance is not None and covariance.shape != coefficients.shape + coefficients.shape[-1:]:
        raise ValueError("its covariance is not that of its coefficients")
    conditions = pd.DataFrame(stored, index=pd.RangeIndex(count))
    offered = response_options.ResponseOptions.of(specification)
    if offered.choices is not None:
        choice_labels.checked(offered.choices)
    response_options.checked(*offered, conditions).offered(conditions)
    censoring.checked(censoring.Censoring.of(specification), conditions).deadlines(conditions)
    digest = str(document["responses"]) if "responses" in document else None
    return {
        "table": marked(with_links(table, links_of(specification)), groups),
        "groups": groups,
        "specification": specification,
        "notices": _texts(document, "notices"),
        "_conditions": conditions,
        "_coefficients": coefficients,
        "_longest": longest,
        "_digest": digest,
        "_saved_scores": np.array(document["scores"], float) if "scores" in document else None,
        "_copies_of_choice": tuple(_texts(document, "copies_of_choice")),
        "_history": _history(document, count),
        "_covariance": covariance,
        "_edges": edges,
    }


def decode(text: bytes) -> dict[str, Any]:
    """The fields of a `FitResult`, all but its model."""
    if text.startswith(b"\x89HDF"):
        raise ValueError("this is netCDF or HDF5. A saved posterior opens with arviz.from_netcdf")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"this is not a saved result, or it is cut short: {error}") from None
    if not isinstance(document, dict) or "format" not in document:
        raise ValueError("this is not a saved result: it has no 'format'")
    if document["format"] != FORMAT:
        raise ValueError(
            f"it is in format {document['format']!r}, and this jaxfpt reads format {FORMAT}: "
            "upgrade jaxfpt"
        )
    try:
        return _parts(document)
    except KeyError as error:
        raise ValueError(f"the result is damaged: {error} is missing") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"the result is damaged: {error}") from None

"""What a posterior keeps of its trials and of its model, and how it gets them back."""

import json
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfpt._notices import unannounced
from jaxfpt.bayes.tables import Posterior, stored
from jaxfpt.design.binding import Model
from jaxfpt.design.censoring import Censoring
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.study import Study, scored
from jaxfpt.io.checks import UNIT
from jaxfpt.models import registry
from jaxfpt.results import learning as learning_results
from jaxfpt.results import storage


class Code(NamedTuple):
    """What a posterior needs that no file can hold."""

    model: Model | Callable[..., Any] | None = None
    learner: Learner | None = None


# That of each posterior in this process that has a user's own, by the token in its `attrs`.
_CODE: dict[str, Code] = {}


def token_of(code: Code) -> str:
    _CODE[token := uuid.uuid4().hex] = code
    return token


def _draws_of(posterior: Posterior) -> Any:
    return posterior["posterior" if hasattr(posterior, "posterior") else "prior"]


def specification_of(posterior: Posterior) -> dict[str, Any]:
    """That of a posterior, or of draws from the prior."""
    return json.loads(_draws_of(posterior).attrs["specification"])


def attributes(study: Study, groupings: list[str]) -> dict[str, str]:
    """The `attrs` that hold a study's trials, with the further columns that its brackets read."""
    specification, learning = study.specification, study.specification.learning
    names = [
        *study.needed_columns,
        *(x for x in groupings if x in study.table),
        *study.kind.columns,
    ]
    table = study.table[list(dict.fromkeys(names))]
    if (history := learning_results.recorded_history(study, list(table))) is not None:
        table = history.table
    labels = {x: y for x, y in study.table.attrs.items() if str(x).startswith("jaxfpt")}
    document = {
        "columns": storage.encode_table(table),
        "attrs": labels,
        "reads": specification.conditions,
    }
    attrs = {"conditions": json.dumps(document, default=str)}
    if learning is not None or not specification.model.signature.is_built_in:
        attrs["code"] = token_of(Code(specification.model, learning and learning.learner))
    return attrs


def code_of(posterior: Posterior) -> Code:
    """The model and the learner of a posterior, or an error that says how to supply them."""
    specification = stored(posterior, "specification")
    model, learner = _CODE.get(_draws_of(posterior).attrs.get("code"), Code())
    model = model or registry.named(specification["model"])
    if model is None:
        raise ValueError(
            f"this posterior is of the function {specification['model']!r}, and a file holds no "
            "code. Pass the function: jaxfpt.bayes.load(path, model=...)"
        )
    if "learning" in specification:
        learner = learner or learning_results.learner_of(specification["learning"])
        if learner is None:
            raise ValueError(
                f"this posterior is of the learner {specification['learning']['rule']!r}, and a "
                "file holds no code. Pass the learner: jaxfpt.bayes.load(path, learning=...)"
            )
    return Code(model, learner)


class Trials(NamedTuple):
    """The trials of a posterior."""

    given: pd.DataFrame  # with any that were not scored
    scored: pd.DataFrame  # indexed by their positions among those
    censoring: Censoring
    reads: list[str] | None  # the columns that make the model's conditions, if they were kept


def has_trials(posterior: Posterior) -> bool:
    return "conditions" in _draws_of(posterior).attrs


def _refuse_other_trials(posterior: Posterior, table: pd.DataFrame) -> None:
    observed = posterior["observed_data"]
    if len(table) != observed["rt"].size:
        raise ValueError(
            f"trials must be the {observed['rt'].size} that were fitted, but there are {len(table)}"
        )
    for name in {"rt", "choice"} & {*table}:
        if not np.allclose(table[name].to_numpy(float), observed[name], 0, 1e-8, equal_nan=True):
            raise ValueError(
                f"trials must be those that were fitted, in order, but column {name!r} differs"
            )


def trials_of(posterior: Posterior, trials: pd.DataFrame | None) -> Trials:
    """The trials that were given, once they are known to be those fitted; or else those kept."""
    attrs = _draws_of(posterior).attrs
    censoring = Censoring.of(specification_of(posterior))
    has_misses = bool(np.isnan(posterior["observed_data"]["rt"].values).any())
    censoring = censoring._replace(withholds=has_misses and not censoring.scores_misses)

    def with_scored(given: pd.DataFrame, reads: list[str] | None) -> Trials:
        with unannounced():
            table = scored(given, censoring)[1]
        _refuse_other_trials(posterior, table)
        return Trials(given, table, censoring, reads)

    if not has_trials(posterior):
        if trials is None:
            raise ValueError(
                "this posterior was saved without its trials. Pass the table that was fitted: "
                "jaxfpt.bayes.load(path, trials)"
            )
        return with_scored(trials, None)
    document = json.loads(attrs["conditions"])
    table = pd.DataFrame(storage.decode_columns(document["columns"]))
    table.attrs = document["attrs"] | {UNIT: "s"}
    kept = with_scored(table, document["reads"])
    if trials is None:
        return kept
    passed = with_scored(trials, kept.reads)
    storage.refuse_other_conditions(
        kept.scored.drop(columns=["rt", "choice"], errors="ignore"), passed.scored
    )
    return passed

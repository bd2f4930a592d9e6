"""What `jaxfpt fit` does with a finished fit: save it, print it, and report on it."""

import json
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxfpt

if TYPE_CHECKING:
    import pandas as pd

    from jaxfpt.bayes.tables import Posterior


def _in_turn(*steps: Callable[[], object]) -> None:
    """Take every step, even after one has failed, and only then raise the error.

    So a full disk does not keep the estimates off the screen, nor a closed pipe the report off the
    disk.
    """
    with ExitStack() as stack:
        for step in reversed(steps):
            stack.callback(step)


def _publish(
    text: Callable[[], str],
    save: Callable[[Path], None],
    table: "pd.DataFrame",
    flags: dict[str, Any],
    write_report: Callable[[], None],
) -> None:
    _in_turn(
        lambda: save(flags["output"]) if flags["output"] else None,
        lambda: jaxfpt.write_csv(table, flags["table"]) if flags["table"] else None,
        lambda: click.echo(text()),
        lambda: write_report() if flags["report"] else None,
    )


def _with_notices(text: str, notices: list[str]) -> str:
    """Append the notices, or only a pointer to them if this terminal has just shown them."""
    from jaxfpt.results.summary import notice_lines

    if notices and sys.stdout.isatty() and sys.stderr.isatty():
        return f"{text}\n\n! Read the notices above this table before you use it."
    return "\n".join([text, *notice_lines(notices)])


def of_result(
    result: "jaxfpt.FitResult", flags: dict[str, Any], write_report: Callable[[], None]
) -> None:
    """Write and print all that the flags ask for. A fit of no group at all is only printed."""
    from jaxfpt.results.summary import describe

    def text() -> str:
        if flags["as_json"]:
            return result.to_json().rstrip()
        estimates = describe(result.specification, result.table, result.groups, [])
        return _with_notices(estimates, result.notices)

    if result.groups["message"].str.startswith("not fitted").all():
        click.echo(text())
        raise SystemExit(1)
    _publish(text, result.save, result.table, flags, write_report)


def of_posterior(
    posterior: "Posterior", flags: dict[str, Any], write_report: Callable[[], None]
) -> None:
    """Write and print all that the flags ask for, from the result of `bayes.fit`."""
    from jaxfpt.bayes import tables
    from jaxfpt.results.storage import plain_rows

    table, notices = tables.summary(posterior), tables.notices(posterior)

    def text() -> str:
        if not flags["as_json"]:
            return _with_notices(tables.describe(posterior), notices)
        varies, diagnosis = (table["quantity"] == "mean").any(), tables.diagnose(posterior)
        document = {
            "converged": diagnosis.converged,
            "divergences": diagnosis.divergences,
            "notices": notices,
            "table": plain_rows(table),
            "people": plain_rows(tables.summary(posterior, people=True)) if varies else [],
            **{name: tables.stored(posterior, name) for name in ("specification", "priors")},
        }
        attrs = posterior["posterior"].attrs
        document |= {x: attrs[x] for x in ("log_evidence", "log_evidence_se") if x in attrs}
        return json.dumps(document, indent=1)

    _publish(text, lambda path: tables.save(posterior, path), table, flags, write_report)

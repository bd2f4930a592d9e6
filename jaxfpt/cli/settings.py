"""Parameter settings as they are typed: `w=0.5`, `v ~ 0 + coh`, `a ~ 1; low=0.5; link=log`."""

import importlib.util
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxfpt
from jaxfpt.extend.protocol import Process
from jaxfpt.models import registry

if TYPE_CHECKING:
    # What `-p` can give a parameter: a number, one for each response, or a formula to estimate.
    TypedSetting = float | list[float] | jaxfpt.Free

_FREE_OPTIONS = ("init", "low", "high", "link")
_LEARNING = ("options", "rewards", "reset", "initial", "feedback", "draw")


class _ModelName(click.ParamType):
    """A ready-made model in any case, or `FILE.py:NAME`."""

    name = "model"
    choices = tuple(registry.names())

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if ".py:" in value:
            return value
        if value.endswith(".py"):
            self.fail(f"name the model in that file too, as in {value}:NAME", param, ctx)
        return click.Choice(self.choices, case_sensitive=False).convert(value, param, ctx)


model_option = click.option(
    "--model",
    type=_ModelName(),
    metavar="NAME",
    help=f"One of {', '.join(_ModelName.choices)}; or FILE.py:NAME for your own.  [default: DDM]",
)
seed_option = click.option(
    "--seed", default=0, type=click.IntRange(0, 2**63 - 1), help="The random seed.  [default: 0]"
)


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"{name}= needs a number, but has {text.strip()!r}. A formula follows '~' instead"
        ) from None


def parse_setting(name: str, text: str) -> "TypedSetting":
    """A number from `=number`, several from `=1,2`, or a `Free` from `~formula` and its options."""
    if text.startswith("="):
        numbers = [_number(name, part) for part in text[1:].split(",")]
        return numbers if len(numbers) > 1 else numbers[0]
    formula, *clauses = text[1:].split(";")
    options: dict[str, Any] = {}
    for clause in filter(str.strip, clauses):
        option, _, value = (part.strip() for part in clause.partition("="))
        if option not in _FREE_OPTIONS:
            raise ValueError(
                f"{name} has the option {option!r}; the options are {', '.join(_FREE_OPTIONS)}"
            )
        if option in options:
            raise ValueError(f"{name} has the option {option!r} twice")
        options[option] = value if option == "link" else _number(option, value)
    return jaxfpt.Free(formula.strip(), **options)


def parse_params(texts: Iterable[str]) -> "dict[str, TypedSetting]":
    """`params` from the values of `-p`."""
    params: dict[str, TypedSetting] = {}
    for text in texts:
        match = re.fullmatch(r"\s*(\w+)\s*([=~].*\S.*)", text, re.DOTALL)
        if match is None:
            raise ValueError(f"cannot read -p {text!r}: write it like 'w=0.5' or 'v ~ 0 + coh'")
        if match[1] in params:
            raise ValueError(f"-p gives {match[1]} twice")
        params[match[1]] = parse_setting(match[1], match[2])
    return params


def parse_columns(texts: Iterable[str]) -> "dict[str, jaxfpt.Column]":
    """Entries of `params` from the values of `--column`, such as `looks=fix_item; 1=1; 2=-1`."""
    found = {}
    for text in texts:
        pairs = [
            [x.strip() for x in part.rpartition("=")] for part in text.split(";") if part.strip()
        ]
        if not pairs or not all(map(all, pairs)):
            raise ValueError(
                f"cannot read --column {text!r}: write it like left=item_left, or with codes like "
                '"looks=fix_item; 1=1; 2=-1"'
            )
        (name, _, column), *codes = pairs
        if name in found:
            raise ValueError(f"--column gives {name} twice")
        found[name] = jaxfpt.Column(column, {x: _number(x, y) for x, _, y in codes} or None)
    return found


def parse_learning(flags: Mapping[str, Any]) -> "jaxfpt.DeltaRule | None":
    """The delta rule that `--rewards` and the flags that go with it describe."""
    given = {name: flags[name] for name in _LEARNING if flags[name] not in (None, ())}
    if not given:
        return None
    if "rewards" not in given:
        raise ValueError(f"--{next(iter(given))} is about learning, so it needs --rewards")
    for name in given.keys() & {"options", "rewards"}:
        given[name] = [column.strip() for column in given[name].split(",")]
    return jaxfpt.DeltaRule(given.pop("options", None), **given)


def parse_lapse(text: str) -> "TypedSetting | str":
    """`lapse` from `auto`, a number, `free`, or `~formula`."""
    if text.strip() == "auto":
        return "auto"
    text = "~1" if text.strip() == "free" else text.strip()
    return parse_setting("lapse", text if text.startswith("~") else f"={text}")


def parse_per_option(texts: Iterable[str]) -> dict[str, list[str]] | None:
    """`per_option` from the values of `--per-option`."""
    found = {}
    for text in texts:
        name, given, columns = text.partition("=")
        if not given:
            raise ValueError(f"cannot read --per-option {text!r}: write it like value=left,right")
        if name.strip() in found:
            raise ValueError(f"--per-option gives {name.strip()} twice")
        found[name.strip()] = [column.strip() for column in columns.split(",")]
    return found or None


def model_file(text: str | None) -> Path | None:
    """The file that `--model` names, if it names one."""
    return Path(text.rpartition(":")[0]) if text and ".py:" in text else None


def parse_model(text: str | None) -> Callable[..., Process]:
    """The model that `--model` names. A file that it names is run, as Python would import it."""
    if text is None or ".py:" not in text:
        return registry.named(text or "") or registry.DEFAULT
    file, _, name = text.rpartition(":")
    path = Path(file).resolve(strict=True)
    spec = importlib.util.spec_from_file_location(f"jaxfpt_model_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{file} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))  # so that it can import the files beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:  # The user's file can fail in any way.
        frames = [x for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"{file}{line}: {type(error).__name__}: {error}") from None
    if not callable(getattr(module, name, None)):
        own = [x for x, y in vars(module).items() if getattr(y, "__module__", None) == spec.name]
        raise ValueError(f"{file} has no model {name!r}. It defines {', '.join(own) or 'nothing'}")
    return getattr(module, name)


def parse_window_end(text: str) -> float | None:
    """Seconds, or None for an open end."""
    try:
        return None if text.strip().lower() == "none" else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a time in seconds nor none") from None


def parse_deadline(text: str | None) -> float | str | None:
    """Seconds, or the name of a column."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text

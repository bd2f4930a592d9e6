"""The flags for a model, a seed and a cluster, and settings such as `w=0.5` or `v ~ 0 + coh`."""

import ast
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxfpt
from jaxfpt.cluster.spreading import Cluster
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
cluster_option = click.option(
    "--cluster",
    metavar="auto|HOST:PORT,N,RANK",
    help="Share the work with the other processes of srun or mpirun, or of N started by hand.",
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


def _parse_setting(name: str, text: str) -> "TypedSetting":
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
        params[match[1]] = _parse_setting(match[1], match[2])
    return params


def _parse_columns(texts: Iterable[str]) -> "dict[str, jaxfpt.Column]":
    """Entries of `params` from the values of `--column`, such as `looks=fix_item; 1=1; 2=-1`."""
    params = {}
    for text in texts:
        parts = filter(str.strip, text.split(";"))
        pairs = [[x.strip() for x in part.rpartition("=")] for part in parts]
        if not pairs or not all(map(all, pairs)):
            raise ValueError(
                f"cannot read --column {text!r}: write it like left=item_left, or with codes like "
                '"looks=fix_item; 1=1; 2=-1"'
            )
        (name, _, column), *codes = pairs
        if name in params:
            raise ValueError(f"--column gives {name} twice")
        params[name] = jaxfpt.Column(column, {x: _number(x, y) for x, _, y in codes} or None)
    return params


def _parse_learning(flags: Mapping[str, Any]) -> "jaxfpt.DeltaRule | None":
    """The delta rule that `--rewards` and the flags that go with it describe."""
    arguments = {name: flags[name] for name in _LEARNING if flags[name] not in (None, ())}
    if arguments.keys() <= ({"reset"} if flags.get("states") else set()):
        return None
    if "rewards" not in arguments:
        raise ValueError(
            f"--{next(iter(arguments))} is about learning, so it needs --rewards"
            + ("; or else --states" if [*arguments] == ["reset"] else "")
        )
    for name in arguments.keys() & {"options", "rewards"}:
        arguments[name] = [column.strip() for column in arguments[name].split(",")]
    return jaxfpt.DeltaRule(arguments.pop("options", None), **arguments)


def _parse_lapse(text: str) -> "TypedSetting | str":
    """`lapse` from `auto`, a number, `free`, or `~formula`."""
    if text.strip() == "auto":
        return "auto"
    text = "~1" if text.strip() == "free" else text.strip()
    return _parse_setting("lapse", text if text.startswith("~") else f"={text}")


def _parse_per_option(texts: Iterable[str]) -> dict[str, list[str]] | None:
    """`per_option` from the values of `--per-option`."""
    covariates = {}
    for text in texts:
        name, has_value, columns = text.partition("=")
        if not has_value:
            raise ValueError(f"cannot read --per-option {text!r}: write it like value=left,right")
        if name.strip() in covariates:
            raise ValueError(f"--per-option gives {name.strip()} twice")
        covariates[name.strip()] = [column.strip() for column in columns.split(",")]
    return covariates or None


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
        defined = [x for x, y in vars(module).items() if getattr(y, "__module__", "") == spec.name]
        listing = ", ".join(defined) or "nothing"
        raise ValueError(f"{file} has no model {name!r}. It defines {listing}")
    return getattr(module, name)


def parse_window_end(text: str) -> float | None:
    """Seconds, or None for an open end."""
    try:
        return None if text.strip().lower() == "none" else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a time in seconds nor none") from None


def _parse_deadline(text: str | None) -> float | str | None:
    """Seconds, or the name of a column."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def model_arguments(flags: Mapping[str, Any], usual_lapse: str) -> dict[str, Any]:
    """The arguments that describe a model, which `fit` and `explore` share."""
    params, from_columns = parse_params(flags["params"]), _parse_columns(flags["column"])
    if twice := params.keys() & from_columns.keys():
        raise ValueError(f"both -p and --column give {min(twice)}")
    return {
        "params": {**params, **from_columns},
        "learning": _parse_learning(flags),
        "model": parse_model(flags["model"]),
        "lapse": _parse_lapse(flags["lapse"] or usual_lapse),
        "deadline": _parse_deadline(flags["deadline"]),
        "per_option": _parse_per_option(flags["per_option"]),
        **{name: flags[name] for name in ("by", "window", "go_no_go", "lapse_range", "stimulus")},
    }


def _connect(
    coordinator: str | None = None, processes: int | None = None, rank: int | None = None
) -> Cluster:
    """Join a cluster, with Gloo's messages moved from standard output to standard error."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        return Cluster(coordinator, processes, rank)
    finally:
        os.dup2(output, 1)
        os.close(output)


def joined_cluster(text: str | None) -> AbstractContextManager[Cluster | None]:
    """Join the cluster that `--cluster` describes. Without the flag, the context gives None."""
    if text is None:
        return nullcontext()
    if text == "auto":
        return _connect()
    coordinator, *numbers = (part.strip() for part in text.split(","))
    if len(numbers) != 2 or not all(map(str.isdecimal, numbers)):
        raise ValueError(f"--cluster must be auto, or like node1:7000,4,0, but is {text!r}")
    return _connect(coordinator, *map(int, numbers))


def parse_priors(texts: tuple[str, ...]) -> dict[str, Any]:
    """Priors from texts such as `"v_mu ~ Normal(1, 2)"`, whose arguments are numbers or lists."""
    import numpy as np
    from numpyro import distributions

    priors = {}
    for text in texts:
        name, _, written = (part.strip() for part in text.partition("~"))
        try:
            call = ast.parse(written, mode="eval").body
            if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
                raise ValueError('it must be like "v_mu ~ Normal(1, 2)"')
            family = getattr(distributions, call.func.id, None)
            if not (isinstance(family, type) and issubclass(family, distributions.Distribution)):
                raise ValueError(f"NumPyro has no distribution {call.func.id}")
            if name in priors:
                raise ValueError(f"{name} has a prior already")

            def number(node: ast.expr) -> Any:
                value = ast.literal_eval(node)
                return value if isinstance(value, int) else np.array(value, float)

            keywords = {str(x.arg): number(x.value) for x in call.keywords}
            priors[name] = family(*map(number, call.args), **keywords, validate_args=True)
        except SyntaxError:
            raise click.UsageError(f'--prior {text!r} must be like "v_mu ~ Normal(1, 2)"') from None
        except (ValueError, TypeError) as error:
            raise click.UsageError(f"in --prior {text!r}: {error}") from None
    return priors

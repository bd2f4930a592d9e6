"""Models by name. Importing this module registers all the ready-made ones."""

from collections.abc import Callable

from jaxfpt._notices import typed
from jaxfpt.extend import BaseProcess
from jaxfpt.extend.declarations import declared_classes
from jaxfpt.extend.models import REGISTRY, ReadyMade
from jaxfpt.processes.wiener.ddm import DDM

DEFAULT = DDM


def names() -> list[str]:
    """The names of the ready-made models."""
    return list(REGISTRY)


def named(name: str) -> Callable[..., BaseProcess] | None:
    """The ready-made model of this name, if there is one."""
    return REGISTRY[name].function if name in REGISTRY else None


def process_or_model(name: str) -> Callable[..., BaseProcess] | None:
    """The ready-made model of this name; or else the process class, if it has a density."""
    classes = {x.__name__: x for x in declared_classes() if issubclass(x, BaseProcess)}
    return named(name) or classes.get(name)


def races_as_typed() -> str:
    """The ready-made races, as the caller would name them."""
    races = [
        name for name, model in REGISTRY.items() if model.accumulators and not model.whole_trial
    ]
    return typed(", ".join(f"models.{name}" for name in races), f"--model {', '.join(races)}")


def declaration(model: Callable[..., object]) -> ReadyMade:
    """What a model has declared. A plain function declares nothing."""
    name = getattr(model, "__name__", type(model).__name__)
    if name in REGISTRY and REGISTRY[name].function is model:
        return REGISTRY[name]
    # A saved result names its model, and must not be opened as a ready-made one.
    return ReadyMade(f"{name} (user's)" if name in REGISTRY else name, model, (), {}, False, False)

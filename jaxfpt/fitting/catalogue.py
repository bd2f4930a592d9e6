"""The models that the command line and a saved result can name."""

from typing import Any

from jaxfpt import _checks, models
from jaxfpt.wiener.ddm import DDM
from jaxfpt.wiener.wald import Wald

# For each, the parameters that are free unless the user says more.
BUILT_IN: dict[Any, tuple[str, ...]] = {
    DDM: ("v", "a", "t0"),
    Wald: ("v", "a", "t0"),
    models.leaky: ("v", "a", "leak", "t0"),
    models.linear_collapse: ("v", "a", "rate", "t0"),
    models.exponential_collapse: ("v", "a", "rate", "t0"),
    models.weibull_collapse: ("v", "a", "scale", "shape", "t0"),
    models.urgency: ("v", "a", "gain", "t0"),
    models.integrate_and_fire: ("current", "leak", "sigma"),
}
BY_NAME = {model.__name__: model for model in BUILT_IN}
ONE_BOUNDARY = (Wald, models.integrate_and_fire)


def declared_ranges(model: Any) -> dict[str, _checks.Range]:
    """The ranges of a ready-made model's arguments, which are not all fields of its process."""
    if model not in BUILT_IN or isinstance(model, type):
        return {}
    # Without a leak, an interval might never end.
    own = {"leak": _checks.NOT_NEGATIVE} if model is models.integrate_and_fire else {}
    return {**models._RANGES, **own}

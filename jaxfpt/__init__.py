"""First-passage times in JAX: exact samples, densities, gradients and fits."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jaxfpt import models
from jaxfpt.diffusion.process import Diffusion
from jaxfpt.gaussian.fractional import FractionalBrownian, fractional_noise
from jaxfpt.gaussian.general import GaussianProcess
from jaxfpt.gaussian.questions import Maximum, Refinement
from jaxfpt.process import Cost, Passage, Paths, Process
from jaxfpt.wiener.converters import from_hddm, from_hssm, from_pyddm, from_ratcliff, from_rtdists
from jaxfpt.wiener.ddm import DDM
from jaxfpt.wiener.wald import Wald

if _TYPE_CHECKING:
    from jaxfpt.fitting.fit import fit
    from jaxfpt.fitting.optimiser import Minimum, minimize
    from jaxfpt.fitting.result import FitResult, load
    from jaxfpt.fitting.specification import Free
    from jaxfpt.trials.reading import read_trials

__version__ = "0.1.0"

__all__ = [
    "DDM",
    "Cost",
    "Diffusion",
    "FitResult",
    "FractionalBrownian",
    "Free",
    "GaussianProcess",
    "Maximum",
    "Minimum",
    "Passage",
    "Paths",
    "Process",
    "Refinement",
    "Wald",
    "fit",
    "fractional_noise",
    "from_hddm",
    "from_hssm",
    "from_pyddm",
    "from_ratcliff",
    "from_rtdists",
    "load",
    "minimize",
    "models",
    "read_trials",
]

# These load on first use, and pandas and optax with them.
_LAZY = {
    "FitResult": "fitting.result",
    "Free": "fitting.specification",
    "Minimum": "fitting.optimiser",
    "fit": "fitting.fit",
    "load": "fitting.result",
    "minimize": "fitting.optimiser",
    "read_trials": "trials.reading",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxfpt' has no attribute {name!r}")
    return getattr(_import_module(f"jaxfpt.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

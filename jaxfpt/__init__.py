"""First-passage times in JAX: exact samples, densities, gradients and fits."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from jaxfpt import delays, extend, models
    from jaxfpt._cache import enable_cache
    from jaxfpt.circular.process import Circular
    from jaxfpt.cluster.spreading import Cluster
    from jaxfpt.delays.delayed import Delayed
    from jaxfpt.design.column import Column
    from jaxfpt.design.learners import DeltaRule, Feedback, Learner
    from jaxfpt.design.links import Free
    from jaxfpt.diffusion.faults import Fault
    from jaxfpt.diffusion.process import Diffusion
    from jaxfpt.fitting.fit import fit
    from jaxfpt.fitting.optimiser import Minimum, minimize
    from jaxfpt.gaussian.fractional import FractionalBrownian, fractional_noise
    from jaxfpt.gaussian.general import GaussianProcess
    from jaxfpt.gaussian.questions import Maximum, Refinement
    from jaxfpt.io.reading import read_trials
    from jaxfpt.io.writing import write_csv
    from jaxfpt.judging.comparison import LikelihoodRatio, compare, likelihood_ratio
    from jaxfpt.judging.goodness import GoodnessOfFit, goodness_of_fit
    from jaxfpt.judging.profiles import profile
    from jaxfpt.judging.recovery import Recovery, recover
    from jaxfpt.judging.resampling import bootstrap
    from jaxfpt.models.converters import from_hssm_angle, from_hssm_ornstein, from_hssm_weibull
    from jaxfpt.process import Cost, Passage, Paths, Process
    from jaxfpt.race.ballistic import Ballistic
    from jaxfpt.race.lognormal import Lognormal
    from jaxfpt.race.race import Race
    from jaxfpt.results.result import FitResult, load
    from jaxfpt.staged.process import Staged
    from jaxfpt.wiener.converters import (
        from_hddm,
        from_hssm,
        from_pyddm,
        from_ratcliff,
        from_rtdists,
    )
    from jaxfpt.wiener.ddm import DDM
    from jaxfpt.wiener.wald import Wald

__version__ = "0.3.0"

__all__ = [
    "DDM",
    "Ballistic",
    "Circular",
    "Cluster",
    "Column",
    "Cost",
    "Delayed",
    "DeltaRule",
    "Diffusion",
    "Fault",
    "Feedback",
    "FitResult",
    "FractionalBrownian",
    "Free",
    "GaussianProcess",
    "GoodnessOfFit",
    "Learner",
    "LikelihoodRatio",
    "Lognormal",
    "Maximum",
    "Minimum",
    "Passage",
    "Paths",
    "Process",
    "Race",
    "Recovery",
    "Refinement",
    "Staged",
    "Wald",
    "bootstrap",
    "compare",
    "delays",
    "enable_cache",
    "extend",
    "fit",
    "fractional_noise",
    "from_hddm",
    "from_hssm",
    "from_hssm_angle",
    "from_hssm_ornstein",
    "from_hssm_weibull",
    "from_pyddm",
    "from_ratcliff",
    "from_rtdists",
    "goodness_of_fit",
    "likelihood_ratio",
    "load",
    "minimize",
    "models",
    "profile",
    "read_trials",
    "recover",
    "write_csv",
]

# Each loads on first use, so that sampling never waits for pandas.
_LAZY = {
    "_cache": ("enable_cache",),
    "circular.process": ("Circular",),
    "cluster.spreading": ("Cluster",),
    "delays.delayed": ("Delayed",),
    "diffusion.faults": ("Fault",),
    "diffusion.process": ("Diffusion",),
    "gaussian.fractional": ("FractionalBrownian", "fractional_noise"),
    "gaussian.general": ("GaussianProcess",),
    "gaussian.questions": ("Maximum", "Refinement"),
    "process": ("Cost", "Passage", "Paths", "Process"),
    "wiener.converters": ("from_hddm", "from_hssm", "from_pyddm", "from_ratcliff", "from_rtdists"),
    "models.converters": ("from_hssm_angle", "from_hssm_ornstein", "from_hssm_weibull"),
    "race.ballistic": ("Ballistic",),
    "race.lognormal": ("Lognormal",),
    "race.race": ("Race",),
    "staged.process": ("Staged",),
    "wiener.ddm": ("DDM",),
    "wiener.wald": ("Wald",),
    "fitting.fit": ("fit",),
    "fitting.optimiser": ("Minimum", "minimize"),
    "results.result": ("FitResult", "load"),
    "design.column": ("Column",),
    "design.learners": ("DeltaRule", "Feedback", "Learner"),
    "design.links": ("Free",),
    "judging.comparison": ("LikelihoodRatio", "compare", "likelihood_ratio"),
    "judging.goodness": ("GoodnessOfFit", "goodness_of_fit"),
    "judging.profiles": ("profile",),
    "judging.recovery": ("Recovery", "recover"),
    "judging.resampling": ("bootstrap",),
    "io.reading": ("read_trials",),
    "io.writing": ("write_csv",),
}
_PACKAGES = ("bayes", "delays", "extend", "models", "plots")


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return _import_module(f"jaxfpt.{name}")
    for module, names in _LAZY.items():
        if name in names:
            return globals().setdefault(name, getattr(_import_module(f"jaxfpt.{module}"), name))
    raise AttributeError(f"module 'jaxfpt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

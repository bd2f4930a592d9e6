"""Hierarchical Bayesian fits, and the processes as NumPyro distributions."""

from importlib.util import find_spec as _find_spec

if not (_find_spec("numpyro") and _find_spec("arviz")):
    raise ModuleNotFoundError(
        'Bayesian fits need NumPyro and ArviZ. In a clone of jaxfpt: pip install ".[bayes]"',
        name="numpyro",
    )

from jaxfpt.bayes.distributions import FirstPassage
from jaxfpt.bayes.distributions import named as _named
from jaxfpt.bayes.evidence import BayesFactor, bayes_factor
from jaxfpt.bayes.fitted import load, state_probabilities
from jaxfpt.bayes.hierarchical import fit, prior_predictive
from jaxfpt.bayes.means import contrast
from jaxfpt.bayes.predictive_checks import predictive_check
from jaxfpt.bayes.tables import notices, save, summary

__all__ = [
    "DDM",
    "BayesFactor",
    "Diffusion",
    "FirstPassage",
    "Wald",
    "bayes_factor",
    "contrast",
    "fit",
    "load",
    "notices",
    "predictive_check",
    "prior_predictive",
    "save",
    "state_probabilities",
    "summary",
]


def __getattr__(name: str) -> type[FirstPassage]:
    """Every ready-made model and every process with a density is a distribution, by its name."""
    if (distribution := _named(name)) is None:
        raise AttributeError(f"module 'jaxfpt.bayes' has no attribute {name!r}")
    return distribution

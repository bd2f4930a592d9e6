"""Hierarchical Bayesian fits, and the processes as NumPyro distributions."""

from importlib.util import find_spec as _find_spec

if not (_find_spec("numpyro") and _find_spec("arviz")):
    raise ModuleNotFoundError(
        'Bayesian fits need NumPyro and ArviZ. In a clone of jaxfpt: pip install ".[bayes]"',
        name="numpyro",
    )

from jaxfpt.bayes.distributions import DDM, Diffusion, FirstPassage, Wald
from jaxfpt.bayes.hierarchical import fit
from jaxfpt.bayes.tables import notices, save, summary

__all__ = ["DDM", "Diffusion", "FirstPassage", "Wald", "fit", "notices", "save", "summary"]

"""Declaring a process or a ready-made model of your own. See docs/how-to/extending.md."""

from jaxfpt._checks import FRACTION, NOT_NEGATIVE, POSITIVE, REAL, Range
from jaxfpt.extend.accumulator import Accumulator
from jaxfpt.extend.angular import Angular
from jaxfpt.extend.base import BaseProcess
from jaxfpt.extend.checking import check
from jaxfpt.extend.declarations import (
    Parameter,
    TimeSummary,
    parameter,
    parameters_of,
    process,
    setting,
)
from jaxfpt.extend.derived_quantities import derived
from jaxfpt.extend.laws import Law
from jaxfpt.extend.models import model
from jaxfpt.extend.responses import Part, ResponseKind

__all__ = [
    "FRACTION",
    "NOT_NEGATIVE",
    "POSITIVE",
    "REAL",
    "Accumulator",
    "Angular",
    "BaseProcess",
    "Law",
    "Parameter",
    "Part",
    "Range",
    "ResponseKind",
    "TimeSummary",
    "check",
    "derived",
    "model",
    "parameter",
    "parameters_of",
    "process",
    "setting",
]

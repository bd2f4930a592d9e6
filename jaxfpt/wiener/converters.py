"""A `DDM` with unit noise from the parameters of other tools, under those tools' own names.

They are plain arithmetic, so they broadcast, differentiate, and serve as models for `fit`.
"""

from typing import Any

from jaxfpt._checks import ABSENT, POSITIVE, as_numbers, checked
from jaxfpt.wiener.ddm import DDM


def _divided(name: str, value: Any, by: Any) -> Any:
    return ABSENT if value is ABSENT else as_numbers(name, value) / by


def _earliest(name: str, middle: Any, width: Any) -> Any:
    return as_numbers(name, middle) - as_numbers("st", width) / 2


def from_hddm(
    v: Any, a: Any, z: Any = 0.5, t: Any = 0.0, sv: Any = ABSENT, sz: Any = ABSENT, st: Any = ABSENT
) -> DDM:
    """HDDM: `z` and `sz` are fractions of `a`, and the range `st` is centred on `t`."""
    return DDM(v, a, z, _earliest("t", t, st), sv, sz, st)


def from_hssm(
    v: Any, a: Any, z: Any = 0.5, t: Any = 0.0, sv: Any = ABSENT, sz: Any = ABSENT, st: Any = ABSENT
) -> DDM:
    """HSSM's `ddm`, `ddm_sdv` and `full_ddm` likelihoods: as HDDM, but `a` is half the distance."""
    return from_hddm(v, 2 * as_numbers("a", a), z, t, sv, sz, st)


def from_rtdists(
    a: Any,
    v: Any,
    t0: Any,
    *,
    z: Any = None,
    sz: Any = ABSENT,
    sv: Any = ABSENT,
    st0: Any = ABSENT,
    s: Any = 1.0,
    d: Any = ABSENT,
) -> DDM:
    """rtdists' `ddiffusion`: `z` and `sz` are in units of `a`; `s` is noise."""
    a, s = checked("a", a, POSITIVE), checked("s", s, POSITIVE)
    w = 0.5 if z is None else _divided("z", z, a)
    sv, sw = _divided("sv", sv, s), _divided("sz", sz, a)
    return DDM(_divided("v", v, s), a / s, w, t0, sv, sw, st0, d=d)


def from_ratcliff(
    v: Any,
    a: Any,
    z: Any = None,
    ter: Any = 0.0,
    eta: Any = ABSENT,
    sz: Any = ABSENT,
    st: Any = ABSENT,
    s: Any = 0.1,
) -> DDM:
    """Ratcliff's papers: noise 0.1, `z` and `sz` in the units of `a`, and `st` centred on `ter`."""
    return from_rtdists(a, v, _earliest("ter", ter, st), z=z, sz=sz, sv=eta, st0=st, s=s)


def from_pyddm(
    drift: Any = 0.0,
    noise: Any = 1.0,
    bound: Any = 1.0,
    nondecision: Any = 0.0,
    starting_position: Any = 0.0,
) -> DDM:
    """PyDDM's `gddm`, without its lapses: boundaries at -1 and 1 times `bound`, as is the start."""
    noise, bound = checked("noise", noise, POSITIVE), checked("bound", bound, POSITIVE)
    w = (1 + as_numbers("starting_position", starting_position)) / 2
    return DDM(_divided("drift", drift, noise), 2 * bound / noise, w, nondecision)

"""A `DDM` with unit noise from the parameters of other tools, under those tools' own names.

They are plain arithmetic, so they broadcast, differentiate, and serve as models for `fit`.
"""

from jax.typing import ArrayLike

from jaxfpt._checks import ABSENT, POSITIVE, Real, as_numbers, checked
from jaxfpt.processes.wiener.ddm import DDM


def _divided(name: str, value: ArrayLike, by: Real) -> Real:
    """Divide a parameter by a scale, unless it is absent."""
    return ABSENT if value is ABSENT else as_numbers(name, value) / by


def _earliest(name: str, middle: ArrayLike, width: ArrayLike) -> Real:
    """The lower end of a uniform non-decision time that is given by its centre and width."""
    return as_numbers(name, middle) - as_numbers("st", width) / 2


def from_hddm(
    v: ArrayLike,
    a: ArrayLike,
    z: ArrayLike = 0.5,
    t: ArrayLike = 0.0,
    *,
    sv: ArrayLike = ABSENT,
    sz: ArrayLike = ABSENT,
    st: ArrayLike = ABSENT,
) -> DDM:
    """Make a `DDM` from the parameters of HDDM.

    The variabilities must be named, since HDDM has them in more than one order.

    Args:
        v: Drift.
        a: Distance between the boundaries.
        z: Start, as a fraction of `a`.
        t: Mean non-decision time.
        sv: Standard deviation of the drift across trials.
        sz: Range of the start across trials, as a fraction of `a`.
        st: Range of the non-decision time across trials, centred on `t`.

    Returns:
        The same model as a `DDM`, whose `t0` is the shortest non-decision time.

    Example:
        >>> print(f"{from_hddm(v=1.0, a=2.0, t=0.4, st=0.2).t0:.1f}")
        0.3
    """
    return DDM(v, a, z, _earliest("t", t, st), sv, sz, st)


def from_hssm(
    v: ArrayLike,
    a: ArrayLike,
    z: ArrayLike = 0.5,
    t: ArrayLike = 0.0,
    *,
    sv: ArrayLike = ABSENT,
    sz: ArrayLike = ABSENT,
    st: ArrayLike = ABSENT,
) -> DDM:
    """Make a `DDM` from the parameters of HSSM's `ddm`, `ddm_sdv` and `full_ddm` likelihoods.

    They are those of HDDM, except for `a`. The variabilities must be named, since the one that
    follows `t` is `sv` in `ddm_sdv` and `sz` in `full_ddm`.

    Args:
        v: Drift.
        a: Half the distance between the boundaries.
        z: Start, as a fraction of the whole distance.
        t: Mean non-decision time.
        sv: Standard deviation of the drift across trials.
        sz: Range of the start across trials, in the units of `z`.
        st: Range of the non-decision time across trials, centred on `t`.

    Returns:
        The same model as a `DDM`, whose `a` is the whole distance.

    Example:
        >>> print(f"{from_hssm(v=1.0, a=0.8, t=0.3).a:.1f}")
        1.6
    """
    return from_hddm(v, 2 * as_numbers("a", a), z, t, sv=sv, sz=sz, st=st)


def from_rtdists(
    a: ArrayLike,
    v: ArrayLike,
    t0: ArrayLike,
    *,
    z: ArrayLike | None = None,
    sz: ArrayLike = ABSENT,
    sv: ArrayLike = ABSENT,
    st0: ArrayLike = ABSENT,
    s: ArrayLike = 1.0,
    d: ArrayLike = ABSENT,
) -> DDM:
    """Make a `DDM` from the parameters of `ddiffusion` in rtdists.

    Args:
        a: Distance between the boundaries.
        v: Drift.
        t0: Shortest non-decision time.
        z: Start, in the units of `a` and not as a fraction of it; by default `a / 2`.
        sz: Range of the start across trials, also in the units of `a`.
        sv: Standard deviation of the drift across trials.
        st0: Range of the non-decision time across trials, from `t0` to `t0 + st0`.
        s: Noise.
        d: How much sooner the upper response is made than the lower.

    Returns:
        The same model as a `DDM`, rescaled to unit noise.

    Example:
        >>> print(f"{from_rtdists(a=2.0, v=1.0, t0=0.3, z=0.5).w:.2f}")
        0.25
    """
    a, s = checked("a", a, POSITIVE), checked("s", s, POSITIVE)
    w = 0.5 if z is None else _divided("z", z, a)
    sv, sw = _divided("sv", sv, s), _divided("sz", sz, a)
    return DDM(_divided("v", v, s), a / s, w, t0, sv, sw, st0, d=d)


def from_ratcliff(
    v: ArrayLike,
    a: ArrayLike,
    z: ArrayLike | None = None,
    ter: ArrayLike = 0.0,
    eta: ArrayLike = ABSENT,
    sz: ArrayLike = ABSENT,
    st: ArrayLike = ABSENT,
    s: ArrayLike = 0.1,
) -> DDM:
    """Make a `DDM` from parameters as Ratcliff's papers report them, with noise 0.1.

    Args:
        v: Drift.
        a: Distance between the boundaries.
        z: Start, in the units of `a` and not as a fraction of it; by default `a / 2`.
        ter: Mean non-decision time.
        eta: Standard deviation of the drift across trials.
        sz: Range of the start across trials, also in the units of `a`.
        st: Range of the non-decision time across trials, centred on `ter`.
        s: Noise.

    Returns:
        The same model as a `DDM`, rescaled to unit noise.

    Example:
        >>> ddm = from_ratcliff(v=0.2, a=0.12, ter=0.4)
        >>> print(f"{ddm.v:.1f} {ddm.a:.1f}")
        2.0 1.2
    """
    return from_rtdists(a, v, _earliest("ter", ter, st), z=z, sz=sz, sv=eta, st0=st, s=s)


def from_pyddm(
    drift: ArrayLike = 0.0,
    noise: ArrayLike = 1.0,
    bound: ArrayLike = 1.0,
    nondecision: ArrayLike = 0.0,
    starting_position: ArrayLike = 0.0,
) -> DDM:
    """Make a `DDM` from the parameters of PyDDM's `gddm`, without its lapses.

    Args:
        drift: Drift.
        noise: Noise.
        bound: The boundaries are at `-bound` and `bound`.
        nondecision: Non-decision time.
        starting_position: Start, from -1 at the lower boundary to 1 at the upper.

    Returns:
        The same model as a `DDM`, rescaled to unit noise.

    Example:
        >>> ddm = from_pyddm(drift=1.0, bound=0.8, starting_position=0.2)
        >>> print(f"{ddm.a:.1f} {ddm.w:.1f}")
        1.6 0.6
    """
    noise, bound = checked("noise", noise, POSITIVE), checked("bound", bound, POSITIVE)
    w = (1 + as_numbers("starting_position", starting_position)) / 2
    return DDM(_divided("drift", drift, noise), 2 * bound / noise, w, nondecision)

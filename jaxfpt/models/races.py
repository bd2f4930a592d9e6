"""Ready-made races. The last axis of their arguments is the accumulators, one for each response.

In a fit, their formulas also see the factor `accumulator`, and with `stimulus=` the factor `match`.
"""

from jax.typing import ArrayLike

from jaxfpt import extend
from jaxfpt._checks import ABSENT
from jaxfpt.processes.race.ballistic import Ballistic
from jaxfpt.processes.race.lognormal import Lognormal
from jaxfpt.processes.race.race import Race
from jaxfpt.processes.wiener.wald import Wald


@extend.model(free=("v", "a", "t0"), parameters=extend.parameters_of(Wald), accumulators=True)
def racing_diffusion(
    v: ArrayLike,
    a: ArrayLike,
    t0: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    sa: ArrayLike = ABSENT,
) -> Race:
    """The racing diffusion model (Tillman, Van Zandt and Logan 2020).

    Args:
        v: The drift of each accumulator.
        a: The least distance to the boundary, which EMC2 calls `B`.
        t0: Non-decision time.
        sigma: Noise.
        sa: The range of the distance across trials, which EMC2 calls `A`.

    Returns:
        A `Race` of `Wald` accumulators.

    Example:
        >>> print(f"{racing_diffusion([2.0, 2.0], a=1.0).probability(0):.2f}")
        0.50
    """
    return Race(Wald(v, a, t0, sigma, sa))


@extend.model(
    free=("v", "a", "t0", "sa"), parameters=extend.parameters_of(Ballistic), accumulators=True
)
def lba(
    v: ArrayLike, a: ArrayLike, t0: ArrayLike = 0.0, sv: ArrayLike = 1.0, sa: ArrayLike = ABSENT
) -> Race:
    """The linear ballistic accumulator model (Brown and Heathcote 2008), with positive rates.

    Args:
        v: The mean rate of each accumulator.
        a: The least distance to the threshold: `b - A` in rtdists, and `B` in EMC2.
        t0: Non-decision time.
        sv: The standard deviation of the rate across trials.
        sa: The range of the start across trials, which both call `A`.

    Returns:
        A `Race` of `Ballistic` accumulators.

    Example:
        >>> score = lba([2.5, 1.5, 1.0], a=0.5, t0=0.2, sa=0.5).logpdf(0.6, 0)
    """
    return Race(Ballistic(v, a, t0, sv, sa))


@extend.model(free=("m", "s", "t0"), parameters=extend.parameters_of(Lognormal), accumulators=True)
def lognormal_race(m: ArrayLike, s: ArrayLike, t0: ArrayLike = 0.0) -> Race:
    """The lognormal race (Heathcote and Love 2012; Rouder and others 2015).

    Args:
        m: The mean log decision time of each accumulator. The lowest wins most often.
        s: The standard deviation of the log decision time.
        t0: Non-decision time.

    Returns:
        A `Race` of `Lognormal` accumulators.

    Example:
        >>> score = lognormal_race([-1.0, -0.4], s=0.5, t0=0.2).logpdf(0.6, 0)
    """
    return Race(Lognormal(m, s, t0))

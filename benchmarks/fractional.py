"""Fractional Brownian motion: bisection and our Davies-Harte, against that on `scipy.fft`."""

from functools import partial

import jax
import numpy as np
import scipy.fft

import jaxfpt as fpt
from benchmarks import harness
from tests.fractional import AUTHORS

HURST, HEIGHT, SIGMA, DRAWS = 0.33, 0.1, 2**0.5, 1000


def _bisection(levels, count=DRAWS):
    model = fpt.FractionalBrownian(HURST, HEIGHT, sigma=SIGMA)
    return model.sample_with_cost(jax.random.key(0), count, "bisection", levels=levels)


def scipy_paths(levels):
    """A function that makes two paths from one transform, which is the fastest way."""
    steps, rng = 2**levels, np.random.default_rng(0)
    powers = np.abs(np.arange(-1.0, steps + 2)) ** (2 * HURST)
    row = np.diff(powers, 2) / 2 * SIGMA**2 / steps ** (2 * HURST)
    amplitudes = np.sqrt(scipy.fft.fft(np.append(row, row[-2:0:-1])).real / (2 * steps))

    def pair():
        spectrum = rng.standard_normal(4 * steps).view(complex)
        spectrum *= amplitudes
        return np.cumsum(scipy.fft.fft(spectrum, overwrite_x=True)[:steps])

    return pair


def bisection():
    pair = scipy_paths(24)

    def passages():
        both = pair()
        return np.argmax(both.real > HEIGHT), np.argmax(both.imag > HEIGHT)

    ours, theirs = harness.in_turn(partial(_bisection, 24), passages, rounds=3, units=[DRAWS, 2])
    harness.speed_up(
        "bisection, L = 24", ours, theirs, "Davies-Harte", 200, "A fractional passage on 2²⁴ points"
    )
    model = fpt.FractionalBrownian(HURST, HEIGHT, sigma=SIGMA)
    jitted = partial(jax.jit(partial(model.sample, shape=DRAWS, levels=24)), jax.random.key(0))
    (alone,) = harness.in_turn(jitted, rounds=1, units=[DRAWS])
    harness.speed_up("    under jit", alone, theirs, "Davies-Harte", 200, "The same under `jit`")
    return ours, theirs


def deeper(ours, theirs):
    timings = {24: ours}
    for levels in (16, 20, 28, 32):
        _, first = harness.once(partial(_bisection, levels, 2))
        (passage, cost), timing = harness.once(partial(_bisection, levels))
        timings[levels] = harness.Timing(timing.wall / DRAWS, timing.cpu / DRAWS, first.wall)
        print(
            f"L = {levels}: {harness.duration(timings[levels].wall)}, {cost.points.mean():.0f} "
            f"points, at most {cost.points.max()}; {np.isnan(passage.time).sum()} unfinished"
        )
    further = harness.Timing(*(x * 2**8 * 32 / 24 for x in theirs))
    harness.speed_up("bisection, L = 32", timings[32], further, "that, extrapolated", 10_000)
    harness.at_most("    peak memory in GB", float(harness.python("-m", __name__)), 1)
    slope = np.polyfit(np.log(list(timings)), np.log([x.wall for x in timings.values()]), 1)[0]
    print(f"time grows as L^{slope:.1f} from 16 to 32; in the paper, as L^3")


def grid():
    pair, model = scipy_paths(16), fpt.FractionalBrownian(HURST, sigma=SIGMA)

    def theirs():
        paths = np.empty((200, 2**16))
        for two in paths.reshape(100, 2, -1):
            both = pair()
            two[0], two[1] = both.real, both.imag
        return paths

    def ours():
        return model.paths(jax.random.key(0), 200, levels=16).position

    timings = harness.in_turn(ours, theirs, rounds=7, units=[200, 200])
    harness.speed_up("paths of 2^16 steps", *timings, "scipy.fft", 1)
    spreads = (np.std(np.diff(paths())) * 2 ** (16 * HURST) / SIGMA for paths in (ours, theirs))
    print("    size of a step over the true one: {:.4f}; theirs {:.4f}".format(*spreads))


def authors():
    time = _bisection(16, 20_000)[0].time
    for t, p in AUTHORS.items():
        score = abs(np.mean(time < t) - p) / np.sqrt(p * (1 - p) / 10_000)
        harness.at_most(f"P(time < {t}) = {np.mean(time < t):.3f}, score against {p}", score, 4.5)


def run():
    grid()
    deeper(*bisection())
    authors()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _bisection(32)
    print(harness.peak_memory() / 1e9)

"""Diffusions whose answers are known without the code under test."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_bvp
from scipy.linalg import expm

import jaxfpt as fpt


def family(v=0.0, leak=0.0, sine=0.0, arctan=0.0, **fields):
    """One form for many drifts, so that they share their compilations."""
    v, leak, sine, arctan = map(np.float64, (v, leak, sine, arctan))
    return fpt.Diffusion(
        lambda x, t: v - leak * x + sine * jnp.sin(x) - arctan * jnp.arctan(x), **fields
    )


# The examples of Herrmann and Zucca (2018), with the mean and variance from the moment equations.
MOMENT_TABLE = {
    "2 + sin x, L = 2": ({"v": 2, "sine": 1, "upper": 2.0}, 0.80107, 0.18534),
    "2 + sin x, L = 5": ({"v": 2, "sine": 1, "upper": 5.0}, 2.53765, 0.81784),
    "2 + sin x, L = 20": ({"v": 2, "sine": 1, "upper": 20.0}, 11.23677, 4.87250),
    "1 - 0.3 x, L = 1": ({"v": 1, "leak": 0.3, "upper": 1.0}, 1.01965, 0.86901),
    "-arctan x, L = 1": ({"arctan": 1, "upper": 1.0}, 4.14698, 19.9067),
}
# For the last: the probability of passage by time 1, and the mean given that.
BY_TIME_ONE = (0.24723, 0.54727)


def backward_equations(drift, noise, lower, upper, x0, reflects=False):
    """P(upper), the mean time and its variance, by SciPy. The lower boundary may reflect."""

    def slopes(x, y):
        sources = np.stack([0 * x, 1 + 0 * x, 2 * y[1]])
        return np.concatenate([y[3:], -2 * (sources + drift(x) * y[3:]) / noise(x) ** 2])

    def ends(a, b):
        return np.concatenate([a[3:] if reflects else a[:3], b[:3] - [1, 0, 0]])

    x = np.linspace(lower, upper, 200)
    found = solve_bvp(slopes, ends, x, np.zeros((6, x.size)), tol=1e-9, max_nodes=10**5)
    assert found.success
    chance, first, second = found.sol(x0)[:3]
    return chance, first, second - first**2


def converging_density(t, v, half, speed, upper):
    """Drift v from 0 between the lines +-(half - speed t), by images (Anderson 1960)."""
    t = np.asarray(t)[..., None]
    k = 2 * np.arange(400) + 1
    height = np.maximum(half - speed * t, 0)
    exponent = (k * k - 1) * half * -height / (2 * t) - height**2 / (2 * t)
    terms = (-1) ** (k // 2) * k * half * np.exp(exponent) / np.sqrt(2 * np.pi * t**3)
    tilt = np.exp((1 if upper else -1) * v * height - v * v * t / 2)
    return np.sum(terms * tilt, axis=-1)


def to_the_resting_level(t, leak, distance):
    """The density for an Ornstein-Uhlenbeck process: a Brownian one on another clock."""
    clock = np.expm1(2 * leak * t) / (2 * leak)
    levy = distance * np.exp(-(distance**2) / (2 * clock)) / np.sqrt(2 * np.pi * clock**3)
    return levy * np.exp(2 * leak * t)


def upper_chance_in_stages(stages, half=1.0, points=400):
    """P(upper) from 0 between +-half, for (duration, drift, noise) in turn and then no drift.

    It solves the backward equation by central differences in position, exactly in time.
    """
    x, dx = np.linspace(-half, half, points + 1, retstep=True)
    chance = (x + half) / (2 * half)
    ahead, behind, here = (np.eye(points + 1, k=k) for k in (1, -1, 0))
    for duration, drift, noise in reversed(stages):
        slope, bend = (ahead - behind) / (2 * dx), (ahead - 2 * here + behind) / dx**2
        generator = drift * slope + noise**2 / 2 * bend
        generator[[0, -1]] = 0
        chance = expm(duration * generator) @ chance
    return chance[points // 2]

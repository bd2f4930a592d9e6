"""Draw the pictures of docs/models/gallery.md: python tools/gallery.py

The densities are jaxfpt's own. The paths only illustrate each model, and take plain Euler steps.
"""

import io
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxfpt as fpt
from jaxfpt import models
from jaxfpt.plots import style

FOLDER = Path(__file__).parents[1] / "docs" / "models" / "gallery"
STEP, T0, PATHS = 0.002, 0.3, 9
CLOCK, TIMES = np.arange(0, 1.7, STEP), np.linspace(0, 2, 401)
COLOURS = style.colours(3)


def panels(height="evidence"):
    figure = Figure((7.6, 2.4), layout="constrained")
    left, right = map(style.axes, figure.subplots(1, 2))
    left.set(xlabel="decision time (s)", ylabel=height, yticks=[])
    right.set(xlabel="response time (s)", ylabel="density", yticks=[], xlim=(0, 2))
    return figure, left, right


def walks(drift, start=0.0, noise=1.0):
    """Paths `[time, path]` with no boundaries."""
    rng, x = np.random.default_rng(3), [np.full(PATHS, start)]
    for t in CLOCK[:-1]:
        x.append(x[-1] + drift(x[-1], t) * STEP + noise * rng.normal(0, STEP**0.5, PATHS))
    return np.array(x)


def draw_until(ax, path, ended, colour):
    last = ended.argmax() + 1 if ended.any() else len(path)
    ax.plot(CLOCK[:last], path[:last], color=colour, linewidth=0.8, alpha=0.8)


def two_choices(process, drift, half=0.9, start=0.0):
    (figure, left, right), half = panels(), np.broadcast_to(half, CLOCK.shape)
    left.plot(CLOCK, half, CLOCK, -half, color="black")
    for path in walks(drift, start).T:
        ended = np.abs(path) >= half
        draw_until(left, path, ended, COLOURS[int(path[ended.argmax()] < 0)])
    for choice, name in ((1, "upper"), (0, "lower")):
        right.plot(TIMES, process.pdf(TIMES, choice), color=COLOURS[1 - choice], label=name)
    right.legend(frameon=False)
    return figure


def one_boundary(process, paths, level, height="evidence"):
    figure, left, right = panels(height)
    left.axhline(level, color="black")
    for path in paths.T:
        draw_until(left, path, path >= level, COLOURS[0])
    right.plot(TIMES, process.pdf(TIMES), color=COLOURS[0])
    return figure


def race(process, paths, level):
    """One trial's accumulators, until the first arrives."""
    figure, left, right = panels()
    left.axhline(level, color="black")
    for i, colour in enumerate(COLOURS[: process.accumulators]):
        draw_until(left, paths[:, i], (paths[:, :3] >= level).any(1), colour)
        right.plot(TIMES, process.pdf(TIMES, i), color=colour, label=f"response {i}")
    right.legend(frameon=False)
    return figure


def learning():
    figure, left, right = panels()
    left.hlines([-0.9, 0.9], 0, CLOCK[-1], color="black")
    for gap, name, colour in ((0.05, "early", COLOURS[2]), (0.7, "late", COLOURS[0])):
        for path in walks(lambda x, t, gap=gap: 4 * gap).T[:5]:
            draw_until(left, path, np.abs(path) >= 0.9, colour)
        process = models.learned_ddm(4.0, 1.8, np.array([0, gap]), T0)
        right.plot(TIMES, process.pdf(TIMES, 1), color=colour, label=f"better option, {name}")
        right.plot(TIMES, process.pdf(TIMES, 0), "--", color=colour, label=f"worse option, {name}")
    right.legend(frameon=False)
    return figure


def competing():
    process, rng = (
        fpt.CompetingAccumulators([2.5, 2.0], 1.5, 1.0, 2.0, T0),
        np.random.default_rng(3),
    )
    x = [np.zeros(2)]
    for _ in CLOCK[:-1]:
        drift = process.v - x[-1] - 2 * x[-1][::-1]
        x.append(np.abs(x[-1] + drift * STEP + rng.normal(0, STEP**0.5, 2)))
    figure = race(process, np.array(x), 1.5)
    figure.axes[0].axhline(0, color="black", linestyle=":")
    return figure


def states():
    (figure, left, right), v, a = (
        panels("response time (s)"),
        np.array([0, 2.5]),
        np.array([0.7, 2]),
    )
    path = np.cumsum(np.random.default_rng(3).random(150) < 0.07) % 2
    time, _ = fpt.DDM(v[path], a[path], t0=T0).sample(jax.random.key(0))
    for k, name in enumerate(("guessing", "engaged")):
        left.plot(np.flatnonzero(path == k), time[path == k], ".", color=COLOURS[k])
        density = fpt.DDM(v[k], a[k], t0=T0).pdf(TIMES, np.array([[0], [1]])).sum(0)
        right.plot(TIMES, density, color=COLOURS[k], label=name)
    left.set_xlabel("trial")
    right.legend(frameon=False)
    return figure


def circular():
    figure, process = Figure((7.6, 2.4), layout="constrained"), fpt.Circular(2.0, 0.6, 1.2, T0)
    left, middle, right = map(style.axes, figure.subplots(1, 3))
    angles, noise = np.linspace(-np.pi, np.pi, 201), walks(lambda x, t: 0)
    left.plot(1.2 * np.cos(angles), 1.2 * np.sin(angles), color="black")
    for path in 2 * np.exp(0.6j) * CLOCK + (noise[:, :4] + 1j * noise[:, 4:8]).T:
        inside = path[: (np.abs(path) >= 1.2).argmax() + 1]
        left.plot(inside.real, inside.imag, color=COLOURS[0], linewidth=0.7, alpha=0.8)
    left.set_aspect(1)
    left.set_axis_off()
    middle.plot(np.degrees(angles), process.probability(angles), color=COLOURS[0])
    middle.set(xlabel="angle (degrees)", ylabel="density", yticks=[], xticks=[-180, 0, 180])
    right.plot(TIMES, process.pdf(TIMES), color=COLOURS[0])
    right.set(xlabel="response time (s)", yticks=[], xlim=(0, 2))
    return figure


def stop_signal():
    (figure, left, right), times = panels("density"), TIMES / 2
    go, stop = fpt.ExGaussian(0.42, 0.06, 0.09), fpt.ExGaussian(0.18, 0.03, 0.04)
    left.plot(times, go.pdf(times), color=COLOURS[0], label="go runner")
    left.plot(times, stop.pdf(times - 0.25), color=COLOURS[1], label="stop runner")
    left.axvline(0.25, color="black", linestyle=":", label="stop signal")
    left.set_xlabel("finishing time (s)")
    for ssd, name, colour in (np.inf, "go trials", COLOURS[0]), (0.25, "failed stops", COLOURS[2]):
        right.plot(times, fpt.StopSignal(go, stop, ssd).pdf(times), color=colour, label=name)
    right.set_xlim(0, 1)
    left.legend(frameon=False)
    right.legend(frameon=False)
    return figure


def confidence():
    (figure, left, right), criteria = panels(), [0.9, 1.6]
    left.hlines([-0.9, 0.9], 0, CLOCK[-1], color="black")
    for path in walks(lambda x, t: 1.2).T:
        chosen = np.argmax(np.abs(path) >= 0.9)
        after = slice(chosen, chosen + round(0.4 / STEP))
        colour = COLOURS[np.searchsorted(criteria, np.sign(path[chosen]) * path[after][-1])]
        draw_until(left, path, np.abs(path) >= 0.9, "0.6")
        left.plot(CLOCK[after], path[after], color=colour, linewidth=0.8)
    process = fpt.Confidence(fpt.DDM(1.2, 1.8, t0=T0, sv=1.0), 0.4, criteria)
    for rating, colour in enumerate(COLOURS, 1):
        density = np.exp(process.logpdf(TIMES, 1, rating))
        right.plot(TIMES, density, color=colour, label=f"upper, rated {rating}")
    right.legend(frameon=False)
    return figure


def pictures():
    spread, rates = np.linspace(-1, 1, PATHS), np.array([2.5, 1.5, 0.7])
    yield "ddm", two_choices(fpt.DDM(1.0, 1.8, t0=T0), lambda x, t: 1)
    full = fpt.DDM(1.0, 1.8, t0=T0, sv=1.2, sw=0.4, st0=0.2)
    yield (
        "full_ddm",
        two_choices(full, lambda x, t: 1 + 2 * spread, start=0.36 * np.roll(spread, 4)),
    )
    collapse = models.linear_collapse(0.8, 2.6, 0.6, t0=T0)
    yield "collapse", two_choices(collapse, lambda x, t: 0.8, 1.3 * np.maximum(1 - 0.6 * CLOCK, 0))
    yield "leaky", two_choices(models.leaky(1.0, 1.8, 2.0, t0=T0), lambda x, t: 1 - 2 * x)
    yield "wald", one_boundary(fpt.Wald(2.5, 1.2, T0), walks(lambda x, t: 2.5), 1.2)
    neuron, potential = (
        models.integrate_and_fire(3.0, 3.0, 0.5, 1.0),
        walks(lambda x, t: 3 - 3 * x, noise=0.5),
    )
    figure = one_boundary(neuron, potential, 1.0, "membrane potential")
    figure.axes[0].set_xlabel("time since the last spike (s)")
    figure.axes[1].set_xlabel("interval between spikes (s)")
    yield "neuron", figure
    noisy = walks(lambda x, t: np.resize(rates, PATHS))
    yield "racing_diffusion", race(models.racing_diffusion(rates, 1.4, T0), noisy, 1.4)
    noise = walks(lambda x, t: 0)[:, :2] @ [[1, -0.8], [0, 0.6]]
    opposed = fpt.CorrelatedRace(rates[1:], 1.4, -0.8, T0)
    yield "correlated", race(opposed, noise + CLOCK[:, None] * rates[1:], 1.4)
    yield "lca", competing()
    straight = CLOCK[:, None] * rates
    yield "lba", race(models.lba(rates, 0.8, T0, sa=0.6), straight + np.array([0.1, 0.5, 0.3]), 1.4)
    yield "lognormal_race", race(models.lognormal_race(-np.log(rates), 0.6, T0), straight, 1.0)
    dmc = models.dmc(2.5, 1.8, -0.6, 0.1, T0)
    yield "dmc", two_choices(dmc, lambda x, t: 2.5 - 6 * (1 - 10 * t) * np.exp(1 - 10 * t))

    def narrowing(x, t):
        return 3 * (4 * jax.scipy.special.ndtr(0.5 / max(1.8 - 7 * t, 0.001)) - 3)

    yield (
        "spotlight",
        two_choices(models.shrinking_spotlight(3.0, 1.8, 1.8, 7.0, -1, t0=T0), narrowing),
    )
    onsets, looks = np.array([0, 0.3, 0.7, 1.1]), np.array([1, -1, 1, -1])
    gaze = models.attentional(0.7, 0.3, 2.6, 5.0, 5.0, looks, onsets, T0)
    figure = two_choices(gaze, lambda x, t: 2.45 * looks[np.sum(onsets <= t) - 1], 1.3)
    for begins, ends in onsets.reshape(2, 2):
        figure.axes[0].axvspan(begins, ends, color="0.92", linewidth=0, zorder=0)
    figure.axes[0].set_xlabel("decision time (s); shaded while looking left")
    yield "attentional", figure
    yield "learning", learning()
    yield "states", states()
    yield "circular", circular()
    yield "stop_signal", stop_signal()
    yield "confidence", confidence()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figure in pictures():
        figure.savefig(drawn := io.BytesIO(), format="png", dpi=100)
        Image.open(drawn).convert("RGB").quantize(64).save(FOLDER / f"{name}.png", optimize=True)

"""The circular diffusion model against JEAM, and its fit to Kvam's twelve people."""

from functools import partial

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced

KEY, PEER_DRAWS = jax.random.key(0), 10**4
V, ANGLE, A, T0 = 2.0, 0.5, 1.5, 0.3


def against_jeam():
    peer = harness.peer("jeam.Models.Circular").CircularDiffusionModel()
    model, drift = fpt.Circular(V, ANGLE, A, T0), V * np.array([np.cos(ANGLE), np.sin(ANGLE)])
    time, angle = map(np.asarray, model.sample(KEY, harness.LANES))
    calls = partial(model.logpdf, time, angle), partial(peer.joint_lpdf, time, angle, drift, T0, A)
    harness.speed_up("logpdf", *harness.in_turn(*calls, rounds=5), "JEAM", 10)
    gaps = np.abs(calls[0]() - calls[1]())
    print(f"    JEAM's logs are off by {np.median(gaps):.2g} (median), {gaps.max():.2g} (most)")

    calls = (
        partial(model.sample, KEY, harness.LANES),
        partial(peer.simulate, drift, T0, A, n_sample=PEER_DRAWS),
    )
    timings = harness.in_turn(*calls, rounds=5, units=[harness.LANES, PEER_DRAWS])
    harness.speed_up("draws", *timings, "JEAM", 100)
    theirs = peer.simulate(drift, T0, A, n_sample=5 * PEER_DRAWS)["rt"].to_numpy()
    for name, times in (("ours", time), ("JEAM", theirs)):
        ratio = (times - T0) / (model.mean() - T0)
        se = ratio.std() / len(ratio) ** 0.5
        print(f"    {name}: the mean decision time is off by {ratio.mean() - 1:.2%} (se {se:.2%})")


def kvam():
    path, params = harness.data_file("kvam.csv"), {"v": "0 + C(jitter)", "a": "0 + C(isSpeed)"}
    with unannounced():
        trials = fpt.read_trials(path, choice="deviation", angles="radians", wrap=180)
        fit = partial(fpt.fit, trials, params, fpt.Circular, by="Participant")
        (timing,) = harness.in_turn(fit, rounds=3, units=[1])
        count = fit().groups["converged"].sum()
    figure = f"{count} converged, in {timing.first:.1f} s and then {harness.duration(timing.wall)}"
    harness.verdict(f"Kvam's {len(trials)} trials", figure, "all 12", count == 12)


def run():
    against_jeam()
    kvam()

"""The Fokker-Planck solver: its error over many models, and one solve against PyDDM."""

import dataclasses
from functools import partial

import jax
import numpy as np

import jaxfpt as fpt
from benchmarks import harness

BOTH = np.array([0, 1])


def collapsing(v, a, rate, w, leak):
    return fpt.models.exponential_collapse(v, a, rate, w, leak=leak)


def sweep(name, make, *parameters):
    """At the first resolution, against a solution 100 times as accurate."""
    model = make(*parameters)
    choice, time = np.array(model.choices)[:, None], np.geomspace(2e-3, 5, 150)[:, None, None]

    def both(model):
        return model.pdf(time, choice), model.cdf(time, choice)

    pdf, cdf = jax.jit(both)(dataclasses.replace(model, refinements=0))
    kept = ~np.isnan(pdf + cdf).any((0, 1))
    print(f"{name}: {kept.sum()} of {kept.size} need no refinement", flush=True)
    fine = (dataclasses.replace(make(*own), accuracy=1e-6) for own in np.stack(parameters, 1)[kept])
    true_pdf, true_cdf = np.concatenate([*map(both, fine)], -1)
    harness.at_most("    error in cdf", np.abs(cdf[..., kept] - true_cdf).max(), 1e-4)
    relative = np.abs(pdf[..., kept] - true_pdf).max((0, 1)) / true_pdf.max((0, 1))
    harness.at_most("    error in pdf, over its peak", relative.max(), 1e-3)


def errors():
    draw = partial(np.random.default_rng(0).uniform, size=100)
    ranges = (-5, 5), (0.8, 4), (0, 3), (0.2, 0.8), (-3, 5)
    sweep("leak and collapse", collapsing, *(draw(*x) for x in ranges))
    sweep("neurons", fpt.models.integrate_and_fire, draw(30, 90), draw(10, 50), draw(1.5, 5))


def one_solve():
    pyddm = harness.peer("pyddm")
    model = fpt.models.exponential_collapse(1.28, 3.6, 2.01, leak=1.08)
    jitted = jax.jit(fpt.Diffusion.pdf)
    for step, accuracy in ((0.005, 1e-2), (0.001, 1e-3)):
        theirs = pyddm.gddm(
            drift=lambda x: 1.28 - 1.08 * x,
            bound=lambda t: 1.8 * np.exp(-2.01 * t),
            mixture_coef=0,
            T_dur=2,
            dx=step,
            dt=step,
        )
        time = theirs.t_domain()[:, None]
        true = dataclasses.replace(model, accuracy=1e-7).pdf(time, BOTH)
        solved = np.stack([theirs.solve().pdf(side) for side in ("error", "correct")], axis=1)
        # The target is for equal error or smaller, and the default's is hundreds of times smaller.
        loose = dataclasses.replace(model, accuracy=accuracy)
        for name, ours in (
            (f"under jit at accuracy {accuracy:g}", partial(jitted, loose, time, BOTH)),
            (f"a plain call at accuracy {accuracy:g}", partial(loose.pdf, time, BOTH)),
            ("a plain call at the default", partial(model.pdf, time, BOTH)),
        ):
            timings = harness.in_turn(ours, theirs.solve, rounds=101, units=[1, 1])
            harness.speed_up(
                f"one solve, {name}; their grid {step}",
                *timings,
                "PyDDM",
                3,
                f"One solve, beside a grid of {step}"
                if (name, step) == ("a plain call at the default", 0.005)
                else None,
            )
            errors = (np.abs(x - true).max() / true.max() for x in (ours(), solved))
            harness.at_most("    error in pdf over its peak, against theirs", *errors)


def run():
    one_solve()
    errors()

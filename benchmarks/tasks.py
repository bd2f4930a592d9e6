"""The stop-signal task and choices with confidence, on real data.

EMC2's and dynConfiR's times are figures that were measured once, on the same data; neither is run.
"""

from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt import models
from jaxfpt._notices import unannounced
from jaxfpt.design.model_options import ModelOptions

STOPPING = {"by": "subject", "stimulus": "stimulus"}
RACES = {"stop_signal": {"mu": "0 + match"}, "stop_signal_diffusion": {"v": "0 + match"}}
RATING = {"by": "participant", "stimulus": "stimulus"}
RATED = {"v": "0 + C(soa)", "together": 1}
# Seconds for each trial: EMC2's likelihoods, and dynConfiR's at the precision that its fits use.
EMC2 = {"stop_signal": 12e-6, "stop_signal_diffusion": 7e-6}
DYNCONFIR = {"st0": 26e-6, "sw": 38e-6}


def stopping():
    path = harness.data_file("stop_signal.csv")
    return fpt.read_trials(path, choice="response", choices=["left", "right"])


def rated():
    return fpt.read_trials(harness.data_file("confidence.csv"), choice="response", upper="v")


def _against(name, trials, options, theirs, targets):
    """Time the likelihood of all the trials, and then its gradient, at each person's estimates."""
    harness.peer("jaxfpt.bayes")
    from jaxfpt.bayes import building

    built = building.build(trials, ModelOptions(**options))
    model, blocks = built.model, jax.device_put(built.blocks)
    theta = np.full((len(built.groups), len(model.study.specification.terms)), -1.5)

    def total(theta, blocks):
        return model.scores(blocks, theta).rows.sum()

    for label, function, target in zip(
        ("", ", with the gradient"), (total, jax.grad(total)), targets, strict=False
    ):
        (ours,) = harness.in_turn(partial(jax.jit(function), theta, blocks), units=[len(trials)])
        figure = f"{name}{label}, {harness.duration(ours.cpu)} of CPU a trial; the peer's over that"
        harness.at_least(figure, theirs / ours.cpu, target)


def likelihoods():
    for name, params in RACES.items():
        options = {"model": getattr(models, name), "params": params, **STOPPING}
        _against(name, stopping(), options, EMC2[name], (20, 5))
    params, trials = {**RATED, "sv": "1"}, rated().query("participant <= 2")
    for name, target in ("st0", 20), ("sw", 8):
        params[name] = "1"
        options = {"model": models.dynavite, "params": params, **RATING}
        _against(f"dynavite with {name}", trials, options, DYNCONFIR[name], [target])


def separate_fits():
    go, trials = stopping().query("ssd.isna() and rt.notna()"), rated()
    plain = harness.once(lambda: fpt.fit(go, {"v": "0 + stimulus"}, by="subject"))[1]
    work = [(name, stopping(), params, STOPPING, plain) for name, params in RACES.items()]
    plain = harness.once(lambda: fpt.fit(trials, {"v": "0 + C(soa):stimulus"}, by="participant"))[1]
    work += [(name, trials, RATED, RATING, plain) for name in ("two_stage", "dynavite")]
    for name, table, params, options, plain in work:
        fit = partial(fpt.fit, table, params, getattr(models, name), **options)
        result, timing = harness.once(fit)
        failed = result.groups["message"].str.contains("did not converge|not fitted").sum()
        figure = f"{name}, {timing.wall:.1f} s with {failed} unconverged; over the DDM's time"
        harness.at_most(figure, timing.wall / plain.wall, 10)


def recovery():
    design = pd.DataFrame(
        {
            "stimulus": [0, 1] * 128,
            "ssd": [np.nan, np.nan, 0.2, np.nan, np.nan, np.nan, np.nan, 0.2] * 32,
        }
    )
    truth = {"mu": {"match[False]": 0.62, "match[True]": (0.35, 0.45)}, "sigma": 0.05, "tau": 0.09}
    truth |= {"stop_mu": (0.15, 0.21), "stop_sigma": 0.03, "stop_tau": 0.05, "tf": 0.1, "gf": 0.02}
    options = {"stimulus": "stimulus", "n": 60, "staircase": fpt.Staircase(0.25, 0.05)}
    study = fpt.recover(
        design, truth, jax.random.key(0), RACES["stop_signal"], models.stop_signal, **options
    )
    table = study.table[study.table["parameter"].str.startswith("stop_")]
    true, estimated = (
        models.stopping.ssrt(**table.pivot(index="replica", columns="parameter", values=x))
        for x in ("true", "estimate")
    )
    errors = 1000 * (estimated - true).dropna()
    figure = f"The mean SSRT of {len(errors)} people is off by, in ms (se {errors.sem():.1f})"
    harness.at_most(figure, abs(errors.mean()), 10)


def hierarchical_stopping():
    trials = stopping()
    go = trials.query("ssd.isna() and rt.notna()")
    fit = partial(fpt.bayes.fit, go, {"v": "0 + stimulus"}, by="subject")
    plain = harness.sampled("Poldrack's 37 people, `DDM` of the go trials", fit)
    fit = partial(fpt.bayes.fit, trials, RACES["stop_signal"], models.stop_signal, **STOPPING)
    rate = harness.sampled("Poldrack's 37 people, `stop_signal`", fit)
    harness.at_least("    over the DDM's", rate / plain, 0.1)


def hierarchical_confidence():
    fit = partial(fpt.bayes.fit, rated(), RATED, models.two_stage, **RATING)
    harness.sampled("Hellmann's 16 people, `two_stage`", fit)


def run():
    with unannounced():
        likelihoods()
        separate_fits()
        recovery()
        hierarchical_stopping()
        hierarchical_confidence()

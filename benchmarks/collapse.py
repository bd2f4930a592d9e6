"""Collapsing boundaries with parameters or a covariate for each trial, against the plain DDM."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from benchmarks.harness import LANES
from jaxfpt import models

KEY, TRIALS = jax.random.key(0), 1000
SSM_SETS, SSM_EACH = 100, 1000
PEOPLE, EACH = 20, 200
# The drift's intercept and its slope in the covariate, and the other parameters.
DRIFT, SLOPE = 1.0, 0.5
LINEAR = {"a": 2.0, "rate": 0.3, "t0": 0.3}
WEIBULL = {"a": 2.0, "scale": 1.5, "shape": 2.0, "t0": 0.3}


def for_each_trial():
    low, high = [-2, 1, 0.05, 0.3, 0.1], [2, 3, 0.4, 0.7, 0.3]
    v, a, rate, w, t0 = map(jnp.asarray, np.random.default_rng(0).uniform(low, high, (LANES, 5)).T)
    passage = models.linear_collapse(v, a, rate, w, t0).sample(KEY)

    def with_gradient(model, *parameters):
        def total(parameters, passage):
            return model(*parameters).logpdf(*passage).sum()

        return partial(jax.jit(jax.value_and_grad(total)), parameters, passage)

    timings = harness.in_turn(
        with_gradient(models.linear_collapse, v, a, rate, w, t0),
        with_gradient(fpt.DDM, v, a, w, t0),
    )
    harness.speed_up("linear_collapse, logpdf with its gradient", *timings, "DDM", 1 / 3)

    simulator = harness.peer("ssms.basic_simulators.simulator").simulator
    theta = np.column_stack([v, a / 2, w, t0, np.arctan(rate * a / 2)])[:SSM_SETS]
    theirs = partial(simulator, theta, model="angle", n_samples=SSM_EACH, random_state=0)
    draw = jax.jit(lambda *parameters: models.linear_collapse(*parameters).sample(KEY))
    timings = harness.in_turn(
        partial(draw, v, a, rate, w, t0), theirs, rounds=5, units=[LANES, SSM_SETS * SSM_EACH]
    )
    harness.speed_up("its draws", *timings, "ssm-simulators' angle", 50)


def simulated(model, **parameters):
    theta = np.random.default_rng(0).normal(size=TRIALS)
    time, choice = map(np.asarray, model(DRIFT + SLOPE * theta, **parameters).sample(KEY))
    return pd.DataFrame({"rt": time, "choice": choice, "theta": theta})


def _score(result):
    table = result.table.query("parameter == 'v'")
    score = (np.abs(table["estimate"] - [DRIFT, SLOPE]) / table["se"]).max()
    harness.at_most("    standard errors between the drift's terms and the truth", score, 4)


def fits():
    trials = simulated(models.linear_collapse, **LINEAR)
    ours = partial(fpt.fit, trials, {"v": "theta"}, models.linear_collapse)
    timings = harness.in_turn(ours, partial(fpt.fit, trials, {"v": "theta"}), units=[1, 1])
    harness.speed_up("its fit with a covariate on the drift", *timings, "DDM's", 1 / 5)
    _score(ours())

    for name, leak, limit in (("weibull_collapse", {}, 1.5), ("    with a leak", {"leak": 1.0}, 8)):
        trials, results = simulated(models.weibull_collapse, **WEIBULL, **leak), {}

        def fit(formula, trials=trials, leak=leak, results=results):
            params = {"v": formula, **dict.fromkeys(leak, "1")}
            results[formula] = fpt.fit(trials, params, models.weibull_collapse)

        timings = harness.in_turn(partial(fit, "theta"), partial(fit, "1"), rounds=3, units=[1, 1])
        harness.speed_up(f"{name}, with the covariate", *timings, "without it", 1 / limit)
        _score(results["theta"])


def hierarchical():
    """20 people with 200 trials, at the sampler's defaults. Compiling is included."""
    tables, rates = harness.peer("jaxfpt.bayes.tables"), []
    cases = (
        ("DDM", fpt.DDM, {"a": 2.0, "t0": 0.3}, None),
        ("linear_collapse", models.linear_collapse, LINEAR, 0.5),
        ("weibull_collapse", models.weibull_collapse, WEIBULL, 0.1),
        ("weibull_collapse with a leak", models.weibull_collapse, {**WEIBULL, "leak": 1.0}, 0.1),
    )
    for label, model, means, target in cases:
        rng, means = np.random.default_rng(0), {"Intercept": DRIFT, "theta": SLOPE, **means}
        own = {name: rng.normal(mean, 0.15 * mean, (PEOPLE, 1)) for name, mean in means.items()}
        truth = pd.Series({name: x.mean() for name, x in own.items()})
        theta, person = rng.normal(size=(PEOPLE, EACH)), np.repeat(np.arange(PEOPLE), EACH)
        v = own.pop("Intercept") + own.pop("theta") * theta
        time, choice = map(np.ravel, model(v, **own).sample(KEY))
        trials = pd.DataFrame({"rt": time, "choice": choice, "theta": theta.ravel(), "id": person})
        params = {"v": "theta", **dict.fromkeys(own, "1")}
        posterior, timing = harness.once(partial(fpt.bayes.fit, trials, params, model, "id"))

        table, diagnosis = fpt.bayes.summary(posterior), tables.diagnose(posterior)
        rates.append(table["ess"].min() / timing.wall)
        harness.verdict(label, diagnosis, "convergence", diagnosis.converged)
        print(f"    {rates[-1]:.1f} effective samples a second, in {timing.wall:.0f} s")
        rows = table.query("quantity == 'mean'")
        names = rows["term"].where(rows["parameter"] == "v", rows["parameter"])
        gaps = np.abs(rows["estimate"] - truth[names].to_numpy())
        score = (gaps / rows["se"]).max()
        harness.at_most("    posterior standard deviations between a mean and the truth", score, 3)
        if model is models.linear_collapse:
            gap = (gaps / truth[names].to_numpy()).max()
            harness.at_most("    largest relative error in a mean of the people", gap, 0.15)
        if target is not None:
            ratio = rates[-1] / rates[0]
            figure = f"{ratio:.2f}x DDM's"
            harness.verdict("    effective samples a second", figure, f"{target}x", ratio >= target)
    harness.at_most("peak memory in GB", harness.peak_memory() / 1e9, 3)


def run():
    for_each_trial()
    fits()
    hierarchical()

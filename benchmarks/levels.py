"""How often tests reject a true null hypothesis, and how often bootstrap intervals cover.

The studies of a setting are fitted in one call, and their results are then taken apart.
"""

import dataclasses
import logging
import warnings
import zlib

import jax
import numpy as np
import pandas as pd

import jaxfpt as fpt
from benchmarks import harness
from jaxfpt._notices import unannounced

TRUTH = {"v": 1.2, "a": 1.5, "t0": 0.3}
BY = ["study", "subject"]


def _trials(name, studies, counts, **truth):
    """Studies whose people have these numbers of trials. One cue in five is invalid."""
    subject = np.repeat(np.arange(len(counts)), counts)
    size, key = studies * len(subject), jax.random.key(zlib.crc32(name.encode()))
    time, choice = fpt.DDM(**TRUTH | truth).sample(key, size)
    trials = pd.DataFrame({"rt": time, "choice": choice, "subject": np.tile(subject, studies)})
    return trials.assign(
        study=np.arange(size) // len(subject), cue=np.resize(["valid"] * 4 + ["invalid"], size)
    )


def _study(result, number):
    """The result of one study, as if it had been fitted alone."""
    chosen = (result.groups["study"] == number).to_numpy()
    tables = {
        name: table[table["study"] == number].reset_index(drop=True)
        for name in ("table", "groups", "_conditions")
        for table in [getattr(result, name)]
    }
    arrays = ("_coefficients", "_longest", "_edges", "_covariance")
    parts = {x: getattr(result, x)[chosen] for x in arrays if getattr(result, x) is not None}
    return dataclasses.replace(result, **tables, **parts, _digest=f"{result._digest} {number}")


def _report(name, p, studies):
    rate = np.mean(np.array(p) < 0.05)
    figure = f"{rate:.1%} of {len(p)} studies, with {studies - len(p)} refused"
    harness.verdict(name, figure, "3% to 7%", 0.03 <= rate <= 0.07)


def likelihood_ratio(studies, people, count, params, pooled=False, **options):
    name = f"likelihood_ratio of {params or 'pooling'}, {people} x {count} trials"
    trials, p = _trials(name, studies, [count] * people), []
    simpler = fpt.fit(trials, by=BY[:1] if pooled else BY, pooled=pooled)
    fuller = fpt.fit(trials, params, by=BY, **options)
    for number in range(studies):
        try:
            p.append(fpt.likelihood_ratio(_study(simpler, number), _study(fuller, number)).p)
        except ValueError as error:
            logging.getLogger(__name__).info("%s", error)
    _report(name, p, studies)


def conditions(studies):
    trials = _trials("conditions", studies, [200] * 30, v=1.5)
    result = fpt.fit(trials, dict.fromkeys(TRUTH, "0 + cue"), by=BY)
    for name in TRUTH:
        test = result.contrast(f"{name}[invalid] - {name}[valid]", "subject")
        _report(f"contrast of {name}, 30 people with 40 trials against 160", test["p"], studies)


def groups_and_constants(studies):
    trials = _trials("groups", studies, [40] * 30 + [160] * 30)
    result = fpt.fit(trials.assign(many=trials["subject"] >= 30), by=["many", *BY])
    for name, value in TRUTH.items():
        p = result.contrast(name, "subject", between="many")["p"]
        _report(f"contrast of {name}, 30 people with 40 trials against 30 with 160", p, studies)
        p = result.contrast(f"{name} - {value}", "subject").query("not many")["p"]
        _report(f"contrast of {name} with its true value, 30 people with 40 trials", p, studies)


def intervals(people, count, params=None, **truth):
    trials = _trials("intervals", 1, [count] * people, **truth)
    result, key = fpt.fit(trials, params, by="subject"), jax.random.key(0)
    tables = {
        "Wald": result.table,
        "parametric": fpt.bootstrap(result, key, 100),
        "resampled": fpt.bootstrap(result, key, 100, trials=trials),
    }
    shares = {}
    for kind, table in tables.items():
        table = table.dropna(subset="lower")
        holds = table["parameter"].map(TRUTH | truth).between(table["lower"], table["upper"])
        shares[kind] = holds.groupby(table["parameter"], sort=False).agg(["mean", "size"])
    for kind in ("parametric", "resampled"):
        for name, (share, size) in shares[kind].iterrows():
            wald = shares["Wald"]["mean"][name]
            harness.verdict(
                f"coverage of {name} with {count} trials, {kind} bootstrap",
                f"{share:.1%} of {size:.0f} people",
                f"Wald's {wald:.1%}",
                share >= wald,
            )


def run():
    with unannounced(), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        likelihood_ratio(1000, 1, 200, {"sv": "1"})
        likelihood_ratio(400, 1, 50, {"sv": "1"})
        likelihood_ratio(400, 30, 200, {"sv": "1"})
        likelihood_ratio(400, 30, 40, {"sv": "1"})
        likelihood_ratio(400, 30, 40, {"w": "1"})
        likelihood_ratio(1000, 6, 100, {"w": "1"})
        likelihood_ratio(400, 10, 40, None, pooled=True)
        conditions(400)
        groups_and_constants(400)
        intervals(1000, 50)
        intervals(300, 200, {"sv": "1"}, sv=0.5)

"""Delayed acceptance, which makes draws from a stand-in exact (Christen and Fox 2005).

A transition of NUTS is reversible for the posterior under the stand-in. Accepting it with the
ratio of the exact likelihood to the stand-in's, there against here, makes it reversible for the
exact posterior. That takes one evaluation of the solver for a draw, and no gradient.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState

from jaxfpt._progress import progress_bar
from jaxfpt.bayes.chains import Record, Sampler
from jaxfpt.bayes.surrogate.exact import Exact
from jaxfpt.bayes.surrogate.training import Trainer

# The chains start from the stand-in's posterior, and drop this many draws to forget it.
_BURN_IN = 50


class Corrected(NamedTuple):
    """Draws from the exact posterior."""

    record: Record
    pointwise: np.ndarray | None  # the exact log-likelihood [chain, draw, trial], if it was kept
    accepted: float  # the share of the transitions


def run(
    sampler: Sampler,
    trainer: Trainer,
    exact: Exact,
    states: list[HMCState],
    key: Array,
    by_trial: bool,
    progress: bool,
) -> Corrected:
    """Continue chains that have warmed up on the trainer's stand-in."""
    chains, draws, target = len(states), sampler.sampling.draws, jax.device_put(trainer.target)
    thresholds = np.log(np.asarray(jax.random.uniform(key, (_BURN_IN + draws, chains))))
    trials = np.count_nonzero(exact.blocks.rows.weight)
    pointwise = np.empty((chains, draws, trials)) if by_trial else None
    errors, scores = np.full(chains, -np.inf), np.full((chains, trials), np.nan)
    records: list[Record] = []
    accepted = np.zeros((len(thresholds), chains), bool)
    with progress_bar(progress, total=len(thresholds), unit="draw") as bar:
        for step, threshold in enumerate(thresholds):
            proposed, record = sampler.advance(states, target, 1)
            check = trainer.check(record.draws["theta"][:, 0])
            new = check.errors.sum(1)
            # A chain that starts where the exact density is zero moves freely until it leaves.
            moves = accepted[step] = np.isinf(errors) | (new > errors + threshold)
            errors[moves], scores[moves] = new[moves], exact.by_trial(check.scores)[moves]
            record.statistics["lp"][:, 0] += new
            for i in np.flatnonzero(~moves):
                proposed[i] = states[i]._replace(i=proposed[i].i, rng_key=proposed[i].rng_key)
                for name, values in record.draws.items():
                    values[i] = records[-1].draws[name][i]
                record.statistics["lp"][i] = records[-1].statistics["lp"][i]
            states = proposed
            records.append(record)
            if pointwise is not None and step >= _BURN_IN:
                pointwise[:, step - _BURN_IN] = scores
            bar.update()
    whole = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *records[_BURN_IN:])
    return Corrected(whole, pointwise, float(accepted[_BURN_IN:].mean()))

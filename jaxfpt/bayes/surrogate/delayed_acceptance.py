"""Delayed acceptance, which makes draws from a surrogate exact (Christen and Fox 2005).

A transition of NUTS is reversible for the posterior under the surrogate. Accepting it with the
ratio of the exact likelihood to the surrogate's, there against here, makes it reversible for the
exact posterior. That takes one evaluation of the solver for a draw, and no gradient.
"""

import jax
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState

from jaxfpt._progress import progress_bar
from jaxfpt.bayes.chains import Record, Sampled, Sampler
from jaxfpt.bayes.surrogate.training import Trainer

# The chains start from the surrogate's posterior, and drop this many draws to forget it.
_BURN_IN = 50


def run(sampler: Sampler, trainer: Trainer, states: list[HMCState], key: Array) -> Sampled:
    """Continue chains that have warmed up on the trainer's surrogate."""
    sampling, exact = sampler.sampling, trainer.exact
    chains, draws, target = len(states), sampling.draws, jax.device_put(trainer.target)
    thresholds = np.log(np.asarray(jax.random.uniform(key, (_BURN_IN + draws, chains))))
    trials = np.count_nonzero(exact.blocks.rows.weight)
    pointwise = np.empty((chains, draws, trials)) if sampling.log_likelihood else None
    errors, scores = np.full(chains, -np.inf), np.full((chains, trials), np.nan)
    records: list[Record] = []
    accepted = np.zeros((len(thresholds), chains), bool)
    with progress_bar(
        sampling.progress or not sampling.exact, total=len(thresholds), unit="draw"
    ) as bar:
        for step, threshold in enumerate(thresholds):
            proposed, record = sampler.advance(states, target, 1)
            check = trainer.check(record.draws["theta"][:, 0])
            new = check.errors.sum(1)
            # A chain that starts where the exact density is zero moves freely until it leaves.
            moves = accepted[step] = np.isinf(errors) | (new > errors + threshold)
            errors[moves], scores[moves] = new[moves], exact.by_trial(check.scores)[moves]
            if pointwise is not None and sampler.model.study.specification.states is not None:
                # Those scores are given the earlier trials. LOO needs each given all the others.
                scores[moves] = exact.by_trial(exact.scores(check.theta, left_out=True))[moves]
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
    share = float(accepted[_BURN_IN:].mean())
    return Sampled(whole, pointwise, {"likelihood": "corrected", "accepted": share})

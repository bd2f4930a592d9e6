"""Which model, and for whom: random-effects model selection (Stephan and others 2009).

People may follow different models. The frequencies of those have a uniform Dirichlet prior, and
their posterior is found by variational Bayes.
"""

import numpy as np
import pandas as pd
from scipy import integrate, special

_MOST_STEPS, _SETTLED = 10_000, 1e-10


def exceedance(counts: np.ndarray) -> np.ndarray:
    """The probability that each share of a Dirichlet distribution is the largest.

    Shares are proportional to independent gamma numbers, so it is one integral over their size.
    """

    def exceeds_the_rest(p: float, k: int) -> float:
        size = special.gammaincinv(counts[k], p)
        return float(np.prod(special.gammainc(np.delete(counts, k), size)))

    each = [integrate.quad(exceeds_the_rest, 0, 1, (k,), limit=200)[0] for k in range(len(counts))]
    return np.array(each) / np.sum(each)


def selected(evidence: pd.DataFrame) -> pd.DataFrame:
    """A row for each model, from the log evidences `[person, model]`."""
    logs, size = evidence.to_numpy() - evidence.to_numpy().max(1, keepdims=True), evidence.shape[1]
    counts = np.ones(size)
    for _ in range(_MOST_STEPS):
        log_shares = special.digamma(counts) - special.digamma(counts.sum())
        before, counts = counts, 1 + special.softmax(logs + log_shares, 1).sum(0)
        if np.abs(counts - before).max() < _SETTLED:
            break
    # The free energy of this model, against that of equal frequencies (Rigoux and others 2014).
    free = special.logsumexp(logs + log_shares, 1).sum() - (counts - 1) @ log_shares
    free += special.gammaln(size) + special.gammaln(counts).sum() - special.gammaln(counts.sum())
    chance_of_equal = special.expit(np.sum(special.logsumexp(logs, 1) - np.log(size)) - free)
    most_frequent = exceedance(counts)
    table = {
        "people": np.bincount(logs.argmax(1), minlength=size),
        "frequency": counts / counts.sum(),
        "exceedance": most_frequent,
        "protected_exceedance": (1 - chance_of_equal) * most_frequent + chance_of_equal / size,
    }
    return pd.DataFrame(table, evidence.columns)

"""A test of the predicted number of trials with no response against the observed number."""

import numpy as np
from scipy.special import bdtr, bdtrc

# A mismatch is reported if its corrected p-value is below the first of these, and the ratio of the
# smaller count to the larger is below the second.
_CHANCE, _LARGEST_RATIO = 0.001, 0.85


def disagree(observed: np.ndarray, predicted: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Whether each count is far from its prediction, by a Bonferroni-corrected binomial test."""
    share = np.clip(predicted / trials, 0, 1)
    tail = np.minimum(bdtr(observed, trials, share), bdtrc(observed - 1, trials, share))
    apart = np.minimum(observed, predicted) < _LARGEST_RATIO * np.maximum(observed, predicted)
    return apart & (2 * tail * len(trials) < _CHANCE)

"""Whether a fitted model misses as many trials as had no response."""

import numpy as np
from scipy.special import bdtr, bdtrc

# A mismatch is told if chance gives one as large less often than this, and if the smaller count is
# at most this share of the larger.
_CHANCE, _LARGEST_RATIO = 0.001, 0.85


def disagree(observed: np.ndarray, predicted: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Whether each count is far from its prediction, by a binomial test that allows for several."""
    share = np.clip(predicted / trials, 0, 1)
    tail = np.minimum(bdtr(observed, trials, share), bdtrc(observed - 1, trials, share))
    apart = np.minimum(observed, predicted) < _LARGEST_RATIO * np.maximum(observed, predicted)
    return apart & (2 * tail * len(trials) < _CHANCE)

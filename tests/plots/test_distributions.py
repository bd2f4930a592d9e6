import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxfpt as fpt
from jaxfpt.plots import time_distributions


def test_curves_are_the_fitted_density_and_bars_the_share_of_trials(trials):
    result = fpt.fit(trials, {"v": "0 + coh", "a": "0 + instruction"})
    where = "coh == 0.3 and instruction == 'speed'"
    ax = time_distributions(result, trials, where, Figure().subplots())
    k, _, a, t0 = result.table["estimate"]
    time, lower = ax.lines[1].get_data()
    assert_allclose(-lower, fpt.DDM(0.3 * k, a, t0=t0).pdf(time, 0), atol=1e-12)
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), trials.query(where)["choice"].mean())
    with pytest.raises(ValueError, match="the 1000 that were fitted"):
        time_distributions(result, trials[:10])

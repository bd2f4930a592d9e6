import numpy as np
import pytest
from numpyro.infer.hmc import HMCState
from numpyro.infer.hmc_util import HMCAdaptState

from jaxfpt.bayes.chains import Record, Sampler, Sampling


class Scripted(Sampler):
    """Chains whose draws are their step sizes. The last `count` draws at a step of 2 diverge."""

    def __init__(self, count):
        self.sampling, self.count = Sampling(3, 10, 200, 0.9, False), count

    def begin(self, target, key):
        state, adapted = (x._make([None] * len(x._fields)) for x in (HMCState, HMCAdaptState))
        return [state._replace(adapt_state=adapted._replace(step_size=x)) for x in (3.0, 2.0, 5.0)]

    def advance(self, states, target, length, progress=False):
        steps = np.array([[state.adapt_state.step_size] * length for state in states])
        diverging = (steps == 2) & (np.arange(length) >= length - self.count)
        return list(states), Record({"mu": steps}, {"diverging": diverging})


@pytest.mark.parametrize(("count", "step", "left"), [(0, 2, 0), (2, 1, 0), (20, 2, 20)])
def test_only_a_chain_with_rare_divergences_is_drawn_again(count, step, left, caplog):
    _, record = Scripted(count).run(None, None)
    assert record.draws["mu"].tolist() == [[x] * 200 for x in (3, step, 5)]
    assert record.statistics["diverging"].sum() == left
    assert ("drawn again" in caplog.text) == (step == 1)

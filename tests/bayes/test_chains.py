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

    def advance(self, states, target, length, progress=False, may_give_up=False):
        steps = np.array([[state.adapt_state.step_size] * length for state in states])
        diverging = (steps == 2) & (np.arange(length) >= length - self.count)
        return list(states), Record({"mu": steps}, {"diverging": diverging})


@pytest.mark.parametrize(("count", "factor", "left"), [(0, 1, 0), (2, 0.5, 0), (20, 1, 20)])
def test_after_rare_divergences_every_chain_is_drawn_again(count, factor, left, caplog):
    states, record = Scripted(count).run(None, None)
    steps = [factor * x for x in (3, 2, 5)]
    assert record.draws["mu"].tolist() == [[x] * 200 for x in steps]
    assert [state.adapt_state.step_size for state in states] == steps
    assert record.statistics["diverging"].sum() == left
    assert ("drawn again" in caplog.text) == (factor < 1)

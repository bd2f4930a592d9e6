"""Each trial's log-likelihood with its hidden state summed out, and with contaminants."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfpt._xla import loops
from jaxfpt.design.contaminants import Odds, best_odds, contaminated
from jaxfpt.design.layout import Blocks
from jaxfpt.design.states.forward_backward import Messages, Passes
from jaxfpt.numerics.special import log

# The contaminants' odds are found to this precision, in at most so many rounds.
_SETTLED, _MOST_ROUNDS = 1e-11, 50

# The odds that the messages were made with, the next odds, the messages, and the rounds so far.
_Round = tuple[Odds, Odds, Messages, int]


def _averaged(weights: Array, scores: Array) -> Array:
    """The log of the mean density, with these `weights[state, ...]` of the states."""
    largest = jnp.nan_to_num(scores.max(0), neginf=0)
    return largest + log(jnp.sum(weights * jnp.exp(scores - largest), 0))


def _at_best_odds(passes: Passes, blocks: Blocks, scores: Array) -> tuple[Odds, Messages]:
    """The best odds of the contaminants, and the messages with those.

    Given the other trials, a trial's density is a mean of the states', to which the odds are
    fitted as usual. That changes the weights of the mean a little, so the two take turns.
    """
    trials, shape = blocks.rows.contaminants, scores.shape[1:]
    assert trials is not None

    def odds_of(weights: Array) -> Odds:
        return best_odds(_averaged(weights, scores), trials, blocks.rows.weight, blocks.suspects)

    def round_(state: _Round) -> _Round:
        _, odds, _, count = state
        messages = passes.messages(contaminated(scores, trials, odds))
        return odds, odds_of(passes.given_others(messages, shape)), messages, count + 1

    def going(state: _Round) -> Array:
        change = jnp.nanmax(jnp.abs(state[0].of_groups - state[1].of_groups))
        return (state[3] == 0) | ((change > _SETTLED) & (state[3] < _MOST_ROUNDS))

    first, blank = odds_of(jnp.array(1 / len(scores))), jnp.zeros(passes.matrices.shape[1:])
    odds, _, messages, _ = loops.while_loop(
        going, round_, (first, first, Messages(blank, blank), 0)
    )
    return odds, messages


def over_states(
    passes: Passes, blocks: Blocks, scores: Array, left_out: bool
) -> tuple[Array, Odds | None]:
    """From `scores[state, *rows]`, each row's given the earlier; or if `left_out`, all others."""
    if blocks.rows.contaminants is None:
        odds, messages = None, passes.messages(scores)
    else:
        odds, messages = _at_best_odds(lax.stop_gradient(passes), blocks, lax.stop_gradient(scores))
        scores = contaminated(scores, blocks.rows.contaminants, odds)
    if left_out:
        return _averaged(passes.given_others(messages, scores.shape[1:]), scores), odds
    return passes.log_likelihoods(messages, scores), odds

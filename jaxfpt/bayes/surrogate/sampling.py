"""Sampling a model whose density comes from a solver, by the cheapest route that is accurate.

The routes are NUTS on a surrogate for the likelihood, if its error is small; the same with each
draw corrected by the solver; and NUTS on the solver itself.
"""

import jax
import numpy as np
from jax import Array

from jaxfpt._notices import notice, typed
from jaxfpt._progress import counting_steps
from jaxfpt.bayes import mode, output
from jaxfpt.bayes.building import Built
from jaxfpt.bayes.chains import Record, Sampled, Sampler, Sampling, Target
from jaxfpt.bayes.model import Hierarchy
from jaxfpt.bayes.surrogate import delayed_acceptance, starting, training
from jaxfpt.bayes.surrogate.approximation import chart_of
from jaxfpt.bayes.surrogate.exact import Exact
from jaxfpt.bayes.surrogate.training import Check, Trainer
from jaxfpt.bayes.t0_bound import of_the_process, t0_bound_of
from jaxfpt.design.contaminants import FAST_GUESSES

# The surrogate is used as it is if it changes no posterior probability by this much. Training aims
# lower, since its rounds measure the error on few draws.
_TOLERANCE, _GOAL = 0.03, 0.02
# Nor may it move a posterior mean by this many posterior standard deviations.
_MOST_SHIFT = 0.1
# With a greater error than this, too few draws from the surrogate would survive their correction.
_CORRECTABLE = 0.6
# How many times the chains run in full, with more training between, before they are corrected.
_ATTEMPTS = 2
# How many of the final draws are scored exactly.
_CHECKED = 200


def _largest_shift(record: Record, check: Check) -> float:
    """The most that reweighting the checked draws moves any mean, in standard deviations."""
    picked = training.spaced(record, _CHECKED)
    parameters = [x for name, x in record.draws.items() if name != "gradient"]
    draws = np.hstack([np.concatenate(x)[picked].reshape(len(picked), -1) for x in parameters])
    shifts = (check.weights - 1) @ (draws - draws.mean(0)) / len(draws)
    return float(np.max(np.abs(shifts) / np.maximum(draws.std(0), 1e-300)))


def _as_it_is(record: Record, check: Check) -> Sampled:
    """Keep the draws from the surrogate, and report its error."""
    picked = training.spaced(record, _CHECKED)
    shift = _largest_shift(record, check)
    attrs: dict[str, str | float] = {
        "likelihood": "stand-in",
        "stand_in_error": check.error,
        "stand_in_shift": shift,
    }
    notice(
        "The sampler used a stand-in for the solver's likelihood. As estimated from the exact "
        "likelihood of %d draws, that changes no posterior probability by more than %.2g, and "
        "moves no coefficient's mean by more than %.2g of its standard deviation. There are no "
        "log-likelihoods for LOO. To have those and correct every draw, which is slower, give %s.",
        len(picked),
        check.error,
        shift,
        typed("exact=True", "exact=True to bayes.fit in Python"),
    )
    return Sampled(record, None, attrs)


def _on_the_solver(
    model: Hierarchy, target: Target, sampling: Sampling, key: Array, cause: str
) -> Sampled:
    """Run NUTS on the exact likelihood."""
    notice(
        "%s, so the model is solved for each person at every step of the sampler. That is exact, "
        "but can take hours. A model with fewer coefficients for each person may be far quicker.",
        cause,
    )
    sampler = Sampler(model, sampling._replace(progress=True))
    _, record = sampler.run(target._replace(surrogate=None), key)
    by_trial = sampling.log_likelihood
    pointwise = output.pointwise(model, target.blocks, record.draws) if by_trial else None
    return Sampled(record, pointwise, {"likelihood": "exact"})


@counting_steps("Solving", " likelihoods")
def sample(built: Built, sampling: Sampling, key: Array) -> tuple[Hierarchy, Sampled, np.ndarray]:
    """Sample the posterior, and give notice of the route.

    Returns the model with its priors scaled, the draws, and each person's shares of contaminants.
    """
    exact, blocks = Exact(built.model, built.groups, sampling.journal), built.blocks
    place = mode.quick_place(built.model, blocks)
    model, laplace = starting.find(built, exact, place)
    shares = exact.shares(centre := np.asarray(laplace.theta))
    if FAST_GUESSES in model.study.shares:
        # A surrogate cannot follow the likelihood past the fastest response that is no contaminant.
        scores = exact.by_trial(exact.scores(centre[None]))[0]
        limiting = of_the_process(blocks, scores, shares)
        model = model._replace(
            t0_bound=t0_bound_of(model.study, model.population, blocks, limiting)
        )
        place = mode.quick_place(model, blocks)
    sampled = _by_best_route(model, exact, place, Target(blocks, laplace), sampling, key)
    return model, sampled, shares


def _by_best_route(
    model: Hierarchy,
    exact: Exact,
    place: mode.Placing,
    target: Target,
    sampling: Sampling,
    key: Array,
) -> Sampled:
    centre, keys = np.asarray(target.laplace.theta), iter(jax.random.split(key, 64))
    if not training.has_room(size := centre.shape[1]):
        cause = f"A person's {size} coefficients are too many for a stand-in for the likelihood"
        return _on_the_solver(model, target, sampling, next(keys), cause)

    chart = chart_of(model.population, model.t0_bound, centre)
    trainer = Trainer(exact, chart, target)
    sampler = Sampler(model, sampling)
    is_usable = trainer.begin(place, next(keys))
    if not is_usable or trainer.improve(sampler, _GOAL, next(keys)).error > _CORRECTABLE:
        cause = "No stand-in for the likelihood came near enough to it"
        return _on_the_solver(model, target, sampling, next(keys), cause)

    if sampling.exact:
        states = sampler.begin(trainer.target, next(keys))
        states, _ = sampler.advance(states, trainer.target, sampling.warmup, sampling.progress)
        return delayed_acceptance.run(sampler, trainer, states, next(keys))

    for attempt in range(1, 1 + _ATTEMPTS):
        states, record = sampler.run(trainer.target, next(keys))
        theta = np.concatenate(record.draws["theta"])[training.spaced(record, _CHECKED)]
        check = trainer.check(theta)
        if check.error < _TOLERANCE and _largest_shift(record, check) < _MOST_SHIFT:
            return _as_it_is(record, check)
        if attempt == _ATTEMPTS or not trainer.extend(record, check, _GOAL):
            notice(
                "A stand-in for the solver's likelihood could change a posterior probability by "
                "%.2g, so every draw is corrected by the solver. That is exact, but slower.",
                check.error,
            )
            break
    return delayed_acceptance.run(sampler, trainer, states, next(keys))

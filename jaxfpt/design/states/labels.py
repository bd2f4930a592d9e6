"""One order for the hidden states, whose numbers a likelihood seldom determines."""

import itertools

import numpy as np
import scipy.linalg

from jaxfpt.design.specification import Specification
from jaxfpt.design.states.chain import Chain, as_array

_ROUNDING = 1e-7


def _spanning_trials(specification: Specification) -> np.ndarray:
    """A few trials, in which the parameters' values determine those in all the others."""
    designs = [parameter.design for parameter in specification.estimated]
    rows = np.hstack([x.matrix.reshape(len(x.matrix) // x.width, -1) for x in designs])
    return scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]]


def _sizes(specification: Specification, coefficients: np.ndarray) -> np.ndarray:
    """The ordering parameter's mean `[group, state]`, with signed covariates taken as sizes."""
    assert specification.states is not None
    place = [p.name for p in specification.estimated].index(specification.states.ordering)
    design, count = specification.estimated[place].design, specification.states.chain.n
    rows = design.matrix.reshape(-1, count, design.width // count, len(design.terms))
    # A term has one sign in a trial, which is that of its first state. Others may be contrasted.
    signs = np.sign(np.take_along_axis(rows, (rows != 0).argmax(1, keepdims=True), 1))
    rows = rows * np.where((signs > 0).any((0, 1, 2)), signs, 1)
    return specification.split(coefficients)[place] @ rows.mean((0, 2)).T


def _renumbered(
    chain: Chain, values: dict[str, np.ndarray], shape: tuple[int, ...], order: list[int]
) -> dict[str, np.ndarray]:
    """The arguments with which state `k` is what `order[k]` was.

    Each of the chain's own has a value for every state, whether or not its formula allows that.
    """
    new = {
        name: values[name].reshape(*shape, chain.n, -1)[:, :, order].reshape(*shape, -1)
        for name in chain.by_state
    }
    matrix = as_array(chain.transitions(values), shape)[:, :, order][..., order]
    return new | chain.parameters_of(matrix)


def in_order(specification: Specification, coefficients: np.ndarray) -> np.ndarray:
    """The coefficients `[group, term]` of the same models, with their states in rising order.

    States that the formulas treat differently, as where one has no drift, keep their numbers.
    """
    if specification.states is None:
        return coefficients
    chain, trials = specification.states.chain, _spanning_trials(specification)
    shape, estimated = (len(coefficients), len(trials)), specification.estimated
    matrices = {p.name: p.design.matrix[p.design.places(trials)] for p in estimated}
    values = {name: np.full(shape, x) for name, x in specification.fixed.items()}
    values |= {name: x[None, trials] for name, x in specification.covariates.items()}
    for p, own in zip(estimated, specification.split(coefficients), strict=True):
        values[p.name] = p.design.by_trial(np.asarray(p.link.inverse(own @ matrices[p.name].T)))

    best, sizes = coefficients.copy(), _sizes(specification, coefficients)
    # Of all the orders, the rising one has the largest sum of the sizes times their places.
    highest = sizes @ np.arange(chain.n)
    for order in map(list, itertools.permutations(range(chain.n))):
        new, moved = _renumbered(chain, values, shape, order), coefficients.copy()
        reached = dict(values)
        for p, own in zip(estimated, specification.split(moved), strict=True):
            if p.name in new:
                wanted = p.link.forward(new[p.name][..., : p.design.width]).reshape(len(own), -1)
                own[:] = wanted @ np.linalg.pinv(matrices[p.name]).T
                reached[p.name] = np.asarray(p.link.inverse(own @ matrices[p.name].T))
        is_better = (height := sizes[:, order] @ np.arange(chain.n)) > highest
        for name, wanted in new.items():
            given = reached[name].reshape(len(reached[name]), len(trials), -1)
            is_better &= np.isclose(given, wanted, _ROUNDING, _ROUNDING).all((1, 2))
        best[is_better], highest[is_better] = moved[is_better], height[is_better]
    return best

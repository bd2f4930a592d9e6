"""Whether one fitted model is a special case of another, and whether that case is a regular one.

The simpler fit is written in the coefficients of the fuller model, one parameter at a time. The
models are nested if every formula allows that, and both then give the same densities.
"""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from jaxfpt.design import arguments
from jaxfpt.design.specification import Estimated, Specification
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.io import columns
from jaxfpt.results.result import Fitted

# At most this many ways of setting the parameters that the simpler model lacks are tried.
_MOST_TRIED = 256
# The densities are compared in this many trials, at these fractions of the longest time.
_COMPARED_TRIALS, _TIMES = 12, np.geomspace(0.02, 1, 16)
# Stand-ins for infinity, without a link and with one.
_FAR, _FAR_WITH_LINK = 1e9, 30.0


class _Restriction(NamedTuple):
    """What the simpler model makes of one free parameter of the fuller."""

    coefficients: np.ndarray  # [group, term]
    is_estimated: bool
    is_on_bound: bool


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"the models are not nested: {cause}. Fit fuller so that it contains simpler, or rank the "
        "two with compare"
    )


def matching_rows(simpler: Study, fuller: Study) -> np.ndarray:
    """For each trial of `fuller`, its row in `simpler`, whose trials may be in another order."""
    shared = [name for name in simpler.table if name in fuller.table]
    simpler_order = np.argsort(group_numbers(simpler.table, shared), kind="stable")
    fuller_order = np.argsort(group_numbers(fuller.table, shared), kind="stable")
    return simpler_order[np.argsort(fuller_order)]


def _linked(parameter: Estimated, values: np.ndarray) -> np.ndarray:
    far = _FAR if parameter.free.link in (None, "identity") else _FAR_WITH_LINK
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(parameter.link.forward(values), -far, far)


def _by_response(values: np.ndarray | float, count: int, states: int = 1) -> np.ndarray:
    """An argument as `[trial, hidden state, response]`. An axis that it lacks has the length 1."""
    return (
        np.reshape(values, (count, states, -1))
        if np.ndim(values)
        else np.full((count, 1, 1), values)
    )


def _arguments(specification: Specification) -> set[str]:
    learner = specification.learning.learner.parameters if specification.learning else ()
    chain = specification.states.chain.parameters if specification.states else ()
    return {*specification.model.signature.arguments, *learner, *chain, "lapse"}


class _Pair:
    """Some trials of two studies, and the simpler model's arguments in them."""

    def __init__(
        self, simpler: Study, fuller: Study, coefficients: np.ndarray, rows: np.ndarray
    ) -> None:
        self.simpler, self.fuller = simpler.specification, fuller.specification
        self.rows, self.simpler_rows = rows, matching_rows(simpler, fuller)[rows]
        self.group = group_numbers(fuller.table, fuller.by)[rows]
        self.simpler_group = group_numbers(simpler.table, simpler.by)[self.simpler_rows]
        self.coefficients = coefficients
        values = arguments.numbers(
            self.simpler, coefficients, self.simpler_group, self.simpler_rows
        )
        self.free = {parameter.name: parameter for parameter in self.simpler.estimated}
        states = {name: self.simpler.states_of(p.design) for name, p in self.free.items()}
        self.values = {x: _by_response(y, len(rows), states.get(x, 1)) for x, y in values.items()}

    def _solved(self, parameter: Estimated, targets: np.ndarray) -> np.ndarray | None:
        """Each group's coefficients that give these values, as from `_by_response`, if any do."""
        design = parameter.design
        shape = len(self.rows), self.fuller.states_of(design), -1, len(design.terms)
        matrix = design.matrix[design.places(self.rows)].reshape(shape)
        matrix, targets = np.broadcast_arrays(matrix, targets[..., None])
        order, counts = np.argsort(self.group), np.bincount(self.group)
        solution = np.zeros((len(counts), len(design.terms)))
        for i, members in enumerate(np.split(order, np.cumsum(counts)[:-1])):
            terms, wanted = matrix[members].reshape(-1, len(design.terms)), targets[members, ..., 0]
            solution[i] = np.linalg.lstsq(terms, wanted.ravel())[0]
            if not np.allclose(terms @ solution[i], wanted.ravel(), 1e-6, 1e-6):
                return None
        return solution

    def _spans(self, parameter: Estimated, source: Estimated) -> bool:
        """Whether a formula can follow that of `source`, whatever the coefficients of that are."""
        design, rng = source.design, np.random.default_rng(0)
        random = rng.normal(size=(len(self.coefficients), len(design.terms)))
        weights = random[np.repeat(self.simpler_group, design.width)]
        linear = np.sum(design.matrix[design.places(self.simpler_rows)] * weights, axis=1)
        # Under another link, each distinct row of the design needs a value of its own.
        targets = linear if parameter.link is source.link else np.sin(100 * linear)
        targets = _by_response(targets, len(self.rows), self.simpler.states_of(design))
        return self._solved(parameter, targets) is not None

    def restricted(self, parameter: Estimated, source: str | float) -> _Restriction | None:
        """Set a parameter to a number, or to an argument of the simpler model; None if it can't."""
        if isinstance(source, str):
            values, estimated = self.values[source], self.free.get(source)
        else:
            values, estimated = _by_response(source, len(self.rows)), None
        bounds = parameter.allowed.low, parameter.allowed.high
        if not np.allclose(values, inside := np.clip(values, *bounds)):
            return None
        if estimated is not None and not self._spans(parameter, estimated):
            return None
        if (coefficients := self._solved(parameter, _linked(parameter, inside))) is None:
            return None
        # A parameter that both models estimate alike is not under test, wherever it lies.
        groups = int(self.simpler_group.max()) + 1
        is_tested = estimated is None or coefficients.size > groups * len(estimated.design.terms)
        is_on_bound = is_tested and bool(np.isclose(values[..., None], bounds).any())
        return _Restriction(coefficients, estimated is not None, is_on_bound)

    def restrictions(self, parameter: Estimated) -> list[_Restriction]:
        """The ways in which the simpler model may set a free parameter of the fuller.

        One that it lacks may be at a value that removes its effect, or be one of its own by another
        name, as a second learning rate is the first.
        """
        name, allowed = parameter.name, parameter.declared.allowed
        sources: list[str | float] = [name]
        if name not in self.values:
            numbers = (0.0, 0.5, 1.0, allowed.low, allowed.high)
            sources = [x for x, other in self.free.items() if other.declared == parameter.declared]
            sources += [x for x in numbers if x == np.inf or allowed.holds(np.array(x))]
        tried = (self.restricted(parameter, source) for source in dict.fromkeys(sources))
        if possible := [restriction for restriction in tried if restriction is not None]:
            return possible
        raise _refusal(
            f"fuller's {name} ~ {parameter.free.formula}, with its link, its bounds and its "
            f"groups, cannot give every {name} that simpler allows"
        )

    def refuse_other_settings(self) -> None:
        """Stop at an argument that the fuller model holds, unless the simpler holds it alike."""
        free = {parameter.name for parameter in self.fuller.estimated}
        if held := sorted(self.free.keys() & _arguments(self.fuller) - free):
            raise _refusal(f"simpler estimates {columns.listed(held)}, and fuller does not")
        fixed = self.fuller.fixed | {x: y[self.rows] for x, y in self.fuller.covariates.items()}
        for name in sorted(fixed.keys() & self.values.keys()):
            if not np.allclose(_by_response(fixed[name], len(self.rows)), self.values[name]):
                raise _refusal(f"they hold {name} at different values")

    def densities(self, longest: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
        """Some densities of the fuller model at these coefficients; or with None, the simpler's."""
        some = np.linspace(0, len(self.rows) - 1, _COMPARED_TRIALS).astype(int)
        if coefficients is None:
            specification = self.simpler
            place = self.coefficients, self.simpler_group[some], self.simpler_rows[some]
        else:
            specification, place = self.fuller, (coefficients, self.group[some], self.rows[some])
        process = arguments.process(specification, *place)
        times = _TIMES[:, None] * longest[self.simpler_group[some]]
        return np.exp(process.logpdf(times, np.resize(specification.choices, len(some))))


def is_regular_case(fitted: Fitted, simpler: Study, fuller: Study, rows: np.ndarray) -> bool:
    """Whether the `fitted` simpler model is a regular case of the fuller, in these `rows` of that.

    It is not if it holds a parameter on a bound, or holds one where another has no effect, as a
    pulse's time constant has none at the amplitude 0. If it is no case of it at all, it is refused.
    """
    chains = (x.specification.states for x in (simpler, fuller))
    if len({x and (x.chain.n, x.chain.markov, x.asked.reset) for x in chains}) > 1:
        raise ValueError(
            "the fits differ in their hidden states, which this test cannot compare. Rank the two "
            "with compare"
        )
    pair, longest = _Pair(simpler, fuller, fitted.coefficients, rows), fitted.contaminants.longest
    pair.refuse_other_settings()
    if simpler.shares != fuller.shares:
        raise _refusal("they allow for different contaminants, so give both the same lapse=")
    if pair.simpler.has_lapses and pair.simpler.lapse_range != pair.fuller.lapse_range:
        raise _refusal("they differ in lapse_range")
    parameters, expected = pair.fuller.estimated, pair.densities(longest, None)
    ways = itertools.product(*map(pair.restrictions, parameters))
    tolerance = (2e-3 if pair.simpler.solved or pair.fuller.solved else 1e-6) * expected.max()

    def agrees(parts: list[np.ndarray]) -> bool:
        with contextlib.suppress(ValueError):  # The model may not be defined at these values.
            return np.allclose(pair.densities(longest, np.hstack(parts)), expected, 0, tolerance)
        return False

    for way in itertools.islice(ways, _MOST_TRIED):
        if agrees(parts := [restriction.coefficients for restriction in way]):
            break
    else:
        raise _refusal(
            "no setting of fuller's parameters was found that gives simpler's densities. If there "
            "is one, fit simpler with fuller's model, and with those values in params"
        )
    if any(restriction.is_on_bound for restriction in way):
        return False
    held = [i for i, x in enumerate(way) if not x.is_estimated and parameters[i].name != "lapse"]
    moved = ([*parts[:i], 0.5 * parts[i] + 0.4, *parts[i + 1 :]] for i in held)
    return len(held) < 2 or not any(map(agrees, moved))

"""A fitted model of what is recorded: the process with its lapses, window and contaminants."""

from collections.abc import Iterator

import numpy as np

from jaxfpt.design import arguments, contaminants
from jaxfpt.design.censoring import Limits, log_kept, log_missed
from jaxfpt.design.contaminants import Contaminants
from jaxfpt.design.lapses import Further, LapseTimes, WithLapses
from jaxfpt.design.likelihood import Likelihood
from jaxfpt.design.study import Study, group_numbers


def blocks(study: Study, groups: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows of some groups in blocks, each with a copy that is padded to one size.

    The padded blocks share their compiled code. A solver shares its work only among the trials of
    a group, so there a block is a group.
    """
    every = study.members()
    parts = [every[i] for i in groups]
    if not study.specification.solved:
        rows = np.concatenate(parts)
        parts = np.array_split(rows, -(-len(rows) // study.specification.responses.block))
    for rows in parts:
        yield rows, np.resize(rows, max(map(len, parts)))


def limits_of(study: Study, rows: np.ndarray) -> Limits:
    """The censoring of some rows of a study that has its responses."""
    limits = study.limits(np.arange(len(study.table)), study.table["rt"].to_numpy(float))
    return Limits._make(None if x is None else np.asarray(x)[rows] for x in limits)


class RecordedResponses:
    """The fitted distribution of the response in some rows of a study, which are the last axis."""

    def __init__(
        self,
        study: Study,
        coefficients: np.ndarray,
        fitted: Contaminants,
        rows: np.ndarray,
        state: int = 0,
    ) -> None:
        specification, self._kind = study.specification, study.kind
        group = group_numbers(study.table, study.by)[rows]
        values, fitted = (
            arguments.of_rows(specification, coefficients, group, rows, state),
            fitted.of(group),
        )
        # Times may be asked for that are past the longest, so the range must be spelled out.
        times = LapseTimes(*specification.lapse_range or (0, fitted.longest))
        self._responses = Likelihood.of(specification).responses(values, times)
        self.observed = study.observed(rows)
        self._limits = limits_of(study, rows)
        self._ranges, undisturbed = study.contaminant_ranges(fitted), 1 - fitted.shares.sum(1)
        background = contaminants.background_shares(study.shares, self._ranges) * undisturbed
        # The shares of the ranges' kinds, of the lapses with no response, and of the process.
        self._timed = np.array([*fitted.shares.T[:2], *background])
        self._silent, self._process = fitted.shares[:, 2], undisturbed - background.sum(0)

    def _of_contaminants(
        self, time: np.ndarray, choice: np.ndarray | None, further: Further
    ) -> np.ndarray:
        guess = np.asarray(self._kind.further_guess_density(further))
        if choice is not None:
            guess = guess * np.asarray(
                self._kind.timed.guess_density(choice, self._responses.offered)
            )
        kinds = zip(self._timed, *self._ranges, strict=True)
        return guess * sum(share * contaminants.uniform_density(time, *x) for share, *x in kinds)

    def logpdf(
        self, time: np.ndarray, choice: np.ndarray | None, further: Further | None = None
    ) -> np.ndarray:
        """The log density of a response that can be recorded. See `WithLapses.logpdf`."""
        further = further or {}
        process = self._responses.logpdf(time, choice, further) - log_kept(
            self._responses, self._limits
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            others = np.log(self._of_contaminants(time, choice, further))
            return np.logaddexp(np.log(self._process) + np.asarray(process), others)

    def cdf(self, time: np.ndarray) -> np.ndarray:
        """The probability that a response has been recorded by this time."""
        responses, limits = self._responses, self._limits
        if self._kind.untimed is not None:
            process = sum(np.asarray(responses.cdf(time, x)) for x in self._kind.timed.codes)
        else:
            first = 0.0 if limits.low is None else np.asarray(responses.logsf(limits.low))
            last = -np.inf if limits.high is None else np.asarray(responses.logsf(limits.high))
            process = np.expm1(np.asarray(responses.logsf(time)) - first) / np.expm1(last - first)
        others = self._timed * contaminants.uniform_cdf(time, *self._ranges)
        return self._process * process + others.sum(0)

    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's log-likelihood, and the probability that it is a contaminant or a lapse."""
        responses, limits, missed = self._responses, self._limits, np.isnan(self.observed["rt"])
        # A missed trial gets a harmless response, which is not scored.
        time, choice = (np.where(missed, 1.0, self.observed[x]) for x in ("rt", "choice"))
        choice = choice.astype(self._kind.dtype)
        further = {
            x: np.where(missed, codes[0], self.observed[x]) for x, codes in self._kind.further
        }

        def score(responses: WithLapses) -> np.ndarray:
            density = np.asarray(responses.logpdf(time, choice, further))
            return (
                np.where(missed, log_missed(responses, limits), density)
                if missed.any()
                else density
            )

        with_lapses, without = score(responses), score(responses._replace(lapse=None))
        others = np.where(missed, self._silent, self._of_contaminants(time, choice, further))
        weight = np.log(self._process) - np.asarray(log_kept(responses, limits))
        without = without + np.log1p(-np.asarray(0 if responses.lapse is None else responses.lapse))
        with np.errstate(divide="ignore", invalid="ignore"):
            whole = np.logaddexp(weight + with_lapses, np.log(others))
            return whole, np.clip(-np.expm1(weight + without - whole), 0, 1)

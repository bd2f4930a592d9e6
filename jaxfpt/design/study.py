"""A model and the trials that it is to explain, checked against each other."""

import dataclasses
import hashlib
from collections.abc import Hashable, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfpt import _checks
from jaxfpt._notices import typed
from jaxfpt.design import censoring, contaminants, lapses, target_leakage, timeline, trial_order
from jaxfpt.design.binding import OFFERED
from jaxfpt.design.censoring import Censoring, Limits
from jaxfpt.design.contaminants import NO_RESPONSE, SHARES, Contaminants
from jaxfpt.design.formulas import response_options
from jaxfpt.design.formulas.response_options import ResponseOptions
from jaxfpt.design.learning import history
from jaxfpt.design.learning.history import ChoiceHistory
from jaxfpt.design.learning.learners import Learner
from jaxfpt.design.learning.rule import Learning
from jaxfpt.design.model_options import ModelOptions
from jaxfpt.design.objectives import OBJECTIVES, Rows
from jaxfpt.design.response_columns import AngleColumns
from jaxfpt.design.specification import Specification, specify
from jaxfpt.design.states.chain import STATE, Chain, HiddenStates, States
from jaxfpt.extend.responses import ResponseKind
from jaxfpt.io import angles, columns, dtypes, labels, series
from jaxfpt.io.checks import as_fitted
from jaxfpt.io.column_names import is_of_people, may_be_of_items
from jaxfpt.io.names import find

RESPONSES = ("rt", "choice")

# A deadline has left its mark on the times if some are within this share of it.
_NEAR_DEADLINE = 0.8
# A column names people only if its levels have this many trials on average.
_FEWEST_OF_A_PERSON = 5
# With this many files or values of `id` in a group, they are taken for people and not for sessions.
_MANY_SESSIONS = 5


class GroupTrials(NamedTuple):
    """The trials of one fit."""

    members: np.ndarray  # the rows of the table whose conditions they have
    rt: np.ndarray
    choice: np.ndarray
    edges: np.ndarray  # its `contaminants.edges_of`
    rows: Rows
    key: jax.Array | None
    past: ChoiceHistory | None = None  # its whole history, if there is learning


def contaminants_of(groups: Sequence[GroupTrials], shares: np.ndarray) -> Contaminants:
    """The contaminants of these groups, which have these `shares[group, share]`."""
    longest = np.array([group.rt.max() for group in groups])
    return Contaminants(longest, np.array([group.edges for group in groups]), shares)


class Origin(NamedTuple):
    """Where the rows of a study's table were in the table that the user gave."""

    index: pd.Index = pd.RangeIndex(0)  # type: ignore[assignment]
    places: np.ndarray = np.zeros(0, int)

    def of(self, row: int) -> tuple[int, Hashable]:
        """The position and the index label of one row."""
        return int(self.places[row]), self.index[self.places[row]]


class Study(NamedTuple):
    """A model, and a table of its trials as they are scored, or of their conditions alone."""

    specification: Specification
    objective: str
    censoring: Censoring
    table: pd.DataFrame
    by: list[str]
    copies_of_choice: tuple[str, ...] = ()  # in a result of 0.2, whose fit did not refuse them
    origin: Origin = Origin()
    shares: tuple[str, ...] = ()  # the contaminants whose shares are estimated

    @property
    def scores_long_rows_apart(self) -> bool:
        """Whether trials with long series may be scored by themselves, at a width of their own."""
        return self.objective == "likelihood" and not self.specification.solved

    @property
    def kind(self) -> ResponseKind:
        return self.specification.responses.kind

    @property
    def needed_columns(self) -> list[str]:
        """The columns that the model needs, besides those of the responses."""
        specification, deadline = self.specification, self.censoring.deadline
        names = [*self.by, *specification.reads, *specification.series_columns]
        names += specification.states.timeline.resets if specification.states else []
        return list(dict.fromkeys([*names, deadline] if isinstance(deadline, str) else names))

    def observed(self, rows: np.ndarray | slice = slice(None)) -> dict[str, np.ndarray]:
        """The responses in some rows, by the names of their columns; NaN where there is none."""
        return {name: self.table[name].to_numpy(float)[rows] for name in self.kind.columns}

    def with_trials(self, table: pd.DataFrame) -> "Study":
        """The study of these trials, with their responses coded as its model makes them."""
        return self._replace(table=self.specification.responses.coded(table))

    def refuse_copies(self) -> None:
        """Stop a simulation or a prediction that would be conditional on the real choices."""
        if self.copies_of_choice:
            raise ValueError(target_leakage.refusal(self.copies_of_choice))

    def members(self) -> list[np.ndarray]:
        """The rows of each group."""
        group = group_numbers(self.table, self.by)
        return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])

    def labels(self) -> pd.DataFrame:
        """The `by` columns of each group."""
        if not self.by:
            return pd.DataFrame(index=pd.RangeIndex(1))
        first = np.unique(group_numbers(self.table, self.by), return_index=True)[1]
        return self.table[self.by].iloc[first].reset_index(drop=True)

    def digest(self) -> str:
        """A fingerprint of the responses, whatever their order."""
        rt, choice, *further = self.observed().values()
        choice = choice + sum(np.pi**k * x for k, x in enumerate(further, 1))
        # Round to nanoseconds, since saving a time to a file may change its last digits.
        times = np.nan_to_num(rt * (2e9 * choice - 1e9), copy=False)
        times.round(out=times)
        times += 0.0  # This turns -0.0 into 0.0, whose bytes differ.
        times.sort()
        return hashlib.sha256(times.astype("<f8", copy=False)).hexdigest()[:16]

    def limits(self, rows: np.ndarray, rt: np.ndarray) -> Limits:
        """The censoring of these rows of the table, whose times are NaN where they were missed.

        If times run up to a deadline and yet no trial was missed, the misses may have been removed.
        A likelihood that is truncated at the deadline is right whether they were or not.
        """
        deadlines, missed = self.censoring.deadlines(self.table)[rows], np.isnan(rt)
        limits = self.censoring.limits(deadlines, missed)
        may_be_removed = NO_RESPONSE in self.shares and not missed.any()
        if may_be_removed and np.any(rt > _NEAR_DEADLINE * deadlines):
            return Limits(low=limits.low, high=deadlines)
        return limits

    def contaminant_ranges(self, of: Contaminants) -> tuple[np.ndarray, np.ndarray]:
        """The ranges of some contaminants, within the times that this study can record."""
        low, high = self.censoring.window or (None, None)
        return of.ranges(low or 0, min(high or np.inf, self.censoring.deadlines(self.table).max()))

    def _contaminant_densities(
        self, members: list[np.ndarray], rt: np.ndarray, choice: np.ndarray, times: Contaminants
    ) -> contaminants.Densities | None:
        if not self.shares:
            return None
        specification, rows = self.specification, np.concatenate(members)
        offered = specification.covariates.get(OFFERED)
        guess = self.kind.timed.guess_density(choice, None if offered is None else offered[rows])
        guess = guess * self.kind.further_guess_density(self.kind.columns)
        group = np.repeat(np.arange(len(members)), list(map(len, members)))
        starts, ends = self.contaminant_ranges(times)
        return contaminants.densities(self.shares, rt, guess, (starts[:, group], ends[:, group]))

    def groups(self, key: jax.Array | None = None) -> list[GroupTrials]:
        """Split the table's trials into the groups that are fitted separately."""
        members = self.members()
        return self.with_responses(members, self.observed(np.concatenate(members)), key)

    def with_responses(
        self,
        members: list[np.ndarray],
        responses: Mapping[str, np.ndarray],
        key: jax.Array | None,
        pasts: list[ChoiceHistory] | None = None,
    ) -> list[GroupTrials]:
        """Build groups from the table's conditions and other responses, such as simulated ones.

        `members` holds each group's rows of the table. `responses` are as from `observed`, for all
        groups in that order. `pasts` are their
        histories, if those are not the recorded ones.
        """
        if pasts is None and (learning := self.specification.learning) is not None:
            pasts = [learning.history.past(own[0]) for own in members]
        rt, choice, kind = responses["rt"], responses["choice"], self.kind
        rows_of, missed, rows = OBJECTIVES[self.objective], np.isnan(rt), np.concatenate(members)
        answered = [x[~np.isnan(x)] for x in np.split(rt, np.cumsum(list(map(len, members)))[:-1])]
        longest = np.array([times.max(initial=0) for times in answered])
        edges = np.array([contaminants.edges_of(x if self.shares else x[:0]) for x in answered])
        spans = Contaminants.absent(longest)._replace(edges=edges)
        by_trial = self.limits(rows, rt), self._contaminant_densities(members, rt, choice, spans)
        reads = [*self.specification.reads, *self.specification.series_columns]
        condition = group_numbers(self.table, reads if self.objective == "quantile" else [])[rows]
        key = jax.random.key(0) if key is None else _checks.checked_key(key)
        groups, end = [], 0
        for i, own in enumerate(members):
            part = slice(end, end := end + len(own))
            times, choices, absent = rt[part], choice[part], missed[part]
            if absent.any():
                # Give missed trials a time and a choice. They guide the starts, and are not scored.
                others = np.resize(
                    choices[~absent] if kind.untimed is None else kind.untimed, len(own)
                )
                times = np.where(absent, longest[i], times)
                choices = np.where(absent, others, choices)
            choices = choices.astype(kind.dtype)
            own_rows = rows_of(times, choices, condition[part], self.specification.choices)
            limits, densities = jax.tree.map(itemgetter(part), by_trial)
            further = {
                name: np.where(absent, codes[0], responses[name][part]).astype(np.int32)
                for name, codes in kind.further
            }
            own_rows = own_rows._replace(limits=limits, contaminants=densities, further=further)
            own_key = jax.random.fold_in(key, i) if self.objective == "simulation" else None
            past = pasts[i] if pasts else None
            groups.append(GroupTrials(own, times, choices, edges[i], own_rows, own_key, past))
        return groups


def group_numbers(table: pd.DataFrame, by: list[str]) -> np.ndarray:
    """Each trial's group, counting from 0 in sorted order."""
    if not by:
        return np.zeros(len(table), np.int64)
    if lists := {x: series.distinct(table[x]) for x in by if series.holds_lists(table[x])}:
        table = table.assign(**lists)
    if len(by) == 1 and table[by[0]].dtype.kind in "biuf":
        return pd.factorize(table[by[0]], sort=True, use_na_sentinel=False)[0]
    return table.groupby(by, sort=True, observed=True, dropna=False).ngroup().to_numpy()


def _grouping(table: pd.DataFrame, by: str | Sequence[str] | None) -> list[str]:
    """The columns that `by` names."""
    names = [] if by is None else [by] if isinstance(by, str) or not np.iterable(by) else list(by)
    names = [find(name, table.columns) or name if isinstance(name, str) else name for name in names]
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"by must name columns with strings, but has {name!r:.80}")
        if series.holds_lists(columns.complete(table, name)):
            raise ValueError(f"cannot group by {name!r}, which holds lists")
        if name in RESPONSES:
            raise ValueError(f"cannot group by {name!r}, which is what the model explains")
    return list(dict.fromkeys(names))


def refuse_pooling(table: pd.DataFrame, by: list[str], reads: list[str]) -> None:
    """Stop if a group holds several people, and the model does not tell them apart."""
    named = [x for x in table if is_of_people(x) and not series.holds_lists(table[x])]
    candidates = [x for x in named if not may_be_of_items(x)] or named
    if {*candidates} & {*by, *reads}:
        return
    groups = group_numbers(table, by).max() + 1
    for name in (x for x in candidates if table[x].nunique() > 1):
        cells = group_numbers(table, [*by, name])[table[name].notna()]
        count, fewest = len(np.unique(cells)), groups + 1
        if may_be_of_items(name):
            # A person's trials are in one run, unlike an item's. A few files may be sessions.
            is_in_runs = np.count_nonzero(np.diff(group_numbers(table, [name]))) < count
            fewest = (_MANY_SESSIONS * groups if by else 2) if is_in_runs else len(table)
        if fewest <= count <= len(table) / _FEWEST_OF_A_PERSON:
            columns_of_by = [*by, name]
            advice = typed(
                f"by={columns_of_by if by else name!r}",
                " ".join(f"--by {x}" for x in columns_of_by),
            )
            raise ValueError(
                f"column {name!r} has {table[name].nunique()} people. Fitted as one person, they "
                "would give estimates that are nobody's, and standard errors that are too small. "
                f"Give each their own estimates with {advice}. To fit them as one even so: "
                + typed("pooled=True", "--pooled")
            )


def scored(
    trials: pd.DataFrame, asked: Censoring, completes: bool = False
) -> tuple[Censoring, pd.DataFrame]:
    """Validate the censoring and apply it. Trials are indexed by their positions in `trials`.

    With `completes`, it gains the cuts and time-outs that the table shows, and trials with no
    response are kept unless a window leaves them out.
    """
    table = as_fitted(trials, missed=bool(asked.scores_misses))
    censored = censoring.checked(asked, table)
    if completes:
        censored = censoring.completed(censored, table, asked.ignores_cuts)
    is_open = completes and not (censored.window and censored.window[1])
    seen = dtypes.without_unused_categories(censored.seen(table, is_open or censored.scores_misses))
    seen.attrs = table.attrs
    return censored, seen


def options_of(table: pd.DataFrame, asked: ModelOptions) -> ResponseOptions:
    """Build the options from the arguments of `fit` and the labels in the table's `attrs`."""
    keys = labels.FOUND, labels.LISTED, labels.SIDES
    known = next((table.attrs[key] for key in keys if key in table.attrs), None)
    return response_options.checked(known, asked.stimulus, asked.per_option, table)


def histories(
    asked: ModelOptions,
    table: pd.DataFrame,
    scored: np.ndarray,
    by: list[str],
    own: ResponseOptions,
) -> tuple[Learning | None, States | None]:
    """The learning and the hidden states over a whole table, of whose rows some are `scored`."""
    learner, hidden, learning, states = asked.learning, asked.states, None, None
    if not isinstance(learner, Learner | None):
        raise ValueError(
            f"learning must be a Learner, such as DeltaRule(options, rewards), not {learner!r:.80}"
        )
    if not isinstance(hidden, HiddenStates | None):
        raise ValueError(f"states must be such as HiddenStates(2), not {hidden!r:.80}")

    def timeline_of(resets: Sequence[str] | None) -> timeline.Timeline:
        for name in by:
            columns.complete(table, name)
        return timeline.of(table, scored, group_numbers(table, by), resets or ())

    if learner is not None:
        learning = Learning(learner, history.of(learner, timeline_of(learner.reset), own))
    if hidden is not None:
        if find(STATE, table):
            raise ValueError(
                f"the trials have a column {STATE!r}, but formulas now use that name for the "
                "hidden state. Rename the column or drop it"
            )
        states = States(hidden, timeline_of(hidden.reset), Chain(hidden.n, hidden.markov))
    return learning, states


def _ordered(learning: Learning | None, states: States | None) -> list[timeline.Timeline]:
    """The timelines in which the order of the trials matters."""
    chains = [states.timeline] if states and states.chain.markov else []
    return [learning.history, *chains] if learning else chains


def with_every_choice(trials: pd.DataFrame, asked: Censoring, count: int) -> pd.DataFrame:
    """Every trial that was given, with the choices of those that have no time, where known."""
    table = as_fitted(trials, missed=bool(asked.scores_misses))
    if asked.go_no_go or "choice" not in table:
        return table.assign(choice=1 * table["rt"].notna())
    given = trials["choice"].reset_index(drop=True)
    is_coded = (
        labels.are_codes(given, count) and (given == table["choice"])[table["rt"].notna()].all()
    )
    return table.assign(choice=given.astype(float)) if is_coded else table


def estimated_shares(options: ModelOptions, study: Study) -> tuple[str, ...]:
    """The contaminants whose shares a likelihood estimates, given the censoring that was found.

    Lapses can give no response, unless the user has given a deadline and said when lapses fall, or
    that there are none. Nor could they be told from a response that the model withholds.
    """
    if options.objective != "likelihood":
        return ()
    is_auto = contaminants.is_auto(options.lapse)
    is_stated = not is_auto and (options.lapse == 0 or options.lapse_range is not None)
    is_settled = study.kind.explains_misses or (options.deadline is not None and is_stated)
    has_silent = study.censoring.deadline is not None and not is_settled
    return (*(SHARES[:2] if is_auto else ()), *([NO_RESPONSE] if has_silent else []))


def _labelled(
    specification: Specification, table: pd.DataFrame, options: ModelOptions
) -> Specification:
    """The specification with the labels of its responses, if the options suit those."""
    labelled = specification.responses.labelled(specification.options, table)
    specification.responses.refuse_options(options)
    return dataclasses.replace(specification, options=labelled)


def of_design(table: pd.DataFrame, options: ModelOptions) -> Study:
    """The study of one person's conditions, whose responses are yet to be simulated."""
    censored, offered = censoring.checked(options.censoring, table), options_of(table, options)
    learning, states = histories(options, table, np.arange(len(table)), [], offered)
    for order in _ordered(learning, states):
        trial_order.refuse_pooled(order, "design must be the trials of one person")
    specification = specify(options, table, offered, learning, states=states)
    specification = _labelled(specification, table, options)
    censored = censored._replace(withholds=specification.responses.kind.withholds)
    study = Study(specification, "likelihood", censored, table, [])
    return study._replace(shares=estimated_shares(options, study))


def prepare(trials: pd.DataFrame, options: ModelOptions) -> Study:
    """The study that the arguments of `fit` describe."""
    objective = _checks.one_of("objective", options.objective, tuple(OBJECTIVES))
    asked = options.censoring
    censored, table = scored(trials, asked, completes=True)
    if angles.are_in(table):  # A few distinct angles look like choices until the model is known.
        AngleColumns.refuse_options(options)
    offered = options_of(table, options)
    offered.refuse_unoffered(table)
    origin, table = Origin(trials.index, table.index.to_numpy()), table.reset_index(drop=True)
    names = _grouping(table, options.by)
    learning = states = None
    if options.states is not None and objective != "likelihood":
        raise ValueError("hidden states need the objective 'likelihood'")
    if options.learning is not None and objective == "quantile":
        raise ValueError(
            "the quantile objective pools the trials of a condition, but with learning each "
            "trial depends on those before it, and no two are alike. Use the objective "
            "'likelihood'"
        )
    if options.learning is not None or options.states is not None:
        whole = with_every_choice(trials, censored, offered.number)
        learning, states = histories(options, whole, origin.places, names, offered)
    for order in _ordered(learning, states):
        trial_order.check(order, trials)
    if states is not None and states.chain.markov:
        trial_order.refuse_selected(states.timeline, trials)
    if learning is not None:
        history.notice_oddities(learning.history)
    specification = specify(options, table, offered, learning, origin.places, states)
    specification = _labelled(specification, table, options)
    rt = table["rt"].to_numpy(float)
    censored = censoring.allowing_for_misses(censored, rt, specification.responses.kind)
    if censored.stored() and objective != "likelihood":
        raise ValueError(
            f"{', '.join(censored.stored())} needs the objective 'likelihood'. "
            "Missed trials make a deadline, and cuts of the times a window. To leave out the first "
            "and ignore both: "
            + typed(
                "where='rt.notna()' and window=(None, None)",
                '--where "rt.notna()" --window none none',
            )
        )
    lapses.refuse_milliseconds(specification.lapse_range, np.nanmax(rt))
    if not _checks.flag("pooled", options.pooled):
        refuse_pooling(table, names, specification.reads)
    if len(specification.choices) != 1 and not asked.ignores_cuts:
        censoring.refuse_cut_by_accuracy(table)
    if asked.deadline is None and not asked.ignores_cuts:
        censoring.refuse_several_deadlines(table, censored, [*names, *specification.reads])
    study = Study(specification, objective, censored, table, names, origin=origin)
    study = study._replace(shares=estimated_shares(options, study)).with_trials(table)
    target_leakage.refuse(study.table, specification, names)
    return study

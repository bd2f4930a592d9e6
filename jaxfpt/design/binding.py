"""A model bound for a fit: its declarations, and a pure function from arguments to its process."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfpt._xla import programs
from jaxfpt._xla.programs import Kind, Program
from jaxfpt._xla.tracing import is_traced
from jaxfpt.design import row_independence, snapshot
from jaxfpt.design.series import Series
from jaxfpt.extend import BaseProcess, Parameter
from jaxfpt.extend.adapter import adapted
from jaxfpt.extend.behaviour import behaviour, is_users
from jaxfpt.extend.declarations import is_declared, recording_passed_values
from jaxfpt.extend.responses import ResponseKind
from jaxfpt.models import registry

# Among a model's values, this key holds which responses each trial offers, if some are absent.
OFFERED = "responses offered"
_REAL = np.dtype(np.float64)


class Signature(NamedTuple):
    """What can be known of a model before it is called."""

    name: str
    arguments: tuple[str, ...]
    required: frozenset[str]
    from_columns: frozenset[str]  # those that a column of the same name supplies
    free: tuple[str, ...]
    is_race: bool
    is_built_in: bool
    series: frozenset[str]  # those that are declared to be series
    conflicts: frozenset[str]  # the free ones whose sign is the congruence
    whole_trial: frozenset[str] = frozenset()  # in a race, those with no axis of accumulators
    also_free: Callable[[Any], Sequence[str]] | None = None  # given the table of trials


def signature_of(model: Callable[..., object]) -> Signature:
    if not callable(model):
        raise ValueError(
            f"model must be a class or function that gives a process, not {model!r:.80}"
        )
    ready, parameters = registry.declaration(model), inspect.signature(model).parameters.values()
    named = [x for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    arguments, declared = tuple(x.name for x in named), ready.parameters
    series = frozenset(name for name in declared if declared[name].series)
    is_built_in = registry.named(ready.name) is model and ready.is_built_in
    # The undeclared fields of a built-in class are settings, which no column should supply.
    readable = () if is_built_in and isinstance(model, type) else arguments
    return Signature(
        name=ready.name,
        arguments=arguments,
        required=frozenset(x.name for x in named if x.default is x.empty),
        from_columns=frozenset(x for x in readable if x in series or x not in declared),
        free=ready.free,
        is_race=ready.accumulators,
        is_built_in=is_built_in,
        series=series,
        conflicts=frozenset(
            x for x in declared.keys() & ready.free if declared[x].role == "conflict"
        ),
        whole_trial=ready.whole_trial,
        also_free=ready.also_free,
    )


class Traits(NamedTuple):
    """What a model's process has declared, and what its arguments inherit from that."""

    declared: dict[str, Parameter]  # of each argument that goes unchanged to a declared parameter
    response: ResponseKind
    solver_levels: int
    is_race: bool
    scaled: tuple[str, ...]  # the arguments in units of evidence; none if the model sets that unit
    hidden_roles: frozenset[str]  # those of parameters that are computed, and are no argument
    is_declared: bool
    is_users: bool
    # If the drift changes at onsets: the arguments that move those, or the responses against them.
    timing: frozenset[str] = frozenset()


@dataclasses.dataclass(frozen=True)
class _Call:
    """A model that is called as it is, with arrays over the trials."""

    function: Callable[..., object]
    names: tuple[str, ...]
    wide: frozenset[str]  # the arguments that have a value for each response
    accumulators: int | None  # their number, if every argument is to have an axis of them
    series: frozenset[str]
    whole_trial: frozenset[str]  # the arguments that are never given that axis

    def raw(self, values: Mapping[str, ArrayLike]) -> object:
        """Call the function, and return its result without adapting it."""
        arguments: dict[str, Any] = {name: values[name] for name in self.names}
        if self.accumulators is not None:
            for name, value in arguments.items():
                has_axis = name in self.wide | self.series | self.whole_trial
                arguments[name] = value[..., None] if np.ndim(value) and not has_axis else value
            if not self.wide:
                first = next(x for x in self.names if x not in self.whole_trial)
                arguments[first] = arguments[first] + np.zeros(self.accumulators)
        return self.function(**arguments)

    def __call__(self, values: Mapping[str, ArrayLike]) -> BaseProcess:
        return adapted(self.raw(values), "the model must return")


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A model whose arguments have been settled. Equal keys mean that two compute the same."""

    signature: Signature
    traits: Traits
    make: Callable[[Mapping[str, ArrayLike]], BaseProcess]
    key: Hashable
    kinds: dict[str, Kind]  # the shape and dtype of one trial's arguments, unless fixed at 0
    methods: tuple[str, str] | None = None  # JAX's version, and a digest of the user's methods
    series: frozenset[str] = frozenset()  # the arguments that are series
    # Those that are padded with zeros; None if a user's function was never tried with any padding.
    zero_padded: frozenset[str] | None = frozenset()

    def __call__(self, values: Mapping[str, ArrayLike]) -> BaseProcess:
        """Build the process from the model's arguments. A `lapse` among them is ignored."""
        process = self.make(values)
        return process.offering(values[OFFERED] != 0) if OFFERED in values else process

    def __getstate__(self) -> dict[str, object]:
        # The methods' programs may hold what cannot be pickled. A copy compiles afresh instead.
        return {**vars(self), "key": self.key if self.methods is None else (self.methods, object())}

    def refuse_if_changed(self) -> None:
        """Stop if a method that the user wrote now computes something else than it did."""
        if self.methods is None or self.methods[0] != jax.__version__:
            return
        if programs.digest(_methods(self.make, self.kinds)) != self.methods[1]:
            raise ValueError(
                f"the process of the model {self.signature.name} has changed since it was fitted: "
                "one of its methods reads a value, such as a global, that is now another. Put that "
                "value back, or make it a field of the process and fit again"
            )


class _Zeros(dict[str, ArrayLike]):
    """Arguments, of which any that is not given is fixed at 0."""

    def __missing__(self, name: str) -> ArrayLike:
        # Each zero is an object of its own, so that it can be followed to its parameter.
        return self.setdefault(name, float("0"))


def _positional(
    make: Callable[..., BaseProcess], names: Iterable[str]
) -> Callable[..., BaseProcess]:
    """`make` as a function of these arguments in order, for tracing. Any others are 0."""
    return lambda *arrays: make(_Zeros(zip(names, arrays, strict=True)))


def _methods(make: Callable[..., BaseProcess], kinds: Mapping[str, Kind]) -> Program:
    return behaviour(_positional(make, kinds), list(kinds.values()))


def _scaled(passed: list[tuple[Parameter, Any]], sources: dict[int, str]) -> tuple[str, ...]:
    """The arguments in units of evidence; none if the model computes or fixes such a parameter."""
    values = [*{x.name: value for x, value in reversed(passed) if x.in_evidence_units}.values()]
    values = [x for x in values if is_traced(x) or callable(x) or np.any(x)]
    return tuple(sources[id(x)] for x in values) if all(id(x) in sources for x in values) else ()


def _traits(call: _Call, kinds: Mapping[str, Kind]) -> Traits:
    """Trace the model once, and follow each argument to the parameter that it is passed to."""
    traits = []

    def probe(*arrays: Array) -> list[Array]:
        """Record the traits. If there are onsets, return them and the non-decision times."""
        values = _Zeros(zip(kinds, arrays, strict=True))
        with recording_passed_values() as passed:
            raw = call.raw(values)
        process = adapted(raw, "the model must return")
        sources = {id(value): name for name, value in values.items()}
        outermost = {x.name: (x, value) for x, value in reversed(passed)}
        if call.accumulators is not None:
            # These were given an axis on their way, and so are known by their names.
            sources = {id(outermost[name][1]): name for name in call.names if name in outermost}
        computed = [x for x, value in outermost.values() if _is_computed(value, sources)]
        # A plain process declares nothing, and so may hide a non-decision time.
        roles = [x.role for x in computed if x.role] if is_declared(raw) else ["non_decision"]
        traits.append(
            Traits(
                declared={sources[id(y)]: x for x, y in reversed(passed) if id(y) in sources},
                response=process.response_kind,
                solver_levels=process.solver_levels,
                is_race=process.accumulators is not None,
                scaled=_scaled(passed, sources),
                hidden_roles=frozenset(roles),
                is_declared=is_declared(raw),
                is_users=is_users(raw),
            )
        )
        if not any(x.role == "onsets" for x, _ in passed):
            return []
        return [jnp.asarray(y, float) for x, y in passed if x.role in ("onsets", "non_decision")]

    if not jax.eval_shape(probe, *(kind.abstract() for kind in kinds.values())):
        return traits[0]
    places = frozenset[int]().union(*programs.closed(probe, list(kinds.values()), 0).dependencies())
    return traits[0]._replace(timing=frozenset(x for i, x in enumerate(kinds) if i in places))


def _is_computed(value: ArrayLike, sources: Mapping[int, str]) -> bool:
    return id(value) not in sources and (is_traced(value) or bool(np.any(value)))


def _probed(call: _Call, tried: tuple[tuple[str, Kind], ...]) -> tuple[Traits, dict[str, Kind]]:
    """Find the traits, and the kinds of argument that the function accepts.

    Scalars are tried first, and then arrays of length 1.
    """
    kinds = dict(tried)
    try:
        return _traits(call, kinds), kinds
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "the model must compute with jax.numpy, and with jnp.where in place of if: "
            + str(error).split("\n")[0]
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        arrays = {name: Kind(kind.shape or (1,), kind.dtype) for name, kind in kinds.items()}
        try:
            return _traits(call, arrays), arrays
        except (TypeError, ValueError, IndexError):
            raise error from None


# A model of ours never changes.
_probed_once = lru_cache(_probed)


def _refuse_mixing(
    name: str, call: _Call, samples: Mapping[str, np.ndarray | float], is_race: bool
) -> None:
    """Raise an error if the process of one trial depends on the arguments of other trials."""
    whole = call.wide | call.series
    steady = {x: np.asarray(samples[x])[0] if x in whole else samples[x] for x in call.names}
    # No other axis may have the length of the trials' axis, or of one trial's.
    steady |= {x: np.repeat(steady[x], 2) for x in call.series if np.size(steady[x]) == 1}
    count = max(set(range(row_independence.TRIALS + 1)) - {np.size(steady[x]) for x in whole})
    chosen = [*range(count - 1), -1]
    rows = {x: np.asarray(y)[chosen] for x, y in steady.items() if np.ndim(y) and x not in whole}
    rows = {
        x: value[:, None] if is_race and x not in call.whole_trial else value
        for x, value in rows.items()
    }
    if not rows or not row_independence.mixes_rows(call.function, steady, rows):
        return
    kinds = [Kind((np.size(value),) if x in whole else (1,), _REAL) for x, value in steady.items()]
    build = _positional(call, steady)
    program = programs.closed(lambda *arrays: jax.tree.leaves(build(*arrays)), kinds, 0)
    row_independence.refuse_mixing(name, program)


def _with_width(kinds: Mapping[str, Kind], series: frozenset[str], width: int) -> dict[str, Kind]:
    return {name: Kind((width,), _REAL) if name in series else x for name, x in kinds.items()}


def _snapshots(
    call: _Call, kinds: Mapping[str, Kind], series: Series | None
) -> snapshot.Snapshot | snapshot.ByWidth:
    """A snapshot of a user's function; or with series, one for each width that they have."""
    build = _positional(call, kinds)
    if series is None:
        return snapshot.take(build, kinds, call.wide)
    snapshots = [
        (x, snapshot.take(build, _with_width(kinds, call.series, x), call.wide | call.series, True))
        for x in series.widths
    ]
    return snapshot.ByWidth(min(call.series), tuple(snapshots))


def bind(
    function: Callable[..., object],
    signature: Signature,
    samples: Mapping[str, np.ndarray | float],
    count: int,
    series: Series | None = None,
) -> Model:
    """Call a model for one trial, to learn what it declares.

    Args:
        function: The user's `model`.
        signature: The function's signature, from `signature_of`.
        samples: Each argument: a number, or its values in `row_independence.TRIALS` trials. Those
            have a last axis of length `count` if it has a value for each response. The number 0 is
            compiled in.
        count: How many responses there are.
        series: The arguments that are series, which are not among the `samples`.
    """
    listed = frozenset(series.flat if series else ())
    names = tuple(name for name in signature.arguments if name in samples or name in listed)
    wide = frozenset(name for name in names if name in samples and np.ndim(samples[name]) == 2)
    if shared := sorted(wide & signature.whole_trial):
        raise ValueError(
            f"{shared[0]} has one value for the whole trial, so its formula cannot read match, "
            "accumulator or a covariate of each option"
        )
    accumulators = count if signature.is_race else None
    call = _Call(function, names, wide, accumulators, listed, signature.whole_trial)
    traced = [x for x in names if x in listed or np.ndim(samples[x]) or samples[x] != 0]
    kinds = {x: Kind((count,) if x in wide else (), _REAL) for x in traced}
    kinds = _with_width(kinds, listed, series.widths[0] if series else 0)
    traits, kinds = (_probed_once if signature.is_built_in else _probed)(call, tuple(kinds.items()))
    model = partial(Model, signature=signature, traits=traits, kinds=kinds, series=listed)
    if signature.is_built_in:
        return model(make=call, key=(signature.name, count, tuple(sorted(wide))))
    zeros: frozenset[str] | None = frozenset()
    if series is not None:
        first = {x: np.asarray(y)[0] if np.ndim(y) else np.asarray(y) for x, y in samples.items()}
        first |= {x: first[x].reshape(kind.shape) for x, kind in kinds.items() if x in first}
        zeros = row_independence.zero_padded(
            signature.name, lambda row: call(jax.tree.map(jnp.asarray, {**first, **row})), series
        )
        samples = {**samples, **series.padded(np.zeros(1, int), series.widths[0])}
    _refuse_mixing(signature.name, call, samples, traits.is_race)
    make = _snapshots(call, kinds, series) if traits.is_declared else call
    if traits.is_declared and not traits.is_users:
        return model(make=make, key=make, zero_padded=zeros)
    methods = _methods(make, kinds)
    key = make if traits.is_declared else tuple(kinds), traits.response, methods
    fingerprint = jax.__version__, programs.digest(methods)
    return model(make=make, key=key, methods=fingerprint, zero_padded=zeros)

"""A posterior as a table, as text, and as a file."""

import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import arviz
import numpy as np
import pandas as pd
import xarray

from jaxfpt import _files
from jaxfpt.design.censoring import Censoring
from jaxfpt.results import summary as text
from jaxfpt.results.estimates import links_of, with_links

# Vehtari and others (2021) advise against using chains that disagree by more.
_MOST_R_HAT = 1.01


class Posterior(Protocol):
    """The result of `bayes.fit`: ArviZ's `InferenceData`, or from ArviZ 1 on a `DataTree`."""

    def __getitem__(self, group: str, /) -> Any:
        """A group of variables, such as `"posterior"`. Its class depends on ArviZ's version."""

    def to_netcdf(self, path: str, /, *, engine: Literal["h5netcdf"]) -> object:
        """Write every group to a netCDF file."""


class Effect(NamedTuple):
    """One random effect, as a posterior's `random_effects` lists them for each grouping."""

    parameter: str
    term: str
    scale: str  # of pooling


def stored(posterior: Posterior, name: str) -> Any:
    """Read the `specification`, `priors` or `people` that `fit` stored in a posterior."""
    try:
        return json.loads(posterior["posterior"].attrs[name])
    except (KeyError, TypeError, AttributeError):
        raise ValueError("posterior must be the result of jaxfpt.bayes.fit") from None


def refuse_other_trials(posteriors: Mapping[str, Posterior]) -> None:
    """Stop unless all these are of the same trials, censored alike."""
    (first, one), *others = posteriors.items()
    for name, other in others:
        censorings = [Censoring.of(stored(x, "specification")) for x in (one, other)]
        if censorings[0] != censorings[1]:
            raise ValueError(
                f"{first} and {name} differ in deadline, window or go_no_go, so in their trials too"
            )
        (count, digest), (other_count, other_digest) = (stored(x, "trials") for x in (one, other))
        if (count, digest) != (other_count, other_digest):
            hint = ". Are the times the same, and the choices coded in the same order?"
            raise ValueError(
                f"{first} and {name} were fitted to different trials ({count} and {other_count}), "
                f"so they cannot be compared{hint if count == other_count else ''}"
            )


def notices(posterior: Posterior) -> list[str]:
    """List what a reader of a posterior should know about its fit, as `FitResult.notices` does.

    Args:
        posterior: The result of `bayes.fit`.

    Returns:
        The text of each notice. The list is empty if there are none.

    Example:
        >>> posterior = fpt.bayes.fit(trials, {"v": "0 + coh"}, by="subject")  # doctest: +SKIP
        >>> lines = notices(posterior)  # doctest: +SKIP
    """
    stored(posterior, "specification")
    return json.loads(posterior["posterior"].attrs.get("notices", "[]"))


def _effects(posterior: Posterior) -> dict[str, list[Effect]]:
    """Each grouping's effects, by the prefix of its variables. Older posteriors list none."""
    listed = json.loads(posterior["posterior"].attrs.get("random_effects", "{}"))
    return {prefix: [Effect(*x) for x in effects] for prefix, effects in listed.items()}


def _correlations(posterior: Posterior) -> dict[str, Any]:
    """The entries over the diagonal of each correlation matrix, along a dimension `pair`."""
    entries = {}
    for name in (f"{prefix}correlation" for prefix in _effects(posterior)):
        matrix = posterior["posterior"].data_vars.get(name)
        # A model's own parameter may have the same name.
        if matrix is not None and matrix.dims[-1].endswith("other_coefficient"):
            pairs = matrix.stack(pair=matrix.dims[2:], create_index=False)
            entries[name] = pairs.isel(pair=np.flatnonzero(~np.tri(matrix.shape[-1], dtype=bool)))
    return entries


def _measured(measure: Callable[[Any], Any], draws: Any) -> np.ndarray:
    """ArviZ's `rhat` or `ess` of each entry of one variable."""
    return np.ravel(measure(draws.to_dataset(name="draws"))["draws"])


def _figures(draws: Any) -> dict[str, np.ndarray]:
    """The columns of a summary, for each entry of one variable."""
    flat = draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
    return {
        "estimate": flat.mean(0),
        "se": flat.std(0, ddof=1),
        "lower": lower,
        "upper": upper,
        "r_hat": _measured(arviz.rhat, draws),
        "ess": _measured(arviz.ess, draws),
    }


def _rows(posterior: Posterior, name: str, parameter: str) -> pd.DataFrame:
    """Summarise the variable `name`, with a row for each person and term, indexed by person."""
    draws = posterior["posterior"][name]
    axis = next((dim for dim in draws.dims if dim.endswith("_term")), None)
    terms, figures = ["Intercept"] if axis is None else draws[axis].values.tolist(), _figures(draws)
    person, term = np.divmod(np.arange(len(figures["se"])), len(terms))
    table = {"parameter": parameter, "term": np.array(terms)[term], **figures}
    return pd.DataFrame(table, index=person)


def _grouping_rows(posterior: Posterior) -> Iterator[pd.DataFrame]:
    """The spreads of each further grouping, and the correlations within every grouping."""
    correlations = _correlations(posterior)
    for prefix, effects in _effects(posterior).items():
        grouping = f"{prefix[:-1]} " if prefix else ""
        for name, scale in {x.parameter: x.scale for x in effects}.items() if prefix else ():
            rows = _rows(posterior, f"{name}_{prefix}tau", name)
            quantity = "sd" if scale == "identity" else f"sd of {scale}"
            rows.insert(2, "quantity", grouping + quantity)
            yield rows
        if (draws := correlations.get(f"{prefix}correlation")) is not None:
            pairs = list(itertools.combinations(effects, 2))
            table = {
                "parameter": [f"{x.parameter}, {y.parameter}" for x, y in pairs],
                "term": [f"{x.term}, {y.term}" for x, y in pairs],
                "quantity": f"{grouping}correlation",
            }
            yield pd.DataFrame(table | _figures(draws))


def summary(posterior: Posterior, people: bool = False) -> pd.DataFrame:
    """Tabulate a posterior's means, intervals and convergence diagnostics.

    Args:
        posterior: The result of `bayes.fit`.
        people: Whether to give each person's coefficients, beside the `by` columns. Otherwise each
            row's `quantity` is the population's `mean` or `sd`, or a value that is `shared`. A
            `correlation` has two names as its `parameter` and its `term`, and a further grouping
            has rows such as `item sd`.

    Returns:
        A table by `parameter` and `term`. `estimate` and `se` are the posterior mean and standard
        deviation, and `lower` and `upper` a central 95% interval. `r_hat` and the bulk effective
        sample size `ess` say how well the chains mixed. These are coefficients: if any has a
        `link`, a column names the scale of each. For values in their own units, use `cell_means`.

    Example:
        >>> posterior = fpt.bayes.fit(trials, {"v": "0 + coh"}, by="subject")  # doctest: +SKIP
        >>> table = summary(posterior, people=True)  # doctest: +SKIP
    """
    links, parts = links_of(stored(posterior, "specification")), []
    for name in links:
        varies = "person" in posterior["posterior"][name].dims
        if people:
            parts += [_rows(posterior, name, name)] if varies else []
            continue
        for quantity in ("mean", "sd") if varies else ("shared",):
            parts.append(_rows(posterior, f"{name}_{quantity}" if varies else name, name))
            parts[-1].insert(2, "quantity", quantity)
    if not parts:
        raise ValueError("no parameter of this fit differs between people")
    if not people:
        return with_links(pd.concat([*parts, *_grouping_rows(posterior)], ignore_index=True), links)
    table = pd.concat(parts).sort_index(kind="stable")
    labels = pd.DataFrame(stored(posterior, "people")).loc[table.index]
    return with_links(pd.concat([x.reset_index(drop=True) for x in (labels, table)], axis=1), links)


class Diagnosis(NamedTuple):
    """The largest R-hat and smallest effective sample size of any variable, and the divergences."""

    r_hat: float
    ess: float
    divergences: int
    worst: str  # the variable that has that R-hat, with its person and term

    @property
    def converged(self) -> bool:
        return self.r_hat < _MOST_R_HAT and not self.divergences

    def __str__(self) -> str:
        return (
            f"largest R-hat {self.r_hat:.3f} (of {self.worst}), smallest effective sample size "
            f"{self.ess:.0f}, {self.divergences} divergences"
        )


def mix_slowly(draws: np.ndarray, r_hat: float = _MOST_R_HAT) -> bool:
    """Whether some draws `[chain, draw, ...]` have this R-hat or more."""
    flat = xarray.DataArray(draws.reshape(*draws.shape[:2], -1), dims=["chain", "draw", "place"])
    return bool(_measured(arviz.rhat, flat).max() >= r_hat)


def diagnose(posterior: Posterior) -> Diagnosis:
    # The diagonal of a correlation matrix never moves, and so has no R-hat.
    variables = {**posterior["posterior"].data_vars, **_correlations(posterior)}
    variables = {name: draws for name, draws in variables.items() if draws.size}
    r_hats = [_measured(arviz.rhat, draws) for draws in variables.values()]
    ess = np.array([_measured(arviz.ess, draws).min() for draws in variables.values()])
    divergences = int(posterior["sample_stats"]["diverging"].sum())
    which = int(np.argmax([x.max() for x in r_hats]))
    worst, r_hat = [*variables][which], r_hats[which]
    entries = variables[worst].isel(chain=0, draw=0)
    place = np.unravel_index(r_hat.argmax(), entries.shape)
    if entries.size > 1:
        labels = (str(entries[x].values[i]) for x, i in zip(entries.dims, place, strict=True))
        worst += f"[{', '.join(labels)}]"
    return Diagnosis(float(r_hat.max()), float(ess.min()), divergences, worst)


def has_converged(posterior: Posterior) -> bool:
    """What `diagnose` found as the posterior was made, without its wait."""
    found = posterior["posterior"].attrs.get("converged")
    return diagnose(posterior).converged if found is None else bool(found)


def evidence_line(posterior: Posterior) -> list[str]:
    """The log evidence as a line of text, if it was estimated."""
    if "log_evidence" not in (attrs := posterior["posterior"].attrs):
        return []
    return [f"log evidence {attrs['log_evidence']:.3f} (se {attrs['log_evidence_se']:.3f})"]


def describe(posterior: Posterior) -> str:
    """Format the population's estimates, and how well the chains mixed, as text."""
    specification, table = stored(posterior, "specification"), summary(posterior)
    rows = [["parameter", "term", "quantity", "estimate", "se", "2.5%", "97.5%", "R-hat", "ESS"]]
    for row in table.itertuples():
        figures = map(text.number, (row.estimate, row.se, row.lower, row.upper))
        name = text.linked(specification, row.parameter)
        rows.append([name, row.term, row.quantity, *figures, f"{row.r_hat:.3f}", f"{row.ess:.0f}"])
    sizes, diagnosis = posterior["posterior"].sizes, diagnose(posterior)
    last = f"{sizes['chain']} chains of {sizes['draw']} draws: {diagnosis}"
    lines = [text.model_line(specification), "", *text.aligned(rows, text_columns=3), ""]
    lines += evidence_line(posterior)
    return "\n".join([*lines, last if diagnosis.converged else f"! did not converge. {last}"])


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write a posterior as netCDF, with its trials, for `bayes.load` or `arviz.from_netcdf`.

    Args:
        posterior: The result of `bayes.fit`.
        path: The file. An existing one is replaced whole or not at all.

    Example:
        >>> posterior = fpt.bayes.fit(trials, {"v": "0 + coh"}, by="subject")  # doctest: +SKIP
        >>> save(posterior, "posterior.nc")  # doctest: +SKIP
    """
    stored(posterior, "specification")
    with _files.replacing(path) as file, tempfile.TemporaryDirectory() as folder:
        posterior.to_netcdf(str(draft := Path(folder) / "posterior.nc"), engine="h5netcdf")
        with draft.open("rb") as written:
            shutil.copyfileobj(written, file)

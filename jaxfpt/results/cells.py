"""What can be reported of a model, and the cells of the design in which it has a value."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfpt.design.formulas import matrices
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.specification import Estimated, Specification
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.extend.derived_quantities import declared_for

# A numeric column with more values than this is a covariate, which is held at its mean.
MOST_LEVELS = 8
FIGURES = ("estimate", "lower", "upper")
_GROUP = "the number of the group"


class Quantity(NamedTuple):
    """An estimated parameter, or a function of the model's arguments."""

    name: str
    parameters: list[Estimated]  # those that it depends on
    columns: list[str]  # the arguments that it depends on, and that are read from the trials
    function: Callable[..., np.ndarray] | None  # of both, by name; None for a parameter itself

    def of(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its value, from those of its parameters and columns in their own units."""
        return values[self.name] if self.function is None else np.asarray(self.function(**values))


def _derived(specification: Specification, name: str, function: Callable[..., object]) -> Quantity:
    takes = inspect.signature(function).parameters
    fixed = {x: y for x, y in specification.fixed.items() if x in takes}
    parameters = [p for p in specification.estimated if p.name in takes]
    columns = [x for x in specification.covariates if x in takes]
    return Quantity(name, parameters, columns, lambda **x: np.asarray(function(**x, **fixed)))


def quantities(specification: Specification) -> list[Quantity]:
    """The estimated parameters, and then the derived quantities that depend on them."""
    given = [*(p.name for p in specification.estimated), *specification.fixed]
    given += [name for name, x in specification.covariates.items() if x.ndim == 1]
    declared = declared_for(specification.model.signature.name, given)
    derived = [_derived(specification, name, function) for name, function in declared.items()]
    plain = [Quantity(p.name, [p], [], None) for p in specification.estimated]
    return plain + [x for x in derived if x.parameters]


class Cells(NamedTuple):
    """The combinations of a quantity's factors that occur: in the study, or in each group."""

    factors: list[str]
    table: pd.DataFrame  # a row for each cell, with its factors and the covariates that are held
    group: np.ndarray  # of each cell; 0 in those of the whole study

    def given(self, quantity: Quantity) -> dict[str, np.ndarray]:
        return {name: self.table[name].to_numpy(float) for name in quantity.columns}

    def names(self) -> list[str]:
        """Each cell by its levels, as in `"easy, patient"`."""
        levels = self.table[self.factors].astype(str).to_numpy()
        return [", ".join(row) or "Intercept" for row in levels]


def cells_of(
    study: Study, quantity: Quantity, each_group: bool, others: Sequence[Design] = ()
) -> Cells:
    """The cells of a quantity. `others` are designs of random effects, which it reads as well."""
    specification, designs = (
        study.specification,
        [*(p.design for p in quantity.parameters), *others],
    )
    given = {name: specification.covariates[name] for name in quantity.columns}
    table = study.table.assign(**given, **{_GROUP: group_numbers(study.table, study.by)})
    table = specification.long(table, designs)
    reads = list(dict.fromkeys([*(name for x in designs for name in x.reads), *given]))
    coded = {name for design in designs for name in matrices.categorical_reads(design, table)}
    factors = [x for x in reads if x in coded or table[x].nunique() <= MOST_LEVELS]
    held = {}
    for name in (x for x in reads if x not in factors):
        is_personal = each_group and table.groupby(_GROUP)[name].nunique().max() == 1
        held[name] = table[name] if is_personal else table[name].mean()
    first = np.unique(group_numbers(table, [_GROUP] * each_group + factors), return_index=True)[1]
    cells = table.assign(**held).iloc[first].reset_index(drop=True)
    return Cells(factors, cells[reads], cells[_GROUP].to_numpy() * each_group)


def tabulated(parts: Sequence[tuple[str, pd.DataFrame, Mapping[str, np.ndarray]]]) -> pd.DataFrame:
    """One table from each quantity's name, the labels of its cells, and their `FIGURES`."""
    labels = list(dict.fromkeys(name for _, table, _ in parts for name in table))
    if clashes := {*labels} & {"parameter", *FIGURES}:
        raise ValueError(f"the column {min(clashes)!r} is one of this table's own: rename it first")
    tables = [x.astype(object).assign(parameter=name, **figures) for name, x, figures in parts]
    whole = pd.concat(tables, ignore_index=True)[[*labels, "parameter", *FIGURES]]
    whole.attrs = {}
    return whole.apply(lambda column: column if column.hasnans else column.infer_objects())


def with_groups(labels: pd.DataFrame, cells: Cells) -> pd.DataFrame:
    """The labels of some cells, after those of their groups."""
    groups = labels.iloc[cells.group].reset_index(drop=True)
    return groups.join(cells.table[[x for x in cells.table if x not in groups]])

"""A standard order of a formula's terms, so that how they were typed cannot change a hierarchy.

The order matters twice. Of two factors that each span the intercept, as in `0 + group + cond`, the
first gets a coefficient for every level. And a term gets a random effect if it tells a person's
trials apart beyond the terms before it.
"""

from functools import partial

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxfpt._notices import notice
from jaxfpt.design.formulas import matrices, terms
from jaxfpt.design.formulas.matrices import Design
from jaxfpt.design.specification import Estimated
from jaxfpt.design.study import Study, group_numbers
from jaxfpt.io import columns, expressions


def _between_people(study: Study, table: pd.DataFrame, parsed: terms.Parsed) -> set[str]:
    """The labels of the factors that never change within a person."""
    person = group_numbers(table, study.by)
    steady = table[parsed.reads].groupby(person).nunique().max() == 1
    return {
        label
        for label, tree in parsed.factors.items()
        if steady[expressions.names_read(tree, terms.VOCABULARY)].all()
    }


def _standard(study: Study, typed: Design) -> tuple[Design, np.ndarray]:
    """The design with simpler terms first; among those, the ones that vary within people.

    Also returns, for each column, whether a factor of it only tells people apart.
    """
    assert typed.coding is not None
    parsed, table = typed.coding.parsed, study.specification.long(study.table, [typed])
    between, levels = _between_people(study, table, parsed), matrices.level_counts(parsed, table)

    def factor_rank(factor: Factor) -> tuple[bool, int, str]:
        return factor.expr in between, -levels.get(factor.expr, 0), factor.expr

    def term_rank(term: Term) -> tuple[int, bool, list[tuple[bool, int, str]]]:
        ranks = [factor_rank(factor) for factor in term.factors]
        return term.degree, any(rank[0] for rank in ranks), ranks

    ordered = sorted(
        (Term(sorted(x.factors, key=factor_rank)) for x in parsed.formula), key=term_rank
    )
    make = partial(matrices.from_terms, parsed._replace(formula=formulaic.SimpleFormula(ordered)))
    design = study.specification.with_rows_of(typed, make, study.table)
    assert design.coding is not None
    parts = design.coding.layout.structure
    return design, np.array([term_rank(x.term)[1] for x in parts for _ in x.columns])


def _places(typed: Design, standard: Design) -> np.ndarray | None:
    """Where each typed column is among the standard ones; None if they are other columns."""
    left, places = list(range(len(standard.terms))), []
    for column in typed.matrix.T:
        same = (k for k in left if np.allclose(column, standard.matrix[:, k], 1e-12, 0))
        if (place := next(same, None)) is None:
            return None
        places.append(left.pop(left.index(place)))
    return None if left else np.array(places)


def precedence(study: Study, parameter: Estimated, levels: np.ndarray) -> np.ndarray:
    """The parameter's columns in the order in which they may claim a random effect.

    Levels come first, and terms with a factor that only tells people apart come last.
    """
    if parameter.design.coding is None:
        return np.arange(len(levels))
    standard, between = _standard(study, parameter.design)
    places = _places(parameter.design, standard)
    assert places is not None, "the study must be in standard order"
    return np.lexsort((places, between[places], ~levels))


def in_standard_order(study: Study) -> Study:
    """The study with the standard coding of each formula whose typed order gives another."""
    estimated = []
    for parameter in study.specification.estimated:
        if parameter.design.coding is not None:
            design, _ = _standard(study, parameter.design)
            if _places(parameter.design, design) is None:
                parameter = parameter._replace(design=design)
                notice(
                    "So that the order of its terms cannot change the model, '%s ~ %s' is coded "
                    "with the terms %s. A prior with a value for each term must follow that order.",
                    parameter.name,
                    parameter.free.formula,
                    columns.listed(design.terms),
                )
        estimated.append(parameter)
    return study._replace(specification=study.specification.redesigned(estimated))

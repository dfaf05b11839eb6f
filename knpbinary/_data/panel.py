"""Each person's means of the columns that change, which stand for their lasting traits.

The means join the linear terms as variables of their own. So they stay fixed when an effect moves
the variables that they came from.

References
----------
Mundlak, Y. (1978). On the pooling of time series and cross section data. Econometrica 46, 69-85.

Wooldridge, J. M. (2019). Correlated random effects models with unbalanced panels. Journal of
Econometrics 211, 137-150.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, group_sums
from knpbinary._base.messages import listing
from knpbinary._data.rows import Rows
from knpbinary._design import model_matrix, syntax
from knpbinary._design.coding import Coding, DesignColumn
from knpbinary._design.columns import clean
from knpbinary._design.dependencies import within_levels
from knpbinary._design.factors import Factor
from knpbinary._design.model_matrix import CodedDesign
from knpbinary._design.tables import single_column

# A column changes within persons if it leaves their means by more than this share of its range.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Panel:
    """The means that a model holds.

    Attributes
    ----------
    person : str
        The column that tells persons apart.
    n_persons : int
    sources : dict
        By the name of each mean, the column that it averages.
    unchanging : list of str
        The variables that never change within a person.
    """

    person: str
    n_persons: int
    sources: dict[str, DesignColumn]
    unchanging: list[str]

    def sets_of_means(self, coding: Coding, sets: dict[str, list[int]]) -> dict[str, list[int]]:
        """For each large set of dummies, the positions of its person means in the linear part."""
        positions = {column.name: j for j, column in enumerate(coding.linear)}
        mean_of = {column.name: positions[name] for name, column in self.sources.items()}
        found = {}
        for name, members in sets.items():
            dummies = (coding.linear[j].name for j in members)
            found[f"mean({name})"] = [mean_of[dummy] for dummy in dummies if dummy in mean_of]
        return {name: members for name, members in found.items() if members}


def with_person_means(
    design: CodedDesign, instruments: CodedDesign | None, person: str, rows: Rows
) -> tuple[CodedDesign, Panel]:
    """The design with the person means of its columns and of any instruments added to z."""
    persons, labels = pd.factorize(persons_in(rows.frame, person))
    if len(labels) == len(persons):
        raise ValueError(
            f"Each value of {person!r} has one row, so this is no panel. Leave out panel=."
        )
    counts = rows.frequencies

    sources, means, changing = _changing_columns(design, persons, counts)
    names = {column.name for column in sources.values()}
    changes = np.array([column.name in names for column in design.coding.columns])
    unchanging = [name for name in design.coding.variables() if name not in changing]
    if instruments is not None:
        instrument_sources, instrument_means, _ = _changing_columns(instruments, persons, counts)
        names = {column.name for column in instrument_sources.values()}
        if fixed := [column for column in instruments.coding.linear if column.name not in names]:
            raise ValueError(
                f"The instrument {listing(map(instruments.coding.label, fixed))} never changes "
                "within a person, so it cannot be told from their lasting traits. Leave it out, or "
                "use cluster= in place of panel=."
            )
        sources |= instrument_sources
        means = np.hstack([means, instrument_means])
        design = design._replace(coding=design.coding.with_factors_of(instruments.coding))

    # Drop the means that are collinear, or constant as a year's in a balanced panel. One that is
    # collinear with columns that change stays, as a sign that those always change together.
    n_linear = design.x.linear.shape[1]
    column_labels = design.coding.labels
    column_labels[n_linear:n_linear] = sources
    with_means = replace(design.x, linear=np.hstack([design.x.linear, means]))
    is_kept, relations = model_matrix.independent_columns(
        within_levels(with_means), column_labels, special=False
    )
    changes = np.insert(changes, n_linear, np.zeros(len(sources), dtype=bool))
    spans = np.array([np.ptp(column) for column in with_means.columns])
    for j, relation in relations.items():
        is_kept[j] = np.any(np.abs(relation.weights * spans)[changes] > 1e-6 * spans[j])
    kept = is_kept[n_linear : n_linear + len(sources)]
    sources = dict(compress(sources.items(), kept))
    panel = Panel(person, len(labels), sources, unchanging)
    return _with_variables(design, list(sources), means[:, kept]), panel


def _changing_columns(
    design: CodedDesign, persons: Array, counts: Array
) -> tuple[dict[str, DesignColumn], Array, list[str]]:
    """The columns that change within persons.

    Returns the columns by the names of their means, the means at each row, and the columns'
    variables.
    """
    coding = design.coding
    x = np.hstack([design.x.linear, design.x.w])
    means = means_within(x, persons, counts)
    changes = np.abs(x - means).max(axis=0) > _ROUNDING * np.ptp(x, axis=0)
    # The means of a variable that has been demeaned are rounding alone.
    means[:, np.ptp(means, axis=0) < _ROUNDING * np.ptp(x, axis=0)] = 0.0
    columns = list(compress(coding.columns, changes))
    sources = {f"mean({coding.label(column)})": column for column in columns}
    return sources, means[:, changes], coding.variables(columns)


def _with_variables(design: CodedDesign, names: list[str], values: Array) -> CodedDesign:
    """The design with some further variables, each of which is a linear term."""
    factors = {name: Factor(syntax.quote(name), [name], bare=True) for name in names}
    coding = design.coding.with_columns(factors)
    coding = replace(coding, kinds=coding.kinds | dict.fromkeys(names, "number"))
    data = pd.concat([design.data, pd.DataFrame(values, design.data.index, names)], axis=1)
    linear = np.asfortranarray(np.hstack([design.x.linear, values]))
    return design._replace(coding=coding, data=data, x=replace(design.x, linear=linear))


def persons_in(frame: pd.DataFrame, name: str) -> pd.Series:
    """The label of each row's person."""
    return clean(single_column(frame, name), name).labels


def means_within(x: Array, persons: Array, counts: Array) -> Array:
    """Each row's person's means of the columns of x, (n, columns). Persons are numbered from 0."""
    totals = np.bincount(persons, counts)
    return (group_sums(x, persons, counts, len(totals)) / totals[:, None])[persons]

"""What a reader must know of panels and of fixed effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, Regressors
from knpbinary._base.levels import Levels, certainty_of
from knpbinary._base.notes import Note, phrase
from knpbinary._data.dataset import Dataset
from knpbinary._inference.separation import Separation
from knpbinary._likelihood.sample import Sample
from knpbinary._terms import landmarks
from knpbinary.exceptions import ShortGroupsWarning

# With fewer rows than these for each fixed effect, there is a warning or a note. A coefficient's
# bias is a little over one part in that many (Fernández-Val, 2009).
_SHORT = 15
_LONG = 60


_PANEL = Note(
    "panel",
    "Panel of {count:,} values of {person!r}. The model holds their means of what changes, and "
    "effects keep those fixed.",
)
_UNCHANGING = Note(
    "unchanging",
    "Lasting traits may confound the effect of whatever never changes within a value of "
    "{person!r}: {variables:names}.",
)
_ABSORBED = Note("absorbed", "Fixed effects absorbed, and not shown: {categories:, }.")
_CONSTANT_GROUPS = Note(
    "constant groups",
    "The outcome never varies in some groups: {counts:, }. Their {n_rows:,.0f} rows say nothing "
    "of the slopes, and count with an effect of zero.",
)
_MODEST_GROUPS = Note(
    "modest groups",
    "There are only {rows_each:.3g} rows for each fixed effect, which inflates coefficients by a "
    "few percent. Effects are less biased.",
    on_effects=False,
)
_SHORT_GROUPS = Note(
    "short groups",
    "There are only {rows_each:.3g} rows for each fixed effect, which inflates coefficients "
    "markedly, and can pass for a shape of the error. If the groups are persons or firms, use "
    "panel= in place of their dummies.",
    ShortGroupsWarning,
)


def panel_notes(dataset: Dataset) -> list[Note]:
    """What ``panel=`` added, and the variables for which that can do nothing."""
    panel = dataset.panel
    if panel is None:
        return []
    notes = [_PANEL.of(count=panel.n_persons, person=panel.person)]
    if panel.unchanging:
        note = _UNCHANGING.of(person=panel.person, variables=panel.unchanging)
        notes.append(note.about(panel.unchanging))
    return notes


class _Category(NamedTuple):
    """A set of fixed effects: each row's group, and whether the outcome varies in each group."""

    name: str
    codes: Array
    varies: Array


def fixed_effect_notes(dataset: Dataset, sample: Sample) -> list[Note]:
    """What was absorbed, the groups whose outcome never varies, and any that are short."""
    categories = _categories(dataset, sample)
    if not categories:
        return []
    is_informative = np.all([category.varies[category.codes] for category in categories], axis=0)
    if not is_informative.any():
        return []

    notes = []
    if factors := [dataset.coding.factors[code] for code in dataset.coding.absorbed]:
        sizes = [
            phrase("{names::} ({count:,} levels)", names=own.variables, count=len(own.levels or ()))
            for own in factors
        ]
        notes.append(_ABSORBED.of(categories=sizes))

    constant = [
        phrase("{count:,} of {name!r}", count=np.sum(~category.varies), name=category.name)
        for category in categories
        if not category.varies.all()
    ]
    if constant:
        notes.append(_CONSTANT_GROUPS.of(counts=constant, n_rows=sample.counts @ ~is_informative))

    # The size of the incidental parameters problem goes by the rows for each fixed effect. A share
    # with little noise tells its group's effect as well as many binary rows would.
    n_effects = sum(int(category.varies.sum()) for category in categories)
    rows_each = sample.counts @ is_informative / n_effects
    length = rows_each / sample.outcome.dispersion
    if length < _LONG:
        note = _SHORT_GROUPS if length < _SHORT else _MODEST_GROUPS
        notes.append(note.of(rows_each=rows_each))
    return notes


def is_by_constant_groups(separation: Separation, dataset: Dataset, sample: Sample) -> bool:
    """Whether a separation is only by groups whose outcome never varies, which have a note."""
    columns = set(np.flatnonzero(separation.directions.any(axis=0)).tolist())
    if not columns or not columns <= dataset.fixed_effects:
        return False
    return not all(category.varies.all() for category in _categories(dataset, sample))


def _categories(dataset: Dataset, sample: Sample) -> list[_Category]:
    """The sets of fixed effects, whether they have columns or are absorbed."""
    keys = _group_keys(dataset, sample.x)
    if not keys:
        return []
    codes = [pd.factorize(own)[0] for own in keys.values()]
    sizes = [own.max() + 1 for own in codes]
    starts = np.cumsum(sizes) - sizes
    by_answer = np.column_stack(codes) + starts
    if (further := sample.outcome.further_answers()) is not None:
        by_answer = np.vstack([by_answer, by_answer[further.rows]])

    certainty = certainty_of(Levels(by_answer), sample.stacked().y)
    varies = np.split(certainty == 0, starts[1:])
    return [_Category(*parts) for parts in zip(keys, codes, varies, strict=True)]


def _group_keys(dataset: Dataset, x: Regressors) -> dict[str, Array]:
    """For each set of fixed effects, a number for each row that tells its groups apart."""
    coding = dataset.coding
    found = {}
    for name, positions in dataset.dummy_sets.items():
        variables = coding.variables([coding.linear[positions[0]]])
        if set(variables) <= set(dataset.person_means):
            continue
        keys = landmarks.row_keys(x.linear, positions)
        # A category times a variable has a slope for each level, and no groups.
        if len(np.unique(keys)) <= len(positions) + 1:
            found[name] = keys
    if x.groups is not None:
        names = [":".join(coding.factors[code].variables) for code in coding.absorbed]
        found |= dict(zip(names, x.groups.T, strict=True))
    return found

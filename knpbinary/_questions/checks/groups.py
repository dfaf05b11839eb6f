"""What a reader must know of panels and of fixed effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, Regressors
from knpbinary._base.levels import Levels, certainty_of
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._inference.separation import Separation
from knpbinary._likelihood.sample import Sample
from knpbinary._terms import landmarks

# With fewer rows than these for each fixed effect, there is a warning or a note. A coefficient's
# bias is a little over one part in that many (Fernández-Val, 2009).
_SHORT = 15
_LONG = 60


def panel_notes(dataset: Dataset) -> list[Note]:
    """What ``panel=`` added, and the variables for which that can do nothing."""
    panel = dataset.panel
    if panel is None:
        return []
    text = (
        f"Panel of {panel.n_persons:,} values of {panel.person!r}. The model holds their means of "
        "what changes, and effects keep those fixed."
    )
    notes = [Note(text)]
    if panel.unchanging:
        text = (
            "Lasting traits may confound the effect of whatever never changes within a value of "
            f"{panel.person!r}: {listing(panel.unchanging)}."
        )
        notes.append(Note(text, variables=panel.unchanging))
    return notes


class _Category(NamedTuple):
    """The groups of a set of fixed effects: each row's, and whether the outcome varies in each."""

    name: str
    codes: Array
    varies: Array


def fixed_effect_notes(dataset: Dataset, sample: Sample) -> list[Note]:
    """What was absorbed, the groups whose outcome never varies, and any that are short."""
    categories = _categories(dataset, sample)
    if not categories:
        return []
    is_informative = np.all([own.varies[own.codes] for own in categories], axis=0)
    if not is_informative.any():
        return []
    return [
        *_absorbed_notes(dataset),
        *_constant_notes(categories, sample.counts @ ~is_informative),
        *_short_notes(categories, sample, sample.counts @ is_informative),
    ]


def is_expected(separation: Separation, dataset: Dataset, sample: Sample) -> bool:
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


def _absorbed_notes(dataset: Dataset) -> list[Note]:
    factors = [dataset.coding.factors[code] for code in dataset.coding.absorbed]
    if not factors:
        return []
    sizes = [f"{':'.join(own.variables)} ({len(own.levels or ()):,} levels)" for own in factors]
    return [Note(f"Fixed effects absorbed, and not shown: {', '.join(sizes)}.")]


def _constant_notes(categories: list[_Category], n_rows: float) -> list[Note]:
    counts = [
        f"{np.sum(~own.varies):,} of {own.name!r}" for own in categories if not own.varies.all()
    ]
    if not counts:
        return []
    text = (
        f"The outcome never varies in some groups: {', '.join(counts)}. Their {n_rows:,.0f} rows "
        "say nothing of the slopes, and count with an effect of zero."
    )
    return [Note(text)]


def _short_notes(categories: list[_Category], sample: Sample, n_informative: float) -> list[Note]:
    """The incidental parameters problem, whose size goes by the rows for each fixed effect."""
    n_effects = sum(int(own.varies.sum()) for own in categories)
    rows_each = n_informative / n_effects
    # A share with little noise tells its group's effect as well as many binary rows would.
    length = rows_each / sample.outcome.dispersion
    if length >= _LONG:
        return []
    text = f"There are only {rows_each:.3g} rows for each fixed effect, which inflates coefficients"
    if length >= _SHORT:
        return [Note(f"{text} by a few percent. Effects are less biased.", on_effects=False)]
    text += (
        " markedly, and can pass for a shape of the error. If the groups are persons or firms, "
        "use panel= in place of their dummies."
    )
    return [Note(text, "ShortGroupsWarning")]

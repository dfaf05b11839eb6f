"""What a reader must know of panels and of fixed effects."""

from __future__ import annotations

import re

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note, phrase
from knpbinary._data.dataset import Dataset
from knpbinary._design import syntax
from knpbinary._design.model_matrix import FEW_LEVELS
from knpbinary._inference.estimate import SamplingDesign
from knpbinary._inference.fixed_effects import sampled_category
from knpbinary._inference.separation import Separation
from knpbinary._likelihood.sample import Sample
from knpbinary.exceptions import ShortGroupsWarning, SpecificationWarning

# With fewer rows than these for each fixed effect, there is a warning or a note. A coefficient's
# bias is a little over one part in that many (Fernández-Val, 2009).
_SHORT = 15
_LONG = 60

# The names that identifiers have. Other whole numbers may be one if they have this many values, and
# another regressor differs between those by this many standard errors.
_NAME_OF_GROUP = re.compile(
    r"(^|[_. ])(?i:[a-z]?id|nr|idcode|fips|gvkey|permno)$|^(?i:id)[_. ]|[a-z]I[dD]$"
    r"|^(?i:(person|firm|state|county|school|village|unit|group|hh|household|judge)(id)?)$"
)
_MANY_VALUES = 200
_CLEAR_Z = 6.0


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
_IDENTIFIER = Note(
    "identifier in g",
    "{name!r} looks like an identifier. Right of the '|' it goes into g, and gets no fixed effects "
    "as it would in fixest. For those, write C({term}) left of the '|'.",
    SpecificationWarning,
)
SAMPLED_GROUPS = Note(
    "sampled groups",
    "The {count:,} groups of {name!r} count as what was sampled, so the errors of effects are "
    "clustered by them. To take them as given, name a cov_type.",
    on_effects=False,
)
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


def identifier_notes(dataset: Dataset) -> list[Note]:
    """A warning for each variable of g that looks like the number or the name of a group."""
    coding = dataset.coding
    return [
        _IDENTIFIER.of(name=name, term=syntax.plainly(syntax.quote(name)))
        for name in coding.variables(coding.nonparametric)
        if _is_identifier(dataset, name)
    ]


def _is_identifier(dataset: Dataset, name: str) -> bool:
    """Whether a variable has many repeated values, and the name or the pattern of an identifier."""
    variable = dataset.variables[name]
    is_named = bool(_NAME_OF_GROUP.search(name))
    if not variable.smooth:
        return is_named and len(variable.steps) > FEW_LEVELS
    if np.any(variable.ends % 1):
        return False
    counts = dataset.used_rows.frequencies
    values, codes = np.unique(dataset.table()[name].to_numpy(dtype=float), return_inverse=True)
    sizes = np.bincount(codes, counts)
    if np.any(values % 1) or len(values) <= FEW_LEVELS or sizes.mean() < 2:
        return False

    # Groups are numbered in a row. Unless they are very many, only an even design tells them from
    # the values of an age, whose counts vary at least as much as by chance.
    from_uniform = np.abs(np.cumsum(sizes - sizes.mean())).max() / sizes.sum()
    is_run = len(values) > np.ptp(values) / 2 and from_uniform < 0.1
    is_even = sizes.var() < sizes.mean() / 2
    if is_named or not (is_run and (is_even or len(values) >= _MANY_VALUES)):
        return is_named
    columns = zip(dataset.regressors.columns, dataset.coding.sources, strict=True)
    return any(_has_group_means(x, codes, counts) for x, source in columns if source != name)


def _has_group_means(x: Array, codes: Array, counts: Array) -> bool:
    """Whether a column differs between groups, and as much between neighbours as between any two.

    If no regressor does, then shared shocks do what fixed effects would.
    """
    sizes = np.bincount(codes, counts)
    means = np.bincount(codes, counts * x) / sizes
    within = counts @ (x - means[codes]) ** 2 / (sizes.sum() - len(sizes))
    between_neighbours = np.mean(np.diff(means) ** 2) / 2
    by_chance = within * np.mean(1 / sizes) * (1 + _CLEAR_Z * np.sqrt(3 / len(sizes)))
    # A column that is constant in each group may be a function of its number, as parity is.
    return bool(
        between_neighbours > max(by_chance, means.var() / 2) and within > 1e-9 * means.var()
    )


def fixed_effect_notes(dataset: Dataset, sample: Sample, design: SamplingDesign) -> list[Note]:
    """What was absorbed, the groups whose outcome never varies, and any that are short."""
    categories = dataset.categories
    if not categories:
        return []
    certainty, is_informative = sample.certainty(categories)
    if not is_informative.any():
        return []

    notes = []
    coding = dataset.coding
    if coding.absorbed and dataset.level_columns is None:
        sizes = [
            phrase("{names::} ({count:,} levels)", names=own.variables, count=len(own.levels or ()))
            for own in (coding.factors[code] for code in coding.absorbed)
        ]
        notes.append(_ABSORBED.of(categories=sizes))
    if (sampled := sampled_category(sample, design)) is not None:
        notes.append(SAMPLED_GROUPS.of(count=sampled.size, name=sampled.name))

    ends = np.cumsum([category.size for category in categories])
    constant = [
        phrase("{count:,} of {name!r}", count=np.count_nonzero(own), name=category.name)
        for category, own in zip(categories, np.split(certainty, ends[:-1]), strict=True)
        if own.any()
    ]
    if constant:
        notes.append(_CONSTANT_GROUPS.of(counts=constant, n_rows=sample.counts @ ~is_informative))

    # The size of the incidental parameters problem goes by the rows for each fixed effect. A share
    # with little noise tells its group's effect as well as many binary rows would.
    rows_each = sample.counts @ is_informative / np.sum(certainty == 0)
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
    return bool(dataset.categories) and bool(sample.certainty(dataset.categories)[0].any())

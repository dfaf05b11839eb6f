"""The restrictions of a formula that are a study's design, and which the remainder must respect.

In a difference in differences, the treatment is the product of group and period in every row. The
data cannot tell that product from the treatment, so allowing for it would leave only its prior to
set the interval. There the formula is taken at its word, and a note says so. Poor overlap is
different: some rows do tell the two apart, and the interval is as wide as their number warrants.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from knpbinary._base.arrays import Array, weighted_gram
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._fit.assignment import Splitter, rule_of
from knpbinary._fit.confounders import Covariate
from knpbinary._fit.regressions import OWN_SHARE, OnOthers
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import products

#: For each variable that the others set exactly, their names.
Rules = dict[str, list[str]]
#: The names of two variables.
NamedPair = frozenset[str]

# A rule is sought if the others explain this much of a variable with levels, or of any other.
_EXPLAINED_LEVELS = 0.2
_EXPLAINED = 0.9

_NO_INTERACTION = Note(
    "set by a product",
    "{name!r} is set by {others:names}, so its effect rests on their having no interaction of "
    "their own, as under parallel trends.",
)
_CUT_OFF = Note(
    "set by a cut-off",
    "{name!r} is set by {others:names}, so its effect rests on there being no other jump at the "
    "cut-off. It is measured best there: ask with at= or where=.",
)
_WITHIN_PERSONS = Note(
    "within persons",
    "The effect of {names:names} rests on the persons for whom it changes, and is taken to hold "
    "for the rest.",
)


def find_rules(
    dataset: Dataset, rows: Array, sample: Sample, explained: Mapping[Covariate, float]
) -> Rules:
    """The rules in the ``sample`` of some ``rows``, given each variable's R-squared."""
    search = _RuleSearch(dataset, rows, sample, list(explained))
    rules: Rules = {}
    for covariate, share in explained.items():
        for name in covariate.factors.names:
            if dataset.variables[name].steps:
                rule = search.tree(name) if share > _EXPLAINED_LEVELS else None
            else:
                rule = search.product(covariate) if share > _EXPLAINED else None
            if rule:
                rules[name] = rule
    return rules


@dataclass
class _RuleSearch:
    dataset: Dataset
    rows: Array
    sample: Sample
    covariates: list[Covariate]

    @cached_property
    def _splitters(self) -> dict[str, Splitter]:
        dataset = self.dataset
        coding = dataset.coding
        table = dataset.table().iloc[self.rows]
        splitters = {}
        for name in set(coding.variables()).difference(dataset.person_means):
            variable = dataset.variables[name]
            codes, _ = pd.factorize(table[name], sort=variable.smooth)
            splitters[name] = Splitter(codes, variable.smooth)
        for code, column in zip(coding.absorbed, coding.group_columns, strict=True):
            name = ":".join(coding.factors[code].variables)
            splitters[name] = Splitter(table[column].to_numpy(), False)
        return dict(sorted(splitters.items()))

    def tree(self, name: str) -> list[str] | None:
        """The variables that set each level of a dummy or a category."""
        coding = self.dataset.coding
        # A variable that only ever enters with this one, as a time since treatment, is part of it.
        own = set(coding.positions[name].tolist())
        parts = {
            other for other in coding.variables() if own >= set(coding.positions[other].tolist())
        }
        splitters = {other: own for other, own in self._splitters.items() if other not in parts}
        levels = self._splitters[name].codes
        used: set[str] = set()
        for level in range(1, levels.max() + 1):
            rule = rule_of(levels == level, self.sample.counts, splitters) if splitters else None
            if rule is None:
                return None
            used.update(rule)
        return sorted(used)

    def product(self, covariate: Covariate) -> list[str] | None:
        """The two variables whose product is a continuous one, as for a dose after some date."""
        x = self.sample.x.columns
        weights = self.sample.weights
        regression = OnOthers(self.sample)
        target = regression.residuals(covariate.factors.scores(x).T, covariate.entered)
        others = [
            other.factors
            for other in self.covariates
            if covariate.entered.isdisjoint(other.factors.columns.tolist())
        ]
        scores = {factors: factors.scores(x) for factors in others}

        def fit(pair: tuple[Factors, Factors]) -> float:
            first, second = (scores[factors] for factors in pair)
            moments = (first * weights * target[:, 0]) @ second.T
            return float(np.sum(moments**2 / ((first**2 * weights) @ second.T**2 + 1e-9)))

        for first, second in sorted(combinations(others, 2), key=fit)[-len(others) :]:
            columns = (scores[first][:, None] * scores[second]).reshape(-1, len(weights)).T
            net = regression.residuals(columns, covariate.entered)
            left_over = target - net @ np.linalg.lstsq(net, target, rcond=1e-6)[0]
            if weights @ left_over**2 < OWN_SHARE * weights @ target**2:
                return sorted(first.names + second.names)
        return None


@dataclass(frozen=True)
class Restrictions:
    """The products that a model's ``rules`` and its person means keep out of the remainder."""

    dataset: Dataset
    rules: Rules = field(default_factory=dict)

    @cached_property
    def _own_means(self) -> dict[str, list[str]]:
        """For each variable with levels, the names of its person means."""
        dataset = self.dataset
        found: dict[str, list[str]] = {}
        for mean, column in dataset.panel.sources.items() if dataset.panel else ():
            name, *others = dataset.coding.variables([column])
            if not others and name in dataset.variables and dataset.variables[name].steps:
                found.setdefault(name, []).append(mean)
        return found

    @cached_property
    def barred(self) -> set[NamedPair]:
        """The pairs of variables that may not interact at all."""
        pairs = {(name, mean) for name, means in self._own_means.items() for mean in means}
        for name, others in self.rules.items():
            has_levels = bool(self.dataset.variables[name].steps)
            pairs.update(combinations(others if has_levels else [name, *others], 2))
        return set(map(frozenset, pairs))

    @cached_property
    def limited(self) -> set[NamedPair]:
        """A variable with each one that sets it. They interact as far as the data can tell."""
        return {frozenset((name, other)) for name, rule in self.rules.items() for other in rule}

    def bars(self, variables: Collection[Factors]) -> bool:
        """Whether a product of these variables holds a barred pair."""
        if not self.barred:
            return False
        coding = self.dataset.coding
        names = [
            own.names or coding.variables([coding.columns[position] for position in own.columns])
            for own in variables
        ]
        return any(
            frozenset((first, second)) in self.barred
            for firsts, seconds in combinations(names, 2)
            for first in firsts
            for second in seconds
        )

    def allowed(self, first: Factors, second: Factors, sample: Sample) -> list[Factors]:
        """Two variables, with only the contrasts whose products may be held; empty if none may."""
        if self.bars([first, second]):
            return []
        pairs = {frozenset((one, other)) for one in first.names for other in second.names}
        if self.limited.isdisjoint(pairs) or first.curves or second.curves:
            return [first, second]

        fewer, more = sorted([first, second], key=lambda variable: variable.size)
        values = products([fewer, more]).values(np.array(sample.x.columns).T)
        gram = weighted_gram(OnOthers(sample).residuals(values), sample.weights)
        own_variances, directions = linalg.eigh(gram / sample.nobs)
        is_visible = own_variances > OWN_SHARE
        if is_visible.all():
            return [first, second]
        if fewer.size > 1 or not is_visible.any():
            return []
        loadings = more.loadings @ directions[:, is_visible]
        return [fewer, replace(more, loadings=loadings, variances=np.ones(is_visible.sum()))]

    def notes(self) -> list[Note]:
        """What the effects of the variables rest on."""
        notes = []
        for name, others in self.rules.items():
            note = _NO_INTERACTION if len(others) > 1 else _CUT_OFF
            notes.append(note.of(name=name, others=others).about([name]))
        if names := list(self._own_means):
            notes.append(_WITHIN_PERSONS.of(names=names).about(names))
        return notes

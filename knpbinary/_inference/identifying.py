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
from knpbinary._fit.assignment import Splitter, adoption_rule, rule_of
from knpbinary._fit.confounders import Covariate
from knpbinary._fit.regressions import OWN_SHARE, OnOthers
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import Term, products

#: For each variable that the others set exactly, their names.
Rules = dict[str, list[str]]
#: The names of two variables.
NamedPair = frozenset[str]

# A rule is sought if the other variables explain this share of a variable's variance.
_EXPLAINED = 0.2
# The search for predictors has tried the products of two, so an exact one has explained this share.
_EXPLAINED_BY_PAIRS = 0.9
# The rounds of alternating least squares that fit a product of two categories' effects.
_ROUNDS = 30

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
            if share < _EXPLAINED:
                rule = None
            elif dataset.variables[name].steps:
                rule = search.tree(name)
            else:
                rule = search.product_of_levels(name) or (
                    search.product(covariate) if share > _EXPLAINED_BY_PAIRS else None
                )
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
            codes, _ = pd.factorize(table[name], sort=True)
            splitters[name] = Splitter(codes, variable.smooth)
        for code, column in zip(coding.absorbed, coding.group_columns, strict=True):
            name = ":".join(coding.factors[code].variables)
            splitters[name] = Splitter(table[column].to_numpy(), False)
        if dataset.panel is not None and dataset.persons is not None:
            splitters[dataset.panel.person] = Splitter(dataset.persons[self.rows], False)
        return dict(sorted(splitters.items()))

    def tree(self, name: str) -> list[str] | None:
        """The variables that set each level of a dummy or a category."""
        coding = self.dataset.coding
        levels = self._splitters[name].codes
        at_levels = [levels == level for level in range(levels.max() + 1)]
        own = set(coding.positions[name].tolist())

        def is_part(other: str, splitter: Splitter) -> bool:
            """Whether a variable exists only at some levels, as a time since treatment does."""
            if other in coding.positions and own >= set(coding.positions[other].tolist()):
                return True
            is_amount = splitter.is_ordered and splitter.codes.max() > levels.max()
            return is_amount and any(np.ptp(splitter.codes[rows]) == 0 for rows in at_levels)

        splitters = {key: one for key, one in self._splitters.items() if not is_part(key, one)}
        used: set[str] = set()
        for is_on in at_levels[1:]:
            given = (is_on, self.sample.counts, splitters)
            rule = (rule_of(*given) or adoption_rule(*given)) if splitters else None
            if rule is None:
                return None
            used.update(rule)
        return sorted(used)

    def product_of_levels(self, name: str) -> list[str] | None:
        """The two categories of which a variable is a product, like a state's dose after a date."""
        if not self.dataset.variables[name].smooth:
            return None
        x = self.dataset.table()[name].to_numpy(dtype=float)[self.rows]
        unordered = {key: own.codes for key, own in self._splitters.items() if not own.is_ordered}
        for pair in combinations(unordered, 2):
            if _is_product(x, *(unordered[key] for key in pair)):
                return list(pair)
        return None

    def product(self, covariate: Covariate) -> list[str] | None:
        """The two variables whose product is a continuous one, as for a dose after some date."""
        x = self.sample.x.columns
        weights = self.sample.weights
        regression = OnOthers(self.sample)
        target = regression.residuals(covariate.factors.scores(x).T, covariate.apart)
        others = [
            other.factors
            for other in self.covariates
            if covariate.apart.isdisjoint(other.factors.columns.tolist())
        ]
        scores = {factors: factors.scores(x) for factors in others}

        def fit(pair: tuple[Factors, Factors]) -> float:
            first, second = (scores[factors] for factors in pair)
            moments = (first * weights * target[:, 0]) @ second.T
            return float(np.sum(moments**2 / ((first**2 * weights) @ second.T**2 + 1e-9)))

        for first, second in sorted(combinations(others, 2), key=fit)[-len(others) :]:
            columns = (scores[first][:, None] * scores[second]).reshape(-1, len(weights)).T
            net = regression.residuals(columns, covariate.apart)
            left_over = target - net @ np.linalg.lstsq(net, target, rcond=1e-6)[0]
            if weights @ left_over**2 < OWN_SHARE * weights @ target**2:
                return sorted(first.names + second.names)
        return None


def _is_product(x: Array, first: Array, second: Array) -> bool:
    """Whether ``x = a[first] * b[second]`` for some a and b, of which neither is constant."""

    def left_over(fitted: Array) -> float:
        return float(np.mean((x - fitted) ** 2) / x.var())

    def regressed(codes: Array, on: Array) -> Array:
        return (np.bincount(codes, x * on) / (np.bincount(codes, on**2) + 1e-300))[codes]

    ones = np.ones(len(x))
    alone = min(left_over(regressed(codes, ones)) for codes in (first, second))
    of_second = np.abs(x)
    for _ in range(_ROUNDS):
        of_first = regressed(first, of_second)
        of_second = regressed(second, of_first)
    return left_over(of_first * of_second) < OWN_SHARE < alone


@dataclass(frozen=True)
class IdentifyingRestrictions:
    """The products that a model's ``rules`` and its person means keep out of the remainder."""

    dataset: Dataset
    rules: Rules = field(default_factory=dict)

    @cached_property
    def _means(self) -> dict[str, list[str]]:
        """For each variable, the person means of the columns that hold it and no other."""
        dataset = self.dataset
        means: dict[str, list[str]] = {}
        for mean, column in dataset.panel.sources.items() if dataset.panel else ():
            name, *others = dataset.coding.variables([column]) or [""]
            if not others:
                means.setdefault(name, []).append(mean)
        return means

    @cached_property
    def _own_means(self) -> dict[str, list[str]]:
        """For each variable with levels that has person means, their names."""
        stepped = (name for name, variable in self.dataset.variables.items() if variable.steps)
        return {name: self._means[name] for name in stepped if name in self._means}

    @cached_property
    def _setters(self) -> dict[str, set[str]]:
        """For each variable with a rule, all that set it, directly or not, and any person means."""
        panel = self.dataset.panel
        found = {}
        for name, rule in self.rules.items():
            setters = set(rule)
            for _ in self.rules:
                setters = setters.union(*(self.rules.get(other, ()) for other in setters))
            if panel is not None and panel.person in setters:
                setters.update(self._means.get(name, ()))
            found[name] = setters - {name}
        return found

    @cached_property
    def barred(self) -> set[NamedPair]:
        """The pairs of variables that may not interact at all."""
        pairs = {(name, mean) for name, means in self._own_means.items() for mean in means}
        for name, setters in self._setters.items():
            has_levels = bool(self.dataset.variables[name].steps)
            pairs.update(combinations(setters if has_levels else {name, *setters}, 2))
        return set(map(frozenset, pairs))

    @cached_property
    def limited(self) -> set[NamedPair]:
        """The pairs among all variables in rules. They interact as far as the data can tell."""
        return set(map(frozenset, combinations(set(self.rules).union(*self.rules.values()), 2)))

    @cached_property
    def variables(self) -> set[str]:
        """The variables whose lack of counterparts a rule explains."""
        products = (rule for rule in self.rules.values() if len(rule) > 1)
        return set(self.rules).union(*products)

    def admits(self, predicted: Factors, term: Term) -> bool:
        """Whether a product that predicts a variable may be held, and would not rebuild a rule."""
        if not self.barred and not self.limited:
            return True
        coding = self.dataset.coding
        names = coding.variables([coding.columns[position] for position in term.columns])
        within = _pairs(names, names)
        with_predicted = _pairs(predicted.names, names)
        return self.barred.isdisjoint(within) and self.limited.isdisjoint(with_predicted)

    def allowed(self, first: Factors, second: Factors, sample: Sample) -> list[Factors]:
        """Two variables, with only the contrasts whose products may be held; empty if none may."""
        pairs = _pairs(first.names, second.names)
        if not self.barred.isdisjoint(pairs):
            return []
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

    def _note(self, name: str) -> Note | None:
        """The note on a rule. A variable that is nested in a category has one only in a product."""
        others = self.rules[name]
        if len(others) > 1:
            return _NO_INTERACTION.of(name=name, others=others).about([name])
        if self.running(name):
            return _CUT_OFF.of(name=name, others=others).about([name])
        coding = self.dataset.coding
        names = sorted(coding.variables([coding.all_columns[k] for k in coding.positions[name]]))
        setters = sorted({other for own in names for other in self.rules.get(own, [own])})
        note = _NO_INTERACTION.of(name=":".join(names), others=setters).about(names)
        return note if len(setters) > 1 else None

    def running(self, name: str) -> list[str]:
        """The variable whose cut-offs set this one, in a list that is empty if there is none."""
        variables = self.dataset.variables
        others = self.rules[name]
        is_cut = len(others) == 1 and others[0] in variables and not variables[others[0]].steps
        return others if is_cut else []

    def notes(self) -> list[Note]:
        """What the effects of the variables rest on."""
        dataset = self.dataset
        with_levels = [own for name, own in self._setters.items() if dataset.variables[name].steps]
        # A typed product that only serves a larger rule, as in triple differences, needs no note.
        notes_by_text = {}
        for name, setters in self._setters.items():
            serves_larger = any(setters < larger for larger in with_levels)
            if not serves_larger and (note := self._note(name)):
                notes_by_text[note.text] = note
        notes = list(notes_by_text.values())
        if names := [name for name in self._own_means if name not in self.rules]:
            notes.append(_WITHIN_PERSONS.of(names=names).about(names))
        return notes


def _pairs(firsts: Collection[str], seconds: Collection[str]) -> set[NamedPair]:
    """Each of some variables with each of some others."""
    return {frozenset((first, second)) for first in firsts for second in seconds}

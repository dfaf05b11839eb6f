"""The terms that predict each variable from the others, which its effect must allow for.

Leaving a term out biases an effect by the term's coefficient times its imbalance: how well it
predicts the variable, given the rest. The outcome shows a small coefficient too faintly to be a
guide, so these terms are chosen from the regressors alone.

The candidates are all products of two or three variables, ramps in a variable or in the linear
prediction, and a chosen term times a further factor. Each round screens them by their scores, and
then selects afresh among the best. A variable's products with another are imbalanced if the other
predicts its variance.

References
----------
Belloni, A., V. Chernozhukov and C. Hansen (2014). Inference on treatment effects after selection
among high-dimensional controls. Review of Economic Studies 81, 608-650.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, chunks, moments, weighted_gram
from knpbinary._fit.regressions import OWN_SHARE, OnOthers, forward_selection, overdispersion
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._terms.factors import Factors
from knpbinary._terms.landmarks import distinct_rows
from knpbinary._terms.products import FactorKey, Remainder
from knpbinary._terms.ramps import BINS, MAX_INFLATION, WIDTHS, Ramps, ramp_widths

# A product of three ramps takes three rounds to find, and one more to place.
_ROUNDS = 4
_MAX_FACTORS = 3
# The most terms for one target.
_MAX_TERMS = 12
# A candidate is looked at closely if its rough squared z-score is this large, and among this many
# best of its kind.
_PROMISING = 10.0
_SHORTLIST = 6
# The chi-square, on two degrees of freedom, from which a linear prediction gets its ramps.
_SIGN_OF_BEND = 5.0
# With fewer bins than this, a variable's values cannot be told from its curve.
_MANY_BINS = 8
# Beyond this many lines, products of three are too many to screen.
_MAX_LINES = 64
# A term must gain this much more than the best of its kind would by chance, so that a sample of
# many variables holds few false ones.
_MARGIN = 5.0
# On Probit's scale, the prior deviation of a chosen product of lines, and twice this for a ramp,
# which rises by half as much. It is known to be imbalanced, so shrinking it would bias an effect.
_PRIOR_SD = 0.45
# The rows whose products of two lines are held at once.
_ROWS = 4096


class Covariate(NamedTuple):
    """A variable, with the positions of the columns of v, z and w that it is ``apart`` from.

    Those are the columns that it enters, and any others that may not predict it.
    It may enter a term if it ``is_open``, and it is predicted if it ``has_effect``.
    """

    factors: Factors
    apart: frozenset[int]
    is_open: bool
    has_effect: bool


class Predictors(NamedTuple):
    """What predicts one variable.

    Attributes
    ----------
    term : Remainder
        The strongest column comes first.
    of_variance : list of Covariate
        The variables that predict its variance, the strongest first.
    explained : float
        The greatest R-squared among its levels, or its own.
    """

    term: Remainder
    of_variance: list[Covariate]
    explained: float


class _Factor(NamedTuple):
    """A factor of a candidate: its source's number, and its rank among that one's ramps or not."""

    source: int
    is_ramp: bool
    rank: int


_Product = tuple[_Factor, ...]


class _Source:
    """The factors that a variable offers: a line, a parabola and ramps, or its levels."""

    def __init__(self, factors: Factors, sample: Sample, *, is_index: bool = False) -> None:
        x = sample.x.columns
        self.positions = frozenset(factors.columns.tolist())
        if factors.curves is None and factors.size > 1:
            factors = _level_indicators(factors, x)
        # A term of this search is no whole pair of variables, and so has no names.
        self.factors = replace(factors, names=())
        self.n_lines = factors.n_lines
        self.scores = factors.scores(x)
        self.smooth = factors.values(x, list(range(min(factors.size, self.n_lines + 1))))
        self.ramps = None
        if factors.curves is not None or is_index:
            self.ramps = Ramps(factors, self.scores[0], sample.weights)
        self._ramp_factors: dict[int, Factors] = {}

    def values(self, factor: _Factor) -> Array:
        if factor.is_ramp and self.ramps is not None:
            return self.ramps.table[:, factor.rank].take(self.ramps.codes)
        return self.smooth[factor.rank]

    def is_amount_of(self, dummy: _Source) -> bool:
        """Whether this variable is continuous, and has a single value at one level of a dummy."""
        if self.factors.curves is None or dummy.factors.size > 1:
            return False
        is_on = dummy.scores[0] > 0
        return any(np.ptp(self.scores[0, rows]) == 0 for rows in (is_on, ~is_on) if rows.any())

    def key(self, factor: _Factor) -> FactorKey:
        if not factor.is_ramp or self.ramps is None:
            return self.factors, factor.rank
        if factor.rank not in self._ramp_factors:
            self._ramp_factors[factor.rank] = self.ramps.factor(factor.rank)
        return self._ramp_factors[factor.rank], 0


def _level_indicators(contrasts: Factors, x: list[Array]) -> Factors:
    """A category's centred indicators, which unlike its contrasts do not depend on its coding."""
    scores = contrasts.scores(x).T
    first, _ = distinct_rows(scores.round(9))
    # The contrasts of all levels, less their mean, are orthogonal columns of length root 2.
    levels = scores[first] - scores[first].mean(axis=0)
    return replace(contrasts, loadings=contrasts.loadings @ levels.T, variances=np.ones(len(first)))


@dataclass
class _Target:
    """A variable, or one level of a category, and the state of its search.

    ``allowed`` marks the sources that may predict it. ``start`` is its residual before the search.
    """

    covariate: Covariate
    values: Array
    start: Array
    residual: Array
    allowed: Array
    index: int | None = None
    chosen: list[_Product] = field(default_factory=list)


def find_predictors(
    sample: Sample, covariates: Sequence[Covariate], held: Remainder | None
) -> dict[Covariate, Predictors]:
    """For each variable with an effect, what predicts it beyond the formula and a ``held`` term."""
    search = _Search(sample, covariates, held)
    active = [target for target in search.targets if search.variance(target.start) > OWN_SHARE]
    for _ in range(_ROUNDS):
        shortlists = search.shortlists(active)
        active = [t for t, own in zip(active, shortlists, strict=True) if search.select(t, own)]
    return search.tamed({own: search.predictors(own) for own in covariates if own.has_effect})


class _Search:
    def __init__(
        self, sample: Sample, covariates: Sequence[Covariate], held: Remainder | None
    ) -> None:
        self._sample = sample
        self._weights = sample.weights
        self._regression = OnOthers(sample, held)
        self._nobs = sample.nobs
        self._covariates = list(covariates)
        self._sources = [_Source(covariate.factors, sample) for covariate in covariates]
        self.targets = [
            target
            for covariate, source in zip(covariates, self._sources, strict=True)
            if covariate.has_effect
            for target in self._targets_of(covariate, source)
        ]

        smooth = [
            _Factor(number, False, rank)
            for number, source in enumerate(self._sources)
            for rank in range(len(source.smooth))
        ]
        # The lines come first, and then the parabolas.
        self._smooth = sorted(smooth, key=lambda f: f.rank >= self._sources[f.source].n_lines)
        self._n_lines = sum(source.n_lines for source in self._sources)
        self._owners = np.array([factor.source for factor in self._smooth])
        self._values = np.array([self._sources[f.source].values(f) for f in self._smooth])
        self._ramped = [k for k, source in enumerate(self._sources) if source.ramps is not None]
        self._add_indices()

    def _targets_of(self, covariate: Covariate, source: _Source) -> Iterator[_Target]:
        allowed = np.array(
            [
                other.is_open
                and covariate.apart.isdisjoint(own.positions)
                and not own.is_amount_of(source)
                for other, own in zip(self._covariates, self._sources, strict=True)
            ]
        )
        _, sd = moments(source.scores.T, self._weights)
        values = source.scores.T / np.where(sd > 1e-9, sd, np.inf)
        residuals = self._regression.residuals(values, covariate.apart)
        for own, residual in zip(values.T, residuals.T, strict=True):
            yield _Target(covariate, own, residual, residual, allowed)

    def _add_indices(self) -> None:
        """Give each target its linear prediction as a source, if it seems to bend in that."""
        linear = OnOthers(self._sample)
        x = np.array(self._sample.x.columns).T
        center, _ = moments(x, self._weights)
        for target in self.targets:
            others = [self._sources[k].positions for k in np.flatnonzero(target.allowed)]
            if len(others) < 2:
                continue
            columns = np.array(sorted(frozenset().union(*others)))
            coef = linear.coef(target.values[:, None], target.covariate.apart)[columns]
            prediction = (x[:, columns] - center[columns]) @ coef[:, 0]
            _, sd = moments(prediction, self._weights)
            if sd > 1e-6 and self._bends(target, prediction / sd):
                index = Factors((), columns, center[columns], coef / sd, None, np.ones(1))
                target.index = len(self._sources)
                self._sources.append(_Source(index, self._sample, is_index=True))

    def _bends(self, target: _Target, score: Array) -> bool:
        """Whether a target's residual shows any sign of a parabola or a cubic in a score."""
        bounded = np.arcsinh(score)
        root = np.sqrt(self._weights)
        powers, _ = np.linalg.qr(np.vander(bounded, 4, increasing=True) * root[:, None])
        pulls = (root * target.start) @ powers[:, 2:]
        return bool(pulls @ pulls > _SIGN_OF_BEND * self.variance(target.start))

    def variance(self, residual: Array) -> float:
        return float(self._weights @ residual**2 / self._weights.sum())

    def _product_values(self, product: _Product) -> Array:
        values = np.ones(len(self._weights))
        for factor in product:
            values = values * self._sources[factor.source].values(factor)
        return values

    # Screening. A rough squared z-score takes the residual's variance for constant, and leaves out
    # that a candidate is partly in the regression already.

    def shortlists(self, targets: list[_Target]) -> list[list[_Product]]:
        """The promising candidates of each target."""
        if not targets:
            return []
        pulls = np.array([t.residual / np.sqrt(self.variance(t.residual)) for t in targets])
        pulls *= self._weights
        triples = self._triples(targets, pulls)
        return [
            [*self._pairs(target, pull), *own, *self._extensions(target, pull)]
            for target, pull, own in zip(targets, pulls, triples, strict=True)
        ]

    @cached_property
    def _pair_squares(self) -> Array:
        """The sum of squares of each product of two smooth factors; infinite for no candidate."""
        squares = weighted_gram(self._values.T**2, self._weights) + 1e-9
        return np.where(np.less.outer(self._owners, self._owners), squares, np.inf)

    def _pairs(self, target: _Target, pull: Array) -> list[_Product]:
        allowed = target.allowed[self._owners]
        z_squared = ((self._values * pull) @ self._values.T) ** 2 / self._pair_squares
        best = _most_promising(z_squared * np.outer(allowed, allowed))
        return [(self._smooth[i], self._smooth[j]) for i, j in best]

    def _triple_sums(self, lines: Array, pulls: Array) -> Array:
        """The sums of each pull times each product of three lines, (pulls, triples)."""
        first, second = np.triu_indices(len(lines), 1)
        starts = np.searchsorted(first, np.arange(1, len(lines) - 1))
        total = np.zeros((len(pulls), comb(len(lines), 3)))
        for rows in chunks(lines.shape[1], _ROWS):
            own = lines[:, rows]
            pairs = own[first] * own[second]
            by_first = zip(own, starts, strict=False)
            total += np.hstack([(pulls[:, rows] * x) @ pairs[start:].T for x, start in by_first])
        return total

    @cached_property
    def _all_triples(self) -> tuple[Array, Array]:
        """The lines in each product of three, and its sum of squares as in ``_pair_squares``."""
        triples = np.array(list(combinations(range(self._n_lines), 3)))
        (squares,) = self._triple_sums(self._values[: self._n_lines] ** 2, self._weights[None])
        are_distinct = np.diff(self._owners[triples]).all(axis=1)
        return triples, np.where(are_distinct, squares + 1e-9, np.inf)

    def _triples(self, targets: list[_Target], pulls: Array) -> list[list[_Product]]:
        if not 3 <= self._n_lines <= _MAX_LINES:
            return [[] for _ in targets]
        triples, squares = self._all_triples
        all_z_squared = self._triple_sums(self._values[: self._n_lines], pulls) ** 2 / squares
        found = []
        for target, z_squared in zip(targets, all_z_squared, strict=True):
            allowed = target.allowed[self._owners[triples]].all(axis=1)
            best = _most_promising(z_squared * allowed)
            found.append([tuple(self._smooth[line] for line in triples[k]) for (k,) in best])
        return found

    @cached_property
    def _binned(self) -> tuple[sparse.csr_array, Array, Array]:
        """The matrix that sums rows into all bins, the tables of ramps, and their squares' sums."""
        sources = [self._sources[k] for k in self._ramped]
        ramps = [source.ramps for source in sources if source.ramps is not None]
        codes = np.column_stack([k * BINS + own.codes for k, own in enumerate(ramps)])
        n_rows, n_variables = codes.shape
        starts = np.arange(n_rows + 1) * n_variables
        shape = (n_variables * BINS, n_rows)
        to_bins = sparse.csc_array((np.ones(codes.size), codes.ravel(), starts), shape).tocsr()
        squares = np.array([own.own_variances for own in ramps]) * self._weights.sum()
        return to_bins, np.array([own.table for own in ramps]), squares

    def _parents(self, target: _Target) -> list[_Product]:
        """The products that may take a further factor: those chosen, and each less one factor."""
        parents: list[_Product] = []
        for product in target.chosen:
            if product[0].source == target.index:
                continue
            parents += [product, *combinations(product, len(product) - 1)]
            ramps = self._sources[product[0].source].ramps
            if len(product) == 1 and ramps is not None:
                parents.append((product[0]._replace(rank=ramps.mirror(product[0].rank)),))
        return [parent for parent in dict.fromkeys(parents) if 0 < len(parent) < _MAX_FACTORS]

    def _extensions(self, target: _Target, pull: Array) -> Iterator[_Product]:
        """Single ramps, and the products of a parent and a further factor."""
        yield from self._index_ramps(target, pull)
        if self._ramped:
            to_bins, tables, squares = self._binned
            scores = ((to_bins @ pull).reshape(-1, 1, BINS) @ tables)[:, 0]
            z_squared = scores**2 / (squares + 1e-3 * self._weights.sum())
            for k, rank in _best_ramps(z_squared * target.allowed[self._ramped, None], _SHORTLIST):
                yield (_Factor(self._ramped[k], True, rank),)

        parents = self._parents(target)
        if not parents:
            return
        values = np.array([self._product_values(parent) for parent in parents])
        allowed = np.tile(target.allowed, (len(parents), 1))
        for own, parent in zip(allowed, parents, strict=True):
            own[[factor.source for factor in parent]] = False
        pulls = values * pull
        masses = values**2 * self._weights

        z_squared = (pulls @ self._values.T) ** 2 / (masses @ self._values.T**2 + 1e-9)
        for k, position in _most_promising(z_squared * allowed[:, self._owners]):
            yield (*parents[k], self._smooth[position])
        if not self._ramped:
            return

        # The sums are (parents, variables, ramps), with each ramp centred among its parent's rows.
        def ramp_sums(terms: Array, table: Array) -> Array:
            by_bin = (to_bins @ terms.T).reshape(len(table), BINS, -1)
            return (by_bin.swapaxes(1, 2) @ table).swapaxes(0, 1)

        totals = masses.sum(axis=1)[:, None, None] + 1e-9
        means = ramp_sums(masses, tables) / totals
        scores = ramp_sums(pulls, tables) - means * pulls.sum(axis=1)[:, None, None]
        variances = ramp_sums(masses, tables**2) / totals - means**2
        z_squared = scores**2 / (totals * (variances + 1e-3)) * allowed[:, self._ramped, None]
        for position, rank in _best_ramps(z_squared.reshape(-1, tables.shape[2]), _SHORTLIST):
            k, variable = divmod(position, len(self._ramped))
            ramps = self._sources[self._ramped[variable]].ramps
            assert ramps is not None
            for own in rank, ramps.mirror(rank):
                yield (*parents[k], _Factor(self._ramped[variable], True, own))

    def _index_ramps(self, target: _Target, pull: Array) -> Iterator[_Product]:
        if target.index is None:
            return
        source = self._sources[target.index]
        assert source.ramps is not None
        scores = np.bincount(source.ramps.codes, pull, BINS) @ source.ramps.table
        z_squared = scores**2 / (self._weights.sum() * (source.ramps.own_variances + 1e-3))
        for _, rank in _best_ramps(z_squared[None], 1):
            yield (_Factor(target.index, True, rank),)

    # Selection.

    def _cost(self, product: _Product) -> float:
        """The gain that a term needs: more than chance gives to any candidate of its kind."""
        count = max(comb(len(self._covariates), len(product)), 1)
        for factor in product:
            if factor.is_ramp:
                count *= 2 * BINS / ramp_widths()[factor.rank]
            else:
                n_lines = self._sources[factor.source].n_lines
                count *= n_lines if factor.rank < n_lines else 3
        return 2 * np.log(count) + _MARGIN

    def select(self, target: _Target, shortlist: list[_Product]) -> bool:
        """Choose afresh among the target's terms and a shortlist. Return whether any is new."""
        pool = list(dict.fromkeys(tuple(sorted(own)) for own in [*target.chosen, *shortlist]))
        if len(pool) == len(target.chosen):
            return False
        values = np.array([self._product_values(product) for product in pool]).T
        net = self._regression.residuals(values, target.covariate.apart)
        weighted = np.column_stack([values, target.values]).T * self._weights
        gram = weighted @ np.column_stack([net, target.start])
        usual = gram.diagonal()[:-1] * self.variance(target.residual) + 1e-300
        inflation = self._score_variances(net * target.residual[:, None]) / usual
        inflation = np.maximum(inflation, self._lumpiness(pool, net, target))
        floor = OWN_SHARE * (self._weights @ values**2) + 1e-12
        costs = np.array([self._cost(product) for product in pool])
        kept = forward_selection(gram, floor, inflation, costs, self._nobs, _MAX_TERMS)

        is_new = any(position >= len(target.chosen) for position in kept)
        target.chosen = [pool[position] for position in kept]
        coef = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, -1])
        target.residual = target.start - net[:, kept] @ coef
        return is_new and self.variance(target.residual) > OWN_SHARE

    def _lumpiness(self, pool: list[_Product], net: Array, target: _Target) -> Array:
        """For each candidate, the overdispersion that it leaves in the bins of its variables.

        The values of a variable may stand for states or days, which differ in the target for their
        own reasons. A term must then do more than single some of them out.
        """
        slopes = (self._weights * target.residual) @ net / (self._weights @ net**2 + 1e-300)
        found = np.ones(len(pool))
        for k, product in enumerate(pool):
            binned = (self._sources[factor.source].ramps for factor in product)
            codes = [ramps.codes for ramps in binned if ramps and len(ramps.points) >= _MANY_BINS]
            if codes:
                cells = np.ravel_multi_index(codes, (BINS,) * len(codes))
                left_over = target.residual - slopes[k] * net[:, k]
                found[k] = overdispersion(left_over, self._weights, cells)
        return found

    def _score_variances(self, terms: Array) -> Array:
        """The variance of the sum of each column, under the sample's weights and clusters."""
        if self._sample.clusters is None:
            return (self._weights * self._sample.sampling_weights) @ terms**2
        sums = ScoreCovariance(self._sample, terms.shape[1])
        sums.add(terms)
        return sums.upper_variance().diagonal()

    def _variance_z_squared(self, target: _Target) -> Array:
        """For each variable, the best squared z-score of a factor for the target's variance."""
        squares = self._regression.within(target.residual[:, None] ** 2)
        terms = self._centred * squares
        z_squared = (self._weights @ terms) ** 2 / (self._score_variances(terms) + 1e-9)
        best = np.zeros(len(self._covariates))
        np.maximum.at(best, self._owners, z_squared)
        return best * target.allowed

    @cached_property
    def _centred(self) -> Array:
        return self._values.T - np.average(self._values, axis=1, weights=self._weights)

    def predictors(self, covariate: Covariate) -> Predictors:
        """What the search found for one variable, over all of its levels."""
        targets = [target for target in self.targets if target.covariate is covariate]
        ranked = [(rank, own) for t in targets for rank, own in enumerate(t.chosen)]
        chosen = list(dict.fromkeys(own for _, own in sorted(ranked, key=lambda item: item[0])))
        products = tuple(
            tuple(self._sources[factor.source].key(factor) for factor in product)
            for product in chosen
        )
        has_ramp = np.array([any(factor.is_ramp for factor in product) for product in chosen])
        term = Remainder(products, np.where(has_ramp, 2 * _PRIOR_SD, _PRIOR_SD) ** 2)

        z_squared = np.max([self._variance_z_squared(target) for target in targets], axis=0)
        is_clear = z_squared > 2 * np.log(len(self.targets) * len(self._smooth))
        order = np.argsort(-z_squared.round(5), kind="stable")
        of_variance = [self._covariates[k] for k in order if is_clear[k]]
        explained = 1 - min(self.variance(target.residual) for target in targets)
        return Predictors(term, of_variance, explained)

    def tamed(self, found: dict[Covariate, Predictors]) -> dict[Covariate, Predictors]:
        """The predictors, with priors under which none blurs the slope in a variable that it holds.

        A ramp may all but equal the dummy that it predicts, and so hardly be measured.
        """
        terms = Remainder.joined([own.term for own in found.values()])
        if not terms.size:
            return found
        moving = [own.factors for own in found if own.factors.curves is not None]
        limits = self._regression.largest_variances(terms, moving, MAX_INFLATION)
        ends = np.cumsum([own.term.size for own in found.values()])
        variances = np.split(np.minimum(terms.variances, limits), ends[:-1])
        return {
            covariate: own._replace(term=replace(own.term, variances=tamed))
            for (covariate, own), tamed in zip(found.items(), variances, strict=True)
        }


def _most_promising(z_squared: Array, count: int = _SHORTLIST) -> list[tuple[int, ...]]:
    """The positions of the few largest entries, among those that are promising."""
    flat = z_squared.ravel()
    promising = np.flatnonzero(flat > _PROMISING)
    best = promising[np.argsort(-flat[promising].round(5), kind="stable")[:count]]
    return list(
        zip(*(axis.tolist() for axis in np.unravel_index(best, z_squared.shape)), strict=True)
    )


def _best_ramps(z_squared: Array, count: int) -> Iterator[tuple[int, int]]:
    """In each of the ``count`` most promising rows, the best rising ramp of each width."""
    rising = z_squared[:, : z_squared.shape[1] // 2]
    widths = ramp_widths()[: rising.shape[1]]
    for (row,) in _most_promising(rising.max(axis=1), count):
        by_width = rising[row] * (widths == WIDTHS[:, None])
        for rank in by_width.argmax(axis=1)[by_width.max(axis=1) > _PROMISING].tolist():
            yield row, rank

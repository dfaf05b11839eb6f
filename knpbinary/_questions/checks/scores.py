"""Score tests of alternatives, net of a fit's own parameters.

An alternative's statistic is a weighted sum of its squared scores. Its p-value comes from the gamma
distribution with the same three cumulants: those of normal scores, or of clusters whose signs flip
at random. Simes' rule joins the p-values of several alternatives.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import accumulate, chain, pairwise
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, chunks, inverse, row_sums, weighted_gram
from knpbinary._base.parallel import sum_over_chunks
from knpbinary._base.split_matrix import last_columns, widened
from knpbinary._inference.estimate import SolvedFit
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.losses import RowTerms
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._questions.checks.alternatives import Alternative, Alternatives

# A column is in the model already if less than this share of its information is its own.
_OWN_SHARE = 1e-6
# The prior precision of an alternative that is allowed for: negligible beside any information.
_FREE = 1e-6
# A score's observed variance may exceed the model's by this factor through chance alone.
_CHANCE = 2.0
# The rows of a chunk, which has hundreds of columns.
_ROWS = 6400


class Finding(NamedTuple):
    """An alternative's position, and the p-value of its test."""

    position: int
    pvalue: float


def simes(pvalues: Sequence[float]) -> float:
    """The p-value of the hypothesis that all of several hold, by Simes' (1986) rule."""
    ranks = np.arange(1, len(pvalues) + 1)
    return float(np.min(np.sort(pvalues) * len(pvalues) / ranks))


class Scores:
    """The moments of the scores of a fit's parameters and of some alternatives, in one pass.

    Methods name the alternatives by their positions. If only the first ``allowable`` ones will ever
    be allowed for, most of the work is spared.

    Attributes
    ----------
    probes : list of Alternative
    score : ndarray, (size,)
    information : ndarray, (size, size)
    model_variance, observed_variance : ndarray, (size, size)
        The score's variance under the model, and as the rows show it. A model of shares has none
        of its own. With clusters, the sums within those are used for both.
    """

    def __init__(
        self,
        sample: Sample,
        problem: Problem,
        coef: Array,
        distribution: UnitDistribution,
        source: Alternatives,
        alternatives: list[Alternative],
        allowable: int | None = None,
    ) -> None:
        self.source = source
        self.alternatives = alternatives
        self._nobs = sample.nobs
        self._penalty = problem.penalty(coef, distribution).diagonal
        self._n_parameters = len(self._penalty)
        sizes = [alternative.term.size for alternative in alternatives]
        edges = list(accumulate(sizes, initial=self._n_parameters))
        self._positions = [np.arange(start, stop) for start, stop in pairwise(edges)]
        self._size = edges[-1]
        self._n_leading = None if allowable is None else edges[allowable]
        self._cluster_sums = ScoreCovariance(sample, self._size)

        row_chunks = list(chunks(len(sample.y), _ROWS))
        jacobians = partial(self._jacobians, sample, problem.held(), coef, distribution)
        net = problem.partialling_out(lambda: chain.from_iterable(map(jacobians, row_chunks)))

        def moments(chunk: slice) -> Array:
            parts = ((rows, terms, net(rows, terms, raw)) for rows, terms, raw in jacobians(chunk))
            return self._moments(sample, parts)

        if sample.clusters is None:
            total = sum_over_chunks(moments, row_chunks)
        else:
            # The clusters' sums are gathered in one place, and so by one thread.
            total = reduce(add, map(moments, row_chunks))
        score, self.information, self.observed_variance, weighted_variance = total
        self.score = score[0]
        self.model_variance = weighted_variance if sample.weighted else self.information
        if sample.outcome.is_quasi:
            self.model_variance = self.observed_variance

    @classmethod
    def at(cls, solved: SolvedFit, source: Alternatives, alternatives: list[Alternative]) -> Scores:
        """The scores at a solved fit."""
        sample, problem, fit = solved
        return cls(sample, problem, fit.coef, fit.distribution, source, alternatives)

    def _jacobians(
        self,
        sample: Sample,
        problem: Problem,
        coef: Array,
        distribution: UnitDistribution,
        chunk: slice,
    ) -> Iterator[tuple[slice, RowTerms, Array]]:
        """As :meth:`Problem.linearised` on one chunk, with the alternatives as further columns."""
        values = partial(self.source.values, self.alternatives)
        for rows, terms, jacobian in problem.linearised(coef, distribution, [chunk]):
            x = sample.x.take(rows)
            index = problem.index(coef, rows)
            n_added = self._size - self._n_parameters
            columns = widened(jacobian, 0, n_added)
            of_alternatives = last_columns(columns, n_added)
            values(x, index, times=terms.expansion.density, out=of_alternatives)
            if terms.later is not None:
                later_x = sample.outcome.later_regressors(sample.x, rows)
                at_later = values(later_x, problem.later_index(coef, rows), later=True)
                of_alternatives += (at_later - values(x, index)) * terms.later[:, None]
            yield rows, terms, columns

    def _moments(self, sample: Sample, jacobians: Iterator[tuple[slice, RowTerms, Array]]) -> Array:
        """The score, in a first row, and the information and the two variances, all stacked."""
        out = np.zeros((4, self._size, self._size))
        score, information, observed_variance, model_variance = out
        for rows, terms, columns in jacobians:
            weights = sample.weights[rows]
            squared_weights = weights * sample.sampling_weights[rows]
            score[0] += row_sums((weights * terms.first)[None], columns)[0]
            information += self._gram(columns, weights * terms.expected)
            if sample.clusters is not None:
                self._cluster_sums.add(columns * terms.first[:, None], rows)
                continue
            observed_variance += self._gram(columns, squared_weights * terms.first**2)
            if sample.weighted:
                model_variance += self._gram(columns, squared_weights * terms.expected)
        return out

    def _gram(self, columns: Array, weights: Array) -> Array:
        """The weighted Gram matrix, less any products of two alternatives that no test needs."""
        if self._n_leading is None:
            return weighted_gram(columns, weights)
        out = np.zeros((self._size, self._size))
        n_leading = self._n_leading
        leading = columns[:, :n_leading]
        others = last_columns(columns, self._size - n_leading)
        weighted_others = others.T * weights
        out[:n_leading, :n_leading] = weighted_gram(leading, weights)
        out[n_leading:, :n_leading] = weighted_others @ leading
        out[:n_leading, n_leading:] = out[n_leading:, :n_leading].T
        among_others = out[n_leading:, n_leading:]
        for positions in self._positions:
            if positions[0] >= n_leading:
                own = slice(positions[0] - n_leading, positions[-1] + 1 - n_leading)
                among_others[own, own] = np.dot(weighted_others[own], others[:, own])
        return out

    def _columns(self, alternatives: Sequence[int]) -> Array:
        """The positions of the parameters, and then of these alternatives."""
        return np.concatenate(
            [np.arange(self._n_parameters), *(self._positions[k] for k in alternatives)]
        )

    def _curvature(self, columns: Array) -> Array:
        penalty = np.pad(self._penalty, (0, len(columns) - self._n_parameters)) + _FREE
        return self.information[np.ix_(columns, columns)] + np.diag(penalty)

    def _net(self, allowed: Sequence[int]) -> Array:
        """Each column less its regression on the parameters and the ``allowed`` alternatives."""
        fitted = self._columns(allowed)
        net = np.eye(self._size)
        net[fitted] -= inverse(self._curvature(fitted)) @ self.information[fitted]
        return net

    def findings(self, tested: Sequence[int], allowed: Sequence[int] = ()) -> list[Finding]:
        """The test of each alternative that is not already in the model or ``allowed`` for."""
        net = self._net(allowed)

        def net_diagonal(matrix: Array) -> Array:
            return np.sum(net * (matrix @ net), axis=0)

        information = net_diagonal(self.information)
        is_testable = information > _OWN_SHARE * self.information.diagonal() + _FREE
        # One surprising row in a small cell would pass for strong evidence under the normal limit.
        # It also raises the observed variance of the score, which then counts for the model's.
        by_chance = _CHANCE * np.abs(net_diagonal(self.model_variance)) + 1e-300
        surprise = np.maximum(net_diagonal(self.observed_variance) / by_chance, 1.0)

        found = []
        for number in tested:
            kept = is_testable[self._positions[number]]
            columns = self._positions[number][kept]
            if len(columns):
                weights = self.alternatives[number].weights[kept]
                scaled = net[:, columns] * np.sqrt(weights / information[columns])
                statistic = np.sum((self.score @ scaled) ** 2 / surprise[columns])
                found.append(Finding(number, _tail(statistic, *self._cumulants(scaled))))
        return found

    def step(self, alternatives: Sequence[int]) -> Array:
        """One scoring step in the parameters and then in these alternatives, once they join."""
        columns = self._columns(alternatives)
        added = slice(self._n_parameters, None)
        return -inverse(self._curvature(columns))[:, added] @ self.score[columns[added]]

    def gain(self, alternatives: Sequence[int], allowed: Sequence[int]) -> float:
        """The log-likelihood per observation that these alternatives would add, beyond chance."""
        net = self._net(allowed)[:, self._columns(alternatives)[self._n_parameters :]]
        covariance = inverse(net.T @ self.information @ net + _FREE * np.eye(net.shape[1]))
        score = self.score @ net
        clusters = self._cluster_sums.units(net)
        variance = clusters.T @ clusters if len(clusters) else net.T @ self.model_variance @ net
        by_chance = np.sum(covariance * variance)
        return float(score @ covariance @ score - by_chance) / (2 * self._nobs)

    def _cumulants(self, combinations: Array) -> tuple[float, float, float]:
        """The first three cumulants of the sum of the squares of some combinations of scores."""
        clusters = self._cluster_sums.units(combinations)
        if not len(clusters):
            rows = np.flatnonzero(combinations.any(axis=1))
            used = combinations[rows]
            gram = used.T @ self.model_variance[np.ix_(rows, rows)] @ used
            return np.trace(gram), 2 * np.vdot(gram, gram), 8 * np.vdot(gram @ gram, gram)

        gram = clusters.T @ clusters
        # A cluster's own square does not change with its sign.
        own = np.sum(clusters**2, axis=1)
        with_all = np.sum(clusters @ gram * clusters, axis=1)
        second = np.sum(gram**2) - own @ own
        third = np.sum(gram @ gram * gram) - 3 * own @ with_all + 2 * np.sum(own**3)
        return np.trace(gram), 2 * second, 8 * third


def _tail(statistic: float, mean: float, variance: float, third: float) -> float:
    """The upper tail of the shifted gamma distribution with these cumulants.

    That distribution starts above zero, so a small statistic is referred to the unshifted one.
    """
    if not variance > 1e-9 * mean**2:
        return 1.0
    skewness = max(third / variance**1.5, 1e-3)
    shape = 4 / skewness**2
    point = shape + (statistic - mean) * np.sqrt(shape / variance)
    shifted = special.gammaincc(shape, max(point, 0.0))
    if statistic >= mean:
        return float(shifted)
    return float(min(shifted, special.gammaincc(mean**2 / variance, statistic * mean / variance)))

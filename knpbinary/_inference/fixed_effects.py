"""What fixed effects mean for standard errors, whether they are absorbed or have columns.

**Counting.** Groups whose outcome never varies count for nothing: not as parameters, and not as
rows or clusters in a small-sample factor. Effects that are nested in clusters do not count as
parameters in that factor, as in fixest.

**Sampled groups.** Where groups are many and short, it is they that were sampled. So the errors of
effects are clustered by them, unless the caller has said how to estimate those.

**A group's own noise.** The fitted mean index of group g has the error ``e_g = sum(s) / sum(W)``,
over its rows' scores s and information W. This is independent of every other error. Clusters that
contain the group cannot see it, since its scores sum to zero, and so it is added. A mean over many
groups has it in their fitted values already, and so there it is left out.

**Absorbed levels.** Their effects move with the other parameters, by their loadings, and have the
further error ``inv(D'WD) D's``, where D holds their dummies.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, chunks, gram_factor, group_sums, inverse
from knpbinary._base.levels import Levels, NormalEquations
from knpbinary._base.parallel import over_chunks
from knpbinary._inference.estimate import CovarianceOptions, Estimate, SamplingDesign, SolvedFit
from knpbinary._likelihood.clusters import Category, Clusters, is_nested
from knpbinary._likelihood.objective import Problem, row_curvature
from knpbinary._likelihood.sample import Sample, ScoreChunks, ScoreCovariance

# The information of a group that has none.
_FLOOR = 1e-12
# A row that is all but alone in its level has no residual to scale up.
_MAX_LEVERAGE = 0.99
# The rows times values of the levels' noise that are held at once.
_NOISE_ENTRIES = 1_000_000


def count_constant_columns(sample: Sample) -> int:
    """The number of levels that have a column, and whose outcome never varies."""
    if not sample.categories or sample.groups is not None:
        return 0
    certainty, _ = sample.certainty(sample.categories)
    return int(np.count_nonzero(certainty))


def counted_parameters(sample: Sample, edf: float, used: Array) -> float:
    """The parameters less the effects that are nested in clusters, in the rows ``used``."""
    nested = [
        category for category in sample.categories if _containing(sample, category) is not None
    ]
    if not nested:
        return edf
    return edf + 1 - Levels.of(category.codes for category in nested).rank(used)


def _containing(sample: Sample, category: Category) -> Array | None:
    """The rows' clusters, in a dimension where each level of a category is within one cluster."""
    clusters = sample.clusters
    if clusters is None:
        return None
    whole = (codes for share, codes in clusters.partitions if share == 1)
    return next((codes for codes in whole if is_nested(codes, category.codes)), None)


def sampled_category(sample: Sample, as_given: SamplingDesign) -> Category | None:
    """The largest category, if it has more groups than rows in each and the caller named no design.

    The states of a large survey are all there are, and more data would add rows to each.
    """
    if as_given.clusters is not None or as_given.cov_options.chosen or not sample.categories:
        return None
    largest = sample.categories[0]
    return largest if largest.size**2 >= sample.counts.sum() else None


def design_for_effects(
    sample: Sample, design: SamplingDesign, as_given: SamplingDesign
) -> SamplingDesign:
    """A fit's design, with clusters for any :func:`sampled_category` beside those that it has."""
    category = sampled_category(sample, as_given)
    if category is None:
        return design
    clusters = Clusters.of([category.codes])
    if (own := design.clusters) is not None:
        shares = [1.0, *(own.shares or [1.0])]
        clusters = Clusters.of([category.codes, *own.dimensions], shares=shares)
    clustered = SamplingDesign.of(clusters, replace(design.cov_options, cov_type="cluster"))
    return replace(clustered, dispersion=design.dispersion)


class NestedGroups(NamedTuple):
    """A ``category`` each of whose levels lies within one of the rows' ``clusters``."""

    category: Category
    clusters: Array

    @classmethod
    def of(cls, sample: Sample) -> NestedGroups | None:
        """The largest category that is nested in a sample's clusters, if any is."""
        for category in sample.categories:
            if (clusters := _containing(sample, category)) is not None:
                return cls(category, clusters)
        return None

    def unseen(self, shares: sparse.csr_array) -> Array:
        """The part of each group's noise that the variation of some means lacks, (groups, means).

        ``shares`` has the rows' shares in the means, (means, rows). The spread between clusters
        shows the variance of a cluster's noise, but for the share that it has in the mean.
        """
        ones = np.ones(len(self.clusters))
        in_clusters = group_sums(shares.T, self.clusters, ones, self.clusters.max() + 1).toarray()
        cluster_of = np.zeros(self.category.size, dtype=int)
        cluster_of[self.category.codes] = self.clusters
        return np.sqrt(in_clusters[cluster_of].clip(0, 1))


class RowsAtFit(NamedTuple):
    """What each row says of its index, all (n,).

    Attributes
    ----------
    scores : ndarray
        The derivative of the log-likelihood, for a unit of the row's weight.
    information, curvature, variance : ndarray
        The expected curvature, the one that inference uses, and the score's variance under the
        model, all with the row's weight.
    """

    scores: Array
    information: Array
    curvature: Array
    variance: Array

    @classmethod
    def of(cls, solved: SolvedFit, *, observed: bool = False) -> RowsAtFit:
        """The rows at a fit. The curvature is the expected one, unless it is to be ``observed``."""
        sample, problem, fit = solved
        scores, information, curvature, variance = np.zeros((4, len(sample.y)))

        def add(rows: slice) -> None:
            weights = sample.weights[rows]
            for terms in problem.answers(fit.coef, fit.distribution, rows):
                density = terms.expansion.density
                scores[rows] -= terms.first * density
                information[rows] += weights * terms.expected * density**2
                variance[rows] += weights * fit.criterion.loss.first_variance(terms) * density**2
                if observed:
                    curvature[rows] += row_curvature(terms, weights, "observed").twice_in_index

        over_chunks(add, problem.row_chunks())
        variance *= sample.sampling_weights
        return cls(scores, information, curvature if observed else information, variance)

    def noise_of(self, groups: Category) -> tuple[Array, Array]:
        """Each group's information, and the standard deviation of its own noise."""
        totals = np.bincount(groups.codes, self.information) + _FLOOR
        return totals, np.sqrt(np.bincount(groups.codes, self.variance)) / totals


def level_leverage(sample: Sample, rows: RowsAtFit | None, cov_options: CovarianceOptions) -> Array:
    """The leverage that an observation in each row has through its fixed effects.

    It is exact for one category, and for several that cross evenly. Only the robust errors of
    shares allow for it, and for any others it is zero.
    """
    left = np.ones(len(sample.y))
    is_plain = cov_options.cov_type == "HC0" and cov_options.use_correction
    if rows is not None and is_plain and sample.outcome.is_quasi:
        for category in sample.categories:
            totals, _ = rows.noise_of(category)
            left *= 1 - rows.information / sample.counts / totals[category.codes]
    return (1 - left).clip(0, _MAX_LEVERAGE)


def cluster_pull(sample: Sample, rows: RowsAtFit | None, clusters: Array) -> Array:
    """How far each row's cluster has moved the row's index through those levels that have columns.

    It is what leaving the cluster out would undo, to first order and for levels that cross evenly.
    """
    pull = np.zeros(len(clusters))
    if rows is not None and sample.groups is None:
        for category in sample.categories:
            _, cells = np.unique(clusters * category.size + category.codes, return_inverse=True)
            totals, _ = rows.noise_of(category)
            pull += np.bincount(cells, sample.weights * rows.scores)[cells] / totals[category.codes]
    return pull


def hidden_factor(solved: SolvedFit, rows: RowsAtFit) -> Array | None:
    """A factor of the covariance that the noise of groups adds, if clusters contain them.

    Groups with columns have a row each. Absorbed ones have a single row, for their mean.
    """
    sample, _, fit = solved
    groups = NestedGroups.of(sample)
    if groups is None:
        return None
    category = groups.category
    information, sd = rows.noise_of(category)
    if _first_level(sample, category) is not None:
        return np.linalg.norm(information * sd) / information.sum() * np.eye(1, fit.size)
    # Solving with the Hessian turns a group's column of it into the step that raises that group.
    sums = np.zeros((category.size, fit.size))
    for chunk, terms, jacobian in solved.linearised():
        weights = sample.weights[chunk] * terms.expected * terms.expansion.density
        sums += group_sums(jacobian, category.codes[chunk], weights, category.size)
    return sd[:, None] * sums @ inverse(solved.curvature("expected"))


def _first_level(sample: Sample, category: Category) -> int | None:
    """The number of a category's first level among the absorbed ones, if it is absorbed."""
    for levels in () if sample.x.groups is None else sample.x.groups.T:
        first = int(levels[0] - category.codes[0])
        if np.array_equal(levels - first, category.codes):
            return first
    return None


class ScoresWithLevels(ScoreCovariance):
    """The sums of a fit's scores, and their covariance with those of the absorbed levels."""

    def __init__(self, sample: Sample, size: int, level_scores: Array) -> None:
        super().__init__(sample, size)
        assert sample.groups is not None
        self._of_levels = sample.groups.levels.dummies(level_scores)
        self._across = np.zeros((sample.groups.levels.size, size))

    def add(self, terms: Array, rows: slice = slice(None)) -> None:
        """Add what these rows contribute for each unit of their weight, (rows, size)."""
        super().add(terms, rows)
        if self.row_share:
            weights = self.sample.weights[rows] * self.sample.sampling_weights[rows]
            self._across += self._of_levels[rows].T @ (np.asarray(terms) * weights[:, None])

    def level_factor(self, root: Array, estimated: float | None) -> Array:
        """The columns that the levels' scores add to a ``root`` of these scores' variance.

        They have a small-sample factor for one parameter only, which a question then scales. In
        two ways, variances are cut back to be positive, and their covariance would not fit them.
        """
        if len(self.sums) > 1:
            return np.zeros((len(root), len(self._across)))
        sample = self.sample
        used = sample.is_informative
        one = None if estimated is None else 1
        across = self.row_share * self.factor(None, one, used) * self._across
        for (weight, groups), sums in zip(self.partitions, self.sums, strict=True):
            assert sample.clusters is not None
            of_levels = group_sums(self._of_levels, groups, sample.weights, len(sums))
            own = weight * self.factor(groups, one, used) * sample.clusters.dual(sums)
            across += of_levels.T @ own
        across *= np.sqrt(self.factor(None, estimated, used) / self.factor(None, one, used))
        scale = np.linalg.norm(root, axis=0) + 1e-150
        return np.linalg.lstsq((root / scale).T, (across / scale).T, rcond=1e-7)[0]


class LevelErrors:
    """The errors that an estimate's absorbed levels add to values. Use :meth:`of`.

    Each method takes the values' ``gradient`` in the levels' effects, (levels, values).
    """

    def __init__(self, estimate: Estimate) -> None:
        self._cov_options = estimate.design.cov_options
        self._edf = estimate.edf
        self._level_factor = estimate.level_factor
        self.sample = sample = estimate.sample()
        self._levels = Levels(np.asarray(sample.x.groups))

        fit = estimate.fit
        is_efficient = fit.criterion.loss.efficient
        self._trusts_model = is_efficient and self._cov_options.cov_type == "nonrobust"
        # The observed curvature is taken where it is sure to be positive, as Probit's is.
        observed = is_efficient and not fit.distribution.size and fit.curvature == "observed"
        no_columns = np.empty((len(sample.y), 0))
        at_fit = Problem(no_columns, fit.index(sample.x), sample.y, sample.weights, fit.criterion)
        solved = SolvedFit(sample, at_fit, replace(fit, coef=np.zeros(0)))
        self._rows = RowsAtFit.of(solved, observed=observed and estimate.design.allows_for_groups)
        self._equations = NormalEquations(self._levels, self._rows.curvature)

    @classmethod
    def of(cls, estimate: Estimate) -> LevelErrors:
        """An estimate's errors, which take a pass over its rows and so are kept."""
        if "level errors" not in estimate.cache:
            estimate.cache["level errors"] = cls(estimate)
        return estimate.cache["level errors"]

    def estimable(self, gradient: Array) -> Array:
        """The gradient without any part that the data cannot answer."""
        weighted = self._levels.dummies(np.sqrt(self._rows.curvature))
        return (weighted.T @ weighted) @ self._equations.solve(gradient)

    def deviations(self, gradient: Array) -> tuple[Array | float, Array]:
        """The part of the errors that joins the fit's deviations, and a factor of the rest."""
        sample = self.sample
        rows = self._rows
        scores = rows.scores / np.sqrt(1 - level_leverage(sample, rows, self._cov_options))
        if self._trusts_model:
            # The root of the information stands for the score, which is right for a variance.
            scores = np.sqrt(rows.curvature / sample.weights)
        by_level = self._equations.solve_centred(gradient)
        sums = ScoreCovariance(sample, gradient.shape[1])
        sums.add_products(self._levels.dummies(scores), by_level)
        if self._level_factor is None:
            return 0.0, gram_factor(sums.variance())

        used = sample.is_informative
        one = estimated = None
        if self._cov_options.corrected:
            one = 1
            estimated = counted_parameters(sample, self._edf, used)
        shared = self._level_factor @ by_level
        variance = sums.variance(one, used=used)
        # Rounding can leave less than nothing, so the scale is that of the parts.
        scale = np.sqrt(variance.diagonal().clip(0) + np.sum(shared**2, axis=0)) + 1e-150
        values, vectors = np.linalg.eigh((variance - shared.T @ shared) / np.outer(scale, scale))
        own = np.sqrt(values.clip(0))[:, None] * vectors.T * scale
        widening = np.sqrt(sums.factor(None, estimated, used) / sums.factor(None, one, used))
        return widening * shared, widening * own

    def terms(self, gradient: Array) -> ScoreChunks:
        """Each chunk of rows with what a unit of their weight adds to the values."""
        by_level = self._equations.solve_centred(gradient)
        for rows in chunks(len(self.sample.y), _NOISE_ENTRIES // gradient.shape[1] + 1):
            yield rows, self._levels.at_rows(by_level, rows) * self._rows.scores[rows, None]

    def hidden(self, gradient: Array, in_constant: Array) -> Array | None:
        """What the noise of each nested group adds, (groups, values), if those are absorbed.

        The effects are centred, so their mean acts through the derivative ``in_constant``.
        """
        groups = NestedGroups.of(self.sample)
        first = None if groups is None else _first_level(self.sample, groups.category)
        if groups is None or first is None:
            return None
        information, sd = self._rows.noise_of(groups.category)
        own = gradient[first : first + len(sd)]
        through_mean = np.outer(information / information.sum(), in_constant - own.sum(axis=0))
        return sd[:, None] * (own + through_mean)

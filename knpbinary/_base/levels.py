"""The levels of absorbed categories: least squares on their dummies, and their effects.

With D the dummies and h the rows' weights, the normal equations have the matrix ``D' diag(h) D``.
The block of one category is diagonal, so the largest is eliminated exactly. What is left, a Schur
complement, is factorised if it is small. A large one has one of two kinds. If the levels are well
linked, conjugate gradients solve it in a few steps. If they are not, as with firms that few workers
join, it is so sparse that its factors are too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from knpbinary._base.arrays import Array, weighted_gram

# The most levels, beyond those of the largest category, whose equations are held as a dense matrix.
_FACTORISED = 1100
# A table of the largest category against the others is dense up to this many cells for each row.
_DENSE_CELLS = 20
# Two categories can trade a constant. This ridge, relative to the diagonal, picks one solution.
_RIDGE = 1e-10
# The weight of a level that has none.
_FLOOR = 1e-12
# Conjugate gradients stop at this relative residual, or give way after this many steps.
_TOLERANCE = 1e-9
_MAX_STEPS = 100

#: The index of a row in a group whose outcome never varies. There F is 0 or 1 to the last digit.
CERTAIN_INDEX = 1000.0


class Levels:
    """The level that each row has in each category.

    Attributes
    ----------
    codes : ndarray of int, (rows, categories)
        Levels are numbered through all the categories, of which the largest comes first.
    size, n_first : int
        The number of all levels, and of those of the first category.
    are_well_linked : bool
        It turns false once conjugate gradients have failed, so that they are not tried again.
    """

    def __init__(self, codes: Array) -> None:
        self.codes = np.asfortranarray(codes, dtype=np.intp)
        self.are_well_linked = True
        self.size = int(codes.max()) + 1
        self.n_first = int(codes[:, 0].max()) + 1

    @classmethod
    def of(cls, categories: Iterable[Array]) -> Levels:
        """The levels of some categories, each of which numbers its own from zero."""
        codes = np.column_stack(list(categories))
        sizes = codes.max(axis=0) + 1
        return cls(codes + np.cumsum(sizes) - sizes)

    def at_rows(self, by_level: Array, rows: slice = slice(None)) -> Array:
        """``D @ by_level`` at some rows: the sum of the values, (levels, ...), of their levels."""
        return summed_at(by_level, self.codes[rows])

    def sums(self, values: Array, rows: slice = slice(None)) -> Array:
        """``D.T @ values``: the sums within levels of some rows' values, which are (rows, ...)."""
        return sums_within(values, self.codes[rows], self.size)

    def coefficients(self, x: Array, weights: Array) -> Array:
        """The weighted regression of the columns of x on the dummies, (levels, columns)."""
        equations = NormalEquations(self, weights)
        coefficients = equations.solve(self.sums(x * weights[:, None]))
        if self.size == self.n_first:
            return coefficients
        # A second round takes out what the ridge has left, so that an exact fit is seen as one.
        left_over = x - self.at_rows(coefficients)
        return coefficients + equations.solve(self.sums(left_over * weights[:, None]))

    def residuals(self, x: Array, weights: Array) -> Array:
        """The residuals of the regression of :meth:`coefficients`."""
        return x - self.at_rows(self.coefficients(x, weights))

    def dummies(self, values: Array, rows: slice = slice(None)) -> sparse.csr_array:
        """``diag(values) @ D`` at some rows, (rows, levels)."""
        codes = self.codes[rows]
        n_rows, n_categories = codes.shape
        starts = n_categories * np.arange(n_rows + 1)
        entries = np.repeat(values, n_categories)
        return sparse.csr_array((entries, codes.ravel(), starts), (n_rows, self.size))

    def weighted_sums(self, x: Array, weights: Array, rows: slice) -> Array:
        """``D.T @ diag(weights) @ x`` at some rows, for an x that is held column by column."""
        summing = self.dummies(weights, rows).T
        return np.array([summing @ column for column in x.T]).reshape(-1, self.size).T

    def free_directions(self, rows: Array) -> sparse.csr_array:
        """Changes in the levels' effects that move none of the rows in a mask, (levels, k).

        In each connected set of the first category and another, the one can rise as the other
        falls. A level without rows is a set by itself.
        """
        first, *others = self.codes.T
        if not others:
            return sparse.csr_array(sparse.identity(self.size))[:, self.sums(1.0 * rows) == 0]
        directions = []
        for other in others:
            ends = (first[rows], other[rows])
            links = sparse.coo_matrix((np.ones(rows.sum()), ends), (self.size, self.size))
            n_sets, set_of = csgraph.connected_components(links, directed=False)
            signs = np.zeros(self.size)
            signs[first] = 1.0
            signs[other] = -1.0
            entries = (signs, (np.arange(self.size), set_of))
            directions.append(sparse.csr_array(entries, (self.size, n_sets)))
        return sparse.csr_array(sparse.hstack(directions))

    def rank(self, rows: Array) -> int:
        """The rank of the dummies at the rows in a mask.

        With three or more categories and very many levels, it may be a little too high: only the
        connected sets of the first category with each other one are then counted.
        """
        in_use = self.sums(1.0 * rows) > 0
        n_categories = self.codes.shape[1]
        if n_categories > 2 and self.size - self.n_first <= _FACTORISED:
            complement = _dense(NormalEquations(self, 1.0 * rows).complement())
            eigenvalues = linalg.eigvalsh(complement)
            return int(in_use[: self.n_first].sum() + np.sum(eigenvalues > 1e-9 * rows.sum()))
        n_lost = np.count_nonzero(abs(self.free_directions(rows)).T @ in_use)
        return int(in_use.sum() - n_lost)

    @cached_property
    def crossing(self) -> _CrossTabulation:
        """The table of the first category's levels against those of all the other categories."""
        others = self.codes[:, 1:] - self.n_first
        first = np.broadcast_to(self.codes[:, :1], others.shape)
        return _CrossTabulation(first, others, (self.n_first, self.size - self.n_first))

    @cached_property
    def among_others(self) -> _CrossTabulation:
        """The table of each category but the first against the later ones."""
        others = self.codes[:, 1:] - self.n_first
        earlier, later = np.triu_indices(others.shape[1], 1)
        size = self.size - self.n_first
        return _CrossTabulation(others[:, earlier], others[:, later], (size, size))


def summed_at(by_level: Array, codes: Array) -> Array:
    """Each row's sum of ``by_level``, (levels, ...), over its ``codes``, (rows, categories)."""
    total = by_level.take(codes[:, 0], axis=0)
    for column in codes.T[1:]:
        total += by_level.take(column, axis=0)
    return total


def sums_within(values: Array, codes: Array, size: int) -> Array:
    """The sums of the rows' values, (rows, ...), within each of ``size`` levels, (size, ...)."""
    if values.ndim == 1:
        return reduce(add, (np.bincount(column, values, size) for column in codes.T))
    n_rows, n_categories = codes.shape
    starts = n_categories * np.arange(n_rows + 1)
    dummies = sparse.csc_array((np.ones(codes.size), codes.ravel(), starts), (size, n_rows))
    return dummies @ values


class _CrossTabulation:
    """A block of ``D' diag(h) D``, ready to be filled for any weights h.

    Row i adds its weight to the cell ``(down[i, k], across[i, k])`` for each k. A large table is
    sparse.
    """

    def __init__(self, down: Array, across: Array, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._per_row = down.shape[1]
        self._cells = (down.astype(np.int64) * shape[1] + across).ravel()
        self._occupied = None
        if shape[0] * shape[1] > _DENSE_CELLS * len(down):
            occupied, self._cells = np.unique(self._cells, return_inverse=True)
            self._occupied = np.divmod(occupied, shape[1])

    def filled(self, weights: Array) -> Array | sparse.csr_array:
        """The total weight in each cell."""
        if self._per_row != 1:
            weights = np.repeat(weights, self._per_row)
        if self._occupied is None:
            totals = np.bincount(self._cells, weights, self._shape[0] * self._shape[1])
            return totals.reshape(self._shape)
        return sparse.csr_array((np.bincount(self._cells, weights), self._occupied), self._shape)


class NormalEquations:
    """The equations ``D' diag(h) D b = sums`` of a regression on the dummies, with weights h."""

    def __init__(self, levels: Levels, weights: Array) -> None:
        self._levels = levels
        self._weights = weights
        self._n_first = levels.n_first
        diagonal = levels.sums(weights)
        self._first = diagonal[: levels.n_first, None] + _FLOOR
        self._others = diagonal[levels.n_first :, None] + _FLOOR
        self._ridge = _RIDGE * self._others + _FLOOR

    @cached_property
    def _crossing(self) -> Array | sparse.csr_array:
        return self._levels.crossing.filled(self._weights)

    @cached_property
    def _among_others(self) -> Array | sparse.csr_array:
        """The block of all categories but the first, off its diagonal."""
        upper = self._levels.among_others.filled(self._weights)
        return upper + upper.T

    def complement(self, ridge: Array | float = 0.0) -> Array | sparse.csc_matrix:
        """The Schur complement ``B - C' inv(A) C``, where A is the first category's block."""
        crossing = self._crossing
        diagonal = (self._others + ridge)[:, 0]
        if len(diagonal) > _FACTORISED:
            crossing = sparse.csr_array(crossing)
            own = sparse.csr_array(self._among_others) + sparse.csr_array(sparse.diags(diagonal))
            return sparse.csc_matrix(own - crossing.T @ (crossing * (1 / self._first)))
        if isinstance(crossing, np.ndarray):
            through_first = weighted_gram(crossing, 1 / self._first[:, 0])
        else:
            through_first = _dense(crossing.T @ (crossing * (1 / self._first)))
        return _dense(self._among_others) + np.diag(diagonal) - through_first

    @cached_property
    def _by_factors(self) -> Callable[[Array], Array]:
        """The function that solves with the complement by its LU factors."""
        complement = self.complement(self._ridge)
        if isinstance(complement, np.ndarray):
            factors = linalg.lu_factor(complement, check_finite=False)
            return partial(linalg.lu_solve, factors, check_finite=False)
        options = {"SymmetricMode": True}
        return splu(complement, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve

    def solve(self, sums: Array) -> Array:
        """The dummies' coefficients, from the weighted sums within levels, (levels, ...)."""
        first, others = np.split(sums.reshape(len(sums), -1), [self._n_first])
        means = first / self._first
        if not len(others):
            return means.reshape(sums.shape)
        left_over = others - self._crossing.T @ means
        of_others = None
        if len(others) > _FACTORISED and self._levels.are_well_linked:
            of_others = self._by_conjugate_gradients(left_over)
            self._levels.are_well_linked = of_others is not None
        if of_others is None:
            of_others = self._by_factors(left_over)
        of_first = means - self._crossing @ of_others / self._first
        return np.vstack([of_first, of_others]).reshape(sums.shape)

    def solve_centred(self, sums: Array) -> Array:
        """The coefficients of :meth:`solve`, shifted so that ``D b`` has weighted mean zero."""
        coefficients = self.solve(sums)
        coefficients[: self._n_first] -= sums[: self._n_first].sum(axis=0) / self._first.sum()
        return coefficients

    def _by_conjugate_gradients(self, targets: Array) -> Array | None:
        """Solve with the complement for all columns at once; ``None`` if that is slow."""
        solution = np.zeros_like(targets)
        residual = targets.copy()
        direction = residual / self._others
        size = np.sum(residual * direction, axis=0)
        enough = _TOLERANCE**2 * size + 1e-24
        for _ in range(_MAX_STEPS):
            is_open = size > enough
            if not is_open.any():
                return solution
            # The complement times the direction, without forming the complement.
            through_first = self._crossing.T @ (self._crossing @ direction / self._first)
            own = self._among_others @ direction + (self._others + self._ridge) * direction
            image = own - through_first
            length = is_open * size / (np.sum(direction * image, axis=0) + 1e-300)
            solution += length * direction
            residual -= length * image
            scaled = residual / self._others
            new_size = np.sum(residual * scaled, axis=0)
            direction = scaled + direction * new_size / (size + 1e-300)
            size = new_size
        return None


def _dense(matrix: Array | sparse.sparray) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@dataclass(frozen=True)
class LevelEffects:
    """The fixed effects: what each level of the absorbed categories adds to the index.

    Attributes
    ----------
    values : ndarray, (levels,)
    certainty : ndarray of int, (levels,)
        From :func:`certainty_of`. A level where it is not zero has an infinite effect.
    n_first : int
        The number of levels in the first category.
    mean : float
        The mean effect over the rows, weighted by their information. A finished fit's is zero.
    loadings : ndarray, (levels, parameters), or None
        Minus the derivative of each fitted value in each of the model's other parameters.
    variances : ndarray, (levels,), or None
        The variance of each value, with the other parameters held fixed.
    """

    values: Array
    certainty: Array
    n_first: int
    mean: float = 0.0
    loadings: Array | None = None
    variances: Array | None = None

    def at(self, codes: Array) -> Array:
        """The sum of the effects of each row's levels."""
        outcome = certain_outcome(self.certainty, codes)
        return np.where(outcome != 0, CERTAIN_INDEX * outcome, summed_at(self.values, codes))

    def centred(self) -> LevelEffects:
        """The effects less their mean."""
        values = self.values.copy()
        values[: self.n_first] -= self.mean
        return replace(self, values=values, mean=0.0)


def certainty_of(levels: Levels, y: Array) -> Array:
    """For each level, a number that is positive if its outcomes are all 1, or negative if all 0.

    It is zero for any other level. Once the rows of such levels are set aside, further levels may
    have only one outcome left. Those found in a later round get a smaller absolute value.
    """
    found_in_round = np.zeros(levels.size, dtype=int)
    signs = np.zeros(levels.size, dtype=int)
    remaining = np.ones(len(y))
    while True:
        has_ones = levels.sums(remaining * (y > 0)) > 0
        has_zeros = levels.sums(remaining * (y < 1)) > 0
        is_new = has_ones != has_zeros
        if not is_new.any():
            return signs * (found_in_round.max() + 1 - found_in_round)
        found_in_round[is_new] = found_in_round.max() + 1
        signs[is_new] = np.where(has_ones[is_new], 1, -1)
        remaining *= levels.at_rows(is_new.astype(int)) == 0


def certain_outcome(certainty: Array, codes: Array) -> Array:
    """For each row, 1 or -1 if its levels make the outcome 1 or 0 for certain, and otherwise 0."""
    if not certainty.any():
        return np.zeros(len(codes), dtype=int)
    own = certainty[codes]
    return np.sign(own.max(axis=1).clip(min=0) + own.min(axis=1).clip(max=0))

"""A matrix most of whose columns are rare dummies, held as a dense part and a sparse one.

Even once it is standardised, a rare level's dummy has one value in nearly all rows. So it is a
constant plus a sparse column, and its products need only the few other rows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray
from scipy import sparse

#: Splitting pays from this many rare columns and rows on.
MIN_COLUMNS = 80
MIN_ROWS = 1000
#: A column is rare if it leaves its usual value in at most this share of some sampled rows.
RARE_SHARE = 0.1
_SAMPLED_ROWS = 63


class SparseColumns(NamedTuple):
    """The rare columns of a matrix, held as ``outer(row_scale, usual) + departures``.

    Attributes
    ----------
    positions : ndarray, (columns,)
        Where the columns stand in the whole matrix.
    row_scale : ndarray, (rows,)
        What each row has been multiplied by; at first, ones.
    usual : ndarray, (columns,)
        The value that each column has in most rows.
    departures : csr_array, (rows, columns)
    """

    positions: NDArray
    row_scale: NDArray
    usual: NDArray
    departures: sparse.csr_array

    def take(self, rows: slice | NDArray) -> SparseColumns:
        """Some of the rows."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return self._replace(row_scale=self.row_scale[rows], departures=self.departures[rows])

    def select(self, columns: NDArray, positions: NDArray) -> SparseColumns:
        """Some of the columns, in new positions."""
        if np.array_equal(columns, np.arange(len(self.usual))):
            return self._replace(positions=positions)
        departures = self.departures[:, columns]
        return SparseColumns(positions, self.row_scale, self.usual[columns], departures)

    def times_rows(self, factors: NDArray) -> SparseColumns:
        """The columns with each row multiplied by its factor."""
        departures = _times_entries(
            self.departures, np.repeat(factors, np.diff(self.departures.indptr))
        )
        return self._replace(row_scale=self.row_scale * factors, departures=departures)

    def scaled(self, center: NDArray, scale: NDArray) -> SparseColumns:
        """``(x - center) / scale``, for columns whose rows have not been multiplied."""
        departures = _times_entries(self.departures, 1 / scale[self.departures.indices])
        return self._replace(usual=(self.usual - center) / scale, departures=departures)

    def ends(self) -> NDArray:
        """Each column's least and greatest value, (2, columns), if no row has been multiplied."""
        by_column = self.departures.tocsc()
        return self.usual + np.vstack(
            [by_column.min(axis=0).toarray(), by_column.max(axis=0).toarray()]
        )

    def weighted_sums(self, weights: Any) -> NDArray:
        """``weights @ columns``, where the weights are (..., rows), and may be sparse."""
        of_departures = weights @ self.departures
        if sparse.issparse(of_departures):
            of_departures = of_departures.toarray()
        return np.multiply.outer(weights @ self.row_scale, self.usual) + of_departures


def _times_entries(matrix: sparse.csr_array, factors: NDArray) -> sparse.csr_array:
    """A sparse matrix with each stored entry multiplied by its factor."""
    return sparse.csr_array((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)


class SplitMatrix(NDArrayOperatorsMixin):
    """The ``rare`` columns, with the ``dense`` ones in the other positions.

    It stands in for an array. Slices, matrix products and the scaling of rows keep to the split
    form, and anything else writes the matrix out first.
    """

    ndim = 2

    def __init__(self, dense: NDArray, rare: SparseColumns) -> None:
        self.dense = dense
        self.rare = rare
        self.shape = (len(dense), dense.shape[1] + len(rare.positions))
        self.size = self.shape[0] * self.shape[1]
        self.dtype = dense.dtype
        self.is_dense = np.ones(self.shape[1], dtype=bool)
        self.is_dense[rare.positions] = False

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        rare = self.rare
        usual = np.zeros(self.shape[1])
        usual[rare.positions] = rare.usual
        out = np.outer(usual, rare.row_scale).T
        out[:, self.is_dense] = self.dense
        departures = rare.departures.tocoo()
        out[departures.row, rare.positions[departures.col]] += departures.data
        return out.astype(dtype or float, copy=False)

    @property
    def T(self) -> NDArray:
        """The transpose, written out."""
        return np.asarray(self).T

    def astype(self, dtype: Any, *, copy: bool = True) -> SplitMatrix:
        """The matrix with its dense columns in another precision."""
        return SplitMatrix(self.dense.astype(dtype, copy=copy), self.rare)

    def within_part(self, columns: Any) -> NDArray:
        """The position of each of some columns among the dense ones, or among the rare ones."""
        ranks = np.where(self.is_dense, np.cumsum(self.is_dense), np.cumsum(~self.is_dense))
        return ranks[columns] - 1

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, None)
        if columns is None:
            return SplitMatrix(self.dense[rows], self.rare.take(rows))
        is_dense = self.is_dense[columns]
        within = self.within_part(columns)
        if is_dense.all():
            return self.dense[rows][:, within]
        if not is_dense.ndim:
            return np.asarray(self[rows, [columns]])[:, 0]
        rare = self.rare.take(rows).select(within[~is_dense], np.flatnonzero(~is_dense))
        if isinstance(columns, slice) and columns.start is None and columns.step is None:
            # As with an array, the first columns need no copy.
            return SplitMatrix(self.dense[rows][:, : is_dense.sum()], rare)
        return SplitMatrix(self.dense[rows][:, within[is_dense]], rare)

    def __setitem__(self, key: tuple[slice, Any], values: NDArray) -> None:
        rows, columns = key
        if not self.is_dense[columns].all():
            raise IndexError("Only the dense columns can be set.")
        self.dense[rows, self.within_part(columns)] = values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and len(inputs) == 2:
            left, right = inputs
            if ufunc is np.matmul and left is self:
                coef = np.asarray(right)
                rare = self.rare
                of_rare = coef[rare.positions]
                of_usual = np.multiply.outer(rare.row_scale, rare.usual @ of_rare)
                return self.dense @ coef[self.is_dense] + of_usual + rare.departures @ of_rare
            if ufunc is np.matmul:
                return self.weighted_sums(left)
            if ufunc is np.multiply and left is self and np.shape(right) == (len(self), 1):
                return SplitMatrix(self.dense * right, self.rare.times_rows(right[:, 0]))
        written_out = (np.asarray(x) if isinstance(x, SplitMatrix) else x for x in inputs)
        return getattr(ufunc, method)(*written_out, **options)

    def weighted_sums(self, weights: Any) -> NDArray:
        """``weights @ self``, where the weights may be sparse."""
        out = np.empty((*weights.shape[:-1], self.shape[1]))
        out[..., self.is_dense] = weights @ self.dense
        out[..., self.rare.positions] = self.rare.weighted_sums(weights)
        return out

    def gram(self, weights: NDArray) -> NDArray:
        """``self.T @ diag(weights) @ self``."""
        rare = self.rare
        weighted = rare.times_rows(weights)
        of_rare = np.outer(rare.usual, rare.weighted_sums(weighted.row_scale))
        of_rare += np.outer(rare.row_scale @ weighted.departures, rare.usual)
        of_rare += (weighted.departures.T @ rare.departures).toarray()
        across = weighted.weighted_sums(self.dense.T)

        order = np.argsort(np.r_[np.flatnonzero(self.is_dense), rare.positions])
        in_parts = np.block([[dense_gram(self.dense, weights), across], [across.T, of_rare]])
        return in_parts[order][:, order]


def dense_gram(x: NDArray, weights: NDArray) -> NDArray:
    """``x.T @ diag(weights) @ x``, by the symmetric product where the signs allow it."""
    if weights.min() < 0:
        return (x.T * weights) @ x
    half = x.T * np.sqrt(weights)
    return half @ half.T


def split(x: NDArray) -> Any:
    """The matrix as a :class:`SplitMatrix`, or as it is if it has too few rare columns."""
    n_rows, n_columns = x.shape
    if n_columns < MIN_COLUMNS or n_rows < MIN_ROWS:
        return x
    sampled = x[np.linspace(0, n_rows - 1, _SAMPLED_ROWS).astype(int)]
    usual = np.median(sampled, axis=0)
    is_rare = np.mean(sampled != usual, axis=0) <= RARE_SHARE
    # The first column is that of the special regressor, which a second bid moves.
    is_rare[0] = False
    positions = np.flatnonzero(is_rare)
    if len(positions) < MIN_COLUMNS:
        return x

    differs = usual[:, None] != x.T
    differs[~is_rare] = False
    columns, rows = np.divmod(np.flatnonzero(differs), n_rows)
    steps = x[rows, columns] - usual[columns]
    cells = (rows, np.searchsorted(positions, columns))
    departures = sparse.csr_array((steps, cells), (n_rows, len(positions)))
    rare = SparseColumns(positions, np.ones(n_rows), usual[positions], departures)
    return SplitMatrix(x[:, ~is_rare], rare)


def dense_part(x: Any) -> NDArray:
    """The dense columns of a matrix, which are all those of an array."""
    return x.dense if isinstance(x, SplitMatrix) else x


def with_dense_part(x: Any, dense: NDArray) -> Any:
    """A matrix with the rare columns of ``x``, if any, and ``dense`` as its other columns."""
    return SplitMatrix(dense, x.rare) if isinstance(x, SplitMatrix) else dense


def column_ends(x: Any) -> NDArray:
    """The least and the greatest value in each column, (2, columns)."""
    if not isinstance(x, SplitMatrix):
        return np.array([x.min(axis=0), x.max(axis=0)])
    out = np.empty((2, x.shape[1]))
    out[:, x.is_dense] = column_ends(x.dense)
    out[:, x.rare.positions] = x.rare.ends()
    return out


def scaled(x: Any, center: NDArray, scale: NDArray) -> Any:
    """``(x - center) / scale``, column by column."""
    if not isinstance(x, SplitMatrix):
        return (x - center) / scale
    positions = x.rare.positions
    dense = scaled(x.dense, center[x.is_dense], scale[x.is_dense])
    return SplitMatrix(dense, x.rare.scaled(center[positions], scale[positions]))


def beside(x: Any, further: NDArray) -> Any:
    """A matrix followed by further columns."""
    out = widened(x, 0, further.shape[1])
    last_columns(out, further.shape[1])[:] = further
    return out


def taken(x: Any, rows: NDArray) -> Any:
    """Some rows of a matrix, with each dense column in one piece of memory."""
    dense = dense_part(x).T.take(rows, axis=1).T
    return SplitMatrix(dense, x.rare.take(rows)) if isinstance(x, SplitMatrix) else dense


def widened(x: Any, before: int, after: int, row_factors: NDArray | None = None) -> Any:
    """A copy of x, with room for dense columns ``before`` and ``after`` its own.

    The new columns are not initialised. The rows of x are multiplied by any ``row_factors``.
    """
    dense = dense_part(x)
    out = np.empty((len(x), before + dense.shape[1] + after), order="F")
    own = out[:, before : before + dense.shape[1]]
    if row_factors is None:
        own[:] = dense
    else:
        np.multiply(dense.T, row_factors, out=own.T)
    if not isinstance(x, SplitMatrix):
        return out
    rare = x.rare if row_factors is None else x.rare.times_rows(row_factors)
    return SplitMatrix(out, rare._replace(positions=rare.positions + before))


def last_columns(x: Any, count: int) -> NDArray:
    """A view of the last columns of a matrix, which must be dense."""
    dense = dense_part(x)
    return dense[:, dense.shape[1] - count :]

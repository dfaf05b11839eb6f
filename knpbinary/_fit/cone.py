"""The coefficients under which the index has the shapes that are asked of it.

They form a convex cone. A Newton step within it is a projection, whose dual is a problem of
non-negative least squares.

A restriction is a linear inequality for each row and each point of its grid. Few of those bind, so
only the ones that a fit breaks are ever written out. They are called cuts.

References
----------
Lawson, C. L. and R. J. Hanson (1974). Solving Least Squares Problems, chapter 23. Prentice-Hall.

Hettich, R. and K. O. Kortanek (1993). Semi-infinite programming: theory, methods, and
applications. SIAM Review 35, 380-429.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import product

import numpy as np
from scipy import linalg, optimize, sparse

from knpbinary._base.arrays import Array, Regressors, chunks
from knpbinary._base.parallel import over_chunks
from knpbinary._fit.sieve import Sieve
from knpbinary._likelihood.constraints import Constraint, Minimum, cholesky
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.shapes import OnGrid, Restriction

# The most steps of the solver for each cut. Its default of three is too few for cuts so alike.
_STEPS_PER_CUT = 30
# A projection is right if its conditions hold to this share of the point's length.
_ROUNDING = 1e-12
# The most times that one step may take in further cuts.
_MAX_ROUNDS = 200
# The curvature that is added across the binding cuts, in units of the diagonal.
_STIFFNESS = 100.0

# A slope, or a change in slope, is wrong if over the variable's span it comes to this share of the
# range of g. The floor is for a g that is flat.
_TOLERANCE = 1e-7
_FLOOR = 1e-9
# The rows that are watched from the start, beside those at the ends of each variable.
_FIRST_ROWS = 200
# The most rows in a grid of the other variables, and the most points for one of them.
_GRID_ROWS = 2500
_GRID_POINTS = 100
# The factors of all rows are kept between searches if they have at most this many entries.
_KEPT_ENTRIES = 20_000_000
# The rows that are searched at once. For each grid point, this many chunks hand over their worst.
_SEARCHED_ROWS = 4096
_WORST_CHUNKS = 3

# For each basis in which a restricted variable interacts, its columns of the design and its values.
_Interactions = list[tuple[slice, OnGrid]]


class ShapeCone(Constraint):
    """The restrictions of a sample, on a sieve. It learns their inequalities as it needs them."""

    def __init__(self, sample: Sample, sieve: Sieve) -> None:
        self._size = sieve.size
        self._cuts = [_Cuts(restriction, sieve, sample.x) for restriction in sample.restrictions]
        self._binding = np.zeros((0, sieve.size))

    def is_broken_by(self, coef: Array) -> bool:
        """Whether some row breaks a restriction. Any such row is watched from then on."""
        if len(self._broken(coef)):
            return True
        for cuts in self._cuts:
            cuts.search_all_rows(coef)
        return bool(len(self._broken(coef)))

    def _broken(self, coef: Array) -> Array:
        return np.vstack([cuts.broken_by(coef) for cuts in self._cuts])

    def minimum(self, curvature: Array, gradient: Array, coef: Array) -> Minimum | None:
        """The minimum of a quadratic model, where the watched rows break no restriction."""
        factor = cholesky(curvature)
        if factor is None and len(self._binding):
            # Make the curvature positive across the binding cuts. An optimum on a face of the cone
            # needs none there, and a step along the face ignores it.
            scale = np.sqrt(np.abs(curvature.diagonal()) + 1e-12)
            normals = np.pad(self._binding, ((0, 0), (0, len(scale) - self._size)))
            across, _ = np.linalg.qr((normals / scale).T)
            across *= scale[:, None]
            factor = cholesky(curvature + _STIFFNESS * across @ across.T)
        if factor is None:
            return None
        factor = np.triu(factor)

        # In these coordinates the curvature is the identity.
        whitening, _ = linalg.lapack.dtrtri(factor)
        descent = -gradient @ whitening
        target = factor[:, : self._size] @ coef + descent

        # The solver sees only the cuts that bind or were lately broken, which are few.
        working = self._binding
        for _ in range(_MAX_ROUNDS):
            normals = working @ whitening[: self._size]
            push, binds = _push_into_cone(normals, target)
            change = whitening @ (descent + push)
            broken = self._broken(coef + change[: self._size])
            if not len(broken):
                break
            is_recent = np.arange(len(working)) >= len(working) - self._size
            working = np.vstack([working[binds | is_recent], broken])
        else:
            return None

        self._binding = working[binds]
        across, _ = np.linalg.qr(normals[binds].T)
        free = whitening - whitening @ across @ across.T
        return Minimum(change, lambda vector: free @ (free.T @ vector))


def _push_into_cone(normals: Array, point: Array) -> tuple[Array, Array]:
    """The shortest move after which no ``normals @ point`` is negative, and which of them bind."""
    if not len(normals):
        return np.zeros_like(point), np.zeros(0, dtype=bool)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    multipliers = np.zeros(len(normals))
    with suppress(RuntimeError, linalg.LinAlgError):
        multipliers, _ = optimize.nnls(normals.T, -point, maxiter=_STEPS_PER_CUT * len(normals))

    # From a point that lies on many faces, nnls can stop at a wrong answer. BVLS is slower.
    margins = normals @ (point + multipliers @ normals)
    error = np.abs(np.where(multipliers > 0, margins, margins.clip(max=0))).max()
    if not error <= _ROUNDING * np.linalg.norm(point):
        multipliers = optimize.lsq_linear(normals.T, -point, (0, np.inf), "bvls", 1e-14).x
    return multipliers @ normals, multipliers > 0


class _Cuts:
    """Finds the inequalities of one restriction that a fit on a sieve breaks.

    It watches a few rows, which is quick, and searches all of them only when asked.
    """

    def __init__(self, restriction: Restriction, sieve: Sieve, x: Regressors) -> None:
        self._restriction = restriction
        self._sieve = sieve
        self._x = self._with_unseen_rows(x)
        self._margins = restriction.margins()
        self._sparse_margins = sparse.csr_array(self._margins)
        self._center = Regressors(sieve.linear.center[None], sieve.w.center[None])
        n_points = len(restriction.grid)
        self._along = restriction.at(
            self._center.take(np.zeros(n_points, int)), np.arange(n_points)
        )
        self._at_center, _ = sieve.design(self._along)

        self._cuts_at_center = self._margins @ self._at_center
        some_rows = np.linspace(0, len(x) - 1, _FIRST_ROWS).astype(int)
        self._g_columns = sieve.g_columns(x.w[some_rows])

        self._watched = np.zeros(0, dtype=int)
        first_rows = np.zeros(0, dtype=int)
        if self._interactions_at(self._center):
            # An interaction is largest at the ends of each variable.
            ends = [[column.argmin(), column.argmax()] for column in [*x.columns[:1], *x.w.T]]
            first_rows = np.union1d(some_rows, ends)
        self._watch(first_rows)
        self._by_chunk: dict[int, _Interactions] = {}
        # Derivatives leave out the effects of single values, so the rest must have the shape too.
        is_smooth = np.ones(sieve.size, dtype=bool)
        for start, basis in sieve.placed:
            if not basis.is_smooth and self._moved_in(basis.columns).any():
                is_smooth[start : start + basis.size] = False
        self._masks = [is_smooth] if is_smooth.all() else [np.ones_like(is_smooth), is_smooth]

    def _with_unseen_rows(self, x: Regressors) -> Regressors:
        """The rows, and then a grid over the range of the variables that this one interacts with.

        A prediction may combine their values as no row of the data does.
        """
        partners = set()
        for _, basis in self._sieve.placed:
            is_moved = self._moved_in(basis.columns)
            if basis.is_smooth and is_moved.any():
                partners.update(basis.columns[~is_moved].tolist())
        size = min(int(_GRID_ROWS ** (1 / max(len(partners), 1)) + 1e-9), _GRID_POINTS)
        if not partners or size < 2:
            return Regressors(x.linear, x.w)

        axes = []
        for column in sorted(partners):
            values = np.unique(x.w[:, column])
            if len(values) > size:
                # The points lie halfway between even steps and even shares of the values.
                steps = np.linspace(0, 1, size)
                values = (np.quantile(values, steps) + np.quantile(values[[0, -1]], steps)) / 2
            axes.append(values)
        grid = np.array(list(product(*axes)))
        w = np.tile(self._sieve.w.center, (len(grid), 1))
        w[:, sorted(partners)] = grid
        linear = np.tile(self._sieve.linear.center, (len(grid), 1))
        return Regressors(np.vstack([x.linear, linear]), np.vstack([x.w, w]))

    def broken_by(self, coef: Array) -> Array:
        """The cuts that the watched rows break worst, (cuts, columns).

        Coefficients meet a cut if their product with it is not negative.
        """
        return np.vstack([self._worst_cuts(coef, kept) for kept in self._masks])

    def search_all_rows(self, coef: Array) -> None:
        """Find the rows that break the restriction worst, and watch them from now on."""
        if not self._interactions or len(self._watched) == len(self._x):
            return

        def worst_in(rows: slice) -> tuple[Array, Array]:
            """For each inequality along the grid, its least margin and the row that has it."""
            cached = self._by_chunk.get(rows.start)
            interactions = cached or self._interactions_at(self._x.take(rows))
            width = sum(on_grid.of_rows.shape[1] for _, on_grid in interactions)
            if width * len(self._x) <= _KEPT_ENTRIES:
                self._by_chunk[rows.start] = interactions
            margins = np.vstack(
                [self._margins_at(interactions, coef * kept) for kept in self._masks]
            )
            worst = margins.argmin(axis=1)
            return margins[np.arange(len(worst)), worst], rows.start + worst

        by_chunk = over_chunks(worst_in, list(chunks(len(self._x), _SEARCHED_ROWS)))
        margins, rows = map(np.array, zip(*by_chunk, strict=True))
        # The runners-up are the likeliest to break it next.
        is_among_worst = margins.argsort(axis=0).argsort(axis=0) < _WORST_CHUNKS
        worst = rows[is_among_worst & (margins < -self._tolerance(coef))]
        new = np.setdiff1d(worst, self._watched)
        if len(new):
            self._watch(new)

    def _watch(self, rows: Array) -> None:
        """Watch these rows too. The first is always the mean of all, at which plots are drawn."""
        self._watched = np.concatenate([self._watched, rows])
        x = self._x.take(self._watched)
        linear = np.vstack([self._center.linear, x.linear])
        w = np.vstack([self._center.w, x.w])
        self._interactions = self._interactions_at(Regressors(linear, w))

    def _moved_in(self, columns_of_w: Array) -> Array:
        """Whether the restricted variable enters each of these columns."""
        return np.isin(columns_of_w + len(self._sieve.linear.center), self._restriction.positions)

    def _interactions_at(self, x: Regressors) -> _Interactions:
        """The bases in which the variable interacts with others, along the grid at some rows."""
        sieve = self._sieve
        found = []
        for start, basis in sieve.placed:
            is_moved = self._moved_in(basis.columns)
            if is_moved.any() and not is_moved.all():
                on_grid = basis.on_grid(sieve.w(x.w), sieve.w(self._along.w), is_moved)
                found.append((slice(start, start + basis.size), on_grid))
        positions = self._restriction.positions
        if sieve.remainder is not None and not sieve.remainder.regressors.isdisjoint(positions):
            rows = np.hstack([x.linear, x.w])
            along = np.hstack([self._along.linear, self._along.w])
            is_moved = np.isin(sieve.remainder.columns, positions)
            on_grid = sieve.remainder.on_grid(rows, along, is_moved)
            found.append((slice(sieve.n_main, None), on_grid))
        return found

    def _margins_at(self, interactions: _Interactions, coef: Array) -> Array:
        """By how much each inequality holds, (inequalities along the grid, rows)."""
        additive = coef.copy()
        of_rows = []
        of_grid = []
        for columns, on_grid in interactions:
            additive[columns] = 0.0
            by_row, by_point = on_grid.combination(coef[columns])
            of_rows.append(by_row)
            of_grid.append(by_point)
        # The additive part runs alike in all rows, but for a constant that no margin sees.
        ones = np.ones((len(of_rows[0]) if of_rows else 1, 1))
        along_grid = np.hstack([self._at_center @ additive[:, None], *of_grid])
        return self._sparse_margins @ along_grid @ np.hstack([ones, *of_rows]).T

    def _tolerance(self, coef: Array) -> float:
        g = self._g_columns @ coef[self._sieve.n_linear : self._sieve.n_main]
        return _TOLERANCE * float(np.ptp(g)) + _FLOOR

    def _worst_cuts(self, coef: Array, kept: Array) -> Array:
        """The cuts that the ``kept`` columns of the design break worst in the watched rows."""
        margins = self._margins_at(self._interactions, coef * kept)
        worst = margins.min(axis=1)
        # Neighbours on the grid give nearly the same cut, so only the troughs are taken.
        padded = np.r_[np.inf, worst, np.inf]
        is_trough = (worst <= padded[:-2]) & (worst <= padded[2:])
        broken = np.flatnonzero(is_trough & (worst < -self._tolerance(coef)))
        if not len(broken):
            return np.zeros((0, len(coef)))

        rows = margins[broken].argmin(axis=1)
        cuts = self._cuts_at_center[broken]
        for columns, on_grid in self._interactions:
            cuts[:, columns] = on_grid.grid_sums(rows, self._margins[broken])
        cuts *= kept
        # Rounding in a kernel's sums can make the two ways of computing a margin disagree.
        return cuts[cuts @ coef < -self._tolerance(coef) / 2]

"""Separation: directions in which the likelihood rises for ever, so that nothing is estimated.

A direction may move the effects of absorbed levels too. Only its part in the columns is reported.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from knpbinary._base.arrays import Array, chunks, weighted_gram
from knpbinary._base.levels import Levels, summed_at
from knpbinary._base.split_matrix import column_ends, scaled, widened
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.estimate import SolvedFit
from knpbinary._likelihood.sample import Sample

# The solver drives a separated row's chance of the other outcome far below this.
_CERTAIN = 1e-4
# Less than this, in standardised columns, is rounding.
_ZERO = 1e-7
# So is this share of a value.
_ROUNDING = 1e-15
# The rows of the columns that are held at once.
_ROWS = 8192


class Separation(NamedTuple):
    """The combinations of v, z and w without a finite estimate, and the columns to name for it."""

    directions: Array
    columns: list[int]


def separation_in(solved: SolvedFit) -> Separation:
    """The separation in a fit's problem. With two answers, it must hold for both."""
    sample, _, fit = solved
    if sample.groups is not None:
        rows = np.flatnonzero(sample.groups.is_informative)
        has_dropped = len(rows) < len(sample.y)
        own = sample.take(rows) if has_dropped else sample
        return find_separation(own, fit, solved.fitted_index()[rows], has_dropped=has_dropped)
    answers = sample.stacked()
    index = solved.fitted_index() if answers is sample else fit.index(answers.x)
    return find_separation(answers, fit, index)


def find_separation(
    sample: Sample, fit: PenalizedFit, index: Array, *, has_dropped: bool = False
) -> Separation:
    """The separation among the plain columns, given a fit and its index.

    If the sample ``has_dropped`` some separated rows already, a column may have varied only there.
    """
    n_columns = len(sample.x.columns)
    # A share between 0 and 1 has both outcomes, and so is never predicted perfectly.
    has_both = (sample.y > 0) & (sample.y < 1)
    error = np.where(has_both, 1.0, np.abs(sample.y - fit.distribution.cdf(index)))
    # A penalty may hold a column back, so each is also tried by itself.
    alone, suspect = _separating_columns(sample)
    suspect |= error < _CERTAIN
    if not suspect.any() and not has_dropped:
        return Separation(np.zeros((0, n_columns)), [])

    separated = suspect if suspect.all() or not suspect.any() else _separated(sample, suspect)
    if separated.all() or error.max() < 0.5:
        return Separation(np.eye(n_columns), alone or list(range(n_columns)))
    null_space = _null_space(sample, ~separated)
    slopes = null_space.basis[1:]
    involved = np.linalg.norm(slopes, axis=1) > _ZERO
    directions = (slopes * (involved / null_space.scale)[:, None]).T
    return Separation(directions, np.flatnonzero(involved).tolist())


def _separating_columns(sample: Sample) -> tuple[list[int], Array]:
    """The columns where the outcomes overlap at one value at most, and the rows at other values."""
    at_zeros = _ends(sample, np.flatnonzero(sample.y < 1))
    at_ones = _ends(sample, np.flatnonzero(sample.y > 0))
    columns = []
    rows = np.zeros(len(sample.y), dtype=bool)
    for j, x in enumerate(sample.x.columns):
        rounding = _ROUNDING * np.abs([at_zeros[:, j], at_ones[:, j]]).max()
        for lower, upper in (at_zeros, at_ones), (at_ones, at_zeros):
            _, boundary = lower[:, j]
            gap = upper[0, j] - boundary
            if gap >= -rounding:
                columns.append(j)
                rows |= (np.abs(x - boundary) > rounding) | (gap > rounding)
    return columns, rows


def _separated(sample: Sample, suspect: Array) -> Array:
    """The suspect rows that some combination fits ever better, while it harms no other row."""
    null_space = _null_space(sample, ~suspect)
    rows = np.flatnonzero(suspect)
    separated = np.zeros_like(suspect)
    if not null_space.basis.size:
        return separated
    # How far each combination moves each row toward its own outcome.
    changes = null_space.columns(sample, rows) @ null_space.basis
    lengths = np.linalg.norm(changes, axis=1, keepdims=True).clip(min=1)
    changes[np.abs(changes) < _ZERO / 100] = 0.0
    gains = sparse.csr_array(changes)
    if sample.x.groups is not None:
        levels = Levels(sample.x.groups)
        of_levels = levels.dummies(np.ones(len(suspect)))[rows] @ levels.free_directions(~suspect)
        gains = sparse.hstack([gains, of_levels])
    gains = sparse.csr_array(gains.multiply((2 * sample.y[rows] - 1)[:, None] / lengths))
    # Each programme finds some of the rows. A large enough multiple of it covers them later on.
    while len(rows):
        _, distinct = np.unique(gains @ np.sin(np.arange(1, gains.shape[1] + 1)), return_index=True)
        losses = -gains[distinct]
        best = optimize.linprog(losses.sum(axis=0), losses, np.zeros(len(distinct)), bounds=(-1, 1))
        found = gains @ best.x > 10 * _ZERO if best.success else np.zeros(len(rows), dtype=bool)
        if not found.any():
            break
        separated[rows[found]] = True
        rows = rows[~found]
        gains = gains[np.flatnonzero(~found)]
    return separated


class _NullSpace(NamedTuple):
    """A ``basis`` of combinations of a constant and the columns ``(x - center) / scale``.

    With absorbed levels, those are net of their regression ``on_levels``, (levels, 1 + columns).
    """

    basis: Array
    center: Array
    scale: Array
    on_levels: Array | None = None

    def columns(self, sample: Sample, rows: Array) -> Array:
        """The constant and the columns at some rows."""
        block = widened(scaled(sample.x.matrix(rows), self.center, self.scale), 1, 0)
        block[:, 0] = 1.0
        if self.on_levels is None or sample.x.groups is None:
            return block
        return block - summed_at(self.on_levels, sample.x.groups[rows])


def _null_space(sample: Sample, mask: Array) -> _NullSpace:
    """The combinations that vanish on the rows in a mask, and leave out any pinned columns."""
    rows = np.flatnonzero(mask)
    ends = _ends(sample, rows)
    shares = mask / len(rows)
    center = np.concatenate([shares @ sample.x.split_linear, shares @ sample.x.w])
    scale = np.ptp(ends, axis=0)
    for j in np.flatnonzero(scale == 0).tolist():
        scale[j] = np.ptp(sample.x.column(j)) or 1.0
    space = _NullSpace(np.zeros(0), center, scale)
    excluded = [1 + position for position in sample.pinned]
    if sample.x.groups is not None:
        columns = np.asarray(space.columns(sample, np.arange(len(mask))))
        space = space._replace(on_levels=Levels(sample.x.groups).coefficients(columns, 1.0 * mask))
        # The levels hold the constant.
        excluded.append(0)

    gram = np.zeros((len(center) + 1, len(center) + 1))
    gram[excluded, excluded] = len(rows)
    for part in chunks(len(rows), _ROWS):
        block = space.columns(sample, rows[part])
        gram += weighted_gram(block, np.ones(len(block)))
    values, vectors = np.linalg.eigh(gram)
    return space._replace(basis=vectors[:, values < _ZERO**2 * len(rows)])


def _ends(sample: Sample, rows: Array) -> Array:
    """Each column's least and greatest value in some rows, (2, columns)."""
    by_chunk = [column_ends(sample.x.matrix(rows[part])) for part in chunks(len(rows), _ROWS)]
    return column_ends(np.vstack(by_chunk))

"""Distinct rows and landmarks, chosen without regard to the order of the rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from knpbinary._base.arrays import Array, chunks
from knpbinary._terms.kernels import closeness, gram

# Landmarks need only be spread like the data, so k-means gets few rounds and rows for each center.
_ROUNDS = 3
_ROWS_PER_CENTER = 8


def row_keys(x: Array, columns: Iterable[int] | None = None) -> Array:
    """A projection of all or some columns in a generic direction, which tells rows apart."""
    key = np.zeros(len(x))
    for rank, j in enumerate(range(x.shape[1]) if columns is None else columns, start=1):
        key += x[:, j] * (1.5 + np.sin(rank**1.5))
    return key


def distinct_rows(x: Array) -> tuple[Array, Array]:
    """A position of each distinct row, in key order, and each row's position in that list."""
    keys = row_keys(x)
    inverse = np.empty(len(x), dtype=np.intp)
    order = np.argsort(keys)
    new = np.diff(keys[order], prepend=-np.inf) != 0
    first = order[new]
    inverse[order] = np.cumsum(new) - 1
    if len(first) < len(x) and not np.array_equal(x[first][inverse], x):
        _, first, inverse = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return first, inverse.ravel()


def collapse(x: Array, weights: Array) -> tuple[Array, Array]:
    """Distinct rows with their total weights."""
    first, inverse = distinct_rows(x)
    return x[first], np.bincount(inverse, weights)


def thin(points: Array, mass: Array, size: int) -> tuple[Array, Array]:
    """A systematic sample of at most ``size`` points, with weights that keep the total."""
    if len(points) <= size:
        return points, mass
    total = np.cumsum(mass)
    # An irrational offset never lands on the boundary between two points.
    marks = (np.arange(size) + np.sqrt(0.2)) * (total[-1] / size)
    rows, hits = np.unique(np.searchsorted(total, marks), return_counts=True)
    return points[rows], hits * (total[-1] / size)


def nearest(points: Array, centers: Array) -> Array:
    """The position of each point's nearest center."""
    # On a lattice many distances tie; the tilt settles them the same way after rounding.
    tilt = np.linspace(0.0, 1e-7, len(centers))
    row_chunks = chunks(len(points), 256)
    return np.concatenate(
        [(closeness(points[rows], centers) + tilt).argmax(1) for rows in row_chunks]
    )


def kmeans(points: Array, mass: Array, size: int) -> Array:
    """Centers after a few rounds of weighted k-means from a systematic sample."""
    first_centers, _ = thin(points, np.minimum(mass, mass.sum() / size), size)
    centers = first_centers.copy()
    points, mass = thin(points, mass, _ROWS_PER_CENTER * size)
    for _ in range(_ROUNDS):
        cells = nearest(points, centers)
        totals = np.bincount(cells, mass, len(centers))
        sums = np.column_stack([np.bincount(cells, mass * x, len(centers)) for x in points.T])
        occupied = totals > 0
        centers[occupied] = sums[occupied] / totals[occupied, None]
    return centers


def spanning_rows(kernel: str, points: Array, limit: int) -> Array | None:
    """At most ``limit`` rows that reproduce the Gram matrix to rounding, if there are such.

    They are the pivots of a Cholesky factorisation that never forms the whole matrix.
    """
    factor = np.empty((limit, len(points)))
    residual = np.ones(len(points))
    pivots: list[int] = []
    for k in range(limit):
        pivot = int(residual.argmax())
        if residual[pivot] < 1e-13:
            return points[pivots]
        column = gram(kernel, points[[pivot]], points)[0] - factor[:k, pivot] @ factor[:k]
        factor[k] = column / np.sqrt(residual[pivot])
        residual -= factor[k] ** 2
        residual[pivot] = 0.0
        pivots.append(pivot)
    return None

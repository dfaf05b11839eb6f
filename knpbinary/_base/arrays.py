"""Array types, row chunking and weighted statistics shared by every layer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Regressors:
    """``linear`` holds v and then z, (n, 1 + k); ``w`` is the nonparametric part, (n, d)."""

    linear: Array
    w: Array

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def columns(self) -> list[Array]:
        """The columns of v, z and w, without a copy."""
        return [*self.linear.T, *self.w.T]

    def take(self, rows: Array | slice) -> Regressors:
        """Some of the rows."""
        return Regressors(self.linear[rows], self.w[rows])


def chunks(n: int, size: int) -> Iterator[slice]:
    """Cover ``range(n)`` with slices of at most ``size``; no rows give one empty slice."""
    for start in range(0, max(n, 1), size):
        yield slice(start, min(start + size, n))


def moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted mean and standard deviation (divisor: the total weight) of each column."""
    share = weights / weights.sum()
    mean = share @ x
    return mean, np.sqrt(share @ (x - mean) ** 2)


def quantiles(x: Array, weights: Array, levels: Any) -> Array:
    """Weighted quantiles that equal those of repeated rows and mirror when x is negated."""
    if weights.min() == weights.max():
        ordered, total = np.sort(x), np.arange(1.0, len(x) + 1)
    else:
        order = np.argsort(x)
        ordered, total = x[order], np.cumsum(weights[order])
    target = np.asarray(levels) * total[-1]
    slack = 1e-10 * total[-1]
    ends = [np.searchsorted(total, target + side).clip(0, len(x) - 1) for side in (-slack, slack)]
    return (ordered[ends[0]] + ordered[ends[1]]) / 2


def signed(vectors: Array) -> Array:
    """Eigenvectors with signs that rounding cannot flip."""
    return vectors * np.where(np.sin(np.arange(1.0, len(vectors) + 1) ** 1.5) @ vectors < 0, -1, 1)


def tangent(point: Array) -> Array:
    """An orthonormal basis, (k + 1, k), of the directions orthogonal to a unit vector."""
    mirror = point.copy()
    mirror[0] += 1.0 if point[0] > -0.9 else -1.0
    return np.eye(len(point))[:, 1:] - np.outer(mirror, mirror[1:] * (2 / (mirror @ mirror)))


def weighted_gram(x: Array, weights: Array) -> Array:
    """``x.T @ diag(weights) @ x``, by the symmetric product where the signs allow it."""
    if weights.min() < 0:
        return (x.T * weights) @ x
    scaled = x.T * np.sqrt(weights)
    return scaled @ scaled.T


def gram_factor(matrix: Array) -> Array:
    """R with ``R.T @ R = matrix``, for one that is positive semidefinite but for rounding."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-150))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * scale


def inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix that is positive definite but for rounding."""
    scale = np.maximum(matrix.diagonal(), 1e-12) ** -0.5
    scaled = matrix * np.outer(scale, scale)
    if not len(matrix):
        return scaled
    factor, failed = lapack.dpotrf(scaled + 1e-13 * np.eye(len(matrix)), lower=1)
    if failed:
        values, vectors = np.linalg.eigh(scaled)
        whiten = vectors.T / np.sqrt(np.maximum(values, 1e-12))[:, None]
    else:
        whiten = lapack.dtrtri(factor, lower=1)[0]
    whiten *= scale
    return whiten.T @ whiten

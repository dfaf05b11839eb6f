"""Radial kernels of unit bandwidth, as functions of half the squared distance."""

from __future__ import annotations

import numpy as np

from knpbinary._base.arrays import Array

KERNELS = ("gaussian", "matern32", "matern52")
# The least log of the Gaussian kernel, which keeps clear of slow subnormal numbers.
_FLOOR = -70.0


def closeness(x: Array, centers: Array) -> Array:
    """Minus half the squared distance from each row to each center, by one matrix product.

    It is ``x @ c - |x|**2 / 2 - |c|**2 / 2``. Rounding can leave it just above zero.
    """

    def augmented(points: Array, length_column: int) -> Array:
        out = np.full((len(points), points.shape[1] + 2), -0.5, points.dtype)
        out[:, length_column] = np.einsum("ij,ij->i", points, points)
        out[:, 2:] = points
        return out

    return augmented(x, 0) @ augmented(centers, 1).T


def profile(kernel: str, near: Array) -> Array:
    """The kernel at the given :func:`closeness`, which it may overwrite."""
    if kernel == "gaussian":
        if near.min(initial=0) < _FLOOR:
            np.maximum(near, _FLOOR, out=near)
        return np.exp(near, out=near)
    near = np.minimum(near, 0.0)
    if kernel == "matern32":
        r = np.sqrt(-6 * near)
        return (1 + r) * np.exp(-np.minimum(r, 300.0))
    r = np.sqrt(-10 * near)
    return (1 + r + r * r / 3) * np.exp(-np.minimum(r, 300.0))


def gram(kernel: str, x: Array, centers: Array) -> Array:
    """The kernel between each row of ``x`` and each center."""
    return profile(kernel, closeness(x, centers))


def gram_derivative(kernel: str, x: Array, centers: Array, direction: Array) -> Array:
    """The derivative of :func:`gram` as each row of ``x`` moves along its ``direction``."""
    near = closeness(x, centers)
    if kernel == "gaussian":
        slope = profile(kernel, near)
    elif kernel == "matern32":
        slope = 3 * np.exp(-np.sqrt(-6 * np.minimum(near, 0.0)))
    else:
        r = np.sqrt(-10 * np.minimum(near, 0.0))
        slope = 5 / 3 * (1 + r) * np.exp(-r)
    toward = direction @ centers.T
    toward -= np.einsum("ij,ij->i", x, direction)[:, None]
    slope *= toward
    return slope

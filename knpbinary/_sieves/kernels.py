"""Radial kernels of unit bandwidth, as functions of half the squared distance."""

from __future__ import annotations

import numpy as np

from knpbinary._base.arrays import Array

KERNELS = ("gaussian", "matern32", "matern52")


def closeness(x: Array, centers: Array) -> Array:
    """Minus half the squared distance from each row to each center, by one matrix product."""
    left = np.column_stack([x, np.einsum("ij,ij->i", x, x), np.full(len(x), -0.5)])
    right = np.column_stack(
        [centers, np.full(len(centers), -0.5), np.einsum("ij,ij->i", centers, centers)]
    )
    out = left @ right.T
    return np.minimum(out, 0.0, out=out)


def profile(kernel: str, near: Array) -> Array:
    """The kernel at the given :func:`closeness`, which it may overwrite."""
    if kernel == "gaussian":
        # The floor keeps clear of subnormal numbers, which are slow.
        return np.exp(np.maximum(near, -300.0, out=near), out=near)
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
        slope = 3 * np.exp(-np.sqrt(-6 * near))
    else:
        r = np.sqrt(-10 * near)
        slope = 5 / 3 * (1 + r) * np.exp(-r)
    toward = direction @ centers.T
    toward -= np.einsum("ij,ij->i", x, direction)[:, None]
    slope *= toward
    return slope

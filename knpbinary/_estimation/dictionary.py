"""The blocks that the adaptive fit may use, and the screening of those it does not yet.

A column outside the design is judged by its score. For curves in one or two variables the
score needs only the residuals summed over fine bins, so no such column is ever stored.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from knpbinary._arrays import Array, chunks
from knpbinary._estimation.shrinkage import Block
from knpbinary._sieves import landmarks
from knpbinary._sieves.marginal import ProductBasis, marginal_basis
from knpbinary._sieves.spectral import Effort, spectral_basis

# With fewer linear terms than this, there is no common prior to learn and none is shrunk.
MIN_POOLED = 5
_NEW_PAIRS = 12
_FACTORS = 3


class Dictionary:
    """Linear terms, curves, pairs and joint kernels of the standardised ``w``.

    ``bandwidth`` has one entry per column, or is ``None`` to let the data choose. ``cap``
    limits the components of each block; ``None`` lets them grow with the sample.
    """

    def __init__(
        self, w: Array, weights: Array, kernel: str, bandwidth: Array | None, cap: int | None
    ) -> None:
        self.w, self.weights, self.kernel, self.bandwidth, self.cap = (
            w,
            weights,
            kernel,
            bandwidth,
            cap,
        )
        self.nobs, d = float(weights.sum()), w.shape[1]
        size = min(cap or int(2.7 * self.nobs**0.2), 60)
        self.marginals = [
            marginal_basis(
                kernel, j, w[:, j], weights, size, None if bandwidth is None else bandwidth[j]
            )
            for j in range(d)
        ]
        self.bins, self.tables = [], []
        for j, marginal in enumerate(self.marginals):
            knots = marginal.curves.knots
            place = np.interp(w[:, j], knots, np.arange(len(knots)))
            self.bins.append(np.rint(2 * place).astype(np.int16))
            grid = np.interp(np.arange(2 * len(knots) - 1) / 2, np.arange(len(knots)), knots)
            self.tables.append(marginal.curves(grid))
        self.blocks = [Block("linear", (j,), np.ones((1, 1)), pinned=1) for j in range(d)]
        self.blocks = self.blocks if d >= MIN_POOLED else []
        for j, marginal in enumerate(self.marginals):
            if marginal.spectra.shape[1]:
                parts = (np.arange(1, marginal.spectra.shape[1] + 1),)
                self.blocks.append(self._product("curve", (j,), parts, marginal.spectra, pinned=1))
        self.unseen = {"pair": d * (d - 1) // 2}

    def _product(
        self,
        kind: str,
        variables: tuple[int, ...],
        parts: tuple[Array, ...],
        spectra: Array,
        pinned: int,
    ) -> Block:
        def basis(components: Array) -> ProductBasis:
            pairs = zip(variables, parts, strict=True)
            return ProductBasis(
                tuple(self.marginals[j].curves.select(k[components]) for j, k in pairs)
            )

        return Block(
            kind, variables, spectra, basis, partial(self._binned, variables, parts), pinned
        )

    def _binned(
        self,
        variables: tuple[int, ...],
        parts: tuple[Array, ...],
        residual: Array,
        information: Array,
    ) -> tuple[Array, Array]:
        first, *rest = (self.tables[j][:, k] for j, k in zip(variables, parts, strict=True))
        place = self.bins[variables[0]].astype(np.intp)
        other = rest[0] if rest else np.ones((1, first.shape[1]))
        if rest:
            place = place * len(other) + self.bins[variables[1]]
        sums = [
            np.bincount(place, values, len(first) * len(other)).reshape(len(first), len(other))
            for values in (residual, information)
        ]
        return np.sum(first * (sums[0] @ other), 0), np.sum(first**2 * (sums[1] @ other**2), 0)

    def add_pairs(self, residual: Array, information: Array, inflation: float) -> None:
        """Build a block for the pairs whose smoothest products have a promising score."""
        if not self.unseen["pair"]:
            return
        d = len(self.tables)
        score, spread = np.zeros((2, d * _FACTORS, d * _FACTORS))
        for rows in chunks(len(residual), 4096):
            factors = np.zeros((d * _FACTORS, rows.stop - rows.start))
            for j, table in enumerate(self.tables):
                leading = table.T[:_FACTORS]
                factors[j * _FACTORS :][: len(leading)] = leading.take(self.bins[j][rows], axis=1)
            score += (factors * residual[rows]) @ factors.T
            factors *= factors * np.sqrt(information[rows])
            spread += factors @ factors.T
        squares = (score**2 / (inflation * spread + 1.0)).reshape(d, _FACTORS, d, _FACTORS)
        # Each sum of squared z-scores is set against the same upper tail of its chi-square.
        sums = [
            squares[:, :k, :, :k].sum(axis=(1, 3)) - c for k, c in ((1, 0.0), (2, 6.5), (3, 15.0))
        ]
        promise = np.triu(np.max(sums, axis=0) - 1.5 * np.log(self.unseen["pair"]), 1)
        for block in self.blocks:
            if block.kind == "pair":
                promise[block.variables] = 0.0
        best = np.argsort(-promise, axis=None)[:_NEW_PAIRS]
        for i, j in zip(*np.unravel_index(best, promise.shape), strict=True):
            if promise[i, j] > 0:
                self.blocks.append(self._pair(int(i), int(j), inflation))
                self.unseen["pair"] -= 1

    def _pair(self, i: int, j: int, inflation: float) -> Block:
        """The eigenfunctions of a product kernel are products of those of its factors."""
        degree = int(1.6 * self.nobs**0.2)
        a, b = np.indices((self.tables[i].shape[1], self.tables[j].shape[1])).reshape(2, -1)
        kept = np.lexsort((a, a + b))[: min(np.sum(a + b < degree), self.cap or len(a))]
        a, b = a[kept], b[kept]
        spectra = np.array([0.01, 0.15, 0.5, 0.9])[:, None] ** (a + b)
        block = self._product("pair", (i, j), (a, b), spectra, pinned=0)
        block.inflation = inflation
        return block

    def add_joint(self, inflation: float) -> None:
        """Build a joint kernel on all variables, and one on the few that matter most."""
        d = self.w.shape[1]
        if d < 3:
            return
        relevance = np.zeros(d)
        for block in self.blocks:
            relevance[list(block.variables)] += block.share @ (block.score**2 / block.information)
        leading = np.sort(np.argsort(-relevance)[:4])
        leading = leading[relevance[leading] > 4]
        for columns in (np.arange(d), leading)[: 2 if 3 <= len(leading) < d else 1]:
            block = self._joint(columns)
            block.inflation = inflation
            self.blocks.append(block)

    def _joint(self, columns: Array) -> Block:
        d = len(columns)
        width = np.full(d, np.sqrt(d)) if self.bandwidth is None else self.bandwidth[columns]
        size = self.cap or int(8 * min(self.nobs, 20_000) ** 0.28)
        points, mass = landmarks.collapse(self.w, self.weights)
        points, mass = landmarks.thin(points, mass, 16 * size)
        basis = spectral_basis(
            self.kernel, points, mass, width, size, columns=columns, effort=Effort(2 * size, 0, 0.0)
        )
        eigenvalues = basis.eigenvalues[: basis.size] / self.nobs
        basis = basis.rescaled(eigenvalues**-0.5)
        # The leading eigenfunctions are nearly linear, and so already in the design.
        spectrum = np.minimum(eigenvalues, eigenvalues[: d + 2][-1])
        spectra = spectrum ** np.array([[1.0], [0.5]])
        return Block(
            "joint",
            tuple(int(j) for j in columns),
            spectra,
            basis.select,
            partial(basis.sums, self.w),
        )

    def block(self, kind: str, variables: tuple[int, ...]) -> Block | None:
        """The block of this kind on these variables, if the sample supports one."""
        if kind == "pair":
            return self._pair(variables[0], variables[1], 1.0)
        if kind == "joint":
            return self._joint(np.array(variables))
        return next((b for b in self.blocks if (b.kind, b.variables) == (kind, variables)), None)

    def bandwidths(self) -> Array:
        """Each variable's bandwidth: the geometric mean of the choices under their posterior."""
        out = np.full(self.w.shape[1], np.inf)
        for block in self.blocks:
            if block.kind == "curve":
                choices, weights = (
                    self.marginals[block.variables[0]].bandwidths,
                    block.profile_weights,
                )
                out[block.variables] = np.exp(np.average(np.log(choices), weights=weights + 1e-300))
        return out

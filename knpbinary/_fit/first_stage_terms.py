"""The curves and products that a flexible first stage needs.

They are chosen one at a time by Schwarz's information criterion, and then fitted without a
penalty. So the usual F statistics and sandwich apply.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, chunks, moments, weighted_gram
from knpbinary._fit.dictionary import curve_size
from knpbinary._fit.first_stage import FirstStage
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._terms.curves import univariate_basis

# Only this many columns, those that predict best, may bend or interact.
_LEADING = 16
# A candidate is in the design already if less than this share of its variance is its own.
_OWN_SHARE = 1e-6
# What is not yet fitted passes for noise, and so hides the rest. The choice is made this often.
_ROUNDS = 3
_ROWS = 8192


class _Block(NamedTuple):
    """Candidates in some ``columns`` of the design. The first few ``positions`` may enter."""

    columns: tuple[int, ...]
    positions: range


class _Candidates:
    """The curves and products of a first stage's leading columns."""

    def __init__(self, stage: FirstStage, size: int) -> None:
        self.stage = stage
        self.blocks: list[_Block] = []
        self.names: list[str] = []
        self.row_chunks = list(chunks(len(stage.design), _ROWS))
        _, self._sd = moments(stage.design, stage.weights)

        leading = _leading_columns(stage)
        self._curves = {}
        for j in leading:
            x = stage.design[:, j] / self._sd[j]
            curves = univariate_basis("gaussian", j, x, stage.weights, size, None).curves
            ranks = np.arange(1, curves.heights.shape[1])
            if len(ranks):
                self._curves[j] = curves.select(ranks)
                self._offer((j,), [f"curve {rank} in {stage.names[j]}" for rank in ranks])
        squares = [(j, j) for j in self._curves]
        self._pairs = [*combinations(leading, 2), *squares]
        for i, j in self._pairs:
            self._offer((i, j), [f"{stage.names[i]}:{stage.names[j]}"])

    def _offer(self, columns: tuple[int, ...], names: list[str]) -> None:
        start = len(self.names)
        self.blocks.append(_Block(columns, range(start, start + len(names))))
        self.names += names

    def values(self, rows: slice) -> Array:
        x = self.stage.design[rows]
        curves = [curves(x[:, j] / self._sd[j]) for j, curves in self._curves.items()]
        products = [x[:, i] * x[:, j] for i, j in self._pairs]
        return np.column_stack(curves + products)

    @cached_property
    def projection(self) -> tuple[Array, Array]:
        """The candidates' coefficients on the design, and their own sums of squares."""
        stage = self.stage
        with_design = np.zeros((stage.written, len(self.names)))
        squares = np.zeros(len(self.names))
        for rows in self.row_chunks:
            values = self.values(rows)
            with_design += (stage.design[rows].T * stage.weights[rows]) @ values
            squares += stage.weights[rows] @ values**2
        return stage.bread @ with_design, squares

    def added(self, kept: list[int]) -> FirstStage:
        """The first stage with some of the candidates."""
        stage = self.stage
        columns = np.vstack([self.values(rows)[:, kept] for rows in self.row_chunks])
        centred = columns - np.average(columns, axis=0, weights=stage.weights)
        has_instrument = np.zeros(len(self.names), dtype=bool)
        for block in self.blocks:
            has_instrument[block.positions] = stage.excluded[list(block.columns)].any()
        return replace(
            stage,
            design=np.hstack([stage.design, centred]),
            names=stage.names + [self.names[k] for k in kept],
            excluded=np.r_[stage.excluded, has_instrument[kept]],
        )


def _leading_columns(stage: FirstStage) -> list[int]:
    """The instruments first, and then the columns with the largest t-ratios; not the constant."""
    t_squared = stage.coef**2 / np.outer(stage.bread.diagonal(), stage.residuals.var(axis=0))
    order = 1 + np.lexsort((-t_squared[1:].max(axis=1), ~stage.excluded[1:]))
    return sorted(order[:_LEADING].tolist())


def with_curves(sample: Sample, stage: FirstStage) -> FirstStage:
    """The first stage as written, with what the data ask for in any of its targets."""
    latest = stage.as_written()
    offered = _Candidates(latest, curve_size(sample.resolution))
    if not offered.names:
        return latest
    kept: list[int] = []
    for _ in range(_ROUNDS):
        chosen = _chosen(sample, offered, latest.residuals)
        if chosen == kept:
            break
        kept = chosen
        latest = offered.added(kept)
    return latest


def _chosen(sample: Sample, offered: _Candidates, noise: Array) -> list[int]:
    """The candidates that any target needs, given the best estimate of its ``noise``."""
    stage = offered.stage
    size = len(offered.names)
    chosen = set[int]()
    across, own = offered.projection
    for residual, error in zip(stage.residuals.T, noise.T, strict=True):
        gram = np.zeros((size + 1, size + 1))
        score_sums = ScoreCovariance(sample, size)
        for rows in offered.row_chunks:
            net = offered.values(rows) - stage.design[rows] @ across
            gram += weighted_gram(np.column_stack([net, residual[rows]]), stage.weights[rows])
            score_sums.add(net * error[rows, None], rows)
        plain = gram.diagonal()[:-1] * np.average(error**2, weights=stage.weights) + 1e-300
        inflation = score_sums.variance().diagonal() / plain
        chosen.update(_forward(gram, _OWN_SHARE * own, inflation, offered.blocks, sample.nobs))
    return sorted(chosen)


def _forward(
    gram: Array, floor: Array, inflation: Array, blocks: list[_Block], nobs: float
) -> list[int]:
    """Forward selection, given the candidates' Gram matrix with the residual last.

    A candidate needs a sum of squares above its ``floor``. ``inflation`` discounts its gain.
    """
    chosen: list[int] = []
    while True:
        best: tuple[float, list[int]] = (0.0, [])
        for block in blocks:
            n_alike = sum(len(other.columns) == len(block.columns) for other in blocks)
            for entered, log_fall in _leading_candidates(gram, block, floor):
                gain = nobs * log_fall / max(inflation[entered].mean(), 1.0)
                cost = len(entered) * np.log(nobs) + 2 * np.log(n_alike)
                best = max(best, (gain - cost, entered))
        _, entering = best
        if not entering:
            return chosen
        for position in entering:
            gram = _swept(gram, position)
        chosen += entering


def _leading_candidates(
    gram: Array, block: _Block, floor: Array
) -> Iterator[tuple[list[int], float]]:
    """A block's first one, two, ... candidates, and the fall in the log residual variance."""
    positions = [*block.positions, len(gram) - 1]
    own = gram[np.ix_(positions, positions)]
    before = gram[-1, -1]
    entered: list[int] = []
    for k, position in enumerate(block.positions):
        if own[k, k] > floor[position]:
            own = _swept(own, k)
            entered = [*entered, position]
            yield entered, np.log(before / max(own[-1, -1], 1e-12 * before))


def _swept(gram: Array, k: int) -> Array:
    """The Gram matrix of what the columns leave after a regression on one of them."""
    return gram - np.outer(gram[k], gram[k] / gram[k, k])

"""The penalised objective, with exact first and second derivatives.

Parameters are the coefficients of the index, followed by the shape coordinates of the error
law. Values are in nats, so that one tolerance fits every problem.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, chunks, weighted_gram
from knpbinary._base.parallel import over_chunks
from knpbinary._estimation.losses import Loss, RowTerms
from knpbinary._laws.law import Law, Penalty

Curvature = Literal["expected", "observed"]
# A run of this many rows stays in the processor's cache.
_ROWS_PER_RUN = 6400
# Threads share out at most this many parts, a number that does not depend on the machine.
_PARTS = 16


@dataclass(frozen=True)
class Criterion:
    """What is minimised, apart from the data.

    Attributes
    ----------
    precision : ndarray, (p,)
        The ridge penalty on each coefficient.
    shape_penalty : float or ndarray
        The weight of the law's penalty on its departure from the normal.
    radius : float
        The bound on the length of ``norm * coef``.
    norm : ndarray, (p,)
        Each coefficient's weight in the kernel norm; zero outside the kernel part.
    """

    loss: Loss
    precision: Array
    shape_penalty: float | Array = 0.0
    radius: float = np.inf
    norm: Array | None = None


class Point(NamedTuple):
    """The loss at one point, with its derivatives; ``hessian`` is empty unless asked for."""

    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class Problem:
    """A weighted sample on a basis: the index is ``offset + design @ coef``.

    With a ``shape_center``, the law's penalty pulls toward that shape, and not the normal.
    """

    design: Array
    offset: Array
    y: Array
    weights: Array
    criterion: Criterion
    shape_center: Array | None = None

    def index(self, coef: Array, rows: slice = slice(None)) -> Array:
        """The index of the given rows."""
        return self.offset[rows] + self.design[rows] @ coef

    def runs(self) -> list[slice]:
        """The rows, in runs that are quick to work on."""
        return list(chunks(len(self.y), _ROWS_PER_RUN))

    def terms(self, coef: Array, law: Law, rows: slice) -> RowTerms:
        """The loss of each row, and its derivatives in the probability."""
        return self.criterion.loss.terms(law, self.index(coef, rows), self.y[rows])

    def linearised(self, coef: Array, law: Law) -> Iterator[tuple[slice, RowTerms, Array]]:
        """Each run of rows with its terms and the Jacobian of its probabilities, (rows, size).

        A row's score is ``first`` times its Jacobian, and its information is ``expected``
        times the Jacobian's outer product.
        """
        for rows in self.runs():
            terms = self.terms(coef, law, rows)
            at = terms.expansion
            yield rows, terms, np.hstack([self.design[rows] * at.density[:, None], at.gradient.T])

    def loss(self, coef: Array, law: Law, curvature: Curvature | None = None) -> Point:
        """The weighted loss without penalties."""
        parts = list(chunks(len(self.y), max(_ROWS_PER_RUN, len(self.y) // _PARTS + 1)))
        points = over_chunks(lambda part: self._loss(coef, law, curvature, part), parts)
        return Point._make(map(sum, zip(*points, strict=True))) if points[1:] else points[0]

    def _loss(self, coef: Array, law: Law, curvature: Curvature | None, part: slice) -> Point:
        p, size = len(coef), len(coef) + law.size
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for start in range(part.start, part.stop, _ROWS_PER_RUN):
            rows = slice(start, min(start + _ROWS_PER_RUN, part.stop))
            x, weights, terms = self.design[rows], self.weights[rows], self.terms(coef, law, rows)
            density, shape = terms.expansion.density, terms.expansion.gradient
            first = weights * terms.first
            value += weights @ terms.loss
            gradient[:p] += (first * density) @ x
            gradient[p:] += shape @ first
            if curvature is None:
                continue
            second = weights * (terms.second if curvature == "observed" else terms.expected)
            weighted = shape * second
            along, across = second * density * density, weighted * density
            hessian[p:, p:] += weighted @ shape.T
            if curvature == "observed":
                bends = terms.expansion.bends(first)
                along += bends.along
                across += bends.mixed
                hessian[p:, p:] += bends.shape
            hessian[:p, :p] += weighted_gram(x, along)
            hessian[p:, :p] += across @ x
        hessian[:p, p:] = hessian[p:, :p].T
        return Point(float(value), gradient, hessian if curvature else hessian[:0])

    def penalty(self, coef: Array, law: Law) -> Penalty:
        """The penalty on the coefficients and the shape."""
        law = law if self.shape_center is None else law.moved(-self.shape_center)
        precision, shape = self.criterion.precision, law.penalty(self.criterion.shape_penalty)
        return Penalty(
            float(0.5 * precision @ coef**2 + shape.value),
            np.concatenate([precision * coef, shape.gradient]),
            np.concatenate([precision, shape.diagonal]),
        )

    def objective(self, coef: Array, law: Law, curvature: Curvature | None = None) -> Point:
        """The loss plus the penalty."""
        loss, penalty = self.loss(coef, law, curvature), self.penalty(coef, law)
        hessian, p = loss.hessian, len(coef)
        if curvature:
            hessian.flat[:: len(hessian) + 1] += penalty.diagonal
        if curvature == "observed":
            hessian[p:, p:] += law.penalty_bend(self.criterion.shape_penalty)
        return Point(loss.value + penalty.value, loss.gradient + penalty.gradient, hessian)

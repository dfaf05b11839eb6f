"""The two losses and the penalised objective, with exact first and second derivatives.

Parameters are the coefficients of the index followed by steps along the tangent of the
error law's shape. Values are in nats, so that one tolerance fits every problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from knpbinary._arrays import Array, chunks
from knpbinary._parallel import over_chunks
from knpbinary._sieves import hermite
from knpbinary._sieves.hermite import HermiteLaw

Curvature = Literal["expected", "observed"]
ROWS_PER_CHUNK = 6400


@dataclass(frozen=True)
class Criterion:
    """What is minimised, apart from the data.

    Attributes
    ----------
    loss : {"ml", "ls"}
    precision : ndarray, (p,)
        The ridge penalty on each coefficient.
    shape_ridge : float
        The ridge penalty on the departure of the error law from the normal.
    radius : float
        The bound on the length of ``norm * coef``.
    norm : ndarray, (p,)
        Each coefficient's weight in the kernel norm; zero outside the kernel part.
    variance : float
        Squared errors are divided by twice this, which puts them in nats.
    """

    loss: str
    precision: Array
    shape_ridge: float = 0.0
    radius: float = np.inf
    norm: Array | None = None
    variance: float = 0.2


class Rows(NamedTuple):
    """Row-wise pieces. With F the probability, derivatives in F carry a factor phi each."""

    loss: Array
    first: Array
    second: Array
    expected: Array
    powers: Array
    polynomials: Array


class Point(NamedTuple):
    """The loss at one point, with its derivatives; ``hessian`` is empty unless asked for."""

    value: float
    gradient: Array
    hessian: Array


def row_terms(criterion: Criterion, law: HermiteLaw, index: Array, y: Array) -> Rows:
    """Each row's loss and its derivatives in the probability."""
    u = np.clip(index, -hermite.INDEX_LIMIT, hermite.INDEX_LIMIT)
    powers = hermite.powers(u, law.polynomials.shape[1])
    values = law.polynomials @ powers
    ratio = hermite.tail_ratio(u, values[1] if law.order else None)
    log_phi = -0.5 * u * u - hermite.LOG_ROOT_2PI
    # The floor changes nothing above 1e-130, and keeps clear of slow subnormal numbers.
    phi = np.exp(np.maximum(log_phi, -300.0))
    tail = phi * ratio
    if criterion.loss == "ls":
        residual = np.copysign(0.5 - tail, u * (0.5 - tail)) + (0.5 - y)
        scaled = phi / criterion.variance
        second = scaled * phi
        loss = residual * residual * (0.5 / criterion.variance)
        return Rows(loss, residual * scaled, second, second, powers, values)
    bulk = np.maximum(1 - tail, 1e-16)
    in_tail = np.signbit(u) == (y > 0.5)
    likelihood = np.where(in_tail, ratio, bulk)
    hazard = np.where(in_tail, 1.0, phi) / likelihood
    loss = -np.log(likelihood) - in_tail * log_phi
    return Rows(loss, hazard * (1 - 2 * y), hazard * hazard, phi / (ratio * bulk), powers, values)


def weighted_gram(x: Array, weights: Array) -> Array:
    """``x.T @ diag(weights) @ x``, by the symmetric product where the signs allow it."""
    if weights.min() < 0:
        return (x.T * weights) @ x
    scaled = x.T * np.sqrt(weights)
    return scaled @ scaled.T


@dataclass(frozen=True)
class Problem:
    """A weighted sample on a basis: the index is ``offset + design @ coef``."""

    design: Array
    offset: Array
    y: Array
    weights: Array
    criterion: Criterion

    def index(self, coef: Array, rows: slice = slice(None)) -> Array:
        """The index of the given rows."""
        return self.offset[rows] + self.design[rows] @ coef

    def terms(self, coef: Array, law: HermiteLaw, rows: slice) -> Rows:
        """The row-wise pieces of the loss."""
        return row_terms(self.criterion, law, self.index(coef, rows), self.y[rows])

    def chunks(self) -> list[slice]:
        """Runs of rows small enough to stay in the processor's cache."""
        return list(chunks(len(self.y), ROWS_PER_CHUNK))

    def jacobian(self, law: HermiteLaw, terms: Rows, rows: slice) -> Array:
        """Derivatives of the probability in the parameters, over phi, (rows, p + order)."""
        shape = terms.polynomials[2 : law.order + 2].T
        return np.hstack([self.design[rows] * terms.polynomials[0, :, None] ** 2, shape])

    def loss(self, coef: Array, law: HermiteLaw, curvature: Curvature | None = None) -> Point:
        """The weighted loss without penalties."""
        parts = list(chunks(len(self.y), max(ROWS_PER_CHUNK, len(self.y) // 16 + 1)))
        points = over_chunks(lambda part: self._loss(coef, law, curvature, part), parts)
        return Point._make(map(sum, zip(*points, strict=True))) if points[1:] else points[0]

    def _loss(
        self, coef: Array, law: HermiteLaw, curvature: Curvature | None, part: slice
    ) -> Point:
        p, order = len(coef), law.order
        value, gradient = 0.0, np.zeros(p + order)
        hessian = np.zeros((p + order, p + order))
        for start in range(part.start, part.stop, ROWS_PER_CHUNK):
            rows = slice(start, min(start + ROWS_PER_CHUNK, part.stop))
            x, weights = self.design[rows], self.weights[rows]
            terms = self.terms(coef, law, rows)
            root, shape = terms.polynomials[0], terms.polynomials[2 : order + 2]
            density = root * root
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
                pull = first * root
                u = terms.powers[1] if order else self.index(coef, rows)
                along += pull * (2 * terms.polynomials[-1] - u * root)
                across += terms.polynomials[order + 2 : -1] * (2 * pull)
                form = hermite.tables(order)[1] @ (terms.powers @ first)
                hessian[p:, p:] -= _sphere_hessian(form, law)
            hessian[:p, :p] += weighted_gram(x, along)
            hessian[p:, :p] += across @ x
        hessian[:p, p:] = hessian[p:, :p].T
        return Point(float(value), gradient, hessian if curvature else hessian[:0])

    def penalty(self, coef: Array, law: HermiteLaw) -> tuple[float, Array, Array]:
        """The penalty, its gradient, and the diagonal that stands for its curvature."""
        precision, ridge = self.criterion.precision, self.criterion.shape_ridge
        # On the unit sphere, the squared length of shape[1:] is 1 - shape[0]**2.
        level = law.shape[0]
        value = 0.5 * (precision @ coef**2 + ridge * (1 - level**2))
        gradient = np.concatenate([precision * coef, -ridge * level * law.directions[0]])
        return float(value), gradient, np.concatenate([precision, np.full(law.order, ridge)])

    def objective(self, coef: Array, law: HermiteLaw, curvature: Curvature | None = None) -> Point:
        """The loss plus the penalty."""
        loss = self.loss(coef, law, curvature)
        value, gradient, diagonal = self.penalty(coef, law)
        hessian, p = loss.hessian, len(coef)
        if curvature:
            hessian.flat[:: len(hessian) + 1] += diagonal
            if curvature == "observed" and self.criterion.shape_ridge:
                edge = law.directions[0]
                bend = np.outer(edge, edge) + (edge @ edge) * np.eye(law.order)
                hessian[p:, p:] -= self.criterion.shape_ridge * bend
        return Point(loss.value + value, loss.gradient + gradient, hessian)


def _sphere_hessian(form: Array, law: HermiteLaw) -> Array:
    """The Hessian of ``a @ form @ a / (a @ a)`` along the tangent at the law's shape."""
    level = law.shape @ form @ law.shape
    return 2 * (law.directions.T @ form @ law.directions - level * np.eye(law.order))

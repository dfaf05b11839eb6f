"""The penalised objective, with exact first and second derivatives.

Parameters are the coefficients of the index, followed by the shape coordinates of the error
distribution. Values are in units of log-likelihood, so that one tolerance fits every problem.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, chunks, row_sums, weighted_gram
from knpbinary._base.levels import LevelEffects
from knpbinary._base.parallel import over_chunks
from knpbinary._base.split_matrix import last_columns, taken, widened
from knpbinary._likelihood.constraints import UNCONSTRAINED, Constraint, NormBall
from knpbinary._likelihood.distribution import Penalty, UnitDistribution
from knpbinary._likelihood.losses import Loss, RowTerms

Curvature = Literal["expected", "observed"]
#: The column of v in a design with a free scale, where it follows the constant.
V_COLUMN = 1
# A chunk of this many rows stays in the processor's cache, and is long enough for threads to pay.
ROWS_PER_CHUNK = 12800
# Threads share out at most this many parts, a number that does not depend on the machine.
_PARTS = 16
# The likelihood is flat in a pinned coefficient, so any penalty holds it at zero. This one also
# leaves it no variance.
_PINNING = 1e10


def row_chunks(n: int) -> list[slice]:
    """Slices that cut ``n`` rows into chunks that are quick to work on."""
    return list(chunks(n, ROWS_PER_CHUNK))


@dataclass(frozen=True)
class Criterion:
    """What is minimised, apart from the data.

    Attributes
    ----------
    precision : ndarray, (p,)
        The ridge penalty on each coefficient.
    shape_penalty : float or ndarray
        The weight of the distribution's penalty on its departure from the normal.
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

    @property
    def constraint(self) -> Constraint:
        """The set in which the coefficients must lie."""
        return UNCONSTRAINED if self.norm is None else NormBall(self.norm, self.radius)


class Point(NamedTuple):
    """The loss at one point, with its derivatives; ``hessian`` is empty unless asked for."""

    value: float
    gradient: Array
    hessian: Array

    def plus(self, other: Point) -> Point:
        """The sum of two losses."""
        return Point(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )


class Sketch(NamedTuple):
    """What stands for the weighted Gram matrix of the design in a Hessian.

    ``expected`` has the rows' expected weights in it. ``images`` has, by the start of each chunk,
    its products with the constant and with the index, (2, p).
    """

    expected: Array
    images: dict[int, Array]


class RowCurvature(NamedTuple):
    """The second derivatives of some rows' weighted loss.

    Attributes
    ----------
    twice_in_index : ndarray, (rows,)
    mixed : ndarray, (shape size, rows)
        Once in the error's shape, and once in the index.
    shape : ndarray, (shape size, shape size)
        Twice in the shape, summed over the rows.
    """

    twice_in_index: Array
    mixed: Array
    shape: Array


def row_curvature(terms: RowTerms, weights: Array, curvature: Curvature) -> RowCurvature:
    """The second derivatives of some rows' loss, by the chain rule through the probability."""
    density = terms.expansion.density
    shape_gradient = terms.expansion.gradient
    second = weights * (terms.second if curvature == "observed" else terms.expected)
    weighted_shape = shape_gradient * second
    twice_in_index = second * density * density
    mixed = weighted_shape * density
    shape = weighted_shape @ shape_gradient.T
    if curvature == "observed":
        of_cdf = terms.expansion.second_derivatives(weights * terms.first)
        twice_in_index += of_cdf.along
        mixed += of_cdf.mixed
        shape += of_cdf.shape
    return RowCurvature(twice_in_index, mixed, shape)


#: Chunks of rows, each with its terms and a Jacobian of its probabilities.
Linearised = Iterator[tuple[slice, RowTerms, Array]]
#: From one such chunk to its Jacobian with any absorbed effects partialled out.
PartialOut = Callable[[slice, RowTerms, Array], Array]


@dataclass(frozen=True)
class Problem:
    """A weighted sample on a basis: the index is ``offset + design @ coef``.

    With a ``shape_center``, the distribution's penalty pulls toward that shape, and not the normal.
    A ``cache`` stands in for :meth:`summed`, and may give an approximate Hessian. The
    coefficients at the positions ``pinned`` are held at zero.
    """

    #: Whether :meth:`summed` can fill in a sketch.
    sketches: ClassVar[bool] = True
    design: Array
    offset: Array
    y: Array
    weights: Array
    criterion: Criterion
    shape_center: Array | None = None
    cache: Callable[[Problem, Array, UnitDistribution, Curvature | None], Point] | None = None
    pinned: tuple[int, ...] = ()

    def index(self, coef: Array, rows: slice = slice(None)) -> Array:
        """The index of the given rows."""
        start, stop, _ = rows.indices(len(self.y))

        def product(chunk: slice) -> Array:
            design = self.design[start + chunk.start : start + chunk.stop]
            return design.astype(float, copy=False) @ coef

        return self.offset[rows] + np.concatenate(over_chunks(product, row_chunks(stop - start)))

    def later_index(self, coef: Array, rows: slice = slice(None)) -> Array:
        """The index at each row's last answer, which differs only if there is a second bid."""
        return self.index(coef, rows)

    def answered_index(self, coef: Array) -> tuple[Array, Array]:
        """The values of the index at which there is an answer, and their weights."""
        return self.index(coef), self.weights

    def with_criterion(self, **changes: Any) -> Problem:
        """The problem with some parts of its criterion changed."""
        return replace(self, criterion=replace(self.criterion, **changes))

    def start(self) -> Array:
        """Coefficients from which a search can begin."""
        return np.zeros(self.design.shape[1])

    def take(self, rows: Array, weights: Array) -> Problem:
        """Some of the rows, with other weights."""
        design = taken(self.design[:], rows)
        return replace(
            self, design=design, offset=self.offset[rows], y=self.y[rows], weights=weights
        )

    def row_chunks(self, part: slice = slice(None)) -> list[slice]:
        """The rows, or a part of them, in chunks that are quick to work on."""
        start, stop, _ = part.indices(len(self.y))
        return [slice(start + r.start, start + r.stop) for r in row_chunks(stop - start)]

    def terms(self, coef: Array, distribution: UnitDistribution, rows: slice) -> RowTerms:
        """The loss of each row, and its derivatives in the probability."""
        return self.criterion.loss.terms(distribution, self.index(coef, rows), self.y[rows])

    def answers(
        self, coef: Array, distribution: UnitDistribution, rows: slice
    ) -> Iterator[RowTerms]:
        """Yield the rows' terms once for each answer that a row gives: here, once."""
        yield self.terms(coef, distribution, rows)

    def linearised(
        self, coef: Array, distribution: UnitDistribution, row_chunks: list[slice] | None = None
    ) -> Linearised:
        """Each chunk of rows with its terms and the Jacobian of its probabilities, (rows, size).

        A row's score is ``first`` times its Jacobian, and its information is ``expected``
        times the Jacobian's outer product. A chunk comes once for each answer.
        """
        for rows in row_chunks or self.row_chunks():
            for terms in self.answers(coef, distribution, rows):
                yield rows, terms, self._jacobian(terms, rows)

    def scores(self, coef: Array, distribution: UnitDistribution) -> Iterator[tuple[slice, Array]]:
        """Each chunk of rows with their unweighted scores, summed over answers, (rows, size)."""
        for rows in self.row_chunks():
            by_answer = (
                self._jacobian(terms, rows) * terms.first[:, None]
                for terms in self.answers(coef, distribution, rows)
            )
            yield rows, reduce(add, by_answer)

    def working_residuals(self, coef: Array, distribution: UnitDistribution) -> tuple[Array, Array]:
        """Each row's weighted score and expected information in its index, both (n,)."""
        residual = np.zeros(len(self.y))
        information = np.zeros(len(self.y))

        def fill(rows: slice) -> None:
            for terms in self.answers(coef, distribution, rows):
                density = terms.expansion.density
                weighted = self.weights[rows] * density
                residual[rows] -= weighted * terms.first
                information[rows] += weighted * terms.expected * density

        over_chunks(fill, self.row_chunks())
        return residual, information

    def _jacobian(self, terms: RowTerms, rows: slice) -> Array:
        """The derivatives of some rows' probabilities in all parameters, (rows, size)."""
        at = terms.expansion
        jacobian = widened(self.design[rows], 0, len(at.gradient), row_factors=at.density)
        last_columns(jacobian, len(at.gradient))[:] = at.gradient.T
        return jacobian

    def loss(
        self, coef: Array, distribution: UnitDistribution, curvature: Curvature | None = None
    ) -> Point:
        """The weighted loss without penalties."""
        return (self.cache or type(self).summed)(self, coef, distribution, curvature)

    def summed(
        self,
        coef: Array,
        distribution: UnitDistribution,
        curvature: Curvature | None,
        sketch: Sketch | None = None,
    ) -> Point:
        """The loss, by a pass over the rows.

        Given a ``sketch``, the Hessian lacks its costly part, and the sketch is filled in.
        """

        def part_sum(part: slice) -> Point:
            return self._loss(coef, distribution, curvature, part, sketch)

        n = len(self.y)
        parts = list(chunks(n, max(ROWS_PER_CHUNK, n // _PARTS + 1)))
        return reduce(Point.plus, over_chunks(part_sum, parts))

    def _loss(
        self,
        coef: Array,
        distribution: UnitDistribution,
        curvature: Curvature | None,
        part: slice,
        sketch: Sketch | None,
    ) -> Point:
        """The loss of some rows, with its derivatives by the chain rule through the probability."""
        size = len(coef) + distribution.size
        in_index = slice(0, len(coef))
        in_shape = slice(len(coef), size)
        value = 0.0
        gradient = np.zeros(size)
        hessian = np.zeros((size, size))
        for rows in self.row_chunks(part):
            x = self.design[rows].astype(float, copy=False)
            weights = self.weights[rows]
            index = x @ coef
            terms = self.criterion.loss.terms(distribution, index + self.offset[rows], self.y[rows])
            density = terms.expansion.density
            shape_gradient = terms.expansion.gradient
            first = weights * terms.first
            value += weights @ terms.loss
            gradient[in_shape] += shape_gradient @ first
            if curvature is None:
                gradient[in_index] += row_sums((first * density)[None], x)[0]
                continue

            twice_in_index, mixed, twice_in_shape = row_curvature(terms, weights, curvature)
            hessian[in_shape, in_shape] += twice_in_shape

            # One product with the design serves the gradient, the mixed derivatives and a sketch.
            sketched = [] if sketch is None else [twice_in_index, twice_in_index * index]
            sums = row_sums(np.vstack([first * density, mixed, *sketched]), x)
            gradient[in_index] += sums[0]
            hessian[in_shape, in_index] += sums[1 : 1 + distribution.size]
            if sketch is None:
                hessian[in_index, in_index] += weighted_gram(x, twice_in_index)
            else:
                sketch.images[rows.start] = sums[1 + distribution.size :]
                sketch.expected[rows] = weights * terms.expected * density * density
        hessian[in_index, in_shape] = hessian[in_shape, in_index].T
        return Point(float(value), gradient, hessian if curvature else hessian[:0])

    def penalty(self, coef: Array, distribution: UnitDistribution) -> Penalty:
        """The penalty on the coefficients and the shape."""
        if self.shape_center is not None:
            distribution = distribution.moved(-self.shape_center)
        precision = self.criterion.precision
        if self.pinned:
            precision = precision + _PINNING * np.isin(np.arange(len(coef)), self.pinned)
        shape = distribution.penalty(self.criterion.shape_penalty)
        return Penalty(
            float(0.5 * precision @ coef**2 + shape.value),
            np.concatenate([precision * coef, shape.gradient]),
            np.concatenate([precision, shape.diagonal]),
        )

    def objective(
        self, coef: Array, distribution: UnitDistribution, curvature: Curvature | None = None
    ) -> Point:
        """The loss plus the penalty."""
        loss = self.loss(coef, distribution, curvature)
        penalty = self.penalty(coef, distribution)
        hessian = loss.hessian
        p = len(coef)
        if curvature:
            hessian.flat[:: len(hessian) + 1] += penalty.diagonal
        if curvature == "observed":
            hessian[p:, p:] += distribution.penalty_bend(self.criterion.shape_penalty)
        return Point(loss.value + penalty.value, loss.gradient + penalty.gradient, hessian)

    # An ``AbsorbingProblem`` overrides the rest. A plain problem has no absorbed effects.

    @property
    def n_absorbed(self) -> int:
        """The number of absorbed effects that are estimated."""
        return 0

    def best_effects(self, coef: Array, distribution: UnitDistribution) -> LevelEffects | None:
        """The absorbed effects that minimise the loss at these parameters, if there are any."""
        return None

    def at(self, effects: LevelEffects | None) -> Problem:
        """The problem with a fit's absorbed effects in its offset."""
        return self

    def held(self) -> Problem:
        """The problem that treats its absorbed effects as known."""
        return self

    def with_variation(
        self, coef: Array, distribution: UnitDistribution, sampling_weights: Array, kind: Curvature
    ) -> LevelEffects | None:
        """The absorbed effects with what their standard errors need, if there are any."""
        return None

    def partialling_out(self, linearised: Callable[[], Linearised]) -> PartialOut:
        """Return the map that partials any absorbed effects out of extra columns' Jacobian."""
        return lambda rows, terms, jacobian: jacobian

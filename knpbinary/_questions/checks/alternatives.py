"""Directions in which a fitted index might be wrong. Each is a product of two smooth factors."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, Regressors, moments
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.sample import ROUGH_CURVES, Sample
from knpbinary._terms.curves import Curves

# The weights of a variable's curves fall as this power of their rank, smoothest first.
_DECAY = 1.5
# Powers of the index level off at this many deviations, so that a few far rows cannot dominate.
_INDEX_BOUND = 2.5
# The most products probed. While the pairs are few, a line times a curve is one, at this weight.
_MAX_PRODUCTS = 150
_BENT_WEIGHT = 0.25
# The first factors: a constant, a dummy for a second answer, the bounded index and its square.
_ONE, _LATER, _INDEX, _SQUARE = range(4)


class Alternative(NamedTuple):
    """Products of ``factors`` that are tested together, in the given ``columns`` of v, z and w."""

    kind: str
    columns: tuple[int, ...]
    factors: list[tuple[int, int]]
    weights: Array


#: The first Hermite directions that the location and scale of the error do not absorb.
LINK = Alternative("link", (), [(_ONE, _SQUARE), (_INDEX, _SQUARE)], np.ones(2))
#: The link's position in a list of probes that has it. Tests of the others allow for it.
AT_LINK = 0
#: A constant that is added at the second bid.
SHIFT = Alternative("shift", (), [(_ONE, _LATER)], np.ones(1))


class _Variable(NamedTuple):
    """What is known of one probed column.

    Its factors are a line and then some curves, numbered from ``line``. ``relevance`` says how much
    the index moves with it.
    """

    center: Array
    sd: Array
    curves: Curves
    line: int
    relevance: float

    @property
    def n_factors(self) -> int:
        return self.curves.heights.shape[1]


class Alternatives:
    """The probes in the columns that are ``bent`` or only ``paired``, at a fit's index."""

    def __init__(
        self,
        sample: Sample,
        index: Array,
        distribution: UnitDistribution,
        bent: Sequence[int] = (),
        paired: Sequence[int] = (),
    ) -> None:
        self._set_bounds(sample, index, distribution)
        bounded = self._bounded(index)
        weighted_index = sample.weights * (bounded - np.average(bounded, weights=sample.weights))

        self.variables: dict[int, _Variable] = {}
        line = _SQUARE + 1
        for j in [*bent, *paired]:
            center, sd = moments(sample.x.column(j), sample.weights)
            x = (sample.x.column(j) - center) / sd
            curves = sample.rough_basis(j, ROUGH_CURVES if j in bent else 1).curves
            relevance = np.hypot(weighted_index @ x, weighted_index @ np.abs(x))
            self.variables[j] = _Variable(center, sd, curves, line, relevance)
            line += self.variables[j].n_factors

    def _set_bounds(self, sample: Sample, index: Array, distribution: UnitDistribution) -> None:
        self._center, sd = moments(index, sample.weights * distribution.pdf(index) + 1e-300)
        self._width = _INDEX_BOUND * sd + 1e-12

    def _bounded(self, index: Array) -> Array:
        return np.tanh((index - self._center) / self._width)

    def at(self, sample: Sample, index: Array, distribution: UnitDistribution) -> Alternatives:
        """The same probes at another fit's index."""
        other = copy.copy(self)
        other._set_bounds(sample, index, distribution)
        return other

    def values(
        self,
        probes: Sequence[Alternative],
        x: Regressors,
        index: Array,
        *,
        later: bool = False,
        times: Array | float = 1.0,
        out: Array | None = None,
    ) -> Array:
        """The columns of these probes at some rows, (n, size), ``times`` a number for each row."""
        bounded = self._bounded(index)
        factors = [np.ones(len(x)), np.full(len(x), float(later)), bounded, bounded * bounded]
        for j, variable in self.variables.items():
            factors.extend(variable.curves((x.column(j) - variable.center) / variable.sd).T)
        pairs = [pair for probe in probes for pair in probe.factors]
        scaled = {left: factors[left] * times for left in {left for left, _ in pairs}}
        out = np.empty((len(x), len(pairs)), order="F") if out is None else out
        for column, (left, right) in zip(out.T, pairs, strict=True):
            np.multiply(scaled[left], factors[right], out=column)
        return out

    def curve_probes(self, columns: Sequence[int]) -> list[Alternative]:
        """A curve in each of these columns that has more than two values."""
        probes = []
        for j in columns:
            variable = self.variables[j]
            ranks = np.arange(1, variable.n_factors)
            if len(ranks):
                factors = [(_ONE, variable.line + rank) for rank in ranks.tolist()]
                probes.append(Alternative("curve", (j,), factors, 1.0 / ranks**_DECAY))
        return probes

    def whole(self) -> Alternative:
        """The lines and curves in all columns, tested together."""
        factors = []
        weights = []
        for variable in self.variables.values():
            for rank in range(variable.n_factors):
                factors.append((_ONE, variable.line + rank))
                weights.append((rank + 1.0) ** -_DECAY)
        return Alternative("whole", tuple(self.variables), factors, np.array(weights))

    def products(self, columns: Sequence[int], *, within: bool = False) -> list[Alternative]:
        """Interactions of these columns with all, or ``within`` them: the likeliest, if many."""
        belongs = all if within else any
        pairs = [
            pair for pair in combinations(self.variables, 2) if belongs(j in columns for j in pair)
        ]
        pairs.sort(key=lambda pair: -np.prod([self.variables[j].relevance for j in pair]))
        with_curves = 3 * len(pairs) <= _MAX_PRODUCTS
        return [self._product(i, j, with_curves) for i, j in pairs[:_MAX_PRODUCTS]]

    def _product(self, i: int, j: int, with_curves: bool) -> Alternative:
        first = self.variables[i]
        second = self.variables[j]
        factors = [(first.line, second.line)]
        if with_curves and first.n_factors > 1:
            factors.append((first.line + 1, second.line))
        if with_curves and second.n_factors > 1:
            factors.append((first.line, second.line + 1))
        weights = np.array([1.0, _BENT_WEIGHT, _BENT_WEIGHT])[: len(factors)]
        return Alternative("product", (i, j), factors, weights)

    def scales(self) -> list[Alternative]:
        """A change in the scale of the error along each column."""
        return [
            Alternative("scale", (j,), [(_INDEX, variable.line)], np.ones(1))
            for j, variable in self.variables.items()
        ]

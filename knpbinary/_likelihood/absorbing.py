"""The loss of the other parameters, with the effect of each level at its best given them.

Its Hessian is the Schur complement of the whole one, and its scores are net of their regression on
the dummies. So the search, the covariance and the tests are those of a fit with a column for each
level.

References
----------
Stammann, A. (2018). Fast and feasible estimation of generalized linear models with
high-dimensional k-way fixed effects. arXiv 1707.01815.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, chunks, row_sums, weighted_gram
from knpbinary._base.levels import (
    CERTAIN_INDEX,
    LevelEffects,
    Levels,
    NormalEquations,
    certain_outcome,
    certainty_of,
)
from knpbinary._base.parallel import over_chunks, sum_over_chunks
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.losses import RowTerms
from knpbinary._likelihood.objective import (
    ROWS_PER_CHUNK,
    Curvature,
    Linearised,
    PartialOut,
    Point,
    Problem,
    RowCurvature,
    Sketch,
    row_curvature,
)

# The effects are at their best once a step promises less log-likelihood than this. That last step
# is allowed for to first order, so the error is far smaller.
_TOLERANCE = 1e-6
_MAX_STEPS = 50
# No effect moves further in one step, since one with little information would overshoot.
_LONGEST_STEP = 2.0
# A level's observed curvature gives way to the expected one below this share of that.
_LEAST_CURVATURE = 0.05
# The most parts of the rows that threads share out.
_PARTS = 2


class _Pass(NamedTuple):
    """The loss at some effects, with each row's derivatives in its index.

    ``terms`` and ``observed`` are by the first row of each chunk.
    """

    value: float
    slope: Array
    curvature: Array
    information: Array
    terms: dict[int, RowTerms]
    observed: dict[int, RowCurvature]


class _Optimum(NamedTuple):
    """The best ``effects`` and their loss, which lie one step on from the ``last_pass``.

    That step took each row to have this ``curvature``, which gave the ``equations``. It moved the
    row's index by ``shift``.
    """

    effects: Array
    value: float
    shift: Array
    curvature: Array
    equations: NormalEquations
    last_pass: _Pass


class _Start(NamedTuple):
    """What is kept of an optimum, at which the other terms gave the ``other_index``."""

    other_index: Array
    effects: Array
    curvature: Array
    equations: NormalEquations


class _Step(NamedTuple):
    """A ``change`` in the effects and the gain that it promises, under some rows' curvature."""

    curvature: Array
    equations: NormalEquations
    change: Array
    promised: float


def _newton_step(levels: Levels, found: _Pass) -> _Step:
    """Newton's step or, if that would not descend, that of Fisher scoring."""
    gradient = levels.sums(found.slope)
    for curvature in _guarded(levels, found), found.information:
        equations = NormalEquations(levels, curvature)
        change = -equations.solve(gradient)
        promised = -0.5 * float(gradient @ change)
        if promised >= 0:
            break
    return _Step(curvature, equations, change.clip(-_LONGEST_STEP, _LONGEST_STEP), promised)


def _guarded(levels: Levels, found: _Pass) -> Array:
    """The observed curvature of each row, or the expected one in levels that have too little."""
    curvature = found.curvature
    if curvature.min() >= 0:
        return curvature
    least = _LEAST_CURVATURE * levels.sums(found.information)
    while (is_flat := levels.sums(curvature) < least).any():
        curvature = np.where(levels.at_rows(is_flat.astype(int)) > 0, found.information, curvature)
    return curvature


class Groups:
    """The levels of a sample, and those of them in which the outcome never varies.

    It also keeps the last optimum, as a start for the next. No result depends on that.
    """

    def __init__(self, codes: Array, y: Array) -> None:
        self.levels = Levels(codes)
        self.certainty = certainty_of(self.levels, y)
        self.certain_outcome = certain_outcome(self.certainty, codes)
        self.is_informative = self.certain_outcome == 0
        in_use = self.levels.sums(1.0 * self.is_informative) > 0
        #: The effects that are estimated, beyond one in each category.
        self.n_free = int(in_use.sum()) - codes.shape[1]
        self.last: _Start | None = None

    def start(self, index: Array, known: LevelEffects | None) -> Array:
        """Effects that undo, as far as they can, how the index has moved since the last optimum."""
        last = self.last
        if last is None:
            return np.zeros(self.levels.size) if known is None else known.values.copy()
        moved = self.levels.sums(last.curvature * (index - last.other_index))
        return last.effects - last.equations.solve(moved)


@dataclass(frozen=True)
class AbsorbingProblem(Problem):
    """A problem whose index also has an effect for each level of some categories.

    The loss takes them at their best. All that is given row by row takes the ``effects``, which
    the ``offset`` includes: see :meth:`at`.
    """

    sketches: ClassVar[bool] = False
    groups: Groups = field(kw_only=True)
    given_offset: Array = field(kw_only=True)
    effects: LevelEffects | None = field(kw_only=True)

    @property
    def n_absorbed(self) -> int:
        """The number of effects that are estimated."""
        return self.groups.n_free

    def at(self, effects: LevelEffects | None) -> Problem:
        """The problem with the effects that some fit found."""
        if effects is None:
            return self
        offset = self.given_offset + effects.at(self.groups.levels.codes)
        return replace(self, offset=offset, effects=effects)

    def held(self) -> Problem:
        """The problem in which the effects are known."""
        return Problem(self.design, self.offset, self.y, self.weights, self.criterion)

    def best_effects(self, coef: Array, distribution: UnitDistribution) -> LevelEffects:
        """The effects at their best, given these parameters."""
        optimum = self._optimum(coef, distribution)
        levels = self.groups.levels
        information = optimum.last_pass.information
        mean = information @ levels.at_rows(optimum.effects) / (information.sum() + 1e-300)
        return LevelEffects(optimum.effects, self.groups.certainty, levels.n_first, float(mean))

    def answered_index(self, coef: Array) -> tuple[Array, Array]:
        """The index where the outcome varies within the groups."""
        rows = self.groups.is_informative
        return self.index(coef)[rows], self.weights[rows]

    # The loss.

    def summed(
        self,
        coef: Array,
        distribution: UnitDistribution,
        curvature: Curvature | None,
        sketch: Sketch | None = None,
    ) -> Point:
        """The loss with the effects at their best.

        It does not change with the constant, whose curvature is given as that of the effects' mean.
        """
        optimum = self._optimum(coef, distribution)

        def gradient_of(rows: slice) -> Array:
            terms = optimum.last_pass.terms[rows.start]
            second = self._curvature(optimum, rows, "observed")
            first = self.weights[rows] * terms.first
            in_index = first * terms.expansion.density + second.twice_in_index * optimum.shift[rows]
            in_shape = terms.expansion.gradient @ first + second.mixed @ optimum.shift[rows]
            x = self.design[rows].astype(float, copy=False)
            return np.concatenate([row_sums(in_index[None], x)[0], in_shape])

        gradient = sum_over_chunks(gradient_of, self.row_chunks())
        if curvature is None:
            return Point(optimum.value, gradient, np.zeros((0, len(gradient))))
        hessian, _ = self._eliminated(optimum, curvature, len(gradient))
        return Point(optimum.value, gradient, hessian)

    def _curvature(self, optimum: _Optimum, rows: slice, curvature: Curvature) -> RowCurvature:
        if curvature == "observed":
            observed = optimum.last_pass.observed[rows.start]
            return observed._replace(twice_in_index=optimum.curvature[rows])
        return row_curvature(optimum.last_pass.terms[rows.start], self.weights[rows], curvature)

    def _eliminated(
        self, optimum: _Optimum, curvature: Curvature, size: int
    ) -> tuple[Array, Array]:
        """The Hessian less the part that the effects can take over, and their loadings."""
        levels = self.groups.levels
        n_coef = self.design.shape[1]
        weights = np.empty(len(self.y))

        def sums_of(part: slice) -> tuple[Array, Array]:
            whole = np.zeros((size, size))
            across = np.zeros((levels.size, size))
            for rows in self.row_chunks(part):
                second = self._curvature(optimum, rows, curvature)
                x = self.design[rows].astype(float, copy=False)
                weights[rows] = second.twice_in_index
                with_index = np.empty((len(x), size))
                np.multiply(x, second.twice_in_index[:, None], out=with_index[:, :n_coef])
                with_index[:, n_coef:] = second.mixed.T
                whole[:n_coef, :n_coef] += weighted_gram(x, second.twice_in_index)
                whole[n_coef:, :n_coef] += second.mixed @ x
                whole[n_coef:, n_coef:] += second.shape
                across += levels.sums(with_index, rows)
            return whole, across

        # Each part holds a table as long as the levels, so they are few.
        per_part = ROWS_PER_CHUNK * (len(self.row_chunks()) // _PARTS + 1)
        parts = over_chunks(sums_of, list(chunks(len(self.y), per_part)))
        whole, across = (np.sum(tables, axis=0) for tables in zip(*parts, strict=True))
        whole[:n_coef, n_coef:] = whole[n_coef:, :n_coef].T
        equations = optimum.equations
        if curvature != "observed":
            equations = NormalEquations(levels, weights)
        loadings = equations.solve_centred(across)
        taken_over = across.T @ loadings
        return whole - (taken_over + taken_over.T) / 2, loadings

    def _optimum(self, coef: Array, distribution: UnitDistribution) -> _Optimum:
        """Newton's method in the effects alone, with steps halved until they gain."""
        groups = self.groups
        levels = groups.levels
        index = replace(self, offset=self.given_offset).index(coef)
        effects = groups.start(index, self.effects)
        groups.last = None
        step = np.zeros(levels.size)
        least = np.inf
        for steps_left in reversed(range(_MAX_STEPS)):
            found = self._pass(index, effects, distribution)
            has_gained = found.value < least + _TOLERANCE
            if not has_gained and step.any() and steps_left:
                step /= 2
                effects = effects - step
                continue
            least = found.value
            curvature, equations, step, promised = _newton_step(levels, found)
            effects = effects + step
            if promised < _TOLERANCE:
                groups.last = _Start(index, effects, curvature, equations)
                break
            if steps_left:
                # Two passes would otherwise be held at once.
                del found
        return _Optimum(
            effects=effects,
            # The solver turns back from an infinite loss, or reports that it did not converge.
            value=found.value - promised if promised < _TOLERANCE else np.inf,
            shift=levels.at_rows(step),
            curvature=curvature,
            equations=equations,
            last_pass=found,
        )

    def _pass(self, index: Array, effects: Array, distribution: UnitDistribution) -> _Pass:
        """The loss and its derivatives, at these effects and an index of the other terms."""
        groups = self.groups
        terms_from: dict[int, RowTerms] = {}
        observed_from: dict[int, RowCurvature] = {}
        slope = np.empty(len(index))
        curvature = np.empty(len(index))
        information = np.empty(len(index))

        def loss_of(rows: slice) -> float:
            certain = groups.certain_outcome[rows]
            own = groups.levels.at_rows(effects, rows)
            own = np.where(certain != 0, CERTAIN_INDEX * certain, own)
            terms = self.criterion.loss.terms(distribution, index[rows] + own, self.y[rows])
            weights = self.weights[rows]
            observed = row_curvature(terms, weights, "observed")
            terms_from[rows.start] = terms
            observed_from[rows.start] = observed
            slope[rows] = weights * terms.first * terms.expansion.density
            curvature[rows] = observed.twice_in_index
            information[rows] = self._information(terms, rows)
            return float(weights @ terms.loss)

        value = sum(over_chunks(loss_of, self.row_chunks()))
        return _Pass(value, slope, curvature, information, terms_from, observed_from)

    def _information(self, terms: RowTerms, rows: slice) -> Array:
        return self.weights[rows] * terms.expected * terms.expansion.density**2

    # The scores.

    def linearised(
        self, coef: Array, distribution: UnitDistribution, row_chunks: list[slice] | None = None
    ) -> Linearised:
        """As for any problem, but net of what the effects can do."""
        loadings = self._loadings(coef, distribution)
        for rows, terms, jacobian in self.held().linearised(coef, distribution, row_chunks):
            yield rows, terms, self._net(loadings, rows, terms, jacobian)

    def scores(self, coef: Array, distribution: UnitDistribution) -> Iterator[tuple[slice, Array]]:
        """Each chunk of rows with their net scores."""
        for rows, terms, jacobian in self.linearised(coef, distribution):
            yield rows, jacobian * terms.first[:, None]

    def partialling_out(self, linearised: Callable[[], Linearised]) -> PartialOut:
        """What takes the effects' part out of the Jacobians of some further directions."""
        loadings = self._regression(linearised())
        return lambda rows, terms, jacobian: self._net(loadings, rows, terms, jacobian)

    def with_variation(
        self, coef: Array, distribution: UnitDistribution, sampling_weights: Array
    ) -> LevelEffects:
        """The ``effects`` with their loadings, and the variances that they would have alone."""
        assert self.effects is not None
        levels = self.groups.levels
        optimum = self._optimum(coef, distribution)
        information = optimum.last_pass.information
        total = levels.sums(information)
        variances = levels.sums(information * sampling_weights) / (total**2 + 1e-300)
        # A level without information, such as one whose outcome never varies, could be anything.
        variances[total < CERTAIN_INDEX**-2] = CERTAIN_INDEX**2
        _, loadings = self._eliminated(optimum, "observed", len(coef) + distribution.size)
        return replace(self.effects, loadings=loadings, variances=variances)

    def _loadings(self, coef: Array, distribution: UnitDistribution) -> Array:
        """Those that the ``effects`` hold, if they are of these parameters' size."""
        known = None if self.effects is None else self.effects.loadings
        if known is not None and known.shape[1] == len(coef) + distribution.size:
            return known
        return self._regression(self.held().linearised(coef, distribution))

    def _regression(self, linearised: Linearised) -> Array:
        """The coefficients of some Jacobians on those of the effects, (levels, columns)."""
        levels = self.groups.levels
        information = np.empty(len(self.y))
        across: Array | float = 0.0
        for rows, terms, jacobian in linearised:
            information[rows] = self._information(terms, rows)
            weights = self.weights[rows] * terms.expected * terms.expansion.density
            across += levels.sums(np.multiply(jacobian, weights[:, None], order="C"), rows)
        return NormalEquations(levels, information).solve_centred(np.asarray(across))

    def _net(self, loadings: Array, rows: slice, terms: RowTerms, jacobian: Array) -> Array:
        through_effects = self.groups.levels.at_rows(loadings, rows)
        through_effects *= terms.expansion.density[:, None]
        return jacobian - through_effects

"""Absorbed fixed effects: the loss with the effect of each level profiled out.

The Hessian of this loss is the Schur complement of the full Hessian, and its scores have the
levels' dummies partialled out. So the search, the covariance and the tests are those of a fit with
a column for each level.

References
----------
Stammann, A. (2018). Fast and feasible estimation of generalized linear models with
high-dimensional k-way fixed effects. arXiv 1707.01815.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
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

# The last Newton step in the effects is allowed for to second order. So they are at their best once
# the third-order term is below this much log-likelihood: in a final fit, and during the search.
_TOLERANCE = 1e-7
_SEARCH_TOLERANCE = 0.1
# A step has gained unless the loss rose by more than this.
_ROUNDING = 1e-6
_MAX_STEPS = 50
# No effect moves further in one step, since one with little information would overshoot.
_LONGEST_STEP = 2.0
# A level's observed curvature gives way to the expected one below this share of that.
_LEAST_CURVATURE = 0.05
# The most parts of the rows that threads share out.
_PARTS = 2


class _RowPass(NamedTuple):
    """One pass over the rows, at given effects.

    Attributes
    ----------
    value : float
        The weighted loss.
    slope, curvature, information : ndarray, (n,)
        The first, second and expected second derivative of each row's loss in its index.
    terms, observed : dict
        Each chunk's terms and observed curvature, by the chunk's first row.
    """

    value: float
    slope: Array
    curvature: Array
    information: Array
    terms: dict[int, RowTerms]
    observed: dict[int, RowCurvature]


class _BestEffects(NamedTuple):
    """The ``effects`` that minimise the loss, and its ``value`` there.

    They lie one Newton step beyond the ``last_pass``. That step gave the rows this ``curvature``,
    (n,), solved these normal ``equations``, and moved each row's index by ``shift``, (n,).
    ``other_index`` is the index without the effects. ``complements`` has any results of
    :meth:`AbsorbingProblem._schur_complement`, by the kind of curvature.
    """

    effects: Array
    value: float
    shift: Array
    curvature: Array
    equations: NormalEquations
    last_pass: _RowPass
    other_index: Array
    complements: dict[Curvature, tuple[Array, Array]]


class _Visit(NamedTuple):
    """The ``optimum`` of the effects in a ``problem``, at these parameters."""

    problem: AbsorbingProblem
    coef: Array
    distribution: UnitDistribution
    optimum: _BestEffects

    def serves(
        self, problem: AbsorbingProblem, coef: Array, distribution: UnitDistribution
    ) -> bool:
        """Whether another request is for the same optimum."""
        own = self.problem
        return (
            own.design is problem.design
            and own.given_offset is problem.given_offset
            and own.criterion.loss == problem.criterion.loss
            and own.tolerance <= problem.tolerance
            and self.distribution is distribution
            and np.array_equal(self.coef, coef)
        )


class _EffectsStep(NamedTuple):
    """A Newton ``change`` in the effects, and the log-likelihood that it has ``promised``.

    ``curvature`` holds the rows' weights in its normal ``equations``.
    """

    curvature: Array
    equations: NormalEquations
    change: Array
    promised: float


def _newton_step(levels: Levels, found: _RowPass) -> _EffectsStep:
    """Newton's step in the effects, or Fisher scoring's if Newton's would not descend."""
    gradient = levels.sums(found.slope)
    for curvature in _guarded_curvature(levels, found), found.information:
        equations = NormalEquations(levels, curvature)
        change = -equations.solve(gradient)
        promised = -0.5 * float(gradient @ change)
        if promised >= 0:
            break
    return _EffectsStep(curvature, equations, change.clip(-_LONGEST_STEP, _LONGEST_STEP), promised)


def _guarded_curvature(levels: Levels, found: _RowPass) -> Array:
    """Each row's observed curvature, or its expected one if its level has too little."""
    curvature = found.curvature
    if curvature.min() >= 0:
        return curvature
    least = _LEAST_CURVATURE * levels.sums(found.information)
    while (is_flat := levels.sums(curvature) < least).any():
        curvature = np.where(levels.at_rows(is_flat.astype(int)) > 0, found.information, curvature)
    return curvature


class Groups:
    """A sample's absorbed levels, and which of them have an outcome that never varies.

    The ``last`` optimum of the effects is kept as a warm start. No result depends on it.
    """

    def __init__(self, codes: Array, y: Array) -> None:
        self.levels = Levels(codes)
        self.certainty = certainty_of(self.levels, y)
        self.certain_outcome = certain_outcome(self.certainty, codes)
        self.is_informative = self.certain_outcome == 0
        self.last: _Visit | None = None

    @cached_property
    def n_free(self) -> int:
        """The number of effects that are estimated, beyond the constant."""
        return self.levels.rank(self.is_informative) - 1

    def start(self, index: Array, known: LevelEffects | None) -> Array:
        """Starting effects: the last best ones, less what offsets the move in ``index`` since."""
        if self.last is None:
            return np.zeros(self.levels.size) if known is None else known.values.copy()
        last = self.last.optimum
        moved = self.levels.sums(last.curvature * (index - last.other_index))
        return last.effects - last.equations.solve(moved)


@dataclass(frozen=True)
class AbsorbingProblem(Problem):
    """A problem whose index also has an effect for each level of some categories.

    The loss finds the best effects anew at each point. Methods that answer row by row use the
    stored ``effects``, which :meth:`at` sets. ``offset`` includes them, and ``given_offset`` does
    not.
    """

    sketches: ClassVar[bool] = False
    groups: Groups = field(kw_only=True)
    given_offset: Array = field(kw_only=True)
    effects: LevelEffects | None = field(kw_only=True)

    @property
    def n_absorbed(self) -> int:
        """The number of effects that are estimated."""
        return self.groups.n_free

    @property
    def tolerance(self) -> float:
        """The error that the loss may have. Only the search gives a problem a cache."""
        return _TOLERANCE if self.cache is None else _SEARCH_TOLERANCE

    def at(self, effects: LevelEffects | None) -> Problem:
        """The problem with these effects in its offset; unchanged if there are none."""
        if effects is None:
            return self
        offset = self.given_offset + effects.at(self.groups.levels.codes)
        return replace(self, offset=offset, effects=effects)

    def held(self) -> Problem:
        """A plain problem, which treats the effects in the offset as known."""
        return Problem(
            self.design, self.offset, self.y, self.weights, self.criterion, pinned=self.pinned
        )

    def best_effects(self, coef: Array, distribution: UnitDistribution) -> LevelEffects:
        """The effects that minimise the loss at these coefficients and this distribution."""
        optimum = self._optimum(coef, distribution)
        levels = self.groups.levels
        information = optimum.last_pass.information
        mean = information @ levels.at_rows(optimum.effects) / (information.sum() + 1e-300)
        return LevelEffects(optimum.effects, self.groups.certainty, levels.n_first, float(mean))

    def answered_index(self, coef: Array) -> tuple[Array, Array]:
        """The index and the weights of the rows in levels whose outcome varies."""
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
        """The loss with the effects profiled out, and its derivatives in the other parameters.

        This loss is flat in the constant. To keep the Hessian definite, the constant gets the
        curvature of the effects' mean.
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
        hessian, _ = self._schur_complement(optimum, curvature, len(gradient))
        return Point(optimum.value, gradient, hessian.copy())

    def _curvature(self, optimum: _BestEffects, rows: slice, curvature: Curvature) -> RowCurvature:
        """The second derivatives of a chunk of rows at the best effects."""
        if curvature == "observed":
            observed = optimum.last_pass.observed[rows.start]
            return observed._replace(twice_in_index=optimum.curvature[rows])
        return row_curvature(optimum.last_pass.terms[rows.start], self.weights[rows], curvature)

    def _schur_complement(
        self, optimum: _BestEffects, curvature: Curvature, size: int
    ) -> tuple[Array, Array]:
        """The profiled Hessian ``H - B' inv(D'WD) B``, and the loadings ``inv(D'WD) B``.

        D holds the levels' dummies, and W the rows' curvature. B has the mixed derivatives in the
        effects and the other parameters, (levels, size).
        """
        if curvature in optimum.complements:
            return optimum.complements[curvature]
        levels = self.groups.levels
        n_coef = self.design.shape[1]
        weights = np.empty(len(self.y))

        def sums_of(part: slice) -> tuple[Array, Array]:
            whole = np.zeros((size, size))
            across = np.zeros((levels.size, size), order="F")
            for rows in self.row_chunks(part):
                second = self._curvature(optimum, rows, curvature)
                x = self.design[rows].astype(float, copy=False)
                weights[rows] = second.twice_in_index
                whole[:n_coef, :n_coef] += weighted_gram(x, second.twice_in_index)
                whole[n_coef:, :n_coef] += second.mixed @ x
                whole[n_coef:, n_coef:] += second.shape
                across[:, :n_coef] += levels.weighted_sums(x, second.twice_in_index, rows)
                across[:, n_coef:] += levels.weighted_sums(second.mixed.T, np.ones(len(x)), rows)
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
        optimum.complements[curvature] = whole - (taken_over + taken_over.T) / 2, loadings
        return optimum.complements[curvature]

    def _optimum(self, coef: Array, distribution: UnitDistribution) -> _BestEffects:
        """Find the best effects by Newton's method, halving each step until it gains."""
        groups = self.groups
        levels = groups.levels
        if groups.last is not None and groups.last.serves(self, coef, distribution):
            return groups.last.optimum
        index = replace(self, offset=self.given_offset).index(coef)
        effects = groups.start(index, self.effects)
        groups.last = None
        step = np.zeros(levels.size)
        least = np.inf
        is_found = False
        for steps_left in reversed(range(_MAX_STEPS)):
            found = self._pass(index, effects, distribution)
            has_gained = found.value < least + _ROUNDING
            if not has_gained and step.any() and steps_left:
                step /= 2
                effects = effects - step
                continue
            least = found.value
            curvature, equations, step, promised = _newton_step(levels, found)
            effects = effects + step
            shift = levels.at_rows(step)
            is_found = np.abs(curvature) @ np.abs(shift * shift * shift) < self.tolerance
            if is_found:
                break
            if steps_left:
                # Two passes would otherwise be held at once.
                del found
        optimum = _BestEffects(
            effects=effects,
            # The solver turns back from an infinite loss, or reports that it did not converge.
            value=found.value - promised if is_found else np.inf,
            shift=shift,
            curvature=curvature,
            equations=equations,
            last_pass=found,
            other_index=index,
            complements={},
        )
        if is_found:
            groups.last = _Visit(self, coef, distribution, optimum)
        return optimum

    def _pass(self, index: Array, effects: Array, distribution: UnitDistribution) -> _RowPass:
        """The loss and each row's derivatives, where ``index`` does not yet have the effects."""
        groups = self.groups
        terms_from: dict[int, RowTerms] = {}
        observed_from: dict[int, RowCurvature] = {}
        slope = np.empty(len(index))
        curvature = np.empty(len(index))
        information = np.empty(len(index))

        def loss_of(rows: slice) -> float:
            certain = groups.certain_outcome[rows]
            own = groups.levels.at_rows(effects, rows)
            if certain.any():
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
        return _RowPass(value, slope, curvature, information, terms_from, observed_from)

    def _information(self, terms: RowTerms, rows: slice) -> Array:
        """Each row's weighted expected information about its index."""
        return self.weights[rows] * terms.expected * terms.expansion.density**2

    # The scores.

    def linearised(
        self, coef: Array, distribution: UnitDistribution, row_chunks: list[slice] | None = None
    ) -> Linearised:
        """Each chunk of rows with its terms and its Jacobian, with the effects partialled out."""
        loadings = None if self.effects is None else self.effects.loadings
        if loadings is None or loadings.shape[1] != len(coef) + distribution.size:
            loadings = self._regression(self.held().linearised(coef, distribution))
        for rows, terms, jacobian in self.held().linearised(coef, distribution, row_chunks):
            yield rows, terms, self._partialled_out(loadings, rows, terms, jacobian)

    def scores(self, coef: Array, distribution: UnitDistribution) -> Iterator[tuple[slice, Array]]:
        """Each chunk of rows with their scores, with the effects partialled out."""
        for rows, terms, jacobian in self.linearised(coef, distribution):
            yield rows, jacobian * terms.first[:, None]

    def partialling_out(self, linearised: Callable[[], Linearised]) -> PartialOut:
        """Return the map that partials the effects out of extra columns: J - D inv(D'WD) D'W J.

        ``linearised()`` gives J, the Jacobian of the probabilities in those columns. D is their
        Jacobian in the effects, and W holds the rows' expected information.
        """
        loadings = self._regression(linearised())
        return lambda rows, terms, jacobian: self._partialled_out(loadings, rows, terms, jacobian)

    def with_variation(
        self, coef: Array, distribution: UnitDistribution, sampling_weights: Array, kind: Curvature
    ) -> LevelEffects:
        """The stored ``effects``, with what their standard errors need.

        That is their loadings on the other parameters under this ``kind`` of curvature, and the
        variance that each effect would have if all else were known.
        """
        assert self.effects is not None
        levels = self.groups.levels
        optimum = self._optimum(coef, distribution)
        information = optimum.last_pass.information
        total = levels.sums(information)
        variances = levels.sums(information * sampling_weights) / (total**2 + 1e-300)
        # A level without information, such as one whose outcome never varies, could be anything.
        variances[total < CERTAIN_INDEX**-2] = CERTAIN_INDEX**2
        _, loadings = self._schur_complement(optimum, kind, len(coef) + distribution.size)
        return replace(self.effects, loadings=loadings, variances=variances)

    def _regression(self, linearised: Linearised) -> Array:
        """``inv(D'WD) D'W J``: the regression of a Jacobian on the levels, (levels, columns)."""
        levels = self.groups.levels
        information = np.empty(len(self.y))
        across: Array | float = 0.0
        for rows, terms, jacobian in linearised:
            information[rows] = self._information(terms, rows)
            weights = self.weights[rows] * terms.expected * terms.expansion.density
            across += levels.weighted_sums(jacobian, weights, rows)
        return NormalEquations(levels, information).solve_centred(np.asarray(across))

    def _partialled_out(
        self, loadings: Array, rows: slice, terms: RowTerms, jacobian: Array
    ) -> Array:
        """``J - D @ loadings`` for a chunk of rows."""
        net = self.groups.levels.dummies(-terms.expansion.density, rows) @ loadings
        net += np.asarray(jacobian)
        return net

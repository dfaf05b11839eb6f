"""Which effects a variable has, how each moves the regressors, and where the fit cannot follow."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from knpbinary._base.arrays import Array, Regressors
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note, plain
from knpbinary._data.dataset import Dataset
from knpbinary._design.coding import Coding, with_values
from knpbinary._design.variables import MAX_BANDS, Variable, column_slopes
from knpbinary._fit.first_stage import Mixture
from knpbinary._fit.sieve import MovedColumns, PenalizedFit
from knpbinary._likelihood.objective import row_chunks
from knpbinary._questions.effects.rowwise import (
    Change,
    Contrasts,
    Evaluation,
    Margin,
    Response,
    RowEffect,
    Slope,
)
from knpbinary._questions.effects.scenarios import Scenario
from knpbinary._terms.values import distinct_values

# Threads take chunks of rows from one frame, which pandas may rearrange as it is read.
_SLICING = threading.Lock()

# A sum of numerical derivatives counts as zero below this share of its terms' sizes.
_CANCELLED = 1e-5

# The words for each field of :class:`Obstacles`.
_REASONS = {
    "bands": (
        f"it has no slope, and moves its terms in more than {MAX_BANDS} steps. Make the term a "
        "column of the data, and ask for its effect"
    ),
    "undefined": (
        "at some rows a term has no finite derivative or no value, as a log or a root at zero. "
        "Leave those rows out with cape(where=...)"
    ),
    "nested": (
        "it never varies within the levels of some fixed effects, which hold its effect. For the "
        "effect of a product with it, make that a column of the data"
    ),
    "aliased": (
        "the data never vary it apart from other terms, as with an empty cell or a treatment "
        "nested in fixed effects. Drop one of those terms, or merge categories"
    ),
    "separated": "it is involved in the separation",
}

_NOT_ESTIMABLE = plain("not estimable", "The effect of {labels:names} is not estimable: {reason}.")


class Effect(NamedTuple):
    """A derivative in ``variable`` if ``step`` is ``None``, or else a change between two values.

    Without a ``variable``, it is the probability itself. Some variables may be ``held``.
    A ``relative`` step has its two values added to each row's own. ``through`` turns the
    probability into another response.
    """

    label: str
    variable: str | None = None
    step: tuple[Any, Any] | None = None
    held: Scenario = Scenario()
    relative: bool = False
    through: Callable[[Response], Response] | None = None

    @property
    def variables(self) -> list[str]:
        """The variables that the effect moves or holds."""
        moved = [] if self.variable is None else [self.variable]
        return moved + list(self.held.values)


def list_effects(
    known: dict[str, Variable], usual: list[str], asked: Any, *, steps: bool = True
) -> list[Effect]:
    """The effects of the variables asked for, or else of the ``usual`` ones.

    Without ``steps``, a two-valued variable that has a slope gets its derivative.
    """
    if asked is None:
        asked = usual
    effects = []
    for name in dict.fromkeys(asked if pd.api.types.is_list_like(asked) else [asked]):
        if name not in known:
            _refuse_product(name, known)
            raise ValueError(
                f"{name!r} is not a variable with an effect in this model. Effects belong to "
                f"variables of the data, not to terms: choose from {listing(usual, 20)}."
            )
        variable = known[name]
        if len(variable.steps) < 2 or (variable.smooth and not steps):
            effects.append(Effect(name, name))
            continue
        (_, base), *others = variable.steps.items()
        for level, value in others:
            label = name if len(others) == 1 else f"{name}[T.{level}]"
            effects.append(Effect(label, name, (base, value)))
    if not effects:
        raise ValueError(f"No variable was given. Choose from {listing(usual, 20)}.")
    return effects


def _refuse_product(name: Any, known: Collection[str]) -> None:
    """Raise an error that says how to ask for an interaction, if a name is that of a product."""
    first, *others = (part.strip() for part in re.split("[:*]", str(name)))
    if others and all(part in known for part in [first, *others]):
        raise ValueError(
            f"{name!r} is a term, and effects belong to variables of the data. For how one effect "
            f"varies with the other variable, use cape({first!r}, by={others[0]!r}).differences(), "
            f"or ape({first!r}, at={{{others[0]!r}: [...]}}).differences()."
        )


def is_count(x: Array) -> bool:
    """Whether a variable has whole values from zero up, and is no dummy."""
    return bool(x.dtype.kind in "iuf" and x.min() >= 0 and x.max() > 1 and np.all(x == np.rint(x)))


def usual_variables(coding: Coding, held: Collection[str] = ()) -> list[str]:
    """The variables whose effects are listed: all but those ``held``, or constant in every term."""
    collinear = [alias.column for alias in coding.aliases if alias.weights.any()]
    return [name for name in coding.variables(coding.columns + collinear) if name not in held]


def named_effects(dataset: Dataset, variables: Any, *, steps: bool = True) -> list[Effect]:
    """The effects of the variables that a caller named, or with ``None``, of the usual ones."""
    dataset.refuse_moving_absorbed(variables)
    usual = usual_variables(dataset.coding, dataset.person_means)
    return list_effects(dataset.variables, usual, variables, steps=steps)


class Obstacles(NamedTuple):
    """Where each of the ``_REASONS`` applies: a flag, or a mask by row or by effect and row."""

    bands: Any = False
    undefined: Any = False
    nested: Any = False
    aliased: Any = False
    separated: Any = False

    def union(self, other: Obstacles) -> Obstacles:
        """The obstacles that apply in either."""
        return Obstacles(*(ours | theirs for ours, theirs in zip(self, other, strict=True)))


class Batch(NamedTuple):
    """The effects with these increasing ``numbers``, which are evaluated together at some rows.

    ``x`` has the regressors under the effects' scenario, and ``actual`` has those of the data.
    """

    numbers: Array
    row_effect: RowEffect
    x: Regressors
    actual: Regressors
    obstacles: Obstacles
    through: Callable[[Response], Response] | None

    def evaluate(self, moved: list[MovedColumns], here: Response) -> Evaluation:
        """The effects and their gradients, given the probability at ``x``; NaN at any obstacle."""
        here = here if self.through is None else self.through(here)
        values, gradient = self.row_effect.evaluate(moved, here)
        is_blank = reduce(np.logical_or, self.obstacles)
        if is_blank.any():
            values = np.where(is_blank, np.nan, values)
        return values, gradient

    def departs(self, reference: Regressors, columns: Array) -> Array:
        """Where each effect has some columns differ from a reference, (effects, columns, rows)."""
        in_scenario = np.array(self.x.columns)
        in_reference = np.array(reference.columns)
        by_scenario = in_scenario[columns] != in_reference[columns]
        out = np.repeat(by_scenario[None], len(self.numbers), axis=0)
        shared, among_own, among_asked = np.intersect1d(
            self.row_effect.positions, columns, return_indices=True
        )
        out[:, among_asked] = self.row_effect.departs(among_own, in_reference[shared])
        return out


class _ChunkOfRows(NamedTuple):
    """A chunk of rows, as they are or under a scenario.

    Attributes
    ----------
    data : DataFrame
        The variables.
    columns : ndarray, (all columns, rows)
        The columns of v, z and w, and then those that were dropped as collinear.
    relations : ndarray, (relations, rows)
        The combinations of the columns that are constant in the sample.
    x : Regressors
    obstacles : Obstacles
        Where the scenario itself has no value.
    """

    data: pd.DataFrame
    columns: Array
    relations: Array
    x: Regressors
    obstacles: Obstacles


@dataclass(frozen=True)
class Counterfactuals:
    """Some effects at the rows of ``data``. An effect is NaN where it cannot be estimated.

    Attributes
    ----------
    offset : ndarray, optional
        Each row's offset, which no effect moves.
    method : str
        As in ``get_margeff``.
    pooled : ndarray, optional
        Weights with which the rows' columns are averaged into one row.
    interacting : frozenset of int
        The columns of v, z and w that enter the fit's remainder.
    separated : ndarray, (k, columns), optional
        The combinations of those columns that separation leaves without an estimate.
    are_new_rows : bool
        Whether the rows are not the fitted ones.
    """

    coding: Coding
    variables: dict[str, Variable]
    data: pd.DataFrame
    effects: list[Effect]
    offset: Array | None = None
    method: str = "dydx"
    pooled: Array | None = None
    interacting: frozenset[int] = frozenset()
    separated: Array | None = None
    are_new_rows: bool = False

    @classmethod
    def of(cls, dataset: Dataset, effects: list[Effect]) -> Counterfactuals:
        """The effects at the rows of a dataset."""
        offset = dataset.regressors.offset
        return cls(dataset.coding, dataset.variables, dataset.table(), effects, offset)

    def under(self, fit: PenalizedFit, separated: Array) -> Counterfactuals:
        """The effects as they are to be evaluated under a fit with this separation."""
        remainder = fit.sieve.remainder
        interacting = frozenset() if remainder is None else remainder.regressors
        return replace(self, interacting=interacting, separated=separated)

    @property
    def size(self) -> int:
        """The number of rows at which the effects are evaluated."""
        return len(self.data) if self.pooled is None else 1

    @property
    def count(self) -> int:
        """The number of effects."""
        return len(self.effects)

    @property
    def log(self) -> bool:
        """Whether the effects are on the log of the probability."""
        return self.method.startswith("ey")

    def take(self, rows: Array) -> Counterfactuals:
        """The effects at some of the rows, which may repeat."""
        taken = {id(held): held.take(rows) for held, _ in self._groups}
        effects = [effect._replace(held=taken[id(effect.held)]) for effect in self.effects]
        data = self.data.iloc[rows].reset_index(drop=True)
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, data=data, effects=effects, offset=offset)

    def with_residuals(self, residuals: Array) -> Counterfactuals:
        """The effects with other residuals from a first stage, (rows, residuals)."""
        columns = dict(zip(self.coding.controls, residuals.T, strict=True))
        return replace(self, data=self.data.assign(**columns))

    def expanded(self, mixture: Mixture) -> Counterfactuals:
        """The effects with each row repeated at each point of the residuals' mixture."""
        rows = np.repeat(np.arange(len(self.data)), mixture.size)
        return self.take(rows).with_residuals(mixture.residuals(len(self.data)))

    def batches(self, rows: slice) -> Iterator[tuple[Regressors, Iterator[Batch]]]:
        """For each scenario, the regressors of a chunk of rows, and the batches that share them."""
        with _SLICING:
            data = self.data.iloc[rows if self.pooled is None else slice(None)]
            data = data.reset_index(drop=True)
        columns = self.coding.matrix(data, self.coding.all_columns).T
        actual = self._rows(rows, data, self._pool(columns), Obstacles())
        for held, groups in self._groups:
            at = self._held(rows, actual, columns, held) if held.values else actual
            yield at.x, map(partial(self._batch, at, actual.x), groups)

    @cached_property
    def _groups(self) -> list[tuple[Scenario, list[list[int]]]]:
        """Each scenario, with the effects that are evaluated together: a variable's contrasts."""
        # A scenario may hold arrays, so it is known by its identity.
        scenarios = {id(effect.held): effect.held for effect in self.effects}
        groups: dict[int, dict[Any, list[int]]] = {key: {} for key in scenarios}
        for number, effect in enumerate(self.effects):
            shared: Any = number
            if effect.step and self._is_contrast(effect):
                base, _ = effect.step
                shared = (effect.variable, base, effect.through)
            groups[id(effect.held)].setdefault(shared, []).append(number)
        return [(held, list(groups[key].values())) for key, held in scenarios.items()]

    @cached_property
    def _additive_variables(self) -> set[str]:
        """The variables that enter z alone, and in columns of their own."""
        coding = self.coding
        columns = coding.all_columns
        not_in_z = coding.linear[: coding.special] + coding.nonparametric
        in_remainder = [columns[position] for position in self.interacting]
        products = [column for column in columns if len(coding.variables([column])) > 1]
        return set(coding.positions) - set(coding.variables(not_in_z + in_remainder + products))

    def _is_contrast(self, effect: Effect) -> bool:
        return not effect.relative and effect.variable in self._additive_variables

    @cached_property
    def _separated(self) -> Array:
        """The directions of the separation, with zeros for the columns that were dropped."""
        width = len(self.coding.all_columns)
        if self.separated is None:
            return np.zeros((0, width))
        return np.pad(self.separated, ((0, 0), (0, width - self.separated.shape[1])))

    def _rows(
        self, rows: slice, data: pd.DataFrame, columns: Array, obstacles: Obstacles
    ) -> _ChunkOfRows:
        offset = self.offset
        if offset is not None:
            offset = offset[rows] if self.pooled is None else self._pool(offset)
        n_linear = len(self.coding.linear)
        n_kept = len(self.coding.columns)
        groups = self.coding.groups(data) if self.pooled is None else None
        x = Regressors(columns[:n_linear].T, columns[n_linear:n_kept].T, offset, groups)
        return _ChunkOfRows(data, columns, self.coding.combined(columns, groups), x, obstacles)

    def _held(
        self, rows: slice, actual: _ChunkOfRows, unpooled: Array, held: Scenario
    ) -> _ChunkOfRows:
        """A chunk of rows under a scenario. Rows that it leaves undefined keep their columns."""
        values = held.take(rows).values
        data = with_values(actual.data, values)
        columns = unpooled.copy()
        for name, value in values.items():
            columns[self.coding.positions[name]] = self.coding.moved(data, name, value)
        columns = self._pool(columns)
        undefined = ~np.isfinite(columns).all(axis=0)
        columns[:, undefined] = actual.columns[:, undefined]
        separated = _has_part_along(self._separated, columns - actual.columns)
        at = self._rows(rows, data, columns, Obstacles(undefined=undefined, separated=separated))

        # Along many values, a shift would mostly measure which of them have effects of their own.
        shifted = [
            name for name, value in values.items() if np.ndim(value) and self._has_many_values(name)
        ]
        if not shifted:
            return at
        own = columns.copy()
        for name in shifted:
            own[self.coding.positions[name]] = actual.columns[self.coding.positions[name]]
        own_w = own[len(self.coding.linear) : len(self.coding.columns)].T
        return at._replace(x=replace(at.x, own_w=own_w))

    def _has_many_values(self, name: str) -> bool:
        """Whether a variable has too many values for their own effects to be its curve."""
        grid = self.variables[name].grid
        values = distinct_values(grid[:, None], np.ones(len(grid))) if len(grid) else None
        return self.variables[name].smooth and (values is None or not values.are_few)

    def _batch(self, at: _ChunkOfRows, actual: Regressors, numbers: list[int]) -> Batch:
        effects = [self.effects[number] for number in numbers]
        first = effects[0]
        row_effect: RowEffect
        if first.variable is None:
            row_effect = Margin()
            obstacles = Obstacles(aliased=self._breaks_relations(at.relations))
        elif first.step is None:
            row_effect, obstacles = self._slope(at, first.variable)
        else:
            row_effect, obstacles = self._steps(at, first.variable, effects)
        moved = first.held.values if first.variable is None else [first.variable]
        is_nested = any(name in self.coding.nested for name in moved)
        obstacles = obstacles.union(at.obstacles._replace(nested=is_nested))
        return Batch(np.array(numbers), row_effect, at.x, actual, obstacles, first.through)

    def _slope(self, at: _ChunkOfRows, name: str) -> tuple[RowEffect, Obstacles]:
        variable = self.variables[name]
        positions = self.coding.positions[name]

        # The derivative of the variable's columns, (1, columns, rows).
        columns = self.coding.entered_by(name)
        if variable.smooth:
            slopes = column_slopes(self.coding, columns, at.data, name, variable.ends, variable.sd)
            direction = slopes.T[None]
            if self.method.endswith("ex"):
                direction = direction * at.data[name].to_numpy(dtype=float)
        else:
            direction = np.zeros((1, len(columns), len(at.data)))
        direction, undefined = _finite(self._pool(direction))

        aliased = self._breaks_relations(at.relations) | (len(variable.steps) == 1)
        obstacles = Obstacles(
            bands=not (variable.smooth or variable.steps),
            undefined=undefined,
            aliased=aliased | _has_part_along(self.coding.relations[:, positions], direction),
            separated=_has_part_along(self._separated[:, positions], direction),
        )
        n_kept = self._n_kept(positions)
        return Slope(positions[:n_kept], direction[0, :n_kept]), obstacles

    def _steps(
        self, at: _ChunkOfRows, name: str, effects: list[Effect]
    ) -> tuple[RowEffect, Obstacles]:
        """The changes in one variable from one start."""
        variable = self.variables[name]
        positions = self.coding.positions[name]
        is_contrast = self._is_contrast(effects[0])

        # The variable's columns at the start of its steps and at each end, (ends, columns, rows).
        starts, stops = zip(*(effect.step for effect in effects if effect.step), strict=True)
        values = [starts[0], *stops]
        if is_contrast:
            ends = self.coding.at_values(at.data, name, values).T[:, :, None]
        else:
            if effects[0].relative:
                values = [at.data[name].to_numpy(dtype=float) + size for size in values]
            ends = self._pool(np.array([self.coding.moved(at.data, name, end) for end in values]))
        ends, undefined = _finite(ends)

        aliased = False
        if len(self.coding.relations):
            own = self.coding.relations[:, positions]
            of_others = at.relations - own @ at.columns[positions]
            broken = self._breaks_relations(of_others + own @ ends)
            aliased = broken[1:] | broken[0]
        obstacles = Obstacles(
            bands=not (variable.smooth or variable.steps),
            undefined=undefined[1:] | undefined[0],
            aliased=aliased,
            separated=_has_part_along(self._separated[:, positions], ends[1:] - ends[0]),
        )
        n_kept = self._n_kept(positions)
        kind = Contrasts if is_contrast else Change
        return kind(positions[:n_kept], ends[:, :n_kept]), obstacles

    def _n_kept(self, positions: Array) -> int:
        """How many of these columns are in the model. Dropped columns come last."""
        return int(np.sum(positions < len(self.coding.columns)))

    def _pool(self, values: Array) -> Array:
        """The values, with their last axis averaged into one row if the rows are pooled."""
        if self.pooled is None:
            return values
        return np.average(values, axis=-1, weights=self.pooled, keepdims=True)

    def _breaks_relations(self, relations: Array) -> Any:
        """The rows that break a collinearity of the data."""
        return len(self.coding.relations) > 0 and self.coding.breaks(relations).any(axis=-2)

    def explain(
        self,
        missing: Array,
        regions: sparse.csc_array | None = None,
        labels: list[str] | None = None,
    ) -> dict[str, Note]:
        """A note for each of the ``_REASONS`` behind values that are ``missing``.

        The mask is (effects, rows), or with ``regions`` and their ``labels``, (effects, regions).
        """
        lacking = np.flatnonzero(missing.any(axis=1))
        if not len(lacking):
            return {}
        some = replace(self, effects=[self.effects[j] for j in lacking])
        first_reasons = some._obstacle_masks(regions).argmax(axis=0)
        affected: dict[str, list[str]] = {}
        for j, first_reason in zip(lacking, first_reasons, strict=True):
            for k in np.flatnonzero(missing[j]):
                label = labels[j * missing.shape[1] + k] if labels else self.effects[j].label
                affected.setdefault(Obstacles._fields[first_reason[k]], []).append(label)
        return {
            reason: _NOT_ESTIMABLE.of(labels=list(dict.fromkeys(names)), reason=_REASONS[reason])
            for reason, names in affected.items()
        }

    def _obstacle_masks(self, regions: sparse.csc_array | None) -> Array:
        """Where each obstacle applies, (obstacles, effects, rows or regions)."""
        size = self.size if regions is None else regions.shape[0]
        masks = np.zeros((len(Obstacles._fields), self.count, size), dtype=bool)
        for rows in row_chunks(self.size):
            inside = None if regions is None else regions[:, rows].toarray().T > 0
            for _, batches in self.batches(rows):
                for batch in batches:
                    shape = (len(batch.numbers), len(batch.x))
                    by_row = np.array([np.broadcast_to(mask, shape) for mask in batch.obstacles])
                    if inside is None:
                        masks[:, batch.numbers, rows] = by_row
                    else:
                        masks[:, batch.numbers] |= by_row @ inside
        return masks


def _finite(values: Array) -> tuple[Array, Array]:
    """Values, (alternatives, columns, rows), with zeros at any undefined row; and those rows."""
    undefined: Any = ~np.isfinite(values).all(axis=1)
    if undefined.any():
        values = np.where(undefined[:, None], 0.0, values)
    return values, undefined


def _has_part_along(directions: Array, change: Array) -> Any:
    """The rows whose change, (..., columns, rows), has a part along any of the directions."""
    if not len(directions):
        return False
    sizes = np.abs(directions) @ np.abs(change)
    return np.any(np.abs(directions @ change) > _CANCELLED * sizes, axis=-2)

"""The estimation data: complete rows, coded and checked.

:func:`build` makes a :class:`Dataset`, whether the model came from a formula or from arrays.
:func:`without_rows` strips one for ``remove_data()``.
"""

from __future__ import annotations

import contextlib
import io
import pickle
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, FollowUp, Regressors
from knpbinary._base.messages import listing
from knpbinary._base.parallel import one_blas_thread
from knpbinary._data import bids
from knpbinary._data.categories import find_categories, nested_variables
from knpbinary._data.instruments import code_alone, first_stage, residual_nodes, with_controls
from knpbinary._data.panel import Panel, persons_in, with_person_means
from knpbinary._data.restricting import restriction_of
from knpbinary._data.rows import Rows
from knpbinary._design import expression, syntax
from knpbinary._design.coding import Coding, large_sets
from knpbinary._design.columns import (
    Column,
    as_decimals,
    check_answers,
    checked_shares,
    checked_successes,
    clean,
    clean_outcome,
    is_single,
)
from knpbinary._design.dependencies import with_dependencies
from knpbinary._design.expression import Lost, Memory
from knpbinary._design.level_columns import LevelColumns
from knpbinary._design.model_matrix import FEW_LEVELS, MAX_CODED_LEVELS, code_design
from knpbinary._design.syntax import Recipe
from knpbinary._design.tables import single_column
from knpbinary._design.training import Training, outcome_expression
from knpbinary._design.variables import Variable, describe_variables
from knpbinary._fit.exclusion import NO_TERMS
from knpbinary._fit.first_stage import NO_MIXTURE, FirstStage, Mixture, ResidualMixture
from knpbinary._fit.first_stage_terms import with_curves
from knpbinary._likelihood.clusters import Category, Clusters
from knpbinary._likelihood.outcomes import ONE_ANSWER, BinomialShares, Outcome, Shares, TwoAnswers
from knpbinary._likelihood.sample import NO_CONTROLS, Sample
from knpbinary._terms.products import Remainder
from knpbinary._terms.shapes import Restriction
from knpbinary.exceptions import CollinearityWarning, ValueWarning, _warn

Part = TypeVar("Part")


@dataclass(frozen=True)
class Dataset:
    """A coded sample.

    Attributes
    ----------
    outcome : str
        The outcome's name or code.
    positive : str or None
        The word that stands for 1, if the outcome was text.
    dropped : dict
        The number of rows left out, by reason.
    redundant : list of str
        For each column that was dropped, a clause that says why.
    w_range : ndarray, (2, d)
        The least and the greatest value in each column of w.
    rows, y, x, follow_up, first_stage
        All are ``None`` once the data has been removed.
    dummy_sets : dict
        The positions among the linear columns of each large set of dummies, by its name.
    nodes : ndarray or None
        The quadrature rule for the first-stage residuals, which outlives the data.
    has_shares : bool
        Whether y may lie between 0 and 1. Counts of successes are held as shares too.
    level_columns : LevelColumns or None
        The dummies of the absorbed categories, if they are few enough to be reported.
    level_variables : dict
        Like ``variables``, for the variables of those dummies.
    """

    recipe: Recipe
    coding: Coding
    variables: dict[str, Variable]
    outcome: str
    positive: str | None
    dropped: dict[str, int]
    redundant: list[str]
    w_range: Array
    rows: Rows | None
    y: Array | None
    x: Regressors | None
    dummy_sets: dict[str, list[int]]
    follow_up: FollowUp | None
    first_stage: FirstStage | None
    nodes: Array | None
    has_shares: bool = False
    panel: Panel | None = None
    restrictions: tuple[Restriction, ...] = ()
    level_columns: LevelColumns | None = None
    level_variables: dict[str, Variable] = field(default_factory=dict)

    @property
    def used_rows(self) -> Rows:
        """The rows in use; an error once the data has been removed."""
        return _still_held(self.rows)

    @property
    def endog(self) -> Array:
        """The outcome in the rows in use; an error once the data has been removed."""
        return _still_held(self.y)

    @property
    def regressors(self) -> Regressors:
        """v, z and w in the rows in use; an error once the data has been removed."""
        return _still_held(self.x)

    def table(self) -> pd.DataFrame:
        """The model's variables, and any residuals, at the rows in use and on a fresh index."""
        return self._table.copy(deep=False)

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = self.used_rows
        x = self.regressors
        table = self.coding.read(rows.frame, list(self.variables))[0]
        for code, position in self.coding.controls.items():
            table[code] = x.columns[position]
        return self.coding.with_groups(table, x.groups)

    def sample(self, clusters: Clusters | None = None) -> Sample:
        """The dataset as arrays, with sampling weights scaled to mean one.

        Trials are observations if they are binomial. Otherwise they weight their row.
        """
        rows = self.used_rows
        counts = rows.frequencies
        weights = rows.weights
        if rows.trials is not None and self.recipe.binomial:
            counts = counts * rows.trials
        elif rows.trials is not None:
            weights = rows.trials if weights is None else weights * rows.trials

        sampling_weights = np.ones(len(counts))
        controls = self.first_stage or NO_CONTROLS
        if weights is not None:
            if np.ptp(weights) > 0:
                sampling_weights = weights / np.average(weights, weights=counts)
            controls = controls.reweighted(counts * sampling_weights)

        outcome = ONE_ANSWER
        if self.follow_up is not None:
            outcome = TwoAnswers(self.follow_up)
        elif self.outcome_kind is Shares:
            outcome = Shares(mean_trials=float(rows.sizes.sum() / counts.sum()))
        elif self.has_shares:
            outcome = BinomialShares()
        return Sample(
            y=self.endog,
            x=self.regressors,
            counts=counts,
            sampling_weights=sampling_weights,
            clusters=clusters,
            special=self.coding.special,
            outcome=outcome,
            controls=controls,
            restrictions=self.restrictions,
            pinned=tuple(own.pinned for own in self.coding.dependencies if own.pinned is not None),
        )

    @property
    def outcome_kind(self) -> type[Outcome]:
        """The kind of outcome, which is known even without the data."""
        if self.has_shares:
            return BinomialShares if self.recipe.binomial else Shares
        return Outcome if self.recipe.follow_up is None else TwoAnswers

    @property
    def response(self) -> str:
        """What the model predicts, as titles and axes name it."""
        if not self.has_shares:
            return f"P({self.outcome} = 1)"
        if not self.recipe.has_trials:
            return f"E({self.outcome})"
        return f"E({self.outcome} / {self.recipe.weight_columns.get('trials', 'trials')})"

    def with_binomial(self, binomial: bool) -> Dataset:
        """The dataset in which any shares have the binomial's variance, or an unknown one."""
        if not self.has_shares or binomial == self.recipe.binomial:
            return self
        return replace(self, recipe=replace(self.recipe, binomial=binomial))

    @property
    def person_means(self) -> list[str]:
        """The names of the means that a panel adds. They are columns of the rows' frame too."""
        return [] if self.panel is None else list(self.panel.sources)

    @cached_property
    def persons(self) -> Array | None:
        """Each row's person as a number from 0, if the model has a panel."""
        if self.panel is None:
            return None
        codes, _ = pd.factorize(persons_in(self.used_rows.frame, self.panel.person), sort=True)
        return codes

    def direction_of(self, name: str | None) -> int:
        """1 if g must rise with a variable, -1 if it must fall, and otherwise 0."""
        return sum(own.direction for own in self.restrictions if own.variable == name)

    @property
    def folded(self) -> dict[str, list[str]]:
        """The labels of the coefficients in each large set of dummies."""
        label = self.coding.label
        linear = self.coding.linear
        return {name: [label(linear[j]) for j in js] for name, js in self.dummy_sets.items()}

    @cached_property
    def fixed_effects(self) -> frozenset[int]:
        """The positions among the linear columns of all the large sets of dummies."""
        return frozenset(
            position for positions in self.dummy_sets.values() for position in positions
        )

    @cached_property
    def fixed_effect_variables(self) -> set[str]:
        """The variables that enter the model only through the large sets of dummies."""
        columns = self.coding.columns
        others = [c for position, c in enumerate(columns) if position not in self.fixed_effects]
        return set(self.coding.variables()) - set(self.coding.variables(others))

    @cached_property
    def categories(self) -> list[Category]:
        """The sets of fixed effects, whether absorbed or with columns, the largest first."""
        if not self.coding.absorbed and not self.dummy_sets:
            return []
        given = (self.coding, self.table(), self.regressors)
        return find_categories(*given, self.dummy_sets, self.person_means)

    @property
    def large_categories(self) -> dict[str, str]:
        """By code, the names of the categories that are terms of their own and have many levels."""
        codes = (term[0] for term in self.recipe.terms.linear if len(term) == 1)
        factors = (self.coding.factors[code] for code in codes)
        return {
            factor.code: ":".join(factor.variables)
            for factor in factors
            if len(factor.levels or ()) > FEW_LEVELS
        }

    @property
    def unidentified(self) -> Array:
        """A mask of the columns of v, z and w whose coefficients a dependency leaves open.

        Those of large categories are taken to include whatever does not vary within their levels.
        """
        coding = self.coding
        is_level = np.zeros(len(coding.columns), dtype=bool)
        for code in self.large_categories:
            is_level[coding.linear_terms.get(frozenset([code]), [])] = True
        mask = np.zeros(len(coding.columns), dtype=bool)
        for own in coding.dependencies:
            mask |= (own.weights != 0) & ~(is_level & (own.pinned is not None))
        return mask

    def with_level_columns(self, *, with_rows: bool = True) -> Dataset:
        """The dataset with any ``level_columns`` in place of its absorbed categories.

        Their values take much memory. So unless ``with_rows``, the dataset has no regressors.
        """
        dummies = self.level_columns
        if dummies is None:
            return self
        coding = dummies.in_coding(self.coding)
        x = dummies.in_regressors(self.coding, self.x) if with_rows and self.x is not None else None
        sets = {name: dummies.shifted(own).tolist() for name, own in self.dummy_sets.items()}
        for code in self.coding.absorbed:
            sets[":".join(coding.factors[code].variables)] = coding.linear_terms[frozenset([code])]
        known = self.variables | self.level_variables
        return replace(
            self,
            coding=coding,
            variables={name: known[name] for name in coding.variables(coding.all_columns)},
            x=x,
            dummy_sets=dict(sorted(sets.items(), key=lambda item: item[1][0])),
            restrictions=tuple(
                replace(own, positions=dummies.shifted(own.positions)) for own in self.restrictions
            ),
            level_columns=None,
            level_variables={},
        )

    def has_columns_of(self, other: Dataset) -> bool:
        """Whether another dataset is this one, or this with dummies for its absorbed levels."""
        if self.x is other.x or self.level_columns is None or other.level_columns is not None:
            return self.x is other.x
        same_rows = np.array_equal(self.used_rows.positions, other.used_rows.positions)
        return same_rows and self.level_columns.in_coding(self.coding).labels == other.coding.labels

    def rebuilt(self, recipe: Recipe, *, absorb: bool = True) -> Dataset:
        """The dataset of another recipe on these rows."""
        # The first build has warned of redundant columns, and every table names them.
        with warnings.catch_warnings(action="ignore", category=CollinearityWarning):
            return build(recipe, self.used_rows, dropped=self.dropped, absorb=absorb)

    def for_outcome(self, y: Array) -> Dataset:
        """The dataset of another binary outcome, on these rows and terms.

        The special regressor and any constraints describe the old outcome, and are given up.
        Trials become weights.
        """
        rows = self.used_rows
        name = "outcome"
        while name in rows.frame.columns or name in self.recipe.environment:
            name += "_"
        rows = replace(rows, frame=rows.frame.assign(**{name: y}))
        if rows.trials is not None:
            rows = replace(rows, weights=rows.total_weights / rows.frequencies, trials=None)
        terms = replace(self.recipe.terms, outcome=name)
        recipe = replace(self.recipe, terms=terms, special=False, constraints={})
        return replace(self, rows=rows).rebuilt(recipe, absorb=bool(self.coding.absorbed))

    def refuse_moving_absorbed(self, names: Any) -> None:
        """Raise an error if a variable to be set, or any of several, has absorbed levels."""
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        if absorbed := [name for name in self.coding.absorbed_variables if name in names]:
            raise ValueError(
                f"The fixed effects of {listing(absorbed)} are absorbed, so each row keeps its own "
                "level. For averages within levels use by=, and for their values fixed_effects."
            )

    def refuse_absorbed(self, what: str) -> None:
        """Raise an error if any category is absorbed, since ``what`` cannot allow for that."""
        if self.coding.absorbed:
            raise ValueError(
                f"{what} does not work with the absorbed fixed effects of "
                f"{listing(self.coding.absorbed_variables)}. Leave it out, or group their levels "
                f"into at most {MAX_CODED_LEVELS}."
            )

    def with_first_stage(self, stage: FirstStage) -> Dataset:
        """The dataset with the residuals of another first stage."""
        if stage is self.first_stage:
            return self
        x = stage.put(self.regressors)
        nodes = residual_nodes(stage)
        return replace(self, x=x, w_range=_ranges(x.w), first_stage=stage, nodes=nodes)

    def with_linear_first_stage(self) -> Dataset:
        """The dataset of a parametric benchmark, in which any first stage has no curves."""
        return (
            self
            if self.first_stage is None
            else self.with_first_stage(self.first_stage.as_written())
        )

    def with_first_stage_curves(
        self, sample: Sample, may_bend: Collection[int]
    ) -> tuple[Dataset, Remainder | None]:
        """The dataset with the curves that its first stage needs, and the exogenous ones of those.

        They are in the columns that ``may_bend``, and are ``None`` without a first stage.
        """
        if self.first_stage is None:
            return self, None
        # Where the stage's columns are net of fixed effects, a curve in one means nothing.
        if self.recipe.control == "linear" or self.coding.absorbed:
            return self, NO_TERMS
        stage, exogenous = with_curves(sample, self.first_stage, may_bend)
        return self.with_first_stage(stage), exogenous

    @property
    def mixture(self) -> Mixture:
        """The distribution of any first stage's residuals."""
        if self.nodes is None:
            return NO_MIXTURE
        positions = list(self.coding.controls.values())
        return ResidualMixture(positions, nodes=self.nodes[:, 1:], weights=self.nodes[:, 0])


def _still_held(part: Part | None) -> Part:
    if part is None:
        raise ValueError(
            "This needs the estimation data, which remove_data() has removed. Prediction at "
            "new points and g_hat still work; for the rest, fit the model again."
        )
    return part


def _ranges(w: Array) -> Array:
    return np.array([w.min(axis=0), w.max(axis=0)])


def build(
    recipe: Recipe,
    rows: Rows,
    also: dict[str, Array] | None = None,
    dropped: dict[str, int] | None = None,
    *,
    absorb: bool = True,
) -> Dataset:
    """Drop incomplete rows, learn the coding, and add any person means and first stage.

    To build a dataset again, ``also`` has the masks of the gaps in further inputs, such as
    clusters, by their names. ``dropped`` then counts the rows that the first build left out.
    Unless ``absorb``, only the categories that are too large for columns are absorbed.
    """
    complete = _complete_rows(recipe, rows, also or {})
    earlier = dropped or {}
    counts = {why: count + earlier.get(why, 0) for why, count in complete.dropped.items()}
    # Person means, the curves of a first stage and second answers all need the levels' dummies.
    needs_dummies = recipe.panel is not None or recipe.terms.endogenous or recipe.follow_up
    return _coded(recipe, complete._replace(dropped=counts), absorb=absorb and not needs_dummies)


def _coded(recipe: Recipe, complete: _CompleteRows, *, absorb: bool) -> Dataset:
    """The dataset of some complete rows."""
    rows = complete.rows
    y = complete.y
    training = complete.training
    design = code_design(recipe, training, absorb=absorb)
    panel = None
    means = {}
    if recipe.panel is not None:
        excluded = recipe.terms.instruments
        instruments = code_alone(recipe, excluded, training) if excluded else None
        design, panel = with_person_means(design, instruments, recipe.panel, rows)
        means = {name: design.data[name].to_numpy() for name in panel.sources}
        rows = replace(rows, frame=rows.frame.assign(**means))
    coding, data, x, _, level_columns = design
    redundant = [f"{label!r} {why}" for label, why in design.dropped]
    if recipe.offset in training.columns:
        raise ValueError(f"The offset {recipe.offset!r} is also a regressor. Remove it there.")
    x = replace(x, offset=rows.offset)
    weights = rows.total_weights

    stage = None
    nodes = None
    if recipe.terms.endogenous:
        further = dict(means)
        if rows.offset is not None and np.ptp(rows.offset) > 0:
            further["offset"] = rows.offset
        stage, controls, lost_instruments = first_stage(recipe, training, weights, further)
        is_linear = recipe.control == "linear"
        coding, x, stage = with_controls(coding, x, stage, controls, linear=is_linear)
        redundant = redundant + lost_instruments
        nodes = residual_nodes(stage)
    if coding.absorbed or panel is not None:
        coding, reasons = with_dependencies(coding, x, means)
        redundant = redundant + reasons
    if coding.special and coding.dependent[0]:
        if recipe.special is None:
            return _coded(replace(recipe, special=False), complete, absorb=absorb)
        raise ValueError(
            f"The special regressor {coding.labels[0]!r} cannot set the units, since "
            f"{'; '.join(reasons)}. Name another, or pass special=False."
        )
    _warn_of_redundant(recipe, redundant)

    with_dummies = level_columns.in_coding(coding) if level_columns else coding
    size = 1 + len(with_dummies.columns)
    nobs = rows.sizes.sum()
    if nobs <= size:
        raise ValueError(f"{nobs:.0f} rows cannot identify {size} coefficients. Use fewer terms.")
    with one_blas_thread():
        variables = describe_variables(with_dummies, data, weights, nobs)
    shown = coding.absorbed_variables if level_columns else []
    level_variables = {name: variables.pop(name) for name in shown}
    follow_up = None
    if recipe.follow_up:
        follow_up = bids.follow_up(recipe.follow_up, coding, rows.frame, y, x.linear[:, 0])
    dummy_sets = large_sets(coding, x.linear)
    if panel is not None:
        dummy_sets |= panel.sets_of_means(coding, dummy_sets)
    categories = find_categories(coding, data, x, dummy_sets, means)
    coding = replace(coding, nested=nested_variables(with_dummies, data, categories))

    restrictions = tuple(
        restriction_of(name, shapes, coding, variables, data, rows.frequencies)
        for name, shapes in recipe.constraints.items()
    )
    return Dataset(
        recipe=replace(recipe, has_trials=rows.trials is not None),
        coding=coding,
        variables=variables,
        outcome=complete.outcome,
        positive=complete.positive,
        dropped=complete.dropped,
        has_shares=rows.trials is not None or bool(np.any((y > 0) & (y < 1))),
        redundant=redundant,
        w_range=_ranges(x.w),
        rows=rows,
        y=y,
        x=x,
        dummy_sets=dummy_sets,
        follow_up=follow_up,
        first_stage=stage,
        nodes=nodes,
        panel=panel,
        restrictions=restrictions,
        level_columns=level_columns,
        level_variables=level_variables,
    )


def _warn_of_redundant(recipe: Recipe, reasons: list[str]) -> None:
    if not reasons:
        return
    text = f"Dropped from the model: {'; '.join(reasons)}."
    if set(recipe.terms.linear) & set(recipe.terms.nonparametric):
        # R's ivreg repeats the exogenous terms after a bar.
        text += f" Terms right of the '|' go into g. {syntax.INSTRUMENTS}"
    _warn(text, CollinearityWarning)


class _CompleteRows(NamedTuple):
    """The rows without gaps, and their cleaned variables. Other fields are :class:`Dataset`'s."""

    rows: Rows
    training: Training
    y: Array
    outcome: str
    positive: str | None
    dropped: dict[str, int]


def _complete_rows(recipe: Recipe, rows: Rows, further_gaps: dict[str, Array]) -> _CompleteRows:
    """Clean the outcome and the variables, drop the rows with gaps, and check the outcome."""
    terms = recipe.terms
    frame = rows.frame
    codes = terms.codes + terms.instrument_codes
    used = syntax.variables_in(codes, frame.columns)
    outcome_name = syntax.bare_name(terms.outcome)
    y = None
    positive = None
    if outcome_name is None:
        used += syntax.variables_in([terms.outcome], frame.columns)
    elif outcome_name in used:
        raise ValueError(
            f"The outcome {outcome_name!r} is also a regressor or instrument. Remove it."
        )
    else:
        y, positive = clean_outcome(single_column(frame, outcome_name), outcome_name)

    all_codes = [terms.outcome, *codes]
    columns = {name: _cleaned_variable(frame, name, all_codes) for name in dict.fromkeys(used)}
    gaps = {name: column.values.isna().to_numpy() for name, column in columns.items()}
    if recipe.panel is not None:
        gaps[recipe.panel] = persons_in(frame, recipe.panel).isna().to_numpy()
    numeric = {outcome_name or "": y, **rows.extras}
    gaps |= {name: np.isnan(values) for name, values in numeric.items() if values is not None}
    keep, has_no_trials, dropped = _rows_to_keep(gaps | further_gaps, rows, recipe.missing)
    outcome = outcome_name or terms.outcome

    def taken(mask: Array) -> tuple[Rows, Training, Array, str | None]:
        own = rows.take(mask)
        is_intact = len(own.frame) == len(own.source) and own.counts is None
        index = own.source if is_intact else None
        kept = {name: column.take(mask) for name, column in columns.items()}
        training = Training(kept, recipe.environment, len(own.frame), own.counts, index)
        if y is None:
            return own, training, *outcome_expression(terms.outcome, training)
        return own, training, y[mask].copy(), positive

    if has_no_trials.any():
        # A row without trials is dropped, but successes in it would be lost in silence.
        with_those, _, successes, _ = taken(keep | has_no_trials)
        checked_successes(successes.clip(0), np.asarray(with_those.trials), outcome)
    rows, training, y, positive = taken(keep)
    if recipe.follow_up:
        check_answers(y, outcome)
    elif rows.trials is None:
        y = checked_shares(y, outcome)
    else:
        y = checked_successes(y, rows.trials, outcome) / rows.trials
    if y.min() == y.max():
        raise ValueError(
            f"The outcome {outcome!r} has the one value {y[0]:g} in all {len(y)} rows used. "
            f"It has to vary: check the subset, or recode it, as in I({outcome} > 0)."
        )
    return _CompleteRows(rows, training, y, outcome, positive, dropped)


def _cleaned_variable(frame: pd.DataFrame, name: str, codes: list[str]) -> Column:
    """A variable, cleaned for the factors among ``codes`` that use it."""
    raw = single_column(frame, name)
    column = clean(raw, name)
    codes = [code for code in codes if name in syntax.names(code)]
    for code in codes:
        if syntax.mentions(code, syntax.MISSING_AWARE) and column.values.isna().any():
            raise ValueError(
                f"The term {code!r} looks at the missing values of {name!r}, but such rows are "
                "dropped before a term sees them. Make it a column of the data."
            )
    # In single precision, 0.1 is a little more than the 0.1 of a comparison.
    if is_single(raw) and any(map(syntax.compares, codes)):
        return Column(as_decimals(column.values), "decimal")
    return column


def _rows_to_keep(
    gaps: dict[str, Array], rows: Rows, missing: str
) -> tuple[Array, Array, dict[str, int]]:
    """Masks of the rows to keep and of the complete ones without trials, and counts by reason."""
    lacking = ", ".join(f"{name!r} ({gap.sum()} rows)" for name, gap in gaps.items() if gap.any())
    if lacking and missing != "drop":
        raise ValueError(
            f'There are missing values in {lacking}. Pass missing="drop" to drop those rows.'
        )
    complete = ~np.any(list(gaps.values()), axis=0)
    has_trials = complete if rows.trials is None else complete & (rows.trials > 0)
    keep = has_trials & (rows.total_weights > 0)
    if not keep.any():
        cause = (
            f"values are missing in {lacking}" if lacking else "none was given a positive weight"
        )
        raise ValueError(
            f"No rows are left to fit: {cause if len(keep) else 'the data or subset is empty'}."
        )
    dropped = {
        "missing values": int(np.sum(~complete)),
        "zero weight": int(np.sum(has_trials & ~keep)),
    }
    if rows.trials is not None:
        dropped["zero trials"] = int(np.sum(complete & ~has_trials))
    return keep, complete & ~has_trials, dropped


def without_rows(dataset: Dataset) -> Dataset:
    """The dataset without anything that grows with the sample, but still able to predict.

    A factor keeps only those of the caller's objects that it needs. If even those hold rows of the
    data, the factor is lost, with a warning.
    """
    if dataset.rows is None:
        return dataset
    coding = dataset.coding
    sizes = {len(dataset.rows.frame), len(dataset.rows.source)}
    environment: dict[str, Any] = {}
    factors = {}
    lost = []
    for code, factor in coding.factors.items():
        memory = Memory()
        needed = {}
        if factor.rowwise and not factor.bare:
            memory = expression.with_constants(
                code, coding.environment, factor.variables, factor.memory
            )
            names = expression.names_in_use(code, memory) & set(coding.environment)
            needed = {name: coding.environment[name] for name in sorted(names)}
        if _holds_rows([memory.constants, memory.transforms, needed], sizes):
            lost.append(code)
            cause = "it held rows of the data, which remove_data() has removed."
            memory = Memory({code: Lost(cause)})
            needed = {}
        factors[code] = replace(factor, memory=memory)
        environment |= needed
    if lost:
        _warn(
            f"The term {listing(lost)} holds rows of the data, so it was removed with them, and "
            "prediction no longer works. To keep it, make the term a column of the data.",
            ValueWarning,
        )
    return replace(
        dataset,
        recipe=replace(dataset.recipe, environment=environment),
        coding=replace(coding, factors=factors, environment=environment),
        rows=None,
        y=None,
        x=None,
        follow_up=None,
        first_stage=None,
    )


def _holds_rows(value: Any, sizes: set[int]) -> bool:
    """Whether saving the value would save a table or column as long as the data."""
    found = []

    class Inspector(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            columns = isinstance(part, list | tuple | pd.Series | pd.DataFrame)
            shape = part.shape if isinstance(part, np.ndarray) else (len(part),) if columns else ()
            if sizes & set(shape):
                found.append(part)
                return 0
            return None

    # What cannot be pickled cannot be saved either, and save() says so.
    with contextlib.suppress(TypeError, pickle.PicklingError):
        Inspector(io.BytesIO()).dump(value)
    return bool(found)

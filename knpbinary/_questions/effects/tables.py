"""The tables of effects on the probability: ``ape``, ``cape``, ``margins`` and their like."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ModelWarning

from knpbinary._base.arguments import (
    ColumnLike,
    Held,
    Names,
    Per,
    Regions,
    Scenarios,
    Table,
    choice,
)
from knpbinary._base.arrays import Array
from knpbinary._base.labels import LevelLabels, has_float_levels
from knpbinary._base.notes import Note, plain
from knpbinary._data import newdata
from knpbinary._data.dataset import Dataset
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions.answers import Answer, fit_notes
from knpbinary._questions.effects import averaging, requests
from knpbinary._questions.effects.answering import as_answer, effects_table, evaluate, prepare
from knpbinary._questions.effects.counterfactuals import (
    Counterfactuals,
    list_effects,
    named_effects,
    usual_variables,
)
from knpbinary._questions.effects.margins import SCALES, changes, compared
from knpbinary._questions.effects.margins import margins as margins_request
from knpbinary._questions.effects.overlap_weights import overlap_note, overlap_weights
from knpbinary._questions.effects.regions import outside_columns, regions_of
from knpbinary._questions.effects.requests import Request
from knpbinary.exceptions import ValueWarning, _warn

_OUTSIDE_MODEL = Note(
    "groups outside the model",
    "The model does not have {names:names}, so the groups can differ only through its own "
    "variables. To test for any other difference, add that to the formula.",
)
_TRIMMED = plain(
    "trimmed", "Each derivative leaves out the lowest and highest {percent:g}% of its variable."
)


def ape(
    fitted: FittedModel,
    variables: Names | None,
    weights: ColumnLike | None,
    per: Per,
    bias_correction: bool,
    at: Scenarios | None,
    trim: float | None,
    data: Table | None,
    overlap: bool = False,
) -> Answer:
    """Average effects over all rows."""
    rows = _averaged_rows(fitted, data)
    request = requests.averages(rows, variables, None, weights, per, at)
    request = _reweighted(fitted, rows, request, trim, overlap)
    request = prepare_over(fitted, rows, request, {})
    kind = "Average" if weights is None else "Weighted average"
    title = f"{'Overlap-weighted average' if overlap else kind} partial effects"
    return effects_table(title, request, fitted, corrected=bias_correction)


def cape(
    fitted: FittedModel,
    variables: Names | None,
    where: Regions | None,
    by: ColumnLike | None,
    per: Per,
    bias_correction: bool,
    at: Scenarios | None,
    trim: float | None,
    data: Table | None,
    overlap: bool = False,
) -> Answer:
    """Average effects within regions."""
    rows = _averaged_rows(fitted, data)
    regions = regions_of(rows, where, by)
    if not regions:
        raise ValueError("Give the regions as where= or by=. For the whole sample, use ape().")
    request = requests.averages(rows, variables, regions, None, per, at)
    request = _reweighted(fitted, rows, request, trim, overlap)
    request = prepare_over(fitted, rows, request, regions, where, by)
    title = f"Conditional {'overlap-weighted ' if overlap else ''}average partial effects"
    return effects_table(title, request, fitted, corrected=bias_correction)


def _reweighted(
    fitted: FittedModel, rows: Dataset, request: Request, trim: float | None, overlap: bool
) -> Request:
    """The request with each variable's own weights, from trimming and from overlap."""
    if overlap not in (True, False):
        raise TypeError(f"overlap must be True or False, not {overlap!r}.")
    if overlap and rows is not fitted.dataset:
        raise ValueError("Overlap weights describe the fitted rows, so leave out data=.")
    by_name = requests.trimmed_rows(request, rows, trim)
    notes = [_TRIMMED.of(percent=100 * float(trim or 0))] if by_name else []
    if overlap:
        names = dict.fromkeys(str(effect.variable) for effect in request.counterfactuals.effects)
        weights = overlap_weights(fitted, names)
        hidden = set() if request.named else rows.fixed_effect_variables
        shown = {name: own for name, own in weights.items() if name not in hidden}
        notes.append(overlap_note(shown or weights, rows.sample().weights))
        by_name = {name: own * by_name.get(name, 1.0) for name, own in weights.items()}
    request = replace(request, notes=request.notes + notes, overlap=overlap)
    return requests.reweighted(request, by_name)


def weights_of_overlap(fitted: FittedModel, variable: str) -> pd.Series:
    """One variable's overlap weights, on the index of the rows in use."""
    if not isinstance(variable, str):
        raise TypeError(f"overlap_weights takes one variable's name, not {variable!r}.")
    dataset = fitted.dataset
    first, *_ = named_effects(dataset, variable)
    (weights,) = overlap_weights(fitted, [str(first.variable)]).values()
    return pd.Series(weights, dataset.used_rows.frame.index, name=variable)


def for_summary(fitted: FittedModel, *, fold: bool) -> Answer | str:
    """The summary's average effects, or a sentence that says why there are none.

    With ``fold``, those of fixed effects are left out.
    """
    dataset = fitted.dataset
    if dataset.rows is None:
        return "Average effects need the data, which were removed."
    names = usual_variables(dataset.coding, dataset.person_means)
    shown = [name for name in names if not (fold and name in dataset.fixed_effect_variables)]
    try:
        # The notes under the table repeat any warning.
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            request = requests.averages(dataset, shown or names)
            request = prepare(fitted, replace(request, named=False), {})
            return effects_table("Average partial effects", request, fitted)
    except ValueError as error:
        return f"No average effects: {error}"


def margins(
    fitted: FittedModel,
    at: Scenarios | None,
    by: ColumnLike | None,
    where: Regions | None,
    data: Table | None,
) -> Answer:
    """Average probabilities under some scenarios."""
    rows = _averaged_rows(fitted, data)
    regions = regions_of(rows, where, by)
    request = margins_request(rows, at, regions)
    request = prepare_over(fitted, rows, request, regions, where, by)
    title = f"Average predicted {fitted.dataset.response}"
    return effects_table(title, request, fitted, method="margin")


def change(
    fitted: FittedModel,
    variables: Names | None,
    step: float | Literal["sd"] | tuple[float | str, float | str],
    by: ColumnLike | None,
    where: Regions | None,
    at: Scenarios | None,
    scale: Literal["difference", "ratio", "odds"],
    data: Table | None,
) -> Answer:
    """Average probabilities after a step in each variable, set against those before it."""
    scale = choice("scale", scale, tuple(SCALES))
    rows = _averaged_rows(fitted, data)
    regions = regions_of(rows, where, by)
    request, signs = changes(rows, variables, step, at, regions)
    request = replace(request, link=SCALES[scale])
    request = prepare_over(fitted, rows, request, regions, where, by)
    estimate = fitted.debiased
    found = compared(evaluate(request, estimate), scale, signs)
    kind = {"ratio": "Risk", "odds": "Odds"}.get(scale)
    title = f"{kind} ratios of {fitted.dataset.response}" if kind else "Average effects of changes"
    of_fit = fit_notes(fitted, estimate, request.involved)
    return as_answer(title, request, found, estimate, of_fit, scale if kind else None)


def _averaged_rows(fitted: FittedModel, data: Table | None) -> Dataset:
    """The dataset with the rows that are to be averaged over."""
    return fitted.dataset if data is None else newdata.population(fitted.dataset, data)


def prepare_over(
    fitted: FittedModel,
    rows: Dataset,
    request: Request,
    regions: dict[str, Array],
    where: Regions | None = None,
    by: ColumnLike | None = None,
) -> Request:
    """As :func:`prepare`, for a request over the regions of some ``rows``, which may be new."""
    notes = request.notes
    absorbed = rows.coding.absorbed_variables
    if outside := [name for name in outside_columns(rows, where, by) if name not in absorbed]:
        notes = [*notes, _OUTSIDE_MODEL.of(names=outside)]
    if rows is not fitted.dataset:
        notes = newdata.population_notes(fitted.dataset, rows) + notes
        request = replace(request, population=rows)
    return prepare(fitted, replace(request, notes=notes), regions)


def get_margeff(
    fitted: FittedModel,
    at: Literal["overall", "mean", "median", "zero", "all"],
    method: Literal["dydx", "eyex", "dyex", "eydx"],
    atexog: Mapping[str | int, Held | Sequence[Held]] | None,
    dummy: bool,
    count: bool,
) -> Answer | pd.DataFrame:
    """Effects under the arguments that statsmodels' method of this name takes."""
    at = choice("at", at, ("overall", "mean", "median", "zero", "all"))
    method = choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
    request = requests.for_margeff(
        fitted.dataset, at, method, atexog or {}, dummy=dummy, count=count
    )
    if at == "all":
        values = _by_row(fitted, request.counterfactuals)
        index = fitted.dataset.used_rows.frame.index
        return pd.DataFrame(values * request.scale, index, request.labels)
    request = prepare(fitted, request, {}) if at == "overall" else replace(request, fitted=fitted)
    title = f"Marginal effects ({at})"
    return effects_table(title, request, fitted, method=method)


def partial_effects(
    fitted: FittedModel, variables: Names | None, data: Table | None, offset: ArrayLike | None
) -> pd.DataFrame:
    """Each row's effects under the main fit, at the rows of ``data`` or else of the sample."""
    dataset = fitted.dataset
    if data is None:
        rows = newdata.new_rows(dataset, dataset.used_rows.frame, None)
        offset = dataset.regressors.offset if offset is None else offset
        rows = newdata.with_offset(dataset, rows, None, offset)
        # A row of the sample keeps its own residuals from any first stage.
        table = dataset.table()[rows.complete].reset_index(drop=True)
    else:
        rows = newdata.new_rows(dataset, data, None)
        rows = newdata.with_offset(dataset, rows, data, offset)
        table = rows.data
        newdata.warn_if_outside(dataset, dataset.coding.matrix(table, dataset.coding.nonparametric))

    coding = dataset.coding.within(rows.data.columns)
    dataset.refuse_moving_absorbed(variables)
    known = {name: dataset.variables[name] for name in coding.variables(coding.all_columns)}
    effects = list_effects(known, usual_variables(coding, dataset.person_means), variables)
    at_rows = Counterfactuals(coding, known, table, effects, rows.offset)
    if data is None:
        values = _by_row(fitted, at_rows)
    else:
        values = dataset.mixture.mean(_by_row(fitted, at_rows.expanded(dataset.mixture)))

    labels = [effect.label for effect in effects]
    frame = rows.data if dataset.rows is None else dataset.rows.frame
    columns = LevelLabels(labels) if has_float_levels(labels, frame) else labels
    return pd.DataFrame(rows.with_gaps(values), rows.index, columns)


def _by_row(fitted: FittedModel, at_rows: Counterfactuals) -> Array:
    """The main fit's effects, (rows, effects), with a warning that explains any NaN."""
    fit = fitted.main.reported
    at_rows = at_rows.under(fit, fitted.main.separated)
    values = averaging.row_values(fit, at_rows)
    if notes := at_rows.explain(np.isnan(values)).values():
        _warn(" ".join(note.text for note in notes), ValueWarning)
    return values.T

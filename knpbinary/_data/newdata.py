"""Other rows than the sample's, at which a fit is evaluated or over which it is averaged."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note, phrase, plain
from knpbinary._data.dataset import Dataset
from knpbinary._data.panel import Panel, means_within, persons_in
from knpbinary._data.rows import Rows, clean_offset
from knpbinary._design.coding import Coding, matching_labels
from knpbinary._design.tables import as_block, as_frame, common_index, single_column
from knpbinary.exceptions import ExtrapolationWarning, ValueWarning, _warn

# From this share of the rows outside a variable's range on, it is noted.
_OUTSIDE_SHARE = 0.05


_GIVEN_ROWS = plain(
    "given rows",
    "Averaged over the {count:,} rows of data=, which are taken as given{weighting}.{dropped}",
)
_OUTSIDE_SAMPLE = Note(
    "given rows outside the range",
    "in {share:.0%} of those rows, {name} is outside the sample's range of {low:.4g} to "
    "{high:.4g}, so the estimates are extrapolations.",
    heading="Warning",
)


@dataclass(frozen=True)
class NewRows:
    """The complete rows among new data.

    Attributes
    ----------
    data : DataFrame
        The model's variables in the complete rows.
    complete : ndarray of bool
        Which of the given rows those are.
    index : Index
        The labels of all the given rows.
    labelled : bool
        Whether output should carry those labels.
    offset : ndarray or None
        The offset in the complete rows.
    """

    data: pd.DataFrame
    complete: Array
    index: pd.Index
    labelled: bool
    offset: Array | None = None

    def without(self, gone: Array) -> NewRows:
        """These rows without those that ``gone``, a mask over the complete rows, marks."""
        if not gone.any():
            return self
        complete = self.complete.copy()
        complete[complete] = ~gone
        offset = None if self.offset is None else self.offset[~gone]
        return replace(self, data=self.data[~gone], complete=complete, offset=offset)

    def with_gaps(self, values: Array) -> Array:
        """Spread the complete rows' values over all the given rows, with NaN at the others."""
        out = np.full((len(self.complete), *values.shape[1:]), np.nan)
        out[self.complete] = values
        return out


def new_rows(dataset: Dataset, exog: Any, exog_np: Any, *, in_groups: bool = True) -> NewRows:
    """Rows at which to predict: one table matched by name, or two inputs as at fitting.

    With ``in_groups=False`` the rows need no levels of absorbed categories, and are in an average
    group.
    """
    coding = dataset.coding
    names = coding.variables()
    frame = _new_frame(dataset, exog, exog_np)
    labelled = coding.layout is None or is_labelled(exog) or is_labelled(exog_np)
    data, complete = coding.read(frame, names + (coding.absorbed_variables if in_groups else []))
    if in_groups:
        data = coding.with_groups(data)
    # The variables of dropped columns are optional. They show which rows break an alias.
    for name in coding.variables(coding.all_columns)[len(names) :]:
        with contextlib.suppress(ValueError):
            extra, has_value = coding.read(frame[complete], [name])
            data = data.join(extra) if has_value.all() else data
    return NewRows(data, complete, frame.index, labelled)


def _new_frame(dataset: Dataset, exog: Any, exog_np: Any) -> pd.DataFrame:
    """New inputs as one table, with the model's names for its columns and any person means."""
    coding = dataset.coding
    names = coding.variables()
    if coding.layout is not None:
        frame = _array_frame(coding, coding.layout, exog, exog_np)
    elif exog_np is not None:
        raise ValueError("A formula model takes one DataFrame with all variables, and no exog_np.")
    elif isinstance(exog, pd.Series) and exog.name in names and not set(names) <= set(exog.index):
        # This Series is a column, and not a row.
        frame = exog.to_frame()
    else:
        frame = as_frame(exog, "For a formula model, exog")
    return _with_person_means(dataset, frame)


def _array_frame(coding: Coding, layout: list[list[str]], exog: Any, exog_np: Any) -> pd.DataFrame:
    """The table of new rows for a model from arrays, from one input or from both."""
    names = coding.variables() + coding.absorbed_variables
    in_z, in_g = layout
    if set(in_z).isdisjoint(names):
        return _matched(exog if exog_np is None else exog_np, in_g, names, "exog_np")
    if exog is None:
        raise ValueError("exog_np was given without exog. Pass both.")
    first = _matched(exog, in_z, names, "exog")
    if exog_np is None:
        if not set(coding.variables(coding.nonparametric)) <= set(first.columns):
            raise ValueError(f"exog_np is missing: the model needs {listing(in_g, 20)}.")
        return first
    second = _matched(exog_np, in_g, names, "exog_np")

    def with_own_index(given: Any, frame: pd.DataFrame) -> Any:
        is_column = isinstance(given, pd.Series) and len(first) > 1
        return frame if isinstance(given, pd.DataFrame) or is_column else frame.to_numpy()

    index = common_index(
        {"exog": with_own_index(exog, first), "exog_np": with_own_index(exog_np, second)}
    )
    from_second = [name for name in in_g if name in second.columns]
    parts = [first.drop(columns=from_second, errors="ignore"), second[from_second]]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(index)


def _matched(values: Any, layout: list[str], needed: list[str], name: str) -> pd.DataFrame:
    """One input as a table with the model's column names, matched by name or else by position.

    ``layout`` has the columns that the input had at fitting. Those not ``needed`` may be left out.
    """
    used = [column for column in layout if column in needed]
    if isinstance(values, pd.Series) and set(used) <= set(values.index):
        return as_frame(values)
    if not is_labelled(values) and np.ndim(values) < 2 and len(layout) > 1 and np.size(values):
        values = [list(np.atleast_1d(values))]
    block = as_block(values if is_labelled(values) or np.ndim(values) else [values], name)
    # A lone Series stands for the one column, unless it is named after another variable.
    lone = isinstance(values, pd.Series) and len(used) == 1 and values.name not in needed
    if set(used) <= set(block.columns) or (
        not lone and all(isinstance(label, str) for label in block.columns)
    ):
        return block
    for names in (layout, used):
        if block.shape[1] == len(names):
            return block.set_axis(names, axis=1)
    if not len(block):
        return pd.DataFrame(columns=layout)
    raise ValueError(
        f"{name} has {block.shape[1]} columns, but the model has {listing(layout, 20)}."
    )


def _with_person_means(dataset: Dataset, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with a column for each of a panel's means, unless they have those already.

    A person of the sample keeps the fitted means. Any other person's are taken over these rows.
    """
    panel = dataset.panel
    if panel is None or set(panel.sources) <= set(frame.columns):
        return frame
    if panel.person not in frame.columns:
        raise ValueError(
            f"This model holds each person's means, so new rows need the column {panel.person!r}, "
            "with the labels that panel= gave."
        )
    persons = persons_in(frame, panel.person)
    means = _means_in_sample(dataset, panel, persons)
    is_new = np.isnan(means[:, 0]) & persons.notna().to_numpy()
    if is_new.any():
        # Only complete rows count, and the others keep their NaN.
        coding = dataset.coding
        columns = list(panel.sources.values())
        data, complete = coding.read(frame[is_new], coding.variables(columns))
        used = np.flatnonzero(is_new)[complete]
        codes, _ = pd.factorize(persons.iloc[used])
        means[used] = means_within(coding.matrix(data, columns), codes, np.ones(len(codes)))
    lacking = {name: means[:, j] for j, name in enumerate(panel.sources) if name not in frame}
    return frame.assign(**lacking)


def _means_in_sample(dataset: Dataset, panel: Panel, persons: pd.Series) -> Array:
    """The fitted means of each row's person, or NaN for one who was not in the sample."""
    if dataset.rows is None:
        _warn(
            "The person means went with remove_data(), so they are taken from the rows given. "
            "Pass all the rows of each person.",
            ValueWarning,
        )
        return np.full((len(persons), len(panel.sources)), np.nan)
    sample = dataset.rows.frame
    known = persons_in(sample, panel.person).to_numpy(object)
    table = sample[list(panel.sources)].set_axis(known)
    table = table[~table.index.duplicated()]
    codes, given = pd.factorize(persons)
    labels = table.index.tolist()
    as_known = pd.Series(matching_labels(given.tolist(), labels, panel.person), dtype=object)
    means = table.reindex(as_known).to_numpy(float)
    # The code of a gap is -1, which picks the last row.
    with_gap = np.vstack([means, np.full(table.shape[1], np.nan)])
    return with_gap[codes]


def with_offset(dataset: Dataset, new: NewRows, exog: Any, offset: Any) -> NewRows:
    """The rows with the offset given, or else that of the model's column in ``exog``."""
    name = dataset.recipe.offset
    if name is False:
        if offset is not None:
            raise ValueError("This model has no offset. Leave out offset=.")
        return new
    if offset is None and isinstance(name, str) and name in (frame := as_frame(exog)).columns:
        offset = single_column(frame, name).to_numpy()
    if offset is None:
        column = f"add the column {name!r}, or " if isinstance(name, str) else ""
        raise ValueError(f"This model has an offset: {column}pass offset=, which may be 0.")
    offset = offset if np.ndim(offset) else np.full(len(new.index), offset)
    common_index(
        {"the rows": pd.Series(0, new.index) if new.labelled else new.index, "offset": offset}
    )
    values = clean_offset(offset, "offset")[new.complete]
    return replace(new, offset=values).without(np.isnan(values))


def g_variables(coding: Coding) -> list[str]:
    """The variables of the nonparametric part, which must exist."""
    if not coding.variables(coding.nonparametric):
        raise ValueError(
            "This model has no nonparametric part, so there is no g. Add terms after '|'."
        )
    return coding.variables(coding.nonparametric)


def new_points(coding: Coding, w: Any) -> NewRows:
    """Points at which to evaluate g: a table matched by name, or columns in the model's order."""
    names = g_variables(coding)
    as_given = coding.layout is not None and set(names) <= set(coding.layout[1])
    frame = _matched(w, coding.layout[1] if coding.layout and as_given else names, names, "w")
    return NewRows(*coding.read(frame, names), frame.index, is_labelled(w))


def is_labelled(values: Any) -> bool:
    """Whether the input carries names."""
    return isinstance(values, pd.Series | Mapping) or hasattr(values, "columns")


def warn_if_outside(dataset: Dataset, w: Array) -> None:
    """Warn once if any row lies outside the data by more than a quarter of a column's range."""
    low, high = dataset.w_range
    margin = (high - low) / 4
    outside = (w < low - margin) | (w > high + margin)
    if outside.any():
        names = [dataset.coding.nonparametric[j].name for j in np.flatnonzero(outside.any(axis=0))]
        _warn(
            f"{outside.any(axis=1).sum()} rows lie far outside the range of {listing(names)} in "
            "the estimation data. There g is an extrapolation that the data do not support.",
            ExtrapolationWarning,
        )


def population(dataset: Dataset, data: Any) -> Dataset:
    """The dataset with the complete rows of ``data`` in place of its own.

    Weights, trials and an offset that the model named as columns are read from those rows. They
    have no outcome, and their residuals from any first stage are zero.
    """
    frame = _new_frame(dataset, data, None)
    new = new_rows(dataset, frame, None)
    extras: dict[str, Any] = {
        argument: name for argument, name in dataset.recipe.weight_columns.items() if name in frame
    }
    rows = Rows.of(frame, extras | {"offset": _offset_column(dataset, frame)})

    complete = new.complete.copy()
    for values in rows.extras.values():
        if values is not None:
            complete &= ~np.isnan(values)
    keep = complete & (rows.total_weights > 0)
    if not keep.any():
        raise ValueError("data= has no complete row with a positive weight to average over.")
    table = new.data[keep[new.complete]].reset_index(drop=True)
    rows = rows.take(keep)

    coding = dataset.coding.within(table.columns)
    x = replace(coding.regressors(table), offset=rows.offset)
    warn_if_outside(dataset, x.w)
    return replace(
        dataset,
        coding=coding,
        variables={name: known for name, known in dataset.variables.items() if name in table},
        dropped={
            "missing values": int(np.sum(~complete)),
            "zero weight": int(np.sum(complete & ~keep)),
        },
        rows=rows,
        y=np.zeros(len(x)),
        x=x,
        follow_up=None,
        first_stage=None,
    )


def _offset_column(dataset: Dataset, frame: Any) -> str | None:
    """The name of the offset's column, which the frame must have, if the model has an offset."""
    name = dataset.recipe.offset
    if name is False:
        return None
    if name is True:
        raise ValueError(
            "This model's offset was given as values, so data= cannot supply one. Fit it with "
            "from_formula, and name the offset as a column."
        )
    if name not in frame:
        raise ValueError(f"This model has an offset: add the column {name!r} to data=.")
    return name


def population_notes(dataset: Dataset, other: Dataset) -> list[Note]:
    """What was averaged over, and where those rows leave the sample."""
    rows = other.used_rows
    columns = [name for name in dataset.recipe.weight_columns.values() if name in rows.frame]
    weighting = phrase("")
    if columns:
        weighting = phrase(" and weighted by {columns:names}", columns=columns)
    elif np.ptp(dataset.used_rows.total_weights) > 0:
        weighting = phrase(" and, unlike the sample's, count equally")
    dropped = [
        phrase(" {count:,} were dropped for {why}.", count=count, why=why)
        for why, count in other.dropped.items()
        if count
    ]
    notes = [_GIVEN_ROWS.of(count=len(rows.frame), weighting=weighting, dropped=dropped)]

    table = other.table()
    for name, variable in other.variables.items():
        if not len(variable.grid):
            continue
        low, high = variable.ends
        x = table[name].to_numpy(dtype=float)
        share = np.average((x < low) | (x > high), weights=rows.total_weights)
        if share > _OUTSIDE_SHARE:
            notes.append(_OUTSIDE_SAMPLE.of(share=share, name=name, low=low, high=high))
    return notes

"""From variables, regions and groups as users name them to effects on arrays."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from knpbinary._base.arrays import Array, Regressors
from knpbinary._data import variables as moving
from knpbinary._data.columns import as_series, clean, listing
from knpbinary._data.dataset import Dataset, clean_weights
from knpbinary._inference import averaging
from knpbinary._inference.fitted import Fitted, make_sample
from knpbinary._inference.rowwise import RowQuantities, RowQuantity, Slope, Step
from knpbinary._inference.spread import Spread
from knpbinary.exceptions import BootstrapWarning, _warn

MAX_GROUPS = 200


@dataclass(frozen=True)
class Caption:
    """What a table of effects is about. With a ``method``, its frame has Probit's columns."""

    title: str
    outcome: str
    nobs: float
    df_resid: float
    notes: list[str]
    method: str | None = None


class Effect(NamedTuple):
    """A derivative in ``variable`` if ``step`` is ``None``, or else a change between two values."""

    label: str
    variable: str
    step: tuple[Any, Any] | None


@dataclass(frozen=True)
class Request:
    """Means of ``changes`` over ``regions`` of rows, each multiplied by its ``scale``.

    ``sampled`` says whether those rows are the observations, and so random themselves.
    """

    effects: list[Effect]
    labels: list[str]
    changes: RowQuantities
    regions: sparse.csc_array
    scale: Array
    sampled: bool = True
    per: str | None = None


def list_effects(dataset: Dataset, variables: Any, *, steps: bool = True) -> list[Effect]:
    """The effects of the named variables, or of all that have one."""
    known = {k: v for k, v in dataset.variables.items() if v.smooth or len(v.steps) > 1}
    names = list(known) if variables is None else variables
    names = names if pd.api.types.is_list_like(names) else [names]
    out = []
    for name in dict.fromkeys(names):
        if name not in known:
            raise ValueError(
                f"{name!r} is not a variable with an effect in this model. Effects belong to "
                f"variables of the data, not to terms: choose from {listing(known, 20)}."
            )
        if known[name].smooth and not (steps and known[name].steps):
            out.append(Effect(name, name, None))
            continue
        (_, base), *others = known[name].steps.items()
        for level, value in others:
            out.append(
                Effect(name if len(others) == 1 else f"{name}[T.{level}]", name, (base, value))
            )
    if not out:
        raise ValueError(f"No variable was given. Choose from {listing(known, 20)}.")
    return out


def changes(
    dataset: Dataset, data: pd.DataFrame, wanted: list[Effect], method: str = "dydx"
) -> RowQuantities:
    """The moves behind the effects at the rows of ``data``; ``method`` is as in ``get_margeff``."""
    coding = dataset.coding

    def moves(part: pd.DataFrame) -> Iterator[RowQuantity]:
        for _, name, step in wanted:
            if step is None:
                times = part[[name]].to_numpy(dtype=float) if method.endswith("ex") else 1.0
                linear, w = (
                    moving.direction(coding, columns, part, name, dataset.variables[name]) * times
                    for columns in (coding.linear, coding.nonparametric)
                )
                yield Slope(Regressors(linear, w))
            else:
                start, end = (
                    coding.regressors(moving.with_value(part, name, value)) for value in step
                )
                yield Step(start, end)

    def at(rows: slice) -> tuple[Regressors, Iterator[RowQuantity]]:
        part = data.iloc[rows].reset_index(drop=True)
        return coding.regressors(part), moves(part)

    return RowQuantities(len(data), len(wanted), at, method.startswith("ey"))


def averages(
    dataset: Dataset,
    variables: Any,
    regions: Mapping[str, Array] | None,
    weights: Any,
    per: str | None,
) -> Request:
    """Average effects over all rows, or within each named region, given by its rows' positions."""
    if per not in (None, "sd"):
        raise ValueError(f"per must be None or 'sd', not {per!r}.")
    wanted, data = list_effects(dataset, variables), dataset.table()
    extra = np.ones(len(data))
    if weights is not None:
        extra = clean_weights(dataset.held()[0].align(weights, "weights"), "weights")
        if np.isnan(extra).any() or not extra.any():
            raise ValueError("The weights of an average must not be missing or all zero.")
    members = list(regions.values()) if regions else [np.arange(len(data))]
    rows = np.repeat(np.arange(len(members)), [len(positions) for positions in members])
    columns = np.concatenate(members)
    matrix = sparse.csc_array((extra[columns], (rows, columns)), shape=(len(members), len(data)))
    labels = [
        f"{e.label} | {name}" if name else e.label for e in wanted for name in regions or [""]
    ]
    scale = [dataset.variables[e.variable].sd if per and e.step is None else 1.0 for e in wanted]
    return Request(
        wanted,
        labels,
        changes(dataset, data, wanted),
        matrix,
        np.repeat(scale, len(members)),
        per=per,
    )


def find_regions(dataset: Dataset, where: Any, by: Any) -> dict[str, Array]:
    """The rows of each region, in the order given; ``where`` and ``by`` together cross."""
    if where is None and by is None:
        raise ValueError("Give the regions as where= or by=. For the whole sample, use ape().")
    rows = dataset.held()[0]
    masks = {"": np.ones(len(rows.frame), dtype=bool)} if where is None else _masks(dataset, where)
    regions = {name: np.flatnonzero(mask) for name, mask in masks.items()}
    if by is not None:
        title = by if isinstance(by, str) else getattr(by, "name", None) or "group"
        values = rows.align(by, "by")
        column = clean(values, str(title))
        if gaps := int(column.values.isna().sum()):
            raise ValueError(
                f"{title!r} is missing in {gaps} of the rows in use. Fill it, or use where=."
            )
        codes, levels = pd.factorize(
            values if column.kind in ("integer", "bool") else column.values, sort=True
        )
        if len(levels) > MAX_GROUPS:
            raise ValueError(
                f"{title!r} has {len(levels):,} values; the limit is {MAX_GROUPS}. Use pd.cut."
            )
        regions = {
            f"{name}{', ' if name else ''}{title} = {level}": positions[codes[positions] == k]
            for name, positions in regions.items()
            for k, level in enumerate(levels)
        }
    if empty := [name for name, positions in regions.items() if not len(positions)]:
        raise ValueError(f"The region {listing(empty)} is empty: no row in use lies in it.")
    return regions


def _masks(dataset: Dataset, where: Any) -> dict[str, Array]:
    rows = dataset.held()[0]
    if not isinstance(where, Mapping):
        several = isinstance(where, list | tuple) and all(
            isinstance(w, str) or np.ndim(w) for w in where
        )
        items = where if several else [where]
        where = {w if isinstance(w, str) else f"region {k + 1}": w for k, w in enumerate(items)}
    if not where:
        raise ValueError("where= is empty. Give at least one query or mask.")
    masks = {}
    for name, region in where.items():
        if isinstance(region, str):
            cleaned = dict(dataset.table().items())
            try:
                mask = rows.frame.reset_index(drop=True).eval(
                    region, resolvers=[cleaned], engine="python"
                )
            except Exception as error:
                raise ValueError(
                    f"The query {region!r} failed: {error}. Mend it, or pass a mask."
                ) from error
            region = as_series(mask, f"The query {region!r}").to_numpy()
        column = clean(rows.align(region, "where"), "where")
        if column.kind != "bool":
            raise ValueError(f"The region {name!r} must be a condition or a boolean mask.")
        masks[str(name)] = column.values.to_numpy() == 1
    return masks


def marginal(
    dataset: Dataset, at: str, method: str, atexog: Mapping[Any, Any], dummy: bool
) -> Request:
    """Effects as ``get_margeff`` asks for them."""
    wanted, data = list_effects(dataset, None, steps=dummy), dataset.table()
    weights = make_sample(dataset, None).weights
    if at in ("mean", "median", "zero"):
        for name, variable in dataset.variables.items():
            if variable.smooth:
                value = {"mean": variable.mean, "median": variable.grid[50], "zero": 0.0}[at]
                data = moving.with_value(data, name, value)
            elif at != "mean":
                base = next(iter(variable.steps.values()), variable.typical)
                data = moving.with_value(data, name, base if at == "zero" else variable.typical)
    layout = [name for names in dataset.coding.layout or [] for name in names]
    for key, value in atexog.items():
        name = layout[key] if isinstance(key, int) and 0 <= key < len(layout) else key
        if name not in dataset.variables:
            raise ValueError(
                f"atexog has the key {key!r}. Use names from {listing(dataset.variables, 20)}."
            )
        data = moving.with_value(data, name, value)
    moves, labels = changes(dataset, data, wanted, method), [effect.label for effect in wanted]
    if at == "overall":
        return Request(
            wanted, labels, moves, sparse.csc_array(np.ones((1, len(data)))), np.ones(len(wanted))
        )

    def center(x: Regressors) -> Regressors:
        return Regressors(*(np.average(part, 0, weights)[None] for part in (x.linear, x.w)))

    x, each = moves.at(slice(None))
    point = center(x), [quantity.mapped(center) for quantity in each]
    single = replace(moves, size=1, at=lambda rows: (point[0], iter(point[1])))
    return Request(
        wanted,
        labels,
        single,
        sparse.csc_array(np.ones((1, 1))),
        np.ones(len(wanted)),
        sampled=False,
    )


def answer(
    request: Request, dataset: Dataset, fitted: Fitted, *, corrected: bool = True
) -> tuple[Array, Spread]:
    """The estimates and their spread; without ``corrected``, the estimates are the main fit's."""
    sample = make_sample(dataset, fitted.groups) if request.sampled else None
    arguments = request.changes, request.regions, sample
    draws, estimate = fitted.draws, fitted.estimate
    values, deviations = averaging.average(
        estimate.undersmoothed, *arguments, None if draws else fitted.cov_factor
    )
    if draws:
        deviations = (averaging.average_draws(draws, *arguments) - values) * draws.widening
        missed = np.isnan(deviations).sum(axis=0)
        if missed.any():
            counts = ", ".join(
                f"{label!r} in {k}" for label, k in zip(request.labels, missed, strict=True) if k
            )
            _warn(
                f"Some of the {len(deviations)} draws lack the category or region behind an effect "
                f"({counts}). Its interval rests on the other draws.",
                BootstrapWarning,
            )
    if not corrected and estimate.undersmoothed is not estimate.fit:
        values = averaging.average(estimate.fit, *arguments, None)[0]
    return values * request.scale, Spread(
        deviations * request.scale, draws.interval if draws else None
    )

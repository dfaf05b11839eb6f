"""From effects as users ask for them to estimates, with all that must be said about them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, quantiles
from knpbinary._data import intake
from knpbinary._data.coding import with_value
from knpbinary._data.columns import listing
from knpbinary._data.dataset import Dataset, clean_weights
from knpbinary._inference import averaging
from knpbinary._inference.fitted import Fitted, make_sample
from knpbinary._inference.moves import Moves, list_effects, usual_variables
from knpbinary._inference.scenarios import Scenario, find_scenarios, read_value, scenario_notes
from knpbinary._inference.spread import Spread
from knpbinary.exceptions import BootstrapWarning, _warn


@dataclass(frozen=True)
class Caption:
    """What a table of effects is about.

    With a ``method``, its frame has Probit's columns. ``df_inference`` serves t and F tests.
    """

    title: str
    outcome: str
    nobs: float
    df_resid: float
    df_inference: float
    notes: list[str]
    method: str | None = None

    @classmethod
    def of(
        cls, fitted: Fitted, title: str, outcome: str, notes: list[str], method: str | None
    ) -> Caption:
        """The caption with the counts and degrees of freedom of a fit."""
        nobs = round(fitted.statistics["nobs"])
        df_resid = nobs - fitted.statistics["edf"]
        return cls(title, outcome, nobs, df_resid, fitted.df_inference, notes, method)


@dataclass(frozen=True)
class Request:
    """Means of the ``moves``' effects over ``regions`` of rows, each multiplied by its ``scale``.

    ``named`` says whether the caller chose the variables, and ``notes`` are caveats on the request.
    If not every effect is wanted in every region, ``kept`` has the places of those that are.
    """

    moves: Moves
    labels: list[str]
    regions: sparse.csc_array
    scale: Array
    per: str | None = None
    named: bool = False
    notes: list[str] = field(default_factory=list)
    kept: Array | None = None

    @property
    def shown(self) -> list[str]:
        """The labels of the answer."""
        return self.labels if self.kept is None else [self.labels[k] for k in self.kept]


class Answer(NamedTuple):
    """Estimates, their spread, and why any is missing or doubtful."""

    values: Array
    spread: Spread
    notes: list[str]


def joined(*parts: str) -> str:
    """A row's label, from those of its effect, scenario and region."""
    return " | ".join(filter(None, parts))


def region_matrix(regions: Mapping[str, Array] | None, weights: Array) -> sparse.csc_array:
    """The weight of each row in each region, or in the whole sample if there are none."""
    members = list(regions.values()) if regions else [np.flatnonzero(weights)]
    rows = np.repeat(np.arange(len(members)), [len(positions) for positions in members])
    columns = np.concatenate(members)
    return sparse.csc_array((weights[columns], (rows, columns)), shape=(len(members), len(weights)))


def averages(
    dataset: Dataset,
    variables: Any,
    regions: Mapping[str, Array] | None,
    weights: Any,
    per: str | None,
    at: Any = None,
) -> Request:
    """Average effects over all rows, or within each named region, given by its rows' positions."""
    if per not in (None, "sd"):
        raise ValueError(f"per must be None or 'sd', not {per!r}.")
    wanted = list_effects(dataset.variables, usual_variables(dataset.coding), variables)
    data = dataset.table()
    extra = np.ones(len(data))
    if weights is not None:
        extra = clean_weights(dataset.held()[0].align(weights, "weights"), "weights")
        if np.isnan(extra).any() or not extra.any():
            raise ValueError(
                "The weights of an average are missing or all zero. Fill or change them."
            )
    matrix, scenarios = region_matrix(regions, extra), find_scenarios(dataset, data, at)
    wanted = [
        e._replace(label=joined(e.label, held.label), held=held)
        for e in wanted
        for held in scenarios
    ]
    labels = [joined(e.label, name) for e in wanted for name in regions or [""]]
    sds = (dataset.variables[str(e.variable)].sd if per and not e.step else 1.0 for e in wanted)
    scale, notes = np.repeat(list(sds), matrix.shape[0]), scenario_notes(dataset, data, scenarios)
    moves = Moves(dataset.coding, dataset.variables, data, wanted)
    return Request(moves, labels, matrix, scale, per, variables is not None, notes)


def trimmed(request: Request, dataset: Dataset, trim: Any) -> Request:
    """The request with each derivative averaged without that share at each end of its variable."""
    if trim is not None and (not isinstance(trim, Real) or not 0 <= float(trim) < 0.5):
        raise ValueError(f"trim must be a share from 0 to below 0.5, such as 0.01, not {trim!r}.")
    moves, count = request.moves, request.regions.shape[0]
    names = list(dict.fromkeys(e.variable for e in moves.effects if e.step is None))
    if not trim or not names:
        return request
    blocks, weights = [request.regions], make_sample(dataset, None).weights
    for name in names:
        x = moves.data[name].to_numpy(dtype=float)
        low, high = quantiles(x, weights, [trim, 1 - trim])
        blocks.append(request.regions.multiply((x >= low) & (x <= high)))
        if not blocks[-1].sum(axis=1).all():
            raise ValueError(f"Trimming {name!r} leaves a region empty. Trim less, or widen it.")
    own = np.array([0 if e.step else 1 + names.index(e.variable) for e in moves.effects])
    places = np.arange(len(request.labels)).reshape(-1, count)
    spread = np.tile(places, len(blocks)).ravel()
    note = f"Each derivative leaves out the lowest and highest {100 * trim:g}% of its variable."
    return replace(
        request,
        labels=[request.labels[k] for k in spread],
        regions=sparse.csc_array(sparse.vstack(blocks)),
        scale=request.scale[spread],
        notes=[*request.notes, note],
        kept=(places + count * (np.arange(len(own)) * len(names) + own)[:, None]).ravel(),
    )


def marginal(
    dataset: Dataset, at: str, method: str, atexog: Mapping[Any, Any], dummy: bool
) -> Request:
    """Effects as ``get_margeff`` asks for them."""
    coding, data = dataset.coding, dataset.table()
    wanted = list_effects(dataset.variables, usual_variables(coding), None, steps=dummy)
    held = _summary_values(dataset, at) | _given_values(dataset, atexog)
    notes = scenario_notes(dataset, data, [Scenario("", held)])
    for name, value in held.items():
        data = with_value(data, name, value)
    if notes:
        intake.warn_if_outside(dataset, coding.matrix(data, coding.nonparametric))
    pooled = None if at == "overall" else make_sample(dataset, None).weights
    moves = Moves(coding, dataset.variables, data, wanted, method, pooled)
    everywhere = sparse.csc_array(np.ones((1, moves.size)))
    return Request(moves, [e.label for e in wanted], everywhere, np.ones(len(wanted)), notes=notes)


def _summary_values(dataset: Dataset, at: str) -> dict[str, Any]:
    """Each variable's value under ``at``. Under ``"mean"``, a category keeps its rows' values."""
    values = {}
    for name in usual_variables(dataset.coding) if at != "overall" else ():
        variable = dataset.variables[name]
        if variable.divisible:
            values[name] = {"mean": variable.mean, "median": variable.grid[50], "zero": 0.0}[at]
        elif at != "mean":
            base = next(iter(variable.steps.values()), variable.typical)
            values[name] = base if at == "zero" else variable.typical
    return values


def _given_values(dataset: Dataset, atexog: Mapping[Any, Any]) -> dict[str, Any]:
    """The values of ``atexog`` by name, read as the data were."""
    layout, values = [name for names in dataset.coding.layout or [] for name in names], {}
    for key, value in atexog.items():
        name = layout[key] if isinstance(key, int) and 0 <= key < len(layout) else key
        if name not in dataset.variables:
            raise ValueError(
                f"atexog has the key {key!r}. Use names from {listing(dataset.variables, 20)}."
            )
        values[name] = read_value(dataset, name, value, "atexog")
    return values


def answer(request: Request, dataset: Dataset, fitted: Fitted, *, corrected: bool = True) -> Answer:
    """The estimates and their spread; without ``corrected``, the estimates are the main fit's."""
    sample = make_sample(dataset, fitted.groups) if request.moves.pooled is None else None
    arguments = request.moves.quantities(fitted.separated), request.regions, sample
    draws, estimate = fitted.draws, fitted.estimate
    values, deviations = averaging.average(
        estimate.undersmoothed, *arguments, None if draws else fitted.cov_factor
    )
    kept = np.arange(len(values)) if request.kept is None else request.kept
    wanted = np.isin(np.arange(len(values)), kept)
    notes = _explanations(request, fitted, np.where(wanted, values, 0.0))
    if draws:
        deviations = (averaging.average_draws(draws, *arguments) - values) * draws.widening
        missed = np.isnan(deviations).sum(axis=0) * np.isfinite(values) * wanted
        if missed.any():
            counts = ", ".join(
                f"{label!r} in {k}" for label, k in zip(request.labels, missed, strict=True) if k
            )
            text = (
                f"Some of the {len(deviations)} draws lack the category or region behind an effect "
                f"({counts}). Its interval rests on the other draws."
            )
            _warn(text, BootstrapWarning)
            notes.append(f"Warning: {text}")
    if not corrected and estimate.undersmoothed is not estimate.fit:
        values = averaging.average(estimate.fit, *arguments, None)[0]
    scale = request.scale[kept]
    return Answer(values[kept] * scale, fitted.as_spread(deviations[:, kept] * scale), notes)


def _explanations(request: Request, fitted: Fitted, values: Array) -> list[str]:
    """Why estimates are NaN. If none of those asked for by name is defined, that is an error."""
    missing = np.isnan(values).reshape(len(request.moves.effects), -1)
    notes = request.moves.explain(missing, fitted.separated, request.regions, request.labels)
    if request.named and missing.all() and set(notes) <= {"bands", "undefined"}:
        raise ValueError(" ".join(notes.values()))
    return list(notes.values())

"""A request, which lists the means of a table with their labels, and the requests for effects."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from knpbinary._base.arrays import Array, quantiles
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note
from knpbinary._data import newdata
from knpbinary._data.dataset import Dataset
from knpbinary._data.rows import clean_weights
from knpbinary._design.coding import with_values
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions.effects.averaging import Cells
from knpbinary._questions.effects.counterfactuals import (
    Counterfactuals,
    Effect,
    is_count,
    named_effects,
    usual_variables,
)
from knpbinary._questions.effects.scenarios import Scenario, find_scenarios, scenario_notes

MAX_AVERAGES = 10_000


@dataclass(frozen=True)
class Request:
    """Means of the effects in ``counterfactuals`` over regions of rows.

    Attributes
    ----------
    counterfactuals : Counterfactuals
    labels : list of str
        One for each effect in each region, the region varying fastest.
    regions : sparse array, (regions, rows)
        Each row's weight in each region, on top of the sample's own weights.
    scale : ndarray, (labels,)
        The factor by which each mean is multiplied.
    per : str or None
        As in ``ape``.
    named : bool
        Whether the caller chose the variables.
    notes : list of Note
        Caveats on the request.
    kept : ndarray of int or None
        If not every effect is wanted in every region, the positions of the labels that are.
    grouping : frozenset of str
        The variables in which the regions differ.
    partial : frozenset of str
        The labels of the means over part of the sample, or over rows that are unlike it.
    refits : dict
        By label, the estimates of the rows that do not come from the one that is given.
    overlap : bool
        Whether the rows have overlap weights.
    link : str
        The scale on which intervals are formed.
    without_counterpart : dict
        By label, the share of the rows that have no counterpart, if they are many.
    skews : dict
        By label, the factors that lengthen some intervals on each side.
    fitted : FittedModel or None
        The model, if this is one of its tables of effects. The values are then projected on its
        constraints, and wide intervals are explained.
    population : Dataset or None
        The rows that are averaged over, if they are not the sample's. They are taken as given.
    """

    counterfactuals: Counterfactuals
    labels: list[str]
    regions: sparse.csc_array
    scale: Array
    per: str | None = None
    named: bool = False
    notes: list[Note] = field(default_factory=list)
    kept: Array | None = None
    grouping: frozenset[str] = frozenset()
    partial: frozenset[str] = frozenset()
    refits: dict[str, Estimate] = field(default_factory=dict)
    overlap: bool = False
    link: str = "identity"
    without_counterpart: dict[str, float] = field(default_factory=dict)
    skews: dict[str, Array] = field(default_factory=dict)
    fitted: FittedModel | None = None
    population: Dataset | None = None

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        effects: list[Effect],
        regions: Mapping[str, Array] | None = None,
        weights: Array | None = None,
    ) -> Request:
        """The request for each effect in each region, or else over all the rows of a dataset."""
        labels = [joined(e.label, name) or "overall" for e in effects for name in regions or [""]]
        if weights is None:
            weights = np.ones(len(dataset.used_rows.frame))
        matrix = region_matrix(regions, weights)
        return cls(Counterfactuals.of(dataset, effects), labels, matrix, np.ones(len(labels)))

    def over_given_rows(self, population: Dataset) -> Request:
        """The request with a population's weights in its regions.

        New rows have no residuals from a first stage, so each is averaged over the sample's.
        """
        mixture = population.mixture
        weighted = self.regions.multiply(population.used_rows.total_weights)
        regions = sparse.csc_array(sparse.kron(weighted, mixture.weights[None]))
        counterfactuals = replace(self.counterfactuals.expanded(mixture), are_new_rows=True)
        return replace(self, regions=regions, counterfactuals=counterfactuals)

    @property
    def shown(self) -> list[str]:
        """The labels of the answer."""
        return self.labels if self.kept is None else [self.labels[k] for k in self.kept]

    @property
    def cells(self) -> Cells:
        """The means of the answer."""
        positions = np.arange(len(self.labels)) if self.kept is None else self.kept
        effect, region = np.divmod(positions, self.regions.shape[0])
        return Cells(self.regions, effect, region)

    def by_estimate(self, usual: Estimate) -> list[tuple[Array, Estimate]]:
        """Each estimate that the answer needs, after the positions of its rows."""
        estimates = [self.refits.get(label, usual) for label in self.shown]
        identities = np.array([id(estimate) for estimate in estimates])
        distinct = {id(estimate): estimate for estimate in estimates}
        return [(np.flatnonzero(identities == key), own) for key, own in distinct.items()]

    @property
    def involved(self) -> set[str]:
        """The variables that the effects move or hold, or in which the regions differ."""
        effects = self.counterfactuals.effects
        return {*self.grouping, *(name for effect in effects for name in effect.variables)}

    @cached_property
    def effect_by_label(self) -> dict[str, Effect]:
        """The effect behind each label."""
        count = self.regions.shape[0]
        return {
            label: self.counterfactuals.effects[k // count] for k, label in enumerate(self.labels)
        }


def check_size(n_effects: int, n_scenarios: int, regions: Sized | None) -> None:
    """Refuse a table whose joint covariance would not fit in memory."""
    n_regions = len(regions) if regions else 1
    count = n_effects * n_scenarios * n_regions
    if count > MAX_AVERAGES:
        raise ValueError(
            f"That needs {count:,} averages: {n_effects:,} for each of {n_scenarios:,} points of "
            f"at= in each of {n_regions:,} groups. The limit is {MAX_AVERAGES:,}, so ask in parts."
        )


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
    regions: Mapping[str, Array] | None = None,
    weights: Any = None,
    per: str | None = None,
    at: Any = None,
) -> Request:
    """The request for some variables' average effects, over all rows or within each region."""
    if per not in (None, "sd"):
        raise ValueError(f"per must be None or 'sd', not {per!r}.")
    effects = named_effects(dataset, variables)
    if weights is not None:
        weights = clean_weights(dataset.used_rows.align(weights, "weights"), "weights")
        if np.isnan(weights).any() or not weights.any():
            raise ValueError(
                "The weights of an average are missing or all zero. Fill or change them."
            )
    scenarios = find_scenarios(dataset, at)
    check_size(len(effects), len(scenarios), regions)
    effects = _under_scenarios(effects, scenarios)

    request = Request.of(dataset, effects, regions, weights)
    units = [dataset.variables[str(e.variable)].sd if per and not e.step else 1.0 for e in effects]
    return replace(
        request,
        scale=np.repeat(units, request.regions.shape[0]),
        per=per,
        named=variables is not None,
        notes=scenario_notes(dataset, scenarios),
    )


def _under_scenarios(effects: list[Effect], scenarios: list[Scenario]) -> list[Effect]:
    """Each effect under each scenario in turn."""
    return [
        effect._replace(label=joined(effect.label, held.label), held=held)
        for effect in effects
        for held in scenarios
    ]


def trimmed_rows(request: Request, dataset: Dataset, trim: Any) -> dict[str, Array]:
    """For each variable with a derivative, the rows that the share ``trim`` at each end leaves."""
    if trim is not None and (not isinstance(trim, Real) or not 0 <= float(trim) < 0.5):
        raise ValueError(f"trim must be a share from 0 to below 0.5, such as 0.01, not {trim!r}.")
    if not trim:
        return {}
    effects = request.counterfactuals.effects
    weights = dataset.sample().weights
    found = {}
    for name in dict.fromkeys(str(effect.variable) for effect in effects if effect.step is None):
        x = request.counterfactuals.data[name].to_numpy(dtype=float)
        low, high = quantiles(x, weights, [float(trim), 1 - float(trim)])
        found[name] = (x >= low) & (x <= high)
    return found


def reweighted(request: Request, by_name: Mapping[str, Array]) -> Request:
    """The request in which the effects of some variables have further weights on the rows."""
    if not by_name:
        return request
    effects = request.counterfactuals.effects
    names = list(by_name)

    # The regions as they are, and then a weighted copy of them for each variable.
    copies = [request.regions]
    for name, weights in by_name.items():
        copies.append(request.regions.multiply(weights))
        if not copies[-1].sum(axis=1).all():
            raise ValueError(
                f"Trimming or overlap weights leave {name!r} no rows in a region. Trim less, or "
                "widen it."
            )

    # Every label recurs for each copy, and an effect keeps the cells of its own.
    n_regions = request.regions.shape[0]
    old_cells = np.arange(len(request.labels)).reshape(len(effects), n_regions)
    repeated = np.tile(old_cells, len(copies)).ravel()
    new_cells = np.arange(len(repeated)).reshape(len(effects), len(copies), n_regions)
    own_copy = [1 + names.index(e.variable) if e.variable in names else 0 for e in effects]
    return replace(
        request,
        labels=[request.labels[k] for k in repeated],
        regions=sparse.csc_array(sparse.vstack(copies)),
        scale=request.scale[repeated],
        kept=new_cells[np.arange(len(effects)), own_copy].ravel(),
    )


def for_margeff(
    dataset: Dataset, at: str, method: str, atexog: Mapping[Any, Any], *, dummy: bool, count: bool
) -> Request:
    """The request for the arguments of ``get_margeff``."""
    if count and method.endswith("ex"):
        raise ValueError(f"count=True takes steps of one unit, so it has no method={method!r}.")
    data = dataset.table()
    effects = named_effects(dataset, None, steps=dummy)
    if count:
        # In place of a count's derivative comes its change from one unit less to one more.
        for k, effect in enumerate(effects):
            if effect.step is None and is_count(data[effect.variable].to_numpy()):
                effects[k] = effect._replace(step=(-1, 1), relative=True)

    given = _by_name(dataset, atexog)
    scenarios = find_scenarios(dataset, given, "atexog")
    if not any(map(pd.api.types.is_list_like, given.values())):
        scenarios = [scenarios[0]._replace(label="")]
    summary = {
        name: value for name, value in _summary_values(dataset, at).items() if name not in given
    }
    notes = scenario_notes(dataset, [Scenario("", summary), *scenarios])
    data = with_values(data, summary)
    if notes:
        for scenario in scenarios:
            held = with_values(data, scenario.values)
            w = dataset.coding.matrix(held, dataset.coding.nonparametric)
            newdata.warn_if_outside(dataset, w)

    effects = _under_scenarios(effects, scenarios)
    pooled = None if at in ("overall", "all") else _weights_of_means(dataset)
    counterfactuals = Counterfactuals.of(dataset, effects)
    counterfactuals = replace(counterfactuals, data=data, method=method, pooled=pooled)
    return Request(
        counterfactuals=counterfactuals,
        labels=[effect.label for effect in effects],
        regions=sparse.csc_array(np.ones((1, counterfactuals.size))),
        scale=np.array([0.5 if effect.relative else 1.0 for effect in effects]),
        notes=notes,
    )


def _weights_of_means(dataset: Dataset) -> Array:
    """The rows' weights in the means of the columns. An infinite fixed effect has none."""
    sample = dataset.sample()
    if not dataset.categories:
        return sample.weights
    _, is_informative = sample.certainty(dataset.categories)
    return sample.weights * is_informative if is_informative.any() else sample.weights


def _summary_values(dataset: Dataset, at: str) -> dict[str, Any]:
    """Each variable's value under ``at``. Under ``"mean"``, a category keeps its rows' values."""
    if at in ("overall", "all"):
        return {}
    values = {}
    for name in usual_variables(dataset.coding):
        variable = dataset.variables[name]
        if variable.divisible:
            values[name] = {"mean": variable.mean, "median": variable.grid[50], "zero": 0.0}[at]
        elif at == "median":
            values[name] = variable.typical
        elif at == "zero":
            values[name] = next(iter(variable.steps.values()), variable.typical)
    return values


def _by_name(dataset: Dataset, atexog: Mapping[Any, Any]) -> dict[str, Any]:
    """The values of ``atexog``, whose keys may be positions in a model from arrays."""
    layout = [name for names in dataset.coding.layout or [] for name in names]
    values = {}
    for key, value in atexog.items():
        name = layout[key] if isinstance(key, int) and 0 <= key < len(layout) else key
        if name not in dataset.variables:
            raise ValueError(
                f"atexog has the key {key!r}. Use names from {listing(dataset.variables, 20)}."
            )
        values[name] = value
    return values

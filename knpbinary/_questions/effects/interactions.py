"""The interactions that a table of effects depends on, and notes on those that the fit lacks."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations, compress, cycle, product

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, group_sums, moments
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._inference import refits
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.identifying import NamedPair
from knpbinary._inference.variable_factors import variable_columns
from knpbinary._questions.effects.counterfactuals import Effect
from knpbinary._questions.effects.requests import Request, region_matrix

# A region differs in a column if its mean is this many standard deviations from the sample's, plus
# this many standard errors.
_DISTINCT_SHIFT = 0.2
_DISTINCT_Z = 3.0
# A category settles who is in a region if it explains this share of the variance of that.
_SETTLED_SHARE = 0.75

_AS_WRITTEN = Note(
    "no interaction",
    "The intervals allow for no interaction {products:names3} beyond the fitted model's, so "
    "differences between rows may only reflect its form.",
)
_WITH_ABSORBED = Note(
    "no interaction with absorbed", "The intervals allow for no interaction with {names:names}."
)
_EARLIER_RELEASE = Note(
    "earlier release",
    "This result was saved by an earlier release, whose intervals take any interaction that the "
    "fit left out for zero. Refit it for honest conditional effects.",
    heading="Warning",
)


def _grouping_variables(
    dataset: Dataset, regions: Mapping[str, Array], population: Dataset | None
) -> frozenset[str]:
    """The model's variables in which some region differs from the whole sample.

    They are found from the rows, so that a mask or a column such as ``pd.cut(age, 5)`` counts as
    much as the variable's name. Any ``population`` holds the regions, or else is itself the one
    region.
    """
    if not regions and population is None:
        return frozenset()
    sample = dataset.sample()
    averaged = sample if population is None else population.sample()
    members = region_matrix(regions, averaged.weights)
    sizes = members.sum(axis=1)
    threshold = _DISTINCT_SHIFT + _DISTINCT_Z / np.sqrt(sizes)

    def sets_apart(in_sample: Array, in_regions: Array) -> bool:
        mean, sd = moments(in_sample, sample.weights)
        shifts = members @ (in_regions - mean) / sizes
        return bool(np.any(np.abs(shifts) > threshold * sd + 1e-9 * np.abs(mean)))

    def differs(position: int) -> bool:
        ours = sample.x.column(position)
        theirs = averaged.x.column(position)
        mean, _ = moments(ours, sample.weights)
        # The distance from the mean tells the middle of a range from its two ends.
        return sets_apart(ours, theirs) or sets_apart(np.abs(ours - mean), np.abs(theirs - mean))

    columns = variable_columns(dataset, range(len(sample.x.columns)))
    return frozenset(name for name in dataset.variables if any(map(differs, columns.get(name, ()))))


def with_grouping(dataset: Dataset, request: Request, regions: Mapping[str, Array]) -> Request:
    """The request with the variables in which its regions differ, and its ``partial`` labels."""
    population = request.population
    is_partial = [len(rows) < request.counterfactuals.size for rows in regions.values()] or [False]
    if population is not None and _grouping_variables(dataset, {}, population):
        is_partial = [True]
    return replace(
        request,
        grouping=_grouping_variables(dataset, regions, population),
        partial=frozenset(compress(request.labels, cycle(is_partial))),
    )


def with_refits(fitted: FittedModel, request: Request) -> Request:
    """The request with a refit for each row that needs products which the debiased fit lacks.

    An effect within part of the sample gets the products of its variables with all others. So a
    row's estimate depends on that row alone, and not on the table in which it is asked.
    """
    dataset = fitted.dataset
    if fitted.rules is None:
        # A saved result keeps the numbers of its release, which had one refit for a whole table.
        effects = request.counterfactuals.effects
        pairs = (_compared_pairs(dataset, request, effect, request.grouping) for effect in effects)
        shared = refits.with_products(fitted, frozenset().union(*pairs))
        return replace(request, refits=dict.fromkeys(request.labels, shared))

    every_variable = dataset.variables.keys() - dataset.fixed_effect_variables
    estimates: dict[tuple[frozenset[str], bool], Estimate] = {}
    found = {}
    for label, effect in request.effect_by_label.items():
        is_partial = label in request.partial
        key = (frozenset(effect.variables), is_partial)
        if key not in estimates:
            others = request.grouping | every_variable if effect.variables else request.grouping
            wanted = _compared_pairs(dataset, request, effect, others if is_partial else ())
            estimates[key] = refits.with_products(fitted, frozenset(wanted))
        if estimates[key] is not fitted.debiased:
            found[label] = estimates[key]
    return replace(request, refits=found)


def _compared_pairs(
    dataset: Dataset, request: Request, effect: Effect, others: Collection[str]
) -> set[NamedPair]:
    """The pairs among the variables that an effect moves or holds, and of each with the ``others``.

    A mean that moves nothing has the pairs among the others. The effect of a fixed effect has none,
    unless it was asked for by name.
    """
    if not request.named and effect.variable in dataset.fixed_effect_variables:
        return set()
    moved = effect.variables
    pairs = [*combinations(moved, 2), *product(moved, others)] if moved else combinations(others, 2)
    return {frozenset(pair) for pair in pairs if pair[0] != pair[1]}


def assumption_notes(
    fitted: FittedModel, usual: Estimate, request: Request, has_regions: bool
) -> list[Note]:
    """A note if the rows of a table depend on products that their estimates take for zero."""
    dataset = fitted.dataset
    pairs = set()
    missing = set()
    for label, effect in request.effect_by_label.items():
        if label not in request.partial and len(effect.variables) < 2:
            continue
        own = _compared_pairs(dataset, request, effect, request.grouping)
        pairs |= own
        missing |= own - refits.held_pairs(request.refits.get(label, usual))
    options = fitted.options
    if options.spec == "paper":
        # The paper's kernel holds every product within g.
        in_g = set(dataset.coding.variables(dataset.coding.nonparametric))
        return _as_written_notes({pair for pair in pairs if not pair <= in_g})

    refit_would_help = options.is_default or bool(dataset.coding.nonparametric)
    if fitted.predates_remainder and refit_would_help and (pairs or has_regions):
        return [_EARLIER_RELEASE]
    # The fit's own notes say what an effect rests on by design.
    restrictions = fitted.identifying_restrictions
    by_design = restrictions.barred | restrictions.limited
    notes = _as_written_notes(missing - by_design)
    moves_something = any(effect.variable for effect in request.counterfactuals.effects)
    if has_regions and moves_something and (absorbed := _absorbed_in_regions(dataset, request)):
        notes.append(_WITH_ABSORBED.of(names=absorbed))
    return notes


def _absorbed_in_regions(dataset: Dataset, request: Request) -> list[str]:
    """The absorbed variables whose levels mostly settle whether a row is in some region."""
    groups = (request.population or dataset).regressors.groups
    if groups is None:
        return []
    members = sparse.csr_array(1.0 * (request.regions != 0))
    sizes = members.sum(axis=1)
    by_chance = sizes**2 / len(groups)
    found = []
    for code, levels in zip(dataset.coding.absorbed, groups.T, strict=True):
        counts = np.bincount(levels).clip(1)
        within = group_sums(members.T, levels, np.ones(len(levels)), len(counts))
        explained = within.power(2).T @ (1 / counts) - by_chance
        if np.any(explained > _SETTLED_SHARE * (sizes - by_chance) + 1e-6):
            found += dataset.coding.factors[code].variables
    return found


def _as_written_notes(pairs: Collection[NamedPair]) -> list[Note]:
    products = sorted(":".join(sorted(pair)) for pair in pairs)
    return [_AS_WRITTEN.of(products=products)] if products else []

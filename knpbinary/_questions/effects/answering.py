"""From a request to its answer: prepare it, evaluate it, and give the values their caption."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note, phrase, plain
from knpbinary._base.parallel import threads_over_rows
from knpbinary._data.dataset import Dataset
from knpbinary._design.variables import Variable
from knpbinary._fit.debiased import lean_problem
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.engine import Inference, infer_jointly
from knpbinary._inference.estimate import Estimate, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._questions.answers import Answer, Caption, fit_notes
from knpbinary._questions.checks.diagnostics import few_cluster_notes
from knpbinary._questions.effects.averaging import Average, Cells
from knpbinary._questions.effects.counterfactuals import Counterfactuals, is_count
from knpbinary._questions.effects.interactions import (
    assumption_notes,
    with_grouping,
    with_refits,
)
from knpbinary._questions.effects.overlap import with_overlap
from knpbinary._questions.effects.projection import known_signs, projected
from knpbinary._questions.effects.requests import Request
from knpbinary._questions.effects.width import RowError, width_notes
from knpbinary.exceptions import BootstrapWarning

# The most sums within clusters, over all the averages of a table.
_MAX_CLUSTER_SUMS = 500_000_000
# For a count with a larger standard deviation than this, one unit is a small step.
_COUNT_DEVIATION = 3.0

_STRUCTURAL = plain("structural", "Structural estimates: the first stage's residual is held {how}.")
#: The note for an average over the sample's own rows.
OWN_RESIDUALS = _STRUCTURAL.of(how="fixed in each row, and averaged over")
_PER_SD = plain("per sd", "Derivatives are per standard deviation of the variable.")
_DISCRETE = plain("discrete changes", "Discrete changes, from the base level: {bases:, }.")
_JUMPS = plain("steps left out", "The derivative in {name} leaves out the steps of {terms:, }.")
_COUNTS = plain("counts", "For one more unit of a count, use change(): {names:, }.")
_UNIT_STEPS = plain("unit steps", "Half the change from one unit less to one more: {names:, }.")
_MISSED_DRAWS = Note(
    "missed draws",
    "Some of the {n_draws} draws lack the category or region behind an effect ({counts:, }). Its "
    "interval rests on the other draws.",
    BootstrapWarning,
)


class LabelledValues(NamedTuple):
    """Labelled values, their sampling distribution, and why any is missing or doubtful."""

    labels: list[str]
    values: Array
    sampling_dist: SamplingDistribution
    notes: list[Note]


def prepare(fitted: FittedModel, request: Request, regions: Mapping[str, Array]) -> Request:
    """The request with its further notes, and the refits for any interactions that it needs."""
    request = with_refits(fitted, with_grouping(fitted.dataset, request, regions))
    request = with_overlap(request, fitted)
    assumed = assumption_notes(fitted, fitted.debiased, request, bool(regions))
    return replace(request, notes=request.notes + assumed, fitted=fitted)


def evaluate(
    request: Request, estimate: Estimate, reported: PenalizedFit | None = None
) -> LabelledValues:
    """A request's means under an estimate, or its refits. A ``reported`` fit may supply values."""
    if request.population is not None:
        request = request.over_given_rows(request.population)
    means = _Means.of(request, estimate)
    with threads_over_rows(request.counterfactuals.size):
        each, sampling_dist = infer_jointly(*means.parts)
        parts = []
        for (average, own), found in zip(means.parts, each, strict=True):
            shown = reported or own.reported
            parts.append(found.values if shown is own.fit else average.value(shown))
    values = np.concatenate(parts)[means.order]
    labels, centers, sampling_dist, notes = means.labelled(each, sampling_dist)
    deviations = sampling_dist.deviations

    scale = request.scale if request.kept is None else request.scale[request.kept]
    sampling_dist = replace(
        sampling_dist, deviations=deviations * scale, probabilities=request.link == "probit"
    )
    draws_show_skew = sampling_dist.refitted and sampling_dist.by_quantiles
    if request.skews and not draws_show_skew:
        factors = [request.skews.get(label, np.ones(2)) for label in labels]
        sampling_dist = replace(sampling_dist, stretch=np.array(factors))
    if estimate.is_constrained:
        if request.fitted is not None:
            values = projected(estimate.dataset, request, values)
        signs = known_signs(estimate.dataset, request)
        sampling_dist = replace(sampling_dist, shift=(centers - values) * scale, signs=signs)
    return LabelledValues(labels, values * scale, sampling_dist, notes)


def evaluate_jointly(
    first: tuple[Request, Estimate], second: tuple[Request, Estimate]
) -> tuple[LabelledValues, LabelledValues, SamplingDistribution]:
    """The unconstrained means of two requests on the same rows, and their joint distribution."""
    ours = _Means.of(*first)
    theirs = _Means.of(*second)
    with threads_over_rows(ours.request.counterfactuals.size):
        each, joint = infer_jointly(*ours.parts, *theirs.parts)
    count = len(ours.order)
    of_ours, of_theirs = np.split(np.arange(count + len(theirs.order)), [count])
    return (
        ours.labelled(each[: len(ours.parts)], joint.take(of_ours)),
        theirs.labelled(each[len(ours.parts) :], joint.take(of_theirs)),
        joint.take(np.concatenate([ours.order, count + theirs.order])),
    )


class _Means(NamedTuple):
    """A request as functionals: one for each estimate, with the ``positions`` of its rows."""

    request: Request
    estimate: Estimate
    positions: list[Array]
    parts: list[tuple[Average, Estimate]]

    @classmethod
    def of(cls, request: Request, estimate: Estimate) -> _Means:
        _check_cluster_sums(request, estimate)
        by_estimate = request.by_estimate(estimate)
        parts = [(_average(request, rows, own), own) for rows, own in by_estimate]
        return cls(request, estimate, [rows for rows, _ in by_estimate], parts)

    @property
    def order(self) -> Array:
        """The permutation from the values of the parts to the rows of the answer."""
        return np.argsort(np.concatenate(self.positions))

    def labelled(self, each: list[Inference], joint: SamplingDistribution) -> LabelledValues:
        """The parts' values in the order of the answer, with their notes."""
        request, estimate, positions, parts = self
        labels = request.shown
        values = np.concatenate([found.values for found in each])[self.order]
        joint = joint.take(self.order)

        effects = request.counterfactuals.under(estimate.fit, estimate.separated)
        notes = request.notes + _explanations(request, effects, values)
        if estimate.draws is not None:
            notes += _draw_notes(labels, values, joint.deviations)
        own_labels = ([labels[k] for k in rows] for rows in positions)
        estimates = (own for _, own in parts)
        notes += _row_notes(request, list(zip(own_labels, estimates, each, strict=True)))
        return LabelledValues(labels, values, joint, notes)


def _average(request: Request, positions: Array, estimate: Estimate) -> Average:
    """The rows of the answer at some positions, as a functional of an estimate."""
    effects = request.counterfactuals.under(estimate.fit, estimate.separated)
    regions, effect, region = request.cells
    needed, renumbered = np.unique(effect[positions], return_inverse=True)
    effects = replace(effects, effects=[effects.effects[k] for k in needed])
    are_sampled_rows = effects.pooled is None and request.population is None
    cells = Cells(regions, renumbered, region[positions])
    return Average(effects, cells, estimate.sample() if are_sampled_rows else None)


def _row_notes(request: Request, parts: list[tuple[list[str], Estimate, Inference]]) -> list[Note]:
    """The notes on wide intervals, and on those that draw on too few clusters.

    Each of the ``parts`` has the labels of some values, their estimate and their inference. A note
    on rows that a summary folds away is ``about`` their labels.
    """
    _, first, _ = parts[0]
    folded = {label for own in _dummy_sets(request, first.dataset).values() for label in own}
    notes = []
    errors: dict[str, RowError] = {}
    for labels, estimate, found in parts:
        through_fit = np.sum((estimate.cov_factor @ found.jacobian.T) ** 2, axis=0)
        others = 0 * through_fit
        if estimate.draws is None:
            others = (found.sampling_dist.se**2 - through_fit).clip(0)
        for label, jacobian, other in zip(labels, found.jacobian, others, strict=True):
            if label in errors:
                # The two ends of a change have one label.
                errors[label] = RowError(estimate, jacobian - errors[label].jacobian, 0.0)
            elif label not in folded:
                errors[label] = RowError(estimate, jacobian, other)
        if estimate.design.clusters is not None:
            notes += _cluster_notes(labels, found.jacobian, estimate, folded)
    return notes if request.fitted is None else width_notes(request.fitted, request, errors) + notes


def _cluster_notes(
    labels: list[str], jacobian: Array, estimate: Estimate, folded: set[str]
) -> list[Note]:
    """Warnings on the values that draw on too few clusters: those shown, and those folded away."""
    sample = estimate.sample()
    is_folded = np.array([label in folded for label in labels])
    notes = []
    with threads_over_rows(len(sample.y)):
        solved = SolvedFit(sample, lean_problem(estimate.fit, sample), estimate.fit)
        for rows, about in (~is_folded, None), (is_folded, sorted(folded)):
            if rows.any():
                found = few_cluster_notes(list(compress(labels, rows)), jacobian[rows], solved)
                notes += [replace(note, heading="Warning", variables=about) for note in found]
    return notes


def _check_cluster_sums(request: Request, estimate: Estimate) -> None:
    n_clusters = estimate.design.clusters.sizes[0] if estimate.design.clusters else 1
    if n_clusters * len(request.shown) > _MAX_CLUSTER_SUMS:
        raise ValueError(
            f"With {n_clusters:,} clusters, the limit is {_MAX_CLUSTER_SUMS // n_clusters:,} "
            f"averages at once, and this needs {len(request.shown):,}. Ask in parts."
        )


def _explanations(request: Request, effects: Counterfactuals, values: Array) -> list[Note]:
    """Why some values are NaN. It is an error if no effect asked for by name is even defined."""
    cells = request.cells
    missing = np.zeros((effects.count, request.regions.shape[0]), dtype=bool)
    missing[cells.effect, cells.region] = np.isnan(values)
    notes = effects.explain(missing, request.regions, request.labels)
    if request.named and missing.all() and set(notes) <= {"bands", "undefined"}:
        raise ValueError(" ".join(note.text for note in notes.values()))
    return list(notes.values())


def _draw_notes(labels: list[str], values: Array, deviations: Array) -> list[Note]:
    """A warning if some draws could not give an estimate."""
    missed = np.isnan(deviations).sum(axis=0) * np.isfinite(values)
    if not missed.any():
        return []
    by_label = {label: count for label, count in zip(labels, missed, strict=True) if count}
    counts = [
        phrase("{label!r} in {count}", label=label, count=count)
        for label, count in by_label.items()
    ]
    note = _MISSED_DRAWS.of(n_draws=len(deviations), counts=counts)
    note.warn()
    return [note]


def effects_table(
    title: str,
    request: Request,
    fitted: FittedModel,
    *,
    corrected: bool = True,
    method: str | None = None,
) -> Answer:
    """The answer to a prepared request. Unless ``corrected``, it has the main fit's values."""
    estimate = fitted.debiased
    found = evaluate(request, estimate, None if corrected else fitted.main.reported)
    of_fit = fit_notes(fitted, estimate, request.involved, corrected=corrected)
    return as_answer(title, request, found, estimate, of_fit, method)


def as_answer(
    title: str,
    request: Request,
    found: LabelledValues,
    estimate: Estimate,
    of_fit: list[Note],
    method: str | None = None,
) -> Answer:
    """A request's values with their caption. ``of_fit`` has the notes on the fit behind them."""
    # A plot shows each derivative per the power of ten nearest to its variable's sd.
    units = {}
    if not request.per and not request.counterfactuals.method.endswith("ex"):
        variables = request.counterfactuals.variables
        for label, effect in request.effect_by_label.items():
            if effect.variable and not effect.step and (sd := variables[effect.variable].sd) > 0:
                units[label] = 10.0 ** round(np.log10(sd))

    caption = Caption.of(
        estimate,
        title,
        found.labels,
        definitions=_definitions(request),
        of_fit=of_fit,
        remarks=found.notes,
        method=method,
        folded=_dummy_sets(request, estimate.dataset),
        units=units,
    )
    return Answer(found.values, found.sampling_dist, found.labels, caption)


def _definitions(request: Request) -> list[Note]:
    """The notes that say what a request's effects are."""
    counterfactuals = request.counterfactuals
    # The variables that get a derivative, a change between levels, or a step of one each way.
    derivatives: dict[str, Variable] = {}
    changes: dict[str, Variable] = {}
    unit_steps: dict[str, Variable] = {}
    for effect in counterfactuals.effects:
        if effect.variable is not None:
            kind = changes if effect.step else derivatives
            kind = unit_steps if effect.relative else kind
            kind[effect.variable] = counterfactuals.variables[effect.variable]

    residuals = OWN_RESIDUALS
    if counterfactuals.pooled is not None:
        residuals = _STRUCTURAL.of(how="fixed at zero")
    elif request.population is not None:
        residuals = _STRUCTURAL.of(how="at each of its values in the sample, and averaged over")
    notes = [residuals] if counterfactuals.coding.controls else []
    if request.per:
        notes.append(_PER_SD)
    if changes:
        bases = [
            phrase("{name} = {base}", name=name, base=own.base) for name, own in changes.items()
        ]
        notes.append(_DISCRETE.of(bases=bases))
    small_counts = []
    for name, variable in derivatives.items():
        if variable.jumps:
            notes.append(_JUMPS.of(name=name, terms=variable.jumps))
        column = counterfactuals.data[name].to_numpy()
        if is_count(column) and 0 < column.std() < _COUNT_DEVIATION:
            small_counts.append(name)
    if small_counts:
        notes.append(_COUNTS.of(names=small_counts))
    if unit_steps:
        notes.append(_UNIT_STEPS.of(names=list(unit_steps)))
    return notes


def _dummy_sets(request: Request, dataset: Dataset) -> dict[str, list[str]]:
    """For each large set of dummies, the labels of its effects, which a summary leaves out."""
    if request.named:
        return {}
    coding = dataset.coding
    steps = {label: effect for label, effect in request.effect_by_label.items() if effect.step}
    sets = {}
    for name, columns in dataset.dummy_sets.items():
        variables = coding.variables([coding.linear[j] for j in columns])
        labels = [label for label, effect in steps.items() if effect.variable in variables]
        if len(labels) >= len(columns):
            sets[name] = labels
    return sets

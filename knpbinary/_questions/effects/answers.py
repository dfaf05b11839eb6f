"""From a request to its estimates, with all that must be said about them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.parallel import threads_over_rows
from knpbinary._data.dataset import Dataset
from knpbinary._fit.debiased import lean_problem
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.covariance import effective_clusters, few_clusters_note
from knpbinary._inference.engine import Inference, infer
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.effects.averaging import Average
from knpbinary._questions.effects.counterfactuals import Counterfactuals
from knpbinary._questions.effects.requests import Request
from knpbinary.exceptions import BootstrapWarning, _warn

# The most sums within clusters, over all the averages of a table.
_MAX_CLUSTER_SUMS = 500_000_000


class Answer(NamedTuple):
    """Estimates, their sampling distribution, and why any is missing or doubtful."""

    values: Array
    sampling_dist: SamplingDistribution
    notes: list[str]


def answer(request: Request, estimate: Estimate, reported: PenalizedFit | None = None) -> Answer:
    """The answer under an estimate, with the values of its reported fit or of another."""
    _check_cluster_sums(request, estimate)
    fit = estimate.fit
    sample = estimate.sample()
    if request.population is not None:
        request = request.over_given_rows(request.population)
    effects = request.counterfactuals.under(fit, estimate.separated)
    cells = request.cells
    sampled_rows = sample if effects.pooled is None and request.population is None else None
    average = Average(effects, cells, sampled_rows)
    reported = reported or estimate.reported
    with threads_over_rows(effects.size):
        found = infer(average, estimate)
        values = found.values if reported is fit else average.value(reported)

    notes = _explanations(request, effects, found.values)
    if estimate.draws is not None:
        notes += _draw_notes(request.shown, found)
    if estimate.design.clusters is not None:
        notes += _cluster_notes(request.shown, sample, fit, found.jacobian)

    scale = request.scale if request.kept is None else request.scale[request.kept]
    sampling_dist = replace(found.sampling_dist, deviations=found.sampling_dist.deviations * scale)
    if estimate.is_constrained:
        shift = (found.values - values) * scale
        signs = _known_signs(estimate.dataset, effects)[cells.quantity]
        sampling_dist = replace(sampling_dist, shift=shift, signs=signs)
    return Answer(values * scale, sampling_dist, notes)


def _known_signs(dataset: Dataset, effects: Counterfactuals) -> Array:
    """The sign that a restriction gives each effect, or 0."""
    signs = np.zeros(effects.count)
    if effects.method.endswith("ex"):
        # An elasticity also has the sign of its variable.
        return signs
    for number, effect in enumerate(effects.effects):
        direction = dataset.direction_of(effect.variable)
        if direction and effect.through is None:
            start, stop = effect.step or (0, 1)
            signs[number] = direction * np.sign(float(stop) - float(start))
    return signs


def _check_cluster_sums(request: Request, estimate: Estimate) -> None:
    n_clusters = estimate.design.clusters.sizes[0] if estimate.design.clusters else 1
    if n_clusters * len(request.shown) > _MAX_CLUSTER_SUMS:
        raise ValueError(
            f"With {n_clusters:,} clusters, the limit is {_MAX_CLUSTER_SUMS // n_clusters:,} "
            f"averages at once, and this needs {len(request.shown):,}. Ask in parts."
        )


def _explanations(request: Request, effects: Counterfactuals, values: Array) -> list[str]:
    """Why estimates are NaN. If none of those asked for by name is defined, that is an error."""
    cells = request.cells
    missing = np.zeros((effects.count, request.regions.shape[0]), dtype=bool)
    missing[cells.quantity, cells.region] = np.isnan(values)
    notes = effects.explain(missing, request.regions, request.labels)
    if request.named and missing.all() and set(notes) <= {"bands", "undefined"}:
        raise ValueError(" ".join(notes.values()))
    return list(notes.values())


def _draw_notes(labels: list[str], found: Inference) -> list[str]:
    """A warning if some draws could not give an estimate."""
    deviations = found.sampling_dist.deviations
    missed = np.isnan(deviations).sum(axis=0) * np.isfinite(found.values)
    if not missed.any():
        return []
    by_label = {label: count for label, count in zip(labels, missed, strict=True) if count}
    counts = ", ".join(f"{label!r} in {count}" for label, count in by_label.items())
    text = (
        f"Some of the {len(deviations)} draws lack the category or region behind an effect "
        f"({counts}). Its interval rests on the other draws."
    )
    _warn(text, BootstrapWarning)
    return [f"Warning: {text}"]


def _cluster_notes(
    labels: list[str], sample: Sample, fit: PenalizedFit, jacobian: Array
) -> list[str]:
    """A warning if some of the estimates rest on a few clusters."""
    with threads_over_rows(len(sample.y)):
        counts = effective_clusters(lean_problem(fit, sample), fit, sample, jacobian.T)
    text = few_clusters_note(labels, counts)
    return [f"Warning: {text}"] if text else []

"""From a dataset and settings to a finished fit, for ``fit`` and ``relax`` alike.

A restricted estimate is biased where the restriction binds, and neither the delta method nor the
bootstrap gives its distribution there (Andrews, 2000). So the unrestricted fit stays the
``inference_fit``, from which all intervals come.

References
----------
Andrews, D. W. K. (2000). Inconsistency of the bootstrap when a parameter is on the boundary of the
parameter space. Econometrica 68, 399-405.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from knpbinary import exceptions
from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._base.parallel import threads_over_rows
from knpbinary._data import relaxing
from knpbinary._data.dataset import Dataset
from knpbinary._data.restricting import read_constraints
from knpbinary._fit import tuning
from knpbinary._fit.constrained import restricted_fit
from knpbinary._fit.options import Options
from knpbinary._fit.sieve import Restart
from knpbinary._inference import refits
from knpbinary._inference.covariance import CovarianceOptions, SolvedFit
from knpbinary._inference.parameters import loglike_rows
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.checks.diagnostics import (
    WEAK_V,
    Note,
    effect_diagnostics,
    for_unnamed_special,
)
from knpbinary._questions.checks.groups import (
    fixed_effect_notes,
    panel_notes,
    without_expected_separation,
)
from knpbinary._questions.checks.instruments import instrument_notes
from knpbinary._questions.checks.screening import Screening
from knpbinary._questions.checks.shapes import shape_notes
from knpbinary._questions.checks.shocks import find_shocks
from knpbinary._questions.checks.specification import shift_notes
from knpbinary._questions.fitted import ResultsData, analyse
from knpbinary._questions.heaps import heap_notes

_NOT_CONVERGED = "The constrained fit did not converge, so do not use its estimates. Raise maxiter."


def fit_dataset(
    dataset: Dataset,
    options: Options,
    clusters: Clusters | None,
    cov_options: CovarianceOptions,
    n_jobs: int | None,
    restart: Restart | None = None,
) -> ResultsData:
    """Tune, fit, debias and diagnose. A default fit is also screened for a wrong model."""
    sample = dataset.sample(clusters)
    if sample.outcome.varies_v and options.loss != "ml":
        raise ValueError("Two answers are fitted by their likelihood. Leave out loss=.")
    _check_absorbed(dataset, sample, options)
    estimate, problem = tuning.estimate(sample, options, n_jobs, restart)
    sample = sample.with_dispersion(estimate.dispersion)
    shocks = find_shocks(sample, problem, estimate.fit, cov_options)
    if shocks is not None and shocks.can_cluster:
        sample, cov_options = shocks.clustered(sample)
        estimate, problem = tuning.estimate(sample, options, n_jobs, restart)
        sample = sample.with_dispersion(estimate.dispersion)
        shocks = shocks.measured_from(sample, problem, estimate.fit)
    if shocks is not None:
        shocks = shocks.within_restrictions(sample)
    labels = dataset.coding.labels
    with threads_over_rows(len(sample.y)):
        fitted = analyse(sample, problem, options, estimate, labels, cov_options)
        main = SolvedFit(problem, estimate.fit, fitted.cov_factor)
        screening = _screening(dataset, sample, fitted, main)

        wanted = screening.interacting if screening else []
        remainder = refits.choose_remainder(dataset, sample, options, estimate.fit, wanted)
        for_effects = main
        if remainder is not None:
            starts = [estimate.fit]
            if screening and screening.rejects and estimate.fit.distribution.size:
                # The error distribution may have bent to hide what the remainder now holds.
                starts.append(estimate.fit.under_normal_error())
            fitted, extended = refits.with_debiased(sample, fitted, problem, starts, remainder)
            view = fitted.for_effects
            for_effects = SolvedFit(extended, view.estimate.inference_fit, view.cov_factor)

        notes = [
            *instrument_notes(sample),
            *panel_notes(dataset),
            *fixed_effect_notes(dataset, sample),
            *without_expected_separation(fitted.notes, fitted.separated, dataset, sample),
            *([shocks.note(dataset.coding)] if shocks else []),
            *heap_notes(dataset, sample, fitted),
            *effect_diagnostics(sample, for_effects, labels),
            *shift_notes(sample, problem, estimate.fit),
            *(screening.notes(for_effects) if screening else []),
            *shape_notes(sample, fitted, problem),
        ]
        if dataset.recipe.special is None:
            notes = for_unnamed_special(notes)
        fitted = with_restrictions(sample, problem, replace(fitted, notes=notes))
    suspect_terms = screening.suspect_terms if screening else None
    weights = dataset.used_rows.weights
    statistics = fitted.statistics | {
        "weighted": float(weights is not None and np.ptp(weights) > 0)
    }
    return replace(fitted, statistics=statistics, suspect_terms=suspect_terms, shocks=shocks)


def _check_absorbed(dataset: Dataset, sample: Sample, options: Options) -> None:
    """Refuse what cannot go with absorbed categories."""
    if sample.groups is None:
        return
    if options.spec == "paper":
        dataset.refuse_absorbed('spec="paper"')
    if options.law == "hermite" or any(options.orders or ()):
        dataset.refuse_absorbed("A Hermite distribution")
    if options.tuning == "cv":
        dataset.refuse_absorbed("Cross-validation")
    if sample.outcome.varies_v:
        dataset.refuse_absorbed("A double-bounded survey")
    if not sample.groups.is_informative.any():
        raise ValueError(
            f"The outcome never varies within the groups of "
            f"{listing(dataset.coding.absorbed_variables)}, so nothing is left to estimate."
        )


def _screening(
    dataset: Dataset, sample: Sample, fitted: ResultsData, main: SolvedFit
) -> Screening | None:
    """The screening of a default fit that has an estimate, and linear terms to test."""
    fully_separated = len(fitted.separated) >= len(dataset.coding.labels)
    if not fitted.options.is_default or not main.fit.converged or fully_separated:
        return None
    movable = relaxing.movable_columns(dataset)
    return Screening(sample, main, movable, dataset.coding) if movable else None


def relax(
    dataset: Dataset, fitted: ResultsData, variables: Any, constraints: Any
) -> tuple[Dataset, ResultsData]:
    """The dataset with some variables in g, and its fit.

    Settings that describe the old g are left to the data again, as are all of the paper's.
    """
    new, text = relaxing.relaxed(dataset, variables, read_constraints(constraints))
    clusters, cov_options = fitted.design_as_given
    new = new.with_first_stage_curves(new.sample(clusters))
    old = fitted.options
    options = replace(old, bandwidth=None, sizes=None, radii=None)
    if old.spec == "paper":
        options = Options(
            kernel=old.kernel, maxiter=old.maxiter, seed=old.seed, assume_linear=old.assume_linear
        )
        text += " It has the default specification."
    if old.w_star is not None:
        options = replace(options, w_star=_extended_anchor(old.w_star, dataset, new))
    result = fit_dataset(new, options, clusters, cov_options, None)
    return new, replace(result, notes=[Note(text, on_effects=False), *result.notes])


def _extended_anchor(w_star: Array, old: Dataset, new: Dataset) -> Array:
    """The caller's ``w_star``, with the columns that have joined g at their means."""
    names = (column.name for column in old.coding.nonparametric)
    given = dict(zip(names, w_star, strict=True))
    means = np.average(new.regressors.w, axis=0, weights=new.sample().weights)
    columns = zip(new.coding.nonparametric, means, strict=True)
    return np.array([given.get(column.name, mean) for column, mean in columns])


def issue_warnings(fitted: ResultsData) -> None:
    """Warn of each note that has a class."""
    for note in fitted.notes:
        if note.warning:
            exceptions._warn(note.text, getattr(exceptions, note.warning))


def warn_if_units_are_weak(fitted: ResultsData) -> None:
    """Warn of a weak special regressor that the fit only noted, as a result takes its units."""
    for note in fitted.notes:
        if WEAK_V in note.text and not note.warning:
            exceptions._warn(note.text, exceptions.WeakIdentificationWarning)


def with_restrictions(sample: Sample, problem: Problem, fitted: ResultsData) -> ResultsData:
    """The results with the restricted main fit, and with its measures of fit."""
    if not sample.restrictions:
        return fitted
    free = fitted.estimate.fit
    fit, lost = restricted_fit(sample, problem, free, fitted.options.maxiter)
    had_converged = fitted.for_effects.estimate.inference_fit.converged and free.converged
    fitted = replace(fitted, estimate=replace(fitted.estimate, fit=fit), restricted=fit)
    if had_converged and not fitted.converged:
        fitted = replace(fitted, notes=[*fitted.notes, Note(_NOT_CONVERGED, "ConvergenceWarning")])
    if fit is free:
        return fitted

    index = fit.index(sample.x)
    statistics = fitted.statistics | {
        "llf": float(loglike_rows(fit, sample, index).sum()),
        "objective": tuning.mean_loss(fit, sample, index),
        "edf": fitted.statistics["edf"] - lost,
        "edf_g": max(fitted.statistics["edf_g"] - lost, 0.0),
    }
    return replace(fitted, statistics=statistics)

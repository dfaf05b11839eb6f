"""From a dataset and settings to a finished fit, for ``fit`` and ``relax`` alike."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from knpbinary import exceptions
from knpbinary._base.parallel import threads_over_rows
from knpbinary._data import relaxing
from knpbinary._data.dataset import Dataset
from knpbinary._estimation import tuning
from knpbinary._estimation.clusters import Clusters
from knpbinary._estimation.first_stage import with_curves
from knpbinary._estimation.options import Options
from knpbinary._estimation.sieve import Restart
from knpbinary._inference import screening
from knpbinary._inference.covariance import Rule
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.fitted import Fitted, analyse, make_sample
from knpbinary._inference.instruments import instrument_notes
from knpbinary._inference.shift import shift_notes


def staged(dataset: Dataset, clusters: Clusters | None) -> Dataset:
    """The dataset with the curves that a flexible first stage needs, if it has one."""
    if dataset.first_stage is None or dataset.recipe.control == "linear":
        return dataset
    return dataset.restaged(with_curves(make_sample(dataset, clusters), dataset.first_stage))


def fit_dataset(
    dataset: Dataset,
    options: Options,
    clusters: Clusters | None,
    rule: Rule,
    n_jobs: int | None,
    restart: Restart | None = None,
) -> Fitted:
    """Tune, fit and diagnose. A default fit is also screened for a wrong model."""
    sample, coding = make_sample(dataset, clusters), dataset.coding
    if sample.follow_up is not None and options.loss != "ml":
        raise ValueError("Two answers are fitted by their likelihood. Leave out loss=.")
    estimate, problem = tuning.estimate(sample, options, n_jobs, restart)
    fit = estimate.undersmoothed
    with threads_over_rows(len(sample.y)):
        fitted = analyse(sample, problem, options, estimate, coding.labels, rule)
        notes = instrument_notes(sample) + fitted.notes + shift_notes(sample, problem, fit)
        fitted = replace(fitted, notes=notes)
        usable = options.is_default and fit.converged and len(fitted.separated) < len(coding.labels)
        if usable and (movable := relaxing.movable_columns(dataset)):
            notes, doubts = screening.screen(
                sample, problem, fit, fitted.cov_factor, movable, coding.sources
            )
            fitted = replace(fitted, notes=fitted.notes + notes, doubts=doubts)
    return fitted


def relax(dataset: Dataset, fitted: Fitted, variables: Any) -> tuple[Dataset, Fitted]:
    """The dataset with some variables in g, and its fit.

    Settings that describe the old g are left to the data again, as are all of the paper's.
    """
    new, text = relaxing.relaxed(dataset, variables)
    new, old = staged(new, fitted.clusters), fitted.options
    options = replace(old, bandwidth=None, sizes=None, radii=None)
    if old.spec == "paper":
        options = Options(kernel=old.kernel, maxiter=old.maxiter, seed=old.seed)
        text += " It has the default specification."
    if old.w_star is not None:
        given = dict(zip((c.name for c in dataset.coding.nonparametric), old.w_star, strict=True))
        means = np.average(new.held()[2].w, 0, make_sample(new).weights)
        pairs = zip(new.coding.nonparametric, means, strict=True)
        options = replace(options, w_star=np.array([given.get(c.name, mean) for c, mean in pairs]))
    result = fit_dataset(new, options, fitted.clusters, fitted.rule, None)
    return new, replace(result, notes=[Note(text, on_effects=False), *result.notes])


def issue_warnings(fitted: Fitted) -> None:
    """Warn of each note that has a class."""
    for note in fitted.notes:
        if note.warning:
            exceptions._warn(note.text, getattr(exceptions, note.warning))

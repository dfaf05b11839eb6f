"""From a dataset and settings to a finished fit, for ``fit`` and ``relax`` alike."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from knpbinary import exceptions
from knpbinary._base.arrays import Array
from knpbinary._base.parallel import LARGE, one_blas_thread
from knpbinary._data import relaxing
from knpbinary._data.dataset import Dataset
from knpbinary._estimation import tuning
from knpbinary._estimation.options import Options
from knpbinary._estimation.sieve import Restart
from knpbinary._inference import screening
from knpbinary._inference.covariance import Rule
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.fitted import Fitted, analyse, make_sample


def fit_dataset(
    dataset: Dataset,
    options: Options,
    groups: Array | None,
    rule: Rule,
    n_jobs: int | None,
    restart: Restart | None = None,
) -> Fitted:
    """Tune, fit and diagnose. A default fit is also screened for a wrong model."""
    sample, coding = make_sample(dataset, groups), dataset.coding
    estimate = tuning.estimate(sample, options, n_jobs, restart)
    fit = estimate.undersmoothed
    with one_blas_thread(len(sample.y) < LARGE):
        problem = fit.sieve.problem(sample, fit.criterion)
        fitted = analyse(sample, problem, options, estimate, coding.labels, rule)
        usable = options.is_default and fit.converged and len(fitted.separated) < len(coding.labels)
        if usable and (movable := relaxing.movable_columns(dataset)):
            notes = screening.screen(
                sample, problem, fit, fitted.cov_factor, movable, coding.sources
            )
            fitted = replace(fitted, notes=fitted.notes + notes)
    return fitted


def relax(dataset: Dataset, fitted: Fitted, variables: Any) -> tuple[Dataset, Fitted]:
    """The dataset with some variables in g, and its fit.

    Settings that describe the old g are left to the data again, as are all of the paper's.
    """
    new, text = relaxing.relaxed(dataset, variables)
    old = fitted.options
    options = replace(old, bandwidth=None, sizes=None, radii=None)
    if old.spec == "paper":
        options = Options(kernel=old.kernel, maxiter=old.maxiter, seed=old.seed)
        text += " It has the default specification."
    if old.w_star is not None:
        given = dict(zip((c.name for c in dataset.coding.nonparametric), old.w_star, strict=True))
        means = np.average(new.held()[2].w, 0, make_sample(new, None).weights)
        pairs = zip(new.coding.nonparametric, means, strict=True)
        options = replace(options, w_star=np.array([given.get(c.name, mean) for c, mean in pairs]))
    result = fit_dataset(new, options, fitted.groups, fitted.rule, None)
    return new, replace(result, notes=[Note(text, on_effects=False), *result.notes])


def issue_warnings(fitted: Fitted) -> None:
    """Warn of each note that has a class."""
    for note in fitted.notes:
        if note.warning:
            exceptions._warn(note.text, getattr(exceptions, note.warning))

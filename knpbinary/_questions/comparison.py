"""Fitting the benchmarks, and putting the same questions to them as to the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._base.parallel import Pool, threads_over_rows
from knpbinary._data.dataset import Dataset
from knpbinary._data.relaxing import movable_columns
from knpbinary._fit import tuning
from knpbinary._fit.constrained import under_any_restrictions
from knpbinary._fit.folds import Folds, make_folds
from knpbinary._fit.options import Options
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference import benchmarks
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._likelihood.distribution import LOGISTIC, UnitDistribution
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.checks.specification import default_fit, probit_tests
from knpbinary._questions.effects import requests
from knpbinary._questions.effects.answers import answer
from knpbinary._report.comparison import ProbitComparison
from knpbinary._report.effects import estimated_effects, table_of

DISTRIBUTIONS = {"probit": NORMAL, "logit": LOGISTIC}
_CLIP = 0.001


class Benchmark(NamedTuple):
    """The terms and link of the model to compare with. Its dataset may be the fit's own."""

    dataset: Dataset
    link: str


class BenchmarkNames(NamedTuple):
    """What the two benchmarks are called."""

    likelihood: str
    least_squares: str


def benchmark_names(dataset: Dataset, link: str) -> BenchmarkNames:
    """The names under a link, with or without instruments."""
    if dataset.coding.controls:
        return BenchmarkNames(f"IV {link.title()}", "2SLS")
    return BenchmarkNames(link.title(), "LPM")


class _Model(NamedTuple):
    """One of the three models, with its index at the rows."""

    estimate: Estimate
    row_index: Array

    @property
    def fit(self) -> PenalizedFit:
        return self.estimate.reported


def compare(
    fitted: FittedModel,
    answering: Estimate,
    request: requests.Request,
    benchmark: Benchmark,
    holdout: bool,
    n_jobs: int | None,
) -> ProbitComparison:
    """Fit the benchmark and the linear probability model (LPM), and compare all three.

    ``answering`` is the estimate that answers the request.
    """
    dataset = fitted.dataset
    dataset.refuse_absorbed("compare_probit()")
    benchmark.dataset.refuse_absorbed("compare_probit()")
    other = benchmark.dataset.with_linear_first_stage()
    distribution = DISTRIBUTIONS[benchmark.link]
    names = benchmark_names(other, benchmark.link)
    design = fitted.main.design
    sample = fitted.main.sample()
    their_sample = design.sample_of(other)
    their_request = requests.for_benchmark(request, other)

    with threads_over_rows(len(sample.y)):
        solved = benchmarks.linear_probit(their_sample, distribution)
        probit = benchmarks.probit_estimate(other, design, solved)
        linear = benchmarks.least_squares_estimate(other, design, solved)
        default = default_fit(fitted, sample)
        fit = fitted.main.reported
        index = default.problem.index(fit.coef) if fit is default.fit else fit.index(sample.x)
        tests = probit_tests(default, movable_columns(dataset), fitted.suspect_terms, solved)

    models = {
        "KNP": _Model(fitted.main, index),
        names.likelihood: _Model(probit, solved.problem.index(probit.fit.coef)),
        names.least_squares: _Model(linear, solved.problem.design @ linear.fit.coef),
    }
    title = "Average partial effects"
    effects = {"KNP": estimated_effects(title, request, fitted, answering)}
    # Our fit's warnings say nothing of the benchmarks.
    shared_notes = [note for note in fitted.notes if note.on_effects and note.warning is None]
    for name, estimate in zip(names, (probit, linear), strict=True):
        found = answer(their_request, estimate)
        effects[name] = table_of(title, their_request, found, estimate, shared_notes)

    caption = effects["KNP"]._caption
    notes = caption.notes + _benchmark_notes(
        dataset, other, names.likelihood, request, their_request
    )
    statistics = _fit_statistics(their_sample, fitted.statistics, *models.values())
    if holdout:
        losses, held_out_notes = _held_out(
            fitted.options, sample, their_sample, distribution, n_jobs
        )
        statistics["held-out log loss"] = losses
        notes += held_out_notes
    if not probit.converged:
        notes.append(f"Warning: {names.likelihood} did not converge.")
    coefficients = {name: _coefficients(model, dataset) for name, model in models.items()}
    return ProbitComparison(
        effects=effects,
        coefficients=pd.concat(coefficients, axis=1),
        fit=pd.DataFrame(statistics, list(models)).T,
        tests=pd.DataFrame(
            [(test.statistic, test.pvalue) for test in tests.values()],
            index=[name.replace("Probit", names.likelihood) for name in tests],
            columns=["statistic", "pvalue"],
        ),
        _caption=replace(caption, title=f"KNP beside {names.likelihood}", notes=notes),
        _labels=[dataset.coding.label(column) for column in dataset.coding.linear],
        _special=dataset.coding.special,
        _folded=dataset.folded,
    )


def _benchmark_notes(
    dataset: Dataset, other: Dataset, name: str, ours: requests.Request, theirs: requests.Request
) -> list[str]:
    terms = (
        "every term linearly"
        if other.recipe is dataset.recipe
        else f'the terms of "{other.recipe.formula}"'
    )
    notes = [
        f"{name} and the linear probability model (LPM) take {terms}. Their intervals are "
        "analytic, and the LPM's are always robust."
    ]
    if other.first_stage is not None:
        notes = [
            f"Two-step {name} and two-stage least squares (2SLS) take {terms}, and the residuals "
            "of a linear first stage. Their intervals are analytic, and those of 2SLS robust."
        ]
    if dataset.outcome_kind.benchmark_note:
        notes.append(dataset.outcome_kind.benchmark_note.format(name=name))
    if dataset.recipe.offset:
        notes.append("The LPM leaves out the offset.")
    expected = {*dataset.variables, *other.person_means}
    if extra := [variable for variable in other.variables if variable not in expected]:
        notes.append(
            f"Warning: their effects hold {listing(extra)} fixed. If that is a square or a product "
            "of other variables, write it as one, such as I(age**2)."
        )
    shared = set(theirs.shown)
    if lacking := [label for label in ours.shown if label not in shared]:
        notes.append(f"They have no effect that compares with that of {listing(lacking)}.")
    return notes


def _fit_statistics(
    sample: Sample, statistics: dict[str, float], ours: _Model, probit: _Model, lpm: _Model
) -> dict[str, Array]:
    """Each measure of fit for the three models. ``sample`` is that of the benchmarks."""
    models = (ours, probit, lpm)
    sizes = np.array([model.estimate.edf for model in models])
    probit_llf = loglike_rows(probit.fit, sample, probit.row_index).sum()
    llf = np.array([statistics["llf"], probit_llf, np.nan])
    errors = [sample.y - model.fit.distribution.cdf(model.row_index) for model in models]
    return {
        "log-likelihood": llf,
        "parameters (effective)": sizes,
        "AIC": 2 * (sizes - llf),
        "pseudo R-squared": 1 - llf / statistics["llnull"],
        "Brier score": np.average(np.square(errors), axis=1, weights=sample.weights),
    }


def _coefficients(model: _Model, dataset: Dataset) -> pd.Series:
    """A model's coefficients on the dataset's linear columns, in its units; NaN if it has none."""
    parameters = parameters_of(model.fit)
    beta = parameters.values()[parameters.beta_positions]
    if model.fit.sieve.special:
        beta = np.r_[np.sign(model.fit.slope), beta]
    own = pd.Series(beta, [column.name for column in model.estimate.dataset.coding.linear])
    shown = own.reindex([column.name for column in dataset.coding.linear])
    return shown / abs(shown.iloc[0]) if dataset.coding.special else shown


def _held_out(
    options: Options,
    sample: Sample,
    their_sample: Sample,
    distribution: UnitDistribution,
    n_jobs: int | None,
) -> tuple[Array, list[str]]:
    """The three models' held-out log loss, and what must be said of it."""
    folds = make_folds(sample, options.seed + 1)
    pool = Pool((folds, options, their_sample, distribution), len(sample.y), n_jobs)
    losses, converged = zip(*pool.map(_fold_losses, range(folds.count)), strict=True)
    notes = [
        f"Held-out loss: {folds.count} folds, each tuned afresh; the LPM is clipped at {_CLIP}."
    ]
    if not all(converged):
        notes.append(f"Warning: the fit did not converge in {converged.count(False)} of the folds.")
    return np.sum(losses, axis=0) / sample.trial_weights.sum(), notes


def _fold_losses(
    shared: tuple[Folds, Options, Sample, UnitDistribution], fold: int
) -> tuple[Array, bool]:
    """The three models' total loss in one fold, and whether they converged."""
    folds, options, their_sample, distribution = shared
    training, held_out = folds.split(fold)
    estimate, problem = tuning.estimate(training, options, n_jobs=1)
    fit = under_any_restrictions(training, problem, estimate.fit, options.maxiter) or estimate.fit
    ours = loglike_rows(fit, held_out).sum()

    training, held_out = replace(folds, sample=their_sample).split(fold)
    solved = benchmarks.linear_probit(training, distribution)
    probit = solved.fit
    of_probit = loglike_rows(probit, held_out).sum()

    lpm = benchmarks.least_squares(solved)
    p = lpm.index(replace(held_out.x, offset=None)).clip(_CLIP, 1 - _CLIP)
    of_lpm = held_out.trial_weights @ (held_out.y * np.log(p) + (1 - held_out.y) * np.log1p(-p))
    if held_out.outcome.varies_v:
        # It has the first answers alone, and so no loss that compares.
        of_lpm = np.nan
    return -np.array([ours, of_probit, of_lpm]), fit.converged and probit.converged

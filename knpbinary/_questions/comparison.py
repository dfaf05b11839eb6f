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
from knpbinary._inference.covariance import CovarianceOptions, covariance_factor
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._inference.separation import separation_in
from knpbinary._likelihood.distribution import LOGISTIC, UnitDistribution
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.checks.specification import probit_tests
from knpbinary._questions.effects import requests
from knpbinary._questions.fitted import ResultsData
from knpbinary._report.comparison import ProbitComparison
from knpbinary._report.effects import estimated_effects

LINKS = {"probit": NORMAL, "logit": LOGISTIC}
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
    """One of the three models, with its index at the rows and the question that it is put."""

    dataset: Dataset
    results: ResultsData
    row_index: Array
    request: requests.Request

    @property
    def fit(self) -> PenalizedFit:
        return self.results.estimate.fit


def compare(
    dataset: Dataset,
    fitted: ResultsData,
    answering: ResultsData,
    request: requests.Request,
    benchmark: Benchmark,
    holdout: bool,
    n_jobs: int | None,
) -> ProbitComparison:
    """Fit the benchmark and the linear probability model (LPM), and compare all three.

    ``answering`` is the form of the fit that answers the request.
    """
    dataset.refuse_absorbed("compare_probit()")
    benchmark.dataset.refuse_absorbed("compare_probit()")
    other = benchmark.dataset.with_linear_first_stage()
    distribution = LINKS[benchmark.link]
    names = benchmark_names(other, benchmark.link)
    sample = fitted.sample_of(dataset)
    their_sample = fitted.sample_of(other)
    their_request = requests.put_to(request, other)

    with threads_over_rows(len(sample.y)):
        problem, probit = benchmarks.linear_probit(their_sample, distribution)
        probit_results = _probit_results(fitted, their_sample, problem, probit)
        lpm_results = _lpm_results(probit_results, their_sample, problem)
        default = fitted.default(sample)
        fit = fitted.estimate.fit
        index = default.problem.index(fit.coef) if fit is default.fit else fit.index(sample.x)
        tests = probit_tests(sample, default, movable_columns(dataset), problem, probit)
    lpm_index = problem.design @ lpm_results.estimate.fit.coef
    models = {
        "KNP": _Model(dataset, answering, index, request),
        names.likelihood: _Model(other, probit_results, problem.index(probit.coef), their_request),
        names.least_squares: _Model(other, lpm_results, lpm_index, their_request),
    }
    effects = {
        name: estimated_effects(
            "Average partial effects", model.request, model.dataset, model.results
        )
        for name, model in models.items()
    }

    caption = effects["KNP"]._caption
    notes = caption.notes + _benchmark_notes(
        dataset, other, names.likelihood, request, their_request
    )
    statistics = _fit_statistics(their_sample, *models.values())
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


def _probit_results(
    fitted: ResultsData, sample: Sample, problem: Problem, probit: PenalizedFit
) -> ResultsData:
    """Results like the fit's, but analytic, and without its warnings."""
    results = replace(
        fitted,
        statistics=fitted.statistics | {"edf": len(probit.coef)},
        notes=[note for note in fitted.notes if note.on_effects and note.warning is None],
        separated=separation_in(sample, problem, probit).directions,
        draws=None,
        debiased=None,
        restricted=None,
    )
    return _with_fit(
        results, probit, covariance_factor(problem, probit, sample, fitted.cov_options)
    )


def _lpm_results(probit: ResultsData, sample: Sample, problem: Problem) -> ResultsData:
    """Least squares on Probit's columns, whose errors are always robust."""
    cov_type = probit.cov_options.cov_type.replace("nonrobust", "HC0")
    robust = replace(probit.cov_options, cov_type=cov_type)
    fit, factor = benchmarks.linear_probability(problem, probit.estimate.fit, sample, robust)
    results = replace(probit, cov_options=robust, separated=probit.separated[:0])
    return _with_fit(results, fit, factor)


def _with_fit(fitted: ResultsData, fit: PenalizedFit, cov_factor: Array) -> ResultsData:
    return replace(fitted, estimate=replace(fitted.estimate, fit=fit)).with_fit(fit, cov_factor)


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


def _fit_statistics(sample: Sample, ours: _Model, probit: _Model, lpm: _Model) -> dict[str, Array]:
    """Each measure of fit for the three models. ``sample`` is that of the benchmarks."""
    models = (ours, probit, lpm)
    statistics = ours.results.statistics
    sizes = np.array([model.results.statistics["edf"] for model in models])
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
    own = pd.Series(beta, [column.name for column in model.dataset.coding.linear])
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
    problem, probit = benchmarks.linear_probit(training, distribution)
    of_probit = loglike_rows(probit, held_out).sum()

    lpm, _ = benchmarks.linear_probability(problem, probit, training, CovarianceOptions("HC0"))
    p = lpm.index(replace(held_out.x, offset=None)).clip(_CLIP, 1 - _CLIP)
    of_lpm = held_out.trial_weights @ (held_out.y * np.log(p) + (1 - held_out.y) * np.log1p(-p))
    if held_out.outcome.varies_v:
        # It has the first answers alone, and so no loss that compares.
        of_lpm = np.nan
    return -np.array([ours, of_probit, of_lpm]), fit.converged and probit.converged

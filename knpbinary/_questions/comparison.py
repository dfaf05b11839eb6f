"""The comparison with Probit and the linear probability model (LPM), on the same questions."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note, phrase, plain
from knpbinary._base.parallel import Pool, threads_over_rows
from knpbinary._data.dataset import Dataset
from knpbinary._data.relaxing import movable_columns
from knpbinary._fit import tuning
from knpbinary._fit.constrained import under_any_restrictions
from knpbinary._fit.folds import Folds, make_folds
from knpbinary._fit.options import Options
from knpbinary._inference import benchmarks
from knpbinary._inference.estimate import Estimate, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._likelihood.distribution import LOGISTIC, UnitDistribution
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.answers import Answer, Caption, sample_notes
from knpbinary._questions.checks.shapes import CONSTRAINED
from knpbinary._questions.checks.specification import default_fit, probit_tests
from knpbinary._questions.effects.answering import as_answer, effects_table, evaluate
from knpbinary._questions.effects.counterfactuals import Counterfactuals
from knpbinary._questions.effects.requests import Request

DISTRIBUTIONS = {"probit": NORMAL, "logit": LOGISTIC}
# The linear model's probabilities are held this far from 0 and 1 in the held-out loss.
_CLIP = 0.001

_TITLE = "Average partial effects"
_TERMS = plain(
    "benchmarks",
    "{name} and the linear probability model (LPM) take {terms}. Their intervals are analytic, and "
    "the LPM's are always robust.",
)
_INSTRUMENTED_TERMS = plain(
    "instrumented benchmarks",
    "Two-step {name} and two-stage least squares (2SLS) take {terms}, and the residuals of a "
    "linear first stage. Their intervals are analytic, and those of 2SLS robust.",
)
_NO_OFFSET = plain("no offset", "The LPM leaves out the offset.")
_HELD_FIXED = Note(
    "held fixed",
    "their effects hold {names:names} fixed. If that is a square or a product of other variables, "
    "write it as one, such as I(age**2).",
    heading="Warning",
)
_NO_LIKE_EFFECT = plain(
    "no like effect", "They have no effect that compares with that of {labels:names}."
)
_HELD_OUT = plain(
    "held out", "Held-out loss: {count} folds, each tuned afresh; the LPM is clipped at {clip}."
)
_FAILED_FOLDS = Note(
    "failed folds", "the fit did not converge in {count} of the folds.", heading="Warning"
)
_NOT_CONVERGED = Note("benchmark not converged", "{name} did not converge.", heading="Warning")


class Comparison(NamedTuple):
    """The three models' effects by their names, and the frames of ``ProbitComparison``."""

    effects: dict[str, Answer]
    coefficients: pd.DataFrame
    fit: pd.DataFrame
    tests: pd.DataFrame
    caption: Caption


def benchmark_names(dataset: Dataset, link: str) -> tuple[str, str]:
    """What the model with this link and the linear model are called, with instruments or not."""
    if dataset.coding.controls:
        return f"IV {link.title()}", "2SLS"
    return link.title(), "LPM"


def compare(
    fitted: FittedModel,
    request: Request,
    other: Dataset,
    link: str,
    *,
    holdout: bool,
    n_jobs: int | None,
) -> Comparison:
    """Fit Probit and the LPM to an ``other`` dataset, and compare them with the model.

    That dataset has the same rows, and may be the model's own. The request is prepared.
    """
    dataset = fitted.dataset
    if holdout:
        dataset.refuse_absorbed("holdout=True")
        other.refuse_absorbed("holdout=True")
    other = other.with_linear_first_stage()
    if other.restrictions:
        # The benchmarks have no g to constrain.
        other = replace(other, restrictions=())
    distribution = DISTRIBUTIONS[link]
    probit_name, linear_name = benchmark_names(other, link)
    design = fitted.debiased.design
    sample = fitted.main.sample()
    their_sample = design.sample_of(other)
    their_request = for_benchmark(request, other)

    with threads_over_rows(len(sample.y)):
        solved = benchmarks.linear_probit(their_sample, distribution)
        probit = benchmarks.probit_estimate(other, design, solved)
        linear = benchmarks.least_squares_estimate(other, design, solved)
        default = default_fit(fitted, sample)
        fit = fitted.main.reported
        index = default.problem.index(fit.coef) if fit is default.fit else fit.index(sample.x)
        tests = probit_tests(
            default, movable_columns(dataset), fitted.suspect_terms, solved, probit_name
        )

    models = {"KNP": fitted.main, probit_name: probit, linear_name: linear}
    effects = {
        "KNP": effects_table(_TITLE, request, fitted),
        probit_name: _benchmark_effects(their_request, probit, fitted.notes),
        linear_name: _benchmark_effects(their_request, linear, fitted.notes),
    }

    caption = effects["KNP"].caption
    notes = caption.remarks + _benchmark_notes(dataset, other, probit_name, request, their_request)
    statistics = _fit_statistics(fitted, index, solved, probit.edf, linear)
    if holdout:
        losses, held_out_notes = _held_out(
            fitted.options, sample, their_sample, distribution, n_jobs
        )
        statistics["held-out log loss"] = losses
        notes += held_out_notes
    if not probit.converged:
        notes.append(_NOT_CONVERGED.of(name=probit_name))

    coefficients = {name: _coefficients(model, dataset) for name, model in models.items()}
    test_rows = [(test.statistic, test.pvalue) for test in tests.values()]
    return Comparison(
        effects=effects,
        coefficients=pd.concat(coefficients, axis=1),
        fit=pd.DataFrame(statistics, list(models)).T,
        tests=pd.DataFrame(test_rows, list(tests), ["statistic", "pvalue"]),
        caption=replace(caption, title=f"KNP beside {probit_name}", remarks=notes),
    )


def for_benchmark(request: Request, other: Dataset) -> Request:
    """The request for another model of the same rows, less the effects that it does not have."""
    request = replace(request, skews={}, refits={}, fitted=None)
    ours = request.counterfactuals
    if other.coding is ours.coding:
        return replace(request, counterfactuals=replace(ours, data=other.table()))

    shared = []
    for effect in ours.effects:
        variable = other.variables.get(str(effect.variable))
        shared.append(variable is not None and (effect.step is not None or variable.smooth))
    if not any(shared):
        raise ValueError("The benchmark has none of the variables whose effects are compared.")
    kept = np.repeat(shared, request.regions.shape[0])
    effects = list(compress(ours.effects, shared))
    return replace(
        request,
        counterfactuals=Counterfactuals.of(other, effects),
        labels=list(compress(request.labels, kept)),
        scale=request.scale[kept],
    )


def _benchmark_effects(request: Request, estimate: Estimate, our_notes: list[Note]) -> Answer:
    """A benchmark's table, with our fit's notes on the data, but none of its warnings."""
    shared = [
        note.shortened()
        for note in our_notes
        if note.bears_on(request.involved) and not note.warning and note.kind != CONSTRAINED.kind
    ]
    of_fit = sample_notes(estimate) + shared
    return as_answer(_TITLE, request, evaluate(request, estimate), estimate, of_fit)


def _benchmark_notes(
    dataset: Dataset, other: Dataset, name: str, ours: Request, theirs: Request
) -> list[Note]:
    """What the benchmarks are, and where their effects do not compare with ours."""
    terms = phrase("every term linearly")
    if other.recipe is not dataset.recipe:
        terms = phrase('the terms of "{formula}"', formula=other.recipe.formula)
    note = _TERMS if other.first_stage is None else _INSTRUMENTED_TERMS
    notes = [note.of(name=name, terms=terms)]
    if of_outcome := dataset.outcome_kind.benchmark_note:
        notes.append(plain("outcome of the benchmarks", of_outcome).of(name=name))
    if dataset.recipe.offset:
        notes.append(_NO_OFFSET)

    expected = {*dataset.variables, *other.person_means, *dataset.coding.absorbed_variables}
    if extra := [variable for variable in other.variables if variable not in expected]:
        notes.append(_HELD_FIXED.of(names=extra))
    shared = set(theirs.shown)
    if lacking := [label for label in ours.shown if label not in shared]:
        notes.append(_NO_LIKE_EFFECT.of(labels=lacking))
    return notes


def _fit_statistics(
    fitted: FittedModel, our_index: Array, solved: SolvedFit, probit_edf: float, lpm: Estimate
) -> dict[str, Array]:
    """Each measure of fit for the model, for the Probit that was ``solved``, and for the LPM."""
    sample, problem, probit = solved
    probit_index = problem.index(probit.coef)
    probabilities = [
        fitted.main.reported.distribution.cdf(our_index),
        probit.distribution.cdf(probit_index),
        lpm.fit.index(replace(sample.x, offset=None)),
    ]
    squared_errors = np.square(sample.y - np.array(probabilities))
    sizes = np.array([fitted.main.edf, probit_edf, lpm.edf])
    probit_llf = loglike_rows(probit, sample, probit_index).sum()
    llf = np.array([fitted.statistics["llf"], probit_llf, np.nan])
    return {
        "log-likelihood": llf,
        "parameters (effective)": sizes,
        "AIC": 2 * (sizes - llf),
        "pseudo R-squared": 1 - llf / fitted.statistics["llnull"],
        "Brier score": np.average(squared_errors, axis=1, weights=sample.weights),
    }


def _coefficients(model: Estimate, dataset: Dataset) -> pd.Series:
    """A model's coefficients on a dataset's linear columns, in units of any v; NaN if absent."""
    parameters = parameters_of(model.reported)
    beta = parameters.values()[parameters.beta_positions]
    if model.reported.sieve.special:
        beta = np.r_[np.sign(model.reported.slope), beta]
    own = pd.Series(beta, [column.name for column in model.dataset.coding.linear])
    own[model.dataset.unidentified[: len(own)]] = np.nan
    shown = own.reindex([column.name for column in dataset.coding.linear])
    return shown / abs(shown.iloc[0]) if dataset.coding.special else shown


def _held_out(
    options: Options,
    sample: Sample,
    their_sample: Sample,
    distribution: UnitDistribution,
    n_jobs: int | None,
) -> tuple[Array, list[Note]]:
    """The three models' held-out log loss, and what must be said of it."""
    folds = make_folds(sample, options.seed + 1)
    pool = Pool((folds, options, their_sample, distribution), len(sample.y), n_jobs)
    losses, converged = zip(*pool.map(_fold_losses, range(folds.count)), strict=True)
    notes = [_HELD_OUT.of(count=folds.count, clip=_CLIP)]
    if not all(converged):
        notes.append(_FAILED_FOLDS.of(count=converged.count(False)))
    return np.sum(losses, axis=0) / sample.trial_weights.sum(), notes


def _fold_losses(
    shared: tuple[Folds, Options, Sample, UnitDistribution], fold: int
) -> tuple[Array, bool]:
    """The three models' total loss in one fold, and whether they converged."""
    folds, options, their_sample, distribution = shared
    training, held_out = folds.split(fold)
    tuned, problem = tuning.estimate(training, options, n_jobs=1)
    fit = under_any_restrictions(training, problem, tuned.fit, options.maxiter) or tuned.fit
    ours = loglike_rows(fit, held_out).sum()

    training, held_out = replace(folds, sample=their_sample).split(fold)
    solved = benchmarks.linear_probit(training, distribution)
    probit = solved.fit
    of_probit = loglike_rows(probit, held_out).sum()

    lpm = benchmarks.least_squares(solved)
    p = lpm.index(replace(held_out.x, offset=None)).clip(_CLIP, 1 - _CLIP)
    of_lpm = held_out.trial_weights @ (held_out.y * np.log(p) + (1 - held_out.y) * np.log1p(-p))
    if held_out.outcome.varies_v:
        # The LPM models only the first answers, so its loss does not compare.
        of_lpm = np.nan
    return -np.array([ours, of_probit, of_lpm]), fit.converged and probit.converged

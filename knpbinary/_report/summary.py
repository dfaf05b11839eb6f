"""The words and tables that describe a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.messages import abridged
from knpbinary._data.dataset import Dataset
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions.answers import covariance_name, interval_note, omissions
from knpbinary._report.effects import KNPEffects
from knpbinary._report.estimates import level_notes
from knpbinary._report.tables import Report, Table, estimates_table, number
from knpbinary._report.views import TUNING_METHODS


def model_report(name: str, dataset: Dataset, spec: str) -> Report:
    """What a model is made of, before any fit."""
    coding = dataset.coding
    n_special = int(coding.special)
    parts = {
        "Outcome": [dataset.outcome],
        "Special regressor": coding.labels[:n_special],
        "Linear in": coding.variables(coding.linear[n_special:]) + coding.absorbed_variables,
        "Nonparametric in": coding.variables(coding.nonparametric),
        "Constraints": [f"{own.variable} {', '.join(own.shapes)}" for own in dataset.restrictions],
        "Specification": [spec],
        "Rows": [] if dataset.y is None else [f"{len(dataset.y):,}"],
    }
    rows = [[f"{label}:", abridged(items)] for label, items in parts.items() if items]
    return Report(name, [Table(rows)], [note.line for note in omissions(dataset)])


def results_report(
    results: Any,
    coefficients: pd.DataFrame,
    effects: KNPEffects | str,
    title: str,
    outcome: str,
    alpha: float,
    hidden: list[str],
) -> Report:
    """The summary of some ``results``, which are a ``KNPResults``.

    ``effects`` are the average effects, or else say why there are none. ``hidden`` says what the
    tables leave out.
    """
    fitted = results._fitted
    v = results.model.special
    if v is None:
        units = "Coefficients, on Probit's scale"
    else:
        units = f"Coefficients, in units of {v}, whose own is fixed at {results.sign:+d}"
    of_coefficients = estimates_table(coefficients, "coef", alpha, results.use_t)
    tables = [_header(results, outcome), replace(of_coefficients, title=units)]
    notes = [
        *_model_notes(results),
        interval_note(fitted.main).line,
        *_data_notes(fitted),
        *(note.line for note in fitted.notes),
        *level_notes(results._sampling_dist, alpha),
    ]
    if isinstance(effects, str):
        return Report(title, tables, [*hidden, effects, *notes])

    of_effects = estimates_table(effects._printed_frame(alpha), "effect", alpha, results.use_t)
    heading = f"Average effects on {fitted.dataset.response}, per unit or from the base level"
    tables.append(replace(of_effects, title=heading))
    own_notes = [note.line for note in effects._caption.definitions + effects._caption.remarks]
    return Report(title, tables, [*hidden, *own_notes, *notes])


def _header(results: Any, outcome: str) -> Table:
    fitted = results._fitted
    options = fitted.options
    tuning = results.tuning
    family = f"Hermite ({tuning.order})" if tuning.law == "hermite" else tuning.law
    details = [
        ("Special regressor:", results.model.special or "none"),
        ("Error distribution:", family),
        ("Df of g (effective):", f"{fitted.statistics['edf_g']:.1f}"),
    ]
    if options.spec == "paper" or options.sizes or options.radii:
        # The paper's settings, which mean little where the default has learnt its penalties.
        details = [
            details[1] if tuning.law == "smooth" else ("Order (J):", str(tuning.order)),
            ("Components (m):", str(tuning.n_components)),
            ("Radius (B):", f"{tuning.radius:.3g}"),
        ]
    left = [
        ("Dep. Variable:", outcome),
        ("Specification:", options.spec),
        ("Method:", "likelihood" if options.loss == "ml" else "least squares"),
        *details,
        ("Converged:", str(results.converged)),
    ]
    right = [
        ("No. Observations:", f"{results.nobs:.0f}"),
        ("Df Model (effective):", f"{results.df_model:.1f}"),
        ("Pseudo R-squ.:", f"{results.prsquared:.4f}"),
        ("Log-Likelihood:", f"{results.llf:.2f}"),
        ("LL-Null:", f"{results.llnull:.2f}"),
        ("AIC:", f"{results.aic:.1f}"),
        ("Covariance Type:", "bootstrap" if fitted.main.draws else covariance_name(fitted.main)),
    ]
    return Table([[*first, *second] for first, second in zip(left, right, strict=True)])


def _model_notes(results: Any) -> list[str]:
    fitted = results._fitted
    coding = fitted.dataset.coding
    notes = []
    if coding.special and len(coding.linear) == 1:
        # Otherwise the table of coefficients says so.
        notes.append(
            f"The coefficient of the special regressor {results.model.special} is fixed at "
            f"{results.sign:+d}, so g and the error are in its units."
        )
    if not fitted.options.is_default:
        notes.append(f"Tuned by {TUNING_METHODS[fitted.options.tuning]}, where not fixed.")

    if coding.nonparametric:
        labels = [coding.label(column) for column in coding.nonparametric]
        variables = coding.variables(coding.nonparametric) or labels
        point = ", ".join(f"{value:.4g}" for value in fitted.main.reported.sieve.w_star[:10])
        anchor = "the means" if fitted.options.w_star is None else f"({point})"
        note = f"g({abridged(variables, 10)}) is zero at {anchor}; plot_g() draws it."
        if fitted.options.kernel != "gaussian":
            note += f" Its kernel is {fitted.options.kernel}."
        pairs = [block for block in fitted.tuned.blocks if block.kind == "pair"]
        if 0 < len(pairs) <= 5:
            kept = (":".join(labels[j] for j in block.variables) for block in pairs)
            note += f" Interactions kept: {', '.join(kept)}."
        notes.append(note)

    family = fitted.main.reported.distribution
    if coding.special or family.size:
        error = results.error_dist
        note = f"Error distribution: {family.description}, mean {number(error.mean(), 3)}"
        note += f", standard deviation {number(error.std(), 3)}"
        if family.size:
            skewness, kurtosis = np.round(error.stats("sk"), 2) + 0.0
            note += f", skewness {skewness}, excess kurtosis {kurtosis}"
        if error.extrapolates:
            low, high = error.cdf(error.identified)
            note += f". The data identify it between its {low:.0%} and {high:.0%} quantiles"
            note += "; these moments extrapolate"
        notes.append(note + ".")
    return notes


def _data_notes(fitted: FittedModel) -> list[str]:
    dataset = fitted.dataset
    notes = [note.line for note in omissions(dataset)]
    if any(alias.weights[: len(dataset.coding.linear)].any() for alias in dataset.coding.aliases):
        notes.append("The coefficients of the columns kept include those of the columns dropped.")
    if dataset.recipe.offset:
        notes.append("The index has an offset, in units of the error's scale.")
    if dataset.positive:
        notes.append(f"The outcome is coded with {dataset.positive!r} as 1.")
    if dataset.has_shares:
        notes.append(_shares_note(fitted))
    if fitted.statistics["weighted"]:
        notes.append(
            "Sampling weights are scaled to mean 1, so the likelihood is a pseudo-likelihood."
        )
    return [" ".join(notes)] if notes else []


def _shares_note(fitted: FittedModel) -> str:
    n_trials = fitted.statistics["trials"]
    nobs = fitted.main.nobs
    if not fitted.dataset.outcome_kind.is_quasi:
        return (
            "The outcome is a share, with the binomial's variance: any trials count as independent."
        )
    what = "a share"
    if n_trials > nobs + 0.5:
        what = f"a share of the trials in its row, of which there are {n_trials:,.0f} in all"
    ratio = fitted.main.design.dispersion * n_trials / nobs
    return (
        f"The outcome is {what}. Its variance is about {float(f'{ratio:.2g}'):,g} times the "
        "binomial's, so the rows are the independent units and the likelihood is a "
        "quasi-likelihood."
    )

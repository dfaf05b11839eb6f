"""The words and tables that describe a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from knpbinary._data.dataset import Dataset
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.fitted import Fitted
from knpbinary._inference.requests import Request
from knpbinary._inference.spread import Spread
from knpbinary._report.fit_statistics import FitStatistics
from knpbinary._report.tables import Report, estimates_table, number, pairs_table


def interval_note(fitted: Fitted) -> str:
    """Where the intervals come from."""
    draws, clusters = fitted.draws, int(fitted.statistics["n_clusters"])
    units = f"{clusters:,} clusters" if clusters else "observations"
    if draws is None:
        return f"Intervals: analytic, {f'by {units}' if clusters else fitted.rule.cov_type}."
    return (
        f"Intervals: {draws.interval} bootstrap of {units}, refitting {draws.refit}; "
        f"{draws.nrep:,} draws, {draws.nrep - len(draws.fits):,} failed."
    )


def level_notes(spread: Spread, alpha: float) -> list[str]:
    """A warning if the draws are too few for intervals at this level."""
    text = (
        f"Warning: {len(spread.deviations)} draws are too few for {100 * (1 - alpha):g}% "
        f"intervals, whose ends assume a normal tail. Take at least {np.ceil(2 / alpha - 1):.0f}."
    )
    return [] if spread.reaches(alpha) else [text]


def _line(note: Note) -> str:
    return f"{'Warning' if note.warning else 'Note'}: {note.text}"


def caveats(dataset: Dataset, fitted: Fitted) -> list[str]:
    """What was left out, and the diagnostics that bear on effects."""
    left_out = " ".join(_omissions(dataset))
    return [left_out] * bool(left_out) + [_line(note) for note in fitted.notes if note.on_effects]


def effect_notes(request: Request) -> list[str]:
    """What the effects are."""
    notes, variables, effects = [], request.moves.variables, request.moves.effects
    if request.per:
        notes.append("Derivatives are per standard deviation of the variable.")
    if bases := {e.variable: variables[e.variable].base for e in effects if e.step}:
        levels = ", ".join(f"{name} = {base}" for name, base in bases.items())
        notes.append(f"Discrete changes, from the base level: {levels}.")
    for effect in effects:
        if effect.step is None and (jumps := variables[effect.variable].jumps):
            notes.append(
                f"The derivative in {effect.variable} leaves out the steps of {', '.join(jumps)}."
            )
    return notes


def results_report(
    results: FitStatistics,
    dataset: Dataset,
    fitted: Fitted,
    frame: pd.DataFrame,
    title: str,
    outcome: str,
    alpha: float,
) -> Report:
    """The summary of a fit; ``frame`` holds the rows of beta."""
    options, tuning = fitted.options, results.tuning
    left = [
        ("Dep. Variable:", outcome),
        ("Specification:", options.spec),
        ("Loss / tuning:", f"{options.loss} / {options.tuning}"),
        ("Order (J):", str(tuning.order)),
        ("Components (m):", str(tuning.n_components)),
        ("Radius (B):", f"{tuning.radius:.3g}"),
        ("Converged:", str(results.converged)),
    ]
    right = [
        ("No. Observations:", f"{results.nobs:.0f}"),
        ("Df Model (effective):", f"{results.df_model:.1f}"),
        ("Pseudo R-squ.:", f"{results.prsquared:.4f}"),
        ("Log-Likelihood:", f"{results.llf:.2f}"),
        ("LL-Null:", f"{results.llnull:.2f}"),
        ("AIC:", f"{results.aic:.1f}"),
        ("Covariance Type:", results.cov_type),
    ]
    notes = [
        *_model_notes(results, dataset, fitted),
        interval_note(fitted),
        *_data_notes(dataset, fitted),
    ]
    notes += [*map(_line, fitted.notes), *level_notes(results._spread, alpha)]
    table = estimates_table(frame, "coef", alpha, fitted.rule.use_t)
    return Report(title, [pairs_table(left, right), table], notes)


def _model_notes(results: FitStatistics, dataset: Dataset, fitted: Fitted) -> list[str]:
    fit, law, v = fitted.estimate.fit, results.error_dist, results.model.special
    notes = [
        f"Normalisation: the coefficient of the special regressor {v} is fixed at "
        f"{results.sign:+d}, so coefficients, g and the error are in units of {v}. For effects "
        "on the probability, see ape()."
    ]
    if names := [dataset.coding.label(column) for column in dataset.coding.nonparametric]:
        shown = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
        point = ", ".join(f"{value:.4g}" for value in fit.sieve.w_star[:10])
        anchor = "their means" if fitted.options.w_star is None else f"({point})"
        note = f"g({shown}) is zero at {anchor}; {fitted.options.kernel} kernel, "
        note += f"{fitted.statistics['edf_g']:.1f} effective df."
        pairs = [b for b in fitted.estimate.blocks if b.kind == "pair"]
        if 0 < len(pairs) <= 5:
            kept = (":".join(names[j] for j in block.variables) for block in pairs)
            note += f" Interactions kept: {', '.join(kept)}."
        notes.append(note)
    note = f"Error law: {f'Hermite of order {fit.law.size}' if fit.law.size else 'normal'}, "
    note += f"mean {number(law.mean(), 3)}, standard deviation {number(law.std(), 3)}"
    if not fit.law.size:
        return [*notes, note + "."]
    skewness, kurtosis = np.round(law.stats("sk"), 2) + 0.0
    low, high = law.cdf([fitted.statistics["index_low"], fitted.statistics["index_high"]])
    note += f", skewness {skewness}, excess kurtosis {kurtosis}. The data identify it between its "
    return [*notes, note + f"{low:.0%} and {high:.0%} quantiles; these moments extrapolate."]


def _omissions(dataset: Dataset) -> list[str]:
    notes = [
        f"{count:,} rows were dropped for {why}." for why, count in dataset.dropped.items() if count
    ]
    if reasons := dataset.redundant:
        more = f"; and {len(reasons) - 6} more" if len(reasons) > 6 else ""
        notes.append(f"Dropped as constant or collinear: {'; '.join(reasons[:6])}{more}.")
    return notes


def _data_notes(dataset: Dataset, fitted: Fitted) -> list[str]:
    notes = _omissions(dataset)
    if any(alias.weights[: len(dataset.coding.linear)].any() for alias in dataset.coding.aliases):
        notes.append("The coefficients of the columns kept include those of the columns dropped.")
    if dataset.positive:
        notes.append(f"The outcome is coded with {dataset.positive!r} as 1.")
    if fitted.statistics["weighted"]:
        notes.append(
            "Sampling weights are scaled to mean 1, so the likelihood is a pseudo-likelihood."
        )
    return [" ".join(notes)] if notes else []

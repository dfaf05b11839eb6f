"""KNP beside Probit and the linear probability model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.parallel import LARGE, Pool, one_blas_thread
from knpbinary._data.dataset import Dataset
from knpbinary._data.relaxing import movable_columns
from knpbinary._estimation import tuning
from knpbinary._estimation.folds import make_folds
from knpbinary._estimation.options import Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._inference import benchmarks, requests
from knpbinary._inference.covariance import covariance_factor
from knpbinary._inference.fitted import Fitted, make_sample
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._inference.requests import Caption
from knpbinary._inference.specification import probit_tests
from knpbinary._inference.spread import check_alpha
from knpbinary._report import figures
from knpbinary._report.effects import KNPEffects, estimated_effects
from knpbinary._report.notes import level_notes
from knpbinary._report.tables import Report, Table, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MODELS = ["KNP", "Probit", "LPM"]
_CLIP = 0.001


@dataclass(frozen=True)
class ProbitComparison:
    """Three models on the same rows, weights and clusters.

    Attributes
    ----------
    effects : dict of KNPEffects
        The effects under ``"KNP"``, ``"Probit"`` and ``"LPM"``.
    coefficients : DataFrame
        Each model's coefficients divided by the size of its coefficient on v, if there is a v.
    fit : DataFrame
        Fit statistics, a column for each model.
    tests : DataFrame
        The ``statistic`` and ``pvalue`` of each specification test.
    """

    effects: dict[str, KNPEffects]
    coefficients: pd.DataFrame
    fit: pd.DataFrame
    tests: pd.DataFrame
    _caption: Caption
    _labels: list[str]
    _special: bool = True

    def __repr__(self) -> str:
        return str(self.summary())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, with a block of columns for each model."""
        return pd.concat(
            {name: effects.summary_frame(alpha) for name, effects in self.effects.items()}, axis=1
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """Effects, coefficients, fit and tests, which render as text, HTML, LaTeX and CSV."""
        check_alpha(alpha)
        rows = []
        for label, row in self.summary_frame(alpha).iterrows():
            rows.append([str(label), *(number(row[name, "effect"]) for name in MODELS)])
            rows.append(
                [
                    "",
                    *(
                        f"[{number(row[m, 'ci_lower'])}, {number(row[m, 'ci_upper'])}]"
                        for m in MODELS
                    ),
                ]
            )
        tables = [Table(rows, [f"Effects, {100 * (1 - alpha):g}% interval", *MODELS])]
        units = f"In units of {self.coefficients.index[0]}" if self._special else "Coefficients"
        for title, frame in ((units, self.coefficients.set_axis(self._labels)), ("Fit", self.fit)):
            if cells := [[name, *map(number, row)] for name, *row in frame.itertuples()]:
                tables.append(Table(cells, [title, *MODELS]))
        tests = [[name, f"{value:.2f}", f"{p:.4f}"] for name, value, p in self.tests.itertuples()]
        tables += [Table(tests, ["Null hypothesis", "statistic", "p-value"])] if tests else []
        notes = self._caption.notes + level_notes(self.effects["KNP"]._spread, alpha)
        return Report(f"{self._caption.title}: {self._caption.outcome}", tables, notes)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the three models' effects as a forest plot, and return the Figure."""
        frames = {name: effects.summary_frame(alpha) for name, effects in self.effects.items()}
        return figures.forest(frames, f"effect on P({figures.text(self._caption.outcome)} = 1)", ax)


def compare(
    dataset: Dataset,
    fitted: Fitted,
    request: requests.Request,
    holdout: bool,
    n_jobs: int | None,
) -> ProbitComparison:
    """Fit the two benchmarks, and put the same request for effects to all three models."""
    sample = make_sample(dataset, fitted.groups)
    with one_blas_thread(len(sample.y) < LARGE):
        problem, probit = benchmarks.linear_probit(sample)
        probit_factor = covariance_factor(problem, probit, sample, fitted.rule)
        lpm, lpm_factor = benchmarks.linear_probability(problem, probit, sample)
        tests = probit_tests(sample, fitted.default_fit, probit, movable_columns(dataset))
    shared = [note for note in fitted.notes if note.on_effects and note.warning is None]
    separation = [note for note in fitted.notes if note.warning == "PerfectSeparationWarning"]
    robust = fitted.rule if sample.n_groups else replace(fitted.rule, cov_type="HC0")
    plain = replace(fitted, statistics=fitted.statistics | {"edf": len(probit.coef)}, draws=None)
    models = [
        fitted,
        replace(_with_fit(plain, probit, probit_factor), notes=separation + shared),
        replace(
            _with_fit(plain, lpm, lpm_factor),
            notes=shared,
            rule=robust,
            separated=fitted.separated[:0],
        ),
    ]
    effects = {
        name: estimated_effects("Average partial effects", request, dataset, model)
        for name, model in zip(MODELS, models, strict=True)
    }
    caption = effects["KNP"]._caption
    fits = [model.estimate.fit for model in models]
    names = [column.name for column in dataset.coding.linear]
    sizes = np.array([fitted.statistics["edf"], len(probit.coef), len(lpm.coef)])
    llf = np.array([fitted.statistics["llf"], loglike_rows(probit, sample).sum(), np.nan])
    errors = [sample.y - fit.law.cdf(fit.index(sample.x)) for fit in fits]
    statistics = {
        "log-likelihood": llf,
        "parameters (effective)": sizes,
        "AIC": 2 * (sizes - llf),
        "pseudo R-squared": 1 - llf / fitted.statistics["llnull"],
        "Brier score": np.average(np.square(errors), axis=1, weights=sample.weights),
    }
    notes = [
        *caption.notes,
        "Probit and the linear probability model (LPM) take every term linearly.",
    ]
    notes[-1] += " Their intervals are analytic, and the LPM's are always robust."
    if holdout:
        folds = make_folds(sample, fitted.options.seed + 1)
        tasks = Pool((folds, fitted.options), len(sample.y), n_jobs).map(
            _held_out, range(folds.count)
        )
        losses, converged = zip(*tasks, strict=True)
        statistics["held-out log loss"] = np.sum(losses, axis=0) / sample.weights.sum()
        notes.append(
            f"Held-out loss: {folds.count} folds, each tuned afresh; the LPM is clipped at {_CLIP}."
        )
        if not all(converged):
            notes.append(
                f"Warning: the fit did not converge in {converged.count(False)} of the folds."
            )
    if not probit.converged:
        notes.append("Warning: Probit did not converge.")
    return ProbitComparison(
        effects,
        pd.DataFrame(np.transpose([_coefficients(fit) for fit in fits]), names, MODELS),
        pd.DataFrame(statistics, MODELS).T,
        pd.DataFrame([test[:2] for test in tests.values()], list(tests), ["statistic", "pvalue"]),
        replace(caption, title="KNP beside Probit", notes=notes),
        [dataset.coding.label(column) for column in dataset.coding.linear],
        dataset.coding.special,
    )


def _coefficients(fit: Fit) -> Array:
    """Those of the linear columns."""
    parameters = parameters_of(fit)
    beta = parameters.values()[parameters.betas[1]]
    return np.r_[np.sign(fit.slope), beta] if fit.sieve.special else beta


def _with_fit(fitted: Fitted, fit: Fit, cov_factor: Array) -> Fitted:
    estimate = replace(fitted.estimate, fit=fit, undersmoothed=fit)
    return replace(fitted, estimate=estimate, cov_factor=cov_factor)


def _held_out(shared: tuple[Any, Options], fold: int) -> tuple[Array, bool]:
    training, held = shared[0].split(fold)
    problem, probit = benchmarks.linear_probit(training)
    fit = tuning.estimate(training, shared[1], 1).fit
    lpm = benchmarks.linear_probability(problem, probit, training)[0]
    totals = [
        loglike_rows(fit, held).sum(),
        loglike_rows(probit, held).sum(),
        _clipped_loglike(lpm, held),
    ]
    return -np.array(totals), fit.converged and probit.converged


def _clipped_loglike(lpm: Fit, sample: Sample) -> float:
    p = lpm.index(sample.x).clip(_CLIP, 1 - _CLIP)
    return float(sample.weights @ np.log(np.where(sample.y == 1, p, 1 - p)))

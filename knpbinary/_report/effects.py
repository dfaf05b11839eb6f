"""The object that ``ape``, ``cape``, ``margins``, ``wtp`` and their like return."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from knpbinary import storage
from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._questions.effects.answers import Answer, answer
from knpbinary._questions.effects.requests import Caption, Request
from knpbinary._report import figures
from knpbinary._report.estimates import (
    LevelLabels,
    WaldResults,
    has_float_levels,
    stand_in,
    unavailable,
)
from knpbinary._report.notes import caveats, effect_notes, interval_note, level_notes
from knpbinary._report.tables import Displayed, Report, estimates_table, folded
from knpbinary._storage.records import EffectsState

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The ``method`` of a table about the error distribution, and not about the probability.
ERROR_DISTRIBUTION = "law"
#: That of a table in money.
MONEY = "money"
#: The other methods whose estimates are not differences in the probability, with their headings.
_ESTIMATES = {
    ERROR_DISTRIBUTION: "estimate",
    MONEY: "estimate",
    "margin": "probability",
    "ratio": "risk ratio",
    "odds": "odds ratio",
}
_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PROBIT_COLUMNS = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]


class KNPEffects(Displayed, WaldResults):
    """Average effects, amounts of money or points of F, with their joint covariance.

    ``params``, ``bse``, ``pvalues``, ``conf_int``, ``cov_params``, ``t_test`` and ``wald_test``
    work as on a statsmodels result, so table makers accept it.
    """

    def __init__(
        self,
        values: Array,
        sampling_dist: SamplingDistribution,
        labels: list[str],
        caption: Caption,
    ) -> None:
        self._caption = caption
        super().__init__(stand_in(labels, caption.outcome), values, sampling_dist, labels, True)
        self.nobs = caption.nobs
        self.df_resid = caption.df_resid
        self.df_resid_inference = caption.df_inference

    def _index(self) -> pd.Index:
        return LevelLabels(self._names) if self._caption.float_levels else super()._index()

    def _state(self) -> EffectsState:
        return EffectsState(self._values, self._sampling_dist, self._names, self._caption)

    def __reduce__(self) -> tuple[Any, ...]:
        return storage._reduce(self._state())

    def _display(self) -> Report:
        return self.summary()

    @property
    def margeff(self) -> Array:
        """The effects as an array, under Probit's name."""
        return self._values.copy()

    @property
    def margeff_se(self) -> Array:
        """Their standard errors as an array, under Probit's name."""
        return self._sampling_dist.se

    @property
    def margeff_cov(self) -> Array:
        """Their covariance as an array, under Probit's name."""
        return self._sampling_dist.cov

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with standard errors, z-ratios, p-values and intervals.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each estimate.
        """
        frame = self._frame(alpha)
        method = self._caption.method
        if method in _HEADINGS:
            return frame.set_axis([_HEADINGS[method], *_PROBIT_COLUMNS], axis=1)
        return frame

    def summary(self, alpha: float = 0.05, *, fold: bool = True) -> Report:
        """The table of effects, which renders as text, HTML, LaTeX and CSV.

        With ``fold``, it leaves out large sets of dummies that were not asked for by name.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.
        fold : bool
            Whether a note stands for each set of ten or more dummies.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        caption = self._caption
        heading = (_HEADINGS | _ESTIMATES).get(caption.method or "", "effect")
        frame, hidden = folded(self._frame(alpha), caption.folded if fold else {})
        table = estimates_table(frame, heading, alpha, self.use_t)
        notes = hidden + caption.notes + level_notes(self._sampling_dist, alpha)
        title = caption.title
        if caption.method not in _ESTIMATES:
            title += f" on {caption.effects_on}"
        return Report(title, [table], notes)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the effects with their intervals as a forest plot, and return the Figure.

        A derivative is shown per 10, 100 or so units, where that is near its variable's deviation.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.
        ax : Axes, optional
            Where to draw. By default there is a new figure.

        Returns
        -------
        Figure
            The figure that was drawn in.
        """
        label = f"effect on {figures.text(self._caption.effects_on)}"
        label = figures.text(self._caption.title) if self._caption.method in _ESTIMATES else label
        null = None if self._sampling_dist.probabilities else float(self._sampling_dist.ratios)
        frame = folded(self._frame(alpha), self._caption.folded)[0]
        return figures.forest({"KNP": frame}, self._caption.units, label, ax, null)

    def remove_data(self) -> None:
        """Do nothing: effects hold no data."""

    predict = unavailable("predict", "predict() on the fitted results")
    llf = unavailable("llf", "llf on the fitted results", attribute=True)


def estimated_effects(
    title: str,
    request: Request,
    fitted: FittedModel,
    estimate: Estimate,
    corrected: bool = True,
    method: str | None = None,
) -> KNPEffects:
    """The answer to a request, with every note that bears on it."""
    found = answer(request, estimate, None if corrected else fitted.main.reported)
    return tabled(title, request, found, fitted, estimate, corrected, method)


def tabled(
    title: str,
    request: Request,
    found: Answer,
    fitted: FittedModel,
    estimate: Estimate,
    corrected: bool = True,
    method: str | None = None,
) -> KNPEffects:
    """Estimates of a fitted model, under a request's labels and notes."""
    is_debiased = corrected and estimate.reported is not fitted.main.reported
    return table_of(title, request, found, estimate, fitted.notes, is_debiased, corrected, method)


def table_of(
    title: str,
    request: Request,
    found: Answer,
    estimate: Estimate,
    fit_notes: list[Note],
    is_debiased: bool = False,
    corrected: bool = True,
    method: str | None = None,
) -> KNPEffects:
    """Estimates that rest on a request, under its labels and notes."""
    values, sampling_dist, reasons = found
    dataset = estimate.dataset
    intervals = f"N = {estimate.nobs:,.0f}. {interval_note(estimate)}"
    if is_debiased:
        intervals += " Corrected for smoothing bias."
    money = method == MONEY
    notes = [
        *effect_notes(request),
        intervals,
        *caveats(dataset, fit_notes, request, money=money, as_written=money or not corrected),
        *request.notes,
        *reasons,
    ]
    caption = Caption.of(estimate, title, dataset.outcome, notes, method)
    caption = replace(caption, folded=_sets(request, dataset), units=_plot_units(request))
    float_levels = has_float_levels(request.shown, dataset.used_rows.frame)
    caption = replace(caption, float_levels=float_levels, response=dataset.response)
    return KNPEffects(values, request.with_skews(sampling_dist), request.shown, caption)


def _sets(request: Request, dataset: Dataset) -> dict[str, list[str]]:
    """The labels of the variables that are there only for a large set of dummies."""
    if request.named:
        return {}
    coding = dataset.coding
    steps = {label: effect for label, effect in request.effects.items() if effect.step}
    sets = {}
    for name, columns in dataset.dummy_sets.items():
        variables = coding.variables([coding.linear[j] for j in columns])
        labels = [label for label, effect in steps.items() if effect.variable in variables]
        if len(labels) >= len(columns):
            sets[name] = labels
    return sets


def _plot_units(request: Request) -> dict[str, float]:
    """For each derivative, the power of ten that is nearest to its variable's deviation."""
    if request.per or request.counterfactuals.method.endswith("ex"):
        return {}
    slopes = {k: e.variable for k, e in request.effects.items() if e.variable and not e.step}
    sds = {label: request.counterfactuals.variables[name].sd for label, name in slopes.items()}
    return {label: 10.0 ** round(np.log10(sd)) for label, sd in sds.items() if sd > 0}


storage._RESULTS[EffectsState] = KNPEffects

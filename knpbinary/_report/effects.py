"""The object that ``ape``, ``cape``, ``margins``, ``change`` and ``get_margeff`` return."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from knpbinary import storage
from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset
from knpbinary._inference.fitted import Fitted
from knpbinary._inference.requests import Answer, Caption, Request, answer
from knpbinary._inference.spread import Spread
from knpbinary._report import figures
from knpbinary._report.estimates import Estimates, stand_in, unavailable
from knpbinary._report.notes import caveats, effect_notes, interval_note, level_notes
from knpbinary._report.tables import Report, estimates_table
from knpbinary._storage.records import EffectsState

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The ``method`` of a table about the error law, and not about the probability.
LAW = "law"
#: The other methods whose estimates are not differences in the probability, with their headings.
_ESTIMATES = {LAW: "estimate", "margin": "probability", "ratio": "risk ratio", "odds": "odds ratio"}
_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PROBIT_COLUMNS = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]


class KNPEffects(Estimates):
    """Average effects on the probability, or points of the error law, with their joint covariance.

    ``params``, ``bse``, ``pvalues``, ``conf_int``, ``cov_params``, ``t_test`` and ``wald_test``
    work as on a statsmodels result, so table makers accept it.
    """

    def __init__(self, values: Array, spread: Spread, labels: list[str], caption: Caption) -> None:
        super().__init__(stand_in(labels, caption.outcome), values, spread, labels, True)
        self._caption, self.nobs, self.df_resid = caption, caption.nobs, caption.df_resid
        self.df_resid_inference = caption.df_inference

    def __reduce__(self) -> tuple[Any, ...]:
        return storage._reduce(EffectsState(self._values, self._spread, self._names, self._caption))

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def margeff(self) -> Array:
        """The effects as an array, under Probit's name."""
        return self._values.copy()

    @property
    def margeff_se(self) -> Array:
        """Their standard errors as an array, under Probit's name."""
        return self._spread.se

    @property
    def margeff_cov(self) -> Array:
        """Their covariance as an array, under Probit's name."""
        return self._spread.cov

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with standard errors, z-ratios, p-values and intervals."""
        frame, method = self._frame(alpha), self._caption.method
        return (
            frame
            if method not in _HEADINGS
            else frame.set_axis([_HEADINGS[method], *_PROBIT_COLUMNS], axis=1)
        )

    def summary(self, alpha: float = 0.05) -> Report:
        """The table of effects, which renders as text, HTML, LaTeX and CSV."""
        caption = self._caption
        heading = (_HEADINGS | _ESTIMATES).get(caption.method or "", "effect")
        table = estimates_table(self._frame(alpha), heading, alpha, self.use_t)
        notes = caption.notes + level_notes(self._spread, alpha)
        return Report(
            caption.title
            + ("" if caption.method in _ESTIMATES else f" on P({caption.outcome} = 1)"),
            [table],
            notes,
        )

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the effects with their intervals as a forest plot, and return the Figure."""
        label = f"effect on P({figures.text(self._caption.outcome)} = 1)"
        label = figures.text(self._caption.title) if self._caption.method in _ESTIMATES else label
        return figures.forest({"KNP": self._frame(alpha)}, label, ax)

    def remove_data(self) -> None:
        """Do nothing: effects hold no data."""

    predict = unavailable("predict", "predict() on the fitted results")
    llf = unavailable("llf", "llf on the fitted results", attribute=True)


def estimated_effects(
    title: str,
    request: Request,
    dataset: Dataset,
    fitted: Fitted,
    corrected: bool = True,
    method: str | None = None,
) -> KNPEffects:
    """The answer to a request, with every note that bears on it."""
    found = answer(request, dataset, fitted, corrected=corrected)
    return tabled(title, request, found, dataset, fitted, corrected, method)


def tabled(
    title: str,
    request: Request,
    found: Answer,
    dataset: Dataset,
    fitted: Fitted,
    corrected: bool = True,
    method: str | None = None,
) -> KNPEffects:
    """Estimates that rest on a request, under its labels and notes."""
    values, spread, reasons = found
    intervals = interval_note(fitted)
    if corrected and fitted.estimate.undersmoothed is not fitted.estimate.fit:
        intervals += " Corrected for smoothing bias."
    notes = [
        *effect_notes(request),
        intervals,
        *caveats(dataset, fitted),
        *request.notes,
        *reasons,
    ]
    caption = Caption.of(fitted, title, dataset.outcome, notes, method)
    return KNPEffects(values, spread, request.shown, caption)


storage._RESULTS[EffectsState] = KNPEffects

"""The object that ``ape``, ``cape``, ``margins``, ``wtp`` and their like return."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from knpbinary import storage
from knpbinary._base.arrays import Array
from knpbinary._base.labels import LevelLabels
from knpbinary._questions.answers import HEADINGS, Answer
from knpbinary._questions.differences import differences
from knpbinary._report import figures
from knpbinary._report.estimates import WaldResults, level_notes, stand_in, unavailable
from knpbinary._report.tables import Displayed, Report, estimates_table, folded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The methods of get_margeff, with Probit's headings.
_OF_MARGEFF = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PROBIT_COLUMNS = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]


class KNPEffects(Displayed, WaldResults):
    """Average effects, amounts of money or points of F, with their joint covariance.

    ``params``, ``bse``, ``pvalues``, ``conf_int``, ``cov_params``, ``t_test`` and ``wald_test``
    work as on a statsmodels result, so table makers accept it.
    """

    def __init__(self, answer: Answer) -> None:
        caption = self._caption = answer.caption
        model = stand_in(answer.labels, caption.outcome)
        super().__init__(
            model, answer.values, answer.sampling_dist, answer.labels, True, caption.absorbed
        )
        self.nobs = caption.nobs
        self.df_resid = caption.df_resid
        self.df_resid_inference = caption.df_inference

    def _index(self) -> pd.Index:
        return LevelLabels(self._names) if self._caption.float_levels else super()._index()

    def _state(self) -> Answer:
        return Answer(self._values, self._sampling_dist, self._names, self._caption)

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
        if method in _OF_MARGEFF:
            return frame.set_axis([_OF_MARGEFF[method], *_PROBIT_COLUMNS], axis=1)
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
        heading = (_OF_MARGEFF | HEADINGS).get(caption.method or "", "effect")
        frame, hidden = folded(self._printed_frame(alpha), caption.folded if fold else {})
        table = estimates_table(frame, heading, alpha, self.use_t)
        if hidden:
            # A remark that is about some rows is about those that are folded away.
            remarks = [note for note in caption.remarks if note.variables is None]
            caption = replace(caption, remarks=remarks)
        notes = hidden + caption.lines + level_notes(self._sampling_dist, alpha)
        return Report(caption.full_title, [table], notes)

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
        caption = self._caption
        label = caption.title if caption.method in HEADINGS else f"effect on {caption.effects_on}"
        null = None if self._sampling_dist.probabilities else float(self._sampling_dist.ratios)
        frame, _ = folded(self._frame(alpha), caption.folded)
        return figures.forest({"KNP": frame}, caption.units, figures.text(label), ax, null)

    def differences(self, how: Literal["first", "pairwise", "adjacent"] = "first") -> KNPEffects:
        """Differences between the groups or values of each variable, as a table of their own.

        Parameters
        ----------
        how : {"first", "pairwise", "adjacent"}
            Whether each row is taken less the first, less every earlier one, or less the one
            before it.

        Returns
        -------
        KNPEffects
            With rows such as ``treat | (female = 1) - (female = 0)``.

        Notes
        -----
        If a table has both values of ``at=`` and groups, the groups are compared at each value.
        The differences of that table then compare the values. If it has neither, the levels of
        each category are compared.

        Each interval holds by itself, with no correction for the number of comparisons.

        Examples
        --------
        >>> res.cape("age", by="marr").differences().params.index.tolist()
        ['age | (marr = 1) - (marr = 0)']
        """
        return KNPEffects(differences(self._state(), how))

    def remove_data(self) -> None:
        """Do nothing: effects hold no data."""

    predict = unavailable("predict", "predict() on the fitted results")
    llf = unavailable("llf", "llf on the fitted results", attribute=True)


storage._RESULTS[Answer] = KNPEffects

"""KNP beside Probit and the linear probability model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from knpbinary._data.dataset import Dataset
from knpbinary._questions.answers import Caption
from knpbinary._questions.comparison import Comparison
from knpbinary._report import figures
from knpbinary._report.effects import KNPEffects
from knpbinary._report.estimates import level_notes
from knpbinary._report.tables import Displayed, Report, Table, cell, folded, level, row_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class ProbitComparison(Displayed):
    """Three models on the same rows, weights and clusters.

    Attributes
    ----------
    effects : dict of KNPEffects
        The effects under ``"KNP"``, ``"Probit"`` or ``"Logit"``, and ``"LPM"``. With instruments,
        the last two are ``"IV Probit"`` and ``"2SLS"``.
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
    _folded: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def _of(cls, found: Comparison, dataset: Dataset) -> ProbitComparison:
        coding = dataset.coding
        return cls(
            effects={name: KNPEffects(answer) for name, answer in found.effects.items()},
            coefficients=found.coefficients,
            fit=found.fit,
            tests=found.tests,
            _caption=found.caption,
            _labels=[coding.label(column) for column in coding.linear],
            _special=coding.special,
            _folded=dataset.folded,
        )

    def _display(self) -> Report:
        return self.summary()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, with a block of columns for each model.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each effect.
        """
        return pd.concat(
            {name: effects.summary_frame(alpha) for name, effects in self.effects.items()}, axis=1
        )

    def summary(self, alpha: float = 0.05, *, fold: bool = True) -> Report:
        """Effects, coefficients, fit and tests, which render as text, HTML, LaTeX and CSV.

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
        models = list(self.effects)
        rows = []
        effects, hidden = folded(self.summary_frame(alpha), self._caption.folded if fold else {})
        for label, row in effects.iterrows():
            cells = row.unstack().loc[models]
            shown = row_format(cells[["effect", "ci_lower", "ci_upper"]], cells["std_err"])
            ends = zip(cells["ci_lower"], cells["ci_upper"], strict=True)
            rows.append([str(label), *map(shown, cells["effect"])])
            intervals = [
                "" if np.isnan(low) and np.isnan(high) else f"[{shown(low)}, {shown(high)}]"
                for low, high in ends
            ]
            rows.append(["", *intervals])
        tables = [Table(rows, [f"Effects, {level(alpha)} interval", *models])]
        units = f"In units of {self.coefficients.index[0]}" if self._special else "Coefficients"
        labelled = self.coefficients.set_axis(self._labels)
        betas, hidden_betas = folded(labelled, self._folded if fold else {})
        for title, frame in ((units, betas), ("Fit", self.fit)):
            lines = [[name, *map(row_format(row), row)] for name, *row in frame.itertuples()]
            tables.append(Table(lines, [title, *models]))
        tests = [
            [name, cell(value, ".2f"), cell(p, ".4f")] for name, value, p in self.tests.itertuples()
        ]
        tables.append(Table(tests, ["Null hypothesis", "statistic", "p-value"]))
        notes = (hidden or hidden_betas) + self._caption.lines
        notes += level_notes(self.effects["KNP"]._sampling_dist, alpha)
        return Report(f"{self._caption.title}: {self._caption.outcome}", tables, notes)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw the three models' effects as a forest plot, and return the Figure.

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
        frames = {name: effects.summary_frame(alpha) for name, effects in self.effects.items()}
        caption = self._caption
        frames["KNP"] = folded(frames["KNP"], caption.folded)[0]
        label = f"effect on {figures.text(caption.effects_on)}"
        return figures.forest(frames, caption.units, label, ax)

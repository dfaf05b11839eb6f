"""Small read-only views of a fit: its tuning, predictions, first stage and exogeneity."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._questions import prediction
from knpbinary._report.tables import Displayed, Report, Table, cell, estimates_table, number

TUNING_METHODS = {"reml": "marginal likelihood", "cv": "cross-validation"}
_PREDICTION_COLUMNS = ["predicted", "se", "ci_lower", "ci_upper"]
_SHOWN_ROWS = 10


@dataclass(frozen=True, repr=False)
class Tuning(Displayed):
    """What the tuning chose.

    Attributes
    ----------
    order : int
        The order of a Hermite distribution, the paper's J, or the effective number of a smooth
        distribution's parameters, rounded up. It is 0 only for the normal distribution.
    n_components : int
        The eigenfunctions kept, the paper's m. Under the default, the most offered to one block.
    radius : float
        The bound on the kernel norm, the paper's B, or the norm that the penalties imply.
    bandwidth : float or Series
        One number if it is common to all of w, and otherwise one for each column. A column with
        two values has no curve, and an infinite bandwidth.
    method : str
        ``"reml"`` or ``"cv"``.
    table : DataFrame
        Every candidate tried, with its ``criterion`` (lower is better; NaN if nothing was
        searched) and whether it ``converged`` and was ``selected``.
    law : str
        ``"normal"``, ``"smooth"`` or ``"hermite"``.

    Notes
    -----
    The default's ``table`` lists the normal and the smooth distribution, and only those Hermite
    orders that stayed promising through a full fit. Pass ``order=[...]`` to fit each one.
    """

    order: int
    n_components: int
    radius: float
    bandwidth: float | pd.Series
    method: str
    table: pd.DataFrame
    law: str = "hermite"

    def _display(self) -> Report:
        rows = [
            ["method", TUNING_METHODS[self.method]],
            ["law: the error distribution", self.law],
            ["order: the size of its shape", str(self.order)],
            ["n_components: functions for each kernel", str(self.n_components)],
            ["radius: the norm of g", f"{self.radius:.3g}"],
        ]
        if isinstance(self.bandwidth, pd.Series):
            curved = self.bandwidth[np.isfinite(self.bandwidth)]
            rows += [[f"bandwidth of {name}", f"{width:.3g}"] for name, width in curved.items()]
        elif np.isfinite(self.bandwidth):
            rows.append(["bandwidth", f"{self.bandwidth:.3g}"])
        return Report("Tuning", [Table(rows)], ["Every candidate that was tried is in table."])


def tuning_view(fitted: FittedModel) -> Tuning:
    """The tuning of a fit, as users see it."""
    names = [column.name for column in fitted.dataset.coding.nonparametric]
    tuned = fitted.tuned
    widths = tuned.bandwidth
    bandwidth = float(widths[0]) if len(set(widths)) == 1 else pd.Series(widths, names, copy=True)
    return Tuning(
        order=tuned.order,
        n_components=tuned.n_components,
        radius=tuned.radius,
        bandwidth=bandwidth,
        method=fitted.options.tuning,
        table=pd.DataFrame(tuned.table),
        law=tuned.fit.distribution.name,
    )


class KNPPrediction(Displayed):
    """Predictions with intervals.

    Attributes
    ----------
    predicted : ndarray, (n,)
        The predictions, with NaN at rows that have missing values.
    """

    def __init__(self, fitted: FittedModel, points: prediction.Points, which: str) -> None:
        self._fitted = fitted
        self._points = points
        self._which = which
        self._index = points.rows.index
        self.predicted = points.rows.with_gaps(
            prediction.predict_with_shocks(fitted, points.x, which, points.mixture)
        )

    def _display(self) -> Report:
        points = self._points
        n_rows = len(self.predicted)
        # Intervals are costly, so only those of the rows that are shown are computed.
        is_complete = points.rows.complete[:_SHOWN_ROWS]
        x = points.x.take(slice(is_complete.sum()))
        values = np.full((len(is_complete), 4), np.nan)
        values[:, 0] = self.predicted[:_SHOWN_ROWS]
        if len(x):
            found = prediction.intervals(self._fitted, x, self._which, 0.05, points.mixture)
            values[is_complete, 1:] = found
        frame = pd.DataFrame(values, points.rows.index[:_SHOWN_ROWS], _PREDICTION_COLUMNS)
        title = "Predicted probabilities" if self._which == "mean" else "Predicted index"
        return _first_rows(f"{title}, with 95% intervals", frame, n_rows)

    def _intervals(self, alpha: float) -> Array:
        points = self._points
        found = prediction.intervals(self._fitted, points.x, self._which, alpha, points.mixture)
        return points.rows.with_gaps(found)

    @property
    def se(self) -> Array:
        """Standard errors, (n,)."""
        return self._intervals(0.05)[:, 0]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Pointwise intervals, (n, 2). Those of a probability stay within 0 and 1.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.

        Returns
        -------
        ndarray
            The lower and the upper end for each row.
        """
        return self._intervals(alpha)[:, 1:]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, as for Probit.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each prediction.
        """
        values = np.column_stack([self.predicted, self._intervals(alpha)])
        return pd.DataFrame(values, self._index, _PREDICTION_COLUMNS)


class MeanPrediction(KNPPrediction):
    """The weighted mean of some predictions, as one row."""

    def __init__(
        self, fitted: FittedModel, points: prediction.Points, which: str, weights: Array
    ) -> None:
        self._found = prediction.mean_prediction(fitted, points, which, weights)
        self._which = which
        self._index = pd.Index(["average"])
        self.predicted = self._found.values

    def _display(self) -> Report:
        what = "probability" if self._which == "mean" else "index"
        return _first_rows(f"Mean predicted {what}, with a 95% interval", self.summary_frame(), 1)

    def _intervals(self, alpha: float) -> Array:
        return np.column_stack([self._found.sampling_dist.se, self._found.bounds(alpha)])


@dataclass(frozen=True, repr=False)
class RowEffects(Displayed):
    """Each row's effects, under the names that Probit's have."""

    _frame: pd.DataFrame

    def _display(self) -> Report:
        return _first_rows("Effects by row", self._frame[:_SHOWN_ROWS], len(self._frame))

    @property
    def margeff(self) -> Array:
        """The effects, (rows, effects)."""
        return self._frame.to_numpy(copy=True)

    def summary_frame(self) -> pd.DataFrame:
        """The same with labels."""
        return self._frame.copy()


def _first_rows(title: str, frame: pd.DataFrame, n_rows: int) -> Report:
    """The report of the first rows of a longer table."""
    rows = [[str(label), *map(number, values)] for label, *values in frame.itertuples()]
    notes = [f"The first {len(frame)} of {n_rows:,} rows. summary_frame() has them all."]
    table = Table(rows, ["", *map(str, frame.columns)])
    return Report(title, [table], notes if n_rows > len(frame) or not n_rows else [])


@dataclass(frozen=True, repr=False)
class FirstStageResults(Displayed):
    """The least-squares regressions of the endogenous regressors.

    Attributes
    ----------
    diagnostics : DataFrame
        For each endogenous regressor, the instruments' ``F``, their ``robust F`` (HC1, or by the
        fit's clusters) with its ``pvalue``, and their ``partial R-squared``. With several such
        regressors, ``conditional F`` is that of what the others leave of each.
    params, bse : DataFrame
        The slopes and their robust standard errors, with a column for each regression.
    instruments : list of str
        The terms that the F statistics test.

    Notes
    -----
    Under ``control="flexible"``, curves and products of two join a regression if that lowers its
    BIC, adjusted for clusters and weights. Only 16 columns are tried in this way, instruments
    first.

    The robust F is NaN, with a ``WeakInstrumentWarning``, if its variance is singular. That is so
    with more instruments than clusters.
    """

    diagnostics: pd.DataFrame
    params: pd.DataFrame
    bse: pd.DataFrame
    instruments: list[str]
    _df: float = np.inf

    def _display(self) -> Report:
        return self.summary()

    def summary(self, alpha: float = 0.05) -> Report:
        """The instruments' strength and coefficients, which render as text, HTML, LaTeX and CSV.

        Parameters
        ----------
        alpha : float
            Intervals have the level ``1 - alpha``.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        rows = [[k, *(cell(x, ".3f") for x in row)] for k, *row in self.diagnostics.itertuples()]
        tables = [Table(rows, ["", *self.diagnostics.columns])]
        for name in self.params:
            values, errors = (x[name][self.instruments].to_numpy() for x in (self.params, self.bse))
            sampling_dist = SamplingDistribution(np.diag(errors), df=self._df)
            columns = [values, errors, sampling_dist.z(values), sampling_dist.pvalues(values)]
            frame = pd.DataFrame(np.column_stack([*columns, sampling_dist.bounds(values, alpha)]))
            use_t = bool(np.isfinite(self._df))
            tables.append(estimates_table(frame.set_axis(self.instruments), name, alpha, use_t))
        notes = ["Standard errors are robust. The exogenous terms' slopes are in params."]
        if self.diagnostics["robust F"].isna().any():
            notes.append("The robust F has a singular variance: there are too few clusters for it.")
        return Report("First stage", tables, notes)


@dataclass(frozen=True, repr=False)
class ExogeneityTest(Displayed):
    """A test that the first stage's residuals do not move the probability.

    Attributes
    ----------
    statistic, pvalue : float
        A chi-square with ``df`` degrees of freedom, one for each endogenous regressor.
    method : str
        ``"Wald"`` for a linear control, and ``"score"`` for a flexible one.
    """

    statistic: float
    pvalue: float
    df: int
    method: str

    def _display(self) -> Report:
        row = [self.method, cell(self.statistic, ".3f"), str(self.df), cell(self.pvalue, ".4f")]
        table = Table([row], ["test", "chi-square", "df", "p-value"])
        note = "The null hypothesis is that the instrumented regressors are exogenous."
        return Report("Test of exogeneity", [table], [note])

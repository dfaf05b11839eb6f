"""The measures of fit and the residuals that Probit's results have."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._inference import prediction
from knpbinary._inference.fitted import make_sample
from knpbinary._inference.parameters import loglike_rows
from knpbinary._report.estimates import unavailable
from knpbinary._report.part import ResultsPart


class FitStatistics(ResultsPart):
    """Degrees of freedom are effective ones: a penalised parameter counts for less than one."""

    @property
    def nobs(self) -> int:
        """The number of observations, with frequency weights counted."""
        return round(self._fitted.statistics["nobs"])

    @property
    def llf(self) -> float:
        """The log-likelihood, whichever loss was fitted."""
        return self._fitted.statistics["llf"]

    @property
    def llnull(self) -> float:
        """The log-likelihood of a constant probability, or with an offset, of Probit on that."""
        return self._fitted.statistics["llnull"]

    @property
    def llr(self) -> float:
        """Twice the gain in log-likelihood over a constant probability."""
        return 2 * (self.llf - self.llnull)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull

    @property
    def objective(self) -> float:
        """The mean loss at the optimum, without penalties: the paper's Q."""
        return self._fitted.statistics["objective"]

    @property
    def df_model(self) -> float:
        """The effective number of parameters, not counting a free location."""
        return self._fitted.statistics["edf"] - self._fitted.estimate.fit.sieve.free_scale

    @property
    def df_resid(self) -> float:
        """The observations less the effective number of parameters."""
        return self.nobs - self._fitted.statistics["edf"]

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (self._fitted.statistics["edf"] - self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(np.log(self.nobs) * self._fitted.statistics["edf"] - 2 * self.llf)

    def _in_sample(self, which: str) -> Any:
        """Fitted values, which unlike predictions use each row's residual from a first stage."""
        points = prediction.points(self._dataset, None, None, self.model._labelled)
        return points.label(
            prediction.predict_with_shocks(self._fitted, self._dataset.held()[2], which)
        )

    @property
    def fittedvalues(self) -> pd.Series | Array:
        """The index at each row, as for Probit, but in units of v."""
        return self._in_sample("linear")

    @property
    def resid_response(self) -> pd.Series | Array:
        """The outcome less the probability."""
        return self._dataset.held()[1] - self._in_sample("mean")

    @property
    def resid_dev(self) -> pd.Series | Array:
        """Deviance residuals."""
        sample = replace(make_sample(self._dataset), follow_up=None)
        deviance = -2 * loglike_rows(self._fitted.estimate.fit, sample) / sample.weights
        if self._fitted.shocks is not None:
            deviance = -2 * np.log1p(-np.abs(np.asarray(self.resid_response)))
        return 0 * self._in_sample("mean") + (2 * sample.y - 1) * np.sqrt(deviance)

    @property
    def resid_pearson(self) -> pd.Series | Array:
        """The outcome less the probability, over its standard deviation."""
        residual = self.resid_dev
        return np.sign(residual) * np.sqrt(np.expm1(np.minimum(residual**2 / 2, 700)))

    def pred_table(self, threshold: float = 0.5) -> Array:
        """Weighted counts of observed outcomes (rows) by predicted ones (columns), (2, 2)."""
        sample = make_sample(self._dataset)
        cell = 2 * sample.y.astype(int) + (np.asarray(self._in_sample("mean")) > threshold)
        return np.bincount(cell, sample.weights, 4).reshape(2, 2)

    # These would ignore the penalty, the constraint or the choice of tuning.
    llr_pvalue = unavailable("llr_pvalue", "the tests of compare_probit()", attribute=True)
    covjac = unavailable("covjac", "fit(cov_type='HC0').cov_params()", attribute=True)
    covjhj = unavailable("covjhj", "fit(cov_type='HC0').cov_params()", attribute=True)
    bsejac = unavailable("bsejac", "fit(cov_type='HC0').bse", attribute=True)
    bsejhj = unavailable("bsejhj", "fit(cov_type='HC0').bse", attribute=True)

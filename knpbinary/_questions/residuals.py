"""Residuals, and the table of outcomes against predictions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions import prediction

# The log of the largest residual, whose square is still finite.
_MAX_LOG = 350.0


def fitted_values(fitted: FittedModel, which: str) -> Array:
    """Predictions in the sample, at each row's own residual from any first stage."""
    return prediction.predict_with_shocks(fitted, fitted.dataset.regressors, which)


class _LogChances(NamedTuple):
    """The logs of each row's fitted chances of a 1 and of a 0, which are accurate in the tails."""

    one: Array
    zero: Array

    @classmethod
    def of(cls, fitted: FittedModel) -> _LogChances:
        if fitted.shocks is not None:
            probability = fitted_values(fitted, "mean").clip(1e-300, 1 - 1e-16)
            return cls(np.log(probability), np.log1p(-probability))
        fit = fitted.main.reported
        index = fit.index(fitted.dataset.regressors)
        return cls(fit.distribution.logcdf(index), fit.distribution.mirrored.logcdf(-index))

    def residuals(self, y: Array, log_factor: Array) -> Array:
        """``(y - p) * factor / (p * (1 - p))``, without forming a probability that would round."""
        per_one = np.exp(np.minimum(log_factor - self.one, _MAX_LOG))
        per_zero = np.exp(np.minimum(log_factor - self.zero, _MAX_LOG))
        return y * per_one - (1 - y) * per_zero


def _root_trials(dataset: Dataset) -> Array | float:
    trials = dataset.used_rows.trials
    return 1.0 if trials is None else np.sqrt(trials)


def deviance_residuals(fitted: FittedModel) -> Array:
    """The signed root of each row's binomial deviance. With two answers, it is the first's."""
    y = fitted.dataset.endog
    logs = _LogChances.of(fitted)
    saturated = -special.entr(y) - special.entr(1 - y)
    deviance = 2 * np.maximum(saturated - y * logs.one - (1 - y) * logs.zero, 0.0)
    sign = np.sign(logs.residuals(y, np.zeros(len(y))))
    return sign * np.sqrt(deviance) * _root_trials(fitted.dataset)


def pearson_residuals(fitted: FittedModel) -> Array:
    """The outcome less the probability, over the binomial's standard deviation."""
    logs = _LogChances.of(fitted)
    return logs.residuals(fitted.dataset.endog, (logs.one + logs.zero) / 2) * _root_trials(
        fitted.dataset
    )


def generalized_residuals(fitted: FittedModel) -> Array:
    """Probit's generalised residual, at the normal quantile of each fitted probability."""
    logs = _LogChances.of(fitted)
    quantile = special.ndtri_exp(np.minimum(logs.one, logs.zero))
    return logs.residuals(fitted.dataset.endog, stats.norm.logpdf(quantile))


def prediction_table(fitted: FittedModel, threshold: float) -> Array:
    """Weighted counts of observed outcomes by predicted ones. A share counts toward both."""
    sample = fitted.dataset.sample()
    predicted = (fitted_values(fitted, "mean") > threshold).astype(int)
    by_outcome = sample.trial_weights * np.array([1 - sample.y, sample.y])
    return np.array([np.bincount(predicted, weights, 2) for weights in by_outcome])

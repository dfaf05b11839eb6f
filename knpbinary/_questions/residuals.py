"""Residuals, and the table of outcomes against predictions."""

from __future__ import annotations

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


def deviance_residuals(fitted: FittedModel) -> Array:
    """The signed root of each row's binomial deviance. Of two answers, the first counts."""
    y = fitted.dataset.endog
    log_p, log_q = _log_probabilities(fitted)
    saturated = -special.entr(y) - special.entr(1 - y)
    deviance = 2 * np.maximum(saturated - y * log_p - (1 - y) * log_q, 0.0)
    sign = np.sign(_scaled_residuals(y, log_p, log_q, 0.0))
    return sign * np.sqrt(deviance) * _root_trials(fitted.dataset)


def pearson_residuals(fitted: FittedModel) -> Array:
    """The outcome less the probability, over the binomial's standard deviation."""
    log_p, log_q = _log_probabilities(fitted)
    residuals = _scaled_residuals(fitted.dataset.endog, log_p, log_q, (log_p + log_q) / 2)
    return residuals * _root_trials(fitted.dataset)


def generalized_residuals(fitted: FittedModel) -> Array:
    """Probit's generalised residual, at the normal quantile of each fitted probability."""
    log_p, log_q = _log_probabilities(fitted)
    quantile = special.ndtri_exp(np.minimum(log_p, log_q))
    return _scaled_residuals(fitted.dataset.endog, log_p, log_q, stats.norm.logpdf(quantile))


def prediction_table(fitted: FittedModel, threshold: float) -> Array:
    """Weighted counts of observed outcomes by predicted ones. A share counts toward both."""
    sample = fitted.dataset.sample()
    predicted = (fitted_values(fitted, "mean") > threshold).astype(int)
    by_outcome = sample.trial_weights * np.array([1 - sample.y, sample.y])
    return np.array([np.bincount(predicted, weights, 2) for weights in by_outcome])


def _log_probabilities(fitted: FittedModel) -> tuple[Array, Array]:
    """Each row's log(p) and log(1 - p), which are accurate in the tails."""
    if fitted.shocks is not None:
        probability = fitted_values(fitted, "mean").clip(1e-300, 1 - 1e-16)
        return np.log(probability), np.log1p(-probability)
    fit = fitted.main.reported
    index = fit.index(fitted.dataset.regressors)
    return fit.distribution.logcdf(index), fit.distribution.mirrored.logcdf(-index)


def _scaled_residuals(y: Array, log_p: Array, log_q: Array, log_factor: Array | float) -> Array:
    """``(y - p) * factor / (p * q)``, with q = 1 - p, without forming a p that would round."""
    per_one = np.exp(np.minimum(log_factor - log_p, _MAX_LOG))
    per_zero = np.exp(np.minimum(log_factor - log_q, _MAX_LOG))
    return y * per_one - (1 - y) * per_zero


def _root_trials(dataset: Dataset) -> Array | float:
    trials = dataset.used_rows.trials
    return 1.0 if trials is None else np.sqrt(trials)

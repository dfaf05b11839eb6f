"""How much of each endogenous regressor the instruments explain.

References
----------
Sanderson, E. and F. Windmeijer (2016). A weak instrument F-test in linear IV models with multiple
endogenous variables. Journal of Econometrics 190, 212-221.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from knpbinary._base.arrays import Array, chunks, inverse
from knpbinary._estimation.sampling.sample import Sample
from knpbinary._estimation.sampling.score_covariance import ScoreCovariance
from knpbinary._iv.regression import FirstStage

# A robust variance is singular if, in some direction, it is less than this share of the usual one.
_SINGULAR = 1e-8


class Strength(NamedTuple):
    """The instruments' part in one first stage, and the robust errors of all its coefficients."""

    usual: float
    robust: float
    conditional: float
    partial: float
    errors: Array


def strengths(sample: Sample, stage: FirstStage) -> list[Strength]:
    """The strength for each endogenous regressor.

    ``conditional`` is Sanderson and Windmeijer's F, of what the other regressors leave of this one.
    It is the lesser of its usual and its robust form. A robust F is NaN if its variance is
    singular, as it is with more instruments than clusters.
    """
    own = np.flatnonzero(stage.excluded)
    q, m = stage.coef.shape
    score_sums = ScoreCovariance(sample, q * m)
    coef = stage.coef[own]
    for rows in chunks(len(sample.y), 8192):
        score_sums.add(stage.influence(rows), rows)
    variance = score_sums.variance(q).reshape(m, q, m, q)
    explained = coef.T @ inverse(stage.bread[np.ix_(own, own)]) @ coef
    left = (stage.residuals.T * stage.weights) @ stage.residuals
    df = max(sample.nobs - q, 1)

    def wald(mix: Array) -> Array:
        robust = np.einsum("i,iajb,j->ab", mix, variance, mix)[np.ix_(own, own)]
        usual = df * (mix @ explained @ mix) / (mix @ left @ mix)
        homoskedastic = stage.bread[np.ix_(own, own)] * (mix @ left @ mix) / df
        if linalg.eigvalsh(robust, homoskedastic).min() < _SINGULAR:
            return np.array([usual, np.nan])
        return np.array([usual, coef @ mix @ inverse(robust) @ coef @ mix])

    found = []
    for j, alone in enumerate(np.eye(m)):
        net = alone.copy()
        others = np.flatnonzero(alone == 0)
        net[others] = -inverse(explained[np.ix_(others, others)]) @ explained[others, j]
        usual, robust = wald(alone) / len(own)
        partial = explained[j, j] / (explained[j, j] + left[j, j])
        errors = np.sqrt(variance[j, :, j].diagonal())
        conditional = np.nanmin(wald(net)) / (len(own) - m + 1)
        found.append(Strength(usual, robust, conditional, partial, errors))
    return found

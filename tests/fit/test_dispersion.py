"""Pearson's dispersion on few rows and many columns, where its degrees of freedom matter."""

import numpy as np
import pytest
import statsmodels.api as sm

from knpbinary._base.arrays import Regressors
from knpbinary._fit.sieve import PenalizedFit, linear_sieve
from knpbinary._fit.tuning import dispersion_of
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.objective import Criterion
from knpbinary._likelihood.outcomes import Shares
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import solve

N = 60
LEVELS = np.arange(N) % 12
PROBIT = sm.families.Binomial(sm.families.links.Probit())


@pytest.fixture(scope="module")
def shares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 15))
    mean = PROBIT.link.inverse(0.5 * x[:, 0] - 0.3 * x[:, 1])
    return rng.beta(10 * mean, 10 * (1 - mean)), (x - x.mean(axis=0)) / x.std(axis=0)


def fitted(y, x, groups=None, ridge=0.0):
    regressors = Regressors(x, x[:, :0], groups=groups)
    sample = Sample(y, regressors, np.ones(N), np.ones(N), outcome=Shares())
    sieve = linear_sieve(sample)
    criterion = Criterion(sample.outcome.loss, np.r_[0.0, np.full(x.shape[1], ridge)])
    problem = sieve.problem(sample, criterion)
    fit = PenalizedFit.at(sieve, criterion, solve(problem, problem.start(), NORMAL))
    return dispersion_of(problem, fit), fit.distribution.cdf(fit.index(regressors))


def pearson(y, mean, df_resid):
    squares = (y - mean) ** 2 / PROBIT.variance(mean)
    return np.average(squares, weights=PROBIT.weights(mean)) * N / df_resid


@pytest.mark.parametrize("absorbed", [False, True])
def test_each_column_and_each_level_costs_a_degree_of_freedom(shares, absorbed):
    y, x = shares
    constants = np.eye(12)[LEVELS] if absorbed else np.ones(N)
    glm = sm.GLM(y, np.column_stack([constants, x]), PROBIT).fit(tol=1e-12)
    dispersion, _ = fitted(y, x, LEVELS[:, None] if absorbed else None)
    assert dispersion == pytest.approx(pearson(y, glm.mu, glm.df_resid), rel=1e-5)


def test_penalised_columns_cost_the_trace_of_the_hat_matrix(shares):
    y, x = shares
    dispersion, mean = fitted(y, x, ridge=20.0)
    weighted = sm.add_constant(x) * np.sqrt(PROBIT.weights(mean))[:, None]
    penalty = np.diag(np.r_[0.0, np.full(15, 20.0)])
    hat = weighted @ np.linalg.solve(weighted.T @ weighted + penalty, weighted.T)
    assert dispersion == pytest.approx(pearson(y, mean, N - np.trace(hat)), rel=1e-5)

"""The posterior of a shock, and the predictions that add it, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri

from tests.support import fit

SHOCKS = np.linspace(-4, 4, 801)


@pytest.fixture(scope="module")
def days():
    rng = np.random.default_rng(0)
    day = np.repeat(np.arange(200), rng.integers(5, 40, 200))
    data = pd.DataFrame({"day": day, "v": rng.normal(size=len(day))})
    data["w"] = rng.normal(size=200)[day]
    index = 0.7 * data.v + 0.3 * data.w + rng.normal(0, 0.7, 200)[day]
    return data.assign(y=1 * (index > rng.normal(size=len(day))))


@pytest.fixture(scope="module")
def res(days):
    return fit(days, "y ~ v | w")


def on_new_days(data):
    """Rows just beside the observed values of w, where the shock is unknown."""
    return data.assign(w=data.w + 1e-5)


@pytest.fixture(scope="module")
def posterior(res, days):
    """Each day's probabilities of the ``SHOCKS``, by Bayes' rule."""
    correlation = res._fitted.shocks.correlation
    index = ndtri(res.predict(on_new_days(days)).to_numpy())[:, None] + SHOCKS
    sign = 2 * days.y.to_numpy()[:, None] - 1
    by_row = pd.DataFrame(log_ndtr(sign * index / np.sqrt(1 - correlation)))
    density = np.exp(by_row.groupby(days.day).sum().to_numpy() - SHOCKS**2 / (2 * correlation))
    return density / density.sum(axis=1, keepdims=True)


def check_against_quadrature(means, variances, posterior):
    """The normal approximation at the mode of a skewed posterior is off by a few percent."""
    mean = posterior @ SHOCKS
    ratios = variances / (posterior @ SHOCKS**2 - mean**2)
    assert np.abs(means - mean).max() < 0.08
    assert np.abs(ratios - 1).mean() < 0.05
    assert ratios.mean() == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_each_shock_has_the_mean_and_variance_of_its_posterior(res, days, posterior):
    shocks = res._fitted.shocks
    by_day = shocks.values.codes(shocks.scaling(days.groupby("day")[["w"]].first().to_numpy()))
    check_against_quadrature(shocks.means[by_day], shocks.variances[by_day], posterior)


def test_a_prediction_is_averaged_over_the_posterior(res, days, posterior):
    rows = days.groupby("day").first().assign(v=2.0)
    index = ndtri(res.predict(on_new_days(rows)).to_numpy())[:, None] + SHOCKS
    given_shock = ndtr(index / np.sqrt(1 - res._fitted.shocks.correlation))
    expected = ndtri(np.sum(given_shock * posterior, axis=1))
    found = ndtri(res.predict(rows))
    assert np.abs(found - expected).max() < 0.12
    # The posterior's variance draws these in by about 5%.
    assert found.mean() == pytest.approx(expected.mean(), rel=0.005)


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_an_interval_adds_the_posterior_variance_to_the_fits(res, days, posterior, alpha):
    rows = days.groupby("day").first()

    def center_and_errors(rows):
        """On Probit's scale: the interval's centre, the error it implies, and the stated error."""
        table = res.get_prediction(rows).summary_frame(alpha)
        low, high = ndtri(table[["ci_lower", "ci_upper"]].to_numpy().T)
        center = (low + high) / 2
        stated = table.se.to_numpy() / stats.norm.pdf(center)
        return center, (high - center) / stats.norm.isf(alpha / 2), stated

    sd = np.sqrt(1 - res._fitted.shocks.correlation)
    center, *errors = center_and_errors(rows)
    plain_center, *plain_errors = center_and_errors(on_new_days(rows))
    for error, plain_error in zip(errors, plain_errors, strict=True):
        added_variances = (error * sd) ** 2 - plain_error**2
        check_against_quadrature(center * sd - plain_center, added_variances, posterior)

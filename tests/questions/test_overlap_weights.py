"""Overlap weights against their closed forms, and their effects against least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, ndtr

from tests.support import close, fit, may_be_rejected, notes

pytestmark = may_be_rejected

FORMULA = "y ~ d + kind | x + skewed + flat"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 6000
    data = pd.DataFrame({"x": rng.normal(size=n), "skewed": rng.exponential(size=n)})
    data["flat"] = rng.uniform(-1, 1, n)
    data["propensity"] = expit(2 * data.x - 1)
    data["d"] = 1 * (rng.random(n) < data.propensity)
    data["kind"] = rng.choice(list("abc"), n)
    index = 0.4 * data.d + 0.3 * data.x + 0.2 * data.skewed - 0.4
    return data.assign(y=1 * (rng.random(n) < ndtr(index))).set_axis(np.arange(n) + 100)


@pytest.fixture(scope="module")
def res(data):
    return fit(data, FORMULA)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("d", "propensity * (1 - propensity)"), ("skewed", "skewed"), ("flat", "1 - flat**2")],
)
def test_the_weights_are_those_of_the_closed_form(res, data, name, formula):
    weights = res.overlap_weights(name)
    expected = data.eval(formula)
    assert weights.index.equals(data.index)
    assert weights.min() >= 0
    close(weights.mean(), 1)
    assert np.abs(weights - expected / expected.mean()).mean() < 0.2


def test_a_category_that_nothing_predicts_has_even_weights(res):
    assert res.overlap_weights("kind").std() < 0.05


def test_the_effect_is_the_average_with_those_weights(res):
    table = res.ape(overlap=True)
    for name in "d", "skewed":
        given = res.ape(name, weights=res.overlap_weights(name))
        close([table.params[name], table.bse[name]], [given.params.item(), given.bse.item()])
    share = 1 / np.mean(res.overlap_weights("d") ** 2)
    assert f"{share:.0%} for 'd'" in notes(table)
    assert "taken as given" in notes(table)


def test_it_is_about_what_least_squares_estimates_and_as_precise(res, data):
    linear = smf.ols(FORMULA.replace("|", "+"), data).fit(cov_type="HC1")
    names = ["d", "skewed", "flat"]
    table = res.ape(names, overlap=True)
    close((table.params - linear.params[names]) / table.bse, 0, 0.6)
    close(table.bse / linear.bse[names], 1, 0.06)
    assert (res.ape(names).bse > 1.1 * table.bse).all()


def test_regions_and_trimming_multiply_the_weights(res, data):
    low, high = np.quantile(data.skewed, [0.1, 0.9], method="inverted_cdf")
    weights = res.overlap_weights("skewed") * (data.x > 0) * data.skewed.between(low, high)
    found = res.cape(["d", "skewed"], where=["x <= 0", "x > 0"], overlap=True, trim=0.1)
    close(found.params.iloc[3], res.ape("skewed", weights=weights).params, 1e-4)


@pytest.mark.slow
def test_the_weights_depend_on_neither_the_outcome_nor_signs_and_skip_a_heap(data):
    data = data.assign(skewed=data.skewed.where(data.flat < 0.5, 0.0))
    twin = data.assign(y=1 - data.y, skewed=-3 * data.skewed)
    weights, of_twin = (fit(rows, FORMULA).overlap_weights("skewed") for rows in (data, twin))
    close(weights, of_twin, 1e-6)
    assert not weights[data.skewed == 0].any()


def test_other_rows_and_unknown_names_are_refused(res, data):
    with pytest.raises(ValueError, match="leave out data="):
        res.ape("d", overlap=True, data=data[:50])
    with pytest.raises(ValueError, match="height"):
        res.overlap_weights("height")
    with pytest.raises(TypeError, match="one variable"):
        res.overlap_weights(["d", "x"])

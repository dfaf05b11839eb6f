"""The regression of one variable on the others, its selection of terms, and rules that set it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from knpbinary import KNPBinary
from knpbinary._fit.assignment import Splitter, adoption_rule, rule_of
from knpbinary._fit.regressions import OnOthers, forward_selection
from knpbinary._terms.factors import Factors
from knpbinary._terms.ramps import Ramps
from tests.support import close, survey


def test_residuals_are_those_of_weighted_least_squares_without_the_variable():
    data = survey().assign(weight=lambda rows: 1 + rows.index % 3)
    model = KNPBinary.from_formula("y ~ v + z + d | a + b", data, weights="weight")
    regression = OnOthers(model._dataset.sample())
    theirs = smf.wls("z ~ v + d + a + b", data, weights=data.weight).fit()
    target = data[["z"]].to_numpy()
    close(regression.residuals(target, [1])[:, 0], theirs.resid, 1e-6)
    centred = theirs.fittedvalues - np.average(data.z, weights=data.weight)
    close(regression.predicted(regression.coef(target, [1]))[:, 0], centred, 1e-6)


@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_a_candidate_enters_if_its_likelihood_ratio_exceeds_its_cost(margin):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    y = x @ [1.0, 0.2] + rng.normal(size=300)
    ratio = 2 * (sm.OLS(y, x).fit().llf - sm.OLS(y, x[:, 0]).fit().llf)
    both = np.column_stack([x, y])
    costs = np.full(2, ratio + margin)
    chosen = forward_selection(both.T @ both, np.zeros(2), np.ones(2), costs, 300)
    assert chosen == ([0] if margin > 0 else [0, 1])


def ramps_of(x):
    return Ramps(Factors.of_column(0), x, np.ones(len(x)))


def test_the_mean_slope_of_a_ramp_is_the_density_where_it_rises():
    x = np.random.default_rng(0).uniform(0, 4, 20_000)
    ramps = ramps_of(x)
    for rank in np.flatnonzero(ramps.own_variances)[:60:7]:
        slopes = ramps.factor(rank).slopes([x], [np.ones(len(x))], [0])
        assert abs(slopes.mean()) == pytest.approx(0.25, rel=0.1)


def test_no_ramp_rises_where_the_rows_crowd_together():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(5000) < 0.4, rng.normal(0, 0.01, 5000), rng.normal(size=5000))
    ramps = ramps_of(x)
    possible = np.flatnonzero(ramps.own_variances)
    slopes = [ramps.factor(rank).slopes([x], [np.ones(len(x))], [0]).mean() for rank in possible]
    # A narrow ramp in the crowd would have a mean slope of 16.
    assert len(possible) > 20
    assert np.abs(slopes).max() < 1


def splitters_of(data):
    return {
        name: Splitter(pd.factorize(data[name], sort=True)[0], name != "state") for name in data
    }


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("group * after == 1", ["group", "after"]),
        ("score > 0.3", ["score"]),
        ("year >= 2 + 2 * (state % 4)", ["state", "year"]),
        ("score + noise > 0", None),
        ("group * after == 1 or noise > 2.5", None),
    ],
)
def test_a_rule_is_found_only_if_it_is_exact(condition, expected):
    rng = np.random.default_rng(0)
    sizes = {"group": 2, "after": 2, "state": 30, "year": 8}
    data = pd.DataFrame({name: rng.integers(size, size=2000) for name, size in sizes.items()})
    data["score"] = rng.normal(size=2000)
    is_on = data.assign(noise=rng.normal(size=2000)).eval(condition).to_numpy()
    assert rule_of(is_on, np.ones(2000), splitters_of(data)) == expected


@pytest.mark.parametrize("is_lasting", [True, False])
def test_adoption_is_a_rule_however_many_units_and_dates_there_are(is_lasting):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"state": np.arange(2000) // 4, "year": rng.integers(40, size=2000)})
    since = data.year - rng.integers(40, size=500)[data.state]
    is_on = since.between(0, 99 if is_lasting else 9).to_numpy()
    found = adoption_rule(is_on, np.ones(2000), splitters_of(data))
    assert found == (["state", "year"] if is_lasting else None)


def test_a_few_rows_that_a_tree_can_single_out_are_no_rule():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 6))).add_prefix("x")
    assert rule_of(np.arange(300) < 2, np.ones(300), splitters_of(data)) is None

"""Averages over rows that the caller gives, and generalised residuals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from knpbinary import BootstrapWarning, KNPBinary
from tests.support import FORMULA, close, fit, jacobian, may_be_rejected, notes, probit, survey


@pytest.fixture
def other():
    rows = survey(300, seed=5).drop(columns="y")
    return rows[rows.z > -0.5]


def test_averages_are_probits_by_the_delta_method(data, other):
    res = probit("y ~ v + z + d", data)
    theirs = smf.probit("y ~ v + z + d", data).fit(disp=False)

    def averages(params):
        def mean(rows):
            return stats.norm.cdf(params[0] + rows[["v", "z", "d"]] @ params[1:]).mean()

        treated = other[other.d == 1]
        return np.array(
            [
                mean(other),
                mean(other.assign(z=2 * other.z)),
                mean(other.assign(d=1)) - mean(other.assign(d=0)),
                mean(treated) - mean(treated.assign(d=0)),
                mean(other.assign(v=other.v + 1)) - mean(other),
            ]
        )

    tables = [
        res.margins(data=other),
        res.margins({"z": lambda rows: 2 * rows.z}, data=other),
        res.ape("d", data=other),
        res.cape("d", where="d == 1", data=other),
        res.change("v", data=other),
    ]
    gradient = jacobian(averages, theirs.params)
    close([table.params.item() for table in tables], averages(theirs.params.to_numpy()))
    variances = np.diag(gradient @ theirs.cov_params().to_numpy() @ gradient.T)
    close([table.bse.item() for table in tables], np.sqrt(variances))
    assert f"the {len(other)} rows of data=, which are taken as given" in notes(tables[0])


@pytest.mark.slow
@may_be_rejected
def test_the_samples_own_rows_give_its_estimates_with_smaller_errors(data):
    data["wt"] = data.a
    res = fit(data, weights="wt", freq_weights="b", offset="z", formula="y ~ v + d | a")
    for ask in res.ape, res.margins, lambda **given: res.ape("v", trim=0.1, weights="b", **given):
        own, given = ask(), ask(data=data)
        close(given.params, own.params)
        assert np.all(given.bse < own.bse)
    assert "weighted by 'wt', 'b'" in notes(given)
    assert "count equally" in notes(res.margins(data=data.drop(columns=["wt", "b"])))
    with pytest.raises(ValueError, match="add the column 'z'"):
        res.margins(data=data.drop(columns="z"))


def test_they_are_the_means_of_the_effects_at_those_rows(reference, other):
    found = reference.cape(None, by="region", data=other, bias_correction=False)
    by_row = reference.partial_effects(data=other)
    close(found.params, by_row.groupby(other.region).mean().T.to_numpy().ravel())


@pytest.mark.slow
@pytest.mark.parametrize("refit", ["score", "params"])
def test_draws_hold_those_rows_fixed(reference, other, refit):
    drawn = reference.bootstrap(300, refit=refit, rng=0)
    np.testing.assert_allclose(drawn.ape(data=other).bse, reference.ape(data=other).bse, 0.2)


def test_a_draw_without_a_category_cannot_speak_for_new_rows_in_it(data):
    data["rare"] = 0
    data.loc[data.groupby("y").head(2).index, "rare"] = 1
    with pytest.warns(BootstrapWarning):
        drawn = probit("y ~ v + rare", data).bootstrap(60, rng=0)
    assert "lack the category" not in notes(drawn.margins(data=data[data.rare == 0]))
    with pytest.warns(BootstrapWarning, match="lack the category"):
        drawn.margins(data=data[data.rare == 1])


def test_with_instruments_they_average_the_structural_function(data, other):
    data["push"] = data.z + np.random.default_rng(0).normal(size=len(data))
    res = probit("y ~ v + [z ~ push] + d", data, control="linear")
    found = res.margins(by="d", data=other)
    close(found.params, res.predict(other).groupby(other.d).mean())
    one = res.get_prediction(other[:1]).summary_frame()
    close(res.margins(data=other[:1]).bse, one.se)


def test_incomplete_rows_are_counted_and_far_ones_noted(data, other):
    res = probit("y ~ v + z", data)
    gaps = other.assign(z=other.z.mask(other.index < 50))
    found = res.margins(by=gaps.d.to_numpy(), data=gaps)
    close(found.params, res.margins(by="d", data=gaps.dropna()).params)
    assert f"{gaps.z.isna().sum()} were dropped for missing values" in notes(found)
    assert "z is outside the sample's range" in notes(res.ape(data=other.assign(z=other.z + 3)))
    with pytest.raises(ValueError, match="no complete row"):
        res.margins(data=other.assign(z=np.nan))
    with pytest.raises(ValueError, match="no column 'z'"):
        res.margins(data=other.drop(columns="z"))


@may_be_rejected
def test_overlap_is_judged_by_the_sample(data):
    data["d"] = data.d * (data.z < 0)
    res = fit(data)
    assert "no counterpart" in notes(res.ape("d", data=data[data.z > 1]))
    assert "no counterpart" not in notes(res.ape("d", data=data[(data.z < -0.5) & (data.d == 0)]))


@may_be_rejected
def test_a_population_that_differs_in_a_variable_gets_its_products():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 12))).add_prefix("x")
    data["y"] = data.x0 + 0.3 * data.x1 > rng.normal(size=1500)
    res = fit(data, "y ~ " + " + ".join(data.columns[:-1]))
    held = res._fitted.debiased.fit.sieve.remainder.pairs
    name = next(name for name in data.columns[2:-1] if frozenset(["x1", name]) not in held)
    region = data[name] > 1
    given = res.ape("x1", data=data[region])
    close(given.params, res.cape("x1", where=region).params, 1e-3)
    assert given.bse.item() > 1.4 * res.ape("x1").bse.item()


def test_a_model_from_arrays_takes_a_table_with_its_names(data, other):
    res = KNPBinary(data.y, data[["v", "z"]], data[["a"]]).fit(order=0)
    close(res.ape(data=other).params, probit("y ~ v + z | a", data).ape(data=other).params)
    with_offset = KNPBinary(data.y, data[["v"]], offset=data.z).fit(order=0)
    with pytest.raises(ValueError, match="name the offset as a column"):
        with_offset.margins(data=other)


def test_generalised_residuals_are_probits_in_any_units(data):
    theirs = smf.probit("y ~ v + z", data).fit(disp=False)
    res = probit("y ~ I(100 * v) + z", data)
    close(res.resid_generalized, theirs.resid_generalized)
    assert res.resid_generalized.index.equals(data.index)


def test_under_another_distribution_they_are_mills_ratios_at_the_same_probability(data):
    res = KNPBinary.from_formula(FORMULA, data).fit(order=3)
    probability = res.predict()
    density = stats.norm.pdf(stats.norm.ppf(probability))
    close(res.resid_generalized, density / (probability - 1 + data.y), 1e-6)

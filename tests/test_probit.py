"""With no nonparametric part and order 0, everything is statsmodels' Probit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from knpbinary import KNPBinary
from tests.support import close

FORMULA = "e401k ~ inc + age + fsize + marr"


@pytest.fixture(scope="module", params=["nonrobust", "HC0", "cluster"])
def pair(request, pensions):
    keywords = dict(cov_type=request.param)
    if request.param == "cluster":
        keywords["cov_kwds"] = {"groups": np.arange(len(pensions)) % 60}
    ours = KNPBinary.from_formula(FORMULA, pensions).fit(order=0, **keywords)
    return ours, smf.probit(FORMULA, pensions).fit(disp=False, **keywords)


def relative(actual, expected):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=1e-6, atol=1e-12)


def test_fit_statistics_and_residuals(pair):
    ours, probit = pair
    for name in [
        "llf",
        "llnull",
        "llr",
        "prsquared",
        "aic",
        "bic",
        "nobs",
        "df_model",
        "df_resid",
        "resid_response",
        "resid_pearson",
        "resid_dev",
    ]:
        close(getattr(ours, name), getattr(probit, name), 1e-6)
    close(ours.predict(), probit.predict())
    close(ours.pred_table(), probit.pred_table())


def test_coefficient_ratios_and_their_errors(pair):
    ours, probit = pair
    b = probit.params
    for name in ("age", "fsize", "marr"):
        gradient = ((b.index == name) - (b.index == "inc") * b[name] / b.inc) / b.inc
        relative(ours.params[name], b[name] / b.inc)
        relative(ours.bse[name], np.sqrt(gradient @ probit.cov_params() @ gradient))


def test_average_effects_differ_only_by_the_averaging_term(pair):
    ours, probit = pair
    theirs, rows = probit.get_margeff(dummy=True), ours.partial_effects()
    relative(ours.ape().params, theirs.margeff)
    relative(rows.mean(), theirs.margeff)
    centred = (rows - rows.mean()) / len(rows)
    if ours.cov_type == "cluster":
        centred = centred.groupby(np.arange(len(rows)) % 60).sum()
    relative(ours.ape().bse ** 2 - (centred**2).sum(), theirs.margeff_se**2)


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
def test_get_margeff(pair, at, method):
    ours, theirs = (res.get_margeff(at, method, dummy=False) for res in pair)
    relative(ours.margeff, theirs.margeff)
    if at != "overall":
        np.testing.assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5, atol=1e-12)
    if at == "mean":
        assert list(ours.summary_frame()) == list(theirs.summary_frame())


def test_effects_at_chosen_values(pair):
    ours, probit = pair
    expected = probit.get_margeff("mean", atexog={2: 30.0}, dummy=True)
    relative(ours.get_margeff("mean", atexog={"age": 30}).margeff, expected.margeff)


def test_prediction_intervals(pair, pensions):
    ours, theirs = (res.get_prediction(pensions[:20]).summary_frame(alpha=0.1) for res in pair)
    assert list(ours) == list(theirs)
    relative(ours, theirs)


def test_intervals_for_the_errors_cdf_and_quantiles(pair):
    ours, probit = pair
    b, cov = probit.params.to_numpy(), probit.cov_params().to_numpy()
    rows = {"inc": [20.0, 150.0], "age": 0.0, "fsize": 0.0, "marr": 0.0}
    expected = probit.get_prediction(pd.DataFrame(rows)).summary_frame(alpha=0.1)
    cdf = ours.error_dist.cdf_interval(rows["inc"])
    relative(np.column_stack([cdf.params, cdf.bse, cdf.conf_int(0.1)]), expected)
    assert "'F(150)' lies outside" in " ".join(str(cdf).split())
    quantile, value = ours.error_dist.ppf_interval(0.7), (stats.norm.ppf(0.7) - b[0]) / b[1]
    gradient = -np.array([1, value, 0, 0, 0]) / b[1]
    relative([quantile.params, quantile.bse], [[value], [np.sqrt(gradient @ cov @ gradient)]])
    with pytest.raises(ValueError, match="between 0 and 1"):
        ours.error_dist.ppf_interval(95)


@pytest.mark.parametrize("at", ["overall", "mean", "all"])
@pytest.mark.parametrize("method", ["dydx", "eydx"])
def test_counts_and_every_row(pair, pensions, at, method):
    ours, probit = pair
    b, frame = probit.params, pensions[["inc", "age", "fsize", "marr"]]
    index = b.Intercept + (frame.mean() if at == "mean" else frame) @ b[1:]
    response = stats.norm.logcdf if method == "eydx" else stats.norm.cdf
    steps = (response(index + b.fsize) - response(index - b.fsize)) / 2
    found = ours.get_margeff(at, method, dummy=False, count=True)
    relative(found.margeff[..., 2], steps if at == "all" else steps.mean())
    if at == "all":
        relative(*(res.get_margeff(at, method, dummy=False).margeff for res in pair))
        assert found.summary_frame().index.equals(pensions.index)
    elif (at, method) == ("mean", "dydx"):
        theirs = probit.get_margeff(at, dummy=False, count=True)
        relative([found.margeff, found.margeff_se], [theirs.margeff, theirs.margeff_se])


def test_lists_of_chosen_values_cross(pair):
    ours = pair[0].get_margeff("mean", atexog={"age": [30, 50], "fsize": 2})
    for age in (30, 50):
        theirs = pair[1].get_margeff("mean", atexog={2: age, 3: 2}, dummy=True)
        rows = ours.params.index.str.endswith(f"| age = {age}, fsize = 2")
        relative([ours.params[rows], ours.bse[rows]], [theirs.margeff, theirs.margeff_se])

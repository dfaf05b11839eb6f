"""Amounts of money, against closed forms, quadrature and statsmodels' Probit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats

from knpbinary import ExtrapolationWarning, KNPBinary, KNPResults, WeakIdentificationWarning
from knpbinary._inference import refits
from tests.support import bids, close, fit, jacobian, may_be_rejected, notes, probit

pytestmark = pytest.mark.filterwarnings("ignore:.*takes only 5 values")
beyond_the_bids = pytest.mark.filterwarnings("ignore::knpbinary.ExtrapolationWarning")


def fieller(theirs, top, bottom, alpha=0.05):
    """The ratios of minus one coefficient to another that a z test does not reject."""
    b, cov, c = theirs.params, theirs.cov_params(), stats.norm.isf(alpha / 2) ** 2
    terms = np.outer(b, b) - c * cov
    return np.sort(np.roots([terms[bottom][bottom], 2 * terms[top][bottom], terms[top][top]]))


def test_a_constant_has_the_closed_forms_and_fiellers_interval():
    data = bids(800).astype({"yes": int})
    theirs = smf.probit("yes ~ bid", data).fit(disp=0)
    a, b = theirs.params
    with pytest.warns(ExtrapolationWarning, match=r"'mean' \(\d+% above, \d+% below\).*upper=80"):
        found = probit("yes ~ bid", data).wtp(["mean", "median", 0.7])
    close(found.params, [-a / b, -a / b, (stats.norm.ppf(0.3) - a) / b], 1e-6)
    close(found.conf_int()[:2], [fieller(theirs, "Intercept", "bid")] * 2, 1e-4)
    gradient = np.array([-1 / b, a / b**2])
    close(found.bse[:2], np.sqrt(gradient @ theirs.cov_params() @ gradient), 1e-5)
    assert "at the 5 bids 10, 20, 30, 50, 80" in notes(found)


@pytest.mark.slow
@beyond_the_bids
def test_lognormal_statistics_are_mixed_over_the_rows_of_each_group():
    data = bids(800).astype({"yes": int})
    formula = "yes ~ np.log(bid) + z + w"
    theirs, res = smf.probit(formula, data).fit(disp=0), probit(formula, data)
    w = data.w[data.z == 1].to_numpy()

    def by_row(p, statistic):
        middle, sigma = -(p[0] + p[2] + p[3] * w) / p[1], -1 / p[1]
        mean, top = np.exp(middle + sigma**2 / 2), (np.log(60) - middle) / sigma
        if statistic == "clipped":
            return mean * stats.norm.cdf(top - sigma) + 60 * stats.norm.sf(top)
        if statistic == "mean":
            return mean

        def below(t):
            return stats.norm.cdf((t - middle) / sigma)

        t = optimize.brentq(lambda t: below(t).mean() - 0.9, 0, 9, xtol=1e-14)
        return np.exp(t) * (1 + (0.9 - below(t)) / jacobian(lambda t: below(t).mean(), [t]))

    asked = {"mean": dict(), "clipped": dict(upper=60), "quantile": dict(what=0.9)}
    for statistic, keywords in asked.items():
        found, rows = res.wtp(by="z", **keywords), by_row(theirs.params.to_numpy(), statistic)
        gradient = jacobian(lambda p, s=statistic: by_row(p, s).mean(), theirs.params)
        variance = gradient @ theirs.cov_params() @ gradient + rows.var() / len(rows)
        close([found.params.iloc[1], found.bse.iloc[1]], [rows.mean(), variance**0.5], 1e-4)
    same = probit("yes ~ I(3 - 2 * np.log10(bid)) + z + w", data)
    close(same.wtp(["median", "mean"]).conf_int(), res.wtp(["median", "mean"]).conf_int(), 1e-5)
    fixed = res.wtp("median", at={"z": 1, "w": [0, 1]})
    close(res.predict({"z": 1, "w": [0, 1], "bid": fixed.params.to_numpy()}), 0.5)


@pytest.mark.slow
@may_be_rejected
@pytest.mark.parametrize("settings", [dict(order=3), dict(law="smooth")])
@pytest.mark.parametrize("bid", ["bid", "np.log(bid)", "np.log1p(bid)"])
def test_shaped_laws_agree_with_their_own_demand(bid, settings):
    data = bids(600)
    res = KNPBinary.from_formula(f"yes ~ {bid} + z + w", data).fit(**settings)
    if "law" in settings:
        loosened = refits.for_demand(res._fitted)
        res = KNPResults(res.model, replace(res._fitted, debiased=loosened))
    found, grid = res.wtp(["median", "mean"], upper=70), np.linspace(1e-9, 70, 201)
    shares = res.margins({"bid": grid}).params
    close(found.params.iloc[1], integrate.simpson(shares, x=grid), 1e-3)
    close(res.margins({"bid": found.params.iloc[0]}).params, 0.5)
    drawn = res.bootstrap(150, rng=0).wtp(["median", "mean"], upper=70)
    np.testing.assert_allclose(drawn.bse, found.bse, 0.25)
    np.testing.assert_allclose(drawn.conf_int(), found.conf_int(), 0.06)


@pytest.mark.slow
def test_a_law_that_is_normal_by_choice_still_widens_the_median():
    res = fit(bids(1000), "yes ~ np.log(bid) + z + w")
    assert res.tuning.law == "normal"
    fixed = probit("yes ~ np.log(bid) + z + w", bids(1000)).wtp("median").bse.item()
    assert 1.03 < res.wtp("median").bse.item() / fixed < 1.3
    assert 1.03 < res.bootstrap(300, rng=0).wtp("median").bse.item() / fixed < 1.4


def test_a_mean_that_may_be_infinite_is_no_number():
    data = bids(1500)
    data["yes"] = 20 * np.random.default_rng(1).pareto(0.8, 1500) > data.bid
    res = fit(data, "yes ~ np.log(bid)")
    with pytest.warns(ExtrapolationWarning, match="may be infinite.*upper="):
        found = res.wtp(["mean", "median"])
    assert found.summary_frame().loc["mean"].isna().all()
    assert (
        found.conf_int().loc["median", 0] < 20 * (2**1.25 - 1) < found.conf_int().loc["median", 1]
    )
    for beyond in (dict(what=0.9), dict(upper=500)):
        with pytest.warns(ExtrapolationWarning, match="do not reach"):
            res.wtp(**beyond)


@pytest.mark.slow
def test_values_are_ratios_with_fiellers_intervals():
    data = bids(800).astype({"yes": int})
    theirs = smf.probit("yes ~ bid + z + w", data).fit(disp=0)
    found = probit("yes ~ bid + z + w", data).value_of()
    close(found.params, -theirs.params[["z", "w"]] / theirs.params.bid, 1e-6)
    for alpha in (0.05, 0.3):
        close(found.conf_int(alpha), [fieller(theirs, k, "bid", alpha) for k in "zw"], 1e-4)
    close(found.pvalues, theirs.pvalues[["z", "w"]], 1e-5)
    groups = probit("yes ~ bid + z * w", data)
    close(groups.value_of("w", by="z").params, np.cumsum(groups.params[["w", "z:w"]]), 1e-6)
    logs = probit("yes ~ np.log(bid) + z", data)
    medians = logs.wtp("median", at={"z": [0, 1]}).params
    close(logs.value_of("z").params, np.diff(medians), 1e-6)


@pytest.mark.slow
def test_a_weak_price_gives_an_unbounded_interval():
    data = bids(300).assign(price=np.random.default_rng(3).normal(size=300))
    res = probit("yes ~ price + w", data)
    for source in (res, res.bootstrap(99, rng=0)):
        with pytest.warns(ExtrapolationWarning), pytest.warns(WeakIdentificationWarning):
            value = source.value_of("w")
        assert value.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
        assert "is weak" in notes(value)


@pytest.mark.slow
def test_the_demand_plot_has_the_observed_shares_and_passes_through_the_median():
    data = bids(800)
    res = fit(data, "yes ~ np.log(bid) + z | w")
    curve, points = res.plot_demand().axes[0].lines
    close(points.get_xydata(), data.groupby("bid").yes.mean().reset_index())
    close(np.interp(res.wtp("median").params, *curve.get_data()), 0.5, 1e-3)
    lines = res.plot_demand(by="z").axes[0].lines
    close(lines[3].get_ydata(), pd.crosstab(data.bid, data.z, data.yes, aggfunc="mean")[1])


def test_bad_requests():
    data = bids(300)
    res = probit("yes ~ bid + z", data)
    for call, message in [
        (lambda: res.wtp("mode"), "Ask for"),
        (lambda: res.wtp(1.5), "between 0 and 1"),
        (lambda: res.wtp("median", upper=50), "goes with the mean"),
        (lambda: res.wtp(upper=-1), "positive"),
        (lambda: res.wtp(at={"bid": 10}), "cannot hold"),
        (lambda: res.value_of("bid"), "money itself"),
        (lambda: probit("I(~yes) ~ bid", data).wtp(), "no price"),
        (lambda: probit("yes ~ z + bid", data).wtp(), "special regressor"),
        (lambda: probit("yes ~ bid + bid:z", data).wtp(), "alone"),
        (lambda: probit("yes ~ np.sqrt(bid)", data).wtp(), r"np.log\(bid\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

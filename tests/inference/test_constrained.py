"""Estimates, intervals and tests under constraints on the shape of g."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

from knpbinary import KNPBinary, SpecificationWarning
from knpbinary._fit.cone import ShapeCone
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._questions.effects import projection
from tests.support import close, fit, may_be_rejected, notes, purchases

FORMULA = "y ~ v + d | price + quality + idle"
SHAPES = {"price": "decreasing", "idle": "increasing"}


@pytest.fixture(scope="module")
def data():
    return purchases(1500, seed=2)


@pytest.fixture(scope="module")
def res(data):
    return fit(data, FORMULA, constraints=SHAPES)


@pytest.fixture(scope="module")
def free(data):
    """The same model, with a search that finds no restriction broken."""
    with mock.patch.object(ShapeCone, "is_broken_by", return_value=False):
        return fit(data, FORMULA, constraints=SHAPES)


def signed(ratios, sign):
    """Unit normal estimates of means whose sign is known, and those estimates cut off at zero."""
    estimates = sign * np.maximum(sign * ratios, 0)
    deviations = np.ones((1, len(ratios)))
    signs = np.full(len(ratios), sign)
    return SamplingDistribution(deviations, shift=ratios - estimates, signs=signs), estimates


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mean", [0.0, 0.3, 1.0, 2.5, 8.0])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_an_interval_with_a_known_sign_has_its_level_at_every_mean(sign, mean, alpha):
    errors = special.ndtri((np.arange(4000) + 0.5) / 4000)
    sampling_dist, estimates = signed(sign * mean + errors, sign)
    low, high = sampling_dist.bounds(estimates, alpha).T
    assert np.all(sign * np.r_[low, high] >= 0)
    close(np.mean((low <= sign * mean) & (sign * mean <= high)), 1 - alpha, 5e-4)
    leaves_out_zero = (low > 0) | (high < 0)
    assert np.array_equal(leaves_out_zero, sampling_dist.pvalues(estimates) < alpha)


@pytest.mark.slow
def test_effects_and_margins_have_the_shapes(res, free, data):
    grid = {"idle": np.linspace(-2.5, 2.5, 21)}
    unconstrained = fit(data, FORMULA).margins(grid, by="d")
    assert np.diff(unconstrained.params.to_numpy().reshape(-1, 2), axis=0).min() < 0
    assert np.diff(res.margins(grid, by="d").params.to_numpy().reshape(-1, 2), axis=0).min() > -1e-7
    assert res.partial_effects("idle").idle.min() > -1e-4
    assert np.diff(res.g_profile("idle").g).min() > -1e-4
    for table in res.cape("idle", by="d", at=grid), res.change("idle", by="d"):
        assert table.params.min() > -1e-5
        assert table.conf_int().min(axis=None) > -1e-5
    assert res.change("idle", -1).conf_int().max(axis=None) <= 1e-9
    assert res.change("price", scale="ratio").conf_int().max(axis=None) <= 1
    line = res.plot_probability("idle", average=True).axes[0].lines[0]
    assert np.diff(line.get_ydata()).min() > -1e-7


def test_other_variables_and_all_intervals_have_the_unconstrained_fit_s_values(res, free):
    assert not np.allclose(res.predict(), free.predict(), atol=1e-3)
    questions = [
        lambda one: one.ape(["v", "d", "quality"]),
        lambda one: one.margins({"quality": [-1, 1]}),
        lambda one: one.change("d", scale="odds"),
    ]
    for ask in questions:
        ours, theirs = ask(res), ask(free)
        close(ours.summary_frame(), theirs.summary_frame(), 1e-6)
    ours, theirs = (one.cape("price", by="d") for one in (res, free))
    close(ours.t_test([1, -1]).pvalue, theirs.t_test([1, -1]).pvalue, 1e-6)
    close(ours.wald_test([1, -1]).pvalue, theirs.wald_test([1, -1]).pvalue, 1e-6)
    assert "rest on the unconstrained fit" in notes(ours)


@pytest.mark.slow
def test_values_in_money_have_the_shapes(res, data):
    grid = {"idle": np.linspace(-2.5, 2.5, 9)}
    assert fit(data, FORMULA).value_of("idle", at=grid).params.min() < -3e-3
    frame = res.value_of("idle", at=grid).summary_frame()
    assert frame.effect.min() > -1e-3
    assert frame.effect.between(frame.ci_lower, frame.ci_upper).all()


def test_an_interval_holds_its_estimate(res, data):
    frame = res.ape("idle", at={"idle": [-2.5, 0, 2.5]}).summary_frame()
    assert frame.effect.between(frame.ci_lower, frame.ci_upper).all()
    for which in "mean", "linear":
        frame = res.get_prediction(data[:200], which=which).summary_frame()
        assert frame.predicted.between(frame.ci_lower - 1e-12, frame.ci_upper + 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize("refit", ["score", "params"])
def test_the_bootstrap_draws_the_unconstrained_fit(res, free, refit):
    ours, theirs = (one.bootstrap(39, refit=refit, rng=0, interval="basic") for one in (res, free))
    close(ours.ape().params, res.ape().params)
    close(ours.ape().bse, theirs.ape().bse, 1e-6)
    assert ours.ape("idle").conf_int().min(axis=None) >= 0


def test_each_constraint_has_a_row_in_check(res):
    pvalues = res.check().pvalue
    assert pvalues["g is decreasing in price"] > 0.05
    assert pvalues["g is increasing in idle"] > 0.05


def test_the_test_of_a_line_is_the_one_sided_z_test(data):
    model = KNPBinary.from_formula("y ~ v | d", data[:700], constraints={"d": "decreasing"})
    found = model.fit().check().loc["g is decreasing in d"]
    main = fit(data[:700], "y ~ v | d")._fitted.main
    ratio = abs(main.fit.coef[2]) / np.linalg.norm(main.cov_factor[:, 2])
    close(found.statistic, ratio, 1e-6)
    np.testing.assert_allclose(found.pvalue, stats.norm.sf(ratio), rtol=0.25)


@pytest.mark.parametrize("spec", ["adaptive", "paper"])
def test_a_false_shape_is_rejected_and_a_true_one_is_not(spec):
    constraints = {"exper": ["increasing", "convex"]}
    model = KNPBinary.from_formula(
        "y ~ v | exper", purchases(3000), constraints=constraints, spec=spec
    )
    settings = {"order": 0, "n_components": 5, "radius": 10} if spec == "paper" else {}
    with pytest.warns(SpecificationWarning) as caught:
        pvalues = model.fit(**settings).check().pvalue
    assert [str(one.message)[:41] for one in caught] == [
        "The data reject that g is convex in exper"
    ]
    assert pvalues["g is increasing in exper"] > 0.05


@pytest.mark.slow
@may_be_rejected
def test_relax_moves_a_constrained_variable_and_keeps_the_others(data):
    first = fit(data, "y ~ v + price + d | idle", constraints={"idle": "increasing"})
    relaxed = first.relax("d", constraints={"price": "decreasing"})
    direct = fit(data, "y ~ v | price + d + idle", constraints=SHAPES)
    close(relaxed.predict(), direct.predict(), 1e-4)
    added = direct.relax([], constraints={"price": ["decreasing", "convex"]})
    assert "decreasing and convex in price; increasing in idle" in notes(added)


def test_the_benchmarks_of_a_constrained_fit_are_statsmodels_own(res, data):
    formula = FORMULA.replace("|", "+")
    effects = res.compare_probit(["price", "d"]).effects
    probit = smf.probit(formula, data).fit(disp=False).get_margeff(dummy=True)
    close(effects["Probit"].params, probit.summary_frame()["dy/dx"][["price", "d"]], 1e-6)
    linear = smf.ols(formula, data).fit(cov_type="HC0")
    close(effects["LPM"].params, linear.params[["price", "d"]])
    close(effects["LPM"].conf_int(), linear.conf_int().loc[["price", "d"]], 1e-6)


def test_an_effect_of_the_wrong_sign_is_zero_and_such_margins_are_pooled(data):
    shapes = {"quality": "decreasing"}
    with pytest.warns(SpecificationWarning):
        res = fit(data.assign(quality=data.v), "y ~ d | price + quality", constraints=shapes)
    free = res.margins({"quality": 0.0}).params.item(), res.margins({"quality": 1.0}).params.item()
    assert free[0] < free[1]
    close(res.margins({"quality": [0.0, 1.0]}).params, np.mean(free))
    for table in res.ape("quality"), res.change("quality"), res.change("quality", (0, 1)):
        assert table.params.item() == 0
        assert "one-sided" in notes(table)


def test_pooling_is_the_least_squares_projection():
    values = np.random.default_rng(0).normal(size=12)
    steps = np.tril(np.ones((12, 12)))
    best = optimize.lsq_linear(steps, values, (np.r_[-np.inf, np.zeros(11)], np.inf), "bvls")
    close(projection._isotonic(values), steps @ best.x)


@pytest.mark.slow
@may_be_rejected
def test_predictions_have_the_shape_at_combinations_that_no_row_has():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["price", "a"])
    data["b"] = 0.8 * data.a + 0.6 * rng.normal(size=3000)
    slope = -0.8 - 0.45 * (data.a - data.b)
    data["y"] = 1 * (slope * data.price > rng.normal(size=3000))
    res = fit(data, "y ~ 1 | price + a + b", constraints={"price": "decreasing"})
    new = pd.DataFrame(rng.uniform(-3, 3, (2000, 3)), columns=["price", "a", "b"])
    assert res.partial_effects("price", new).price.max() < 1e-3


@pytest.mark.slow
@may_be_rejected
def test_one_far_row_does_not_flatten_the_curve():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(800, 2)), columns=["v", "w"])
    data["y"] = 1 * (data.v + np.tanh(data.w) > rng.normal(size=800))
    grid = pd.DataFrame({"v": 0.0, "w": [-1.0, 1.0]})
    expected = fit(data, "y ~ v | w").predict(grid)
    data.loc[0, ["w", "y"]] = [99, 0]
    close(fit(data, "y ~ v | w", constraints={"w": "increasing"}).predict(grid), expected, 0.04)

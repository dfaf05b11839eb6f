"""Models without a special regressor, which are on Probit's scale."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from knpbinary import KNPBinary
from knpbinary._questions import error_distribution, functionals
from knpbinary.exceptions import PerfectSeparationWarning
from knpbinary.simulate import Design
from tests.support import close, fit, jacobian, may_be_rejected, notes, probit, survey

FORMULA = "y ~ d + v + z | a + b"


@pytest.fixture(scope="module", params=[dict(order=0), dict(order=3), dict(law="smooth")], ids=str)
def res(request):
    return KNPBinary.from_formula(FORMULA, survey()).fit(**request.param)


@pytest.mark.parametrize(
    ("formula", "special"),
    [("y ~ d + v + a", None), ("y ~ region + v", None), ("y ~ v + d", False)],
)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_it_is_probit_coefficient_for_coefficient(data, formula, special, cov_type):
    ours = KNPBinary.from_formula(formula, data, special=special).fit(order=0, cov_type=cov_type)
    theirs = smf.probit(formula, data).fit(disp=False, cov_type=cov_type, tol=1e-12)
    assert ours.model.special is None
    assert ours.sign is None
    assert ours.params.index.tolist() == theirs.params.index.tolist() == ours.model.exog_names
    close(ours.model.exog, theirs.model.exog)
    close(ours.params, theirs.params, 1e-6)
    close(ours.cov_params(), theirs.cov_params(), 1e-6)
    close(ours.fittedvalues, theirs.fittedvalues, 1e-6)
    close([ours.llf, ours.aic, ours.df_model], [theirs.llf, theirs.aic, theirs.df_model])
    close(ours.model.hessian(ours.params), theirs.model.hessian(theirs.params), 1e-5)
    close(ours.compare_probit().coefficients.Probit, theirs.params[1:], 1e-6)
    new = data[:5]
    close(*(r.get_prediction(new, which="linear").se for r in (ours, theirs)), 1e-6)


def test_arrays_with_a_dummy_first_or_no_linear_part(data):
    x, w = sm.add_constant(data[["d", "v"]].to_numpy()), data[["v", "a"]].to_numpy()
    ours = KNPBinary(data.y.to_numpy(), x).fit(order=0)
    close(ours.params, sm.Probit(data.y, x).fit(disp=False).params, 1e-6)
    assert KNPBinary(data.y, data[["v", "d"]], special=False).special is None
    expected = fit(data, "y ~ 1 | v + a").predict()
    for linear in (None, np.ones(600)):
        alone = KNPBinary(data.y, linear, w).fit()
        close(alone.predict(exog_np=w), expected)
        close(alone.predict(linear, w), expected)


def test_a_named_category_and_the_paper_still_need_a_special_regressor(data):
    with pytest.raises(ValueError, match="'region' is categorical"):
        KNPBinary.from_formula("y ~ region + v", data, special="region")
    with pytest.raises(ValueError, match="without a special regressor"):
        KNPBinary.from_formula("y ~ 1 | a", data, spec="paper")


def test_the_parts_add_up(res, data):
    names = ["d", "v", "z"]
    index = res.params["Intercept"] + data[names] @ res.params[names] + res.g_hat(data)
    close(res.fittedvalues, index)
    close(res.error_dist.cdf(index), res.predict())
    close(res.g_hat(data[["a", "b"]].mean().to_numpy()), 0)
    close(res.g_profile("a", at={"a": [2.0], "b": 30}).g, res.g_hat({"a": [2.0], "b": [30]}))
    slope = jacobian(lambda point: res.g_hat(point)[0], [2.0, 30.0])
    close(res.g_gradient([2.0, 30.0])[0], slope, 1e-5)


@pytest.mark.slow
def test_the_likelihood_and_its_derivatives(res):
    model = res.model
    for params in (np.asarray(res.params), res.sieve_params):
        close(model.loglike(params * (1 + 1e-13)), res.llf)
        moved = params * 1.05 + 0.01
        close(model.score(moved), jacobian(model.loglike, moved), 1e-4)
        close(model.hessian(moved), jacobian(model.score, moved, 1e-7), 1e-3)


@pytest.mark.slow
def test_the_delta_method_includes_the_change_of_scale(res):
    base, x = res._fitted.main.fit, res.model._dataset.x.take(slice(4))
    p, points = len(base.coef), np.array([0.2, 0.6])

    def moved(step):
        return replace(
            base, coef=base.coef + step[:p], distribution=base.distribution.moved(step[p:])
        )

    for quantity in (
        functionals.Coefficients(base),
        functionals.Index(x),
        functionals.Index(x, intercept=False),
        error_distribution.ErrorCdf(points),
        error_distribution.ErrorQuantiles(points),
    ):
        numeric = jacobian(lambda step, q=quantity: q.value(moved(step)), np.zeros(base.size))
        close(quantity.linearise(base).jacobian, numeric, 1e-4)


@pytest.mark.slow
def test_the_scale_stays_near_probits_under_a_law_with_two_peaks():
    data = Design("IB").sample(5000, 0)
    model = KNPBinary.from_formula("y ~ v + w1", data, special=False)
    assert model.fit().tuning.law == "smooth"
    res = model.fit(law="hermite")
    theirs = smf.probit("y ~ v + w1", data).fit(disp=False).params
    assert res.tuning.law == "hermite"
    np.testing.assert_allclose(res.params[["v", "w1"]], theirs[["v", "w1"]], rtol=0.3)
    z = stats.norm.ppf(data.y.mean()) + np.linspace(-0.75, 0.75, 9)
    close(np.polyfit(z, res.error_dist.ppf(stats.norm.cdf(z)), 1), [1, 0], 1e-6)


@pytest.mark.slow
def test_effects_do_not_depend_on_having_a_special_regressor(data):
    with_v = KNPBinary.from_formula(FORMULA, data, special="v").fit(order=3).ape()
    without = KNPBinary.from_formula(FORMULA, data).fit(order=3).ape()
    close(without.summary_frame(), with_v.summary_frame().loc[without.params.index], 1e-3)


@may_be_rejected
def test_dummies_alone_keep_the_normal_law_and_give_the_shares(data):
    res = fit(data, "y ~ d")
    assert res.tuning.law == "normal"
    close(res.ape().params, np.diff(data.groupby("d").y.mean()), 1e-6)
    assert res.check().empty
    assert "Probit's scale" in notes(res)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ 1 | v + a", "y ~ d + region | v + a"])
def test_everything_else_works(data, formula):
    res = fit(data, formula)
    for refit in ("params", "basis", "tuning"):
        boot = res.bootstrap(12, refit=refit, rng=0)
        np.testing.assert_allclose(boot.bse[:2], res.bse[:2], rtol=0.6)
    assert "Intercept" in str(res.summary())
    assert "In units" not in str(res.compare_probit(holdout=True).summary())
    assert res.plot_g("a").axes[0].get_ylabel() == "g, on Probit's scale"
    assert res.plot_error_density().axes[0].get_xlabel() == "error, on Probit's scale"
    for plot in (res.plot_probability, res.plot_g_surface, res.plot_calibration):
        assert plot().axes
    expected = res.predict(data)
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.model.special is None
    close(loaded.predict(data), expected)
    close(KNPBinary.from_formula(formula, data).fit(res.params + 0.1).predict(), expected, 1e-4)


def test_separation_blanks_the_right_row(data):
    with pytest.warns(PerfectSeparationWarning):
        res = probit("y ~ s + d + v", data.assign(s=data.y * (data.b > 55)))
    assert res.bse.isna().tolist() == [False, True, False, False]
    rows = {row[0]: row[1:] for row in res.summary().tables[1].data}
    assert not any(rows["s"][1:])
    assert all(rows["d"] + rows["Intercept"])

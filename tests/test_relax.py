import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from knpbinary import KNPBinary
from knpbinary.exceptions import CollinearityWarning
from tests.support import FORMULA, PAPER, close, fit, may_be_rejected, notes, probit

pytestmark = may_be_rejected


@pytest.mark.slow
def test_it_recovers_a_hump_in_v():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["v", "w"])
    index = 0.5 * data.v - 0.3 * data.v**2 + 0.4 * data.w
    res = fit(data.assign(y=index > rng.normal(size=3000)), "y ~ v | w")
    mended, p = res.relax(), stats.norm.cdf(index)
    assert np.std(mended.predict() - p) < 0.025 < np.std(res.predict() - p) / 2
    truth = np.mean(stats.norm.pdf(index) * (0.5 - 0.6 * data.v))
    effects = mended.ape()
    assert abs(effects.params["v"] - truth) < 2 * effects.bse["v"]
    assert res.model.formula == "y ~ v | w"


@pytest.mark.parametrize(
    ("formula", "variables", "expected", "special"),
    [
        (FORMULA, None, "y ~ 1 | v + z + d + a + b", None),
        (FORMULA, "z", "y ~ v + d | z + a + b", "v"),
        (FORMULA, ["v", "a"], "y ~ z + d | v + a + b", None),
        ("y ~ d + z | a", "d", "y ~ z | d + a", None),
        ("y ~ v + region + np.log(a)", None, "y ~ 1 | v + region + np.log(a)", None),
        ("y ~ v + I(v**2) + v:d + d", None, "y ~ I(v ** 2) + v:d | v + d", None),
        ("y ~ v + I(b > 40) + b | a", "b", "y ~ v + I(b > 40) | b + a", "v"),
        ("y ~ v + bs(z, df=4) | a", None, "y ~ bs(z, df=4) | v + a", None),
        ("y ~ v + C(firm // 5) | a", None, "y ~ 1 | v + C(firm // 5) + a", None),
        ("y ~ v + C(firm // 4) | a", None, "y ~ C(firm // 4) | v + a", None),
    ],
)
def test_it_is_the_fit_of_the_formula_that_it_shows(data, formula, variables, expected, special):
    res = probit(formula, data).relax(variables)
    assert (res.model.formula, res.model.special) == (expected, special)
    shown = re.search(r'the model "(.*)"( with special=False)?', notes(res))
    assert shown[1] == expected
    again = probit(shown[1], data, special=False if shown[2] else None)
    close(again.predict(), res.predict())
    close(again.ape().summary_frame(), res.ape().summary_frame())


@pytest.mark.slow
def test_rows_weights_clusters_and_settings_stay(data):
    data = data.assign(z=data.z.where(data.index > 4), firm=data.firm.where(data.index < 590))
    model = dict(subset=data.b > 20, weights="a", freq_weights=1 + data.d, kernel="matern52")
    settings = dict(cluster="firm", use_t=True, law="smooth")
    res = KNPBinary.from_formula(FORMULA, data, **model).fit(**settings).relax()
    direct = KNPBinary.from_formula("y ~ 1 | v + z + d + a + b", data, **model).fit(**settings)
    close(res.ape().summary_frame(), direct.ape().summary_frame())
    assert res.predict().index.equals(direct.predict().index)
    assert str(res.ape().summary()) == str(direct.ape().summary())
    assert "moving 'v', 'z', 'd' into g" in notes(res)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@pytest.mark.slow
def test_large_sets_of_dummies_stay_linear_however_they_are_coded(data):
    dummies = pd.get_dummies(data.firm // 4, prefix="g", drop_first=True, dtype=float)
    res = KNPBinary(data.y, data[["v", "d"]].join(dummies), data.a).fit(order=0)
    assert res.relax().model.exog_np_names == ["v", "d", "a"]
    assert "Still linear: 'g_1'" in notes(res.relax())
    assert res.relax("g_3").model.exog_np_names == ["g_3", "a"]


def test_a_model_from_arrays_takes_the_same_inputs_after(data):
    x, w = data[["v", "z"]].to_numpy(), data[["a"]].to_numpy()
    res = KNPBinary(data.y.to_numpy(), x, w, w_star=2.0, bandwidth=1.5).fit().relax()
    close(res.predict(x, w), fit(data, "y ~ 1 | v + z + a").predict(), 1e-6)
    close(res.g_hat([*x.mean(axis=0), 2.0]), 0)
    assert 'the model "y ~ 1 | x1 + x2 + w1"' in notes(res)


@pytest.mark.slow
def test_the_papers_fit_relaxes_to_the_default(data, reference):
    res = KNPBinary.from_formula(FORMULA, data, spec="paper").fit(**PAPER).relax()
    assert res.model.spec == "adaptive"
    assert "default specification" in notes(res)
    close(res.predict(), reference.relax().predict())


def test_dropped_columns_are_not_warned_of_twice(data):
    with pytest.warns(CollinearityWarning):
        res = probit("y ~ v + z + copy | a", data.assign(copy=2 * data.z))
    assert "'copy' is collinear" in notes(res.relax())


@pytest.mark.parametrize(
    ("formula", "variables", "message"),
    [
        ("y ~ 1 | v + a", None, "nothing to relax"),
        (FORMULA, "a", "nothing to relax"),
        (FORMULA, [], "nothing to relax"),
        ("y ~ v + np.log(a)", "np.log(a)", "not a variable.*'v', 'a'"),
        ("y ~ v + bs(z, df=4)", "z", "spline"),
    ],
)
def test_what_cannot_be_relaxed(data, formula, variables, message):
    with pytest.raises(ValueError, match=message):
        probit(formula, data).relax(variables)


def test_it_needs_the_data(data):
    res = probit(FORMULA, data)
    res.remove_data()
    for method in (res.relax, res.check):
        with pytest.raises(ValueError, match="remove_data"):
            method()

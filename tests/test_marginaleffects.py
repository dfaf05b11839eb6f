"""The marginaleffects package gives our numbers, less the variation of an average."""

import warnings

import numpy as np
import pytest

from knpbinary import KNPBinary
from knpbinary.exceptions import ValueWarning
from tests.support import close, may_be_rejected, probit, survey

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    me = pytest.importorskip("marginaleffects")

pytestmark = [may_be_rejected, pytest.mark.filterwarnings("ignore::DeprecationWarning")]


@pytest.fixture(scope="module", params=[dict(law="smooth"), dict(order=2, cluster="firm")])
def res(request):
    data = survey().assign(k=lambda d: d.b % 3).rename(columns={"z": "odd name"})
    formula = "y ~ center(v) + Q('odd name') + d + region + C(k) | np.log(a) + b"
    return KNPBinary.from_formula(formula, data).fit(**request.param)


def agree(theirs, ours, res):
    """Our errors without their last rows, which hold the variation of the average."""
    own = ours._sampling_dist.deviations[: len(res._fitted.debiased.cov_factor)]
    np.testing.assert_allclose(theirs["estimate"], ours.params, rtol=1e-3)
    np.testing.assert_allclose(theirs["std_error"], np.linalg.norm(own, axis=0), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v", "odd name", "a", "d", "region", "k"])
def test_average_slopes(res, name):
    theirs, ours = me.avg_slopes(res.to_marginaleffects(), variables=name), res.ape(name)
    agree(theirs, ours, res)
    if name in ("d", "region", "k"):
        np.testing.assert_allclose(theirs["std_error"], ours.bse, rtol=0.03)


@pytest.mark.slow
def test_average_predictions_and_comparisons(res):
    model = res.to_marginaleffects()
    agree(me.avg_predictions(model, by="region"), res.margins(by="region"), res)
    grid = {"b": [30, 50]}
    agree(me.avg_predictions(model, variables=grid, by="b"), res.margins(grid), res)
    agree(me.avg_comparisons(model, variables={"b": [30, 50]}), res.change("b", (30, 50)), res)
    ratio = me.avg_comparisons(model, variables="d", comparison="ratio")
    agree(ratio, res.change("d", scale="ratio"), res)
    assert len(me.avg_slopes(model)) == len(res.ape().params)


@pytest.mark.slow
def test_weights_and_offsets(data):
    res = probit("y ~ v + z", data, weights="a", offset=data.b / 50)
    with pytest.warns(ValueWarning, match="wts='knp_weights'"):
        model = res.to_marginaleffects()
    agree(me.avg_slopes(model, variables="z", wts="knp_weights"), res.ape("z"), res)
    close(me.predictions(model)["estimate"], res.predict())
    with pytest.raises(ValueError, match=r"fit\(\)"):
        me.avg_slopes(model, vcov="HC3")


def test_unused_columns_change_nothing(data):
    res = probit("y ~ v + z", data.assign(remark=data.region.where(data.v > 0), group=data.d))
    model = res.to_marginaleffects()
    agree(me.avg_predictions(model), res.margins(), res)
    agree(me.avg_predictions(model, by="group_"), res.margins(by="group"), res)
    with pytest.raises(ValueError, match="reserves the name 'type'"):
        probit("y ~ v + type", data.assign(type=data.d)).to_marginaleffects()


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_code_is_its_level_and_not_a_position(data, kind):
    data = data.assign(k=(2 + data.b % 3).astype(kind)).drop(columns="region")
    res = probit("y ~ v + C(k)", data)
    model = res.to_marginaleffects()
    agree(me.avg_comparisons(model, variables={"k": [2, 4]}), res.change("k", (2, 4)), res)
    close(me.predictions(model, newdata=data[:20])["estimate"], res.predict()[:20])
    assert len(me.predictions(model, newdata="mean")) == 1


@pytest.mark.parametrize("terms", ["I(b > 40)", "b + I(b >= 40)"])
def test_a_step_gets_no_slope(data, terms):
    res = probit(f"y ~ v + {terms}", data)
    with pytest.warns(ValueWarning, match="'b' enters through a step"):
        slopes = me.avg_slopes(res.to_marginaleffects())
    close(slopes["estimate"], [np.nan, res.ape("v").params.item()], 1e-5)


def test_a_slope_at_a_heap_is_ours(data):
    data = data.assign(a=data.a * data.d, y=data.y | ((data.d == 0) & (data.z > 0)))
    res = KNPBinary.from_formula("y ~ v | a", data).fit()
    agree(me.avg_slopes(res.to_marginaleffects(), variables="a"), res.ape("a"), res)


@pytest.mark.parametrize("how", [{"panel": "firm"}, {}])
def test_new_rows_of_a_panel_or_of_fixed_effects(how):
    polars = pytest.importorskip("polars")
    data = survey(1800).assign(firm=lambda d: d.index // 72)
    res = probit("y ~ v + z" + ("" if how else " + C(firm)"), data, **how)
    rows = data.loc[::300, ["v", "z", "firm"]]
    found = me.predictions(res.to_marginaleffects(), newdata=polars.from_pandas(rows))
    close(found["estimate"], res.predict(rows))

import numpy as np
import pytest

from knpbinary import ExtrapolationWarning
from tests.support import close, fit, survey


@pytest.fixture(scope="module")
def res():
    return fit(survey(), "y ~ v + standardize(z) + region + C(d) | a + np.log(b)")


@pytest.mark.slow
def test_rows_are_matched_by_name_in_any_form(res, data):
    expected = res.predict()
    close(res.predict(data.drop(columns="y").iloc[:, ::-1].assign(extra="x")), expected)
    close(res.predict(data[data.region == "south"]), expected[data.region == "south"])
    close(res.predict(data.iloc[7]), expected[7:8])
    close(res.predict(data.iloc[7].to_dict()), expected[7:8])
    assert res.predict(data[:0]).shape == (0,)
    assert res.get_prediction(data[:0]).summary_frame().shape == (0, 4)
    assert len(res.partial_effects(data=data[:0])) == len(res.g_gradient(data[:0])) == 0


def test_missing_values_stay_in_place(res, data):
    data.loc[1, "a"], data.loc[3, "region"] = np.nan, None
    expected = res.predict().mask(data.index.isin([1, 3]))
    close(res.predict(data), expected)
    close(res.predict(data.to_dict("list")), expected)
    close(res.get_prediction(data).summary_frame().predicted, expected)
    assert res.partial_effects(data=data).v.isna().equals(expected.isna())
    assert res.g_hat(data).isna().sum() == 1


def test_unseen_levels_and_absent_columns(res, data):
    with pytest.raises(ValueError, match="'region' has the level 'west'"):
        res.predict(data.assign(region="west"))
    with pytest.raises(ValueError, match=r"'C\(d\)' has the level 2"):
        res.predict(data.assign(d=2))
    with pytest.raises(ValueError, match="no column 'a'"):
        res.predict(data.drop(columns="a"))


def test_extrapolation_warns_once(res, data):
    with pytest.warns(ExtrapolationWarning, match="600 rows.*'a'") as caught:
        p = res.predict(data.assign(a=1e4 * data.a))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert p.between(0, 1).all()


@pytest.mark.parametrize(("inside", "outside"), [(0.1, -0.1), (5.9, 6.1)])
def test_extrapolation_starts_a_quarter_of_the_range_beyond_either_end(res, data, inside, outside):
    res.predict(data.assign(a=inside))
    with pytest.warns(ExtrapolationWarning):
        res.predict(data.assign(a=outside))

"""What cannot be estimated is NaN, and every caveat stands under the table of effects."""

import warnings

import numpy as np
import pandas as pd
import pytest

from knpbinary import ExtrapolationWarning, KNPBinary, WeakIdentificationWarning
from knpbinary.exceptions import CollinearityWarning, PerfectSeparationWarning
from tests.support import FORMULA, close, notes, probit, survey


def missing(effects):
    frame = effects.summary_frame()
    assert frame.isna().all(axis=1).equals(frame.isna().any(axis=1))
    return list(frame.index[frame.isna().any(axis=1)])


@pytest.mark.parametrize("terms", ["treated + state", "state + treated", "state | treated + a"])
@pytest.mark.parametrize("levels", [[0, 1, 2, 3], [2, 3, 1, 0]])
def test_a_treatment_nested_in_fixed_effects(data, terms, levels):
    data = data.assign(state=pd.Categorical(data.firm % 4, levels), treated=data.firm % 2)
    with pytest.warns(CollinearityWarning):
        res = probit(f"y ~ v + z + {terms}", data)
    for effects in (res.ape(), res.get_margeff("mean"), res.bootstrap(3, rng=0).ape()):
        assert {"treated"} <= set(missing(effects)) <= set(effects.params.index) - {"v", "z", "a"}
        assert "nested in fixed effects" in notes(effects)
    if "|" not in terms:
        close(
            res.ape("z").summary_frame(), probit("y ~ v + z + state", data).ape("z").summary_frame()
        )


def test_an_empty_cell_spares_the_regions_that_do_not_need_it(data):
    data = data[(data.region != "south") | (data.d == 0)]
    with pytest.warns(CollinearityWarning):
        res = probit("y ~ v + region * d", data)
    assert missing(res.ape()) == ["region[T.south]", "d"]
    effects = res.cape("d", by="region")
    assert missing(effects) == ["d | region = south"]
    east = data[data.region == "east"]
    close(
        effects.params.iloc[0],
        (res.predict(east.assign(d=1)) - res.predict(east.assign(d=0))).mean(),
    )
    close(effects.t_test("d | region = east").pvalue, effects.pvalues.iloc[0])
    close(effects.wald_test("d | region = east").statistic, effects.tvalues.iloc[0] ** 2)
    assert np.isnan(effects.t_test("d | region = south").pvalue)
    with pytest.raises(ValueError, match="no estimate of"):
        effects.wald_test("d | region = south")
    with pytest.warns(ExtrapolationWarning, match="do not identify"):
        assert res.predict(data.assign(d=1)).isna().equals(data.region == "south")


def test_collinear_terms_in_one_variable_leave_its_effect(data):
    with pytest.warns(CollinearityWarning):
        res = probit("y ~ v + d + I(1 - d) + z + I(2 * z + 3) + b + I(b > 40) + I(b <= 40)", data)
    close(
        res.ape().summary_frame(),
        probit("y ~ v + d + z + b + I(b > 40)", data).ape().summary_frame(),
    )


def test_a_copy_of_a_column_takes_away_both_effects(data):
    with pytest.warns(CollinearityWarning):
        res = probit("y ~ v + z + copy", data.assign(copy=3 * data.z))
    assert missing(res.ape()) == ["z", "copy"]
    close(res.predict(data), res.predict())


@pytest.mark.parametrize(
    ("level", "lost"),
    [("north", ["region[T.north]"]), ("east", ["region[T.north]", "region[T.south]"])],
)
def test_a_separated_category(data, level, lost):
    data.loc[data.region == level, "y"] = 0
    data["rare"] = (data.index < 30) * data.y
    with pytest.warns(PerfectSeparationWarning, match=r"region.*'rare'"):
        res = probit("y ~ v + z + region + rare", data)
    assert missing(res.ape()) == [*lost, "rare"]
    assert "not estimable: it is involved in the separation" in notes(res.ape())
    assert list(res.params.index[res.tvalues.isna()]) == [*lost, "rare"]
    assert not missing(res.compare_probit().effects["LPM"])


def test_a_strong_predictor_is_no_separation():
    data = survey().assign(rare=lambda d: (d.index < 4) * 1)
    data["y"] = 9 * data.v + 30 * data.rare * (data.z > 0) > np.random.default_rng(0).normal(
        size=600
    )
    data.loc[:3, ["v", "y"]] = [[2.0, True], [-2.0, False], [3.0, True], [-2.5, False]]
    assert not missing(probit("y ~ v + rare", data).ape())


def test_separation_does_not_hide_a_weak_special_regressor(data):
    data = data.assign(
        noise=np.random.default_rng(0).normal(size=600), rare=(data.index < 9) * data.y
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        KNPBinary.from_formula("y ~ noise + v + rare", data, special="noise").fit(order=0)
    assert {w.category for w in caught} == {PerfectSeparationWarning, WeakIdentificationWarning}


@pytest.mark.slow
def test_caveats_stand_under_the_effects(data):
    data.loc[:4, "z"] = np.nan
    res = KNPBinary.from_formula(FORMULA, data).fit(order=0, cluster=data.firm // 5)
    both = res.bootstrap(5, rng=0).compare_probit("z")
    for table in (res.ape(), both, both.effects["Probit"]):
        assert "only 10 clusters" in notes(table)
        assert "5 rows were dropped" in notes(table)
    assert "bootstrap" not in notes(both.effects["Probit"])
    assert "smoothing" not in notes(both.effects["Probit"])
    assert "z is held at 9, outside its range" in notes(res.get_margeff(atexog={"z": 9}))
    with pytest.warns(ExtrapolationWarning):
        assert "b is held at 0" in notes(res.get_margeff("zero"))
    assert "held at" not in notes(res.get_margeff("mean"))

"""``panel=`` against person means that are added by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from knpbinary import KNPBinary, KNPDoubleBounded
from knpbinary.exceptions import ValueWarning
from tests.support import bids, close, may_be_rejected, notes

PROBIT = {"special": False, "panel": "id"}


def people(n=300, periods=5, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), periods), "t": np.tile(range(periods), n)})
    trait = rng.normal(size=n)[data.id]
    data["z"] = rng.normal(size=len(data))
    data["x"] = trait + data.z + rng.normal(size=len(data))
    data["inc"] = np.exp(rng.normal(size=len(data)) / 2)
    data["male"] = data.id % 2
    data["y"] = 1 * (0.4 * data.x + np.log(data.inc) + 0.6 * trait > rng.normal(size=len(data)))
    return data


def by_hand(data):
    columns = {"mx": data.x, "minc": np.log(data.inc), "mz": data.z}
    return data.join(pd.DataFrame(columns).groupby(data.id).transform("mean"))


def fit(formula, data, settings=None, **keywords):
    return KNPBinary.from_formula(formula, data, **keywords).fit(**{"order": 0} | (settings or {}))


def test_it_is_probit_with_the_means_of_the_complete_rows_clustered_by_person():
    data = people()
    data = data.assign(inc=data.inc.mask(data.index % 7 == 0), id=data.id.mask(data.index == 1))
    res = fit("y ~ x + np.log(inc) + male", data, **PROBIT)
    rows = by_hand(data.dropna())
    theirs = smf.probit("y ~ x + np.log(inc) + male + mx + minc", rows).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": rows.id.astype(int)}
    )
    assert list(res.params.index[-2:]) == ["mean(x)", "mean(np.log(inc))"]
    close(res.params, theirs.params)
    close(res.bse, theirs.bse)

    effects = res.ape()
    assert list(effects.params.index) == ["x", "inc", "male"]
    density = stats.norm.pdf(theirs.predict(which="linear"))
    close(effects.params["x"], theirs.params["x"] * density.mean())
    close(res.margins(at={"x": 1}).params, theirs.predict(rows.assign(x=1)).mean())
    assert list(res.partial_effects().columns) == ["x", "inc", "male"]
    assert "300 values of 'id'" in notes(effects)
    assert "never changes" in notes(res.ape("male"))
    assert "never changes" not in notes(res.ape("x"))


@may_be_rejected
def test_the_default_fit_equals_that_with_means_by_hand():
    data = people()
    res = KNPBinary.from_formula("y ~ x | np.log(inc)", data, panel="id").fit()
    formula = "y ~ x + mx + minc | np.log(inc)"
    hand = KNPBinary.from_formula(formula, by_hand(data)).fit(cluster="id")
    close(res.ape().summary_frame(), hand.ape(["x", "inc"]).summary_frame())


def test_means_that_add_nothing_are_left_out():
    data = people()
    balanced = fit("y ~ x + C(t)", data, **PROBIT).params.index
    assert [name for name in balanced if "mean" in name] == ["mean(x)"]
    unbalanced = fit("y ~ x + C(t)", data[data.index % 7 > 0], **PROBIT).params.index
    assert "mean(t[T.1])" in unbalanced


def test_the_means_of_a_large_set_of_dummies_are_folded_with_it():
    data = people(periods=12)
    text = str(fit("y ~ x + C(t)", data[data.index % 17 > 0], **PROBIT).summary())
    assert "mean(x)" in text
    assert "mean(t[T.1])" not in text


def test_a_known_person_keeps_their_means_and_a_new_one_gets_their_own():
    data = people()
    res = fit("y ~ x + np.log(inc)", data, **PROBIT)
    theirs = smf.probit("y ~ x + np.log(inc) + mx + minc", by_hand(data)).fit(disp=False)
    moved = data[3:7].assign(x=2.0)
    close(res.predict(moved), theirs.predict(by_hand(data)[3:7].assign(x=2.0)))

    new = people(4, seed=1).eval("id = id + 1000")
    close(res.predict(pd.concat([moved, new]))[4:], theirs.predict(by_hand(new)))
    close(res.margins(data=new).params, theirs.predict(by_hand(new)).mean())
    assert res.predict(new.assign(id=new.id.mask(new.index == 0))).isna().sum() == 1
    with pytest.raises(ValueError, match="need the column 'id'"):
        res.predict(new.drop(columns="id"))

    saved = pickle.loads(pickle.dumps(res))
    close(saved.predict(moved), res.predict(moved))
    saved.remove_data()
    with pytest.warns(ValueWarning, match="Pass all the rows"):
        close(saved.predict(new), res.predict(new))


def test_frequencies_count_in_the_means():
    data = people().assign(copies=lambda d: 1 + d.t % 3)
    res = fit("y ~ x", data, freq_weights="copies", **PROBIT)
    repeated = fit("y ~ x", data.loc[data.index.repeat(data.copies)], **PROBIT)
    close([res.params, res.bse], [repeated.params, repeated.bse])


def test_other_clusters_and_covariances_can_be_chosen():
    data = people().eval("town = id // 5")
    for settings in {"cluster": "town"}, {"cov_type": "HC0"}:
        res = fit("y ~ x", data, settings, **PROBIT)
        close(res.bse, fit("y ~ x + mx", by_hand(data), settings, special=False).bse)


def test_the_means_follow_the_rows_that_have_a_cluster():
    data = people().assign(town=lambda d: (d.id // 5).mask(d.index % 7 == 0))
    res = fit("y ~ x", data, {"cluster": "town"}, **PROBIT)
    close(res.params, fit("y ~ x", data.dropna(), **PROBIT).params)


def test_both_stages_hold_the_means_of_the_instruments():
    data = people()
    res = fit("y ~ [x ~ z] + male", data, control="linear", **PROBIT)
    formula = "y ~ [x ~ z] + male + mx + mz"
    hand = fit(formula, by_hand(data), {"cluster": "id"}, control="linear", special=False)
    close([res.params, res.bse], [hand.params, hand.bse])
    new = people(4, seed=1).eval("id = id + 1000")
    close(res.predict(new), hand.predict(by_hand(new)))
    with pytest.raises(ValueError, match="'male' never changes within a person"):
        fit("y ~ [x ~ male]", data, **PROBIT)


@pytest.mark.slow
def test_arrays_and_two_answers_take_a_panel():
    data = people()
    res = KNPBinary(data.y, data[["x"]], special=False, panel=data.id).fit(order=0)
    close(res.bse, fit("y ~ x", data, **PROBIT).bse)
    close(res.predict(data[["x", "id"]][:3]), res.predict()[:3])

    asked = bids(600).assign(id=np.arange(600) // 3)
    keywords = {"bids": ("bid", "bid2"), "log": True}
    res = KNPDoubleBounded.from_formula("yes + yes2 ~ z", asked, panel="id", **keywords)
    means = asked.assign(b=np.log(asked.bid)).groupby("id")[["b", "z"]].transform("mean")
    hand = KNPDoubleBounded.from_formula(
        "yes + yes2 ~ z + mb + mz", asked.join(means.add_prefix("m")), **keywords
    )
    ours = res.fit(order=0).value_of()
    close(ours.summary_frame(), hand.fit(order=0, cluster="id").value_of("z").summary_frame())


@may_be_rejected
def test_relaxing_and_benchmarks_keep_the_means():
    data = people()
    res = fit("y ~ x + np.log(inc)", data, panel="id")
    assert {"mean(x)", "mean(np.log(inc))"} <= set(res.relax().params.index)
    with pytest.raises(ValueError, match="stays linear"):
        res.relax("mean(x)")
    benchmark = res.compare_probit("x", benchmark="x").effects["Probit"]
    close(benchmark.params, fit("y ~ x", data, **PROBIT).ape().params)


def test_what_is_no_panel_is_refused():
    data = people().assign(row=np.arange(1500))
    with pytest.raises(ValueError, match="has one row"):
        fit("y ~ x", data, panel="row")
    with pytest.raises(ValueError, match="panel='who' is not a column"):
        fit("y ~ x", data, panel="who")

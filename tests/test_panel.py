"""``panel=`` against person means that are added by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from knpbinary import KNPBinary, KNPDoubleBounded
from knpbinary.exceptions import CollinearityWarning, SpecificationWarning, ValueWarning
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


@pytest.mark.slow
@may_be_rejected
@pytest.mark.parametrize("kept", [1.0, 0.8])
@pytest.mark.parametrize(
    "formula", ["y ~ x + age + C(t) | inc", "y ~ age + x + C(t) | inc", "y ~ x + t | age"]
)
def test_age_beside_periods_has_no_effect_within_a_person(formula, kept):
    data = people().sample(frac=kept, random_state=0)
    data["age"] = data.t + np.random.default_rng(1).integers(20, 60, 300)[data.id]
    with pytest.warns(CollinearityWarning, match="always change together"):
        res = fit(formula, data, {"order": None}, panel="id")
    for own in res, res.relax("x"):
        effects = own.ape()
        assert effects.params.dropna().index.tolist() == [n for n in ("x", "inc") if n in formula]
        assert np.isnan(own.params["mean(age)"])
    without_age = fit("y ~ x + C(t)", data, panel="id").ape("x")
    assert res.ape("x").params["x"] == pytest.approx(without_age.params["x"], abs=0.01)


def test_a_demeaned_variable_gets_no_mean():
    data = people().assign(x=lambda d: d.x - d.groupby("id").x.transform("mean"))
    assert "mean(x)" not in fit("y ~ x + inc", data, **PROBIT).params


@pytest.mark.parametrize(("fitted_as", "given_as"), [(int, str), (str, int), (int, float)])
def test_persons_match_as_numbers_or_text(fitted_as, given_as):
    data = people()
    res = fit("y ~ x", data.astype({"id": fitted_as}), **PROBIT)
    rows = data.iloc[[0, 6, 12]]
    close(res.predict(rows.astype({"id": given_as})), res.predict()[rows.index])


def with_lag(periods, kind, seed):
    """A panel with state dependence, with rows missing at random and in no order."""
    rng = np.random.default_rng(seed)
    trait = rng.normal(0, 0.5, 400)
    y = [1.0 * (rng.random(400) < 0.5)]
    for _ in range(periods):
        chance = stats.norm.cdf(trait + 0.5 * y[-1] - 0.3)
        y.append(
            rng.binomial(20, chance) / 20 if kind == "share" else 1.0 * (rng.random(400) < chance)
        )
    data = pd.DataFrame({"y": np.ravel(y[1:]), "before": np.ravel(y[:-1])})
    if kind == "complement":
        data["before"] = 1 - data.before
    data["id"] = np.tile(np.arange(400), periods)
    return data.assign(x=rng.normal(size=len(data))).sample(frac=0.98, random_state=seed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::knpbinary.ShortGroupsWarning")
@pytest.mark.filterwarnings("ignore::knpbinary.exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize("periods", [2, 5, 15])
@pytest.mark.parametrize("kind", ["lag", "complement", "share"])
def test_a_lagged_outcome_is_named(periods, kind):
    data = with_lag(periods, kind, periods)
    for formula, keywords in (
        ("y ~ x + before", PROBIT),
        ("y ~ before + x + C(id)", {"special": False}),
    ):
        with pytest.warns(SpecificationWarning, match="'before' looks like the outcome of another"):
            res = fit(formula, data, **keywords)
        assert "lagged outcome" in notes(res.ape("x"))


@pytest.mark.slow
@pytest.mark.parametrize("periods", [2, 3, 10])
def test_other_dummies_are_not_taken_for_lags(periods):
    data = people(3000, periods)
    rng = np.random.default_rng(0)
    data["after"] = 1 * (data.t >= periods / 2)
    data["near_copy"] = data.y ^ (rng.random(len(data)) < 0.1)
    data["once"] = 1 * (data.t == rng.integers(periods, size=3000)[data.id])
    data["rare"] = 1 * (rng.random(len(data)) < 0.03)
    data["seldom"] = 1 * (rng.random(len(data)) < 0.1)
    for outcome in "y", "seldom":
        res = fit(f"{outcome} ~ after + near_copy + once + rare + male", data, **PROBIT)
        assert "lagged" not in notes(res.ape("after"))


@pytest.mark.parametrize("event", [0, 1])
def test_spells_that_end_at_the_event_are_pointed_out(event):
    data = people()
    is_event = data.y == event
    spells = data[is_event.groupby(data.id).cumsum() - is_event == 0]
    with pytest.warns(SpecificationWarning, match=f"is {event} at most once for each 'id'"):
        res = fit("y ~ x", spells, **PROBIT)
    assert "at most one event" in notes(res.ape())

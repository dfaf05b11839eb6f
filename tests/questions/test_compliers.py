"""The compliers' effect, against two-stage least squares and fits of the treatment by itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from knpbinary import KNPBinary
from knpbinary.exceptions import WeakInstrumentWarning

FORMULA = "y ~ z + female | x"


def offers(n=2000, strength=1.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "taste", "nudge"])
    data[["z", "female"]] = rng.integers(2, size=(n, 2))
    data["village"] = rng.integers(40, size=n)
    data["weight"] = rng.uniform(0.5, 2, n)
    data["t"] = 1 * (strength * data.z + 0.3 * data.x + 0.5 * data.nudge + data.taste > 0.6)
    index = 0.6 * data.t + 0.4 * data.x + 0.6 * data.taste - 0.4
    return data.assign(y=1 * (index > rng.normal(size=n)), offered_and_t=data.z * data.t)


def fit(formula, data, cluster=None, **keywords):
    return KNPBinary.from_formula(formula, data, **keywords).fit(cluster=cluster)


def two_stage(data, treatment="t", weights=1.0, clusters=None):
    """Wald's ratio and its robust error, without any small-sample factor."""
    weights = weights * np.ones(len(data))
    y, t, z = (data[k] - np.average(data[k], weights=weights) for k in ("y", treatment, "z"))
    ratio = (weights * z) @ y / ((weights * z) @ t)
    scores = weights * z * (y - ratio * t)
    scores = scores if clusters is None else scores.groupby(clusters).sum()
    return ratio, np.linalg.norm(scores) / abs((weights * z) @ t)


def first_row(effects):
    return effects.params.iloc[0], effects.bse.iloc[0]


@pytest.fixture(scope="module")
def data():
    return offers()


@pytest.fixture(scope="module")
def res(data):
    return fit(FORMULA, data)


@pytest.mark.parametrize("treatment", ["t", "offered_and_t"])
def test_without_controls_it_is_two_stage_least_squares(data, treatment):
    found = fit("y ~ z", data).late(treatment, instrument="z")
    assert list(found.params.index) == [treatment, f"z on {treatment}", "z on y"]
    assert_allclose(first_row(found), two_stage(data, treatment), rtol=1e-5)


def test_weights_and_clusters_are_those_of_two_stage_least_squares(data):
    weighted = fit("y ~ z", data, weights="weight").late("t", "z")
    assert_allclose(first_row(weighted), two_stage(data, weights=data.weight), rtol=1e-3)
    clustered = fit("y ~ z", data, cluster="village").late("t", "z")
    ratio, error = two_stage(data, clusters=data.village)
    assert_allclose(first_row(clustered), [ratio, error * np.sqrt(40 / 39)], rtol=1e-3)


def test_the_ends_of_the_interval_are_where_anderson_and_rubin_reject():
    data = offers(strength=0.25)
    found = fit("y ~ z", data).late("t", "z")
    for end in found.conf_int().iloc[0]:
        test = sm.OLS(data.y - end * data.t, sm.add_constant(data.z)).fit(cov_type="HC0")
        assert test.pvalues.z == pytest.approx(0.05, abs=1e-4)


def test_a_weak_instrument_gives_an_unbounded_interval_and_says_so():
    res = fit(FORMULA, offers(strength=0.0))
    with pytest.warns(WeakInstrumentWarning, match="'z' is a weak instrument for 't'"):
        found = res.late("t", "z")
    assert found.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert str(found).splitlines()[4].endswith("unbounded")
    assert np.isfinite(found.conf_int()[1:]).all(axis=None)
    assert len(found.plot().axes[0].lines) == len(res.ape().plot().axes[0].lines) + 1


@pytest.mark.parametrize("instrument", ["z", "nudge"])
@pytest.mark.parametrize("asked", [{"where": "x > 0"}, {"by": "female", "at": {"x": [0, 1]}}])
def test_its_terms_are_the_effects_of_two_separate_fits(data, instrument, asked):
    fits = [fit(f"{y} ~ {instrument} + female | x", data, special=False) for y in "ty"]
    on_t, on_y = (own.cape(instrument, **asked) for own in fits)
    found = fits[1].late("t", instrument, **asked)
    assert_allclose(found.params, np.r_[on_y.params / on_t.params, on_t.params, on_y.params])
    assert_allclose(found.bse[len(on_t.bse) :], np.r_[on_t.bse, on_y.bse], rtol=1e-6)
    assert found.params.index[0] == on_y.params.index[0].replace(instrument, "t")


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_one_sided_compliance_is_no_separation(data, res, is_mirrored):
    sign = -1 if is_mirrored else 1
    found = res.late(is_mirrored + sign * data.offered_and_t, "z")
    take_up = fit("t ~ female | x", data[data.z == 1]).predict(data).mean()
    assert found.params.iloc[1] == pytest.approx(sign * take_up, abs=0.003)
    assert f"{'everyone' if is_mirrored else 'nobody'} is treated where z = 0" in str(found)


def test_one_sided_take_up_is_unknown_in_a_group_that_had_no_offer(data):
    data = data.assign(z=data.z * (data.village > 3))
    res = fit("y ~ z + C(village) | x", data)
    with pytest.raises(ValueError, match="levels of 'village' occur only where z = 0"):
        res.late(data.z * data.t, "z")
    found = res.late(data.z * data.t, "z", where="village > 3")
    assert found.params.iloc[1] == pytest.approx(data.t[data.z == 1].mean(), abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("treatment", ["t", "offered_and_t"])
@pytest.mark.parametrize(
    ("formula", "refit"), [(FORMULA, "params"), ("y ~ z + C(village) | x", "score")]
)
def test_the_bootstrap_draws_the_same_rows_for_both_fits(data, formula, refit, treatment):
    res = fit(formula, data)
    analytic = res.late(treatment, "z")
    drawn = res.bootstrap(300, refit=refit, rng=0).late(treatment, "z")
    assert_allclose(drawn.params, analytic.params)
    assert_allclose(drawn.bse, analytic.bse, rtol=0.15)
    correlations = [e.cov_params().iloc[1, 2] / e.bse[1:].prod() for e in (drawn, analytic)]
    assert correlations[0] == pytest.approx(correlations[1], abs=0.15)


def test_a_fit_that_builds_its_data_again_keeps_the_treatment(data):
    def fitted(outcome):
        return KNPBinary.from_formula(f"{outcome} ~ z + C(village)", data).fit(loss="ls", order=0)

    found = fitted("y").late("t", "z").params["z on t"]
    assert found == pytest.approx(fitted("t").ape("z").params.item())


def test_a_saved_fit_and_a_saved_table_keep_their_numbers(res):
    table = res.late("t", "z", by="female")
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    assert str(pickle.loads(pickle.dumps(res)).late("t", "z", by="female")) == str(table)


def test_the_treatment_may_be_values_or_words_for_all_the_rows(data):
    data = data.assign(x=data.x.mask(data.index < 9))
    res = fit(FORMULA, data)
    expected = res.late("t", "z").params
    for values in (
        data.t.to_numpy(),
        data.t == 1,
        data.t.map({0: "no", 1: "yes"}).mask(data.x.isna()),
    ):
        assert_allclose(res.late(values, "z").params, expected)


@pytest.mark.parametrize(
    ("treatment", "instrument", "message"),
    [
        (lambda d: d.t.mask(d.index < 3), "z", "'t' is missing in 3 of the rows"),
        (lambda d: d.t + 1, "z", "must be 0 or 1"),
        (lambda d: d.t / 2, "z", "must be 0 or 1"),
        (lambda d: d.t.map({0: "a", 1: "b"}), "z", "must be 0 or 1"),
        (lambda d: 0 * d.t, "z", "has to vary"),
        (lambda d: "female", "z", "is in the formula, as 'female'"),
        (lambda d: "y", "z", "is in the formula, as 'y'"),
        (lambda d: 1 - d.z.to_numpy(), "z", "If everyone complies"),
        (lambda d: "absent", "z", "is not a column"),
        (lambda d: "t", "nudge", "not among the model's variables"),
    ],
)
def test_bad_input_is_refused(data, res, treatment, instrument, message):
    with pytest.raises(ValueError, match=message):
        res.late(treatment(data), instrument)


def test_values_do_not_take_the_name_of_a_variable_in_the_model(data, res):
    found = res.late(data.t.rename("y"), "z")
    assert found.params.index.tolist() == ["treatment", "z on treatment", "z on y"]


def test_an_instrument_with_three_levels_is_refused(data):
    res = fit("y ~ C(arm)", data.assign(arm=data.z + data.female))
    with pytest.raises(ValueError, match="more than two levels"):
        res.late("t", "arm")


def test_a_dummy_in_brackets_points_here(data):
    with pytest.raises(ValueError, match=r"late\(treatment, instrument="):
        fit("y ~ [t ~ z] | x", data)

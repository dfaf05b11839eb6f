"""Near-certain answers, singular variances and lost categories give no number that looks sound."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from knpbinary import BootstrapWarning, KNPBinary, KNPDoubleBounded, MassPointWarning
from knpbinary._likelihood.distribution import LOGISTIC
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.outcomes import IntervalProblem, second_terms
from knpbinary.exceptions import ExtrapolationWarning, WeakInstrumentWarning
from tests.support import bids, close, notes, probit

pytestmark = [
    pytest.mark.filterwarnings("ignore::knpbinary.SpecificationWarning"),
    pytest.mark.filterwarnings("ignore::knpbinary.exceptions.PerfectSeparationWarning"),
]


def market(seed=0, n=900):
    """Demand with an endogenous x, in 30 firms and 8 years. The first 14 rows are a small group."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["v", "z", "z2", "u", "e"])
    data["x"] = 0.8 * data.z + 0.6 * data.u
    data["price"] = np.exp(3 - data.v / 2)
    data["small"] = (data.index < 14).astype(int)
    data["y"] = (data.v + 0.5 * data.x > 0.5 * data.u + 0.8 * data.e).astype(int)
    return data.assign(firm=rng.integers(30, size=n), year=rng.integers(8, size=n))


def test_a_second_answer_is_exact_where_the_first_is_all_but_certain():
    first, second = np.array([12.0]), np.array([9.0])
    terms = second_terms(NORMAL, first, second, np.ones(1), np.zeros(1))
    close(terms.loss, -np.log(stats.norm.sf(second) - stats.norm.sf(first)))


def test_two_answers_from_a_narrow_law_keep_their_errors():
    data = bids(600, seed=3, spread=0.15)
    model = KNPDoubleBounded.from_formula(
        "yes + yes2 ~ z + w", data, bids=("bid", "bid2"), log=True
    )
    res = model.fit(order=0)
    assert res.df_model == pytest.approx(3)
    assert res.bse["w"] == pytest.approx(model.fit(order=0, cov_type="HC0").bse["w"], rel=0.3)


def test_a_missing_second_answer_is_not_among_the_points_seen():
    design = np.array([[1.0, 0.0], [1.0, 1.0]])
    rows = design, np.zeros(2), np.ones(2), np.array([2.0, 3.0]), None
    problem = IntervalProblem(*rows, step=np.array([0.5, 0.0]), later=np.array([1.0, np.nan]))
    index, weights = problem.answered_index(np.array([0.0, 2.0]))
    close(index, [0, 2, 1, 2])
    close(weights, [2, 3, 2, 0])


def test_the_logistic_link_is_logistic():
    assert LOGISTIC.name == "logistic"
    points = np.array([-3.0, 0.4])
    close(LOGISTIC.ppf(np.array([0.9])), np.log(9))
    close(LOGISTIC.logcdf(points), stats.logistic.logcdf(points))
    close(LOGISTIC.mirrored.logpdf(points), stats.logistic.logpdf(points))
    close(LOGISTIC.moment(2), np.pi**2 / 3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_separated_group_leaves_the_errors_of_an_instrumented_fit_alone(seed, cov_type):
    data = market(seed).assign(y=lambda d: d.y | d.small)
    whole = KNPBinary.from_formula("y ~ v + [x ~ z] + small | z2", data).fit(cov_type=cov_type)
    others = KNPBinary.from_formula("y ~ v + [x ~ z] | z2", data[14:]).fit(cov_type=cov_type)
    error = whole.margins(where="small == 0").bse.item()
    assert error == pytest.approx(others.margins().bse.item(), rel=0.05)


@pytest.mark.slow
def test_a_two_way_instrumented_margin_stays_near_the_sum_of_its_ways():
    for seed in range(15):
        data = market(seed).assign(firm=lambda d: d.firm % 12)
        model = KNPBinary.from_formula("y ~ v + [x ~ z] + z2 + I(z2**2)", data, control="linear")
        errors = [
            model.fit(order=0, cluster=cluster).margins({"x": 1}).bse.item()
            for cluster in ("firm", "year", ["firm", "year"])
        ]
        assert errors[2] < 1.3 * np.hypot(errors[0], errors[1])


@pytest.mark.parametrize("instruments", ["z + C(year)", "z + z:C(firm)"])
def test_a_singular_robust_f_is_withheld(instruments):
    model = KNPBinary.from_formula(f"y ~ v + [x ~ {instruments}]", market(), control="linear")
    with pytest.warns(WeakInstrumentWarning, match="singular"):
        stage = model.fit(order=0, cluster="year").first_stage
    assert stage.diagnostics[["robust F", "pvalue"]].isna().all(axis=None)
    assert stage.diagnostics["F"].item() > 10


def test_the_conditional_f_is_sanderson_and_windmeijers():
    data = market().assign(z3=lambda d: np.sin(d.index), x2=lambda d: d.z2 + d.z + d.e**3)
    res = probit("y ~ v + [x + x2 ~ z + z2 + z3]", data, control="linear")
    exogenous = sm.add_constant(data[["v", "z", "z2", "z3"]])
    other = sm.OLS(data.x2, exogenous).fit().fittedvalues
    slope = sm.OLS(data.x, sm.add_constant(data[["v"]].assign(other=other))).fit().params["other"]
    left = sm.OLS(data.x - slope * data.x2, exogenous)
    tests = [left.fit(cov_type=kind).f_test("z, z2, z3") for kind in ("nonrobust", "HC1")]
    expected = min(test.fvalue for test in tests) * 3 / 2
    close(res.first_stage.diagnostics["conditional F"]["x"], expected, 1e-6)


def test_the_first_stage_follows_use_t():
    model = KNPBinary.from_formula("y ~ v + [x ~ z + z2]", market(), control="linear")
    stage = model.fit(order=0, cluster="year", use_t=True).first_stage
    row = stage.summary().tables[1].data[2]
    ratio = stage.params.x["z2"] / stage.bse.x["z2"]
    assert float(row[4]) == pytest.approx(2 * stats.t.sf(abs(ratio), 7), abs=6e-4)


@pytest.mark.parametrize("recorded", [lambda x: x.clip(0), lambda x: x.clip(None, 1.2), np.round])
def test_an_endogenous_regressor_that_is_not_continuous_is_named_under_each_table(recorded):
    data = market().assign(x=lambda d: recorded(d.x))
    with pytest.warns(MassPointWarning, match="'x' is not continuous"):
        res = probit("y ~ v + [x ~ z]", data)
    assert "'x' is not continuous" in notes(res.margins())


def test_an_effect_in_one_treated_cluster_is_flagged():
    data = market().assign(after=lambda d: 1 * (d.year > 3))
    for treated, flagged in (data.firm == 0, True), (data.firm < 15, False):
        rows = data.assign(policy=treated * data.after)
        model = KNPBinary.from_formula("y ~ v + after + policy + C(firm)", rows)
        res = model.fit(order=0, cluster="firm")
        assert ("far too short" in notes(res.ape("policy"))) == flagged
        assert ("of 'policy'" in notes(res)) == flagged
        assert "far too short" not in notes(res.ape("v"))
    drawn = res.bootstrap(20, refit="score", rng=0)
    assert "as few as one cluster" in notes(drawn.margins(where="firm == 3"))


def test_money_is_not_averaged_over_separated_rows():
    data = market().assign(y=lambda d: d.y | d.small)
    res = probit("y ~ np.log(price) + x + small", data)
    others = probit("y ~ np.log(price) + x", data[data.small == 0])
    for ask in (lambda r, **k: r.wtp("mean", **k), lambda r, **k: r.value_of("x", **k)):
        with pytest.warns(ExtrapolationWarning, match="separated rows"):
            assert np.isnan(ask(res).params.item())
        close(ask(res, where="small == 0").params, ask(others).params, 1e-3)


@pytest.mark.slow
def test_money_is_bounded_when_draws_choose_other_laws():
    rng = np.random.default_rng(2)
    data = market(n=1000).assign(price=lambda d: 20 - 4 * d.v)
    error = rng.choice([-1, 1], 1000) + rng.normal(0, 0.5, 1000)
    data["y"] = 1.5 * data.v + 0.5 * data.x > error
    res = KNPBinary.from_formula("y ~ price + x", data).fit()
    drawn = res.bootstrap(14, refit="tuning", rng=0, n_jobs=1)
    assert len({fit.distribution.name for fit in drawn._fitted.main.draws.fits}) > 1
    assert np.isfinite(drawn.value_of("x").conf_int()).all(axis=None)
    assert drawn.value_of("x").bse.item() < 2 * res.value_of("x").bse.item()


def test_the_interval_of_a_value_in_income_is_fiellers():
    data = market().assign(income=lambda d: 50 + 10 * d.v, y=lambda d: 0.25 * d.v + d.z > d.e)
    theirs = sm.Probit(1.0 * data.y, sm.add_constant(data[["income", "z"]])).fit(disp=False)
    for end in probit("y ~ income + z", data).value_of("z").conf_int().to_numpy().ravel():
        assert theirs.t_test([0, -end, 1]).pvalue == pytest.approx(0.05, abs=1e-3)


def test_a_hermite_fit_ignores_the_level_of_an_offset_and_which_outcome_is_one():
    rng = np.random.default_rng(1)
    data = market().assign(known=lambda d: d.z2 / 2)
    data["y"] = data.v + 0.5 * data.x + data.known > rng.gumbel(size=len(data))

    def predictions(rows):
        return KNPBinary.from_formula("y ~ v + x", rows, offset="known").fit(order=4).predict()

    close(predictions(data.assign(known=data.known + 12)), predictions(data), 1e-5)
    close(1 - predictions(data.assign(y=~data.y, known=-data.known)), predictions(data), 1e-5)


def test_draws_that_lose_a_category_are_left_out_of_all_that_needs_it():
    data = market()
    data.loc[data.small == 1, ["firm", "y"]] = np.c_[[30, 31] * 7, [0, 0, 1, 1] * 3 + [0, 1]]
    res = KNPBinary.from_formula("y ~ v + x + x:small", data).fit(order=0, cluster="firm")
    with pytest.warns(BootstrapWarning, match="'x:small' in"):
        drawn = res.bootstrap(60, rng=0, n_jobs=1)
    point = {"v": 0.0, "x": 1.0, "small": 1}
    with pytest.warns(BootstrapWarning, match="lack"):
        margin = drawn.margins(point)
    with pytest.warns(BootstrapWarning, match="lack"):
        assert drawn.get_prediction(point).se.item() == pytest.approx(margin.bse.item(), rel=0.2)
    assert drawn.get_prediction(point | {"small": 0}).se.item() > 0


def test_draws_that_separate_a_category_are_counted():
    data = market()
    data.loc[data.small == 1, "y"] = [1] * 12 + [0] * 2
    res = probit("y ~ v + x + small", data)
    with pytest.warns(BootstrapWarning, match="one outcome only"):
        drawn = res.bootstrap(80, rng=0, n_jobs=1)
    assert drawn.bse["small"] < 1.4 * res.bse["small"]
    assert not np.isnan(drawn.margins({"small": 0})._sampling_dist.deviations).any()


def test_a_draw_with_a_vanishing_tail_does_not_swamp_a_predictions_error():
    from knpbinary._inference.intervals import SamplingDistribution
    from knpbinary._questions.prediction import Pointwise, _with_tails_clipped

    draws = np.r_[np.linspace(-1, 1, 99), -60][:, None]
    center = np.array([-2.0])
    probits = Pointwise(center, center, SamplingDistribution(draws, "normal"))
    assert _with_tails_clipped(probits).sampling_dist.se.item() < 0.7


@pytest.mark.parametrize("how", ["missing", "zero weight", "subset"])
@pytest.mark.parametrize("units", ["unit", None])
def test_a_survey_keeps_the_units_that_it_empties(how, units):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"stratum": np.repeat(range(30), 40), "unit": np.tile(range(4), 300)})
    data["d"] = rng.integers(2, size=1200)
    data["weight"] = rng.uniform(1, 3, 1200)
    data["y"] = 1.0 * (rng.normal(size=30)[data.stratum] > rng.normal(size=1200))
    inside = data.unit < 2

    weights = data.weight * inside
    terms = weights * (data.y - np.average(data.y, weights=weights)) / weights.sum()
    sums = terms.groupby([data.stratum, data[units] if units else data.index]).sum()
    by_stratum = sums.groupby("stratum")
    expected = np.sqrt((by_stratum.size() * by_stratum.var()).sum())

    changes = {"missing": {"y": data.y.where(inside)}, "zero weight": {"weight": weights}}
    rows = data.assign(**changes.get(how, {}))
    model = KNPBinary.from_formula("y ~ d", rows, inside | (how != "subset"), weights="weight")
    res = model.fit(order=0, cluster=units, strata="stratum")
    assert res.margins().bse.item() == pytest.approx(expected, rel=0.02)
    drawn = res.bootstrap(400, refit="score", rng=0)
    assert drawn.margins().bse.item() == pytest.approx(expected, rel=0.12)

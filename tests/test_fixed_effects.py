"""Absorbed categories against a column for each level, and groups that are constant or short."""

import inspect
import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import ndtr
from statsmodels.iolib.summary2 import summary_col

from knpbinary import KNPBinary, KNPDoubleBounded, ShortGroupsWarning, SpecificationWarning
from knpbinary._base import levels
from knpbinary._base.levels import certain_outcome, certainty_of
from knpbinary._design import model_matrix
from knpbinary._likelihood.objective import Problem
from knpbinary.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    ExtrapolationWarning,
    PerfectSeparationWarning,
)
from tests.support import bids, close, may_be_rejected, notes

LINEAR = "y ~ v + x + d + C(judge) + C(nation)"
FORMULA = f"{LINEAR} | w"
VARIABLES = ["v", "x", "d", "w"]


def cases(n=3000, judges=40, seed=0, skewed=False, constant=True):
    """Decisions whose regressors go with the judge. Judge 3 always grants, and judge 7 never."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"judge": rng.integers(judges, size=n), "nation": rng.integers(22, size=n)})
    lasting = rng.normal(0, 0.5, judges)[data.judge] + rng.normal(0, 0.3, 22)[data.nation]
    data["z"] = rng.normal(size=n)
    data["v"] = rng.normal(size=n) + lasting
    data["x"] = data.z + rng.normal(size=n) - lasting
    data["d"] = 1 * (rng.normal(size=n) + lasting > 0)
    data["w"] = rng.normal(size=n) + lasting / 2
    error = (rng.gamma(3, size=n) - 3) / 1.7 if skewed else rng.normal(size=n)
    index = 0.7 * data.v + 0.3 * data.x + 0.4 * data.d + np.sin(1.5 * data.w) / 2 + lasting
    data["known"] = np.cos(data.index) / 3
    index += data.known * skewed
    data["y"] = 1.0 * (index > error)
    data["share"] = (data.y + (index > rng.normal(size=n))) / 2
    data["town"] = rng.integers(200, size=n)
    data["weight"] = rng.uniform(0.5, 2, n)
    data["copies"] = rng.integers(1, 3, n)
    data["court"] = data.judge // 2
    data["senior"] = data.judge % 3
    if constant:
        data.loc[data.judge == 3, ["y", "share"]] = 1.0
        data.loc[data.judge == 7, ["y", "share"]] = 0.0
    return data


@pytest.fixture
def absorbing(monkeypatch):
    """Makes categories count as too large for columns."""
    monkeypatch.setattr(model_matrix, "MAX_CODED_LEVELS", 21)


def fit(formula, data, settings=None, **keywords):
    return KNPBinary.from_formula(formula, data, **keywords).fit(**settings or {})


def with_dummies(*arguments, **keywords):
    """The fit in which every level has a column."""
    with mock.patch.object(model_matrix, "_absorbable", return_value=[]):
        res = fit(*arguments, **keywords)
    assert not res._dataset.coding.absorbed
    return res


def without_rows(*arguments, **keywords):
    """The fit in which the levels count as too many for a coefficient each."""
    with mock.patch.object(model_matrix, "MAX_CODED_LEVELS", 21):
        res = fit(*arguments, **keywords)
    assert "Fixed effects absorbed" in notes(res)
    return res


def with_warnings(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = function(*arguments, **keywords)
    return res, {warning.category for warning in caught}


ROUTES = pytest.mark.parametrize("route", [with_dummies, fit, without_rows])


def agree(ours, theirs, errors=0.02):
    assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=0.05)
    assert_allclose(ours.bse, theirs.bse, rtol=errors)


@pytest.mark.parametrize(
    "limits", [{}, {"_DENSE_CELLS": 0}, {"_FACTORISED": 0}, {"_FACTORISED": 0, "_MAX_STEPS": 1}]
)
@pytest.mark.parametrize("sizes", [[30], [30, 8], [30, 8, 5]])
def test_residuals_are_those_of_least_squares_on_dummies(sizes, limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(levels, name, value)
    rng = np.random.default_rng(0)
    codes = rng.integers(sizes, size=(400, len(sizes))) + np.cumsum(sizes) - sizes
    x = rng.normal(size=(400, 3))
    weights = rng.uniform(0.1, 2, 400)
    dummies = np.eye(sum(sizes))[codes].sum(axis=1)
    root = np.sqrt(weights)[:, None]
    coefficients = np.linalg.lstsq(root * dummies, root * x, rcond=None)[0]
    close(levels.Levels(codes).residuals(x, weights), x - dummies @ coefficients, 1e-7)


@pytest.mark.parametrize("sizes", [[30], [30, 20], [30, 20, 12]])
def test_the_rank_and_the_free_directions_are_those_of_the_dummies(sizes):
    rng = np.random.default_rng(0)
    codes = np.arange(120)[:, None] % sizes
    codes[:, 1:] = rng.permuted(codes[:, 1:], axis=0)
    codes += np.cumsum(sizes) - sizes
    rows = rng.random(120) < 0.3
    dummies = np.eye(sum(sizes))[codes].sum(axis=1)[rows]
    own = levels.Levels(codes)
    assert own.rank(rows) == np.linalg.matrix_rank(dummies)
    free = own.free_directions(rows).toarray()
    assert not (dummies @ free).any()
    if len(sizes) < 3:
        assert np.linalg.matrix_rank(free) == sum(sizes) - own.rank(rows)


def test_a_long_chain_of_levels_is_solved():
    # Worker k is seen at firms k and k + 1, the weakest links that still connect them all.
    worker = np.repeat(np.arange(3000), 2)
    codes = np.column_stack([worker, 3000 + worker + np.tile([0, 1], 3000)])
    own = levels.Levels(codes)
    effects = np.random.default_rng(0).normal(size=(own.size, 2))
    close(own.residuals(own.at_rows(effects), np.ones(6000)), 0, 1e-5)
    assert not own.are_well_linked


def test_a_group_may_turn_constant_once_another_is_set_aside():
    codes = np.array([[0, 3], [0, 4], [1, 3], [2, 3], [1, 4], [2, 4], [1, 4], [2, 4]])
    y = np.array([0, 0, 1, 1, 0, 1, 1, 0])
    certainty = certainty_of(levels.Levels(codes), y)
    assert np.sign(certainty).tolist() == [-1, 0, 0, 1, 0]
    assert certain_outcome(certainty, codes).tolist() == [-1, -1, 1, 1, 0, 0, 0, 0]


@may_be_rejected
@pytest.mark.usefixtures("absorbing")
@pytest.mark.parametrize("loss", ["ml", "ls"])
def test_the_derivatives_are_those_of_the_profiled_loss(loss):
    res = fit(LINEAR, cases(skewed=True), {"law": "smooth", "loss": loss}, offset="known")
    found = res._fitted.main.reported
    problem = found.problem(res._dataset.sample())
    n_coef = len(found.coef)

    def at(step, curvature=None):
        moved = found.distribution.moved(step[n_coef:])
        return problem.loss(1.05 * found.coef + step[:n_coef], moved, curvature)

    direction = np.random.default_rng(0).normal(size=found.size)
    center = at(0 * direction, "observed")
    below, above = at(-1e-4 * direction), at(1e-4 * direction)
    assert_allclose((above.value - below.value) / 2e-4, center.gradient @ direction, rtol=1e-3)
    # The constant has the curvature of the effects' mean, and the loss does not.
    constant = center.hessian[0]
    profiled = center.hessian - np.outer(constant, constant) / constant[0]
    slopes = (above.gradient - below.gradient) / 2e-4
    assert_allclose(slopes, profiled @ direction, atol=0.03 * np.abs(slopes).max())


@pytest.mark.usefixtures("absorbing")
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_linear_model_is_probit_on_the_groups_that_vary(cov_type):
    data = cases()
    res = fit(LINEAR, data, {"order": 0, "cov_type": cov_type}, special=False)
    varying = data[~data.judge.isin([3, 7])]
    theirs = smf.probit(LINEAR, varying).fit(disp=False, cov_type=cov_type)
    slopes = ["v", "x", "d"]
    assert list(res.params.index) == ["Intercept", *slopes]
    close(res.params[slopes], theirs.params[slopes], 1e-6)
    close(res.bse[slopes], theirs.bse[slopes], 1e-6)
    close([res.llf, res.df_model], [theirs.llf, theirs.df_model], 1e-6)
    close(res.predict(varying), theirs.predict(), 1e-6)
    assert res.predict(data)[data.judge.isin([3, 7])].equals(data.y[data.judge.isin([3, 7])])

    slope = theirs.get_margeff().summary_frame()["dy/dx"]["x"]
    close(res.ape().params["x"], slope * len(varying) / len(data), 1e-6)
    assert f"2 of 'judge'. Their {len(data) - len(varying)} rows" in notes(res.ape())


@pytest.mark.slow
@pytest.mark.parametrize("judges", [40, 100])
@pytest.mark.parametrize(
    ("formula", "settings", "keywords"),
    [
        (FORMULA, {}, {}),
        (FORMULA, {"law": "smooth"}, {"offset": "known"}),
        (FORMULA, {"cluster": "court"}, {"special": False}),
        (FORMULA, {"cluster": "town"}, {"weights": "weight"}),
        (FORMULA, {"cov_type": "HC1"}, {"freq_weights": "copies"}),
        (FORMULA, {}, {"constraints": {"w": "increasing"}}),
        (FORMULA.replace("x", "[x ~ z]"), {}, {"control": "linear"}),
        (FORMULA.replace("y", "share"), {}, {}),
        (FORMULA.replace("d", "d * senior", 1), {}, {}),
    ],
)
def test_every_route_gives_the_same_answers(formula, settings, keywords, judges, monkeypatch):
    # With many columns the search would take approximate Hessians, and so another path.
    monkeypatch.setattr(Problem, "sketches", False)
    # A subsample for the search is drawn along the index, and so changes with its last digits.
    monkeypatch.setattr("knpbinary._inference.remainders._SEARCHED", 10_000)
    data = cases(judges=judges, skewed="law" in settings)
    variables = VARIABLES + ["senior"] * ("senior" in formula)
    theirs, expected = with_warnings(with_dummies, formula, data, settings, **keywords)
    for route in fit, without_rows:
        res, warned = with_warnings(route, formula, data, settings, **keywords)
        assert warned == expected
        assert res.df_model == pytest.approx(theirs.df_model, abs=0.5)
        assert res.ape(variables).params.isna().equals(theirs.ape(variables).params.isna())
        errors = 0.06 if "control" in keywords else 0.01
        agree(res.ape(VARIABLES), theirs.ape(VARIABLES), errors)
        agree(res.margins(by="d"), theirs.margins(by="d"), errors)
        agree(res.cape("x", by="d"), theirs.cape("x", by="d"), errors)
        assert_allclose(res.predict(), theirs.predict(), atol=0.01)
        assert_allclose(res.check().pvalue, theirs.check().pvalue, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize("judge", ["C(judge)", "C(judge, Sum)", "C(judge, Treatment(5))"])
def test_the_coefficients_of_absorbed_levels_are_probits(cov_type, judge):
    data = cases(constant=False)
    formula = f"y ~ v + {judge} + x + C(nation) + d"
    settings = {"cov_type": cov_type}
    if cov_type == "cluster":
        settings["cov_kwds"] = {"groups": data.town}
    res = fit(formula, data, {"order": 0, **settings}, special=False)
    assert res._dataset.coding.absorbed
    theirs = smf.probit(formula, data).fit(disp=False, **settings)
    names = theirs.params.index
    close(res.params[names], theirs.params, 1e-6)
    close(res.cov_params().loc[names, names], theirs.cov_params(), 1e-6)
    close(res.get_prediction(data[:20]).se, theirs.get_prediction(data[:20]).se, 1e-6)
    close(res.fittedvalues, res.model.exog @ res.params, 1e-6)
    close(res.model.loglike(res.params), theirs.llf)
    close(res.model.score(res.params), 0, 1e-4)
    moved = 0.9 * res.params
    close(res.model.predict(moved, data[:9]), theirs.model.predict(moved[names])[:9])
    close(res.model.fit(moved, order=0).params, res.params, 1e-5)


@pytest.mark.slow
@may_be_rejected
def test_questions_about_the_levels_have_the_answers_of_their_columns():
    data = cases(constant=False).eval("v = -v")
    res, theirs = fit(FORMULA, data), with_dummies(FORMULA, data)
    for ask in (
        lambda r: r.ape(),
        lambda r: r.margins(at={"judge": [1, 2]}),
        lambda r: r.cape("d", by="nation"),
        lambda r: r.get_margeff(at="mean"),
        lambda r: r.value_of("d"),
        lambda r: r.wtp("median"),
        lambda r: r.bootstrap(20, refit="params", rng=0).ape("x"),
        lambda r: r.relax("nation").ape("x"),
    ):
        agree(ask(res), ask(theirs), 0.03)
    close(res.ape().bse[VARIABLES], res.ape(VARIABLES).bse, 1e-6)
    assert_allclose(res.error_dist.identified, theirs.error_dist.identified, atol=0.01)
    assert res.plot_probability("nation").axes


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"order": 2}, {"loss": "ls", "order": 0}])
def test_what_absorption_cannot_do_gets_columns(settings):
    model = KNPBinary.from_formula(LINEAR, cases(constant=False))
    res = model.fit(**settings)
    assert not res._dataset.coding.absorbed
    close(model.loglike(res.params), res.llf)


@pytest.mark.slow
@may_be_rejected
def test_a_saved_result_is_near_the_size_of_its_data_and_keeps_its_coefficients():
    data = cases(30_000, judges=500)
    res = fit(FORMULA, data)
    res.ape()
    assert len(pickle.dumps(res)) < 2.5 * len(pickle.dumps(data))
    expected = res.get_prediction(data[:5]).summary_frame()
    saved = pickle.loads(pickle.dumps(res))
    saved.remove_data()
    saved = pickle.loads(pickle.dumps(saved))
    close(saved.bse, res.bse)
    close(saved.get_prediction(data[:5]).summary_frame(), expected)
    close(saved.fixed_effects["judge"], res.fixed_effects["judge"])


@ROUTES
def test_fixed_effects_add_up_to_the_index(route):
    data = cases()
    res = route(LINEAR, data, {"order": 0}, special=False)
    judges, nations = res.fixed_effects.values()
    assert judges.index[judges.isna()].tolist() == [3, 7]
    assert nations[0] == 0 and res.fixed_effects["C(judge)"].equals(judges)
    index = data[["v", "x", "d"]] @ res.params[["v", "x", "d"]]
    index += data.judge.map(judges) + data.nation.map(nations)
    close(res.fittedvalues[index.notna()], index.dropna())


@ROUTES
def test_effects_nested_in_clusters_do_not_count_in_the_small_sample_factor(route):
    # As in fixest: 38 judges and their rows count, and so do 3 slopes and 22 nations.
    data = cases()
    fits = [
        route(
            LINEAR,
            data,
            {"order": 0, "cluster": "judge", "cov_kwds": {"use_correction": used}},
            special=False,
        )
        for used in (True, False)
    ]
    n = np.sum(~data.judge.isin([3, 7]))
    close(fits[0].bse["x"] / fits[1].bse["x"], np.sqrt(38 / 37 * (n - 1) / (n - 25)))


@pytest.mark.slow
@may_be_rejected
@ROUTES
def test_clustering_on_the_groups_leaves_each_its_own_noise(route):
    data = cases(constant=False)
    clustered, plain = (route(FORMULA, data, s, special=False) for s in ({"cluster": "judge"}, {}))
    for ask in (
        lambda r: r.bse["Intercept"],
        lambda r: r.margins(data=data[data.judge == 5]).bse.item(),
        lambda r: (
            r.bootstrap(200, refit="score", rng=0).margins(data=data[data.judge == 5]).bse.item()
        ),
        lambda r: r.get_prediction(data[:50]).se.mean(),
    ):
        assert ask(clustered) == pytest.approx(ask(plain), rel=0.2)
    assert (clustered.margins(by="judge").bse > 0.6 * plain.margins(by="judge").bse).all()
    # A mean over all groups has their noise once: its error is that of the outcome's mean.
    of_mean = smf.ols("y ~ 1", data).fit(cov_type="cluster", cov_kwds={"groups": data.judge})
    assert clustered.margins().bse.item() == pytest.approx(of_mean.bse.item(), rel=0.04)


@pytest.mark.slow
@may_be_rejected
def test_many_short_groups_are_what_was_sampled():
    data = cases(judges=120)
    formula = "y ~ v + x + d + C(judge) | w"
    res = fit(formula, data)
    assert res.cov_type == "nonrobust"
    assert "by 120 clusters" in notes(res.ape("x"))
    assert "bootstrap of 120 clusters" in notes(res.bootstrap(20, rng=0).ape("x"))
    assert_allclose(
        res.ape(VARIABLES).bse, fit(formula, data, {"cluster": "judge"}).ape(VARIABLES).bse, 0.02
    )
    assert "clusters" not in notes(fit(formula, data, {"cov_type": "nonrobust"}).ape("x"))
    assert "clusters" not in notes(fit(formula, cases()).ape("x"))


@pytest.mark.parametrize("route", [fit, without_rows])
def test_robust_errors_of_shares_in_pairs_are_near_the_binomials(route):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(800) // 2, "x": rng.normal(size=800), "n": 100})
    data["k"] = rng.binomial(100, ndtr(0.3 * data.x + rng.normal(0, 0.4, 400)[data.id]))
    robust, binomial = (
        route("k ~ x + C(id)", data, {"order": 0, **own}, trials="n", special=False)
        for own in ({}, {"cov_type": "nonrobust"})
    )
    assert robust.bse["x"] == pytest.approx(binomial.bse["x"], rel=0.12)
    assert robust.ape("x").bse["x"] == pytest.approx(binomial.ape("x").bse["x"], rel=0.15)


@pytest.mark.slow
@ROUTES
@pytest.mark.parametrize("kind", ["with the levels", "in constant groups"])
def test_separation_beside_fixed_effects_is_found(route, kind):
    data = cases()
    if kind == "with the levels":
        data["policy"] = 1 * (data.judge.isin([10, 11]) & (data.z > 0))
        data.loc[data.judge.isin([10, 11]) & (data.z <= 0), "y"] = 0
    else:
        data["policy"] = 1 * ((data.judge == 7) & (data.z > 0))
    res, warned = with_warnings(route, f"{LINEAR} + policy | w", data)
    assert PerfectSeparationWarning in warned
    assert res.ape(["x", "policy"]).params.isna().tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.CollinearityWarning")
@may_be_rejected
@ROUTES
@pytest.mark.parametrize("terms", ["senior", "d:senior", "d * senior", "x | senior"])
def test_a_trait_beside_fixed_effects_has_no_effect_of_its_own(route, terms):
    data = cases(constant=False)
    res = route(f"y ~ v + d + C(judge) + {terms}", data)
    for table in res.ape("senior"), res.change("senior"), res.margins(at={"senior": 1}):
        assert table.params.isna().all()
        assert "never varies within the levels" in notes(table)
    assert res.ape("d").bse["d"] < 0.02
    assert np.isfinite(res.model.loglike(res.params))
    if route is not with_dummies:
        with pytest.warns(ExtrapolationWarning, match="do not identify a curve"):
            res.plot_probability("senior")


@pytest.mark.parametrize("route", [fit, without_rows])
def test_a_first_term_that_the_levels_explain_is_no_special_regressor(route):
    with pytest.warns(CollinearityWarning, match="'senior' does not vary apart from .* 'judge'"):
        res = route("y ~ senior + v + C(judge)", cases(), {"order": 0})
    assert res.model.special is None and np.isnan(res.params["senior"])
    with pytest.warns(ExtrapolationWarning, match="'senior'"):
        assert res.predict({"v": 0, "judge": 1, "senior": [1, 2]}).isna().tolist() == [False, True]


@pytest.mark.slow
@ROUTES
def test_nested_and_unlinked_levels_are_no_parameters(route):
    data = cases(constant=False)
    data["nation"] += 22 * (data.judge % 2)
    with pytest.warns(CollinearityWarning):
        res = route(
            f"{LINEAR} + C(court)",
            data.assign(court=data.judge % 21 * 2 + data.judge % 2),
            {"order": 0},
        )
    assert res.df_model == pytest.approx(3 + 40 + 44 - 2 - 1)
    with pytest.warns(ExtrapolationWarning):
        found = res.predict({"v": 0, "x": 0, "d": 0, "judge": 0, "court": 0, "nation": [1, 23]})
    assert found.isna().tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("route", [with_dummies, fit])
def test_a_constant_base_level_leaves_no_intercept_and_spoils_nothing_else(route):
    data = cases()
    data.loc[data.judge == 0, "y"] = 0
    res = route(LINEAR, data, {"order": 0}, special=False)
    assert np.isnan(res.bse["Intercept"])
    varying = data[~data.judge.isin([0, 3, 7])]
    theirs = smf.probit(LINEAR, varying).fit(disp=False)
    close(res.get_prediction(varying[:9]).se, theirs.get_prediction(varying[:9]).se, 1e-4)
    assert res.get_margeff(at="mean").bse["x"] < 0.02


@pytest.mark.slow
@may_be_rejected
@ROUTES
def test_the_comparison_has_probit_and_least_squares_with_the_fixed_effects(route):
    data = cases()
    comparison = route(FORMULA, data, {"cluster": "town"}).compare_probit(["x", "d"])
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.town}}
    by_ols = smf.ols(f"{LINEAR} + w", data).fit(**clustered)
    close(comparison.effects["LPM"].params, by_ols.params[["x", "d"]], 1e-6)
    close(comparison.effects["LPM"].bse, by_ols.bse[["x", "d"]], 1e-6)
    probit = smf.probit(f"{LINEAR} + w", data[~data.judge.isin([3, 7])]).fit(disp=False)
    close(comparison.fit.loc[["log-likelihood", "AIC"], "Probit"], [probit.llf, probit.aic], 1e-6)
    close(comparison.fit.loc["Brier score", "LPM"], np.mean(by_ols.resid**2))


@pytest.mark.parametrize("route", [fit, without_rows])
def test_table_makers_mark_the_fixed_effects(route):
    res = route(LINEAR, cases(), {"order": 0})
    results = [res, res.ape("x"), fit("y ~ v + x", cases(), {"order": 0})]
    assert b"knpbinary" not in pickle.dumps([res.params, [*res.params.index], res.fixed_effects])
    if "fixed_effects" in inspect.signature(summary_col).parameters:
        table = summary_col(results, fixed_effects=["judge"]).tables[0]
        assert table.loc["judge FE"].tolist() == ["Yes", "Yes", ""]
        assert "x" in table.index
    extractors = pytest.importorskip("maketables.extractors")
    marks = [extractors.get_extractor(own).fixef_string(own) for own in results]
    assert marks == ["judge+nation", "judge+nation", None]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["id", "case"])
def test_an_identifier_after_the_bar_is_pointed_out(name):
    rng = np.random.default_rng(0)
    number = np.arange(1200) // 6
    data = pd.DataFrame({name: number, "v": rng.normal(size=1200) + rng.normal(size=200)[number]})
    data["y"] = 1 * (data.v > rng.normal(size=1200))
    data["age"] = rng.integers(20, 70, 200)[number]
    with pytest.warns(SpecificationWarning, match=rf"write C\({name}\) left"):
        fit(f"y ~ v | {name}", data)
    assert "identifier" not in notes(fit("y ~ v | age", data))
    with pytest.raises(ValueError, match=rf"For fixed effects, write C\({name}\)"):
        fit(f"y ~ v | C({name})", data.assign(**{name: np.arange(1200) // 4}))


@pytest.mark.slow
@may_be_rejected
def test_predictions_other_rows_and_draws_have_the_errors_of_the_columns():
    data = cases()
    res, with_columns = without_rows(FORMULA, data), with_dummies(FORMULA, data)
    rows = data[data.judge > 30]
    agree(res.margins(data=rows), with_columns.margins(data=rows))
    assert_allclose(res.margins(by="nation").bse, with_columns.margins(by="nation").bse, 0.02)
    assert "no interaction with 'nation'." in notes(res.cape("d", by="nation"))
    ours, theirs = (r.get_prediction(rows).summary_frame() for r in (res, with_columns))
    assert_allclose(ours.se, theirs.se, rtol=0.1)
    ours, theirs = (r.g_profile("w") for r in (res, with_columns))
    # The critical value of the band is simulated.
    band = ["band_lower", "band_upper"]
    assert_allclose(ours.drop(columns=band), theirs.drop(columns=band), atol=1e-4)
    assert_allclose(np.diff(ours[band]), np.diff(theirs[band]), rtol=0.02)

    boots = [r.bootstrap(200, refit="score", rng=0) for r in (res, with_columns)]
    agree(*(boot.margins(data=rows) for boot in boots))
    agree(*(boot.ape(VARIABLES) for boot in boots), errors=0.03)
    assert "in one step" in notes(res.bootstrap(20, rng=0))


@pytest.mark.slow
@may_be_rejected
def test_thousands_of_levels_need_no_new_syntax():
    data = cases(40_000, judges=1000).assign(judge=lambda d: "j" + d.judge.astype(str))
    res = fit("y ~ v + x + d + judge + C(nation) | w", data)
    assert "judge (1,000 levels), nation (22 levels)" in notes(res)
    assert list(res.ape().params.index) == VARIABLES
    assert_allclose(res.params["x"], 0.3 / 0.7, atol=3 * res.bse["x"])
    assert np.isfinite([res.resid_pearson, res.resid_dev, res.resid_generalized]).all()
    assert res.predict(data[:2].assign(judge=["j1", None])).isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="nobody"):
        res.predict(data[:1].assign(judge="nobody"))
    with pytest.raises(ValueError, match="no column 'judge'"):
        res.predict(data.drop(columns="judge"))


@pytest.mark.slow
@may_be_rejected
@pytest.mark.usefixtures("absorbing")
def test_relaxing_plots_and_saving_keep_the_fixed_effects():
    data = cases()
    res = fit(FORMULA, data)
    relaxed = res.relax()
    assert "judge (40 levels)" in notes(relaxed)
    assert_allclose(relaxed.ape(VARIABLES).params, res.ape().params, atol=0.01)
    for figure in res.plot_probability("w"), res.plot_g(), res.plot_effect("d", along="w"):
        assert np.isfinite(figure.axes[0].get_ylim()).all()

    expected = res.get_prediction(data[:5]).summary_frame()
    saved = pickle.loads(pickle.dumps(res))
    close(saved.ape().summary_frame(), res.ape().summary_frame())
    saved.remove_data()
    close(saved.get_prediction(data[:5]).summary_frame(), expected)


@pytest.mark.usefixtures("absorbing")
def test_arrays_take_a_category_too():
    data = cases()
    exog = data[["v", "x"]].assign(judge=data.judge.astype("category"))
    res = KNPBinary(data.y, exog).fit(order=0)
    close(res.predict(exog), fit("y ~ v + x + C(judge)", data, {"order": 0}).predict())


@pytest.mark.usefixtures("absorbing")
@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ senior + C(judge)", {"special": "senior"}, "cannot set the units, since 'senior'"),
        ("y ~ v + [senior ~ z] + C(judge)", {}, "endogenous regressor does not vary apart"),
        ("y ~ v + [x ~ senior] + C(judge)", {}, "too few instruments.*'senior' does not vary"),
        ("y ~ v + x * C(judge)", {}, "a term of its own"),
        ("y ~ v | C(judge)", {}, "a term of its own"),
        ("y ~ v + [x ~ C(judge)]", {}, "instrument .* too many levels"),
        ("y ~ C(judge)", {}, "no regressor but"),
        ("y ~ v + C(judge)", {"spec": "paper"}, "paper.* does not work with the absorbed"),
        ("I(judge > 9) ~ v + C(judge)", {}, "never varies within"),
    ],
)
def test_models_that_cannot_be_absorbed_are_refused(formula, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, cases(), **keywords)


@pytest.mark.usefixtures("absorbing")
@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.model.fit(order=2),
        lambda res: res.model.fit(tuning="cv"),
        lambda res: res.bootstrap(5, refit="params"),
        lambda res: res.compare_probit(holdout=True),
        lambda res: res.wtp(),
        lambda res: res.value_of("d"),
        lambda res: res.get_margeff(method="eyex"),
        lambda res: res.ape("judge"),
        lambda res: res.margins(at={"judge": 1}),
        lambda res: KNPDoubleBounded.from_formula(
            "yes + yes2 ~ C(id)", bids(900).assign(id=np.arange(900) % 30), bids=("bid", "bid2")
        ).fit(),
    ],
)
def test_what_cannot_allow_for_them_is_refused(call):
    with pytest.raises(ValueError, match="absorbed"):
        call(fit(LINEAR, cases(), {"order": 0}))


@pytest.mark.usefixtures("absorbing")
def test_effects_that_are_not_found_are_reported(monkeypatch):
    monkeypatch.setattr("knpbinary._likelihood.absorbing._MAX_STEPS", 2)
    monkeypatch.setattr("knpbinary._likelihood.absorbing._TOLERANCE", 0.0)
    with pytest.warns(ConvergenceWarning), np.errstate(invalid="ignore"):
        assert not fit(LINEAR, cases(), {"order": 0}, special=False).converged


@pytest.mark.slow
def test_constant_groups_among_columns_are_counted_without_a_warning():
    data = cases()
    res = fit(LINEAR, data, {"order": 0})
    assert "never varies in some groups: 2 of 'judge'" in notes(res)
    assert "Separation" not in notes(res)
    assert np.isnan(res.ape("judge").params["judge[T.3]"])
    with pytest.warns(PerfectSeparationWarning, match="'sure'"):
        fit(f"{LINEAR} + sure", data.eval("sure = y * (town < 5)"), {"order": 0})


@pytest.mark.slow
@pytest.mark.parametrize("judges", [300, 600])
def test_short_groups_point_to_panel(judges):
    with pytest.warns(ShortGroupsWarning, match="use panel="):
        fit("y ~ v + C(judge)", cases(judges=judges), {"order": 0})


@pytest.mark.slow
def test_longer_groups_get_a_note_or_nothing():
    assert "by a few percent" in notes(fit("y ~ v + C(judge)", cases(judges=100), {"order": 0}))
    assert "rows for each" not in notes(fit("y ~ v + C(judge)", cases(judges=20), {"order": 0}))


def test_a_first_stage_counts_the_absorbed_levels(absorbing):
    data = cases(constant=False)
    formula = "y ~ v + [x ~ z] + C(judge) + C(nation)"
    res = fit(formula, data, {"order": 0}, control="linear")
    by_ols = smf.ols("x ~ v + z + C(judge) + C(nation)", data).fit()
    close(res.first_stage.diagnostics["F"].item(), by_ols.tvalues["z"] ** 2, 1e-5)
    with pytest.raises(ValueError, match="are absorbed"):
        res.partial_effects("judge")

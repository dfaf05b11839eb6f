"""Absorbed categories against a column for each level, and groups that are constant or short."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from knpbinary import KNPBinary, KNPDoubleBounded, ShortGroupsWarning
from knpbinary._base import levels
from knpbinary._base.levels import certain_outcome, certainty_of
from knpbinary._design import model_matrix
from knpbinary.exceptions import ConvergenceWarning, PerfectSeparationWarning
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


def both(monkeypatch, *arguments, **keywords):
    with_columns = fit(*arguments, **keywords)
    monkeypatch.setattr(model_matrix, "MAX_CODED_LEVELS", 21)
    res = fit(*arguments, **keywords)
    assert "Fixed effects absorbed" in notes(res)
    assert "absorbed" not in notes(with_columns)
    return res, with_columns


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
@may_be_rejected
@pytest.mark.parametrize(
    ("formula", "settings", "keywords"),
    [
        (FORMULA, {}, {}),
        (FORMULA, {"law": "smooth"}, {"offset": "known"}),
        (FORMULA, {"cluster": "judge"}, {"special": False}),
        (FORMULA, {"loss": "ls"}, {"weights": "weight"}),
        (FORMULA.replace("x", "[x ~ z]"), {}, {"control": "linear"}),
        (FORMULA.replace("y", "share"), {"cov_kwds": {"use_correction": False}}, {}),
    ],
)
def test_absorbing_changes_no_answer(formula, settings, keywords, monkeypatch):
    data = cases(skewed="law" in settings)
    res, with_columns = both(monkeypatch, formula, data, settings, **keywords)
    agree(res.ape(), with_columns.ape(VARIABLES), 0.05)
    agree(res.margins(by="d"), with_columns.margins(by="d"))
    agree(res.cape("x", by="d"), with_columns.cape("x", by="d"), 0.05)
    assert_allclose(res.predict(), with_columns.predict(), atol=0.01)
    assert_allclose(res.check().pvalue, with_columns.check().pvalue, atol=0.03)


@pytest.mark.slow
@may_be_rejected
def test_predictions_other_rows_and_draws_have_the_errors_of_the_columns(monkeypatch):
    data = cases()
    res, with_columns = both(monkeypatch, FORMULA, data)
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
        fit(formula, cases().eval("senior = judge % 3"), **keywords)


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

"""Constrained fits, against a search of the whole grid and against a general solver."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

from knpbinary import KNPBinary, KNPDoubleBounded, SpecificationWarning
from knpbinary._fit import constrained
from knpbinary.exceptions import ConvergenceWarning
from tests.support import bids, close, fit, may_be_rejected, notes, purchases

FORMULA = "y ~ v + d | price + quality + exper"
SHAPES = {"price": "decreasing", "exper": ["increasing", "concave"]}
SIGNS = {"increasing": 1, "decreasing": -1, "concave": -1, "convex": 1}


def violation(res, data, name, shapes, grid=None, n_rows=150):
    """The largest wrong move or bend of the index along a grid in some rows, over g's range."""
    grid = np.linspace(data[name].min(), data[name].max(), 311) if grid is None else grid
    rows = data.iloc[np.repeat(np.arange(n_rows), len(grid))]
    points = rows.assign(**{name: np.tile(grid, n_rows)})
    index = res.predict(points, which="linear").to_numpy().reshape(n_rows, -1)
    worst = 0.0
    for shape in np.atleast_1d(shapes):
        signed = SIGNS[shape] * index
        if shape.endswith("creasing"):
            worst = max(worst, np.max(np.maximum.accumulate(signed, axis=1) - signed))
            continue
        for k in 1, len(grid) // 10 + 1, len(grid) // 3:
            share = (grid[k:-k] - grid[: -2 * k]) / (grid[2 * k :] - grid[: -2 * k])
            chords = share * signed[:, 2 * k :] + (1 - share) * signed[:, : -2 * k]
            worst = max(worst, np.max(signed[:, k:-k] - chords))
    return worst / np.ptp(res.g_hat())


@pytest.mark.slow
@may_be_rejected
@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ({}, {}),
        ({}, {"order": 3}),
        ({}, {"loss": "ls", "radius": 0.5}),
        ({"spec": "paper"}, {"order": 2, "n_components": 12, "radius": 10}),
    ],
    ids=["default", "hermite", "bounded", "paper"],
)
def test_the_shapes_hold_in_every_row(model, settings):
    data = purchases(800 if model else 2500)
    free = KNPBinary.from_formula(FORMULA, data, **model).fit(**settings)
    res = KNPBinary.from_formula(FORMULA, data, constraints=SHAPES, **model).fit(**settings)
    assert res.converged
    for restriction in res._dataset.restrictions:
        name = restriction.variable
        assert violation(free, data, name, SHAPES[name]) > 2e-3
        assert violation(res, data, name, SHAPES[name], restriction.grid) < 1e-6
        assert violation(res, data, name, SHAPES[name]) < 1e-4
    assert res._fitted.main.reported.norm <= settings.get("radius", np.inf) * (1 + 1e-8)
    # A fit could meet its constraints by giving up, and be flat.
    assert res.partial_effects("price").price.mean() < -0.04


@pytest.mark.slow
@may_be_rejected
def test_a_kernel_that_is_no_product_is_swept_too():
    data = purchases(200)
    model = KNPBinary.from_formula(
        "y ~ v | price + quality",
        data,
        spec="paper",
        kernel="matern52",
        constraints={"price": "decreasing"},
    )
    res = model.fit(order=0, n_components=8, radius=5)
    assert violation(res, data, "price", "decreasing", n_rows=200) < 1e-4
    assert res.partial_effects("price").price.mean() < -0.02


def test_it_is_the_optimum_under_all_the_inequalities():
    data = purchases(seed=1)
    res = fit(data, "y ~ v | exper", constraints={"exper": ["increasing", "concave"]})
    ours = res._fitted.main.reported
    problem = ours.problem(res._dataset.sample())
    grid = res._dataset.restrictions[0].grid
    columns = ours.sieve.g_columns(grid[:, None])
    slopes = np.diff(columns, axis=0) / np.diff(grid)[:, None]
    inequalities = np.pad(np.vstack([slopes, -np.diff(slopes, axis=0)]), ((0, 0), (2, 0)))
    scale = problem.objective(ours.coef, ours.distribution, "expected").hessian.diagonal()
    scale = scale[: len(ours.coef)] ** -0.5

    def objective(scaled):
        value, gradient, _ = problem.objective(scaled * scale, ours.distribution)
        return value, gradient[: len(scale)] * scale

    normals = inequalities * scale
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    found = optimize.minimize(
        objective,
        np.zeros(len(scale)),
        jac=True,
        method="SLSQP",
        constraints=optimize.LinearConstraint(normals, 0),
        options={"maxiter": 500, "ftol": 1e-10},
    )
    assert ours is not res._fitted.main.fit
    close(objective(ours.coef / scale)[0], found.fun, 1e-7)
    close(problem.index(ours.coef), problem.index(found.x * scale), 1e-3)


def test_a_false_constraint_on_a_dummy_gives_probit_without_it():
    data = purchases(4000)
    model = KNPBinary.from_formula("y ~ v | d", data, constraints={"d": "decreasing"})
    with pytest.warns(SpecificationWarning, match="reject that g is decreasing in d"):
        res = model.fit(order=0)
    without = smf.probit("y ~ v", data).fit(disp=False)
    close(res.predict(), without.predict(), 1e-5)
    close(res.llf, without.llf)
    close(res.df_model, without.df_model, 1e-6)


def test_a_constraint_that_does_not_bind_changes_nothing():
    data = purchases()
    free = fit(data, "y ~ d | v")
    res = fit(data, "y ~ d | v", constraints={"v": "increasing"})
    close(res.predict(), free.predict(), 1e-10)
    close(res.bse, free.bse, 1e-10)


def test_a_shape_is_that_in_the_variable_and_not_in_its_term():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"v": rng.normal(size=4000), "x": rng.uniform(0.3, 6, 4000)})
    # The root is convex in the log, but concave in x itself.
    truth = 2 * np.sqrt(data.x) - 3
    data["y"] = 1 * (data.v + truth > rng.normal(size=4000))
    res = fit(data, "y ~ v | np.log(x)", constraints={"x": "concave"})
    assert violation(res, data, "x", "concave", n_rows=1) < 1e-5
    assert violation(res, data, "x", "concave", np.geomspace(0.3, 6, 50), 1) < 1e-5
    low, middle, high = res.g_hat({"x": [0.4, 1.4, 4.9]})
    assert low + high - 2 * middle > 0.3


def test_a_far_outlier_does_not_straighten_a_concave_curve():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"v": rng.normal(size=4000), "x": rng.lognormal(0, 0.8, 4000)})
    data.loc[0, "x"] = 60.0
    data["y"] = 1 * (data.v + 2 - 4 * np.exp(-data.x) - 0.5 > rng.normal(size=4000))
    res = fit(data, "y ~ v | x", constraints={"x": "concave"})
    assert violation(res, data, "x", "concave", n_rows=1) < 1e-4
    assert res.llf > fit(data, "y ~ v | x").llf - 3


def test_steps_at_a_few_values_stay_and_are_bridged():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"v": rng.normal(size=6000), "grade": rng.integers(4, size=6000)})
    data["y"] = 1 * (data.v + 1.5 * (data.grade == 3) - 0.4 > rng.normal(size=6000))
    res = fit(data, "y ~ v | grade", constraints={"grade": "increasing"})
    assert violation(res, data, "grade", "increasing", n_rows=1) < 1e-6
    close(np.diff(res.g_hat({"grade": [0, 1, 2, 3]})), [0, 0, 1.5], 0.12)
    assert res.partial_effects("grade").grade.min() > -1e-7


@pytest.mark.parametrize(("heap", "jump"), [(0.0, -0.8), (2.0, 0.0)], ids=["end", "inside"])
@may_be_rejected
def test_a_heap_keeps_its_jump_only_where_the_shape_allows(heap, jump):
    rng = np.random.default_rng(0)
    hours = np.where(rng.random(5000) < 0.3, heap, rng.uniform(0, 4, 5000))
    data = pd.DataFrame({"v": rng.normal(size=5000), "hours": hours})
    data["y"] = 1 * (data.v + 0.2 * hours - 0.8 * (hours == heap) > rng.normal(size=5000))
    res = fit(data, "y ~ v | hours", constraints={"hours": "increasing"})
    assert violation(res, data, "hours", "increasing", np.unique(hours), 1) < 1e-4
    at_heap, beside = res.g_hat({"hours": [heap, heap + 0.02]})
    close(at_heap - beside, jump, 0.15)


@pytest.mark.slow
@may_be_rejected
def test_shocks_at_many_prices_stay_out_of_predictions():
    rng = np.random.default_rng(0)
    day = rng.integers(300, size=6000)
    data = pd.DataFrame({"v": rng.normal(size=6000), "price": rng.uniform(1, 3, 300)[day]})
    index = data.v + 2 - data.price + rng.normal(0, 0.6, 300)[day]
    data["y"] = 1 * (index > rng.normal(size=6000))
    res = fit(data, "y ~ v | price", constraints={"price": "decreasing"})
    assert "share a shock" in notes(res)
    assert "include their shocks" not in notes(res)
    assert np.diff(res.predict({"v": 0.0, "price": np.unique(data.price)})).max() < 1e-7


@pytest.mark.slow
def test_two_answers_take_constraints():
    data = bids(800).assign(idle=np.sin(np.arange(800)))
    model = KNPDoubleBounded.from_formula(
        "yes + yes2 ~ z | w + idle",
        data,
        bids=("bid", "bid2"),
        log=True,
        constraints={"w": "increasing", "idle": "convex"},
    )
    res = model.fit()
    assert violation(res, data, "idle", "convex") < 1e-4
    assert np.all(np.diff(res.wtp("median", at={"w": [-1, 0, 1]}).params) > 0)


def test_a_fit_that_cannot_meet_its_constraints_says_so(monkeypatch):
    monkeypatch.setattr(constrained, "_ROUNDS", 0)
    with pytest.warns(ConvergenceWarning, match="constrained fit did not converge"):
        assert not fit(purchases(), FORMULA, constraints=SHAPES).converged


@pytest.mark.parametrize(
    ("formula", "constraints", "message"),
    [
        (FORMULA, {"price": ["increasing", "decreasing"]}, "contradict"),
        (FORMULA, {"price": ["concave", "convex"]}, "contradict"),
        (FORMULA, {"price": "falling"}, "must be one or two of"),
        (FORMULA, {"price": []}, "must be one or two of"),
        (FORMULA, {"v": "increasing"}, "left of the"),
        (FORMULA, {"cost": "increasing"}, "not a variable of g"),
        ("y ~ v | np.log(price)", {"np.log(price)": "decreasing"}, "and not terms"),
        ("y ~ v", {"price": "decreasing"}, "has no g"),
        ("y ~ v | price + brand", {"brand": "increasing"}, "as a category"),
        ("y ~ v | C(size)", {"size": "increasing"}, "as a category"),
        ("y ~ v | price + d", {"d": "concave"}, "only two values"),
        ("y ~ v | I(price / exper)", {"price": "decreasing"}, "shares the term"),
        ("y ~ v + price:d | price", {"price": "decreasing"}, "shares the term"),
    ],
)
def test_what_has_no_such_shape_is_refused(formula, constraints, message):
    data = purchases(300).assign(brand=list("abc") * 100, size=[1, 2, 3] * 100)
    with pytest.raises(ValueError, match=message):
        KNPBinary.from_formula(formula, data, constraints=constraints)


def test_constraints_are_a_dict_and_name_the_columns_of_arrays():
    data = purchases()
    with pytest.raises(TypeError, match="dict of shapes"):
        KNPBinary(data.y, data.v, data.price, constraints="decreasing")
    arrays = [data[name].to_numpy() for name in ("y", "v", "exper")]
    from_arrays = KNPBinary(*arrays, constraints={"w1": "concave"}).fit()
    close(
        from_arrays.predict(),
        fit(data, "y ~ v | exper", constraints={"exper": "concave"}).predict(),
    )

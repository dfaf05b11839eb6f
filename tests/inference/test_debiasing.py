"""Effects allow for the curves and products that the main fit left out."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import ndtr

from knpbinary import KNPBinary, KNPDoubleBounded, SpecificationWarning
from knpbinary._fit import debiased
from tests.support import bids, close, fit, may_be_rejected, notes

pytestmark = [
    may_be_rejected,
    pytest.mark.filterwarnings("ignore::knpbinary.WeakIdentificationWarning"),
]

WRITTEN = "y ~ d + f | x + age"
IN_G = "y ~ 1 | d + f + x + age"
CONTROLS = [f"c{k}" for k in range(20)]


def experiment(n=2000, seed=0, probability=lambda r: 0.1 + 0.1 * r.d + 0.3 * r.f):
    """By default d adds ten points in both groups, which Probit's additive index denies."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, len(CONTROLS))), columns=CONTROLS).assign(
        d=rng.integers(2, size=n),
        f=rng.integers(2, size=n),
        x=rng.normal(size=n),
        age=rng.uniform(20, 60, n),
        region=rng.choice(["east", "north", "south"], n),
        firm=np.arange(n) // 10,
        weight=rng.uniform(0.5, 2, n),
    )
    return data.assign(y=(rng.random(n) < probability(data)).astype(int))


def gap(res, variable="d", **regions):
    """The first region's effect less the second's, and its standard error."""
    test = res.cape(variable, **regions or dict(by="f")).t_test([1, -1])
    return np.array([test.effect.item(), test.sd.item()])


def gap_in_cell_means(data, group):
    """The same from the four cells' shares, which needs no model."""
    cells = data.groupby([group, "d"]).y
    return np.array([cells.mean() @ [-1, 1, 1, -1], np.sqrt(np.sum(cells.sem() ** 2))])


def agrees_with_cell_means(found, data, group):
    estimate, error = gap_in_cell_means(data, group)
    return abs(found[0] - estimate) < 0.45 * error and 0.85 < found[1] / error < 1.15


@pytest.mark.parametrize("formula", [WRITTEN, IN_G])
@pytest.mark.parametrize("seed", range(3))
def test_a_difference_between_groups_is_that_of_the_cell_means(formula, seed):
    data = experiment(seed=seed)
    assert agrees_with_cell_means(gap(fit(data, formula)), data, data.f)


def test_with_dummies_alone_it_is_the_ridge_probit_with_their_product():
    data = experiment()
    d, f = (2 * (data[name] - data[name].mean()) for name in "df")
    design = np.column_stack([np.ones(len(data)), d, f, d * f])
    sign = 2 * data.y.to_numpy() - 1

    def objective(coef):
        return -stats.norm.logcdf(sign * (design @ coef)).sum() + (coef[3] / 0.15) ** 2 / 2

    coef = optimize.minimize(objective, np.zeros(4), tol=1e-9).x
    expected = pd.Series(ndtr(design @ coef)).groupby([data.d, data.f]).mean()
    close(fit(data, "y ~ d + f").margins({"d": [0, 1], "f": [0, 1]}).params, expected, 1e-5)


@pytest.mark.slow
def test_assume_linear_takes_the_linear_terms_at_their_word():
    data = experiment()
    model = KNPBinary.from_formula(WRITTEN, data)
    default, linear = model.fit(), model.fit(assume_linear=True)
    assert gap(linear)[1] < 0.4 * gap(default)[1]
    assert "no interaction 'd:f'" in notes(linear.cape("d", by="f"))
    assert "no interaction" not in notes(default.cape("d", by="f")) + notes(linear.ape())
    for ask in (lambda r: r.params, lambda r: r.bse, lambda r: r.predict(), lambda r: r.g_hat()):
        assert ask(default).equals(ask(linear))

    # The variables of g may still interact.
    ages = dict(where=["age < 40", "age >= 40"])
    close(gap(linear, "x", **ages)[1] / gap(default, "x", **ages)[1], 1, 0.05)
    assert "no interaction 'd:f'" in notes(linear.relax("d").cape("d", by="f"))
    with pytest.raises(ValueError, match="assume_linear"):
        model.fit(assume_linear="yes")


def test_order_zero_without_a_bar_stays_probit():
    data = experiment()
    res = KNPBinary.from_formula("y ~ d + f + x", data).fit(order=0)
    probit = smf.probit("y ~ d + f + x", data).fit(disp=False)
    effects = probit.predict(data.assign(d=1)) - probit.predict(data.assign(d=0))
    close(res.cape("d", by="f").params, effects.groupby(data.f).mean())


@pytest.mark.slow
def test_values_in_money_take_the_linear_terms_as_written():
    model = KNPBinary.from_formula("yes ~ np.log(bid) + z | w", bids(1500))
    default, linear = model.fit(), model.fit(assume_linear=True)
    for ask in (lambda r: r.wtp("median"), lambda r: r.value_of(by="z")):
        close(ask(default).summary_frame(), ask(linear).summary_frame())
    assert "no interaction 'w:z'" in notes(default.value_of("w", by="z"))


def test_two_answers_keep_the_bid_as_written():
    model = KNPDoubleBounded.from_formula(
        "yes + yes2 ~ z | w", bids(1500), bids=("bid", "bid2"), log=True
    )
    default, linear = model.fit(), model.fit(assume_linear=True)
    assert gap(default, "w", by="z")[1] > 1.5 * gap(linear, "w", by="z")[1]
    assert "no interaction 'bid:z'" in notes(default.cape("bid", by="z"))


@pytest.mark.parametrize("term", ["age + I(age**2)", "bs(age, df=4)", "np.log(age)", "I(age > 40)"])
def test_a_variable_interacts_whichever_terms_it_has(term):
    data = experiment()
    res = fit(data, f"y ~ d + f + {term}")
    estimate, error = gap(res, where=["age <= 40", "age > 40"])
    expected = gap_in_cell_means(data, data.age > 40)
    assert abs(estimate - expected[0]) < expected[1]
    assert 0.75 < error / expected[1] < 1.1


@pytest.mark.slow
def test_a_category_gives_the_same_margins_under_any_coding():
    data = experiment()
    tables = [
        fit(data, f"y ~ d + {term} | x").margins({"d": [0, 1]}, by="region").summary_frame()
        for term in ("region", "C(region, Treatment('south'))", "C(region, Sum)")
    ]
    close(tables[1], tables[0], 1e-4)
    close(tables[2], tables[0], 1e-4)
    two = data[data.region != "south"]
    res = fit(data, "y ~ d + f + region | x")
    found = gap(res, where=["region == 'east'", "region == 'north'"])
    assert agrees_with_cell_means(found, two, two.region)


def test_all_tables_come_from_one_fit():
    data = experiment()
    res = fit(data, "y ~ x + d + f + region | age")
    levels = res.margins({"d": [0, 1]}, by="f").t_test([[-1, 0, 1, 0], [0, -1, 0, 1]])
    for table in (res.cape("d", by="f"), res.change("d", by="f")):
        close([table.params, table.bse], [levels.effect, levels.sd])
    shares = data.f.value_counts(normalize=True).sort_index().to_numpy()
    close(res.cape("d", by="f").params @ shares, res.ape("d").params)
    moved = res.margins({"x": [lambda r: r.x - 1e-4, lambda r: r.x + 1e-4]}).t_test([-5e3, 5e3])
    close([res.ape("x").params, res.ape("x").bse], [moved.effect, moved.sd[0]], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ {} + d + f | x", "y ~ 1 | {} + d + f"])
def test_a_question_brings_its_product_into_a_model_with_many_variables(formula):
    data = experiment(seed=1)
    res = fit(data, formula.format(" + ".join(CONTROLS)))
    assert frozenset("df") not in res._fitted.debiased.fit.sieve.remainder.pairs
    before = res.ape().summary_frame()
    estimate, error = gap_in_cell_means(data, data.f)
    for found in (gap(res), gap(res, where=[data.f == 0, data.f == 1])):
        assert abs(found[0] - estimate) < 0.7 * error
        assert 0.9 < found[1] / error < 1.15
    close(gap(res.bootstrap(400, refit="score", rng=0))[1] / gap(res)[1], 1, 0.06)
    close(gap(pickle.loads(pickle.dumps(res))), gap(res))
    assert res.ape().summary_frame().equals(before)


def test_fixed_effects_interact_when_a_question_groups_by_them():
    data = experiment(6000).assign(state=lambda r: r.firm % 12)
    res = fit(data, "y ~ d + f + C(state)")
    assert res._fitted.debiased.fit.sieve.remainder.size == 1
    errors = res.cape("d", by="state").bse.to_numpy()
    by_cells = np.sqrt((data.groupby(["state", "d"]).y.sem() ** 2).groupby("state").sum())
    assert (errors / by_cells > 0.75).all()
    assert (errors / by_cells < 1.1).all()


@pytest.mark.slow
@pytest.mark.parametrize("refit", ["score", "params", "basis", "tuning"])
@pytest.mark.parametrize("design", ["weights", "clusters", "instrument"])
def test_every_bootstrap_agrees_with_the_analytic_error(refit, design):
    data = experiment(1000)
    data["push"] = data.x + data.c0
    formula = "y ~ d + f + [x ~ push]" if design == "instrument" else "y ~ d + f | x"
    model = KNPBinary.from_formula(formula, data, weights="weight" if design == "weights" else None)
    res = model.fit(cluster="firm" if design == "clusters" else None)
    drawn = gap(res.bootstrap(30 if refit == "tuning" else 60, refit=refit, rng=0))
    close(drawn[0], gap(res)[0])
    assert 0.7 < drawn[1] / gap(res)[1] < 1.35


@pytest.mark.slow
def test_intervals_for_probabilities_cover_where_the_main_fit_is_wrong():
    data = experiment(40_000)
    cells = pd.DataFrame({"d": [0, 0, 1, 1], "f": [0, 1, 0, 1]})
    shares = data.groupby(["d", "f"]).y.mean().to_numpy()
    model = KNPBinary.from_formula("y ~ d + f", data)

    def covered(res):
        table = res.get_prediction(cells).summary_frame()
        assert table.predicted.between(table.ci_lower - 1e-12, table.ci_upper + 1e-12).all()
        return (table.ci_lower < shares) & (shares < table.ci_upper)

    assert covered(model.fit()).all()
    assert not covered(model.fit(order=0)).all()


def test_the_band_for_g_allows_for_a_product_that_the_search_dropped():
    res = fit(experiment(probability=lambda r: ndtr(0.4 * r.x)), "y ~ 1 | x + c0")
    assert not [block for block in res._fitted.tuned.blocks if block.kind == "pair"]

    def variance(x, c0):
        return res.g_profile("x", at={"x": [x], "c0": c0}).std_err.item() ** 2

    # Additive parts would only add their variances.
    assert variance(1.5, 1.5) > 1.25 * (variance(1.5, 0) + variance(0, 1.5))


@pytest.mark.slow
def test_changes_on_the_shoulders_of_an_s_curve_are_covered():
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"v": rng.normal(size=1000), "x": rng.uniform(-2, 2, 1000)})
        data["y"] = data.v + np.tanh(2 * data.x) > rng.normal(size=1000)
        res = KNPBinary.from_formula("y ~ v | x", data).fit(order=0)
        for ends in (0.5, 1.5), (-1.5, -0.5):
            start, stop = ndtr(np.tanh(2 * np.array(ends)) / np.sqrt(2))
            low, high = res.change("x", ends).conf_int().iloc[0]
            covered.append(low < stop - start < high)
    assert np.mean(covered) > 0.85


def test_a_design_that_is_not_stored_gives_the_same_effects(monkeypatch):
    data = experiment()
    model = KNPBinary.from_formula(WRITTEN, data)
    expected = model.fit(cluster="firm").ape().summary_frame()
    monkeypatch.setattr(debiased, "_STORED_ENTRIES", 0)
    close(model.fit(cluster="firm").ape().summary_frame(), expected)


def test_groups_outside_the_model_are_named():
    res = fit(experiment(), WRITTEN)
    for regions in (dict(by="region"), dict(where=["region == 'x' or f == 1", "f == 0"])):
        assert "does not have 'region'" in notes(res.cape("d", **regions))
    assert "does not have" not in notes(res.margins(where="f == 1 and age > 30"))


def test_a_departure_that_effects_absorb_stands_under_no_table_of_theirs():
    data = experiment(4000, probability=lambda r: ndtr(0.5 * r.x * (1 + r.d) + 0.4 * r.c0))
    with pytest.warns(SpecificationWarning, match="predicted probabilities.*margins allow for it"):
        res = fit(data, "y ~ c0 + x + d")
    assert "Warning" not in notes(res.ape()) + notes(res.cape("x", by="d"))
    for table in (res.value_of("d"), res.ape(bias_correction=False)):
        assert str(table).splitlines().count("Warning: Misspecified in 'x'; see relax().") == 1


def test_a_departure_beyond_the_remainder_stands_under_the_tables_it_bears_on():
    data = experiment(4000, probability=lambda r: ndtr(0.6 * np.sin(3 * r.x) + 0.4 * r.c0))
    with pytest.warns(SpecificationWarning, match="effects of 'x' are in doubt"):
        res = fit(data, "y ~ c0 + x + d")
    for table in (res.ape(), res.margins({"x": 1}), res.cape("d", where="x > 0")):
        assert "Warning: Misspecified in 'x'; see relax()." in str(table).splitlines()
    assert "Warning" not in notes(res.ape("d")) + notes(res.margins())

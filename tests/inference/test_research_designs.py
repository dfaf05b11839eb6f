"""Confounders, differences in differences and cut-offs, beside a Probit that is told the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import ndtr

from tests.support import close, fit, may_be_rejected, notes

pytestmark = [may_be_rejected, pytest.mark.filterwarnings("ignore::knpbinary.FewRowsWarning")]

CONTROLS = " + ".join(f"x{k}" for k in range(12))
CONFOUNDERS = {
    "product": "x1 * x7",
    "three-way product": "x1 * x4 * x7",
    "leaf": "2.5 * (x1 > -0.3) * (x4 < 0.5) * (x7 > -0.5)",
    "threshold": "2 * (x4 > 0.5)",
}


def confounded(confounder, n=4000, seed=0):
    """``hidden`` drives the dummy t, the category ``arm`` and the ``dose``, and only nudges y."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 12))).add_prefix("x")
    hidden = data.eval(CONFOUNDERS[confounder], engine="python")
    hidden -= hidden.mean()
    dose = 0.8 * hidden + rng.normal(size=n)
    index = 0.3 * data.x0 + (0.05 if confounder == "product" else 0.15) * hidden
    arm = pd.cut(dose, [-np.inf, -0.5, 0.5, np.inf], labels=list("abc")).astype(str)
    y = 1 * (index > rng.normal(size=n))
    return data.assign(hidden=hidden, dose=dose, t=1 * (dose > 0), arm=arm, y=y)


def probit_effect(formula, data, position=-1):
    """The last term's average effect, and its standard error."""
    found = smf.probit(formula, data).fit(disp=False).get_margeff(dummy=True)
    return found.margeff[position], found.margeff_se[position]


@pytest.mark.slow
@pytest.mark.parametrize("confounder", CONFOUNDERS)
@pytest.mark.parametrize("formula", ["y ~ t | {}", "y ~ {} + t", "y ~ 1 | {} + dose"])
def test_an_effect_is_that_of_a_probit_which_is_told_the_confounder(confounder, formula):
    data = confounded(confounder)
    name = "dose" if "dose" in formula else "t"
    told, error = probit_effect(f"y ~ {CONTROLS} + hidden + {name}", data)
    blind, _ = probit_effect(f"y ~ {CONTROLS} + {name}", data)
    ours = fit(data, formula.format(CONTROLS)).ape(name)
    assert abs(ours.params.item() - told) < 0.4 * abs(blind - told)
    assert 0.9 < ours.bse.item() / error < 1.2


@pytest.mark.slow
def test_the_levels_of_a_category_have_their_confounders_too():
    data = confounded("product")
    told, _ = probit_effect(f"y ~ arm + {CONTROLS} + hidden", data, 1)
    blind, _ = probit_effect(f"y ~ arm + {CONTROLS}", data, 1)
    ours = fit(data, f"y ~ arm | {CONTROLS}").ape("arm").params.iloc[1]
    assert abs(ours - told) < 0.4 * abs(blind - told)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3000, 6000])
def test_the_search_ignores_row_order_units_and_signs(n):
    data = confounded("leaf", n)
    twin = data.assign(x1=7 - 3 * data.x1, x4=data.x4 / 100).sample(frac=1, random_state=0)
    one, other = (fit(rows, f"y ~ t | {CONTROLS}").ape("t") for rows in (data, twin))
    close([one.params, one.bse], [other.params, other.bse], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("refit", [None, "score"])
def test_an_effect_has_one_value_in_every_table(refit):
    data = confounded("product", 1500)
    res = fit(data, f"y ~ t | {CONTROLS}")
    res = res.bootstrap(60, refit=refit, rng=0) if refit else res

    def row(table, position):
        return table.summary_frame().iloc[position]

    compared = res.compare_probit(["t", "x0"], where="x2 > 0").effects["KNP"]
    close(row(res.ape(), 0), row(res.ape("t"), 0))
    close(row(compared, 0), row(res.ape("t"), 0))
    alone = row(res.cape("t", where="x2 > 0"), 0)
    close(row(compared, 1), alone)
    close(row(res.cape(["x0", "t"], where=["x5 > 1", "x2 > 0"]), 3), alone)
    close(row(res.change("t", where="x2 > 0"), 0)[:2], alone[:2])
    # The overall effect and that in half of the rows come from two fits, and share those rows.
    covariance = np.asarray(compared.cov_params())
    assert 0.55 < covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) < 0.85


def test_a_dummy_for_having_any_does_not_blur_the_slope_in_the_amount():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000), "has": rng.integers(2, size=3000)})
    data["amount"] = data.has * rng.uniform(size=3000)
    data["y"] = 1 * (0.3 * data.x + 0.5 * data.amount > rng.normal(size=3000))
    _, error = probit_effect("y ~ has + x + amount", data)
    res = fit(data, "y ~ has | amount + x")
    assert res.cape("amount", where="has == 1").bse.item() < 1.5 * error
    assert "cut-off" not in notes(res)


def test_variables_of_days_are_not_taken_to_predict_each_other_by_chance():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 3)), columns=["heat", "rain", "wind"])
    data = data.loc[data.index.repeat(25)].reset_index(drop=True)
    data["y"] = 1 * (0.3 * data.heat > rng.normal(size=len(data)))
    _, error = probit_effect("y ~ rain + wind + heat", data)
    res = fit(data, "y ~ 1 | rain + wind + heat")
    assert all(variable.names for variable in res._fitted.debiased.fit.sieve.remainder.variables)
    assert res.ape("heat").bse.item() < 1.3 * error


@pytest.fixture(scope="module")
def policies():
    rng = np.random.default_rng(0)
    n = 4800
    data = pd.DataFrame(rng.integers(2, size=(n, 3)), columns=["group", "after", "young"])
    data = data.assign(x=rng.normal(size=n), person=np.arange(n) // 8, year=np.arange(n) % 8)
    data["state"] = data.person % 30
    data = data.assign(
        t=data.group * data.after,
        triple=data.group * data.after * data.young,
        young_group=data.young * data.group,
        young_after=data.young * data.after,
        adopted=1 * (data.year >= 2 + 2 * (data.state % 4)),
        dose=rng.uniform(size=30)[data.state] * (data.year >= 4),
    )
    index = 0.3 * data.group + 0.2 * data.after + 0.2 * data.t + 0.3 * data.x - 0.3
    return data.assign(y=1 * (index > rng.normal(size=n)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("t", "group + after"),
        ("triple", "(group + after + young)**2"),
        ("triple", "group + after + young + t + young_group + young_after"),
        ("adopted", "C(state) + C(year)"),
        ("dose", "C(state) + C(year)"),
    ],
)
def test_a_difference_in_differences_has_the_error_of_least_squares(policies, name, others):
    linear = smf.ols(f"y ~ {name} + {others} + x", policies).fit(cov_type="HC1")
    effect = fit(policies, f"y ~ {name} + {others} | x").cape(name, where=f"{name} > 0")
    assert 0.85 < effect.bse.item() / linear.bse[name] < 1.25
    assert abs(effect.params.item() - linear.params[name]) < 0.6 * linear.bse[name]
    assert notes(effect).count("parallel trends") == 1
    assert "counterpart" not in notes(effect)


def test_a_product_of_nested_dummies_is_a_difference_in_differences_too(policies):
    data = policies.eval("treated = 1 * (state < 12)").eval("post = 1 * (year >= 4)")
    typed = fit(data.eval("both = treated * post"), "y ~ both + C(state) + C(year) | x")
    expected = typed.cape("both", where="both == 1")
    res = fit(data, "y ~ treated:post + C(state) + C(year) | x")
    effect = res.cape("post", where="treated * post == 1")
    close([effect.params, effect.bse], [expected.params, expected.bse], 0.003)
    assert "'post:treated' is set by 'state', 'year'" in notes(effect)


def test_the_rule_is_saved_and_is_noted_only_where_it_bears(policies):
    res = fit(policies, "y ~ t + group + after | x")
    loaded = pickle.loads(pickle.dumps(res))
    close(loaded.cape("t", by="group").bse, res.cape("t", by="group").bse)
    assert "'t' is set by 'after', 'group'" in notes(loaded.ape("t"))
    assert "is set by" not in notes(loaded.ape("x"))


def test_a_few_exceptions_make_it_poor_overlap(policies):
    data = policies.assign(t=policies.t.mask(policies.index % 400 == 0, 1 - policies.t))
    saturated = smf.ols("y ~ t + group * after + x", data).fit().bse.t
    effect = fit(data, "y ~ t + group + after | x").ape("t")
    assert 0.5 < effect.bse.item() / saturated < 1.2
    assert "counterpart" in notes(effect)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [1.0, 0.7])
def test_staggered_adoption_in_a_panel_has_the_error_of_fixed_effects(policies, kept):
    data = policies.sample(frac=kept, random_state=0)
    within = smf.ols("y ~ adopted + C(year) + x + C(person)", data).fit().bse.adopted
    effect = fit(data, "y ~ adopted + C(year) | x", panel="person").ape("adopted")
    assert 0.8 < effect.bse.item() / within < 1.25
    assert "parallel trends" in notes(effect)


@pytest.mark.slow
def test_the_effect_of_a_dummy_in_a_panel_is_that_of_the_persons_who_switch():
    rng = np.random.default_rng(0)
    person = np.arange(6000) // 4
    leaning = rng.choice([0.0, 0.5, 1.0], 1500, p=[0.25, 0.1, 0.65])[person]
    data = pd.DataFrame({"person": person, "married": 1 * (rng.random(6000) < leaning)})
    data = data.assign(x=rng.normal(size=6000), switches=leaning == 0.5)
    data["y"] = 1 * (0.3 * data.x + 0.6 * data.switches > rng.normal(size=6000))
    res = fit(data, "y ~ married | x", panel="person")
    mundlak = data.assign(mean=data.groupby("person").married.transform("mean"))
    expected, error = probit_effect("y ~ mean + x + married", mundlak)
    effect = res.ape("married")
    assert abs(effect.params.item() - expected) < 0.5 * error
    assert effect.bse.item() < 1.25 * error
    assert "persons for whom it changes" in notes(effect)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ t | score", "y ~ t + score"])
def test_a_bend_at_a_cut_off_is_not_taken_for_an_effect(formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"score": rng.normal(size=20_000)}).eval("t = 1 * (score > 0)")
    # A share has little noise, and so shows the bias.
    data["y"] = ndtr(0.6 * np.tanh(2 * data.score) + rng.normal(0, 0.3, 20_000))
    cubic = smf.ols("y ~ t + score + I(score**2) + I(score**3)", data).fit().params.t
    effect = fit(data, formula).cape("t", where="abs(score) < 0.1")
    assert abs(effect.params.item()) < 0.15 * cubic
    assert "cut-off" in notes(effect)


@pytest.mark.slow
def test_the_band_for_g_covers_a_bump():
    def g(w):
        return 0.3 * w + 0.6 * np.exp(-np.square((w - 0.8) / 0.35))

    covered = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"v": rng.normal(0, 1.2, 2000), "w": rng.uniform(-2, 2, 2000)})
        data["y"] = 1 * (data.v + g(data.w) > rng.normal(size=2000))
        profile = fit(data, "y ~ v | w", w_star=0.0).g_profile("w")
        covered.append((g(profile.w) - g(0)).between(profile.band_lower, profile.band_upper).all())
    assert sum(covered) >= 16

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from knpbinary import KNPBinary
from tests.support import FORMULA, close, survey

DATES = pd.date_range("2020-01-01", periods=600)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (dict(y=lambda d: d.y + 1), r"values 1, 2\. Recode.*I\(y == 2\)"),
        (dict(y=lambda d: 2 * d.y - 1), "values -1, 1"),
        (dict(y=lambda d: np.where(d.y, "employed", "idle")), "'employed'.*Recode"),
        (dict(y=lambda d: d.y + d.d), "values 0, 1, 2"),
        (dict(y=lambda d: d.y - 0.5), "values -0.5, 0.5"),
        (dict(y=1), "one value 1"),
        (dict(a=lambda d: np.where(d.d, "1,234", "987")), "'a'.*'1,234'.*thousands"),
        (dict(a=lambda d: d.a.astype(object).where(d.index > 0, "refused")), "'a'.*'refused'"),
        (dict(a=lambda d: d.b.map("${}".format)), r"'a'.*'\$"),
        (dict(a=DATES), r"'a' holds dates.*dt\.year"),
        (dict(a=DATES.strftime("%Y-%m-%d")), "'a' holds dates"),
        (dict(a=lambda d: d.a.where(d.index > 2, np.inf)), "'a' is infinite or undefined in 3 "),
        (dict(a=np.nan), "No rows.*'a'"),
        (dict(z=[f"id{k}" for k in range(600)]), "'z' has 600 levels"),
        (dict(v=1.0), "'v' is constant.*not identified"),
        (dict(v=lambda d: 2 * d.a), "'v' is also in the nonparametric part"),
    ],
)
def test_bad_columns(data, columns, message):
    with pytest.raises(ValueError, match=message):
        KNPBinary.from_formula(FORMULA, data.assign(**columns))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ v + z^2", r"I\(z\*\*2\)"),
        ("y ~ v + I(z^2)", r"I\(z\*\*2\)"),
        ("y ~ v + z**2", r"I\(z\*\*2\)"),
        ("y ~ v + regoin", "Did you mean 'region'"),
        ("y ~ v + log(a)", r"np\.log"),
        ("y ~ v | a | b", r"more than one '\|'"),
        ("y ~ v |", "Nothing follows"),
        ("y ~ 1", "no regressor"),
        ("v + z", "'~'"),
        ("y ~ v + y", "also a regressor"),
        ("y ~ v + np.log(d)", r"'np.log\(d\)' is infinite or undefined in \d+ "),
        ("y ~ v | I(v**2)", "also in the nonparametric part"),
        ("y ~ bs(v, df=4) + z", "more than one column.*special=False"),
        ("y ~ v + C(firm):C(b)", "limit is 1,000"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(ValueError, match=message):
        KNPBinary.from_formula(formula, data)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (dict(kernal="gaussian"), {}, "kernal"),
        (dict(spec="published"), {}, "spec"),
        (dict(bandwidth=-1), {}, "bandwidth"),
        (dict(w_star=[1, 2, 3]), {}, "w_star"),
        (dict(special="a"), {}, "linear terms"),
        (dict(special="d"), {}, "'d' has only two values"),
        (dict(special=False, spec="paper"), {}, "not identified without a special regressor"),
        (dict(weights="z"), {}, "weights is negative"),
        (dict(freq_weights="a"), {}, "whole numbers"),
        (dict(weights="size"), {}, "not a column"),
        ({}, dict(method="bfgs"), "method"),
        ({}, dict(cluster=np.ones(600)), "one cluster"),
        ({}, dict(cov_type="cluster"), "groups"),
        ({}, dict(cov_type="HAC"), "cov_type"),
        ({}, dict(order=13), "limit of 12"),
        ({}, dict(order=1.5), "whole number"),
        ({}, dict(radius=0), "positive"),
        ({}, dict(n_components=5000), "limit of 1,000"),
        ({}, dict(order=range(10), radius=np.arange(1, 300)), "limit is 2,000"),
    ],
)
def test_bad_options(data, model, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        KNPBinary.from_formula(FORMULA, data, **model).fit(**settings)


@pytest.mark.parametrize("spec", ["adaptive", "paper"])
def test_a_dense_gram_matrix_is_refused(spec):
    with pytest.raises(ValueError, match=r"5,000 distinct rows.*number of components"):
        KNPBinary.from_formula("y ~ v | a + z", survey(30_000), spec=spec).fit(n_components="all")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ v + np.log(a) + np.log(a)**2", r"I\(np.log\(a\) ?\*\* ?2\)"),
        ("y ~ v + (a)**2", "not a power"),
        ('y ~ v | Q("a")**3', "not a power"),
        ("y ~ v + (a - 1)**2", r"I\(\(a - 1\) ?\*\* ?2\)"),
        ("y ~ v + (a - 3)**2", r"inside I\(\)"),
        ("y ~ v + a**0.5", r"inside I\(\)"),
        ("y ~ v + a / 100", r"inside I\(\)"),
        ("y ~ v + a*a", r"I\(a\*a\)"),
        ("y ~ v + a:z:a", "not a power"),
        ("y ~ v + (z + d * a * a)", "not a power"),
        ("y ~ v + a - z", "'z' is not there to remove"),
        ("y ~ v + (1 | firm)", "random effect.*cluster="),
        ("y ~ v + I(a > 2 & d)", "parentheses"),
        ("y ~ v + I(a > 2 and d)", "each in parentheses"),
        ("y ~ v + pd.cut(b, [18, 40, 99])", r"missing in \d+ of 600 rows.*outside its bins"),
        ("y ~ v + C(region, Treatment('west'))", "Choose from the levels 'east'"),
        ("y ~ v + gappy.fillna(0)", "missing values of 'gappy'.*column"),
        ("C(y) ~ v", r"as y, without C\(\)"),
        ("y + d ~ v", "trials="),
    ],
)
def test_a_refusal_names_the_cause_and_a_remedy(data, formula, message):
    with pytest.raises(ValueError, match=message):
        KNPBinary.from_formula(formula, data.assign(gappy=data.z.where(data.d > 0)))


@pytest.mark.parametrize("terms", ["(z + a)**2", "z * a - z:a", "(z + a):(z + d)", "((z + a) * d)"])
def test_the_operators_of_a_formula_still_work(data, terms):
    ours = KNPBinary.from_formula(f"y ~ v + {terms}", data).fit(order=0)
    close(ours.llf, smf.probit(f"y ~ v + {terms}", data).fit(disp=0).llf)


def test_grouped_outcomes_are_pointed_elsewhere(data):
    with pytest.raises(ValueError, match="trials="):
        KNPBinary(data[["y", "d"]], data.v)

import numpy as np
import pandas as pd
import pytest

from knpbinary import KNPBinary
from tests.support import FORMULA, fit, survey

DATES = pd.date_range("2020-01-01", periods=600)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (dict(y=lambda d: d.y + 1), r"values 1, 2\. Recode.*I\(y == 2\)"),
        (dict(y=lambda d: 2 * d.y - 1), "values -1, 1"),
        (dict(y=lambda d: np.where(d.y, "employed", "idle")), "'employed'.*Recode"),
        (dict(y=lambda d: d.y + d.d), "values 0, 1, 2"),
        (dict(y=lambda d: d.y / 2), "values 0, 0.5"),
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
        (dict(v=lambda d: d.z > 0), "'v' has only two values"),
        (dict(v=lambda d: d.region), "'v' is categorical"),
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
        ("y ~ 1 | a", "special regressor"),
        ("v + z", "'~'"),
        ("y ~ v + y", "also a regressor"),
        ("y ~ v + np.log(d)", r"'np.log\(d\)' is infinite or undefined in \d+ "),
        ("y ~ v | I(v**2)", "also in the nonparametric part"),
        ("y ~ region + v", "'region' is categorical"),
        ("y ~ v + C(firm):C(b)", "limits are 1,000"),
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


def test_a_term_that_depends_on_the_whole_sample_is_refused_at_new_points(data):
    res = fit(data, "y ~ v + I(z - z.mean()) | a")
    with pytest.raises(ValueError, match=r"center\(\)"):
        res.predict(data[:5])

"""What a term does to a variable, however it is spelt. Formulas use this module's names."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats  # noqa: F401

from knpbinary.exceptions import CollinearityWarning, ValueWarning
from tests.support import close, notes, probit, survey


def older(age):
    return np.array([1.0 if value > 40 else 0.0 for value in age])


def contrast(res, data, name, start, end):
    return (
        res.predict(data.assign(**{name: end})) - res.predict(data.assign(**{name: start}))
    ).mean()


@pytest.mark.parametrize("part", ["+", "|"])
@pytest.mark.parametrize(
    "term",
    [
        "I(b > 40)",
        "np.where(b > 40, 1, 0)",
        "I((b > 40) * 1)",
        "I((b > 40).astype(int))",
        "I(b // 41)",
        "np.heaviside(b - 40.5, 0)",
        "np.sign(b - 40.5)",
        "np.clip(b - 40, 0, 1)",
        "np.digitize(b, [41])",
        "b.isin(range(41, 99))",
        "I(~(b <= 40))",
        "pd.cut(b, [0, 40, 99])",
        "older(b)",
        "b.apply(lambda age: int(age > 40))",
    ],
)
def test_a_step_in_any_spelling_is_a_ready_made_dummy(data, term, part):
    effect = probit(f"y ~ v {part} {term}", data).ape("b")
    expected = probit(f"y ~ v {part} old", data.assign(old=data.b > 40)).ape("old")
    close(effect.summary_frame(), expected.summary_frame(), 1e-6)
    assert list(effect.params.index) == ["b"]
    assert "base level: b = 18 to 40." in notes(effect)


@pytest.mark.parametrize(
    ("terms", "base", "bands"),
    [
        (
            "I(b > 30) + np.where(b > 40, 1, 0) + I(b > 60)",
            20,
            {"31 to 40": 35, "41 to 60": 50, "61 to 64": 62},
        ),
        ("I(b < 25) + I(b > 60)", 30, {"18 to 24": 20, "61 to 64": 62}),
        ("I(b // 25)", 20, {"25 to 49": 30, "50 to 64": 60}),
        ("I((b > 30) & (d == 1)) + I((b > 50) * z)", 20, {"31 to 50": 40, "51 to 64": 60}),
        ("I((b > 40) * (firm == 7)) + I(b > 60)", 20, {"41 to 60": 50, "61 to 64": 62}),
    ],
)
def test_several_steps_give_a_row_per_band(data, terms, base, bands):
    for rows in (data, data.sort_values("b", ascending=False)):
        res = probit(f"y ~ v + {terms}", rows)
        effects = res.ape("b").params
        assert list(effects.index) == [f"b[T.{band}]" for band in bands]
        close(effects, [contrast(res, data, "b", base, value) for value in bands.values()])


def test_a_step_starts_where_its_term_is_zero(data):
    for term in ("I(b < 40)", "np.where(b < 40, 1, 0)", "I((b < 40) * z)"):
        res = probit(f"y ~ v + {term}", data)
        close(res.ape("b").params, contrast(res, data, "b", 50, 20))


@pytest.mark.parametrize(
    "term",
    [
        "np.maximum(b - 40, 0)",
        "np.where(b > 40, b - 40, 0)",
        "I((b > 40) * (b - 40))",
        "b.clip(lower=40)",
        "np.abs(b - 40)",
    ],
)
def test_a_kink_has_the_central_difference(data, term):
    res = probit(f"y ~ v + b + {term}", data)
    up, down = (res.predict(data.assign(b=data.b + h)) for h in (1e-5, -1e-5))
    close(res.partial_effects().b, (up - down) / 2e-5)
    assert "leaves out" not in notes(res.ape())


@pytest.mark.parametrize(
    "terms", ["b * I(b > 40)", "b + np.where(b > 40, b, 0)", "I(b + 9 * (b > 40))"]
)
def test_a_derivative_is_taken_beside_a_jump_and_says_so(data, terms):
    res = probit(f"y ~ v + {terms}", data)
    close(
        res.partial_effects().b,
        (res.predict(data) - res.predict(data.assign(b=data.b - 1e-6))) / 1e-6,
        1e-6,
    )
    assert "derivative in b leaves out the steps of" in notes(res.ape())


@pytest.mark.parametrize(
    "terms", ["np.where(x > 0, np.log(x), 0) + I(x == 0)", "np.sqrt(x)", "I(x**0.7)"]
)
def test_an_infinite_derivative_is_never_a_number(data, terms):
    data["x"] = data.a * data.d
    res = probit(f"y ~ v + {terms}", data)
    with pytest.raises(ValueError, match=r"no finite derivative.*cape"):
        res.ape("x")
    assert res.ape().params.isna().to_dict() == {"v": False, "x": True}
    assert "'x' is not estimable" in notes(res.ape())
    with pytest.warns(ValueWarning, match="no finite derivative"):
        assert res.partial_effects().x.isna().equals(data.x == 0)
    rows = data[data.x > 0]
    slope = (res.predict(rows.assign(x=rows.x + 1e-7)) - res.predict(rows)) / 1e-7
    close(res.cape("x", where="x > 0").params, slope.mean(), 1e-6)


@pytest.mark.slow
def test_a_threshold_that_is_another_variable_has_no_effect_of_its_own(data):
    res = probit("y ~ v + I(z > a - 3)", data)
    with pytest.raises(ValueError, match="Make the term a column"):
        res.ape("z")
    assert np.isfinite(res.ape().params["v"])


def test_a_category_beside_a_slope_in_the_same_variable(data):
    data["k"] = data.b // 16
    res = probit("y ~ v + C(k) + k:z + d + I(d & (z > 0))", data)
    rows = res.partial_effects()
    close(rows.k, rows.v * res.params["k:z"] * data.z)
    assert np.isfinite(res.get_margeff("median").params).all()


@pytest.mark.parametrize(
    ("term", "ready"),
    [
        ("I(year - year.min())", lambda new, old: new.year - 2010),
        ("I(b > b.mean())", lambda new, old: new.b > old.b.mean()),
        ("I((z - np.mean(z)) ** 2 / z.std())", lambda new, old: (new.z - old.z.mean()) ** 2),
        (
            "z.clip(*z.quantile([0.1, 0.8]))",
            lambda new, old: new.z.clip(*old.z.quantile([0.1, 0.8])),
        ),
        (
            "I(abs(z - a[d == 1].median()))",
            lambda new, old: abs(new.z - old.a[old.d == 1].median()),
        ),
        (
            "I(z * region.map(a.groupby(region).mean()))",
            lambda new, old: new.z * new.region.map(old.a.groupby(old.region).mean()),
        ),
    ],
)
def test_a_statistic_of_the_sample_is_remembered(term, ready):
    data = survey().assign(year=np.tile([2010, 2011, 2012, 2013], 150))
    new = data[(data.year == 2013) & (data.b > 45)]
    res, plain = (
        probit(f"y ~ v + {term}", data),
        probit("y ~ v + x", data.assign(x=ready(data, data))),
    )
    close(res.predict(new), plain.predict(new.assign(x=ready(new, data))))
    assert "a" not in res.ape().params


def from_least(x):
    return x - x.min()


def capped(x):
    return x.clip(upper=x.quantile(0.99))


@pytest.mark.parametrize(
    "term",
    [
        "from_least(year)",
        "capped(year)",
        "z.rank()",
        "stats.zscore(z)",
        "pd.qcut(z, 3)",
        "size.groupby(firm).transform('mean')",
    ],
)
def test_a_term_that_reads_other_rows_fits_but_has_no_value_elsewhere(term):
    # In this sample each of them could pass for a function of its own row.
    data = survey().assign(year=np.tile([0, 1, 2, 3], 150), size=lambda d: d.firm % 7)
    for rows in (data, data.sort_values("year")):
        res = probit(f"y ~ v + {term}", rows)
        close(
            res.llf,
            probit("y ~ v + x", data.assign(x=eval(term, globals(), dict(data.items())))).llf,
        )
        for call in (lambda r: r.predict(data[:5]), lambda r: r.ape()):
            with pytest.raises(ValueError, match=r"whole sample.*center\(\)"):
                call(res)


@pytest.mark.parametrize(
    "term",
    [
        "z.shift(1)",
        "z.shift(1, fill_value=0)",
        "np.cumsum(d)",
        "I(z - z.iloc[0])",
        "I(z * df.a)",
        "z.groupby(firm).transform('first')",
    ],
)
def test_a_term_that_reads_the_order_of_the_rows_needs_them_all(term):
    df = survey().sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match=r"order of the rows|one value for each row"):
        probit(f"y ~ v + {term}", df.assign(y=df.y.where(df.b > 20)))
    made = eval(term, {"I": lambda values: values, "np": np, "df": df, **df})
    if made.notna().all():
        close(probit(f"y ~ v + {term}", df).llf, probit("y ~ v + made", df.assign(made=made)).llf)


@pytest.mark.parametrize(
    "term", ["I(region == 'West')", "I(b > 99)", "np.maximum(b - 99, 0)", "C(one)"]
)
def test_a_constant_term_is_reported(data, term):
    with pytest.warns(CollinearityWarning, match="is constant"):
        res = probit(f"y ~ v + z + {term}", data.assign(one=1))
    assert list(res.ape().params.index) == ["v", "z"]
    assert "is constant" in notes(res.ape())


@pytest.mark.parametrize(
    "term",
    [
        "bs(b, df=6)",
        "cr(b, df=3, constraints='center')",
        "I(standardize(b, ddof=1) ** 2)",
        "I(center(b) ** 2)",
        "I(b > b.median())",
    ],
)
def test_what_a_term_learns_counts_frequency_weights(data, term):
    data["count"] = np.where(data.b > 50, 6, 1)
    weighted = probit(f"y ~ v + {term}", data, freq_weights="count")
    repeated = probit(f"y ~ v + {term}", data.loc[data.index.repeat(data["count"])])
    close(weighted.params, repeated.params)
    close(weighted.ape().summary_frame(), repeated.ape().summary_frame(), 1e-6)


def test_a_term_that_cannot_count_frequency_weights_is_refused(data):
    with pytest.raises(ValueError, match=r"freq_weights.*column"):
        probit("y ~ v + stats.zscore(z)", data, freq_weights="b")


@pytest.mark.parametrize(
    ("terms", "plain"),
    [
        ("b.astype(int)", "b"),
        ("np.round(b) + I(b.astype('int64') ** 2)", "b + I(b**2)"),
        ("np.arange(9)[(b // 9).astype(int)]", "I(b // 9)"),
    ],
)
def test_a_cast_of_whole_numbers_is_no_staircase(data, terms, plain):
    res = probit(f"y ~ v + {terms}", data.astype({"b": float}))
    close(res.ape().summary_frame(), probit(f"y ~ v + {plain}", data).ape().summary_frame(), 1e-6)


def test_bands_of_dates_and_of_measurements_are_named_by_their_ends(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.b - 18, "D")
    effects = probit("y ~ v + I(day >= '2020-02-01') + I(x > 1)", data.assign(x=data.a / 3)).ape()
    assert f"day = 2020-01-01 to 2020-01-31, x = {data.a.min() / 3:.6g} to 1." in notes(effects)

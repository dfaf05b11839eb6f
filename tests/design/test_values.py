"""Values keep their meaning from the fit to effects and prediction."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

from tests.support import close, notes, probit, survey

CODES = ["06", "250.1", "250.10", "6"]


@pytest.fixture
def data():
    return survey().assign(k=lambda d: (d.b - 18) // 12)


def coded(data, labels):
    return data.assign(code=pd.Series(labels, dtype=object)[data.k].to_numpy())


def starts_with_zero(code):
    return np.array([text[0] == "0" for text in code])


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("I(code == '06')", "I(k == 0)"),
        ("I((code == '250.10') | (z > 1))", "I((k == 2) | (z > 1))"),
        ("I(code.isin(wanted) * z)", "I(k.isin([0, 2]) * z)"),
        ("code.str.endswith('0')", "I(k == 2)"),
        ("code.map({'06': 1, '6': 2, '250.1': 5, '250.10': 0})", "k.map({0: 1, 3: 2, 1: 5, 2: 0})"),
        ("starts_with_zero(code)", "I(k == 0)"),
        ("C(code)", "C(k)"),
        ("I(k.astype(str) == '2')", "I(k == 2)"),
        ("np.array([3, 1, 4, 1])[k]", "k.map({0: 3, 1: 1, 2: 4, 3: 1})"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_codes_stay_as_given(data, term, plain, dtype):
    wanted = ["06", "250.10"]  # noqa: F841
    data = coded(data, CODES).astype({"code": dtype}).assign(z=lambda d: d.z.astype(str))
    if "map" in term:
        term = term.replace("code.map", "code.astype(object).map")
    res = pickle.loads(pickle.dumps(probit(f"y ~ v + {term}", data)))
    expected = probit(f"y ~ v + {plain}", data)
    close(res.predict(data[data.k != 1]), expected.predict(data[data.k != 1]))
    if term != "C(code)":
        close(*(r.ape(r.ape().params.index[1].split("[")[0]).params for r in (res, expected)))


def test_codes_in_effects_groups_queries_and_new_rows(data):
    data = coded(data, CODES)
    res = probit("y ~ v + C(code, Treatment('250.10'))", data)
    assert list(res.ape("code").params.index) == ["code[T.06]", "code[T.6]", "code[T.250.1]"]
    close(
        res.ape("code").params,
        probit("y ~ v + C(k, Treatment(2))", data).ape("k").params.iloc[[0, 2, 1]],
    )
    numeric = probit("y ~ v + code", data)
    groups = numeric.cape("v", by="code").params
    assert list(groups.index) == [f"v | code = {code}" for code in ("06", "6", "250.1", "250.10")]
    close(numeric.cape("v", where="code == '06'").params, groups.iloc[0])
    close(numeric.cape("v", where="code < 7").params, numeric.cape("v", where="k in [0, 3]").params)
    with pytest.raises(ValueError, match="could be any of '06', '6'"):
        res.predict({"v": 0, "code": 6})
    distinct = probit("y ~ v + C(code)", coded(data, ["01", "02", "10", "20"]))
    close(distinct.predict({"v": 0, "code": 2}), distinct.predict({"v": 0, "code": "02"}))


@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64", object])
def test_large_integers_stay_apart(data, dtype):
    data["id"] = (data.k + 10**17).astype(dtype)
    for term, plain in [
        ("C(id)", "C(k)"),
        ("I(id == 100000000000000001)", "I(k == 1)"),
        ("I(id % 2)", "I(k % 2)"),
    ]:
        res, expected = probit(f"y ~ v + {term}", data), probit(f"y ~ v + {plain}", data)
        close(res.ape().params, expected.ape().params)
        close(res.predict(data[:9]), expected.predict(data[:9]))
    assert len(res.cape("v", by="id").params) == 4


def test_large_integers_are_still_numbers(data):
    data["time"] = data.b * 10**16
    res = probit("y ~ v + time + I((time / 1e16) ** 2)", data)
    close(res.ape("time").params * 1e16, probit("y ~ v + b + I(b**2)", data).ape("b").params, 1e-6)


@pytest.mark.parametrize("dtype", [int, float, bool, "Int64", "boolean"])
@pytest.mark.parametrize(
    ("term", "ready"),
    [
        ("d & e", lambda d, e: d * e),
        ("d | e", np.maximum),
        ("~d & e", lambda d, e: (1 - d) * e),
        ("d + e", np.add),
    ],
)
def test_dummies_of_any_type_under_logical_operators(data, dtype, term, ready):
    data["e"] = data.k % 2
    res = probit(f"y ~ v + I({term})", data.astype({"d": dtype, "e": dtype}))
    plain = probit("y ~ v + x", data.assign(x=ready(data.d, data.e)))
    ends = [plain.predict(data.assign(x=ready(value, data.e))) for value in (0, 1)]
    close(res.ape("d").params, (ends[1] - ends[0]).mean())


def test_single_precision_is_compared_as_it_prints(data):
    data["rate"] = data.k / 10
    res = probit("y ~ v + I(rate > 0.1)", data.astype({"rate": "float32"}))
    close(res.predict(data), probit("y ~ v + I(k > 1)", data).predict())


def test_ordered_categories_keep_their_order(data):
    names = ["primary", "secondary", "college", "graduate"]
    data["edu"] = pd.Categorical.from_codes(data.k, names, ordered=True)
    for term, plain in [("I(edu >= 'college')", "I(k >= 2)"), ("edu.cat.codes", "I(k // 1)")]:
        res, expected = probit(f"y ~ v + {term}", data), probit(f"y ~ v + {plain}", data)
        close(res.ape().params, expected.ape().params)
        for given in (["primary"], pd.Categorical(["primary"])):
            close(res.predict({"v": [0], "edu": given}), expected.predict({"v": 0, "k": 0}))
    close(
        res.get_margeff(atexog={"edu": "college"}).params,
        expected.get_margeff(atexog={"k": 2}).params,
    )
    with pytest.raises(ValueError, match=r"'doctor'.*not in its order"):
        res.predict({"v": 0, "edu": "doctor"})


@pytest.mark.parametrize(
    "term",
    [
        "C(region, Treatment('south'))",
        "C(region, Treatment(2))",
        "C(region, levels=['south', 'east', 'north'])",
    ],
)
def test_effects_start_from_the_chosen_reference(data, term):
    res = probit(f"y ~ v + {term}", data)
    effects = res.ape("region")
    assert list(effects.params.index) == ["region[T.east]", "region[T.north]"]
    assert "region = south" in notes(effects)
    ends = [res.predict(data.assign(region=level)).mean() for level in ("south", "east", "north")]
    close(effects.params, np.subtract(ends[1:], ends[0]))


def test_missing_markers_in_a_categorical_and_from_stata(data):
    text = data.assign(g=data.k.map({0: "p", 1: "q ", 2: "q", 3: ".a"}).mask(data.index < 9, ""))
    close(
        probit("y ~ v + g", text.astype({"g": "category"})).params, probit("y ~ v + g", text).params
    )
    file, gaps = (
        io.BytesIO(),
        data[["y", "v", "z"]].mask(data.index.to_numpy()[:, None] % 50 == [0, 1, 2]),
    )
    gaps.to_stata(file, write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    close(probit("y ~ v + z", read).params, probit("y ~ v + z", gaps).params)


@pytest.mark.slow
def test_a_variable_has_one_label_in_every_table(data):
    res = probit("y ~ v + C(k, Treatment(0))", data.astype({"k": float}))
    assert res.params.index[0] == "C(k, Treatment(0))[T.1.0]"
    for table in (res, res.ape(), res.compare_probit()):
        assert "k[T.1] " in notes(table)
        assert "C(k" not in notes(table)
    close(res.t_test("k[T.1] = 0").pvalue, res.pvalues.iloc[0])
    assert res.cape("v", by="k").params.index[1] == "v | k = 1"


def test_subsets_and_a_lone_column(data):
    expected = probit("y ~ v", data[data.d == 1])
    close(
        probit("y ~ v", data.set_axis(data.index // 100), subset=data.d.to_numpy()).params,
        expected.params,
    )
    panel = data.set_index(["firm", data.index])
    close(probit("y ~ v", panel, subset=panel.index[panel.d == 1]).params, expected.params)
    close(expected.predict(data.v[:3]), expected.predict(data[:3]))

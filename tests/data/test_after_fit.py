"""Values keep their meaning after the fit, and ordinary requests get an answer or apt advice."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from knpbinary import KNPBinary, KNPDoubleBounded
from knpbinary._questions.effects import averaging
from knpbinary.exceptions import CollinearityWarning, ExtrapolationWarning, ValueWarning
from tests.support import bids, close, notes, probit

pytestmark = pytest.mark.filterwarnings("ignore::knpbinary.WeakIdentificationWarning")


@pytest.fixture
def stata(data):
    return data.assign(rate=(data.b % 4 / 10).astype("float32")).astype({"b": "int8", "d": "int8"})


@pytest.mark.parametrize("query", ["rate > 0.1", "rate == 0.3", "rate <= 0.2"])
def test_a_query_reads_single_precision_as_the_frame_does(stata, query):
    res = probit("y ~ v + rate", stata)
    close(res.margins(where=query).params, res.predict()[stata.eval(query)].mean())


def test_small_integers_do_not_wrap_in_a_query_or_a_policy(stata):
    res = probit("y ~ v + z", stata)
    squares = stata.b.astype(int) ** 2
    close(res.margins(where="b * b > 1000").params, res.predict()[squares > 1000].mean())
    policy = res.margins({"z": lambda d: d.b * d.b / 2000})
    close(policy.params, res.predict(stata.assign(z=squares / 2000)).mean())


def test_a_level_in_single_precision_is_named_as_it_prints(stata):
    res = probit("y ~ v + C(rate)", stata)
    close(res.margins({"rate": 0.1}).params, res.predict(stata.assign(rate=np.float32(0.1))).mean())


@pytest.mark.parametrize(
    "statistic", [np.mean, np.median, max, lambda x: x.quantile(0.9), lambda x: np.percentile(x, 5)]
)
@pytest.mark.parametrize("with_text", [False, True])
def test_a_statistic_in_at_is_that_of_its_own_variable(data, statistic, with_text):
    res = probit("y ~ v + a", data if with_text else data.drop(columns="region"))
    close(res.margins({"a": statistic}).params, res.margins({"a": statistic(data.a)}).params)


@pytest.mark.parametrize(
    "second", ["higher.fillna(lower)", "np.where(yes, higher, lower)", "sure.fillna(0)"]
)
def test_a_second_answer_may_be_an_expression_over_gaps(second):
    data = bids(500).astype({"yes2": float})
    data = data.assign(higher=data.yes2.where(data.yes), lower=data.yes2.mask(data.yes))
    data["sure"] = data.yes2.where(data.yes2 == 1)

    def llf(answer):
        model = KNPDoubleBounded.from_formula(f"yes + {answer} ~ z", data, bids=("bid", "bid2"))
        return model.fit(order=0).llf

    close(llf(second), llf("yes2"))


def test_a_number_with_a_value_label_is_pointed_out(data, tmp_path):
    path = tmp_path / "ages.dta"
    data.to_stata(path, write_index=False, value_labels={"b": {64: "64 or over"}})
    with pytest.warns(ValueWarning, match="convert_categoricals=False"):
        KNPBinary.from_formula("y ~ v + b", pd.read_stata(path))


@pytest.mark.parametrize("levels", [["low", "middle", "high"], ["3", "1", "2"]])
@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_enums_and_dictionaries_are_categories_in_their_order(data, levels, library):
    grade = pd.Categorical.from_codes(data.b % 3, levels, ordered=True)
    given = data.assign(grade=pd.arrays.ArrowExtensionArray(pa.array(grade)))
    if library == "polars":
        column = pl.Series(list(grade), dtype=pl.Enum(levels))
        given = pl.DataFrame({"y": data.y.to_numpy(), "v": data.v.to_numpy(), "grade": column})
    expected = probit("y ~ v + grade", data.assign(grade=grade))
    res = probit("y ~ v + grade", given)
    pd.testing.assert_series_equal(res.ape().params, expected.ape().params)
    close(res.predict(given), expected.predict())


def test_groups_within_a_region_are_those_that_occur_in_it(data):
    table = probit("y ~ v", data).margins(by="region", where={"some": "region != 'north'"})
    assert table.params.index.tolist() == ["some, region = east", "some, region = south"]


def test_the_ends_of_a_change_may_be_any_pair(data):
    res = probit("y ~ v + a", data)
    ends = data.a.quantile([0.25, 0.75])
    for pair in ends, ends.to_numpy():
        close(res.change("a", pair).params, res.change("a", tuple(ends)).params)


@pytest.mark.parametrize(
    "formula", ["y ~ v + (a = z)", "y ~ v + (a ~ z b)", "y ~ v | a ~ z", "y ~ v | firm | a ~ z"]
)
def test_other_spellings_of_instruments_are_shown_the_brackets(data, formula):
    with pytest.raises(ValueError, match=r"\[x ~ z\]"):
        KNPBinary.from_formula(formula, data)


def test_a_term_in_both_parts_is_shown_the_brackets_too(data):
    with pytest.warns(CollinearityWarning, match=r"\[x ~ z\]"):
        KNPBinary.from_formula("y ~ a + b | z + b", data)


def test_money_names_its_variable_and_says_why_it_cannot_be_given():
    data = bids(1500).assign(two=lambda d: 10 + 10 * (d.bid > 25), one=20.0)
    assert "In units of bid." in notes(probit("yes ~ np.log(bid) + z", data).wtp("median"))
    with pytest.raises(ValueError, match="'two' has two"):
        probit("yes ~ two + z", data).value_of("z")
    with pytest.raises(ValueError, match="without the log"):
        probit("I(~yes) ~ np.log(bid) + z", data).value_of("z")
    with pytest.raises(ValueError, match="same first bid"):
        KNPDoubleBounded.from_formula("yes + yes2 ~ z", data, bids=("one", "bid2"))


def test_a_value_beyond_the_bids_is_warned_of():
    data = bids(3000).assign(yes=lambda d: d.worth * np.exp(2.5 * d.w) > d.bid)
    with pytest.warns(ExtrapolationWarning, match="'z' extrapolates"):
        probit("yes ~ np.log(bid) + z + w", data).value_of("z")


@pytest.mark.slow
def test_a_long_formula_builds_up_to_the_limit():
    names = [f"x{j}" for j in range(700)]
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 700)), columns=names).assign(y=np.arange(900) % 2)
    formula = f"y ~ {' + '.join(names[:400])} - x7 + {' + '.join(names[400:])}"
    assert KNPBinary.from_formula(formula, data).exog_names == names[:7] + names[8:]
    with pytest.raises(ValueError, match="limit is 1,000"):
        KNPBinary.from_formula(f"y ~ x0 | ({' + '.join(names[1:50])})**2", data)


@pytest.mark.slow
def test_too_large_a_table_is_refused(data):
    res = probit("y ~ v + z + a", data)
    with pytest.raises(ValueError, match="15,000 averages"):
        res.cape(None, by="firm", at={"z": np.linspace(-1, 1, 100)})
    with pytest.raises(ValueError, match="limits"):
        res.margins({"z": np.linspace(-1, 1, 10**5)})


def test_averages_that_are_too_many_to_keep_give_the_same_numbers(reference, monkeypatch):
    kept = reference.cape(["v", "d"], by="region").summary_frame()
    monkeypatch.setattr(averaging, "_KEPT_VALUES", 0)
    close(reference.cape(["v", "d"], by="region").summary_frame(), kept)


def test_both_released_spellings_of_a_float_level_find_their_rows(data):
    res = probit("y ~ v + C(k)", data.assign(k=1.0 + data.b % 3))
    effects = pickle.loads(pickle.dumps(res.cape("k", by="k")))
    old, new = "k[T.2.0] | k = 3.0", "k[T.2] | k = 3"
    assert new in effects.params.index.tolist()
    assert effects.params[old] == effects.params[new]
    close(effects.summary_frame().loc[[old]], effects.summary_frame().loc[[new]])
    close(effects.conf_int().loc[old], effects.conf_int().loc[new])
    close(res.ape().t_test("k[T.2.0] = 1.0").tvalue, res.ape().t_test("k[T.2] = 1").tvalue)
    close(res.partial_effects()["k[T.3.0]"], res.partial_effects()["k[T.3]"])
    with pytest.raises(KeyError):
        effects.params["k[T.7.0]"]


def test_a_model_does_not_answer_for_an_earlier_fit(data):
    model = KNPBinary.from_formula("y ~ v + z", data.assign(firm=data.firm.where(data.b > 20)))
    model.fit(order=0)
    res = model.fit(order=0, cluster="firm")
    with pytest.raises(ValueError, match=r"results\.model"):
        model.predict(res.params, data)


@pytest.mark.slow
def test_the_plotted_iv_probit_has_a_linear_first_stage(data):
    data = data.assign(x=data.z + data.z**2 + np.sin(data.index))
    res = KNPBinary.from_formula("y ~ v + [x ~ z]", data).fit()
    two_step = probit("y ~ v + [x ~ z]", data, control="linear").margins({"x": [0, 3]})
    _, rival, *_ = res.plot_probability("x", [0, 3], average=True).axes[0].lines
    close(rival.get_ydata(), two_step.params, 1e-5)


def test_names_and_signs_survive_legends_and_latex(data):
    res = probit("y ~ v + _arm", data.assign(_arm=data.d))
    legend = res.plot_probability(by="_arm").axes[0].get_legend()
    assert sum("_arm" in entry.get_text() for entry in legend.get_texts()) == 2
    assert "{[}$-$0." in res.compare_probit().summary().as_latex()

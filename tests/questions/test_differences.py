"""Differences between rows, against contrasts that are written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from knpbinary import KNPBinary
from knpbinary.exceptions import WeakInstrumentWarning
from tests.questions.test_compliers import offers


@pytest.fixture(scope="module")
def data():
    return offers().assign(kind=lambda d: d.village % 3)


@pytest.fixture(scope="module")
def res(data):
    return KNPBinary.from_formula("y ~ z + female + C(kind) | x", data).fit()


def are_contrasts(found, table, matrix):
    matrix = np.array(matrix)
    assert_allclose(found.params, matrix @ table.params)
    assert_allclose(
        found.cov_params(), matrix @ table.cov_params().to_numpy() @ matrix.T, atol=1e-14
    )


@pytest.mark.parametrize(
    ("how", "matrix"),
    [
        ("first", [[-1, 1, 0], [-1, 0, 1]]),
        ("adjacent", [[-1, 1, 0], [0, -1, 1]]),
        ("pairwise", [[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]),
    ],
)
def test_groups_are_compared_within_each_variable(res, how, matrix):
    table = res.cape(["z", "x"], by="kind")
    found = table.differences(how)
    are_contrasts(found, table, np.kron(np.eye(2), matrix))
    assert found.params.index[0] == "z | (kind = 1) - (kind = 0)"
    margins = res.margins(at={"x": [-1, 0, 1]})
    are_contrasts(margins.differences(how), margins, matrix)


def test_a_difference_of_margins_is_an_effect_and_of_those_an_interaction(res):
    effect = res.margins(at={"z": [0, 1]}).differences()
    assert_allclose(effect.summary_frame(), res.ape("z").summary_frame(), rtol=1e-6)

    table = res.margins(at={"z": [0, 1]}, by="female")
    twice = table.differences().differences()
    are_contrasts(twice, table, [[1, -1, -1, 1]])
    assert twice.params.index.tolist() == ["(z = 1) - (z = 0) | (female = 1) - (female = 0)"]


def test_the_levels_of_a_category_are_compared_if_nothing_else_is(res):
    table = res.ape(["z", "kind"])
    are_contrasts(table.differences(), table, [[0, -1, 1]])
    with pytest.raises(ValueError, match="No variable has two rows"):
        res.ape(["z", "x"]).differences()
    with pytest.raises(ValueError, match="how"):
        table.differences("all")


@pytest.mark.parametrize(
    "where",
    [
        ["x < 0", "(x > 1) | (kind == 1)", "x > 0"],
        ["(x < 0) | (kind == 0)", "(x < 0) | (kind == 1)", "(x > 0) | (kind == 2)"],
        {"a | b": "x < 0", "a | c": "x > 1", "d": "x > 0"},
    ],
)
def test_a_bar_in_a_query_loses_no_row(res, where):
    table = res.cape("z", where=where)
    are_contrasts(table.differences(), table, [[-1, 1, 0], [-1, 0, 1]])


def test_the_table_prints_plots_and_saves(res, data):
    table = res.bootstrap(40, refit="score", interval="basic", rng=0).cape(
        "x", by=pd.cut(data.x, 2)
    )
    found = table.differences()
    assert_allclose(found.conf_int(), table.t_test([-1, 1]).conf_int())
    assert "Differences in conditional average partial effects on P(y = 1)" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert found.plot().axes[0].lines[0].get_xdata() == pytest.approx(found.params.to_numpy())


def test_a_difference_of_ratios_is_unbounded_if_either_is(data, res):
    strong = res.late("t", "z", by="female")
    found = strong.differences().conf_int()
    assert_allclose(found, strong.t_test(np.kron(np.eye(3), [-1, 1])).conf_int(), atol=0.02)

    unmoved = data.t.where(data.female == 0, 1 * (data.nudge > 0))
    with pytest.warns(WeakInstrumentWarning):
        weak = res.late(unmoved, "z", by="female")
    found = weak.differences().conf_int().to_numpy()
    assert found[0].tolist() == [-np.inf, np.inf]
    assert_allclose(found[1], weak.t_test([0, 0, -1, 1, 0, 0]).conf_int()[0], rtol=1e-6)


def test_asking_for_a_product_points_here(res):
    with pytest.raises(ValueError, match=r"cape\('z', by='female'\).differences\(\)"):
        res.ape("z:female")

"""Designs of many dummies, against the same numbers written out."""

import numpy as np
import pandas as pd
import pytest

from knpbinary import KNPBinary
from knpbinary._base import split_matrix
from knpbinary._base.arrays import group_sums, row_sums, weighted_gram
from knpbinary._base.split_matrix import SplitMatrix, split
from knpbinary._questions.effects import rowwise
from tests.support import close

N = 3000


@pytest.fixture(params=["shuffled", "sorted"])
def x(request):
    rng = np.random.default_rng(0)
    levels = np.minimum(rng.geometric(0.02, N), 120)
    dummies = np.eye(121)[np.sort(levels) if request.param == "sorted" else levels]
    parts = [rng.normal(size=(N, 2)), (dummies - 0.01) / 0.1, rng.normal(size=(N, 3))]
    return np.asfortranarray(np.hstack(parts))


def test_products_are_those_of_the_array(x):
    rng = np.random.default_rng(1)
    matrix = split(x)
    assert isinstance(matrix, SplitMatrix)
    weights = rng.normal(1, 1, (3, N))
    coef = rng.normal(size=(x.shape[1], 2))
    codes = rng.integers(7, size=N)
    for own, plain in (matrix, x), (matrix * weights.T[:, :1], x * weights.T[:, :1]):
        close(np.asarray(own), plain, 1e-12)
        close(own @ coef, plain @ coef, 1e-10)
        close(own @ coef[:, 0], plain @ coef[:, 0], 1e-10)
        close(weights[0] @ own, weights[0] @ plain, 1e-9)
        close(row_sums(weights, own), weights @ plain, 1e-9)
        close(
            group_sums(own, codes, weights[0], 7), (np.eye(7)[codes].T * weights[0]) @ plain, 1e-9
        )
        close(weighted_gram(own, weights[1]), (plain.T * weights[1]) @ plain, 1e-8)
        close(own - 1, plain - 1, 1e-12)


@pytest.mark.parametrize("columns", [0, 5, [124, 0], [9, 1, 3], slice(100), slice(1, None)])
def test_parts_are_those_of_the_array(x, columns):
    close(np.asarray(split(x)[10:900, columns]), x[10:900, columns], 1e-12)


def test_ends_and_scaling_are_those_of_the_array(x):
    matrix = split(x)
    rows = np.arange(0, N, 40)
    ends = split_matrix.column_ends(split_matrix.taken(matrix, rows))
    close(ends, [x[rows].min(axis=0), x[rows].max(axis=0)], 1e-12)
    close(np.asarray(split_matrix.scaled(matrix, x[0], x[1] + 9)), (x - x[0]) / (x[1] + 9), 1e-12)


def test_a_design_without_dummies_stays_an_array():
    x = np.random.default_rng(0).random((N, 100))
    assert split(x) is x


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::knpbinary.exceptions.SpecificationWarning")
@pytest.mark.parametrize(
    "options", [{}, {"order": 3}, {"cluster": "town"}], ids=["default", "hermite", "clustered"]
)
def test_a_fit_and_its_contrasts_are_those_of_the_plain_columns(monkeypatch, options):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(5000, 2)), columns=["v", "w"])
    data["judge"] = rng.integers(100, size=5000)
    data["town"] = rng.integers(300, size=5000)
    index = data.v + np.sin(2 * data.w) + rng.normal(0, 0.4, 100)[data.judge]
    data["y"] = 1 * (index > rng.normal(size=5000))
    # One judge's outcome never varies.
    data.loc[data.judge == 7, "y"] = 1

    def numbers():
        model = KNPBinary.from_formula("y ~ v + C(judge) | w", data)
        res = model.fit(**options)
        is_split = isinstance(model._with_columns.regressors.split_linear, SplitMatrix)
        tables = [res.ape(), res.cape("judge", where="w > 0"), res.get_margeff(method="eydx")]
        return is_split, [np.asarray(table.summary_frame())[:, :2] for table in tables]

    is_split, found = numbers()
    monkeypatch.setattr(split_matrix, "MIN_COLUMNS", 10**6)
    monkeypatch.setattr(rowwise, "CHEBYSHEV_POINTS", ())
    is_still_split, expected = numbers()
    assert is_split and not is_still_split
    for own, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, plain, atol=1e-6)

import numpy as np
import pytest
from scipy import spatial

from knpbinary._terms import kernels
from knpbinary._terms.curves import univariate_basis
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import products
from knpbinary._terms.spectral import Effort, spectral_basis
from tests.support import close

CLOSED_FORMS = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


def points(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


def check_derivative(basis, x):
    direction = points(*x.shape, seed=5)
    numerical = (basis.values(x + 1e-6 * direction) - basis.values(x - 1e-6 * direction)) / 2e-6
    close(basis.derivative(x, direction), numerical, 1e-5)


@pytest.mark.parametrize("kernel", kernels.KERNELS)
@pytest.mark.parametrize("d", [1, 3])
def test_exact_basis_is_the_dense_decomposition_of_repeated_rows(kernel, d):
    x, counts = points(120, d), np.arange(120) % 3 + 1
    repeated = np.repeat(x, counts, axis=0)
    values, vectors = np.linalg.eigh(
        CLOSED_FORMS[kernel](spatial.distance.cdist(repeated, repeated) / 1.5)
    )
    basis = spectral_basis(kernel, x, counts * 1.0, np.full(d, 1.5), 6)
    assert basis.exact
    close(basis.eigenvalues[:6], values[::-1][:6])
    close(
        np.abs(basis.values(repeated)), np.abs(vectors[:, :-7:-1] * np.sqrt(values[:-7:-1])), 1e-6
    )
    check_derivative(basis, points(20, d, seed=1))


@pytest.mark.slow
def test_landmarks_hold_the_leading_eigenvalues_whatever_the_row_order():
    x, ones = points(1500, 3), np.ones(1500)
    exact = spectral_basis("gaussian", x, ones, np.ones(3), 20)
    rough, shuffled = (
        spectral_basis("gaussian", rows, ones, np.ones(3), 20, effort=Effort(100, 300, 0.0))
        for rows in (x, x[::-1])
    )
    assert not rough.exact
    assert 0.995 < rough.eigenvalues[:20].sum() / exact.eigenvalues[:20].sum() <= 1
    close(rough.values(x), shuffled.values(x))


def test_marginal_curves_are_orthonormal_and_free_of_a_line():
    x = np.random.default_rng(0).uniform(-1.7, 1.7, (20_000, 1))
    values = univariate_basis("gaussian", 0, x[:, 0], np.ones(len(x)), 6, None).curves(x[:, 0])[
        :, 1:
    ]
    columns = np.column_stack([np.ones(len(x)), x / x.std(), values])
    close(columns.T @ columns / len(x), np.eye(8), 0.05)


def test_products_have_exact_derivatives_inside_and_beyond_the_data():
    x = np.exp(points(500, 2))
    curves = [
        univariate_basis("matern52", j, x[:, j], np.ones(500), 4, None).curves for j in range(2)
    ]
    term = products([Factors.of_column(j, curves[j]) for j in range(2)], max_degree=8)
    check_derivative(term, np.vstack([x[:30], 10 * points(30, 2)]))

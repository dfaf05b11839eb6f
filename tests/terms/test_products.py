"""Terms, against products written out, finite differences and a ridge Probit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import ndtr

from knpbinary import KNPBinary
from knpbinary._terms.curves import univariate_basis
from knpbinary._terms.factors import Factors, Indicators
from knpbinary._terms.products import Term, curves_of, products
from tests.support import close, fit, may_be_rejected

X = np.random.default_rng(0).normal(size=(200, 4))
X[:, 3] = X[:, 3].round()
CURVES = [univariate_basis("gaussian", j, X[:, j], np.ones(200), 2, None).curves for j in range(2)]
A, B = (Factors.of_column(j, curves) for j, curves in enumerate(CURVES))
LINE = Factors.of_column(2, scale=2.0)
AT_ZERO = Factors.of_column(3, Indicators(np.zeros(1), None))
TERM = Term.joined(
    [curves_of(B), products([A, B, LINE], 1), products([LINE, LINE]), products([A, AT_ZERO])]
)


def written_out(x):
    a, b = (curves(x[:, j]).T for j, curves in enumerate(CURVES))
    line = x[:, 2] / 2
    triples = [a[0] * b[0] * line, a[0] * b[1] * line, a[1] * b[0] * line]
    return np.column_stack([b[1], b[2], *triples, line**2, a[0] * (x[:, 3] == 0)])


def test_a_term_has_the_products_of_any_number_of_factors():
    close(TERM.values(X), written_out(X))


@pytest.mark.parametrize("moved", [[0], [2], [1, 2]])
def test_moved_columns_and_derivatives_are_those_of_the_values(moved):
    direction = np.zeros_like(X)
    direction[:, moved] = np.cos(X[:, moved])
    slopes = (written_out(X + 1e-6 * direction) - written_out(X - 1e-6 * direction)) / 2e-6
    close(TERM.derivative(X, direction), slopes, 1e-5)

    table = TERM.factor_table(X.T)
    for slope, given, expected in [
        (True, direction, slopes),
        (False, X + direction, written_out(X + direction)),
    ]:
        changed, columns = TERM.moved_columns(
            X.T, table, {j: given[:, j] for j in moved}, slope=slope
        )
        assert changed.tolist() == np.flatnonzero(slopes.any(axis=0)).tolist()
        close(columns, expected[:, changed], 1e-5)


@pytest.mark.parametrize("moved", range(4))
def test_along_a_grid_a_term_changes_as_its_values_do(moved):
    along = np.zeros((3, 4))
    along[:, moved] = [-1, 0, 2]
    coef = np.arange(1.0, TERM.size + 1)
    by_row, by_point = TERM.on_grid(X, along, TERM.columns == moved).combination(coef)
    expected = [written_out(np.where(np.arange(4) == moved, point, X)) @ coef for point in along]
    close(np.diff(by_point @ by_row.T, axis=0), np.diff(expected, axis=0))


def parabola_sd(x):
    """The prior deviation of the parabola in a standardised and symmetric variable.

    Its variance is its part of a Gaussian kernel with a bandwidth of 4, over that of a normal
    variable's parabola.
    """
    parabola = stats.zscore(x**2)
    kernel = np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * 4**2))
    return 0.15 * np.sqrt(parabola @ kernel @ parabola / len(x) ** 2 / 0.0041)


def three_levels_and_a_dummy():
    """A balanced experiment, in which d changes the parabola in x."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.tile([-1, 0, 1], 200), "d": np.repeat([0, 1], 300)})
    return data.assign(y=1 * (0.3 * data.x + 0.5 * data.d * data.x**2 > rng.normal(size=600)))


@may_be_rejected
@pytest.mark.filterwarnings("ignore::knpbinary.WeakIdentificationWarning")
@pytest.mark.parametrize("formula", ["y ~ x + d", "y ~ d + x"])
def test_effects_are_a_ridge_probits_with_a_parabola_times_a_line(formula):
    data = three_levels_and_a_dummy()
    res = KNPBinary.from_formula(formula, data, special=False).fit()
    # With three equally frequent values, the line and the parabola are orthonormal polynomials.
    line = data.x / np.sqrt(2 / 3)
    parabola = (3 * data.x**2 - 2) / np.sqrt(2)
    d = 2 * data.d - 1
    sd = parabola_sd(line.to_numpy()[:3])
    design = np.column_stack([np.ones(600), line, d, parabola, line * d, parabola * d])
    prior_sds = np.array([sd, 0.15, 0.7 * sd])
    sign = 2 * data.y.to_numpy() - 1

    def objective(coef):
        penalty = np.sum((coef[3:] / prior_sds) ** 2) / 2
        return penalty - stats.norm.logcdf(sign * (design @ coef)).sum()

    coef = optimize.minimize(objective, np.zeros(6), tol=1e-9).x
    expected = pd.Series(ndtr(design @ coef)).groupby([data.d, data.x]).mean()
    close(res.margins({"d": [0, 1], "x": [-1, 0, 1]}).params, expected, 1e-5)


@may_be_rejected
def test_two_continuous_variables_each_have_a_parabola_times_the_others_line():
    rng = np.random.default_rng(0)
    grid = stats.zscore(np.arange(40))
    a, b = np.repeat(grid, 40), np.tile(grid, 40)
    data = pd.DataFrame({"a": a, "b": b, "y": 1 * (a - b > 2 * rng.normal(size=1600))})
    remainder = fit(data, "y ~ a + b")._fitted.debiased.fit.sieve.remainder
    functions = remainder.values(data[["a", "b"]].to_numpy()) * np.sqrt(remainder.variances)

    def prior_sd(polynomial):
        """The prior deviation of the index's regression on a polynomial of unit variance."""
        return np.linalg.norm(polynomial @ functions / len(data))

    assert prior_sd(a * b) == pytest.approx(0.15, rel=0.02)
    for bent, straight in (a, b), (b, a):
        found = prior_sd(stats.zscore(bent**2) * straight)
        assert found == pytest.approx(0.7 * parabola_sd(grid), rel=0.05)

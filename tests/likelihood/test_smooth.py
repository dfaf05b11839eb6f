import numpy as np
import pytest
from scipy import integrate, stats

from knpbinary import ErrorDistribution
from knpbinary._fit.shape_prior import normal_start
from knpbinary._likelihood.hermite import NORMAL, HermiteDistribution
from knpbinary._likelihood.smooth import SmoothDistribution
from tests.support import close, jacobian

POINTS = np.array([-9.0, -2.5, -0.7, 0.01, 0.3, 1.9, 12.0])
KNOTS = np.linspace(-6, 6, 49)


def random_law(seed):
    rng = np.random.default_rng(seed)
    return normal_start(rng.normal(size=50), np.ones(50)).moved(
        rng.normal(size=6) / np.arange(1, 7)
    )


def test_no_shape_is_the_normal_law_and_a_line_the_lognormal():
    close(
        SmoothDistribution(KNOTS, KNOTS[None], np.zeros(1)).logcdf(POINTS),
        stats.norm.logcdf(POINTS),
    )
    law, exact = SmoothDistribution(KNOTS, KNOTS[None], np.array([0.5])), stats.lognorm(0.5, -2, 2)
    points = np.array([-1.7, -0.4, 0.0, 0.9, 7.0])
    close([law.cdf(points), law.pdf(points)], [exact.cdf(points), exact.pdf(points)], 1e-12)
    close(law.ppf(np.array([0.001, 0.3, 0.99])), exact.ppf([0.001, 0.3, 0.99]), 1e-12)
    close(ErrorDistribution(law, 0.0, 1.0).stats("mvsk"), exact.stats("mvsk"), 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_quantiles_are_the_integral_that_defines_them(seed):
    law = random_law(seed)
    for z in (-5.0, -1.23, 0.4, 3.6):
        grid = np.linspace(0, z, 20_001)
        speed = np.exp(np.interp(grid, law.knots, law.shape @ law.functions))
        u = integrate.simpson(speed, x=grid)
        close([law.ppf(stats.norm.cdf(z)), law.cdf(np.array([u]))[0]], [u, stats.norm.cdf(z)], 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_derivatives_match_finite_differences(seed):
    law = random_law(seed)
    for function, slope in ((law.cdf, law.pdf), (law.pdf, law.pdf_slope)):
        close(slope(POINTS), (function(POINTS + 1e-7) - function(POINTS - 1e-7)) / 2e-7, 1e-6)
    both = jacobian(
        lambda step: np.array([law.moved(step).cdf(POINTS), law.moved(step).pdf(POINTS)]),
        np.zeros(6),
    )
    close([law.cdf_gradient(POINTS), law.pdf_gradient(POINTS)], both)


def test_behaves_as_a_frozen_distribution():
    error, levels = ErrorDistribution(random_law(0), 3.0, 2.0), np.array([1e-30, 0.01, 0.5, 0.9])
    np.testing.assert_allclose(
        [error.cdf(error.ppf(levels)), error.sf(error.isf(levels))], [levels] * 2
    )
    close(
        [error.logpdf(POINTS), error.logsf(POINTS)], np.log([error.pdf(POINTS), error.sf(POINTS)])
    )
    close(error.cdf([-np.inf, error.loc, np.inf]), [0, 0.5, 1])
    assert error.ppf([0, 1]).tolist() == [-np.inf, np.inf]
    assert np.isnan(error.cdf(np.nan)) and np.ndim(error.pdf(1.0)) == 0
    assert error.pdf(np.ones((2, 3))).shape == (2, 3)
    assert stats.kstest(error.rvs(2000, rng=0), error.cdf).pvalue > 0.001


def test_dips_are_those_between_visible_peaks():
    assert not len(NORMAL.dips())
    # The densities u**2 * phi and (u**2 - 1)**2 * phi vanish at 0 and at 1 either way.
    close(HermiteDistribution(np.array([0.0, 1.0])).dips(), [0])
    close(HermiteDistribution(np.array([0.0, 0.0, 1.0])).dips(), [-1, 1])
    faint = NORMAL.with_coefficients(np.array([0.35]))
    assert (len(faint.dips()), len(faint.dips(1e-5))) == (0, 1)


def test_a_wild_shape_gives_probabilities_even_where_rounding_merges_its_knots():
    start = normal_start(np.linspace(-2, 2, 50), np.ones(50))
    for shape in 40 * np.random.default_rng(0).normal(size=(200, start.size)):
        wild = start.with_coefficients(shape)
        probabilities = wild.cdf(np.nextafter(wild.outline(), -np.inf))
        assert np.all((probabilities >= 0) & (probabilities <= 1))

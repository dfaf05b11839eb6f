import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from knpbinary import ErrorDistribution
from knpbinary._likelihood.hermite import HermiteDistribution
from tests import transcription
from tests.support import close, jacobian

pytestmark = pytest.mark.parametrize("order", range(9))
POINTS = np.array([-6.0, -2.5, -0.7, -0.0, 0.0, 0.3, 1.9, 5.5])


def random_law(order):
    shape = np.random.default_rng(order).normal(size=order + 1)
    return HermiteDistribution(shape / np.linalg.norm(shape))


def test_matches_the_papers_recursion(order):
    law = random_law(order)
    cdf, pdf, _ = transcription.distribution(POINTS, law.coefficients)
    close(law.cdf(POINTS), cdf, 1e-10)
    close(law.pdf(POINTS), pdf, 1e-10)
    close(law.with_coefficients(law.coefficients).cdf(POINTS), cdf, 1e-10)


def test_matches_quadrature(order):
    law = random_law(order)
    areas = [integrate.quad(law.pdf, -15, u, epsabs=1e-12, epsrel=1e-12)[0] for u in POINTS]
    close(law.cdf(POINTS), areas, 1e-10)
    close(law.mirrored.cdf(-POINTS), 1 - np.array(areas), 1e-10)


def test_log_tails_match_high_precision(order):
    law = random_law(order)
    error = ErrorDistribution(law, 0.0, 1.0)
    poly = np.r_[1.0, law.coefficients]
    psi = np.convolve(poly, poly) @ transcription.normal_moments(2 * order + 1)
    for u in (-35.0, -12.0, 12.0, 35.0):

        def integrand(t, u=u):
            x = u + np.sign(u) * t
            return sum(c * x**k for k, c in enumerate(poly.tolist())) ** 2 * mpmath.exp(
                (u * u - x * x) / 2
            )

        expected = float(
            mpmath.log(mpmath.quad(integrand, [0, 0.2, 1, 8]) / psi)
        ) + stats.norm.logpdf(u)
        near, far = (error.logcdf, error.logsf) if u < 0 else (error.logsf, error.logcdf)
        assert near(u) == pytest.approx(expected, rel=1e-11)
        assert far(u) == pytest.approx(-np.exp(expected), rel=1e-8, abs=0)


def test_derivatives_match_finite_differences(order):
    law = random_law(order)
    close(law.pdf_slope(POINTS), (law.pdf(POINTS + 1e-6) - law.pdf(POINTS - 1e-6)) / 2e-6)

    def both(step):
        moved = law.moved(step)
        return np.array([moved.cdf(POINTS), moved.pdf(POINTS)])

    if order:
        close([law.cdf_gradient(POINTS), law.pdf_gradient(POINTS)], jacobian(both, np.zeros(order)))


def test_behaves_as_a_frozen_distribution(order):
    error = ErrorDistribution(random_law(order), 3.0, 2.0)
    mean = integrate.quad(lambda x: x * error.pdf(x), -25, 31, limit=200)[0]
    variance = integrate.quad(lambda x: (x - mean) ** 2 * error.pdf(x), -25, 31, limit=200)[0]
    close([error.mean(), error.var()], [mean, variance])
    third, fourth = (
        integrate.quad(lambda x, k=k: (x - mean) ** k * error.pdf(x), -25, 31, limit=200)[0]
        for k in (3, 4)
    )
    close(error.stats("sk"), [third / variance**1.5, fourth / variance**2 - 3])
    levels = np.array([1e-30, 0.01, 0.5, 0.9])
    np.testing.assert_allclose(error.cdf(error.ppf(levels)), levels, rtol=1e-8)
    np.testing.assert_allclose(error.sf(error.isf(levels)), levels, rtol=1e-8)
    close(error.logpdf(POINTS), np.log(error.pdf(POINTS)))
    close(error.cdf([-np.inf, np.inf]), [0, 1])
    assert stats.kstest(error.rvs(2000, random_state=0), error.cdf).pvalue > 0.001

"""The error distribution has all the methods of a frozen scipy distribution."""

import pickle

import numpy as np
from scipy import integrate, stats

from tests.support import close, probit


def test_a_normal_error_is_scipys_normal(data):
    error = probit("y ~ I(100 * v) + z", data).error_dist
    normal = stats.norm(error.loc, error.scale)
    assert error.support() == (-np.inf, np.inf)
    close(error.entropy(), normal.entropy())
    close(error.moment(4) / normal.moment(4), 1)
    close(error.expect(np.abs, lb=0, conditional=True), normal.expect(lb=0, conditional=True))
    close(error.stats("mvsk"), normal.stats("mvsk"))
    close(error.stats("v"), [normal.var()])


def test_moments_and_entropy_are_integrals_of_the_density(fitted):
    error = pickle.loads(pickle.dumps(fitted.error_dist))
    x = np.linspace(error.ppf(1e-13), error.isf(1e-13), 40_001)
    density = error.pdf(x)
    close(error.moment(3), integrate.simpson(x**3 * density, x=x), 1e-6)
    close(error.expect(np.cos), integrate.simpson(np.cos(x) * density, x=x), 1e-5)
    levels = (np.arange(100_000) + 0.5) / 100_000
    close(error.entropy(), -error.logpdf(error.ppf(levels)).mean(), 1e-4)

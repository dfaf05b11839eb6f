"""The sandwich and the bootstrap, against a plain penalised Probit written out here."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from knpbinary import KNPBinary
from knpbinary._inference import resampling
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.solver import solve
from tests.support import FORMULA, close, survey


def probit_pieces(x, y, coef):
    """Each row's gradient of minus the log-likelihood, and its two curvatures in the index."""
    index, sign = x @ coef, 2 * y - 1
    hazard = sign * stats.norm.pdf(index) / stats.norm.cdf(sign * index)
    expected = stats.norm.pdf(index) ** 2 / (stats.norm.cdf(index) * stats.norm.sf(index))
    return -hazard[:, None] * x, hazard * (hazard + index), expected


def plain(res, data):
    fit = res._fitted.main.fit
    x, penalty = fit.sieve.design(res.model._dataset.x)[0], np.diag(fit.criterion.precision)
    scores, observed, expected = probit_pieces(x, data.y.to_numpy(), fit.coef)
    firms = [(data.firm == firm).to_numpy() for firm in data.firm.unique()]
    return SimpleNamespace(
        x=x,
        penalty=penalty,
        scores=scores,
        observed=np.linalg.inv(x.T * observed @ x + penalty),
        expected=np.linalg.inv(x.T * expected @ x + penalty),
        sums=np.array([scores[rows].sum(axis=0) for rows in firms]),
        informations=[x[rows].T * expected[rows] @ x[rows] for rows in firms],
    )


def left_out(p, inverse):
    return np.array([s + own @ inverse @ s for s, own in zip(p.sums, p.informations, strict=True)])


def analytic(res):
    return res._fitted.main.cov_factor.T @ res._fitted.main.cov_factor


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "uncorrected", "corrected"])
def test_the_sandwich(data, kind):
    groups = dict(cov_kwds={"groups": data.firm, "use_correction": kind == "corrected"})
    res = KNPBinary.from_formula(FORMULA, data).fit(
        order=0, **groups if "corrected" in kind else dict(cov_type=kind)
    )
    p = plain(res, data)
    assert p.penalty.any()
    edf, jackknifed = len(p.penalty) - np.trace(p.observed @ p.penalty), left_out(p, p.observed)
    middle = {
        "nonrobust": np.linalg.inv(p.observed) - p.penalty,
        "HC0": p.scores.T @ p.scores,
        "uncorrected": p.sums.T @ p.sums,
        "corrected": jackknifed.T @ jackknifed * 50 / 49 * 599 / (600 - edf),
    }[kind]
    close(analytic(res), p.observed @ (middle + p.penalty) @ p.observed, 1e-8)


@pytest.mark.parametrize("corrected", [True, False])
def test_cluster_draws_are_widened_as_the_sandwich_is(data, corrected):
    model = KNPBinary.from_formula(FORMULA, data)
    res = model.fit(order=0, cov_kwds={"groups": data.firm, "use_correction": corrected})
    boot, p = res.bootstrap(12, rng=0), plain(res, data)
    sizes = [np.trace(sums @ p.expected @ sums.T) for sums in (left_out(p, p.expected), p.sums)]
    widening = np.sqrt(sizes[0] / sizes[1] * 50 / 49) if corrected else 1.0
    draws = boot._fitted.main.draws
    betas = [parameters_of(fit).values()[0] for fit in draws.fits]
    close(boot.bse["z"], widening * np.std(betas, ddof=1))
    sample = model._dataset.sample(Clusters.of([data.firm.to_numpy()]))
    draws = boot._fitted.debiased.draws
    p = plain(
        SimpleNamespace(_fitted=replace(res._fitted, main=res._fitted.debiased), model=res.model),
        data,
    )
    sizes = [np.trace(sums @ p.expected @ sums.T) for sums in (left_out(p, p.expected), p.sums)]
    widening = np.sqrt(sizes[0] / sizes[1] * 50 / 49) if corrected else 1.0
    effects = [
        np.average(
            stats.norm.pdf(p.x @ fit.coef), weights=resampling.resample(sample, draws.seed, k)
        )
        * fit.slope
        for fit, k in zip(draws.fits, draws.numbers, strict=True)
    ]
    close(boot.ape("v").bse["v"], widening * np.std(effects, ddof=1))


@pytest.mark.slow
def test_each_draw_shrinks_toward_a_sample_from_the_prior(data):
    res = KNPBinary.from_formula(FORMULA, data).fit(order=0)
    p, draws = plain(res, data), res.bootstrap(150, rng=0)._fitted.main.draws
    sample, precision = res.model._dataset.sample(), p.penalty.diagonal()
    held, centers = precision > 0, []
    for fit, k in zip(draws.fits, draws.numbers, strict=True):
        # At the optimum, the data's pull balances the penalty's pull toward its centre.
        pull = (
            resampling.resample(sample, draws.seed, k) @ probit_pieces(p.x, sample.y, fit.coef)[0]
        )
        centers.append(fit.coef[held] + pull[held] / precision[held])
    assert stats.kstest(np.ravel(centers * np.sqrt(precision[held])), "norm").pvalue > 0.001


def weighted_probit(y, x, weights):
    family = sm.families.Binomial(sm.families.links.Probit())
    return sm.GLM(y, sm.add_constant(x), family, var_weights=weights).fit(tol=1e-12)


@pytest.mark.parametrize("refit", ["params", "basis", "tuning"])
def test_draws_keep_the_sampling_weights(data, refit):
    weights = np.exp(data.z * (2 * data.y - 1)).to_numpy()
    boot = KNPBinary(data.y, data[["v", "z"]], weights=weights).fit(order=0)
    boot = boot.bootstrap(6, refit=refit, rng=0)
    sample, draws, ratios, effects = (
        boot.model._dataset.sample(),
        boot._fitted.main.draws,
        [],
        [],
    )
    for k in draws.numbers:
        both = weights * resampling.resample(sample, draws.seed, k)
        rows = data[both > 0]
        glm = weighted_probit(rows.y, rows[["v", "z"]], both[both > 0])
        ratios.append(glm.params.z / glm.params.v)
        density = stats.norm.pdf(glm.model.exog @ glm.params)
        effects.append(np.average(density, weights=both[both > 0]) * glm.params.z)
    close(boot.bse["z"], np.std(ratios, ddof=1), 1e-3)
    close(boot.ape("z").bse["z"], np.std(effects, ddof=1), 1e-4)


def test_the_models_own_variance_under_sampling_weights(data):
    res = KNPBinary.from_formula(FORMULA, data, weights="a").fit(order=0, cov_type="nonrobust")
    fit, weights = res._fitted.main.fit, (data.a / data.a.mean()).to_numpy()
    p = plain(res, data)
    _, observed, expected = probit_pieces(p.x, data.y.to_numpy(), fit.coef)
    inverse = np.linalg.inv(p.x.T * (weights * observed) @ p.x + p.penalty)
    middle = p.x.T * (weights**2 * expected) @ p.x + p.penalty
    close(analytic(res), inverse @ middle @ inverse, 1e-8)


@pytest.mark.slow
def test_on_a_bound_the_errors_are_those_of_the_infinitesimal_jackknife():
    data = survey(300)
    model = KNPBinary.from_formula("y ~ v | a", data, spec="paper")
    res = model.fit(order=0, n_components=5, radius=0.7, loss="ml", cov_type="HC0")
    fit = res._fitted.main.reported
    problem, moves = fit.sieve.problem(model._dataset.sample(), fit.criterion), []
    for row in np.eye(300):
        up, down = (
            solve(
                replace(problem, weights=1 + h * row), fit.coef, fit.distribution, tolerance=1e-14
            ).coef
            for h in (0.1, -0.1)
        )
        moves.append((up - down) / 0.2)
    assert fit.multiplier > 0
    close(1e3 * analytic(res), 1e3 * np.transpose(moves) @ moves, 1e-2)


def test_a_simultaneous_band_has_the_critical_value_of_independent_points():
    band = SamplingDistribution(np.eye(4)).band(np.zeros((4, 2)), np.zeros(4), 0.1)
    close(band[:, 1], np.full(4, stats.norm.ppf((1 + 0.9**0.25) / 2)), 0.02)

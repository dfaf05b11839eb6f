"""The default's choice of the error law."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from knpbinary import KNPBinary
from knpbinary._fit import shape_prior
from knpbinary._likelihood.objective import Point
from knpbinary.simulate import Design
from tests.support import FORMULA, close, fit, may_be_rejected, notes, survey


def fitted_to(law, seed, /, n=2000, **settings):
    rng = np.random.default_rng(seed)
    v, w = 1.5 * rng.normal(size=n), rng.normal(size=n)
    return KNPBinary(rng.random(n) < law.cdf(v + np.sin(w)), v, w, w_star=0.0).fit(**settings)


def peaks(res):
    density = res.error_dist.pdf(np.linspace(-4, 4, 801))
    return len(signal.find_peaks(density, prominence=0.02 * density.max())[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "limit"),
    [(stats.lognorm(0.6, -1), 0.16), (stats.t(3, 0, 0.7), 0.135), (stats.uniform(-1.7, 3.4), 0.16)],
)
def test_a_single_peak_is_recovered_without_false_ones(law, limit):
    fits, grid = (
        [fitted_to(law, seed) for seed in range(5)],
        np.linspace(*law.ppf([0.005, 0.995]), 400),
    )
    errors = [
        np.abs(res.error_dist.pdf(grid) - law.pdf(grid)).mean() * np.ptp(grid) for res in fits
    ]
    assert np.mean(errors) < limit
    assert sum(peaks(res) == 1 and res.tuning.law == "smooth" for res in fits) >= 4


@pytest.mark.slow
def test_a_normal_error_stays_normal_and_two_peaks_go_to_the_hermite_law():
    assert sum(fitted_to(stats.norm(), seed).tuning.law == "normal" for seed in range(8)) >= 6
    design = Design("IB")
    for seed in range(3):
        res = fit(design.sample(2000, seed), design.formula)
        assert res.tuning.law == "hermite"
        assert len(res.error_dist.tau) == res.tuning.order


@pytest.mark.slow
@may_be_rejected
def test_a_second_peak_that_the_data_do_not_see_is_not_believed(pensions):
    model = KNPBinary.from_formula("e401k ~ inc + marr + male | age + fsize", pensions)
    assert len(model.fit(law="hermite").error_dist._distribution.dips())
    assert model.fit().tuning.law == "smooth"


@pytest.mark.parametrize("law", [None, "smooth", "hermite"])
def test_the_tuning_names_the_law_and_its_table_agrees(law):
    res = fitted_to(stats.lognorm(0.6, -1), 0, law=law)
    table = res.tuning.table
    (row,) = table[table.selected].itertuples()
    assert (row.law, row.order, row.criterion) == (
        res.tuning.law,
        res.tuning.order,
        table.criterion.min(),
    )
    assert res.tuning.law == (law or "smooth")
    assert res.tuning.order > 0
    assert (
        set(table.law)
        <= {
            None: {"normal", "smooth", "hermite"},
            "smooth": {"smooth"},
            "hermite": {"normal", "hermite"},
        }[law]
    )
    assert len(res.params) == 2 + len(res.error_dist.tau)


def test_the_smooth_law_can_be_forced_but_has_no_order():
    model = KNPBinary.from_formula("y ~ v | w1", Design("IA").sample(500, 0))
    for settings in ({}, dict(tuning="cv"), dict(loss="ls")):
        assert model.fit(law="smooth", **settings).tuning.law == "smooth"
    for settings in (dict(law="smooth", order=2), dict(law="logistic")):
        with pytest.raises(ValueError, match="law"):
            model.fit(**settings)
    with pytest.raises(ValueError, match="mean the Hermite distribution"):
        KNPBinary.from_formula(FORMULA, survey(), spec="paper").fit(law="smooth")


def prior(score, log_odds_threshold=0.0):
    information = 30 / np.arange(1.0, 7) ** 2
    point = Point(0.0, -np.r_[0.0, score], np.diag(np.r_[1.0, information + 1]))
    law = shape_prior.normal_start(np.linspace(-2, 2, 50), np.ones(50))
    return information, shape_prior.shape_prior(point, law, np.ones(6), 1.0, log_odds_threshold)


def test_the_evidence_for_a_shape_is_the_ratio_of_normal_densities():
    score = np.array([9.0, -4.0, 1.0, 0.5, 0.0, 1.0])
    information, found = prior(score)

    def ratio(variance):
        sds = np.sqrt([information + information**2 * variance, information])
        return np.exp(np.subtract(*stats.norm.logpdf(score, 0, sds).sum(axis=1)))

    ratios = [
        [ratio(a**2 * profile) for profile in shape_prior._PROFILES]
        for a in shape_prior._AMPLITUDES
    ]
    close(found.odds, np.log(shape_prior._AMPLITUDE_PRIOR @ np.mean(ratios, axis=1)))
    close(found.current, np.log(ratio(1.0)))
    close(found.size, np.sum(information / (information + found.precision)))


def test_the_fit_leaves_the_normal_law_without_a_jump():
    sizes = np.array(
        [prior(np.r_[score, np.zeros(5)])[1].size for score in np.linspace(0, 20, 201)]
    )
    assert sizes[0] == 0 < 1 < sizes[-1]
    assert np.abs(np.diff(sizes)).max() < 0.04


def test_a_shape_leaves_the_scale_of_the_index_alone():
    index = np.random.default_rng(0).normal(-1.2, 0.5, 4000)
    moves = (
        shape_prior.normal_start(index, np.ones(4000)).cdf_gradient(index)
        / stats.norm.pdf(index)[:, None]
    )
    weights = stats.norm.pdf(index) / np.sqrt(stats.norm.cdf(index) * stats.norm.sf(index))
    close(np.polyfit(index, moves, 1, w=weights)[0], np.zeros(6), 0.01)


@pytest.mark.slow
def test_many_dummies_do_not_pass_for_a_shape():
    left = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"v": rng.normal(size=600), "k": np.arange(600) % 40})
        data["y"] = data.v + 0.2 * rng.normal(size=40)[data.k] > rng.normal(size=600)
        left += KNPBinary.from_formula("y ~ v + C(k)", data).fit().tuning.order > 0
    assert left <= 1


@pytest.mark.parametrize("settings", [{}, dict(order=3)])
def test_a_clustered_fit_does_not_depend_on_which_term_is_special(settings):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(150), 20)
    data = pd.DataFrame(
        {"group": group, "v": rng.normal(size=150)[group], "z": rng.normal(size=3000)}
    )
    data["y"] = data.v + data.z > 0.5 * rng.normal(size=150)[group] + rng.exponential(size=3000) - 1
    fits = [
        KNPBinary.from_formula("y ~ v + z", data, special=v).fit(cluster="group", **settings)
        for v in "vz"
    ]
    assert fits[0].tuning.order > 0
    close(*(res.predict() for res in fits), 1e-5)


@pytest.mark.slow
def test_bootstrap_draws_vary_the_shape_as_the_sandwich_does():
    res = fitted_to(stats.gumbel_r(0, 0.8), 0, n=1000)
    shapes = np.array(
        [draw.distribution.shape for draw in res.bootstrap(120, rng=0)._fitted.main.draws.fits]
    )
    analytic = np.linalg.norm(res._fitted.main.cov_factor[:, -6:], axis=0)
    np.testing.assert_allclose(shapes.std(axis=0), analytic, rtol=0.25)


@pytest.mark.slow
def test_moments_are_said_to_extrapolate_only_when_they_do():
    rng = np.random.default_rng(0)
    for law, draw in (("normal", rng.normal), ("smooth", rng.gumbel)):
        for width in (0.7, 12.0):
            v = rng.uniform(-width, width, 3000)
            res = KNPBinary(v > draw(size=3000), v).fit(
                **dict(order=0) if law == "normal" else dict(law=law)
            )
            assert (
                ("moments extrapolate" in notes(res)) == res.error_dist.extrapolates == (width < 1)
            )


@pytest.mark.slow
@may_be_rejected
def test_three_clear_peaks_are_found():
    rng = np.random.default_rng(0)
    n_rows = 20_000
    means = np.array([-2.5, 0.0, 2.5])
    v = rng.normal(0, 2.5, n_rows)
    res = KNPBinary(v > rng.normal(rng.choice(means, n_rows), 0.5), v).fit()
    truth = stats.norm.cdf(v[:, None], means, 0.5).mean(axis=1)
    assert peaks(res) == 3
    assert np.sqrt(np.mean((res.predict() - truth) ** 2)) < 0.015

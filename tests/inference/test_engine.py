"""The joint covariance of functionals of two estimates on the same rows."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import linalg

from knpbinary import KNPBinary
from knpbinary._inference.engine import infer_jointly
from knpbinary._questions.effects import requests
from knpbinary._questions.effects.averaging import Average
from knpbinary._questions.functionals import Coefficients
from tests.support import close, may_be_rejected, survey


@pytest.fixture(scope="module")
def offers():
    """An offer d raises take-up t, which raises the outcome y. Their errors are correlated."""
    data = survey(1000)
    shared, own = np.random.default_rng(0).normal(size=(2, len(data)))
    data["t"] = 1 * (data.d + data.z / 2 - 0.5 > shared)
    data["y"] = 1 * (data.t + data.z / 2 + np.sin(data.a) - 0.5 > 0.8 * shared + 0.6 * own)
    return data


def average_effect(res, name):
    estimate = res._fitted.debiased
    request = requests.averages(estimate.dataset, name, None, None, None)
    effects = request.counterfactuals.under(estimate.fit, estimate.separated)
    return Average(effects, request.cells, estimate.sample()), estimate


@pytest.mark.parametrize("is_clustered", [False, True])
def test_two_probits_have_the_sandwich_of_their_stacked_scores(offers, is_clustered):
    groups = offers.firm if is_clustered else offers.index.to_series()
    robust = dict(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    settings = robust if is_clustered else dict(cov_type="HC0")
    formulas = ["y ~ d + z", "t ~ d + z"]
    ours = [KNPBinary.from_formula(f, offers).fit(order=0, **settings)._fitted for f in formulas]
    each, joint = infer_jointly(*((Coefficients(own.main.fit), own.main) for own in ours))

    probits = [smf.probit(formula, offers).fit(disp=False) for formula in formulas]
    scores = np.hstack([probit.model.score_obs(probit.params) for probit in probits])
    sums = np.column_stack([np.bincount(groups, column) for column in scores.T])
    bread = linalg.block_diag(*(probit.cov_params() for probit in probits))
    close(
        np.concatenate([found.values for found in each]),
        np.concatenate([probit.params for probit in probits]),
    )
    close(joint.cov, bread @ sums.T @ sums @ bread)


def test_a_ratio_of_two_effects_has_the_error_of_robust_two_stage_least_squares(offers):
    fits = [KNPBinary.from_formula(f"{name} ~ d", offers).fit(order=0) for name in "yt"]
    each, joint = infer_jointly(*(average_effect(res, "d") for res in fits))
    on_y, on_t = (found.values.item() for found in each)
    gradient = np.array([1, -on_y / on_t]) / on_t

    offer = offers.d - offers.d.mean()
    wald = offer @ offers.y / (offer @ offers.t)
    residual = offers.y - wald * offers.t
    std_err = np.linalg.norm(offer * (residual - residual.mean())) / (offer @ offers.t)
    close([on_y / on_t, np.sqrt(gradient @ joint.cov @ gradient)], [wald, std_err], 1e-6)


@pytest.mark.slow
@may_be_rejected
def test_flexible_fits_keep_their_own_errors_and_correlate_as_their_draws_do(offers):
    fits = [KNPBinary.from_formula(f"{name} ~ d + z | a", offers).fit() for name in "yt"]
    _, joint = infer_jointly(*(average_effect(res, "d") for res in fits))
    close(joint.se, [res.ape("d").bse.item() for res in fits])

    # One seed gives both bootstraps the same rows.
    drawn = [res.bootstrap(300, rng=0, n_jobs=1).ape("d")._sampling_dist for res in fits]
    expected = np.corrcoef([own.deviations[:, 0] for own in drawn])[0, 1]
    assert expected > 0.4
    assert joint.cov[0, 1] / joint.se.prod() == pytest.approx(expected, abs=0.08)


def test_estimates_on_different_rows_are_refused(offers):
    gaps = [offers.assign(z=offers.z.mask(offers.index == row)) for row in (0, 1)]
    fits = [KNPBinary.from_formula("y ~ d + z", data).fit(order=0) for data in gaps]
    with pytest.raises(ValueError, match="same rows"):
        infer_jointly(*(average_effect(res, "d") for res in fits))

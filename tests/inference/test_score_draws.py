"""The one-step bootstrap, against a hand calculation and against full refits of the same rows."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from knpbinary import KNPBinary
from knpbinary._inference import refits
from knpbinary._inference.resampling import resample
from tests.support import PAPER, close, notes, survey


def test_draws_are_newton_steps_from_probit(data):
    probit = smf.probit("y ~ v + z", data).fit(disp=False)
    res = KNPBinary.from_formula("y ~ v + z", data, special=False).fit(order=0)
    boot = res.bootstrap(30, refit="score", rng=1)
    seed, sample = boot._fitted.main.draws.seed, res._dataset.sample()
    counts = np.array([resample(sample, seed, k) for k in range(30)])
    steps = counts @ probit.model.score_obs(probit.params) @ probit.cov_params().to_numpy()
    close(boot.cov_params(), np.cov(steps.T), 1e-6)
    index = probit.fittedvalues.to_numpy()
    gradient = stats.norm.pdf(index) @ probit.model.exog / len(data)
    draws = steps @ gradient + counts @ stats.norm.cdf(index) / len(data)
    close(boot.margins().bse, draws.std(ddof=1), 1e-6)
    assert "in one step; 30 draws" in notes(boot)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "model", "fit"),
    [
        ("y ~ v + d | a", dict(weights="a"), dict(cluster="firm")),
        ("y ~ v + d | a", {}, dict(cluster=["firm", "year"])),
        ("y ~ v + d | a", dict(spec="paper"), PAPER),
        ("y ~ v + d + [z ~ push] | a", {}, {}),
    ],
)
def test_draws_follow_the_refits_of_the_same_rows(formula, model, fit):
    data, rng = survey(3000), np.random.default_rng(0)
    data = data.assign(firm=data.index // 20, year=data.index % 20)
    data["push"] = data.z + rng.normal(0, data.z.std(), 3000)
    res = KNPBinary.from_formula(formula, data, **model).fit(**fit)
    boots = [res.bootstrap(60, refit=refit, rng=0) for refit in ("score", "params")]
    name = "z" if "push" in formula else "d"
    quick, full = (boot.ape(name)._sampling_dist.deviations[:, 0] for boot in boots)
    assert np.corrcoef(quick, full)[0, 1] > 0.97
    assert abs(quick.std() / full.std() - 1) < 0.12


@pytest.mark.slow
def test_errors_match_the_analytic_ones_under_each_law(fitted, data):
    robust = fitted.model.fit(cov_type="HC0", **_settings(fitted))
    boot = robust.bootstrap(2000, refit="score", rng=0)
    for ask in (lambda r: r.bse, lambda r: r.ape().bse, lambda r: r.get_prediction(data[:5]).se):
        assert np.abs(ask(boot) / ask(robust) - 1).max() < 0.07


def _settings(fitted):
    options = fitted._fitted.options
    return PAPER if options.spec == "paper" else dict(order=options.orders, law=options.law)


@pytest.mark.slow
def test_values_in_money_keep_fiellers_intervals(data):
    res = KNPBinary.from_formula("y ~ price + d | a", data.assign(price=-data.v)).fit(
        cov_type="HC0"
    )
    boot = res.bootstrap(4000, refit="score", rng=0)
    for ask in (lambda r: r.value_of("d"), lambda r: r.wtp("median")):
        ours, analytic = (ask(r).conf_int().to_numpy()[0] for r in (boot, res))
        assert np.abs(ours - analytic).max() < 0.03 * np.ptp(analytic)
    assert refits.for_demand(boot._fitted).draws.refit == "score"


def test_draws_survive_saving_and_any_number_of_workers(reference):
    boot = reference.bootstrap(20, refit="score", interval="percentile", rng=0)
    again = reference.bootstrap(20, refit="score", interval="percentile", rng=0, n_jobs=2)
    for other in (again, pickle.loads(pickle.dumps(boot))):
        close(other.ape().summary_frame(), boot.ape().summary_frame())

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from knpbinary import KNPBinary
from knpbinary._questions import error_distribution, functionals
from knpbinary._questions.effects import averaging, requests
from tests.support import PAPER, close, fit, jacobian, survey

RICH = "y ~ v + np.log(b) + z:d + I(z**2) + C(region) + a:b | np.sqrt(a) + center(z) + d"


@pytest.fixture(scope="module", params=["adaptive", "paper", "smooth"])
def rich(request):
    if request.param == "smooth":
        return KNPBinary.from_formula(RICH, survey()).fit(law="smooth")
    settings = PAPER if request.param == "paper" else dict(order=2)
    return KNPBinary.from_formula(RICH, survey(), spec=request.param).fit(**settings)


def slope(function, data, name):
    return (
        function(data.assign(**{name: data[name] + 1e-5}))
        - function(data.assign(**{name: data[name] - 1e-5}))
    ) / 2e-5


@pytest.mark.slow
def test_effects_follow_the_variable_through_its_terms(rich, data):
    rows = rich.partial_effects()
    assert set(rows) == {"v", "b", "z", "d", "a", "region[T.north]", "region[T.south]"}
    for name in "vbza":
        close(rows[name], slope(rich.predict, data, name), 2e-5)
    close(rows.d, rich.predict(data.assign(d=1)) - rich.predict(data.assign(d=0)))
    close(
        rows["region[T.south]"],
        rich.predict(data.assign(region="south")) - rich.predict(data.assign(region="east")),
    )
    close(rich.partial_effects("z", data[5:9]), rows[["z"]][5:9], 1e-6)
    for name in "az":
        close(rich.g_gradient(data)[name], slope(rich.g_hat, data, name), 2e-5)


@pytest.mark.slow
def test_averages_are_those_of_the_rows(rich, data):
    rows, plain = rich.partial_effects(), dict(bias_correction=False)
    close(rich.ape(**plain).params, rows.mean())
    close(rich.ape(weights="b", **plain).params, np.average(rows, 0, data.b))
    close(
        rich.ape(["a", "d"], per="sd", **plain).params,
        [rows.a.mean() * data.a.std(), rows.d.mean()],
    )
    regions = rich.cape(["a", "d"], where=["b >= 40", data.b < 40], **plain)
    assert list(regions.params.index) == [
        "a | b >= 40",
        "a | region 2",
        "d | b >= 40",
        "d | region 2",
    ]
    close(regions.params, rows[["a", "d"]].groupby(data.b < 40).mean().T.to_numpy().ravel())
    close(rich.cape("a", by="region", **plain).params, rows.a.groupby(data.region).mean())
    assert np.all(np.abs(rich.ape().params - rows.mean()) < rich.ape().bse)


def test_regions_have_a_joint_covariance(fitted, data):
    halves = fitted.cape("a", where={"low": "a < 3", "high": "a >= 3"})
    test, cov = halves.t_test("a | low = a | high"), halves.cov_params().to_numpy()
    close(test.effect, halves.params @ [1, -1])
    close(np.ravel(test.sd) ** 2, cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
    # The whole is the sum of its halves. Only the variation of their shares is not in ``cov``.
    shares, gap = np.array([np.mean(data.a < 3), np.mean(data.a >= 3)]), halves.params @ [1, -1]
    whole = fitted.ape("a")
    close(shares @ halves.params, whole.params["a"])
    close((shares @ cov @ shares + shares.prod() * gap**2 / len(data)) / whole.bse["a"] ** 2, 1)
    assert list(halves.summary_frame()) == [
        "effect",
        "std_err",
        "z",
        "pvalue",
        "ci_lower",
        "ci_upper",
    ]


def test_steps_in_a_formula(data):
    res = fit(data, "y ~ v + I(b > 40) + z + np.floor(z) | a")
    rows = res.partial_effects()
    close(rows.b, res.predict(data.assign(b=50)) - res.predict(data.assign(b=30)))
    assert (data.z % 1 == 0).any()
    close(rows.z, rows.v * res.params["z"], 1e-6)


def moved(fit, step):
    p = len(fit.coef)
    return replace(fit, coef=fit.coef + step[:p], distribution=fit.distribution.moved(step[p:]))


@pytest.mark.slow
def test_every_delta_method_gradient_matches_finite_differences(rich):
    best, dataset = rich._fitted.debiased.fit, rich.model._dataset
    zero, x = np.zeros(best.size), dataset.x.take(slice(10))
    for quantity in (
        functionals.Coefficients(best),
        functionals.Index(x),
        functionals.GFunction(x),
        functionals.Probits(x),
        error_distribution.ErrorDensity(np.linspace(-2, 2, 5)),
        error_distribution.ErrorCdf(np.linspace(-2, 2, 5)),
        error_distribution.ErrorQuantiles(np.array([0.1, 0.6])),
    ):
        numerical = jacobian(lambda step, q=quantity: q.value(moved(best, step)), zero)
        close(quantity.linearise(best).jacobian, numerical, 1e-5)
    for method in ("dydx", "eyex"):
        request = requests.for_margeff(dataset, "mean", method, {}, dummy=True, count=False)
        moves = replace(request.counterfactuals, interacting=frozenset(range(len(x.columns))))
        average = averaging.Average(moves, request.cells, None)
        numerical = jacobian(lambda step, a=average: a.value(moved(best, step)), zero)
        close(average.linearise(best).jacobian, numerical, 1e-6)


def test_profile_of_g(fitted, data):
    profile = fitted.g_profile("a", at={"a": [1.5, 3.0, 4.5], "b": 30})
    close(profile.g, fitted.g_hat(pd.DataFrame({"a": profile.a, "b": 30})))
    close(profile.ci_upper - profile.ci_lower, 2 * 1.959964 * profile.std_err, 1e-6)
    assert profile.g.between(profile.ci_lower, profile.ci_upper).all()
    whole = fitted.g_profile("a")
    critical = (whole.band_upper - whole.band_lower) / (2 * whole.std_err)
    assert 2.2 < critical.min() <= critical.median() < 3.5
    assert (whole.band_lower <= whole.ci_lower).all()
    assert (whole.band_upper >= whole.ci_upper).all()
    close(fitted.g_profile("a", at=[data.a.mean()]).iloc[0, 1:], np.zeros(6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.cape("a", where="a > 99"), "'a > 99' is empty"),
        (lambda res: res.cape("a"), "where= or by="),
        (lambda res: res.cape("a", where="aa > 1"), "aa"),
        (lambda res: res.cape("a", where="a + 1"), "condition"),
        (lambda res: res.cape("a", where=[True, False]), "length"),
        (lambda res: res.cape("a", by="a"), "limit"),
        (lambda res: res.ape("region"), "choose from 'v'"),
        (lambda res: res.ape(per="unit"), "per"),
        (lambda res: res.ape(weights="z"), "negative"),
        (lambda res: res.ape().summary(alpha=95), "alpha"),
        (lambda res: res.conf_int(95), "alpha"),
        (lambda res: res.g_profile("v"), "'a', 'b'"),
        (lambda res: res.get_margeff(method="eyex", count=True), "one unit"),
        (lambda res: res.predict(which="prob"), "which"),
        (lambda res: res.bootstrap(1), "nrep"),
        (lambda res: res.bootstrap(interval="bca"), "interval"),
    ],
)
def test_bad_requests(reference, call, message):
    with pytest.raises(ValueError, match=message):
        call(reference)


def test_average_effects_are_all_but_free_of_the_shrinkage_on_slopes():
    rng = np.random.default_rng(0)
    v, w = rng.normal(size=1000), rng.normal(size=(1000, 8))
    y = v + 0.1 * w[:, 0] > rng.normal(size=1000)
    res = KNPBinary(y, v, w).fit(order=0)
    probit = sm.Probit(1.0 * y, sm.add_constant(np.column_stack([v, w]))).fit(disp=0).get_margeff()
    corrected, shrunk = (res.ape(bias_correction=c).params.to_numpy()[1:] for c in (True, False))
    free = probit.margeff[1:]
    assert corrected @ free / (free @ free) == pytest.approx(1, abs=0.1)
    assert shrunk @ free / (free @ free) < 0.7

"""Margins and changes, against hand calculations on statsmodels' Probit."""

import pickle

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

from knpbinary.exceptions import BootstrapWarning, PerfectSeparationWarning
from tests.support import close, jacobian, notes, probit, survey

FORMULA = "y ~ v + z * d + np.log(a) + region"


@pytest.fixture(scope="module")
def pair():
    return probit(FORMULA, survey()), smf.probit(FORMULA, survey()).fit(disp=False, tol=1e-12)


def by_hand(theirs, frames, masks=(True,)):
    """Mean probabilities and their covariance: the delta method, plus the variation of a mean."""
    info = patsy.dmatrices(FORMULA, survey())[1].design_info
    designs = [np.asarray(patsy.dmatrix(info, frame)) for frame in frames]
    shares = [np.ones(600) * mask / np.sum(np.ones(600) * mask) for mask in masks]

    def means(beta):
        return np.array([s @ stats.norm.cdf(x @ beta) for x in designs for s in shares])

    beta = theirs.params.to_numpy()
    rows = [stats.norm.cdf(x @ beta) for x in designs]
    score_sums, slopes = (
        np.array([s * (p - s @ p) for p in rows for s in shares]),
        jacobian(means, beta),
    )
    return means(
        beta
    ), slopes @ theirs.cov_params().to_numpy() @ slopes.T + score_sums @ score_sums.T


def agree(ours, values, covariance):
    close(ours.params, values, 1e-6)
    np.testing.assert_allclose(ours.cov_params(), covariance, rtol=1e-4, atol=1e-9)


def test_a_grid_by_crossed_groups(pair, data):
    ours = pair[0].margins(at={"z": [-1, 1], "region": ["east", "south"]}, where="v > 0", by="d")
    frames = [data.assign(z=z, region=r) for z in (-1, 1) for r in ("east", "south")]
    agree(ours, *by_hand(pair[1], frames, [(data.v > 0) & (data.d == d) for d in (0, 1)]))
    assert ours.params.index[2] == "z = -1, region = south | v > 0, d = 0"
    shares = pair[1].predict(data).groupby([data.region, data.d]).mean()
    close(pair[0].margins(by=["region", "d"]).params, shares, 1e-6)
    assert pair[0].margins().params.index.tolist() == ["overall"]


def test_a_policy_may_use_any_column_and_cannot_change_the_data(pair, data):
    def policy(frame):
        frame["v"] = 0.0
        return frame.a * np.where(frame.b > 40, 1.1, 1)

    ours = pair[0].margins(at={"a": [lambda d: d.a, policy]})
    agree(ours, *by_hand(pair[1], [data, data.assign(a=policy(data.copy()))]))


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds"])
@pytest.mark.parametrize(
    ("name", "step", "ends"),
    [
        ("a", 1, lambda x: (x, x + 1)),
        ("z", "sd", lambda x: (x, x + x.std())),
        ("z", (-1, 2), lambda x: (-1, 2)),
        ("d", 1, lambda x: (0, 1)),
        ("region", ("south", "north"), lambda x: ("south", "north")),
    ],
)
def test_changes(pair, data, name, step, ends, scale):
    ours = pair[0].change(name, step, at={"v": 0.5}, scale=scale)
    p, covariance = by_hand(pair[1], [data.assign(v=0.5, **{name: x}) for x in ends(data[name])])
    link = {"difference": np.array, "ratio": np.log, "odds": special.logit}[scale]
    slopes, gap = jacobian(lambda p: np.diff(link(p)), p), np.diff(link(p))
    error, back = (
        np.sqrt(slopes @ covariance @ slopes.T)[0],
        np.array if scale == "difference" else np.exp,
    )
    close(ours.params, back(gap), 1e-6)
    close(ours.conf_int().iloc[0], back(gap + error * stats.norm.ppf([0.025, 0.975])), 1e-4)
    close(ours.tvalues, gap / error, 1e-4)
    close(ours.pvalues, 2 * stats.norm.sf(np.abs(gap / error)), 1e-4)
    assert str(pickle.loads(pickle.dumps(ours))) == str(ours)


@pytest.mark.slow
def test_effects_at_values_are_limits_of_changes(reference):
    at, step = {"b": [30, 50], "d": 1}, 1e-5
    for res in (reference, reference.bootstrap(10, rng=0)):
        slopes, steps = res.cape("a", by="d", at=at), res.change("a", step, by="d", at=at)
        assert slopes.params.index.equals(steps.params.index)
        close(slopes.params, steps.params / step, 1e-4)
        close(slopes.cov_params(), steps.cov_params() / step**2, 1e-6)
        close(
            res.ape("d", at={"b": 30}).summary_frame(),
            res.change("d", at={"b": 30}).summary_frame(),
        )


@pytest.mark.slow
def test_bootstrap_intervals_are_near_the_analytic_ones(pair):
    boot = pair[0].bootstrap(300, interval="percentile", rng=0)
    for ask in (lambda r: r.margins(by="d"), lambda r: r.change("v", scale="odds")):
        np.testing.assert_allclose(ask(boot).bse, ask(pair[0]).bse, rtol=0.15)
        np.testing.assert_allclose(ask(boot).conf_int(), ask(pair[0]).conf_int(), rtol=0.06)


def test_what_the_data_cannot_support_is_said(pair, data):
    assert "z is held at 9, outside" in notes(pair[0].margins(at={"z": 9}))
    assert "a is moved, in " in notes(pair[0].change("a", 2))
    undefined = pair[0].change("a", -2)
    assert undefined.params.isna().all()
    assert "not estimable" in notes(undefined)
    with pytest.warns(PerfectSeparationWarning):
        res = probit("y ~ v + s", data.assign(s=data.y * (data.b > 55)))
    assert res.margins(at={"s": 1}).params.isna().all()
    assert res.margins(at={"v": 1}).params.notna().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.margins(at={"age": 1}), "names 'age'"),
        (lambda r: r.margins(at=[1]), "dict"),
        (lambda r: r.margins(at={"region": "west"}), "west"),
        (lambda r: r.margins(at={"z": []}), "0 combinations"),
        (lambda r: r.margins(at={"z": np.nan}), "one value"),
        (lambda r: r.margins(at={"z": lambda d: d.z.where(d.d > 0)}), "missing in"),
        (lambda r: r.margins(at={"z": lambda d: d.z[:5]}), "length"),
        (lambda r: r.change("z", "iqr"), "step must"),
        (lambda r: r.change("region", 2), "between levels"),
        (lambda r: r.change("z", scale="log"), "scale"),
    ],
)
def test_bad_requests(pair, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(pair[0])


@pytest.mark.slow
def test_each_derivative_is_trimmed_along_its_own_variable(reference, data):
    for res in (reference, reference.bootstrap(10, rng=0)):
        ours = res.cape(["a", "d", "v"], by="region", trim=0.1, per="sd").summary_frame()
        for k, name in enumerate(["a", "d", "v"]):
            inside = data[name].between(*np.quantile(data[name], [0.1, 0.9], method="hazen"))
            expected = res.cape(name, where=inside, by="region", per="sd").summary_frame()
            close(ours[3 * k : 3 * k + 3], expected)
    assert ours.index[3] == "d | region = east"
    assert "highest 10% of its" in notes(reference.ape(trim=0.1))
    with pytest.raises(ValueError, match="trim must"):
        reference.ape(trim=5)


def test_the_table_names_counts(data):
    res = probit("y ~ v + b + kids + d", data.assign(kids=data.b % 5))
    assert "use change(): kids." in notes(res.ape())
    assert "change()" not in notes(res.ape(["v", "b", "d"]))


@pytest.mark.slow
def test_draws_that_lack_a_held_category_are_left_out(data):
    rare = data.groupby("y").head(2).index
    res = probit("y ~ v + z + rare", data.assign(rare=data.index.isin(rare)))
    with pytest.warns(BootstrapWarning):
        boot = res.bootstrap(150, rng=0)
    lost = int(boot._fitted.main.draws.lost.any(axis=1).sum())
    for ask in (lambda: boot.ape("z", at={"rare": 1}), lambda: boot.margins(at={"rare": 1})):
        with pytest.warns(BootstrapWarning, match=f"in {lost}"):
            ask()
    assert "Warning: Some" not in notes(boot.ape("z", at={"rare": 0}))


def test_groups_may_be_missing_in_the_rows_that_where_leaves_out():
    data = survey()
    data["sector"] = data.region.where(data.d == 1)
    res = probit("y ~ v + d", data)
    found = res.margins(by="sector", where="d == 1")
    np.testing.assert_allclose(found.params, res.predict(data).groupby(data.sector).mean())
    with pytest.raises(ValueError, match="'sector' is missing"):
        res.margins(by="sector", where="v > 0")


def test_a_large_table_has_the_covariance_of_a_small_one_in_a_short_factor():
    res = probit("y ~ v + z + d", survey())
    grid = np.linspace(-1, 1, 301)
    large = res.margins(at={"v": grid}, by="d")
    small = res.margins(at={"v": grid[[0, 150, 300]]}, by="d")
    assert len(large._sampling_dist.deviations) < 50
    assert "normalized_cov_params" not in vars(large)
    rows = [0, 1, 300, 301, 600, 601]
    close(large.normalized_cov_params[np.ix_(rows, rows)], small.cov_params(), 1e-12)

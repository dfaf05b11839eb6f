import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.base.model import GenericLikelihoodModel

import knpbinary
from knpbinary import KNPBinary
from knpbinary.simulate import DESIGNS, Design
from tests.support import FORMULA, close, jacobian


@pytest.mark.parametrize("full", [False, True])
def test_likelihood_and_its_derivatives(fitted, full):
    model, params = fitted.model, np.asarray(fitted.sieve_params if full else fitted.params)
    assert isinstance(model, GenericLikelihoodModel)
    assert model.loglike(params) == fitted.llf
    moved = params * 1.05 + 0.01
    p = np.asarray(model.predict(moved))
    close(model.loglikeobs(moved), np.log(np.where(model.endog, p, 1 - p)))
    close(model.score_obs(moved), jacobian(model.loglikeobs, moved), 1e-5)
    close(model.hessian(moved), jacobian(model.score, moved, 1e-7), 1e-4)


def test_the_reported_parts_add_up_to_the_probability(fitted, data):
    index = fitted.sign * data.v + data[["z", "d"]] @ fitted.params[["z", "d"]] + fitted.g_hat(data)
    close(fitted.predict(which="linear"), index)
    close(fitted.error_dist.cdf(index), fitted.predict(data))
    close(fitted.g_hat(data[["a", "b"]].mean().to_numpy()), 0)


@pytest.mark.slow
def test_a_second_fit_leaves_the_first_alone(data):
    model = KNPBinary.from_formula(FORMULA, data)
    with pytest.raises(ValueError, match=r"fit\(\)"):
        model.loglike([0.0])
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = model.fit(order=0)
    before = str(first.summary()), first.predict(), first.ape().params
    second = model.fit(order=3, loss="ls")
    first.model.fit(order=2)
    first.bootstrap(5).compare_probit()
    assert model.loglike(second.params) == second.llf
    assert first.model.loglike(first.params) == first.llf
    assert before[0] == str(first.summary())
    assert before[1].equals(first.predict())
    assert before[2].equals(first.ape().params)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.slow
def test_arrays_match_the_formula(data, reference):
    linear, w = data[["z", "v", "d"]], data[["a", "b"]]
    frames = KNPBinary(data.y, sm.add_constant(linear), w, special="v").fit()
    close(frames.params, reference.params)
    close(frames.predict(linear[::-1], w[::-1].iloc[:, ::-1]), reference.predict()[::-1])
    close(frames.predict(data), reference.predict())
    x = sm.add_constant(data[["v", "z", "d"]].to_numpy())
    arrays = KNPBinary(data.y.tolist(), x, w.to_numpy()).fit()
    assert isinstance(arrays.params, np.ndarray)
    close(arrays.predict(x, w.to_numpy()), reference.predict())
    close(arrays.predict(x[0], w.to_numpy()[0]), reference.predict()[:1])
    close(arrays.ape().params, reference.ape().params)
    assert list(arrays.ape().params.index) == ["x1", "x2", "x3", "w1", "w2"]
    with pytest.raises(ValueError, match="exog_np"):
        arrays.predict(x)


ARGUMENTS = {
    "cape": lambda res: (("a",), {"by": "d"}),
    "change": lambda res: (("a",), {}),
    "overlap_weights": lambda res: (("a",), {}),
    "late": lambda res: ((res.model._dataset.rows.frame.eval("2 * d + index % 3 > 1"), "d"), {}),
    "plot_effect": lambda res: (("d", "a"), {}),
    "bootstrap": lambda res: ((3,), {}),
    "g_profile": lambda res: (("a",), {}),
    "from_formula": lambda res: ((FORMULA, res.model._dataset.rows.frame), {}),
    "fit": lambda res: ((), dict(order=0, n_components=3, radius=2)),
    "normalized_cov_params": lambda res: ((), {}),
}
ARGUMENTS |= dict.fromkeys(["t_test", "wald_test", "f_test"], lambda res: (("z = d",), {}))
LIKELIHOOD = [
    "loglike",
    "loglikeobs",
    "nloglike",
    "nloglikeobs",
    "score",
    "score_obs",
    "hessian",
    "information",
]
# These change the object, touch files or need another package, and have tests of their own.
APART = {"save", "load", "remove_data", "initialize", "to_marginaleffects"}
# These need a price, whose rise lowers the probability.
APART |= {"wtp", "plot_demand"}
REFUSED = {
    "bsejac", "bsejhj", "covjac", "covjhj", "llr_pvalue", "t_test_pairwise", "wald_test_terms",
    "expandparams", "hessian_factor", "reduceparams", "first_stage", "exogeneity_test",
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("resampled", [False, True])
def test_every_public_member_works_or_says_what_to_use(fitted, resampled):
    res = fitted.bootstrap(10, rng=0) if resampled else fitted
    refused = set()
    for owner in (res, res.model):
        for name in sorted(set(dir(owner)) - APART):
            if name.startswith("_"):
                continue
            takes_params = name in LIKELIHOOD or (name == "predict" and owner is res.model)
            args, keywords = ARGUMENTS.get(name, lambda _: ((), {}))(res)
            try:
                value = getattr(owner, name)
                if callable(value):
                    assert value.__doc__ or name == "nloglike", name
                    value = value(res.params) if takes_params else value(*args, **keywords)
            except NotImplementedError as error:
                assert " Use " in str(error)
                refused.add(name)
                continue
            value = value[["z", "d"]] if name == "pvalues" else value
            if (
                isinstance(value, float)
                or np.asarray(getattr(value, "values", [""])).dtype == float
            ):
                assert np.isfinite(np.asarray(value)).all(), name
    assert refused == REFUSED
    close(res.bse**2, np.diag(res.cov_params()))
    close(res.t_test("z = 0").pvalue, res.pvalues["z"])
    close(res.wald_test("z = 0").statistic, res.tvalues["z"] ** 2)
    close(res.model.nloglike(res.params), -res.llf)


@pytest.mark.slow
def test_import_leaves_matplotlib_unloaded():
    code = "import sys, knpbinary; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(getattr(knpbinary, name).__doc__ for name in knpbinary.__all__)


@pytest.mark.parametrize("name", DESIGNS)
def test_designs_agree_with_their_own_truth(name):
    design = Design(name)
    data = design.sample(40_000, 0)
    residual = data.y - design.probability(data)
    assert abs(residual.mean()) < 0.008
    assert abs(residual @ design.g(data)) / len(data) < 0.025
    for column, effect in design.partial_effects(data[:50]).items():
        up, down = (
            design.probability(data[:50].assign(**{column: data[column] + h}))
            for h in (1e-6, -1e-6)
        )
        close(effect, (up - down) / 2e-6)


@pytest.mark.slow
def test_true_effects_match_closed_forms():
    # In IA the effect of w is the density of error - v - w at zero: P(|N(0, 2)| < 2) / 4.
    close(Design("IA").ape(), 0.8427008 / 4, 1e-4)
    effects = [Design("IVB").ape(where)["w1"] for where in (None, "w1 < 0.5", "w1 > 0.5")]
    close(effects, [0.059, 0.269, -0.151], 1e-3)


def test_weights_reach_the_tables_and_the_calibration_plot(data):
    data["count"] = np.where(data.y == 1, 3, data.d)
    cells = KNPBinary.from_formula("y ~ v + z", data, freq_weights="count").fit(order=0)
    rows = KNPBinary.from_formula("y ~ v + z", data.loc[data.index.repeat(data["count"])]).fit(
        order=0
    )
    close(cells.pred_table(), rows.pred_table())
    close(cells.compare_probit().fit, rows.compare_probit().fit)
    close(*(res.plot_calibration().axes[0].lines[0].get_xydata() for res in (cells, rows)))
    assert f"{sum(data['count'] == 0)} rows were dropped for zero weight" in str(cells.summary())

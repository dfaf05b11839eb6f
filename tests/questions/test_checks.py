"""check(), and the screening of every default fit."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from knpbinary import KNPBinary, SpecificationWarning
from knpbinary._inference.benchmarks import linear_probit
from knpbinary._likelihood.clusters import Clusters
from knpbinary._questions.checks.alternatives import Alternatives
from knpbinary._questions.checks.scores import Scores
from tests.support import FORMULA, PAPER, close, fit, may_be_rejected, notes, survey

MODEL = "y ~ v + x + d | w"
SPECIAL, LINEAR, ADDITIVE, CONSTANT, NORMAL = ROWS = [
    "special regressor is linear",
    "other linear terms are linear",
    "no interaction is left out",
    "error variance is constant",
    "error is normal",
]


def world(change=lambda index, d: index, n=3000, seed=0, law=stats.norm):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["v", "x", "w"])
    data["d"] = rng.integers(2, size=n)
    index = 0.6 * data.v + 0.4 * data.x - 0.5 * data.d + np.sin(data.w)
    return data.assign(y=rng.random(n) < law.cdf(change(index, data)))


def scores_at_probit(data, choose, groups=None):
    clusters = None if groups is None else Clusters.of([groups])
    sample = KNPBinary.from_formula("y ~ v + x + d", data)._dataset.sample(clusters)
    _, problem, null = linear_probit(sample)
    index = problem.index(null.coef)
    source = Alternatives(sample, index, null.distribution, [0, 1, 2], [])
    alternatives = choose(source)
    columns = source.values(alternatives, sample.x, index)
    return (
        Scores(sample, problem, null.coef, null.distribution, source, alternatives),
        problem.design,
        columns,
        index,
    )


def net_scores(data, design, columns, index):
    """Each row's scores and their variance, by weighted least squares on Probit's columns."""
    p, density = stats.norm.cdf(index), stats.norm.pdf(index)
    weights = density**2 / (p * (1 - p))
    net = np.column_stack([sm.WLS(c, design, weights).fit().resid for c in columns.T])
    net /= np.sqrt(weights @ net**2)
    return net * ((data.y - p) * weights / density).to_numpy()[:, None], (net.T * weights) @ net


def test_the_spared_products_of_probes_change_no_test():
    data = world(lambda index, d: index + 0.1 * d.x * d.d)
    sample = KNPBinary.from_formula("y ~ v + x + d", data)._dataset.sample()
    _, problem, null = linear_probit(sample)
    source = Alternatives(sample, problem.index(null.coef), null.distribution, [0, 1, 2], [])
    alternatives = source.curves([0, 1]) + source.products([0, 1, 2])
    full, spared = (
        Scores(sample, problem, null.coef, null.distribution, source, alternatives, k)
        for k in (None, 1)
    )
    close(spared.findings(range(1, 5), [0]), full.findings(range(1, 5), [0]))


def test_one_probe_is_the_classical_score_test():
    data = world(lambda index, d: index + 0.1 * d.x * d.d)
    scores, *parts = scores_at_probit(data, lambda source: source.scales()[2:])
    z = net_scores(data, *parts)[0].sum()
    close(scores.findings([0])[0].pvalue, 2 * stats.norm.sf(abs(z)), 1e-5)


@pytest.mark.parametrize("bend", [0.0, 0.03, 0.05])
def test_a_curve_has_the_p_value_of_its_normal_limit(bend):
    data = world(lambda index, d: index + bend * d.v**2)
    scores, *parts = scores_at_probit(data, lambda source: source.curves([0]))
    rows, variance = net_scores(data, *parts)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(6), variance, 200_000)
    weights = scores.alternatives[0].weights
    expected = np.mean(draws**2 @ weights > rows.sum(axis=0) ** 2 @ weights)
    np.testing.assert_allclose(scores.findings([0])[0].pvalue, expected, rtol=0.2)


def test_clusters_have_the_cumulants_of_all_flips_of_their_signs():
    data, groups = world(n=600), np.arange(600) % 10
    scores = scores_at_probit(data, lambda source: source.curves([0]), groups)[0]
    scaled = np.random.default_rng(0).normal(size=(len(scores.score), 3))
    flips = np.array(list(itertools.product([-1, 1], repeat=10)))
    statistics = np.sum((flips @ scores._cluster_sums.sums[0] @ scaled) ** 2, axis=1)
    expected = [statistics.mean(), statistics.var(), stats.moment(statistics, 3)]
    close(scores._cumulants(scaled), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "row", "variables", "words"),
    [
        (lambda i, d: i - 0.3 * d.v**2, SPECIAL, "v", "'v' does not enter linearly"),
        (lambda i, d: i + 0.5 * d.x.abs(), LINEAR, "x", "'x' does not enter linearly"),
        (lambda i, d: i + 0.6 * d.d * d.w, ADDITIVE, "d, w", "'d' and 'w' interact"),
        (lambda i, d: i * np.exp(0.5 * d.w), CONSTANT, "w", "variance changes with 'w'"),
    ],
)
def test_each_failure_is_found_named_and_not_blamed_on_the_error(change, row, variables, words):
    with pytest.warns(
        SpecificationWarning, match=f"as written: (the error's )?{words}.*relax"
    ) as w:
        res = fit(world(change), MODEL)
    assert len(w) == 1
    assert w[0].filename.endswith("support.py")
    assert res.model.formula == MODEL
    assert words in notes(res)
    table = res.check()
    assert table.index.tolist() == ROWS
    assert (table.pvalue.idxmin(), table.variables[row]) == (row, variables)
    assert res.compare_probit().tests.pvalue[NORMAL] == table.pvalue[NORMAL] > 0.01
    assert "reject" not in notes(res.relax())


def test_a_skewed_error_is_not_blamed_on_the_index():
    res = fit(world(n=6000, law=stats.expon(-1)), MODEL)
    pvalues = res.check().pvalue
    assert pvalues[NORMAL] < 1e-4
    assert pvalues.drop(NORMAL).min() > 0.02


@pytest.mark.slow
@may_be_rejected
@pytest.mark.parametrize("copies", [1, 3])
def test_the_tests_keep_their_size(copies):
    pvalues = []
    for seed in range(30):
        data = pd.concat([world(n=500, seed=seed).assign(person=range(500))] * copies)
        res = KNPBinary.from_formula(MODEL, data).fit(cluster="person" if copies > 1 else None)
        pvalues.append(res.check().pvalue)
    assert np.mean(np.array(pvalues) < 0.05) < 0.1
    assert 0.12 < np.mean(np.array(pvalues) < 0.25) < 0.36


@pytest.mark.slow
def test_a_clear_but_tiny_failure_is_a_note():
    res = fit(world(lambda i, d: i + 0.04 * d.d * d.x, n=250_000), "y ~ v + x + d + np.sin(w)")
    assert "The data show that 'x' and 'd' interact" in notes(res)
    assert "interact" not in notes(res.ape("d"))


@pytest.mark.slow
def test_a_failure_that_moves_only_an_effect_is_a_warning(monkeypatch):
    monkeypatch.setattr("knpbinary._questions.checks.screening._MATERIAL_GAIN", np.inf)
    data = world(n=20_000).assign(s=lambda d: np.exp(d.x))
    with pytest.warns(SpecificationWarning, match=r"'s' does not.*the fitted slope in 's'"):
        fit(data, "y ~ v + s + d | w")


def test_one_surprising_row_in_a_small_cell_is_no_evidence():
    data = world(lambda i, d: i - 1.5, n=2000).assign(r=0, s=0)
    order = (data.v + data.x + data.w).sort_values().index
    data.loc[order[::25], "r"] = data.loc[order[7::25], "s"] = 1
    data.loc[order[3], ["r", "s", "y"]] = [1, 1, True]
    assert fit(data, "y ~ v + x + d + r + s | w").check().pvalue[ADDITIVE] > 0.05


@pytest.mark.slow
def test_the_checks_do_not_depend_on_the_fit_the_order_or_the_units(data, reference):
    expected = reference.check()
    model = KNPBinary.from_formula(FORMULA, data, spec="paper")
    changed = data[::-1].assign(v=lambda d: 3 - 100 * d.v, a=lambda d: d.a / 7)
    for other in (model.fit(**PAPER), reference.model.fit(order=0), fit(changed)):
        close(other.check().pvalue, expected.pvalue, 2e-3)


@pytest.mark.slow
@may_be_rejected
def test_counts_are_repeated_rows(data):
    counted = fit(data, freq_weights=1 + data.d).check()
    close(counted.pvalue, fit(data.loc[data.index.repeat(1 + data.d)]).check().pvalue, 1e-3)


def test_only_the_assumptions_that_the_model_makes_are_listed(data):
    assert fit(data, "y ~ v + d | a").check().index.tolist() == [SPECIAL, *ROWS[2:]]
    assert fit(data, "y ~ 1 | v + a").check().index.tolist() == [NORMAL]


def test_a_fit_with_fixed_tuning_is_not_screened():
    res = KNPBinary.from_formula(MODEL, world(lambda i, d: i - 0.3 * d.v**2)).fit(order=0)
    assert res.check().pvalue[SPECIAL] < 1e-6


@pytest.mark.slow
def test_income_is_curved_and_not_the_error(pensions):
    res = fit(pensions, "e401k ~ inc + marr + male | age + fsize")
    assert res.check().pvalue["special regressor is linear"] < 0.05
    assert res.compare_probit("inc").tests.pvalue[NORMAL] > 0.1
    assert fit(pensions, "e401k ~ marr + male | inc + age + fsize").check().pvalue.min() > 0.1


@pytest.mark.parametrize(("pvalue", "rejects"), [(0.012, True), (0.013, False), (0.049, False)])
def test_a_failure_is_a_warning_below_its_threshold_and_a_note_above(monkeypatch, pvalue, rejects):
    from knpbinary._questions.checks import screening

    data = survey(2000).assign(y=lambda d: d.v + 0.8 * d.z**2 > 3 * np.sin(d.index))
    found = iter([pvalue])
    monkeypatch.setattr(screening, "joint_pvalue", lambda *_: next(found, 1.0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = fit(data, "y ~ v + z")
    assert any(warning.category is SpecificationWarning for warning in caught) == rejects
    assert ("The data hint" in notes(res)) != rejects

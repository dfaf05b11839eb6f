"""What must hold whatever the truth is. Each identity takes a case, its data and its fit."""

import csv
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.combinations.benchmarks import average_effects_of_x
from tests.combinations.case import draw, fit, has_money, row_weights

VARIABLES = ["x", "d", "w"]


def numbers(effects):
    return np.column_stack([effects.params, effects.bse])


def answers(case, data, res):
    """Estimates and standard errors of each kind of question."""
    new = data.dropna().sort_index()[:5]
    tables = [
        numbers(res.ape(VARIABLES)),
        numbers(res.cape("x", by="d")),
        numbers(res.margins({"w": [-1, 1]})),
        res.get_prediction(new).summary_frame().to_numpy()[:, :2],
    ]
    if has_money(case):
        tables += [numbers(res.wtp("median")), numbers(res.value_of("d"))]
    return np.vstack(tables)


def agree(first, second, tolerance):
    """Estimates and errors differ by at most this share of the standard error."""
    assert np.isfinite(first).all()
    assert_allclose((first - second) / first[:, 1:], 0, atol=tolerance)


def an_average_effect_is_the_mean_of_the_rows(case, data, res):
    by_row = res.partial_effects(VARIABLES)
    mean = np.average(by_row, 0, row_weights(case, data.loc[by_row.index]))
    assert_allclose(res.ape(VARIABLES, bias_correction=False).params, mean, atol=1e-9)


def an_average_over_other_rows_is_the_mean_of_theirs(case, data, res):
    rows = data.dropna()[:50]
    mean = np.average(res.partial_effects(VARIABLES, rows), 0, row_weights(case, rows))
    found = res.ape(VARIABLES, data=rows, bias_correction=False)
    assert_allclose(found.params, mean, atol=1e-9)
    assert np.isfinite(found.bse).all()


def a_change_is_a_difference_of_margins(case, data, res):
    difference = res.margins({"d": [0, 1]}).t_test([-1, 1])
    expected = np.array([[difference.effect.item(), difference.sd.item()]])
    # A two-way variance loses its negative eigenvalues, which depend on the whole table.
    tolerance = 0.05 if case["design"] == "two ways" else 1e-4
    agree(expected, numbers(res.ape("d")), tolerance)
    agree(expected, numbers(res.change("d")), tolerance)


def a_derivative_is_the_slope_of_predictions(case, data, res):
    rows = data.dropna()[:10]
    below, above = (res.predict(rows.assign(w=rows.w + step)) for step in (-1e-5, 1e-5))
    assert_allclose(res.partial_effects("w", rows).w, (above - below) / 2e-5, atol=1e-5)


def the_likelihood_is_that_of_the_parameters(case, data, res):
    assert_allclose(res.model.loglike(res.sieve_params), res.llf, rtol=1e-8)


def a_twin_gives_the_same_effects(case, data, res):
    units = np.ones(3)
    if case["twin"] == "shuffled":
        twin = data.sample(frac=1, random_state=0)
    elif case["twin"] == "other units":
        twin = data.assign(x=-200 * data.x, w=data.w / 50, z=3 - 10 * data.z)
        units = np.array([-200, 1, 1 / 50])
    else:
        twin = data.assign(y=data.trials - data.y, known=-data.known)
        units = -units
        case = case | {"is_swapped": True}
    found = numbers(fit(case, twin).ape(VARIABLES)) * np.column_stack([units, np.abs(units)])
    agree(numbers(res.ape(VARIABLES)), found, 0.05)


def frequency_weights_are_repeated_rows(case, data, res):
    if case["weights"] == "frequency":
        repeated = data.loc[data.index.repeat(data.copies)].reset_index(drop=True)
        written_out = fit(case | {"weights": "none"}, repeated)
        agree(numbers(res.ape(VARIABLES)), numbers(written_out.ape(VARIABLES)), 0.05)


def the_bootstrap_has_errors_of_the_same_size(case, data, res):
    draws = {"score": 200, "params": 40, "basis": 24}[case["refit"]]
    boot = res.bootstrap(draws, refit=case["refit"], rng=0, n_jobs=1)
    analytic, drawn = (answers(case, data, one) for one in (res, boot))
    assert_allclose(drawn[:, 0], analytic[:, 0], rtol=1e-9)
    assert boot.n_failed <= draws / 5
    ratio = np.exp(np.mean(np.log(drawn[:, 1] / analytic[:, 1])))
    # The two-way bootstrap gives the sum of the ways' variances.
    assert 0.65 < ratio < 1.55 * (np.sqrt(2) if case["design"] == "two ways" else 1)


def a_saved_result_gives_the_same_answers(case, data, res):
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(answers(case, data, loaded), answers(case, data, res), rtol=1e-9)
    assert str(loaded.summary()) == str(res.summary())


def a_constraint_holds_in_predictions_and_margins(case, data, res):
    if case["shape"] != "free":
        grid = np.linspace(*res._dataset.variables["w"].ends, 9)
        rows = data.dropna()[:30]
        assert np.diff([res.predict(rows.assign(w=w)) for w in grid], axis=0).min() > -1e-4
        assert np.diff(res.margins({"w": grid}).params).min() > -1e-6


def every_row_makes_sense_by_itself(case, data, res):
    ratio = res.change("d", scale="ratio")
    tables = [
        res.ape(VARIABLES),
        res.ape(VARIABLES, overlap=True),
        res.margins({"w": [-1, 1]}),
        ratio,
        res.change("w"),
    ]
    if has_money(case):
        tables += [res.wtp("median"), res.value_of("d")]
    for table in tables:
        null = 1.0 if table is ratio else 0.0
        printed = {row[0]: row for row in csv.reader(table.summary().as_csv().splitlines()) if row}
        for k, (label, value, se, _, p, low, high) in enumerate(table.summary_frame().itertuples()):
            if not np.isfinite(se):
                continue
            z, *_, mark = printed[label][3:]
            assert not z or abs(float(z) - value / se) < 0.001
            is_even = abs(high + low - 2 * value) <= 0.1 * (high - low) < np.inf
            assert is_even or mark in ("lopsided", "one-sided", "unbounded")
            assert (p < 0.05) == (not low <= null <= high) or abs(p - 0.05) < 0.002
            alone = table.t_test((np.eye(len(table.params))[[k]], [null]))
            assert_allclose([alone.pvalue, *alone.conf_int()[0]], [p, low, high], atol=1e-9)


def overlap_weights_give_the_overlap_effect(case, data, res):
    weights = res.overlap_weights("d")
    assert_allclose(np.average(weights, weights=row_weights(case, data.loc[weights.index])), 1)
    agree(numbers(res.ape("d", overlap=True)), numbers(res.ape("d", weights=weights)), 1e-6)


def differences_are_tests_of_two_rows(case, data, res):
    table = res.cape("x", by="d")
    expected = table.t_test([-1, 1])
    found = table.differences()
    assert_allclose(numbers(found)[0], [expected.effect.item(), expected.sd.item()])
    assert_allclose(found.conf_int(), expected.conf_int())


def the_compliers_effect_is_a_ratio_of_effects(case, data, res):
    taste = np.random.default_rng(0).normal(size=len(data))
    takes = 1 * (1.5 * data.d + 0.3 * data.shock + taste > 0.8)
    if case["model"] == "two answers" or case["instrument"] != "none" or case["offset"]:
        with pytest.raises(ValueError, match="does not work with"):
            res.late(takes, instrument="d")
        return
    found = res.late(takes, instrument="d")
    ratio, on_treatment, on_outcome = numbers(found)
    assert_allclose(ratio[0], on_outcome[0] / on_treatment[0])
    effect = res.ape("d")
    unconstrained = effect._sampling_dist.centred(effect.margeff)
    agree(np.column_stack([unconstrained, effect.bse]), on_outcome[None], 1e-6)
    # The offer moves 53% of all people.
    assert abs(on_treatment[0] - 0.53) < 4 * on_treatment[1]
    # Whatever their correlation, the two effects' errors bound that of the ratio.
    reach = abs(ratio[0]) * on_treatment[1]
    assert abs(abs(ratio[1] * on_treatment[0]) - on_outcome[1]) <= reach + 1e-9


def the_checks_give_probabilities(case, data, res):
    assert res.check().pvalue.between(0, 1).all()


def the_benchmarks_are_those_of_statsmodels(case, data, res):
    comparison = res.compare_probit("x")
    assert comparison.tests.pvalue.between(0, 1).all()
    _, probit, linear = comparison.effects.values()
    rows = data.dropna(subset=["x", "w", "y"])
    expected = average_effects_of_x(case, rows)
    assert_allclose([probit.params["x"], linear.params["x"]], expected, rtol=1e-5)


IDENTITIES = [
    an_average_effect_is_the_mean_of_the_rows,
    an_average_over_other_rows_is_the_mean_of_theirs,
    a_change_is_a_difference_of_margins,
    a_derivative_is_the_slope_of_predictions,
    the_likelihood_is_that_of_the_parameters,
    a_twin_gives_the_same_effects,
    frequency_weights_are_repeated_rows,
    the_bootstrap_has_errors_of_the_same_size,
    a_saved_result_gives_the_same_answers,
    a_constraint_holds_in_predictions_and_margins,
    every_row_makes_sense_by_itself,
    overlap_weights_give_the_overlap_effect,
    differences_are_tests_of_two_rows,
    the_compliers_effect_is_a_ratio_of_effects,
    the_checks_give_probabilities,
    the_benchmarks_are_those_of_statsmodels,
]


def failures(case, seed):
    """The name of each identity that fails in a case, with the reason."""
    found = {}
    # Small samples get the package's own warnings, but numpy's would mean a fault.
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        data = draw(case, seed)
        res = fit(case, data)
        for identity in IDENTITIES:
            try:
                identity(case, data, res)
            except Exception as error:
                found[identity.__name__] = f"{type(error).__name__}: {error}"
    return found

"""Tests of the model's assumptions, and of Probit's. Each is computed at its null alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, Regressors
from knpbinary._estimation import tuning
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.options import Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._estimation.solver import LOOSE, solve
from knpbinary._inference.probes import LINK, Probe, Probes
from knpbinary._inference.scores import Finding, Scores, simes

SPECIAL, LINEAR = "special regressor is linear", "other linear terms are linear"
ADDITIVE, CONSTANT = "no interaction is left out", "error variance is constant"
NORMAL_ERROR = "error is normal"
# The levels of rejection from which the test of the error allows for interactions, and for a curve.
_INTERACTING, _BENDING = 0.01, 0.05
# The prior precision of the smoothest curve that it allows for. It rises as the weights fall.
_CURVE_PRECISION = 4.0


class Test(NamedTuple):
    """The strongest probe's z-ratio, the p-value of all together, and that probe's columns."""

    statistic: float
    pvalue: float
    columns: tuple[int, ...]


def joint_pvalue(scores: Scores, findings: list[Finding]) -> float:
    """The p-value of all the findings.

    Each kind of probe has equal weight, but a curve in v has as much as all the others: the error
    law can bend to hide it, and then every effect suffers.
    """
    kinds: dict[str, list[float]] = {}
    for k, pvalue in findings:
        kinds.setdefault(scores.probes[k].kind, []).append(pvalue)
    first = kinds.pop("special", [])
    return simes(first + ([simes([simes(pvalues) for pvalues in kinds.values()])] if kinds else []))


def _test(name: str, scores: Scores, findings: list[Finding]) -> dict[str, Test]:
    """The test under its name, or nothing if there was nothing to test."""
    if not findings:
        return {}
    k, least = min(findings, key=lambda finding: finding.pvalue)
    statistic = abs(float(special.ndtri(max(least, 1e-300) / 2)))
    return {name: Test(statistic, joint_pvalue(scores, findings), scores.probes[k].columns)}


def _g_columns(sample: Sample) -> list[int]:
    return list(range(sample.x.linear.shape[1], len(sample.x.columns)))


def form_scores(sample: Sample, problem: Problem, fit: Fit, movable: Sequence[int]) -> Scores:
    """The scores of the link, and then of all that moving these linear columns into g would add."""
    source = Probes(sample, problem.index(fit.coef), fit.law, movable, _g_columns(sample))
    probes = [
        probe._replace(kind="special") if sample.special and probe.columns == (0,) else probe
        for probe in source.bends(movable)
    ]
    probes += source.products(movable) + source.scales() * (len(sample.x.columns) > 1)
    return Scores(sample, problem, fit.coef, fit.law, source, [LINK, *probes])


def check(sample: Sample, default: Fit | None, movable: Sequence[int]) -> dict[str, Test]:
    """The tests that apply. ``default`` is the default's undersmoothed fit, if it is at hand."""
    tests, bent = dict[str, Test](), list[int]()
    if movable:
        fit = default or tuning.estimate(sample, Options()).undersmoothed
        scores = form_scores(sample, fit.sieve.problem(sample, fit.criterion), fit, movable)
        found = scores.findings(range(1, len(scores.probes)), [0])
        kinds = {"special": SPECIAL, "curve": LINEAR, "product": ADDITIVE, "scale": CONSTANT}
        for kind, name in kinds.items():
            tests |= _test(name, scores, [f for f in found if scores.probes[f.probe].kind == kind])
        bent = _suspects(scores, found)
    if any(tests[name].pvalue < _INTERACTING for name in (ADDITIVE, CONSTANT) if name in tests):
        return tests | _normal_test(_moved(sample, movable), [])
    # With one regressor, a curve in it and the error law are one and the same.
    alone = len(sample.x.columns) == 1
    if alone and not movable:
        return tests
    return tests | _normal_test(sample, [] if alone else bent)


def _suspects(scores: Scores, findings: list[Finding]) -> list[int]:
    """The columns whose curves could pass for an error law.

    They are v, the one that moves the index most, and any that seems to bend. Curves in all of
    many columns would overfit, which looks like a wrong law too.
    """
    curves = {
        scores.probes[k].columns[0]: scores.probes[k].kind == "special" or pvalue < _BENDING
        for k, pvalue in findings
        if scores.probes[k].kind in ("special", "curve")
    }
    leading = max(curves, key=scores.source.relevance.__getitem__, default=None)
    return [j for j, suspect in curves.items() if suspect or j == leading]


def _moved(sample: Sample, columns: Sequence[int]) -> Sample:
    x = sample.x
    moved = Regressors(np.delete(x.linear, columns, 1), np.hstack([x.linear[:, columns], x.w]))
    return replace(sample, x=moved, special=False)


def _normal_test(sample: Sample, bent: Sequence[int]) -> dict[str, Test]:
    """The test of the link, at a normal fit with g and with curves in the ``bent`` columns."""
    fit = tuning.estimate(sample, Options(orders=(0,))).undersmoothed
    problem, coef = fit.sieve.problem(sample, fit.criterion), fit.coef
    source = Probes(sample, problem.index(coef), fit.law, bent, [])
    if bends := source.bends(bent):
        problem, coef = _with_curves(
            problem, fit, source.values(bends, sample.x, problem.index(coef)), bends
        )
        source = Probes(sample, problem.index(coef), fit.law, [], [])
    scores = Scores(sample, problem, coef, fit.law, source, [LINK])
    return _test(NORMAL_ERROR, scores, scores.findings([0]))


def _with_curves(
    problem: Problem, fit: Fit, columns: Array, bends: list[Probe]
) -> tuple[Problem, Array]:
    added = _CURVE_PRECISION / np.concatenate([probe.weights for probe in bends]) ** 2
    criterion = replace(fit.criterion, precision=np.r_[fit.criterion.precision, added], norm=None)
    problem = replace(problem, design=np.hstack([problem.design, columns]), criterion=criterion)
    return problem, solve(problem, np.r_[fit.coef, 0 * added], fit.law, tolerance=LOOSE).coef


def probit_tests(
    sample: Sample, default: Fit | None, probit: Fit, movable: Sequence[int]
) -> dict[str, Test]:
    """Tests of the normal error and, if the model has a g, of a linear g and of Probit."""
    tests = {k: test for k, test in check(sample, default, movable).items() if k == NORMAL_ERROR}
    curved = _g_columns(sample)
    source = Probes(sample, probit.index(sample.x), probit.law, curved, [])
    if not source.bends(curved) + source.products(curved):
        return tests
    flat = replace(
        sample, x=Regressors(np.hstack([sample.x.linear, sample.x.w]), sample.x.w[:, :0])
    )
    linear = tuning.estimate(flat, Options(law="hermite")).undersmoothed
    for name, rows, null in (("g is linear", flat, linear), ("Probit is adequate", sample, probit)):
        problem = null.sieve.problem(rows, null.criterion)
        source = Probes(rows, problem.index(null.coef), null.law, [*movable, *curved], [])
        others = [LINK, *source.bends(movable)]
        products = source.products(curved, within=True)
        scores = Scores(
            rows, problem, null.coef, null.law, source, others + source.bends(curved) + products
        )
        # Only Probit assumes the link and the linear terms too.
        allowed = range(len(others) if null is linear else 0)
        tests |= _test(
            name, scores, scores.findings(range(len(allowed), len(scores.probes)), allowed)
        )
    return tests

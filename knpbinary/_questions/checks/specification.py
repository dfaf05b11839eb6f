"""Tests of the model's assumptions, and of Probit's. Each is computed at its null alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from knpbinary._base.arrays import inverse, is_two_valued, weighted_gram
from knpbinary._base.notes import Note
from knpbinary._base.split_matrix import beside
from knpbinary._fit import tuning
from knpbinary._fit.exclusion import included_terms
from knpbinary._fit.options import Options
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._fit.working_design import LossCache
from knpbinary._inference.estimate import SolvedFit
from knpbinary._inference.fitted import FittedModel, SuspectTerms
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.objective import Criterion, Problem
from knpbinary._likelihood.sample import NO_CONTROLS, Sample
from knpbinary._likelihood.solver import Solution, solve
from knpbinary._questions.checks.alternatives import AT_LINK, LINK, SHIFT, Alternatives
from knpbinary._questions.checks.scores import Finding, Scores, simes

# The hypothesis that each kind of alternative tests.
_HYPOTHESES = {
    "special": "special regressor is linear",
    "curve": "other linear terms are linear",
    "product": "no interaction is left out",
    "scale": "error variance is constant",
}
# The levels of rejection from which the test of the error allows for interactions, and for a curve.
_INTERACTING = 0.01
_BENDING = 0.05
# The prior precision of the smoothest curve that it allows for. It rises as the weights fall.
_CURVE_PRECISION = 4.0
# The log-likelihood to within which a null is fitted: its scores are netted of what is left. A
# linear g that takes more steps than this from the default fit is far from true.
_TOLERANCE = 0.05
_LINEAR_STEPS = 8
# The level at which a shift between two answers is reported.
_SHIFTED = 0.05

_SINGLE_BOUND = Note(
    "single bound", "{count:,.0f} rows lack a second answer or bid, and count as a single bound."
)
_SHIFT_TEST = Note(
    "shift test",
    "Test for a shift between the two answers: z = {z:.2f}, {pvalue:p}.",
    on_effects=False,
)
_SHIFT_FOUND = Note(
    "shift",
    "{test} Willingness to pay seems {direction} at the second. Compare with KNPBinary on the "
    "first alone.",
)


class Test(NamedTuple):
    """The p-value of some alternatives together, and the z-ratio and columns of the strongest."""

    statistic: float
    pvalue: float
    columns: tuple[int, ...]


def default_fit(fitted: FittedModel, sample: Sample) -> SolvedFit:
    """The default fit, at which the tests are computed. A model with other settings gets one."""
    if not fitted.options.is_default:
        included = included_terms(fitted.main.fit, sample)
        tuned, problem = tuning.estimate(sample, Options(), included=included)
        return SolvedFit(sample, problem, tuned.fit)
    return SolvedFit.of(fitted.main.fit, sample)


def model_tests(default: SolvedFit, movable: Sequence[int]) -> dict[str, Test]:
    """The tests of the linear terms, and of a normal error."""
    tests, suspect_terms = _test_form(default, movable)
    return tests | _error_test(default, movable, suspect_terms)


def joint_pvalue(scores: Scores, findings: list[Finding]) -> float:
    """The p-value of all the findings.

    Each kind of alternative has equal weight, but a curve in v has as much as all the others: the
    error distribution can bend to hide it, and then every effect suffers.
    """
    by_kind: dict[str, list[float]] = {}
    for finding in findings:
        by_kind.setdefault(scores.alternatives[finding.position].kind, []).append(finding.pvalue)
    pvalues = by_kind.pop("special", [])
    if by_kind:
        pvalues.append(simes([simes(of_kind) for of_kind in by_kind.values()]))
    return simes(pvalues)


def _named_test(name: str, scores: Scores, findings: list[Finding]) -> dict[str, Test]:
    """The test under its name, or nothing if there was nothing to test."""
    if not findings:
        return {}
    strongest, least = min(findings, key=lambda finding: finding.pvalue)
    statistic = abs(float(special.ndtri(max(least, 1e-300) / 2)))
    return {
        name: Test(
            statistic, joint_pvalue(scores, findings), scores.alternatives[strongest].columns
        )
    }


def _g_columns(sample: Sample) -> list[int]:
    return list(range(sample.x.linear.shape[1], len(sample.x.columns)))


def _test_form(default: SolvedFit, movable: Sequence[int]) -> tuple[dict[str, Test], SuspectTerms]:
    if not movable:
        return {}, SuspectTerms([], False)
    scores = form_scores(default, movable)
    return form_tests(scores, form_findings(scores))


def form_scores(solved: SolvedFit, movable: Sequence[int]) -> Scores:
    """The scores of the link, and then of all that moving these linear columns into g would add."""
    sample = solved.sample
    source = Alternatives.of(solved, movable, _g_columns(sample))
    alternatives = [
        curve._replace(kind="special") if sample.special and curve.columns == (0,) else curve
        for curve in source.curves(movable)
    ]
    alternatives += source.products(movable)
    if len(sample.x.columns) > 1:
        alternatives += source.scales()
    return Scores.at(solved, source, [LINK, *alternatives])


def form_findings(scores: Scores) -> list[Finding]:
    """The test of each of the :func:`form_scores` but the link, which they all allow for."""
    return scores.findings(range(1, len(scores.alternatives)), [AT_LINK])


def form_tests(scores: Scores, findings: list[Finding]) -> tuple[dict[str, Test], SuspectTerms]:
    """The test of each kind of alternative, and what could pass for a non-normal error."""
    tests: dict[str, Test] = {}
    is_interacting = False
    for kind, hypothesis in _HYPOTHESES.items():
        of_kind = [found for found in findings if scores.alternatives[found.position].kind == kind]
        tests |= _named_test(hypothesis, scores, of_kind)
        if of_kind and kind in ("product", "scale"):
            is_interacting |= tests[hypothesis].pvalue < _INTERACTING

    # The suspect curves are in v, the column that moves the index most, and any that seems to bend.
    # Curves in all of many columns would overfit, which looks like a wrong distribution too.
    is_suspect = {}
    for finding in findings:
        alternative = scores.alternatives[finding.position]
        if alternative.kind in ("special", "curve"):
            (column,) = alternative.columns
            is_suspect[column] = alternative.kind == "special" or finding.pvalue < _BENDING
    variables = scores.source.variables
    leading = max(is_suspect, key=lambda column: variables[column].relevance, default=None)
    bent = [column for column, suspect in is_suspect.items() if suspect or column == leading]
    return tests, SuspectTerms(bent, is_interacting)


def _error_test(
    default: SolvedFit, movable: Sequence[int], suspect_terms: SuspectTerms
) -> dict[str, Test]:
    """The test of a normal error, which allows for the suspect terms."""
    sample = default.sample
    if suspect_terms.interacting:
        # The test is of a model that has all the movable columns in g.
        linear = np.delete(sample.x.linear, movable, 1)
        w = np.hstack([sample.x.linear[:, movable], sample.x.w])
        x = replace(sample.x, linear=linear, w=w)
        order = np.r_[np.delete(np.arange(sample.x.linear.shape[1]), movable), movable]
        new_position = dict(zip(order.tolist(), range(len(order)), strict=True))
        pinned = tuple(new_position.get(position, position) for position in sample.pinned)
        moved = replace(
            sample, x=x, special=False, controls=NO_CONTROLS, restrictions=(), pinned=pinned
        )
        tuned, problem = tuning.estimate(moved, Options(orders=(0,)))
        return _normal_test(SolvedFit(moved, problem, tuned.fit), [])
    # With one regressor, a curve in it and the error distribution are one and the same.
    alone = len(sample.x.columns) == 1
    if alone and not movable and not sample.outcome.varies_v:
        return {}
    return _normal_test(default, [] if alone else suspect_terms.bent)


def _normal_test(solved: SolvedFit, bent: Sequence[int]) -> dict[str, Test]:
    """The test of the link, once the fit has a normal error and curves in the ``bent`` columns."""
    sample, problem, fit = solved
    start = fit.under_normal_error()
    coef = start.coef
    precision = start.criterion.precision
    problem = problem.at(start.sieve.level_effects)
    index = problem.index(coef)
    source = Alternatives(sample, index, NORMAL, bent, [])
    if curves := source.curves(bent):
        added = _CURVE_PRECISION / np.concatenate([curve.weights for curve in curves]) ** 2
        design = beside(problem.design, source.values(curves, sample.x, index))
        problem = replace(problem, design=design)
        coef = np.pad(coef, (0, len(added)))
        precision = np.r_[precision, added]
    problem = replace(problem, criterion=Criterion(fit.criterion.loss, precision))
    solution = solve(replace(problem, cache=LossCache()), coef, NORMAL, tolerance=_TOLERANCE)
    problem = problem.at(solution.level_effects)
    coef = solution.coef
    source = Alternatives(sample, problem.index(coef), NORMAL)
    scores = Scores(sample, problem, coef, NORMAL, source, [LINK])
    return _named_test("error is normal", scores, scores.findings([AT_LINK]))


def probit_tests(
    default: SolvedFit,
    movable: Sequence[int],
    suspect_terms: SuspectTerms | None,
    benchmark: SolvedFit,
    name: str,
) -> dict[str, Test]:
    """Tests of the normal error and, if the model has a g, of a linear g and of a fitted Probit."""
    sample = default.sample
    if suspect_terms is None:
        _, suspect_terms = _test_form(default, movable)
    tests = _error_test(default, movable, suspect_terms)
    in_g = _g_columns(sample)
    if len(in_g) < 2 and all(is_two_valued(column) for column in sample.x.w.T):
        return tests

    # The positions are those of the model's columns, of which a benchmark may have fewer.
    source = Alternatives.of(benchmark._replace(sample=sample), [*movable, *in_g])
    outside_g = [LINK, *source.curves(movable)]
    alternatives = outside_g + source.curves(in_g) + source.products(in_g, within=True)

    def test(
        hypothesis: str, problem: Problem, null: Solution | PenalizedFit, n_allowed: int
    ) -> dict[str, Test]:
        at_null = source.at(sample, problem.index(null.coef), null.distribution)
        scores = Scores(
            sample, problem, null.coef, null.distribution, at_null, alternatives, n_allowed
        )
        findings = scores.findings(range(n_allowed, len(alternatives)), range(n_allowed))
        return _named_test(hypothesis, scores, findings)

    # Only Probit assumes the link and the linear terms too.
    tests |= test("g is linear", *_linear_fit(default), n_allowed=len(outside_g))
    return tests | test(f"{name} is adequate", benchmark.problem, benchmark.fit, n_allowed=0)


def _linear_fit(default: SolvedFit) -> tuple[Problem, Solution]:
    """The default fit, in its family of distributions, with a linear g."""
    sample, problem, fit = default
    size = 1 + len(sample.x.columns)
    design = problem.design[:, :size]
    weights = sample.weights
    target = weights * (problem.design @ fit.coef)
    coef = inverse(weighted_gram(design, weights)) @ (target @ design)
    criterion = Criterion(fit.criterion.loss, np.zeros(size), fit.criterion.shape_penalty)
    problem = replace(problem, design=design, criterion=criterion)
    solution = solve(problem, coef, fit.distribution, tolerance=_TOLERANCE, maxiter=_LINEAR_STEPS)
    return problem.at(solution.level_effects), solution


def shift_test(solved: SolvedFit) -> dict[str, Test]:
    """The score test of a constant added to the index at the second bid, if there are any.

    It allows for a change in the distribution, which could otherwise pass for a shift. The
    statistic is negative if second answers are more often no.
    """
    further = solved.sample.outcome.further_answers()
    if further is None or not len(further.rows):
        return {}
    scores = Scores.at(solved, Alternatives.of(solved), [LINK, SHIFT])
    at_shift = 1
    sign = np.sign(scores.step([AT_LINK, at_shift])[-1])
    tests = _named_test(
        "no shift between the answers", scores, scores.findings([at_shift], [AT_LINK])
    )
    return {name: test._replace(statistic=sign * test.statistic) for name, test in tests.items()}


def shift_notes(solved: SolvedFit) -> list[Note]:
    """What the summary says of the second answers."""
    sample = solved.sample
    further = sample.outcome.further_answers()
    if further is None:
        return []
    notes = []
    if single := sample.counts.sum() - sample.counts[further.rows].sum():
        notes.append(_SINGLE_BOUND.of(count=single))
    for z, pvalue, _ in shift_test(solved).values():
        note = _SHIFT_TEST.of(z=z, pvalue=pvalue)
        if pvalue < _SHIFTED:
            note = _SHIFT_FOUND.of(test=note, direction="lower" if z < 0 else "higher")
        notes.append(note)
    return notes

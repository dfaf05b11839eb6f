"""Whether a default fit's model fails clearly, and whether that matters.

The tests of the linear terms are joined in one p-value. A clear failure that matters is a warning,
and any other at the 5% level is a note. The failures are then tested again at the debiased fit. If
one is still clear and still matters, a line stands under each table that involves its variables, or
those whose effects it would move. The line always stands under values in money, the error
distribution's tables, and effects without the bias correction.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from knpbinary._base.arrays import is_two_valued
from knpbinary._base.notes import Note, phrase
from knpbinary._inference.engine import infer
from knpbinary._inference.estimate import Estimate, SolvedFit
from knpbinary._questions.checks.alternatives import AT_LINK, LINK, Alternative
from knpbinary._questions.checks.scores import Finding, Scores
from knpbinary._questions.checks.specification import (
    form_findings,
    form_scores,
    form_tests,
    joint_pvalue,
)
from knpbinary._questions.functionals import SummedProbability
from knpbinary.exceptions import SpecificationWarning

# The levels at which a failure is clear, and at which it is worth a note.
_CLEAR = 0.0125
_NOTED = 0.05
# The most failures that are named.
_NAMED = 4
# A failure matters if mending it gains this much log-likelihood for each observation. The
# probabilities then move by 2% of the outcome's deviation in root mean square: by 0.01 where they
# are near a half.
_MATERIAL_GAIN = 0.02**2 / 2
# It also matters if an effect moves by more than its standard error, and by this share of itself.
_MATERIAL_SHARE = 0.1
# The step of an effect's numerical derivative, in deviations of its column.
_STEP = 1e-3
_FAILURES = {
    "special": "{names[0]!r} does not enter linearly",
    "curve": "{names[0]!r} does not enter linearly",
    "product": "{names[0]!r} and {names[1]!r} interact",
    "scale": "the error's variance changes with {names[0]!r}",
}
_HINT = Note(
    "hint of a failure", "The data hint that {finding}. See check() and relax().", on_effects=False
)
_HARMLESS = Note(
    "harmless failure",
    "The data show that {finding}. relax() allows for that, but would move effects and "
    "probabilities little.",
    on_effects=False,
)
_REJECTED = Note(
    "rejected form",
    "The data reject the model as written: {finding}. Refit with results.relax(), since the "
    "failure distorts {distorted}, {verdict}.",
    SpecificationWarning,
    brief="Misspecified in {culprit!r}; see relax().",
)


class Screening:
    """The tests of a default fit's linear terms, and what the user is told of them.

    ``solved`` is the solution behind ``main``, and ``movable`` has the linear columns that
    ``relax()`` would move into g. The test of the error is to allow for the ``suspect_terms``.
    """

    def __init__(self, main: Estimate, solved: SolvedFit, movable: Sequence[int]) -> None:
        self._solved = solved
        self._main = main
        self._coding = main.dataset.coding
        self._scores = form_scores(solved, movable)
        findings = form_findings(self._scores)
        self._failed, self._pvalue = _select_failures(self._scores, findings)
        self._failures = [self._scores.alternatives[k] for k in self._failed]
        _, self.suspect_terms = form_tests(self._scores, findings)

    @property
    def rejects(self) -> bool:
        """Whether the data clearly reject the linear terms."""
        return self._pvalue < _CLEAR

    @property
    def interacting(self) -> list[frozenset[str]]:
        """The pairs of variables that seem to interact."""
        products = [failure for failure in self._failures if failure.kind == "product"]
        return [frozenset(self._variables(product.columns)) for product in products]

    def notes(self, debiased: SolvedFit) -> list[Note]:
        """A warning, a note or nothing, given the debiased fit."""
        if not self._failed:
            return []

        # What failed, as the end of a sentence.
        phrases: list[Note] = []
        for failure in self._failures:
            names = [self._coding.sources[position] for position in failure.columns]
            words = phrase(_FAILURES[failure.kind], names=names)
            # The columns of one variable may each fail in the same way.
            if words not in phrases:
                phrases.append(words)
        template = "{failures:; } ({pvalue:p})"
        if self._main.fit.distribution.size:
            template += ", which the estimated error distribution may be absorbing"
        finding = phrase(template, failures=phrases, pvalue=self._pvalue)
        if not self.rejects:
            return [_HINT.of(finding=finding)]

        shifted = _shifted_effects(self._main, self._solved, self._scores, self._failed)
        if self._scores.gain(self._failed, [AT_LINK]) > _MATERIAL_GAIN:
            distorted = phrase("the coefficients, g and the predicted probabilities")
        elif shifted:
            distorted = phrase("the fitted slope in {names:names}", names=self._variables(shifted))
        else:
            return [_HARMLESS.of(finding=finding)]

        unabsorbed = self._unabsorbed(debiased)
        affected = []
        verdict = phrase("though average effects and margins allow for it")
        if unabsorbed:
            positions = [position for failure in unabsorbed for position in failure.columns]
            affected = self._variables(positions + shifted)
            verdict = phrase("and effects of {names:names} are in doubt too", names=affected)
        culprit = self._coding.sources[(unabsorbed or self._failures)[0].columns[0]]
        note = _REJECTED.of(finding=finding, distorted=distorted, verdict=verdict, culprit=culprit)
        return [replace(note, on_effects=bool(unabsorbed)).about(affected)]

    def _variables(self, positions: Iterable[int]) -> list[str]:
        columns = self._coding.all_columns
        return self._coding.variables([columns[position] for position in positions])

    def _unabsorbed(self, debiased: SolvedFit) -> list[Alternative]:
        """The failures that are still clear, and still matter, once the remainder is fitted."""
        sample, problem, fit = debiased
        remainder = fit.sieve.remainder
        if remainder is None:
            return self._failures
        # What the prior shrinks away is in the intervals, and so is no failure.
        precision = fit.criterion.precision.copy()
        precision[fit.sieve.n_main :] = 0.0
        unshrunk = SolvedFit(sample, problem.with_criterion(precision=precision), fit)
        source = self._scores.source.at(sample, unshrunk.fitted_index(), fit.distribution)
        scores = Scores.at(unshrunk, source, [LINK, *self._failures])
        remaining = {
            finding.position
            for finding in form_findings(scores)
            if finding.pvalue < _CLEAR
            and scores.gain([finding.position], [AT_LINK]) > _MATERIAL_GAIN
        }
        return [
            failure
            for position, failure in enumerate(self._failures, 1)
            if position in remaining or not remainder.regressors.issuperset(failure.columns)
        ]


def _select_failures(scores: Scores, findings: list[Finding]) -> tuple[list[int], float]:
    """The strongest alternative and each that is clear given those before; the joint p-value."""
    chosen: list[int] = []
    overall = pvalue = joint_pvalue(scores, findings) if findings else 1.0
    while pvalue < (_CLEAR if chosen else _NOTED):
        chosen.append(_likeliest(scores, findings, [AT_LINK, *chosen]))
        if len(chosen) == _NAMED:
            break
        rest = [k for k in range(1, len(scores.alternatives)) if k not in chosen]
        findings = scores.findings(rest, [AT_LINK, *chosen])
        pvalue = joint_pvalue(scores, findings) if findings else 1.0
    return chosen, overall


def _likeliest(scores: Scores, findings: list[Finding], allowed: list[int]) -> int:
    """The strongest alternative, or a curve in one of its columns if that explains it away."""
    strongest, *others = sorted(findings, key=lambda finding: finding.pvalue)
    columns = scores.alternatives[strongest.position].columns
    for finding in others:
        alternative = scores.alternatives[finding.position]
        if alternative.kind in ("special", "curve") and alternative.columns[0] in columns:
            remaining = scores.findings([strongest.position], [*allowed, finding.position])
            explains = finding.pvalue < _CLEAR and all(left.pvalue > _CLEAR for left in remaining)
            return finding.position if explains else strongest.position
    return strongest.position


def _shifted_effects(
    main: Estimate, solved: SolvedFit, scores: Scores, chosen: list[int]
) -> list[int]:
    """The columns whose average effects the chosen alternatives would move, to first order."""
    sample, _, fit = solved
    added = [AT_LINK, *chosen]
    step = scores.step(added)
    alternatives = [scores.alternatives[number] for number in added]
    kept, mass = sample.thinned(solved.fitted_index())
    rows = sample.x.take(kept)

    shifted = []
    for column, variable in scores.source.variables.items():
        x = sample.x.column(column)
        if is_two_valued(x):
            ends = [x.min(), x.max()]
        else:
            ends = [rows.column(column) + sign * _STEP * variable.sd for sign in (-1, 1)]

        parts = []
        in_alternatives = np.zeros(len(step) - fit.size)
        for weights, end in zip((-mass, mass), ends, strict=True):
            at_end = rows.with_columns([column], np.reshape(end, (-1, 1)))
            design, offset = fit.sieve.design(at_end)
            parts.append((design, offset, weights))
            index = offset + design @ fit.coef
            in_index = weights * fit.distribution.pdf(index)
            in_alternatives += in_index @ scores.source.values(alternatives, at_end, index)

        found = infer(SummedProbability(parts), main)
        effect, std_err = found.scalar()
        shift = step @ np.r_[found.jacobian[0], in_alternatives]
        if abs(shift) > max(std_err, _MATERIAL_SHARE * abs(effect)):
            shifted.append(column)
    return shifted

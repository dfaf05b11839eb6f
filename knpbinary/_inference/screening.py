"""Whether a default fit's model fails clearly, and whether that matters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from knpbinary._base.arrays import Array, Regressors, is_two_valued
from knpbinary._data.columns import listing
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._inference.diagnostics import Note, p_words
from knpbinary._inference.probes import Probe
from knpbinary._inference.scores import Finding, Scores
from knpbinary._inference.specification import (
    Doubts,
    form_findings,
    form_scores,
    form_tests,
    joint_pvalue,
)

# The levels at which a failure is clear, and at which it is worth a note.
_CLEAR, _NOTED = 0.0125, 0.05
# The most failures that are named.
_NAMED = 4
# A failure matters if mending it gains these nats for each observation. The probabilities then
# move by 2% of the outcome's deviation in root mean square: by 0.01 where they are near a half.
_MATERIAL_GAIN = 0.02**2 / 2
# It also matters if an effect moves by more than its standard error, and by this share of itself.
_MATERIAL_SHARE = 0.1
# The step of an effect's numerical derivative, in deviations of its column.
_STEP = 1e-3
_WORDS = {
    "special": "{} does not enter linearly",
    "curve": "{} does not enter linearly",
    "product": "{} and {} interact",
    "scale": "the error's variance changes with {}",
}


def screen(
    sample: Sample,
    problem: Problem,
    fit: Fit,
    cov_factor: Array,
    movable: Sequence[int],
    names: list[str],
) -> tuple[list[Note], Doubts]:
    """A warning, a note or nothing, and what the test of the error is to allow for.

    ``names`` has the variables behind each of v, z and w.
    """
    scores = form_scores(sample, problem, fit, movable)
    found = form_findings(scores)
    notes = _notes(sample, problem, fit, cov_factor, scores, found, names)
    return notes, form_tests(scores, found)[1]


def _notes(
    sample: Sample,
    problem: Problem,
    fit: Fit,
    cov_factor: Array,
    scores: Scores,
    found: list[Finding],
    names: list[str],
) -> list[Note]:
    chosen, pvalues = _failures(scores, found)
    if not chosen:
        return []
    probes = [scores.probes[k] for k in chosen]
    said = dict.fromkeys(_said(probe, names) for probe in probes)
    text = f"{'; '.join(said)} ({p_words(pvalues[0])})."
    if fit.law.size:
        text += " The error law may have bent to hide it."
    if pvalues[0] >= _CLEAR:
        return [Note(f"The data hint that {text} See check() and relax().", on_effects=False)]
    if scores.gain(chosen, [0]) > _MATERIAL_GAIN:
        moved = "the predicted probabilities"
    elif shifted := _shifted_effects(
        sample, fit, problem.index(fit.coef), cov_factor, scores, chosen
    ):
        moved = f"the effect of {listing(dict.fromkeys(names[j] for j in shifted))}"
    else:
        text += " relax() mends it, but would move effects and probabilities little."
        return [Note(f"The data show that {text}", on_effects=False)]
    text += f" Mending it would move {moved}, which the intervals do not allow for."
    text += " Use results.relax(), which moves the linear terms into g; check() has the tests."
    return [Note(f"The data reject the model as written: {text}", "SpecificationWarning")]


def _said(probe: Probe, names: list[str]) -> str:
    return _WORDS[probe.kind].format(*(repr(names[j]) for j in probe.columns))


def _failures(scores: Scores, found: list[Finding]) -> tuple[list[int], list[float]]:
    """The strongest probe, then each that is clear given those before, with the joint p-values."""
    chosen: list[int] = []
    pvalues: list[float] = []
    while len(chosen) < _NAMED:
        rest = [k for k in range(1, len(scores.probes)) if k not in chosen]
        findings = scores.findings(rest, [0, *chosen]) if chosen else found
        pvalue = joint_pvalue(scores, findings) if findings else 1.0
        if pvalue >= (_CLEAR if chosen else _NOTED):
            break
        chosen.append(_likeliest(scores, findings, [0, *chosen]))
        pvalues.append(pvalue)
    return chosen, pvalues


def _likeliest(scores: Scores, findings: list[Finding], allowed: list[int]) -> int:
    """The strongest probe, or a curve in one of its columns if that explains it away."""
    ranked = [finding.probe for finding in sorted(findings, key=lambda finding: finding.pvalue)]
    for k in ranked[1:]:
        probe, first = scores.probes[k], scores.probes[ranked[0]]
        if probe.kind in ("special", "curve") and probe.columns[0] in first.columns:
            left = scores.findings(ranked[:1], [*allowed, k])
            own = next(finding.pvalue for finding in findings if finding.probe == k)
            return k if own < _CLEAR and all(f.pvalue > _CLEAR for f in left) else ranked[0]
    return ranked[0]


def _shifted_effects(
    sample: Sample, fit: Fit, index: Array, cov_factor: Array, scores: Scores, chosen: list[int]
) -> list[int]:
    """The columns whose average effects the chosen probes would move, to first order."""
    joined, k = [0, *chosen], sample.x.linear.shape[1]
    step, probes = scores.step(joined), [scores.probes[j] for j in joined]
    kept, mass = sample.thinned(index)
    here = sample.x.take(kept)
    rows = np.column_stack(here.columns)

    def means(j: int, values: Array) -> Array:
        """The mean probability with column j at these values, and its gradient."""
        moved = rows.copy()
        moved[:, j] = values
        x = Regressors(moved[:, :k], moved[:, k:], here.offset)
        design, offset = fit.sieve.design(x)
        u = offset + design @ fit.coef
        weights, extra = mass * fit.law.pdf(u), scores.source.values(probes, x, u)
        shape = mass @ fit.law.cdf_gradient(u)
        return np.r_[mass @ fit.law.cdf(u), weights @ design, shape, weights @ extra]

    shifted = []
    for j in scores.source.curves:
        x = sample.x.columns[j]
        ends = (
            [x.min(), x.max()]
            if is_two_valued(x)
            else rows[:, j] + np.c_[[-_STEP, _STEP]] * scores.source.scalings[j][1]
        )
        effect, *gradient = means(j, ends[1]) - means(j, ends[0])
        error = np.linalg.norm(cov_factor @ gradient[: fit.size])
        if abs(step @ gradient) > max(error, _MATERIAL_SHARE * abs(effect)):
            shifted.append(j)
    return shifted

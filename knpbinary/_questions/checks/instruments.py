"""How strong the instruments are, and whether they were needed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from knpbinary._base.arrays import pseudo_inverse
from knpbinary._base.notes import Note, phrase
from knpbinary._fit import tuning
from knpbinary._fit.exclusion import included_terms
from knpbinary._fit.first_stage import FirstStage, first_stage_of, strengths
from knpbinary._fit.options import Options
from knpbinary._inference.covariance import refitted
from knpbinary._inference.engine import LinearCombinations, infer
from knpbinary._inference.estimate import Estimate, SolvedFit
from knpbinary._likelihood.sample import NO_CONTROLS, Sample
from knpbinary._questions.checks.alternatives import AT_LINK, LINK, Alternatives
from knpbinary._questions.checks.scores import Scores
from knpbinary.exceptions import MassPointWarning, WeakInstrumentWarning

# Staiger and Stock's rule of thumb.
_WEAK_F = 10.0
# A regressor is not continuous if this share of the rows has one value, or half as many an end.
_TIED_SHARE = 0.1


_INSTRUMENTED = Note(
    "instrumented",
    "Instrumented: {regressors:; }. Standard errors include the first stage. See first_stage and "
    "exogeneity_test().",
    on_effects=False,
)
_WEAK_INSTRUMENTS = Note(
    "weak instruments",
    "The instruments for {name!r} are weak (F = {f:.1f}, below {limit:.0f}), so estimates are "
    "biased and intervals unreliable.",
    WeakInstrumentWarning,
)
_NO_ROBUST_F = Note(
    "no robust F",
    "The robust F of the instruments for {name!r} cannot be computed: its variance is singular, "
    "as when they outnumber the clusters or each mark a single one. Intervals may be too short.",
    WeakInstrumentWarning,
)
_NOT_CONTINUOUS = Note(
    "not continuous",
    "The endogenous {name!r} is not continuous: {share:.0%} of the rows have the value {value:g}. "
    "Its effects can then even have the wrong sign, so compare with 2SLS in compare_probit().",
    MassPointWarning,
    brief="The endogenous {name!r} is not continuous, so estimates may be biased.",
)


def instrument_notes(sample: Sample) -> list[Note]:
    """What is endogenous, and a warning for each regressor whose instruments are weak."""
    if (stage := first_stage_of(sample)) is None:
        return []
    regressors = []
    notes = []
    for name, strength in zip(stage.endogenous, strengths(sample, stage), strict=True):
        regressors.append(phrase("{name} (F = {f:.1f})", name=name, f=strength.conditional))
        if strength.conditional < _WEAK_F:
            notes.append(_WEAK_INSTRUMENTS.of(name=name, f=strength.conditional, limit=_WEAK_F))
        if np.isnan(strength.robust):
            notes.append(_NO_ROBUST_F.of(name=name))

    # The residual of a censored regressor or a count does not reveal the first stage's error,
    # which is what must be held fixed.
    for name, x in zip(stage.endogenous, stage.targets.T, strict=True):
        values, codes = np.unique(x, return_inverse=True)
        shares = np.bincount(codes, stage.weights) / stage.weights.sum()
        limits = np.full(len(values), _TIED_SHARE)
        limits[[0, -1]] /= 2
        worst = np.argmax(shares / limits)
        # In a small sample, a single row can be such a share.
        if shares[worst] >= limits[worst] and np.sum(codes == worst) >= 5:
            notes.append(_NOT_CONTINUOUS.of(name=name, share=shares[worst], value=values[worst]))
    return [_INSTRUMENTED.of(regressors=regressors), *notes]


def wald_exogeneity(sample: Sample, stage: FirstStage, main: Estimate) -> float:
    """Rivers and Vuong's chi-square. Under its hypothesis, the first stage adds no variance."""
    fit = main.fit
    known_residuals = replace(sample, controls=NO_CONTROLS)
    estimate = refitted(main, SolvedFit(known_residuals, fit.problem(sample), fit))
    positions = np.array(stage.positions) + (1 if fit.sieve.free_scale else -1)
    coef, sampling_dist, _ = infer(LinearCombinations(np.eye(len(positions)), positions), estimate)
    return float(coef @ pseudo_inverse(sampling_dist.cov) @ coef)


def score_exogeneity(sample: Sample, stage: FirstStage, main: Estimate, options: Options) -> float:
    """The score test of lines and curves in the residuals, as the chi-square of equal p-value."""
    x = sample.x
    w = x.w[:, : stage.positions[0] - x.linear.shape[1]]
    without = replace(sample, x=replace(x, w=w), controls=NO_CONTROLS)
    settings = Options(orders=options.orders, law=options.law)
    tuned, problem = tuning.estimate(without, settings, included=included_terms(main.fit, sample))
    null = SolvedFit(sample, problem, tuned.fit)
    source = Alternatives.of(null, stage.positions)
    scores = Scores.at(null, source, [LINK, source.whole()])
    pvalue = min((finding.pvalue for finding in scores.findings([1], [AT_LINK])), default=1.0)
    return float(stats.chi2.isf(max(pvalue, 1e-300), len(stage.positions)))

"""The notes on a fit: its convergence, separation, special regressor, clusters and tuning."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from knpbinary._base.arrays import Array, is_two_valued, quantiles
from knpbinary._base.notes import Note, phrase
from knpbinary._data.dataset import Dataset
from knpbinary._fit.options import TunedFit
from knpbinary._fit.sieve import DesignAt, PenalizedFit
from knpbinary._inference.benchmarks import linear_probit
from knpbinary._inference.covariance import effective_clusters, refitted
from knpbinary._inference.engine import Functional, LinearCombinations, Linearisation, infer
from knpbinary._inference.estimate import CovarianceOptions, Estimate, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._inference.separation import Separation
from knpbinary._likelihood.objective import V_COLUMN, Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.checks.groups import is_by_constant_groups
from knpbinary._terms.values import HEAP_SHARE
from knpbinary.exceptions import (
    ConvergenceWarning,
    FewRowsWarning,
    MassPointWarning,
    PerfectSeparationWarning,
    ScaleWarning,
    WeakIdentificationWarning,
)

# Below this t-ratio, a ratio with that denominator is too skewed for a symmetric interval.
_WEAK_T = 4.0
# With no more values of v than this, F is pinned down at too few points to fix its scale.
FEW_VALUES = 10
# With fewer clusters than this, clustered errors are known to be too small.
_ENOUGH_CLUSTERS = 30
# The slopes of Probit on v at which the paper's unit-scale distribution can still fit the error.
_MIN_SLOPE = 0.15
_MAX_SLOPE = 3
# The paper's scale is blamed if its fit trails Probit by this log-likelihood per observation.
_SHORTFALL = 0.25

# An end holds this share of the rows, or else all that have the extreme value.
_END = 0.05
# g is steep there at this many times its mean absolute slope elsewhere, provided that it exceeds
# half of that by this many standard errors.
_RATIO = 4.0
_CLEAR_Z = 3.0


WEAK_SPECIAL = Note(
    "weak special",
    "The special regressor {v!r} is weak (|t| = {t_ratio:.1f}, below {limit:.0f}), so "
    "coefficients, g and amounts of money, which are ratios to its effect, are unreliable. Report "
    "probabilities and partial effects, which are still sound.",
    WeakIdentificationWarning,
    on_effects=False,
)
_COARSE_SPECIAL = Note(
    "coarse special",
    "The special regressor {v!r} takes only {count} values, so the error distribution and the "
    "scale of the coefficients are weakly identified. Report effects or, for a bid, the median or "
    "a mean clipped at the highest bid.",
    WeakIdentificationWarning,
    on_effects=False,
)
_SEPARATION = Note(
    "separation",
    "Separation: {columns:names} predicts the outcome perfectly in some or all rows, so its "
    "coefficient and effect are not identified. Drop it or those rows, or merge categories.",
    PerfectSeparationWarning,
)
_NOT_CONVERGED = Note(
    "not converged",
    "The fit did not converge, so do not use it. Raise maxiter or lower the order.",
    ConvergenceWarning,
)
_DEBIASED_NOT_CONVERGED = Note(
    "debiased fit not converged",
    "The debiased fit did not converge, so do not use its effects or bands. Raise maxiter, or "
    "pass assume_linear=True.",
    ConvergenceWarning,
)
_FEW_CLUSTERS = Note(
    "few clusters",
    "With only {count} {units}, the intervals are likely too short unless use_t=True.",
)
_FEW_CLUSTERS_UNDER_T = "With only {count} {units}, even Student's intervals may be too short."
_FEW_EFFECTIVE_CLUSTERS = Note(
    "few effective clusters",
    "The intervals of {labels:names3} may be far too short: they rest on as few as {clusters}, "
    "and clustered errors need many. A bootstrap does not help.",
)
_LONELY_CLUSTERS = Note(
    "lonely clusters",
    "{count} strata have a single cluster. It is compared with the whole sample and not with its "
    "stratum, which lengthens the intervals.",
)
_FEW_ROWS = Note(
    "few rows",
    "With only {about}{count:.0f} rows, robust intervals are likely too short. Pass use_t=True "
    'or, for counts of independent trials, cov_type="nonrobust".',
)
_MASS_POINT = Note(
    "mass point",
    "g jumps at {name} = {value:g}, where {share:.0%} of the rows lie, which makes that "
    "variable's average effect unreliable. Add I({name} == {value:g}) to the linear part.",
    MassPointWarning,
)
_STEEP_END = Note(
    "steep end",
    "g is far steeper in the {share:.0%} of rows with {name} {side} {value:.4g} than elsewhere, "
    "and they give {carried:.0%} of that variable's average effect. Report it with "
    "ape(trim={trim:.2f}) too.",
    FewRowsWarning,
)
_PAPER_SCALE = Note(
    "scale of the paper",
    'spec="paper" fixes the coefficient of {v!r} at +1 and the error near unit scale, but '
    '{cause}, or use the default spec="adaptive".',
    ScaleWarning,
)
_SHORT_RANGE = Note(
    "short range",
    "The range of {v!r} ({v_range:.3g}) is shorter than the central 95% of g ({g_range:.3g}), so "
    "the far values of g rest on the form of the error distribution.",
    on_effects=False,
)
_TUNING_AT_EDGE = Note(
    "tuning at edge",
    "The tuning is at the edge of its grid for {settings: and }.",
    on_effects=False,
)
_FAILED_CANDIDATES = Note(
    "failed candidates", "{failed} of {tried} tuning candidates did not converge.", on_effects=False
)
_LANDMARKS = Note(
    "landmarks", "The joint kernel's basis was built from {count} landmarks.", on_effects=False
)
_CUT_OFF = Note(
    "cut-off",
    "The paper's bound on the squared-error loss from the cut-off is {bound:.3g}{remark}.",
    on_effects=False,
)


def main_fit_notes(fitted: FittedModel, solved: SolvedFit) -> list[Note]:
    """The notes on the main fit's convergence, special regressor, clusters and tuning."""
    sample, problem, fit = solved
    names = fitted.dataset.coding.labels
    notes = [] if fit.converged else [_NOT_CONVERGED]
    if fit.sieve.special:
        notes += _special_notes(fitted.main, solved, names[0])

    clusters = sample.clusters
    if clusters is not None:
        if clusters.df + 1 < _ENOUGH_CLUSTERS and clusters.strata is None:
            notes.append(_FEW_CLUSTERS.of(count=clusters.sizes[-1], units="clusters"))
        elif clusters.df + 1 < _ENOUGH_CLUSTERS:
            notes.append(_FEW_CLUSTERS.of(count=clusters.df, units="more clusters than strata"))
        notes = worded_for(notes, use_t=fitted.main.design.cov_options.use_t)
        if lonely := int(np.sum(clusters.peers == 1)):
            notes.append(_LONELY_CLUSTERS.of(count=lonely))
        parameters = parameters_of(fit)
        jacobian = parameters.jacobian()[parameters.beta_positions]
        of_coefficients = few_cluster_notes(names[parameters.beta_columns], jacobian, solved)
        notes += [replace(note, on_effects=False) for note in of_coefficients]
    elif sample.outcome.is_quasi:
        # Robust errors need as many rows as clustered ones need clusters. This is Kish's count.
        n_rows = sample.nobs**2 / (sample.weights @ sample.sampling_weights)
        if n_rows < _ENOUGH_CLUSTERS:
            about = "the equivalent of " if sample.weighted else ""
            notes.append(_FEW_ROWS.of(count=n_rows, about=about))

    if fit.sieve.special:
        # The range of v must be long enough to trace the error over the values of g.
        of_g = np.where(np.arange(len(fit.coef)) < fit.sieve.n_linear, 0.0, fit.coef)
        g = (problem.index(of_g) - problem.offset) / abs(fit.slope)
        g_range = np.ptp(quantiles(g, sample.weights, [0.025, 0.975]))
        v_range = np.ptp(sample.stacked().x.linear[:, 0])
        if g_range > v_range:
            notes.append(_SHORT_RANGE.of(v=names[0], v_range=v_range, g_range=g_range))
    return [*notes, *_tuning_notes(fitted.tuned, fit)]


def debiased_fit_notes(estimate: Estimate, solved: SolvedFit) -> list[Note]:
    """The notes on the fit from which the effects come."""
    fit = estimate.fit
    has_failed = fit.sieve.remainder is not None and not fit.converged
    notes = [_DEBIASED_NOT_CONVERGED] if has_failed else []
    return [*notes, *_steepness_notes(estimate, solved)]


def separation_notes(separation: Separation, dataset: Dataset, sample: Sample) -> list[Note]:
    """A warning that names the columns which separate the outcomes, unless groups explain it."""
    if not separation.columns or is_by_constant_groups(separation, dataset, sample):
        return []
    return [_SEPARATION.of(columns=[dataset.coding.labels[j] for j in separation.columns])]


def _special_notes(main: Estimate, solved: SolvedFit, v: str) -> list[Note]:
    """A warning if the special regressor is too weak or too coarse to set the units."""
    sample, problem, fit = solved
    notes: list[Note] = []
    if fit.sieve.free_scale:
        t_ratio = _special_t(main, problem)
    else:
        t_ratio, notes = _paper_scale(main, solved, v)

    # If v is itself separated, it has no t-ratio.
    if t_ratio < _WEAK_T and not main.separated[:, 0].any():
        notes.append(WEAK_SPECIAL.of(v=v, t_ratio=t_ratio, limit=_WEAK_T))

    values = sample.stacked().x.linear[:, 0]
    # The first rows nearly always show that the values are many.
    count = len(np.unique(values[:1000]))
    if count <= FEW_VALUES:
        count = len(np.unique(values))
    if count <= FEW_VALUES:
        note = _COARSE_SPECIAL.of(v=v, count=count)
        # A survey is meant to have few bids.
        notes.append(replace(note, warning=None) if sample.outcome.varies_v else note)
    return notes


def _special_t(estimate: Estimate, problem: Problem) -> float:
    """The t-ratio of the average effect of v, which unlike its coefficient is free of scale."""
    effect, std_err = infer(_SpecialEffect(problem), estimate).scalar()
    return abs(effect) / (std_err + 1e-300)


@dataclass(frozen=True)
class _SpecialEffect(Functional):
    """The effect of v summed over a problem's rows: its coefficient times the density."""

    problem: Problem

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        problem = self.problem
        distribution = fit.distribution
        n_coef = len(fit.coef)
        total_density = 0.0
        density_gradient = np.zeros(fit.size)
        for rows in problem.row_chunks():
            index = problem.index(fit.coef, rows)
            weights = problem.weights[rows]
            total_density += weights @ distribution.pdf(index)
            in_index = weights * distribution.pdf_slope(index)
            density_gradient[:n_coef] += in_index @ problem.design[rows]
            density_gradient[n_coef:] += weights @ distribution.pdf_gradient(index)

        gradient = fit.coef[V_COLUMN] * density_gradient
        gradient[V_COLUMN] += total_density
        return Linearisation(total_density * fit.coef[[V_COLUMN]], gradient[None])


def _paper_scale(main: Estimate, solved: SolvedFit, v: str) -> tuple[float, list[Note]]:
    """The t-ratio of v in a linear Probit, and a warning if a coefficient of +1 does not suit v."""
    sample = solved.sample
    probit = linear_probit(sample)
    robust = CovarianceOptions("cluster" if sample.clusters else "HC0")
    base = replace(main, design=replace(main.design, cov_options=robust))
    strength = _special_t(refitted(base, probit), probit.problem)
    slope = probit.fit.slope
    margin = 2 * abs(slope) / max(strength, 1e-9)
    loglike = loglike_rows(main.fit, sample, solved.fitted_index()).sum()
    shortfall = loglike_rows(probit.fit, sample).sum() - loglike
    if slope < 0:
        cause = "{v!r} lowers the probability. Negate it"
    elif slope + margin < _MIN_SLOPE or slope - margin > _MAX_SLOPE:
        cause = "the error's scale is about {scale:.3g} in units of {v!r}. Rescale it by that"
    elif shortfall > _SHORTFALL * sample.trial_weights.sum():
        cause = "the fit is far worse than Probit's. Centre and rescale {v!r}"
    else:
        return strength, []
    return strength, [_PAPER_SCALE.of(v=v, cause=phrase(cause, v=v, scale=1 / slope))]


def worded_for(notes: list[Note], *, use_t: bool) -> list[Note]:
    """Some notes, in which the one on few clusters suits the distribution of the intervals."""
    template = _FEW_CLUSTERS_UNDER_T if use_t else _FEW_CLUSTERS.template
    kind = _FEW_CLUSTERS.kind
    return [replace(note, template=template) if note.kind == kind else note for note in notes]


def few_cluster_notes(labels: list[str], jacobian: Array, solved: SolvedFit) -> list[Note]:
    """A note on the estimates, one for each row of the Jacobian, that rest on a few clusters."""
    counts = effective_clusters(solved, jacobian.T)
    flagged = list(dict.fromkeys(compress(labels, np.isfinite(counts))))
    if not flagged:
        return []
    least = round(counts.min())
    clusters = phrase("one cluster" if least == 1 else "{count} clusters", count=least)
    return [_FEW_EFFECTIVE_CLUSTERS.of(labels=flagged, clusters=clusters)]


def _tuning_notes(tuned: TunedFit, fit: PenalizedFit) -> Iterator[Note]:
    """The notes on the tuning's grid, its landmarks and the paper's cut-off."""
    if tuned.edges:
        yield _TUNING_AT_EDGE.of(settings=tuned.edges)
    if failed := sum(not row["converged"] for row in tuned.table):
        yield _FAILED_CANDIDATES.of(failed=failed, tried=len(tuned.table))
    for block in tuned.blocks:
        if block.landmarks:
            yield _LANDMARKS.of(count=block.landmarks)

    if not fit.sieve.free_scale and tuned.blocks:
        # Four times the highest density, the radius, and the root of the first eigenvalue left out.
        (block,) = tuned.blocks
        left_out = block.spectrum[tuned.n_components :]
        peak = fit.distribution.pdf(np.linspace(-8, 8, 801)).max()
        bound = 4 * peak * tuned.radius * np.sqrt(left_out[0]) if len(left_out) else 0.0
        yield _CUT_OFF.of(bound=bound, remark=" (uninformative)" if bound > 0.25 else "")


def _steepness_notes(estimate: Estimate, solved: SolvedFit) -> Iterator[Note]:
    """A warning for each end of a variable where g is so steep that the average effect rests on it.

    Only the paper's specification has mass points, since the default gives a heap its own effect.
    """
    sample, _, fit = solved
    if not fit.sieve.bases:
        return
    index = solved.fitted_index()
    rows, mass = sample.thinned(index)
    at = DesignAt(fit.sieve, sample.x.take(rows))
    weights = mass * fit.distribution.pdf(index[rows]) + 1e-300
    for column in np.unique(np.concatenate([basis.columns for basis in fit.sieve.bases])):
        x = at.x.w[:, column]
        if is_two_valued(x):
            continue
        position = np.array([at.x.linear.shape[1] + column])
        moved = at.moved_columns(position, np.ones((1, len(x))), slope=True)
        coef = fit.coef[moved.positions]
        # The gradient, in those coefficients, of each row's absolute slope.
        gradients = moved.values * np.sign(coef @ moved.values)

        low, high = quantiles(x, mass, [_END, 1 - _END])
        for is_lower, outward, cut in (True, -x, -low), (False, x, high):
            at_extreme = outward == outward.max()
            in_end = at_extreme | (outward > cut)
            within = np.average(gradients, axis=1, weights=weights * in_end)
            elsewhere = np.average(gradients, axis=1, weights=weights * ~in_end)
            if not within @ coef > _RATIO * elsewhere @ coef:
                continue
            contrast = LinearCombinations((within - _RATIO / 2 * elsewhere)[None], moved.positions)
            excess, std_err = infer(contrast, estimate).scalar()
            if not excess > _CLEAR_Z * std_err:
                continue
            name = estimate.dataset.coding.labels[position.item()]
            share_at_extreme = np.average(at_extreme, weights=mass)
            if share_at_extreme >= HEAP_SHARE and not fit.sieve.free_scale:
                yield _MASS_POINT.of(name=name, value=x[at_extreme][0], share=share_at_extreme)
                continue
            share = np.average(in_end, weights=mass)
            yield _STEEP_END.of(
                name=name,
                side="up to" if is_lower else "from",
                value=x[in_end][outward[in_end].argmin()],
                share=share,
                carried=np.average(in_end, weights=weights * (coef @ gradients)),
                trim=max(share, 0.01),
            )

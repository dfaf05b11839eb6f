"""What a reader of the results must be told: weak identification, separation, failure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, is_two_valued, quantiles
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._fit.options import TunedFit
from knpbinary._fit.sieve import DesignAt, PenalizedFit
from knpbinary._inference.benchmarks import linear_probit, probit_estimate
from knpbinary._inference.covariance import CovarianceOptions, effective_clusters, few_clusters_note
from knpbinary._inference.engine import Functional, LinearCombinations, Linearisation, infer
from knpbinary._inference.estimate import Estimate, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._inference.separation import Separation
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.objective import V_COLUMN, Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.values import HEAP_SHARE

# Below this t-ratio, a ratio with that denominator is too skewed for a symmetric interval.
WEAK_T = 4.0
# With no more values of v than this, F is pinned down at too few points to fix its scale.
FEW_VALUES = 10
# With fewer clusters than this, clustered errors are known to be too small.
FEW_CLUSTERS = 30
# The slopes of Probit on v at which the paper's unit-scale distribution can still fit the error.
_MIN_SLOPE = 0.15
_MAX_SLOPE = 3
# The log-likelihood per observation by which the paper's fit may trail Probit before its scale is
# blamed.
_SHORTFALL = 0.25
#: What marks the note on a weak v, in stored results too.
WEAK_V = "are ratios to its effect"
_SOUND = "Report probabilities and partial effects, which are still sound."

# An end holds this share of the rows, or else all that have the extreme value.
_END = 0.05
# g is steep there at this many times its mean absolute slope elsewhere, provided that it exceeds
# half of that by this many standard errors.
_RATIO = 4.0
_CLEAR_Z = 3.0


def p_words(pvalue: float) -> str:
    """A p-value as a note gives it."""
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"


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


def _special_t(estimate: Estimate, problem: Problem) -> float:
    """The t-ratio of the average effect of v, which unlike its coefficient is free of scale."""
    effect, std_err = infer(_SpecialEffect(problem), estimate).scalar()
    return abs(effect) / (std_err + 1e-300)


def separation_notes(separation: Separation, dataset: Dataset) -> list[Note]:
    """A warning that names the columns which separate the outcomes, if any do."""
    if not separation.columns:
        return []
    names = dataset.coding.labels
    text = (
        f"Separation: {listing(names[j] for j in separation.columns)} predicts the outcome "
        "perfectly in some or all rows, so its coefficient and effect are not identified. "
        "Drop it or those rows, or merge categories."
    )
    return [Note(text, "PerfectSeparationWarning")]


def main_fit_notes(fitted: FittedModel, solved: SolvedFit) -> list[Note]:
    """The notes on the main fit's convergence, special regressor, clusters and tuning."""
    sample, problem, fit = solved
    names = fitted.dataset.coding.labels
    notes = []
    if not fit.converged:
        text = "The fit did not converge, so do not use it. Raise maxiter or lower the order."
        notes.append(Note(text, "ConvergenceWarning"))
    if fit.sieve.special:
        notes += _special_notes(fitted.main, solved, names[0])
    if sample.clusters is not None:
        notes += map(Note, _cluster_notes(sample.clusters))
        notes += _coefficient_notes(problem, sample, fit, names)
    elif sample.outcome.is_quasi:
        notes += map(Note, _few_rows_notes(sample))
    remarks = _remarks(problem, sample, fitted.tuned, names[0])
    return notes + [Note(text, on_effects=False) for text in remarks]


def for_unnamed_special(notes: list[Note]) -> list[Note]:
    """The notes, for a caller who did not choose the special regressor and may never use it."""
    return [
        replace(note, warning=None) if note.warning == "WeakIdentificationWarning" else note
        for note in notes
    ]


def debiased_fit_notes(estimate: Estimate, solved: SolvedFit) -> list[Note]:
    """The notes on the fit from which the effects come."""
    sample, problem, fit = solved
    names = estimate.dataset.coding.labels
    notes = []
    if fit.sieve.remainder is not None and not fit.converged:
        text = (
            "The debiased fit did not converge, so do not use its effects or bands. Raise maxiter, "
            "or pass assume_linear=True."
        )
        notes.append(Note(text, "ConvergenceWarning"))
    for end in steep_ends(estimate, sample, problem.index(fit.coef)):
        notes.append(_steep_note(end, names[sample.x.linear.shape[1] + end.column]))
    return notes


def _cluster_notes(clusters: Clusters) -> Iterator[str]:
    if clusters.df + 1 < FEW_CLUSTERS:
        few = f"{clusters.sizes[-1]} clusters"
        few = few if clusters.strata is None else f"{clusters.df} more clusters than strata"
        yield f"With only {few}, the intervals are likely too short unless use_t=True."
    if lonely := int(np.sum(clusters.peers == 1)):
        yield (
            f"{lonely} strata have a single cluster. It is compared with the whole sample and not "
            "with its stratum, which lengthens the intervals."
        )


def _few_rows_notes(sample: Sample) -> Iterator[str]:
    """Robust errors need as many rows as clustered ones need clusters."""
    # Kish's effective sample size.
    n_rows = sample.nobs**2 / (sample.weights @ sample.sampling_weights)
    if n_rows < FEW_CLUSTERS:
        count = f"the equivalent of {n_rows:.0f}" if sample.weighted else f"{n_rows:.0f}"
        yield (
            f"With only {count} rows, robust intervals are likely too short. Pass use_t=True or, "
            'for counts of independent trials, cov_type="nonrobust".'
        )


def _coefficient_notes(
    problem: Problem, sample: Sample, fit: PenalizedFit, names: list[str]
) -> list[Note]:
    """A note on the coefficients that rest on a few clusters."""
    parameters = parameters_of(fit)
    gradients = parameters.jacobian()[parameters.beta_positions].T
    counts = effective_clusters(problem, fit, sample, gradients)
    text = few_clusters_note(names[parameters.beta_columns], counts)
    return [Note(text, on_effects=False)] if text else []


def _special_notes(main: Estimate, solved: SolvedFit, v: str) -> list[Note]:
    """Whether the special regressor can set the units."""
    sample, problem, fit = solved
    notes = list[Note]()
    if fit.sieve.free_scale:
        strength = _special_t(main, problem)
    else:
        strength, notes = _paper_scale(main, sample, problem.index(fit.coef), v)
    # If v is itself separated, it has no t-ratio.
    if strength < WEAK_T and not main.separated[:, 0].any():
        text = (
            f"The special regressor {v!r} is weak (|t| = {strength:.1f}, below {WEAK_T:.0f}), so "
            f"coefficients, g and amounts of money, which {WEAK_V}, are unreliable. {_SOUND}"
        )
        notes.append(Note(text, "WeakIdentificationWarning", on_effects=False))
    values = sample.stacked().x.linear[:, 0]
    # The first rows nearly always show that the values are many.
    count = len(np.unique(values[:1000]))
    if count <= FEW_VALUES:
        count = len(np.unique(values))
    if count <= FEW_VALUES:
        text = (
            f"The special regressor {v!r} takes only {count} values, so the error distribution "
            "and the scale of the coefficients are weakly identified. Report effects or, for a "
            "bid, the median or a mean clipped at the highest bid."
        )
        # A survey is meant to have few bids.
        warning = None if sample.outcome.varies_v else "WeakIdentificationWarning"
        notes.append(Note(text, warning, on_effects=False))
    return notes


def _steep_note(end: SteepEnd, name: str) -> Note:
    if end.mass_point:
        return Note(
            f"g jumps at {name} = {end.value:g}, where {end.share:.0%} of the rows lie, which "
            "makes that variable's average effect unreliable. "
            f"Add I({name} == {end.value:g}) to the linear part.",
            "MassPointWarning",
        )
    side = "up to" if end.lower else "from"
    return Note(
        f"g is far steeper in the {end.share:.0%} of rows with {name} {side} {end.value:.4g} than "
        f"elsewhere, and they give {end.carried:.0%} of that variable's average effect. "
        f"Report it with ape(trim={max(end.share, 0.01):.2f}) too.",
        "FewRowsWarning",
    )


def _paper_scale(main: Estimate, sample: Sample, index: Array, v: str) -> tuple[float, list[Note]]:
    """The strength of v in a linear probit, and whether a coefficient of +1 suits it."""
    solved = linear_probit(sample)
    probit = solved.fit
    robust = CovarianceOptions("cluster" if sample.clusters else "HC0")
    design = replace(main.design, cov_options=robust)
    strength = _special_t(probit_estimate(main.dataset, design, solved), solved.problem)
    slope = probit.slope
    margin = 2 * abs(slope) / max(strength, 1e-9)
    shortfall = loglike_rows(probit, sample).sum() - loglike_rows(main.fit, sample, index).sum()
    if slope < 0:
        cause = f"{v!r} lowers the probability. Negate it"
    elif slope + margin < _MIN_SLOPE or slope - margin > _MAX_SLOPE:
        cause = f"the error's scale is about {1 / slope:.3g} in units of {v!r}. Rescale it by that"
    elif shortfall > _SHORTFALL * sample.trial_weights.sum():
        cause = f"the fit is far worse than Probit's. Centre and rescale {v!r}"
    else:
        return strength, []
    text = (
        f'spec="paper" fixes the coefficient of {v!r} at +1 and the error near unit scale, but '
        f'{cause}, or use the default spec="adaptive".'
    )
    return strength, [Note(text, "ScaleWarning")]


def _remarks(problem: Problem, sample: Sample, estimate: TunedFit, v: str) -> Iterator[str]:
    """What bears on g and the tuning, but not on effects."""
    fit = estimate.fit
    if fit.sieve.special:
        of_g = np.where(np.arange(len(fit.coef)) < fit.sieve.n_linear, 0.0, fit.coef)
        g = (problem.index(of_g) - problem.offset) / abs(fit.slope)
        g_range = np.ptp(quantiles(g, sample.weights, [0.025, 0.975]))
        v_range = np.ptp(sample.stacked().x.linear[:, 0])
        if g_range > v_range:
            yield (
                f"The range of {v!r} ({v_range:.3g}) is shorter than the central 95% of g "
                f"({g_range:.3g}), so the far values of g rest on the form of the error "
                "distribution."
            )
    if estimate.edges:
        yield f"The tuning is at the edge of its grid for {' and '.join(estimate.edges)}."
    if failed := sum(not row["converged"] for row in estimate.table):
        yield f"{failed} of {len(estimate.table)} tuning candidates did not converge."
    for block in estimate.blocks:
        if block.landmarks:
            yield f"The joint kernel's basis was built from {block.landmarks} landmarks."
    if not fit.sieve.free_scale and estimate.blocks:
        bound = _cut_off_bound(estimate)
        remark = " (uninformative)" if bound > 0.25 else ""
        text = "The paper's bound on the squared-error loss from the cut-off is"
        yield f"{text} {bound:.3g}{remark}."


def _cut_off_bound(estimate: TunedFit) -> float:
    """Four times the highest density, the radius, and the root of the first eigenvalue left out."""
    (block,) = estimate.blocks
    left_out = block.spectrum[estimate.n_components :]
    if not len(left_out):
        return 0.0
    peak = estimate.fit.distribution.pdf(np.linspace(-8, 8, 801)).max()
    return 4 * peak * estimate.radius * np.sqrt(left_out[0])


class SteepEnd(NamedTuple):
    """A steep end of a column of w.

    It reaches to ``value`` and holds a ``share`` of the rows. They give ``carried`` of the sum of
    the absolute effects, and have one value if it is a ``mass_point``. Only the paper's
    specification has those, since the default gives a heap an effect of its own.
    """

    column: int
    lower: bool
    value: float
    share: float
    carried: float
    mass_point: bool


def steep_ends(estimate: Estimate, sample: Sample, index: Array) -> Iterator[SteepEnd]:
    """The steep ends of an estimate that has this index in its sample."""
    fit = estimate.fit
    if not fit.sieve.bases:
        return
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
            is_heap = np.average(at_extreme, weights=mass) >= HEAP_SHARE
            is_mass_point = bool(is_heap and not fit.sieve.free_scale)
            named = at_extreme if is_mass_point else in_end
            yield SteepEnd(
                column=int(column),
                lower=is_lower,
                value=x[named][outward[named].argmin()],
                share=np.average(named, weights=mass),
                carried=np.average(in_end, weights=weights * (coef @ gradients)),
                mass_point=is_mass_point,
            )

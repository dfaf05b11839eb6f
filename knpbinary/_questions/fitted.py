"""A finished fit with its statistics and the source of its intervals: all that results hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from knpbinary._base.arrays import Array, Regressors, quantiles
from knpbinary._data.dataset import Dataset
from knpbinary._fit import tuning
from knpbinary._fit.options import Options, TunedFit
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference import covariance
from knpbinary._inference.benchmarks import null_loglike
from knpbinary._inference.covariance import CovarianceOptions
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._inference.resampling import Draws
from knpbinary._inference.separation import separation_in
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.checks import diagnostics
from knpbinary._questions.checks.diagnostics import Note
from knpbinary._questions.checks.shocks import Shocks
from knpbinary._questions.checks.specification import Default, SuspectTerms
from knpbinary._questions.quantities import Coefficients, Quantity


@dataclass(frozen=True)
class Debiased:
    """The fit with a remainder, from which effects and bands come, with its sampling variation.

    ``cov_factor`` includes any columns for the coefficients of a first stage. ``restricted`` is
    the same fit under any restrictions on the shape of g.
    """

    fit: PenalizedFit
    cov_factor: Array
    draws: Draws | None = None
    restricted: PenalizedFit | None = None


@dataclass(frozen=True)
class ResultsData:
    """The estimate and what was learnt about it.

    Attributes
    ----------
    cov_options : CovarianceOptions
        How the analytic covariance was formed.
    cov_factor : ndarray
        A matrix whose Gram matrix is the analytic covariance of the ``inference_fit``.
    first_factor : ndarray or None
        Its further columns for the coefficients of a first stage.
    statistics : dict
        Numbers that need the data, kept so that they outlive it.
    separated : ndarray, (k, columns)
        The combinations of v, z and w that separation leaves without an estimate.
    suspect_terms : SuspectTerms or None
        What the screening found, if the fit was screened.
    debiased : Debiased or None
        It is absent if the settings or the model leave no room for a remainder.
    predates_remainder : bool
        Whether the result was saved by a release whose effects had no remainder.
    shocks : Shocks or None
        Those at many values of w, which the fit averages over and predictions add.
    restricted : PenalizedFit or None
        The ``inference_fit`` under any restrictions on the shape of g.
    """

    options: Options
    estimate: TunedFit
    clusters: Clusters | None
    cov_options: CovarianceOptions
    cov_factor: Array
    statistics: dict[str, float]
    notes: list[Note]
    separated: Array
    draws: Draws | None = None
    first_factor: Array | None = None
    suspect_terms: SuspectTerms | None = None
    debiased: Debiased | None = None
    predates_remainder: bool = False
    shocks: Shocks | None = None
    restricted: PenalizedFit | None = None

    @property
    def for_effects(self) -> ResultsData:
        """The same results, with averages and sampling variation from the debiased fit."""
        if self.debiased is None:
            return self
        results = self.with_fit(self.debiased.fit, self.debiased.cov_factor)
        restricted = self.debiased.restricted
        return replace(results, draws=self.debiased.draws, debiased=None, restricted=restricted)

    @property
    def reported_fit(self) -> PenalizedFit:
        """The fit whose averages are the estimates."""
        return self.restricted or self.estimate.inference_fit

    @property
    def around_reported_fit(self) -> ResultsData:
        """The results as if that were the ``inference_fit``, with the analytic covariance.

        Any slack curves of a restricted fit count as known.
        """
        free = self.estimate.inference_fit
        fit = self.reported_fit
        if fit is free:
            return self
        positions = np.full(fit.size - free.size, free.sieve.n_main)
        return replace(
            self,
            estimate=replace(self.estimate, inference_fit=fit),
            cov_factor=np.insert(self.cov_factor, positions, 0.0, axis=1),
            draws=None,
            restricted=None,
        )

    @property
    def debiased_under_normal(self) -> bool:
        """Whether the debiased fit gave up the main fit's error distribution for the normal."""
        main = self.estimate.inference_fit
        return (
            self.debiased is not None
            and self.debiased.fit.distribution.size < main.distribution.size
        )

    @property
    def converged(self) -> bool:
        """Whether the main fit and all those behind the effects converged."""
        for_effects = self.for_effects
        fits = (self.estimate.fit, for_effects.estimate.inference_fit, for_effects.reported_fit)
        return all(fit.converged for fit in fits)

    def sample_of(self, dataset: Dataset) -> Sample:
        """The dataset's sample, with the clusters and the dispersion that the fit has."""
        return dataset.sample(self.clusters).with_dispersion(self.estimate.dispersion)

    @property
    def design_as_given(self) -> tuple[Clusters | None, CovarianceOptions]:
        """The clusters and the covariance that the caller chose, before shocks added to them."""
        if self.shocks is None:
            return self.clusters, self.cov_options
        return self.shocks.clusters, self.shocks.cov_options

    def with_shocks(self, x: Regressors, probabilities: Array) -> Array:
        """The fit's probabilities at some rows, with any shock at their values of w."""
        if self.shocks is None:
            return probabilities
        return self.shocks.posterior.probabilities(x, probabilities)

    def with_fit(self, fit: PenalizedFit, factor: Array) -> ResultsData:
        """The same with another ``inference_fit``, and the factor of its covariance."""
        estimate = replace(self.estimate, inference_fit=fit)
        first = factor[:, fit.size :]
        cov_factor = factor[:, : fit.size]
        first_factor = first if first.size else None
        return replace(self, estimate=estimate, cov_factor=cov_factor, first_factor=first_factor)

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of t and F tests: with clusters, their number less the strata."""
        numbers = self.statistics
        if numbers["n_clusters"]:
            return numbers.get("df_clusters", numbers["n_clusters"] - 1)
        return numbers["nobs"] - numbers["edf"]

    def default(self, sample: Sample) -> Default:
        """The default fit, which is made now if this one has other settings."""
        if not self.options.is_default:
            estimate, problem = tuning.estimate(sample, Options())
            return Default(problem, estimate.fit, None)
        fit = self.estimate.inference_fit
        return Default(fit.problem(sample), fit, self.suspect_terms)

    def sampling_dist_from(self, deviations: Array) -> SamplingDistribution:
        """Deviations, analytic or by draw, with the kind of interval that this fit asks for."""
        df = self.df_inference if self.cov_options.use_t else np.inf
        if self.draws is None:
            return SamplingDistribution(deviations, None, df)
        return SamplingDistribution(
            deviations, self.draws.interval, df, linear=self.draws.steps is not None
        )

    def sampling_dist_of(
        self, quantity: Quantity, at: Regressors | None = None
    ) -> SamplingDistribution:
        """The sampling distribution of a quantity, measured on the ``inference_fit``.

        If it has a value ``at`` each of some rows, the draws that cannot give one are left out.
        """
        fit = self.estimate.inference_fit
        draws = self.draws
        if draws is None:
            deviations = self.cov_factor @ quantity.jacobian(fit).T
        elif draws.steps is not None:
            deviations = draws.widening * draws.steps @ quantity.jacobian(fit).T
        else:
            center = quantity.values(fit)
            deviations = np.array([quantity.values(drawn) - center for drawn in draws.fits])
            deviations *= draws.widening
            if at is not None:
                deviations[draws.lacking(at)] = np.nan
        if isinstance(quantity, Coefficients):
            parameters = parameters_of(fit)
            unidentified: Any = self.separated.any(axis=0) | (draws.lost if draws else False)
            betas = deviations[:, parameters.beta_positions]
            np.copyto(betas, np.nan, where=unidentified[..., parameters.beta_columns])
        return self.sampling_dist_from(deviations)


def _design_counts(clusters: Clusters | None) -> dict[str, float]:
    if clusters is None:
        return {"n_clusters": 0}
    counts: dict[str, float] = {"n_clusters": clusters.sizes[-1], "df_clusters": clusters.df}
    if clusters.strata is not None:
        counts["n_strata"] = len(clusters.stratum_sizes)
    elif len(clusters.dimensions) == 2:
        counts["n_crossed"] = clusters.sizes[0]
    return counts


def analyse(
    sample: Sample,
    problem: Problem,
    options: Options,
    estimate: TunedFit,
    names: list[str],
    cov_options: CovarianceOptions,
) -> ResultsData:
    """Covariance, fit statistics and diagnostics.

    ``problem`` is the one that the fit solves, and ``names`` are those of v, z and w.
    """
    fit = estimate.fit
    factor = covariance.covariance_factor(problem, fit, sample, cov_options)
    cov_factor = factor[:, : fit.size]
    sizes = covariance.effective_size(problem, fit)
    index = problem.index(fit.coef)
    location, scale = parameters_of(fit).error()
    low, high = location + scale * quantiles(*problem.answered_index(fit.coef), [0.01, 0.99])
    statistics = {
        "nobs": sample.nobs,
        **_design_counts(sample.clusters),
        "trials": sample.trial_weights.sum(),
        "llf": loglike_rows(fit, sample, index).sum(),
        "llnull": null_loglike(sample),
        "objective": tuning.mean_loss(fit, sample, index),
        "edf": round(sizes.sum(), 8) + problem.n_absorbed,
        "edf_g": sizes[fit.sieve.n_linear : len(fit.coef)].sum(),
        "index_low": low,
        "index_high": high,
    }
    separation = separation_in(sample, problem, fit)
    notes = diagnostics.diagnose(problem, sample, estimate, cov_factor, separation, names)
    numbers = {name: float(value) for name, value in statistics.items()}
    results = ResultsData(
        options=options,
        estimate=estimate,
        clusters=sample.clusters,
        cov_options=cov_options,
        cov_factor=cov_factor,
        statistics=numbers,
        notes=notes,
        separated=separation.directions,
    )
    return results.with_fit(fit, factor)

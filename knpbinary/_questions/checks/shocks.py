"""What a fit does about shocks at many values of w: it clusters by value, and says so.

Clusters of the caller's stay, and the clustering is then two-way. If they contain the values
already, nothing changes. A named ``cov_type``, strata or two-way clusters leave no room for more,
and give a warning.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from knpbinary._base.messages import listing
from knpbinary._design.coding import Coding
from knpbinary._fit import shared_shocks
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.covariance import CovarianceOptions
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.checks.diagnostics import Note


@dataclass(frozen=True)
class Shocks:
    """The shocks that a fit found, with the clusters and the covariance that it had been given."""

    posterior: shared_shocks.SharedShocks
    clusters: Clusters | None
    cov_options: CovarianceOptions

    @property
    def columns(self) -> tuple[int, ...]:
        """The positions in w of the columns at whose values the shocks lie."""
        return tuple(self.posterior.values.columns.tolist())

    @property
    def can_cluster(self) -> bool:
        """Whether the caller's choices leave room for clusters by value."""
        if self.clusters is None:
            return not self.cov_options.chosen
        return len(self.clusters.dimensions) == 1 and self.clusters.strata is None

    def clustered(self, sample: Sample) -> tuple[Sample, CovarianceOptions]:
        """The sample with its values as a further dimension of clustering, and its covariance."""
        by_value = sample.value_groups[self.columns].codes
        given = () if self.clusters is None else self.clusters.dimensions
        clusters = Clusters.of([*given, by_value])
        return replace(sample, clusters=clusters), replace(self.cov_options, cov_type="cluster")

    def measured_from(self, sample: Sample, problem: Problem, fit: PenalizedFit) -> Shocks:
        """The shocks at the same values, estimated from the residuals of another fit."""
        probability = fit.distribution.cdf(problem.index(fit.coef))
        posterior = shared_shocks.estimate_shocks(sample, probability, self.columns, fit.sieve.w)
        return replace(self, posterior=posterior)

    def within_restrictions(self, sample: Sample) -> Shocks:
        """The shocks, taken as unknown if at a variable whose shape they would break."""
        n_linear = sample.x.linear.shape[1]
        if all(sample.observed_points(n_linear + column) is None for column in self.columns):
            return self
        posterior = self.posterior
        prior = np.full(posterior.values.size, posterior.correlation)
        return replace(self, posterior=replace(posterior, means=0 * prior, variances=prior))

    def note(self, coding: Coding) -> Note:
        """What was found, and what was done about it."""
        names = listing(coding.variables_in_g(self.columns), 10)
        found = (
            f"Rows with the same {names} share a shock: their errors have a correlation of "
            f"{self.posterior.correlation:.2f}."
        )
        if not self.can_cluster:
            advice = "pass cluster= a column that marks those rows, or a group that contains them."
            return Note(f"{found} The intervals are too short, so {advice}", "MassPointWarning")
        done = f"Errors are clustered by the {self.posterior.values.size:,} values of {names}."
        text = f"{found} {done}"
        if self.posterior.means.any():
            text += " Predictions at those values include their shocks."
        return Note(text, brief=done)


def find_shocks(
    sample: Sample, problem: Problem, fit: PenalizedFit, cov_options: CovarianceOptions
) -> Shocks | None:
    """The shocks that the residuals of a default fit show, if they clearly show any."""
    if not fit.sieve.free_scale or not fit.converged:
        return None
    groups = shared_shocks.candidate_groups(sample)
    if not groups:
        return None
    probability = fit.distribution.cdf(problem.index(fit.coef))
    columns = shared_shocks.columns_with_shocks(sample, probability, groups)
    if columns is None:
        return None
    posterior = shared_shocks.estimate_shocks(sample, probability, columns, fit.sieve.w)
    return Shocks(posterior, sample.clusters, cov_options)

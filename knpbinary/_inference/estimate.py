"""A whole fit: its coefficients, their covariance, and any bootstrap draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset
from knpbinary._design.model_matrix import FEW_LEVELS
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._inference.resampling import Draws
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.losses import RowTerms
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample


class SolvedFit(NamedTuple):
    """A fit with its sample and its problem, which hold the design and so are never kept."""

    sample: Sample
    problem: Problem
    fit: PenalizedFit

    @classmethod
    def of(cls, fit: PenalizedFit, sample: Sample) -> SolvedFit:
        """A finished fit, with its problem built again."""
        return cls(sample, fit.problem(sample), fit)

    def fitted_index(self) -> Array:
        """The index in each row."""
        return self.problem.index(self.fit.coef)

    def penalty(self) -> Array:
        """The diagonal of the penalty's Hessian, (fit.size,)."""
        return self.problem.penalty(self.fit.coef, self.fit.distribution).diagonal

    def curvature(self, kind: Literal["observed", "expected"]) -> Array:
        """The Hessian of the penalised loss."""
        return self.problem.objective(self.fit.coef, self.fit.distribution, kind).hessian

    def linearised(self) -> Iterator[tuple[slice, RowTerms, Array]]:
        """:meth:`Problem.linearised` at the fit."""
        return self.problem.linearised(self.fit.coef, self.fit.distribution)


@dataclass(frozen=True)
class CovarianceOptions:
    """How the score's variance is estimated, with statsmodels' two small-sample options.

    ``chosen`` says that the caller named the ``cov_type``, which is then never changed.
    """

    cov_type: str
    use_correction: bool = True
    use_t: bool = False
    chosen: bool = False

    @property
    def corrected(self) -> bool:
        """Whether the score's variance has a small-sample factor."""
        return self.cov_type == "HC1" or (self.cov_type == "cluster" and self.use_correction)


@dataclass(frozen=True)
class SamplingDesign:
    """How the rows were sampled, and how the variance of a sum over them is estimated.

    Attributes
    ----------
    clusters : Clusters or None
        They go with the data, when those are removed. The three counts below stay.
    cov_options : CovarianceOptions
    cluster_counts : tuple of int
        The number of clusters in each dimension, the larger first.
    n_strata : int
    cluster_df : int
        The degrees of freedom of a clustered variance, or zero if tests take the residuals'.
    dispersion : float
        The variance of a share over the binomial's, as the fit assumed it.
    allows_for_groups : bool
        Whether errors follow the conventions for fixed effects. They do not in a file of format 3
        or earlier.
    """

    clusters: Clusters | None
    cov_options: CovarianceOptions
    cluster_counts: tuple[int, ...] = ()
    n_strata: int = 0
    cluster_df: int = 0
    dispersion: float = 1.0
    allows_for_groups: bool = True

    @classmethod
    def of(cls, clusters: Clusters | None, cov_options: CovarianceOptions) -> SamplingDesign:
        """The design with these clusters, which it counts."""
        if clusters is None:
            return cls(None, cov_options)
        n_strata = 0 if clusters.strata is None else len(clusters.stratum_sizes)
        return cls(clusters, cov_options, tuple(clusters.sizes), n_strata, clusters.df)

    def with_options(self, **changes: Any) -> SamplingDesign:
        """The design with some of its ``cov_options`` changed."""
        return replace(self, cov_options=replace(self.cov_options, **changes))

    def sample_of(self, dataset: Dataset) -> Sample:
        """A dataset as arrays, with these clusters and this dispersion."""
        sample = dataset.sample(self.clusters).with_dispersion(self.dispersion)
        categories = tuple(own for own in dataset.categories if own.size > FEW_LEVELS)
        if not categories or not self.allows_for_groups:
            return sample
        return replace(sample, categories=categories)


class Covariance(NamedTuple):
    """The factors of an estimate's covariance.

    ``factor`` is a matrix R with the covariance ``R.T @ R``, in which any first stage's
    coefficients add columns. ``of_levels`` and ``of_groups`` become the ``level_factor`` and the
    ``group_factor`` of an :class:`Estimate`.
    """

    factor: Array
    of_levels: Array | None = None
    of_groups: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """A fit with all that inference on it needs. It knows of no other estimate.

    The main fit, the debiased fit, each refit, Probit and the linear model are each one.

    Attributes
    ----------
    dataset : Dataset
    design : SamplingDesign
    nobs, edf : float
        The observations, and the effective parameters that count against them in t and F tests.
    fit : PenalizedFit
        The optimum, without any constraint on the shape of g. Its coordinates are the coefficients
        and then the shape of the error. The covariance and the draws are those of this fit.
    cov_factor : ndarray, (k, fit.size)
        A matrix R for which ``R.T @ R`` is the analytic covariance.
    first_stage_factor : ndarray, (k, coefficients of the first stage)
        The further columns of R.
    separated : ndarray, (directions, columns)
        The combinations of v, z and w that separation leaves without an estimate.
    reported : PenalizedFit
        The fit whose values are reported. It is ``fit`` itself, unless that breaks a constraint.
        A constrained estimate is biased where the constraint binds, and neither the delta method
        nor the bootstrap gives its distribution there (Andrews, 2000). So intervals rest on
        ``fit``. In the main estimate of a file of format 1 or 2, ``fit`` has a weaker penalty.
    draws : Draws or None
    level_factor : ndarray, (k, levels), or None
        Further columns of R, for the scores of absorbed levels, unless those are uncorrelated.
    group_factor : ndarray, (groups, fit.size), or None
        A factor of the further covariance that clusters hide: that of the effects nested in them.
    cache : dict
        What questions have worked out about the estimate. A copy starts without it.

    References
    ----------
    Andrews, D. W. K. (2000). Inconsistency of the bootstrap when a parameter is on the boundary of
    the parameter space. Econometrica 68, 399-405.
    """

    dataset: Dataset
    design: SamplingDesign
    nobs: float
    edf: float
    fit: PenalizedFit
    cov_factor: Array
    first_stage_factor: Array
    separated: Array
    reported: PenalizedFit
    draws: Draws | None = None
    level_factor: Array | None = None
    group_factor: Array | None = None
    cache: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        design: SamplingDesign,
        solved: SolvedFit,
        covariance: Covariance,
        *,
        edf: float,
        separated: Array,
    ) -> Estimate:
        """The estimate at an optimum."""
        sample, _, fit = solved
        return cls(
            dataset=dataset,
            design=design,
            nobs=sample.nobs,
            edf=edf,
            fit=fit,
            cov_factor=covariance.factor[:, : fit.size],
            first_stage_factor=covariance.factor[:, fit.size :],
            separated=separated,
            reported=fit,
            level_factor=covariance.of_levels,
            group_factor=covariance.of_groups,
        )

    def sample(self) -> Sample:
        """The rows as arrays."""
        return self.design.sample_of(self.dataset)

    @property
    def converged(self) -> bool:
        """Whether the fit converged, both without and with any constraints."""
        return self.fit.converged and self.reported.converged

    @property
    def is_constrained(self) -> bool:
        """Whether the model constrains the shape of g, binding or not."""
        return bool(self.dataset.restrictions)

    @property
    def df(self) -> float:
        """The degrees of freedom of t and F tests: with clusters, their number less the strata."""
        return float(self.design.cluster_df or self.nobs - self.edf)

    def analytic(self) -> Estimate:
        """The estimate without its draws, so that its intervals come from the covariance."""
        return replace(self, draws=None)

    def at_reported(self) -> Estimate:
        """The reported fit as an estimate of its own, with the analytic covariance.

        The further curves of a constrained fit count as known.
        """
        if self.reported is self.fit:
            return self
        positions = np.full(self.reported.size - self.fit.size, self.fit.sieve.n_main)
        cov_factor = np.insert(self.cov_factor, positions, 0.0, axis=1)
        of_groups = self.group_factor
        if of_groups is not None:
            of_groups = np.insert(of_groups, positions, 0.0, axis=1)
        return replace(
            self, fit=self.reported, cov_factor=cov_factor, group_factor=of_groups, draws=None
        )

    def sampling_dist_from(self, deviations: Array) -> SamplingDistribution:
        """The distribution that has these deviations, and this estimate's kind of interval."""
        df = self.df if self.design.cov_options.use_t else np.inf
        if self.draws is None:
            return SamplingDistribution(deviations, None, df)
        is_linear = self.draws.steps is not None
        return SamplingDistribution(deviations, self.draws.interval, df, linear=is_linear)

"""Functions of a fit that get intervals: each has values, and a Jacobian for the delta method."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, Latest, Regressors
from knpbinary._base.levels import summed_at
from knpbinary._fit.first_stage import NO_MIXTURE, Mixture
from knpbinary._fit.sieve import PenalizedFit, Sieve
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.distribution import normal_density


class Quantity(Protocol):
    """Some numbers that depend on a fit."""

    def values(self, fit: PenalizedFit) -> Array:
        """The numbers."""

    def jacobian(self, fit: PenalizedFit) -> Array:
        """Their derivatives in the internal coordinates, (numbers, fit.size)."""


class Coefficients:
    """The parameters before those of g. A fit with another distribution has no comparable shape."""

    def __init__(self, like: PenalizedFit) -> None:
        self.names = like.distribution.coefficient_names
        self.size = parameters_of(like).n_front

    def values(self, fit: PenalizedFit) -> Array:
        """The parameters."""
        values = parameters_of(fit).values()
        shared = self.size - len(self.names)
        if fit.distribution.coefficient_names == self.names:
            return values[: self.size]
        return np.r_[values[:shared], np.full(len(self.names), np.nan)]

    def jacobian(self, fit: PenalizedFit) -> Array:
        """Their derivatives."""
        return parameters_of(fit).jacobian()[: self.size]


class _AtRows:
    """A quantity at some rows. It keeps their design, since bootstrap draws often share a sieve."""

    def __init__(self, x: Regressors) -> None:
        self.x = x
        self._design = Latest[tuple[Array, Array]]()

    def _columns(self, sieve: Sieve) -> tuple[Array, Array]:
        return sieve.design(self.x)

    def _design_and_index(self, fit: PenalizedFit) -> tuple[Array, Array]:
        design, offset = self._design.get(fit.sieve, lambda: self._columns(fit.sieve))
        return design, offset + design @ fit.coef

    def _in_index(self, fit: PenalizedFit) -> Array:
        """The derivatives of the index, with any level effects fitted again, (rows, fit.size)."""
        design, _ = self._design_and_index(fit)
        out = np.pad(design, ((0, 0), (0, fit.distribution.size)))
        effects = fit.sieve.level_effects
        if effects is not None and effects.loadings is not None and self.x.groups is not None:
            out -= summed_at(effects.loadings, self.x.groups)
        return out

    def _level_sd(self, fit: PenalizedFit) -> Array | None:
        """The deviation of the rows' own level effects, whose errors are taken as independent."""
        effects = fit.sieve.level_effects
        if effects is None or effects.variances is None or self.x.groups is None:
            return None
        return np.sqrt(summed_at(effects.variances, self.x.groups))


class Index(_AtRows):
    """``s * v + z @ beta + g(w)``, in the units of the error, and with an ``intercept`` if any."""

    def __init__(self, x: Regressors, *, intercept: bool = True) -> None:
        super().__init__(x)
        self.intercept = intercept

    def _has_intercept(self, sieve: Sieve) -> bool:
        return self.intercept and not sieve.special

    def _columns(self, sieve: Sieve) -> tuple[Array, Array]:
        design, offset = sieve.design(self.x)
        if sieve.free_scale and not self._has_intercept(sieve):
            design -= sieve.origin
        return design, offset

    def values(self, fit: PenalizedFit) -> Array:
        """The index."""
        location, scale = parameters_of(fit).error()
        _, index = self._design_and_index(fit)
        return scale * index + (location if self._has_intercept(fit.sieve) else 0.0)

    def jacobian(self, fit: PenalizedFit) -> Array:
        """Its derivatives."""
        _, index = self._design_and_index(fit)
        parameters = parameters_of(fit)
        _, scale = parameters.error()
        location_gradient, scale_gradient = parameters.error_jacobian()
        out = np.outer(index, scale_gradient)
        if self._has_intercept(fit.sieve):
            out += location_gradient
        return out + scale * self._in_index(fit)

    def level_noise(self, fit: PenalizedFit) -> Array | None:
        """The deviation that the noise in any level effects adds to each value."""
        sd = self._level_sd(fit)
        _, scale = parameters_of(fit).error()
        return None if sd is None else scale * sd


class GFunction(Index):
    """g at the rows of w: the index there less that at ``w_star``, with v and z at their means.

    Where v and z are held matters only under a remainder, whose products involve them.
    """

    def __init__(self, x: Regressors) -> None:
        super().__init__(x, intercept=False)

    def _columns(self, sieve: Sieve) -> tuple[Array, Array]:
        w = np.vstack([self.x.w, sieve.w_star])
        linear = np.tile(sieve.linear.center, (len(w), 1))
        design, _ = sieve.design(Regressors(linear, w))
        return design[:-1] - design[-1], np.zeros(len(self.x))


class Probits(_AtRows):
    """The normal quantiles of the probabilities, on which scale intervals stay within (0, 1)."""

    def __init__(self, x: Regressors, mixture: Mixture = NO_MIXTURE) -> None:
        super().__init__(mixture.expand(x))
        self.mixture = mixture

    def values(self, fit: PenalizedFit) -> Array:
        """The quantiles, from the nearer tail."""
        _, index = self._design_and_index(fit)
        index = index.clip(-30, 30)
        log_lower = self.mixture.log_mean(fit.distribution.logcdf(index))
        log_upper = self.mixture.log_mean(fit.distribution.mirrored.logcdf(-index))
        in_tail = special.ndtri_exp(np.minimum(log_lower, log_upper))
        return np.copysign(in_tail, log_lower - log_upper)

    def jacobian(self, fit: PenalizedFit) -> Array:
        """Their derivatives."""
        _, index = self._design_and_index(fit)
        index = index.clip(-30, 30)
        of_probability = self._in_index(fit) * fit.distribution.pdf(index)[:, None]
        of_probability[:, len(fit.coef) :] += fit.distribution.cdf_gradient(index)
        return self.mixture.mean(of_probability) / normal_density(self.values(fit))[:, None]

    def level_noise(self, fit: PenalizedFit) -> Array | None:
        """The deviation that the noise in any level effects adds to each value."""
        sd = self._level_sd(fit)
        if sd is None:
            return None
        _, index = self._design_and_index(fit)
        of_probability = sd * fit.distribution.pdf(index.clip(-30, 30))
        return self.mixture.mean(of_probability) / normal_density(self.values(fit))


class _OfError:
    """A function of the error's distribution at some points."""

    def __init__(self, points: Array) -> None:
        self.points = points

    @staticmethod
    def _assemble(fit: PenalizedFit, location: Array, scale: Array, shape: Array) -> Array:
        """The Jacobian, from the derivatives in the error's location, scale and shape."""
        out = np.hstack([np.zeros((len(shape), len(fit.coef))), shape])
        return out + np.column_stack([location, scale]) @ parameters_of(fit).error_jacobian()

    def _unit(self, fit: PenalizedFit) -> tuple[Array, float]:
        location, scale = parameters_of(fit).error()
        return (self.points - location) / scale, scale


class Density(_OfError):
    """The error's density at points in units of v."""

    def values(self, fit: PenalizedFit) -> Array:
        """The density."""
        u, scale = self._unit(fit)
        return fit.distribution.pdf(u) / scale

    def jacobian(self, fit: PenalizedFit) -> Array:
        """Its derivatives."""
        u, scale = self._unit(fit)
        distribution = fit.distribution
        in_location = -distribution.pdf_slope(u) / scale**2
        in_scale = u * in_location - distribution.pdf(u) / scale**2
        return self._assemble(fit, in_location, in_scale, distribution.pdf_gradient(u) / scale)


class Distribution(_OfError):
    """The error's distribution function at points in units of v."""

    def values(self, fit: PenalizedFit) -> Array:
        """The probabilities."""
        u, _ = self._unit(fit)
        return fit.distribution.cdf(u)

    def jacobian(self, fit: PenalizedFit) -> Array:
        """Their derivatives."""
        u, scale = self._unit(fit)
        shift = -fit.distribution.pdf(u) / scale
        return self._assemble(fit, shift, u * shift, fit.distribution.cdf_gradient(u))


class Quantiles(_OfError):
    """The error's quantiles at some levels, in units of v."""

    def values(self, fit: PenalizedFit) -> Array:
        """The quantiles."""
        location, scale = parameters_of(fit).error()
        return location + scale * fit.distribution.ppf(self.points)

    def jacobian(self, fit: PenalizedFit) -> Array:
        """Their derivatives, by the implicit function theorem."""
        u = fit.distribution.ppf(self.points)
        _, scale = parameters_of(fit).error()
        shape = -scale * fit.distribution.cdf_gradient(u) / fit.distribution.pdf(u)[:, None]
        return self._assemble(fit, np.ones_like(u), u, shape)


def sampling_dist_of(
    estimate: Estimate, quantity: Quantity, at: Regressors | None = None
) -> SamplingDistribution:
    """The sampling distribution of a quantity, measured on the estimate.

    If it has a value ``at`` each of some rows, the draws that cannot give one are left out.
    """
    fit = estimate.fit
    draws = estimate.draws
    if draws is None:
        deviations = estimate.cov_factor @ quantity.jacobian(fit).T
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
        unidentified: Any = estimate.separated.any(axis=0) | (draws.lost if draws else False)
        betas = deviations[:, parameters.beta_positions]
        np.copyto(betas, np.nan, where=unidentified[..., parameters.beta_columns])
    return estimate.sampling_dist_from(deviations)

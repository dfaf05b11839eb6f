"""The functionals of the index: coefficients, the index itself, g and probabilities."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, Latest, Regressors
from knpbinary._base.levels import summed_at
from knpbinary._fit.first_stage import NO_MIXTURE, Mixture
from knpbinary._fit.sieve import PenalizedFit, Sieve
from knpbinary._inference.engine import Functional, Linearisation
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.distribution import normal_density


class Coefficients(Functional):
    """The parameters that come before the coefficients of g."""

    def __init__(self, like: PenalizedFit) -> None:
        self.names = like.distribution.coefficient_names
        self.size = parameters_of(like).n_front

    def value(self, fit: PenalizedFit) -> Array:
        """The parameters. The error's shape is NaN in a fit with another family."""
        values = parameters_of(fit).values()
        shared = self.size - len(self.names)
        if fit.distribution.coefficient_names == self.names:
            return values[: self.size]
        return np.r_[values[:shared], np.full(len(self.names), np.nan)]

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        return Linearisation(self.value(fit), parameters_of(fit).jacobian()[: self.size])

    def unidentified(self, estimate: Estimate) -> Array:
        """The coefficients of the columns that are separated or dependent, or lost in a draw."""
        mask = without_estimate(estimate)
        if estimate.draws is None:
            return mask
        return mask | parameters_of(estimate.fit).among_front(estimate.draws.lost)


def without_estimate(estimate: Estimate) -> Array:
    """A mask of the parameters that separation or a dependency leaves without an estimate."""
    dataset = estimate.dataset
    parameters = parameters_of(estimate.fit)
    is_separated = np.asarray(estimate.separated.any(axis=0))
    mask = parameters.among_front(is_separated | dataset.unidentified)
    # A base level whose outcome never varies takes the constant with it.
    if any(is_separated[positions].all() for positions in dataset.dummy_sets.values()):
        mask[parameters.constant] = True
    return mask


class _AtRows(Functional):
    """A value at each of some rows. It keeps their design, since draws often share a sieve."""

    def __init__(self, x: Regressors, mixture: Mixture = NO_MIXTURE) -> None:
        self._unexpanded = x
        self.x = mixture.expand(x)
        self.mixture = mixture
        self._design = Latest[tuple[Array, Array]]()

    def unidentified(self, estimate: Estimate) -> Array | bool:
        """By draw, the rows that need a column which the draw has lost."""
        return estimate.draws is not None and estimate.draws.lacking(self._unexpanded)

    def _columns(self, sieve: Sieve) -> tuple[Array, Array]:
        return sieve.design(self.x)

    def _design_and_index(self, fit: PenalizedFit) -> tuple[Array, Array]:
        design, offset = self._design.get(fit.sieve, lambda: self._columns(fit.sieve))
        return design, offset + design @ fit.coef

    def _index_jacobian(self, fit: PenalizedFit) -> Array:
        """The derivatives of the index, with any level effects fitted again, (rows, fit.size)."""
        design, _ = self._design_and_index(fit)
        out = np.pad(design, ((0, 0), (0, fit.distribution.size)))
        effects = fit.sieve.level_effects
        if effects is not None and effects.loadings is not None and self.x.groups is not None:
            out -= summed_at(effects.loadings, self.x.groups)
        return out

    def _level_sd(self, fit: PenalizedFit) -> Array | None:
        """The standard error of each row's absorbed effects, taken as independent."""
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

    def value(self, fit: PenalizedFit) -> Array:
        location, scale = parameters_of(fit).error()
        _, index = self._design_and_index(fit)
        return scale * index + (location if self._has_intercept(fit.sieve) else 0.0)

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        _, index = self._design_and_index(fit)
        parameters = parameters_of(fit)
        _, scale = parameters.error()
        location_gradient, scale_gradient = parameters.error_jacobian()
        jacobian = np.outer(index, scale_gradient)
        if self._has_intercept(fit.sieve):
            jacobian += location_gradient
        jacobian += scale * self._index_jacobian(fit)
        level_sd = self._level_sd(fit)
        if level_sd is not None:
            level_sd = scale * level_sd
        return Linearisation(self.value(fit), jacobian, level_sd=level_sd)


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

    def value(self, fit: PenalizedFit) -> Array:
        _, index = self._design_and_index(fit)
        index = index.clip(-30, 30)
        log_lower = self.mixture.log_mean(fit.distribution.logcdf(index))
        log_upper = self.mixture.log_mean(fit.distribution.mirrored.logcdf(-index))
        # The nearer tail gives the quantile without rounding.
        in_tail = special.ndtri_exp(np.minimum(log_lower, log_upper))
        return np.copysign(in_tail, log_lower - log_upper)

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        values = self.value(fit)
        _, index = self._design_and_index(fit)
        index = index.clip(-30, 30)
        density = fit.distribution.pdf(index)
        of_probability = self._index_jacobian(fit) * density[:, None]
        of_probability[:, len(fit.coef) :] += fit.distribution.cdf_gradient(index)
        jacobian = self.mixture.mean(of_probability) / normal_density(values)[:, None]

        level_sd = self._level_sd(fit)
        if level_sd is not None:
            level_sd = self.mixture.mean(level_sd * density) / normal_density(values)
        return Linearisation(values, jacobian, level_sd=level_sd)


@dataclass(frozen=True)
class SummedProbability(Functional):
    """A weighted sum of probabilities. With weights of both signs, it is a difference of means.

    Each of the ``parts`` has some rows' design, offset and weights. They are iterated only once.
    """

    parts: Iterable[tuple[Array, Array, Array]]

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        n_coef = len(fit.coef)
        total = 0.0
        gradient = np.zeros(fit.size)
        for design, offset, weights in self.parts:
            index = offset + design @ fit.coef
            total += weights @ fit.distribution.cdf(index)
            gradient[:n_coef] += (weights * fit.distribution.pdf(index)) @ design
            gradient[n_coef:] += weights @ fit.distribution.cdf_gradient(index)
        return Linearisation(np.array([total]), gradient[None])

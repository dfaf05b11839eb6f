"""The public parameters, and the log-likelihood in terms of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from knpbinary._base.arrays import Array
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.sample import Sample

# F is put on Probit's scale at these distances from the normal quantile of the share of ones.
_MATCHED = np.linspace(-0.75, 0.75, 9)
# The step in a distribution's coefficients at which central differences are most accurate.
_STEP = 1e-5


def parameters_of(fit: PenalizedFit) -> Parameters:
    """The public parameters of a fit."""
    if not fit.sieve.special:
        return _ProbitScale(fit)
    return _UnitsOfV(fit) if fit.sieve.free_scale else _FixedScale(fit)


def loglike_rows(fit: PenalizedFit, sample: Sample, index: Array | None = None) -> Array:
    """Each row's weighted log-likelihood."""
    index = fit.index(sample.x) if index is None else index
    return -sample.trial_weights * fit.row_losses(sample.outcome.loss, sample, index)


class Parameters(ABC):
    """The map between a fit's internal coordinates and the public parameters.

    Attributes
    ----------
    n_front : int
        The number of parameters in ``params``.
    beta_columns, beta_positions : slice
        The linear columns that have a coefficient, and the positions of those among the parameters.
    constant : slice
        The position of the intercept or the error's location, if there is one.
    shape, linear : slice, ndarray
        The positions of the distribution's coefficients, and of the parameters in which the index
        is linear.
    to_units : ndarray, (p, p)
        The map from ``coef`` to the coefficients of the columns as given, at the internal scale.
    """

    fit: PenalizedFit
    n_front: int
    beta_columns: slice
    beta_positions: slice
    constant: slice
    shape: slice
    linear: Array
    to_units: Array

    @abstractmethod
    def names(self, exog: list[str]) -> list[str]:
        """The names of the parameters before those of g, from the model's ``exog_names``."""

    @abstractmethod
    def values(self) -> Array:
        """All parameters, those of g last."""

    @abstractmethod
    def jacobian(self) -> Array:
        """The derivatives of :meth:`values` in the internal coordinates."""

    @abstractmethod
    def error(self) -> tuple[float, float]:
        """The location and scale of the error."""

    @abstractmethod
    def error_jacobian(self) -> Array:
        """The derivatives of :meth:`error` in the internal coordinates, (2, fit.size)."""

    @abstractmethod
    def _coef(self, params: Array, distribution: UnitDistribution) -> Array:
        """The internal coefficients at these parameters, given the distribution that they imply."""

    @abstractmethod
    def _chain(self, params: Array, moved: PenalizedFit) -> Array:
        """Derivatives of the internal coordinates in the parameters."""

    def among_front(self, columns: Array) -> Array:
        """A mask of ``params``, (..., n_front), from a mask of the columns of v, z and w."""
        mask = np.zeros((*columns.shape[:-1], self.n_front), dtype=bool)
        mask[..., self.beta_positions] = columns[..., self.beta_columns]
        return mask

    def complete(self, params: ArrayLike) -> Array:
        """All parameters. If only those before g are given, g stays as fitted."""
        params = np.asarray(params, dtype=float)
        values = self.values()
        if params.shape not in ((self.n_front,), values.shape) or not np.isfinite(params).all():
            raise ValueError(
                f"Expected {self.n_front} finite parameters as in results.params, or {len(values)} "
                f"as in results.sieve_params; got shape {params.shape}."
            )
        return np.r_[params, values[len(params) :]]

    def _from_units(self) -> Array:
        """The inverse of ``to_units``, whose rows differ vastly in size."""
        rows = np.abs(self.to_units).max(axis=1, initial=0)
        return np.linalg.inv(self.to_units / rows[:, None]) / rows

    def at(self, params: ArrayLike) -> PenalizedFit:
        """The fit moved to the given parameters."""
        params = self.complete(params)
        if np.array_equal(params, self.values()):
            return self.fit
        distribution = self.fit.distribution.with_coefficients(params[self.shape])
        return replace(self.fit, coef=self._coef(params, distribution), distribution=distribution)

    def score_rows(self, params: Array, sample: Sample) -> Array:
        """Each row's weighted score in the given parameters."""
        size = len(params)
        moved = self.at(params)
        chain = self._chain(self.complete(params), moved)[:, :size]
        problem = moved.sieve.problem(sample, sample.likelihood()).held()
        weights = sample.trial_weights
        out = np.zeros((len(sample.y), size))
        for rows, scores in problem.scores(moved.coef, moved.distribution):
            out[rows] = -scores @ chain * weights[rows, None]
        return out

    def hessian(self, params: Array, sample: Sample) -> Array:
        """The Hessian of the log-likelihood in the given parameters."""
        size = len(params)
        moved = self.at(params)
        params = self.complete(params)
        problem = moved.sieve.problem(sample, sample.likelihood()).held()
        problem = replace(problem, weights=sample.trial_weights)
        loss = problem.loss(moved.coef, moved.distribution, "observed")
        chain = self._chain(params, moved)
        hessian = chain.T @ loss.hessian @ chain
        return -self._with_curvature(hessian, params, loss.gradient @ chain, sample)[:size, :size]

    def _with_curvature(
        self, hessian: Array, params: Array, gradient: Array, sample: Sample
    ) -> Array:
        """Add to ``chain.T @ H @ chain`` the term from the second derivatives of this map.

        ``gradient`` is that of the loss in all parameters.
        """
        distribution = self.at(params).distribution
        hessian[self.shape, self.shape] += distribution.coefficient_bend(gradient[self.shape])
        return hessian


class _UnitsOfV(Parameters):
    """Beta, the error's location and scale, the distribution's shape, and g, all in units of v.

    ``to_units @ coef`` is ``(1, beta, location, coefficients of g) / scale``.
    """

    def __init__(self, fit: PenalizedFit) -> None:
        self.fit = fit
        sieve = fit.sieve
        n_beta = len(sieve.linear.scale) - 1
        self._location = n_beta
        self._scale = n_beta + 1
        self.beta_columns = slice(1, n_beta + 1)
        self.beta_positions = slice(0, n_beta)
        self.constant = slice(n_beta, n_beta + 1)
        self.shape = slice(n_beta + 2, n_beta + 2 + fit.distribution.size)
        self.linear = np.r_[: self._scale, self.shape.stop : fit.size]
        self.n_front = self.shape.start + len(fit.distribution.coefficient_names)

        self.to_units = np.eye(len(fit.coef))
        self.to_units[: n_beta + 1] = 0.0
        self.to_units[range(n_beta + 1), range(1, n_beta + 2)] = 1 / sieve.linear.scale
        self.to_units[0] *= np.sign(fit.slope)
        self.to_units[n_beta + 1] = -sieve.origin

    def names(self, exog: list[str]) -> list[str]:
        return [*exog[1:], "error_loc", "error_scale", *self.fit.distribution.coefficient_names]

    def values(self) -> Array:
        out = np.empty(self.fit.size)
        scale = 1 / abs(self.fit.slope)
        out[self.linear] = (self.to_units @ self.fit.coef)[1:] * scale
        out[self._scale] = scale
        out[self.shape] = self.fit.distribution.coefficients
        return out

    def jacobian(self) -> Array:
        n_coef = len(self.fit.coef)
        scale = 1 / abs(self.fit.slope)
        out = np.zeros((self.fit.size, self.fit.size))
        out[self.linear, :n_coef] = self.to_units[1:] * scale
        # All but the shape are ratios to the coefficient of v.
        ratios = np.r_[self.linear, self._scale]
        out[ratios, :n_coef] -= np.outer(self.values()[ratios], self.to_units[0] * scale)
        out[self.shape, n_coef:] = self.fit.distribution.coefficient_jacobian()
        return out

    def error(self) -> tuple[float, float]:
        values = self.values()
        return float(values[self._location]), float(values[self._scale])

    def error_jacobian(self) -> Array:
        return self.jacobian()[[self._location, self._scale]]

    def _coef(self, params: Array, distribution: UnitDistribution) -> Array:
        if params[self._scale] == 0:
            raise ValueError("The parameter error_scale must not be zero.")
        return self._from_units() @ (np.r_[1.0, params[self.linear]] / params[self._scale])

    def _chain(self, params: Array, moved: PenalizedFit) -> Array:
        n_coef = len(moved.coef)
        scale = params[self._scale]
        out = np.zeros((len(params), len(params)))
        out[:n_coef, self.linear] = self._from_units()[:, 1:] / scale
        out[:n_coef, self._scale] = -moved.coef / scale
        out[n_coef:, self.shape] = np.linalg.inv(moved.distribution.coefficient_jacobian())
        return out

    def _with_curvature(
        self, hessian: Array, params: Array, gradient: Array, sample: Sample
    ) -> Array:
        # The index is linear in the parameters but for the division by the scale.
        ratios = np.r_[self.linear, self._scale]
        added = np.zeros_like(hessian)
        added[self._scale, ratios] = -gradient[ratios] / params[self._scale]
        return super()._with_curvature(hessian + added + added.T, params, gradient, sample)


class _FixedScale(Parameters):
    """The paper's beta, tau and g. Its error has no location or scale to estimate."""

    def __init__(self, fit: PenalizedFit) -> None:
        self.fit = fit
        n_beta = len(fit.sieve.linear.scale) - 1
        self.beta_columns = slice(1, n_beta + 1)
        self.beta_positions = slice(0, n_beta)
        self.constant = slice(0)
        self.shape = slice(n_beta, n_beta + fit.distribution.size)
        self.linear = np.r_[:n_beta, self.shape.stop : fit.size]
        self.n_front = n_beta + len(fit.distribution.coefficient_names)
        self.to_units = np.eye(len(fit.coef))
        self.to_units[range(n_beta), range(n_beta)] = 1 / fit.sieve.linear.scale[1:]

    def names(self, exog: list[str]) -> list[str]:
        return exog[1:] + self.fit.distribution.coefficient_names

    def values(self) -> Array:
        out = np.empty(self.fit.size)
        out[self.linear] = self.to_units @ self.fit.coef
        out[self.shape] = self.fit.distribution.coefficients
        return out

    def jacobian(self) -> Array:
        n_coef = len(self.fit.coef)
        out = np.zeros((self.fit.size, self.fit.size))
        out[self.linear, :n_coef] = self.to_units
        out[self.shape, n_coef:] = self.fit.distribution.coefficient_jacobian()
        return out

    def error(self) -> tuple[float, float]:
        return 0.0, 1.0

    def error_jacobian(self) -> Array:
        return np.zeros((2, self.fit.size))

    def _coef(self, params: Array, distribution: UnitDistribution) -> Array:
        return self._from_units() @ params[self.linear]

    def _chain(self, params: Array, moved: PenalizedFit) -> Array:
        n_coef = len(moved.coef)
        out = np.zeros((len(params), len(params)))
        out[:n_coef, self.linear] = self._from_units()
        out[n_coef:, self.shape] = np.linalg.inv(moved.distribution.coefficient_jacobian())
        return out


class _ProbitScale(Parameters):
    """An intercept, beta, the distribution's shape, and g, in a model without a special regressor.

    The error's location and scale are those at which its quantiles are closest, by least squares,
    to the standard normal's around the share of ones. The data always identify F there.
    """

    def __init__(self, fit: PenalizedFit) -> None:
        self.fit = fit
        sieve = fit.sieve
        k = len(sieve.linear.scale)
        p = len(fit.coef)
        self.n_front = k + 1 + len(fit.distribution.coefficient_names)
        self.beta_columns = slice(0, k)
        self.beta_positions = slice(1, k + 1)
        self.constant = slice(1)
        self.shape = slice(k + 1, k + 1 + fit.distribution.size)
        self.linear = np.r_[: k + 1, self.shape.stop : fit.size]
        self.to_units = np.eye(p)
        self.to_units[range(1, k + 1), range(1, k + 1)] = 1 / sieve.linear.scale
        self.to_units[0] = sieve.origin

    def _matched(self, distribution: UnitDistribution) -> tuple[float, float, Array]:
        """The error's location and scale, and their derivatives in the distribution's shape."""
        if not distribution.size:
            return 0.0, 1.0, np.zeros((2, 0))
        point = float(self.fit.sieve.probit_point or 0.0)
        u = distribution.ppf(special.ndtr(point + _MATCHED))
        u_gradient = -distribution.cdf_gradient(u) / distribution.pdf(u)[:, None]
        scale = _MATCHED @ _MATCHED / (_MATCHED @ u)
        location = point - scale * u.mean()
        scale_gradient = -scale * (_MATCHED @ u_gradient) / (_MATCHED @ u)
        location_gradient = -scale_gradient * u.mean() - scale * u_gradient.mean(axis=0)
        return float(location), float(scale), np.array([location_gradient, scale_gradient])

    def names(self, exog: list[str]) -> list[str]:
        return exog + self.fit.distribution.coefficient_names

    def values(self) -> Array:
        out = np.empty(self.fit.size)
        location, scale = self.error()
        out[self.linear] = scale * self.to_units @ self.fit.coef
        out[self.shape] = self.fit.distribution.coefficients
        out[0] += location
        return out

    def jacobian(self) -> Array:
        fit = self.fit
        n_coef = len(fit.coef)
        _, scale = self.error()
        location_gradient, scale_gradient = self.error_jacobian()
        out = np.zeros((fit.size, fit.size))
        out[self.linear] = np.outer(self.to_units @ fit.coef, scale_gradient)
        out[self.linear, :n_coef] = scale * self.to_units
        out[self.shape, n_coef:] = fit.distribution.coefficient_jacobian()
        out[0] += location_gradient
        return out

    def error(self) -> tuple[float, float]:
        location, scale, _ = self._matched(self.fit.distribution)
        return location, scale

    def error_jacobian(self) -> Array:
        _, _, in_shape = self._matched(self.fit.distribution)
        return np.hstack([np.zeros((2, len(self.fit.coef))), in_shape])

    def _coef(self, params: Array, distribution: UnitDistribution) -> Array:
        location, scale, _ = self._matched(distribution)
        units = params[self.linear]
        units[0] -= location
        return self._from_units() @ units / scale

    def _chain(self, params: Array, moved: PenalizedFit) -> Array:
        return np.linalg.inv(_ProbitScale(moved).jacobian())

    def _with_curvature(
        self, hessian: Array, params: Array, gradient: Array, sample: Sample
    ) -> Array:
        # At a given shape the index is linear in the parameters, so only the shape's rows change.
        for j in range(self.shape.start, self.shape.stop):
            step = _STEP * (np.arange(len(params)) == j)
            below = self.score_rows(params - step, sample).sum(axis=0)
            above = self.score_rows(params + step, sample).sum(axis=0)
            hessian[j] = hessian[:, j] = (below - above) / (2 * _STEP)
        return hessian

"""The public parameters, in units of v, and the log-likelihood in terms of them.

They are beta, then the error's location and scale where those are free, then the law's
own coefficients, then the coefficients of g. Internally the index is ``u = design @ coef`` with
``to_units @ coef = (1, beta, location, coefficients of g) / scale``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from knpbinary._base.arrays import Array
from knpbinary._estimation.losses import LogLoss
from knpbinary._estimation.objective import Criterion
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit

_LIKELIHOOD = Criterion(LogLoss(), np.zeros(0))


class Parameters:
    """The map between a fit's internal coordinates and the public parameters."""

    def __init__(self, fit: Fit) -> None:
        self.fit, sieve = fit, fit.sieve
        self.free_scale, self.n_beta = sieve.free_scale, len(sieve.linear.scale) - 1
        k, p, order = self.n_beta, len(fit.coef), fit.law.size
        start = k + 2 * self.free_scale
        self.n_front, self.shape = (
            start + len(fit.law.coefficient_names),
            slice(start, start + order),
        )
        self.linear = np.r_[0 : k + self.free_scale, self.shape.stop : p + order]
        self.to_units = np.eye(p)
        if self.free_scale:
            self.to_units[: k + 2] = 0.0
            self.to_units[range(k + 1), range(1, k + 2)] = 1 / sieve.linear.scale
            self.to_units[0] *= np.sign(fit.slope)
            self.to_units[k + 1] = np.r_[
                -1.0, sieve.linear.center / sieve.linear.scale, -sieve.anchor
            ]
        else:
            self.to_units[range(k), range(k)] = 1 / sieve.linear.scale[1:]

    def names(self, beta: list[str]) -> list[str]:
        """The names of the parameters before those of g."""
        law = ["error_loc", "error_scale"] if self.free_scale else []
        return beta + law + self.fit.law.coefficient_names

    def values(self) -> Array:
        """All parameters, those of g last."""
        out, scale = np.empty(self.fit.size), 1 / abs(self.fit.slope)
        out[self.linear] = (self.to_units @ self.fit.coef)[int(self.free_scale) :] * scale
        out[self.shape] = self.fit.law.coefficients
        if self.free_scale:
            out[self.n_beta + 1] = scale
        return out

    def error(self) -> tuple[float, float]:
        """The location and scale of the error."""
        if not self.free_scale:
            return 0.0, 1.0
        location, scale = self.values()[self.n_beta : self.n_beta + 2]
        return float(location), float(scale)

    def jacobian(self) -> Array:
        """The derivatives of :meth:`values` in the internal coordinates."""
        values, p, law = self.values(), len(self.fit.coef), self.fit.law
        out, scale = np.zeros((len(values), len(values))), 1 / abs(self.fit.slope)
        out[self.linear, :p] = self.to_units[int(self.free_scale) :] * scale
        if self.free_scale:
            out[: self.n_beta + 2, :p] -= np.outer(
                values[: self.n_beta + 2], self.to_units[0] * scale
            )
            out[self.shape.stop :, :p] -= np.outer(
                values[self.shape.stop :], self.to_units[0] * scale
            )
        out[self.shape, p:] = law.coefficient_jacobian()
        return out

    def complete(self, params: ArrayLike) -> Array:
        """All parameters, from all or from those before g, which then stays as fitted."""
        params, values = np.asarray(params, dtype=float), self.values()
        if params.shape not in ((self.n_front,), values.shape) or not np.isfinite(params).all():
            raise ValueError(
                f"Expected {self.n_front} finite parameters as in results.params, or {len(values)} "
                f"as in results.sieve_params; got shape {params.shape}."
            )
        if self.free_scale and params[self.n_beta + 1] == 0:
            raise ValueError("The parameter error_scale must not be zero.")
        return np.r_[params, values[len(params) :]]

    def _from_units(self) -> Array:
        rows = np.abs(self.to_units).max(axis=1, initial=0)
        return np.linalg.inv(self.to_units / rows[:, None]) / rows

    def at(self, params: ArrayLike) -> Fit:
        """The fit moved to the given parameters."""
        params = self.complete(params)
        if np.array_equal(params, self.values()):
            return self.fit
        units = params[self.linear]
        if self.free_scale:
            units = np.r_[1.0, units] / params[self.n_beta + 1]
        law = self.fit.law.with_coefficients(params[self.shape])
        return replace(self.fit, coef=self._from_units() @ units, law=law)

    def _chain(self, params: Array, moved: Fit) -> Array:
        """Derivatives of the internal coordinates in the parameters."""
        p, out = len(moved.coef), np.zeros((len(params), len(params)))
        scale = params[self.n_beta + 1] if self.free_scale else 1.0
        out[:p, self.linear] = self._from_units()[:, int(self.free_scale) :] / scale
        if self.free_scale:
            out[:p, self.n_beta + 1] = -moved.coef / scale
        out[p:, self.shape] = np.linalg.inv(moved.law.coefficient_jacobian())
        return out

    def score_rows(self, params: Array, sample: Sample) -> Array:
        """Each row's weighted score in the given parameters."""
        size, moved = len(params), self.at(params)
        chain = self._chain(self.complete(params), moved)[:, :size]
        problem, out = moved.sieve.problem(sample, _LIKELIHOOD), np.empty((len(sample.y), size))
        for rows, terms, jacobian in problem.linearised(moved.coef, moved.law):
            out[rows] = jacobian @ chain * (-sample.weights[rows] * terms.first)[:, None]
        return out

    def hessian(self, params: Array, sample: Sample) -> Array:
        """The Hessian of the log-likelihood in the given parameters."""
        size, moved, params = len(params), self.at(params), self.complete(params)
        point = moved.sieve.problem(sample, _LIKELIHOOD).loss(moved.coef, moved.law, "observed")
        chain = self._chain(params, moved)
        gradient, bend = point.gradient @ chain, np.zeros_like(chain)
        if self.free_scale:
            # The index is linear in the parameters but for the division by the scale.
            j = self.n_beta + 1
            bend[j, np.r_[self.linear, j]] = -gradient[np.r_[self.linear, j]] / params[j]
            bend = bend + bend.T
        bend[self.shape, self.shape] = moved.law.coefficient_bend(gradient[self.shape])
        return -(chain.T @ point.hessian @ chain + bend)[:size, :size]


def loglike_rows(fit: Fit, sample: Sample, index: Array | None = None) -> Array:
    """Each row's weighted log-likelihood."""
    index = fit.index(sample.x) if index is None else index
    return -sample.weights * LogLoss().reported(fit.law, index, sample.y)

"""What the package asks of an error distribution, and those that have no shape to estimate.

A distribution has unit scale: the location and scale of the error belong to the index. Its shape is
described by ``size`` local coordinates, which are zero at the distribution itself. Every derivative
"in the shape" is in those coordinates, and :meth:`UnitDistribution.moved` takes a step in them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import integrate, signal, special

from knpbinary._base.arrays import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
# Beyond this the probability is 0 or 1 to any precision, and a Hermite distribution's powers stay
# finite.
INDEX_LIMIT = 1e6
# Up to here, a plain quotient gives the Mills ratio to rounding, and is the quicker way.
_FAR = 8.0
# A peak counts if it stands above the dip beside it by this share of the highest.
_PROMINENCE = 0.02


def normal_density(u: Array) -> Array:
    """The standard normal density."""
    return np.exp(-0.5 * u * u - LOG_ROOT_2PI)


def mills_ratio(u: Array) -> Array:
    """The normal mass beyond ``u``, on the side away from zero, over the density at ``u``."""
    size = np.abs(u)
    near = np.minimum(size, _FAR)
    ratio = special.ndtr(-near) * np.exp(0.5 * near * near + LOG_ROOT_2PI)
    if (far := size > _FAR).any():
        ratio = np.asarray(ratio)
        ratio[far] = special.erfcx(np.asarray(size)[far] * np.sqrt(0.5)) * np.sqrt(np.pi / 2)
    return ratio


class SecondDerivatives(NamedTuple):
    """Weighted second derivatives of F, over the unit of an :class:`Expansion`.

    They are in the index twice, (n,); in shape and index, (size, n); and in the shape twice,
    summed over the rows, (size, size).
    """

    along: Array
    mixed: Array
    shape: Array


class Expansion(NamedTuple):
    """F and its derivatives at some points, each over a ``unit`` so that none underflows.

    Attributes
    ----------
    lower : ndarray of bool, (n,)
        Whether ``tail`` is F, or else 1 - F.
    log_unit, tail, density : ndarray, (n,)
    gradient : ndarray, (size, n)
        The derivatives of F in the shape.
    second_derivatives : callable
        From a weight for each point to the second derivatives.
    """

    lower: Array
    log_unit: Array
    tail: Array
    density: Array
    gradient: Array
    second_derivatives: Callable[[Array], SecondDerivatives]


class Penalty(NamedTuple):
    """A penalty with its gradient. ``diagonal`` stands for its curvature, as a prior precision."""

    value: float
    gradient: Array
    diagonal: Array


class UnitDistribution(ABC):
    """An error distribution of unit scale.

    A subclass must give the abstract members, which describe one fixed distribution. One with a
    shape to estimate also overrides :attr:`coefficients`, :meth:`with_coefficients` and the two
    gradients. By default its coefficients are its shape coordinates, and get a ridge penalty.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """The family, such as ``"normal"``, ``"smooth"`` or ``"hermite"``."""

    @abstractmethod
    def cdf(self, u: Array) -> Array:
        """The distribution function F."""

    @abstractmethod
    def logcdf(self, u: Array) -> Array:
        """The log of F, accurate in both tails."""

    @abstractmethod
    def pdf(self, u: Array) -> Array:
        """The density."""

    @abstractmethod
    def logpdf(self, u: Array) -> Array:
        """The log of the density."""

    @abstractmethod
    def pdf_slope(self, u: Array) -> Array:
        """The derivative of the density."""

    @abstractmethod
    def ppf(self, level: Array) -> Array:
        """The quantile function."""

    @property
    @abstractmethod
    def mirrored(self) -> UnitDistribution:
        """The distribution of ``-u``, whose lower tail is this one's upper tail."""

    @abstractmethod
    def expand(self, u: Array) -> Expansion:
        """F and its derivatives at the points ``u``, in the form that a loss needs."""

    @property
    def description(self) -> str:
        """The family, as a summary names it."""
        return self.name

    @property
    def rescales_index(self) -> bool:
        """Whether a change in the shape also changes the scale of the index by much."""
        return False

    def moment(self, power: int, center: float = 0.0) -> float:
        """``E (u - center)**power``."""
        moment, _ = integrate.quad(
            lambda u: (u - center) ** power * self.pdf(np.array(u)), -np.inf, np.inf
        )
        return float(moment)

    def outline(self) -> Array:
        """Increasing points that are close enough to show every turn of the density."""
        return self.ppf(special.ndtr(np.linspace(-6, 6, 241)))

    # The shape.

    @property
    def coefficients(self) -> Array:
        """The shape as ``sieve_params`` reports it, (size,)."""
        return np.zeros(0)

    @property
    def size(self) -> int:
        """The number of shape coordinates."""
        return len(self.coefficients)

    @property
    def coefficient_names(self) -> list[str]:
        """The coefficients' names, or none if they mean nothing one by one."""
        return []

    def with_coefficients(self, coefficients: Array) -> UnitDistribution:
        """The distribution of this family that has the given coefficients."""
        return self

    def moved(self, step: Array) -> UnitDistribution:
        """The distribution one step away in the shape."""
        return self.with_coefficients(self.coefficients + step)

    def cdf_gradient(self, u: Array) -> Array:
        """Derivatives of F in the shape, (n, size)."""
        return np.zeros((len(u), 0))

    def pdf_gradient(self, u: Array) -> Array:
        """Derivatives of the density in the shape, (n, size)."""
        return np.zeros((len(u), 0))

    def coefficient_jacobian(self) -> Array:
        """Derivatives of the coefficients in the shape, (size, size)."""
        return np.eye(self.size)

    def coefficient_bend(self, gradient: Array) -> Array:
        """The chain rule's second-order term as a Hessian moves from shape to coefficients.

        ``gradient`` is the gradient in the coefficients. The result is (size, size).
        """
        return np.zeros((self.size, self.size))

    def penalty(self, weight: float | Array) -> Penalty:
        """The penalty on the shape, at one weight or at one for each coordinate."""
        precision = weight * np.ones(self.size)
        shape = self.coefficients
        return Penalty(0.5 * precision @ shape**2, precision * shape, precision)

    def penalty_bend(self, weight: float | Array) -> Array:
        """The exact Hessian of :meth:`penalty` less its ``diagonal``, (size, size)."""
        return np.zeros((self.size, self.size))

    def prior_step(self, weight: float | Array, rng: np.random.Generator) -> Array | None:
        """A shape drawn from the prior that the penalty stands for; None if it is no prior."""
        return None

    # Summaries that hold for any subclass.

    def as_normal(self) -> tuple[float, float]:
        """The mean and deviation of the normal with the same median and central 90% range."""
        low, middle, high = self.ppf(np.array([0.05, 0.5, 0.95]))
        return middle, (high - low) / (2 * special.ndtri(0.95))

    def dips(self, prominence: float = _PROMINENCE) -> Array:
        """The lowest points between the peaks that a reader of the density's plot would see."""
        points = self.outline()
        # The padding lets a peak lie at either end.
        density = np.pad(self.pdf(points), 1)
        peaks, _ = signal.find_peaks(density, prominence=prominence * density.max())
        lowest = [left + density[left:right].argmin() for left, right in pairwise(peaks)]
        return points[np.array(lowest, dtype=int) - 1]


class _Identity(UnitDistribution):
    """Stands in for F in the linear probability model, where the probability is the index.

    That model is fitted by least squares, and so needs no likelihood.
    """

    @property
    def name(self) -> str:
        return "identity"

    def cdf(self, u: Array) -> Array:
        return u

    def logcdf(self, u: Array) -> Array:
        return np.log(u)

    def pdf(self, u: Array) -> Array:
        return np.ones_like(u)

    def logpdf(self, u: Array) -> Array:
        return np.zeros_like(u)

    def pdf_slope(self, u: Array) -> Array:
        return np.zeros_like(u)

    def ppf(self, level: Array) -> Array:
        return level

    @property
    def mirrored(self) -> UnitDistribution:
        raise TypeError("The linear probability model has no tails.")

    def expand(self, u: Array) -> Expansion:
        """The identity in units of one, so that the expected information is least squares'."""
        no_shape = np.zeros((0, len(u)))
        half = np.full(len(u), 0.5)

        def second_derivatives(weights: Array) -> SecondDerivatives:
            return SecondDerivatives(np.zeros(len(u)), no_shape, no_shape[:, :0])

        lower = np.ones(len(u), dtype=bool)
        return Expansion(
            lower, np.zeros(len(u)), half, np.ones(len(u)), no_shape, second_derivatives
        )


class _Logistic(UnitDistribution):
    """Logit's distribution."""

    @property
    def name(self) -> str:
        return "logistic"

    def cdf(self, u: Array) -> Array:
        return special.expit(u)

    def logcdf(self, u: Array) -> Array:
        return special.log_expit(u)

    def pdf(self, u: Array) -> Array:
        return special.expit(u) * special.expit(-u)

    def logpdf(self, u: Array) -> Array:
        return special.log_expit(u) + special.log_expit(-u)

    def pdf_slope(self, u: Array) -> Array:
        return -self.pdf(u) * np.tanh(u / 2)

    def ppf(self, level: Array) -> Array:
        return special.logit(level)

    @property
    def mirrored(self) -> Self:
        return self

    def expand(self, u: Array) -> Expansion:
        """F and its derivatives, in units of the density."""
        no_shape = np.zeros((0, len(u)))

        def second_derivatives(weights: Array) -> SecondDerivatives:
            return SecondDerivatives(-weights * np.tanh(u / 2), no_shape, no_shape[:, :0])

        tail = 1 + np.exp(-np.abs(u))
        density = np.ones_like(u)
        return Expansion(np.signbit(u), self.logpdf(u), tail, density, no_shape, second_derivatives)


IDENTITY = _Identity()
LOGISTIC = _Logistic()

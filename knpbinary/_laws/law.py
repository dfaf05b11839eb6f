"""What the rest of the package asks of an error law.

A law has unit scale: the location and scale of the error belong to the index. Its shape is
described by ``size`` local coordinates, which are zero at the law itself. Every derivative
"in the shape" is in those coordinates, and :meth:`Law.moved` takes a step in them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array

LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


def normal_density(u: Array) -> Array:
    """The standard normal density."""
    return np.exp(-0.5 * u * u - LOG_ROOT_2PI)


def mills_ratio(u: Array) -> Array:
    """The normal mass beyond ``u``, on the side away from zero, over the density at ``u``."""
    ratio = special.erfcx(np.abs(u) * np.sqrt(0.5))
    ratio *= np.sqrt(np.pi / 2)
    return ratio


class Bends(NamedTuple):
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
    bends : callable
        From a weight for each point to the second derivatives.
    """

    lower: Array
    log_unit: Array
    tail: Array
    density: Array
    gradient: Array
    bends: Callable[[Array], Bends]


class Penalty(NamedTuple):
    """A penalty with its gradient. ``diagonal`` stands for its curvature, as a prior precision."""

    value: float
    gradient: Array
    diagonal: Array


class Law(ABC):
    """An error law that can be fitted and reported."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of shape coordinates."""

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
    def pdf_slope(self, u: Array) -> Array:
        """The derivative of the density."""

    @abstractmethod
    def cdf_gradient(self, u: Array) -> Array:
        """Derivatives of F in the shape, (n, size)."""

    @abstractmethod
    def pdf_gradient(self, u: Array) -> Array:
        """Derivatives of the density in the shape, (n, size)."""

    @abstractmethod
    def expand(self, u: Array) -> Expansion:
        """What a loss needs at the points ``u``."""

    @abstractmethod
    def moved(self, step: Array) -> Law:
        """The law one step away in the shape."""

    @abstractmethod
    def penalty(self, weight: float) -> Penalty:
        """The penalty, at this weight, on the departure from the normal law."""

    @abstractmethod
    def penalty_bend(self, weight: float) -> Array:
        """The exact Hessian of :meth:`penalty` less its ``diagonal``, (size, size)."""

    @property
    @abstractmethod
    def coefficients(self) -> Array:
        """The shape as ``params`` reports it, (size,)."""

    @property
    @abstractmethod
    def coefficient_names(self) -> list[str]:
        """Their names in ``params``."""

    @abstractmethod
    def with_coefficients(self, coefficients: Array) -> Law:
        """The law of this family that has the given coefficients."""

    @abstractmethod
    def coefficient_jacobian(self) -> Array:
        """Derivatives of the coefficients in the shape, (size, size)."""

    @abstractmethod
    def coefficient_bend(self, gradient: Array) -> Array:
        """What the chain rule adds to a Hessian in the coefficients, given the gradient in them."""

    @abstractmethod
    def logpdf(self, u: Array) -> Array:
        """The log of the density."""

    @property
    @abstractmethod
    def mirrored(self) -> Law:
        """The law of ``-u``, whose lower tail is this one's upper tail."""

    @abstractmethod
    def ppf(self, level: Array) -> Array:
        """The quantile function."""

    @abstractmethod
    def moment(self, power: int, center: float = 0.0) -> float:
        """``E (u - center)**power``."""

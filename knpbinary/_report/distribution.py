"""The fitted error distribution, with the methods of a frozen scipy distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from knpbinary._base.arguments import Seed
from knpbinary._base.arrays import Array
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._questions.error_distribution import (
    UnitError,
    cdf_table,
    identified_range,
    moments_extrapolate,
    quantile_table,
)
from knpbinary._report.effects import KNPEffects
from knpbinary._report.tables import Displayed, Report, Table, number

# The class of ``scipy.stats.norm()`` and its like, which scipy exports under no name.
_FrozenDistribution: Any = type(stats.norm())


class ErrorDistribution(Displayed, _FrozenDistribution):
    """The distribution of the error, in units of the special regressor or else on Probit's scale.

    It is a frozen scipy distribution, with ``pdf``, ``cdf``, ``sf`` and their logs, ``ppf``,
    ``isf``, ``mean``, ``median``, ``var``, ``std``, ``moment``, ``expect``, ``entropy``,
    ``interval`` and ``support``.

    Attributes
    ----------
    loc, scale : float
        The error is ``loc + scale * u``, where u has the unit-scale distribution. For the normal
        and the smooth distribution, ``loc`` is the median.
    tau : ndarray
        Under a Hermite distribution, the density of u is proportional to
        ``(1 + tau[0] * u + tau[1] * u**2 + ...)**2 * phi(u)``. Under the others it is empty.
    identified : tuple of float
        The range in which the data identify the distribution: the central 98% of the fitted index.

    Notes
    -----
    The intervals use the covariance or the bootstrap draws of their result, and take the family of
    the distribution as known. ``bootstrap(refit="tuning")`` chooses it afresh in each draw.

    Without a special regressor, Probit's scale means that the error's quantiles are as close as
    they can be to the standard normal's. That is by least squares, at nine points within 0.75 of
    the normal quantile of the share of ones.
    """

    def __init__(
        self,
        distribution: UnitDistribution,
        loc: float,
        scale: float,
        fitted: FittedModel | None = None,
    ) -> None:
        super().__init__(UnitError(distribution), loc=loc, scale=scale)
        self._distribution = distribution
        self.loc = loc
        self.scale = scale
        self._fitted = fitted
        self.tau = distribution.coefficients if distribution.coefficient_names else np.zeros(0)
        self.identified = (-np.inf, np.inf) if fitted is None else identified_range(fitted)

    @classmethod
    def _of(cls, fitted: FittedModel) -> ErrorDistribution:
        fit = fitted.main.reported
        location, scale = parameters_of(fit).error()
        return cls(fit.distribution, location, scale, fitted)

    def _display(self) -> Report:
        # Adding zero turns a rounded -0.0 into 0.0.
        skewness, kurtosis = np.round(self.stats("sk"), 4) + 0.0
        numbers = {
            "mean": self.mean(),
            "median": self.median(),
            "standard deviation": self.std(),
            "skewness": skewness,
            "excess kurtosis": kurtosis,
        }
        rows = [["family", self._distribution.description]]
        rows += [[name, number(value)] for name, value in numbers.items()]
        notes = []
        if self._fitted is not None:
            low, high = self.identified
            is_special = self._fitted.main.reported.sieve.special
            units = "In units of the special regressor" if is_special else "On Probit's scale"
            notes.append(f"{units}. The data identify it from {low:.4g} to {high:.4g}.")
            if self.extrapolates:
                notes.append("The moments extrapolate beyond that range.")
        return Report("Distribution of the error", [Table(rows)], notes)

    @property
    def extrapolates(self) -> bool:
        """Whether the moments rest largely on the distribution outside the ``identified`` range."""
        return moments_extrapolate(self, self.identified)

    def cdf_interval(self, x: ArrayLike) -> KNPEffects:
        """:meth:`cdf` at these points, with intervals that stay within 0 and 1.

        Parameters
        ----------
        x : array_like
            Points in the units of the error.

        Returns
        -------
        KNPEffects
            A row for each point.
        """
        points = np.ravel(np.asarray(x, dtype=float))
        if not len(points) or not np.isfinite(points).all():
            raise ValueError(f"x must be finite numbers in the units of the index, not {x!r}.")
        return KNPEffects(cdf_table(self._fit_for_intervals(), points))

    def ppf_interval(self, q: ArrayLike) -> KNPEffects:
        """:meth:`ppf` at these levels, with intervals.

        Parameters
        ----------
        q : array_like
            Probabilities, from 0 to 1.

        Returns
        -------
        KNPEffects
            A row for each level.
        """
        levels = np.ravel(np.asarray(q, dtype=float))
        if not len(levels) or not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"q must lie between 0 and 1, as in 0.5 for the median: got {q!r}.")
        return KNPEffects(quantile_table(self._fit_for_intervals(), levels))

    def _fit_for_intervals(self) -> FittedModel:
        if self._fitted is None:
            raise ValueError("Intervals need a fit. Use the error_dist of a result.")
        return self._fitted

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Seed = None,
        *,
        rng: Seed = None,
    ) -> Array:
        """Random draws, from a seed or generator given under either name.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the draws. By default there is one.
        random_state : int or numpy.random.Generator, optional
            The source of the draws, under scipy's name.
        rng : int or numpy.random.Generator, optional
            The source of the draws.

        Returns
        -------
        ndarray
            The draws.
        """
        source: Any = random_state if rng is None else rng
        if not isinstance(source, np.random.RandomState):
            source = np.random.default_rng(source)
        return self.ppf(source.uniform(size=size))

    def stats(self, moments: str = "mv") -> tuple[float, ...]:
        """Those of mean (m), variance (v), skewness (s) and excess kurtosis (k) that are named.

        Parameters
        ----------
        moments : str
            Any of the letters in ``"mvsk"``.

        Returns
        -------
        tuple of float
            The moments, always in the order m, v, s, k.
        """
        found = super().stats(moments)
        return found if isinstance(found, tuple) else (found,)

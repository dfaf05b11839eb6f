"""The paper's simulation designs, with their true functions and effects.

The outcome is ``1{v + g(w) - error > 0}`` with standard normal v. Designs I to IV and the
errors are from Yan (arXiv 2410.15734), design IV as it is printed there. Design V adds
interactions.

======  ==================  ================================================================
design  w                   g
======  ==================  ================================================================
I       uniform on [-2, 2]  ``w``
II      uniform on [-2, 2]  ``w**2 / 2 + sin(pi * w)``
III     ten, on [0, 1]      ``sum(beta * w)``
IV      ten, on [0, 1]      ``sum(beta * (w**2 / 2 + sin(pi * w)))``
V       ten, on [0, 1]      ``2 * sin(pi * w1 * w2) + 8 * (w3 - 0.5) * (w4 - 0.5) - w5``
======  ==================  ================================================================

Error A is standard normal. Error B is N(-3, 1) with probability 1/4 and N(2, 1) otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from knpbinary._base.arguments import Seed
from knpbinary._base.arrays import Array

__all__ = ["DESIGNS", "Design"]

DESIGNS = tuple(g + error for g in ("I", "II", "III", "IV", "V") for error in "AB")
_BETA = np.array([0.63, 0.81, -0.75, 0.83, 0.26, -0.80, -0.44, 0.09, 0.92, 0.93])
# Means and probabilities of the unit-variance normal components.
_MIXTURES = {"A": ([0.0], [1.0]), "B": ([-3.0, 2.0], [0.25, 0.75])}


@dataclass(frozen=True)
class Design:
    """One design, named as in :data:`DESIGNS`.

    Examples
    --------
    >>> design = Design("IIB")
    >>> data = design.sample(2000, rng=0)
    >>> design.formula
    'y ~ v | w1'
    """

    name: str

    def __post_init__(self) -> None:
        if self.name not in DESIGNS:
            raise ValueError(f"Unknown design {self.name!r}. Choose from {', '.join(DESIGNS)}.")

    @property
    def columns(self) -> list[str]:
        """The names of the columns of w."""
        return [f"w{j + 1}" for j in range(1 if self.name[:-1] in ("I", "II") else 10)]

    @property
    def formula(self) -> str:
        """The formula that fits a sample."""
        return "y ~ v | " + " + ".join(self.columns)

    def _from_unit(self, unit: Array) -> Array:
        """Points of the unit cube, moved to the range of the design's w."""
        return 4 * unit - 2 if len(self.columns) == 1 else unit

    def _matrix(self, w: pd.DataFrame | ArrayLike) -> Array:
        """Points as an array, (n, d), from a frame with the design's columns or from values."""
        w = np.asarray(w[self.columns] if isinstance(w, pd.DataFrame) else w, dtype=float)
        if w.ndim > 1 and w.shape[1] != len(self.columns):
            raise ValueError(f"Design {self.name} has {len(self.columns)} columns of w.")
        return w.reshape(-1, len(self.columns))

    def sample(self, n: int, rng: Seed = None) -> pd.DataFrame:
        """Draw ``n`` rows with the columns ``y``, ``v``, ``w1``, ... from a seed or generator.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or numpy.random.Generator, optional
            The source of the draws.

        Returns
        -------
        DataFrame
            The rows.
        """
        rng = np.random.default_rng(rng)
        v = rng.standard_normal(n)
        w = self._from_unit(rng.random((n, len(self.columns))))
        means, shares = _MIXTURES[self.name[-1]]
        error = rng.choice(means, n, p=shares) + rng.standard_normal(n)
        y = (v + self.g(w) > error).astype(int)
        return pd.DataFrame({"y": y, "v": v, **dict(zip(self.columns, w.T, strict=True))})

    def g(self, w: pd.DataFrame | ArrayLike) -> Array:
        """The true g at the rows of a frame or array. It is zero at w = 0, except in design V.

        Parameters
        ----------
        w : DataFrame or array_like
            Points, with the design's :attr:`columns`.

        Returns
        -------
        ndarray
            One value for each point.
        """
        w = self._matrix(w)
        kind = self.name[:-1]
        if kind == "V":
            product = (w[:, 2] - 0.5) * (w[:, 3] - 0.5)
            return 2 * np.sin(np.pi * w[:, 0] * w[:, 1]) + 8 * product - w[:, 4]
        parts = w if kind in ("I", "III") else w**2 / 2 + np.sin(np.pi * w)
        return parts[:, 0] if w.shape[1] == 1 else parts @ _BETA

    def g_gradient(self, w: pd.DataFrame | ArrayLike) -> Array:
        """The gradient of the true g, (n, d).

        Parameters
        ----------
        w : DataFrame or array_like
            Points, with the design's :attr:`columns`.

        Returns
        -------
        ndarray
            A row for each point, and a column for each variable.
        """
        w = self._matrix(w)
        kind = self.name[:-1]
        if kind == "V":
            out = np.zeros_like(w)
            out[:, :2] = 2 * np.pi * np.cos(np.pi * w[:, [0]] * w[:, [1]]) * w[:, [1, 0]]
            out[:, 2:4] = 8 * (w[:, [3, 2]] - 0.5)
            out[:, 4] = -1.0
            return out
        parts = np.ones_like(w) if kind in ("I", "III") else w + np.pi * np.cos(np.pi * w)
        return parts if w.shape[1] == 1 else parts * _BETA

    def error_cdf(self, u: ArrayLike) -> Array:
        """The distribution function of the error.

        Parameters
        ----------
        u : array_like
            Values of the error.

        Returns
        -------
        ndarray
            One value for each point.
        """
        means, shares = _MIXTURES[self.name[-1]]
        return stats.norm.cdf(np.subtract.outer(np.asarray(u), means)) @ shares

    def error_pdf(self, u: ArrayLike) -> Array:
        """The density of the error.

        Parameters
        ----------
        u : array_like
            Values of the error.

        Returns
        -------
        ndarray
            One value for each point.
        """
        means, shares = _MIXTURES[self.name[-1]]
        return stats.norm.pdf(np.subtract.outer(np.asarray(u), means)) @ shares

    def probability(self, data: pd.DataFrame) -> Array:
        """The true P(y = 1) at each row.

        Parameters
        ----------
        data : DataFrame
            Rows with the columns of :meth:`sample`.

        Returns
        -------
        ndarray
            One value for each row.
        """
        return self.error_cdf(data["v"].to_numpy() + self.g(data))

    def partial_effects(self, data: pd.DataFrame) -> pd.DataFrame:
        """The true derivative of the probability in v and each w, at each row.

        Parameters
        ----------
        data : DataFrame
            Rows with the columns of :meth:`sample`.

        Returns
        -------
        DataFrame
            A column for v, and for each column of w.
        """
        density = self.error_pdf(data["v"].to_numpy() + self.g(data))
        slopes = np.column_stack([np.ones(len(data)), self.g_gradient(data)])
        return pd.DataFrame(density[:, None] * slopes, data.index, ["v", *self.columns])

    def ape(self, where: str | None = None) -> pd.Series:
        """Population average effects, in the region of a query such as ``"w1 < 0.5"`` if given.

        The integral is taken over 2**18 Sobol points, and is good to about four decimals.

        Parameters
        ----------
        where : str, optional
            A query on the columns of :meth:`sample`.

        Returns
        -------
        Series
            One effect for v, and for each column of w.
        """
        unit = stats.qmc.Sobol(1 + len(self.columns), scramble=False).random_base2(18) + 2.0**-19
        data = pd.DataFrame(self._from_unit(unit[:, 1:]), columns=self.columns)
        data["v"] = stats.norm.ppf(unit[:, 0])
        return self.partial_effects(data if where is None else data.query(where)).mean()

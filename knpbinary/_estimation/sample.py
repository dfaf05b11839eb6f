"""The estimation sample as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from knpbinary._base.arrays import Array, Regressors
from knpbinary._sieves import landmarks

# Enough rows for an average to within a few percent.
_ROUGH_ROWS = 4000


@dataclass(frozen=True)
class Sample:
    """Rows that each stand for ``counts`` observations of weight ``sampling``.

    Sampling weights have mean one over the observations. ``groups`` numbers the clusters
    from zero. Without ``special``, the first linear column is a term like any other.
    """

    y: Array
    x: Regressors
    counts: Array
    sampling: Array
    groups: Array | None = None
    special: bool = True

    @cached_property
    def weights(self) -> Array:
        """Each row's weight in the loss."""
        return self.counts * self.sampling

    @property
    def nobs(self) -> float:
        """The number of observations, which is also their total weight."""
        return float(np.round(self.weights.sum(), 6))

    @property
    def weighted(self) -> bool:
        """Whether the sampling weights differ between rows."""
        return bool(np.ptp(self.sampling) > 0)

    def recount(self, counts: Array) -> Sample:
        """The sample with other counts, less the rows whose count is zero."""
        rows = np.flatnonzero(counts)
        groups = (
            None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]
        )
        y, x = self.y[rows], self.x.take(rows)
        return Sample(y, x, counts[rows], self.sampling[rows], groups, self.special)

    def thinned(self, key: Array) -> tuple[Array, Array]:
        """Rows for a rough average, and their weights: a systematic sample along ``key``."""
        order = np.argsort(key)
        return landmarks.thin(order, self.weights[order], _ROUGH_ROWS)

    def unit_sums(self, scores: Array, rows: slice = slice(None)) -> Array:
        """Weighted scores of independent units, whose Gram matrix estimates their sum's variance.

        With clusters there is a row per cluster, to be added up over all runs of ``rows``.
        """
        if self.groups is None:
            return scores * (np.sqrt(self.counts[rows]) * self.sampling[rows])[:, None]
        size = self.n_groups
        sums = [np.bincount(self.groups[rows], s * self.weights[rows], size) for s in scores.T]
        return np.array(sums).reshape(-1, size).T

    @cached_property
    def n_groups(self) -> int:
        """The number of clusters, or zero."""
        return 0 if self.groups is None else int(self.groups.max()) + 1

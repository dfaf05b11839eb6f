"""How rows were sampled together: in clusters, in two dimensions at once, or within strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array


class Category(NamedTuple):
    """A set of fixed effects: its ``variables``, and each row's level as a number from zero."""

    name: str
    variables: list[str]
    codes: Array

    @property
    def size(self) -> int:
        """The number of levels."""
        return int(self.codes.max()) + 1


def is_nested(values: Array, groups: Array) -> bool:
    """Whether some values never vary within the groups, which are numbered from zero."""
    one_row = np.zeros(groups.max() + 1, dtype=int)
    one_row[groups] = np.arange(len(groups))
    return bool(np.all(values == values[one_row[groups]]))


def _numbered(codes: Array) -> Array:
    """The same groups, numbered from zero without gaps."""
    _, numbers = np.unique(codes, return_inverse=True)
    return numbers


def _crossed(first: Array, second: Array) -> Array:
    """A code for each combination of two groupings that occurs."""
    return _numbered(first.astype(np.int64) * (second.max() + 1) + second)


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster in one or two ``dimensions``, and with one, each cluster's stratum if any.

    All are numbered from zero. Of two dimensions, the first has more clusters. ``empty`` counts,
    for each stratum, the further clusters that were sampled but have no row in use. A dimension
    whose ``shares`` is below 1 adds only that much of what it would add to a variance.
    """

    dimensions: tuple[Array, ...]
    strata: Array | None = None
    empty: Array | None = None
    shares: tuple[float, ...] | None = None

    @classmethod
    def of(
        cls,
        dimensions: Sequence[Array],
        strata: Array | None = None,
        shares: Sequence[float] | None = None,
    ) -> Clusters:
        """The clusters with these codes for the rows. A code may recur in another stratum."""
        if strata is None:
            numbered = [_numbered(codes) for codes in dimensions]
            order = sorted(range(len(numbered)), key=lambda k: -numbered[k].max())
            in_order = None if shares is None else tuple(shares[k] for k in order)
            return cls(tuple(numbered[k] for k in order), shares=in_order)
        units = _crossed(strata, dimensions[0])
        _, first_rows = np.unique(units, return_index=True)
        return cls((units,), _numbered(strata)[first_rows])

    def take(self, rows: Array) -> Clusters:
        """The clusters of some of the rows."""
        strata = None if self.strata is None else self.strata[self.dimensions[0][rows]]
        return Clusters.of([dimension[rows] for dimension in self.dimensions], strata, self.shares)

    @cached_property
    def sizes(self) -> list[int]:
        """The number of clusters in each dimension."""
        return [int(dimension.max()) + 1 for dimension in self.dimensions]

    @cached_property
    def partitions(self) -> list[tuple[float, Array]]:
        """Partitions of the rows whose variances, with these weights, add up to the design's.

        Two dimensions each count the pairs of rows that share both, so those are taken out once.
        """
        shares = self.shares or (1.0,) * len(self.dimensions)
        partitions = list(zip(shares, self.dimensions, strict=True))
        if len(self.dimensions) == 2:
            partitions.append((-min(shares), _crossed(*self.dimensions)))
        return partitions

    @property
    def row_share(self) -> float:
        """The weight that is left for the variance of independent rows."""
        return 1 - max(self.shares or (1.0,))

    @cached_property
    def stratum_sizes(self) -> Array:
        """The number of clusters that were sampled in each stratum, or in all if there are none."""
        if self.strata is None:
            return np.array(self.sizes[:1])
        in_use = np.bincount(self.strata)
        return in_use if self.empty is None else in_use + self.empty

    @cached_property
    def peers(self) -> Array:
        """For each cluster of the first dimension, the number of clusters in its stratum."""
        strata = np.zeros(self.sizes[0], dtype=int) if self.strata is None else self.strata
        return self.stratum_sizes[strata]

    @property
    def df(self) -> int:
        """The degrees of freedom of a variance: the clusters less the strata."""
        return max(self.sizes[-1] - len(self.stratum_sizes), 1)

    def dual(self, sums: Array) -> Array:
        """The matrix for which ``other.T @ dual(sums)`` is ``centred(other).T @ centred(sums)``."""
        peers = np.ones((1, 1)) if self.strata is None else self.peers[:, None]
        return self.centred(sums)[: len(sums)] * np.sqrt(peers / np.maximum(peers - 1, 1))

    def centred(self, sums: Array) -> Array:
        """The clusters' sums less their stratum's mean, scaled to undo the loss in variance.

        A cluster that is alone in its stratum stays as it is, which errs on the safe side. The
        empty clusters of a stratum follow as one further row.
        """
        if self.strata is None:
            return sums
        totals = np.zeros((self.strata.max() + 1, sums.shape[1]))
        np.add.at(totals, self.strata, sums)
        peers = self.peers[:, None]
        centred = (sums - totals[self.strata] / peers) * np.sqrt(peers / np.maximum(peers - 1, 1))
        centred = np.where(peers > 1, centred, sums)
        if self.empty is None:
            return centred
        sizes = self.stratum_sizes
        factors = np.sqrt(self.empty / (sizes * np.maximum(sizes - 1, 1)))
        return np.vstack([centred, -totals * factors[:, None]])

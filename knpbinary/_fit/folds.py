"""Cross-validation folds that keep clusters whole and treat counts as repeated rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._fit.sieve import oriented_scaling
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.landmarks import distinct_rows

FOLDS = 5


@dataclass(frozen=True)
class Folds:
    """Units in a queue, which are dealt to ``count`` folds in turn.

    A unit is a cluster, or else one observation. Equal rows form a cell. The units of a row's cell
    hold the places from ``first`` up to ``last`` in the queue, both (n,).
    """

    sample: Sample
    first: Array
    last: Array
    count: int

    def split(self, fold: int) -> tuple[Sample, Sample]:
        """The training sample and the held-out one."""

        def dealt_before(position: Array) -> Array:
            return (position - fold - 1) // self.count

        units_in_fold = dealt_before(self.last) - dealt_before(self.first)
        held_out = self.sample.counts * (units_in_fold / (self.last - self.first))
        return self.sample.recount(self.sample.counts - held_out), self.sample.recount(held_out)


def make_folds(sample: Sample, seed: int) -> Folds:
    """Deal clusters, or else observations, at random and stratum by stratum.

    Of two dimensions, the one with more clusters is dealt. The order of the rows plays no part.
    """
    clusters = sample.clusters
    if clusters is None:
        # Equal rows share a cell, whose code does not depend on the variables' units.
        x = np.hstack([sample.x.linear, sample.x.w])
        columns = [sample.y, oriented_scaling(x, sample)(x), sample.sampling_weights]
        if sample.x.offset is not None:
            columns.append(sample.x.offset)
        _, cells = distinct_rows(np.column_stack(columns + sample.outcome.columns()))
        units = np.rint(np.bincount(cells, sample.counts)).astype(np.int64).clip(1)
    else:
        cells = clusters.dimensions[0]
        units = np.ones(clusters.sizes[0], dtype=np.int64)
    queue = np.random.default_rng(seed).permutation(len(units))
    if clusters is not None and clusters.strata is not None:
        queue = queue[np.argsort(clusters.strata[queue], kind="stable")]
    last = np.empty_like(units)
    last[queue] = np.cumsum(units[queue])
    return Folds(sample, (last - units)[cells], last[cells], min(FOLDS, int(units.sum())))

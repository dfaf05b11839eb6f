"""Which rows a bootstrap draw holds, and the record of the draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from knpbinary._base.arrays import Array, chunks
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit


@dataclass(frozen=True)
class Draws:
    """The draws that succeeded.

    ``numbers`` and ``seed`` give back each draw's rows through :func:`resample`. ``lost`` marks,
    for each draw, the columns of v, z and w whose coefficients it could not identify.
    Deviations are multiplied by ``widening``, the correction for few clusters.
    """

    fits: list[Fit]
    numbers: Array
    lost: Array
    seed: int
    nrep: int
    interval: str
    refit: str
    widening: float

    def problems(self, names: list[str]) -> Iterator[str]:
        """What to warn of, given the names of v, z and w."""
        if failed := self.nrep - len(self.fits):
            yield (
                f"{failed} of {self.nrep} bootstrap draws failed: they did not converge, or "
                "drew one outcome only. The intervals rest on the others."
            )
        if lost := [
            f"{name!r} in {k}" for name, k in zip(names, self.lost.sum(axis=0), strict=True) if k
        ]:
            yield (
                f"Some bootstrap draws miss a rare category, and so cannot identify "
                f"{', '.join(lost)} of {self.nrep} draws. Those intervals rest on the others."
            )

    def batches(self, size: int) -> Iterator[list[list[int]]]:
        """For each run of draws on one sieve, their positions in batches."""
        for _, run in groupby(range(len(self.fits)), key=lambda k: id(self.fits[k].sieve)):
            positions = list(run)
            yield [positions[rows] for rows in chunks(len(positions), size)]


def _unit_counts(sample: Sample, seed: int, number: int) -> Array | None:
    """How often each cluster or observation is drawn; ``None`` if they are too many to list."""
    units = sample.n_groups or round(sample.nobs)
    if units > 10**7 and units > 10 * len(sample.y):
        return None
    # The raw stream is fixed across numpy versions, so saved results find their rows again.
    bits = np.random.PCG64([seed, int(number)]).random_raw(units)
    drawn = ((bits >> np.uint64(11)) * (units / 2.0**53)).astype(np.intp)
    return np.bincount(drawn, minlength=units).astype(float)


def resample(sample: Sample, seed: int, number: int) -> Array:
    """How often each row is drawn."""
    times = _unit_counts(sample, seed, number)
    if times is None:
        units, rng = round(sample.nobs), np.random.Generator(np.random.PCG64([seed, int(number)]))
        return rng.multinomial(units, sample.counts / units).astype(float)
    if sample.groups is not None:
        return times[sample.groups] * sample.counts
    if len(times) == len(sample.y):
        return times
    return np.add.reduceat(times, (np.cumsum(sample.counts) - sample.counts).astype(np.intp))


def drawn_units(sample: Sample, seed: int, number: int) -> Sample:
    """A draw in which the copies of a unit are one unit of greater weight.

    As separate observations, the tuning would take them for new evidence.
    """
    times = _unit_counts(sample, seed, number)
    if sample.groups is not None:
        return sample.recount(resample(sample, seed, number))
    if times is None:
        # Weighted by its copies, an observation has two of them on average.
        drawn = sample.recount(resample(sample, seed, number))
        return replace(drawn, counts=drawn.counts / 2, sampling=2 * drawn.sampling)
    rows = np.repeat(np.arange(len(sample.y)), sample.counts.astype(int))
    (rows, copies), counts = np.unique(
        [rows[times > 0], times[times > 0].astype(int)], axis=1, return_counts=True
    )
    y, x, sampling = sample.y[rows], sample.x.take(rows), copies * sample.sampling[rows]
    return Sample(y, x, 1.0 * counts, sampling, None, sample.special)

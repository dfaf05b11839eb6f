"""The record of a bootstrap, the rows that each draw holds, and what a draw cannot identify."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from knpbinary._base.arrays import Array, Regressors, chunks, is_two_valued
from knpbinary._base.notes import Note, phrase
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.sample import Sample, ScoreChunks
from knpbinary.exceptions import BootstrapWarning

# The most counts of rows in draws that are held at once.
_COUNTS_HELD = 4_000_000
#: Up to this many observations, or ten for each row, they are drawn one by one. Beyond, the rows'
#: counts are drawn from a multinomial distribution, at a cost that does not depend on them.
MAX_LISTED = 100_000

_FAILED_DRAWS = Note(
    "failed draws",
    "{failed} of {nrep} bootstrap draws failed: they did not converge, or drew one outcome only. "
    "The intervals rest on the others.",
    BootstrapWarning,
)
_LOST_COLUMNS = Note(
    "lost columns",
    "Some bootstrap draws miss a rare category, or have one outcome only in it, and so cannot "
    "identify {counts:few} of {nrep} draws. Intervals that need those coefficients rest on the "
    "other draws.",
    BootstrapWarning,
)


@dataclass(frozen=True)
class Draws:
    """The bootstrap draws that succeeded, out of ``nrep``.

    Attributes
    ----------
    fits : list of PenalizedFit
        Score draws have none, but ``steps`` from the estimate, (draws, fit.size).
    numbers, seed, max_listed
        They give back each draw's rows, through :func:`resample`.
    lost, local, usual : ndarray
        As in :class:`LosableColumns`. Score draws and formats 1 and 2 have only ``lost``.
    widening : float
        The factor on the deviations, for small samples and the :func:`damping`.
    """

    fits: list[PenalizedFit]
    numbers: Array
    lost: Array
    seed: int
    nrep: int
    interval: str
    refit: str
    widening: float
    steps: Array | None = None
    local: Array | None = None
    usual: Array | None = None
    max_listed: int = MAX_LISTED

    def counts(self, sample: Sample, position: int) -> Array:
        """How often the draw at this position has each row."""
        return resample(sample, self.seed, self.numbers[position], self.max_listed)

    def changes(self, sample: Sample, row_chunks: Callable[[], ScoreChunks]) -> Array:
        """How each draw changes the weighted sums of some terms by row, (draws, sums)."""
        positions = range(len(self.numbers))
        changes = []
        for batch in chunks(len(positions), batch_size(sample)):
            weights = np.array([self.counts(sample, position) for position in positions[batch]])
            weights -= sample.counts
            weights *= sample.sampling_weights
            changes.append(sum(weights[:, rows] @ terms for rows, terms in row_chunks()))
        return np.vstack(changes)

    @property
    def local_losses(self) -> Array:
        """The losses that matter only away from a column's ``usual`` value, (draws, columns)."""
        return np.zeros_like(self.lost) if self.local is None else self.local

    def lacking(self, x: Regressors) -> Array:
        """Whether each draw has lost a column that the prediction at each row needs."""
        if self.usual is None:
            return np.zeros((len(self.lost), len(x)), dtype=bool)
        unusual = np.array(x.columns) != self.usual[:, None]
        everywhere = (self.lost & ~self.local_losses).any(axis=1, keepdims=True)
        return everywhere | ((self.lost & self.local_losses) @ unusual)

    @property
    def failed(self) -> int:
        """The number of draws that gave no estimate."""
        return self.nrep - len(self.numbers)

    def notes(self, names: list[str]) -> Iterator[Note]:
        """The warnings of failed draws and lost columns, given the names of v, z and w."""
        if self.failed:
            yield _FAILED_DRAWS.of(failed=self.failed, nrep=self.nrep)
        counts = zip(names, self.lost.sum(axis=0), strict=True)
        lost = [
            phrase("{name!r} in {count}", name=name, count=count) for name, count in counts if count
        ]
        if lost:
            yield _LOST_COLUMNS.of(counts=lost, nrep=self.nrep)


def resample(sample: Sample, seed: int, number: int, max_listed: int = MAX_LISTED) -> Array:
    """How often the draw with this number has each row."""
    clusters = sample.clusters
    if clusters is not None:
        codes = clusters.dimensions
        if clusters.strata is not None:
            return _within_strata(clusters, seed, number)[codes[0]] * sample.counts
        weights = _times(seed, number, clusters.sizes[0])[codes[0]]
        if len(codes) > 1:
            # In two dimensions, a row's weight is the mean of a draw for each.
            second = _times(seed, number, clusters.sizes[1], 2)[codes[1]]
            weights = (weights + second) / 2
        return weights * sample.counts

    times = _unit_counts(sample, seed, number, max_listed)
    if times is None:
        units = round(sample.nobs)
        rng = np.random.Generator(np.random.PCG64([seed, int(number)]))
        return rng.multinomial(units, sample.counts / units).astype(float)
    if len(times) == len(sample.y):
        return times
    return np.add.reduceat(times, (np.cumsum(sample.counts) - sample.counts).astype(np.intp))


def drawn_units(sample: Sample, seed: int, number: int) -> Sample:
    """A draw in which the copies of a unit are one unit of greater weight.

    As separate observations, the tuning would take them for new evidence.
    """
    if sample.clusters is not None:
        return sample.recount(resample(sample, seed, number))
    times = _unit_counts(sample, seed, number)
    if times is None:
        # Weighted by its copies, an observation has two of them on average.
        drawn = sample.recount(resample(sample, seed, number))
        return replace(drawn, counts=drawn.counts / 2, sampling_weights=2 * drawn.sampling_weights)
    rows = np.repeat(np.arange(len(sample.y)), sample.counts.astype(int))
    was_drawn = times > 0
    pairs = [rows[was_drawn], times[was_drawn].astype(int)]
    (rows, copies), counts = np.unique(pairs, axis=1, return_counts=True)
    return replace(
        sample.take(rows),
        counts=1.0 * counts,
        sampling_weights=copies * sample.sampling_weights[rows],
    )


def damping(sample: Sample) -> float:
    """The factor by which deviations fall short, as two-way weights are a mean of two draws."""
    return 1.0 if sample.clusters is None else float(len(sample.clusters.dimensions))


def batch_size(sample: Sample) -> int:
    """The number of draws whose counts are held at once."""
    return max(_COUNTS_HELD // len(sample.y), 1)


def _unit_counts(
    sample: Sample, seed: int, number: int, max_listed: int = MAX_LISTED
) -> Array | None:
    """How often each observation is drawn; ``None`` if they are too many to list."""
    units = round(sample.nobs)
    return None if units > max(max_listed, 10 * len(sample.y)) else _times(seed, number, units)


def _within_strata(clusters: Clusters, seed: int, number: int) -> Array:
    """Rao and Wu's weights: one cluster fewer than each stratum has is drawn, and scaled up.

    A cluster that is alone in its stratum has the weight 0 or 2.
    """
    # All sampled clusters in the order of their strata, with the empty ones last in each.
    sizes = clusters.stratum_sizes
    peers = np.repeat(sizes, sizes)
    first_peer = np.repeat(np.cumsum(sizes) - sizes, sizes)
    rank = np.arange(len(peers)) - first_peer

    uniform = _uniforms(seed, number, len(peers)) / 2.0**53
    drawn = (first_peer + (uniform * peers).astype(np.intp))[rank > 0]
    scaled_times = np.bincount(drawn, minlength=len(peers)) * peers / np.maximum(peers - 1, 1)
    weights = np.where(peers > 1, scaled_times, 2.0 * (uniform < 0.5))
    in_use = np.bincount(np.asarray(clusters.strata))
    return weights[rank < np.repeat(in_use, sizes)]


def _times(seed: int, number: int, units: int, *stream: int) -> Array:
    """How often each unit comes up in as many draws with replacement."""
    drawn = (_uniforms(seed, number, units, *stream) * (units / 2.0**53)).astype(np.intp)
    return np.bincount(drawn, minlength=units).astype(float)


def _uniforms(seed: int, number: int, size: int, *stream: int) -> Array:
    # The raw stream is fixed across numpy versions, so saved results find their rows again.
    return np.random.PCG64([seed, int(number), *stream]).random_raw(size) >> np.uint64(11)


class LosableColumns:
    """The columns of v, z and w that mostly have one ``usual`` value, as dummies do.

    A draw has ``lost`` a column whose coefficient it cannot identify. A ``local`` loss matters only
    where the column leaves its usual value, as with the dummy of a missing level. Any other matters
    everywhere, as when the base level is missing.
    """

    def __init__(self, sample: Sample) -> None:
        columns = sample.x.columns
        self.usual = np.array([np.quantile(x, 0.5, method="lower") for x in columns])
        self._positions = [
            position
            for position, x in enumerate(columns)
            if is_two_valued(x) or np.mean(x == self.usual[position]) >= 0.5
        ]
        scaled = [(columns[j] - self.usual[j]) / np.ptp(columns[j]) for j in self._positions]
        self._design = np.column_stack([np.ones(len(sample.y)), *scaled])
        last = sample.y.copy()
        if (further := sample.outcome.further_answers()) is not None:
            last[further.rows] = further.y
        self._has_outcome = [np.minimum(sample.y, last) < 1, np.maximum(sample.y, last) > 0]
        self._in_sample, _ = self._unidentified(np.ones(len(sample.y), dtype=bool))

    def losses(self, counts: Array) -> tuple[Array, Array]:
        """Masks of the columns that a draw has lost and the sample has not, and of local losses."""
        lost, local = self._unidentified(counts > 0)
        return lost & ~self._in_sample, local

    def _unidentified(self, drawn: Array) -> tuple[Array, Array]:
        """A coefficient needs its column to vary by itself among the rows of each outcome."""
        lost = np.zeros(len(self.usual), dtype=bool)
        entangled = np.zeros(len(self.usual), dtype=bool)
        for has_outcome in self._has_outcome if self._positions else ():
            design = self._design[drawn & has_outcome]
            gram = design.T @ design
            values, vectors = np.linalg.eigh(gram)
            involved = np.abs(vectors[1:, values < 1e-9 * len(design)]).sum(axis=1) > 1e-4
            lost[self._positions] |= involved
            entangled[self._positions] |= involved & (gram.diagonal()[1:] > 0)
        return lost, lost & ~entangled

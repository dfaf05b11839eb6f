"""Blocks of columns that share a prior, and their penalties by marginal likelihood.

A block's coefficients are either absent or normal with one of a few variance profiles at
one of a few amplitudes. Given the other blocks, the quadratic (Laplace) approximation of
the likelihood gives each choice a marginal likelihood. The block's penalty is then set so
that each coefficient is shrunk as much as it is on average over the choices. Blocks of one
kind share what they find, through a common prior that is itself averaged over.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array
from knpbinary._fit.sieve import Basis

# A column leaves at this fraction of its kind's entry share, so that it does not flicker.
_LEAVE = 0.4
# A coefficient's prior variance before the first update: loose for a standardised column.
_FIRST_VARIANCE = 0.05

# The standard deviations that a block may add to the index: from dominant to undetectable.
_AMPLITUDES = 6.0 * 0.6 ** np.arange(16)
#: The shares of the blocks of one kind that may be present.
RATES = np.array([1e-5, 0.01, 0.05, 0.2, 0.5, 0.98])
# Amplitudes below this over the root of n cannot be told from absence, and get little weight.
_DETECTABLE = 3.0
# The prior probability that blocks of a kind are alike in size and smoothness, and the share
# of them that may still differ.
_ALIKE = 0.7
_EXCEPTIONS = 0.03
# A coefficient's variance is its profile's times one of these, at even odds. Their mean is one.
_THIN = 0.02
_THICK = 1.98
# The least information and share of any column, which keep the variances finite.
MIN_INFORMATION = 1e-6
_MIN_SHARE = 1e-6


@dataclass(frozen=True)
class BlockKind:
    """All that the search needs to know of one kind of block.

    Blocks of a kind share a prior on how many of them are present, and on how large they are.

    Attributes
    ----------
    name : str
        As a saved result records it.
    presence : tuple of float
        The prior probability of each of ``shrinkage.RATES``, the share of blocks that is present.
    entry_share : float
        The share of its unpenalised size at which a column enters the design. Below it, the
        column would cost time and change next to nothing.
    is_smooth : bool
        Whether the columns are smooth functions, ordered by their roughness. Each may then be far
        smaller than its neighbours. Otherwise they are exchangeable.
    is_costly : bool
        Whether scoring the columns outside the design takes a pass that is worth sparing.
    """

    name: str
    presence: tuple[float, ...]
    entry_share: float
    is_smooth: bool = True
    is_costly: bool = False


class Placement(NamedTuple):
    """Which columns are in the design, their positions in it, and how often each has entered."""

    active: Array
    positions: Array
    entries: Array


class ColumnScores(NamedTuple):
    """Each column's score and information, net of the other blocks."""

    score: Array
    information: Array


class Shrinkage(NamedTuple):
    """A block's penalties, as the marginal likelihood last set them.

    Attributes
    ----------
    variance, share : ndarray, (size,)
        Each coefficient's prior variance, and the share of its unpenalised size that it keeps.
    thinning : ndarray, (size,)
        The factor by which ``variance`` departs from the block's smooth profile.
    profiles : ndarray, (profiles,)
        The posterior probability of each variance profile.
    support : ndarray or float
        The block's log marginal likelihood under each prior that its kind may have in common.
    """

    variance: Array
    share: Array
    thinning: Array
    profiles: Array
    support: Array | float


@dataclass(frozen=True)
class Block:
    """Columns that share a prior.

    Attributes
    ----------
    spectra : ndarray, (profiles, size)
        Relative variances of the coefficients.
    basis : callable
        The functions for some of the components; ``None`` for a linear term.
    screen : callable
        From the rows' working residuals and information to each column's score and information.
    pinned : int
        The leading columns that are always in the design.
    inflation : float
        How much clusters or weights inflate the variance of this block's score.
    """

    kind: BlockKind
    variables: tuple[int, ...]
    spectra: Array
    basis: Callable[[Array], Basis] | None
    screen: Callable[[Array, Array], tuple[Array, Array]] | None
    pinned: int
    inflation: float
    placement: Placement
    scores: ColumnScores
    shrinkage: Shrinkage

    @classmethod
    def fresh(
        cls,
        kind: BlockKind,
        variables: tuple[int, ...],
        spectra: Array,
        basis: Callable[[Array], Basis] | None = None,
        screen: Callable[[Array, Array], tuple[Array, Array]] | None = None,
        pinned: int = 0,
    ) -> Block:
        """A block about which nothing is known yet."""
        size = spectra.shape[1]
        active = np.arange(size) < pinned
        ones = np.ones(size)
        shrinkage = Shrinkage(
            variance=_FIRST_VARIANCE * ones,
            share=active.astype(float),
            thinning=ones,
            profiles=np.zeros(len(spectra)),
            support=0.0,
        )
        return cls(
            kind=kind,
            variables=variables,
            spectra=spectra / spectra.sum(axis=1, keepdims=True),
            basis=basis,
            screen=screen,
            pinned=pinned,
            inflation=1.0,
            placement=Placement(active, np.zeros(0, dtype=int), np.zeros(size, dtype=int)),
            scores=ColumnScores(np.zeros(size), ones),
            shrinkage=shrinkage,
        )

    @property
    def active(self) -> Array:
        """Which columns are in the design."""
        return self.placement.active

    @property
    def profile_variance(self) -> Array:
        """The prior variances without each coefficient's own factor."""
        return self.shrinkage.variance / self.shrinkage.thinning

    def wanted(self) -> Array:
        """A mask of the columns that belong in the design. To stop cycles, a re-entrant stays."""
        threshold = self.kind.entry_share * np.where(self.active, _LEAVE, 1.0)
        wanted = (self.shrinkage.share > threshold) | (self.placement.entries > 1)
        wanted[: self.pinned] = True
        return wanted

    def gain_from_entering(self) -> float:
        """The log-likelihood that the columns which are about to enter will add."""
        entering = self.wanted() & ~self.active
        shrunk_score = (self.shrinkage.share * self.scores.score)[entering]
        return float(np.sum(shrunk_score**2 / self.scores.information[entering]) / 2)

    def placed(self, active: Array, positions: Array) -> Block:
        """The block with these columns in the design."""
        entries = self.placement.entries + (active & ~self.active)
        return replace(self, placement=Placement(active, positions, entries))

    def rescaled(self, scale: float) -> Block:
        """The block for an index that is ``scale`` times as large."""
        variance = self.shrinkage.variance * scale**2
        return replace(self, shrinkage=self.shrinkage._replace(variance=variance))


def _updated(block: Block, score: Array, information: Array, priors: Array, belief: Array) -> Block:
    """The block with new variances, given its active columns' likelihood net of all other blocks.

    ``priors`` has the probabilities of its kind's :class:`_CommonPriors`, and ``belief`` their log
    weights given the other blocks.
    """
    active = block.active
    scores = ColumnScores(*(part.copy() for part in block.scores))
    scores.information[active] = np.maximum(information.diagonal(), MIN_INFORMATION)
    scores.score[active] = score
    prior_sds = np.sqrt(block.spectra / block.inflation)

    bayes_factors = _bayes_factors(block, prior_sds, scores, information)
    posterior = bayes_factors * (_relative(belief) @ priors)
    posterior /= posterior.sum()
    absent = posterior[0]
    present = posterior[1:]

    # With prior variance t and information h, the posterior mean loses 1 / (1 + t h) of its size.
    signal_to_noise = _AMPLITUDES[:, None, None] ** 2 * (prior_sds**2 * scores.information)
    lost_by_choice = 1 / (1 + signal_to_noise).reshape(-1, len(active))
    lost = absent + present @ lost_by_choice
    share = np.maximum(1 - lost, _MIN_SHARE)
    variance = share / (lost * scores.information)

    thinning = np.ones(len(active))
    if len(score) > 2 and block.kind.is_smooth:
        thinning[active] = _thinning(variance[active], score, information, block.inflation)
    shrinkage = Shrinkage(
        variance=variance * thinning,
        share=share,
        thinning=thinning,
        profiles=present.reshape(len(_AMPLITUDES), -1).sum(axis=0),
        support=np.log(priors @ bayes_factors),
    )
    return replace(block, scores=scores, shrinkage=shrinkage)


def _bayes_factors(
    block: Block, prior_sds: Array, scores: ColumnScores, information: Array
) -> Array:
    """The relative marginal likelihood of absence, and then of each amplitude with each profile.

    Along a direction with score s and information h, a prior variance t has the log Bayes factor
    ``(t s**2 / (1 + t h) - log(1 + t h)) / 2``. The active columns are rotated to such directions.
    The others count as uncorrelated, which they nearly are.
    """
    active = block.active
    scaled_information = prior_sds**2 * scores.information
    scaled_scores = prior_sds * scores.score
    if active.sum() > 1:
        joint = prior_sds[:, active, None] * information * prior_sds[:, None, active]
        values, vectors = np.linalg.eigh(joint)
        scaled_information[:, active] = np.maximum(values, 0.0)
        scaled_scores[:, active] = (scaled_scores[:, None, active] @ vectors)[:, 0]
    variances = _AMPLITUDES[:, None, None] ** 2
    widening = 1 + variances * scaled_information
    doubled = variances * (scaled_scores**2 / block.inflation) / widening - np.log(widening)
    return _relative(np.concatenate([[0.0], 0.5 * doubled.sum(axis=2).ravel()]))


def _relative(logs: Array) -> Array:
    """Weights from their logs, with the largest at one and none subnormal."""
    return np.exp(np.maximum(logs - logs.max(), -300.0))


def _thinning(variance: Array, score: Array, information: Array, inflation: float) -> Array:
    """Each coefficient's own factor on the block's variance profile.

    A profile is smooth in frequency, and real functions are not: a symmetric one has no odd
    components. So each coefficient is, at even odds, ten times smaller than the others.
    """
    # Each coefficient's information and squared z-ratio, with the others integrated out.
    covariance = np.linalg.inv(information + np.diag(1 / variance))
    own = np.maximum(1 / covariance.diagonal() - 1 / variance, MIN_INFORMATION)
    z_squared = (covariance @ score / covariance.diagonal()) ** 2 / (own * inflation)

    def shrinkage_and_log_marginal(factor: float) -> tuple[Array, Array]:
        lost = 1 / (1 + factor * variance * own)
        return lost, 0.5 * (np.log(lost) - lost * z_squared)

    lost_if_thin, thin = shrinkage_and_log_marginal(_THIN)
    lost_if_thick, thick = shrinkage_and_log_marginal(_THICK)
    lost = lost_if_thin + (lost_if_thick - lost_if_thin) * special.expit(thick - thin)
    return np.clip((1 - lost) / (lost * own * variance), _THIN, _THICK)


class _CommonPriors(NamedTuple):
    """The priors that blocks of a kind may have in common.

    Each row of ``probabilities`` is one of them: the chance that a block is absent, and then that
    of each amplitude with each profile. ``log_weights`` is the prior over the rows.
    """

    probabilities: Array
    log_weights: Array


@lru_cache(maxsize=16)
def _common_priors(kind: BlockKind, n_profiles: int, nobs: float) -> _CommonPriors:
    """The common priors of a kind: each rate of presence, with each prior on a present block.

    That prior is either broad, or gathered around one amplitude and profile. The broad one is
    log-uniform over the amplitudes that the sample can detect.
    """
    detectable = 1 / (1 + (_DETECTABLE / (_AMPLITUDES * np.sqrt(nobs))) ** 4)
    broad = np.repeat(detectable / (1 + _AMPLITUDES**2), n_profiles)
    broad /= broad.sum()

    amplitude, profile = np.divmod(np.arange(len(broad)), n_profiles)
    squared_distance = np.subtract.outer(amplitude, amplitude) ** 2
    squared_distance += np.subtract.outer(profile, profile) ** 2
    near = np.exp(-squared_distance) * broad
    gathered = _EXCEPTIONS * broad + (1 - _EXCEPTIONS) * near / near.sum(axis=1, keepdims=True)

    if_present = np.vstack([broad, gathered])
    rates = np.repeat(RATES, len(if_present))[:, None]
    probabilities = np.hstack([1 - rates, rates * np.tile(if_present, (len(RATES), 1))])
    weights = np.outer(kind.presence, np.r_[1 - _ALIKE, _ALIKE * broad]).ravel()
    possible = weights > 0
    return _CommonPriors(probabilities[possible], np.log(weights[possible]))


def sweep(
    blocks: list[Block], unbuilt: dict[BlockKind, int], covariance: Array, mean: Array, nobs: float
) -> tuple[list[Block], Array]:
    """The blocks, each updated in turn, and the posterior mean under their new penalties.

    ``unbuilt`` counts the blocks of a kind that showed too little to be built, and so are absent.
    """
    # For each kind, the log posterior of its common priors.
    beliefs: dict[BlockKind, Array] = {}
    for block in blocks:
        if block.kind not in beliefs:
            priors = _common_priors(block.kind, len(block.spectra), nobs)
            log_absent = np.log(priors.probabilities[:, 0])
            beliefs[block.kind] = priors.log_weights + unbuilt.get(block.kind, 0) * log_absent
        beliefs[block.kind] += block.shrinkage.support

    covariance = covariance.copy()
    mean = mean.copy()
    updated = []
    for block in blocks:
        columns = block.placement.positions
        with_all = covariance[columns]
        own = with_all[:, columns]
        posterior_precision = np.linalg.inv(own)
        old_penalty = 1 / block.shrinkage.variance[block.active]
        score = posterior_precision @ mean[columns]
        information = posterior_precision - np.diag(old_penalty)

        priors = _common_priors(block.kind, len(block.spectra), nobs)
        from_others = beliefs[block.kind] - block.shrinkage.support
        new = _updated(block, score, information, priors.probabilities, from_others)
        updated.append(new)
        beliefs[block.kind] = from_others + new.shrinkage.support

        if len(columns):
            # Woodbury's identity for a change in the prior precision of these columns.
            added = (1 / new.shrinkage.variance[block.active] - old_penalty)[:, None]
            gain = np.linalg.solve(np.eye(len(columns)) + added * own, added * with_all)
            mean -= mean[columns] @ gain
            covariance -= with_all.T @ gain
    return updated, mean

"""Penalties by marginal likelihood, averaged over a grid of priors for each block.

A block's coefficients are either absent or normal with one of a few variance profiles at
one of a few amplitudes. Given the other blocks, the quadratic (Laplace) approximation of
the likelihood gives each choice a marginal likelihood. The block's penalty is then set so
that each coefficient is shrunk as much as it is on average over the choices. Blocks of one
kind share what they find, through a common prior that is itself averaged over.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from knpbinary._arrays import Array
from knpbinary._estimation.sieve import Basis

# The standard deviations that a block may add to the index.
AMPLITUDES = 6.0 * 0.6 ** np.arange(16)
# The share of the blocks of one kind that are present, and its prior for each kind.
RATES = np.array([1e-5, 0.01, 0.05, 0.2, 0.5, 0.98])
RATE_PRIORS = {
    "linear": np.array([0.0, 0.0, 0.1, 0.1, 0.1, 0.7]),
    "curve": np.array([0.45, 0.05, 0.1, 0.1, 0.1, 0.2]),
    "pair": np.array([0.6, 0.1, 0.1, 0.07, 0.07, 0.06]),
    "joint": np.array([0.9, 0.0, 0.0, 0.0, 0.1, 0.0]),
}
# The share of its unpenalised size at which a column enters the design; it leaves at 0.4 of that.
_ENTER = {"linear": 0.0, "curve": 0.04, "pair": 0.1, "joint": 0.1}


@dataclass
class Block:
    """Columns that share a prior, of which only the ``active`` ones are in the design.

    Attributes
    ----------
    spectra : ndarray, (profiles, size)
        Relative variances of the coefficients.
    basis : callable
        The functions for some of the components; ``None`` for a linear term.
    screen : callable
        From each row's residual and information, those of each column.
    variance, share : ndarray, (size,)
        Each coefficient's prior variance, and the share of its unpenalised size that it keeps.
    pinned : int
        The leading columns that are always active.
    inflation : float
        How much clusters or weights inflate the variance of this block's score.
    """

    kind: str
    variables: tuple[int, ...]
    spectra: Array
    basis: Callable[[Array], Basis] | None = None
    screen: Callable[[Array, Array], tuple[Array, Array]] | None = None
    pinned: int = 0
    inflation: float = 1.0
    active: Array = field(init=False)
    position: Array = field(init=False)
    entries: Array = field(init=False)
    variance: Array = field(init=False)
    thinning: Array = field(init=False)
    share: Array = field(init=False)
    score: Array = field(init=False)
    information: Array = field(init=False)
    posterior: Array = field(init=False)
    support: Array | float = 0.0

    def __post_init__(self) -> None:
        size = self.spectra.shape[1]
        self.spectra = self.spectra / self.spectra.sum(axis=1, keepdims=True)
        self.active = np.arange(size) < self.pinned
        self.position, self.entries = np.zeros(0, dtype=int), np.zeros(size, dtype=int)
        self.variance, self.share = np.full(size, 0.05), self.active * 1.0
        self.score, self.information, self.thinning = np.zeros(size), np.ones(size), np.ones(size)
        self.posterior = np.zeros(1 + len(self.spectra) * len(AMPLITUDES))

    def wanted(self) -> Array:
        """The columns that belong in the design. To stop cycling, one that re-enters stays."""
        wanted = (self.share > _ENTER[self.kind] * np.where(self.active, 0.4, 1.0)) | (
            self.entries > 1
        )
        wanted[: self.pinned] = True
        self.entries += wanted & ~self.active
        return wanted

    def update(self, score: Array, information: Array, priors: Array, belief: Array) -> None:
        """Set the variances, given the active columns' likelihood net of all other blocks.

        ``priors`` has a row of prior probabilities for each state of this kind of block, and
        ``belief`` holds the states' log weights given the other blocks.
        """
        active, roots = self.active, np.sqrt(self.spectra / self.inflation)
        self.information[active] = np.maximum(information.diagonal(), 1e-6)
        self.score[active] = score
        # Inactive columns count as uncorrelated, which they nearly are.
        gains, projected = roots**2 * self.information, roots * self.score
        if len(score) > 1:
            scaled = roots[:, active, None] * information * roots[:, None, active]
            values, vectors = np.linalg.eigh(scaled)
            gains[:, active] = np.maximum(values, 0.0)
            projected[:, active] = (projected[:, None, active] @ vectors)[:, 0]
        variances = AMPLITUDES[:, None, None] ** 2
        spread = 1 + variances * gains
        evidence = variances * (projected**2 / self.inflation) / spread - np.log(spread)
        log_factor = np.concatenate([[0.0], 0.5 * evidence.sum(axis=2).ravel()])
        factor = np.exp(np.maximum(log_factor - log_factor.max(), -300.0))
        self.support = np.log(priors @ factor)
        posterior = factor * (np.exp(np.maximum(belief - belief.max(), -300.0)) @ priors)
        self.posterior = posterior / posterior.sum()
        left = 1 / (1 + variances * (roots**2 * self.information)).reshape(-1, len(active))
        shrunk = self.posterior[0] + self.posterior[1:] @ left
        self.share = np.maximum(1 - shrunk, 1e-6)
        self.variance = self.share / (shrunk * self.information)
        self.thinning = np.ones(len(active))
        if len(score) > 2:
            self.thinning[active] = _thinning(
                self.variance[active], score, information, self.inflation
            )
        self.variance *= self.thinning

    @property
    def profile_weights(self) -> Array:
        """The posterior weight of each variance profile."""
        return self.posterior[1:].reshape(len(AMPLITUDES), -1).sum(axis=0)


def _thinning(variance: Array, score: Array, information: Array, inflation: float) -> Array:
    """Each coefficient's own factor on the block's variance profile.

    A profile is smooth in frequency, and real functions are not: a symmetric one has no odd
    components. So each coefficient is, at even odds, ten times smaller than the others.
    """
    covariance = np.linalg.inv(information + np.diag(1 / variance))
    own = np.maximum(1 / covariance.diagonal() - 1 / variance, 1e-6)
    squares = (covariance @ score / covariance.diagonal()) ** 2 / (own * inflation)
    left = 1 / (1 + np.array([[0.02], [1.98]]) * variance * own)
    odds = 0.5 * (np.log(left) - left * squares)
    shrunk = np.average(left, axis=0, weights=np.exp(odds - odds.max(axis=0)))
    return np.clip((1 - shrunk) / (shrunk * own * variance), 0.02, 1.98)


@lru_cache(maxsize=16)
def states(kind: str, profiles: int, nobs: float) -> tuple[Array, Array]:
    """The priors over choices that blocks of a kind may have in common, and their log weights.

    A state is a rate of presence with either the broad prior, which is log-uniform over the
    amplitudes that the sample can detect, or one gathered around a typical choice.
    """
    visible = 1 / (1 + (3.0 / (AMPLITUDES * np.sqrt(nobs))) ** 4)
    broad = np.repeat(visible / (1 + AMPLITUDES**2), profiles)
    broad /= broad.sum()
    amplitude, profile = np.divmod(np.arange(len(broad)), profiles)
    distance = sum(np.subtract.outer(k, k) ** 2 for k in (amplitude, profile))
    near = np.exp(-distance) * broad
    slabs = np.vstack([broad, 0.03 * broad + 0.97 * near / near.sum(axis=1, keepdims=True)])
    rates = np.repeat(RATES, len(slabs))[:, None]
    priors = np.hstack([1 - rates, rates * np.tile(slabs, (len(RATES), 1))])
    weights = np.outer(RATE_PRIORS[kind], np.r_[0.3, 0.7 * broad]).ravel()
    return priors[weights > 0], np.log(weights[weights > 0])


def sweep(
    blocks: list[Block], unseen: dict[str, int], covariance: Array, mean: Array, nobs: float
) -> None:
    """Update each block in turn, and with it the posterior ``mean`` and ``covariance`` in place.

    ``unseen`` counts the blocks of each kind that showed too little to be built.
    """
    beliefs: dict[str, Array] = {}
    for block in blocks:
        if block.kind not in beliefs:
            priors, weights = states(block.kind, len(block.spectra), nobs)
            beliefs[block.kind] = weights + unseen.get(block.kind, 0) * np.log(priors[:, 0])
        beliefs[block.kind] += block.support
    for block in blocks:
        where, before = block.position, 1 / block.variance[block.active]
        priors = states(block.kind, len(block.spectra), nobs)[0]
        belief = beliefs[block.kind] - block.support
        rows = covariance[where]
        own = rows[:, where]
        precision = np.linalg.inv(own)
        block.update(precision @ mean[where], precision - np.diag(before), priors, belief)
        beliefs[block.kind] = belief + block.support
        if len(where):
            # Woodbury's identity for a change in the prior precision of these columns.
            change = 1 / block.variance[block.active] - before
            gain = np.linalg.solve(
                np.eye(len(where)) + change[:, None] * own, change[:, None] * rows
            )
            mean -= mean[where] @ gain
            covariance -= rows.T @ gain

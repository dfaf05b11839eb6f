"""What the caller asks of a fit, and what comes back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from knpbinary._base.arrays import Array
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._likelihood.solver import MAXITER

# Stands for n_components="all".
ALL = 10**9


@dataclass(frozen=True)
class Options:
    """Validated settings. A grid of ``None`` is left to the default search."""

    spec: str = "adaptive"
    kernel: str = "gaussian"
    bandwidth: Array | None = None
    standardize: bool = True
    w_star: Array | None = None
    loss: str = "ml"
    tuning: str = "reml"
    orders: tuple[int, ...] | None = None
    sizes: tuple[int, ...] | None = None
    radii: tuple[float, ...] | None = None
    maxiter: int = MAXITER
    seed: int = 0
    law: str | None = None
    assume_linear: bool = False

    @property
    def is_default(self) -> bool:
        """Whether the likelihood is fitted, with all tuning left to the marginal likelihood."""
        fixed = self.orders or self.sizes or self.radii
        return (self.spec, self.loss, self.tuning) == ("adaptive", "ml", "reml") and not fixed

    @property
    def learns_order(self) -> bool:
        """Whether the default specification chooses the error distribution within a single fit."""
        return not self.orders and (self.tuning == "reml" or self.law == "smooth")

    @property
    def needs_grid(self) -> bool:
        """Whether the order, the number of components or the radius comes from a grid."""
        return self.spec == "paper" or not self.learns_order or bool(self.sizes or self.radii)


class Candidate(NamedTuple):
    """One setting of the paper's J, m and B. The default specification learns one that is None."""

    order: int | None
    n_components: int | None
    radius: float


class Score(NamedTuple):
    """A candidate's tuning criterion, for which lower is better."""

    criterion: float
    converged: bool


def tuning_row(candidate: Candidate, score: Score, selected: bool, family: str) -> dict[str, Any]:
    """A row of the table of what was tried."""
    return candidate._asdict() | score._asdict() | {"selected": selected, "law": family}


@dataclass(frozen=True)
class BlockRecord:
    """One block of g: which of its ``components`` are in the fit, and its ``spectrum``."""

    kind: str
    variables: tuple[int, ...]
    components: Array
    spectrum: Array
    landmarks: int = 0


@dataclass(frozen=True)
class TunedFit:
    """The main fit, with what its tuning tried and chose.

    Attributes
    ----------
    fit : PenalizedFit
        The optimum, without any constraint on the shape of g.
    order : int
        The Hermite distribution's order, or the smooth distribution's effective size, rounded up.
    table : list of dict
        Every candidate tried, with its criterion.
    edges : list of str
        The settings that were chosen at an open end of their grid.
    dispersion : float
        The outcome's, as the fit assumed it.
    """

    fit: PenalizedFit
    order: int
    n_components: int
    radius: float
    bandwidth: Array
    blocks: list[BlockRecord]
    table: list[dict[str, Any]]
    edges: list[str]
    dispersion: float = 1.0

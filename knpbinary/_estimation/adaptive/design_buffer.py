"""The memory of a design whose columns come and go."""

from __future__ import annotations

import numpy as np

from knpbinary._base.arrays import Array

# From this many rows on, a design that grows is held in single precision. Sums stay in double, and
# the rounding is far below the sampling error.
_SINGLE_ROWS = 500_000


class DesignBuffer:
    """Holds a design without a second copy. Spare columns take no memory until they are written."""

    def __init__(self, design: Array, spare: int) -> None:
        self._spare = spare
        self._columns = design

    def arranged(self, before: Array, after: Array, size: int) -> Array:
        """A design of this size, with some columns moved in their order. Earlier ones are void."""
        old = self._columns
        if size > old.shape[1]:
            dtype = np.float32 if len(old) >= _SINGLE_ROWS else float
            self._columns = np.empty((len(old), size + self._spare), dtype, order="F")
        moves = list(zip(before, after, strict=True))
        left = [(a, b) for a, b in moves if b <= a]
        right = [(a, b) for a, b in moves if b > a]
        for a, b in left + right[::-1]:
            if a != b or old is not self._columns:
                self._columns[:, b] = old[:, a]
        return self._columns[:, :size]

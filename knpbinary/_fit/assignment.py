"""The rule that sets a variable, if the others do: as group and period do, or a cut-off.

No row then has a counterpart at another value of the variable. Its effect is identified by what
the formula leaves out, so the remainder must not put that back.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from knpbinary._base.arrays import Array

# A rule has at most this many variables, and splits the rows this often.
_MAX_VARIABLES = 4
_MAX_SPLITS = 64
# A variable with more values than this could single out almost any rows.
_FEW_VALUES = 20
# A rule must shorten the description of the variable by this many nats, to be more than chance.
_EVIDENCE = 3.0


class Splitter(NamedTuple):
    """Each row's position among a variable's values, and whether their order has a meaning."""

    codes: Array
    is_ordered: bool


class _Split(NamedTuple):
    """A division of some rows: the fall in their entropy, and the nats that it takes to state."""

    gain: float
    cost: float
    has_few_values: bool
    is_left: Array

    @property
    def net_gain(self) -> float:
        return round(self.gain - self.cost, 6) if self.gain > 1e-9 else -np.inf


def rule_of(is_on: Array, counts: Array, splitters: Mapping[str, Splitter]) -> list[str] | None:
    """The variables of a small tree that gives a dummy exactly, if there is one."""
    used: list[str] = []
    saving = _entropy(counts @ is_on, counts.sum())
    pending = [np.arange(len(is_on))]
    for _ in range(_MAX_SPLITS):
        rows = pending.pop()
        names = used if len(used) == _MAX_VARIABLES else list(splitters)
        splits = {name: _best_split(splitters[name], is_on, counts, rows) for name in names}
        choice = np.log(len(splitters))

        # A tie goes to a variable that the rule has already.
        merits = {name: (split.net_gain, name in used) for name, split in splits.items()}
        best = max(merits, key=merits.__getitem__)
        gain, cost, has_few_values, is_left = splits[best]
        if gain <= (1e-9 if has_few_values else cost + choice):
            return None
        saving -= cost + choice
        used = list(dict.fromkeys([*used, best]))
        pending += [part for part in (rows[is_left], rows[~is_left]) if np.ptp(is_on[part] * 1)]
        if not pending:
            return [name for name in splitters if name in used] if saving > _EVIDENCE else None
    return None


def adoption_rule(
    is_on: Array, counts: Array, splitters: Mapping[str, Splitter]
) -> list[str] | None:
    """The units and the times, if a dummy switches on once in each unit and then stays on.

    A tree misses that where the units are many and small, since it must list them for each date.
    """
    for name, (units, is_ordered) in splitters.items():
        ones = np.bincount(units, counts * is_on)
        totals = np.bincount(units, counts)
        # By chance, a unit's ones would come last in one of this many arrangements.
        arrangements = gammaln(totals + 1) - gammaln(ones + 1) - gammaln(totals - ones + 1)
        if is_ordered or arrangements.sum() < _EVIDENCE + 2 * np.log(2 * len(splitters)):
            continue
        times = [
            other
            for other, (codes, _) in splitters.items()
            if _come_last(is_on, units, codes) or _come_last(~is_on, units, codes)
        ]
        if times:
            return [name, *times]
    return None


def _come_last(is_on: Array, units: Array, times: Array) -> bool:
    """Whether, within every unit, the rows that are on come later than all the others."""
    last_off = np.full(units.max() + 1, -1)
    np.maximum.at(last_off, units[~is_on], times[~is_on])
    return bool(np.all(times[is_on] > last_off[units[is_on]]))


def _best_split(splitter: Splitter, is_on: Array, counts: Array, rows: Array) -> _Split:
    """The best cut along a variable's values, or along its levels in the order of their shares."""
    codes = splitter.codes[rows]
    totals = np.bincount(codes, counts[rows])
    ones = np.bincount(codes, counts[rows] * is_on[rows])
    values = np.flatnonzero(totals)
    if len(values) < 2:
        return _Split(0.0, 0.0, True, np.zeros(0))
    if not splitter.is_ordered:
        values = values[np.argsort(ones[values] / totals[values])]
    n_left = np.cumsum(totals[values])
    ones_left = np.cumsum(ones[values])
    left_over = _entropy(ones_left, n_left) + _entropy(
        ones_left[-1] - ones_left, n_left[-1] - n_left
    )
    cut = int(left_over[:-1].argmin())
    cost = np.log(len(values) - 1) if splitter.is_ordered else _entropy(cut + 1, len(values))
    is_left = np.zeros(len(totals), dtype=bool)
    is_left[values[: cut + 1]] = True
    gain = left_over[-1] - left_over[cut]
    return _Split(gain, float(cost), len(totals) <= _FEW_VALUES, is_left[codes])


def _entropy(ones: Array | float, total: Array | float) -> Array:
    """The nats that it takes to say which of some rows are ones."""
    zeros = np.maximum(total - ones, 0)
    return xlogy(total, total) - xlogy(ones, ones) - xlogy(zeros, zeros)

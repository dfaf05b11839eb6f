"""What the results say of the values of w that have effects of their own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._fit.sieve import Sieve
from knpbinary._inference.engine import infer
from knpbinary._inference.estimate import Estimate
from knpbinary._likelihood.objective import row_chunks
from knpbinary._likelihood.sample import Sample
from knpbinary._questions.functionals import SummedProbability
from knpbinary._terms.values import TOLERANCE, ValueDummies

# A grid point this many standard deviations from a value no longer counts as that value.
_STEP_ASIDE = 100 * TOLERANCE
# A jump is reported if it is this many standard errors from zero.
_CLEAR_Z = 3.0


_OWN_EFFECTS = Note(
    "value effects",
    "Values of {names:names10} that many rows share have effects of their own. Predictions and "
    "changes include these, and derivatives do not.",
    on_effects=False,
)
_JUMP = Note(
    "jump at a heap",
    "At {label} = {value:g}, where {share:.0%} of the rows lie, the probability jumps by "
    "{jump:+.3f} (95% interval {low:.3f} to {high:.3f}) from the curve. The derivative leaves "
    "that out.",
)


def value_bases(sieve: Sieve) -> Iterator[tuple[int, ValueDummies]]:
    """Each set of dummies for repeated values, with the position of its first column."""
    return ((start, basis) for start, basis in sieve.placed if isinstance(basis, ValueDummies))


def heap_notes(estimate: Estimate, sample: Sample) -> list[Note]:
    """The variables whose values have effects of their own, and each clear jump at a heap."""
    dataset = estimate.dataset
    notes = []
    names: list[str] = []
    for _, dummies in value_bases(estimate.fit.sieve):
        names += dataset.coding.variables_in_g(dummies.columns)
        # A restriction leaves room for a jump only at an end of the data.
        may_jump = dummies.reach is None or np.isinf(dummies.reach).any()
        if dummies.is_heap and may_jump:
            notes += _jump_note(estimate, sample, dummies)
    if not names:
        return []
    return [_OWN_EFFECTS.of(names=list(dict.fromkeys(names))), *notes]


def _jump_note(estimate: Estimate, sample: Sample, heap: ValueDummies) -> list[Note]:
    dataset = estimate.dataset
    fit = estimate.fit
    rows = np.flatnonzero(heap.codes(fit.sieve.w(sample.x.w)) >= 0)
    jump, std_err = infer(_average_jump(fit.sieve, sample.take(rows), heap), estimate).scalar()
    if not abs(jump) > _CLEAR_Z * std_err:
        return []

    (column,) = heap.columns
    label = dataset.coding.label(dataset.coding.nonparametric[column])
    share = sample.weights[rows].sum() / sample.weights.sum()
    low, high = jump + std_err * special.ndtri([0.025, 0.975])
    value = sample.x.w[rows[0], column]
    note = _JUMP.of(label=label, value=value, share=share, jump=jump, low=low, high=high)
    return [note.about(dataset.coding.variables_in_g(heap.columns))]


def _average_jump(sieve: Sieve, rows: Sample, heap: ValueDummies) -> SummedProbability:
    """The mean probability in a heap's rows, less that without the heap's effect."""
    is_smooth = np.ones(sieve.size)
    for start, dummies in value_bases(sieve):
        if np.array_equal(dummies.columns, heap.columns):
            is_smooth[start : start + dummies.size] = 0.0
    shares = rows.weights / rows.weights.sum()

    def parts() -> Iterator[tuple[Array, Array, Array]]:
        for chunk in row_chunks(len(shares)):
            design, offset = sieve.design(rows.x.take(chunk))
            yield design, offset, shares[chunk]
            yield design * is_smooth, offset, -shares[chunk]

    return SummedProbability(parts())


def _has_own_effect(dataset: Dataset, sieve: Sieve, frame: pd.DataFrame, variable: str) -> Array:
    """Whether each row of a frame has a value of the variable with an effect of its own."""
    found = np.zeros(len(frame), dtype=bool)
    coding = dataset.coding
    for _, dummies in value_bases(sieve):
        if dummies.reach is None and dataset.coding.variables_in_g(dummies.columns) == [variable]:
            w = sieve.w(coding.matrix(frame, coding.nonparametric))
            found |= dummies.codes(w) >= 0
    return found


def along_smooth_part(
    dataset: Dataset, sieve: Sieve, frame: pd.DataFrame, variable: str
) -> pd.DataFrame:
    """A path whose points are moved just off any value that has an effect of its own."""
    on_value = _has_own_effect(dataset, sieve, frame, variable)
    if not on_value.any():
        return frame
    known = dataset.variables[variable]
    grid = frame[variable].to_numpy(dtype=float)
    inward = np.where(grid > known.mean, -1, 1)
    return frame.assign(**{variable: grid + on_value * inward * _STEP_ASIDE * known.sd})


def at_own_values(
    dataset: Dataset, sieve: Sieve, frame: pd.DataFrame, variable: str
) -> pd.DataFrame:
    """Like a path, but at the values along it that have effects of their own."""
    if dataset.rows is None or not any(value_bases(sieve)) or dataset.variables[variable].steps:
        return frame[:0]
    grid = frame[variable].to_numpy(dtype=float)
    margin = 2 * _STEP_ASIDE * dataset.variables[variable].sd
    values = dataset.table()[variable].unique()
    values = np.sort(values[(values > grid.min() - margin) & (values < grid.max() + margin)])
    rows = frame.iloc[np.zeros(len(values), dtype=int)].reset_index(drop=True)
    rows = rows.assign(**{variable: values})
    return rows[_has_own_effect(dataset, sieve, rows, variable)].reset_index(drop=True)

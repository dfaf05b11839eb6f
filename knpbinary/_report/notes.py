"""The notes that stand under tables of estimates."""

from __future__ import annotations

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.fitted import Fitted
from knpbinary._inference.requests import Request
from knpbinary._inference.spread import Spread

# With a larger deviation than this, one unit is a small step.
_COUNT_DEVIATION = 3.0


def interval_note(fitted: Fitted) -> str:
    """Where the intervals come from."""
    draws, clusters = fitted.draws, int(fitted.statistics["n_clusters"])
    units = f"{clusters:,} clusters" if clusters else "observations"
    if draws is None:
        return f"Intervals: analytic, {f'by {units}' if clusters else fitted.rule.cov_type}."
    return (
        f"Intervals: {draws.interval} bootstrap of {units}, refitting {draws.refit}; "
        f"{draws.nrep:,} draws, {draws.nrep - len(draws.fits):,} failed."
    )


def level_notes(spread: Spread, alpha: float) -> list[str]:
    """A warning if the draws are too few for intervals at this level."""
    text = (
        f"Warning: {len(spread.deviations)} draws are too few for {100 * (1 - alpha):g}% "
        f"intervals, whose ends assume a normal tail. Take at least {np.ceil(2 / alpha - 1):.0f}."
    )
    return [] if spread.reaches(alpha) else [text]


def note_line(note: Note) -> str:
    """A diagnostic as a table prints it."""
    return f"{'Warning' if note.warning else 'Note'}: {note.text}"


def caveats(dataset: Dataset, fitted: Fitted) -> list[str]:
    """What was left out, and the diagnostics that bear on effects."""
    left_out = " ".join(omissions(dataset))
    return [left_out] * bool(left_out) + [
        note_line(note) for note in fitted.notes if note.on_effects
    ]


def effect_notes(request: Request) -> list[str]:
    """What the effects are."""
    notes, variables = [], request.moves.variables
    effects = [effect for effect in request.moves.effects if effect.variable]
    if request.per:
        notes.append("Derivatives are per standard deviation of the variable.")
    if bases := {e.variable: variables[str(e.variable)].base for e in effects if e.step}:
        levels = ", ".join(f"{name} = {base}" for name, base in bases.items())
        notes.append(f"Discrete changes, from the base level: {levels}.")
    names = dict.fromkeys(str(e.variable) for e in effects if e.step is None)
    for name in names:
        if jumps := variables[name].jumps:
            notes.append(f"The derivative in {name} leaves out the steps of {', '.join(jumps)}.")
    if counts := [name for name in names if _is_count(request.moves.data[name].to_numpy())]:
        notes.append(f"For one more unit of a count, use change(): {', '.join(counts)}.")
    return notes


def _is_count(x: Array) -> bool:
    """Whether a variable has whole values from zero up, so few that a step is far from a slope."""
    whole = x.dtype.kind in "iuf" and x.min() >= 0 and not np.any(x % 1)
    return bool(whole and x.max() > 1 and x.std() < _COUNT_DEVIATION)


def omissions(dataset: Dataset) -> list[str]:
    """The rows and columns that were left out."""
    notes = [
        f"{count:,} rows were dropped for {why}." for why, count in dataset.dropped.items() if count
    ]
    if reasons := dataset.redundant:
        more = f"; and {len(reasons) - 6} more" if len(reasons) > 6 else ""
        notes.append(f"Dropped as constant or collinear: {'; '.join(reasons[:6])}{more}.")
    return notes

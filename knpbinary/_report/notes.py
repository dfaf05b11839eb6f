"""The notes that stand under tables of estimates."""

from __future__ import annotations

import numpy as np

from knpbinary._data.dataset import Dataset
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.fitted import Fitted
from knpbinary._inference.requests import Request
from knpbinary._inference.spread import Spread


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
    notes, variables, effects = [], request.moves.variables, request.moves.effects
    if request.per:
        notes.append("Derivatives are per standard deviation of the variable.")
    if bases := {e.variable: variables[e.variable].base for e in effects if e.step}:
        levels = ", ".join(f"{name} = {base}" for name, base in bases.items())
        notes.append(f"Discrete changes, from the base level: {levels}.")
    for effect in effects:
        if effect.step is None and (jumps := variables[effect.variable].jumps):
            notes.append(
                f"The derivative in {effect.variable} leaves out the steps of {', '.join(jumps)}."
            )
    return notes


def omissions(dataset: Dataset) -> list[str]:
    """The rows and columns that were left out."""
    notes = [
        f"{count:,} rows were dropped for {why}." for why, count in dataset.dropped.items() if count
    ]
    if reasons := dataset.redundant:
        more = f"; and {len(reasons) - 6} more" if len(reasons) > 6 else ""
        notes.append(f"Dropped as constant or collinear: {'; '.join(reasons[:6])}{more}.")
    return notes

"""The notes that stand under tables of estimates."""

from __future__ import annotations

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note
from knpbinary._data.dataset import Dataset
from knpbinary._design.variables import Variable
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._questions.checks.diagnostics import WEAK_V
from knpbinary._questions.effects.counterfactuals import is_count
from knpbinary._questions.effects.requests import Request

# With a larger deviation than this, one unit is a small step.
_COUNT_DEVIATION = 3.0


def interval_note(estimate: Estimate) -> str:
    """Where the intervals come from."""
    draws = estimate.draws
    design = estimate.design
    counts = " and ".join(f"{count:,}" for count in design.cluster_counts)
    units = counts and f"{counts} clusters"
    is_two_way = len(design.cluster_counts) == 2
    if design.n_strata:
        units += f" in {design.n_strata:,} strata"
    elif is_two_way:
        units += " in two ways"
    if draws is None:
        return f"Intervals: analytic, {f'by {units}' if units else design.cov_options.cov_type}."
    safe = ", which is conservative" if is_two_way else ""
    how = "in one step" if draws.refit == "score" else f"refitting {draws.refit}"
    return (
        f"Intervals: {draws.interval} bootstrap of {units or 'observations'}{safe}, {how}; "
        f"{draws.nrep:,} draws, {draws.failed:,} failed."
    )


def level_notes(sampling_dist: SamplingDistribution, alpha: float) -> list[str]:
    """A warning if the draws are too few for intervals at this level."""
    text = (
        f"Warning: {len(sampling_dist.deviations)} draws are too few for {100 * (1 - alpha):g}% "
        f"intervals, whose ends assume a normal tail. Take at least {np.ceil(2 / alpha - 1):.0f}."
    )
    return [] if sampling_dist.reaches(alpha) else [text]


def note_line(note: Note, *, brief: bool = False) -> str:
    """A diagnostic as a table prints it: whole, or in its ``brief`` form if it has one."""
    text = note.brief if brief and note.brief else note.text
    return f"{'Warning' if note.warning else 'Note'}: {text}"


def caveats(
    dataset: Dataset, notes: list[Note], request: Request, *, money: bool, as_written: bool
) -> list[str]:
    """What was left out of the fit, and the diagnostics that bear on a table.

    Amounts of ``money`` are ratios to the effect of v. Estimates that are ``as_written`` do not
    allow for a rejected linear term.
    """
    involved = set(request.grouping)
    for effect in request.counterfactuals.effects:
        involved.update(effect.variables)

    def bears(note: Note) -> bool:
        if money and WEAK_V in note.text:
            return True
        if as_written and note.warning == "SpecificationWarning":
            return True
        return note.on_effects and (
            note.variables is None or not involved.isdisjoint(note.variables)
        )

    lines = [note_line(note, brief=True) for note in notes if bears(note)]
    left_out = " ".join(omissions(dataset))
    return [left_out, *lines] if left_out else lines


def effect_notes(request: Request) -> list[str]:
    """What the effects are."""
    counterfactuals = request.counterfactuals
    variables = counterfactuals.variables
    # The variables that get a derivative, a change between levels, or a step of one each way.
    derivatives: dict[str, Variable] = {}
    changes: dict[str, Variable] = {}
    unit_steps: dict[str, Variable] = {}
    for effect in counterfactuals.effects:
        if effect.variable is None:
            continue
        kind = changes if effect.step else derivatives
        kind = unit_steps if effect.relative else kind
        kind[effect.variable] = variables[effect.variable]

    notes = []
    if counterfactuals.coding.controls:
        held = "fixed in each row, and averaged over"
        if counterfactuals.pooled is not None:
            held = "fixed at zero"
        elif request.population is not None:
            held = "at each of its values in the sample, and averaged over"
        notes.append(f"Structural estimates: the first stage's residual is held {held}.")
    if request.per:
        notes.append("Derivatives are per standard deviation of the variable.")
    if changes:
        bases = ", ".join(f"{name} = {variable.base}" for name, variable in changes.items())
        notes.append(f"Discrete changes, from the base level: {bases}.")
    for name, variable in derivatives.items():
        if variable.jumps:
            notes.append(
                f"The derivative in {name} leaves out the steps of {', '.join(variable.jumps)}."
            )
    if counts := [
        name for name in derivatives if _is_small_count(counterfactuals.data[name].to_numpy())
    ]:
        notes.append(f"For one more unit of a count, use change(): {', '.join(counts)}.")
    if unit_steps:
        notes.append(f"Half the change from one unit less to one more: {', '.join(unit_steps)}.")
    return notes


def _is_small_count(x: Array) -> bool:
    return is_count(x) and bool(0 < x.std() < _COUNT_DEVIATION)


def omissions(dataset: Dataset) -> list[str]:
    """The rows and columns that were left out."""
    notes = [
        f"{count:,} rows were dropped for {why}." for why, count in dataset.dropped.items() if count
    ]
    if reasons := dataset.redundant:
        more = f"; and {len(reasons) - 6} more" if len(reasons) > 6 else ""
        notes.append(f"Dropped as constant or collinear: {'; '.join(reasons[:6])}{more}.")
    return notes

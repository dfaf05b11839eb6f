"""Differences between the rows of a table, as a table of their own.

A label has up to three parts, as in ``treat | age = 30 | female = 1``. The rows that are compared
share as many leading parts as they can. So they share their variable, and differences that are
differenced again move on to an earlier part.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from knpbinary._base.arguments import choice
from knpbinary._base.arrays import Array
from knpbinary._base.notes import plain
from knpbinary._inference.intervals import CRITICAL, SamplingDistribution
from knpbinary._questions.answers import DIFFERENCE, LEVEL_DIFFERENCE, Answer
from knpbinary._questions.effects.requests import MAX_AVERAGES, joined

_OF_RATIOS = plain(
    "differences of ratios",
    "Intervals combine the ends of the two terms' own, by their correlation.",
)


def differences(table: Answer, how: str) -> Answer:
    """The later row less the earlier, for the pairs that ``how`` names within each variable."""
    how = choice("how", how, ("first", "pairwise", "adjacent"))
    caption = table.caption
    parts = [_parts_of(label) for label in table.labels]
    groups = _compared_groups(parts, has_variables=caption.has_variables)
    count = sum(len(rows) * (len(rows) - 1) // 2 for rows in groups)
    if how == "pairwise" and count > MAX_AVERAGES:
        raise ValueError(f"That is {count:,} pairs; the limit is {MAX_AVERAGES:,}. Ask in parts.")
    earlier, later = np.array([pair for rows in groups for pair in _pairs(rows, how)]).T
    labels = [_label(parts[k], parts[j]) for j, k in zip(earlier, later, strict=True)]

    values = table.values[later] - table.values[earlier]
    identity = np.eye(len(parts))
    of_rows = table.sampling_dist
    sampling_dist = of_rows.combined(identity[later] - identity[earlier])
    sampling_dist = replace(sampling_dist, linear=of_rows.linear)
    remarks = caption.remarks
    if of_rows.profile is not None:
        profile = values[:, None] + _combined_reach(table, later, earlier, sampling_dist)
        sampling_dist = replace(sampling_dist, profile=profile)
        remarks = remarks if _OF_RATIOS in remarks else [*remarks, _OF_RATIOS]

    # A difference is folded away, and plotted per some units, as its later row was.
    sources = {label: table.labels[k] for label, k in zip(labels, later, strict=True)}
    folded = {
        name: [label for label in labels if sources[label] in hidden]
        for name, hidden in caption.folded.items()
    }
    caption = replace(
        caption,
        title=f"Differences in {caption.full_title[0].lower()}{caption.full_title[1:]}",
        method=DIFFERENCE if caption.has_variables else LEVEL_DIFFERENCE,
        remarks=remarks,
        folded={name: hidden for name, hidden in folded.items() if hidden},
        units={label: caption.units[own] for label, own in sources.items() if own in caption.units},
    )
    return Answer(values, sampling_dist, labels, caption)


def _parts_of(label: str) -> list[str]:
    """A label's parts. A bar within brackets, as in a query, does not divide them."""
    parts: list[str] = []
    is_open = False
    for piece in label.split(" | "):
        parts.append(joined(parts.pop(), piece) if is_open else piece)
        is_open = sum(map(parts[-1].count, "([")) > sum(map(parts[-1].count, ")]"))
    return parts


def _compared_groups(parts: list[list[str]], *, has_variables: bool) -> list[list[int]]:
    """The sets of rows within which differences are taken."""

    def grouped(keys: list[object]) -> list[list[int]]:
        rows = defaultdict(list)
        for position, key in enumerate(keys):
            rows[key].append(position)
        return list(rows.values())

    for shared in reversed(range(has_variables, min(map(len, parts)))):
        groups = grouped([tuple(own[:shared]) for own in parts])
        if min(map(len, groups)) > 1:
            return groups
    # With one row for each effect, only the levels of a category are left to compare.
    by_variable = grouped([own[0].partition("[T.")[0] for own in parts])
    if groups := [rows for rows in by_variable if len(rows) > 1]:
        return groups
    raise ValueError(
        "No variable has two rows to compare. Ask for groups with by= or where=, or for values "
        "with at=. To compare two variables, use t_test()."
    )


def _pairs(rows: list[int], how: str) -> list[tuple[int, int]]:
    """The pairs of an earlier row and a later one."""
    if how == "first":
        return [(rows[0], row) for row in rows[1:]]
    return list(combinations(rows, 2) if how == "pairwise" else pairwise(rows))


def _label(later: list[str], earlier: list[str]) -> str:
    """A difference's label, in which the parts that both rows have stand once."""
    if len(later) != len(earlier):
        shared = later[:1] if later[0] == earlier[0] else []
        later, earlier = ([*shared, joined(*own[len(shared) :])] for own in (later, earlier))
    differing = [k for k, pair in enumerate(zip(later, earlier, strict=True)) if len(set(pair)) > 1]
    start, stop = differing[0], differing[-1] + 1
    compared = f"({joined(*later[start:stop])}) - ({joined(*earlier[start:stop])})"
    return joined(*later[:start], compared, *later[stop:])


def _combined_reach(
    table: Answer, later: Array, earlier: Array, of_differences: SamplingDistribution
) -> Array:
    """How far the ends of differences lie at each ``CRITICAL``, if their terms have profiles.

    The distances a and b to the terms' own ends stand in for their standard errors, in
    ``sqrt(a**2 + b**2 - 2 * correlation * a * b)``. So an unbounded term leaves it unbounded.

    References
    ----------
    Zou, G. Y. and A. Donner (2008). Construction of confidence limits about effect measures: a
    general approach. Statistics in Medicine 27, 1693-1702.
    """
    of_rows = table.sampling_dist
    assert of_rows.profile is not None
    distances = np.abs(of_rows.profile - of_rows.centred(table.values)[:, None])
    added = distances[later]
    subtracted = distances[earlier, ::-1]
    is_unbounded = np.isinf(added + subtracted)
    added[is_unbounded] = subtracted[is_unbounded] = 0.0

    se = of_rows.se
    covariance = (se[later] ** 2 + se[earlier] ** 2 - of_differences.se**2) / 2
    correlation = (covariance / (se[later] * se[earlier] + 1e-300)).clip(-1, 1)[:, None]
    reach = np.sqrt((added**2 + subtracted**2 - 2 * correlation * added * subtracted).clip(0))
    reach[is_unbounded] = np.inf
    # An interval must hold those of every lower level.
    middle = len(CRITICAL) // 2
    for side in reach[:, middle:], reach[:, middle::-1]:
        np.maximum.accumulate(side, axis=1, out=side)
    return np.copysign(reach, CRITICAL)

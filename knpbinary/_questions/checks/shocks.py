"""Shocks that rows with the same value of w share: a fit clusters by value, and says so.

The caller's own clusters stay, and the clustering is then two-way, unless they contain the values
already. A named ``cov_type``, strata or two-way clusters leave no room for more, and so warn.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from knpbinary._base.notes import Note
from knpbinary._fit import shared_shocks
from knpbinary._fit.shared_shocks import SharedShocks
from knpbinary._inference.estimate import SamplingDesign, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._likelihood.clusters import Clusters
from knpbinary._likelihood.sample import Sample
from knpbinary.exceptions import MassPointWarning

_FOUND = (
    "Rows with the same {names:names10} share a shock: their errors have a correlation of "
    "{correlation:.2f}."
)
_DONE = "Errors are {extent}clustered by the {count:,} values of {names:names10}."
_CLUSTERED = Note("shocks", f"{_FOUND} {_DONE}{{predictions}}", brief=_DONE)
_NOT_CLUSTERED = Note(
    "unclustered shocks",
    f"{_FOUND} The intervals are too short, so pass cluster= a column that marks those rows, or a "
    "group that contains them.",
    MassPointWarning,
)


def find_shocks(solved: SolvedFit) -> tuple[SharedShocks | None, float]:
    """Any shocks that the residuals of a default fit show, and how clearly, from 0 to 1."""
    sample, _, fit = solved
    groups = shared_shocks.candidate_groups(sample) if fit.sieve.free_scale else {}
    if not groups or not fit.converged:
        return None, 0.0
    probability = fit.distribution.cdf(solved.fitted_index())
    columns, clarity = shared_shocks.columns_with_shocks(sample, probability, groups)
    if not clarity:
        return None, 0.0
    return shared_shocks.estimate_shocks(sample, probability, columns, fit.sieve.w), clarity


def _columns_of(shocks: SharedShocks) -> tuple[int, ...]:
    """The positions in w of the columns at whose values the shocks lie."""
    return tuple(shocks.values.columns.tolist())


def can_cluster(design: SamplingDesign) -> bool:
    """Whether the caller's choices leave room for clusters by value."""
    if design.clusters is None:
        return not design.cov_options.chosen
    return len(design.clusters.dimensions) == 1 and design.clusters.strata is None


def clustered_by_value(
    design: SamplingDesign, sample: Sample, shocks: SharedShocks, clarity: float
) -> SamplingDesign:
    """The design that also clusters by the shocks' values, as far as those are clear."""
    by_value = sample.value_groups[_columns_of(shocks)].codes
    given = () if design.clusters is None else design.clusters.dimensions
    cov_options = replace(design.cov_options, cov_type="cluster")
    return SamplingDesign.of(
        Clusters.of([*given, by_value], shares=[1.0] * len(given) + [clarity]), cov_options
    )


def measured_again(shocks: SharedShocks, solved: SolvedFit) -> SharedShocks:
    """The shocks at the same values, estimated from the residuals of another fit."""
    sample, _, fit = solved
    probability = fit.distribution.cdf(solved.fitted_index())
    return shared_shocks.estimate_shocks(sample, probability, _columns_of(shocks), fit.sieve.w)


def within_constraints(shocks: SharedShocks, sample: Sample) -> SharedShocks:
    """The shocks, reset to their prior if they lie in a variable whose shape they would break."""
    n_linear = sample.x.linear.shape[1]
    if all(sample.observed_points(n_linear + column) is None for column in _columns_of(shocks)):
        return shocks
    prior_variances = np.full(shocks.values.size, shocks.correlation)
    return replace(shocks, means=np.zeros(shocks.values.size), variances=prior_variances)


def shock_notes(fitted: FittedModel) -> list[Note]:
    """What shocks were found, and what was done about them."""
    shocks = fitted.shocks
    if shocks is None:
        return []
    note = _CLUSTERED if can_cluster(fitted.design_as_given) else _NOT_CLUSTERED
    clusters = fitted.main.design.clusters
    share = min(clusters.shares) if clusters and clusters.shares else 1.0
    predictions = " Predictions at those values include their shocks." if shocks.means.any() else ""
    return [
        note.of(
            names=fitted.dataset.coding.variables_in_g(_columns_of(shocks)),
            correlation=shocks.correlation,
            count=shocks.values.size,
            extent=f"{share:.0%} " if share < 1 else "",
            predictions=predictions,
        )
    ]

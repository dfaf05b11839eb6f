"""The plots of a fit's probabilities and effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from knpbinary._base.arguments import At, ColumnLike
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import check_alpha
from knpbinary._questions.answers import Answer
from knpbinary._questions.curves import (
    AVERAGED_POINTS,
    Curve,
    ProbabilityCurves,
    demand_curves,
    effect_curves,
)
from knpbinary._questions.effects.counterfactuals import list_effects
from knpbinary._questions.effects.regions import outside_columns, regions_of
from knpbinary._questions.effects.requests import joined
from knpbinary._questions.paths import (
    Path,
    held_in_turn,
    monotone_band,
    plotted_path,
    rows_at_heaps,
)
from knpbinary._report import figures
from knpbinary._report.figures import ink, text, title_held_values
from knpbinary._report.index_plots import axis_ticks, mark_data
from knpbinary._report.tables import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_probability(
    fitted: FittedModel,
    variable: str | None,
    at: At | None,
    alpha: float,
    by: ColumnLike | None,
    average: bool,
    ax: Axes | None,
) -> Figure:
    """The probability along one variable with its band, and Probit's as a dashed line."""
    dataset = fitted.dataset
    names = dataset.coding.variables()
    variable = names[0] if variable is None else variable
    paths = _paths(fitted, variable, at, AVERAGED_POINTS if average else 101)
    path, *_ = paths.values()
    frame = path.rows
    own = path.own_values
    discrete = path.is_discrete
    given = [name for name in at if name != variable] if isinstance(at, Mapping) else []
    if isinstance(by, str) and by in (variable, *given):
        raise ValueError(f"by={by!r} is the plotted variable, or is set by at=. Use another.")
    models = ProbabilityCurves(fitted)

    def curves_at(rows: pd.DataFrame, label: str) -> dict[str, Curve]:
        if average:
            found = models.averaged(rows[[*given, variable]], by, alpha)
        else:
            found = models.at_values(rows, by, alpha)
        return {joined(label, group): curve for group, curve in found.items()}

    curves: dict[str, Curve] = {}
    points: dict[str, Curve] = {}
    for label, each in paths.items():
        curves |= curves_at(each.rows, label)
        points |= curves_at(each.own_values, label) if len(own) else {}
    figures.check_curves(len(curves))

    panel = figures.axes(ax)
    ticks = axis_ticks(fitted, variable, frame[variable])
    for number, (name, curve) in enumerate(curves.items()):
        # Only the last curve's band and Probit have an entry in the legend.
        is_last = number == len(curves) - 1
        prefix = "" if is_last else "_"
        bounds = monotone_band(dataset, frame[variable], curve.bounds)
        bands = {f"{prefix}{level(alpha)} pointwise": bounds}
        shift = figures.sideways(number, len(curves))
        colour = figures.curve(
            panel, ticks, curve.values, bands, text(name or "KNP"), discrete, shift
        )
        if name in points:
            point = points[name]
            figures.own_values(
                panel, own[variable], point.values, point.bounds, colour, legend=is_last
            )
        if discrete:
            across = np.arange(len(frame)) + shift + 0.1 / len(curves)
        else:
            across = frame[variable].to_numpy()
        panel.plot(
            across,
            curve.of_probit,
            "x" if discrete else "--",
            label=prefix + models.probit_name,
            color=colour if name else ink(panel),
            linewidth=1,
        )
    mark_data(fitted, panel, path)
    panel.set_ylabel(text(dataset.response))
    held = _held_in_all(paths, given if average else [n for n in names if n not in (variable, by)])
    title_held_values(panel, frame, held, _averaged_over(by) if average else "")
    panel.legend(fontsize="small")
    return panel.figure


def _paths(fitted: FittedModel, variable: str, at: At | None, size: int) -> dict[str, Path]:
    """By label, a path along a variable for each combination of the values that ``at`` lists."""
    names = fitted.dataset.coding.variables()
    each = held_in_turn(fitted.dataset, at, variable, size)
    figures.check_curves(len(each))
    return {label: plotted_path(fitted, names, variable, own, size) for label, own in each.items()}


def _held_in_all(paths: dict[str, Path], names: list[str]) -> list[str]:
    """Those of some variables that have the same values in all the paths."""
    first, *others = (path.rows for path in paths.values())
    return [name for name in names if all(rows[name].equals(first[name]) for rows in others)]


def _averaged_over(by: ColumnLike | None) -> str:
    return "averaged over the sample" if by is None else "averaged over each group"


def plot_effect(
    fitted: FittedModel,
    variable: str,
    along: str,
    by: ColumnLike | None,
    at: At | None,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    """A variable's average effect as a curve along another, with its bands."""
    dataset = fitted.dataset
    if not isinstance(variable, str):
        raise TypeError(f"plot_effect shows one variable, given by name: got {variable!r}.")
    check_alpha(alpha)
    paths = _paths(fitted, along, at, AVERAGED_POINTS)
    path, *_ = paths.values()
    frame = path.rows
    given = [name for name in at if name != along] if isinstance(at, Mapping) else []
    listed = list_effects(dataset.variables, dataset.coding.variables(), variable)
    names = [effect.label for effect in listed]
    if variable in (along, *given) and dataset.variables[variable].steps:
        raise ValueError(
            f"The effect of {variable!r} is a change between its levels, so it cannot be held "
            "at one. Plot it along another variable."
        )

    regions = regions_of(dataset, None, by)
    groups = [joined(label, region) for label in paths for region in regions or [""]]
    figures.check_curves(len(names) * len(groups))

    def effects_at(frames: list[pd.DataFrame]) -> tuple[Answer, bool]:
        # The held values vary faster than the points, and so count as further groups.
        return effect_curves(fitted, variable, pd.concat(frames)[[along, *given]], regions)

    effects, omits_interaction = effects_at([each.rows for each in paths.values()])
    panel = figures.axes(ax)
    ticks = axis_ticks(fitted, along, frame[along])
    colours = _draw_effect_curves(
        panel, effects, ticks, names, groups, discrete=path.is_discrete, alpha=alpha
    )
    heaps = [rows_at_heaps(fitted, each) for each in paths.values()]
    if len(heaps[0]) and variable != along:
        at_heaps, _ = effects_at(heaps)
        _draw_effects_at_heaps(panel, at_heaps, heaps[0][along], colours, alpha)
    panel.legend(fontsize="small")
    mark_data(fitted, panel, path)
    panel.set_ylabel(text(f"effect of {variable} on {dataset.response}"))
    remarks = [_averaged_over(by)]
    if outside := outside_columns(dataset, None, by):
        remarks.append(f"{', '.join(outside)} is not in the model")
    if omits_interaction:
        remarks.append("allows for no interaction beyond the fitted model's")
    title_held_values(panel, frame, _held_in_all(paths, given), "; ".join(remarks))
    return panel.figure


def _draw_effect_curves(
    panel: Axes,
    effects: Answer,
    ticks: pd.Series,
    names: list[str],
    groups: list[str],
    *,
    discrete: bool,
    alpha: float,
) -> list[list[Any]]:
    """Draw a curve for each effect in each group, with its band, and return their colours.

    The rows of ``effects`` run over the ``names``, then the ``ticks``, and then the ``groups``. The
    whole sample is one group, named "".
    """
    n_curves = len(names) * len(groups)
    estimates = effects.values
    pointwise = effects.sampling_dist.bounds(estimates, alpha)
    positions = np.arange(len(estimates)).reshape(len(names), len(ticks), len(groups))

    colours: list[list[Any]] = [[] for _ in names]
    for number, (effect, group) in enumerate(np.ndindex(len(names), len(groups))):
        rows = positions[effect, :, group]
        # A leading underscore keeps all bands but the last out of the legend.
        prefix = "" if number == n_curves - 1 else "_"
        bands = {f"{prefix}{level(alpha)} pointwise": pointwise[rows]}
        if n_curves == 1 and np.isfinite(estimates).all():
            simultaneous = effects.sampling_dist.band(pointwise, estimates, alpha)
            bands[f"{level(alpha)} simultaneous"] = simultaneous
        label = joined(names[effect] if len(names) > 1 else "", groups[group]) or "estimate"
        shift = figures.sideways(number, n_curves)
        colour = figures.curve(panel, ticks, estimates[rows], bands, text(label), discrete, shift)
        colours[effect].append(colour)
    panel.axhline(0.0, color=ink(panel), linewidth=0.8, linestyle=":")
    return colours


def _draw_effects_at_heaps(
    panel: Axes, effects: Answer, heaps: pd.Series, colours: list[list[Any]], alpha: float
) -> None:
    """Draw the effects at some heaps as points, in the ``colours`` of each effect and group."""
    bounds = effects.sampling_dist.bounds(effects.values, alpha)
    positions = np.arange(len(bounds)).reshape(len(colours), len(heaps), -1)
    for number, (effect, group) in enumerate(np.ndindex(len(colours), len(colours[0]))):
        rows = positions[effect, :, group]
        colour = colours[effect][group]
        values = effects.values[rows]
        figures.own_values(panel, heaps, values, bounds[rows], colour, legend=number == 0)


def plot_demand(
    fitted: FittedModel, by: ColumnLike | None, alpha: float, bid: str | None, ax: Axes | None
) -> Figure:
    """The share that would pay each price, over the shares that said yes."""
    regions = regions_of(fitted.dataset, None, by)
    figures.check_curves(len(regions))
    grid, curves = demand_curves(fitted, bid, regions, alpha)

    panel = figures.axes(ax)
    for number, (name, (curve, observed)) in enumerate(curves.items()):
        # Only the last curve's band and shares have an entry in the legend.
        prefix = "" if number == len(curves) - 1 else "_"
        bounds = monotone_band(fitted.dataset, grid, curve.bounds)
        bands = {f"{prefix}{level(alpha)} pointwise": bounds}
        colour = figures.curve(panel, grid, curve.values, bands, text(name or "KNP"), False)
        panel.plot(observed.centers, observed.shares, "o", color=colour, label=prefix + "observed")
        panel.vlines(observed.centers, observed.low, observed.high, color=colour, linewidth=1)
    panel.set(xlabel=text(grid.name), ylabel="share who would pay", ylim=(0, 1))
    figures.space_ticks(panel)
    panel.legend(fontsize="small")
    return panel.figure


def plot_calibration(fitted: FittedModel, bins: int, alpha: float, ax: Axes | None) -> Figure:
    """Observed shares against fitted probabilities in bins, for the fit and for Probit."""
    if not isinstance(bins, int | np.integer) or bins < 2:
        raise ValueError(f"bins must be a whole number of at least 2, not {bins!r}.")
    by_model = ProbabilityCurves(fitted).calibration(bins, alpha)
    panel = figures.axes(ax)
    for (name, observed_shares), style in zip(by_model.items(), ("o-", "s--"), strict=True):
        centers, shares, low, high = observed_shares
        (line,) = panel.plot(centers, shares, style, label=name, markersize=4, linewidth=1)
        panel.vlines(centers, low, high, color=line.get_color(), linewidth=1)
    start = panel.get_xlim()[0]
    panel.axline((start, start), slope=1, color=ink(panel), linestyle=":", linewidth=1)
    outcome = text(fitted.dataset.outcome)
    panel.set_xlabel("mean fitted probability")
    observed = "mean observed share" if fitted.dataset.has_shares else f"share with {outcome} = 1"
    panel.set_ylabel(f"{observed}, and {text(level(alpha))} interval")
    panel.legend()
    return panel.figure

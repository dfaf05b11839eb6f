"""The plots of g, the error distribution and the tuning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from knpbinary._base.arguments import At, Names
from knpbinary._base.arrays import quantiles
from knpbinary._data import newdata
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import check_alpha
from knpbinary._questions import profiles
from knpbinary._questions.error_distribution import density_band
from knpbinary._questions.paths import Path, monotone_band, plotted_path
from knpbinary._report import figures
from knpbinary._report.distribution import ErrorDistribution
from knpbinary._report.figures import ink, text, title_held_values
from knpbinary._report.tables import level
from knpbinary._report.views import tuning_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _in_units(fitted: FittedModel, name: str) -> str:
    """The label of an axis in the units of the index."""
    coding = fitted.dataset.coding
    if not coding.special:
        return f"{name}, on Probit's scale"
    return f"{name}, in units of {text(coding.linear[0].name)}"


def axis_ticks(fitted: FittedModel, variable: str, grid: pd.Series) -> pd.Series:
    """The grid, with a value that stands for a band under the band's name."""
    names = {value: label for label, value in fitted.dataset.variables[variable].steps.items()}
    return pd.Series([names.get(value, value) for value in grid]) if names else grid


def mark_data(fitted: FittedModel, ax: Any, path: Path) -> None:
    """Label the axis of a path, and add a rug under a curve."""
    variable = path.rows.columns[0]
    ax.set_xlabel(text(variable))
    if path.is_discrete:
        return
    figures.space_ticks(ax, whole=path.is_whole)
    if fitted.dataset.rows is not None:
        # The rug marks 300 evenly spaced quantiles along the bottom, within the current limits.
        values = fitted.dataset.table()[variable].to_numpy(dtype=float)
        marks = quantiles(values, fitted.dataset.sample().weights, np.linspace(0, 1, 300))
        limits = ax.get_xlim()
        heights = np.full(len(marks), 0.02)
        ax.plot(marks, heights, "|", color=ink(ax), alpha=0.3, transform=ax.get_xaxis_transform())
        ax.set_xlim(limits)


def plot_g(
    fitted: FittedModel,
    variable: Names | None,
    at: At | None,
    alpha: float,
    ax: Axes | Sequence[Axes] | None,
) -> Figure:
    """A panel for each variable, with g along it and both of its bands."""
    in_g = newdata.g_variables(fitted.dataset.coding)
    names = in_g if variable is None else np.ravel(variable).tolist()
    paths = [plotted_path(fitted, in_g, name, at) for name in names]
    check_alpha(alpha)
    panels = figures.panels(ax, len(names))
    for panel, path in zip(panels, paths, strict=True):
        _draw_g(fitted, panel, path, alpha)
        if ax is not None or panel.get_subplotspec().is_first_col():
            panel.set_ylabel(_in_units(fitted, "g"))
    if len(names) == 1:
        rows = paths[0].rows
        title_held_values(panels[0], rows, [name for name in rows if name not in names])
    panels[0].legend(fontsize="small")
    return panels[0].figure


def _draw_g(fitted: FittedModel, panel: Axes, path: Path, alpha: float) -> None:
    name = path.rows.columns[0]

    def profile_along(rows: pd.DataFrame) -> pd.DataFrame:
        # The variable's own column goes, since its name could be that of another.
        return profiles.g_along(fitted, rows, alpha).iloc[:, 1:]

    smooth = path.rows
    profile = profile_along(smooth)
    pointwise = monotone_band(fitted.dataset, smooth[name], profile[["ci_lower", "ci_upper"]])
    simultaneous = monotone_band(
        fitted.dataset, smooth[name], profile[["band_lower", "band_upper"]]
    )
    bands = {f"{level(alpha)} pointwise": pointwise, f"{level(alpha)} simultaneous": simultaneous}
    ticks = axis_ticks(fitted, name, smooth[name])
    colour = figures.curve(panel, ticks, profile["g"], bands, "estimate", path.is_discrete)

    own = path.own_values
    if len(own):
        points = profile_along(own)
        bounds = points[["ci_lower", "ci_upper"]].to_numpy()
        figures.own_values(panel, own[name], points["g"], bounds, colour, legend=True)
    mark_data(fitted, panel, path)


def plot_g_surface(
    fitted: FittedModel,
    x: str | None,
    y: str | None,
    at: Mapping[str, ArrayLike] | None,
    ax: Axes | None,
) -> Figure:
    """Contours of g in two variables, left blank far from the data."""
    x, y, across, up, surface, frame = profiles.g_surface(fitted, x, y, at)
    panel = figures.axes(ax)
    filled = panel.contourf(across, up, surface, levels=12)
    lines = panel.contour(filled, levels=filled.levels[::2], colors="white", linewidths=0.6)
    panel.clabel(lines, fontsize="small")
    panel.figure.colorbar(filled, ax=panel, label=_in_units(fitted, "g"))
    panel.set(xlabel=text(x), ylabel=text(y))
    title_held_values(panel, frame, [name for name in frame if name not in (x, y)])
    figures.space_ticks(panel)
    return panel.figure


def plot_error_density(fitted: FittedModel, alpha: float, ax: Axes | None) -> Figure:
    """The error's density with its band, hatched where the data do not identify it."""
    distribution = ErrorDistribution._of(fitted)
    low, high = distribution.identified
    family = fitted.main.reported.distribution.name
    ends = distribution.ppf([0.005, 0.995])
    ends += np.ptp(ends) * np.array([-0.08, 0.08])
    # The identified range may be a sliver of the distribution, or lie beside it.
    ends = np.array([min(ends[0], high), max(ends[1], low)])
    points = np.union1d(
        np.linspace(ends[0], ends[1], 400), np.clip(np.linspace(low, high, 100), *ends)
    )
    density = distribution.pdf(points)
    bounds = density_band(fitted, points, alpha)
    panel = figures.axes(ax)
    bands = {f"{level(alpha)} pointwise": bounds}
    name = f"estimate ({family.replace('hermite', 'Hermite')})"
    figures.curve(panel, pd.Series(points), density, bands, name, discrete=False)
    top = density.max()
    if family != "normal":
        lower, upper = distribution.interval(0.5)
        normal = stats.norm.pdf(points, (lower + upper) / 2, (upper - lower) / 1.349)
        panel.plot(points, normal, "--", color=ink(panel), linewidth=1, zorder=1.5, label="normal")
        top = max(top, normal.max())
    unseen = [(a, b) for a, b in ((ends[0], low), (high, ends[1])) if a < b]
    for (a, b), label in zip(unseen, ("not identified", None), strict=False):
        panel.axvspan(
            a, b, color=ink(panel), alpha=0.08, hatch="//", linewidth=0, zorder=0, label=label
        )
    panel.set(xlabel=_in_units(fitted, "error"), ylabel="density", xlim=ends, ylim=(0, 1.5 * top))
    panel.legend(fontsize="small")
    return panel.figure


def plot_tuning(
    fitted: FittedModel,
    parameter: Literal["order", "n_components", "radius"] | None,
    ax: Axes | None,
) -> Figure:
    """The tuning criterion of each candidate that was tried, along one setting."""
    table = tuning_view(fitted).table
    names = ["order", "n_components", "radius"]
    setting: str = parameter or next((name for name in names if table[name].nunique() > 1), "order")
    if setting not in names:
        raise ValueError(f"parameter must be one of {names}, not {setting!r}.")
    panel = figures.axes(ax)
    best = table.groupby(setting)["criterion"].min()
    chosen = table[table["selected"]]
    panel.plot(table[setting], table["criterion"], ".", color=ink(panel), alpha=0.3, label="tried")
    if setting == "order" and "smooth" in set(table["law"]):
        for row in table.itertuples():
            point = (row.order, row.criterion)
            panel.annotate(row.law, point, (4, 4), textcoords="offset points", fontsize="small")
    panel.plot(best.index, best.to_numpy(), "o-", label="best at each value")
    panel.plot(
        chosen[setting], chosen["criterion"], "*", color=ink(panel), markersize=14, label="chosen"
    )
    if setting == "radius" and np.isfinite(best.index).all() and best.index.min() > 0:
        panel.set_xscale("log")
    elif setting != "radius":
        panel.set_xticks(best.index)
    if table["criterion"].isna().all():
        message = "The tuning was fixed, not searched."
        panel.text(0.5, 0.5, message, ha="center", transform=panel.transAxes)
    criteria = {"cv": "cross-validated loss", "reml": "minus log marginal likelihood"}
    panel.set(xlabel=text(setting), ylabel=criteria[fitted.options.tuning])
    panel.legend()
    return panel.figure


def plot_spectrum(fitted: FittedModel, ax: Axes | None) -> Figure:
    """The eigenvalues of each smooth block, filled for the components in the fit."""
    coding = fitted.dataset.coding
    # This refuses a model without a g.
    newdata.g_variables(coding)
    names = [text(coding.label(column)) for column in coding.nonparametric]
    panel = figures.axes(ax)
    with_bases = zip(fitted.tuned.blocks, fitted.main.fit.sieve.bases, strict=True)
    blocks = [block for block, basis in with_bases if basis.is_smooth]
    for k, block in enumerate(blocks):
        label = "joint" if block.kind == "joint" else " by ".join(names[j] for j in block.variables)
        rank = np.arange(1, len(block.spectrum) + 1)
        marker = figures.MARKERS[k % len(figures.MARKERS)]
        (line,) = panel.semilogy(
            rank, block.spectrum, marker + "-", markerfacecolor="none", linewidth=0.8
        )
        kept = block.components
        panel.semilogy(
            rank[kept], block.spectrum[kept], marker, color=line.get_color(), label=label
        )
    if len(blocks) == 1:
        panel.axvline(
            blocks[0].components[-1] + 1.5, color=ink(panel), linestyle=":", label="cut-off"
        )
    panel.set(xlabel="component", ylabel="eigenvalue")
    panel.xaxis.get_major_locator().set_params(integer=True)
    if blocks:
        panel.legend(fontsize="small", ncols=1 + len(blocks) // 8)
    return panel.figure

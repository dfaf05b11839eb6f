"""Helpers for figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name
from knpbinary._report.tables import LATEX

MARKERS = "osD^v"
# The most curves that colours can tell apart.
_MAX_CURVES = 10
# A character's width is at most about this share of its font's size.
_CHARACTER_WIDTH = 0.65
# The most held values that a figure names.
_NAMED_VALUES = 8


def axes(ax: Any, height: float | None = None) -> Any:
    """The axes given, or those of a new figure in the user's style."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    size = plt.rcParams["figure.figsize"]
    return plt.subplots(figsize=(size[0], height or size[1]), layout="constrained")[1]


def panels(ax: Any, count: int) -> list[Any]:
    """``count`` axes: those given, or a new grid."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) < count:
            raise ValueError(
                f"This plot has {count} panels: pass that many axes, or name one variable."
            )
        return given[:count]
    if count == 1:
        return [axes(None)]
    import matplotlib.pyplot as plt

    columns = min(count, 3 if count < 10 else 4)
    rows = -(-count // columns)
    size = (3.2 * columns, 2.6 * rows + 0.4)
    grid = plt.subplots(rows, columns, figsize=size, layout="constrained")[1].ravel()
    for spare in grid[count:]:
        spare.remove()
    return list(grid[:count])


def text(name: object) -> str:
    """Text that matplotlib will not read as mathematics, or under usetex as LaTeX."""
    import matplotlib

    if matplotlib.rcParams["text.usetex"]:
        return str(name).translate(LATEX)
    return str(name).replace("$", r"\$")


def ink(ax: Any) -> Any:
    """The colour of text in the user's style, for everything that is not an estimate."""
    return ax.xaxis.label.get_color()


def check_curves(count: int) -> None:
    """Refuse more curves than one panel can show."""
    if count > _MAX_CURVES:
        raise ValueError(
            f"The plot would have {count} curves, and shows at most {_MAX_CURVES}. Give by= fewer "
            "groups."
        )


def sideways(number: int, count: int) -> float:
    """How far one of ``count`` curves is moved at each level, so that their bars stand apart."""
    return 0.6 * ((number + 0.5) / count - 0.5)


def curve(
    ax: Any,
    x: pd.Series,
    y: Any,
    bands: Mapping[str, Any],
    label: str,
    discrete: bool,
    shift: float = 0.0,
) -> Any:
    """Draw an estimate with nested bands, narrowest first, and return its colour.

    Levels get points with bars, moved sideways by ``shift``. A band whose name starts with an
    underscore stays out of the legend.
    """
    from matplotlib.patches import Rectangle

    position = np.arange(len(x)) + shift if discrete else x.to_numpy(dtype=float)
    # matplotlib leaves a label that starts with an underscore out of the legend.
    label = f" {label}" if label.startswith("_") else label
    colour = ax.plot(position, np.asarray(y), "o" if discrete else "-", label=label)[0].get_color()
    for k, (name, bounds) in enumerate(bands.items()):
        low, high = np.asarray(bounds).T
        style = {"color": colour, "label": None if name.startswith("_") else text(name)}
        if discrete:
            ax.vlines(position, low, high, linewidth=3 / (1 + 2 * k), **style)
            # Unseen patches lie over the bars: a legend avoids patches, but not vlines.
            is_drawn = np.isfinite(low) & np.isfinite(high)
            for across, bottom, top in np.column_stack([position, low, high])[is_drawn]:
                ax.add_artist(Rectangle((across, bottom), 0, top - bottom, fill=False, linewidth=0))
        else:
            ax.fill_between(position, low, high, alpha=0.3 / (1 + 1.5 * k), linewidth=0, **style)
    if discrete:
        # Each level has a tick. Labels that would collide are turned, and then thinned out.
        labels = [text(level_name(level)) for level in x]
        room = _characters_across(ax) / len(labels)
        step = int(np.ceil(2 / room))
        turned: dict[str, Any] = {}
        if max(map(len, labels)) + 1 > room:
            angle = 45 if room >= 3 else 90
            turned = {"rotation": angle, "ha": "right", "va": "center", "rotation_mode": "anchor"}
        ax.set_xticks(np.arange(len(labels))[::step], labels[::step], **turned)
        ax.set_xlim(-0.5, len(x) - 0.5)
    return colour


def own_values(ax: Any, x: pd.Series, y: Any, bounds: Array, colour: Any, *, legend: bool) -> None:
    """Draw the values that have effects of their own as points with bars, apart from a curve."""
    label = "shared value" if legend else None
    ax.plot(x.to_numpy(dtype=float), np.asarray(y), "o", color=colour, markersize=3, label=label)
    ax.vlines(x.to_numpy(dtype=float), *bounds.T, color=colour, linewidth=0.8, alpha=0.6)


def space_ticks(ax: Any, *, whole: bool = False) -> None:
    """Give a numeric axis no more ticks than fit, and with ``whole``, only at whole numbers."""
    from matplotlib.ticker import MaxNLocator

    if ax.get_xscale() != "linear":
        return
    longest = max(len(f"{tick:.10g}") for tick in ax.get_xticks())
    n_bins = int(np.clip(_characters_across(ax) / (longest + 2), 2, 9))
    ax.xaxis.set_major_locator(MaxNLocator(n_bins, steps=[1, 2, 2.5, 5, 10], integer=whole))


def _characters_across(ax: Any) -> float:
    """The number of characters that fit along the horizontal axis."""
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties

    points = FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()
    width = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 72
    return float(width / (_CHARACTER_WIDTH * points))


def forest(
    frames: Mapping[str, pd.DataFrame],
    units: Mapping[str, float],
    xlabel: str,
    ax: Any,
    null: float | None = 0.0,
) -> Any:
    """Effects with their intervals, a row for each and a marker for each model.

    Where the rows' ``units`` differ, each is shown per its own. A line marks the ``null``.
    """
    labels = next(iter(frames.values())).index
    per = np.array([units.get(label, 1.0) for label in labels])
    if not np.ptp(per):
        per = np.ones(len(per))
    frames = {name: frame.reindex(labels).mul(per, axis=0) for name, frame in frames.items()}
    labels = [
        k if size == 1 else f"{k} (per {size:,.12g})" for k, size in zip(labels, per, strict=True)
    ]
    ax = axes(ax, 1.3 + len(labels) * (0.2 + 0.15 * len(frames)))
    for k, (name, frame) in enumerate(frames.items()):
        position = np.arange(len(labels)) + 0.22 * (k - (len(frames) - 1) / 2)
        (points,) = ax.plot(frame["effect"].to_numpy(), position, MARKERS[k], label=name)
        bounds = frame[["ci_lower", "ci_upper"]].to_numpy()
        ax.hlines(position, *bounds.T, color=points.get_color())
        for height in position[np.isinf(bounds).any(axis=1)]:
            # An unbounded interval runs from one side of the plot to the other.
            ax.axhline(height, color=points.get_color(), linestyle="--")
    if null is not None:
        ax.axvline(null, color=ink(ax), linewidth=0.8, linestyle=":")
    ax.set_yticks(range(len(labels)), [text(label) for label in labels])
    ax.set(xlabel=xlabel, ylim=(len(labels) - 0.5, -0.5))
    space_ticks(ax)
    if len(frames) > 1:
        ax.legend()
    return ax.figure


def title_held_values(ax: Any, frame: pd.DataFrame, names: list[str], rest: str = "") -> None:
    """Say in the title where the named variables are held, and what becomes of the ``rest``."""
    values = [(name, frame[name].tolist()[0]) for name in names if frame[name].nunique() == 1]
    said = []
    for name, value in values[:_NAMED_VALUES]:
        is_fraction = isinstance(value, float) and value % 1
        said.append(f"{name}={value:.4g}" if is_fraction else f"{name}={level_name(value)}")
    if len(values) > _NAMED_VALUES:
        rest = rest or "the rest at typical values"
    parts = [f"at {', '.join(said)}" if said else "", rest]
    title = textwrap.fill("; ".join(filter(None, parts)), 70)
    ax.set_title(text(title), fontsize="small")

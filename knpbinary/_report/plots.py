"""The plots of a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial, stats

from knpbinary._arrays import quantiles
from knpbinary._data import intake
from knpbinary._inference import benchmarks, prediction
from knpbinary._inference.fitted import Holder, make_sample
from knpbinary._inference.quantities import Density
from knpbinary._report import figures
from knpbinary._report.figures import ink, text


class Plots(Holder):
    """The ``plot_`` methods of the results. Each takes ``ax=`` and returns the Figure."""

    error_dist: Any
    tuning: Any

    def _g_label(self) -> str:
        return f"g, in units of {text(self._dataset.coding.linear[0].name)}"

    def _mark_data(self, ax: Any, variable: str) -> None:
        """Label the axis and add a rug for a continuous variable."""
        ax.set_xlabel(text(variable))
        continuous = not self._dataset.variables[variable].steps
        if continuous and self._dataset.rows is not None:
            figures.rug(ax, self._dataset.table()[variable])

    def plot_g(
        self, variable: Any = None, at: Any = None, alpha: float = 0.05, *, ax: Any = None
    ) -> Any:
        """Plot g along a variable with its bands and a rug; by default, a panel for each variable.

        ``at`` and ``alpha`` are as in :meth:`g_profile`. For several panels, ``ax`` is a sequence.
        """
        names = (
            intake.g_variables(self._dataset.coding)
            if variable is None
            else np.ravel(variable).tolist()
        )
        profiles = [
            prediction.g_profile(self._dataset, self._fitted, name, at, alpha) for name in names
        ]
        panels = figures.panels(ax, len(names))
        for panel, name, profile in zip(panels, names, profiles, strict=True):
            level = f"{100 * (1 - alpha):g}%"
            bands = {
                f"{level} pointwise": profile.iloc[:, 3:5],
                f"{level} simultaneous": profile.iloc[:, 5:],
            }
            discrete = bool(self._dataset.variables[name].steps)
            figures.curve(
                panel, profile.iloc[:, 0], profile.iloc[:, 1], bands, "estimate", discrete=discrete
            )
            self._mark_data(panel, name)
            if ax is not None or panel.get_subplotspec().is_first_col():
                panel.set_ylabel(self._g_label())
        panels[0].legend(fontsize="small")
        return panels[0].figure

    def plot_g_surface(
        self, x: str | None = None, y: str | None = None, at: Any = None, *, ax: Any = None
    ) -> Any:
        """Plot contours of g in two variables, by default the first two, blank far from data."""
        dataset, size = self._dataset, 60
        names = intake.g_variables(dataset.coding)
        spare = [name for name in names if not dataset.variables[name].steps and name not in (x, y)]
        pair = [name or (spare.pop(0) if spare else "") for name in (x, y)]
        if pair[0] == pair[1] or any(
            name not in names or dataset.variables[name].steps for name in pair
        ):
            raise ValueError(
                "A surface needs two continuous variables of the nonparametric part. Use plot_g."
            )
        grids = [prediction.path(dataset, names, name, at, size)[name].to_numpy() for name in pair]
        across, up = np.meshgrid(*grids)
        frame = prediction.path(dataset, names, pair[0], dict(at or {}) | {pair[0]: across.ravel()})
        frame[pair[1]] = up.ravel()
        g = prediction.predict(
            self._fitted.estimate.fit, prediction.g_points(dataset, frame).x, "linear"
        )
        span, data = (
            np.array([np.ptp(grid) for grid in grids]),
            dataset.table()[pair].to_numpy(dtype=float),
        )
        distance = spatial.KDTree(np.unique(data, axis=0) / span).query(
            frame[pair].to_numpy() / span
        )[0]
        surface = np.ma.masked_array(g, distance > 0.12).reshape(across.shape)
        ax = figures.axes(ax)
        filled = ax.contourf(across, up, surface, levels=12)
        ax.clabel(
            ax.contour(filled, levels=filled.levels[::2], colors="white", linewidths=0.6),
            fontsize="small",
        )
        ax.figure.colorbar(filled, ax=ax, label=self._g_label())
        ax.set(xlabel=text(pair[0]), ylabel=text(pair[1]))
        return ax.figure

    def plot_error_density(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Plot the error's density beside the normal of equal mean and variance.

        The data identify it only between the vertical lines, the central 98% of the index.
        """
        law, numbers = self.error_dist, self._fitted.statistics
        seen = [numbers["index_low"], numbers["index_high"]]
        points = np.linspace(min(law.ppf(0.002), seen[0]), max(law.ppf(0.998), seen[1]), 300)
        density = law.pdf(points)
        bounds = self._fitted.spread(Density(points)).bounds(density, alpha).clip(0)
        bounds[(points < seen[0]) | (points > seen[1])] = np.nan
        ax = figures.axes(ax)
        bands = {f"{100 * (1 - alpha):g}% pointwise": bounds}
        figures.curve(ax, pd.Series(points), density, bands, "estimate", discrete=False)
        ax.plot(
            points,
            stats.norm.pdf(points, law.mean(), law.std()),
            "--",
            color=ink(ax),
            label="normal",
        )
        for end, label in zip(seen, ("range the data identify", None), strict=True):
            ax.axvline(end, color=ink(ax), linestyle=":", linewidth=1, label=label)
        unit = text(self._dataset.coding.linear[0].name)
        ax.set(xlabel=f"error, in units of {unit}", ylabel="density", ylim=(0, None))
        ax.legend(fontsize="small")
        return ax.figure

    def plot_probability(
        self, variable: str | None = None, at: Any = None, alpha: float = 0.05, *, ax: Any = None
    ) -> Any:
        """Plot the probability along a variable, by default v, beside Probit's.

        The other variables are at their mean or commonest level, or as ``at`` sets them.
        """
        dataset, names = self._dataset, self._dataset.coding.variables()
        variable = names[0] if variable is None else variable
        frame = prediction.path(dataset, names, variable, at)
        x = prediction.points(dataset, frame, None, True).x
        probit = benchmarks.linear_probit(make_sample(dataset, None))[1]
        bands = {
            f"{100 * (1 - alpha):g}% pointwise": prediction.intervals(
                self._fitted, x, "mean", alpha
            )[:, 1:]
        }
        ax, discrete = figures.axes(ax), bool(dataset.variables[variable].steps)
        ours = prediction.predict(self._fitted.estimate.fit, x, "mean")
        figures.curve(ax, frame[variable], ours, bands, "KNP", discrete=discrete)
        place = np.arange(len(frame)) + 0.1 if discrete else frame[variable].to_numpy()
        theirs = prediction.predict(probit, x, "mean")
        ax.plot(place, theirs, "s" if discrete else "--", color=ink(ax), label="Probit")
        self._mark_data(ax, variable)
        ax.set_ylabel(f"P({text(dataset.outcome)} = 1)")
        ax.legend(fontsize="small")
        return ax.figure

    def plot_calibration(self, bins: int = 10, *, ax: Any = None) -> Any:
        """Plot the share of ones against the mean fitted probability in bins, beside Probit's."""
        if not isinstance(bins, int | np.integer) or bins < 2:
            raise ValueError(f"bins must be a whole number of at least 2, not {bins!r}.")
        sample = make_sample(self._dataset, None)
        fits = {"KNP": self._fitted.estimate.fit, "Probit": benchmarks.linear_probit(sample)[1]}
        ax, weights = figures.axes(ax), sample.weights
        for (name, fit), style in zip(fits.items(), ("o-", "s--"), strict=True):
            p = prediction.predict(fit, sample.x, "mean")
            cuts = quantiles(p, weights, np.arange(1, bins) / bins)
            place = np.unique(np.searchsorted(cuts, p), return_inverse=True)[1]
            means = (
                np.bincount(place, weights * z) / np.bincount(place, weights) for z in (p, sample.y)
            )
            ax.plot(*means, style, label=name)
        start = ax.get_xlim()[0]
        ax.axline((start, start), slope=1, color=ink(ax), linestyle=":", linewidth=1)
        ax.set(
            xlabel="mean fitted probability", ylabel=f"share with {text(self._dataset.outcome)} = 1"
        )
        ax.legend()
        return ax.figure

    def plot_tuning(self, parameter: str | None = None, *, ax: Any = None) -> Any:
        """Plot the tuning criterion along ``"order"``, ``"n_components"`` or ``"radius"``.

        The line follows the best candidate at each value. The default is the first that varies.
        """
        table, names = self.tuning.table, ["order", "n_components", "radius"]
        parameter = parameter or next(
            (name for name in names if table[name].nunique() > 1), "order"
        )
        if parameter not in names:
            raise ValueError(f"parameter must be one of {names}, not {parameter!r}.")
        ax, best, chosen = (
            figures.axes(ax),
            table.groupby(parameter)["criterion"].min(),
            table[table["selected"]],
        )
        ax.plot(table[parameter], table["criterion"], ".", color=ink(ax), alpha=0.3, label="tried")
        ax.plot(best.index, best.to_numpy(), "o-", label="best at each value")
        ax.plot(
            chosen[parameter],
            chosen["criterion"],
            "*",
            color=ink(ax),
            markersize=14,
            label="chosen",
        )
        if parameter == "radius" and np.isfinite(best.index).all() and best.index.min() > 0:
            ax.set_xscale("log")
        elif parameter != "radius":
            ax.set_xticks(best.index)
        if table["criterion"].isna().all():
            ax.text(
                0.5, 0.5, "The tuning was fixed, not searched.", ha="center", transform=ax.transAxes
            )
        label = (
            "cross-validated loss"
            if self.tuning.method == "cv"
            else "minus log marginal likelihood"
        )
        ax.set(xlabel=parameter, ylabel=label)
        ax.legend()
        return ax.figure

    def plot_spectrum(self, *, ax: Any = None) -> Any:
        """Plot each block's eigenvalues, filled for those in the fit and hollow past the cut-off.

        Under the default they are those of the learnt kernel: the prior variances of its columns.
        """
        intake.g_variables(self._dataset.coding)
        names = [text(column.name) for column in self._dataset.coding.nonparametric]
        ax, blocks = figures.axes(ax), self._fitted.estimate.blocks
        for k, block in enumerate(blocks):
            label = (
                "joint" if block.kind == "joint" else " by ".join(names[j] for j in block.variables)
            )
            rank, marker = (
                np.arange(1, len(block.spectrum) + 1),
                figures.MARKERS[k % len(figures.MARKERS)],
            )
            (line,) = ax.semilogy(
                rank, block.spectrum, marker + "-", markerfacecolor="none", linewidth=0.8
            )
            kept = block.components
            ax.semilogy(
                rank[kept], block.spectrum[kept], marker, color=line.get_color(), label=label
            )
        if len(blocks) == 1:
            ax.axvline(
                blocks[0].components[-1] + 1.5, color=ink(ax), linestyle=":", label="cut-off"
            )
        ax.set(xlabel="component", ylabel="eigenvalue")
        ax.xaxis.get_major_locator().set_params(integer=True)
        if blocks:
            ax.legend(fontsize="small", ncols=1 + len(blocks) // 8)
        return ax.figure

"""The plots of a fit's probabilities and effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

from knpbinary._base.arguments import At, ColumnLike
from knpbinary._base.arrays import Array, quantiles
from knpbinary._data.dataset import Dataset
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference import benchmarks, refits
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import check_alpha
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._questions import prediction, profiles
from knpbinary._questions.comparison import benchmark_names
from knpbinary._questions.effects import margins, requests
from knpbinary._questions.effects.answering import evaluate, with_skews
from knpbinary._questions.effects.averaging import Average
from knpbinary._questions.effects.counterfactuals import list_effects
from knpbinary._questions.effects.interactions import assumption_notes, prepare
from knpbinary._questions.effects.regions import find_regions, outside_columns
from knpbinary._questions.effects.requests import joined
from knpbinary._questions.effects.tables import effects_table
from knpbinary._questions.money.bid_scale import BidScale
from knpbinary._questions.money.curve import bid_in_g, bids_along
from knpbinary._questions.paths import held_values, plotted_path
from knpbinary._report import figures
from knpbinary._report.effects import KNPEffects
from knpbinary._report.figures import ink, text
from knpbinary._report.index_plots import axis_ticks, mark_data, monotone_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The points on a curve of averages, each of which takes a pass over the sample.
_AVERAGED_POINTS = 25
_BINS = 10
_FEW_SHARES = 10

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Curve(NamedTuple):
    """The probabilities along a grid, their intervals, and Probit's."""

    ours: Array
    bounds: Array
    theirs: Array


class _Rival(NamedTuple):
    """Probit on all the terms, with the dataset on which any first stage is linear too."""

    name: str
    fit: PenalizedFit
    dataset: Dataset

    @classmethod
    def of(cls, dataset: Dataset) -> _Rival:
        dataset = dataset.with_linear_first_stage()
        fit = benchmarks.linear_probit(dataset.sample()).fit
        return cls(benchmark_names(dataset, "probit")[0], fit, dataset)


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
    path = plotted_path(fitted, names, variable, at, _AVERAGED_POINTS if average else 101)
    frame = path.rows
    own = path.own_values
    discrete = path.is_discrete
    given = [name for name in at if name != variable] if isinstance(at, Mapping) else []
    if isinstance(by, str) and by in (variable, *given):
        raise ValueError(f"by={by!r} is the plotted variable, or is set by at=. Use another.")
    probit = _Rival.of(dataset)

    def curves_at(rows: pd.DataFrame) -> dict[str, _Curve]:
        if not average:
            return _at_values(fitted, rows, by, probit, alpha)
        regions = {} if by is None else find_regions(dataset, None, by)
        request = margins.margins(dataset, _grid_values(rows[[*given, variable]]), regions)
        request, estimate = prepare(fitted, request, regions)
        return _averaged(estimate, request, regions, probit, alpha)

    curves = curves_at(frame)
    points = curves_at(own) if len(own) else {}
    if average:
        population = "the sample" if by is None else "each group"
        held = held_values(frame, given, f"averaged over {population}")
    else:
        held = held_values(frame, [name for name in names if name not in (variable, by)], "")
    figures.check_curves(len(curves))

    panel = figures.axes(ax)
    ticks = axis_ticks(fitted, variable, frame[variable])
    for number, (name, curve) in enumerate(curves.items()):
        # Only the last curve's band and Probit have an entry in the legend.
        is_last = number == len(curves) - 1
        prefix = "" if is_last else "_"
        bounds = monotone_band(fitted, frame[variable], curve.bounds)
        bands = {f"{prefix}{100 * (1 - alpha):g}% pointwise": bounds}
        shift = figures.sideways(number, len(curves))
        colour = figures.curve(
            panel, ticks, curve.ours, bands, text(name or "KNP"), discrete, shift
        )
        if name in points:
            point = points[name]
            figures.own_values(
                panel, own[variable], point.ours, point.bounds, colour, legend=is_last
            )
        if discrete:
            across = np.arange(len(frame)) + shift + 0.1 / len(curves)
        else:
            across = frame[variable].to_numpy()
        panel.plot(
            across,
            curve.theirs,
            "x" if discrete else "--",
            label=prefix + probit.name,
            color=colour if name else ink(panel),
            linewidth=1,
        )
    mark_data(fitted, panel, path)
    panel.set_ylabel(text(dataset.response))
    panel.set_title(text(held), fontsize="small")
    panel.legend(fontsize="small")
    return panel.figure


def _at_values(
    fitted: FittedModel, frame: pd.DataFrame, by: Any, probit: _Rival, alpha: float
) -> dict[str, _Curve]:
    dataset = fitted.dataset
    frames = {"": frame}
    if by is not None:
        if not isinstance(by, str) or by not in frame.columns:
            raise ValueError("by= must name a variable of the model, unless average=True.")
        known = dataset.variables[by]
        levels = known.steps or {f"{x:.4g}": x for x in known.grid[10:91:40]}
        if not levels:
            raise ValueError(f"{by!r} has too many levels to show.")
        frames = {f"{by} = {k}": frame.assign(**{by: value}) for k, value in levels.items()}
    curves = {}
    for name, rows in frames.items():
        x = profiles.path_regressors(dataset, rows)
        ours = prediction.predict(fitted.main.reported, x, "mean", dataset.mixture)
        theirs = prediction.predict(probit.fit, x, "mean", probit.dataset.mixture)
        smooth = replace(fitted, shocks=None)
        bounds = prediction.intervals(smooth, x, "mean", alpha, dataset.mixture)[:, 1:]
        curves[name] = _Curve(ours, bounds, theirs)
    return curves


def _averaged(
    estimate: Estimate,
    request: requests.Request,
    regions: dict[str, Array],
    probit: _Rival | None,
    alpha: float,
) -> dict[str, _Curve]:
    found = evaluate(request, estimate)
    ours = found.values
    bounds = replace(with_skews(request, found), probabilities=True).bounds(ours, alpha)
    theirs = np.full(len(ours), np.nan)
    if probit is not None:
        effects = requests.for_benchmark(request, probit.dataset).counterfactuals
        quantities = effects.under(probit.fit, estimate.separated)
        sample = probit.dataset.sample()
        theirs = Average(quantities, request.cells, sample).value(probit.fit)
    count = max(len(regions), 1)
    return {
        name: _Curve(ours[k::count], bounds[k::count], theirs[k::count])
        for k, name in enumerate(regions or [""])
    }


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
    path = plotted_path(fitted, dataset.coding.variables(), along, at, _AVERAGED_POINTS)
    frame = path.rows
    given = [name for name in at if name != along] if isinstance(at, Mapping) else []
    known = dataset.variables
    names = [e.label for e in list_effects(known, dataset.coding.variables(), variable)]
    if variable in (along, *given) and known[variable].steps:
        raise ValueError(
            f"The effect of {variable!r} is a change between its levels, so it cannot be held "
            "at one. Plot it along another variable."
        )

    regions = {} if by is None else find_regions(dataset, None, by)
    figures.check_curves(len(names) * max(len(regions), 1))
    held = _grid_values(frame[[*given, along]])
    request = requests.averages(dataset, variable, regions, None, None, held)
    request, estimate = prepare(fitted, request, regions)
    effects = KNPEffects(effects_table("Average partial effects", request, fitted, estimate))

    panel = figures.axes(ax)
    ticks = axis_ticks(fitted, along, frame[along])
    groups = list(regions) or [""]
    draw_effect_curves(panel, effects, ticks, names, groups, discrete=path.is_discrete, alpha=alpha)
    mark_data(fitted, panel, path)
    panel.set_ylabel(text(f"effect of {variable} on {dataset.response}"))
    remarks = [f"averaged over {'the sample' if by is None else 'each group'}"]
    if outside := outside_columns(dataset, None, by):
        remarks.append(f"{', '.join(outside)} is not in the model")
    if assumption_notes(fitted, estimate, request, bool(regions)):
        remarks.append("allows for no interaction beyond the fitted model's")
    panel.set_title(text(held_values(frame, given, "; ".join(remarks))), fontsize="small")
    return panel.figure


def plot_demand(
    fitted: FittedModel, by: ColumnLike | None, alpha: float, bid: str | None, ax: Axes | None
) -> Figure:
    """The share that would pay each price, over the shares that said yes."""
    dataset = fitted.dataset
    sample = fitted.main.sample()
    bid, amounts, estimate = _demand_grid(fitted, bid)
    regions = {} if by is None else find_regions(dataset, None, by)
    figures.check_curves(len(regions))
    bids = dataset.table()[bid].to_numpy(dtype=float)
    grid = pd.DataFrame({bid: amounts})
    request = margins.margins(dataset, _grid_values(grid), regions)
    curves = _averaged(estimate, request, regions, None, alpha)
    panel = figures.axes(ax)
    few = len(np.unique(bids)) <= 2 * _BINS
    for k, (name, (ours, bounds, _)) in enumerate(curves.items()):
        mute = "_" * (k < len(curves) - 1)
        bands = {
            f"{mute}{100 * (1 - alpha):g}% pointwise": monotone_band(fitted, grid[bid], bounds)
        }
        colour = figures.curve(panel, grid[bid], ours, bands, text(name or "KNP"), False)
        rows = regions.get(name, np.arange(len(bids)))
        position, x = _bins(bids[rows], sample.weights[rows], None if few else _BINS)
        shares, low, high = observed_shares(sample.take(rows), position, alpha)
        panel.plot(x, shares, "o", color=colour, label=mute + "observed")
        panel.vlines(x, low, high, color=colour, linewidth=1)
    panel.set(xlabel=text(bid), ylabel="share who would pay", ylim=(0, 1))
    figures.space_ticks(panel)
    panel.legend(fontsize="small")
    return panel.figure


def _demand_grid(fitted: FittedModel, bid: str | None) -> tuple[str, Array, Estimate]:
    """The name of the bid, the amounts at which demand is drawn, and the fit that gives it."""
    if (in_g := bid_in_g(fitted.main, bid)) is not None:
        return in_g.variable, bids_along(in_g), fitted.debiased
    bid_scale = BidScale.of(fitted.dataset)
    ends = bid_scale.bids[[0, -1]]
    first, last = bid_scale.scaled(ends) - bid_scale.scaled(bid_scale.reference)
    steps = np.linspace(first, last, 2 * _AVERAGED_POINTS)
    return bid_scale.name, bid_scale.amount(steps).clip(*ends), refits.for_demand(fitted)


def plot_calibration(fitted: FittedModel, bins: int, alpha: float, ax: Axes | None) -> Figure:
    """Observed shares against fitted probabilities in bins, for the fit and for Probit."""
    if not isinstance(bins, int | np.integer) or bins < 2:
        raise ValueError(f"bins must be a whole number of at least 2, not {bins!r}.")
    sample = fitted.main.sample()
    probit = _Rival.of(fitted.dataset)
    predictions = {
        "KNP": prediction.predict(fitted.main.reported, sample.x, "mean"),
        probit.name: prediction.predict(probit.fit, probit.dataset.sample().x, "mean"),
    }
    panel = figures.axes(ax)
    weights = sample.weights
    for (name, p), style in zip(predictions.items(), ("o-", "s--"), strict=True):
        position, centers = _bins(p, weights, bins)
        shares, low, high = observed_shares(sample, position, alpha)
        (line,) = panel.plot(centers, shares, style, label=name, markersize=4, linewidth=1)
        panel.vlines(centers, low, high, color=line.get_color(), linewidth=1)
    start = panel.get_xlim()[0]
    panel.axline((start, start), slope=1, color=ink(panel), linestyle=":", linewidth=1)
    outcome = text(fitted.dataset.outcome)
    level = text(f"{100 * (1 - alpha):g}%")
    panel.set_xlabel("mean fitted probability")
    observed = "mean observed share" if fitted.dataset.has_shares else f"share with {outcome} = 1"
    panel.set_ylabel(f"{observed}, and {level} interval")
    panel.legend()
    return panel.figure


def _grid_values(frame: pd.DataFrame) -> dict[str, list[Any]]:
    """The values of ``at=`` that give these rows, in which one variable moves."""
    at = {name: column.unique().tolist() for name, column in frame.items()}
    if np.prod([len(values) for values in at.values()]) != len(frame):
        raise ValueError("at= must give distinct points for the variable, one for any other.")
    return at


def _bins(x: Array, weights: Array, count: int | None) -> tuple[Array, Array]:
    """Each row's bin, and each bin's mean. Without a ``count``, each value has its own."""
    groups = x
    if count is not None:
        groups = np.searchsorted(quantiles(x, weights, np.arange(1, count) / count), x)
    position = np.unique(groups, return_inverse=True)[1]
    return position, np.bincount(position, weights * x) / np.bincount(position, weights)


def observed_shares(sample: Sample, position: Array, alpha: float) -> tuple[Array, Array, Array]:
    """The share of ones in each numbered bin, and the ends of Wilson's interval for it.

    A bin's size is that of a simple sample which would give the share the same variance.
    """
    check_alpha(alpha)
    totals = np.bincount(position, sample.weights)
    shares = np.bincount(position, sample.weights * sample.y) / totals
    score_sums = ScoreCovariance(sample, len(totals))
    score_sums.add(np.eye(len(totals))[position] * (sample.y - shares[position])[:, None] / totals)
    size = totals**2 / np.bincount(position, sample.weights * sample.sampling_weights)
    variance = score_sums.variance().diagonal()
    is_measured = variance > 1e-20
    if not sample.outcome.is_binary:
        # A few shares cannot show their own variance, and binomial ones need not.
        size /= sample.outcome.dispersion
        is_measured &= sample.outcome.is_quasi & (np.bincount(position) >= _FEW_SHARES)
    np.divide(shares * (1 - shares), variance, out=size, where=is_measured)
    low, high = proportion_confint(shares * size, size, alpha, method="wilson")
    return shares, low, high


def draw_effect_curves(
    panel: Axes,
    effects: KNPEffects,
    ticks: pd.Series,
    names: list[str],
    groups: list[str],
    *,
    discrete: bool,
    alpha: float,
) -> None:
    """Draw a curve for each effect in each group, with its band.

    Parameters
    ----------
    panel : Axes
    effects : KNPEffects
        Its rows run over the effects, then the points of the grid, and then the groups.
    ticks : Series
        The grid, as the axis shows it.
    names, groups : list of str
        The labels of the effects and of the groups. The whole sample is one group, named "".
    discrete : bool
        Whether the grid holds levels, which get points with bars.
    alpha : float
    """
    n_curves = len(names) * len(groups)
    estimates = effects.margeff
    pointwise = np.asarray(effects.conf_int(alpha))
    positions = np.arange(len(estimates)).reshape(len(names), len(ticks), len(groups))
    level = f"{100 * (1 - alpha):g}%"

    for number, (effect, group) in enumerate(np.ndindex(len(names), len(groups))):
        rows = positions[effect, :, group]
        # A leading underscore keeps all bands but the last out of the legend.
        prefix = "" if number == n_curves - 1 else "_"
        bands = {f"{prefix}{level} pointwise": pointwise[rows]}
        if n_curves == 1 and np.isfinite(estimates).all():
            simultaneous = effects._sampling_dist.band(pointwise, estimates, alpha)
            bands[f"{level} simultaneous"] = simultaneous
        label = joined(names[effect] if len(names) > 1 else "", groups[group]) or "estimate"
        shift = figures.sideways(number, n_curves)
        figures.curve(panel, ticks, estimates[rows], bands, figures.text(label), discrete, shift)
    panel.axhline(0.0, color=figures.ink(panel), linewidth=0.8, linestyle=":")
    panel.legend(fontsize="small")

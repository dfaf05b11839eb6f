"""The curves that plots of probabilities show, with their bands and the shares observed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

from knpbinary._base.arrays import Array, quantiles
from knpbinary._inference import refits
from knpbinary._inference.benchmarks import linear_probit
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import check_alpha
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._questions import prediction
from knpbinary._questions.answers import Answer
from knpbinary._questions.comparison import benchmark_names, for_benchmark
from knpbinary._questions.effects import margins, requests
from knpbinary._questions.effects.answering import effects_table, evaluate, prepare
from knpbinary._questions.effects.averaging import Average
from knpbinary._questions.effects.interactions import assumption_notes
from knpbinary._questions.effects.regions import regions_of
from knpbinary._questions.effects.requests import Request
from knpbinary._questions.money.bid_scale import BidScale
from knpbinary._questions.money.demand_curve import bid_in_g, bids_along
from knpbinary._questions.paths import path_regressors

# The points on a curve of averages, each of which takes a pass over the sample.
AVERAGED_POINTS = 25
# Bids with more than twice this many values are shown in this many bins.
_BINS = 10
# A bin with fewer shares than this cannot show their variance.
_FEW_SHARES = 10


class Curve(NamedTuple):
    """Probabilities along a grid, their intervals, (points, 2), and Probit's probabilities."""

    values: Array
    bounds: Array
    of_probit: Array | None = None


class ObservedShares(NamedTuple):
    """In each bin of rows, the mean of what was binned, and the share of ones with its interval."""

    centers: Array
    shares: Array
    low: Array
    high: Array


class ProbabilityCurves:
    """The probability along paths, under a fitted model and under Probit on all its terms."""

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted = fitted
        self._probit_dataset = fitted.dataset.with_linear_first_stage()
        self._probit = linear_probit(self._probit_dataset.sample()).fit
        self.probit_name, _ = benchmark_names(self._probit_dataset, "probit")

    def at_values(self, frame: pd.DataFrame, by: Any, alpha: float) -> dict[str, Curve]:
        """The predictions at the rows of a path, with a curve for each level of any ``by``."""
        fitted = self._fitted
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

        without_shocks = replace(fitted, shocks=None)
        curves = {}
        for name, rows in frames.items():
            x = path_regressors(dataset, rows)
            curves[name] = Curve(
                prediction.predict(fitted.main.reported, x, "mean", dataset.mixture),
                prediction.intervals(without_shocks, x, "mean", alpha, dataset.mixture)[:, 1:],
                prediction.predict(self._probit, x, "mean", self._probit_dataset.mixture),
            )
        return curves

    def averaged(self, frame: pd.DataFrame, by: Any, alpha: float) -> dict[str, Curve]:
        """The average probabilities at the values in a frame, with a curve for each group."""
        regions = regions_of(self._fitted.dataset, None, by)
        request = margins.margins(self._fitted.dataset, _grid_values(frame), regions)
        request = prepare(self._fitted, request, regions)
        estimate = self._fitted.debiased
        curves = _margin_curves(request, estimate, regions, alpha)

        effects = for_benchmark(request, self._probit_dataset).counterfactuals
        effects = effects.under(self._probit, estimate.separated)
        average = Average(effects, request.cells, self._probit_dataset.sample())
        by_region = average.value(self._probit).reshape(-1, len(curves)).T
        return {
            name: curve._replace(of_probit=own)
            for (name, curve), own in zip(curves.items(), by_region, strict=True)
        }

    def calibration(self, n_bins: int, alpha: float) -> dict[str, ObservedShares]:
        """For each model, the shares observed in bins of its fitted probabilities."""
        sample = self._fitted.main.sample()
        ours = prediction.predict(self._fitted.main.reported, sample.x, "mean")
        of_probit = prediction.predict(self._probit, self._probit_dataset.regressors, "mean")
        return {
            "KNP": _observed_shares(sample, ours, n_bins, alpha),
            self.probit_name: _observed_shares(sample, of_probit, n_bins, alpha),
        }


def _margin_curves(
    request: Request, estimate: Estimate, regions: dict[str, Array], alpha: float
) -> dict[str, Curve]:
    found = evaluate(request, estimate)
    bounds = found.sampling_dist.bounds(found.values, alpha)
    count = max(len(regions), 1)
    return {
        name: Curve(found.values[k::count], bounds[k::count])
        for k, name in enumerate(regions or [""])
    }


def effect_curves(
    fitted: FittedModel, variable: str, frame: pd.DataFrame, regions: dict[str, Array]
) -> tuple[Answer, bool]:
    """A variable's average effects at the values in a frame, within each region.

    The flag says whether their intervals take some interaction for zero.
    """
    request = requests.averages(fitted.dataset, variable, regions, at=_grid_values(frame))
    request = prepare(fitted, request, regions)
    answer = effects_table("Average partial effects", request, fitted)
    return answer, bool(assumption_notes(fitted, fitted.debiased, request, bool(regions)))


def demand_curves(
    fitted: FittedModel, bid: str | None, regions: dict[str, Array], alpha: float
) -> tuple[pd.Series, dict[str, tuple[Curve, ObservedShares]]]:
    """A grid of bids, and in each region the demand along it and the shares that said yes."""
    dataset = fitted.dataset
    if (in_g := bid_in_g(fitted.main, bid)) is not None:
        grid = pd.Series(bids_along(in_g), name=in_g.variable)
        estimate = refits.for_demand_curve(fitted)
    else:
        bid_scale = BidScale.of(dataset)
        ends = bid_scale.bids[[0, -1]]
        first, last = bid_scale.t_at(ends) - bid_scale.t_at(bid_scale.reference)
        steps = np.linspace(first, last, 2 * AVERAGED_POINTS)
        grid = pd.Series(bid_scale.money_at(steps).clip(*ends), name=bid_scale.name)
        estimate = refits.for_demand(fitted)

    request = margins.margins(dataset, _grid_values(grid.to_frame()), regions)
    sample = fitted.main.sample()
    bids = dataset.table()[grid.name].to_numpy(dtype=float)
    n_bins = None if len(np.unique(bids)) <= 2 * _BINS else _BINS
    found = {}
    for name, curve in _margin_curves(request, estimate, regions, alpha).items():
        rows = regions.get(name, np.arange(len(bids)))
        found[name] = (curve, _observed_shares(sample.take(rows), bids[rows], n_bins, alpha))
    return grid, found


def _grid_values(frame: pd.DataFrame) -> dict[str, list[Any]]:
    """The values of ``at=`` that give these rows, in which one variable moves."""
    at = {name: column.unique().tolist() for name, column in frame.items()}
    if np.prod([len(values) for values in at.values()]) != len(frame):
        raise ValueError("at= must give distinct points for the variable, one for any other.")
    return at


def _observed_shares(sample: Sample, x: Array, n_bins: int | None, alpha: float) -> ObservedShares:
    """The share of ones in bins of x, with Wilson's interval. By default each value is a bin.

    A bin's size is that of a simple sample which would give the share the same variance.
    """
    check_alpha(alpha)
    bins = x
    if n_bins is not None:
        bins = np.searchsorted(quantiles(x, sample.weights, np.arange(1, n_bins) / n_bins), x)
    _, position = np.unique(bins, return_inverse=True)
    totals = np.bincount(position, sample.weights)
    centers = np.bincount(position, sample.weights * x) / totals
    shares = np.bincount(position, sample.weights * sample.y) / totals
    score_sums = ScoreCovariance(sample, len(totals))
    residuals = sample.y - shares[position]
    score_sums.add(np.eye(len(totals))[position] * residuals[:, None] / totals)
    size = totals**2 / np.bincount(position, sample.weights * sample.sampling_weights)
    variance = score_sums.variance().diagonal()
    is_measured = variance > 1e-20
    if not sample.outcome.is_binary:
        # A few shares cannot show their own variance, and binomial ones need not.
        size /= sample.outcome.dispersion
        is_measured &= sample.outcome.is_quasi & (np.bincount(position) >= _FEW_SHARES)
    np.divide(shares * (1 - shares), variance, out=size, where=is_measured)
    low, high = proportion_confint(shares * size, size, alpha, method="wilson")
    return ObservedShares(centers, shares, low, high)

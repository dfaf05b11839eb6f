"""Willingness to pay in a population, and what a variable is worth in money."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from knpbinary._base.arrays import Array
from knpbinary._base.ordering import quantiles
from knpbinary._data.columns import level_name, listing
from knpbinary._design.dataset import Dataset
from knpbinary._inference.checks.diagnostics import FEW_VALUES
from knpbinary._inference.checks.separation import separated_rows
from knpbinary._inference.effects import averaging, requests
from knpbinary._inference.effects.counterfactuals import Counterfactuals, Effect, usual_variables
from knpbinary._inference.effects.requests import Answer, Request, joined, region_matrix
from knpbinary._inference.effects.scenarios import Scenario, find_scenarios, scenario_notes
from knpbinary._inference.fitted import ResultsData, make_sample
from knpbinary._inference.variance.fieller import fieller
from knpbinary._inference.variance.spread import CRITICAL, SamplingDistribution
from knpbinary._inference.wtp.bid_scale import BidScale, Function
from knpbinary._laws.law import UnitDistribution, normal_density

# A mean extrapolates if more than this share of the law, or of the mean itself, is past the bids.
_BEYOND = 0.05
# A value under a log extrapolates if rows whose median is past the bids give this share of it.
_VALUE_BEYOND = 0.25
# The fall in the log of the top bid over which the elasticity of demand is taken there.
_CHORD = 0.05
# Steps in the index, from a quantile, at which demand is traced for the ends of its interval.
_TRACE = 0.1 * np.sinh(np.linspace(-6.5, 6.5, 521))
_UNBOUNDED = (
    "is not given: it averages over separated rows, whose willingness to pay has no bound. Leave "
    "them out with where=."
)


def read_statistics(what: Any, upper: Any) -> dict[str, float | None]:
    """By its label, the level of each quantile asked for, and ``None`` for the mean."""
    found: dict[str, float | None] = {}
    if upper is not None and (not isinstance(upper, Real) or not 0 < float(upper) < np.inf):
        raise ValueError(f"upper must be a positive amount of money, not {upper!r}.")
    for item in what if pd.api.types.is_list_like(what) else [what]:
        if isinstance(item, str) and item == "mean":
            found["mean" if upper is None else f"mean up to {level_name(float(upper))}"] = None
        elif isinstance(item, str) and item == "median":
            found["median"] = 0.5
        elif isinstance(item, Real) and 0 < float(item) < 1:
            found[f"quantile {float(item):g}"] = float(item)
        else:
            raise ValueError(
                f"Ask for 'mean', 'median' or a quantile between 0 and 1: got {item!r}."
            )
    if not found or (upper is not None and None not in found.values()):
        raise ValueError("Ask for 'mean', 'median' or a quantile. upper= goes with the mean.")
    return found


@dataclass(frozen=True)
class _Demand:
    """The share of some rows that says yes, as the index falls by a step from the reference bid."""

    index: Array
    weights: Array
    law: UnitDistribution

    def root(self, share: float) -> float:
        """The step at which that share does."""
        if not np.isfinite(self.index).all():
            return 0.0
        ends = np.array([self.index.min() - 1, self.index.max() + 1]) - self.law.ppf(
            np.array(share)
        )
        return optimize.brentq(lambda s: self.mean(self.law.cdf(self.index - s)) - share, *ends)

    def mean(self, values: Array) -> float:
        """The average of a value for each row."""
        return float(np.average(values, weights=self.weights))

    def density(self, step: float) -> float:
        """How fast the share falls there."""
        return self.mean(self.law.pdf(self.index - step))

    def steps(self, start: float, rises: Array) -> Array:
        """The steps at which the share's normal quantile is lower by ``rises`` than at a start."""
        nodes = quantiles(self.index, self.weights, (np.arange(200) + 0.5) / 200)[:, None]
        shares = self.law.cdf(nodes - start - _TRACE).mean(axis=0)
        scores = -special.ndtri(shares.clip(1e-300, 1 - 1e-15))
        return start + np.interp(rises, scores - scores[len(scores) // 2], _TRACE, -np.inf, np.inf)


class _Row(NamedTuple):
    """One estimate. A quantile has a ``level``, and lies at a ``step`` along its ``demand``."""

    label: str
    scenario: Scenario
    region: int
    level: float | None
    demand: _Demand
    step: float


def _holding(money: BidScale, scenario: Scenario, bid: Array | float) -> Scenario:
    return Scenario(scenario.label, {**scenario.values, money.name: float(bid)})


def _amounts(money: BidScale, scenario: Scenario, function: Function) -> Effect:
    held = _holding(money, scenario, money.reference)
    return Effect(scenario.label, None, None, held, through=money.through(function))


def _beside_rate(
    dataset: Dataset,
    fitted: ResultsData,
    money: BidScale,
    wanted: list[tuple[str, Effect, int]],
    regions: dict[str, Array],
) -> tuple[Answer, Array]:
    """Some means, and the deviations of the rate that divides them, as shares of that rate."""
    data = dataset.table()
    matrix = region_matrix({**regions, "": np.arange(len(data))}, np.ones(len(data)))
    # A Hermite law rescales the index, and so does a draw that chooses another law.
    retuned = fitted.draws is not None and fitted.draws.refit == "tuning"
    rescales = retuned or fitted.estimate.inference_fit.law.name == "hermite"
    measure = money.demand_slope if rescales else money.plain_rate
    strength = Effect(money.name, None, None, through=money.through(measure))
    request = requests.listed(
        dataset, data, [*wanted, (money.name, strength, len(regions))], matrix
    )
    values, spread, notes = requests.answer(request, dataset, fitted)
    own = replace(spread, deviations=spread.deviations[:, :-1])
    return Answer(values[:-1], own, notes), spread.deviations[:, -1] / values[-1]


def _falling(money: BidScale, fitted: ResultsData) -> float:
    """The rate at which the index falls with the bid, which must be positive."""
    if (rate := money.rate(fitted.estimate.inference_fit)) <= 0:
        raise ValueError(
            f"A yes grows likelier with {money.name!r}, so it is no price. For a payment that is "
            "offered, make the refusal the outcome; wtp() then gives the least that is accepted."
        )
    return rate


def willingness(
    dataset: Dataset, fitted: ResultsData, what: Any, upper: Any, at: Any, regions: dict[str, Array]
) -> tuple[Request, Answer, list[str]]:
    """The request that labels the estimates, their answer, and where the bids do not reach."""
    statistics, money, data = read_statistics(what, upper), BidScale.of(dataset), dataset.table()
    scenarios, rate = find_scenarios(dataset, data, at), _falling(money, fitted)
    if money.name in scenarios[0].values:
        raise ValueError(f"at= cannot hold the bid {money.name!r}. For that, use margins().")
    rows = list(_rows(dataset, fitted, money, statistics, scenarios, regions))
    mean = money.mean if upper is None else partial(money.clipped, float(upper))
    # Beside each estimate stands the share that says yes to the lowest bid, and near the highest.
    near = money.amount(money.scaled(money.bids[-1]) - _CHORD - money.scaled(money.reference))
    shared = {
        s.label: [_amounts(money, s, mean)]
        + [Effect("", None, None, _holding(money, s, b)) for b in (*money.bids[[0, -1]], near)]
        for s in scenarios
    }
    wanted = []
    for row in rows:
        own, *reach = shared[row.scenario.label]
        if row.level is not None:
            own = Effect(
                "", None, None, _holding(money, row.scenario, money.amount(row.step / rate))
            )
        wanted += [(row.label, effect, row.region) for effect in (own, *reach)]
    found, relative = _beside_rate(dataset, fitted, money, wanted, regions)
    values, deviations = found.values.reshape(-1, 4), found.spread.deviations
    parts = [
        _estimate(
            money, rate, upper, row, values[k, 0], found.spread, deviations[:, 4 * k], relative
        )
        for k, row in enumerate(rows)
    ]
    estimates, columns, profile = (np.array(part) for part in zip(*parts, strict=True))
    warnings = list(_reach(money, rate, upper, rows, estimates, values))
    if money.shift is not None and upper is None:
        with np.errstate(all="ignore"):
            falls = deviations[:, 3::4] / values[:, 3] - deviations[:, 2::4] / values[:, 2]
            fall = np.log(values[:, 3] / values[:, 2])
        steep = fall - 2 * replace(found.spread, deviations=falls).se > _CHORD
        finite = (steep | (values[:, 2] < 1e-6) | bool(fitted.options.orders)) & (
            estimates < np.inf
        )
        if (lost := ~finite & [row.level is None for row in rows] & ~np.isnan(estimates)).any():
            estimates[lost] = columns[lost] = profile[lost] = np.nan
            warnings.append(
                f"{listing(row.label for row in compress(rows, lost))} may be infinite, and is not "
                "given: at the highest bid, demand does not fall clearly faster than the bid "
                "rises. Pass upper=, or report the median."
            )
    unbounded = _with_separated_rows(dataset, fitted, regions)
    if (
        upper is None
        and (lost := np.array([r.level is None and unbounded[r.region] for r in rows])).any()
    ):
        estimates[lost] = columns[lost] = profile[lost] = np.nan
        warnings.append(f"{listing(row.label for row in compress(rows, lost))} {_UNBOUNDED}")
    notes = [
        f"In units of {money.name}.",
        *scenario_notes(dataset, data, scenarios),
        _bids_note(money),
    ]
    notes += [f"Warning: {text}" for text in warnings]
    plain = Counterfactuals.of(dataset, data, [Effect(row.label, None, None) for row in rows])
    labels, everywhere = [row.label for row in rows], region_matrix({}, np.ones(len(data)))
    request = Request(plain, labels, everywhere, np.ones(len(rows)), notes=notes)
    spread = replace(found.spread, deviations=columns.T, profile=profile)
    return request, Answer(estimates, spread, found.notes), warnings


def _with_separated_rows(dataset: Dataset, fitted: ResultsData, regions: dict[str, Array]) -> Array:
    """Whether each region has rows whose index is infinite, because of separation."""
    _, _, x = dataset.held()
    separated = np.zeros(len(x), dtype=bool)
    if len(fitted.separated):
        separated = separated_rows(x, fitted.estimate.fit, fitted.separated)
    return np.array([separated[rows].any() for rows in regions.values()] or [separated.any()])


def _rows(
    dataset: Dataset,
    fitted: ResultsData,
    money: BidScale,
    statistics: dict[str, float | None],
    scenarios: list[Scenario],
    regions: dict[str, Array],
) -> Iterator[_Row]:
    fit, weights = fitted.estimate.inference_fit, make_sample(dataset).weights
    effects = [_amounts(money, scenario, lambda index, *_: index) for scenario in scenarios]
    moves = Counterfactuals.of(dataset, dataset.table(), effects)
    indexes = averaging.row_values(fit, moves.quantities(fitted.separated))
    for name, level in statistics.items():
        for scenario, index in zip(scenarios, indexes, strict=True):
            for k, (region, rows) in enumerate((regions or {"": np.arange(len(index))}).items()):
                demand = _Demand(index[rows], weights[rows], fit.law)
                step = 0.0 if level is None else demand.root(1 - level)
                yield _Row(joined(name, scenario.label, region), scenario, k, level, demand, step)


def _estimate(
    money: BidScale,
    rate: float,
    upper: float | None,
    row: _Row,
    value: float,
    like: SamplingDistribution,
    deviations: Array,
    relative: Array,
) -> tuple[float, Array, Array]:
    """An estimate with its deviations and its profile, from the average behind it."""

    def ends(scaled: Array) -> tuple[Array, Array]:
        spread, found = fieller(replace(like, deviations=scaled[:, None]), relative)
        return spread.deviations[:, 0], found[0]

    if not np.isfinite(value):
        return value, np.nan * deviations, np.nan * CRITICAL
    if row.level is not None:
        # Woodruff's interval: that of the share who would pay the quantile, read off the demand.
        density = normal_density(special.ndtri(row.level))
        moved = deviations / (1 + relative) if like.refitted else deviations
        estimate, rises = float(money.amount(row.step / rate)), ends(moved / density)[1]
        speed = 1.0 if money.shift is None else estimate + money.shift
        deviations = deviations * speed / (rate * row.demand.density(row.step))
        return estimate, deviations, money.amount(row.demand.steps(row.step, rises) / rate)
    if upper is not None:
        score = special.ndtri(value / upper).clip(-37, 8)
        error = replace(like, deviations=deviations[:, None]).se / (upper * normal_density(score))
        return value, deviations, upper * special.ndtr(score + error * CRITICAL)
    if money.shift is None:
        deviations, steps = ends(deviations)
        return value, deviations, value + steps
    size = value + money.shift
    with np.errstate(all="ignore"):
        deviations, steps = ends(
            np.log1p(deviations / size) if like.refitted else deviations / size
        )
        return value, size * deviations, size * np.exp(steps) - money.shift


def _reach(
    money: BidScale,
    rate: float,
    upper: float | None,
    rows: list[_Row],
    estimates: Array,
    values: Array,
) -> Iterator[str]:
    """What is said of the estimates that rest on the law beyond the bids."""
    low, high, said = money.bids[0], money.bids[-1], []
    for row, estimate, (_, above_low, above_high, _) in zip(rows, estimates, values, strict=True):
        if row.level is not None:
            beyond = estimate < low or estimate > high
        elif upper is not None:
            beyond = (upper - high) * above_high > _BEYOND * estimate
        elif money.shift is None:
            beyond = max(above_high, 1 - above_low) > _BEYOND
        else:
            seen = row.demand.mean(money.clipped(high, row.demand.index, rate, row.demand.law))
            beyond = seen < (1 - _BEYOND) * estimate
        if beyond:
            said.append(f"{row.label!r} ({above_high:.0%} above, {1 - above_low:.0%} below)")
    if said:
        yield (
            f"The bids, from {low:.4g} to {high:.4g}, do not reach far enough to identify "
            f"{', '.join(said[:6])}{', ...' * (len(said) > 6)}. Those shares of willingness to pay "
            f"lie beyond them, where the form of the law decides. The mean with upper={high:.4g} "
            "needs less."
        )


def _bids_note(money: BidScale) -> str:
    bids = money.bids
    if len(bids) > FEW_VALUES:
        return f"The data identify demand between bids of {bids[0]:.4g} and {bids[-1]:.4g}."
    return (
        f"The data identify demand at the {len(bids)} bids {', '.join(f'{b:.4g}' for b in bids)}. "
        "Elsewhere it follows the form of the law."
    )


def worth(
    dataset: Dataset, fitted: ResultsData, variables: Any, regions: dict[str, Array], at: Any
) -> tuple[Request, Answer, list[str]]:
    """Each variable's average effect on a row's median willingness to pay, with any warnings."""
    money = BidScale.of(dataset)
    if money.shift is not None and money.rate(fitted.estimate.inference_fit) <= 0:
        raise ValueError(
            f"A yes grows likelier with {money.name!r}, as with income. Under a log, a value then "
            "depends on each row's own amount, and is a share of it: read that from params. For "
            f"values in money, enter {money.name!r} without the log."
        )
    others = [name for name in usual_variables(dataset.coding) if name != money.name]
    request = requests.averages(
        dataset, others if variables is None else variables, regions, None, None, at
    )
    if any(money.name in (e.variable, *e.held.values) for e in request.moves.effects):
        raise ValueError(f"{money.name!r} is the money itself. Choose from {listing(others, 20)}.")
    # Where more money raises the probability, as income does, a gain is worth more of it too.
    sign, through = np.sign(money.rate(fitted.estimate.inference_fit)), money.through(money.median)
    effects = [
        e._replace(held=_holding(money, e.held, money.reference), through=through)
        for e in request.moves.effects
    ]
    count = request.regions.shape[0]
    wanted = [(label, effects[k // count], k % count) for k, label in enumerate(request.labels)]
    (values, spread, notes), relative = _beside_rate(dataset, fitted, money, wanted, regions)
    values = sign * values
    warnings = []
    if money.shift is not None:
        lost = np.tile(_with_separated_rows(dataset, fitted, regions), len(effects))
        if lost.any():
            warnings.append(f"{listing(compress(request.labels, lost))} {_UNBOUNDED}")
        values = np.where(lost, np.nan, values)
        spread = replace(spread, deviations=np.where(lost, np.nan, spread.deviations))
    warnings += _values_beyond_bids(dataset, fitted, money, request, values)
    spread, ends = fieller(replace(spread, deviations=sign * spread.deviations), relative)
    said = [f"In units of {money.name}. The intervals are Fieller's, and unbounded if it is weak."]
    if money.shift is not None:
        said.append("Under a log, they are effects on each row's median willingness to pay.")
    said += request.notes + [f"Warning: {text}" for text in warnings]
    request = replace(request, named=variables is not None, notes=said)
    answer = Answer(values, replace(spread, profile=values[:, None] + ends), notes)
    return request, answer, warnings


def _values_beyond_bids(
    dataset: Dataset, fitted: ResultsData, money: BidScale, request: Request, values: Array
) -> list[str]:
    """A warning for the values that rest on amounts of money which nobody was asked."""
    low, high = money.bids[[0, -1]]
    # A derivative is judged over one standard deviation of its variable.
    steps = [
        1.0 if e.step else dataset.variables[str(e.variable)].sd for e in request.moves.effects
    ]
    beyond = np.abs(values) * np.repeat(steps, request.regions.shape[0]) > high - low
    if money.shift is not None:
        moves = Counterfactuals.of(
            dataset, dataset.table(), [_amounts(money, Scenario(), money.median)]
        )
        fit = fitted.estimate.inference_fit
        (medians,) = averaging.row_values(fit, moves.quantities(fitted.separated))
        weighted = np.nan_to_num(medians) * make_sample(dataset).weights
        above = request.regions @ (weighted * (medians > high))
        mostly_above = above > _VALUE_BEYOND * (request.regions @ weighted)
        beyond |= np.tile(mostly_above, len(steps)) & np.isfinite(values)
    if not beyond.any():
        return []
    return [
        f"The value of {listing(compress(request.labels, beyond))} extrapolates: it rests on "
        f"amounts beyond those of {money.name!r} in the data, from {low:.4g} to {high:.4g}."
    ]

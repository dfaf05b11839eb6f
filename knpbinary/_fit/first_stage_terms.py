"""The curves and products that a flexible first stage needs.

They are chosen one at a time by Schwarz's information criterion, and then fitted without a
penalty. So the usual F statistics and sandwich apply.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, combinations, pairwise

import numpy as np

from knpbinary._base.arrays import Array, chunks, moments, weighted_gram
from knpbinary._fit.dictionary import curve_size
from knpbinary._fit.first_stage import FirstStage
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._terms.curves import univariate_basis
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import Term, curves_of, products

# Only this many columns, those that predict best, may bend or interact.
_LEADING = 16
# A candidate is in the design already if less than this share of its variance is its own.
_OWN_SHARE = 1e-6
# What is not yet fitted passes for noise, and so hides the rest. The choice is made this often.
_ROUNDS = 3
_ROWS = 8192


def with_curves(sample: Sample, stage: FirstStage) -> FirstStage:
    """The first stage as written, with the curves and products that any of its targets needs."""
    written = stage.as_written()
    terms = _candidates(written, curve_size(sample.resolution))
    if not terms:
        return written
    candidates = Term.joined(terms)

    # The candidates' coefficients on the design, (q, size), and their sums of squares.
    with_design = np.zeros((written.written, candidates.size))
    squares = np.zeros(candidates.size)
    for rows in chunks(len(written.design), _ROWS):
        values = candidates.values(written.design[rows])
        with_design += (written.design[rows].T * written.weights[rows]) @ values
        squares += written.weights[rows] @ values**2
    projection = written.bread @ with_design

    latest = written
    kept: list[int] = []
    for _ in range(_ROUNDS):
        chosen = set[int]()
        for residual, noise in zip(written.residuals.T, latest.residuals.T, strict=True):
            gram, inflation = _net_moments(sample, written, candidates, projection, residual, noise)
            chosen.update(_forward(gram, _OWN_SHARE * squares, inflation, terms, sample.nobs))
        if sorted(chosen) == kept:
            break
        kept = sorted(chosen)
        latest = _with_term(written, candidates.select(kept))
    return latest


def _candidates(stage: FirstStage, n_curves: int) -> list[Term]:
    """The curves of each leading column of the design, then each raw product, then each square.

    The instruments lead, and then the columns with the largest t-ratios. The constant is left out.
    """
    t_squared = stage.coef**2 / np.outer(stage.bread.diagonal(), stage.residuals.var(axis=0))
    order = 1 + np.lexsort((-t_squared[1:].max(axis=1), ~stage.excluded[1:]))
    lines = {j: Factors.of_column(j) for j in sorted(order[:_LEADING].tolist())}
    _, sd = moments(stage.design, stage.weights)

    curves = []
    squares = []
    for j, line in lines.items():
        x = stage.design[:, j] / sd[j]
        basis = univariate_basis("gaussian", j, x, stage.weights, n_curves, None)
        term = curves_of(Factors.of_column(j, basis.curves, scale=sd[j]))
        if term.size:
            curves.append(term)
            squares.append(products([line, line]))
    return curves + [products(pair) for pair in combinations(lines.values(), 2)] + squares


def _with_term(stage: FirstStage, term: Term) -> FirstStage:
    """The first stage with the centred columns of a term in its design."""
    values = np.vstack(
        [term.values(stage.design[rows]) for rows in chunks(len(stage.design), _ROWS)]
    )
    centred = values - np.average(values, axis=0, weights=stage.weights)
    names = []
    has_instrument = []
    for product in term.products:
        columns = [variable.columns[0] for variable, _ in product]
        name = ":".join(stage.names[j] for j in columns)
        _, rank = product[0]
        names.append(f"curve {rank} in {name}" if rank else name)
        has_instrument.append(stage.excluded[columns].any())
    return replace(
        stage,
        design=np.hstack([stage.design, centred]),
        names=stage.names + names,
        excluded=np.array([*stage.excluded, *has_instrument]),
    )


def _net_moments(
    sample: Sample,
    stage: FirstStage,
    candidates: Term,
    projection: Array,
    residual: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """The moments of the candidates net of their ``projection`` on the design, for one target.

    Returns
    -------
    gram : ndarray, (size + 1, size + 1)
        Their Gram matrix, with the target's ``residual`` last.
    inflation : ndarray, (size,)
        Each score's robust variance over its usual one, given the best estimate of the ``noise``.
    """
    gram = np.zeros((candidates.size + 1, candidates.size + 1))
    score_sums = ScoreCovariance(sample, candidates.size)
    for rows in chunks(len(stage.design), _ROWS):
        net = candidates.values(stage.design[rows]) - stage.design[rows] @ projection
        gram += weighted_gram(np.column_stack([net, residual[rows]]), stage.weights[rows])
        score_sums.add(net * noise[rows, None], rows)
    usual = gram.diagonal()[:-1] * np.average(noise**2, weights=stage.weights) + 1e-300
    return gram, score_sums.variance().diagonal() / usual


def _forward(
    gram: Array, floor: Array, inflation: Array, terms: list[Term], nobs: float
) -> list[int]:
    """Forward selection among the terms' columns, given their Gram matrix with the residual last.

    At each step, the first few remaining columns of one term enter. A column needs a sum of squares
    above its ``floor``, and its ``inflation`` discounts its gain.
    """
    edges = list(accumulate((term.size for term in terms), initial=0))
    # A term pays for the search among those with as many factors: the curves, or the products.
    n_factors = [len(term.products[0]) for term in terms]
    search_costs = [2 * np.log(n_factors.count(count)) for count in n_factors]
    chosen: list[int] = []
    while True:
        best: tuple[float, list[int]] = (0.0, [])
        for (start, stop), search_cost in zip(pairwise(edges), search_costs, strict=True):
            for entered, log_fall in _nested_fits(gram, range(start, stop), floor):
                gain = nobs * log_fall / max(inflation[entered].mean(), 1.0)
                cost = len(entered) * np.log(nobs) + search_cost
                best = max(best, (gain - cost, entered))
        _, entering = best
        if not entering:
            return chosen
        for position in entering:
            gram = _partialled_out(gram, position)
        chosen += entering


def _nested_fits(gram: Array, positions: range, floor: Array) -> Iterator[tuple[list[int], float]]:
    """The first one, two, ... of some columns, each with the fall in the log residual variance."""
    with_residual = [*positions, len(gram) - 1]
    own = gram[np.ix_(with_residual, with_residual)]
    before = gram[-1, -1]
    entered: list[int] = []
    for k, position in enumerate(positions):
        if own[k, k] > floor[position]:
            own = _partialled_out(own, k)
            entered = [*entered, position]
            yield entered, np.log(before / max(own[-1, -1], 1e-12 * before))


def _partialled_out(gram: Array, k: int) -> Array:
    """The Gram matrix of the columns' residuals from a regression on column k."""
    return gram - np.outer(gram[k], gram[k] / gram[k, k])

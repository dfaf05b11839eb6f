"""The curves and products that a flexible first stage needs.

They are chosen one at a time by Schwarz's information criterion, and then fitted without a
penalty. So the usual F statistics and sandwich apply. One that holds no instrument must be in the
outcome's equation too, and is a candidate only if it can be.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from itertools import combinations

import numpy as np

from knpbinary._base.arrays import Array, chunks, moments, weighted_gram
from knpbinary._fit.dictionary import curve_size
from knpbinary._fit.exclusion import NO_TERMS
from knpbinary._fit.first_stage import FirstStage
from knpbinary._fit.regressions import OWN_SHARE, forward_selection
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._terms.curves import univariate_basis
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import FactorKey, Remainder, Term, curves_of, products

# Only this many columns, those that predict best, may bend or interact.
_LEADING = 16
# What is not yet fitted passes for noise, and so hides the rest. The choice is made this often.
_ROUNDS = 3
_ROWS = 8192


def with_curves(
    sample: Sample, stage: FirstStage, may_bend: Collection[int]
) -> tuple[FirstStage, Remainder]:
    """The first stage as written, with the curves and products that any of its targets needs.

    The outcome's equation can take terms in the columns of v, z and w that ``may_bend``. The second
    result has the terms without an instrument, as functions of those columns.
    """
    written = stage.as_written()
    leading = _leading_columns(written)
    in_model = _in_model(written, leading, sample, may_bend)
    candidates = _candidates(written, leading, curve_size(sample.resolution))
    usable = [
        k
        for k, product in enumerate(candidates.products)
        if written.excluded[_columns(product)].any() or in_model.keys() >= set(_columns(product))
    ]
    if not usable:
        return written, NO_TERMS
    chosen, found = _select(sample, written, candidates.select(usable))
    exogenous = np.flatnonzero(~found.excluded[written.written :])
    return found, _of_regressors(chosen.select(exogenous), in_model)


def _select(sample: Sample, written: FirstStage, candidates: Term) -> tuple[Term, FirstStage]:
    """The candidates that any target needs, and the first stage that has them."""
    # The candidates' coefficients on the design, (q, size), and their sums of squares.
    with_design = np.zeros((written.written, candidates.size))
    squares = np.zeros(candidates.size)
    for rows in chunks(len(written.design), _ROWS):
        values = candidates.values(written.design[rows])
        with_design += (written.design[rows].T * written.weights[rows]) @ values
        squares += written.weights[rows] @ values**2
    projection = written.bread @ with_design
    floor = OWN_SHARE * squares
    costs = np.log(sample.nobs) + _search_costs(candidates)

    latest = written
    kept: list[int] = []
    for _ in range(_ROUNDS):
        chosen = set[int]()
        for residual, noise in zip(written.residuals.T, latest.residuals.T, strict=True):
            gram, inflation = _net_moments(sample, written, candidates, projection, residual, noise)
            chosen.update(forward_selection(gram, floor, inflation, costs, sample.nobs))
        if sorted(chosen) == kept:
            break
        kept = sorted(chosen)
        latest = _with_term(written, candidates.select(kept))
    return candidates.select(kept), latest


def _search_costs(candidates: Term) -> Array:
    """What each candidate pays for the search among the products, or the curves up to its rank."""
    kinds = np.array([(len(product), product[0][1]) for product in candidates.products])
    n_factors, ranks = kinds.T
    return 2 * np.log(np.sum((n_factors == n_factors[:, None]) & (ranks <= ranks[:, None]), axis=1))


def _leading_columns(stage: FirstStage) -> list[int]:
    """The instruments, and then the columns with the largest t-ratios, but for the constant."""
    t_squared = stage.coef**2 / np.outer(stage.bread.diagonal(), stage.residuals.var(axis=0))
    order = 1 + np.lexsort((-t_squared[1:].max(axis=1), ~stage.excluded[1:]))
    return sorted(order[:_LEADING].tolist())


def _candidates(stage: FirstStage, columns: list[int], n_curves: int) -> Term:
    """The curves of some columns of the design, then each raw product, then each square."""
    lines = {j: Factors.of_column(j) for j in columns}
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
    pairs = [products(pair) for pair in combinations(lines.values(), 2)]
    return Term.joined(curves + pairs + squares)


def _columns(product: tuple[FactorKey, ...]) -> list[int]:
    """The columns of the stage's design that a candidate is made of."""
    return [int(variable.columns[0]) for variable, _ in product]


def _in_model(
    stage: FirstStage, columns: list[int], sample: Sample, positions: Collection[int]
) -> dict[int, Factors]:
    """For those of the stage's ``columns`` that are regressors at some ``positions``, their line.

    Each line is the standardised regressor.
    """
    found = {}
    for position in positions:
        x = sample.x.column(position)
        center, sd = moments(x, stage.weights)
        for j in columns:
            if np.allclose(stage.design[:, j], x - center, rtol=0, atol=1e-6 * sd):
                line = Factors.of_column(position, scale=float(sd))
                found[j] = replace(line, center=np.array([center]))
    return found


def _of_regressors(term: Term, lines: dict[int, Factors]) -> Remainder:
    """A term in the stage's columns as one in v, z and w, with unit scales and unit variances."""
    moved = {
        variable: replace(
            lines[int(variable.columns[0])], curves=variable.curves, variances=variable.variances
        )
        for variable in term.variables
    }
    own = tuple(tuple((moved[v], rank) for v, rank in product) for product in term.products)
    return Remainder(own, np.ones(term.size))


def _with_term(stage: FirstStage, term: Term) -> FirstStage:
    """The first stage with the centred columns of a term in its design."""
    values = np.vstack(
        [term.values(stage.design[rows]) for rows in chunks(len(stage.design), _ROWS)]
    )
    centred = values - np.average(values, axis=0, weights=stage.weights)
    names = []
    has_instrument = []
    for product in term.products:
        columns = _columns(product)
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
    # The sample's weights have mean one, and the stage's are as the caller gave them.
    usual *= sample.weights.sum() / stage.weights.sum()
    return gram, score_sums.variance().diagonal() / usual
